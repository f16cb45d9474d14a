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
from ...transformations.local import with_cells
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
        leaves = {leaf.scope: position for position, leaf in enumerate(self.program.leaves)}
        own_values = [values[table] for table in tables]
        for row in range(len(parameters)):
            # The parameters stay symbols, so that it is known how large the rounded terms are.
            program = with_cells(self.program, grid, own_values, parameters[row], centred=True)
            numbers = MatrixForm(program).numbers(parameters[[row]])
            answers.tally.counts[self.solver.solvers[0].title] += 1
            if not numbers.defined[0]:
                continue
            instance = numbers.instance(0)
            within = self._within(program, numbers.form, own_values)
            sizes = natural_sizes(instance, Hints(within, self._on_the_grid(program)))
            result = self.solver.solve(instance, sizes, sharp=Want.SHARP in answers.want)
            if result.status is Status.OPTIMAL:
                result = result._replace(variables=result.variables + numbers.form.origin)
            answers.record(row, result)
            if Want.WEIGHTS in answers.want and result.status is Status.OPTIMAL:
                added = list(enumerate(program.variables))[len(self.program.variables) :]
                column, leaf, node = np.array(
                    [(i, leaves[v.scope], v.index) for i, v in added if v.family == "weight"]
                ).T
                answers.record_weights(
                    row, leaf, tables[leaf] * len(grid) + node, result.variables[column]
                )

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
