"""Columns with a smooth, strictly convex cost: a power, a logarithm or an exponential.

Each sits where the slope of its cost equals its worth, which has a closed form. So the lower bound
is smooth in the duals, and its Hessian is minus  sum_k (dz_k / dslope_k) a_k a_k'.  Newton's
direction for the loose places comes from that. Squares come first, in loops without branches.
"""

import numpy as np

from ...common.arrays import Floats
from .. import inner
from .data import (
    ALPHA,
    BASIC,
    CANCELLED,
    DUAL,
    ENTRIES,
    EXPONENTIAL,
    FAR,
    LINEAR,
    LOWER,
    POWER,
    RHO,
    ROUNDING,
    SIZE,
    SLOPE,
    SPARE,
    TOTAL,
    UNLIMITED,
    UPPER,
    WEIGHT,
    Basis,
    Curves,
    Z,
)

_SAME = 1e-14  # of the terms of a sum
_MOST_TRIALS = 80


@inner
def function(is_exponential: float, power: float, z: float) -> tuple[float, float]:
    """Its value and its slope."""
    if is_exponential:
        return np.exp(z), np.exp(z)
    if power == 0:
        return np.log(z), 1 / z
    if z == 0:
        return 0.0**power, power * 0.0 ** (power - 1)
    value = abs(z) ** power
    return value, power * value / z


@inner
def response(table: Floats, k: int, slope: float) -> tuple[float, float]:
    """Where a curve sits at this slope, and how fast it moves with it."""
    power, ratio = table[POWER, k], slope / table[WEIGHT, k]
    if table[EXPONENTIAL, k]:
        z, rate = (np.log(ratio) if ratio > 0 else -np.inf), 1 / slope
    else:
        ratio = ratio / power if power else ratio
        if power > 1:
            z = np.copysign(abs(ratio) ** (1 / (power - 1)), ratio)
        elif ratio <= 0:
            z = np.inf
        else:
            z = ratio ** (1 / (power - 1)) if power else 1 / ratio
        rate = z / ((power - 1) * slope) if slope else 0.0
        rate = 0.5 / table[WEIGHT, k] if power == 2 else rate
    held = min(max(z, table[LOWER, k], -FAR), table[UPPER, k], FAR)
    return held, rate if held == z else 0.0


@inner
def are_convex(table: Floats) -> bool:
    for k in range(table.shape[1]):
        power = table[POWER, k]
        bend = 1.0 if table[EXPONENTIAL, k] else power * (power - 1) if power else -1.0
        if not table[WEIGHT, k] * bend > 0:
            return False
    return True


@inner
def _times(curves: Curves, vectors: Floats, which: int, out: int) -> None:
    """Each curve's column times a row of the vectors, with the size of its terms as SPARE."""
    table = curves.table
    for k in range(table.shape[1]):
        table[out, k] = table[SPARE, k] = 0.0
    for r in range(len(curves.rows)):
        factor = vectors[which, curves.rows[r]]
        if factor != 0:
            for k in range(table.shape[1]):
                term = factor * table[ENTRIES + r, k]
                table[out, k] += term
                table[SPARE, k] += abs(term)


@inner
def seat_curves(curves: Curves, vectors: Floats) -> None:
    table = curves.table
    _times(curves, vectors, DUAL, SLOPE)
    for k in range(table.shape[1]):
        table[SLOPE, k], table[ALPHA, k] = table[SLOPE, k] - table[LINEAR, k], 0.0
    move_curves(curves, 0.0)


@inner
def move_curves(curves: Curves, step: float) -> None:
    table = curves.table
    for k in range(table.shape[1]):
        slope = table[SLOPE, k] + step * table[ALPHA, k]
        table[SLOPE, k] = slope if abs(slope) >= _SAME * abs(table[SLOPE, k]) else 0.0
    for k in range(curves.squares):
        z = 0.5 * table[SLOPE, k] / table[WEIGHT, k]
        table[Z, k] = min(max(z, table[LOWER, k]), table[UPPER, k])
    for k in range(curves.squares, table.shape[1]):
        table[Z, k], _ = response(table, k, table[SLOPE, k])


@inner
def hold_roots(curves: Curves) -> bool:
    """Where the climb has no end, put the roots that it drives towards zero there, at an infinite
    slope. No duals attain that. False if there is none."""
    table, is_any = curves.table, False
    for k in range(curves.squares, table.shape[1]):
        if table[ALPHA, k] < 0 and table[LOWER, k] == 0 and 0 < table[POWER, k] < 1:
            table[SLOPE, k], table[Z, k], is_any = -np.inf, 0.0, True
    return is_any


@inner
def is_any_held(curves: Curves) -> bool:
    is_any = False
    for k in range(curves.squares, curves.table.shape[1]):
        is_any |= curves.table[SLOPE, k] == -np.inf
    return is_any


