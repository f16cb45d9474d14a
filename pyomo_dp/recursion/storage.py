"""Values and cuts as named arrays. These names are part of the saved and checkpoint formats."""

from collections.abc import Mapping, Sequence
from itertools import count, takewhile

from ..backends.futures import Cuts, NodeValues
from ..common.arrays import Floats, Ints
from ..grids import Grid, GridWithPoints, Nodes, RefinedGrid, Scatter, product_grid

Arrays = Mapping[str, Floats]


def to_arrays(tables: Sequence[NodeValues], cuts: Sequence[Cuts] | None) -> dict[str, Floats]:
    arrays: dict[str, Floats] = {}
    for t, table in enumerate(tables):
        arrays |= {f"values.{t}": table.values} | _node_arrays(table.nodes, str(t))
    for t, own in enumerate(cuts or ()):
        arrays |= {f"planes.{t}.{memory}": planes for memory, planes in enumerate(own.planes)}
        arrays |= {f"walls.{t}.{memory}": walls for memory, walls in enumerate(own.walls)}
    return arrays


def from_arrays(arrays: Arrays) -> tuple[list[NodeValues], list[Cuts] | None]:
    tables = [
        NodeValues(_nodes_from(arrays, str(t)), values)
        for t, values in enumerate(_series(arrays, "values"))
    ]
    cuts = [
        Cuts(_series(arrays, f"planes.{t}"), _series(arrays, f"walls.{t}"))
        for t in range(len(tables))
    ]
    return tables, cuts if cuts[0].planes else None


def to_record(grid: Grid, table: NodeValues, with_edge: bool) -> dict[str, Floats]:
    """One stage for a checkpoint: the values at the grid's own nodes, and maybe the whole table."""
    arrays = {"values": table.values[:, own_nodes(grid, table.nodes)]}
    if with_edge:
        arrays |= {"values.edge": table.values} | _node_arrays(table.nodes, "edge")
    return arrays


def from_record(arrays: Arrays) -> NodeValues | None:
    """The whole table, if the record has it."""
    if "values.edge" not in arrays:
        return None
    return NodeValues(_nodes_from(arrays, "edge"), arrays["values.edge"])


def own_nodes(grid: Grid, nodes: Nodes) -> Ints | slice:
    """Where a grid's nodes are, among those that add an edge to it."""
    return nodes.positions(grid) if isinstance(nodes, RefinedGrid) else slice(len(grid))


def _node_arrays(nodes: Nodes, name: str) -> dict[str, Floats]:
    arrays = {} if isinstance(nodes, Grid) else {f"nodes.{name}": nodes.points()}
    if (grid := product_grid(nodes)) is not None:
        arrays |= {f"axis.{name}.{k}": axis for k, axis in enumerate(grid.axes)}
    if isinstance(nodes, RefinedGrid):
        arrays |= {f"asked.{name}.{k}": axis for k, axis in enumerate(nodes.asked.axes)}
    return arrays


def _nodes_from(arrays: Arrays, name: str) -> Nodes:
    grid, rows = Grid(_series(arrays, f"axis.{name}")), arrays.get(f"nodes.{name}")
    if asked := _series(arrays, f"asked.{name}"):
        return RefinedGrid(grid.axes, Grid(asked))
    if rows is None:
        return grid
    return GridWithPoints(grid, rows[len(grid) :]) if grid.axes else Scatter(rows)


def _series(arrays: Arrays, prefix: str) -> tuple[Floats, ...]:
    names = takewhile(arrays.__contains__, (f"{prefix}.{k}" for k in count()))
    return tuple(arrays[name] for name in names)
