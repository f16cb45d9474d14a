"""Read a Param that is looked up by an index into arrays."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from ..algebra.table import Table
from ..algebra.term import Term, add, lookup, number
from ..common import limits
from ..common.arrays import Floats, Ints
from ..common.errors import ModelError
from ..modelling.noise import Noise
from .data import Data, require_same

# An entry that varies between stages takes a lookup of its own. With more than these, reading
# each stage alone is the lesser cost.
_MOST_VARYING = 32


class _Axis(NamedTuple):
    labels: list[Any]
    codes: Ints | None  # of each member's label; None if the members are a whole product, in order


class _Members(NamedTuple):
    """All that a component holds. `open` has those that are no plain numbers, by position; they
    are zero in `values`."""

    axes: list[_Axis]
    values: Floats
    open: dict[int, Any]


class Tables:
    """Reads each component once, however many expressions look it up."""

    def __init__(self, data: Data, leaf: Callable[[Any], Term]) -> None:
        self._data, self._leaf = data, leaf
        self._members: dict[int, _Members] = {}
        self._parts: dict[Hashable, list[tuple[Table, Any]]] = {}

    def looked_up(
        self, component: Any, index: Sequence[Term | str], words: Mapping[str, Sequence[str]]
    ) -> Term:
        """`words` has the outcomes of each Noise whose symbol stands for a position among them."""
        if getattr(component, "ctype", None) not in (pyo.Param, pyo.Var):
            raise ModelError(f"'{component}' is looked up by an index, and is no Param or Var")
        moving = [own for own in index if isinstance(own, Term) and own.symbols]
        pattern = tuple(_slot(own, words) for own in index)
        if not moving:
            return self._member(component, pattern)
        if (id(component), pattern) not in self._parts:
            self._parts[id(component), pattern] = self._read(component, pattern)
        return add(
            lookup(table, moving) * (1.0 if member is None else self._leaf(member))
            for table, member in self._parts[id(component), pattern]
        )

    def _member(self, component: Any, index: tuple[Any, ...]) -> Term:
        """At an index that does not vary after all, as a fixed Var does not."""
        member = members_of(component).get(index if len(index) > 1 else index[0])
        if member is None:
            raise ModelError(f"there is no {component.local_name}[{','.join(map(_shown, index))}]")
        if component.ctype is pyo.Var or component.mutable:
            return self._leaf(member)
        return number(_floats(component, [member]).item())

    def _read(self, component: Any, pattern: tuple[Any, ...]) -> list[tuple[Table, Any]]:
        """The table of the plain numbers; and for each other member, a table that is 1 there."""
        if id(component) not in self._members:
            self._members[id(component)] = self._all_members(component)
        axes, values, open_members = self._members[id(component)]
        name = f"{component.local_name}[{','.join(map(_shown, pattern))}]"
        if len(axes) != len(pattern):
            raise ModelError(f"'{component.name}' takes {len(axes)} indices, not {len(pattern)}")
        keys = [_keys(axis.labels, slot) for axis, slot in zip(axes, pattern, strict=True)]
        moving = [k for k, slot in enumerate(pattern) if isinstance(slot, _Moving)]
        if axes[0].codes is None and not open_members and not any(np.isnan(k).all() for k in keys):
            return [(_part_of_product(name, values, keys, moving), None)]
        codes = _codes(axes)
        chosen = np.ones(len(values), dtype=bool)
        for own_codes, own in zip(codes, keys, strict=True):
            if np.isnan(own).any():
                chosen &= ~np.isnan(own)[own_codes]
        rows = np.flatnonzero(chosen)
        if not len(rows):
            raise ModelError(f"there is no {name.replace('{}', '*')} that a number can look up")
        ticks = [np.unique(keys[k][~np.isnan(keys[k])]) for k in moving]
        _check_size(component, math.prod(map(len, ticks)))
        places = [
            np.searchsorted(own, keys[k])[codes[k][rows]]
            for k, own in zip(moving, ticks, strict=True)
        ]

        def table(entries: Floats) -> Table:
            dense = np.full([len(own) for own in ticks], np.nan)
            dense[tuple(places)] = entries
            return Table(name, tuple(ticks), dense)

        used = [row for row in open_members if chosen[row]]
        parts = [(table((rows == row).astype(float)), open_members[row]) for row in used]
        return parts if len(used) == len(rows) else [(table(values[rows]), None), *parts]

    def _all_members(self, component: Any) -> _Members:
        members = members_of(component)
        open_members: dict[int, Any] = {}
        if component.ctype is pyo.Var or isinstance(component, Noise):
            open_members, numbers = dict(enumerate(members.values())), [0.0] * len(members)
        elif component.mutable:
            numbers = [member._value for member in members.values()]
            open_members = self._varying(list(members.values()))
        else:
            numbers = list(members.values())
        values = _floats(component, numbers)
        values[list(open_members)] = 0
        axes = _product_axes(component, members) or _axes(component, list(members))
        return _Members(axes, values, open_members)

    def _varying(self, members: list[Any]) -> dict[int, Any]:
        columns = self._data.columns_of(members)
        if len(columns) > _MOST_VARYING:
            _, kinds = np.unique(np.array(list(columns.values())), axis=1, return_inverse=True)
            require_same(kinds.ravel().astype(float))
        return {row: members[row] for row in columns}


def members_of(component: Any) -> Mapping[Any, Any]:
    """By index, with those that a Param has by default."""
    stored, indices = component._data, component.index_set()
    is_var = component.ctype is pyo.Var
    if not indices.isfinite():
        if not is_var and component.default() is not pyo.Param.NoValue:
            raise ModelError(
                f"'{component.name}' is looked up by an index, and has a default over a set that "
                "is not finite. Index it by a finite Set"
            )
        return stored
    if len(stored) == len(indices) or not (is_var or len(component) == len(indices)):
        return stored
    _check_size(component, len(indices))
    before = dict(stored)
    found = {index: before[index] if index in before else component[index] for index in indices}
    if not is_var:  # a mutable Param keeps what it is asked for
        for index in stored.keys() - before.keys():
            del stored[index]
    return found


def _check_size(component: Any, count: int) -> None:
    if count > limits.LOOKUP_ENTRIES:
        raise ModelError(
            f"'{component.name}' is looked up by an index, and its table would have {count:,} "
            f"entries, which is past the limit of {limits.LOOKUP_ENTRIES:,}. Index it by the "
            "outcome, in place of the next state"
        )


def _floats(component: Any, numbers: list[Any]) -> Floats:
    """NaN where a mutable Param has no value."""
    kinds = set(map(type, numbers))
    if not all(issubclass(kind, Real | np.bool_) for kind in kinds):
        numbers = [math.nan if own is pyo.Param.NoValue else own for own in numbers]
        numbers = [pyo.value(own) if hasattr(own, "is_fixed") else own for own in numbers]
        for own in numbers:
            if not isinstance(own, Real | np.bool_):
                raise ModelError(f"'{component.name}' holds {own!r}, which is not a number")
    # NumPy's integers are copied three times as fast as they are converted one by one.
    values = np.fromiter(numbers, np.int64 if kinds == {np.int64} else float)
    values = values.astype(float, copy=False)
    values[np.isinf(values)] = np.nan
    return values


def _product_axes(component: Any, members: Mapping[Any, Any]) -> list[_Axis] | None:
    """If it is filled as an array is. To see that takes a tenth as long as coding each index."""
    sets = list(component.index_set().subsets(expand_all_set_operators=False))
    if len(sets) < 2 or not all(own.isfinite() and own.dimen == 1 for own in sets):
        return None
    labels = [list(own) for own in sets]
    is_full = len(members) == math.prod(map(len, labels)) > 0
    if is_full and all(map(operator.eq, members, itertools.product(*labels))):
        return [_Axis(own, None) for own in labels]
    return None


def _part_of_product(name: str, values: Floats, keys: list[Floats], moving: list[int]) -> Table:
    orders = [np.argsort(own)[: np.count_nonzero(~np.isnan(own))] for own in keys]
    part = values.reshape([len(own) for own in keys])
    for axis in sorted(range(len(keys)), key=lambda k: len(orders[k]) / len(keys[k])):
        if not np.array_equal(orders[axis], np.arange(len(keys[axis]))):
            part = part.take(orders[axis], axis)
    ticks = tuple(keys[k][orders[k]] for k in moving)
    return Table(name, ticks, part.reshape([len(own) for own in ticks]))


def _codes(axes: list[_Axis]) -> list[Ints]:
    given = [axis.codes for axis in axes if axis.codes is not None]
    return given or list(np.indices([len(axis.labels) for axis in axes]).reshape(len(axes), -1))


def _axes(component: Any, indices: list[Any]) -> list[_Axis]:
    if not indices:
        raise ModelError(f"'{component.name}' has no values")
    if component.dim() is None:
        indices = [own if type(own) is tuple else (own,) for own in indices]
        if len(set(map(len, indices))) > 1:
            raise ModelError(f"the indices of '{component.name}' differ in length")
    if type(indices[0]) is not tuple:
        return [_Axis(indices, np.arange(len(indices)))]
    flat, width = list(itertools.chain.from_iterable(indices)), len(indices[0])
    return [_axis(flat[k::width]) for k in range(width)]


def _axis(column: list[Any]) -> _Axis:
    codes = {label: code for code, label in enumerate(dict.fromkeys(column))}
    return _Axis(list(codes), np.fromiter(map(codes.__getitem__, column), np.int64, len(column)))


class _Moving(NamedTuple):
    """An index that is not constant. With `words`, it is a position among them."""

    words: tuple[str, ...] = ()


def _slot(index: Term | str, words: Mapping[str, Sequence[str]]) -> _Moving | str | float:
    if isinstance(index, str):
        return index
    return _Moving(tuple(words.get(index.name, ()))) if index.symbols else index.number


def _shown(slot: _Moving | str | float) -> str:
    if isinstance(slot, _Moving):
        return "{}"
    return slot if isinstance(slot, str) else f"{slot:.12g}"


def _keys(labels: list[Any], slot: _Moving | str | float) -> Floats:
    """The number by which each label is looked up; NaN if it is not."""
    if not isinstance(slot, _Moving):
        return np.array([0.0 if label == slot else math.nan for label in labels])
    if slot.words:
        return np.array([slot.words.index(w) if w in slot.words else math.nan for w in labels])
    if set(map(type, labels)) <= {int, float}:
        return np.array(labels, float)
    return np.array([label if isinstance(label, Real) else math.nan for label in labels], float)
