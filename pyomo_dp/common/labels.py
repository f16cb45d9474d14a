"""The labels of a table's rows and columns, which may name outcomes."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .arrays import Floats

Labels = tuple[Hashable, ...]


def labels_of(index: pd.Index) -> Labels | None:
    """None for pandas' own numbering, and for labels that do not tell all entries apart."""
    is_default = isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
    if is_default or index.has_duplicates or index.to_frame().isna().any(axis=None):
        return None
    return tuple(index.tolist())


def canonical(label: object) -> Hashable:
    """One form for labels that read alike, since a file's header makes "10" of 10."""
    if isinstance(label, tuple | list | np.ndarray):
        parts = tuple(canonical(part) for part in label)
        return parts[0] if len(parts) == 1 else parts
    if isinstance(label, Real | str):
        try:
            number = float(label)
        except ValueError:
            return str(label)
        if math.isfinite(number):
            return number
    return str(label)


def as_word(label: object) -> str:
    """The text that stands for a label which is no outcome's value, such as a tuple or a date."""
    if isinstance(label, tuple | list):
        return str(tuple(part.item() if isinstance(part, np.generic) else part for part in label))
    return str(label)


def positions(
    labels: Sequence[Hashable] | None, wanted: Sequence[Hashable] | None
) -> list[int] | None:
    """Where each wanted label is, if the two are the same labels in some order."""
    if labels is None or wanted is None or len(labels) != len(wanted):
        return None
    for own, others in ((labels, wanted), (map(canonical, labels), map(canonical, wanted))):
        places = {label: place for place, label in enumerate(own)}
        found = [places.get(label, -1) for label in others]
        if sorted(found) == list(range(len(labels))):
            return found
    return None


def is_counting(labels: Sequence[Hashable]) -> bool:
    """Whether the labels may be mere row numbers, from 0 or from 1."""
    count = len(labels)
    return list(labels) in (list(range(count)), list(range(1, count + 1)))


class Transition(np.ndarray):
    """A matrix that knows the outcomes of its rows and columns, and is an array in all else.

    Slices and results of arithmetic do not know them.
    """

    before: Labels | None = None
    after: Labels | None = None

    @classmethod
    def between(cls, before: Floats, after: Floats, chances: ArrayLike) -> Transition:
        matrix = np.asarray(chances, dtype=float).view(cls)
        matrix.before, matrix.after = tuple(before.tolist()), tuple(after.tolist())
        return matrix

    def __array_wrap__(
        self, array: ArrayLike, context: object = None, return_scalar: bool = False
    ) -> Any:
        plain = np.asarray(array)
        return plain[()] if return_scalar else plain

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __reduce__(self) -> tuple[Any, ...]:
        if self.before is None:
            return np.array, (np.asarray(self),)
        return Transition.between, (np.array(self.before), np.array(self.after), np.asarray(self))

    def __deepcopy__(self, memo: object) -> Transition:
        copy = self.copy()
        copy.before, copy.after = self.before, self.after
        return copy
