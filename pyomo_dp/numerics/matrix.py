"""A Program as arrays, with the few numbers that depend on parameters evaluated by the batch."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..algebra.evaluation import Formulas
from ..algebra.polynomial import Polynomial, degree, polynomials
from ..algebra.term import ZERO, Term, magnitude, replaced, substitute, symbol, walk
from ..common.arrays import Floats, Ints, Mask
from ..transformations.program import Program
from .curves import OBJECTIVE, Curves, split
from .instance import CLEAR_OF_ROUNDING, EPSILON, Instance, Pattern
from .sizes import origins
from .sparse import sum_by


class MatrixForm:
    """The numbers of an `Instance` lie in one flat vector, cut by the slices `entries`, `cost`,
    `squares`, `offset`, `shift` and `shift_terms`. `shift` is the constant in each row's body, and
    `shift_terms` the size of its summands.

    Its variables are the Program's less `origin`, so that a level of 1e9 + 3 is the number 3.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        lower, upper = np.array([v.bounds for v in program.variables], dtype=float).reshape(-1, 2).T
        self.origin = origins(lower, upper)
        self.lower, self.upper = lower - self.origin, upper - self.origin
        bounds = np.array([row.bounds for row in program.rows], dtype=float).reshape(-1, 2)
        self.row_lower, self.row_upper = bounds.T.copy()
        # Of two bounds the further one may be a formality, and its rounding is its own affair.
        nearer = np.abs(bounds).min(axis=1)
        self._bound_sizes = np.where(np.isfinite(nearer), nearer, 0)

        (*forms, objective), squares, curves = self._parts()
        place = program.columns
        entries = {
            (row, place[monomial[0]]): coefficient
            for row, form in enumerate(forms)
            for monomial, coefficient in form.items()
            if monomial
        }
        rows, columns = np.array(list(entries), dtype=np.int64).reshape(-1, 2).T
        integer = np.array([variable.integer for variable in program.variables], dtype=bool)
        squared = np.array([place[name] for name in squares], dtype=np.int64)
        self.pattern = Pattern(rows.copy(), columns.copy(), len(forms), integer, squared, curves)

        shifts = [form.get((), ZERO) for form in forms]
        pieces = [
            list(entries.values()),
            [objective.get((name,), ZERO) for name in place],
            list(squares.values()),
            [objective.get((), ZERO)],
            shifts,
            [magnitude(shift) for shift in shifts],
        ]
        ends = np.cumsum([0, *map(len, pieces)]).tolist()
        self.entries, self.cost, self.squares, self.offset, self.shift, self.shift_terms = map(
            slice, ends, ends[1:]
        )
        terms = [term for piece in pieces for term in piece]
        self._constants = np.array([term.number for term in terms])
        self._symbolic = [position for position, term in enumerate(terms) if term.symbols]
        self._formulas = Formulas([terms[position] for position in self._symbolic])

    def _parts(self) -> tuple[list[Polynomial], dict[str, Term], Curves | None]:
        """The affine part of each row and of the objective, the coefficients of the objective's
        plain squares, and all the rest."""
        program, unknowns = self.program, self.program.columns.keys()
        roots, forms = [*(row.body for row in program.rows), program.objective], program.forms
        if self.origin.any():
            origins = zip(unknowns, self.origin.tolist(), strict=True)
            roots = substitute(roots, {name: symbol(name) + at for name, at in origins if at})
            forms = polynomials(roots, unknowns)
        affine: list[Polynomial] = []
        squares: dict[str, Term] = {}
        terms, owners = [], []
        root_owners = [*range(len(program.rows)), OBJECTIVE]
        for owner, root, form in zip(root_owners, roots, forms, strict=True):
            if degree(form) > 1:
                linear, nonlinear = split(root, unknowns)
                form, *others = polynomials([linear, *nonlinear], unknowns)
                for term, other in zip(nonlinear, others, strict=True):
                    if owner == OBJECTIVE and other and (name := _squared_variable(other)):
                        squares[name] = squares.get(name, ZERO) + other[name, name]
                    else:
                        terms.append(term)
                        owners.append(owner)
            affine.append(form or {})
        # A solver's own expressions have no lookups, so their entries become parameters too.
        entries = [term for term in walk(terms) if term.table and unknowns.isdisjoint(term.symbols)]
        names = {term: f"#entry[{position}]" for position, term in enumerate(entries)}
        self._looked_up = Formulas(entries)
        terms = replaced(terms, {term: symbol(name) for term, name in names.items()})
        parameters = (*names.values(), *program.parameters)
        curves = Curves(terms, owners, program.columns, parameters) if terms else None
        return affine, squares, curves

    def numbers(self, parameters: Floats, shared: Floats | None = None) -> Numbers:
        """The coefficients of a batch. `shared` holds further parameters, the same for all."""
        shared = np.empty(0) if shared is None else shared
        steady = (parameters == parameters[:1]).all(axis=0)
        columns = [
            column[0] if same else column for column, same in zip(parameters.T, steady, strict=True)
        ]
        inputs = dict(zip(self.program.parameters, [*columns, *shared], strict=True))
        values = self._formulas(inputs)
        base, moving = self._constants.copy(), {}
        for position, value in zip(self._symbolic, values, strict=True):
            if np.ndim(value):
                moving[position], base[position] = value, 0.0
            else:
                base[position] = value
        table = np.array(list(moving.values())).reshape(len(moving), len(parameters)).T
        defined = np.isfinite(table).all(axis=1) & np.isfinite(base).all()
        places = np.array(list(moving), dtype=np.int64)
        looked_up = self._looked_up.table(inputs, len(parameters))
        return Numbers(self, base, places, table, defined, parameters, shared, looked_up)

    def rounding(self, shift_terms: Floats, entries: Floats) -> Floats:
        """By row: its constant is a sum of rounded numbers, and so were the origins in it."""
        terms = shift_terms + self._bound_sizes
        if self.origin.any():
            moved = np.abs(entries * self.origin[self.pattern.columns])
            terms = np.maximum(terms, 2 * sum_by(self.pattern.rows, moved, len(self.row_lower)))
        return EPSILON * terms


