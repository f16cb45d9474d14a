"""Lazy weights and cuts for solvers that start afresh each time.

Each program carries the hull's corners and a few points near where its next states are expected.
The answer then prices all the others, and the program is solved again until none would help.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ...common.arrays import Floats, Ints
from ...grids import tour
from ...numerics.instance import Pattern
from ...solvers.base import Solver, Status
from ...solvers.checked import CheckedSolver
from ...solvers.result import Result
from ...transformations.program import Program
from ..base import Answers, Backend, Want
from ..futures import Future, NodeValues
from .lazy import Batch, LazyProgram, Points

_ALL_AT_ONCE = 64  # points in a program; with no more, there is nothing to gain by leaving any out
# What the missing points could gain, as a share of the value; and where the variables matter too.
_WORTH_ADDING, _WORTH_ADDING_IF_SHARP = 1e-9, 1e-13
_LEAST_RADIUS = 1e-5  # of the states' range, within which points are taken round a next state


class WorkingSet(Backend):
    """The later `solvers` stand in where the first fails."""

    def __init__(self, program: Program, lazy: LazyProgram, solvers: Sequence[Solver]) -> None:
        super().__init__(program)
        self.lazy, self.solver = lazy, CheckedSolver(solvers, is_convex=True)
        self._patterns: dict[int, Pattern] = {}

    def _solve(self, parameters: Floats, future: Future, tables: Ints, answers: Answers) -> None:
        batch = Batch(self.lazy, parameters, future, tables, centred=True)
        if batch.numbers.defined.any():
            batch.measure()
            answers.tally.resolution = batch.sizes.least
            order = tour(parameters)
            self.answer_all(batch, order[batch.numbers.defined[order]], answers)

    def answer_all(self, batch: Batch, order: Ints, answers: Answers) -> None:
        programs, lazy = _Programs(self, batch, Want.SHARP in answers.want), self.lazy
        for row in order.tolist():
            result, chosen = programs.solve(row)
            if result.status is Status.OPTIMAL:
                # A lower bound must be one however near the optimum the solver came.
                value = result.value - result.error if lazy.has_cuts else result.value
                variables = result.variables[: len(lazy.form.origin)] + lazy.form.origin
                if Want.WEIGHTS in answers.want and isinstance(batch.future, NodeValues):
                    weights = result.variables[-chosen.size :].reshape(chosen.shape)
                    leaves = np.arange(len(chosen))[:, None]
                    answers.record_weights(row, leaves, batch.future.feasible[chosen], weights)
                result = result._replace(value=value, variables=variables)
            # A convex program has no optimum that is merely local.
            answers.record(row, result._replace(gap=0.0) if result.gap == np.inf else result)
            answers.tally.counts[result.solver or self.solver.solvers[0].title] += 1

    def pattern_for(self, leaves: Ints) -> Pattern:
        if len(leaves) not in self._patterns:
            self._patterns[len(leaves)] = self.lazy.pattern_with(leaves)
        return self._patterns[len(leaves)]


class _Programs:
    """Those of one batch, each of which learns from the one before."""

    def __init__(self, owner: WorkingSet, batch: Batch, sharp: bool) -> None:
        self.owner, self.batch, self.lazy, self.sharp = owner, batch, batch.lazy, sharp
        self.future, self.tables = batch.future, batch.tables
        self.units = batch.units(batch.sizes.objective, shrinks_penalties=True)
        self.forecast = _Forecast(batch)
        carried = owner.solver.solvers[0].points_to_carry(
            self.lazy.form.pattern, self.lazy.has_cuts
        )
        count = max(map(self.future.size, self.tables)) * len(self.tables)
        self.is_small = count <= max(_ALL_AT_ONCE, carried)

    @cached_property
    def corners(self) -> Ints:
        return _padded([self.future.corners(table) for table in self.tables])

    @cached_property
    def everything(self) -> Ints:
        return _padded([self.future.rows(table) for table in self.tables])

    @cached_property
    def facets(self) -> Callable[[Floats], Ints]:
        return self.future.facet_finder(self.tables)

    def solve(self, row: int) -> tuple[Result, Ints]:
        """The answer, and the (leaves, count) rows of the future's points that it had."""
        if not self.is_small and (self.lazy.has_cuts or self.owner.solver.solvers[0].gives_duals):
            result, chosen = self._lazily(row)
            if (
                self.lazy.has_cuts
                or result.status is not Status.OPTIMAL
                or result.prices is not None
            ):
                return result, chosen
        return self._with(row, self.everything), self.everything

    def _lazily(self, row: int) -> tuple[Result, Ints]:
        forecast, chosen = self.forecast, self.corners
        if (expected := forecast.next_states(row)) is not None:
            chosen = _distinct(np.hstack([chosen, self._around(expected, forecast.error)]))
        while (result := self._with(row, chosen)).status is Status.OPTIMAL:
            found = result.variables if self.lazy.has_cuts else result.prices
            if found is None:
                break
            best, gain = self.batch.most_wanted(found)
            # One that is there already has been checked, and the others would gain even less.
            gain[(chosen == best[:, None]).any(axis=1)] = 0
            states = result.variables[self.lazy.point_columns[:, :-1]]
            worth_adding = _WORTH_ADDING_IF_SHARP if self.sharp else _WORTH_ADDING
            if np.maximum(gain, 0).sum() <= worth_adding * abs(result.value):
                forecast.learn(row, states, expected)
                break
            radius = forecast.error if expected is None else forecast.miss(states, expected)
            chosen = _distinct(np.hstack([chosen, best[:, None], self._around(states, radius)]))
        return result, chosen

    def _with(self, row: int, chosen: Ints) -> Result:
        batch = self.batch
        points = Points(np.repeat(np.arange(len(chosen)), chosen.shape[1]), chosen.ravel())
        pattern = self.owner.pattern_for(points.leaves)
        instance = batch.closed(batch.numbers.instance(row), points, pattern)
        sizes, units = batch.closed_sizes(chosen.size), batch.closed_units(self.units, points)
        result = self.owner.solver.solve(instance, sizes, units, self.sharp)
        if result.status is not Status.OPTIMAL:
            return result
        if result.was_rescaled and not 1 / 4 < result.size / units.objective < 4:
            self.units = batch.units(result.size, shrinks_penalties=True)
        return result

    def _around(self, states: Floats, radius: Floats) -> Ints:
        stops = states[:, None] + (radius[:, None, None] + _LEAST_RADIUS) * self.forecast.probes
        if not self.lazy.has_cuts:
            stops += self.lazy.form.origin[self.lazy.point_columns[0, :-1]]
        return self.facets(stops)


