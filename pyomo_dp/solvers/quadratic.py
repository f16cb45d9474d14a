"""Engines for LPs and QPs in matrix form: PIQP, and HiGHS's interior-point method."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import highspy
import numpy as np
import piqp
from scipy import sparse

from ..backends.base import Result, Status
from ..backends.convex.lazy import LazyProgram
from ..backends.futures import Future
from ..common.arrays import Floats
from ..common.errors import SolverError
from . import highs
from .interior import InteriorEngine, Jacobian, Limits, Slopes, Units, natural_units
from .matrix import MatrixForm


class _Pattern:
    """A sparse matrix whose values are picked out of a longer vector."""

    def __init__(self, rows: Any, columns: Any, picks: Any, shape: tuple[int, int]) -> None:
        self.matrix = sparse.csc_matrix((picks + 1.0, (rows, columns)), shape=shape)
        self._picks = self.matrix.data.astype(np.int64) - 1

    def filled(self, values: Floats) -> Any:
        self.matrix.data[:] = values[self._picks]
        return self.matrix


class _Shape:
    """The template with room for `count` points in each leaf."""

    def __init__(self, lazy: LazyProgram, form: MatrixForm, count: int) -> None:
        self.leaves = np.repeat(np.arange(lazy.leaves), count)
        ties = lazy.ties[self.leaves]
        first = len(form.row_lower if lazy.has_cuts else form.lower)
        own = np.repeat(first + np.arange(len(ties)), ties.shape[1])
        rows, columns = (own, ties.ravel()) if lazy.has_cuts else (ties.ravel(), own)
        self.rows, self.columns = np.append(form.rows, rows), np.append(form.columns, columns)
        cuts, weights = (len(ties), 0) if lazy.has_cuts else (0, len(ties))
        self.limits = Limits(
            np.append(form.lower, np.zeros(weights)),
            np.append(form.upper, np.full(weights, np.inf)),
            np.append(form.row_lower, np.zeros(cuts)),
            np.append(form.row_upper, np.full(cuts, np.inf)),
        )
        self.size = size = len(self.limits.lower)
        picks = np.arange(len(form.hessian_rows))
        self.hessian = _Pattern(form.hessian_rows, form.hessian_columns, picks, (size, size))
        self.equal = self.limits.row_lower == self.limits.row_upper
        self.equalities, self.inequalities = self._part(self.equal), self._part(~self.equal)
        self.whole = self._part(np.ones_like(self.equal))
        self.solvers: dict[int, Any] = {}

    def _part(self, kept: Any) -> _Pattern:
        picks = np.flatnonzero(kept[self.rows])
        rows = (np.cumsum(kept) - 1)[self.rows[picks]]
        return _Pattern(rows, self.columns[picks], picks, (kept.sum(), self.size))


class _Scaled(NamedTuple):
    hessian: Any
    cost: Floats
    entries: Floats
    limits: Limits


class _MatrixEngine(InteriorEngine):
    def __init__(self, lazy: LazyProgram, options: Mapping[str, Any]) -> None:
        super().__init__(lazy, options)
        self.form = MatrixForm(lazy.template)
        self._shapes: dict[int, _Shape] = {}

    def load(self, parameters: Floats, future: Future) -> None:
        form = self.form
        self.numbers = numbers = form.numbers(parameters, self.lazy.frame(future))
        largest = np.abs(numbers.base)
        largest[numbers.moving] = np.abs(numbers.table[numbers.defined]).max(axis=0, initial=0)
        limits = Limits(form.lower, form.upper, form.row_lower, form.row_upper)
        known = self.known_sizes(future, limits)
        columns, rows = natural_units(form.rows, form.columns, largest[form.entries], limits, known)
        curved = largest[form.hessian] * columns[form.hessian_rows] * columns[form.hessian_columns]
        self.use_units(
            columns, rows, max((largest[form.cost] * columns).max(), curved.max(initial=0))
        )

    def _prepare(self, row: int, points: Floats) -> Limits | None:
        if not self.numbers.defined[row]:
            return None
        form, flat, count = self.form, self.numbers.of(row), points.shape[1]
        if count not in self._shapes:
            self._shapes[count] = _Shape(self.lazy, form, count)
        self.shape, points = self._shapes[count], points.reshape(-1, points.shape[2])
        self.cost = np.concatenate([flat[form.cost], np.zeros(self.shape.size - len(form.lower))])
        self.entries = np.append(
            flat[form.entries], self.lazy.entries(self.shape.leaves, points)[1]
        )
        self.squares, self.offset = flat[form.hessian], flat[form.offset]
        shift = np.append(flat[form.shift], -points[:, -1] if self.lazy.has_cuts else [])
        lower, upper, row_lower, row_upper = self.shape.limits
        return Limits(lower, upper, row_lower - shift, row_upper - shift)

    def _run(
        self, attempt: int, settings: Mapping[str, Any], limits: Limits, units: Units
    ) -> Result:
        shape, form, (columns, rows, objective) = self.shape, self.form, units
        squares = (
            self.squares * columns[form.hessian_rows] * columns[form.hessian_columns] / objective
        )
        entries = self.entries * columns[shape.columns] / rows[shape.rows]
        hessian, cost = shape.hessian.filled(squares), self.cost * columns / objective
        result = self._call(attempt, settings, _Scaled(hessian, cost, entries, limits))
        return result._replace(value=result.value + self.offset / objective)

    def _slopes(self, result: Result) -> Slopes:
        shape, z, size = self.shape, result.variables, self.shape.size
        first, second = self.form.hessian_rows, self.form.hessian_columns
        curved = np.bincount(first, self.squares * z[second], size)
        curved += np.bincount(second, self.squares * z[first] * (first != second), size)
        priced = np.bincount(shape.columns, self.entries * result.duals[shape.rows], size)
        activity = np.bincount(shape.rows, self.entries * z[shape.columns], len(result.duals))
        gradient = self.cost + curved
        return Slopes(activity.astype(float), gradient, gradient - priced)

    def _jacobian(self, result: Result) -> Jacobian:
        return self.shape.rows, self.shape.columns, self.entries

    @abstractmethod
    def _call(self, attempt: int, settings: Mapping[str, Any], scaled: _Scaled) -> Result: ...


_TOLERANCES = ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel")
# The program is in natural units already, so at first PIQP's own scaling is left off.
_PIQP = dict.fromkeys(_TOLERANCES, 1e-9) | {
    "max_iter": 100,
    "tau": 0.9999,
    "preconditioner_iter": 0,
}
_CAREFUL = dict.fromkeys(_TOLERANCES, 1e-10) | {"iterative_refinement_always_enabled": True}
_MANY_BOUNDS = 50
_PIQP_VERDICTS = {
    piqp.PIQP_PRIMAL_INFEASIBLE: Status.INFEASIBLE,
    piqp.PIQP_DUAL_INFEASIBLE: Status.UNBOUNDED,
}


class Piqp(_MatrixEngine):
    name = "PIQP"
    attempts = ((1, _PIQP), (1e-2, _CAREFUL), (1e-4, _CAREFUL), (None, _CAREFUL))

    def load(self, parameters: Floats, future: Future) -> None:
        super().load(parameters, future)
        form = self.form
        self._curved = form.hessian_rows[form.hessian_rows == form.hessian_columns]
        self._loose = self._curved[:0]

    def _attempt(
        self, number: int, settings: Mapping[str, Any], limits: Limits, units: Units, natural: Units
    ) -> Result:
        """Bounds are much of the work when actions are many. So first leave out those that were
        far from binding in the last program; the answer stands if it keeps them anyway."""
        if number or len(self._curved) < _MANY_BOUNDS:
            return super()._attempt(number, settings, limits, units, natural)
        for loose in (self._loose, self._loose[:0]):
            lower, upper = limits.lower.copy(), limits.upper.copy()
            lower[loose], upper[loose] = -np.inf, np.inf
            relaxed = Limits(lower, upper, limits.row_lower, limits.row_upper)
            result = super()._attempt(number, settings, relaxed, units, natural)
            if result.status is Status.OPTIMAL:
                z = result.variables
                room = np.minimum(z - limits.lower, limits.upper - z) / natural.columns
                if not len(loose) or room[loose].min() >= 0:
                    self._loose = self._curved[room[self._curved] > 0.2]
                    break
        return result

    def _call(self, attempt: int, settings: Mapping[str, Any], scaled: _Scaled) -> Result:
        shape, equal, (hessian, cost, entries, limits) = self.shape, self.shape.equal, scaled
        data = {"P": hessian, "c": cost, "x_l": limits.lower, "x_u": limits.upper}
        data |= {"A": shape.equalities.filled(entries), "b": limits.row_lower[equal]}
        if not equal.all():
            lower, upper = limits.row_lower[~equal], limits.row_upper[~equal]
            data |= {"G": shape.inequalities.filled(entries), "h_l": lower, "h_u": upper}
        if solver := shape.solvers.get(attempt):
            solver.update(**data)
        else:
            solver = shape.solvers[attempt] = piqp.SparseSolver()
            for name, value in settings.items():
                try:
                    setattr(solver.settings, name, value)
                except (AttributeError, TypeError):
                    raise SolverError(f"PIQP refuses the option {name}={value!r}.") from None
            solver.setup(**data)
        if (status := solver.solve()) != piqp.PIQP_SOLVED:
            return Result(
                _PIQP_VERDICTS.get(status, Status.FAILED), message=f"PIQP ended with {status.name}"
            )
        found, duals = solver.result, np.empty(len(equal))
        duals[equal], duals[~equal] = -found.y, found.z_l - found.z_u
        return Result(Status.OPTIMAL, found.info.primal_obj, found.x, duals)


_HIPO = {"solver": "hipo", "ipm_optimality_tolerance": 1e-10}


class HighsQP(_MatrixEngine):
    """HiGHS's default QP solver stalls on many weights, and its HiPO does not."""

    name = "HiGHS"
    attempts = ((1e-2, _HIPO), (1e-4, _HIPO), (None, _HIPO), (1e-2, {"qp_iteration_limit": 20_000}))

    def _call(self, attempt: int, settings: Mapping[str, Any], scaled: _Scaled) -> Result:
        hessian, cost, entries, limits = scaled
        matrix, model = self.shape.whole.filled(entries), highspy.HighsModel()
        lp = model.lp_
        lp.num_row_, lp.num_col_ = matrix.shape
        lp.col_cost_, (lp.col_lower_, lp.col_upper_, lp.row_lower_, lp.row_upper_) = cost, limits
        model.hessian_.dim_ = lp.num_col_
        for target, source in ((lp.a_matrix_, matrix), (model.hessian_, hessian.T.tocsc())):
            target.start_, target.index_, target.value_ = source.indptr, source.indices, source.data
        solver = highs.new_highs(settings)
        highs.checked(solver.passModel(model), "load the program")
        if (status := highs.run(solver)) is not Status.OPTIMAL:
            return Result(status, message=highs.describe(solver))
        found = solver.getSolution()
        return Result(
            status, solver.getObjectiveValue(), np.array(found.col_value), np.array(found.row_dual)
        )
