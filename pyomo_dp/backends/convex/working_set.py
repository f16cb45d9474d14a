"""Lazy weights and cuts for solvers that start afresh each time.

Each program carries the anchors and a few points near where its next states are expected. The
answer then prices all the others, and the program is solved again until none would help.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...algebra.intervals import ranges
from ...algebra.polynomial import degree
from ...algebra.term import ZERO
from ...common.arrays import Floats, Ints
from ...grids import tour
from ...solvers.highs import HighsLP
from ...transformations.program import Program
from ..base import Answers, Backend, Result, Status, Want
from ..futures import Future, NodeValues
from .lazy import LazyProgram

_ALL_AT_ONCE = 64  # points in a program; with no more, there is nothing to gain by leaving any out


class Engine(ABC):
    """Solves the template with a given set of points. Their weights end its variables."""

    name: str
    has_duals = True
    proves_infeasibility = False

    def __init__(self, lazy: LazyProgram) -> None:
        self.lazy = lazy

    @abstractmethod
    def load(self, parameters: Floats, future: Future) -> None:
        """Take a new batch."""

    @abstractmethod
    def solve(self, row: int, points: Floats) -> Result:
        """`points` is (leaves, count, width)."""


class WorkingSet(Backend):
    """Later engines are tried only on a feasible program that the earlier ones fail to solve."""

    def __init__(
        self, program: Program, has_cuts: bool, engines: Sequence[Callable[[LazyProgram], Engine]]
    ) -> None:
        super().__init__(program)
        self.lazy = LazyProgram(program, has_cuts)
        self.engine, self._fallbacks = engines[0](self.lazy), engines[1:]
        self._built_fallbacks: list[Engine] = []
        self._feasibility: HighsLP | None = None

    def _solve(self, parameters: Floats, future: Future, tables: Ints, answers: Answers) -> None:
        self.engine.load(parameters, future)
        batch = _Batch(self.lazy, parameters, future, tables)
        feasible = None
        for row in tour(parameters).tolist():
            if feasible is not None and not feasible[row]:
                continue
            result, chosen = batch.solve(self.engine, row)
            name = self.engine.name
            proven = result.status is Status.INFEASIBLE and self.engine.proves_infeasibility
            if result.status is not Status.OPTIMAL and not proven:
                if feasible is None:
                    feasible = self._linear_rows_feasible(parameters, future, tables)
                if not feasible[row]:
                    continue
                for engine in self._other_engines():
                    engine.load(parameters, future)
                    (result, chosen), name = batch.solve(engine, row), engine.name
                    if result.status is not Status.FAILED:
                        break
                if self._is_impossible(result.status, parameters[row]):
                    result = Result(
                        Status.FAILED,
                        message=f"{name} wrongly calls it {result.status.name.lower()}",
                    )
            answers.record(row, result)
            answers.tally.counts[name] += 1
            if (
                Want.WEIGHTS in answers.want
                and isinstance(future, NodeValues)
                and result.value < np.inf
            ):
                weights = result.variables[-chosen.size :].reshape(chosen.shape)
                leaves = np.arange(len(chosen))[:, None]
                answers.record_weights(row, leaves, future.feasible[chosen], weights)

    def _is_impossible(self, status: Status, parameters: Floats) -> bool:
        """For a program whose linear rows are feasible."""
        program = self.program
        if status is not Status.UNBOUNDED:
            return status is Status.INFEASIBLE and program.kind != "NLP"
        box = {variable.name: variable.bounds for variable in program.variables}
        box |= {leaf.future: (0, 0) for leaf in program.leaves}
        box |= {
            name: (x, x) for name, x in zip(program.parameters, parameters.tolist(), strict=True)
        }
        return ranges([program.objective], box)[program.objective][0] > -np.inf

    def _other_engines(self) -> list[Engine]:
        if not self._built_fallbacks:
            self._built_fallbacks = [make(self.lazy) for make in self._fallbacks]
        return self._built_fallbacks

    def _linear_rows_feasible(self, parameters: Floats, future: Future, tables: Ints) -> Floats:
        """Interior-point methods are poor judges of infeasibility, so ask the simplex method."""
        if self._feasibility is None:
            program = self.program
            rows = [
                r for r, form in zip(program.rows, program.forms, strict=False) if degree(form) <= 1
            ]
            relaxed = replace(program, rows=tuple(rows), objective=ZERO)
            self._feasibility = HighsLP(relaxed, self.lazy.has_cuts, {})
        return np.isfinite(self._feasibility.solve(parameters, future, tables).values)


class _Batch:
    def __init__(self, lazy: LazyProgram, parameters: Floats, future: Future, tables: Ints) -> None:
        self.lazy, self.future, self.tables = lazy, future, tables
        self.small = max(map(future.size, tables)) * len(tables) <= _ALL_AT_ONCE
        self.hints = np.zeros(len(tables), dtype=np.int64)
        self.columns = lazy.point_columns[:, :-1]
        spread = np.ptp(parameters, axis=0)
        self.steps = parameters[:, spread > 0] / spread[spread > 0]
        # Where the next states were at the last row, how they move with the parameters, and how
        # far off that has been.
        self.last: tuple[int, Floats] | None = None
        self.response = np.zeros((*self.columns.shape, self.steps.shape[1]))
        self.doubt = np.zeros(len(tables))
        bounds = np.array([lazy.open.variables[column].bounds for column in self.columns[0]])
        self.extent = np.maximum(bounds[:, 1] - bounds[:, 0], 1e-300)
        axes = np.diag(self.extent)
        self.probes = np.vstack([axes[:1] * 0, axes, -axes])

    @cached_property
    def anchors(self) -> Ints:
        return _padded([self.future.anchors(table) for table in self.tables])

    @cached_property
    def scout(self) -> Callable[[Floats], Ints]:
        return self.future.scout(self.tables)

    def solve(self, engine: Engine, row: int) -> tuple[Result, Ints]:
        future, lazy = self.future, self.lazy
        if self.small or not (engine.has_duals or lazy.has_cuts):
            chosen = _padded([future.rows(table) for table in self.tables])
            return engine.solve(row, future.points[chosen]), chosen
        chosen, expected = self.anchors, None
        if self.last:
            expected = self.last[1] + self.response @ (self.steps[row] - self.steps[self.last[0]])
            chosen = _distinct(np.hstack([chosen, self._around(expected, self.doubt)]))
        while (result := engine.solve(row, future.points[chosen])).status is Status.OPTIMAL:
            if result.duals is None and not lazy.has_cuts:
                return self.solve(engine, row)
            found = result.variables if lazy.has_cuts else result.duals
            best, gain = lazy.most_wanted(future, self.tables, found, self.hints)
            # One that is there already is within the solver's tolerance, and so are the others.
            gain[(chosen == best[:, None]).any(axis=1)] = 0
            states = result.variables[self.columns]
            if np.maximum(gain, 0).sum() <= 1e-9 * abs(result.value):
                self._learn(row, states, expected)
                break
            more = self._around(
                states, self.doubt if expected is None else self._miss(states, expected)
            )
            chosen = _distinct(np.hstack([chosen, best[:, None], more]))
        return result, chosen

    def _around(self, states: Floats, radius: Floats) -> Ints:
        return self.scout(states[:, None] + (radius[:, None, None] + 1e-5) * self.probes)

    def _miss(self, states: Floats, expected: Floats) -> Floats:
        return (np.abs(states - expected) / self.extent).max(axis=1)

    def _learn(self, row: int, states: Floats, expected: Floats | None) -> None:
        """Broyden's update."""
        if self.last and expected is not None:
            step = self.steps[row] - self.steps[self.last[0]]
            self.response += (states - expected)[:, :, None] * step / (step @ step + 1e-12)
            self.doubt = np.maximum(self._miss(states, expected), self.doubt / 2)
        self.last = row, states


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
