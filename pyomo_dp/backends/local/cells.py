"""The local method by a solver: a mixed-integer program for each state, over the cells in reach."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from ...common.arrays import Floats, Ints
from ...grids import Grid
from ...numerics.matrix import MatrixForm
from ...numerics.sizes import natural_sizes
from ...solvers.base import Solver, Status
from ...solvers.checked import CheckedSolver
from ...transformations.local import Spans, ticks_in_reach
from ...transformations.program import Program
from ..base import Answers, Backend, Want
from ..futures import Future, NodeValues
from .windows import Windowed, around_feasible, widened

_SHAPES_KEPT = 64
_CARRIED = 0.5  # of the weights that an LP could carry; the bits and their rows need room too


class CellBackend(Backend):
    """The base of the local method's back ends, which read the grid and never price points."""

    needs_points = False

    def _solve(self, parameters: Floats, future: Future, tables: Ints, answers: Answers) -> None:
        assert isinstance(future, NodeValues) and isinstance(future.nodes, Grid)
        self._solve_on_grid(parameters, future.nodes, future.values, tables, answers)

    def _solve_on_grid(
        self, parameters: Floats, grid: Grid, values: Floats, tables: Ints, answers: Answers
    ) -> None:
        raise NotImplementedError


class BinaryCells(CellBackend):
    """Each leaf gets a window: a box of nodes that holds its reach. Windows of the same shapes
    share one program, and differ only in its numbers."""

    def __init__(self, program: Program, solvers: Sequence[Solver]) -> None:
        super().__init__(program)
        self.solver = CheckedSolver(solvers, is_convex=False)
        self._programs = functools.lru_cache(_SHAPES_KEPT)(functools.partial(Windowed, program))
        # For a solver that is slow to load: by leaf and axis, the one shape that serves all states.
        self._widest = np.zeros((len(program.leaves), len(program.states)), dtype=np.int64)

    def _solve_on_grid(
        self, parameters: Floats, grid: Grid, values: Floats, tables: Ints, answers: Answers
    ) -> None:
        own_values = [values[table].reshape(grid.shape) for table in tables]
        for windows, rows in self._windows(parameters, grid, own_values).items():
            answers.tally.counts[self.solver.solvers[0].title] += len(rows)
            if windows is None:
                continue
            shapes = tuple(tuple(map(len, spans)) for spans in windows)
            placed = self._programs(shapes).placed(grid, own_values, windows, parameters[rows])
            for position in np.flatnonzero(placed.numbers.defined).tolist():
                row, instance = rows[position], placed.instance(position)
                sizes = natural_sizes(instance, placed.hints)
                result = self.solver.solve(instance, sizes, sharp=Want.SHARP in answers.want)
                if result.status is Status.OPTIMAL:
                    result = result._replace(variables=result.variables + placed.origin)
                answers.record(row, result)
                if Want.WEIGHTS in answers.want and result.status is Status.OPTIMAL:
                    places = tables[placed.leaves] * len(grid) + placed.nodes
                    weights = result.variables[placed.columns]
                    answers.record_weights(row, placed.leaves, places, weights)

    def _windows(
        self, parameters: Floats, grid: Grid, values: Sequence[Floats]
    ) -> dict[Spans | None, list[int]]:
        """The rows that each serves. None is for those that can reach no feasible node."""
        if (self._widest >= grid.shape).all():
            whole = tuple(tuple(map(range, shape)) for shape in self._widest.tolist())
            is_feasible = all(np.isfinite(own).any() for own in values)
            return {whole if is_feasible else None: list(range(len(parameters)))}
        reaches = [
            around_feasible(ticks_in_reach(self.program, grid, own), values) for own in parameters
        ]
        if self.solver.solvers[0].is_slow_to_load:
            self._widen([reach for reach in reaches if reach], grid)
            reaches = [reach and widened(reach, self._widest, grid) for reach in reaches]
        found: dict[Spans | None, list[int]] = {}
        for row, reach in enumerate(reaches):
            found.setdefault(reach, []).append(row)
        return found

    def _widen(self, reaches: list[Spans], grid: Grid) -> None:
        shapes = [[list(map(len, spans)) for spans in reach] for reach in reaches]
        needed = np.max([self._widest.tolist(), *shapes], axis=0)
        if (needed == self._widest).all():
            return
        # Later states may need more, so take all the cells that as many bits can name.
        roomy = 1 + 2 ** np.ceil(np.log2(np.maximum(needed - 1, 1))).astype(np.int64)
        roomy = np.maximum(np.minimum(roomy, grid.shape), needed)
        carried = self.solver.solvers[0].points_to_carry(MatrixForm(self.program).pattern, False)
        self._widest = roomy if roomy.prod(axis=1).sum() <= _CARRIED * carried else needed


class ActionSweep(Backend):
    """Tries each combination of the listed actions, and leaves the rest of the stage to `inner`,
    whose program has those actions as its parameters from `position` on."""

    needs_points = False

    def __init__(
        self, program: Program, inner: Backend, actions: Mapping[str, Floats], position: int
    ) -> None:
        super().__init__(program)
        self.inner, self.actions, self.position = inner, actions, position

    def _solve(self, parameters: Floats, future: Future, tables: Ints, answers: Answers) -> None:
        def attempt(rows: Ints, choice: Floats, want: Want) -> Answers:
            before, after = np.hsplit(parameters[rows], [self.position])
            given = np.hstack(
                [before, np.broadcast_to(choice, (len(rows), len(self.actions))), after]
            )
            found = self.inner.solve_rows(rows, given, future, tables, want)
            answers.tally.add(found.tally)
            return found

        rows = np.arange(len(parameters))
        best = np.zeros((len(rows), len(self.actions)))
        for choice in itertools.product(*self.actions.values()):
            values = attempt(rows, np.array(choice), Want.VALUES).values
            best[values < answers.values] = choice
            np.minimum(answers.values, values, out=answers.values)
        rows = rows[np.isfinite(answers.values)]
        if answers.want is Want.VALUES or not len(rows):
            return
        found = attempt(rows, best[rows], answers.want)
        answers.weights = [weights._replace(row=rows[weights.row]) for weights in found.weights]
        if answers.variables.size:
            columns = [
                self.program.columns[name] for name in (*self.inner.program.columns, *self.actions)
            ]
            answers.variables[np.ix_(rows, columns)] = np.hstack([found.variables, best[rows]])
