"""The iteration: climb the lower bound until the rows balance.

A basic column that is out of bounds is put on that bound, and so becomes loose. The duals then
move by -step * rho, where rho mixes the loose places' rows of the inverse, so each column's worth
rises by step * alpha. The bound's slope along that way is -sum(alpha * z). It falls at each kink,
where a column jumps to the other end of a segment, and smoothly with the curves. The climb stops
where it reaches zero, and if that is at a kink, the kink's column becomes basic.
"""

import numpy as np

from .. import inlined, inner, spliced
from .basis import add_up, balance, combine, dot, enter, face, go_to_segment, rest, sit
from .curves import (
    add_curves,
    aim_curves,
    hold_roots,
    move_curves,
    newton_shares,
    step_to_use,
    used,
)
from .data import (
    AT_LOWER,
    AT_UPPER,
    BASIC,
    CANCELLED,
    CUTS,
    DOUBTFUL,
    DUAL,
    FORMAL,
    FREE,
    OPTIMAL,
    RHO,
    ROUNDING,
    UNFINISHED,
    UNLIMITED,
    WEIGHTS,
    Basis,
    Curves,
    Future,
    Program,
    Record,
    Records,
)
from .proofs import dead_end
from .slots import add_cuts, add_tangents, entering_weight

_SPECK = 1e3  # times a basic value's usual rounding
_NEEDLESSLY_FAR = 1e6  # a column that is indifferent does not stay on a bound beyond this
# Most climbs end at one of the first kinks. With a thousand free actions, one passes hundreds.
_PICKED_ONE_BY_ONE = 16


@inlined
def optimise(program: Program, future: Future) -> int:
    basis, curves, status = program.basis, program.curves, program.status[0]
    has_curves = curves.table.shape[1] > 0
    for r in range(len(basis.places)):
        basis.places[r]["forgiven"] = 0.0
    # From a fresh start, each leaf may have to walk across the whole hull.
    walks = len(program.leaves.tables) * 20 * int(np.sqrt(len(future.forest.points)))
    for _ in range(200 + 20 * len(basis.places) + 200 * len(program.bends) + walks):
        add_up(basis.columns, basis.entries, basis.vectors, False)
        if has_curves:
            add_curves(curves, basis.vectors)
        worst, loose = balance(basis)
        if worst < 0:
            is_changed = program.leaves.form == CUTS and add_cuts(basis, program.leaves, future)
            if len(program.bends) and add_tangents(basis, program.bends):
                is_changed = True
            if is_changed or (not status["is_priced"] and _come_back(basis.columns)):
                status["is_priced"] = False
                continue
            return OPTIMAL
        place = basis.places[worst]
        column = basis.columns[place["column"]]
        if column["side"] == BASIC:
            sit(column, AT_LOWER if place["excess"] > 0 else AT_UPPER)
            loose += 1
        if not (has_curves and loose > 1 and newton_shares(basis, curves, program.scratch)):
            place["share"] = np.sign(place["excess"])
        status["age"], status["is_priced"] = status["age"] + 1, False
        verdict = _climb(program, future)
        if verdict != UNFINISHED:
            return verdict
    return DOUBTFUL


@inner
def _come_back(columns: Records) -> bool:
    """A far bound that nothing asks for would drown the rows in rounding."""
    has_moved = False
    for j in range(len(columns)):
        column = columns[j]
        if abs(column["z"]) > _NEEDLESSLY_FAR and column["side"] != BASIC:
            before = column["z"]
            if abs(column["cost"] - column["worth"]) <= ROUNDING * abs(column["cost"]):
                rest(column)
            has_moved |= column["z"] != before
    return has_moved


