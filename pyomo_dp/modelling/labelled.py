"""Probabilities in a dict, a Series, a Param or a DataFrame go by its labels."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd
import pyomo.environ as pyo

from ..common.errors import ModelError, listing, warn
from ..common.labels import Labels, is_counting, labels_of, positions


class OutcomeLabels(NamedTuple):
    """An outcome is known by its value, the key. If the outcomes came with labels of their own,
    it is known by its scenario too. Those may be no more than pandas' numbering."""

    keys: Labels
    scenarios: Labels | None = None
    are_numbered: bool = False

    @classmethod
    def of(cls, keys: Labels, written: Any) -> OutcomeLabels:
        """For outcomes with these keys, as the user wrote them."""
        if isinstance(written, pd.Series | pd.DataFrame):
            return cls(keys, tuple(written.index.tolist()), labels_of(written.index) is None)
        return cls(keys, tuple(written.keys())) if is_labelled_row(written) else cls(keys)

    def order(self, labels: Labels | None) -> list[int] | None:
        """Where each outcome is among these labels, if they name the outcomes."""
        by_scenario, by_key = positions(labels, self.scenarios), positions(labels, self.keys)
        return (by_key or by_scenario) if self.are_numbered else (by_scenario or by_key)

    def in_columns(self, frame: pd.DataFrame) -> pd.DataFrame:
        order = self.order(labels_of(frame.columns))
        return frame.iloc[:, order] if order else frame

    def in_row(self, row: Any, what: str) -> Any:
        """A labelled row's entries in the order of the outcomes. Any other row as it is."""
        if not is_labelled_row(row):
            return row
        labels, entries = tuple(row.keys()), entries_of(row)
        if labels == self.scenarios:
            return entries
        if (order := self.order(labels)) is None:
            if isinstance(row, Mapping):
                raise ModelError(
                    f"{what} are a dict, so its keys must be the outcomes, {listing(self.keys)}. "
                    f"They are {listing(labels)}."
                )
            return entries
        if order != sorted(order) and _may_be_numbering(row, labels):
            warn(
                f"{what} went by position, though their index, {listing(labels)}, names the "
                "outcomes in another order. To say which you mean, give a list or a dict."
            )
            return entries
        return [entries[place] for place in order]

    def in_rows(self, rows: Any, what: str) -> Any:
        """The same for a list of rows, or for lists of such lists."""
        if not isinstance(rows, list | tuple) or not rows or isinstance(rows[0], float | int):
            return rows
        return [
            self.in_row(row, what) if is_labelled_row(row) else self.in_rows(row, what)
            for row in rows
        ]


def is_labelled_row(data: Any) -> bool:
    if isinstance(data, pyo.Param | pyo.Expression | pyo.Var):
        return data.is_indexed() and data.dim() != 2
    return isinstance(data, Mapping | pd.Series)


def entries_of(row: Any) -> list[Any]:
    """As they stand, whatever their labels."""
    has_values = is_labelled_row(row) and not isinstance(row, pd.Series)
    return list(row.values() if has_values else row)


def _may_be_numbering(row: Any, labels: Labels) -> bool:
    """A Series or a Param must have some index, so one that only counts may name nothing."""
    if isinstance(row, pd.Series):
        return labels_of(row.index) is None
    return not isinstance(row, Mapping) and is_counting(labels)
