"""How far the values and the policy can be from the optimum."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from ..backends.futures import NodeValues
from ..common.errors import ModelError
from ..grids import Grid, product_grid
from ..modelling.laws import finite_array
from ..recursion.reach import open_edges, states_at
from ..recursion.solved import Solved
from .policy_values import policy_values


@dataclass(frozen=True)
class ErrorBound:
    """The paper's bounds, over all states of one stage's grid.

    `value` bounds the distance of the value from the optimum, and `policy` how much worse than
    the optimum the policy does. They are proven only if there are no `caveats`.
    """

    value: float
    policy: float
    delta: float
    lipschitz: tuple[float, ...]
    caveats: tuple[str, ...]

    @property
    def is_estimate(self) -> bool:
        return bool(self.caveats)

    def __str__(self) -> str:
        kind = f"an estimate: {'; '.join(self.caveats)}" if self.caveats else "a bound"
        return f"value within {self.value:.4g} and policy within {self.policy:.4g} ({kind})"


def error_bound(solved: Solved, t: int, lipschitz: ArrayLike | None) -> ErrorBound:
    """The sum over later stages k of the discount from t to k, times L_k * delta_k."""
    problem = solved.problem
    count = len(problem) if problem.endless else len(problem) - t
    later = [problem.after((t + k) % len(problem)) for k in range(count)]
    grids = [_cells(solved.tables[k]) for k in later]
    approximate = [_approximate_axes(solved, k) for k in later]
    deltas = [grid.diameter(axes) for grid, axes in zip(grids, approximate, strict=True)]
    if lipschitz is None:
        constants = [
            _steepest(solved.tables[k], axes) for k, axes in zip(later, approximate, strict=True)
        ]
    else:
        constants = _given_constants(lipschitz, len(later))
    factors = np.cumprod(np.roll(problem.discounts, -t)[:count])
    total = sum(f * c * d for f, c, d in zip(factors, constants, deltas, strict=True))
    if problem.endless:
        total = total / (1 - problem.cycle_discount)
    caveats = _caveats(solved, t, later, estimated=lipschitz is None and any(deltas))
    value = total + solved.distance
    policy = total if problem.method == "convex" else 2 * total
    if problem.endless:
        policy += 2 * solved.distance * (1 + factors[:-1].sum()) / (1 - problem.cycle_discount)
    if problem.method == "convex" and not problem.is_convex:
        # The paper's after-the-fact bound. The value itself can be any distance below the optimum.
        table = solved.tables[t].values
        feasible = np.isfinite(table)
        value = math.inf
        policy += float((policy_values(solved)[t][feasible] - table[feasible]).max(initial=0))
        caveats.append("the policy's own cost is evaluated at the nodes, by interpolation")
    return ErrorBound(float(value), float(policy), max(deltas), tuple(constants), tuple(caveats))


def _cells(table: NodeValues) -> Grid:
    grid = product_grid(table.nodes)
    if grid is None:
        raise ModelError("The paper's bound needs a grid. After tolerance=, use bounds().")
    return grid


def _approximate_axes(solved: Solved, k: int) -> list[bool]:
    """All but those of integer states that have every integer as a node."""
    pairs = zip(states_at(solved.problem, k), _cells(solved.tables[k]).axes, strict=True)
    return [not state.integer or bool((np.diff(axis) > 1).any()) for state, axis in pairs]


def _given_constants(lipschitz: ArrayLike, count: int) -> list[float]:
    what = "lipschitz must be one number, or one for each later value function; and they"
    constants = finite_array(
        list(lipschitz.values()) if isinstance(lipschitz, Mapping) else lipschitz, what
    )
    if isinstance(lipschitz, Real):
        constants = np.full(count, constants)
    if isinstance(lipschitz, Mapping) or constants.shape != (count,) or (constants < 0).any():
        raise ModelError(
            f"lipschitz must be a nonnegative number, or a list of {count}: one for the value "
            "function of each later stage, the terminal term included."
        )
    return constants.tolist()


def _steepest(table: NodeValues, axes: Sequence[bool]) -> float:
    """The norm of the steepest slopes between neighbouring feasible nodes."""
    grid = _cells(table)
    values = table.values[:, : len(grid)].reshape(-1, *grid.shape)
    values = np.where(np.isfinite(values), values, np.nan)
    slopes = [
        np.nanmax(np.abs(np.diff(np.moveaxis(values, axis + 1, -1))) / np.diff(ticks), initial=0)
        for axis, ticks in enumerate(grid.axes)
        if axes[axis]
    ]
    return float(np.linalg.norm(slopes))


def _caveats(solved: Solved, t: int, later: Sequence[int], estimated: bool) -> list[str]:
    problem, tables = solved.problem, solved.tables
    steps = zip([t, *later], later, strict=False)
    checks = {
        "the Lipschitz constants are estimated from the solution": estimated,
        "the grids are not shown to hold every reachable state": solved.start is None
        and any(
            open_edges(problem, k, tables[k].nodes, tables[after].nodes).any() for k, after in steps
        ),
        "some nodes are infeasible, which the paper rules out": any(
            np.isinf(tables[k].values).any() and any(_approximate_axes(solved, k)) for k in later
        ),
        "it compares with the best use of the listed actions": any(problem.actions),
        "the actions come from a search": any(op.route.is_search for op in problem.operators),
        "the solver did not prove every optimum": solved.tally.gap > 0,
        "the terminal Solution has an error of its own": bool(
            problem.terminal and not problem.terminal.is_exact()
        ),
    }
    return [caveat for caveat, applies in checks.items() if applies]
