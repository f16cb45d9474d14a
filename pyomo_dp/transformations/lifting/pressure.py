"""Which way each term of a stage is pushed by its cost and its constraints."""

import math
from collections.abc import Mapping

from ...algebra.curvature import outer_rule
from ...algebra.intervals import Interval
from ...algebra.term import PARTIAL_OPERATIONS, Term, walk
from ...stage.model import Constraint, Stage


def pressures(stage: Stage, spans: Mapping[Term, Interval]) -> dict[Term, int]:
    """For each node, 1 if smaller is never worse, -1 if larger is never worse, else 0."""
    pressure: dict[Term, int] = {}

    def push(term: Term, direction: int) -> None:
        pressure[term] = direction if pressure.get(term, direction) == direction else 0

    for row in stage.constraints:
        push(row.body, _push(row))
    push(stage.cost, 1)
    for term in reversed(walk(list(pressure))):
        for position, arg in enumerate(term.args):
            direction = pressure[term] * outer_rule(term, position, spans).direction
            # A rewriting must not change where the term is defined.
            leaves_domain = position == 0 and _may_leave_domain(term, direction, spans[arg])
            push(arg, 0 if leaves_domain else direction)
    return pressure


def _push(row: Constraint) -> int:
    """1 if a smaller body is never worse, -1 if a larger one is not, and 0 if it has two sides."""
    if math.isfinite(row.lower) == math.isfinite(row.upper):
        return 0
    return 1 if math.isfinite(row.upper) else -1


def _may_leave_domain(term: Term, direction: int, argument: Interval) -> bool:
    low, _ = argument
    return term.op in PARTIAL_OPERATIONS and term.op != "/" and direction > 0 and low < 0
