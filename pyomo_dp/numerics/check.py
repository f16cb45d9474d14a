"""Check an answer in the user's own expressions and units. No solver's word is taken for it.

Solvers have absolute tolerances, and on badly scaled or redundant rows they report success far
from the optimum. So the variables are put within their bounds, and the rows and the objective are
evaluated afresh; the rows that tie the weights to the nodes' values are among them. For a convex
program the duals must then prove the optimum, since the Lagrangian's tangent is a lower bound.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats, Mask
from .affordable import affordable
from .instance import CLEAR_OF_ROUNDING, EPSILON, Instance, Tangent
from .sizes import Sizes
from .sparse import largest_by, least_by, sum_by

ACCURACY = 1e-7  # of a value, relative to its size
_OF_TERMS = 1e-8  # a row may be missed by this share of its terms,
_OF_REACH = 1e-7  # but by no more than this of how far all but its widest variable can move it
_OF_SMALLEST = 1e-9  # of the least that one variable can move it, for terms that all vanish
_REAL_TERM = 1e-3  # of a row's violation: a smaller term is a solver's noise
_CURVED_ROW = 100  # times what it asks for: the most that its size is taken for
_ROUNDINGS = 16 * EPSILON
# A value that is the difference of far larger terms is resolved down to this share of them.
_CANCELLATION = 1e-6
# Convexity carries a proof within this many sizes to any distance, in proportion.
_REACH = 3
_CLEAR = 1e-9  # of its terms: a reduced cost that is no mere noise
_NOISE = 1e-6  # of a variable's size
_PAID = 100  # times the objective's natural size
_EXPOSED = 1e-4  # of a value: the most that the rounding of the rows' constants may be worth
_OF_LEAST = 1e-5  # the error that a value of zero may have
_LOST_BESIDE_BIG_M = 10 * ACCURACY  # of the rest of the row
_BINDS = 16  # times a big-M's rounding: a row with less slack counts as binding
_WITHIN_ROUNDING = 4  # times a row's rounding: a term that is no larger may be made of that
_MATTERS = 0.1 * ACCURACY  # of how far a variable can move for the value


class Feasibility(NamedTuple):
    """By row: how far it is missed, and whether that is too far."""

    violation: Floats
    broken: Mask


def feasibility(
    instance: Instance, z: Floats, tangent: Tangent, sizes: Sizes, row_units: Floats | None = None
) -> Feasibility:
    """`row_units`, if they are known to suit the answer, give a scale to the rows that ask for zero
    and have nothing but a solver's noise in them."""
    activity, terms = tangent.activity, tangent.row_terms
    violation = np.maximum(instance.row_lower - activity, activity - instance.row_upper)
    violation = np.maximum(violation, 0)
    beyond_rounding = violation - _ROUNDINGS * terms - 2 * instance.rounding
    if not (broken := ~(beyond_rounding <= 0)).any():
        return Feasibility(violation, broken)
    (rows, columns, entries), count = tangent.jacobian, instance.pattern.row_count
    entries = np.abs(entries) if entries.ndim == 1 else np.abs(entries).max(axis=0)
    reach = entries * sizes.fine[columns]
    others = sum_by(rows, reach, count) - largest_by(rows, reach, count)
    if instance.pattern.curves is not None:
        others[instance.pattern.curves.owners[~instance.pattern.curves.in_objective]] = np.inf
    allowed = np.minimum(_OF_TERMS * terms, _OF_REACH * others)
    if not (broken := ~(beyond_rounding <= allowed)).any():
        return Feasibility(violation, broken)
    smallest = least_by(rows, np.where(reach > 0, reach, np.inf), count)
    smallest[np.isinf(smallest)] = 0
    if instance.pattern.has_curved_rows:
        smallest = np.minimum(smallest, curved_row_limits(instance))
    allowed += _OF_SMALLEST * smallest
    if row_units is not None:
        asked = np.minimum(np.abs(instance.row_lower), np.abs(instance.row_upper))
        is_solid = np.abs(z) > _NOISE * sizes.fine
        solid = largest_by(rows, entries * np.where(is_solid, np.abs(z), 0)[columns], count)
        # A term that is small beside the unit, but real, must not be the very thing that is missed.
        is_close = violation <= np.minimum(_NOISE * solid, _OF_REACH * others)
        is_real = (solid > _REAL_TERM * violation) & ~is_close
        is_noise = (asked <= instance.rounding) & ~is_real
        if instance.pattern.has_integers:
            # A big-M may have raised its row's unit.
            continuous = np.where(instance.pattern.integer[columns], 0, reach)
            row_units = np.minimum(row_units, largest_by(rows, continuous, count))
        allowed += np.where(is_noise, _OF_SMALLEST * row_units, 0)
    return Feasibility(violation, ~(beyond_rounding <= allowed))


