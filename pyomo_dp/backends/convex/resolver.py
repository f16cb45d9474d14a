"""The compiled re-solver: a solver finds a basis, and `kernels.simplex` carries it on.

Whatever the kernel cannot verify goes back to the solver, which then supplies a fresh basis.
"""

from __future__ import annotations

import numpy as np

from ...common.arrays import Floats, Ints, Mask
from ...kernels import simplex, tree
from ...solvers.base import Status
from ..base import Want
from ..futures import CUT_MARGIN, NodeValues
from .lazy import LazyProgram
from .warm import MOST_ENTRIES, WarmBatch

_WORTH_A_BASIS = 8  # programs that share their matrix and costs


def resolve(warm: WarmBatch, order: Ints) -> None:
    """Solve the programs in order, each run of those with one matrix and cost by the kernel."""
    changes = np.flatnonzero(np.diff(warm.coefficients[order], axis=0).any(axis=1)) + 1
    rows, columns = _dimensions(warm.lazy)
    for run in np.split(order, changes):
        if len(run) >= _WORTH_A_BASIS and rows * columns <= MOST_ENTRIES:
            _DenseLP(warm, run[0]).solve(run)
        else:
            warm.answer_all(run)


def _slots(lazy: LazyProgram) -> int:
    """One more for each leaf than can be in use at once."""
    return lazy.width + (1 if lazy.has_cuts else 2)


def _dimensions(lazy: LazyProgram) -> tuple[int, int]:
    pattern, slots = lazy.form.pattern, lazy.leaves * _slots(lazy)
    rows = pattern.row_count + slots if lazy.has_cuts else pattern.row_count
    return rows, pattern.column_count + pattern.row_count + slots


class _DenseLP:
    """The programs of a batch that have the same matrix and costs as its program `first`."""

    def __init__(self, warm: WarmBatch, first: int) -> None:
        self.warm, self.forest = warm, warm.batch.future.forest
        lazy, program, units = warm.lazy, warm.scaled(first), warm.units
        pattern, (rows, columns) = program.pattern, _dimensions(lazy)
        self.activities = activities = columns - rows
        variables = slice(0, pattern.column_count)
        own_rows = slice(activities, activities + pattern.row_count)
        slots = np.arange(lazy.leaves * _slots(lazy)).reshape(lazy.leaves, -1)
        slots += own_rows.stop if lazy.has_cuts else variables.stop

        matrix = np.zeros((rows, columns))
        matrix[pattern.rows, pattern.columns] = program.entries
        matrix[:, activities:] = -np.eye(rows)
        cost, lower, upper = np.zeros(columns), np.zeros(columns), np.full(columns, np.inf)
        cost[variables], (lower[variables], upper[variables]) = program.cost, program.bounds
        lower[own_rows], upper[own_rows] = program.row_bounds
        row_units, column_units = units.rows, np.ones(columns)
        column_units[variables] = units.columns
        if lazy.has_cuts:
            row_units = np.append(
                row_units, np.repeat(units.columns[lazy.ties[:, -1]], _slots(lazy))
            )
        rounding = np.zeros(rows)
        rounding[: pattern.row_count] = warm.batch.rounding / units.rows
        self.lp = simplex.LP(
            matrix, cost, lower, upper, 1 / row_units, column_units, rounding,
            warm.batch.sizes.least / units.objective, lazy.has_cuts, CUT_MARGIN, warm.batch.tables,
            lazy.ties, slots, np.zeros_like(slots),
        )  # fmt: skip
        self.basis = simplex.Basis(
            np.zeros(rows, dtype=np.int64), np.zeros(columns, dtype=np.int64),
            np.zeros((rows, rows)), np.zeros(columns), np.zeros(rows), np.zeros(columns),
        )  # fmt: skip
        self.work = simplex.Scratch(
            np.zeros(rows), np.zeros(rows), np.zeros(columns), np.zeros(columns),
            np.zeros(columns, dtype=np.int64), np.zeros(lazy.width + 1), np.zeros(lazy.width + 1),
            np.zeros(tree.DEPTH, dtype=np.int64),
        )  # fmt: skip

    def solve(self, run: Ints) -> None:
        warm, lp, answers = self.warm, self.lp, self.warm.answers
        lower, upper = (np.ascontiguousarray(own[run]) for own in (warm.row_lower, warm.row_upper))
        moving = self.activities + warm.moving_rows
        weighs = Want.WEIGHTS in answers.want and not lp.has_cuts
        out = simplex.Output(
            warm.offsets[run] / warm.units.objective,
            np.empty((len(run), self.activities if weighs else answers.variables.shape[1])),
            np.empty((len(run), answers.duals.shape[1])),
            np.zeros((len(run), lp.held.size if weighs else 0), dtype=np.int64),
        )

        def carry_on(first: int) -> int:
            """The first program that the kernel cannot verify."""
            return simplex.solve_many(
                lp, self.basis, self.forest, self.work, first, moving, lower, upper, out
            )

        compiled, done, has_basis = np.ones(len(run), dtype=bool), 0, False
        while done < len(run):
            if has_basis:
                answers.tally.counts["handed back"] += 1
            status = warm.solve(run[done])
            if status is Status.OPTIMAL:
                has_basis = self._adopt_basis()
                if has_basis and (reached := carry_on(done)) > done:
                    done = reached
                    continue
            warm.keep(run[done], status)
            compiled[done], done = False, done + 1
            has_basis = has_basis and simplex.start(lp, self.basis, self.work)
            if has_basis:
                done = carry_on(done)
        answers.tally.counts["compiled"] += int(compiled.sum())
        self._record(run, compiled & np.isfinite(out.values), out)

    def _record(self, run: Ints, kept: Mask, out: simplex.Output) -> None:
        warm, lp, answers, rows = self.warm, self.lp, self.warm.answers, run[kept]
        future, unit = warm.batch.future, warm.units.objective
        variables: Floats = out.z[kept, : answers.variables.shape[1]]
        if variables.size:
            variables += warm.lazy.form.origin[: variables.shape[1]]
        answers.record_many(rows, unit * out.values[kept], variables, unit * out.duals[kept])
        if out.held.size and isinstance(future, NodeValues):
            leaves = np.arange(lp.held.size) // lp.held.shape[1]
            nodes = future.feasible[self.forest.rows[out.held[kept]]]
            answers.record_weights(rows[:, None], leaves, nodes, out.z[kept, lp.slots[0, 0] :])

    def _adopt_basis(self) -> bool:
        warm, lp = self.warm, self.lp
        if (basis := warm.lp.basis()) is None:
            return False
        (columns, rows), in_use = basis, warm.points_in_use(*basis)
        basic = [
            *np.flatnonzero(columns[: len(warm.units.columns)]),
            *self.activities + np.flatnonzero(rows[: len(warm.units.rows)]),
        ]
        for leaf, slots in enumerate(lp.slots):
            own = warm.points.leaves == leaf
            used = warm.points.rows[own & in_use]
            if len(used) >= len(slots):
                return False
            # The other slots hold some point of the same table, idle.
            points = np.append(used, np.full(len(slots) - len(used), warm.points.rows[own][0]))
            for slot, point in enumerate(self.forest.places[points].tolist()):
                simplex.place(lp, self.forest, leaf, slot, point)
            basic += list(slots[len(used) :] if lp.has_cuts else slots[: len(used)])
        if len(basic) != len(self.basis.columns):
            return False
        self.basis.columns[:] = basic
        return simplex.start(lp, self.basis, self.work)
