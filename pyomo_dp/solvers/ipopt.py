"""Engines for smooth convex programs: Ipopt from CasADi's wheel, or through cyipopt."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import casadi
import numpy as np

from ..algebra.intervals import tighten
from ..algebra.term import number
from ..backends.base import Result, Status
from ..backends.convex.lazy import LazyProgram
from ..backends.futures import Future
from ..common.arrays import Floats
from ..common.errors import SolverError
from ..transformations.program import Program, is_defined
from .interior import InteriorEngine, Jacobian, Limits, Slopes, Units, natural_units
from .nlp import Nlp, with_domains

_SETTINGS = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-10,
    "bound_relax_factor": 0.0,
    "mu_strategy": "adaptive",
    "max_iter": 200,
    # By default, large duals excuse large errors, and redundant rows make the duals large.
    "s_max": 1e10,
}
_DEGENERATE = _SETTINGS | {"perturb_always_cd": "yes", "mu_strategy": "monotone", "max_iter": 500}
# For a feasible set with no inside, such as 0 <= u <= x at x = 0.
_LENIENT = _DEGENERATE | {"bound_relax_factor": 1e-10}
_ENDINGS = {
    "Solve_Succeeded": 0,
    "Solved_To_Acceptable_Level": 1,
    "Infeasible_Problem_Detected": 2,
    "Search_Direction_Becomes_Too_Small": 3,
    "Diverging_Iterates": 4,
}
# Whatever is taken as optimal here must still be proven so.
_STATUSES = {**dict.fromkeys((0, 1, 3), Status.OPTIMAL), 2: Status.INFEASIBLE, 4: Status.UNBOUNDED}


class _IpoptEngine(InteriorEngine):
    attempts = ((1e-1, _SETTINGS), (1e-1, _LENIENT), (1e-3, _DEGENERATE), (None, _LENIENT))

    def __init__(
        self, lazy: LazyProgram, options: Mapping[str, Any], program: Program | None = None
    ) -> None:
        super().__init__(lazy, options)
        self.program, self._may_pin = with_domains(program or lazy.template), program is None
        self._problems = {0: Nlp(lazy, self.program, 0)}
        lower, upper, _, _ = self._problems[0].limits
        # Near zero rather than midway, since a wide bound is often only a formality.
        inset = np.minimum((upper - lower) / 2, 1)
        self._centre = np.clip(np.zeros(len(lower)), lower + inset, upper - inset)

    def load(self, parameters: Floats, future: Future) -> None:
        self.parameters, self.future, self.frame = parameters, future, self.lazy.frame(future)
        template, self._last = self._problems[0], self._centre
        middle = np.append(parameters[len(parameters) // 2], self.frame)
        known = self.known_sizes(future, template.limits)
        columns, rows = natural_units(
            *template.jacobian(self._centre, middle), template.limits, known
        )
        costs = np.abs(template.slopes(self._centre, middle, 0)[1].nonzeros()) * columns
        self.use_units(columns, rows, costs[np.isfinite(costs)].max(initial=0))

    def solve(self, row: int, points: Floats) -> Result:
        result = super().solve(row, points)
        if result.status is Status.OPTIMAL or not self._may_pin:
            return result
        return self._with_pinned_variables(row, points) or result

    def _with_pinned_variables(self, row: int, points: Floats) -> Result | None:
        """Where the rows leave a variable one value, as c <= x does at x = 0, put that in. Then
        log(c) is seen to be undefined, and sqrt(c) no longer has an infinite slope."""
        lazy, frame = self.lazy, self.frame
        program = lazy.template.at(np.append(self.parameters[row], frame))
        box = {variable.name: variable.bounds for variable in program.variables}
        rows = [(own.body, own.bounds) for own in program.rows[: len(lazy.open.rows)]]
        for leaf, own in zip(program.leaves, () if lazy.has_cuts else points, strict=False):
            rows += [(y, (c.min(), c.max())) for y, c in zip(leaf.point[:-1], own.T, strict=False)]
        reach, sizes = tighten(rows, box), dict(zip(box, self.units.columns, strict=False))
        if any(low - high > 1e-7 * sizes[name] for name, (low, high) in reach.items()):
            return Result(Status.INFEASIBLE)
        pinned = {
            name: max(low, box[name][0])
            for name, (low, high) in reach.items()
            if high - low <= 1e-12 * sizes[name]
        }
        if not pinned:
            return None
        program = program.substituted({name: number(value) for name, value in pinned.items()})
        if not all(map(is_defined, [program.objective, *(own.body for own in program.rows)])):
            return Result(Status.INFEASIBLE)
        core = len(lazy.open.rows)
        inner = replace(
            program,
            variables=tuple(
                replace(v, lower=pinned.get(v.name, v.lower), upper=pinned.get(v.name, v.upper))
                for v in program.variables
            ),
            rows=tuple(
                own if own.body.symbols or k >= core else replace(own, lower=-np.inf, upper=np.inf)
                for k, own in enumerate(program.rows)
            ),
            parameters=lazy.template.parameters,
        )
        engine = type(self)(lazy, self.options, inner)
        engine.load(self.parameters[[row]], self.future)
        result = engine.solve(0, points)
        if result.status is Status.OPTIMAL:
            result.duals[:core] = np.nan  # the pinned variables' share of them is missing
        return result

    def _prepare(self, row: int, points: Floats) -> Limits:
        count = points.shape[1]
        if count not in self._problems:
            self._problems[count] = Nlp(self.lazy, self.program, count)
        self.nlp = self._problems[count]
        self._numbers = np.concatenate([self.parameters[row], self.frame, points.ravel()])
        self._weights = np.full(len(self.nlp.limits.lower) - len(self._centre), 1 / count)
        return self.nlp.limits

    def _run(
        self, attempt: int, settings: Mapping[str, Any], limits: Limits, units: Units
    ) -> Result:
        start = np.append(self._centre if attempt else self._last, self._weights) / units.columns
        parameters = np.concatenate([self._numbers, units.columns, units.rows, [units.objective]])
        return self._call(attempt, settings, limits, start, parameters)

    def _slopes(self, result: Result) -> Slopes:
        found = self.nlp.slopes(result.variables, self._numbers, result.duals)
        return Slopes(*(np.array(part.nonzeros()) for part in found))

    def _jacobian(self, result: Result) -> Jacobian:
        return self.nlp.jacobian(result.variables, self._numbers)

    def _accepted(self, result: Result) -> Result:
        self._last = result.variables[: len(self._centre)]
        return result

    @abstractmethod
    def _call(
        self,
        attempt: int,
        settings: Mapping[str, Any],
        limits: Limits,
        start: Floats,
        parameters: Floats,
    ) -> Result: ...


class CasadiIpopt(_IpoptEngine):
    name = "Ipopt"

    def _call(
        self,
        attempt: int,
        settings: Mapping[str, Any],
        limits: Limits,
        start: Floats,
        parameters: Floats,
    ) -> Result:
        solvers = self.nlp.solvers
        if attempt not in solvers:
            quiet = dict.fromkeys(
                ("print_time", "show_eval_warnings", "calc_lam_p", "inputs_check"), False
            )
            try:
                solvers[attempt] = casadi.nlpsol(
                    "stage", "ipopt", self.nlp.problem, quiet | {"ipopt": settings}
                )
            except RuntimeError as error:
                raise SolverError(f"Ipopt refuses the options {self.options}.") from error
        bounds = dict(zip(("lbx", "ubx", "lbg", "ubg"), limits, strict=True))
        found = solvers[attempt](x0=start, p=parameters, **bounds)
        ending = solvers[attempt].stats()["return_status"]
        if ending in ("User_Requested_Stop", "NonIpopt_Exception_Thrown"):
            raise KeyboardInterrupt  # CasADi swallows it
        status = _STATUSES.get(_ENDINGS.get(ending, -1), Status.FAILED)
        variables, duals = (np.array(found[name].nonzeros()) for name in ("x", "lam_g"))
        return Result(status, float(found["f"]), variables, -duals, f"Ipopt ended with {ending}")


class Cyipopt(_IpoptEngine):
    """Calls cyipopt directly, which unlike Pyomo's interface needs no ASL library."""

    name = "cyipopt"

    def _call(
        self,
        attempt: int,
        settings: Mapping[str, Any],
        limits: Limits,
        start: Floats,
        parameters: Floats,
    ) -> Result:
        import cyipopt

        functions, given = self.nlp.callbacks, casadi.DM(parameters)

        def callback(name: str) -> Callable[..., Any]:
            return lambda x, *more: np.array(functions[name](x, given, *more).nonzeros())

        callbacks = SimpleNamespace(
            **{name: callback(name) for name in functions},
            jacobianstructure=lambda: functions["jacobian"].sparsity_out(0).get_triplet(),
            hessianstructure=lambda: functions["hessian"].sparsity_out(0).get_triplet(),
        )
        callbacks.objective = lambda x: float(functions["objective"](x, given))
        problem = cyipopt.Problem(len(limits.lower), len(limits.row_lower), callbacks, *limits)
        # Without this check, an infinite derivative can crash the linear solver.
        for name, value in {"check_derivatives_for_naninf": "yes", **settings}.items():
            try:
                problem.add_option(name, value)
            except TypeError:
                raise SolverError(f"Ipopt refuses the option {name}={value!r}.") from None
        variables, info = problem.solve(start)
        status = _STATUSES.get(info["status"], Status.FAILED)
        message = f"Ipopt ended with '{info['status_msg'].decode()}'"
        return Result(status, info["obj_val"], variables, -info["mult_g"], message)