@inlined
def _climb(program: Program, future: Future) -> int:
    basis, curves, kinks = program.basis, program.curves, program.kinks
    has_curves = curves.table.shape[1] > 0
    combine(basis, RHO, 0.0)
    slope, candidates = _aim(basis, kinks)
    by_curves = aim_curves(curves, basis.vectors) if has_curves else 0.0
    if slope - by_curves < 0.1 * _promised(basis):
        return UNFINISHED if _forgive(basis, _SPECK) else DOUBTFUL
    count, is_blocked = _in_order(basis, kinks, candidates, slope, by_curves)
    if program.leaves.form == WEIGHTS:
        limit = kinks[count - 1]["ratio"] if is_blocked else UNLIMITED
        weight, ratio = entering_weight(basis, program.leaves, future, limit)
        if weight >= 0:
            while count and kinks[count - 1]["ratio"] >= ratio:
                count -= 1
            kink = kinks[count]
            kink["ratio"], kink["drop"], kink["column"] = ratio, np.inf, weight
            kink["before"], count, is_blocked = _slope_after(kinks, count, slope), count + 1, True

    target = _slope_after(kinks, count, slope)
    if not is_blocked:
        most, _, size = used(curves, UNLIMITED) if has_curves else (0.0, 0.0, 0.0)
        if not has_curves or target - most >= -ROUNDING * (abs(target) + size):
            verdict = dead_end(program, future)
            if verdict != UNFINISHED:
                return verdict
            if has_curves and hold_roots(curves):
                return UNFINISHED
            # The rows miss by rounding alone. Go as far as anything can, and then let them be.
            is_blocked, target = count > 0, most
            if not is_blocked and most - by_curves <= ROUNDING * size:
                _forgive(basis, np.inf)
                return UNFINISHED

    passed, step = count - 1, np.nan
    if has_curves:
        passed, step = _among_curves(curves, kinks, count, is_blocked, target)
    is_at_a_kink = np.isnan(step)
    for k in range(passed + 1 if is_at_a_kink else passed):
        column = basis.columns[kinks[k]["column"]]
        if column["is_line"]:
            go_to_segment(column, basis.vertices, kinks[k]["vertex"])
        if k < passed:
            sit(column, AT_UPPER if column["alpha"] > 0 else AT_LOWER)
    if is_at_a_kink:
        column = basis.columns[kinks[passed]["column"]]
        step = max((column["cost"] - column["worth"]) / column["alpha"], 0.0)
    for j in range(len(basis.columns)):
        column = basis.columns[j]
        worth = column["worth"] + step * column["alpha"]
        column["worth"] = worth if abs(worth) > 1e-15 * abs(column["worth"]) else 0.0
        column["peak"] = max(column["peak"], abs(worth))
    for i in range(len(basis.places)):
        basis.vectors[DUAL, i] -= step * basis.vectors[RHO, i]
    if has_curves:
        move_curves(curves, step)
    if is_at_a_kink and not enter(basis, kinks[passed]["column"]):
        return DOUBTFUL
    return UNFINISHED


@inner
def _aim(basis: Basis, kinks: Records) -> tuple[float, int]:
    """Find the alphas, and each column's first kink. Returns the slope, and how many have one."""
    slope, count = 0.0, 0
    for j in range(len(basis.columns)):
        column = basis.columns[j]
        column["alpha"] = 0.0
        if column["side"] == BASIC:
            continue
        product, size = dot(column, basis.entries, basis.vectors, RHO)
        if abs(product) <= CANCELLED * size:
            continue
        column["alpha"] = alpha = -product
        slope -= alpha * column["z"]
        if column["is_line"]:
            face(column, basis.vertices, alpha)
        can_move = column["side"] == FREE or alpha * column["side"] > 0
        if can_move and (column["lower"] < column["upper"]):
            end = column["upper"] if alpha > 0 else column["lower"]
            _describe(kinks[count], column, j, column["vertex"], column["cost"], column["z"], end)
            count += 1
    return slope, count


@inner
def _describe(
    kink: Record, column: Record, j: int, vertex: int, cost: float, start: float, end: float
) -> None:
    alpha = column["alpha"]
    # The second term makes the largest pivot win among equals.
    tie = (1e-15 * abs(cost) + 1e-200) / abs(alpha)
    kink["ratio"] = max((cost - column["worth"]) / alpha, 0.0) + tie
    kink["drop"] = alpha * (end - start) if max(abs(start), abs(end)) < FORMAL else np.inf
    kink["column"], kink["vertex"] = j, vertex


