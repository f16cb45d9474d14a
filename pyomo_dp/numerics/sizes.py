"""How large a program's variables and objective are, in the user's units.

Every rule here gives a size in proportion to the unit that the user chose, so that cubic metres
and cubic kilometres lead to the same scaled program. Two kinds of size are used:

- The *natural* size of a variable is about as far as its bounds and rows let it move.
- Its *affordable* size is how far it can move for the price of the objective's own size. For a
  penalty of 1e12 that is never paid, or the weight of a node whose value is 1e14, it is tiny.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats, Mask
from .implied import Box, implied_box
from .instance import Instance, Tangent
from .sparse import largest_by, least_by, sum_by

# A range is far from zero at this many times its width, and a point if this share of that.
_FAR_FROM_ZERO, A_POINT = 8, 1e-12
# A term of the objective that is this much larger than the median one is taken for a penalty.
PENALTY = 1e5
# At an optimum of zero, the objective's size is what a move by this share of a size would cost.
LEAST_MOVE, _LEAST_CURVED_MOVE = 1e-9, 1e-11
# Shares of the natural sizes to step inside by, to find a point where the curves are gentle.
_INSETS = 0.5 * 10.0 ** -np.arange(14)
_GENTLE = 1e6  # the most that a slope may change between two such steps
_PRICING_PASSES = 3


class Sizes(NamedTuple):
    """Natural sizes: of the variables, and of the objective's terms."""

    columns: Floats
    inside: Floats  # a point at which the curves are smooth
    origin: Floats | None  # what the sizes are distances from; None for zero
    objective: float  # the largest term that is no penalty
    largest: float  # the largest term; 0 if nothing has a cost
    smallest: float  # the smallest term
    least: float  # the size below which a value counts as zero

    def for_objective(self, size: float, least: float) -> Sizes:
        """For the same variables under another objective, whose terms have this one size."""
        return self._replace(objective=size, largest=size, smallest=size, least=least)


def natural_sizes(instance: Instance, within: Box | None = None, centred: bool = True) -> Sizes:
    """`within` holds what the caller knows of the variables beyond their bounds. If `centred`,
    a variable that is confined far from zero is measured from there."""
    box = implied_box(instance, within)
    origin = origins(*box) if centred else np.zeros(len(box.lower))
    ends = np.abs(np.array(box) - origin)
    reach = np.where(np.isfinite(ends), ends, 0).max(axis=0)
    # A variable that the rows hold at zero has no size of its own.
    is_bounded = np.isfinite(ends).all(axis=0) & (reach > 0)
    columns = np.maximum(reach, _spread(instance, np.where(is_bounded, reach, 0)))
    inside = _gentle_point(instance, box, np.where(columns > 0, columns, 1))
    slopes, bends = _steepness(instance.at(inside)), instance.bends(inside)

    # An unbounded variable goes as far as its curve's lowest point, however small its rows are.
    newton_step = np.divide(slopes, bends, out=np.zeros(len(bends)), where=bends > 0)
    columns = np.where(is_bounded, columns, np.maximum(columns, newton_step))
    columns = np.maximum(columns, _spread(instance, columns))
    terms = slopes * columns + bends * columns**2
    objective = typical(terms) or abs(float(instance.offset)) or 1.0
    if not columns.all():
        width = instance.upper - instance.lower
        guess = np.minimum(_by_cost(objective, slopes, bends), np.where(width > 0, width, np.inf))
        columns = np.where(columns > 0, columns, np.where(np.isfinite(guess), guess, 0))
        columns = np.maximum(columns, _spread(instance, columns))
        columns[columns == 0] = 1
    has_cost, finest = (terms > 0) & np.isfinite(terms), _finest(instance, columns)
    least = LEAST_MOVE * _steepness_at_rest(instance, slopes) * finest
    least = (least + bends * (_LEAST_CURVED_MOVE * finest) ** 2)[has_cost]
    return Sizes(
        columns,
        inside,
        origin if origin.any() else None,
        objective,
        largest=float(terms[has_cost].max(initial=0)),
        smallest=float((slopes * finest + bends * finest**2)[has_cost].min(initial=objective)),
        least=float(least[least > 0].min(initial=LEAST_MOVE * objective)),
    )


def origins(lower: Floats, upper: Floats) -> Floats:
    """The nearer end of each range that is short beside its distance from zero; otherwise 0."""
    nearest, width = np.clip(0, lower, upper), upper - lower
    is_far = (np.abs(nearest) > _FAR_FROM_ZERO * width) & (width > A_POINT * np.abs(nearest))
    return np.where(is_far, nearest, 0.0)


