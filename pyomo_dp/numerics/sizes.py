"""How large a program's variables and objective are, in the user's units.

The *natural* size of a variable is about as far as its bounds and rows let it move. The rules here
give sizes in proportion to the unit that the user chose, so that cubic metres and cubic kilometres
lead to the same scaled program. Only a bound that is a formality (`formal.py`) is set aside.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats, Mask
from .affordable import by_cost, steepness
from .formal import WIDE, noticeable_sizes, row_constants, without_formalities
from .implied import Box, implied_box
from .instance import CLEAR_OF_ROUNDING, Instance
from .sparse import largest_by, least_by

# A range is far from zero at this many times its width, and a point if this share of that.
_FAR_FROM_ZERO, A_POINT = 8, 1e-12
# A term of the objective that is this much larger than the median one is taken for a penalty.
PENALTY = 1e5
# At an optimum of zero, the objective's size is what a move by this share of a size would cost.
LEAST_MOVE, _LEAST_CURVED_MOVE = 1e-9, 1e-11
# Shares of the natural sizes to step inside by, to find a point where the curves are gentle.
_INSETS = 0.5 * 10.0 ** -np.arange(14)
_GENTLE = 1e6  # the most that a slope may change between two such steps
_FINEST_PASSES = 3
_ROUNDING = 1e-13  # of a variable's own range
_SOLVER_NOISE = 1e-14  # of a row's largest term: a constant this small asks for nothing
_SHORT_ROW = 4  # terms; in a longer row the smallest counts for more, in proportion
# A constant may be tiny by chance, which must not ask too much of the solvers. So a fine size is
# this many times the finest amount, and no less than this share of the natural size or else 1.
_ABOVE_FINEST, _LEAST_FINE = 100, 1e-3


class Sizes(NamedTuple):
    """Natural sizes: of the variables, and of the objective's terms."""

    columns: Floats
    limits: Floats  # the same, but where a bound is a formality, how far away that is
    fine: Floats  # the same, but less where far smaller amounts matter; tolerances go by this
    inside: Floats  # a point at which the curves are smooth
    origin: Floats | None  # what the sizes are distances from; None for zero
    objective: float  # the largest term that is no penalty
    largest: float  # the largest term; 0 if nothing has a cost
    smallest: float  # the smallest term
    least: float  # the size below which a value counts as zero

    @property
    def is_formal(self) -> Mask:
        return self.limits > self.columns

    @property
    def has_formal_bounds(self) -> bool:
        return bool(self.is_formal.any())

    def for_objective(self, size: float, least: float) -> Sizes:
        """For the same variables under another objective, whose terms have this one size."""
        return self._replace(objective=size, largest=size, smallest=size, least=least)

    def extended(self, sizes: Floats, inside: Floats) -> Sizes:
        """With further variables."""
        origin = None if self.origin is None else np.concatenate([self.origin, 0 * sizes])
        columns, limits, fine = (
            np.concatenate([own, sizes]) for own in (self.columns, self.limits, self.fine)
        )
        inside = np.concatenate([self.inside, inside])
        return self._replace(
            columns=columns, limits=limits, fine=fine, inside=inside, origin=origin
        )


class Hints(NamedTuple):
    """What a caller knows beyond the program's own numbers."""

    box: Box | None = None  # tighter than the variables' bounds
    trusted: Mask | None = None  # the variables whose ranges are surely no formality
    least_constants: Floats | None = None  # by row, over all the programs that this one stands for


NO_HINTS = Hints()


def natural_sizes(instance: Instance, hints: Hints = NO_HINTS, centred: bool = True) -> Sizes:
    """If `centred`, a variable that is confined far from zero is measured from there."""
    box = implied_box(instance, hints.box)
    origin = origins(*box) if centred else np.zeros(len(box.lower))
    lower, upper = hints.box or (instance.lower, instance.upper)
    widths = np.where(upper > lower, upper - lower, np.inf)
    limits, is_bounded = _by_bounds_and_rows(instance, box, origin, widths)
    nearest = np.abs(np.clip(origin, *box) - origin)
    columns = without_formalities(instance, limits, nearest, hints.trusted)
    is_formal = columns < limits

    inside = _gentle_point(instance, box, np.where(columns > 0, columns, 1))
    tangent, bends = instance.at(inside), instance.bends(inside)
    slopes = steepness(tangent)
    if (is_loose := is_formal | ~is_bounded).any():
        by_curves = _by_curves(instance, inside, slopes, bends)
        columns = np.where(is_loose, np.maximum(columns, by_curves), columns)
        columns = _spread(instance, columns, widths)
    objective = typical(_terms(slopes, bends, columns)) or abs(float(instance.offset)) or 1.0
    paid_for = by_cost(objective, slopes, bends)
    if not columns.all():
        columns = _with_guesses(instance, columns, paid_for, widths)
    if is_formal.any():
        # A solver must still see what a variable would gain by going far.
        is_drawn = np.where(tangent.gradient < 0, box.upper, -box.lower) > columns
        drawn_to = np.where(is_drawn & (slopes > 0), paid_for, 0)
        seen_from = np.maximum(noticeable_sizes(instance, columns), drawn_to) / PENALTY
        columns = np.where(is_formal, np.minimum(np.maximum(columns, seen_from), limits), columns)

    terms = _terms(slopes, bends, columns)
    has_cost = (terms > 0) & np.isfinite(terms)
    finest = _finest(instance, columns, hints.least_constants)
    least = LEAST_MOVE * _steepness_at_rest(instance, slopes) * finest
    least = (least + _terms(0, bends, _LEAST_CURVED_MOVE * finest))[has_cost]
    return Sizes(
        columns=columns,
        limits=np.maximum(columns, limits),
        fine=np.clip(_ABOVE_FINEST * finest, np.minimum(_LEAST_FINE * columns, 1), columns),
        inside=inside,
        origin=origin if origin.any() else None,
        objective=objective,
        largest=float(terms[has_cost].max(initial=0)),
        smallest=float(_terms(slopes, bends, finest)[has_cost].min(initial=objective)),
        least=float(least[least > 0].min(initial=LEAST_MOVE * objective)),
    )


