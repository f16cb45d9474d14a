"""Write down the variables, duals and weights of an answer."""

from ...common.arrays import Floats, Ints
from .. import inner
from .data import (
    DUAL,
    WEIGHTS,
    Future,
    Output,
    Program,
    Z,
)
from .lines import lowest_line, snapped


@inner
def record(program: Program, future: Future, out: Output, item: int) -> None:
    basis, leaves, variables = program.basis, program.leaves, program.variables
    for j in range(out.z.shape[1]):
        if j < variables:
            out.z[item, j] = basis.columns[j]["z"]
        else:
            out.z[item, j] = program.curves.table[Z, j - variables]
    for i in range(out.duals.shape[1]):
        out.duals[item, i] = basis.vectors[DUAL, i]
    width = out.nodes.shape[1] // len(leaves.tables)
    for leaf in range(len(leaves.tables) if width else 0):
        nodes, weights = out.nodes[item, leaf * width :], out.weights[item, leaf * width :]
        if leaves.form == WEIGHTS:
            for slot in range(width):
                column = basis.columns[leaves.slots[leaf, slot]]
                nodes[slot], weights[slot] = future.nodes[column["vertex"]], column["z"]
        else:
            _weights_on_a_line(program, future, leaf, nodes, weights)


@inner
def _weights_on_a_line(
    program: Program, future: Future, leaf: int, nodes: Ints, weights: Floats
) -> None:
    columns, vertices, leaves = program.basis.columns, program.basis.vertices, program.leaves
    line, table = columns[leaves.points[leaf, future.axis]], leaves.tables[leaf]
    if program.is_local:
        point = leaves.point
        for d in range(point.shape[1]):
            point[0, d] = point[1, d] = columns[leaves.points[leaf, d]]["z"]
        first, end = future.axes[0, future.axis], future.axes[0, future.axis + 1]
        tick, share = snapped(future.ticks, first, end, line["z"])
        _, left = lowest_line(future, table, point, tick, share)
        right = left + future.axes[1, future.axis] if share else left
    else:
        below, above = vertices[line["vertex"]], vertices[line["vertex"] + 1]
        left, right, width = below["node"], above["node"], above["x"] - below["x"]
        share = min(max((line["z"] - below["x"]) / width, 0.0), 1.0) if width else 0.0
    first_node = table * future.values.shape[1]
    nodes[0], nodes[1] = first_node + left, first_node + right
    weights[0], weights[1] = 1 - share, share
