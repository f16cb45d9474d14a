"""The paper's local operator: weights on the corners of one cell only (Yang 2020, section 4.2).

Along each axis the cell is named in binary by its Gray code, so that neighbours differ in one bit
(Vielma and Nemhauser's logarithmic formulation). Its relaxation is as tight as any can be: the
weights and bits of one leaf have only integer vertices.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..algebra.intervals import tighten
from ..algebra.term import add, symbol
from ..common.arrays import Floats, Ints
from ..grids import Grid
from ..stage.model import Constraint, Variable, internal
from .convex import Support, weight, with_weights
from .program import Leaf, Program, scoped

Spans = tuple[tuple[range, ...], ...]  # for each leaf and axis, the ticks that it may use


def ticks_in_reach(program: Program, grid: Grid, parameters: Floats | None = None) -> Spans:
    """For one row of the program's parameters, if it has any."""
    rows = program.rows if parameters is None else program.at(parameters).rows
    reach = tighten(
        [(row.body, row.bounds) for row in rows],
        {variable.name: variable.bounds for variable in program.variables},
        [variable.name for variable in program.variables if variable.integer],
    )
    return tuple(
        tuple(
            _ticks_around(axis, *reach[y.name])
            for axis, y in zip(grid.axes, leaf.point, strict=False)
        )
        for leaf in program.leaves
    )


def with_cells(program: Program, grid: Grid, values: Sequence[Floats]) -> Program:
    """Close the program over the cells in reach; `values` has an array for each leaf."""
    supports, positions = [], []
    for table, spans in zip(values, ticks_in_reach(program, grid), strict=True):
        index = np.array([part.ravel() for part in np.meshgrid(*spans, indexing="ij")], dtype=int)
        nodes = np.ravel_multi_index(tuple(index), grid.shape)
        feasible = np.isfinite(table[nodes])
        index, nodes = index[:, feasible], nodes[feasible]
        coordinates = [axis[i] for axis, i in zip(grid.axes, index, strict=True)]
        supports.append(Support(nodes, np.column_stack([*coordinates, table[nodes]])))
        positions.append(index)
    return _closed(program, supports, positions)


def with_windows(program: Program, shapes: Sequence[tuple[int, ...]]) -> Program:
    """The same over a box of nodes for each leaf, which may lie anywhere on any grid.

    Each node has 1 for its coordinates and its value, for a back end to overwrite. Each leaf's
    point is measured from an origin, and these become the last parameters. Then the nodes 1e9 and
    1e9 + 1 do not look alike to a solver.
    """
    leaves, origins = [], []
    for number, leaf in enumerate(program.leaves):
        own = [f"#origin[{axis}]@{number}" for axis in range(len(leaf.point))]
        point = tuple(y - symbol(name) for y, name in zip(leaf.point, own, strict=True))
        leaves.append(replace(leaf, point=point))
        origins += own
    program = replace(program, leaves=tuple(leaves), parameters=(*program.parameters, *origins))
    positions = [np.indices(shape).reshape(len(shape), -1) for shape in shapes]
    supports = [
        Support(np.arange(math.prod(shape)), np.ones((math.prod(shape), len(shape) + 1)))
        for shape in shapes
    ]
    return _closed(program, supports, positions)


def _closed(program: Program, supports: Sequence[Support], positions: Sequence[Ints]) -> Program:
    """`positions` has for each leaf the (axes, nodes) ticks of its support."""
    bits, rows = [], []
    for leaf, support, index in zip(program.leaves, supports, positions, strict=True):
        for state, position in zip(program.states, index, strict=True):
            own_bits, own_rows = _one_cell(leaf, state, support.nodes, position)
            bits += own_bits
            rows += own_rows
    return with_weights(program, supports).extended(bits, rows)


def _ticks_around(axis: Floats, low: float, high: float) -> range:
    first = np.searchsorted(axis, low, side="right") - 1
    last = np.searchsorted(axis, high, side="left")
    return range(np.clip(first, 0, len(axis) - 1), np.clip(last, 0, len(axis) - 1) + 1)


def _one_cell(
    leaf: Leaf, state: str, nodes: Ints, position: Ints
) -> tuple[list[Variable], list[Constraint]]:
    """Bits and rows that confine the weights to two neighbouring positions along one axis."""
    if not len(nodes) or np.ptp(position) < 2:
        return [], []
    cells = int(np.ptp(position))
    before, after = (np.clip(position - position.min() - step, 0, cells - 1) for step in (1, 0))
    codes = before ^ (before >> 1), after ^ (after >> 1)
    weights = np.array([symbol(weight(leaf, node).name) for node in nodes.tolist()])
    bits, rows = [], []
    for place in range((cells - 1).bit_length()):
        index = state, place
        binary = Variable(lower=0, upper=1, integer=True, **internal("cell", index))
        bit = scoped(binary, leaf.scope)
        bits.append(bit)
        # A node may have weight only if a cell on one side of it agrees with the bit.
        ones, is_set = sum((code >> place) & 1 for code in codes), symbol(bit.name)
        sides = {
            "cell_bit_set": add(weights[ones == 2]) - is_set,
            "cell_bit_clear": add(weights[ones == 0]) - (1 - is_set),
        }
        for family, body in sides.items():
            row = Constraint(body=body, upper=0, **internal(family, index))
            rows.append(scoped(row, leaf.scope))
    return bits, rows
