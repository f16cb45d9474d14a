"""The stages of a model that is one block, from a table with a row for each."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from pyomo.core.base.block import BlockData

from ..common.errors import ModelError, unknown_name
from ..data.dates import doubt_columns_out_of_order
from ..data.tables import check_unused, read_known
from ..modelling.stages import Stages, param_names

_LABELS = "stage"


def with_stage_data(given: Any, path: Path, options: Mapping[str, Any]) -> Stages:
    """The table takes the place of any data that the model file gives to dp.Stages."""
    block = given.block if isinstance(given, Stages) else given
    if not isinstance(block, BlockData):
        raise ModelError(
            "--stage-data needs a model that is one stage, and this has a block for each. Write "
            "one, with mutable Params for the data."
        )
    names = param_names(block)
    table = read_known(path, [_LABELS, *names], **options)
    first = _LABELS if _LABELS in table and _LABELS not in names else table.columns[0]
    if first not in names and len(table.columns) > 1 and _are_labels(table[first]):
        table = table.set_index(first)
    try:
        return Stages(block, _without_unused(table, block, names))
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None


def _are_labels(column: pd.Series) -> bool:
    """Other numbers are more likely to be a Param's, under a name that is misspelt."""
    if column.name in ("", _LABELS) or not pd.api.types.is_numeric_dtype(column):
        return True
    return pd.api.types.is_integer_dtype(column) and bool((column.diff()[1:] == 1).all())


def _without_unused(table: pd.DataFrame, block: Any, names: list[str]) -> pd.DataFrame:
    """Numbers for another component stay, so that dp.Stages says why it cannot take them."""
    components = {
        own.getname(fully_qualified=True, relative_to=block) for own in block.component_objects()
    }
    meant = [name for name in table.select_dtypes("number") if name.split("[")[0] in components]
    used = [name for name in table if name in names or name in meant]
    if not used:
        raise unknown_name("mutable Param", table.columns[-1], names)
    absent = [name for name in names if name not in used]
    check_unused(table.drop(columns=used), absent, "mutable Param", "keeps its own value")
    doubt_columns_out_of_order(table.drop(columns=used))
    return table[used]
