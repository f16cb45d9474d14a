"""Checks of a result against the program's own numbers, and every point of the tree.

For any duals, the optimum is at least the sum of each column's least cost less worth, which proves
a value. For any rho, rho @ A @ z must be zero, which refutes a program whose bounds keep it
positive.
"""

import numpy as np

from .. import inlined, inner, spliced
from .basis import add_up, combine, dot, ends, face, refine
from .curves import add_curves, cost_of_curves, function
from .data import (
    ALPHA,
    AT_LOWER,
    AT_UPPER,
    BASIC,
    CANCELLED,
    CUTS,
    DATA_ROUNDING,
    DOUBTFUL,
    DUAL,
    ENTRIES,
    EXPONENTIAL,
    FORMAL,
    INFEASIBLE,
    LAST_PLACE,
    LINEAR,
    LOWER,
    POWER,
    RHO,
    ROUNDING,
    SIZE,
    TOTAL,
    UNFINISHED,
    UNLIMITED,
    UPPER,
    WEIGHT,
    WEIGHTS,
    Basis,
    Curves,
    Future,
    Program,
    Record,
    Z,
)
from .lines import height_of
from .slots import lowest, on_weights

_MISSED = 1e-9  # of their terms: rows that cannot be met by more than this are infeasible
_MET = 1e-8  # likewise: the most by which an answer may miss one
_ACCURATE = 1e-8  # of the value
_FORGIVABLE = 1e-6  # of its terms
_LEAST_MOVE = 1e-9  # of a variable's size: what it costs to move so far need not be resolved


@inlined
def proven_value(program: Program, future: Future) -> tuple[float, float]:
    """The value of the point that the pivots reached, or NaN; and the size of its terms."""
    basis, curves, status = program.basis, program.curves, program.status[0]
    columns, vectors, has_curves = basis.columns, basis.vectors, curves.table.shape[1] > 0
    is_balanced = _tidy_and_add_up(basis, curves)
    if not is_balanced:
        refine(basis)
    for b in range(len(program.bends)):
        bend = program.bends[b]
        argument = columns[bend["argument"]]
        z = min(max(argument["z"], argument["floor"]), argument["ceiling"])
        height, _ = function(bend["is_exponential"], bend["power"], z)
        columns[bend["value"]]["z"] = bend["sign"] * height
    if len(program.bends) or not is_balanced:
        _tidy_and_add_up(basis, curves)
    if not status["is_priced"]:
        status["gap"], status["is_priced"] = _gap(program, future), True

    value, size, error = status["offset"], abs(status["offset"]), status["gap"]
    if has_curves:
        own, own_size, gap = cost_of_curves(curves, vectors)
        value, size, error = value + own, size + own_size, error + gap
    for j in range(program.variables):
        column = columns[j]
        term = column["own_cost"] * column["z"]
        later = column["price"] * height_of(column, basis.vertices) if column["is_line"] else 0.0
        value, size = value + term + later, size + abs(term) + abs(later)
        if abs(column["z"]) >= FORMAL and column["side"] != BASIC:
            return np.nan, size
    unbalanced, is_forgiven = 0.0, False
    for i in range(len(basis.places)):
        activity = columns[len(columns) - len(basis.places) + i]
        miss, rounding = _miss(activity, vectors[TOTAL, i]), vectors[DATA_ROUNDING, i]
        is_met = abs(miss) <= _MET * vectors[SIZE, i] + 8 * rounding
        if not (is_met or abs(miss) <= _doubt(program, i)):
            return np.nan, size
        # At the foot of a penalty the duals are huge although nothing is paid.
        error += abs(vectors[DUAL, i]) * (2 * LAST_PLACE * vectors[SIZE, i] + 1e-3 * rounding)
        unbalanced += abs(vectors[DUAL, i] * vectors[TOTAL, i])
        is_forgiven |= basis.places[i]["forgiven"] > 0
    # What was forgiven cannot be had at any price, so its duals only show that nothing is dear.
    if not (is_forgiven and unbalanced <= _FORGIVABLE * size):
        error += unbalanced
    error += 2 * LAST_PLACE * size
    if not (error <= _ACCURATE * abs(value) or error <= resolution(program)):
        return np.nan, size
    # A lower bound must be one, however near the optimum it is.
    return (value - error if program.leaves.form == CUTS else value), size


