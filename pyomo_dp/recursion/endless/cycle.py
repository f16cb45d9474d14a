"""Sweeps round a cycle of stages, and the transitions that they leave."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...backends.futures import NodeValues
from ...common.arrays import Floats
from ...execution.run import Run
from ...grids import Nodes, asked_grid
from ..backward import step
from ..bellman import Extra
from ..failures import check_some_feasible
from ..problem import Problem
from ..storage import to_record

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


class InfeasibleNodes(Exception):
    """A sweep on the bare grids has met one."""


class Cycle:
    def __init__(
        self, problem: Problem, nodes: Sequence[Nodes], run: Run, all_feasible: bool
    ) -> None:
        self.problem, self.nodes, self.run, self.all_feasible = problem, nodes, run, all_feasible
        self.values: dict[int, Floats] = {}
        self.transitions: dict[int, csr_matrix] = {}
        self.resolution, self._notes = 0.0, [""] * len(problem)

    @property
    def notes(self) -> list[str]:
        return [note for note in self._notes if note][:1]

    def first_values(self, start: Floats | None) -> Floats:
        """The first stage's: `start`, or else a checkpoint's, or else zeros."""
        if start is not None:
            return start
        if not (self.run.checkpoint and self.run.checkpoint.records):
            memories = len(self.problem.stages[0].outcomes.probabilities)
            return np.zeros((memories, len(self.nodes[0])))
        about, arrays = self.run.checkpoint.records[-1]
        self._check(arrays["values"])
        self.run.tally.counts["resumed stages"] += 1
        return self.sweep(about["stage"], arrays["values"], Extra.NOTHING)

    def _check(self, values: Floats) -> None:
        if self.all_feasible and not np.isfinite(values).all():
            raise InfeasibleNodes

    def sweep(self, end: int, values: Floats, extra: Extra) -> Floats:
        """From the values of stage `end` back to those of the first."""
        for t in reversed(range(end)):
            values = self.step(t, values, extra)
        return values

    def step(self, t: int, later: Floats, extra: Extra) -> Floats:
        """From the next stage's values to those of stage t."""
        problem, run = self.problem, self.run
        future = NodeValues(self.nodes[problem.after(t)], later)
        sweep, self._notes[t] = step(problem, t, self.nodes[t], future, run, extra)
        values = self.values[t] = np.ascontiguousarray(sweep.values.T)
        self.transitions[t], self.resolution = sweep.transitions, sweep.tally.resolution
        self._check(values)
        table = NodeValues(self.nodes[t], values)
        check_some_feasible(t, table, future)
        if run.checkpoint:
            grid = asked_grid(self.nodes[t])
            assert grid is not None
            run.checkpoint.replace({"stage": t}, to_record(grid, table, with_edge=False))
        return values

    def chances(self, t: int, least: float = 0.0) -> csr_matrix:
        """From the feasible values of stage t to those of the next, both in their flat order.
        Those below `least` are left out."""
        memory, node = np.nonzero(np.isfinite(self.values[t]))
        matrix = self.transitions[t][node * len(self.values[t]) + memory]
        reached = np.isfinite(self.values[self.problem.after(t)]).ravel()
        if not reached.all():
            matrix = matrix[:, reached]
        if least:
            matrix.data[matrix.data < least] = 0
            matrix.eliminate_zeros()
        # Weights add up to 1 only within a solver's tolerance, which may be more than the discount.
        matrix.data /= np.repeat(matrix @ np.ones(matrix.shape[1]), np.diff(matrix.indptr))
        return matrix
