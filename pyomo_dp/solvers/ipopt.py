"""Ipopt, from CasADi's wheel: smooth convex programs."""

from __future__ import annotations

import weakref
from typing import TYPE_CHECKING

import numpy as np

from ..common import stopping
from ..common.errors import SolverError
from ..common.interruptible import interruptible
from ..numerics.instance import Pattern
from ..numerics.scaled import Scaled
from .base import CONTINUOUS_KINDS, Options, Report, Solver, Status

if TYPE_CHECKING:
    from .nlp import Nlp

_QUICK = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-10,
    "bound_relax_factor": 0.0,
    "mu_strategy": "adaptive",
    "max_iter": 200,
    # By default, large duals excuse large errors, and redundant rows make the duals large.
    "s_max": 1e10,
    "diverging_iterates_tol": 1e60,  # the slack of a steep row that does not bind may be huge
}
# On an LP, one more step brings the digits that a summary prints.
_TO_THE_VERTEX = {"tol": 1e-12, "mu_min": 1e-14}
_DEGENERATE = _QUICK | {"perturb_always_cd": "yes", "mu_strategy": "monotone", "max_iter": 500}
# For a feasible set with no inside, such as 0 <= u <= x at x = 0.
_LENIENT = _DEGENERATE | {"bound_relax_factor": 1e-10}
# Whatever is taken as optimal here must still be proven so.
STATUSES = {
    "Solve_Succeeded": Status.OPTIMAL,
    "Solved_To_Acceptable_Level": Status.OPTIMAL,
    "Infeasible_Problem_Detected": Status.INFEASIBLE,
    "Search_Direction_Becomes_Too_Small": Status.OPTIMAL,
    "Diverging_Iterates": Status.UNBOUNDED,
}
_QUIET = dict.fromkeys(("print_time", "show_eval_warnings", "calc_lam_p", "inputs_check"), False)


class Ipopt(Solver):
    name, title, module = "ipopt", "Ipopt", "casadi"
    kinds = CONTINUOUS_KINDS
    gives_duals, is_global = True, False
    may_be_absent = True  # users remove CasADi for its licences
    seconds = 1e-2
    attempts = (_QUICK, _LENIENT, _DEGENERATE)

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._compiled: weakref.WeakKeyDictionary[Pattern, Nlp] = weakref.WeakKeyDictionary()

    def compiled(self, program: Scaled) -> Nlp:
        from .nlp import Nlp

        if program.pattern not in self._compiled:
            self._compiled[program.pattern] = Nlp(program)
        return self._compiled[program.pattern]

    def solve(self, program: Scaled, attempt: int) -> Report:
        return interruptible(
            lambda: self._solve(program, attempt), lambda: self._compiled.pop(program.pattern, None)
        )

    def _solve(self, program: Scaled, attempt: int) -> Report:
        import casadi

        from .nlp import numbers_of

        nlp = self.compiled(program)
        if attempt not in nlp.solvers:
            own = self.settings(attempt)
            if program.pattern.kind == "LP" and not attempt:
                own |= _TO_THE_VERTEX | self.options
            settings = _QUIET | {"ipopt": own, "iteration_callback": nlp.lookout}
            try:
                nlp.solvers[attempt] = casadi.nlpsol("stage", "ipopt", nlp.problem, settings)
            except RuntimeError as error:
                raise SolverError(f"Ipopt refuses the options {self.options}.") from error
        stopping.check()
        lower, upper, row_lower, row_upper = program.near_bounds
        found = nlp.solvers[attempt](
            x0=program.point(program.units.start),
            p=numbers_of(program),
            lbx=lower,
            ubx=upper,
            lbg=row_lower,
            ubg=row_upper,
        )
        ending = nlp.solvers[attempt].stats()["return_status"]
        variables, duals = (np.array(found[name].nonzeros()) for name in ("x", "lam_g"))
        status = STATUSES.get(ending, Status.FAILED)
        return Report(status, variables, -duals, f"Ipopt ended with {ending}")
