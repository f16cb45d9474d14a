"""Write a sum of products of affine terms as a sum of squares, without losing digits.

Multiplying out would turn (u - 1e6) * (u - 1e6 - 1) into a small difference of huge terms, and let
a penalty of 1e13 on one square drown the others. So the factors themselves serve as coordinates,
and only what is harmless is multiplied out.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence, Set
from typing import NamedTuple

import numpy as np

from ..algebra.polynomial import polynomials
from ..algebra.term import ONE, ZERO, Term, add, number, symbol, total

# Of the largest eigenvalue: up to the first, one is a zero; from the second on, it is accurate.
_FLAT, _CLEARLY_BENT = 1e-14, 1e-7
_SAME_DIRECTION = 1e-14  # relative: slopes whose ratios differ by less are multiples


class Product(NamedTuple):
    weight: float
    left: Term
    right: Term


class Squares(NamedTuple):
    """The sum of each weight times the square of its term, plus `affine`."""

    weights: list[Term]
    terms: list[Term]
    affine: Term


def as_squares(products: Sequence[Product], sign: int, unknowns: Set[str]) -> Squares | None:
    """`sign` is the one that the weights should have. None if there is no accurate way."""
    ready, others = [], []
    for own in products:
        if own.left is own.right and own.weight * sign > 0:
            ready.append(own)
        else:
            others.append(own)
    found = _in_their_factors(others, sign, unknowns)
    if found is None:
        found = _in_their_factors(products, sign, unknowns)
        return found or _multiplied_out(products, sign, unknowns)
    weights = [*(number(own.weight) for own in ready), *found.weights]
    return Squares(weights, [*(own.left for own in ready), *found.terms], found.affine)


class _Coordinates:
    """Factors that are multiples of each other, but for a constant, share one."""

    def __init__(self, unknowns: Set[str]) -> None:
        self.terms: list[Term] = []
        self._unknowns = unknowns
        self._known: dict[tuple[str, ...], list[tuple[int, list[float], Term]]] = defaultdict(list)

    def of(self, factor: Term) -> tuple[int, float, Term] | None:
        """Its coordinate, and the multiple and the constant that make it of that. None unless its
        coefficients are numbers."""
        [form] = polynomials([factor], self._unknowns)
        assert form is not None
        names = tuple(sorted(monomial[0] for monomial in form if monomial))
        if any(form[name,].symbols for name in names):
            return None
        slopes, constant = [form[name,].number for name in names], form.get((), ZERO)
        for place, own, own_constant in self._known[names]:
            multiple = slopes[0] / own[0]
            if np.allclose(slopes, multiple * np.array(own), rtol=_SAME_DIRECTION, atol=0):
                return place, multiple, constant - multiple * own_constant
        self._known[names].append((len(self.terms), slopes, constant))
        self.terms.append(factor)
        return len(self.terms) - 1, 1.0, ZERO


def _in_their_factors(products: Sequence[Product], sign: int, unknowns: Set[str]) -> Squares | None:
    coordinates, entries, affine = _Coordinates(unknowns), [], []
    for weight, left, right in products:
        first, second = coordinates.of(left), coordinates.of(right)
        if first is None or second is None:
            return None
        (i, a, b), (j, c, d) = first, second
        entries.append((i, j, weight * a * c))
        x, y = coordinates.terms[i], coordinates.terms[j]
        affine += [(weight * a, d * x), (weight * c, b * y), (weight, b * d)]
    found = _diagonalised(entries, coordinates.terms, sign)
    return found and found._replace(affine=total(affine))


def _multiplied_out(products: Sequence[Product], sign: int, unknowns: Set[str]) -> Squares | None:
    """Here the coefficient of a variable that is coupled to no other may depend on parameters."""
    forms = polynomials([factor for own in products for factor in (own.left, own.right)], unknowns)
    has_constant = [form is None or () in form for form in forms]
    if any(map(all, zip(has_constant[::2], has_constant[1::2], strict=True))):
        return None
    forms = polynomials([own.weight * own.left * own.right for own in products], unknowns)
    parts = [(monomial, term) for form in forms for monomial, term in (form or {}).items()]
    coupled = sorted(
        {name for monomial, _ in parts if len(set(monomial)) == 2 for name in monomial}
    )
    place = {name: position for position, name in enumerate(coupled)}
    entries, alone, affine = [], defaultdict(list), []
    for monomial, coefficient in parts:
        if len(monomial) < 2:
            affine.append(coefficient * math.prod(map(symbol, monomial), start=ONE))
        elif monomial[0] not in place:
            alone[monomial[0]].append(coefficient)
        elif coefficient.symbols:
            return None
        else:
            entries.append((place[monomial[0]], place[monomial[1]], coefficient.number))
    if (found := _diagonalised(entries, list(map(symbol, coupled)), sign)) is None:
        return None
    weights = [*found.weights, *map(add, alone.values())]
    return Squares(weights, [*found.terms, *map(symbol, alone)], add(affine))


def _diagonalised(
    entries: Sequence[tuple[int, int, float]], coordinates: Sequence[Term], sign: int
) -> Squares | None:
    """Of the quadratic form with these entries, which add up where they repeat."""
    matrix, least = np.zeros((len(coordinates),) * 2), np.full((len(coordinates),) * 2, np.inf)
    for i, j, entry in entries:
        for place in ((i, j), (j, i)):
            matrix[place] += sign * entry / 2
            least[place] = min(least[place], abs(entry))
    diagonal = matrix.diagonal()
    coupled = (matrix - np.diag(diagonal)).any(axis=1)
    has_drowned = (least < _CLEARLY_BENT * np.abs(matrix)).any(axis=1)
    if (diagonal < 0).any() or (coupled & ((diagonal == 0) | has_drowned)).any():
        return None
    alone = np.flatnonzero(~coupled & (diagonal > 0)).tolist()
    weights, terms = [number(sign * diagonal[i]) for i in alone], [coordinates[i] for i in alone]
    # With a unit diagonal, the coordinates' units do not bear on what counts as flat.
    scale = np.sqrt(diagonal[coupled])
    own = [coordinates[i] for i in np.flatnonzero(coupled).tolist()]
    values, vectors = np.linalg.eigh(matrix[np.ix_(coupled, coupled)] / np.outer(scale, scale))
    for value, vector in zip(values.tolist(), vectors.T * scale, strict=True):
        if value >= _CLEARLY_BENT * values[-1]:
            weights.append(number(sign * value))
            terms.append(total(zip(vector.tolist(), own, strict=True)))
        elif abs(value) > _FLAT * values[-1]:
            return None
    return Squares(weights, terms, ZERO)
