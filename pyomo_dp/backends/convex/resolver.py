"""The compiled re-solver: HiGHS finds a basis, and `kernels.simplex` carries it on.

Whatever the kernel cannot verify goes back to HiGHS, which then supplies a fresh basis.
"""

from __future__ import annotations

import numpy as np

from ...common.arrays import Floats, Ints
from ...kernels import simplex, tree
from ...solvers.highs import Session
from ..base import Answers, Status, Want
from ..futures import NodeValues

_MOST_ENTRIES = 60_000  # of the dense matrix
_WIDEST_RANGE = 1e10  # of its entries, once scaled
_WORTH_A_BASIS = 8  # programs that share their matrix and costs


def resolve(session: Session, order: Ints, answers: Answers) -> None:
    """Solve the programs in order, each run of those with one matrix and cost by the kernel."""
    changes = np.flatnonzero(np.diff(session.shape[order], axis=0).any(axis=1)) + 1
    rows, columns = _dimensions(session)
    for run in np.split(order, changes):
        suits = len(run) >= _WORTH_A_BASIS and rows * columns <= _MOST_ENTRIES
        dense = _DenseLP(session, run[0]) if suits else None
        if dense is None or not dense.well_scaled:
            session.answer_all(run, answers)
        else:
            dense.solve(run, answers)


def _slots(session: Session) -> int:
    """One more for each leaf than can be in use at once."""
    return session.lazy.width + (1 if session.lazy.has_cuts else 2)


def _dimensions(session: Session) -> tuple[int, int]:
    slots = session.lazy.leaves * _slots(session)
    rows = len(session.form.row_lower) + slots * session.lazy.has_cuts
    return rows, len(session.form.lower) + len(session.form.row_lower) + slots


class _DenseLP:
    """The programs of a session that have the same matrix and costs as its program `first`."""

    def __init__(self, session: Session, first: int) -> None:
        self.session, self.forest = session, session.future.forest
        form, lazy, flat = session.form, session.lazy, session.numbers.of(first)
        rows, columns = _dimensions(session)
        self.activities = activities = columns - rows
        variables, own_rows = len(form.lower), len(form.row_lower)
        count = lazy.leaves * _slots(session)
        slots = np.arange(count).reshape(lazy.leaves, -1)
        slots += columns - count if lazy.has_cuts else variables

        matrix = np.zeros((rows, activities))
        matrix[form.rows, form.columns] = flat[form.entries]
        sample = matrix.copy()
        if lazy.has_cuts:
            typical = np.append(np.abs(session.future.points[:, :-1]).mean(axis=0), 1)
            sample[slots[:, :, None] - activities, lazy.ties[:, None]] = typical
        else:
            sample[lazy.ties[:, None], slots[:, :, None]] = 1
        row_scale, column_scale = _equilibrate(sample)
        sizes = np.abs(sample * row_scale[:, None] * column_scale)[sample != 0]
        self.well_scaled = sizes.max() <= _WIDEST_RANGE * sizes.min()

        matrix = np.hstack([matrix * row_scale[:, None] * column_scale, -np.eye(rows)])
        column_scale = np.concatenate([column_scale, 1 / row_scale])
        cost, lower, upper = np.zeros(columns), np.zeros(columns), np.full(columns, np.inf)
        cost[:variables], lower[:variables], upper[:variables] = (
            flat[form.cost],
            form.lower,
            form.upper,
        )
        own = slice(activities, activities + own_rows)
        lower[own], upper[own] = (
            form.row_lower - flat[form.shift],
            form.row_upper - flat[form.shift],
        )
        self.lp = simplex.LP(
            matrix, cost * column_scale, lower / column_scale, upper / column_scale, row_scale,
            column_scale, lazy.has_cuts, session.tables, lazy.ties, slots, np.zeros_like(slots),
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

    def solve(self, run: Ints, answers: Answers) -> None:
        session, lp, counts = self.session, self.lp, answers.tally.counts
        scale = lp.row_scale[session.moving_rows]
        lower, upper = session.row_lower[run] * scale, session.row_upper[run] * scale
        lower, upper = np.ascontiguousarray(lower), np.ascontiguousarray(upper)
        moving = self.activities + session.moving_rows.astype(np.int64)
        weighs = Want.WEIGHTS in answers.want and not lp.has_cuts
        out = simplex.Output(
            session.offsets[run],
            np.empty((len(run), self.activities if weighs else answers.variables.shape[1])),
            np.empty((len(run), answers.duals.shape[1])),
            np.zeros((len(run), lp.held.size * weighs), dtype=np.int64),
        )
        compiled = np.ones(len(run), dtype=bool)
        done, ready = 0, False
        while done < len(run):
            if ready:
                rest = np.arange(done, len(run))
                done += simplex.solve_many(
                    lp, self.basis, self.forest, self.work, rest, moving, lower, upper, out
                )
                if done == len(run):
                    break
            counts["handed back" if ready else "HiGHS"] += 1
            status = session.answer(run[done], answers)
            compiled[done], done = False, done + 1
            ready = (
                self._adopt_basis()
                if status is Status.OPTIMAL
                else ready and simplex.start(lp, self.basis, self.work)
            )

        counts["compiled"] += int(compiled.sum())
        kept = compiled & np.isfinite(out.values)
        rows = run[kept]
        answers.values[rows] = out.values[kept]
        if answers.want is not Want.VALUES:
            answers.variables[rows] = out.z[kept, : answers.variables.shape[1]]
            answers.duals[rows] = out.duals[kept]
        if weighs and isinstance(session.future, NodeValues):
            leaves = np.arange(lp.held.size) // lp.held.shape[1]
            nodes = session.future.feasible[self.forest.rows[out.held[kept]]]
            answers.record_weights(rows[:, None], leaves, nodes, out.z[kept, lp.slots[0, 0] :])

    def _adopt_basis(self) -> bool:
        session, lp = self.session, self.lp
        columns, rows = session.basis()
        variables, own_rows = len(session.form.lower), len(session.form.row_lower)
        in_use = ~rows[own_rows:] if lp.has_cuts else columns[variables:]
        basic = [
            *np.flatnonzero(columns[:variables]),
            *self.activities + np.flatnonzero(rows[:own_rows]),
        ]
        for leaf, slots in enumerate(lp.slots):
            own = session.leaf == leaf
            used = session.point[own & in_use]
            if len(used) >= len(slots):
                return False
            # The other slots hold some point of the same table, idle.
            points = np.append(used, np.full(len(slots) - len(used), session.point[own][0]))
            for slot, point in enumerate(self.forest.places[points].tolist()):
                simplex.place(lp, self.forest, leaf, slot, point)
            basic += list(slots[len(used) :] if lp.has_cuts else slots[: len(used)])
        if len(basic) != len(self.basis.columns):
            return False
        self.basis.columns[:] = basic
        return simplex.start(lp, self.basis, self.work)


def _equilibrate(matrix: Floats) -> tuple[Floats, Floats]:
    """Curtis and Reid's scaling, in powers of two so that it rounds nothing."""
    pattern = (matrix != 0).astype(float)
    logs = np.log2(np.abs(matrix), where=matrix != 0, out=np.zeros_like(matrix))
    shares = pattern / np.maximum(pattern.sum(axis=0), 1)
    normal = np.diag(pattern.sum(axis=1) + 1e-6) - shares @ pattern.T
    rows = np.linalg.solve(normal, shares @ logs.sum(axis=0) - logs.sum(axis=1))
    columns = -((logs + rows[:, None]) * shares).sum(axis=0)
    return np.exp2(rows.round()), np.exp2(columns.round())
