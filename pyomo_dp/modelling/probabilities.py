"""A Noise's probabilities: put in the order of its outcomes, and checked."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..common.arrays import Floats
from ..common.errors import ModelError, in_full, readable
from ..common.labels import Labels, Transition, labels_of, positions
from ..common.names import in_label_order
from .laws import Headings, finite_array

_EXCESS = 1e-7  # over 1, from rounding
_SHORTFALL = 1e-5  # under 1, from rounding or from a tail that was cut off


class Probabilities(NamedTuple):
    """The fields are a Law's."""

    table: Floats
    headings: Headings = Headings()
    format_1_table: Floats | None = None


def single_row(data: object, what: str, keys: Labels, index: pd.Index | None) -> Probabilities:
    """`index` is that of the outcomes, if they came as a Series or a DataFrame."""
    if isinstance(data, pd.Series) and not data.index.equals(index):
        data = in_label_order(data, keys)
    return Probabilities(_checked(data, what, len(keys), has_rows=False))


def with_rows(data: object, what: str, keys: Labels, parents: Labels | None) -> Probabilities:
    """A row for each of the `parents`; without them, for each previous outcome.

    The stage before is not known here, so the rows of a transition are put in the order that
    suits a stage that follows itself.
    """
    table = _checked(data, what, len(keys), has_rows=True)
    if isinstance(data, Transition) and data.after == keys:
        return Probabilities(table, Headings(data.before, data.after, are_stated=False))
    if not isinstance(data, pd.DataFrame):
        return Probabilities(table)
    frame = data
    if order := positions(labels_of(frame.columns), keys):
        frame = frame.iloc[:, order]
    columns = labels_of(data.columns) and tuple(frame.columns.tolist())
    rows = labels_of(frame.index)
    if parents is None:
        order = positions(rows, columns) or positions(rows, keys)
    else:
        order = positions(rows, parents)
    if order:
        frame = frame.iloc[order]
    headings = Headings(rows and tuple(frame.index.tolist()), columns)
    table = _checked(frame, what, len(keys), has_rows=True)
    exactly_matched = in_label_order(in_label_order(data, parents or keys).T, keys).T
    format_1_table = _checked(exactly_matched, what, len(keys), has_rows=True)
    is_same = np.allclose(table, format_1_table, rtol=1e-14, atol=0)
    return Probabilities(table, headings, None if is_same else format_1_table)


def _checked(data: object, what: str, count: int, has_rows: bool) -> Floats:
    table = finite_array(data, what)
    if table.ndim != (2 if has_rows else 1) or table.shape[-1] != count or not table.size:
        wanted = f"rows of {count} entries" if has_rows else f"{count} entries"
        raise ModelError(f"{what} have shape {table.shape}; {count} outcomes need {wanted}.")
    table = np.atleast_2d(table)
    if (table < 0).any():
        raise ModelError(f"{what} must not be negative, and one is {in_full(table.min())}.")
    sums = table.sum(axis=1)
    wrong = np.flatnonzero((sums > 1 + _EXCESS) | (sums < 1 - _SHORTFALL))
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