@inner
def _miss(activity: Record, total: float) -> float:
    """A row that does not bind may take up what its total is off by."""
    body = activity["z"] + total
    return body - min(max(body, activity["floor"]), activity["ceiling"])


@inner
def _doubt(program: Program, row: int) -> float:
    """What the rounding of the basic values can do to a row, whose own terms may all be zero.

    A value's doubt comes from the inverse, and a singular basis would excuse any miss. So it counts
    only while it is a speck of the value's own size."""
    basis, total = program.basis, 0.0
    for r in range(len(basis.places)):
        j = basis.places[r]["column"]
        column = basis.columns[j]
        for e in range(column["first_entry"], column["end_entry"]):
            if basis.entries[e]["row"] == row:
                size = 1.0 if _is_weight(program, j) else _sizes_in_rows(basis, column)[1]
                doubt = min(basis.places[r]["doubt"], _FORGIVABLE * size)
                total += abs(basis.entries[e]["value"]) * doubt
    return total


@spliced
def _tidy_and_add_up(basis: Basis, curves: Curves) -> bool:
    """Put each basic value within its bounds, and on any round number that rounding hides. True if
    the rows then balance to their last digits."""
    for r in range(len(basis.places)):
        column, doubt = basis.columns[basis.places[r]["column"]], basis.places[r]["doubt"]
        if column["side"] == BASIC:
            z = column["z"]
            whole = np.rint(z) if column["is_integer"] else 0.0
            z = whole if abs(z - whole) <= doubt else z
            above, below = z - column["lower"], column["upper"] - z
            if min(above, below) <= doubt:
                z = column["lower"] if above <= below else column["upper"]
            column["z"] = z
    add_up(basis.columns, basis.entries, basis.vectors, True)
    if curves.table.shape[1]:
        add_curves(curves, basis.vectors)
    is_balanced = True
    for i in range(len(basis.places)):
        is_balanced &= abs(basis.vectors[TOTAL, i]) <= 0.1 * ROUNDING * basis.vectors[SIZE, i]
    return is_balanced


@inner
def _gap(program: Program, future: Future) -> float:
    """Find the duals afresh, and how far the linear columns and the weights could still bring the
    objective down."""
    basis, leaves, gap = program.basis, program.leaves, 0.0
    for r in range(len(basis.places)):
        column = basis.columns[basis.places[r]["column"]]
        basis.places[r]["share"] = column["cost"] if column["side"] == BASIC else column["worth"]
    combine(basis, DUAL, 0.0)
    is_rough = False
    for r in range(len(basis.places)):
        place = basis.places[r]
        worth, size = dot(basis.columns[place["column"]], basis.entries, basis.vectors, DUAL)
        place["share"] -= worth
        is_rough |= abs(place["share"]) > 1e-14 * size
    if is_rough:
        combine(basis, DUAL, 1.0)
    for j in range(len(basis.columns)):
        column = basis.columns[j]
        column["worth"], size = dot(column, basis.entries, basis.vectors, DUAL)
        if column["is_line"]:
            face(column, basis.vertices, column["worth"] - column["cost"])
        reduced = column["cost"] - column["worth"]
        is_on_a_bound = column["side"] == AT_LOWER or column["side"] == AT_UPPER
        if reduced == 0 or (is_on_a_bound and reduced * column["side"] > 0):
            continue
        least, most = ends(column, basis.vertices)
        way = min(most - least, 1.0) if _is_weight(program, j) else most - least
        if abs(reduced) <= CANCELLED * size + ROUNDING * column["peak"] and way > 0:
            # This is rounding, which counts only as far as the column could matter to its rows.
            way = min(way, 10 * _sizes_in_rows(basis, column)[1])
        gap += abs(reduced) * way
    if leaves.form == WEIGHTS:
        for leaf in range(len(leaves.tables)):
            size = on_weights(basis, leaves, future.frame, leaf, DUAL, 0)
            point, reduced = lowest(basis.columns, leaves, future, leaf, -ROUNDING * size)
            gap += -reduced if point >= 0 else 0.0
    return gap


@spliced
def _is_weight(program: Program, j: int) -> bool:
    return program.variables <= j < len(program.basis.columns) - len(program.basis.places)