class _Forecast:
    """Where the next states were at the last program, how they move with the parameters, and by
    leaf the `error` of that so far, as a share of their range."""

    def __init__(self, batch: Batch) -> None:
        parameters, form = batch.numbers.parameters, batch.lazy.form
        columns, spread = batch.lazy.point_columns[:, :-1], np.ptp(parameters, axis=0)
        self._steps = parameters[:, spread > 0] / spread[spread > 0]
        self._last_row: int | None = None
        self._last_states = np.zeros(columns.shape)
        self._response = np.zeros((*columns.shape, self._steps.shape[1]))
        self._extent = np.maximum((form.upper - form.lower)[columns[0]], 1e-300)
        self.error = np.zeros(len(columns))
        axes = np.diag(self._extent)
        self.probes = np.vstack([np.zeros(len(axes)), axes, -axes])

    def next_states(self, row: int) -> Floats | None:
        if self._last_row is None:
            return None
        return self._last_states + self._response @ (self._steps[row] - self._steps[self._last_row])

    def miss(self, states: Floats, expected: Floats) -> Floats:
        return (np.abs(states - expected) / self._extent).max(axis=1)

    def learn(self, row: int, states: Floats, expected: Floats | None) -> None:
        """Broyden's update."""
        if self._last_row is not None and expected is not None:
            step = self._steps[row] - self._steps[self._last_row]
            self._response += (states - expected)[:, :, None] * step / (step @ step + 1e-12)
            self.error = np.maximum(self.miss(states, expected), self.error / 2)
        self._last_row, self._last_states = row, states


def _padded(rows: Sequence[Ints]) -> Ints:
    width = max(map(len, rows))
    return np.array([np.resize(own, width) for own in rows])


def _distinct(chosen: Ints) -> Ints:
    """Each row's distinct entries, then repeats up to a round width: each width is compiled."""
    rows = [list(dict.fromkeys(row)) for row in chosen.tolist()]
    needed = max(map(len, rows))
    step = max(2, 2 ** (needed.bit_length() - 2))
    width = math.ceil(needed / step) * step
    return np.array([row + row[-1:] * (width - len(row)) for row in rows])
