"""Values and cuts as named arrays. These names are part of the saved and checkpoint formats."""

from collections.abc import Mapping, Sequence
from itertools import count, takewhile
from typing import Any

from ..backends.futures import Cuts, NodeValues
from ..grids import Grid, Scatter


def to_arrays(tables: Sequence[NodeValues], cuts: Sequence[Cuts] | None) -> dict[str, Any]:
    arrays = {}
    for t, table in enumerate(tables):
        arrays[f"values.{t}"] = table.values
        if isinstance(table.nodes, Grid):
            arrays |= {f"axis.{t}.{k}": axis for k, axis in enumerate(table.nodes.axes)}
        else:
            arrays[f"nodes.{t}"] = table.nodes.rows
    for t, own in enumerate(cuts or ()):
        arrays |= {f"planes.{t}.{memory}": planes for memory, planes in enumerate(own.planes)}
        arrays |= {f"walls.{t}.{memory}": walls for memory, walls in enumerate(own.walls)}
    return arrays


def from_arrays(arrays: Mapping[str, Any]) -> tuple[list[NodeValues], list[Cuts] | None]:
    def series(prefix: str) -> tuple[Any, ...]:
        names = takewhile(arrays.__contains__, (f"{prefix}.{k}" for k in count()))
        return tuple(arrays[name] for name in names)

    tables = [
        NodeValues(
            Scatter(arrays[f"nodes.{t}"]) if f"nodes.{t}" in arrays else Grid(series(f"axis.{t}")),
            values,
        )
        for t, values in enumerate(series("values"))
    ]
    cuts = [Cuts(series(f"planes.{t}"), series(f"walls.{t}")) for t in range(len(tables))]
    return tables, cuts if cuts[0].planes else None
