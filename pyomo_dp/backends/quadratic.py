"""Engines for LPs and QPs in matrix form: PIQP, and HiGHS's interior-point method."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import highspy
import numpy as np
import piqp
from scipy import sparse

from ..arrays import Floats
from ..errors import SolverError
from . import highs
from .base import Result, Status
from .lazy import LazyProgram
from .matrix import MatrixForm
from .working_set import Engine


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
        self.lower = np.append(form.lower, np.zeros(weights))
        self.upper = np.append(form.upper, np.full(weights, np.inf))
        self.row_lower = np.append(form.row_lower, np.zeros(cuts))
        self.row_upper = np.append(form.row_upper, np.full(cuts, np.inf))
        self.cost, self.shift = np.zeros(len(self.lower)), np.zeros(len(self.row_lower))
        picks, size = np.arange(len(form.hessian_rows)), len(self.lower)
        self.hessian = _Pattern(form.hessian_rows, form.hessian_columns, picks, (size, size))
        self.equal = self.row_lower == self.row_upper
        self.equalities, self.inequalities = self.part(self.equal), self.part(~self.equal)
        self.solver: Any = None

    def part(self, kept: Any) -> _Pattern:
        picks = np.flatnonzero(kept[self.rows])
        rows = (np.cumsum(kept) - 1)[self.rows[picks]]
        return _Pattern(rows, self.columns[picks], picks, (kept.sum(), len(self.lower)))


class _MatrixEngine(Engine):
    def __init__(self, lazy: LazyProgram, options: Mapping[str, Any]) -> None:
        super().__init__(lazy)
        self.form, self.options = MatrixForm(lazy.template), dict(options)
        self._shapes: dict[int, _Shape] = {}

    def load(self, parameters: Floats, frame: Floats) -> None:
        self.numbers = self.form.numbers(parameters, frame)

    def solve(self, row: int, points: Floats) -> Result:
        if not self.numbers.defined[row]:
            return Result(Status.INFEASIBLE)
        form, flat, count = self.form, self.numbers.of(row), points.shape[1]
        if count not in self._shapes:
            self._shapes[count] = _Shape(self.lazy, form, count)
        shape, points = self._shapes[count], points.reshape(-1, points.shape[2])
        shape.cost[: len(form.lower)] = flat[form.cost]
        shape.shift[: len(form.row_lower)] = flat[form.shift]
        if self.lazy.has_cuts:
            shape.row_lower[len(form.row_lower) :] = points[:, -1]
        entries = np.append(flat[form.entries], self.lazy.entries(shape.leaves, points)[1])
        result = self._solve(shape, shape.hessian.filled(flat[form.hessian]), entries)
        return result._replace(value=result.value + flat[form.offset])

    @abstractmethod
    def _solve(self, shape: _Shape, hessian: Any, entries: Floats) -> Result: ...


class Piqp(_MatrixEngine):
    name = "PIQP"
    _SETTINGS = {  # noqa: RUF012
        "eps_abs": 1e-9,
        "eps_rel": 1e-10,
        "eps_duality_gap_abs": 1e-9,
        "eps_duality_gap_rel": 1e-10,
        "max_iter": 100,
    }
    _CAREFUL = {"preconditioner_scale_cost": True, "iterative_refinement_always_enabled": True}  # noqa: RUF012

    def _solve(self, shape: _Shape, hessian: Any, entries: Floats) -> Result:
        equal = shape.equal
        lower, upper = shape.row_lower - shape.shift, shape.row_upper - shape.shift
        data = (
            *(hessian, shape.cost, shape.equalities.filled(entries), lower[equal]),
            *(shape.inequalities.filled(entries), lower[~equal], upper[~equal]),
            *(shape.lower, shape.upper),
        )
        if shape.solver is None:
            shape.solver = self._new_solver(data, {})
        else:
            shape.solver.update(*data)
        solver = shape.solver
        if (status := solver.solve()) != piqp.PIQP_SOLVED:
            solver = self._new_solver(data, self._CAREFUL)
            status = solver.solve()
        if status != piqp.PIQP_SOLVED:
            verdict = Status.UNBOUNDED if status == piqp.PIQP_DUAL_INFEASIBLE else Status.FAILED
            return Result(verdict, message=f"PIQP ended with {status.name}")
        found, duals = solver.result, np.empty(len(equal))
        duals[equal], duals[~equal] = -found.y, found.z_l - found.z_u
        return Result(Status.OPTIMAL, found.info.primal_obj, found.x.copy(), duals)

    def _new_solver(self, data: tuple[Any, ...], settings: Mapping[str, Any]) -> Any:
        solver = piqp.SparseSolver()
        for name, value in {**self._SETTINGS, **settings, **self.options}.items():
            try:
                setattr(solver.settings, name, value)
            except (AttributeError, TypeError):
                raise SolverError(f"PIQP refuses the option {name}={value!r}.") from None
        solver.setup(*data)
        return solver


class HighsQP(_MatrixEngine):
    """HiGHS's default QP solver stalls on many weights, and its HiPO does not."""

    name = "HiGHS"

    def _solve(self, shape: _Shape, hessian: Any, entries: Floats) -> Result:
        if shape.solver is None:
            shape.solver = shape.part(np.ones(len(shape.equal), dtype=bool))
        matrix, lower_triangle = shape.solver.filled(entries), hessian.T.tocsc()
        model = highspy.HighsModel()
        lp = model.lp_
        lp.num_row_, lp.num_col_ = matrix.shape
        lp.col_cost_, lp.col_lower_, lp.col_upper_ = shape.cost, shape.lower, shape.upper
        lp.row_lower_, lp.row_upper_ = shape.row_lower - shape.shift, shape.row_upper - shape.shift
        model.hessian_.dim_ = lp.num_col_
        for target, source in ((lp.a_matrix_, matrix), (model.hessian_, lower_triangle)):
            target.start_, target.index_, target.value_ = source.indptr, source.indices, source.data
        for settings in (
            {"solver": "hipo", "ipm_optimality_tolerance": 1e-10},
            {"solver": "hipo"},
            {"qp_iteration_limit": 20 * sum(matrix.shape)},
        ):
            solver = highs.new_highs(settings | self.options)
            highs.checked(solver.passModel(model), "load the program")
            if (status := highs.run(solver)) is Status.OPTIMAL:
                found = solver.getSolution()
                variables, duals = np.array(found.col_value), np.array(found.row_dual)
                return Result(status, solver.getObjectiveValue(), variables, duals)
        return Result(status, message=highs.describe(solver))
