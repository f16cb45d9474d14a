"""One block for many stages, with a row of data for each."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component_namer import index_repr

from ..common import limits
from ..common.arrays import Floats
from ..common.errors import ModelError, listing, unknown_name
from ..data.dates import doubt_rows_out_of_order
from .noise import Noise


class Stages:
    """One block for many stages, which differ in the values of its mutable Params.

    Parameters
    ----------
    block
        One stage. Bounds, outcomes and probabilities that are written in the Params follow them.
    data
        A DataFrame, or a dict of sequences, with a row per stage. Its index gives the labels, and
        each column names a mutable Param of the block, such as "price" or "load[north]". It is
        copied.
    """

    def __init__(self, block: Any, data: pd.DataFrame | Mapping[str, Any]) -> None:
        if not isinstance(block, BlockData):
            shown = f"'{block.name}'" if isinstance(block, pyo.Block) else type(block).__name__
            raise ModelError(f"dp.Stages takes one Pyomo block and then its data, not {shown}.")
        if not block.is_constructed():
            raise ModelError(f"'{block.name}' is abstract. Call create_instance() on it first.")
        frame = _frame(data)
        self.block = block
        self.labels: tuple[Hashable, ...] = _labels(frame.index)
        self.columns: tuple[str, ...] = tuple(frame.columns)
        self._params = _params(block, self.columns)
        self._values = [_numbers(frame[name], self.labels) for name in self.columns]
        self._numbers: Floats = np.array(self._values, dtype=float).T
        with self._params_lent():
            for name, param, values in zip(self.columns, self._params, self._values, strict=True):
                _check_domain(name, param, values, self.labels)
        doubt_rows_out_of_order(frame.index)

    def __len__(self) -> int:
        return len(self.labels)

    def __repr__(self) -> str:
        return f"Stages('{self.block.name}', {len(self)} rows of {listing(self.columns)})"

    @contextmanager
    def _params_lent(self) -> Iterator[None]:
        """Afterwards each Param is as it was, even if that is without a value."""
        kept = [param._value for param in self._params]
        unset = [own for own in self._params if isinstance(own, pyo.Param) and not own._data]
        try:
            for param in unset:
                param._data[None] = param
            yield
        finally:
            for param, value in zip(self._params, kept, strict=True):
                param._value = value
            for param in unset:
                param._data.clear()

    def _show(self, row: int) -> None:
        """Give the lent Params one stage's values."""
        for param, values in zip(self._params, self._values, strict=True):
            param._value = values[row]


def _frame(data: object) -> pd.DataFrame:
    if isinstance(data, Mapping):
        data = _from_columns(data)
    if not isinstance(data, pd.DataFrame):
        raise ModelError(
            "The data of dp.Stages must be a DataFrame, or a dict of sequences such as "
            f"{{'price': [...]}}, not a {type(data).__name__}."
        )
    if not len(data.columns):
        raise ModelError("The data have no columns. For equal stages, pass the block and horizon=.")
    if not len(data):
        raise ModelError("The data have no rows, so there are no stages.")
    limits.check(len(data), limits.STAGES, "Stages", "Use fewer rows.")
    if data.columns.has_duplicates:
        raise ModelError(
            f"The data have column {data.columns[data.columns.duplicated()][0]!r} twice."
        )
    return data


def _from_columns(columns: Mapping[Any, Any]) -> pd.DataFrame:
    """Series lend their index, and must agree in it."""
    for name, column in columns.items():
        is_sequence = isinstance(column, Sequence | pd.Series | pd.Index | np.ndarray)
        if not is_sequence or isinstance(column, str) or getattr(column, "ndim", 1) != 1:
            raise ModelError(f"Column {name!r} must be a sequence, with a number for each stage.")
    if len({len(column) for column in columns.values()}) > 1:
        lengths = listing(f"{name!r} has {len(column)}" for name, column in columns.items())
        raise ModelError(f"Every column needs a value for each stage, but {lengths}.")
    indexed = {name: own.index for name, own in columns.items() if isinstance(own, pd.Series)}
    first, index = next(iter(indexed.items()), (None, None))
    for name, other in indexed.items():
        if not other.equals(index):
            raise ModelError(f"Columns {first!r} and {name!r} have different indexes. Align them.")
    return pd.DataFrame({name: list(column) for name, column in columns.items()}, index=index)


