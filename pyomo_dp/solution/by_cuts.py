"""What differs for a solution by `method="cuts"`: its summary and its estimate."""

from __future__ import annotations

import math

from ..common.arrays import Floats
from ..common.errors import ModelError
from ..common.estimates import Estimate
from ..recursion.cutting.solved import SolvedByCuts
from ..recursion.solved import Solved
from .luck import costs_less_luck, interval
from .simulation import Seed, Simulator


def check_has_nodes(solved: Solved, call: str, instead: str) -> None:
    if isinstance(solved, SolvedByCuts):
        raise ModelError(f"{call} needs a grid, and method='cuts' has none. Use {instead}.")


def estimate(
    solved: SolvedByCuts,
    simulator: Simulator,
    place: tuple[int, Floats, int],
    runs: int,
    seed: Seed,
    confidence: float,
) -> Estimate:
    costs = costs_less_luck(solved, simulator, place, runs, seed)
    return in_own_sense(solved, interval(costs, confidence))


def in_own_sense(solved: Solved, cost: Estimate) -> Estimate:
    sense = solved.problem.sense
    lower, upper = sorted((sense * cost.lower + 0.0, sense * cost.upper + 0.0))
    return Estimate(sense * cost.mean + 0.0, lower, upper, cost.confidence, cost.runs)


def simulated_objective(solved: Solved) -> Estimate | None:
    """If there is one that can be set against the bound."""
    cost = solved.simulated if isinstance(solved, SolvedByCuts) else None
    if cost is None or cost.mean == math.inf or any(solved.problem.risks):
        return None
    return in_own_sense(solved, cost)


def describe_cuts(solved: SolvedByCuts) -> dict[str, str]:
    """Rows of the summary."""
    problem, cuts, last = solved.problem, solved.lower_cuts(), solved.last_pass
    planes = sum(len(table) for own in cuts for table in own.planes)
    walls = sum(len(table) for own in cuts for table in own.walls)
    held = f"{planes:,} in all" + (f", and {walls:,} for feasibility" if walls else "")
    ended = f"; ended by {solved.ending}" if solved.ending else ""
    near, far = ("an upper", "lower") if problem.sense < 0 else ("a lower", "upper")
    bound = f"{problem.sense * last.lower + 0.0:.9g} at the start: {near} bound, and proven"
    guarantee = (
        f"Each value is {near} bound on the optimum, so it is optimistic; it is close only at the "
        "states that the policy visits from the start. The policy's objective is not proven."
    )
    if solved.has_tolerance:
        guarantee += f" The certified gap is {last.gap:.3g}, and bounds() gives both sides."
    else:
        guarantee += f" tolerance= would prove the {far} bound too."
    return {
        "Cuts": f"{held}, from {len(solved.history):,} passes{ended}",
        "Bound": bound,
        "Policy": _policy(solved, last.lower),
        "Guarantee": guarantee,
    }


def _policy(solved: SolvedByCuts, bound: float) -> str:
    cost = solved.simulated
    if cost is None:
        return "not simulated, for lack of time; see simulate_value()"
    if cost.mean == math.inf:
        return "it met an infeasible state when simulated, so its objective is not finite"
    text = f"simulated mean {in_own_sense(solved, cost)}"
    if any(solved.problem.risks):
        return f"{text}. Under CVaR the mean is not the objective, so it does not tell the gap."
    if abs(bound) > abs(cost.mean - bound):
        return f"{text}; {100 * abs(cost.mean - bound) / abs(bound):.2g}% from the bound"
    return text
