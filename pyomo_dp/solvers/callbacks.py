"""A smooth program as the functions that cyipopt calls, differentiated without CasADi."""

from __future__ import annotations

import numpy as np

from ..algebra.derivative import derivatives
from ..algebra.evaluation import Evaluator
from ..common.arrays import Floats, Ints
from ..numerics.curves import Curves
from ..numerics.scaled import Scaled
from ..numerics.sparse import sum_by

NO_CURVES = Curves([], [], {}, [])


class CurveFormulas:
    """The summands, and their second derivatives that are not zero, on and below the diagonal."""

    def __init__(self, curves: Curves) -> None:
        self.curves = curves
        places, entries = [], []
        for summand, term in enumerate(curves.terms):
            names = sorted(term.symbols & curves.columns.keys(), key=curves.columns.__getitem__)
            for count, first in enumerate(names, start=1):
                slope = derivatives([term], first)
                for second in names[:count]:
                    if not (entry := derivatives(slope, second)[0]).is_zero():
                        places.append((summand, curves.columns[first], curves.columns[second]))
                        entries.append(entry)
        self.summands, self.rows, self.columns = np.array(places, dtype=np.int64).reshape(-1, 3).T
        self.values, self.second_derivatives = Evaluator(curves.terms), Evaluator(entries)


class Callbacks:
    """The methods have cyipopt's names. Ipopt adds up entries that share a place."""

    def __init__(self, program: Scaled, formulas: CurveFormulas) -> None:
        self._program, self._formulas, self._curves = program, formulas, formulas.curves
        curves, units = formulas.curves, program.units
        self._parameters = program.instance.parameters[: len(curves.parameters)]
        # The objective comes last, where the number OBJECTIVE finds it.
        self._per_unit = 1 / np.append(units.rows, units.objective)[curves.owners]
        self._in_rows = ~curves.in_objective[curves.slope_terms]
        self._last_values: tuple[bytes, Floats] = (b"", np.empty(0))
        self._last_slopes: tuple[bytes, Floats] = (b"", np.empty(0))

    def objective(self, x: Floats) -> float:
        program, values = self._program, self._values(x)
        squares = program.squares @ x[program.pattern.squared] ** 2
        return float(program.cost @ x + squares + values[self._curves.in_objective].sum())

    def gradient(self, x: Floats) -> Floats:
        program, squared, slopes = self._program, self._program.pattern.squared, self._slopes(x)
        of_squares = sum_by(squared, 2 * program.squares * x[squared], len(x))
        own = ~self._in_rows
        of_curves = sum_by(self._curves.slope_columns[own], slopes[own], len(x))
        return program.cost + of_squares + of_curves

    def constraints(self, x: Floats) -> Floats:
        pattern, own, values = self._program.pattern, ~self._curves.in_objective, self._values(x)
        terms = np.append(self._program.entries * x[pattern.columns], values[own])
        return sum_by(np.append(pattern.rows, self._curves.owners[own]), terms, pattern.row_count)

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        pattern, curves = self._program.pattern, self._curves
        rows = np.append(pattern.rows, curves.owners[curves.slope_terms[self._in_rows]])
        return rows, np.append(pattern.columns, curves.slope_columns[self._in_rows])

    def jacobian(self, x: Floats) -> Floats:
        return np.append(self._program.entries, self._slopes(x)[self._in_rows])

    def hessianstructure(self) -> tuple[Ints, Ints]:
        # The whole diagonal is there, since cyipopt takes an empty Hessian for a missing one.
        diagonal = np.arange(self._program.pattern.column_count)
        return np.append(diagonal, self._formulas.rows), np.append(diagonal, self._formulas.columns)

    def hessian(self, x: Floats, duals: Floats, of_objective: float) -> Floats:
        program, formulas, units = self._program, self._formulas, self._program.units.columns
        diagonal = sum_by(program.pattern.squared, 2 * of_objective * program.squares, len(x))
        weights = np.append(duals, of_objective)[self._curves.owners] * self._per_unit
        entries = formulas.second_derivatives(self._inputs(x))
        in_units = entries * units[formulas.rows] * units[formulas.columns]
        return np.append(diagonal, weights[formulas.summands] * in_units)

    def _values(self, x: Floats) -> Floats:
        """The curves', scaled. Ipopt asks twice at each point, for the objective and the rows."""
        if x.tobytes() != self._last_values[0]:
            values = self._formulas.values(self._inputs(x))
            self._last_values = x.tobytes(), values * self._per_unit
        return self._last_values[1]

    def _slopes(self, x: Floats) -> Floats:
        if x.tobytes() != self._last_slopes[0]:
            curves, program = self._curves, self._program
            slopes = curves.at(program.origin + program.units.columns * x, self._parameters).slopes
            units = self._per_unit[curves.slope_terms] * program.units.columns[curves.slope_columns]
            self._last_slopes = x.tobytes(), slopes * units
        return self._last_slopes[1]

    def _inputs(self, x: Floats) -> dict[str, float]:
        curves, z = self._curves, self._program.origin + self._program.units.columns * x
        inputs = dict(zip(curves.parameters, self._parameters.tolist(), strict=True))
        return inputs | dict(zip(curves.columns, z[curves.variables].tolist(), strict=True))
