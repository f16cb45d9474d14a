"""The local method with one continuous action, solved exactly by `kernels.walk`."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ...algebra.evaluation import Formulas
from ...algebra.term import number
from ...common.arrays import Floats, Ints
from ...grids import Grid
from ...kernels import envelope, pieces, walk
from ...stage.model import Stage
from ...transformations.explicit import Explicit
from ...transformations.line import Line
from ...transformations.program import Program
from ...transformations.stretches import FIRST, LAST
from ..base import Answers, Backend, Want
from ..futures import Future, NodeValues
from .explicit import ExplicitBackend

_BLOCK = 1 << 17  # coefficients held at once
_CUTS_PER_BLOCK = 8  # with more, a block has fewer programs; as a rule most cuts are out of range
_CELLS_AT_ONCE = 40_000_000  # that one call may cross: half a second, in which Ctrl-C waits


class _Plan(NamedTuple):
    """For one grid."""

    grid: Grid
    coefficients: Formulas
    limits: walk.Limits
    tracer: pieces.Tracer
    room: walk.Room


class Walker(ExplicitBackend):
    """Walks once for each combination of the `choices`. `otherwise` builds the back end for grids
    that thin out so many integer states that the cells have too many dimensions."""

    def __init__(
        self,
        program: Program,
        stage: Stage,
        explicit: Explicit,
        choices: Mapping[str, Floats],
        line: Line,
        otherwise: Callable[[], Backend],
    ) -> None:
        super().__init__(program, stage, explicit, choices)
        self.line, self.formulas, self._otherwise = line, line.formulas, functools.cache(otherwise)
        self._is_integer = [after.integer for after in stage.next_states]
        self._moves = any(not y.slope.is_zero() for point in line.points for y in point)
        self._polynomial = Formulas([line.polynomial])
        self._cuts = Formulas([*map(number, line.action.bounds), *line.cuts])
        self._forms: dict[bool, tuple[Formulas, walk.Limits]] = {}
        self._plan: _Plan | None = None

    def solve(
        self, parameters: Floats, future: Future, tables: Ints, want: Want = Want.VALUES
    ) -> Answers:
        """The kernel takes a row of tables for each program, so the batch stays whole."""
        assert isinstance(future, NodeValues) and isinstance(future.nodes, Grid)
        answers, plan = Answers(self.program, len(parameters), want), self._plan_for(future.nodes)
        if plan is None:
            other = self._otherwise()
            columns = [other.program.columns[name] for name in self.program.columns]
            found = other.solve(parameters, future, tables, want)
            answers.take(np.arange(len(parameters)), found, columns)
            return answers
        chosen = self._choose(plan, parameters, future.values, np.atleast_2d(tables), answers)
        answers.values[~self.program.conditions_hold(parameters).all(axis=1)] = np.inf
        answers.tally.counts["walk"] += len(parameters)
        if want is not Want.VALUES:
            self.fill_in(answers, parameters, chosen, plan.grid, future.values, tables)
        return answers

    def _choose(
        self, plan: _Plan, parameters: Floats, values: Floats, tables: Ints, answers: Answers
    ) -> dict[str, Floats]:
        """Fill in the values, and return the free variables and the turns if they are wanted."""
        names = [*self.actions, *self.line.turns] if answers.want is not Want.VALUES else []
        chosen = {name: np.zeros(len(parameters)) for name in names}
        cells = len(self.line.points) * sum(plan.grid.shape)
        size = sum(self._sizes(plan)) * (1 + len(self.line.cuts) // _CUTS_PER_BLOCK)
        lanes = max(1, min(_BLOCK // size, _CELLS_AT_ONCE // cells))
        width = min(self.candidates.shape[1], lanes)
        for top in range(0, len(parameters), lanes // width):
            rows = slice(top, top + lanes // width)
            own_tables = tables[rows] if len(tables) > 1 else tables
            for left in range(0, self.candidates.shape[1], width):
                candidates = self.candidates[:, left : left + width]
                totals, inputs = self._walk(plan, parameters[rows], candidates, values, own_tables)
                best = totals.argmin(axis=1) + np.arange(0, totals.size, totals.shape[1])
                least = totals.ravel()[best]
                for name, own in chosen.items():
                    np.copyto(own[rows], inputs[name][best], where=least < answers.values[rows])
                np.minimum(answers.values[rows], least, out=answers.values[rows])
        return chosen

    def _walk(
        self, plan: _Plan, parameters: Floats, candidates: Floats, values: Floats, tables: Ints
    ) -> tuple[Floats, dict[str, Floats]]:
        """The least totals, (rows, candidates), and all the symbols' values in that order."""
        shape = len(parameters), candidates.shape[1]
        inputs = self.program.inputs(np.repeat(parameters.T, shape[1], axis=1).T)
        inputs |= zip(self.actions, np.tile(candidates, shape[0]), strict=True)
        tables = np.repeat(tables, shape[1] if len(tables) > 1 else 1, axis=0)
        walking = self._in_stretches if self.line.cuts else self._in_one_go
        return walking(plan, inputs, shape[0] * shape[1], values, tables).reshape(shape), inputs

    def _in_stretches(
        self, plan: _Plan, inputs: dict[str, Floats], lanes: int, values: Floats, tables: Ints
    ) -> Floats:
        """As `_in_one_go`, with a lane of its own for each stretch between two cuts."""
        action = self.line.action
        ends = np.fmin(np.fmax(self._cuts.table(inputs, lanes), action.lower), action.upper)
        ends.sort(axis=1)
        is_walked = ends[:, 1:] > ends[:, :-1]
        is_walked[:, 0] |= action.lower == action.upper
        lane, place = np.nonzero(is_walked)
        own = {name: column[lane] for name, column in inputs.items()}
        own |= {FIRST.name: ends[lane, place], LAST.name: ends[lane, place + 1]}
        tables = tables[lane] if len(tables) > 1 else tables
        totals, actions = np.full(is_walked.shape, np.inf), np.full(is_walked.shape, np.nan)
        totals[lane, place] = self._in_one_go(plan, own, len(lane), values, tables)
        actions[lane, place] = own[action.name]
        best = np.arange(lanes), totals.argmin(axis=1)
        inputs[action.name] = actions[best]
        return totals[best]

    def _in_one_go(
        self, plan: _Plan, inputs: dict[str, Floats], lanes: int, values: Floats, tables: Ints
    ) -> Floats:
        """Each lane's least total. Its action and turns are added to the inputs."""
        line, leaves, axes = self.line, len(self.line.points), len(plan.grid.axes)
        table = plan.coefficients.table(inputs, lanes).T
        ends = itertools.accumulate(self._sizes(plan), initial=0)
        cost, checks, kinks, weights, points = (table[a:b] for a, b in itertools.pairwise(ends))
        checks, kinks = checks.reshape(-1, 2, lanes), kinks.reshape(-1, 4, lanes)
        lines = walk.Lines(cost, checks, kinks, weights, points.reshape(leaves, axes, 2, lanes))
        least = walk.Least(np.empty(lanes), np.empty(lanes), np.zeros((leaves, axes, lanes)))
        cells = envelope.cells_of(plan.grid)
        walk.walk(lines, plan.limits, cells, values, tables, plan.tracer, plan.room, least)
        inputs[line.action.name] = least.action
        inputs |= {name: least.turns[place] for name, place in line.turns.items()}
        # As the user wrote it, since a square that is multiplied out can lose all its digits.
        totals = self._polynomial(inputs)[0] + least.rest
        return np.where(np.isfinite(totals), totals, np.inf)

    def _sizes(self, plan: _Plan) -> list[int]:
        """How many coefficients each field of `walk.Lines` has."""
        leaves, axes = len(self.line.points), len(plan.grid.axes)
        return [2, 2 * len(plan.limits.checks), 4 * len(self.line.kinks), leaves, 2 * leaves * axes]

    def _plan_for(self, grid: Grid) -> _Plan | None:
        if self._plan is not None and self._plan.grid is grid:
            return self._plan
        pairs = zip(grid.axes, self._is_integer, strict=True)
        interpolated = np.array([(np.diff(ticks) > float(whole)).any() for ticks, whole in pairs])
        interpolated &= self._moves
        if interpolated.sum() > pieces.MOST_DIMENSIONS:
            return None
        within = self.is_within_bounds(grid)
        if within not in self._forms:
            self._forms[within] = self._form(within)
        tracer, line = pieces.tracer_for(interpolated), self.line
        room = walk.new_room(envelope.cells_of(grid), tracer, len(line.points), len(line.kinks))
        self._plan = _Plan(grid, *self._forms[within], tracer, room)
        return self._plan

    def _form(self, within_bounds: bool) -> tuple[Formulas, walk.Limits]:
        line = self.line
        checks = [(row, form) for row, form in line.checks if self.is_needed(row, within_bounds)]
        terms = [line.linear, line.square, *(term for _, form in checks for term in form)]
        terms += [term for inner, *factors in line.kinks for term in (*inner, *factors)]
        terms += [*line.weights, *(term for point in line.points for y in point for term in y)]
        ends = FIRST.name, LAST.name
        slacks = [(*row.bounds, 0 if row.name in ends else self.slack(row)) for row, _ in checks]
        bounds = np.array(slacks, dtype=float)
        periods = np.zeros((len(self._is_integer), 2))
        for axis, (lower, upper) in line.periods.items():
            periods[axis] = lower, upper - lower
        lower, upper = map(float, line.action.bounds)
        return Formulas(terms), walk.Limits(lower, upper, bounds.reshape(-1, 3), periods)
