"""Units, and a program in them. This is the one place where anything is scaled.

A solver's variables are (z - origin) / columns, its rows are divided by `rows`, and its objective
by `objective`. Units are powers of two, so that scaling rounds nothing.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..algebra.homogeneous import with_unit_arguments
from ..algebra.term import Term, number, substitute, symbol, total
from ..common.arrays import Floats
from ..transformations.program import Constraint, Program, Variable, internal
from .affordable import affordable
from .curves import OBJECTIVE
from .instance import EPSILON, Instance, Pattern, Tangent
from .sizes import Sizes
from .sparse import Triplets, finite_sizes, largest_by, sum_by

# Solvers are asked to meet rows to this share of their units, which must be above their rounding.
SOLVER_TOLERANCE = 1e-9
_FAR = 1e6  # units: a bound that is further away stalls an interior-point method
_LOST = 1e12  # units: a solver that went further would lose the rows' constants in rounding
_NOTICED = 1e-5  # a scaled cost that no solver takes for zero
_MOST_REFINEMENT = 1e-3  # the share to which integers' costs may bring the objective's unit down


def power_of_two(sizes: Floats) -> Floats:
    """The next one up."""
    return np.exp2(np.ceil(np.log2(sizes)))


class Units(NamedTuple):
    """An `origin` of None is zero. A solver that needs a first point gets `start`."""

    columns: Floats
    rows: Floats
    objective: float
    start: Floats
    origin: Floats | None = None


def units_for(
    instance: Instance,
    tangent: Tangent,
    columns: Floats,
    objective: float,
    start: Floats,
    origin: Floats | None = None,
) -> Units:
    """Units in which variables of these sizes are about 1, and so is each row's largest term."""
    pattern, jacobian = instance.pattern, tangent.jacobian
    terms = finite_sizes(jacobian.values)
    columns = power_of_two(columns)
    if pattern.has_integers:
        objective = _fine_enough_for_integers(instance, columns, objective)
        columns[pattern.integer] = 1
        origin = None if origin is None else np.where(pattern.integer, origin.round(), origin)
    terms = terms * columns[jacobian.columns]
    rows = largest_by(jacobian.rows, terms, pattern.row_count)
    if pattern.has_integers:
        # A big-M must not make the rest of its row look like zero.
        own = ~pattern.integer[jacobian.columns]
        continuous = largest_by(jacobian.rows[own], terms[own], pattern.row_count)
        rows = np.where(continuous > 0, np.maximum(continuous, SOLVER_TOLERANCE * rows), rows)
    if pattern.curves is not None:
        # At the centre of a disc there is no slope, and only the way to its rim tells the size.
        curved = pattern.curves.owners[~pattern.curves.in_objective]
        with np.errstate(invalid="ignore"):
            ways = np.abs([instance.row_lower, instance.row_upper] - tangent.activity).min(axis=0)
        rows[curved] = np.maximum(rows[curved], finite_sizes(ways[curved]))
    rounding = instance.rounding
    if origin is not None:
        moved = np.abs(instance.entries * origin[pattern.columns])
        rounding = np.maximum(rounding, EPSILON * sum_by(pattern.rows, moved, len(rows)))
    rows = np.maximum(rows, rounding / SOLVER_TOLERANCE)
    rows[rows == 0] = 1
    return Units(
        columns, power_of_two(rows), float(power_of_two(np.array(objective))), start, origin
    )


def _fine_enough_for_integers(instance: Instance, sizes: Floats, objective: float) -> float:
    """An integer keeps its unit, and presolve takes a cost of 1e-7 for none at all."""
    costs = np.abs(instance.cost)
    matters = instance.pattern.integer & (costs * sizes > SOLVER_TOLERANCE * objective)
    noticed = costs[matters].min(initial=np.inf) / _NOTICED
    return max(min(objective, noticed), _MOST_REFINEMENT * objective)


def first_units(
    instance: Instance, sizes: Sizes, objective: float, shrinks_penalties: bool = True
) -> Units:
    """For an objective of this size, before any answer is known. Unless it `shrinks_penalties`,
    only free variables get less than their natural size."""
    tangent, start = instance.at(sizes.inside), sizes.inside
    is_free = np.isinf(instance.lower) & np.isinf(instance.upper)
    caps = affordable(instance, start, tangent, objective, is_free)
    is_shrunk = caps.columns < sizes.columns
    if not shrinks_penalties:
        is_shrunk &= is_free
    columns = np.where(is_shrunk, caps.columns, sizes.columns)
    if is_shrunk.any():
        rest = np.clip(0 if sizes.origin is None else sizes.origin, instance.lower, instance.upper)
        is_moved = is_shrunk & ~instance.pattern.is_curved
        start = np.where(is_moved, np.clip(start, rest - columns, rest + columns), start)
    units = units_for(instance, tangent, columns, objective, start, sizes.origin)
    if shrinks_penalties:
        return units
    return units._replace(rows=np.minimum(units.rows, power_of_two(caps.rows)))


