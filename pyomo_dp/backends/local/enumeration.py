"""The local method without a solver: try the actions, and solve only the inner LP."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ...algebra.intervals import Interval, allowance
from ...algebra.term import evaluate, substitute
from ...common.arrays import Floats, Ints, Mask
from ...grids import Grid
from ...kernels import envelope, machine
from ...modelling.risk import CVaR, measure
from ...stage.model import Constraint, Stage
from ...transformations.explicit import Explicit
from ...transformations.program import Program
from ..base import Answers, Want
from .assembler import Assembler, cost_to_go
from .cells import CellBackend

_BLOCK = 1 << 16  # totals held at once
# By the number of continuous actions: points per axis at first, and where none of them is feasible.
_COARSE, _FINE = {1: 65, 2: 25}, {1: 4097, 2: 193}
_STARTS = 3
# Windows shrink by this factor; for an action of a wide range, to that share of its own size.
_DEPTH, _GREATEST_DEPTH, _WIDE_RANGE = 1e8, 1e40, 1e3
_WINDOW = np.array([0, -1, 1, -2, 2, -3, 3, -4, 4]) / 4  # in reaches; the centre wins a tie


def product(axes: Sequence[Floats]) -> Floats:
    """(axes, combinations)"""
    size = math.prod(map(len, axes))
    return np.array(np.meshgrid(*axes, indexing="ij"), dtype=float).reshape(len(axes), size)


class Enumerator(CellBackend):
    """`choices` lists the values of the free variables. Any that it leaves out are searched for."""

    def __init__(
        self,
        program: Program,
        stage: Stage,
        explicit: Explicit,
        choices: Mapping[str, Floats],
        risk: CVaR | None,
    ) -> None:
        super().__init__(program)
        self.explicit, self.risk = explicit, risk
        self.choices = [choices.get(variable.name) for variable in explicit.free]
        self.searched = np.array([values is None for values in self.choices], dtype=bool)
        self.lower, self.upper = np.array([v.bounds for v in explicit.free]).reshape(-1, 2).T
        self.next_states = [
            substitute(leaf.point[:-1], explicit.formulas) for leaf in program.leaves
        ]
        formulas = dict(explicit.formulas)
        formulas |= {
            leaf.future: cost_to_go(k, self.next_states[k]) for k, leaf in enumerate(program.leaves)
        }
        outputs = [leaf.total for leaf in program.leaves] if risk else [program.objective]
        self.outputs = len(outputs)
        actions = {variable.name: variable.bounds for variable in explicit.free}
        box = dict(stage.domain.box) | actions
        self._source = actions, box, substitute(outputs, formulas)
        self._next_bounds = np.array([after.bounds for after in stage.next_states]).T
        self.buffer = np.empty(_BLOCK)
        self._assemblers: dict[bool, Assembler] = {}
        self.candidates = self._lattice(_COARSE)

    def assembler(self, grid: Grid) -> Assembler:
        """A grid within the next states' bounds enforces them by itself."""
        lower, upper = self._next_bounds
        within = bool((grid.lower >= lower).all() and (grid.upper <= upper).all())
        if within not in self._assemblers:
            actions, box, outputs = self._source
            implied = {y.name for leaf in self.program.leaves for y in leaf.point if within}
            rows = [row for row in self.explicit.checks if row.name not in implied]
            checks = [(row.body, _with_tolerance(row, box)) for row in rows]
            self._assemblers[within] = Assembler(actions, checks, outputs)
        return self._assemblers[within]

    def _lattice(self, counts: Mapping[int, int]) -> Floats:
        count = counts.get(int(self.searched.sum()), 0)
        ends = zip(self.choices, self.lower, self.upper, strict=True)
        return product(
            [
                np.linspace(low, high, count) if listed is None else listed
                for listed, low, high in ends
            ]
        )

    def _solve_on_grid(
        self, parameters: Floats, grid: Grid, values: Floats, tables: Ints, answers: Answers
    ) -> None:
        batch = _Batch(self, parameters, grid, values, tables)
        rows = np.arange(len(parameters))
        if self.searched.any():
            best, actions = self._search(batch, rows, self.candidates, _COARSE)
            lost = rows[np.isinf(best)]
            if len(lost):
                best[lost], actions[:, lost] = self._search(
                    batch, lost, self._lattice(_FINE), _FINE
                )
        else:
            best, choice = batch.best(
                None, np.zeros((len(self.choices), len(rows))), self.candidates
            )
            actions = (
                self.candidates[:, choice] if answers.want is not Want.VALUES else self.candidates
            )
        answers.values[:] = best
        answers.tally.counts["search" if self.searched.any() else "enumeration"] += len(rows)
        if answers.want is not Want.VALUES:
            rows = rows[np.isfinite(best)]
            self._fill_in(answers, rows, parameters[rows], actions[:, rows], grid, values, tables)

    def _search(
        self, batch: _Batch, rows: Ints, lattice: Floats, counts: Mapping[int, int]
    ) -> tuple[Floats, Floats]:
        """Zoom in on the best few local minima of the lattice."""
        count = counts[int(self.searched.sum())]
        shape = [count if listed is None else len(listed) for listed in self.choices]
        starts = np.concatenate(
            [
                self._local_minima(
                    batch.totals(part, np.zeros((len(shape), len(part))), lattice), shape
                )
                for part in np.array_split(
                    rows, 1 + len(rows) * lattice.shape[1] * self.outputs // _BLOCK
                )
                if len(part)
            ]
        )
        owner, rank = np.nonzero(starts >= 0)
        found, actions = self._zoom(batch, rows[owner], lattice[:, starts[owner, rank]], count)
        values, chosen = np.full(starts.shape, np.inf), np.zeros((len(shape), *starts.shape))
        values[owner, rank], chosen[:, owner, rank] = found, actions
        return values.min(axis=1), chosen[:, np.arange(len(rows)), values.argmin(axis=1)]

    def _zoom(
        self, batch: _Batch, rows: Ints, actions: Floats, count: int
    ) -> tuple[Floats, Floats]:
        """The least totals and their actions, in ever smaller windows round these actions."""
        window = product([_WINDOW if searched else np.zeros(1) for searched in self.searched])
        lower, upper = self.lower[:, None], self.upper[:, None]
        reach, found = (upper - lower) / (count - 1), np.full(len(rows), np.inf)
        # Along a constraint in two dimensions the best point can be several windows away.
        shrink = 4.0 if self.searched.sum() == 1 else 1.6
        usual, going = math.ceil(math.log(_DEPTH, shrink)), np.arange(len(rows))
        for step in range(math.ceil(math.log(_GREATEST_DEPTH, shrink))):
            if step >= usual:
                going = going[self._is_coarse(reach, actions[:, going])]
                if not len(going):
                    break
            found[going], choice = batch.best(rows[going], actions[:, going], reach * window)
            actions[:, going] = np.clip(
                actions[:, going] + (reach * window)[:, choice], lower, upper
            )
            reach = reach / shrink
        return found, actions

    def _is_coarse(self, reach: Floats, actions: Floats) -> Mask:
        """A wide bound may be a formality, and then an action is tiny beside its range."""
        is_wide = self.searched & (self.upper - self.lower >= _WIDE_RANGE)
        return (reach[is_wide] * _DEPTH > np.maximum(np.abs(actions[is_wide]), 1e-3)).any(axis=0)

    def _local_minima(self, totals: Floats, shape: list[int]) -> Ints:
        """(rows, starts): places in the lattice, or -1 where there are too few."""
        table = totals.reshape(len(totals), *shape)
        minima = table.copy()
        for axis in 1 + np.flatnonzero(self.searched):
            along, marked = np.moveaxis(table, axis, 0), np.moveaxis(minima, axis, 0)
            marked[1:][along[1:] >= along[:-1]] = np.inf
            marked[:-1][along[:-1] > along[1:]] = np.inf
        minima = minima.reshape(totals.shape)
        places = np.argpartition(minima, _STARTS, axis=1)[:, :_STARTS]
        return np.where(np.isfinite(np.take_along_axis(minima, places, axis=1)), places, -1)

    def _fill_in(
        self,
        answers: Answers,
        rows: Ints,
        parameters: Floats,
        actions: Floats,
        grid: Grid,
        values: Floats,
        tables: Ints,
    ) -> None:
        inputs = self.program.inputs(parameters)
        inputs |= zip((variable.name for variable in self.explicit.free), actions, strict=True)
        if answers.variables.size:
            formulas = self.explicit.formulas
            columns = [self.program.columns[name] for name in formulas]
            answers.variables[rows[:, None], columns] = evaluate(
                list(formulas.values()), inputs, len(rows)
            )
        for leaf, table in enumerate(tables if Want.WEIGHTS in answers.want else ()):
            points = evaluate(self.next_states[leaf], inputs, len(rows))
            _, nodes, weights = envelope.interpolate(grid, values[table], points)
            answers.record_weights(rows[:, None], leaf, table * len(grid) + nodes, weights)