def typical(terms: Floats) -> float:
    """The largest term that is no penalty; 0 if there is none."""
    terms = np.sort(terms[(terms > 0) & np.isfinite(terms)])
    if not len(terms):
        return 0.0
    return float(terms[terms <= PENALTY * terms[(len(terms) - 1) // 2]][-1])


def _steepness(tangent: Tangent) -> Floats:
    return np.abs(np.nan_to_num(tangent.gradient, posinf=0, neginf=0))


def _finest(instance: Instance, sizes: Floats) -> Floats:
    """A variable that is among the largest in a row matters down to that row's smallest term. Its
    natural size may come from a penalty that it totals, or from a bound that is a formality."""
    pattern, entries = instance.pattern, np.abs(instance.entries)
    rows, columns, finest = pattern.rows, pattern.columns, sizes
    natural = entries * sizes[columns]
    largest = largest_by(rows, natural, pattern.row_count)
    is_large = (entries > 0) & (PENALTY * natural >= largest[rows])
    asked = np.minimum(np.abs(instance.row_lower), np.abs(instance.row_upper))
    asked[asked <= 1e3 * instance.rounding + 1e-14 * largest] = np.inf
    for _ in range(2):
        terms = np.where(entries > 0, entries * finest[columns], np.inf)
        smallest = np.minimum(least_by(rows, terms, pattern.row_count), asked)[rows[is_large]]
        found = least_by(columns[is_large], smallest / entries[is_large], len(sizes))
        if not (is_far_finer := PENALTY * found < finest).any():
            break
        finest = np.where(is_far_finer, found, finest)
    return finest


def _steepness_at_rest(instance: Instance, slopes: Floats) -> Floats:
    """The slopes that remain at an optimum; that of a curve or a square may vanish there."""
    pattern, lasting = instance.pattern, slopes.copy()
    lasting[pattern.squared] = 0
    if pattern.curves is not None:
        lasting[pattern.curves.variables] = 0
    return np.where(instance.cost != 0, np.abs(instance.cost), lasting)


def _spread(instance: Instance, known: Floats) -> Floats:
    """From the variables whose sizes are known outwards, each other one is as large as it must be
    to matter in its rows. Those that no row reaches stay at 0."""
    pattern, sizes = instance.pattern, known.copy()
    kept = instance.entries != 0
    rows, columns, entries = pattern.rows[kept], pattern.columns[kept], instance.entries[kept]
    bounds = np.abs([instance.row_lower, instance.row_upper])
    bounds = np.where(np.isfinite(bounds), bounds, 0).max(axis=0)
    while not sizes.all():
        terms = largest_by(rows, np.abs(entries) * sizes[columns], pattern.row_count)
        needed = largest_by(columns, np.maximum(terms, bounds)[rows] / np.abs(entries), len(sizes))
        new = (sizes == 0) & (needed > 0)
        if not new.any():
            break
        sizes[new] = needed[new]
    return sizes


def _gentle_point(instance: Instance, box: Box, sizes: Floats) -> Floats:
    """Midway, if the curves allow. A wide bound is often only a formality, and exp(u) overflows
    on the way to it; then nearer to zero."""

    # Where the rows leave a variable one value, that may be just where a curve has no slope.
    is_pinned = (box.lower == box.upper) & instance.pattern.is_curved
    box = Box(*np.where(is_pinned, (instance.lower, instance.upper), box))

    def inset(share: float) -> Floats:
        room = share * np.minimum(box.upper - box.lower, sizes)
        return np.clip(0, box.lower + room, np.maximum(box.upper - room, box.lower + room))

    curves = instance.pattern.curves
    if curves is None or curves.is_quadratic:
        return inset(_INSETS[0])
    slopes = curves.at(inset(_INSETS[0]), instance.parameters).slopes
    for share, smaller in pairwise(_INSETS):
        further, slopes = slopes, curves.at(inset(smaller), instance.parameters).slopes
        if np.isfinite(further).all() and not (np.abs(further) > _GENTLE * np.abs(slopes)).any():
            return inset(share)
    return inset(_INSETS[0])


def _by_cost(objective: float, slopes: Floats, bends: Floats) -> Floats:
    with np.errstate(divide="ignore", over="ignore"):
        return np.minimum(objective / slopes, np.sqrt(objective / bends))


class Affordable(NamedTuple):
    """How far each variable and each row can move for the objective's size; infinite if freely."""

    columns: Floats
    rows: Floats


def affordable(
    instance: Instance, z: Floats, tangent: Tangent, objective: float, inner: Mask
) -> Affordable:
    """`inner` marks the variables that are off their bounds.

    Such a variable's cost passes to its rows, and on to the other variables in them, as it does
    from the cost to go to the weights. This estimates the duals, but never by a penalty that is
    not paid, as a solver's own may at a kink.
    """
    pattern, (rows, columns, entries) = instance.pattern, tangent.jacobian
    entries = np.abs(np.nan_to_num(entries, posinf=0, neginf=0))
    own = _steepness(tangent)
    slopes, prices = own, np.zeros(pattern.row_count)
    for _ in range(_PRICING_PASSES):
        carries = inner[columns] & (entries > 0) & (slopes[columns] > 0) & (prices[rows] == 0)
        if not carries.any():
            break
        offers = slopes[columns[carries]] / entries[carries]
        found = least_by(rows[carries], offers, len(prices))
        prices = np.where(np.isfinite(found), found, prices)
        slopes = np.maximum(own, sum_by(columns, prices[rows] * entries, len(z)))
    with np.errstate(divide="ignore", over="ignore"):
        return Affordable(_by_cost(objective, slopes, instance.bends(z)), objective / prices)
