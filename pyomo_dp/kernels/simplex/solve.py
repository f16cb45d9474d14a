"""One program: its relaxation, and a depth-first branch and bound where that is not exact."""

import numpy as np

from ...common.arrays import Floats
from .. import inlined, inner
from .basis import restart, sit
from .branching import EXACT, STUCK, split_of
from .curves import seat_curves
from .data import (
    CUTS,
    INFEASIBLE,
    OPTIMAL,
    TANGENTS,
    UNFINISHED,
    WEIGHTS,
    Future,
    Output,
    Program,
    Tree,
)
from .narrowing import narrow
from .output import record
from .pivots import optimise
from .proofs import proven_value
from .slots import empty_row, start_weights

_NO_BETTER = 1e-11  # of a value's terms
_PIVOTS_PER_ROW = 100  # after which a fresh start rids the inverse of its rounding
_REPAID = 20  # but not before so many times the pivots that the last start took


@inlined
def solve(
    program: Program, tree: Tree, future: Future, out: Output, item: int
) -> tuple[float, int]:
    """The optimum, or NaN if there is no proof; and how many nodes that took."""
    best, tolerance, verdict = np.inf, 0.0, UNFINISHED
    nodes = depth = 0
    while True:
        value, nodes = np.inf if verdict == INFEASIBLE else np.nan, nodes + 1
        if verdict == UNFINISHED and nodes < tree.most_nodes and not tree.halt[0]:
            value, size = _relaxation(program, future)
            tolerance = _NO_BETTER * size if value < best else tolerance
        j, left, right, extra = EXACT, 0.0, 0.0, np.inf
        if value < best - tolerance:
            extra = 0.0
            if program.may_branch:
                j, left, right, extra = split_of(program, future, tolerance)
        if value + extra < best:
            best = value + extra
            if out.z.shape[1] + out.duals.shape[1] + out.nodes.shape[1]:
                record(program, future, out, item)

        is_root, low, high, bound = depth == 0, -np.inf, np.inf, value
        if is_root and j != EXACT:
            _copy(tree.state, tree.saved[0])  # for the next program to start from
            depth = 1
        if is_root and j != EXACT and left == right:
            j = 0  # often the cells are mended just by what the rows imply
        elif np.isnan(value) or j == STUCK or (j != EXACT and depth == len(tree.saved)):
            best = np.nan
            break
        elif j != EXACT:
            low, high = _descend(tree, depth, program.basis.columns[j]["z"], j, left, right, value)
            depth += 1
        while j == EXACT and depth > 1:
            depth -= 1
            sibling = tree.siblings[depth]
            if sibling["bound"] < best - tolerance:
                _copy(tree.saved[depth], tree.state)
                j, low, high = sibling["column"], sibling["low"], sibling["high"]
                bound = sibling["bound"]
        if j == EXACT:
            break
        verdict = narrow(program, future, j, low, high, best - bound + tolerance)
    if depth:
        _copy(tree.saved[0], tree.state)
    return best, nodes


@inner
def _descend(
    tree: Tree, depth: int, z: float, j: int, left: float, right: float, bound: float
) -> tuple[float, float]:
    """The ends of the part that is nearer to the column's value. The other is kept for later."""
    _copy(tree.state, tree.saved[depth])
    sibling = tree.siblings[depth]
    sibling["column"], sibling["bound"] = j, bound
    if z - left <= right - z:
        sibling["low"], sibling["high"] = right, np.inf
        return -np.inf, left
    sibling["low"], sibling["high"] = -np.inf, left
    return right, np.inf


@inner
def _copy(source: Floats, target: Floats) -> None:
    for k in range(len(source)):
        target[k] = source[k]


@inlined
def _relaxation(program: Program, future: Future) -> tuple[float, float]:
    """Its value and the size of that. Whatever fails from an old basis is tried from none."""
    status = program.status[0]
    if status["age"] > _PIVOTS_PER_ROW * len(program.basis.places):
        status["is_started"] = False
    while True:
        is_fresh = not status["is_started"]
        if is_fresh:
            _start(program)
            if program.leaves.form == WEIGHTS:
                start_weights(program.basis, program.leaves, future)
        for b in range(len(program.bends)):
            column = program.basis.columns[program.bends[b]["value"]]
            sit(column, column["side"])
        verdict = optimise(program, future)
        if is_fresh:
            status["age"] *= -_REPAID
        if verdict == INFEASIBLE:
            return np.inf, 0.0
        value, size = proven_value(program, future) if verdict == OPTIMAL else (np.nan, 0.0)
        if not np.isnan(value):
            return value, size
        status["is_started"] = False
        if is_fresh:
            return value, size


@inner
def _start(program: Program) -> None:
    basis, leaves, status = program.basis, program.leaves, program.status[0]
    for leaf in range(len(leaves.slots)):
        for j in leaves.slots[leaf]:
            if leaves.form == CUTS:
                empty_row(basis, basis.columns[j])
            else:
                basis.columns[j]["upper"] = basis.columns[j]["ceiling"] = 0.0
                basis.columns[j]["vertex"] = -1
    for b in range(len(program.bends)):
        for slot in range(TANGENTS):
            empty_row(basis, basis.columns[program.bends[b]["first_slot"] + slot])
    restart(basis)
    seat_curves(program.curves, basis.vectors)
    status["age"], status["is_started"], status["is_priced"] = 0, True, False
