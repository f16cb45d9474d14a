"""Units that are fitted round an answer, for solving the same program again more finely."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..common.arrays import Floats, Mask
from .affordable import affordable, steepness
from .check import Feasibility, is_paid
from .formal import for_totals
from .implied import implied_box
from .instance import Instance, Tangent
from .scaled import Units, units_for
from .sizes import A_POINT, PENALTY, Sizes
from .sparse import finite_sizes, least_by, sum_by

_ON_BOUND = 1e-8  # of a variable's unit
_A_HAIR = 1e-3  # of its next unit; SCIP was seen to stall at 4e-7 and 4e-4
_VIOLATION_IN_UNITS = 1e-4  # what the next units make of a row's violation
_OF_TERMS, _TIMES_LEAST = 1e-3, 1e3  # the objective's unit where its value cancels, or is zero


class Refit:
    def __init__(self, instance: Instance, sizes: Sizes) -> None:
        self.instance, self.sizes = instance, sizes

    def guesses(
        self, z: Floats, duals: Floats | None, objective: float, last: Units, caps: Floats | float
    ) -> tuple[Units, ...]:
        """Units with their origin at z, in which each variable costs no more than the objective's
        unit: by the solver's duals, and by the costs alone. The duals go first unless they are a
        penalty's, which they may be at its foot."""
        instance, tangent = self.instance, self.instance.at(z)
        # On a bound, a curve may have no slope.
        start = np.where(instance.pattern.is_curved, z, self.snapped(z, last))

        def within(columns: Floats) -> Units:
            columns = np.minimum(columns, caps)
            origin = start if duals is not None else self._off_the_brink(start, columns)
            return units_for(instance, tangent, columns, objective, start, origin)

        fitted = affordable(instance, z, tangent, objective, self.is_inner(z, last))
        reach = self.reach(z)
        if is_paid(objective, self.sizes):
            reach = np.where(instance.cost != 0, for_totals(instance, reach), reach)
        by_costs = np.minimum(np.minimum(reach, self._widths), fitted.columns)
        if duals is None:
            return (within(by_costs),)
        rows, columns, entries = tangent.jacobian
        charges = sum_by(columns, finite_sizes(duals[rows] * entries), len(z))
        by_duals = by_costs / np.maximum(charges * by_costs / objective, 1)
        ordinary = PENALTY * max(self.sizes.objective, self.unit_for(tangent))
        if (charges * by_costs).max() > ordinary:
            return within(by_costs), within(by_duals)
        return within(by_duals), within(by_costs)

    def _off_the_brink(self, z: Floats, columns: Floats) -> Floats:
        """An origin a hair from a bound turns a product that vanishes there into large terms that
        cancel, on which a global solver branches for ever. So put it on that bound."""
        lower, upper = self.instance.lower, self.instance.upper
        nearest = np.where(z - lower < upper - z, lower, upper)
        return np.where(np.abs(z - nearest) <= _A_HAIR * columns, nearest, z)

    def for_mending(self, z: Floats, tangent: Tangent, caps: Floats, objective: float) -> Units:
        """The value at a point that breaks a row may say nothing of what it costs to meet it."""
        columns = np.minimum(np.minimum(self.reach(z), self._widths), caps)
        mending = (steepness(tangent) * columns)[np.isfinite(caps)].max(initial=objective)
        return units_for(self.instance, tangent, columns, float(mending), z, z)

    def fine_enough_for_rows(self, tangent: Tangent, feasibility: Feasibility) -> Floats:
        """Sizes of the variables at which a solver must notice the rows that are broken."""
        (rows, columns, entries), (violation, broken) = tangent.jacobian, feasibility
        own = broken[rows] & (entries != 0) & np.isfinite(entries)
        caps = violation[rows[own]] / _VIOLATION_IN_UNITS / np.abs(entries[own])
        return least_by(columns[own], caps, len(tangent.gradient))

    def unit_for(self, tangent: Tangent) -> float:
        """Solvers do far better than the accuracy that is asked for, so a unit may be well above a
        value that cancels or is zero."""
        value, terms = float(tangent.value), float(tangent.terms)
        return abs(value) + _OF_TERMS * terms + _TIMES_LEAST * self.sizes.least

    def reach(self, z: Floats) -> Floats:
        origin = self.sizes.origin
        return self.sizes.columns + np.abs(z if origin is None else z - origin)

    def is_inner(self, z: Floats, units: Units) -> Mask:
        room = np.minimum(z - self.instance.lower, self.instance.upper - z)
        return room > _ON_BOUND * units.columns

    def snapped(self, z: Floats, units: Units) -> Floats:
        lower, upper = self.instance.lower, self.instance.upper
        return np.where(self.is_inner(z, units), z, np.where(z - lower < upper - z, lower, upper))

    @cached_property
    def _widths(self) -> Floats:
        """This very program's rows may confine a variable far more than its batch's do."""
        lower, upper = implied_box(self.instance)
        return np.where(upper - lower > A_POINT * np.abs(lower), upper - lower, np.inf)
