"""Columns that name nothing in the model. They are ignored, unless one may be a misspelling."""

import difflib
from collections.abc import Sequence

import pandas as pd

from ...common.errors import listing, unknown_name, warn

_ALIKE = 0.7  # 'prise' is 0.8 like 'price', and 'note' 0.67 like 'noise'


def check_unused(unused: pd.DataFrame, absent: Sequence[str], kind: str, fate: str) -> None:
    """`absent` are the names of that `kind` that have no column, and `fate` is what they get."""
    numeric = list(unused.select_dtypes("number").dropna(axis=1, how="all"))
    lowered = [name.casefold() for name in absent]
    alike = [n for n in unused if difflib.get_close_matches(str(n).casefold(), lowered, 1, _ALIKE)]
    # Text is seldom meant as data: a column 'date' is no misspelling of 'rate'.
    if misspelt := [name for name in alike if name in numeric]:
        raise unknown_name(kind, misspelt[0], absent)
    if absent and (doubtful := [*alike, *numeric]):
        warn(
            f"The column {listing(map(repr, doubtful))} names no {kind} and is ignored, while "
            f"{listing(map(repr, absent))} has no column and {fate}."
        )
