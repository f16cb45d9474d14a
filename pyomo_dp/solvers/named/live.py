"""A scaled program as a Pyomo model that is written once, and then only gets new numbers."""

from __future__ import annotations

import math
import operator
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from ...algebra.pyomo_terms import write
from ...algebra.term import symbol
from ...common.arrays import Floats, Ints
from ...numerics.curves import OBJECTIVE
from ...numerics.scaled import Scaled
from ...numerics.sparse import Triplets, sum_by

_RELATIONS = (operator.eq, operator.ge, operator.le)
_AT_MOST = _RELATIONS.index(operator.le)


class Numbers(NamedTuple):
    """`flat` is cut by a `Structure`'s slices. `curves` differs if the nonlinear terms may."""

    flat: Floats
    lower: Floats
    upper: Floats
    curves: Hashable
    program: Scaled


def structure_key(program: Scaled) -> Hashable:
    """Equal for programs that one model can serve."""
    pattern, hessian = program.pattern, _objective(program)[0]
    arrays = [pattern.rows, pattern.columns, pattern.integer, _senses(program), *hessian[:2]]
    if _has_curves(program):
        assert pattern.curves is not None
        arrays.append(pattern.curves.owners)
    return tuple(array.tobytes() for array in arrays)


def _senses(program: Scaled) -> np.ndarray:
    """(relations, rows): whether each row is an equation, has a lower and has an upper bound."""
    lower, upper = program.row_bounds
    differ = lower != upper
    return np.array([~differ, differ & (lower > -np.inf), differ & (upper < np.inf)])


def _has_curves(program: Scaled) -> bool:
    return program.pattern.kind.endswith("NLP")


def _objective(program: Scaled) -> tuple[Triplets, Floats]:
    """As `Scaled.quadratic`, but without the curves of a program that is no QP."""
    if not _has_curves(program):
        return program.quadratic
    squared = program.pattern.squared
    return Triplets(squared, squared, 2 * program.squares), program.cost


class Structure:
    """Where each number of a program goes.

    A row is a constraint for each of its bounds, since interfaces differ in how they take a range.
    The objective's constant is the cost of a last column, which is fixed at 1.
    """

    def __init__(self, program: Scaled) -> None:
        self.pattern = pattern = program.pattern
        self.senses, self.rows = np.nonzero(_senses(program))  # of each constraint
        width = pattern.column_count
        places, self._place = np.unique(pattern.rows * width + pattern.columns, return_inverse=True)
        self._place_count = len(places)
        ends = np.searchsorted(places, width * np.arange(pattern.row_count + 1))
        own = [np.arange(ends[row], ends[row + 1]) for row in self.rows.tolist()]
        self._entry_places = np.concatenate([np.empty(0, dtype=np.int64), *own])
        self.entry_columns = places[self._entry_places] % width
        self.starts = np.cumsum([0, *map(len, own)])  # of each constraint's entries
        self.hessian_rows, self.hessian_columns, _ = _objective(program)[0]

        counts = [self.starts[-1], len(own), width + 1, len(self.hessian_rows)]
        ends = np.cumsum([0, *counts]).tolist()
        self.entries, self.sides, self.cost, self.hessian = map(slice, ends, ends[1:])
        constraints = np.arange(len(own))
        # The constraint that each number is in.
        self.owners = np.concatenate(
            [constraints.repeat(np.diff(self.starts)), constraints, [OBJECTIVE] * sum(counts[2:])]
        )
        self.curved: list[int] = []  # constraints, and perhaps the objective
        if _has_curves(program):
            assert pattern.curves is not None
            self.curved = np.flatnonzero(np.isin(self.rows, pattern.curves.owners)).tolist()
            self.curved += [OBJECTIVE] if pattern.curves.in_objective.any() else []

    def numbers(self, program: Scaled) -> Numbers:
        entries = sum_by(self._place, program.entries, self._place_count)[self._entry_places]
        row_lower, row_upper = program.row_bounds
        sides = np.where(self.senses == _AT_MOST, row_upper[self.rows], row_lower[self.rows])
        hessian, cost = _objective(program)
        squares = np.where(hessian.rows == hessian.columns, hessian.values / 2, hessian.values)
        # Only a relative gap depends on the constant.
        offset = 0.0 if program.pattern.kind in ("LP", "QP") else self._offset(program)
        flat = np.concatenate([entries, sides, cost, [offset], squares])
        return Numbers(flat, *program.bounds, self._curve_key(program), program)

    def by_row(self, duals: Floats) -> Floats:
        return sum_by(self.rows, duals, self.pattern.row_count)

    @staticmethod
    def _offset(program: Scaled) -> float:
        curves = program.pattern.curves
        if curves is None or _has_curves(program):
            return program.offset
        at_origin = curves.at(program.origin, program.instance.parameters).values.sum()
        return program.offset + float(at_origin) / program.units.objective

    def _curve_key(self, program: Scaled) -> Hashable:
        curves, units = program.pattern.curves, program.units
        if curves is None or not self.curved:
            return None
        used = frozenset().union(*(term.symbols for term in curves.terms))
        parameters = program.instance.parameters[[name in used for name in curves.parameters]]
        sizes = np.append(units.rows, units.objective)[curves.owners]
        arrays = (
            parameters,
            sizes,
            units.columns[curves.variables],
            program.origin[curves.variables],
        )
        return curves, *(array.tobytes() for array in arrays)


