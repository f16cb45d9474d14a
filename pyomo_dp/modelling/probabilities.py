"""A Noise's probabilities: put in the order of its outcomes, and checked."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from numpy.typing import NDArray

from ..common.arrays import Floats, Mask
from ..common.errors import ModelError, in_full, readable
from ..common.labels import Transition, labels_of, positions
from .labelled import OutcomeLabels, entries_of, is_labelled_row
from .laws import ByValue, Headings, finite_array, unknowns_in

EXCESS = 1e-7  # over 1, from rounding
SHORTFALL = 1e-5  # under 1, from rounding or from a tail that was cut off
# A computed probability that is this near to 0 is 0, as 1 - 0.7 - 0.3 = 6e-17 is meant to be.
NEGLIGIBLE = 1e-14


class Probabilities(NamedTuple):
    """The fields are a Law's, but for the `expressions` of one that is dependent: its table, row
    by row, or else the variables of `by_value`."""

    table: Floats
    headings: Headings = Headings()
    expressions: tuple[Any, ...] = ()
    by_value: ByValue | None = None


def nominal(rows: int, outcomes: int) -> Floats:
    return np.full((rows, outcomes), 1 / outcomes)


def are_probabilities(table: Floats, axis: int = -1) -> Mask:
    sums = table.sum(axis=axis)
    return (table.min(axis=axis) >= -NEGLIGIBLE) & (sums <= 1 + EXCESS) & (sums >= 1 - SHORTFALL)


def has_unknowns(data: Any) -> bool:
    """Whether some entry is an expression in Vars or Noise."""
    if isinstance(data, np.ndarray | pd.Series | pd.DataFrame):
        array = np.asarray(data)
        return array.dtype == object and any(map(has_unknowns, array.flat))
    if isinstance(data, list | tuple) or is_labelled_row(data):
        return any(map(has_unknowns, entries_of(data)))
    return not isinstance(data, float | int) and any(True for _ in unknowns_in(data))


def cells_of(data: Any, what: str) -> NDArray[Any]:
    """An array of numbers, which may be NaN; or of objects, if some are expressions in unknowns."""
    try:
        cells = np.array(data, dtype=object) if isinstance(data, list | tuple) else np.asarray(data)
        if cells.dtype != object:
            return cells.astype(float, copy=False)
        if not has_unknowns(cells):
            return np.reshape([float(pyo.value(cell)) for cell in cells.flat], cells.shape)
        if not any(isinstance(cell, list | tuple) for cell in cells.flat):
            return cells
    except (TypeError, ValueError, AttributeError):
        pass
    raise ModelError(f"{what} must be numbers or expressions, in rows of one length.")


def as_written(
    data: Any, what: str, outcomes: OutcomeLabels, parents: OutcomeLabels | None
) -> Probabilities:
    """From expressions, in one row or in a row for each of the `parents`."""
    if isinstance(data, pd.DataFrame):
        data = outcomes.in_columns(data)
        if parents and (order := parents.order(labels_of(data.index))):
            data = data.iloc[order]
    cells = cells_of(outcomes.in_rows(outcomes.in_row(data, what), what), what)
    _check_shape(cells, what, len(outcomes.keys), has_rows=parents is not None)
    return Probabilities(nominal(*np.atleast_2d(cells).shape), expressions=tuple(cells.flat))


def single_row(data: Any, what: str, outcomes: OutcomeLabels) -> Probabilities:
    table = _checked(outcomes.in_row(data, what), what, len(outcomes.keys), has_rows=False)
    return Probabilities(table)


def with_rows(
    data: Any, what: str, outcomes: OutcomeLabels, parents: OutcomeLabels | None
) -> Probabilities:
    """A row for each of the `parents`; without them, for each previous outcome.

    The stage before is not known here, so the rows of a transition are put in the order that
    suits a stage that follows itself.
    """
    keys = outcomes.keys
    table = _checked(outcomes.in_rows(data, what), what, len(keys), has_rows=True)
    if isinstance(data, Transition) and data.after == keys:
        return Probabilities(table, Headings(data.before, data.after, are_stated=False))
    if not isinstance(data, pd.DataFrame):
        return Probabilities(table)
    frame = outcomes.in_columns(data)
    columns = tuple(frame.columns.tolist()) if labels_of(data.columns) else None
    rows = labels_of(frame.index)
    if parents is None:
        order = positions(rows, columns) or positions(rows, keys)
    else:
        order = parents.order(rows)
    if order:
        frame = frame.iloc[order]
    headings = Headings(tuple(frame.index.tolist()) if rows else None, columns)
    table = _checked(frame, what, len(keys), has_rows=True)
    return Probabilities(table, headings)


def _check_shape(table: NDArray[Any], what: str, count: int, has_rows: bool) -> None:
    if table.ndim != (2 if has_rows else 1) or table.shape[-1] != count or not table.size:
        wanted = f"rows of {count} entries" if has_rows else f"{count} entries"
        raise ModelError(f"{what} have shape {table.shape}; {count} outcomes need {wanted}.")


def _checked(data: object, what: str, count: int, has_rows: bool) -> Floats:
    table = finite_array(data, what)
    _check_shape(table, what, count, has_rows)
    table = np.atleast_2d(table)
    if (table < 0).any():
        raise ModelError(f"{what} must not be negative, and one is {in_full(table.min())}.")
    sums = table.sum(axis=1)
    wrong = np.flatnonzero((sums > 1 + EXCESS) | (sums < 1 - SHORTFALL))
    if len(wrong):
        row = wrong[np.abs(sums[wrong] - 1).argmax()]
        where = f" in row {row}" if has_rows else ""
        message = f"{what} must sum to 1, and sum to {readable(sums[row])}{where}."
        if sums[row] < 1 and not has_rows:
            message += (
                " If a tail was cut off, add it to the last outcome, or pass the scipy.stats "
                "distribution itself as outcomes=."
            )
        raise ModelError(message)
    return table / sums[:, None]
