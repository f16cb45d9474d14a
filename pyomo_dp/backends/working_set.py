"""Lazy weights and cuts for solvers that start afresh each time.

Each program carries the anchors and a few points near where its next states are expected. The
answer then prices all the others, and the program is solved again until none would help.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..algebra.polynomial import degree
from ..algebra.term import ZERO
from ..arrays import Floats, Ints
from ..grids import tour
from ..transformations.program import Program
from .base import Answers, Backend, Result, Status, Want
from .futures import Future, NodeValues
from .highs import HighsLP
from .lazy import LazyProgram


class Engine(ABC):
    """Solves the template with a given set of points. Their weights end its variables."""

    name: str
    has_duals = True
    proves_infeasibility = False

    def __init__(self, lazy: LazyProgram) -> None:
        self.lazy = lazy

    @abstractmethod
    def load(self, parameters: Floats, frame: Floats) -> None:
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
        self.engine.load(parameters, self.lazy.frame(future))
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
                    engine.load(parameters, self.lazy.frame(future))
                    (result, chosen), name = batch.solve(engine, row), engine.name
                    if result.status is not Status.FAILED:
                        break
                if result.status is Status.INFEASIBLE and self.program.kind != "NLP":
                    result = Result(
                        Status.FAILED, message=f"{name} calls a feasible program infeasible"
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
        self.anchors = _padded([future.anchors(table) for table in tables])
        self.hints = np.zeros(len(tables), dtype=np.int64)
        self.window = min(4 * (lazy.width - 1) + 2 * (lazy.width > 2) * (lazy.width - 1), 30)
        self.largest = max(map(future.size, tables))
        spread = np.ptp(parameters, axis=0)
        self.steps = parameters[:, spread > 0] / spread[spread > 0]
        self.last: tuple[int, Floats] | None = None
        self.response = np.zeros((lazy.leaves, lazy.width - 1, self.steps.shape[1]))

    def solve(self, engine: Engine, row: int) -> tuple[Result, Ints]:
        future, lazy = self.future, self.lazy
        if self.largest <= self.window + self.anchors.shape[1] or not (
            engine.has_duals or lazy.has_cuts
        ):
            chosen = _padded([future.rows(table) for table in self.tables])
            return engine.solve(row, future.points[chosen]), chosen
        chosen = self._first_guess(row)
        while (result := engine.solve(row, future.points[chosen])).status is Status.OPTIMAL:
            if result.duals is None and not lazy.has_cuts:
                return self.solve(engine, row)
            found = result.variables if lazy.has_cuts else result.duals
            best, gain = lazy.most_wanted(future, self.tables, found, self.hints)
            # One that is there already is within the solver's tolerance, and so are the others.
            gain[(chosen == best[:, None]).any(axis=1)] = 0
            centre = future.points[best, :-1]
            if not lazy.has_cuts:
                position = lazy.position(future, result.variables)
            if np.maximum(gain, 0).sum() <= 1e-9 * abs(result.value):
                self._remember(row, centre if lazy.has_cuts else position)
                break
            more = [best[:, None], future.around(self.tables, centre, self.window // 2 - 1)]
            more.append(
                future.around(self.tables, centre if lazy.has_cuts else position, self.window // 2)
            )
            chosen = np.hstack([chosen, *more])
        return result, chosen

    def _first_guess(self, row: int) -> Ints:
        if self.last is None:
            return self.anchors
        before, centre = self.last
        expected = centre + self.response @ (self.steps[row] - self.steps[before])
        return np.hstack([self.anchors, self.future.around(self.tables, expected, self.window)])

    def _remember(self, row: int, centre: Floats) -> None:
        """Broyden's update of how the centre moves with the parameters."""
        if self.last is not None and not self.lazy.has_cuts:
            step = self.steps[row] - self.steps[self.last[0]]
            surprise = centre - self.last[1] - self.response @ step
            self.response += surprise[:, :, None] * step / (step @ step + 1e-12)
        self.last = row, centre


def _padded(rows: Sequence[Ints]) -> Ints:
    width = max(map(len, rows))
    return np.array([np.resize(own, width) for own in rows])