def _terms(slopes: Floats | float, bends: Floats, sizes: Floats) -> Floats:
    """What a move by each size does to the objective."""
    return (slopes + bends * sizes) * sizes


def _by_bounds_and_rows(
    instance: Instance, box: Box, origin: Floats, widths: Floats
) -> tuple[Floats, Mask]:
    """The sizes, with 0 where nothing tells; and which of them come from bounds on both sides."""
    ends = np.abs(np.array(box) - origin)
    reach = np.where(np.isfinite(ends), ends, 0).max(axis=0)
    # A variable that the rows hold at zero, or within rounding of it, has no size of its own.
    reach[np.isfinite(widths) & (reach <= _ROUNDING * np.minimum(widths, WIDE))] = 0
    is_bounded = np.isfinite(ends).all(axis=0) & (reach > 0)
    return np.maximum(reach, _spread(instance, np.where(is_bounded, reach, 0), widths)), is_bounded


def _by_curves(instance: Instance, inside: Floats, slopes: Floats, bends: Floats) -> Floats:
    """A variable without bounds goes as far as the objective's lowest point, or until a curved
    row is used up, however small its linear rows are."""
    sizes = np.divide(slopes, bends, out=np.zeros(len(bends)), where=bends > 0)
    curves = instance.pattern.curves
    if curves is None or not instance.pattern.has_curved_rows:
        return sizes
    in_row = ~curves.in_objective[curves.slope_terms]
    constants = row_constants(instance)[curves.owners[curves.slope_terms[in_row]]]
    row_slopes = np.abs(curves.at(inside, instance.parameters).slopes[in_row])
    row_bends = np.abs(curves.bends(inside, instance.parameters)[in_row])
    with np.errstate(all="ignore"):
        used_up = np.fmin(constants / row_slopes, np.sqrt(constants / row_bends))
    used_up = least_by(
        curves.slope_columns[in_row], np.where(used_up > 0, used_up, np.inf), len(sizes)
    )
    return np.maximum(sizes, np.where(np.isfinite(used_up), used_up, 0))


def _with_guesses(instance: Instance, sizes: Floats, paid_for: Floats, widths: Floats) -> Floats:
    """For the variables of which neither bounds nor rows say anything."""
    guess = np.minimum(paid_for, widths)
    guess[np.isinf(paid_for) & (widths >= WIDE)] = 0
    sizes = _spread(instance, np.where(sizes > 0, sizes, guess), widths)
    return np.where(sizes > 0, sizes, 1.0)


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


def _finest(instance: Instance, sizes: Floats, asked: Floats | None) -> Floats:
    """A variable that is among the largest in a row matters down to that row's smallest term. Its
    natural size may come from a penalty that it totals, or from a bound that is a formality."""
    pattern, entries = instance.pattern, np.abs(instance.entries)
    rows, columns, finest = pattern.rows, pattern.columns, sizes
    natural = entries * sizes[columns]
    largest = largest_by(rows, natural, pattern.row_count)
    is_large = (entries > 0) & (PENALTY * natural >= largest[rows])
    if asked is None:
        asked = np.minimum(np.abs(instance.row_lower), np.abs(instance.row_upper))
        asked[asked <= CLEAR_OF_ROUNDING * instance.rounding] = np.inf
    # What a solver left of a state of zero asks for nothing either.
    ordinary = largest_by(rows, entries * np.minimum(sizes, WIDE)[columns], pattern.row_count)
    asked = np.where(asked <= _SOLVER_NOISE * ordinary, np.inf, asked)
    # Among a thousand terms, one is tiny by chance.
    lengths = np.maximum(np.bincount(rows)[rows] / _SHORT_ROW, 1)
    for _ in range(_FINEST_PASSES):
        # A row without a constant has only its variables to take a scale from.
        own = np.where(np.isinf(asked)[rows], finest[columns], sizes[columns])
        terms = np.where(entries > 0, lengths * entries * own, np.inf)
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


def _spread(instance: Instance, known: Floats, widths: Floats) -> Floats:
    """From the variables whose sizes are known outwards, each other one is as large as it must be
    to matter in its rows, but no larger than its range. Those that no row reaches stay at 0."""
    pattern, sizes = instance.pattern, known.copy()
    kept = instance.entries != 0
    rows, columns, entries = pattern.rows[kept], pattern.columns[kept], instance.entries[kept]
    bounds = row_constants(instance)
    while not sizes.all():
        terms = largest_by(rows, np.abs(entries) * sizes[columns], pattern.row_count)
        needed = largest_by(columns, np.maximum(terms, bounds)[rows] / np.abs(entries), len(sizes))
        new = (sizes == 0) & (needed > 0)
        if not new.any():
            break
        sizes[new] = np.minimum(needed, widths)[new]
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
