"""Solve, check the answer, and if it fails solve again in units that are fitted round it."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats, Mask
from ..numerics import check
from ..numerics.affordable import affordable, steepness
from ..numerics.implied import implied_box
from ..numerics.instance import EPSILON, Instance, Tangent
from ..numerics.scaled import Scaled, Units, units_for
from ..numerics.sizes import A_POINT, PENALTY, Sizes
from ..numerics.sparse import finite_sizes, least_by, sum_by
from .base import Report, Solver, Status

_ROUNDS, _MOST_ROUNDS = 6, 20
_DEEP_ZOOM, _DEEPEST_ZOOM = 1e-4, 1e-6  # of the objective's unit, in one round
_ON_BOUND = 1e-8  # of a variable's unit
_VIOLATION_IN_UNITS = 1e-4  # what the next round's units make of a row's violation
# Without duals nothing proves an optimum. The solver's word is taken if the objective's unit was
# within these factors of its size. A larger one makes the tolerances too coarse, and a smaller one
# hides the variables whose penalties are then worth paying.
_SMALL_ENOUGH, _LARGE_ENOUGH = 128, 1e-4
# The objective's unit for sharpening the variables, as a share of its size. Where an optimum is
# flat, they are only as accurate as the root of the solver's tolerance.
_SHARP = 1e-4
_TOO_FAR = 1e4  # units; from there on, a curve's slope may be too small for a solver to see
_STIFF = 1e6  # times the value: the cost of bending over a variable's natural size
_NEGLIGIBLE_GAP = 1e-7
# An answer that just misses the accuracy will do if nothing better is found, and its gap is at
# most these shares of its value and of its terms.
_OF_THE_VALUE, _OF_THE_TERMS = 5 * check.ACCURACY, 1e-9
_AT_WORST = 2e-6  # of a value that is a small difference of its terms


class Result(NamedTuple):
    """Of one program, in the user's units. Only an optimum has been checked."""

    status: Status
    value: float = np.inf
    variables: Floats = np.empty(0)
    duals: Floats | None = None
    message: str = ""
    gap: float = 0.0  # relative, at which a solver stopped; infinite for a merely local optimum
    error: float = 0.0  # the most that the duals leave between the value and the optimum
    prices: Floats | None = None  # the duals that proved it, if any did
    size: float = 0.0  # of the objective, as a unit for the next program
    solver: str = ""  # the title of the one that gave it
    was_rescaled: bool = False  # whether the first units would not do
    is_stiff: bool = False  # whether it lies in a steep valley, along which the proof sees little


class _Judged(NamedTuple):
    z: Floats
    tangent: Tangent
    feasibility: check.Feasibility
    error: float
    is_optimal: bool
    is_stiff: bool = False


def open_integers(instance: Instance, rows: Mask) -> Mask:
    """The integers in these rows that their bounds do not fix."""
    pattern = instance.pattern
    found = np.zeros(pattern.column_count, dtype=bool)
    found[pattern.columns[rows[pattern.rows] & (instance.entries != 0)]] = True
    return found & pattern.integer & (instance.lower < instance.upper)


def _tolerated(tangent: Tangent, duals: Floats | None) -> float:
    value = abs(float(tangent.value))
    rounding = 0.0 if duals is None else EPSILON * float(np.abs(duals) @ tangent.row_terms)
    rounding += _OF_THE_TERMS * float(tangent.terms)
    is_zero = value <= _OF_THE_TERMS * tangent.terms
    return rounding if is_zero else _OF_THE_VALUE * value + min(rounding, _AT_WORST * value)


