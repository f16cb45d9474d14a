"""The law of one Noise component: its support and probabilities, checked."""

from __future__ import annotations

import hashlib
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike, NDArray

from ..algebra.pyomo_nodes import leaves_of
from ..common.arrays import Floats, Ints, Mask
from ..common.errors import ModelError, in_full, unknown_name
from ..common.labels import Labels
from ..common.rounding import last_places

_SAME_OUTCOME = 1e-12  # of the outcomes' spread
_BLOCK_NUMBERS = 4_000_000  # distances held at once


@dataclass(frozen=True, eq=False)
class Headings:
    """The labels that came with a table of probabilities, in the order of the Law's table.

    `are_stated` is False where they come unasked, as a Param's index and a fitted chain's do.
    """

    rows: Labels | None = None
    columns: Labels | None = None
    are_stated: bool = True


@dataclass(frozen=True, eq=False)
class ByValue:
    """Probabilities for each value of some integer variables. `axes` has the values of each, and
    `values` an axis for each and then one for the outcomes, with NaN for a row that is missing.

    `is_checked` says that there is a row for all that their bounds allow, and that each sums to 1.
    """

    axes: tuple[Floats, ...]
    values: Floats
    is_checked: bool

    @cached_property
    def key(self) -> Hashable:
        numbers = b"".join(own.tobytes() for own in (*self.axes, self.values))
        return self.values.shape, hashlib.sha256(numbers).digest(), self.is_checked


@dataclass(frozen=True, eq=False)
class Law:
    """`outcomes` has a row per outcome and a column per member.

    `table` has a column per outcome, and a row per previous outcome if `markov`, per outcome of
    the Noise named by `given`, or else a single row. Outcomes that are words are numbered, and
    `labels` holds the words.

    If it `is_dependent`, the table is nominal, and the Stage has the true probabilities as terms.
    Those come from the Noise's expressions, or from a table `by_value`.
    """

    name: str
    members: tuple[str, ...]
    outcomes: Floats
    table: Floats
    observed: bool
    markov: bool = False
    given: str | None = None
    labels: tuple[str, ...] | None = None
    is_dependent: bool = False
    by_value: ByValue | None = field(default=None, repr=False)
    distribution: Any = field(default=None, repr=False)
    headings: Headings = field(default=Headings(), repr=False)
    # Of a first stage's previous outcomes: other names for them, which a query may use.
    synonyms: Law | None = field(default=None, repr=False)
    # Likewise: its outcomes only count the rows, so no measured value is near one.
    counts_rows: bool = field(default=False, repr=False)

    def __len__(self) -> int:
        return len(self.outcomes)

    @property
    def timing(self) -> Hashable:
        """All but its outcomes and its table: what bears on how a block is read."""
        by_value = None if self.by_value is None else self.by_value.key
        rows = (self.table.shape, by_value) if self.is_dependent else None
        return self.name, self.members, self.observed, self.markov, self.given, self.labels, rows

    @property
    def keys(self) -> Labels:
        return outcome_keys(self.outcomes, self.labels)

    def nearest(self, values: Floats) -> tuple[Ints, Mask]:
        """For each row of values, the nearest outcome and whether it is that very outcome."""
        spread = np.ptp(self.outcomes, axis=0)
        # A member that is the same in every outcome cannot tell them apart.
        unit = np.where(spread > 0, spread, np.inf)
        found = []
        for block in np.array_split(values, 1 + len(values) * self.outcomes.size // _BLOCK_NUMBERS):
            distances = (((block[:, None] - self.outcomes) / unit) ** 2).sum(axis=2)
            found.append(distances.argmin(axis=1))
        index = np.concatenate(found)
        nearest = self.outcomes[index]
        same = np.abs(values - nearest) <= _SAME_OUTCOME * spread + last_places(nearest)
        return index, same.all(axis=1)

    def numbers(self, values: ArrayLike, where: str = "") -> Floats:
        """The user's values as numbers; words by their position."""
        if self.labels is None:
            return finite_array(values, f"The values of '{self.name}'{where}")
        words = np.asarray(values, dtype=object)
        if unknown := set(words.flat) - set(self.labels):
            raise unknown_name(f"'{self.name}' outcome", unknown.pop(), self.labels)
        return np.vectorize(self.labels.index, otypes=[float])(words)

    def shown(self, values: Floats) -> NDArray[np.float64 | np.str_]:
        """The inverse of `numbers`."""
        return values if self.labels is None else np.array(self.labels)[values.astype(int)]

    def spelled(self, values: Floats) -> str:
        """One row of values, for a message."""
        if self.labels is not None:
            return self.labels[int(values[0])]
        texts = [in_full(value) for value in values]
        return texts[0] if len(texts) == 1 else f"({', '.join(texts)})"


def outcome_keys(outcomes: Floats, words: tuple[str, ...] | None) -> Labels:
    """The labels that pandas would give the outcomes."""
    if words:
        return words
    return tuple(row[0] if len(row) == 1 else tuple(row) for row in outcomes.tolist())


def finite_array(data: object, what: str) -> Floats:
    try:
        array = np.array(data, dtype=object) if isinstance(data, list | tuple) else np.asarray(data)
        if array.dtype == object:
            array = np.array([float(constant(item)) for item in array.flat]).reshape(array.shape)
        array = array.astype(float)
    except ModelError as error:
        raise ModelError(f"{what} must be data, and depend on {error}.") from None
    except (TypeError, ValueError, AttributeError):
        if np.isscalar(data):
            raise ModelError(f"{what} must be a number, not {data!r}.") from None
        raise ModelError(f"{what} must be numbers, in rows of one length.") from None
    if not np.isfinite(array).all():
        position = np.argwhere(~np.isfinite(array))[0].tolist()
        where = f" at position {position}" if position else ""
        raise ModelError(f"{what} must be finite, and there is a NaN or an infinity{where}.")
    return array


def constant(item: Any) -> Any:
    """The value of a number or a Pyomo expression that holds no Var and no Noise."""
    if not hasattr(item, "is_expression_type"):
        return pyo.value(item)
    for node in unknowns_in(item):
        if not getattr(node, "fixed", False):
            raise ModelError(f"'{node.name}'; put that dependence in a constraint")
    return pyo.value(item)


def unknowns_in(item: Any) -> Iterator[Any]:
    """Its Noise, States and free Vars."""
    for node in leaves_of([item]):
        owner = node.parent_component() if node.is_component_type() else None
        is_free = node.is_variable_type() and not node.fixed
        # The classes Noise and State are defined further down the imports.
        is_noise, is_state = hasattr(owner, "law"), hasattr(owner, "periodic")
        if is_free or is_noise or is_state:
            yield node
