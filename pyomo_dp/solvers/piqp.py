"""PIQP: a proximal interior-point method for LPs and QPs, which is very quick on ours."""

from __future__ import annotations

import weakref
from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..common.arrays import Floats, Mask
from ..common.errors import SolverError
from ..numerics.instance import Pattern
from ..numerics.scaled import SOLVER_TOLERANCE, Scaled
from ..numerics.sparse import Triplets
from .base import Options, Report, Solver, Status
from .condensed import QP, Condensed, separable_actions, whole

if TYPE_CHECKING:
    from scipy.sparse import csc_matrix

_TOLERANCES = ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel")
# The program is scaled already, so at first PIQP's own scaling is left off.
_QUICK = dict.fromkeys(_TOLERANCES, SOLVER_TOLERANCE) | {
    "max_iter": 100,
    "tau": 0.9999,
    "preconditioner_iter": 0,
}
_CAREFUL = dict.fromkeys(_TOLERANCES, 1e-10) | {"iterative_refinement_always_enabled": True}
_VERDICTS = {"PIQP_PRIMAL_INFEASIBLE": Status.INFEASIBLE, "PIQP_DUAL_INFEASIBLE": Status.UNBOUNDED}


class Piqp(Solver):
    name, title, module = "piqp", "PIQP", "piqp"
    kinds = ("LP", "QP")
    gives_duals, is_global = True, False
    seconds = 3e-4
    attempts = (_QUICK, _CAREFUL)

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._kept: weakref.WeakKeyDictionary[Pattern, _Kept] = weakref.WeakKeyDictionary()
        self._last_duals = np.empty(0)

    def solve(self, program: Scaled, attempt: int) -> Report:
        if program.pattern not in self._kept:
            places = separable_actions(program.pattern)
            self._kept[program.pattern] = _Kept(
                {}, Condensed(program, places) if len(places) else None
            )
        setups, condensed = self._kept[program.pattern]

        def by_piqp(qp: QP) -> Report:
            equal = qp.row_lower == qp.row_upper
            # A row without any bound is in neither group.
            unequal = ~equal & (np.isfinite(qp.row_lower) | np.isfinite(qp.row_upper))
            key = attempt, len(qp.cost), equal.tobytes(), unequal.tobytes()
            if key not in setups:
                setups[key] = _Setup(qp, equal, unequal, self.settings(attempt))
            return setups[key].solve(qp)

        qp, report = whole(program), None
        if condensed and not attempt:
            report = condensed.solve(qp, self._last_duals, by_piqp)
        report = report or by_piqp(qp)
        if report.status is Status.OPTIMAL and report.duals is not None:
            self._last_duals = report.duals
        return report


class _Kept(NamedTuple):
    setups: dict[Hashable, _Setup]
    condensed: Condensed | None


class _Setup:
    """One PIQP object, for programs of one pattern whose equalities are the same rows."""

    def __init__(self, qp: QP, equal: Mask, unequal: Mask, settings: Options) -> None:
        import piqp

        size = len(qp.cost)
        self._equal, self._unequal, self._is_new = equal, unequal, True
        self._hessian = _Sparse(qp.hessian, np.ones(size, dtype=bool), size)
        self._equalities = _Sparse(qp.matrix, equal, size)
        self._inequalities = _Sparse(qp.matrix, unequal, size)
        self._solver = piqp.SparseSolver()
        for name, value in settings.items():
            try:
                setattr(self._solver.settings, name, value)
            except (AttributeError, TypeError):
                raise SolverError(f"PIQP refuses the option {name}={value!r}.") from None

    def solve(self, qp: QP) -> Report:
        equal, unequal = self._equal, self._unequal
        data = {"P": self._hessian.filled(qp.hessian.values), "c": qp.cost}
        data |= {"A": self._equalities.filled(qp.matrix.values), "b": qp.row_lower[equal]}
        data |= {"x_l": qp.lower, "x_u": qp.upper}
        if unequal.any():
            data["G"] = self._inequalities.filled(qp.matrix.values)
            data |= {"h_l": qp.row_lower[unequal], "h_u": qp.row_upper[unequal]}
        if self._is_new:
            self._solver.setup(**data)
        else:
            self._solver.update(**data)
        self._is_new = False
        ending, found = self._solver.solve().name, self._solver.result
        status = _VERDICTS.get(ending, Status.OPTIMAL if ending == "PIQP_SOLVED" else Status.FAILED)
        duals = np.zeros(len(equal))
        duals[equal], duals[unequal] = -found.y, found.z_l - found.z_u
        return Report(status, np.array(found.x), duals, f"PIQP ended with {ending}")


class _Sparse:
    """Some rows of a sparse matrix whose values change."""

    def __init__(self, matrix: Triplets, kept: Mask, width: int) -> None:
        from scipy import sparse

        rows, columns, height = matrix.rows, matrix.columns, int(kept.sum())
        self._picks = np.flatnonzero(kept[rows])
        keys = columns[self._picks] * max(height, 1) + (np.cumsum(kept) - 1)[rows[self._picks]]
        places, self._which = np.unique(keys, return_inverse=True)
        starts = np.searchsorted(places, max(height, 1) * np.arange(width + 1))
        layout = np.zeros(len(places)), places % max(height, 1), starts
        self._has_repeats = len(places) < len(keys)
        if not self._has_repeats:
            self._picks = self._picks[np.argsort(self._which)]
        self._matrix = sparse.csc_matrix(layout, shape=(height, width))

    def filled(self, values: Floats) -> csc_matrix:
        values = values[self._picks]
        self._matrix.data[:] = np.bincount(self._which, values) if self._has_repeats else values
        return self._matrix