def curved_row_limits(instance: Instance) -> Floats:
    """The most that a row's size is taken for. A curve's slope far from the answer says little,
    so its row goes by what it asks for."""
    limits, curves = np.full(instance.pattern.row_count, np.inf), instance.pattern.curves
    if curves is not None:
        rows = curves.owners[~curves.in_objective]
        asked = np.minimum(np.abs(instance.row_lower), np.abs(instance.row_upper))[rows]
        is_meant = asked > CLEAR_OF_ROUNDING * instance.rounding[rows]
        limits[rows] = np.where(is_meant, _CURVED_ROW * asked, np.inf)
    return limits


def value_size(tangent: Tangent, least: float) -> Floats:
    """What the error of a value is measured against. `least` is that for a value of zero."""
    return np.abs(tangent.value) + _CANCELLATION * tangent.terms + least


def allowed_gap(tangent: Tangent, z: Floats, least: float) -> Floats:
    """Beside the accuracy asked for, there is what rounding the variables does to the value."""
    rounding = _ROUNDINGS * np.abs(tangent.gradient * z).sum(axis=-1)
    return ACCURACY * value_size(tangent, 0) + _OF_LEAST * least + rounding


def proven_gap(
    instance: Instance, z: Floats, tangent: Tangent, duals: Floats, sizes: Floats, limits: Floats
) -> Floats:
    """How far the value can be from the optimum, if the variables move by a few of these sizes,
    and those that have a clear gain to make by a few of these limits."""
    jacobian, absolute, count = tangent.jacobian, tangent.jacobian.absolute, z.shape[-1]
    reduced = tangent.gradient - jacobian.transposed.times(duals, count)
    # Huge duals, as from redundant rows or at the foot of a penalty, hide the reduced costs.
    terms = np.abs(tangent.gradient) + absolute.transposed.times(np.abs(duals), count)
    error, reach = EPSILON * terms, _REACH * sizes
    if limits is not sizes:
        reach = _REACH * np.where(np.abs(reduced) > _CLEAR * terms, limits, sizes)
    down, up = np.minimum(z - instance.lower, reach), np.minimum(instance.upper - z, reach)
    by_columns = np.maximum(np.maximum((reduced + error) * down, (error - reduced) * up), 0)

    activity = tangent.activity
    slack = np.where(duals > 0, activity - instance.row_lower, instance.row_upper - activity)
    slack[duals == 0] = 0
    if np.isinf(slack).any():
        slack = np.minimum(slack, absolute.times(reach, duals.shape[-1]))
    return by_columns.sum(axis=-1) + np.abs(duals * slack).sum(axis=-1)


def is_paid(size: Floats | float, sizes: Sizes) -> Mask:
    """Whether a value of this size is so far beyond the ordinary that it must hold a penalty."""
    return np.greater(size, _PAID * max(sizes.objective, sizes.smallest))


def limits_when_paid(
    instance: Instance, limits: Floats, size: Floats | float, sizes: Sizes
) -> Floats:
    """An unbounded variable with a cost may grow with the value, since it is a part of it."""
    is_part = instance.is_open & (instance.cost != 0)
    return np.where(is_part, limits * np.maximum(size / sizes.objective, 1), limits)


