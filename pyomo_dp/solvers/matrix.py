"""An LP or QP as arrays, with the few numbers that depend on parameters evaluated by the batch."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..algebra.term import ARRAY_FUNCTIONS, ZERO, interpret
from ..common.arrays import Floats, Ints, Mask
from ..transformations.program import Program


class MatrixForm:
    """minimise z'Qz / 2 + cost . z + offset  subject to  row_lower <= A z + shift <= row_upper

    All coefficients lie in one flat vector, cut by the slices `entries` (of A, at `rows` and
    `columns`), `cost`, `hessian` (Q's upper triangle), `offset` and `shift`.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        *forms, objective = program.forms
        place = program.columns
        entries = [
            (i, place[m[0]], term) for i, f in enumerate(forms) for m, term in f.items() if m
        ]
        squares = [
            (*sorted(place[name] for name in m), term)
            for m, term in objective.items()
            if len(m) == 2
        ]
        self.rows, self.columns = (
            np.array([e[k] for e in entries], dtype=np.int64) for k in (0, 1)
        )
        self.hessian_rows, self.hessian_columns = (
            np.array([square[k] for square in squares], dtype=np.int64) for k in (0, 1)
        )
        pieces = [
            [term for _, _, term in entries],
            [objective.get((name,), ZERO) for name in place],
            [2 * term if i == j else term for i, j, term in squares],
            [objective.get((), ZERO)],
            [form.get((), ZERO) for form in forms],
        ]
        ends = np.cumsum([0, *map(len, pieces)]).tolist()
        self.entries, self.cost, self.hessian, offset, self.shift = map(slice, ends, ends[1:])
        self.offset = offset.start
        terms = [term for piece in pieces for term in piece]
        self._constants = np.array([term.number for term in terms])
        self._symbolic = {position: term for position, term in enumerate(terms) if term.symbols}
        self.lower, self.upper = (
            np.array([v.bounds for v in program.variables], dtype=float).reshape(-1, 2).T.copy()
        )
        bounds = np.array([row.bounds for row in program.rows], dtype=float)
        self.row_lower, self.row_upper = bounds.reshape(-1, 2).T.copy()

    def numbers(self, parameters: Floats, last: Floats | None = None) -> Numbers:
        """The coefficients of a batch. `last` holds further parameters, the same for all."""
        steady = (parameters == parameters[:1]).all(axis=0)
        columns = [
            column[0] if same else column for column, same in zip(parameters.T, steady, strict=True)
        ]
        inputs = dict(
            zip(self.program.parameters, [*columns, *([] if last is None else last)], strict=True)
        )
        with np.errstate(all="ignore"):
            values = interpret(list(self._symbolic.values()), inputs, ARRAY_FUNCTIONS)
        base, moving = self._constants.copy(), {}
        for position, value in zip(self._symbolic, values, strict=True):
            if np.ndim(value):
                moving[position], base[position] = value, 0.0
            else:
                base[position] = value
        table = np.array(list(moving.values())).reshape(len(moving), len(parameters)).T
        defined = np.isfinite(table).all(axis=1) & np.isfinite(base).all()
        return Numbers(base, np.array(list(moving), dtype=np.int64), table, defined)


@dataclass(frozen=True)
class Numbers:
    """Program b has `base`, with `table[b]` at the places `moving`."""

    base: Floats
    moving: Ints
    table: Floats
    defined: Mask

    def of(self, row: int) -> Floats:
        flat = self.base.copy()
        flat[self.moving] = self.table[row]
        return flat

    def within(self, piece: slice) -> tuple[Ints, Floats]:
        """The moving places of one piece, counted from its start, and their columns of `table`."""
        first, end = np.searchsorted(self.moving, [piece.start, piece.stop])
        return self.moving[first:end] - piece.start, self.table[:, first:end]

    def column(self, place: int) -> Floats:
        """One coefficient, for every program."""
        _, table = self.within(slice(place, place + 1))
        return table[:, 0].copy() if table.size else np.full(len(table), self.base[place])
