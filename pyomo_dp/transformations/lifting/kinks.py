"""abs, minimum and maximum as rows.

Where a smaller maximum is never worse, t >= a for each argument says all, and an LP stays one.
Elsewhere binaries hold t down to one of the arguments.
"""

import math
from collections.abc import Sequence

from ...algebra.curvature import sign_of
from ...algebra.intervals import EVERYTHING, Interval
from ...algebra.polynomial import degree, polynomials
from ...algebra.term import Term, add, call
from .additions import Additions

# With more arguments than these, each is compared with the whole, and not with each other one.
_FEW = 8


def absolute(added: Additions, term: Term, inner: Term) -> Term:
    """SCIP takes abs itself, so it stays where it would need binaries."""
    if side := sign_of(added.spans[term.args[0]]):
        return side * inner
    if added.pressure[term] != 1 or degree(polynomials([inner], added.unknowns)[0]) > 1:
        return call("abs", inner)
    [inner] = added.guarded(term, [inner])
    size = added.variable("abs", term.symbols, (0, added.spans[term][1]))
    added.row("abs_above", size - inner, lower=0)
    added.row("abs_below", size + inner, lower=0)
    return size


def extreme(
    added: Additions, term: Term, written: Sequence[Term], lifted: Sequence[Term], is_curved: bool
) -> Term:
    """The minimum or maximum of the `written` arguments, given those rewritten. `is_curved` says
    that it lies under a nonlinear function, which may be monotone only within its interval."""
    sign = 1 if term.op == "maximum" else -1
    kept = _contenders([added.span(sign * arm) for arm in written])
    if len(kept) == 1 and term not in added.risky:
        return lifted[kept[0]]
    if term not in added.risky:
        written, lifted = [written[k] for k in kept], [lifted[k] for k in kept]
    pressure, arms = sign * added.pressure[term], added.guarded(term, list(lifted))
    gaps = {} if pressure == 1 else _gaps(added, sign * term, [sign * arm for arm in written])

    if gaps:
        low, high = added.reach(term)
    else:
        low, high = added.spans[term] if is_curved else EVERYTHING
    for arm in arms:
        if not arm.symbols:
            low, high = (max(low, arm.number), high) if sign > 0 else (low, min(high, arm.number))
    value = added.variable(term.op, term.symbols, (low, high))
    for arm in arms:
        if arm.symbols and pressure != -1:
            added.row(f"{term.op}_bound", sign * (value - arm), lower=0)
    if len(gaps) == 1:
        added.row(f"{term.op}_reached", sign * (value - arms[next(iter(gaps))]), upper=0)
    elif gaps:
        others = {k: added.binary(f"is_not_{term.op}", term.symbols) for k in gaps}
        added.row(f"one_{term.op}", add(others.values()), len(gaps) - 1, len(gaps) - 1)
        for k, gap in gaps.items():
            added.row(f"{term.op}_reached", sign * (value - arms[k]) - gap * others[k], upper=0)
    return value


def _contenders(spans: Sequence[Interval]) -> list[int]:
    """The positions of those that may be the only greatest, and at least one."""
    best = max(range(len(spans)), key=lambda k: spans[k])
    return [k for k, (_, high) in enumerate(spans) if k == best or high > spans[best][0]]


def _gaps(added: Additions, greatest: Term, arms: Sequence[Term]) -> dict[int, float]:
    """By position, how far each arm that may be the greatest may also lie below it."""
    kept = _contenders([added.reach(arm) for arm in arms])
    if len(kept) > _FEW:
        return {k: added.big_m(greatest - arms[k]) for k in kept}
    for k in list(kept):
        if any(j != k and added.reach(arms[k] - arms[j])[1] <= 0 for j in kept):
            kept.remove(k)
    return {
        k: max((added.big_m(arms[j] - arms[k]) for j in kept if j != k), default=math.inf)
        for k in kept
    }