class _Batch:
    def __init__(
        self, owner: Enumerator, parameters: Floats, grid: Grid, values: Floats, tables: Ints
    ) -> None:
        self.owner, self.assembler = owner, owner.assembler(grid)
        inputs = owner.program.inputs(parameters)
        self.inputs = evaluate(self.assembler.inputs, inputs, len(parameters)).T
        chances = [leaf.probability for leaf in owner.program.leaves] if owner.risk else []
        self.probabilities = evaluate(chances, inputs, len(parameters))
        room = envelope.room_for(len(grid.axes), machine.LANES)
        self.future = envelope.cells_of(grid), values, tables, room

    def totals(self, rows: Ints | slice, origins: Floats, candidates: Floats) -> Floats:
        """(rows, candidates): the objective at each origin plus candidate, until the next call."""
        shape = self.owner.outputs, origins.shape[1], candidates.shape[1]
        size, buffer = math.prod(shape), self.owner.buffer
        out = (buffer[:size] if size <= len(buffer) else np.empty(size)).reshape(shape)
        inputs, origins, candidates = map(
            np.ascontiguousarray, (self.inputs[:, rows], origins, candidates)
        )
        code, flat = self.assembler.code, out.reshape(len(out), -1)
        machine.run(code, inputs, origins, candidates, *self.future, flat)
        if not self.owner.risk:
            return out[0]
        return measure(self.owner.risk, np.moveaxis(out, 0, -1), self.probabilities[rows, None])

    def best(self, rows: Ints | None, origins: Floats, candidates: Floats) -> tuple[Floats, Ints]:
        """The least total for each of the rows (None for all), and its candidate."""
        size, count = origins.shape[1], candidates.shape[1]
        width = max(1, min(count, _BLOCK // self.owner.outputs))
        height = max(1, _BLOCK // self.owner.outputs // width)
        best, choice = np.full(size, np.inf), np.zeros(size, dtype=np.int64)
        for top in range(0, size, height):
            part = slice(top, top + height)
            for left in range(0, count, width):
                totals = self.totals(
                    part if rows is None else rows[part],
                    origins[:, part],
                    candidates[:, left : left + width],
                )
                place = totals.argmin(axis=1)
                least = totals[np.arange(len(place)), place]
                choice[part] = np.where(least < best[part], left + place, choice[part])
                best[part] = np.minimum(least, best[part])
        return best, choice


def _with_tolerance(row: Constraint, box: Mapping[str, Interval]) -> Interval:
    slack = allowance(row.body, row.bounds, box)
    return row.lower - slack, row.upper + slack