@inner
def add_curves(curves: Curves, vectors: Floats) -> None:
    """To the rows' totals and sizes."""
    table = curves.table
    for r in range(len(curves.rows)):
        total = size = 0.0
        for k in range(table.shape[1]):
            term = table[ENTRIES + r, k] * table[Z, k]
            total, size = total + term, size + abs(term)
        vectors[TOTAL, curves.rows[r]] += total
        vectors[SIZE, curves.rows[r]] += size


@inner
def aim_curves(curves: Curves, vectors: Floats) -> float:
    """Find their alphas, and return what `used` is before any step."""
    table, total = curves.table, 0.0
    _times(curves, vectors, RHO, ALPHA)
    for k in range(table.shape[1]):
        alpha = -table[ALPHA, k] if abs(table[ALPHA, k]) > CANCELLED * table[SPARE, k] else 0.0
        alpha = alpha if table[SLOPE, k] > -np.inf else 0.0
        table[ALPHA, k], total = alpha, total + alpha * table[Z, k]
    return total


@inner
def used(curves: Curves, step: float) -> tuple[float, float, float]:
    """How much of the climb's slope the curves take after a step; how fast that rises; its size."""
    table, total, rise, size = curves.table, 0.0, 0.0, 0.0
    for k in range(curves.squares):
        alpha, rate = table[ALPHA, k], 0.5 / table[WEIGHT, k]
        free = rate * (table[SLOPE, k] + step * alpha)
        z = min(max(free, table[LOWER, k]), table[UPPER, k])
        total, size = total + alpha * z, size + abs(alpha * z)
        rise += alpha * alpha * rate if z == free else 0.0
    for k in range(curves.squares, table.shape[1]):
        alpha = table[ALPHA, k]
        if alpha != 0:
            z, rate = response(table, k, table[SLOPE, k] + step * alpha)
            total, rise, size = (
                total + alpha * z,
                rise + alpha * alpha * rate,
                size + abs(alpha * z),
            )
    return total, rise, size


@inner
def step_to_use(curves: Curves, target: float, near: float, far: float) -> float:
    """The step between these two at which `used` is the target, by a bracketed Newton's method."""
    step = near
    for _ in range(_MOST_TRIALS):
        total, rise, size = used(curves, step)
        if abs(target - total) <= _SAME * (size + abs(target)):
            return step
        near, far = (step, far) if total < target else (near, step)
        if rise > 0 and curves.squares == curves.table.shape[1]:
            guess = step + (target - total) / rise
        else:
            guess = _through_one(curves, step, target, total, rise)
        if abs(guess - step) <= _SAME * step:
            return guess
        if near < guess < far:
            step = guess
        elif far >= UNLIMITED:
            return step
        else:
            step = np.sqrt(near * far) if far > 1e3 * near > 0 else (near + far) / 2
    return step


@inner
def _through_one(curves: Curves, step: float, target: float, total: float, rise: float) -> float:
    """Newton's step in the z of the curve that moves most, which is exact if it moves alone. If
    all are on their bounds, it is the step at which the largest would make up the difference."""
    table, chosen, most, own_z, own_rise = curves.table, -1, -1.0, 0.0, 0.0
    others = 0.0  # added up anew, since the chosen one may dwarf them
    for k in range(table.shape[1]):
        alpha = table[ALPHA, k]
        if alpha == 0:
            continue
        z, rate = response(table, k, table[SLOPE, k] + step * alpha)
        can_move = z < table[UPPER, k] if alpha * (target - total) > 0 else z > table[LOWER, k]
        merit = alpha * alpha * rate if rise > 0 else abs(alpha * z)
        if abs(z) >= FAR:
            can_move, merit = alpha * (target - total) * z < 0, np.inf
        if can_move and merit > most:
            others += table[ALPHA, chosen] * own_z if chosen >= 0 else 0.0
            chosen, most, own_z, own_rise = k, merit, z, alpha * alpha * rate
        else:
            others += alpha * z
    if chosen < 0:
        return np.nan
    alpha, share = table[ALPHA, chosen], own_rise / rise if own_rise > 0 else 1.0
    z = (1 - share) * own_z + share * (target - others) / alpha
    z = min(max(z, table[LOWER, chosen]), table[UPPER, chosen])
    if table[EXPONENTIAL, chosen]:
        z = min(max(z, -500.0), 500.0)
    elif z <= 0 and table[POWER, chosen] < 1:
        z = 1e-4 * own_z
    _, slope = function(table[EXPONENTIAL, chosen], table[POWER, chosen], z)
    return (table[WEIGHT, chosen] * slope - table[SLOPE, chosen]) / alpha


