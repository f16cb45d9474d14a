"""Which of the paper's assumptions a stage is proven to meet."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..algebra.curvature import Domain, shapes
from ..algebra.term import Term
from ..common.errors import listing
from .model import Stage, is_internal, symbols_of

LINEAR_CONVEX, CONTROL_AFFINE, GENERAL = KINDS = ("linear-convex", "control-affine", "general")


@dataclass(frozen=True)
class Classification:
    """`reason` says what keeps it out of the next better class."""

    kind: str
    reason: str = ""

    def __str__(self) -> str:
        return f"{self.kind} ({self.reason})" if self.reason else self.kind


def classify(stage: Stage) -> Classification:
    """Linear-convex is convex in states and decisions jointly (the paper's Assumption 2);
    control-affine is convex in the decisions at each state (Assumption 3)."""
    if stage.probabilities:
        # A product of a probability and a cost to go is not convex, whatever the two are.
        name, terms = next(iter(stage.probabilities.items()))
        causes = sorted(symbols_of({name: terms}) - stage.data.keys())
        return Classification(GENERAL, f"the probabilities of '{name}' depend on {listing(causes)}")
    if stage.turns:
        return Classification(GENERAL, f"state '{next(iter(stage.turns))}' is periodic")
    for variable in (*stage.states, *stage.decisions):
        if variable.integer:
            return Classification(GENERAL, f"'{variable.name}' is integer")
    decisions = {variable.name for variable in stage.decisions}
    joint = _obstacle(stage, decisions | set(stage.state_names), "jointly in states and decisions")
    if not joint:
        return Classification(LINEAR_CONVEX)
    if at_each_state := _obstacle(stage, decisions, "in the decisions"):
        return Classification(GENERAL, at_each_state)
    return Classification(CONTROL_AFFINE, joint)


def classify_terminal(cost: Term, stage: Stage) -> Classification:
    domain = Domain({state.name: state.bounds for state in stage.terminal_states}, {})
    [shape] = shapes([cost], set(stage.state_names), domain)
    if shape.not_convex is None:
        return Classification(LINEAR_CONVEX)
    wanted = "convex" if stage.sense > 0 else "concave"
    return Classification(
        CONTROL_AFFINE, f"{shape.not_convex} keeps the terminal term from being proven {wanted}"
    )


def weakest(classifications: Sequence[Classification]) -> Classification:
    return max(classifications, key=lambda found: KINDS.index(found.kind))


def _obstacle(stage: Stage, unknowns: set[str], where: str) -> str:
    *of_rows, of_cost = shapes(stage.roots, unknowns, stage.domain)
    for row, shape in zip(stage.constraints, of_rows, strict=True):
        capped, floored = row.upper < float("inf"), row.lower > -float("inf")
        culprit = None
        if capped and shape.not_convex:
            culprit = shape.not_convex
        elif floored:
            culprit = shape.not_concave
        if culprit and row.family == "clip" and is_internal(row.name):
            return f"'{row.index}' is clipped, which is not convex; a spill variable would be"
        if culprit:
            wanted = "affine" if capped and floored else "convex"
            return f"{culprit} keeps constraint '{row.name}' from being proven {wanted} {where}"
    if of_cost.not_convex:
        wanted = "convex" if stage.sense > 0 else "concave"
        name = stage.objective_name
        return f"{of_cost.not_convex} keeps objective '{name}' from being proven {wanted} {where}"
    return ""
