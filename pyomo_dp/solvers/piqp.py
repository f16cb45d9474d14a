"""PIQP: a proximal interior-point method for LPs and QPs, which is very quick on ours."""

from __future__ import annotations

import weakref
from typing import Any

import numpy as np

from ..common.arrays import Floats, Ints, Mask
from ..common.errors import SolverError
from ..numerics.instance import Pattern
from ..numerics.scaled import SOLVER_TOLERANCE, Scaled
from .base import Options, Report, Solver, Status

_TOLERANCES = ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel")
# The program is scaled already, so at first PIQP's own scaling is left off.
_QUICK = dict.fromkeys(_TOLERANCES, SOLVER_TOLERANCE) | {
    "max_iter": 100,
    "tau": 0.9999,
    "preconditioner_iter": 0,
}
_CAREFUL = dict.fromkeys(_TOLERANCES, 1e-10) | {"iterative_refinement_always_enabled": True}
_VERDICTS = {"PIQP_PRIMAL_INFEASIBLE": Status.INFEASIBLE, "PIQP_DUAL_INFEASIBLE": Status.UNBOUNDED}
# With this many squared variables, their bounds are much of the work.
_MANY_BOUNDS = 50
_FAR_FROM_BINDING = 0.1  # of a variable's unit


class Piqp(Solver):
    name, title, module = "piqp", "PIQP", "piqp"
    kinds = ("LP", "QP")
    gives_duals, is_global = True, False
    seconds = 3e-4
    attempts = (_QUICK, _CAREFUL)

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._setups: weakref.WeakKeyDictionary[Pattern, dict[tuple[int, bytes], _Setup]]
        self._setups = weakref.WeakKeyDictionary()
        self._loose: Ints = np.empty(0, dtype=np.int64)

    def solve(self, program: Scaled, attempt: int) -> Report:
        equal = np.equal(*program.row_bounds)
        setups, key = self._setups.setdefault(program.pattern, {}), (attempt, equal.tobytes())
        if key not in setups:
            setups[key] = _Setup(program, equal, self.settings(attempt))
        if attempt or len(program.pattern.squared) < _MANY_BOUNDS:
            return setups[key].solve(program, *program.bounds)
        return self._with_few_bounds(setups[key], program)

    def _with_few_bounds(self, setup: _Setup, program: Scaled) -> Report:
        """First leave out the bounds that were far from binding in the last program. The answer
        stands if it keeps them anyway."""
        (lower, upper), squared = program.bounds, program.pattern.squared
        loose = self._loose[self._loose < len(lower)]
        below, above = lower.copy(), upper.copy()
        below[loose], above[loose] = -np.inf, np.inf
        report = setup.solve(program, below, above)
        if len(loose) and not _is_within(report, lower, upper, loose):
            report = setup.solve(program, lower, upper)
        if report.status is Status.OPTIMAL:
            room = np.minimum(report.variables - lower, upper - report.variables)
            self._loose = squared[room[squared] > _FAR_FROM_BINDING]
        return report


def _is_within(report: Report, lower: Floats, upper: Floats, columns: Ints) -> bool:
    x = report.variables
    return report.status is Status.OPTIMAL and bool(((lower <= x) & (x <= upper))[columns].all())


class _Setup:
    """One PIQP object, for programs of one pattern whose equalities are the same rows."""

    def __init__(self, program: Scaled, equal: Mask, settings: Options) -> None:
        import piqp

        pattern, (hessian, _) = program.pattern, program.quadratic
        size = pattern.column_count
        self._equal, self._is_new = equal, True
        self._hessian = _Sparse(hessian.rows, hessian.columns, np.ones(size, dtype=bool), size)
        self._equalities = _Sparse(pattern.rows, pattern.columns, equal, size)
        self._inequalities = _Sparse(pattern.rows, pattern.columns, ~equal, size)
        self._solver = piqp.SparseSolver()
        for name, value in settings.items():
            try:
                setattr(self._solver.settings, name, value)
            except (AttributeError, TypeError):
                raise SolverError(f"PIQP refuses the option {name}={value!r}.") from None

    def solve(self, program: Scaled, lower: Floats, upper: Floats) -> Report:
        equal, (hessian, cost), (row_lower, row_upper) = (
            self._equal, program.quadratic, program.row_bounds,
        )  # fmt: skip
        data = {"P": self._hessian.filled(hessian.values), "c": cost, "x_l": lower, "x_u": upper}
        data |= {"A": self._equalities.filled(program.entries), "b": row_lower[equal]}
        if not equal.all():
            data["G"] = self._inequalities.filled(program.entries)
            # It prints a warning for a row that has no bound at all.
            is_free = np.isinf(row_lower) & np.isinf(row_upper)
            data |= {"h_l": np.where(is_free, -1e20, row_lower)[~equal], "h_u": row_upper[~equal]}
        if self._is_new:
            self._solver.setup(**data)
        else:
            self._solver.update(**data)
        self._is_new = False
        ending, found = self._solver.solve().name, self._solver.result
        status = _VERDICTS.get(ending, Status.OPTIMAL if ending == "PIQP_SOLVED" else Status.FAILED)
        duals = np.empty(len(equal))
        duals[equal], duals[~equal] = -found.y, found.z_l - found.z_u
        return Report(status, np.array(found.x), duals, f"PIQP ended with {ending}")


class _Sparse:
    """Some rows of a sparse matrix whose values change."""

    def __init__(self, rows: Ints, columns: Ints, kept: Mask, width: int) -> None:
        from scipy import sparse

        height = int(kept.sum())
        self._picks = np.flatnonzero(kept[rows])
        keys = columns[self._picks] * max(height, 1) + (np.cumsum(kept) - 1)[rows[self._picks]]
        places, self._which = np.unique(keys, return_inverse=True)
        starts = np.searchsorted(places, max(height, 1) * np.arange(width + 1))
        layout = np.zeros(len(places)), places % max(height, 1), starts
        self._matrix = sparse.csc_matrix(layout, shape=(height, width))

    def filled(self, values: Floats) -> Any:
        self._matrix.data[:] = np.bincount(self._which, values[self._picks], self._matrix.nnz)
        return self._matrix
