"""The paper's convex operator: each leaf's next state and cost to go are one convex combination
of the nodes and their values (Yang 2020, section 3.1)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..algebra.term import Term, symbol, total
from ..common.arrays import Floats, Ints
from ..stage.model import Constraint, Variable, internal
from .program import Leaf, Program, scoped


class Support(NamedTuple):
    """The nodes that one leaf may put weight on: a row of coordinates, then the value, for each."""

    nodes: Ints
    points: Floats


def weight(leaf: Leaf, node: int) -> Variable:
    return scoped(Variable(lower=0, **internal("weight", node)), leaf.scope)


def with_weights(program: Program, supports: Sequence[Support]) -> Program:
    """Append the weights, and for each leaf a row per coordinate of its point and one for the sum.

    A weight's column is therefore (-point, 1) in its leaf's rows, and empty elsewhere. That is
    all that a back end needs to know to add one later.
    """
    variables: list[Variable] = []
    rows: list[Constraint] = []
    namings = [*(internal("combination", name) for name in program.states), internal("mixed_value")]
    for leaf, support in zip(program.leaves, supports, strict=True):
        weights = [weight(leaf, node) for node in support.nodes.tolist()]
        symbols = [symbol(variable.name) for variable in weights]
        sides = zip(leaf.point, support.points.T, namings, strict=True)
        own = [
            Constraint(body=coordinate - _dot(column, symbols), lower=0, upper=0, **naming)
            for coordinate, column, naming in sides
        ]
        everything = _dot(np.ones(len(symbols)), symbols)
        own.append(Constraint(body=everything, lower=1, upper=1, **internal("weights_sum")))
        variables += weights
        rows += [scoped(row, leaf.scope) for row in own]
    return program.extended(variables, rows)


def in_unit_box(program: Program) -> Program:
    """Measure each leaf's point from an origin and in spans, which become the last parameters."""
    count = len(program.states) + 1
    origin = [symbol(f"#origin[{axis}]") for axis in range(count)]
    span = [symbol(f"#span[{axis}]") for axis in range(count)]
    stretched = {leaf.future: origin[-1] + span[-1] * leaf.point[-1] for leaf in program.leaves}
    leaves = []
    for leaf in program.leaves:
        *after, future = leaf.point
        measured = [(y - o) / s for y, o, s in zip(after, origin, span, strict=False)]
        leaves.append(replace(leaf, point=(*measured, future)))
    parameters = (*program.parameters, *(term.name for term in (*origin, *span)))
    return replace(program.substituted(stretched), leaves=tuple(leaves), parameters=parameters)


def with_feasibility_cuts(program: Program, cuts: Sequence[Floats]) -> Program:
    """For each leaf: slope . next state + intercept <= 0, for each such row."""
    rows = []
    for leaf, own in zip(program.leaves, cuts, strict=True):
        for number, cut in enumerate(own):
            body, naming = _dot(cut[:-1], leaf.point[:-1]), internal("feasibility", number)
            rows.append(scoped(Constraint(body=body, upper=-cut[-1], **naming), leaf.scope))
    return program.extended([], rows) if rows else program


def _dot(numbers: Floats, terms: Sequence[Term]) -> Term:
    return total(zip(numbers.tolist(), terms, strict=True))
