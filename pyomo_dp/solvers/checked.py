"""Solve one program until its answer passes the check: again in better units, with other settings
and by other solvers. Whatever comes out of here can be believed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..common.arrays import Floats, Ints
from ..numerics import check
from ..numerics.formal import big_switches
from ..numerics.implied import Box
from ..numerics.instance import Instance
from ..numerics.scaled import SOLVER_TOLERANCE, Units, first_units
from ..numerics.sizes import PENALTY, Hints, Sizes, natural_sizes
from . import integers, verdicts
from .base import Solver, Status
from .highs import Highs
from .result import Result
from .zoom import Zoom

_INFEASIBLE, _UNBOUNDED = Result(Status.INFEASIBLE), Result(Status.UNBOUNDED)
_MOST_SWITCHES = 5  # with a huge big-M, up to which both sides of each are solved apart
_RELIEVED = 0.1  # of what rounding was worth: no more is left once a penalty on it is gone
_NOTICED = 1e-3  # of a solver's tolerance: less room in a row makes no difference to it
_LITTLE_ROOM = 0.5  # of a variable's natural size
_TOO_BIG = "a big-M is so large that the rest of its constraint is lost in rounding"


class CheckedSolver:
    """The later `solvers` stand in where the first fails.

    HiGHS is always the one to ask whether the linear rows can be met.
    """

    def __init__(self, solvers: Sequence[Solver], is_convex: bool) -> None:
        self.solvers, self.is_convex = solvers, is_convex
        self._simplex = Highs({})
        self._was_infeasible = False

    def solve(
        self, instance: Instance, sizes: Sizes, units: Units | None = None, sharp: bool = False
    ) -> Result:
        """`units` are the ones to try first. `sharp` asks for accurate variables, too."""
        solver = self.solvers[0]
        # Infeasible states come in runs, and interior-point methods are slow to see one.
        if self._was_infeasible and verdicts.has_empty_box(instance, sizes):
            return _INFEASIBLE
        if instance.pattern.has_integers and sizes.has_formal_bounds:
            switches = np.flatnonzero(big_switches(instance, sizes.columns, sizes.is_formal))
            if 0 < len(switches) <= _MOST_SWITCHES:
                return self._parted(instance, sizes, switches[0], instance.lower[switches[0]])
        if units is None:
            # The user's options may hold an absolute gap.
            objective = 1.0 if solver.options else max(sizes.objective, sizes.largest)
            units = first_units(instance, sizes, objective)
        exact = instance
        if instance.pattern.has_integers:
            instance = _forgiven(instance, instance.rounding, units)
        zoom = self._zoom(instance, sizes)
        result = zoom.solve(solver, 0, units)
        if result.status is not Status.OPTIMAL:
            result = self._after_failure(zoom, result)._replace(was_rescaled=True)
            if result.status is Status.OPTIMAL and result.prices is not None:
                result = zoom.with_lasting_duals(result, units)
        if result.status is Status.OPTIMAL and self._hides_endless_gain(zoom, result):
            result = _UNBOUNDED
        if result.status is Status.OPTIMAL:
            result = self._without_paying_for_rounding(zoom, result)
        if result.status is Status.OPTIMAL and instance is not exact:
            result = self._with_exact_rows(exact, sizes, result)
        if (sharp or result.is_stiff) and result.status is Status.OPTIMAL:
            result = self._sharpened(zoom, result, units)
        self._was_infeasible = result.status is Status.INFEASIBLE
        return result

    def _sharpened(self, zoom: Zoom, result: Result, units: Units) -> Result:
        used = self._author_of(result)
        if result.prices is None:
            is_paid = result.size > PENALTY * zoom.sizes.objective
            return zoom.without_what_is_paid(used, result, units) if is_paid else result
        # The simplex method's vertex is exact already.
        if zoom.instance.pattern.kind == "LP" and used.warm_starts:
            return result
        return zoom.sharpened(used, result, units)

    def _without_paying_for_rounding(self, zoom: Zoom, result: Result) -> Result:
        """A penalty of 1e12 on 0.1 + 0.2 - 0.3 is no cost that the user meant."""
        instance, z = zoom.instance, result.variables
        if result.prices is not None:
            if not check.is_exposed(instance, result.prices, result.size):
                return result
            forgiving = instance.loosened(2 * instance.rounding)
        else:
            if not (is_paid := check.paid_for_rounding(instance, z, result.size)).any():
                return result
            forgiving = replace(instance, upper=np.where(is_paid, instance.lower, instance.upper))
        # An interior-point method cannot see so little room in an LP, and takes a second to fail.
        solvers = self.solvers[:1] if instance.pattern.kind == "LP" else self.solvers
        again = _persist(solvers, self._zoom(forgiving, zoom.sizes))
        if again.status is not Status.OPTIMAL or again.value >= result.value:
            return result
        if result.prices is None or again.prices is None:
            return again
        # Where the rows are as dear as before, the penalty is real and the room was only spent.
        before, after = (check.exposure(instance, own) for own in (result.prices, again.prices))
        return again if after < _RELIEVED * before else result

    def _with_exact_rows(self, instance: Instance, sizes: Sizes, result: Result) -> Result:
        """The integers were chosen with room for rounding, of which the rest must not profit."""
        if check.is_lost_beside_big_m(instance, result.variables, sizes):
            return Result(Status.FAILED, message=_TOO_BIG)
        if instance.pattern.kind != "MILP":
            return result
        rest = instance.with_fixed(np.flatnonzero(instance.pattern.integer), result.variables)
        zoom = self._zoom(rest, sizes)
        units = first_units(rest, sizes, result.size)
        exact = zoom.solve(self._simplex, 0, zoom.units_around(result.variables, units))
        if exact.status is not Status.OPTIMAL:
            return result
        exact = self._without_paying_for_rounding(zoom, exact)
        return result._replace(value=exact.value, variables=exact.variables)

    def _after_failure(self, zoom: Zoom, failure: Result) -> Result:
        instance = zoom.instance
        if zoom.nearly_whole is not None:
            return self._branch(zoom, zoom.nearly_whole)
        if verdicts.has_empty_box(instance, zoom.sizes):
            return _INFEASIBLE
        sizes = _measured_again(instance, zoom.sizes)
        found = self._feasible_point(instance, sizes)
        if found is Status.INFEASIBLE:
            return _INFEASIBLE
        point = sizes.inside
        if isinstance(found, verdicts.Feasible):
            point = found.point
            if found.room.any():
                instance = instance.loosened(found.room + instance.rounding)
        if not self._has_proofs(instance):
            return self._without_proofs(instance, sizes, failure)
        is_feasible = isinstance(found, verdicts.Feasible)
        if is_feasible and verdicts.has_improving_ray(instance, sizes, self._by_simplex):
            return _UNBOUNDED

        result = self._off_the_singularities(instance, sizes, point)
        if result is None:
            return _INFEASIBLE
        if result.status is Status.OPTIMAL:
            if isinstance(found, verdicts.Feasible):
                return self._without_gains_from_room(zoom.instance, sizes, result, found.room)
            return result
        if is_feasible and self._keeps_improving(instance, sizes, point):
            return _UNBOUNDED
        return zoom.tolerable or _failed(failure)

    def _without_gains_from_room(
        self, instance: Instance, sizes: Sizes, result: Result, room: Floats
    ) -> Result:
        """The room that a feasible point needed may be mere noise, and yet be worth a lot in a row
        that holds a penalty. Then see whether the optimum can do without it."""
        if result.prices is None or np.abs(result.prices) @ room <= check.ACCURACY * result.size:
            return result
        zoom = self._zoom(instance.loosened(instance.rounding), sizes)
        units = zoom.units_around(result.variables, first_units(instance, sizes, result.size))
        strict = zoom.solve(self._author_of(result), 0, units)
        return strict if strict.status is Status.OPTIMAL else result

    def _author_of(self, result: Result) -> Solver:
        return next((own for own in self.solvers if own.title == result.solver), self.solvers[0])

    def _has_proofs(self, instance: Instance) -> bool:
        pattern = instance.pattern
        return not pattern.has_integers and (self.is_convex or pattern.kind == "LP")

    def _feasible_point(self, instance: Instance, sizes: Sizes) -> verdicts.Feasible | Status:
        """Of the linear rows first, and then of all if the program is convex."""
        linear = instance.without_curves()
        relaxed = replace(linear.pattern, integer=np.zeros(len(linear.cost), dtype=bool))
        found = verdicts.least_violation(replace(linear, pattern=relaxed), sizes, self._by_simplex)
        is_settled = found is Status.INFEASIBLE or not instance.pattern.has_curved_rows
        if is_settled or not self._has_proofs(instance):
            return found
        return verdicts.least_violation(instance.without_objective(), sizes, self._by_any)

    def _off_the_singularities(
        self, instance: Instance, sizes: Sizes, point: Floats
    ) -> Result | None:
        """Where the rows leave a variable little room or none, as c <= x does near x = 0, say so.
        Then log(c) is seen to be undefined, and sqrt(c) no longer has an infinite slope.

        None if the program is undefined wherever its rows hold.
        """
        columns = verdicts.singular_columns(instance, sizes.inside)
        rooms = np.array([verdicts.headroom(instance, sizes, j, self._by_simplex) for j in columns])
        if (tight := rooms < _LITTLE_ROOM * sizes.columns[columns]).any():
            upper = instance.upper.copy()
            upper[columns[tight]] = instance.lower[columns[tight]] + rooms[tight]
            sizes = _measured_again(instance, sizes, Box(instance.lower, upper))
        if not (pinned := columns[rooms == 0]).size:
            return _persist(self.solvers, self._zoom(instance, sizes), point)
        instance = _with_pinned(instance, pinned)
        sizes = _measured_again(instance, sizes)
        if not instance.at(sizes.inside).is_defined:
            return None
        result = _persist(self.solvers, self._zoom(instance, sizes), point)
        # The duals lack the pinned variables' slopes, which may be infinite.
        return result._replace(duals=None)

    def _without_proofs(self, instance: Instance, sizes: Sizes, failure: Result) -> Result:
        """Of a program that is not convex, no duals can prove a verdict. One of infeasible counts
        if it is repeated with room to spare in every row, with every setting, and in units that no
        penalty has shrunk."""
        result = _persist(self.solvers, zoom := self._zoom(instance, sizes))
        if result.status is Status.OPTIMAL:
            return result
        if zoom.nearly_whole is not None:
            return self._branch(zoom, zoom.nearly_whole)
        solver, roomy = self.solvers[0], instance.loosened(verdicts.margins(instance, sizes))
        if not (solver.is_global or instance.pattern.kind == "MILP"):
            return _failed(failure)
        units = first_units(roomy, sizes, max(sizes.objective, sizes.largest))
        results = [
            self._zoom(roomy, sizes).solve(solver, k, units) for k in range(len(solver.attempts))
        ]
        if optimum := next((own for own in results if own.status is Status.OPTIMAL), None):
            return optimum
        # CBC's interface calls an unbounded program infeasible, and others cannot tell.
        has_ray = verdicts.has_improving_ray(instance, sizes, self._by_simplex)
        if has_ray or any(own.status is Status.UNBOUNDED for own in results):
            bare = roomy.without_objective()
            found = self._by_any(bare, natural_sizes(bare, Hints(trusted=~sizes.is_formal)))
            if found.status is Status.OPTIMAL:
                grows = has_ray or self._keeps_improving(instance, sizes, found.variables)
                return _UNBOUNDED if grows else _failed(failure)
            results = [found]
        is_agreed = all(own.status is Status.INFEASIBLE for own in results)
        return _INFEASIBLE if is_agreed else _failed(failure)

    def _branch(self, zoom: Zoom, nearly_whole: Floats) -> Result:
        column = integers.most_doubtful(zoom.instance, zoom.sizes, nearly_whole)
        if column is None:
            return Result(Status.FAILED, message=f"{self.solvers[0].title} moves a fixed integer")
        return self._parted(zoom.instance, zoom.sizes, column, round(nearly_whole[column]))

    def _parted(self, instance: Instance, sizes: Sizes, column: int, at: float) -> Result:
        """The best of the programs with this integer below, at and above a value."""
        parts = integers.parts(instance, column, at)
        results = [self.solve(part, _measured_again(part, sizes)) for part in parts]
        for result in results:
            if result.status in (Status.FAILED, Status.UNBOUNDED):
                return result
        best = min(results, key=lambda result: result.value)
        is_optimal = best.status is Status.OPTIMAL
        if is_optimal and check.is_lost_beside_big_m(instance, best.variables, sizes):
            return Result(Status.FAILED, message=_TOO_BIG)
        return best._replace(duals=None, prices=None, gap=max(result.gap for result in results))

    def _hides_endless_gain(self, zoom: Zoom, result: Result) -> bool:
        instance, z = zoom.instance, result.variables
        if instance.pattern.kind in ("LP", "MILP"):
            return False
        reach = zoom.refit.reach(z)
        if not verdicts.is_still_sliding(instance, result, reach):
            return False
        # A gain far below the smallest term is the solver's noise on a curve that levels out.
        sizes = zoom.sizes._replace(columns=reach, least=zoom.sizes.smallest)
        return self._keeps_improving(instance, sizes, z)

    def _keeps_improving(self, instance: Instance, sizes: Sizes, point: Floats) -> bool:
        is_linear = instance.pattern.kind in ("LP", "MILP")
        return not is_linear and verdicts.keeps_improving(instance, sizes, point, self._by_any)

    def _zoom(self, instance: Instance, sizes: Sizes) -> Zoom:
        return Zoom(instance, sizes, self._simplex)

    def _by_simplex(self, instance: Instance, sizes: Sizes) -> Result:
        return _persist([self._simplex], self._zoom(instance, sizes))

    def _by_any(self, instance: Instance, sizes: Sizes) -> Result:
        return _persist(self.solvers, self._zoom(instance, sizes))


def _persist(solvers: Sequence[Solver], zoom: Zoom, point: Floats | None = None) -> Result:
    """Every solver with each of its settings, from each first guess at the units."""
    result = Result(Status.FAILED)
    for solver in solvers:
        for attempt in range(len(solver.attempts)):
            for units in _guesses(zoom, point):
                result = zoom.solve(solver, attempt, units)
                if result.status is Status.OPTIMAL or zoom.nearly_whole is not None:
                    return result
            if zoom.tolerable:
                return zoom.tolerable
        # A verdict on integers is for the caller to confirm, and a stand-in would only be slow.
        if zoom.instance.pattern.has_integers and result.status is not Status.FAILED:
            break
    return result


def _guesses(zoom: Zoom, point: Floats | None) -> Iterator[Units]:
    instance, sizes = zoom.instance, zoom.sizes
    yield (units := first_units(instance, sizes, sizes.objective))
    if sizes.largest > sizes.objective:
        yield (units := first_units(instance, sizes, sizes.largest))
    if sizes.has_formal_bounds:
        in_earnest = natural_sizes(instance, Hints(trusted=np.ones_like(sizes.is_formal)))
        yield first_units(instance, in_earnest, in_earnest.objective)
    if point is not None and instance.at(point).is_smooth:
        yield zoom.units_around(point, units)


def _measured_again(instance: Instance, known: Sizes, within: Box | None = None) -> Sizes:
    """The sizes of this very program. What counts as zero stays, since a state that pins the
    variables says nothing of that."""
    sizes = natural_sizes(instance, Hints(within, trusted=~known.is_formal))
    return sizes._replace(smallest=known.smallest, least=known.least)


def _forgiven(instance: Instance, room: Floats, units: Units) -> Instance:
    """With room in the rows where a solver would notice it."""
    is_noticed = room > _NOTICED * SOLVER_TOLERANCE * units.rows
    return instance.loosened(np.where(is_noticed, room, 0)) if is_noticed.any() else instance


def _with_pinned(instance: Instance, columns: Ints) -> Instance:
    curves, upper = instance.pattern.curves, instance.upper.copy()
    assert curves is not None
    upper[columns] = instance.lower[columns]
    return replace(
        instance,
        pattern=replace(instance.pattern, curves=curves.with_constants(columns)),
        upper=upper,
        parameters=np.append(instance.parameters, upper[columns]),
    )


def _failed(failure: Result) -> Result:
    if failure.status is Status.FAILED:
        return Result(Status.FAILED, message=failure.message)
    return Result(Status.FAILED, message=f"{failure.message}, which could not be confirmed")