@inner
def newton_shares(basis: Basis, curves: Curves, scratch: Floats) -> bool:
    """Give the loose places the shares that would bring all their excesses to zero. Where the
    curves cannot, give them a direction along which the curves keep still, as a pivot does.

    False, and no shares, if a curve is too far out for that, or the gain would drown in rounding.
    """
    for k in range(curves.squares, curves.table.shape[1]):
        if abs(curves.table[Z, k]) >= FAR:
            return False
    places, count = basis.places, 0
    for r in range(len(places)):
        if basis.columns[places[r]["column"]]["side"] != BASIC:
            places[count]["listed"], count = r, count + 1
    hessian, sizes, sides = scratch[0], scratch[1, 0], scratch[2, 0]
    _hessian(basis, curves, count, hessian, sizes, scratch[3])
    for a in range(count):
        place = places[places[a]["listed"]]
        sides[a] = place["excess"] if abs(place["excess"]) > place["doubt"] else 0.0
    last = count
    for a in range(count):
        place = places[places[a]["listed"]]
        if hessian[a, a] > CANCELLED * sizes[a]:
            for b in range(a + 1, count):
                factor = hessian[a, b] / hessian[a, a]
                sides[b] -= factor * sides[a]
                for c in range(b, count):
                    hessian[b, c] = _difference(hessian[b, c], factor * hessian[a, c])
        elif abs(sides[a]) > place["doubt"]:
            place["share"], last = np.sign(sides[a]), a
            break
        else:
            hessian[a, a] = 0.0
    for a in range(last - 1, -1, -1):
        if hessian[a, a]:
            total = sides[a] if last == count else 0.0
            for b in range(a + 1, count):
                total = _difference(total, hessian[a, b] * places[places[b]["listed"]]["share"])
            places[places[a]["listed"]]["share"] = total / hessian[a, a]
    gain = 0.0
    for r in range(len(places)):
        gain += (
            places[r]["share"] * places[r]["excess"]
            - 0.1 * abs(places[r]["share"]) * places[r]["doubt"]
        )
    for r in range(len(places) if gain <= 0 else 0):
        places[r]["share"] = 0.0
    return gain > 0


@inner
def _difference(a: float, b: float) -> float:
    """What is left of a zero must not set a curve moving."""
    return a - b if abs(a - b) > ROUNDING * abs(a) else 0.0


@inner
def _hessian(
    basis: Basis, curves: Curves, count: int, hessian: Floats, sizes: Floats, by_rows: Floats
) -> None:
    """Its upper triangle over the listed places, and the size of each diagonal entry's terms."""
    table, rows, inverse = curves.table, curves.rows, basis.inverse
    for k in range(curves.squares):
        is_free = (table[LOWER, k] < table[Z, k]) & (table[Z, k] < table[UPPER, k])
        table[SPARE, k] = 0.5 / table[WEIGHT, k] if is_free else 0.0
    for k in range(curves.squares, table.shape[1]):
        _, table[SPARE, k] = response(table, k, table[SLOPE, k])
    for r in range(len(rows)):
        for s in range(r + 1):
            total = 0.0
            for k in range(table.shape[1]):
                total += table[SPARE, k] * table[ENTRIES + r, k] * table[ENTRIES + s, k]
            by_rows[r, s] = by_rows[s, r] = total
    for a in range(count):
        sizes[a] = 0.0
        for b in range(a, count):
            total = size = 0.0
            for r in range(len(rows)):
                left = inverse[basis.places[a]["listed"], rows[r]]
                for s in range(len(rows) if left else 0):
                    term = left * by_rows[r, s] * inverse[basis.places[b]["listed"], rows[s]]
                    total, size = total + term, size + abs(term)
            hessian[a, b] = total if abs(total) > ROUNDING * size else 0.0
            sizes[a] = size if a == b else sizes[a]


@inner
def cost_of_curves(curves: Curves, vectors: Floats) -> tuple[float, float, float]:
    """Their cost, its size, and at most how much lower the duals could bring it."""
    table, total, size, gap = curves.table, 0.0, 0.0, 0.0
    _times(curves, vectors, DUAL, ALPHA)
    for k in range(table.shape[1]):
        z, slope = table[Z, k], table[ALPHA, k] - table[LINEAR, k]
        if k < curves.squares:
            value = z * z
            best = min(max(0.5 * slope / table[WEIGHT, k], table[LOWER, k]), table[UPPER, k])
        else:
            value, _ = function(table[EXPONENTIAL, k], table[POWER, k], z)
            best, _ = response(table, k, slope)
        total += table[LINEAR, k] * z + table[WEIGHT, k] * value
        size += abs(table[LINEAR, k] * z) + abs(table[WEIGHT, k] * value)
        if table[SLOPE, k] > -np.inf:
            gap += abs((slope - table[SLOPE, k]) * (best - z)) if abs(z) < FAR else np.inf
    return total, size, gap
