"""The nonlinear terms of a program. They are never multiplied out, since (y - 5e6)**2 would then
be the difference of numbers near 2.5e13."""

from __future__ import annotations

from collections.abc import Mapping, Sequence, Set
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..algebra.derivative import derivatives
from ..algebra.evaluation import Evaluator
from ..algebra.polynomial import degree, polynomials
from ..algebra.term import ONE, Term, add, total
from ..common.arrays import Floats, Ints
from .sparse import Triplets

OBJECTIVE = -1  # in place of a row's number


class Split(NamedTuple):
    linear: Term
    nonlinear: list[Term]


def split(term: Term, unknowns: Set[str]) -> Split:
    """Part a term into what is affine in the unknowns, and the other summands."""
    linear, nonlinear = [], []
    waiting = [(ONE, term)]
    while waiting:
        factor, whole = waiting.pop()
        affine = []
        for weight, part in whole.parts():
            is_known = [unknowns.isdisjoint(arg.symbols) for arg in part.args]
            if all(is_known):
                affine.append((weight, part))
            elif part.op == "*" and any(is_known):
                known, rest = part.args if is_known[0] else reversed(part.args)
                waiting.append((weight * factor * known, rest))
            elif part.op == "/" and is_known[1]:
                waiting.append((weight * factor / part.args[1], part.args[0]))
            elif part.op == "if" and degree(polynomials([part], unknowns)[0]) <= 1:
                affine.append((weight, part))
            else:
                nonlinear.append(part if weight == 1 and factor is ONE else weight * factor * part)
        linear.append(factor * total(affine, whole.number))
    return Split(add(linear), nonlinear)


class Evaluated(NamedTuple):
    values: Floats  # of each summand
    slopes: Floats  # of each summand, in each of its variables


class Curves:
    """Summands, each of the row `owners[k]` or of the objective.

    `columns` numbers the variables in them, and `parameters` names their other symbols.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        owners: Sequence[int],
        columns: Mapping[str, int],
        parameters: Sequence[str],
    ) -> None:
        self.terms, self.parameters = tuple(terms), tuple(parameters)
        self.owners = np.array(owners, dtype=np.int64)
        used = frozenset().union(*(term.symbols for term in terms))
        self.columns = {name: column for name, column in columns.items() if name in used}
        self.variables = np.array(list(self.columns.values()), dtype=np.int64)
        self.in_objective = self.owners == OBJECTIVE
        places = [
            (k, name)
            for k, term in enumerate(terms)
            for name in sorted(term.symbols & self.columns.keys())
        ]
        self._places = places
        # The summand, and the variable, of each slope that `at` gives.
        self.slope_terms = np.array([k for k, _ in places], dtype=np.int64)
        self.slope_columns = np.array([columns[name] for _, name in places], dtype=np.int64)

    def at(self, z: Floats, parameters: Floats) -> Evaluated:
        found = self._values_and_slopes(self._inputs(z, parameters))
        return Evaluated(found[: len(self.terms)], found[len(self.terms) :])

    def bends(self, z: Floats, parameters: Floats) -> Floats:
        """The second derivative that goes with each slope, in that same variable."""
        return self._bends(self._inputs(z, parameters))

    def hessian(self, parameters: Floats) -> Triplets:
        """The upper triangle of the Hessian, if all summands are quadratic and in the objective."""
        rows, columns, entries = self._hessian
        return Triplets(rows, columns, entries(dict(zip(self.parameters, parameters, strict=True))))

    @cached_property
    def is_quadratic(self) -> bool:
        """Whether a solver of QPs can take them."""
        forms = polynomials(self.terms, self.columns.keys())
        return bool(self.in_objective.all()) and all(degree(form) <= 2 for form in forms)

    def of_rows(self) -> Curves | None:
        """Without those of the objective."""
        kept = np.flatnonzero(~self.in_objective)
        if not len(kept):
            return None
        terms = [self.terms[k] for k in kept]
        return Curves(terms, self.owners[kept].tolist(), self.columns, self.parameters)

    def with_constants(self, held: Ints) -> Curves:
        """The variables in these columns become the last parameters, and so have no slope."""
        names = {column: name for name, column in self.columns.items()}
        constants = [names[column] for column in held.tolist()]
        columns = {name: column for name, column in self.columns.items() if name not in constants}
        return Curves(self.terms, self.owners.tolist(), columns, (*self.parameters, *constants))

    def _inputs(self, z: Floats, parameters: Floats) -> dict[str, float]:
        inputs = dict(zip(self.parameters, parameters, strict=True))
        inputs.update(zip(self.columns, z[self.variables], strict=True))
        return inputs

    @cached_property
    def _slopes(self) -> list[Term]:
        return [derivatives([self.terms[k]], name)[0] for k, name in self._places]

    @cached_property
    def _values_and_slopes(self) -> Evaluator:
        return Evaluator([*self.terms, *self._slopes])

    @cached_property
    def _bends(self) -> Evaluator:
        pairs = zip(self._slopes, self._places, strict=True)
        return Evaluator([derivatives([slope], name)[0] for slope, (_, name) in pairs])

    @cached_property
    def _hessian(self) -> tuple[Ints, Ints, Evaluator]:
        [form] = polynomials([add(self.terms)], self.columns.keys())
        assert form is not None
        places, entries = [], []
        for monomial, coefficient in form.items():
            if len(monomial) == 2:
                row, column = sorted(self.columns[name] for name in monomial)
                places.append((row, column))
                entries.append(2 * coefficient if row == column else coefficient)
        rows, columns = np.array(places, dtype=np.int64).reshape(-1, 2).T
        return rows, columns, Evaluator(entries)
