"""The local method without a solver: try the actions, and solve only the inner LP."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import numpy as np

from ...algebra.evaluation import Formulas
from ...common.arrays import Floats, Ints
from ...grids import Grid
from ...kernels import envelope, machine
from ...modelling.risk import CVaR, measure
from ...stage.model import Stage
from ...transformations.explicit import Explicit
from ...transformations.program import Program
from ..base import Answers, Want
from .assembler import Assembler
from .explicit import ExplicitBackend

_BLOCK = 1 << 16  # totals held at once
_LEAVES_AT_ONCE = 1 << 23  # that one call evaluates: up to half a second, in which Ctrl-C waits


class Enumerator(ExplicitBackend):
    """`choices` lists the values of all the free variables."""

    def __init__(
        self,
        program: Program,
        stage: Stage,
        explicit: Explicit,
        choices: Mapping[str, Floats],
        risk: CVaR | None,
    ) -> None:
        super().__init__(program, stage, explicit, choices)
        self.risk = risk
        per_leaf = 2 if self.is_weighed else 1  # its total, and its probability
        self._outputs = per_leaf * len(program.leaves) if risk else 1
        self._buffer = np.empty(max(_BLOCK, self._outputs))
        self._assembled = functools.cache(self._assemble)

    def _assemble(self, within_bounds: bool) -> tuple[Assembler, Formulas]:
        assembler = Assembler(self.actions, self.checks(within_bounds), self.outputs(self.risk))
        return assembler, Formulas(assembler.inputs)

    def _solve_on_grid(
        self, parameters: Floats, grid: Grid, values: Floats, tables: Ints, answers: Answers
    ) -> None:
        assembler, hoisted = self._assembled(self.is_within_bounds(grid))
        size, count = len(parameters), self.candidates.shape[1]
        inputs = hoisted.table(self.program.inputs(parameters), size).T
        are_given = self.risk and not self.is_weighed
        chances = self.program.probabilities(parameters) if are_given else np.empty(0)
        room = envelope.room_for(len(grid.axes), machine.LANES)
        future = envelope.cells_of(grid), values, tables, room

        def totals(rows: slice, candidates: Floats) -> Floats:
            """(rows, candidates), until the next call."""
            own, candidates = map(np.ascontiguousarray, (inputs[:, rows], candidates))
            shape = self._outputs, own.shape[1], candidates.shape[1]
            out = self._buffer[: shape[0] * shape[1] * shape[2]].reshape(shape)
            machine.run(assembler.code, own, candidates, *future, out.reshape(len(out), -1))
            if not self.risk:
                return out[0]
            if are_given:
                return measure(self.risk, np.moveaxis(out, 0, -1), chances[rows, None])
            costs, own_chances = np.split(np.moveaxis(out, 0, -1), 2, axis=-1)
            failed = np.isinf(own_chances)
            found = measure(self.risk, costs, np.where(failed, 0.0, own_chances))
            return np.where(failed.any(axis=-1), np.inf, found)

        lanes = min(_BLOCK // self._outputs, _LEAVES_AT_ONCE // len(self.program.leaves))
        width = max(1, min(count, lanes))
        height = max(1, lanes // width)
        best, choice = answers.values, np.zeros(size, dtype=np.int64)
        for top in range(0, size, height):
            rows = slice(top, top + height)
            for left in range(0, count, width):
                found = totals(rows, self.candidates[:, left : left + width])
                place = found.argmin(axis=1)
                least = found[np.arange(len(place)), place]
                choice[rows] = np.where(least < best[rows], left + place, choice[rows])
                best[rows] = np.minimum(least, best[rows])
        answers.tally.counts["enumeration"] += size
        if answers.want is not Want.VALUES:
            chosen = dict(zip(self.actions, self.candidates[:, choice], strict=True))
            self.fill_in(answers, parameters, chosen, grid, values, tables)
