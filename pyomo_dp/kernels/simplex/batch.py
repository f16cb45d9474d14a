"""One program after another: work out its numbers, and solve it from the last one's duals."""

import numpy as np

from ...common.arrays import Floats, Ints
from .. import compiled_in_place, inlined
from .basis import seat, sit
from .curves import are_convex, is_any_held, seat_curves
from .data import (
    COEFFICIENT,
    COST,
    DATA_ROUNDING,
    DOUBTFUL,
    INFEASIBLE,
    LAST_PLACE,
    LINES,
    OF_A_CURVE,
    PRICE,
    SHIFT,
    UNFINISHED,
    Future,
    Output,
    Program,
    Records,
    Tree,
)
from .lines import follow, hull
from .proofs import resolution
from .solve import solve

_SAMPLED = 64  # one program in so many tells the resolution
_PATIENCE = 3  # programs that use up all their nodes, before the rest are left to a solver


@compiled_in_place
def solve_batch(
    program: Program,
    tree: Tree,
    future: Future,
    formulas: Records,
    monomials: Records,
    parameters: Floats,
    tables: Ints,
    order: Ints,
    hull_ends: Ints,
    out: Output,
) -> float:
    """`tables` has one row, or one for each program; `order` may be empty; `hull_ends` has -1 for
    each table. Returns the size below which a value counts as zero."""
    status, count, least = program.status[0], len(parameters), 0.0
    too_hard = skipped = 0
    status["is_started"] = False
    for leaf in range(len(program.leaves.tables)):
        program.leaves.tables[leaf] = -1
    for turn in range(count):
        if tree.halt[0]:
            break
        item = order[turn] if len(order) else turn
        verdict = _use_tables(program, future, tables[min(item, len(tables) - 1)], hull_ends)
        if too_hard >= _PATIENCE and 2 * too_hard > turn - skipped:
            verdict, skipped = DOUBTFUL, skipped + 1
        if verdict == UNFINISHED:
            verdict = _use_numbers(program, formulas, monomials, parameters[item])
        if verdict == UNFINISHED:
            out.values[item], nodes = solve(program, tree, future, out, item)
            too_hard += nodes >= tree.most_nodes
            if len(program.curves.rows) and is_any_held(program.curves):
                status["is_started"] = False
                out.values[item] = np.nan if out.duals.shape[1] else out.values[item]
            if turn % _SAMPLED == 0 and out.values[item] < np.inf:
                least = max(least, resolution(program))
        else:
            out.values[item] = np.inf if verdict == INFEASIBLE else np.nan
            status["is_started"] = False
    return least


@inlined
def _use_tables(program: Program, future: Future, tables: Ints, hull_ends: Ints) -> int:
    """Each table's hull has its own room among the vertices, and is found when first needed."""
    basis, leaves, status = program.basis, program.leaves, program.status[0]
    room = len(future.nodes) + 2
    for leaf in range(len(tables)):
        table = tables[leaf]
        if table == leaves.tables[leaf]:
            continue
        leaves.tables[leaf], status["is_priced"] = -1, False
        if leaves.form == LINES:
            status["free_vertex"], start = len(hull_ends) * room, table * room
            if hull_ends[table] < 0:
                hull_ends[table] = hull(future, table, leaves.limits[leaf], basis.vertices, start)
            line = basis.columns[leaves.points[leaf, future.axis]]
            if not follow(line, basis.vertices, start, hull_ends[table]):
                return INFEASIBLE
            seat(line, basis.vertices)
        else:
            status["is_started"], root = False, future.forest.links[future.forest.roots[table]]
            if root[0] == root[1]:
                return INFEASIBLE
        leaves.tables[leaf] = table
    return UNFINISHED


@inlined
def _use_numbers(
    program: Program, formulas: Records, monomials: Records, parameters: Floats
) -> int:
    basis, table, status = program.basis, program.curves.table, program.status[0]
    have_curves_changed = not status["is_started"]
    for f in range(len(formulas)):
        formula = formulas[f]
        value, size = formula["constant"], formula["size"]
        for m in range(formula["first"], formula["end"]):
            monomial = monomials[m]
            term = monomial["weight"] * parameters[monomial["left"]]
            term *= parameters[monomial["right"]] if monomial["right"] >= 0 else 1.0
            value, size = value + term, size + abs(term)
        if not abs(value) < np.inf:
            return INFEASIBLE
        kind, index = formula["kind"], formula["index"]
        if kind == SHIFT:
            column = basis.columns[index]
            column["lower"] = column["floor"] = formula["lower"] - value
            column["upper"] = column["ceiling"] = formula["upper"] - value
            basis.vectors[DATA_ROUNDING, formula["row"]] = LAST_PLACE * size
            sit(column, column["side"])
        elif kind in (COST, PRICE):
            column = basis.columns[index]
            if value != (column["own_cost"] if kind == COST else column["price"]):
                if kind == COST:
                    column["own_cost"] = column["cost"] = value
                else:
                    column["price"] = value
                seat(column, basis.vertices)
                status["is_priced"] = False
        elif kind == COEFFICIENT:
            if value != basis.entries[index]["value"]:
                basis.entries[index]["value"], status["is_started"] = value, False
        elif kind == OF_A_CURVE:
            have_curves_changed |= value != table[formula["row"], index]
            table[formula["row"], index] = value
        else:
            status["offset"] = value
    if have_curves_changed and table.shape[1]:
        if not are_convex(table):
            return DOUBTFUL
        seat_curves(program.curves, basis.vectors)
    return UNFINISHED
