"""Interval bounds: a range that surely holds a term wherever the term is defined.

`ranges` goes up from the symbols to the terms, and `tighten` back down from rows to their symbols.
"""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from .term import COMPARISONS, EXTREMES, FUNCTIONS, PARTIAL_OPERATIONS, Term, walk

Interval = tuple[float, float]
EVERYTHING: Interval = (-math.inf, math.inf)
_TOLERANCE, _ROUNDING = 1e-9, 1e-15  # of a row's terms
_DWARFS = 1e13  # times the smallest of them
# How far an integer's bound may miss a whole number and still allow it: at the least and the most.
_NEARLY_WHOLE, _NEVER_WHOLE = 1e-6, 0.25
_TIGHTENING_PASSES = 8

WITHIN_ONE = ("asin", "acos", "atanh")  # their domains end at -1 and 1
# Increasing functions, with their domains and ranges.
_INCREASING: dict[str, tuple[Interval, Interval]] = {
    "exp": (EVERYTHING, (0, math.inf)),
    "log": ((0, math.inf), EVERYTHING),
    "log10": ((0, math.inf), EVERYTHING),
    "sqrt": ((0, math.inf), (0, math.inf)),
    "asin": ((-1, 1), (-math.pi / 2, math.pi / 2)),
    "atan": (EVERYTHING, (-math.pi / 2, math.pi / 2)),
    "tanh": (EVERYTHING, (-1, 1)),
    "acosh": ((1, math.inf), (0, math.inf)),
    "atanh": ((-1, 1), EVERYTHING),
    **dict.fromkeys(("sinh", "asinh", "floor", "ceil"), (EVERYTHING, EVERYTHING)),
}


def ranges(roots: Sequence[Term], box: Mapping[str, Interval]) -> dict[Term, Interval]:
    """An interval for every node under the roots."""
    found: dict[Term, Interval] = {}
    for term in walk(roots):
        found[term] = range_of(term, found, box)
    return found


def range_of(term: Term, found: Mapping[Term, Interval], box: Mapping[str, Interval]) -> Interval:
    """One node's interval, from those `found` for its arguments."""
    op, args = term.op, [found[arg] for arg in term.args]
    if op == "symbol":
        return box.get(term.name, EVERYTHING)
    if op in ("number", "sum"):
        low, high = _sum(_scale(w, arg) for w, arg in zip(term.weights, args, strict=True))
        return _sane(low + term.number, high + term.number)
    if op == "*":
        return _product(*args)
    if op == "/":
        return _product(args[0], _reciprocal(args[1]))
    if op == "**":
        return _power(*args)
    if op == "if":
        _, yes, no = args
        return min(*yes, *no), max(*yes, *no)
    if op in EXTREMES:
        pick = min if op == "minimum" else max
        return pick(args[0][0], args[1][0]), pick(args[0][1], args[1][1])
    if term.table is not None:
        return term.table.span(args)
    return (0, 1) if op in COMPARISONS else _unary(op, args[0])


def _sane(low: float, high: float) -> Interval:
    return (-math.inf if math.isnan(low) else low), (math.inf if math.isnan(high) else high)


def _scale(weight: float, interval: Interval) -> Interval:
    low, high = interval
    return (weight * low, weight * high) if weight > 0 else (weight * high, weight * low)


def _sum(intervals: Iterable[Interval]) -> Interval:
    low = high = 0.0
    for first, last in intervals:
        low, high = low + first, high + last
    return low, high


def _product(left: Interval, right: Interval) -> Interval:
    corners = [a * b if a and b else 0.0 for a in left for b in right]
    return min(corners), max(corners)


def _reciprocal(interval: Interval) -> Interval:
    low, high = interval
    if low < 0 < high or low == high == 0:
        return EVERYTHING
    return (1 / high if high else -math.inf), (1 / low if low else math.inf)


def _magnitude(interval: Interval) -> Interval:
    low, high = interval
    return max(low, -high, 0.0), max(-low, high)


def _power(base: Interval, exponent: Interval) -> Interval:
    power = exponent[0]
    if power != exponent[1]:
        return _unary("exp", _product(exponent, _unary("log", base))) if base[0] > 0 else EVERYTHING
    if power < 0:
        return _reciprocal(_power(base, (-power, -power)))
    if power % 2 == 0:
        base = _magnitude(base)
    elif power % 1:
        base = max(base[0], 0.0), max(base[1], 0.0)
    with np.errstate(over="ignore"):
        return float(np.float64(base[0]) ** power), float(np.float64(base[1]) ** power)


def _unary(op: str, interval: Interval) -> Interval:
    low, high = interval
    if op == "abs":
        return _magnitude(interval)
    if op == "cosh":
        least, most = _magnitude(interval)
        with np.errstate(over="ignore"):
            return float(np.cosh(least)), float(np.cosh(most))
    if op == "acos":
        low, high = _unary("asin", interval)
        return math.pi / 2 - high, math.pi / 2 - low
    if op in _INCREASING:
        domain, image = _INCREASING[op]
        with np.errstate(all="ignore"):
            ends = FUNCTIONS[op](np.clip(interval, *domain))
        first, last = np.where(np.isnan(ends), image, ends)
        return float(first), float(last)
    if op == "tan":
        if _meets(interval, math.pi / 2, math.pi):
            return EVERYTHING
        return math.tan(low), math.tan(high)
    peak = math.pi / 2 if op == "sin" else 0.0
    trough_inside = _meets(interval, peak + math.pi, math.tau)
    peak_inside = _meets(interval, peak, math.tau)
    if trough_inside and peak_inside:
        return -1.0, 1.0
    ends = [float(FUNCTIONS[op](end)) for end in interval]
    return (-1.0 if trough_inside else min(ends)), (1.0 if peak_inside else max(ends))


