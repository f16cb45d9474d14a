"""Which stages the kernel takes, and about how long it needs for one of their programs."""

from __future__ import annotations

import functools
import math

from ...algebra.term import Term
from ...transformations.program import Program
from ...transformations.separable import separate
from ..route import JUMPS, Request, first_of

# The inverse of the basis is dense. Milliseconds for an LP of the river under cuts, by its rows:
#   rows     63    123   243   460 (twenty leaves)
#   kernel   0.14  0.34  1.7   13
#   HiGHS    1.2   1.0   1.4   5.3
MOST_ROWS = 250
# Its branch and bound has no cuts and no heuristics, so HiGHS is quicker with more than these.
_MOST_INTEGERS = 40
_ROWS_PER_BEND = 3
# A program takes half a microsecond, and more for each number that a pivot touches: 0.4 in all on
# the benchmarks' battery, and 15 on the Brazilian system. A branch and bound has a few nodes,
# and beyond a few integers every two more may double them.
_SECONDS_PER_PROGRAM, _SECONDS_PER_NUMBER, _NODES, _FEW_INTEGERS = 4e-7, 1e-8, 6, 4

_TOO_LARGE = "it is too large for the compiled re-solver"
_NOT_SEPARABLE = "the compiled re-solver takes only powers, logs and exponentials of affine terms"


@functools.lru_cache(maxsize=1)
def refusal(request: Request) -> str | None:
    """None if it takes the stage. Otherwise why not, or "" if that goes without saying."""
    if request.solver is not None or request.options:
        return ""
    program = request.program
    if first_of(program, (*JUMPS, "abs")):
        return ""
    if _rows(request) > MOST_ROWS or _integers(program) > _MOST_INTEGERS:
        return _TOO_LARGE
    found = separate(program, request.stage)
    if isinstance(found, Term):
        return "" if request.method == "local" else _NOT_SEPARABLE
    added = len(found.linear.rows) - len(program.rows) + _ROWS_PER_BEND * len(found.bends)
    return None if _rows(request) + added <= MOST_ROWS else _TOO_LARGE


def seconds(request: Request) -> float:
    rows, nodes = _rows(request), 1.0
    if request.method == "local":
        nodes = _NODES * 2 ** (max(_integers(request.program) - _FEW_INTEGERS, 0) / 2)
    each = _SECONDS_PER_PROGRAM + _SECONDS_PER_NUMBER * (rows**2 + 2 * request.shape[1])
    combinations = math.prod(map(len, request.actions.values()))
    return min(each * nodes * combinations, request.seconds_by_solver())


def _rows(request: Request) -> int:
    program = request.program
    is_on_a_line = len(program.states) == 1 and request.risk is None
    return len(program.rows) if is_on_a_line else request.shape[0]


def _integers(program: Program) -> int:
    """Next states are not counted, since they follow from the rest as a rule."""
    points = {term.name for leaf in program.leaves for term in leaf.point}
    return sum(v.integer and v.name not in points for v in program.variables)