def price_of_violations(instance: Instance, tangent: Tangent, duals: Floats) -> Floats:
    """What meeting the rows exactly would add to the value. An upper bound must include it."""
    met = np.minimum(np.maximum(tangent.activity, instance.row_lower), instance.row_upper)
    missed = met - tangent.activity
    missed[np.abs(missed) <= _ROUNDINGS * tangent.row_terms] = 0
    return (duals * missed).sum(axis=-1)


class Checked(NamedTuple):
    values: Floats
    errors: Floats
    is_proven: Mask


def many_lps(instance: Instance, z: Floats, duals: Floats, sizes: Sizes) -> Checked:
    """The whole check at once, for an instance that stands for many LPs, with a row for each."""
    tangent = instance.at(z)
    # No optimum lies further away than the value can pay for.
    size = value_size(tangent, sizes.least)[:, None]
    with np.errstate(divide="ignore"):
        paid_for = size / np.abs(instance.cost)
    limits = reach = np.minimum(sizes.columns + np.abs(z), paid_for)
    if sizes.has_formal_bounds:
        limits = np.minimum(sizes.limits + np.abs(z), paid_for)
    if is_paid(size, sizes).any():
        limits = np.minimum(limits_when_paid(instance, limits, size, sizes), paid_for)
    errors = proven_gap(instance, z, tangent, duals, reach, limits)
    is_proven = errors <= allowed_gap(tangent, z, sizes.least)
    is_proven &= ~feasibility(instance, z, tangent, sizes).broken.any(axis=1)
    is_proven &= ~is_exposed(instance, duals, tangent.terms + sizes.least)
    return Checked(tangent.value + price_of_violations(instance, tangent, duals), errors, is_proven)


def is_exposed(instance: Instance, duals: Floats, size: Floats | float) -> Mask:
    """Whether much of the value may be due to the rounding of the rows' constants, as when a
    penalty of 1e12 is paid on 0.1 + 0.2 - 0.3."""
    return exposure(instance, duals) > _EXPOSED * size


def exposure(instance: Instance, duals: Floats) -> Floats:
    """What the rounding of the rows' constants is worth."""
    return (np.abs(duals) * instance.rounding).sum(axis=-1)


def is_lost_beside_big_m(instance: Instance, z: Floats, sizes: Sizes) -> bool:
    """Whether a row binds of which double precision has kept too little, as of u >= 7 - M (1 - z)
    once M is multiplied out."""
    pattern, tangent = instance.pattern, instance.at(z)
    is_integer, entries = pattern.integer[pattern.columns], np.abs(instance.entries)
    switched = np.where(is_integer, entries * np.abs(z[pattern.columns]), 0)
    lost = EPSILON * sum_by(pattern.rows, switched, pattern.row_count)
    reach = np.where(is_integer, 0, entries * (sizes.columns + np.abs(z))[pattern.columns])
    rest = largest_by(pattern.rows, reach, pattern.row_count)
    slack = np.minimum(tangent.activity - instance.row_lower, instance.row_upper - tangent.activity)
    return bool(((lost > _LOST_BESIDE_BIG_M * rest) & (rest > 0) & (slack <= _BINDS * lost)).any())


def paid_for_rounding(instance: Instance, z: Floats, size: float) -> Mask:
    """As `is_exposed`, but without duals: the variables that are above their lower bounds by no
    more than a row's rounding, and yet add to the value."""
    pattern, above = instance.pattern, z - instance.lower
    moved = np.abs(instance.entries) * np.where(np.isinf(above), 0, above)[pattern.columns]
    is_rounding = (moved > 0) & (moved <= _WITHIN_ROUNDING * instance.rounding[pattern.rows])
    suspects = np.isin(np.arange(len(z)), pattern.columns[is_rounding])
    if not suspects.any():
        return suspects
    is_inner = ~suspects & (above > 0) & (z < instance.upper)
    moves = affordable(instance, z, instance.at(z), size, is_inner).columns
    return suspects & (above > _MATTERS * moves)
