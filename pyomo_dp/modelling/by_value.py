"""A table of probabilities with a row for each value of some integer States and actions."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from numpy.typing import NDArray

from ..common.arrays import Floats
from ..common.errors import ModelError, listing
from ..common.labels import Labels, labels_of
from .labelled import OutcomeLabels
from .laws import ByValue
from .probabilities import NEGLIGIBLE, are_probabilities, cells_of


class Rows(NamedTuple):
    """`axes` has the values of each variable, and `cells` an axis for each and then one for the
    outcomes. They are numbers, or objects if some are expressions."""

    axes: tuple[Floats, ...]
    cells: NDArray[Any]


def rows_by_value(data: Any, what: str, outcomes: OutcomeLabels, variables: Sequence[Any]) -> Rows:
    """Labelled rows go by their labels. Others count up from each variable's lower bound."""
    keys = outcomes.keys
    for variable in variables:
        if not variable.is_integer():
            raise ModelError(
                f"{what} are given '{variable.name}', which is not integer. Write them as "
                "expressions in it, without given=."
            )
    if isinstance(data, pyo.Param | pyo.Expression):
        data = _unstacked(data, what, len(variables))
    elif isinstance(data, Mapping):
        rows = outcomes.in_rows(list(data.values()), what)
        cells = _with_outcomes(cells_of(rows, what), what, 1, keys)
        return _by_labels(list(data), cells, what, variables)
    if not isinstance(data, pd.DataFrame):
        rows = outcomes.in_rows(data, what)
        cells = _with_outcomes(cells_of(rows, what), what, len(variables), keys)
        return _by_position(cells, what, variables)
    data = outcomes.in_columns(data)
    cells = _with_outcomes(cells_of(data.to_numpy(), what), what, 1, keys)
    is_numbered = isinstance(data.index, pd.RangeIndex) and labels_of(data.index) is None
    if is_numbered and len(variables) == 1:
        return _by_position(cells, what, variables)
    return _by_labels(data.index.tolist(), cells, what, variables)


def checked(rows: Rows, variables: Sequence[Any]) -> ByValue:
    """A row that holds no probabilities is refused only later, if its values are feasible."""
    values = np.where(np.abs(rows.cells) <= NEGLIGIBLE, 0.0, rows.cells)
    is_valid = are_probabilities(values)
    values /= np.where(is_valid, values.sum(axis=-1), 1.0)[..., None]
    has_all = all(
        None not in own.bounds and ((own.lb <= keys) & (keys <= own.ub)).sum() == _count(own)
        for own, keys in zip(variables, rows.axes, strict=True)
    )
    return ByValue(rows.axes, values, has_all and bool(is_valid.all()))


def as_expressions(rows: Rows, variables: Sequence[Any]) -> list[Any]:
    """One for each outcome."""

    def entry(cells: Any, depth: int) -> Any:
        if depth == len(variables):
            return 0 if isinstance(cells, float) and math.isnan(cells) else cells
        return sum(
            pyo.Expr_if(variables[depth] == value, entry(own, depth + 1), 0)
            for value, own in zip(rows.axes[depth].tolist(), cells, strict=True)
        )

    return [entry(own, 0) for own in np.moveaxis(rows.cells, -1, 0)]


def _count(variable: Any) -> int:
    return math.floor(variable.ub) - math.ceil(variable.lb) + 1


def _unstacked(component: Any, what: str, count: int) -> pd.DataFrame:
    """Its last index is the outcome."""
    if component.dim() != count + 1:
        raise ModelError(
            f"{what} need {count + 1} indices, one for each given variable and one for the "
            f"outcome, and '{component.name}' has {component.dim()}."
        )
    entries = component.extract_values()
    rows = {row: place for place, row in enumerate(dict.fromkeys(key[:-1] for key in entries))}
    last = dict.fromkeys(key[-1] for key in component.index_set())
    columns = {column: place for place, column in enumerate(last)}
    cells = np.full((len(rows), len(columns)), np.nan, dtype=object)
    for key, entry in entries.items():
        cells[rows[key[:-1]], columns[key[-1]]] = entry
    return pd.DataFrame(cells, pd.Index(list(rows), tupleize_cols=False), list(columns))


def _with_outcomes(cells: NDArray[Any], what: str, axes: int, keys: Labels) -> NDArray[Any]:
    if cells.ndim != axes + 1 or cells.shape[-1] != len(keys) or not cells.size:
        wanted = "a row for each given value" if axes == 1 else "an axis for each given variable"
        raise ModelError(
            f"{what} have shape {cells.shape}. They need {wanted}, and rows of {len(keys)} entries."
        )
    return cells


def _by_position(cells: NDArray[Any], what: str, variables: Sequence[Any]) -> Rows:
    axes = []
    for variable, count in zip(variables, cells.shape, strict=False):
        if variable.lb is None:
            raise ModelError(
                f"{what} have rows that count up from the lower bound of '{variable.name}', which "
                "has none. Give it one, or give the rows as a dict by value."
            )
        if variable.ub is not None and count != _count(variable):
            raise ModelError(
                f"{what} have {count} rows for '{variable.name}', which has {_count(variable)} "
                f"values, from {variable.lb:g} to {variable.ub:g}. Give a row for each, or a dict "
                "of rows by value."
            )
        axes.append(math.ceil(variable.lb) + np.arange(count, dtype=float))
    return Rows(tuple(axes), cells)


def _by_labels(labels: list[Any], cells: NDArray[Any], what: str, variables: Sequence[Any]) -> Rows:
    names = listing(f"'{variable.name}'" for variable in variables)
    try:
        values = np.array(labels, dtype=float).reshape(len(labels), len(variables))
    except (TypeError, ValueError):
        values = np.full((len(labels), len(variables)), np.nan)
    if len(wrong := np.flatnonzero((values != values.round()).any(axis=1))):
        raise ModelError(
            f"{what} need rows labelled by the values of {names}, not {labels[wrong[0]]!r}."
        )
    if pd.DataFrame(values).duplicated().any():
        raise ModelError(f"{what} have two rows for the same value of {names}.")
    axes, places = zip(*(np.unique(own, return_inverse=True) for own in values.T), strict=True)
    table = np.full((*map(len, axes), cells.shape[-1]), np.nan, dtype=cells.dtype)
    table[places] = cells
    return Rows(axes, table)
