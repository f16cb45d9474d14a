"""The numbers of a program that depend on its parameters, in the form that the kernel evaluates."""

from __future__ import annotations

import math

import numpy as np

from ...algebra.evaluation import Formulas
from ...algebra.term import Term
from ...common.arrays import Floats
from ...kernels.simplex import data


class Numbers:
    """Each is a sum of parameters and of products of two. Any other part is worked out by NumPy,
    and passed as a further parameter."""

    def __init__(self, parameters: tuple[str, ...]) -> None:
        self._names = parameters
        self._place: dict[str | Term, int] = {name: k for k, name in enumerate(parameters)}
        self._further: list[Term] = []
        self._formulas: list[tuple[float, ...]] = []
        self._monomials: list[tuple[float, int, int]] = []

    def add(
        self,
        term: Term,
        kind: int,
        index: int = 0,
        row: int = 0,
        bounds: tuple[float, float] = (-math.inf, math.inf),
        size: float = 0.0,
    ) -> None:
        first = len(self._monomials)
        for weight, part in term.parts():
            left, right = part.args if part.op == "*" else (part, None)
            self._monomials.append((weight, self._input(left), self._input(right)))
        formula = term.number, *bounds, size, kind, row, index, first, len(self._monomials)
        self._formulas.append(formula)

    def _input(self, term: Term | None) -> int:
        if term is None:
            return -1
        if (key := term.name or term) not in self._place:
            self._place[key] = len(self._place)
            self._further.append(term)
        return self._place[key]

    def finish(self) -> None:
        self.formulas = np.array(self._formulas, dtype=data.FORMULA)
        self.monomials = np.array(self._monomials, dtype=data.MONOMIAL)
        self._evaluate = Formulas(self._further)

    def shifts(self, parameters: Floats) -> Floats:
        """The part of each row that changes from one program to the next."""
        inputs = np.column_stack([self.inputs(parameters), np.ones(len(parameters))])
        rows = self.formulas[self.formulas["kind"] == data.SHIFT]
        shifts = np.zeros((len(rows), len(parameters)))
        for shift, first, end in zip(shifts, rows["first"], rows["end"], strict=True):
            for weight, left, right in self.monomials[first:end].tolist():
                shift += weight * inputs[:, left] * inputs[:, right]
        return shifts.T

    def inputs(self, parameters: Floats) -> Floats:
        if not self._further:
            return np.ascontiguousarray(parameters, dtype=float)
        inputs = np.empty((len(parameters), len(self._place)))
        inputs[:, : len(self._names)] = parameters
        further = self._evaluate(dict(zip(self._names, parameters.T, strict=True)))
        for position, column in enumerate(further, len(self._names)):
            inputs[:, position] = column
        return inputs