def _squared_variable(form: Polynomial) -> str | None:
    """The name u, if the polynomial is a multiple of u**2."""
    if len(form) != 1:
        return None
    [monomial] = form
    return monomial[0] if len(monomial) == 2 and monomial[0] == monomial[1] else None


def _asked(lower: Floats, upper: Floats, shift: Floats, rounding: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        asked = np.minimum(np.abs(lower - shift), np.abs(upper - shift))
    return np.where(asked > CLEAR_OF_ROUNDING * rounding, asked, np.inf)


class Moving(NamedTuple):
    """The numbers of one piece that differ within a batch."""

    places: Ints  # from the piece's start
    table: Floats  # (programs, places)


@dataclass(frozen=True)
class Numbers:
    """Program b of a batch has `base`, with `table[b]` at the places `moving`."""

    form: MatrixForm
    base: Floats
    moving: Ints
    table: Floats
    defined: Mask
    parameters: Floats
    shared: Floats
    looked_up: Floats  # the entries of tables that the curves use

    def within(self, piece: slice) -> Moving:
        first, end = self.moving.searchsorted((piece.start, piece.stop)).tolist()
        return Moving(self.moving[first:end] - piece.start, self.table[:, first:end])

    def instance(self, row: int) -> Instance:
        flat = self.base.copy()
        flat[self.moving] = self.table[row]
        pieces = [flat[piece] for piece in self._pieces]
        return self._instance(pieces, self._of_curves(row))

    def instances(self, rows: Ints) -> Instance:
        """Many LPs at once. Only the arrays in which they differ get a leading axis."""
        pieces = []
        for piece in self._pieces:
            values, (places, table) = self.base[piece], self.within(piece)
            if len(places):
                values = np.tile(values, (len(rows), 1))
                values[:, places] = table[rows]
            pieces.append(values)
        return self._instance(pieces, np.empty(0))

    def envelope(self) -> Instance:
        """One program that is as large as any of the batch: each coefficient at its largest, and
        each row's bounds at their widest."""
        form, table = self.form, self.table if self.defined.all() else self.table[self.defined]
        least, most = self.base.copy(), self.base.copy()
        least[self.moving], most[self.moving] = table.min(axis=0), table.max(axis=0)
        largest = np.where(most > -least, most, least)
        typical = np.flatnonzero(self.defined)[len(table) // 2]
        return replace(
            self._instance([largest[piece] for piece in self._pieces], self._of_curves(typical)),
            row_lower=form.row_lower - most[form.shift],
            row_upper=form.row_upper - least[form.shift],
        )

    def least_constants(self) -> Floats:
        """By row, the least that any program of the batch asks for, other than nothing."""
        form, (rows, shifts) = self.form, self.within(self.form.shift)
        rounding = form.rounding(self.base[form.shift_terms], self.base[form.entries])
        least = _asked(form.row_lower, form.row_upper, self.base[form.shift], rounding)
        if len(rows):
            asked = _asked(form.row_lower[rows], form.row_upper[rows], shifts, rounding[rows])
            least[rows] = asked.min(axis=0)
        return least

    def _of_curves(self, row: int) -> Floats:
        return np.concatenate([self.looked_up[row], self.parameters[row], self.shared])

    @property
    def _pieces(self) -> tuple[slice, ...]:
        form = self.form
        return form.entries, form.cost, form.squares, form.offset, form.shift, form.shift_terms

    def _instance(self, pieces: list[Floats], parameters: Floats) -> Instance:
        entries, cost, squares, offset, shift, shift_terms = pieces
        form = self.form
        return Instance(
            pattern=form.pattern,
            entries=entries,
            cost=cost,
            squares=squares,
            offset=offset[..., 0],
            lower=form.lower,
            upper=form.upper,
            row_lower=form.row_lower - shift,
            row_upper=form.row_upper - shift,
            rounding=form.rounding(shift_terms, entries),
            parameters=parameters,
        )
