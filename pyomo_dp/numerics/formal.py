"""Bounds that are a formality: the 1e9 or 1e20 that stands for "no limit", and the big-M.

Such a bound says nothing of a variable's size. Taken for one, it would make every number of the
model look like zero. So the rows are asked instead, from the variables that are trusted outwards.
"""

from __future__ import annotations

import numpy as np

from ..common.arrays import Floats, Mask
from .instance import CLEAR_OF_ROUNDING, Instance
from .sparse import Triplets, largest_by, least_by

# A size of this much is suspect, and it is formal at this many times what a row suggests.
WIDE = 1e6
_BIG_M = 1e7  # times the rest of its row; from 3e8 on, CBC was seen to cut off the optimum


def row_constants(instance: Instance) -> Floats:
    """By row, the size of what it asks for. A wide limit on one variable asks for nothing."""
    bounds = np.abs([instance.row_lower, instance.row_upper])
    constants = np.where(bounds > 0, bounds, np.inf).min(axis=0)
    constants[np.isinf(constants)] = 0
    if (is_wide := constants >= WIDE).any():
        pattern = instance.pattern
        is_lone = np.bincount(pattern.rows, minlength=pattern.row_count) == 1
        allows_zero = (instance.row_lower <= 0) & (instance.row_upper >= 0)
        constants[is_wide & is_lone & allows_zero] = 0
    return constants


def without_formalities(
    instance: Instance, limits: Floats, nearest: Floats, trusted: Mask | None
) -> Floats:
    """The `limits` that bounds and rows set, with a likelier size where one is a formality. No
    variable is smaller than the `nearest` end of its range."""
    suspects = limits >= WIDE
    if trusted is not None:
        suspects &= ~trusted
    if not suspects.any():
        return limits
    likely = np.maximum(_likely_sizes(instance, limits, suspects), nearest)
    return np.where(suspects & (WIDE * likely < limits), likely, limits)


def big_switches(instance: Instance, sizes: Floats, is_formal: Mask) -> Mask:
    """The binaries with a big-M that a solver cannot resolve, nor tighten by any bound."""
    pattern, entries = instance.pattern, np.abs(instance.entries)
    rows, columns = pattern.rows, pattern.columns
    is_switch = _is_switch(instance)[columns]
    rest = largest_by(rows, np.where(is_switch, 0, entries * sizes[columns]), pattern.row_count)
    has_formal = np.bincount(rows[is_formal[columns]], minlength=pattern.row_count) > 0
    is_big = is_switch & has_formal[rows] & (entries > _BIG_M * rest[rows])
    return (np.bincount(columns[is_big], minlength=len(sizes)) > 0) & (
        instance.lower < instance.upper
    )


def _likely_sizes(instance: Instance, sizes: Floats, suspects: Mask) -> Floats:
    """These sizes, with each suspect's cut down if a row suggests a far smaller one. A suspect of
    which no row says anything gets 0."""
    rows, columns, entries = _entries_without_switches(instance)
    constants, likely = row_constants(instance), np.where(suspects, 0, sizes)
    constants[constants <= CLEAR_OF_ROUNDING * instance.rounding] = 0
    is_open = suspects.copy()
    while is_open.any():
        known = np.maximum(largest_by(rows, entries * likely[columns], len(constants)), constants)
        suggested = np.where(known[rows] > 0, known[rows] / entries, np.inf)
        suggested = least_by(columns, suggested, len(sizes))
        # The formal ones go first, since they may show that their neighbours are formal too.
        if (settled := is_open & (WIDE * suggested < sizes)).any():
            likely[settled] = suggested[settled]
        elif (settled := is_open & np.isfinite(suggested)).any():
            likely[settled] = sizes[settled]
        else:
            break
        is_open &= ~settled
    return likely


def for_totals(instance: Instance, sizes: Floats) -> Floats:
    """A variable without a bound may have to total a penalty, as the tail of CVaR does. These
    sizes are large enough for that."""
    return np.where(instance.is_open, np.maximum(sizes, noticeable_sizes(instance, sizes)), sizes)


def noticeable_sizes(instance: Instance, sizes: Floats) -> Floats:
    """The size at which each variable is as large as the largest term of any of its rows."""
    rows, columns, entries = _entries_without_switches(instance)
    largest = largest_by(rows, entries * sizes[columns], instance.pattern.row_count)
    return largest_by(columns, largest[rows] / entries, len(sizes))


def _is_switch(instance: Instance) -> Mask:
    return instance.pattern.integer & (instance.upper - instance.lower <= 1)


def _entries_without_switches(instance: Instance) -> Triplets:
    """Their absolute values. A binary's entry may be a big-M, and is left out."""
    pattern = instance.pattern
    kept = (instance.entries != 0) & ~_is_switch(instance)[pattern.columns]
    return Triplets(pattern.rows[kept], pattern.columns[kept], np.abs(instance.entries[kept]))
