"""Proofs of convexity, by the composition rules of disciplined convex programming.

Quadratics that are written out term by term are tested by their eigenvalues. A term that is
undefined somewhere counts as infeasible there, so log(x - u) is concave without a bound on x - u.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats
from .evaluation import evaluate
from .intervals import Interval, range_of
from .polynomial import Polynomial, degree, polynomials
from .term import EXTREMES, Term, total, walk

_ROUNDING = 1e-13  # of the largest eigenvalue: one that is negative by less counts as zero


class Shape(NamedTuple):
    """The smallest term in the way of each proof; None where the proof holds."""

    not_convex: Term | None
    not_concave: Term | None

    @property
    def not_affine(self) -> Term | None:
        return self.not_convex or self.not_concave

    def signed(self, sign: float) -> Shape:
        return self if sign >= 0 else Shape(self.not_concave, self.not_convex)


@dataclass(frozen=True)
class Domain:
    """Where the symbols live: within `box`, or jointly at one row of the `samples` columns."""

    box: Mapping[str, Interval]
    samples: Mapping[str, Floats]

    def sampled(self, terms: Sequence[Term]) -> Floats:
        return evaluate(terms, self.samples, max(map(len, self.samples.values()), default=1))

    def ranges(
        self, roots: Sequence[Term], found: dict[Term, Interval] | None = None
    ) -> dict[Term, Interval]:
        """An interval for every node under the roots, added to those `found` before."""
        found = {} if found is None else found
        new = walk(roots, found)
        random = [term for term in new if term.symbols and term.symbols <= self.samples.keys()]
        exact = {
            term: (float(column.min()), float(column.max()))
            for term, column in zip(random, self.sampled(random).T, strict=True)
            if np.isfinite(column).all()
        }
        for term in new:
            found[term] = exact.get(term) or range_of(term, found, self.box)
        return found


def sign_of(interval: Interval) -> int:
    """1 or -1 if the whole interval is on that side of zero, else 0."""
    low, high = interval
    return 1 if low >= 0 else -1 if high <= 0 else 0


class Rule(NamedTuple):
    """How an operation behaves in one argument, with the others held still."""

    curvature: int  # CONVEX, CONCAVE, LINEAR, or 0 if unknown
    direction: int  # 1 if it rises, -1 if it falls, or 0 if unknown


CONVEX, CONCAVE, LINEAR = 1, -1, 2  # so that -CONVEX is CONCAVE


def outer_rule(term: Term, position: int, spans: Mapping[Term, Interval]) -> Rule:
    return Rule(*_outer_rule(term, position, spans))


def _outer_rule(term: Term, position: int, spans: Mapping[Term, Interval]) -> tuple[int, int]:
    side = sign_of(spans[term.args[position]])
    if term.op == "sum":
        return LINEAR, 1 if term.weights[position] > 0 else -1
    if term.op == "*" or (term.op == "/" and position == 0):
        return LINEAR, sign_of(spans[term.args[1 - position]])
    if term.op == "/":
        top = sign_of(spans[term.args[0]])
        return (top * side, -top) if side else (0, 0)
    if term.op == "if":
        return (LINEAR, 1) if position else (0, 0)
    if term.op == "**" and position == 0:
        return _power_rule(spans[term.args[1]], side)
    if term.op == "**":
        low, high = spans[term.args[0]]
        return (CONVEX, sign_of((low - 1, high - 1))) if low > 0 else (0, 0)
    return {
        "minimum": (CONCAVE, 1),
        "maximum": (CONVEX, 1),
        "abs": (CONVEX, side),
        "cosh": (CONVEX, side),
        "exp": (CONVEX, 1),
        "log": (CONCAVE, 1),
        "log10": (CONCAVE, 1),
        "sqrt": (CONCAVE, 1),
        "sinh": (side, 1),
        "tanh": (-side, 1),
        "atan": (-side, 1),
        "asinh": (-side, 1),
    }.get(term.op, (0, 0))


def _power_rule(exponent: Interval, side: int) -> tuple[int, int]:
    low, high = exponent
    if low == high and low > 0 and low % 2 == 0:
        return CONVEX, side
    if low == high and low % 1 == 0 and side < 0:
        parity = 1 if low % 2 == 0 else -1
        return parity, -parity * int(math.copysign(1, low))
    if low >= 0 and high <= 1 and (side > 0 or (low > 0 and high < 1)):
        return CONCAVE, 1
    if side <= 0:
        # Off the nonnegative numbers a fractional power is undefined, and so not monotone.
        return (CONVEX, 0) if low == high and low % 1 else (0, 0)
    return (CONVEX, 1) if low >= 1 else (CONVEX, -1) if high <= 0 else (0, 0)


def shapes(roots: Sequence[Term], unknowns: Set[str], domain: Domain) -> list[Shape]:
    """What can be proven of each root, jointly in the unknowns, for all values of the rest."""
    spans = domain.ranges(roots)
    found: dict[Term, Shape] = {}
    quadratics = _Quadratics(unknowns, domain, spans)
    for term in walk(roots):
        moving = [i for i, arg in enumerate(term.args) if not unknowns.isdisjoint(arg.symbols)]
        if len(moving) > 1 and term.op not in ("sum", "if", *EXTREMES):
            shape = Shape(term, term)
        else:
            shape = _all([_compose(term, i, found[term.args[i]], spans) for i in moving])
        if shape.not_convex and shape.not_concave and term.op in ("sum", "*"):
            shape = _with_quadratic_part(term, shape, found, quadratics)
        found[term] = shape
    return [found[root] for root in roots]


def _all(parts: Sequence[Shape]) -> Shape:
    return Shape(
        next((part.not_convex for part in parts if part.not_convex), None),
        next((part.not_concave for part in parts if part.not_concave), None),
    )


def _compose(term: Term, position: int, inner: Shape, spans: Mapping[Term, Interval]) -> Shape:
    curvature, direction = outer_rule(term, position, spans)
    if direction:
        needed = inner.signed(direction)
    else:
        needed = inner  # without a direction, only an affine argument proves anything
        if inner.not_affine:
            culprit = inner.not_convex if inner.not_convex and inner.not_concave else term
            needed = Shape(culprit, culprit)
    return Shape(
        needed.not_convex if curvature in (CONVEX, LINEAR) else term,
        needed.not_concave if curvature in (CONCAVE, LINEAR) else term,
    )


@dataclass
class _Quadratics:
    """Every node of a term may be asked about, so what is found of its parts is kept."""

    unknowns: Set[str]
    domain: Domain
    spans: dict[Term, Interval]
    known: dict[Term, Polynomial | None] = field(default_factory=dict)

    def forms(self, roots: Sequence[Term]) -> list[Polynomial | None]:
        return polynomials(roots, self.unknowns, self.known)


def _with_quadratic_part(
    term: Term, shape: Shape, found: Mapping[Term, Shape], quadratics: _Quadratics
) -> Shape:
    """Try again, with all the quadratic parts of a sum or product taken together."""
    parts = term.parts()
    forms = quadratics.forms([part for _, part in parts])
    quadratic = [part for part, form in zip(parts, forms, strict=True) if degree(form) == 2]
    if not quadratic:
        return shape
    [form] = quadratics.forms([total(quadratic)])
    convex, concave = _definiteness(form or {}, quadratics.domain, quadratics.spans)
    others = _all(
        [
            found[part].signed(weight)
            for (weight, part), form in zip(parts, forms, strict=True)
            if form is None
        ]
    )
    return Shape(
        others.not_convex if convex else shape.not_convex,
        others.not_concave if concave else shape.not_concave,
    )


def _definiteness(
    form: Polynomial, domain: Domain, spans: dict[Term, Interval]
) -> tuple[bool, bool]:
    """Whether the form's matrix is surely positive, and surely negative, semidefinite."""
    entries = {monomial: term for monomial, term in form.items() if len(monomial) == 2}
    coupled = sorted({name for a, b in entries if a != b for name in (a, b)})
    place = {name: position for position, name in enumerate(coupled)}
    alone = [term for (a, _), term in entries.items() if a not in place]
    domain.ranges(alone, spans)
    ends = [spans[term] for term in alone]
    convex, concave = all(low >= 0 for low, _ in ends), all(high <= 0 for _, high in ends)
    block = {monomial: term for monomial, term in entries.items() if monomial[0] in place}
    if not block:
        return convex, concave
    if any(not term.symbols <= domain.samples.keys() for term in block.values()):
        return False, False
    rows, columns = ([place[monomial[side]] for monomial in block] for side in (0, 1))
    for values in np.unique(domain.sampled(list(block.values())), axis=0):
        matrix = np.zeros((len(place), len(place)))
        matrix[rows, columns] = values
        matrix = matrix + matrix.T
        convex, concave = convex and _semidefinite(matrix), concave and _semidefinite(-matrix)
    return convex, concave


def _semidefinite(matrix: Floats) -> bool:
    diagonal = matrix.diagonal()
    if not np.isfinite(matrix).all() or (diagonal < 0).any() or matrix[diagonal == 0].any():
        return False
    # With a unit diagonal, a large entry cannot hide a small negative direction.
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    eigenvalues = np.linalg.eigvalsh(matrix * np.outer(scale, scale))
    return bool(eigenvalues[0] >= -_ROUNDING * eigenvalues[-1])
