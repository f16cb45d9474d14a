"""Columns that name nothing in the model. They are ignored, unless one may be a misspelling."""

import difflib
from collections.abc import Sequence

import pandas as pd

from ...common.errors import listing, unknown_name, warn

_ALIKE = 0.7  # 'prise' is 0.8 like 'price', and 'note' 0.67 like 'noise'


def check_unused(unused: pd.DataFrame, absent: Sequence[str], kind: str, fate: str) -> None:
    """`absent` are the names of that `kind` that have no column, and `fate` is what they get."""
    for name in unused:
        if difflib.get_close_matches(str(name).casefold(), map(str.casefold, absent), 1, _ALIKE):
            raise unknown_name(kind, name, absent)
    numeric = [repr(name) for name in unused.select_dtypes("number").dropna(axis=1, how="all")]
    if numeric and absent:
        warn(
            f"The column {listing(numeric)} names no {kind} and is ignored, while "
            f"{listing(map(repr, absent))} has no column and {fate}."
        )
