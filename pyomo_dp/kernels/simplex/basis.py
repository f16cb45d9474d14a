"""Which columns balance the rows, and where the others sit.

The inverse of the basis is kept whole. When column a takes place r, with w = inverse @ a, row r of
the inverse is divided by w[r], and w[i] times the result is taken from every other row i.
"""

from ...common.arrays import Floats
from .. import inner
from .data import (
    AT_LOWER,
    AT_UPPER,
    BASIC,
    DUAL,
    FAR,
    FREE,
    IMAGE,
    ROUNDING,
    SIZE,
    TOTAL,
    Basis,
    Record,
    Records,
)

_DROPPED = 1e-12  # of the terms of an entry of the inverse
_INDIFFERENT = 1e-14  # of a cost


@inner
def sit(column: Record, side: int) -> None:
    column["side"] = side
    if side == AT_LOWER:
        column["z"] = max(column["lower"], -FAR)
    elif side == AT_UPPER:
        column["z"] = min(column["upper"], FAR)
    elif side == FREE:
        column["z"] = min(max(0.0, column["lower"]), column["upper"])


@inner
def go_to_segment(column: Record, vertices: Records, vertex: int) -> None:
    column["vertex"] = vertex
    column["lower"] = max(vertices[vertex]["x"], column["floor"])
    column["upper"] = max(min(vertices[vertex + 1]["x"], column["ceiling"]), column["lower"])
    column["cost"] = column["own_cost"] + column["price"] * vertices[vertex]["slope"]


@inner
def face(column: Record, vertices: Records, direction: float) -> None:
    """A line that sits on a vertex turns to the segment on that side of it."""
    if direction > 0 and column["side"] == AT_UPPER and column["vertex"] < column["last_vertex"]:
        go_to_segment(column, vertices, column["vertex"] + 1)
        sit(column, AT_LOWER)
    elif direction < 0 and column["side"] == AT_LOWER and column["vertex"] > column["first_vertex"]:
        go_to_segment(column, vertices, column["vertex"] - 1)
        sit(column, AT_UPPER)


@inner
def seat(column: Record, vertices: Records) -> None:
    """Put a column where its cost less its worth is least. In the basis, that may make it loose."""
    if column["is_line"]:
        first, last = column["first_vertex"], column["last_vertex"]
        enough = column["worth"] - _INDIFFERENT * abs(column["worth"]) - column["own_cost"]
        while first < last:
            middle = (first + last) // 2
            if column["price"] * vertices[middle]["slope"] >= enough:
                last = middle
            else:
                first = middle + 1
        go_to_segment(column, vertices, first)
    reduced = column["cost"] - column["worth"]
    if abs(reduced) > _INDIFFERENT * abs(column["cost"]):
        sit(column, AT_LOWER if reduced > 0 else AT_UPPER)
    elif column["side"] != BASIC:
        rest(column)


@inner
def rest(column: Record) -> None:
    """An indifferent column keeps near zero, where it does least harm to the rounding."""
    if column["lower"] >= 0 or column["is_line"]:
        sit(column, AT_LOWER)
    else:
        sit(column, AT_UPPER if column["upper"] <= 0 else FREE)


@inner
def restart(basis: Basis) -> None:
    """Zero duals, and the activities as the basis."""
    columns, count = basis.columns, len(basis.places)
    first_activity = len(columns) - count
    for j in range(len(columns)):
        column = columns[j]
        column["worth"], column["peak"], column["place"] = 0.0, 0.0, max(j - first_activity, -1)
        column["side"] = BASIC if j >= first_activity else FREE
        seat(column, basis.vertices)
    for r in range(count):
        basis.places[r]["column"], basis.vectors[DUAL, r] = first_activity + r, 0.0
        for i in range(count):
            basis.inverse[r, i] = -1.0 if i == r else 0.0


@inner
def add_up(columns: Records, entries: Records, vectors: Floats, with_basis: bool) -> None:
    """Each row's total, and the size of its terms."""
    for i in range(vectors.shape[1]):
        vectors[TOTAL, i] = vectors[SIZE, i] = 0.0
    for j in range(len(columns)):
        column = columns[j]
        if column["z"] != 0 and (with_basis or column["place"] < 0):
            for e in range(column["first_entry"], column["end_entry"]):
                term = entries[e]["value"] * column["z"]
                vectors[TOTAL, entries[e]["row"]] += term
                vectors[SIZE, entries[e]["row"]] += abs(term)


