"""Solve, check the answer, and if it fails solve again in units that are fitted round it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..common import stopping
from ..common.arrays import Floats
from ..numerics.instance import Instance
from ..numerics.refit import Refit
from ..numerics.scaled import Scaled, Units
from ..numerics.sizes import Sizes
from .base import Solver, Status
from .judge import Judge, Judged
from .result import Result

_ROUNDS, _MOST_ROUNDS = 6, 20
_DEEP_ZOOM, _DEEPEST_ZOOM = 1e-4, 1e-6  # of the objective's unit, in one round
# The objective's unit for sharpening the variables, as a share of its size. Where an optimum is
# flat, they are only as accurate as the root of the solver's tolerance.
_SHARP = 1e-4
_LASTING = 1e-6  # of the value: how far a cut may be too high


class Zoom:
    """`tolerable` is the best answer that fell just short, and `nearly_whole` an answer whose
    integers had to be rounded at a cost."""

    def __init__(self, instance: Instance, sizes: Sizes, simplex: Solver) -> None:
        self.instance, self.sizes, self.refit = instance, sizes, Refit(instance, sizes)
        self.judge = Judge(self.refit, simplex)
        self.tolerable: Result | None = None
        self.nearly_whole: Floats | None = None

    def solve(self, solver: Solver, attempt: int, *guesses: Units) -> Result:
        """Each round takes the first guess at the units with which the solver ends well."""
        zooms, rounds_left = 0, _ROUNDS
        while rounds_left:
            for units in guesses:
                program = Scaled(self.instance, units)
                stopping.check()
                report = solver.solve(program, attempt)
                if report.status is Status.OPTIMAL and np.isfinite(report.variables).all():
                    break
            else:
                is_verdict = not zooms and report.status is not Status.OPTIMAL
                return Result(
                    report.status if is_verdict else Status.FAILED, message=report.message
                )
            raw = program.restored(report.variables)
            duals = None if report.duals is None else program.restored_duals(report.duals)
            judged = self.judge.judged(raw, duals, units)
            if zooms and duals is not None and not judged.is_optimal:
                judged, duals = self.judge.with_vertex_duals(judged, duals, units)
            if duals is None and judged.is_optimal and self.instance.pattern.kind == "LP":
                judged = self.judge.proven_by_simplex(judged, units)
            result = self.judge.result(judged, duals, report, units)._replace(solver=solver.title)
            if judged.is_optimal:
                return result._replace(was_rescaled=zooms > 0, is_stiff=judged.is_stiff)
            if not judged.tangent.is_defined:
                message = f"{solver.title} stopped where an expression is undefined"
                return Result(Status.FAILED, message=message)
            if self.judge.needs_branching(raw, judged, units, is_zoomed=zooms > 0):
                self.nearly_whole = raw
                break
            if judged.is_tolerable(result.prices):
                self.tolerable = result
            objective = max(result.size, _DEEPEST_ZOOM * units.objective)
            guesses = self._next_guesses(judged, result.prices, objective, units, zooms > 0)
            # On the way down to a tiny value, such as exp(-120), a round is not used up.
            if objective > _DEEP_ZOOM * units.objective or zooms >= _MOST_ROUNDS:
                rounds_left -= 1
            zooms += 1
        fault = (
            "breaks a constraint" if judged.feasibility.broken.any() else "is not proven optimal"
        )
        return Result(Status.FAILED, variables=judged.z, message=f"{solver.title}'s answer {fault}")

    def _next_guesses(
        self, judged: Judged, duals: Floats | None, objective: float, last: Units, is_zoomed: bool
    ) -> tuple[Units, ...]:
        caps = self.refit.fine_enough_for_rows(judged.tangent, judged.feasibility)
        # Often it is enough to measure from the answer, so try that first.
        guesses = self.refit.guesses(
            judged.z, duals, objective, last, caps if is_zoomed else np.inf
        )
        if not judged.feasibility.broken.any():
            return guesses
        return (*guesses, self.refit.for_mending(judged.z, judged.tangent, caps, objective))

    def sharpened(self, solver: Solver, result: Result, last: Units) -> Result:
        """An optimum of a curved program, with its variables as accurate as its value."""
        z, tangent = result.variables, self.instance.at(result.variables)
        # A constant in the objective says nothing of how far the variables may move.
        moving = float(
            np.abs(tangent.gradient * self.refit.reach(z))[self.refit.is_inner(z, last)].sum()
        )
        objective = _SHARP * min(result.size, max(moving, _SHARP * result.size))
        guesses = self.refit.guesses(z, result.prices, objective, last, np.inf)
        for attempt in range(len(solver.attempts)):
            if (sharper := self.solve(solver, attempt, *guesses)).status is Status.OPTIMAL:
                return sharper._replace(was_rescaled=result.was_rescaled)
        return result

    def without_what_is_paid(self, solver: Solver, result: Result, last: Units) -> Result:
        """Beside a penalty that must be paid, any other action looks as good as the best to a
        solver that stops at a relative gap. So solve again for what can still be gained."""
        z, instance = result.variables, self.instance
        [units] = self.refit.guesses(z, None, self.sizes.objective, last, np.inf)
        program = Scaled(replace(instance, offset=instance.offset - result.value), units)
        report = solver.solve(program, 0)
        if report.status is not Status.OPTIMAL:
            return result
        judged = self.judge.judged(program.restored(report.variables), None, units)
        is_better = judged.tangent.value < instance.at(z).value
        if judged.feasibility.broken.any() or not is_better:
            return result
        return result._replace(value=float(judged.tangent.value), variables=judged.z)

    def with_lasting_duals(self, result: Result, units: Units) -> Result:
        """For an optimum that was found in narrower sizes than these. Its duals make a cut for
        other states, so they must hold over the whole range; otherwise it is left without."""
        if result.duals is None:
            return result
        judged = self.judge.judged(result.variables, result.duals, units)
        if judged.error <= _LASTING * result.size or judged.error == np.inf:
            return result
        judged, duals = self.judge.with_vertex_duals(judged, result.duals, units)
        return result._replace(duals=duals if judged.is_optimal else None)

    def units_around(self, z: Floats, last: Units) -> Units:
        """For a feasible point that may be far from the optimum."""
        objective = max(self.refit.unit_for(self.instance.at(z)), _DEEPEST_ZOOM * last.objective)
        return self.refit.guesses(z, None, objective, last, np.inf)[0]
