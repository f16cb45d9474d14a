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
from pyomo.core.base.param import ParamData

from ..common import limits
from ..common.arrays import Floats
from ..common.errors import ModelError, listing, unknown_name
from .components import Noise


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


def _params(block: Any, columns: Sequence[str]) -> list[Any]:
    found: dict[int, str] = {}
    params = [_param(block, name) for name in columns]
    for name, param in zip(columns, params, strict=True):
        if found.setdefault(id(param), name) != name:
            raise ModelError(f"Columns {found[id(param)]!r} and {name!r} name the same Param.")
    return params


def _param(block: Any, name: object) -> Any:
    if not isinstance(name, str):
        raise ModelError(f"Each column must be named for a Param, as text, and one is {name!r}.")
    whole = _component(
        block, name[: name.rindex("[")] if name.endswith("]") and "[" in name else name
    )
    if isinstance(whole, Noise):
        raise ModelError(
            f"Column {name!r} names a Noise. Write its outcomes in mutable Params, and name those."
        )
    if isinstance(whole, pyo.Param) and not whole.mutable:
        raise ModelError(
            f"Param '{whole.name}' is not mutable, so its value is already built into the model. "
            "Declare it with mutable=True."
        )
    found = _component(block, name)
    if isinstance(found, ParamData):
        return found
    if isinstance(found, pyo.Param):
        members = [f"{name}[{index}]" for index in found.index_set()]
        raise ModelError(f"Param '{name}' is indexed, so name its members: {listing(members)}.")
    if hasattr(found, "ctype"):
        raise ModelError(f"Column {name!r} names a {found.ctype.__name__}, not a mutable Param.")
    known = [
        member.getname(fully_qualified=True, relative_to=block)
        for param in block.component_objects(pyo.Param)
        if param.mutable and not isinstance(param, Noise)
        for member in (param.values() if param.is_indexed() else [param])
    ]
    raise unknown_name("mutable Param", name, known)


def _component(block: Any, name: str) -> Any:
    try:
        return block.component(name) if name.isidentifier() else block.find_component(name)
    except (OSError, ValueError, KeyError, IndexError):  # it is not even spelled like a name
        return None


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