def _labels(index: pd.Index) -> tuple[Hashable, ...]:
    missing = np.flatnonzero(index.to_frame().isna().any(axis=1))
    if len(missing):
        raise ModelError(f"Row {missing[0]} of the data has no label in the index.")
    if index.has_duplicates:
        label = index[index.duplicated()].tolist()[0]
        raise ModelError(
            f"The data have the label {label!r} twice, and each stage needs its own. To number "
            "them, use reset_index(drop=True)."
        )
    return tuple(index.tolist())


def _params(block: Any, columns: Sequence[Any]) -> list[Any]:
    members = _members(block)
    named: dict[int, str] = {}
    params = []
    for name in columns:
        if name not in members:
            raise _refusal(block, name)
        param, index = members[name]
        params.append(param[index] if param.is_indexed() else param)
        if (other := named.setdefault(id(params[-1]), name)) != name:
            raise ModelError(f"Columns {other!r} and {name!r} name the same Param.")
    return params


def param_names(block: Any) -> list[str]:
    """Those that a column may have."""
    return list(_members(block))


def _members(block: Any) -> dict[str, tuple[Any, Hashable]]:
    """Each mutable Param and index, by Pyomo's name for it, and by that without any quotes."""
    found: dict[str, tuple[Any, Hashable]] = {}
    for name, param in _components(block).items():
        if not isinstance(param, pyo.Param) or isinstance(param, Noise) or not param.mutable:
            continue
        if not param.is_indexed():
            found[name] = param, None
            continue
        for index in param.index_set() if param.index_set().isfinite() else param:
            parts = index if isinstance(index, tuple) else (index,)
            found[name + index_repr(index)] = param, index
            found.setdefault(f"{name}[{','.join(map(str, parts))}]", (param, index))
    return found


def _components(block: Any) -> dict[str, Any]:
    components = block.component_objects(active=True)
    return {own.getname(fully_qualified=True, relative_to=block): own for own in components}


def _refusal(block: Any, name: object) -> ModelError:
    if not isinstance(name, str):
        return ModelError(f"Each column must be named for a Param, as text, and one is {name!r}.")
    family = name.rpartition("[")[0] if name.endswith("]") else name
    whole, names = _components(block).get(family), param_names(block)
    if isinstance(whole, Noise):
        return ModelError(
            f"Column {name!r} names a Noise. Write its outcomes in mutable Params, and name those."
        )
    if whole is not None and not isinstance(whole, pyo.Param):
        return ModelError(f"Column {name!r} names a {whole.ctype.__name__}, not a mutable Param.")
    if whole is not None and not whole.mutable:
        return ModelError(
            f"Param '{family}' is not mutable, so its value is already built into the model. "
            "Declare it with mutable=True."
        )
    if whole is not None and family == name:
        members = listing(own for own in names if own.startswith(f"{name}["))
        return ModelError(f"Param '{name}' is indexed, so name its members: {members}.")
    return unknown_name("mutable Param", name, names)


def _numbers(column: pd.Series, labels: Sequence[Hashable]) -> list[float]:
    """Whole numbers stay ints, since a rule may count with them."""
    missing = np.flatnonzero(column.isna())
    if len(missing):
        raise ModelError(
            f"Column {column.name!r} has no value (NaN) for stage {labels[missing[0]]!r}. Fill it "
            "in, or drop the row."
        )
    values = column.tolist()
    if column.dtype.kind not in "biuf":
        for label, value in zip(labels, values, strict=True):
            if not isinstance(value, Real):
                raise ModelError(
                    f"Column {column.name!r} must hold numbers, and has {value!r} for stage "
                    f"{label!r}."
                )
    return values


def _check_domain(name: str, param: Any, values: list[float], labels: Sequence[Hashable]) -> None:
    for value in dict.fromkeys(values):
        try:
            param.set_value(value)
        except ValueError:
            raise ModelError(
                f"Column {name!r} has {value!r} for stage {labels[values.index(value)]!r}, which "
                f"the domain or the validate= rule of Param '{param.name}' does not allow."
            ) from None