def _meets(interval: Interval, point: float, period: float) -> bool:
    low, high = interval
    return high - low >= period or point + period * math.ceil((low - point) / period) <= high


def restricted_position(term: Term) -> int:
    """Which argument of one of the PARTIAL_OPERATIONS has a domain."""
    return 1 if term.op == "/" else 0


def harmless_argument(term: Term) -> float:
    """A number well inside that domain."""
    return 0.5 if term.op in WITHIN_ONE else 1.5


def may_be_undefined(term: Term, spans: Mapping[Term, Interval]) -> bool:
    """Whether an argument of this one operation may leave its domain. Lookups are not counted."""
    if term.op not in PARTIAL_OPERATIONS:
        return False
    low, high = spans[term.args[restricted_position(term)]]
    if term.op == "**":
        least, most = spans[term.args[1]]
        is_whole = least == most and least % 1 == 0
        return (low < 0 and not is_whole) or (least < 0 and low <= 0 <= high)
    if term.op == "/":
        return low <= 0 <= high
    first, last = _INCREASING["asin" if term.op == "acos" else term.op][0]
    if term.op in ("log", "log10", "atanh"):
        return low <= first or high >= last < math.inf
    return low < first or high > last


def allowance(body: Term, bounds: Interval, box: Mapping[str, Interval]) -> float:
    """How far a row may be missed where it is evaluated, not solved: by 1e-9, or that share of its
    terms if they are small, and by what rounding can do to their sum."""
    spans = ranges([body], box)
    sizes = [abs(weight) * largest_end(spans[part]) for weight, part in body.parts()]
    sizes = [size for size in (*sizes, abs(body.number), *map(abs, bounds)) if 0 < size < math.inf]
    # A term that dwarfs the others, as exp(u) may at a wide bound, is not so where the row binds.
    sizes = sorted(size for size in sizes if size <= _DWARFS * min(sizes))
    if len(sizes) > 1:
        sizes[-1] = min(sizes[-1], sum(sizes[:-1]))
    size = sum(sizes)
    return _TOLERANCE * min(size, 1) + _ROUNDING * size


def largest_end(span: Interval) -> float:
    """The size of the larger of its finite ends."""
    return max((abs(end) for end in span if math.isfinite(end)), default=0.0)


def tighten(
    rows: Sequence[tuple[Term, Interval]], box: Mapping[str, Interval], integers: Iterable[str] = ()
) -> dict[str, Interval]:
    """Shrink the box around the points at which each row's term lies in its interval.

    An interval may come out reversed, which shows that there is no such point.
    """
    tight, whole = dict(box), set(integers)
    for _ in range(_TIGHTENING_PASSES):
        before = dict(tight)
        for body, allowed in rows:
            for name, (low, high), error in _implied(body, allowed, tight):
                if name in whole:
                    error = min(error + _NEARLY_WHOLE, _NEVER_WHOLE)
                    low, high = float(np.ceil(low - error)), float(np.floor(high + error))
                old_low, old_high = tight.get(name, EVERYTHING)
                if max(low, old_low) > min(high, old_high) + error:
                    return {**tight, name: (max(low, old_low), min(high, old_high))}
                tight[name] = min(max(low, old_low), old_high), max(min(high, old_high), old_low)
        if tight == before:
            break
    return tight


def _implied(
    body: Term, allowed: Interval, box: Mapping[str, Interval]
) -> list[tuple[str, Interval, float]]:
    """What the rest of a sum leaves for each bare symbol in it, and how far that may be off.
    A limit on a maximum or a minimum is passed on to its arguments."""
    found = ranges([body], box)
    parts = body.parts()
    if not any(part.name or part.op in EXTREMES for _, part in parts):
        return []
    spans = np.array([_scale(weight, found[part]) for weight, part in parts], dtype=float)
    # Sums from both ends, since subtracting one part from the total would cancel badly.
    edge = np.zeros((1, 2))
    with np.errstate(invalid="ignore"):
        before = np.vstack([edge, np.cumsum(spans, axis=0)[:-1]])
        after = np.vstack([np.cumsum(spans[::-1], axis=0)[-2::-1], edge])
        rests = (before + after + body.number).tolist()
    sizes = np.abs([*spans.ravel(), body.number, *allowed])
    error = _TOLERANCE * float(sizes[np.isfinite(sizes)].sum())
    implied = []
    for (weight, part), (least, most) in zip(parts, rests, strict=True):
        if not (part.name or part.op in EXTREMES):
            continue
        low, high = _scale(1 / weight, _sane(allowed[0] - most, allowed[1] - least))
        own = error / abs(weight)
        if part.name:
            implied.append((part.name, (low, high), own))
            continue
        passed = (-math.inf, high) if part.op == "maximum" else (low, math.inf)
        if passed == EVERYTHING:
            continue
        for arg in part.args:
            implied += [(name, ends, own + off) for name, ends, off in _implied(arg, passed, box)]
    return implied
