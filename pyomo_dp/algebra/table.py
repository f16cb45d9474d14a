"""Numbers that are looked up by other numbers."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..common.arrays import Floats, Ints, Mask

# An index may miss its key by this share of the least step between keys, as 0.1 * 30 misses 3.
NEARLY = 1e-6

Box = Sequence[tuple[float, float]]


@dataclass(frozen=True, eq=False)
class Table:
    """`axes` has the keys along each axis of `values`, in rising order. NaN stands for no entry.

    `name` has `{}` for each index, as in `cost[{},north,{}]`. `otherwise` is what a lookup gives
    at an index that is no key. The arrays are never changed.
    """

    name: str
    axes: tuple[Floats, ...]
    values: Floats
    otherwise: float = math.nan

    @classmethod
    def counted(cls, name: str, values: Floats) -> Table:
        """With the keys 0, 1, ... along each axis."""
        axes = tuple(np.arange(size, dtype=float) for size in values.shape)
        return cls.named(name, axes, np.asarray(values, float))

    @classmethod
    def named(cls, name: str, axes: tuple[Floats, ...], values: Floats) -> Table:
        """Shown as `name[i,j]`."""
        places = ",".join("{}" for _ in axes)
        return cls(f"{name}[{places}]", axes, values)

    def shown(self, indices: Sequence[str]) -> str:
        first, *rest = self.name.rsplit("{}", len(indices))
        return first + "".join(index + text for index, text in zip(indices, rest, strict=True))

    def at(self, *indices: ArrayLike) -> Floats:
        """The entries at these numbers or arrays."""
        places, found = zip(*(self.place(*pair) for pair in enumerate(indices)), strict=True)
        entries = self.values[places]
        for own in found:
            entries = entries if own.all() else np.where(own, entries, self.otherwise)
        return entries

    def place(self, axis: int, index: ArrayLike) -> tuple[Ints, Mask]:
        """The position of the nearest key, and whether the index is that key."""
        keys, index = self.axes[axis], np.asarray(index, dtype=float)
        if self.is_even(axis):
            nearest = np.rint((index - keys[0]) / self.steps[axis])
            place = np.fmin(np.fmax(nearest, 0), len(keys) - 1).astype(np.int64)
        else:
            place = np.searchsorted((keys[1:] + keys[:-1]) / 2, index)
        return place, np.abs(keys[place] - index) <= NEARLY * self.steps[axis]

    @cached_property
    def steps(self) -> list[float]:
        """The least along each axis."""
        return [float(np.diff(keys).min()) if len(keys) > 1 else 1.0 for keys in self.axes]

    def is_even(self, axis: int) -> bool:
        keys = self.axes[axis]
        return bool(keys[-1] - keys[0] == self.steps[axis] * (len(keys) - 1))

    def between(self, axis: int, low: float, high: float) -> slice:
        """The positions whose keys are in this interval."""
        keys, slack = self.axes[axis], NEARLY * self.steps[axis]
        return slice(keys.searchsorted(low - slack), keys.searchsorted(high + slack, "right"))

    def part(self, box: Box) -> Floats:
        """The values whose keys are in the box."""
        return self.values[tuple(self.between(k, *ends) for k, ends in enumerate(box))]

    def span(self, box: Box | None = None) -> tuple[float, float]:
        """The least and the greatest entry in the box. Where it has none, any interval will do."""
        part = self.values if box is None else self.part(box)
        low, high = self._whole_span if part.size == self.values.size else _span(part)
        return float(np.fmin(low, self.otherwise)), float(np.fmax(high, self.otherwise))

    def covers(self, box: Box) -> bool:
        """Whether it has an entry at every whole point of the box."""
        for axis, (low, high) in enumerate(box):
            keys = self.axes[axis][self.between(axis, low, high)]
            if np.count_nonzero(keys % 1 == 0) < np.floor(high) - np.ceil(low) + 1:
                return False
        return not np.isnan(self.part(box)).any()

    @property
    def is_partial(self) -> bool:
        """Whether a lookup may be undefined."""
        return math.isnan(self.otherwise)

    def filled(self, value: float) -> Table:
        """With this wherever it has no entry."""
        return Table(self.name, self.axes, np.nan_to_num(self.values, nan=value), value)

    @cached_property
    def or_zero(self) -> Table:
        return self.filled(0.0) if self.is_partial else self

    @cached_property
    def presence(self) -> Table:
        """One where it has an entry, and zero elsewhere."""
        return Table(self.name, self.axes, 1.0 - np.isnan(self.values), 0.0)

    @cached_property
    def _whole_span(self) -> tuple[float, float]:
        return _span(self.values)

    @cached_property
    def is_whole(self) -> bool:
        """Whether every entry is a whole number."""
        return not (np.floor(self.values) < self.values).any()

    @cached_property
    def key(self) -> str:
        """Equal only for tables that are equal to the last digit."""
        return _digest([*self.axes, self.values, np.array([self.otherwise])])

    @cached_property
    def fingerprint(self) -> str:
        """Equal for tables that are equal but for the last digits."""
        mantissa, exponent = np.frexp(self.values)
        return _digest([*self.axes, np.ldexp(mantissa.round(11), exponent)])


def _span(values: Floats) -> tuple[float, float]:
    low = float(np.fmin.reduce(values, axis=None, initial=math.inf))
    high = float(np.fmax.reduce(values, axis=None, initial=-math.inf))
    return (low, high) if low <= high else (0.0, 0.0)


def _digest(arrays: Sequence[Floats]) -> str:
    found = hashlib.sha256(repr([array.shape for array in arrays]).encode())
    for array in arrays:
        # Zeros and NaNs have signs, which mean nothing here.
        found.update(np.where(np.isnan(array), np.nan, array + 0.0).astype("<f8").tobytes())
    return found.hexdigest()[:24]
