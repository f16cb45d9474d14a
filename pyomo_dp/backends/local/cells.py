"""The local method by a solver: a mixed-integer program for each state, over the cells in reach."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from ...common.arrays import Floats, Ints, Mask
from ...grids import Grid
from ...numerics.implied import Box
from ...numerics.matrix import MatrixForm
from ...numerics.sizes import Hints, natural_sizes
from ...solvers.base import Solver, Status
from ...solvers.checked import CheckedSolver
from ...solvers.result import Result
from ...transformations.local import Spans, ticks_in_reach, with_cells
from ...transformations.program import Program
from ..base import Answers, Backend, Want
from ..futures import Future, NodeValues


class CellBackend(Backend):
    """The base of the local method's back ends, which read the grid and never price points."""

    def _has_points(self, future: Future, tables: Ints) -> bool:
        return True

    def _solve(self, parameters: Floats, future: Future, tables: Ints, answers: Answers) -> None:
        assert isinstance(future, NodeValues) and isinstance(future.nodes, Grid)
        self._solve_on_grid(parameters, future.nodes, future.values, tables, answers)

    def _solve_on_grid(
        self, parameters: Floats, grid: Grid, values: Floats, tables: Ints, answers: Answers
    ) -> None:
        raise NotImplementedError


class BinaryCells(CellBackend):
    def __init__(self, program: Program, solvers: Sequence[Solver]) -> None:
        super().__init__(program)
        self.solver = CheckedSolver(solvers, is_convex=False)

    def _solve_on_grid(
        self, parameters: Floats, grid: Grid, values: Floats, tables: Ints, answers: Answers
    ) -> None:
        own_values = [values[table] for table in tables]
        by_reach: dict[Spans, list[int]] = {}
        for row, own in enumerate(parameters):
            by_reach.setdefault(ticks_in_reach(self.program, grid, own), []).append(row)
        # States that can reach the same cells share one program, and differ only in its numbers.
        for reach, rows in by_reach.items():
            program = with_cells(self.program, grid, own_values, reach, centred=True)
            form = MatrixForm(program)
            hints = Hints(self._within(program, form, own_values), self._on_the_grid(program))
            for row in rows:
                result = self._solve_one(form, hints, parameters[[row]], answers)
                if result is None:
                    continue
                answers.record(row, result)
                if Want.WEIGHTS in answers.want and result.status is Status.OPTIMAL:
                    column, leaf, node = self._weights(program)
                    places = tables[leaf] * len(grid) + node
                    answers.record_weights(row, leaf, places, result.variables[column])

    def _solve_one(
        self, form: MatrixForm, hints: Hints, parameters: Floats, answers: Answers
    ) -> Result | None:
        """None if a coefficient is undefined."""
        numbers = form.numbers(parameters)
        answers.tally.counts[self.solver.solvers[0].title] += 1
        if not numbers.defined[0]:
            return None
        instance = numbers.instance(0)
        sizes = natural_sizes(instance, hints)
        result = self.solver.solve(instance, sizes, sharp=Want.SHARP in answers.want)
        if result.status is Status.OPTIMAL:
            return result._replace(variables=result.variables + form.origin)
        return result

    def _weights(self, program: Program) -> Ints:
        """(3, weights): the column, the leaf and the node of each."""
        leaves = {leaf.scope: position for position, leaf in enumerate(program.leaves)}
        added = list(enumerate(program.variables))[len(self.program.variables) :]
        return np.array([(i, leaves[v.scope], v.index) for i, v in added if v.family == "weight"]).T

    def _on_the_grid(self, program: Program) -> Mask:
        """The next states, the costs to go, and the variables that tie them to the nodes."""
        found = np.arange(len(program.variables)) >= len(self.program.variables)
        for leaf in program.leaves:
            names = [name for term in leaf.point for name in term.symbols]
            found[[program.columns[name] for name in names if name in program.columns]] = True
        return found

    def _within(self, program: Program, form: MatrixForm, values: Sequence[Floats]) -> Box:
        """No weight is above 1, and each cost to go lies among its nodes' values."""
        lower, upper = form.lower.copy(), form.upper.copy()
        upper[len(self.program.variables) :] = 1
        for leaf, own in zip(program.leaves, values, strict=True):
            if len(finite := own[np.isfinite(own)]):
                column = program.columns[leaf.future]
                lower[column], upper[column] = finite.min(), finite.max()
        return Box(lower, upper)


class ActionSweep(Backend):
    """Tries each combination of the listed actions, and leaves the rest of the stage to `inner`,
    whose program has those actions as its parameters from `position` on."""

    def __init__(
        self, program: Program, inner: Backend, actions: Mapping[str, Floats], position: int
    ) -> None:
        super().__init__(program)
        self.inner, self.actions, self.position = inner, actions, position

    def _has_points(self, future: Future, tables: Ints) -> bool:
        return True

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
