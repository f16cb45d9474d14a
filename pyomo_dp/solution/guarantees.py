"""How far the values and the policy can be from the optimum."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from ..backends.futures import NodeValues
from ..common.arrays import Floats
from ..common.errors import ModelError
from ..execution.run import Run
from ..grids import Grid, Scatter, product_grid
from ..modelling.laws import finite_array
from ..modelling.risk import measure
from ..recursion.bellman import Extra, Sweep
from ..recursion.bounds.cuts import bare_operator
from ..recursion.reach import open_edges, states_at
from ..recursion.solved import Solved

_POLICY_ACCURACY = 1e-9  # relative, of an endless policy's own cost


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


@dataclass(frozen=True)
class Estimate:
    """A sample mean, with its confidence interval."""

    mean: float
    lower: float
    upper: float
    confidence: float
    runs: int

    def __str__(self) -> str:
        interval = f"{100 * self.confidence:g}% interval [{self.lower:.6g}, {self.upper:.6g}]"
        return f"{self.mean:.6g}, an estimate from {self.runs} runs; {interval}"


def estimate(totals: Floats, confidence: float) -> Estimate:
    from scipy.special import stdtrit

    mean, error = float(totals.mean()), totals.std(ddof=1) / math.sqrt(len(totals))
    half = float(stdtrit(len(totals) - 1, (1 + confidence) / 2) * error)
    return Estimate(mean, mean - half, mean + half, confidence, len(totals))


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
    value, policy = total + solved.distance, total if problem.method == "convex" else 2 * total
    if problem.endless:
        policy += 2 * solved.distance * (1 + factors[:-1].sum()) / (1 - problem.cycle_discount)
    if problem.method == "convex" and not problem.is_convex:
        # The paper's after-the-fact bound. The value itself can be any distance below the optimum.
        table = solved.tables[t].values
        feasible = np.isfinite(table)
        value, policy = (
            math.inf,
            policy + float((policy_values(solved)[t][feasible] - table[feasible]).max(initial=0)),
        )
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


def policy_values(solved: Solved) -> list[Floats]:
    """The cost of following the policy from each node, interpolated within cells."""
    problem = solved.problem
    costs = [table.values for table in solved.tables]
    sweeps = [
        solved.sweep(t, solved.tables[t].nodes.points(), Extra.PATHS) for t in range(len(problem))
    ]
    factor = problem.cycle_discount
    for cycles in itertools.count(1):
        before = costs[0]
        for t in reversed(range(len(problem))):
            costs[t] = _follow(solved, t, sweeps[t], costs[problem.after(t)])
        if not problem.endless or factor ** (cycles - 1) <= _POLICY_ACCURACY:
            break
        if np.allclose(costs[0], before, rtol=_POLICY_ACCURACY * abs(1 - factor), atol=0):
            break
    return costs


def _follow(solved: Solved, t: int, sweep: Sweep, ahead: Floats) -> Floats:
    from ..kernels.envelope import interpolate

    problem, nodes = solved.problem, solved.future(t).nodes
    operator, later = problem.operators[t], np.full(sweep.costs.shape, np.inf)
    for table in np.unique(operator.leaf_tables).tolist():
        own = (operator.leaf_tables == table) & np.isfinite(sweep.next_states).all(axis=2)
        points = np.clip(sweep.next_states[own], nodes.lower, nodes.upper)
        found = np.full(len(points), np.inf)
        if (grid := product_grid(nodes)) is not None:
            found, _, _ = interpolate(grid, ahead[table, : len(grid)], points, weights=False)
        # The convex method may go where the cell has infeasible corners, or there are no cells.
        if (rest := np.isinf(found)).any():
            following = replace(operator.stage, states=states_at(problem, problem.after(t)))
            envelope = bare_operator(following, stays=True)
            future = NodeValues(nodes, ahead[[table]])
            found[rest] = Run().sweep(envelope, Scatter(points[rest]), future, t).values[:, 0]
        later[own] = found
    later[np.isfinite(later)] *= operator.discount
    totals = np.nan_to_num(sweep.costs) + later
    ratios = sweep.ratios if operator.weigher else 1.0
    return np.array([measure(operator.risk, totals, own * ratios) for own in operator.leaf_chances])