@inner
def _in_order(
    basis: Basis, kinks: Records, candidates: int, slope: float, by_curves: float
) -> tuple[int, bool]:
    """Sort the kinks as far as the climb could go if the curves kept still. Returns how many those
    are, and whether the last one stops it."""
    count, enough = 0, by_curves + CANCELLED * abs(slope - by_curves)
    unsorted = 0  # where the kinks begin that may be less than the next one
    while count < candidates:
        if count == _PICKED_ONE_BY_ONE:
            _sort(kinks, count, candidates)
            unsorted = candidates
        first = count
        for k in range(max(count + 1, unsorted), candidates):
            first = k if kinks[k]["ratio"] < kinks[first]["ratio"] else first
        kink = kinks[count]
        _swap(kink, kinks[first])
        kink["before"], slope, count = slope, slope - kink["drop"], count + 1
        if slope <= enough or candidates + 2 > len(kinks):
            return count, True
        column = basis.columns[kink["column"]]
        vertex = kink["vertex"] + (1 if column["alpha"] > 0 else -1)
        if column["is_line"] and column["first_vertex"] <= vertex <= column["last_vertex"]:
            left = max(basis.vertices[vertex]["x"], column["floor"])
            right = min(basis.vertices[vertex + 1]["x"], column["ceiling"])
            start, end = (left, right) if column["alpha"] > 0 else (right, left)
            cost = column["own_cost"] + column["price"] * basis.vertices[vertex]["slope"]
            _describe(kinks[candidates], column, kink["column"], vertex, cost, start, end)
            candidates += 1
    return count, False


@inner
def _sort(kinks: Records, start: int, end: int) -> None:
    """By ratio, in place (Shell's method)."""
    gap = end - start
    while gap > 1:
        gap = gap // 3 + 1 if gap > 2 else 1
        for last in range(start + gap, end):
            k = last
            while k - gap >= start and kinks[k]["ratio"] < kinks[k - gap]["ratio"]:
                _swap(kinks[k], kinks[k - gap])
                k -= gap


@spliced
def _swap(kink: Record, other: Record) -> None:
    kink["ratio"], other["ratio"] = other["ratio"], kink["ratio"]
    kink["drop"], other["drop"] = other["drop"], kink["drop"]
    kink["column"], other["column"] = other["column"], kink["column"]
    kink["vertex"], other["vertex"] = other["vertex"], kink["vertex"]


@inner
def _slope_after(kinks: Records, count: int, slope: float) -> float:
    return kinks[count - 1]["before"] - kinks[count - 1]["drop"] if count else slope


@inner
def _among_curves(
    curves: Curves, kinks: Records, count: int, is_blocked: bool, target: float
) -> tuple[int, float]:
    """How many kinks the climb passes, and its step; which is NaN if it stops at the next kink."""
    passed, last = 0, count - 1 if is_blocked else count
    while passed < last:
        middle = (passed + last) // 2
        kink = kinks[middle]
        if kink["before"] - kink["drop"] <= used(curves, kink["ratio"])[0]:
            last = middle
        else:
            passed = middle + 1
    near, far = kinks[passed - 1]["ratio"] if passed else 0.0, UNLIMITED
    if passed < count:
        target, far = kinks[passed]["before"], kinks[passed]["ratio"]
        if target >= used(curves, far)[0]:
            return passed, np.nan
    return passed, step_to_use(curves, target, near, far)


@inner
def _promised(basis: Basis) -> float:
    """The slope that the excesses promise. If it is not there, they are the inverse's rounding."""
    total = 0.0
    for r in range(len(basis.places)):
        total += basis.places[r]["share"] * basis.places[r]["excess"]
    return total


@inner
def _forgive(basis: Basis, most: float) -> bool:
    """Let the direction's places be amiss. False if one is so by over `most` times its rounding."""
    for r in range(len(basis.places)):
        place = basis.places[r]
        if place["share"] != 0 and abs(place["excess"]) > place["doubt"]:
            if abs(place["excess"]) > most * (place["doubt"] - place["forgiven"]):
                return False
            place["forgiven"] = 2 * abs(place["excess"])
    return True