@inner
def balance(basis: Basis) -> tuple[int, int]:
    """Find the basic values from the totals of all other columns. Returns the place that is most
    amiss, or -1, and how many are loose. A loose one that is amiss comes before the others."""
    columns, inverse, vectors = basis.columns, basis.inverse, basis.vectors
    worst, worst_score, loose = -1, 0.0, 0
    for r in range(len(inverse)):
        value = size = 0.0
        for i in range(len(inverse)):
            value -= inverse[r, i] * vectors[TOTAL, i]
            size += abs(inverse[r, i]) * vectors[SIZE, i]
        place = basis.places[r]
        column = columns[place["column"]]
        place["doubt"], place["share"] = ROUNDING * size + place["forgiven"], 0.0
        if column["side"] == BASIC:
            column["z"] = value
            excess = min(max(value, column["lower"]), column["upper"]) - value
        else:
            excess, loose = column["z"] - value, loose + 1
        place["excess"] = excess
        if abs(excess) > place["doubt"]:
            score = abs(excess) / (abs(excess) + size) + (0.0 if column["side"] == BASIC else 1.0)
            if score > worst_score:
                worst, worst_score = r, score
    return worst, loose


@inner
def refine(basis: Basis) -> None:
    """Take out of the basic values what the rows' totals show to be wrong with them."""
    for r in range(len(basis.places)):
        column = basis.columns[basis.places[r]["column"]]
        if column["side"] == BASIC:
            for i in range(len(basis.places)):
                column["z"] -= basis.inverse[r, i] * basis.vectors[TOTAL, i]


@inner
def enter(basis: Basis, j: int) -> bool:
    """Make a column basic, in the loose place where it has the largest pivot. False if none."""
    column, places, inverse = basis.columns[j], basis.places, basis.inverse
    if column["place"] < 0:
        row, largest = -1, 0.0
        for r in range(len(inverse)):
            value = size = 0.0
            for e in range(column["first_entry"], column["end_entry"]):
                term = inverse[r, basis.entries[e]["row"]] * basis.entries[e]["value"]
                value, size = value + term, size + abs(term)
            basis.vectors[IMAGE, r] = value = value if abs(value) > _DROPPED * size else 0.0
            if abs(value * places[r]["share"]) > largest:
                row, largest = r, abs(value * places[r]["share"])
        if row < 0:
            return False
        _exchange(inverse, basis.vectors, row)
        basis.columns[places[row]["column"]]["place"] = -1
        places[row]["column"], places[row]["forgiven"], column["place"] = j, 0.0, row
    column["side"], column["worth"] = BASIC, column["cost"]
    return True


@inner
def _exchange(inverse: Floats, vectors: Floats, row: int) -> None:
    per_pivot = 1 / vectors[IMAGE, row]
    for i in range(len(inverse)):
        vectors[TOTAL, i] = inverse[row, i] = inverse[row, i] * per_pivot
    for r in range(len(inverse)):
        factor = vectors[IMAGE, r]
        if r != row and factor != 0:
            for i in range(len(inverse)):
                entry = inverse[r, i] - factor * vectors[TOTAL, i]
                inverse[r, i] = entry if abs(entry) > _DROPPED * abs(inverse[r, i]) else 0.0


@inner
def combine(basis: Basis, out: int, kept: float) -> None:
    """The inverse's rows, weighted by their places' shares, added to a multiple of a row of the
    vectors."""
    inverse, vectors = basis.inverse, basis.vectors
    for i in range(len(inverse)):
        vectors[out, i] = kept * vectors[out, i] if kept else 0.0
        vectors[IMAGE, i] = abs(vectors[out, i])
    for r in range(len(inverse)):
        share = basis.places[r]["share"]
        if share != 0:
            for i in range(len(inverse)):
                vectors[out, i] += share * inverse[r, i]
                vectors[IMAGE, i] += abs(share * inverse[r, i])
    for i in range(len(inverse)):
        if abs(vectors[out, i]) <= _INDIFFERENT * vectors[IMAGE, i]:
            vectors[out, i] = 0.0


@inner
def dot(column: Record, entries: Records, vectors: Floats, which: int) -> tuple[float, float]:
    """A column times a row of the vectors, and the size of that sum's terms."""
    total = size = 0.0
    for e in range(column["first_entry"], column["end_entry"]):
        term = vectors[which, entries[e]["row"]] * entries[e]["value"]
        total, size = total + term, size + abs(term)
    return total, size


@inner
def ends(column: Record, vertices: Records) -> tuple[float, float]:
    """How far a column can go, over all its segments."""
    if not column["is_line"]:
        return column["floor"], column["ceiling"]
    first, last = vertices[column["first_vertex"]], vertices[column["last_vertex"] + 1]
    least = max(first["x"], column["floor"])
    return least, max(min(last["x"], column["ceiling"]), least)
