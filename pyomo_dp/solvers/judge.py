"""Decide whether a solver's answer to one program is its optimum."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats
from ..numerics import check
from ..numerics.affordable import affordable
from ..numerics.instance import EPSILON, Tangent
from ..numerics.refit import Refit
from ..numerics.scaled import Scaled, Units
from .base import Report, Solver, Status
from .integers import open_integers
from .result import Result

# Without duals nothing proves an optimum. The solver's word is taken if the objective's unit was
# within these factors of its size. A larger one makes the tolerances too coarse, and a smaller one
# hides the variables whose penalties are then worth paying.
_SMALL_ENOUGH, _LARGE_ENOUGH = 128, 1e-4
_TOO_FAR = 1e4  # units; from there on, a curve's slope may be too small for a solver to see
_STIFF = 1e6  # times the value: the cost of bending over a variable's natural size
_NEGLIGIBLE_GAP, _WIDEST_GAP = 1e-7, 1e9  # relative; an infinite one would mean a local optimum
# The error of an answer that is merely tolerable: as shares of its value and of its terms, and at
# worst, of a value that is a small difference of its terms.
_OF_THE_VALUE, _OF_THE_TERMS, _AT_WORST = 5 * check.ACCURACY, 1e-9, 2e-6
# The same for a value of zero. The rounding of a proof alone was 3e-5 of `least` in a small LP.
_OF_LEAST = 2e-4


class Judged(NamedTuple):
    z: Floats
    tangent: Tangent
    feasibility: check.Feasibility
    error: float
    is_optimal: bool
    is_stiff: bool = False
    least: float = 0.0  # the size below which a value counts as zero

    def is_tolerable(self, duals: Floats | None) -> bool:
        """Whether it will do if nothing better is found."""
        if self.feasibility.broken.any():
            return False
        value, terms = abs(float(self.tangent.value)), float(self.tangent.terms)
        rounding = _OF_THE_TERMS * terms
        if duals is not None:
            rounding += EPSILON * float(np.abs(duals) @ self.tangent.row_terms)
        if value <= _OF_THE_TERMS * terms:
            return self.error <= rounding + _OF_LEAST * self.least
        return self.error <= _OF_THE_VALUE * value + min(rounding, _AT_WORST * value)


class Judge:
    """`simplex` supplies duals where the solver's own prove nothing."""

    def __init__(self, refit: Refit, simplex: Solver) -> None:
        self.instance, self.sizes = refit.instance, refit.sizes
        self.refit, self.simplex = refit, simplex
        self._has_formal_bounds = refit.sizes.has_formal_bounds

    def judged(self, raw: Floats, duals: Floats | None, units: Units) -> Judged:
        """The answer within its bounds; or, if that does better, with what is near them on them."""
        instance = self.instance
        z = np.minimum(np.maximum(raw, instance.lower), instance.upper)
        if instance.pattern.has_integers:
            z = np.where(instance.pattern.integer, z.round(), z)
        if duals is not None and not np.isnan(duals).any():
            judged = self._by_duals(z, duals, units)
            if judged.is_optimal:
                return judged
            snapped = self._by_duals(self.refit.snapped(z, units), duals, units)
            return snapped if snapped.is_optimal else judged._replace(least=self.sizes.least)
        claimed = float(instance.at(raw).value)
        snapped = self._without_duals(self.refit.snapped(z, units), claimed, units)
        return snapped if snapped.is_optimal else self._without_duals(z, claimed, units)

    def with_vertex_duals(
        self, judged: Judged, duals: Floats, units: Units
    ) -> tuple[Judged, Floats]:
        """Where the rows leave no inside, an interior-point method's duals drift too far to prove
        anything. Those of the tangent's LP, by the simplex method, stay small."""
        if judged.error == np.inf:
            return judged, duals
        program = Scaled(self.instance.linearised(judged.z, 4 * self.refit.reach(judged.z)), units)
        report = self.simplex.solve(program, 0)
        if report.status is not Status.OPTIMAL or report.duals is None:
            return judged, duals
        others = program.restored_duals(report.duals)
        again = self._by_duals(judged.z, others, units)
        return (again, others) if again.is_optimal else (judged, duals)

    def proven_by_simplex(self, judged: Judged, units: Units) -> Judged:
        """For an LP there is no need to take the word of a solver that gives no duals."""
        report = self.simplex.solve(program := Scaled(self.instance, units), 0)
        if report.status is not Status.OPTIMAL or report.duals is None:
            return judged
        return self._by_duals(judged.z, program.restored_duals(report.duals), units)

    def needs_branching(self, raw: Floats, judged: Judged, units: Units, is_zoomed: bool) -> bool:
        """Whether an integer that is only nearly whole does work, as 1e-9 does times a big-M; or
        a big-M hides a row from the solver, however the units are fitted."""
        pattern = self.instance.pattern
        if not pattern.has_integers:
            return False
        if is_zoomed and open_integers(self.instance, judged.feasibility.broken).any():
            return True
        if not (raw != judged.z)[pattern.integer].any():
            return False
        unrounded = np.where(pattern.integer, raw, judged.z)
        claimed = float(self.instance.at(raw).value)
        return self._without_duals(unrounded, claimed, units).is_optimal

    def result(self, judged: Judged, duals: Floats | None, report: Report, units: Units) -> Result:
        value, unit = float(judged.tangent.value), self.refit.unit_for(judged.tangent)
        prices = None if duals is None or np.isnan(duals).any() else duals
        if prices is not None:
            value += float(check.price_of_violations(self.instance, judged.tangent, prices))
        gap = report.gap * units.objective
        if 0 < gap < np.inf:
            # The solver's bound stays where it was, whatever became of its answer.
            raw = Scaled(self.instance, units).restored(report.variables)
            gap += value - float(self.instance.at(raw).value)
        if gap <= _NEGLIGIBLE_GAP * max(unit, units.objective):
            gap = 0.0
        elif gap < np.inf:
            gap = min(gap / unit, _WIDEST_GAP)
        return Result(
            Status.OPTIMAL,
            value,
            judged.z,
            duals,
            gap=gap,
            error=judged.error,
            prices=prices,
            size=unit,
        )

    def _by_duals(self, z: Floats, duals: Floats, units: Units) -> Judged:
        instance, least = self.instance, self.sizes.least
        tangent = instance.at(z)
        feasibility = self._feasibility(z, tangent, units)
        if feasibility.broken.any() or not tangent.is_smooth:
            return Judged(z, tangent, feasibility, np.inf, False)
        reach, allowed = self.refit.reach(z), float(check.allowed_gap(tangent, z, least))
        limits = np.maximum(reach, self.sizes.limits) if self._has_formal_bounds else reach
        size = float(check.value_size(tangent, least))
        if check.is_paid(size, self.sizes):
            limits = check.limits_when_paid(instance, limits, size, self.sizes)
        error = float(check.proven_gap(instance, z, tangent, duals, reach, limits))
        if error <= allowed:
            return Judged(z, tangent, feasibility, error, True)
        # No optimum lies further away than the value can pay for.
        bends = instance.bends(z)
        paid_for = affordable(instance, z, tangent, size, self.refit.is_inner(z, units)).columns
        is_stiff = instance.pattern.is_curved.sum() > 1 and (bends * reach**2).max() > _STIFF * size
        reach, limits = np.minimum(reach, paid_for), np.minimum(limits, paid_for)
        error = float(check.proven_gap(instance, z, tangent, duals, reach, limits))
        allowed += 16 * EPSILON * float(bends @ (np.abs(z) * reach))
        return Judged(z, tangent, feasibility, error, error <= allowed, bool(is_stiff))

    def _without_duals(self, z: Floats, claimed: float, units: Units) -> Judged:
        """`claimed` is the value before the variables were put within their bounds."""
        tangent = self.instance.at(z)
        feasibility = self._feasibility(z, tangent, units)
        unit = self.refit.unit_for(tangent)
        moved = np.where(self.instance.pattern.is_curved, np.abs(z - units.start), 0)
        is_optimal = (
            tangent.is_defined
            and not feasibility.broken.any()
            and _LARGE_ENOUGH * unit <= units.objective <= _SMALL_ENOUGH * unit
            and not (moved > _TOO_FAR * units.columns)[~self.instance.pattern.integer].any()
            and not tangent.value - claimed > check.ACCURACY * unit
        )
        return Judged(z, tangent, feasibility, 0.0 if is_optimal else np.inf, bool(is_optimal))

    def _feasibility(self, z: Floats, tangent: Tangent, units: Units) -> check.Feasibility:
        size = max(self.refit.unit_for(tangent), self.sizes.smallest)
        row_units = units.rows if units.objective <= _SMALL_ENOUGH * size else None
        return check.feasibility(self.instance, z, tangent, self.sizes, row_units)