class Zoom:
    """`tolerable` is the best answer that fell just short, and `nearly_whole` an answer whose
    integers had to be rounded at a cost."""

    def __init__(self, instance: Instance, sizes: Sizes, simplex: Solver) -> None:
        self.instance, self.sizes, self.simplex = instance, sizes, simplex
        self._has_formal_bounds = sizes.has_formal_bounds
        self.tolerable: Result | None = None
        self.nearly_whole: Floats | None = None

    def solve(self, solver: Solver, attempt: int, *guesses: Units) -> Result:
        """Each round takes the first guess at the units with which the solver ends well."""
        earlier, rounds_left = 0, _ROUNDS
        while rounds_left:
            for units in guesses:
                program = Scaled(self.instance, units)
                report = solver.solve(program, attempt)
                if report.status is Status.OPTIMAL and np.isfinite(report.variables).all():
                    break
            else:
                is_verdict = not earlier and report.status is not Status.OPTIMAL
                return Result(
                    report.status if is_verdict else Status.FAILED, message=report.message
                )
            raw = program.restored(report.variables)
            duals = None if report.duals is None else program.restored_duals(report.duals)
            judged = self._judge(raw, duals, units)
            if earlier and duals is not None and not judged.is_optimal:
                judged, duals = self._with_vertex_duals(judged, duals, units)
            if duals is None and judged.is_optimal and self.instance.pattern.kind == "LP":
                judged = self._proven_by_simplex(judged, units)
            result = self._result(judged, duals, report, units)._replace(solver=solver.title)
            if judged.is_optimal:
                return result._replace(was_rescaled=earlier > 0, is_stiff=judged.is_stiff)
            if not judged.tangent.is_defined:
                message = f"{solver.title} stopped where an expression is undefined"
                return Result(Status.FAILED, message=message)
            if self._needs_branching(raw, judged, units, is_zoomed=earlier > 0):
                self.nearly_whole = raw
                break
            is_feasible = not judged.feasibility.broken.any()
            if is_feasible and judged.error <= _tolerated(judged.tangent, result.prices):
                self.tolerable = result
            # Often it is enough to measure from the answer, so try that first.
            caps = self._fine_enough_for_rows(judged) if earlier else np.inf
            objective = max(result.size, _DEEPEST_ZOOM * units.objective)
            guesses = self._guesses(judged.z, result.prices, objective, units, caps)
            if not is_feasible:
                guesses += (self._units_for_mending(judged, objective),)
            # On the way down to a tiny value, such as exp(-120), a round is not used up.
            if objective > _DEEP_ZOOM * units.objective or earlier >= _MOST_ROUNDS:
                rounds_left -= 1
            earlier += 1
        fault = (
            "breaks a constraint" if judged.feasibility.broken.any() else "is not proven optimal"
        )
        return Result(Status.FAILED, variables=judged.z, message=f"{solver.title}'s answer {fault}")

    def sharpened(self, solver: Solver, result: Result, last: Units) -> Result:
        """An optimum of a curved program, with its variables as accurate as its value."""
        z, tangent = result.variables, self.instance.at(result.variables)
        # A constant in the objective says nothing of how far the variables may move.
        moving = float(np.abs(tangent.gradient * self._reach(z))[self._is_inner(z, last)].sum())
        objective = _SHARP * min(result.size, max(moving, _SHARP * result.size))
        guesses = self._guesses(z, result.prices, objective, last, np.inf)
        for attempt in range(len(solver.attempts)):
            if (sharper := self.solve(solver, attempt, *guesses)).status is Status.OPTIMAL:
                return sharper._replace(was_rescaled=result.was_rescaled)
        return result

    def without_what_is_paid(self, solver: Solver, result: Result, last: Units) -> Result:
        """Beside a penalty that must be paid, any other action looks as good as the best to a
        solver that stops at a relative gap. So solve again for what can still be gained."""
        z, instance = result.variables, self.instance
        [units] = self._guesses(z, None, self.sizes.objective, last, np.inf)
        program = Scaled(replace(instance, offset=instance.offset - result.value), units)
        report = solver.solve(program, 0)
        if report.status is not Status.OPTIMAL:
            return result
        judged = self._judge(program.restored(report.variables), None, units)
        is_better = judged.tangent.value < instance.at(z).value
        if judged.feasibility.broken.any() or not is_better:
            return result
        return result._replace(value=float(judged.tangent.value), variables=judged.z)

    def units_around(self, z: Floats, last: Units) -> Units:
        """For a feasible point that may be far from the optimum."""
        objective = max(self._unit_for(self.instance.at(z)), _DEEPEST_ZOOM * last.objective)
        return self._guesses(z, None, objective, last, np.inf)[0]

    def _guesses(
        self, z: Floats, duals: Floats | None, objective: float, last: Units, caps: Floats | float
    ) -> tuple[Units, ...]:
        """Units with their origin at z, in which each variable costs no more than the objective's
        unit: by the solver's duals, and by the costs alone. The duals go first unless they are a
        penalty's, which they may be at its foot."""
        instance, tangent = self.instance, self.instance.at(z)
        # On a bound, a curve may have no slope.
        start = np.where(instance.pattern.is_curved, z, self._snapped(z, last))

        def within(columns: Floats) -> Units:
            columns = np.minimum(columns, caps)
            return units_for(instance, tangent.jacobian, columns, objective, start, start)

        fitted = affordable(instance, z, tangent, objective, self._is_inner(z, last))
        by_costs = np.minimum(np.minimum(self._reach(z), self._widths), fitted.columns)
        if duals is None:
            return (within(by_costs),)
        rows, columns, entries = tangent.jacobian
        charges = sum_by(columns, finite_sizes(duals[rows] * entries), len(z))
        by_duals = by_costs / np.maximum(charges * by_costs / objective, 1)
        ordinary = PENALTY * max(self.sizes.objective, self._unit_for(tangent))
        if (charges * by_costs).max() > ordinary:
            return within(by_costs), within(by_duals)
        return within(by_duals), within(by_costs)

    def _units_for_mending(self, judged: _Judged, objective: float) -> Units:
        """The value at a point that breaks a row may say nothing of what it costs to meet it."""
        z, tangent = judged.z, judged.tangent
        caps = self._fine_enough_for_rows(judged)
        columns = np.minimum(np.minimum(self._reach(z), self._widths), caps)
        mending = (steepness(tangent) * columns)[np.isfinite(caps)].max(initial=objective)
        return units_for(self.instance, tangent.jacobian, columns, float(mending), z, z)

    def _judge(self, raw: Floats, duals: Floats | None, units: Units) -> _Judged:
        """The answer within its bounds; or, if that does better, with what is near them on them."""
        instance = self.instance
        z = np.minimum(np.maximum(raw, instance.lower), instance.upper)
        if instance.pattern.has_integers:
            z = np.where(instance.pattern.integer, z.round(), z)
        if duals is not None and not np.isnan(duals).any():
            judged = self._by_duals(z, duals, units)
            if judged.is_optimal:
                return judged
            snapped = self._by_duals(self._snapped(z, units), duals, units)
            return snapped if snapped.is_optimal else judged
        claimed = float(instance.at(raw).value)
        snapped = self._without_duals(self._snapped(z, units), claimed, units)
        return snapped if snapped.is_optimal else self._without_duals(z, claimed, units)

    def _by_duals(self, z: Floats, duals: Floats, units: Units) -> _Judged:
        instance, least = self.instance, self.sizes.least
        tangent = instance.at(z)
        feasibility = self._feasibility(z, tangent, units)
        if feasibility.broken.any() or not tangent.is_smooth:
            return _Judged(z, tangent, feasibility, np.inf, False)
        reach, allowed = self._reach(z), float(check.allowed_gap(tangent, z, least))
        limits = np.maximum(reach, self.sizes.limits) if self._has_formal_bounds else reach
        error = float(check.proven_gap(instance, z, tangent, duals, reach, limits))
        if error <= allowed:
            return _Judged(z, tangent, feasibility, error, True)
        # No optimum lies further away than the value can pay for.
        size, bends = float(check.value_size(tangent, least)), instance.bends(z)
        paid_for = affordable(instance, z, tangent, size, self._is_inner(z, units)).columns
        is_stiff = instance.pattern.is_curved.sum() > 1 and (bends * reach**2).max() > _STIFF * size
        reach, limits = np.minimum(reach, paid_for), np.minimum(limits, paid_for)
        error = float(check.proven_gap(instance, z, tangent, duals, reach, limits))
        allowed += 16 * EPSILON * float(bends @ (np.abs(z) * reach))
        return _Judged(z, tangent, feasibility, error, error <= allowed, bool(is_stiff))

    def _with_vertex_duals(
        self, judged: _Judged, duals: Floats, units: Units
    ) -> tuple[_Judged, Floats]:
        """Where the rows leave no inside, an interior-point method's duals drift too far to prove
        anything. Those of the tangent's LP, by the simplex method, stay small."""
        if judged.error == np.inf:
            return judged, duals
        program = Scaled(self.instance.linearised(judged.z, 4 * self._reach(judged.z)), units)
        report = self.simplex.solve(program, 0)
        if report.status is not Status.OPTIMAL or report.duals is None:
            return judged, duals
        others = program.restored_duals(report.duals)
        again = self._by_duals(judged.z, others, units)
        return (again, others) if again.is_optimal else (judged, duals)

    def _proven_by_simplex(self, judged: _Judged, units: Units) -> _Judged:
        """For an LP there is no need to take the word of a solver that gives no duals."""
        report = self.simplex.solve(program := Scaled(self.instance, units), 0)
        if report.status is not Status.OPTIMAL or report.duals is None:
            return judged
        return self._by_duals(judged.z, program.restored_duals(report.duals), units)

    def _without_duals(self, z: Floats, claimed: float, units: Units) -> _Judged:
        """`claimed` is the value before the variables were put within their bounds."""
        tangent = self.instance.at(z)
        feasibility = self._feasibility(z, tangent, units)
        unit = self._unit_for(tangent)
        moved = np.where(self.instance.pattern.is_curved, np.abs(z - units.start), 0)
        is_optimal = (
            tangent.is_defined
            and not feasibility.broken.any()
            and _LARGE_ENOUGH * unit <= units.objective <= _SMALL_ENOUGH * unit
            and not (moved > _TOO_FAR * units.columns)[~self.instance.pattern.integer].any()
            and not tangent.value - claimed > check.ACCURACY * unit
        )
        return _Judged(z, tangent, feasibility, 0.0 if is_optimal else np.inf, bool(is_optimal))

    def _feasibility(self, z: Floats, tangent: Tangent, units: Units) -> check.Feasibility:
        size = max(self._unit_for(tangent), self.sizes.smallest)
        row_units = units.rows if units.objective <= _SMALL_ENOUGH * size else None
        return check.feasibility(self.instance, z, tangent, self.sizes, row_units)

    def _result(
        self, judged: _Judged, duals: Floats | None, report: Report, units: Units
    ) -> Result:
        value, unit = float(judged.tangent.value), self._unit_for(judged.tangent)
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
            gap = min(gap / unit, 1e9)
        return Result(Status.OPTIMAL, value, judged.z, duals, "", gap, judged.error, prices, unit)

    def _needs_branching(self, raw: Floats, judged: _Judged, units: Units, is_zoomed: bool) -> bool:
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

    def _unit_for(self, tangent: Tangent) -> float:
        """Solvers do far better than the accuracy that is asked for, so a unit may be well above a
        value that cancels or is zero."""
        return abs(float(tangent.value)) + 1e-3 * float(tangent.terms) + 1e3 * self.sizes.least

    @cached_property
    def _widths(self) -> Floats:
        """This very program's rows may confine a variable far more than its batch's do."""
        lower, upper = implied_box(self.instance)
        return np.where(upper - lower > A_POINT * np.abs(lower), upper - lower, np.inf)

    def _reach(self, z: Floats) -> Floats:
        origin = self.sizes.origin
        return self.sizes.columns + np.abs(z if origin is None else z - origin)

    def _is_inner(self, z: Floats, units: Units) -> Mask:
        room = np.minimum(z - self.instance.lower, self.instance.upper - z)
        return room > _ON_BOUND * units.columns

    def _snapped(self, z: Floats, units: Units) -> Floats:
        lower, upper = self.instance.lower, self.instance.upper
        return np.where(self._is_inner(z, units), z, np.where(z - lower < upper - z, lower, upper))

    def _fine_enough_for_rows(self, judged: _Judged) -> Floats:
        """Sizes of the variables at which a solver must notice the rows that are broken."""
        (rows, columns, entries), (violation, broken) = judged.tangent.jacobian, judged.feasibility
        own = broken[rows] & (entries != 0) & np.isfinite(entries)
        caps = violation[rows[own]] / _VIOLATION_IN_UNITS / np.abs(entries[own])
        return least_by(columns[own], caps, len(judged.z))
