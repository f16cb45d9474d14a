"""Branching by hand, where a big-M is more than a solver's tolerances can bear."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..common.arrays import Floats, Mask
from ..numerics import check
from ..numerics.instance import EPSILON, Instance
from ..numerics.sizes import Sizes
from ..numerics.sparse import largest_by


def open_integers(instance: Instance, rows: Mask) -> Mask:
    """The integers in these rows that their bounds do not fix."""
    pattern = instance.pattern
    found = np.zeros(pattern.column_count, dtype=bool)
    found[pattern.columns[rows[pattern.rows] & (instance.entries != 0)]] = True
    return found & pattern.integer & (instance.lower < instance.upper)


def most_doubtful(instance: Instance, sizes: Sizes, nearly_whole: Floats) -> int | None:
    """The integer whose rounding matters most; None if the bounds fix them all."""
    pattern, whole = instance.pattern, nearly_whole.round()
    z = np.where(pattern.integer, whole, nearly_whole)
    broken = check.feasibility(instance, z, instance.at(z), sizes).broken
    if not (candidates := open_integers(instance, broken)).any():
        candidates = pattern.integer & (instance.lower < instance.upper)
    if not candidates.any():
        return None
    leverage = largest_by(pattern.columns, np.abs(instance.entries), len(whole))
    effect = (np.abs(nearly_whole - whole) + EPSILON) * (leverage + np.abs(instance.cost))
    return int(np.where(candidates, effect, -1).argmax())


def parts(instance: Instance, column: int, at: float) -> Iterator[Instance]:
    """The programs with this integer at, below and above a value."""
    for first, last in (
        (at, at),
        (instance.lower[column], at - 1),
        (at + 1, instance.upper[column]),
    ):
        if first <= last:
            lower, upper = instance.lower.copy(), instance.upper.copy()
            lower[column], upper[column] = first, last
            part = replace(instance, lower=lower, upper=upper)
            yield part.with_fixed(np.array([column]), lower) if first == last else part
