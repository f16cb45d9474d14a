"""Ipopt through cyipopt, called directly, which unlike Pyomo's interface needs no ASL library."""

from __future__ import annotations

import weakref

from ..common import stopping
from ..common.errors import SolverError
from ..numerics.instance import Pattern
from ..numerics.scaled import Scaled
from .base import Options, Report, Status
from .callbacks import NO_CURVES, Callbacks, CurveFormulas
from .ipopt import STATUSES, Ipopt

_BY_CODE = dict(enumerate(STATUSES.values()))  # those are listed in the order of Ipopt's codes


class _Stoppable(Callbacks):
    def intermediate(self, *progress: object) -> bool:
        """Whether to go on."""
        return not stopping.is_due()


class Cyipopt(Ipopt):
    name = title = module = "cyipopt"
    is_bundled, stands_in_for = False, Ipopt.name

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._formulas: weakref.WeakKeyDictionary[Pattern, CurveFormulas]
        self._formulas = weakref.WeakKeyDictionary()

    def solve(self, program: Scaled, attempt: int) -> Report:
        import cyipopt

        if program.pattern not in self._formulas:
            self._formulas[program.pattern] = CurveFormulas(program.pattern.curves or NO_CURVES)
        callbacks = _Stoppable(program, self._formulas[program.pattern])
        shape = program.pattern.column_count, program.pattern.row_count
        problem = cyipopt.Problem(*shape, callbacks, *program.near_bounds)
        # Without this check, an infinite derivative can crash the linear solver.
        settings = {"check_derivatives_for_naninf": "yes"} | self.settings(attempt)
        for name, value in settings.items():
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