class Changes(NamedTuple):
    places: Ints  # in `Numbers.flat`
    columns: Ints  # whose bounds differ
    curves: bool

    @classmethod
    def between(cls, old: Numbers, new: Numbers) -> Changes:
        columns = np.flatnonzero((old.lower != new.lower) | (old.upper != new.upper))
        return cls(np.flatnonzero(old.flat != new.flat), columns, old.curves != new.curves)


class LiveModel:
    """A number becomes a mutable Param when it first changes, since some interfaces evaluate every
    Param for every solve. Nonlinear terms are written anew if their numbers change."""

    def __init__(self, structure: Structure, numbers: Numbers) -> None:
        self.structure, self.numbers = structure, numbers
        self.model = model = pyo.ConcreteModel(name="stage")
        model.x = pyo.Var(range(structure.pattern.column_count))
        # Writers want a variable in every row, even where all its entries are zero.
        model.one, model.zero = pyo.Var(bounds=(1, 1)), pyo.Var(bounds=(0, 0))
        self.variables = list(model.x.values())
        self.columns = [*self.variables, model.one]
        for column in np.flatnonzero(structure.pattern.integer).tolist():
            self.variables[column].domain = pyo.Integers
        self._set_bounds(np.arange(len(self.variables)))
        model.number = pyo.Param(pyo.NonNegativeIntegers, mutable=True, within=pyo.Reals)
        self._params: dict[int, Any] = {}
        self._curves = self._written_curves()
        count = len(structure.rows)
        model.row = pyo.Constraint(range(count), rule={k: self._relation(k) for k in range(count)})
        self.constraints = list(model.row.values())
        model.objective = pyo.Objective(expr=self._objective())

    def update(self, numbers: Numbers) -> None:
        changes, self.numbers = Changes.between(self.numbers, numbers), numbers
        self._set_bounds(changes.columns)
        outdated = set()
        if changes.curves:
            self._curves, outdated = self._written_curves(), set(self.structure.curved)
        values = numbers.flat[changes.places].tolist()
        for place, value in zip(changes.places.tolist(), values, strict=True):
            if place in self._params:
                self._params[place].set_value(value)
            else:
                self.model.number[place] = value
                self._params[place] = self.model.number[place]
                outdated.add(int(self.structure.owners[place]))
        for owner in sorted(outdated):
            if owner == OBJECTIVE:
                self.model.objective.set_value(self._objective())
            else:
                self.constraints[owner].set_value(self._relation(owner))

    def _set_bounds(self, columns: Ints) -> None:
        for column in columns.tolist():
            bounds = float(self.numbers.lower[column]), float(self.numbers.upper[column])
            self.variables[column].bounds = [own if math.isfinite(own) else None for own in bounds]

    def _coefficients(self, first: int, end: int) -> list[Any]:
        values = self.numbers.flat[first:end].tolist()
        return [self._params.get(place, value) for place, value in enumerate(values, first)]

    def _relation(self, constraint: int) -> Any:
        structure = self.structure
        first, end = structure.starts[constraint : constraint + 2].tolist()
        variables = [self.variables[j] for j in structure.entry_columns[first:end].tolist()]
        body = _linear(self._coefficients(first, end), variables, self.model.zero)
        body = sum(self._curves.get(int(structure.rows[constraint]), []), body)
        place = structure.sides.start + constraint
        [side] = self._coefficients(place, place + 1)
        return _RELATIONS[structure.senses[constraint]](body, side)

    def _objective(self) -> Any:
        structure, x = self.structure, self.variables
        costs = self._coefficients(structure.cost.start, structure.cost.stop)
        squares = self._coefficients(structure.hessian.start, structure.hessian.stop)
        products = zip(squares, structure.hessian_rows, structure.hessian_columns, strict=True)
        terms = [square * x[i] * x[j] for square, i, j in products]
        linear = _linear(costs, self.columns, self.model.zero)
        return sum([*terms, *self._curves.get(OBJECTIVE, [])], linear)

    def _written_curves(self) -> dict[int, list[Any]]:
        """By row."""
        if not self.structure.curved:
            return {}
        program = self.numbers.program
        found: dict[int, list[Any]] = {}
        variables = {f"#x[{column}]": own for column, own in enumerate(self.variables)}
        owners, terms = zip(*program.curves([symbol(name) for name in variables]), strict=True)
        sizes = np.append(program.units.rows, program.units.objective).tolist()
        for owner, expression in zip(owners, write(terms, variables), strict=True):
            found.setdefault(owner, []).append(1 / sizes[owner] * expression)
        return found


def _linear(coefficients: list[Any], variables: list[Any], zero: Any) -> Any:
    pairs = zip(coefficients, variables, strict=True)
    terms = [MonomialTermExpression(p) for p in pairs if not isinstance(p[0], float) or p[0]]
    return LinearExpression([*terms, zero])
