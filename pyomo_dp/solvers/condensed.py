"""Spare a QP solver the many actions that have only a square for a cost and lie in a few rows.

Such an action has the cost d u**2 / 2 + c u and the column b. At the duals y its optimum is
u = clip((b . y - c) / d). If it is known which of them are clipped, the others together move the
rows by M y, with M the sum of b b' / d. So they act like one variable t per row, with the cost
t . t / 2 and the columns of a root of M. Which are clipped is guessed from the last program, and
guessed again from the new duals until it agrees.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats, Ints
from ..numerics.instance import Pattern
from ..numerics.scaled import Scaled
from ..numerics.sparse import Triplets
from .base import Report, Status

_MANY_ACTIONS, _ACTIONS_PER_ROW = 50, 8  # with fewer, the whole program is as quick
_GUESSES = 8


class QP(NamedTuple):
    """minimise x'Qx / 2 + cost . x; `hessian` is the upper triangle of Q."""

    hessian: Triplets
    cost: Floats
    matrix: Triplets
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats


def whole(program: Scaled) -> QP:
    pattern, (hessian, cost) = program.pattern, program.quadratic
    matrix = Triplets(pattern.rows, pattern.columns, program.entries)
    return QP(hessian, cost, matrix, *program.near_bounds)


def separable_actions(pattern: Pattern) -> Ints:
    """Their places among the squared variables; none unless condensing them pays."""
    places = np.flatnonzero(~pattern.is_curved[pattern.squared])
    rows = np.unique(pattern.rows[np.isin(pattern.columns, pattern.squared[places])])
    return places if len(places) >= max(_MANY_ACTIONS, _ACTIONS_PER_ROW * len(rows)) else places[:0]


class Condensed:
    """For the programs of one pattern. The condensed variables come last."""

    def __init__(self, program: Scaled, places: Ints) -> None:
        pattern, hessian = program.pattern, program.quadratic[0]
        self._places = places[np.argsort(pattern.squared[places])]
        self._actions = pattern.squared[self._places]
        is_action = np.isin(np.arange(pattern.column_count), self._actions)
        self._others, renumbered = np.flatnonzero(~is_action), np.cumsum(~is_action) - 1
        # The entries of the actions, and all the rest.
        self._own = np.flatnonzero(is_action[pattern.columns])
        self._rest = np.flatnonzero(~is_action[pattern.columns])
        self._rows, row = np.unique(pattern.rows[self._own], return_inverse=True)
        self._cells = row * len(places) + (np.cumsum(is_action) - 1)[pattern.columns[self._own]]
        self._kept = np.flatnonzero(~is_action[hessian.rows])

        count = len(self._rows)
        added = len(self._others) + np.arange(count)
        self._matrix = (
            np.append(pattern.rows[self._rest], np.repeat(self._rows, count)),
            np.append(renumbered[pattern.columns[self._rest]], np.tile(added, count)),
        )
        self._hessian = (
            np.append(renumbered[hessian.rows[self._kept]], added),
            np.append(renumbered[hessian.columns[self._kept]], added),
        )

    def solve(self, qp: QP, duals: Floats, solve: Callable[[QP], Report]) -> Report | None:
        """`duals` are a guess, if they fit. None if the guesses do not settle."""
        actions, others, count = self._actions, self._others, len(self._rows)
        d, c = qp.hessian.values[self._places], qp.cost[actions]
        if not d.min() > 0:
            return None
        b = np.zeros((count, len(actions)))
        b.ravel()[self._cells] = qp.matrix.values[self._own]
        lower, upper, ones = qp.lower[actions], qp.upper[actions], np.ones(count)
        hessian = Triplets(*self._hessian, np.concatenate([qp.hessian.values[self._kept], ones]))
        cost = np.concatenate([qp.cost[others], 0 * ones])
        bounds = (
            np.concatenate([qp.lower[others], -np.inf * ones]),
            np.concatenate([qp.upper[others], np.inf * ones]),
        )
        wanted = (duals[self._rows] @ b - c) / d if len(duals) == len(qp.row_lower) else -c / d
        held = np.minimum(np.maximum(wanted, lower), upper)
        for _ in range(_GUESSES):
            is_free = held == wanted
            sizes, directions = np.linalg.eigh((b * np.where(is_free, 1 / d, 0)) @ b.T)
            root = directions * np.sqrt(np.maximum(sizes, 0))
            entries = np.concatenate([qp.matrix.values[self._rest], root.ravel()])
            moved = np.zeros(len(qp.row_lower))
            moved[self._rows] = b @ np.where(is_free, -c / d, held)
            rows = qp.row_lower - moved, qp.row_upper - moved
            report = solve(QP(hessian, cost, Triplets(*self._matrix, entries), *bounds, *rows))
            if report.status is not Status.OPTIMAL or report.duals is None:
                return None
            wanted, before = (report.duals[self._rows] @ b - c) / d, held
            held = np.minimum(np.maximum(wanted, lower), upper)
            if (held == np.where(is_free, wanted, before)).all():
                x = np.empty(len(qp.cost))
                x[actions], x[others] = held, report.variables[: len(others)]
                return report._replace(variables=x)
        return None