@inner
def _sizes_in_rows(basis: Basis, column: Record) -> tuple[float, float]:
    """The least and the largest z at which the column is as large as one of its rows."""
    least, largest = np.inf, 0.0
    for e in range(column["first_entry"], column["end_entry"]):
        entry = basis.entries[e]
        if entry["value"] != 0 and basis.vectors[SIZE, entry["row"]] > 0:
            size = basis.vectors[SIZE, entry["row"]] / abs(entry["value"])
            least, largest = min(least, size), max(largest, size)
    return least, largest


@inner
def resolution(program: Program) -> float:
    """The size below which a value counts as zero: the cost of the cheapest least move."""
    basis, table, least = program.basis, program.curves.table, np.inf
    for j in range(program.variables):
        column = basis.columns[j]
        size = _known_size(column["z"], _sizes_in_rows(basis, column)[0])
        way = min(size, column["ceiling"] - column["floor"])
        for cost in (column["own_cost"], column["cost"]):
            if abs(cost) * way > 0:
                least = min(least, abs(cost) * way)
    for k in range(table.shape[1]):
        in_rows = np.inf
        for r in range(len(program.curves.rows)):
            size, entry = basis.vectors[SIZE, program.curves.rows[r]], table[ENTRIES + r, k]
            in_rows = min(in_rows, size / abs(entry)) if size and entry else in_rows
        way = min(_known_size(table[Z, k], in_rows), table[UPPER, k] - table[LOWER, k])
        z = table[Z, k] if table[Z, k] != 0 else way
        _, slope = function(table[EXPONENTIAL, k], table[POWER, k], z)
        move = abs(table[LINEAR, k] + table[WEIGHT, k] * slope) * way
        if move > 0:
            least = min(least, move)
    return _LEAST_MOVE * least if least < np.inf else 0.0


@inner
def _known_size(z: float, in_rows: float) -> float:
    """Zero if nothing tells. A range alone does not, since it may be a formality."""
    size = min(abs(z), in_rows) if z else in_rows
    return size if size < np.inf else 0.0


@inner
def dead_end(program: Program, future: Future) -> int:
    """Nothing stops the climb. That is INFEASIBLE if rho proves it, and UNFINISHED if the rows are
    missed by too little to count."""
    basis, leaves, table = program.basis, program.leaves, program.curves.table
    miss = size = rounding = 0.0
    finest, steepest = np.inf, np.inf
    for i in range(len(basis.places)):
        rounding += 8 * abs(basis.vectors[RHO, i]) * basis.vectors[DATA_ROUNDING, i]
    for j in range(len(basis.columns)):
        column = basis.columns[j]
        product, terms = dot(column, basis.entries, basis.vectors, RHO)
        if abs(product) > CANCELLED * terms and not _is_weight(program, j):
            least, most = ends(column, basis.vertices)
            term = product * (least if product > 0 else most)
            miss, size = miss + term, size + abs(term)
            finest = min(finest, abs(product) * (most - least)) if most > least else finest
    for k in range(table.shape[1]):
        alpha = table[ALPHA, k]
        if alpha != 0:
            term = -alpha * (table[UPPER, k] if alpha > 0 else table[LOWER, k])
            miss, size = miss + term, size + abs(term)
            if alpha < 0 and table[LOWER, k] == 0 and not table[EXPONENTIAL, k]:
                steepest = min(steepest, table[POWER, k])
    if leaves.form == WEIGHTS:
        for leaf in range(len(leaves.tables)):
            size += on_weights(basis, leaves, future.frame, leaf, RHO, 0)
            for d in range(leaves.affine.shape[1]):
                leaves.affine[0, d] = -leaves.affine[0, d]
            miss += lowest(basis.columns, leaves, future, leaf, UNLIMITED)[1]
    if not size < np.inf:
        return DOUBTFUL
    # A logarithm or a negative power is undefined at zero.
    if steepest <= 0 and miss >= -4 * LAST_PLACE * size:
        return INFEASIBLE
    margin = _MISSED * size + rounding
    if miss > margin:
        # If all the terms are specks beside the variables' ranges, they may be rounding themselves.
        are_specks = finest < np.inf and size <= ROUNDING * finest
        return DOUBTFUL if are_specks else INFEASIBLE
    # A root makes much of a speck, so one is taken to be zero only if it must be just that.
    least = -margin if steepest >= 1 else -4 * LAST_PLACE * size
    return UNFINISHED if miss >= least else DOUBTFUL
