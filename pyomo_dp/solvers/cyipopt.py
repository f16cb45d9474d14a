"""Ipopt through cyipopt, called directly, which unlike Pyomo's interface needs no ASL library."""

from __future__ import annotations

from collections.abc import Callable
from types import SimpleNamespace

import numpy as np

from ..common import stopping
from ..common.arrays import Floats
from ..common.errors import SolverError
from ..numerics.scaled import Scaled
from .base import Report, Status
from .ipopt import STATUSES, Ipopt

_BY_CODE = dict(enumerate(STATUSES.values()))  # those are listed in the order of Ipopt's codes


class Cyipopt(Ipopt):
    name = title = module = "cyipopt"
    is_bundled = False

    def solve(self, program: Scaled, attempt: int) -> Report:
        import casadi
        import cyipopt

        from .nlp import numbers_of

        functions, numbers = self.compiled(program).callbacks, casadi.DM(numbers_of(program))

        def callback(name: str) -> Callable[..., Floats]:
            return lambda x, *more: np.array(functions[name](x, numbers, *more).nonzeros())

        callbacks = SimpleNamespace(
            **{name: callback(name) for name in functions},
            jacobianstructure=lambda: functions["jacobian"].sparsity_out(0).get_triplet(),
            hessianstructure=lambda: functions["hessian"].sparsity_out(0).get_triplet(),
        )
        callbacks.objective = lambda x: float(functions["objective"](x, numbers))
        callbacks.intermediate = lambda *_: not stopping.is_due()
        shape = program.pattern.column_count, program.pattern.row_count
        problem = cyipopt.Problem(*shape, callbacks, *program.near_bounds)
        # Without this check, an infinite derivative can crash the linear solver.
        for name, value in {
            "check_derivatives_for_naninf": "yes",
            **self.settings(attempt),
        }.items():
            try:
                problem.add_option(name, value)
            except TypeError:
                raise SolverError(f"Ipopt refuses the option {name}={value!r}.") from None
        variables, info = problem.solve(program.point(program.units.start))
        stopping.check()
        message = f"Ipopt ended with '{info['status_msg'].decode()}'"
        return Report(
            _BY_CODE.get(info["status"], Status.FAILED), variables, -info["mult_g"], message
        )
