"""The long-run average: the gain, the bias, and what is proven of each.

Each stage's operator T is monotone, and T(v + c) = T(v) + c. So for any v, the optimal gain from
every node lies between the least and the largest T(v) - v, each averaged over the stages (Odoni's
bounds). That holds for periodic chains and for several closed classes, however v was found.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...backends.futures import NodeValues
from ...common.arrays import Floats
from ...common.errors import ModelError
from ...execution.run import Run
from ...grids import Nodes
from ...numerics.instance import EPSILON
from ..problem import Problem
from ..solved import Average, Solved
from .cycle import Cycle
from .howard import GainsDiffer, Howard, Policy, Settled

_ROUNDING = 4 * EPSILON  # of a node's own value
_WORTH_A_NOTE = 1e-5  # of the gain and the usual cost


def long_run_average(
    problem: Problem,
    nodes: Sequence[Nodes],
    run: Run,
    start: Floats | None = None,
    all_feasible: bool = False,
) -> Solved:
    """On these very nodes, from the first stage's values `start`, or else from a checkpoint's."""
    cycle = Cycle(problem, nodes, run, all_feasible)
    howard = Howard(cycle, cycle.first_values(start))
    try:
        settled = howard.solve()
    except GainsDiffer as found:
        raise _no_single_gain(problem, nodes[0], howard, found.policy) from None
    policy, notes = settled.policy, cycle.notes

    def tables(values: Sequence[Floats]) -> list[Floats]:
        return [howard.table(t, own) for t, own in enumerate(values)]

    gain = policy.gain if abs(policy.gain) > policy.rounding else 0.0
    error, leanings = _gain_error(settled) + abs(gain - policy.gain), None
    if error > _WORTH_A_NOTE * (abs(gain) + policy.usual_cost):
        notes.append(f"The gain could be proven only to within {error:.3g}.")
    if howard.has_ties(policy):
        leanings = tables([policy.delay_weight * own for own in policy.delays])
    is_total = gain == 0 and not any(problem.risks)
    return Solved(
        problem,
        list(map(NodeValues, nodes, tables(policy.biases))),
        distance=_error_of_totals(howard, settled) if is_total else math.inf,
        notes=notes,
        average=Average(gain, error, leanings),
    )


def _gain_error(settled: Settled) -> float:
    """A dear node's rounding is not counted, or a penalty that no one pays would hide the rest."""
    lowest, highest = [], []
    for residuals, biases in zip(settled.residuals, settled.policy.biases, strict=True):
        rounding = _ROUNDING * np.abs(biases)
        lowest.append((residuals + rounding).min())
        highest.append((residuals - rounding).max())
    return float(max(-np.mean(lowest), np.mean(highest), 0) + settled.policy.rounding)


def _error_of_totals(howard: Howard, settled: Settled) -> float:
    """A bound for the values, if every stage costs something until the costs end for good.

    Let each residual be at most the share s of its node's least cost. The operator is concave in
    the next values, so it does not lower (1 - s) h, which is thus below the true totals; and the
    policy's own totals are below h / (1 - s).
    """
    policy, share = settled.policy, 0.0
    nothing = _ROUNDING * policy.usual_bias
    if any(own.min() < -nothing for own in policy.biases):
        return math.inf
    for t, (residuals, biases) in enumerate(zip(settled.residuals, policy.biases, strict=True)):
        least = howard.apply(t, np.zeros(policy.actions[t].chances.shape[1]))
        is_over = np.maximum(biases, np.abs(residuals)) <= nothing
        if (least < -nothing).any() or (least[~is_over] <= 0).any():
            return math.inf
        errors = np.abs(residuals) + _ROUNDING * biases
        share = max(share, (errors[~is_over] / least[~is_over]).max(initial=0))
    largest = max(own.max() for own in policy.biases)
    return float(share / (1 - share) * largest) if share < 1 else math.inf


def _no_single_gain(problem: Problem, nodes: Nodes, howard: Howard, policy: Policy) -> ModelError:
    memories, places = np.nonzero(howard.feasible[0])

    def named(row: int) -> str:
        state = problem.stages[0].describe_state(nodes.points()[places[row]])
        laws = problem.previous[0]
        if not laws:
            return state
        outcomes = np.unravel_index(memories[row], [len(law) for law in laws])
        before = (f"{law.name}={law.keys[k]!r}" for law, k in zip(laws, outcomes, strict=True))
        return f"{state} after {', '.join(before)}"

    best, worst = int(policy.excess[0].argmin()), int(policy.excess[0].argmax())
    return ModelError(
        "The long-run average differs between states, so there is no one gain and no finite "
        f"total: it is worse from {named(worst)} than from {named(best)}, whatever the policy. "
        "Give a discount below 1 or a finite horizon, or leave out the states that are cut off."
    )