@dataclass(frozen=True)
class Scaled:
    """What a solver gets. The arrays are those of `Instance`, less its curves.

    A solver of LPs and QPs needs only `entries`, `quadratic` and the bounds. One that takes
    expressions can have the whole as a `program`.
    """

    instance: Instance
    units: Units

    @property
    def pattern(self) -> Pattern:
        return self.instance.pattern

    @cached_property
    def entries(self) -> Floats:
        pattern, units = self.pattern, self.units
        return self.instance.entries * units.columns[pattern.columns] / units.rows[pattern.rows]

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        lower, upper = self.point(self.instance.lower), self.point(self.instance.upper)
        return np.where(lower < -_LOST, -np.inf, lower), np.where(upper > _LOST, np.inf, upper)

    @cached_property
    def row_bounds(self) -> tuple[Floats, Floats]:
        instance, pattern = self.instance, self.pattern
        rows, origin = self.units.rows, self.units.origin
        if origin is None:
            return instance.row_lower / rows, instance.row_upper / rows
        moved = sum_by(pattern.rows, instance.entries * origin[pattern.columns], len(rows))
        return (instance.row_lower - moved) / rows, (instance.row_upper - moved) / rows

    @cached_property
    def near_bounds(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Those of the variables and of the rows, without any that are far away. Such a bound
        stalls an interior-point method, and if it matters after all, the check will show it."""
        lower, upper, row_lower, row_upper = *self.bounds, *self.row_bounds
        return (
            np.where(lower < -_FAR, -np.inf, lower),
            np.where(upper > _FAR, np.inf, upper),
            np.where(row_lower < -_FAR, -np.inf, row_lower),
            np.where(row_upper > _FAR, np.inf, row_upper),
        )

    @cached_property
    def cost(self) -> Floats:
        instance, units, squared = self.instance, self.units, self.pattern.squared
        cost = instance.cost
        if units.origin is not None:
            cost = cost + sum_by(squared, 2 * instance.squares * units.origin[squared], len(cost))
        return cost * units.columns / units.objective

    @property
    def offset(self) -> float:
        """It changes no optimum, but a solver's relative gap depends on it."""
        instance, origin = self.instance, self.origin
        at_origin = instance.cost @ origin + instance.squares @ origin[self.pattern.squared] ** 2
        return float(instance.offset + at_origin) / self.units.objective

    @cached_property
    def squares(self) -> Floats:
        units = self.units
        return self.instance.squares * units.columns[self.pattern.squared] ** 2 / units.objective

    @cached_property
    def quadratic(self) -> tuple[Triplets, Floats]:
        """A QP's objective as x'Qx / 2 + c . x: the upper triangle of Q, and c. The gradient at
        the origin comes from the curves as written, so nothing cancels."""
        squared, curves, units = self.pattern.squared, self.pattern.curves, self.units
        hessian = Triplets(squared, squared, 2 * self.squares)
        if curves is None:
            return hessian, self.cost
        rows, columns, values = curves.hessian(self.instance.parameters)
        values = values * units.columns[rows] * units.columns[columns] / units.objective
        slopes = curves.at(self.origin, self.instance.parameters).slopes
        gradient = sum_by(curves.slope_columns, slopes, len(units.columns))
        hessian = hessian.plus(rows, columns, values)
        return hessian, self.cost + gradient * units.columns / units.objective

    @property
    def origin(self) -> Floats:
        units = self.units
        return np.zeros(len(units.columns)) if units.origin is None else units.origin

    def point(self, z: Floats) -> Floats:
        """The user's variables as the solver's."""
        units = self.units
        return (z if units.origin is None else z - units.origin) / units.columns

    def restored(self, x: Floats) -> Floats:
        """The solver's variables as the user's."""
        units = self.units
        return x * units.columns if units.origin is None else units.origin + x * units.columns

    def restored_duals(self, duals: Floats) -> Floats:
        return duals * self.units.objective / self.units.rows

    @cached_property
    def program(self) -> Program:
        """With a variable for each column and a row for each row, in order."""
        pattern = self.pattern
        described = zip(*(bounds.tolist() for bounds in self.bounds), pattern.integer, strict=True)
        variables = [
            Variable(lower=lower, upper=upper, integer=bool(integer), **internal("x", column))
            for column, (lower, upper, integer) in enumerate(described)
        ]
        x = [symbol(variable.name) for variable in variables]
        # The objective comes last, where the number OBJECTIVE finds it.
        parts: list[list[tuple[float, Term]]] = [[] for _ in range(pattern.row_count + 1)]
        for row, column, entry in zip(pattern.rows, pattern.columns, self.entries, strict=True):
            parts[row].append((float(entry), x[column]))
        parts[OBJECTIVE] += zip(self.cost.tolist(), x, strict=True)
        for column, square in zip(pattern.squared, self.squares.tolist(), strict=True):
            parts[OBJECTIVE].append((square, x[column] ** 2))
        sizes = np.append(self.units.rows, self.units.objective)
        for owner, term in self.curves(x):
            parts[owner].append((1 / float(sizes[owner]), term))
        *bodies, objective = map(total, parts)
        limits = zip(bodies, *(bounds.tolist() for bounds in self.row_bounds), strict=True)
        rows = [
            Constraint(body=body, lower=lower, upper=upper, **internal("row", row))
            for row, (body, lower, upper) in enumerate(limits)
        ]
        return Program(tuple(variables), tuple(rows), objective + self.offset)

    def curves(self, x: list[Term]) -> list[tuple[int, Term]]:
        """Each with its row, in the solver's variables `x`, and not yet in the row's unit."""
        curves = self.pattern.curves
        if curves is None:
            return []
        values = dict(zip(curves.parameters, map(number, self.instance.parameters), strict=True))
        for name, column in curves.columns.items():
            unit, origin = float(self.units.columns[column]), float(self.origin[column])
            values[name] = unit * x[column] + origin
        terms = with_unit_arguments(substitute(curves.terms, values))
        return list(zip(curves.owners.tolist(), terms, strict=True))
