"""Engines for smooth convex programs: Ipopt from CasADi's wheel, or through cyipopt.

CasADi differentiates the program once, with the state, the noise and the points as parameters.
"""

from __future__ import annotations

import operator
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import casadi
import numpy as np

from ..algebra.polynomial import degree, polynomials
from ..algebra.term import FUNCTIONS, Term, fold, interpret, rebuild, symbol
from ..arrays import Floats
from ..errors import SolverError
from ..stage.model import Constraint, Variable, internal
from ..transformations.program import Program
from .base import Result, Status
from .lazy import LazyProgram
from .working_set import Engine

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{op: getattr(casadi, op) for op in FUNCTIONS if hasattr(casadi, op)},
    "sum": lambda terms: casadi.sum1(casadi.vertcat(*terms)),
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "<=": operator.le,
    "<": operator.lt,
    "==": casadi.eq,
    "abs": casadi.fabs,
    "if": casadi.if_else,
}
_SETTINGS = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-10,
    "acceptable_tol": 1e-8,
    "constr_viol_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-6,
    "acceptable_compl_inf_tol": 1e-6,
    "bound_relax_factor": 0.0,
    "mu_strategy": "adaptive",
    "max_iter": 300,
}
# For a feasible set with no inside, such as 0 <= u <= x at x = 0.
_LENIENT = {"bound_relax_factor": 1e-10, "mu_strategy": "monotone", "tol": 1e-9, "max_iter": 1000}
_STATUSES = {0: Status.OPTIMAL, 1: Status.OPTIMAL, 2: Status.INFEASIBLE, 4: Status.UNBOUNDED}
_CODES = {
    "Solve_Succeeded": 0,
    "Solved_To_Acceptable_Level": 1,
    "Infeasible_Problem_Detected": 2,
    "Diverging_Iterates": 4,
}


def with_domains(program: Program) -> Program:
    """Give the affine argument of each log or root a nonnegative variable, since Ipopt keeps to
    bounds at every step and to rows only at the end."""
    variables: list[Variable] = []
    rows: list[Constraint] = []
    unknowns, floors = program.columns.keys(), {v.name: v.lower for v in program.variables}

    def visit(term: Term, args: list[Term]) -> Term:
        fractional = term.op == "**" and args[1].op == "number" and args[1].number % 1
        guarded = (fractional or term.op in ("log", "log10", "sqrt")) and floors.get(
            args[0].name, -1
        ) < 0
        if not guarded or degree(polynomials(args[:1], unknowns)[0]) != 1:
            return rebuild(term, args)
        variables.append(Variable(lower=0, **internal("argument", len(rows))))
        inside = symbol(variables[-1].name)
        rows.append(
            Constraint(body=inside - args[0], lower=0, upper=0, **internal("domain", len(rows)))
        )
        return rebuild(term, [inside, *args[1:]])

    *bodies, objective = fold([*(row.body for row in program.rows), program.objective], visit)
    own = tuple(replace(row, body=body) for row, body in zip(program.rows, bodies, strict=True))
    return replace(program, rows=own, objective=objective).extended(variables, rows)


class _Nlp:
    """The template with room for `count` points in each leaf, as CasADi expressions."""

    def __init__(self, lazy: LazyProgram, program: Program, count: int) -> None:
        z = casadi.SX.sym("z", len(program.variables))
        parameters = casadi.SX.sym("p", len(program.parameters))
        inputs = dict(zip(program.columns, casadi.vertsplit(z), strict=True))
        inputs |= zip(program.parameters, casadi.vertsplit(parameters), strict=True)
        roots = [*(row.body for row in program.rows), program.objective]
        *rows, objective = interpret(roots, inputs, _FUNCTIONS)
        bounds = [variable.bounds for variable in program.variables]
        row_bounds = [row.bounds for row in program.rows]
        all_points, weights = [], []
        for ties in lazy.ties.tolist():
            points = casadi.SX.sym("point", lazy.width, count)
            all_points.append(casadi.vec(points))
            if lazy.has_cuts:
                planes = points[:-1, :].T @ z[ties[:-1]] + points[-1, :].T
                rows += casadi.vertsplit(z[ties[-1]] - planes)
                row_bounds += [(0, np.inf)] * count
                continue
            weights.append(casadi.SX.sym("weight", count))
            bounds += [(0, np.inf)] * count
            columns = casadi.vertcat(-points, casadi.SX.ones(1, count))
            for row, added in zip(ties, casadi.vertsplit(columns @ weights[-1]), strict=True):
                rows[row] += added
        self.problem = {
            "x": casadi.vertcat(z, *weights),
            "p": casadi.vertcat(parameters, *all_points),
            "f": casadi.SX(objective),
            "g": casadi.densify(casadi.SX(casadi.vertcat(*rows))),
        }
        self.lower, self.upper = np.array(bounds, dtype=float).T.copy()
        self.row_lower, self.row_upper = np.array(row_bounds, dtype=float).T.copy()
        self.solvers: dict[bool, Any] = {}


class _IpoptEngine(Engine):
    def __init__(self, lazy: LazyProgram, options: Mapping[str, Any]) -> None:
        super().__init__(lazy)
        self.options = dict(options)
        self.program = with_domains(lazy.template)
        self._problems: dict[int, _Nlp] = {}
        lower, upper = np.array([variable.bounds for variable in self.program.variables]).T
        bounded = np.isfinite(upper - lower)
        self._centre = np.clip(np.ones(len(lower)), lower, upper)
        self._centre[bounded] = (lower[bounded] + upper[bounded]) / 2
        self._last = self._centre
        self._watched = ~bounded & [
            variable.name[0] != "#" or "." in variable.name for variable in self.program.variables
        ]
        self._watched[lazy.point_columns] = False
        self._size = 1 + np.abs([lower[bounded], upper[bounded]]).max()

    def load(self, parameters: Floats, frame: Floats) -> None:
        self.parameters, self.frame, self._last = parameters, frame, self._centre

    def solve(self, row: int, points: Floats) -> Result:
        count = points.shape[1]
        if count not in self._problems:
            self._problems[count] = _Nlp(self.lazy, self.program, count)
        nlp = self._problems[count]
        parameters = np.concatenate([self.parameters[row], self.frame, points.ravel()])
        weights = np.full(len(nlp.lower) - len(self._last), 1 / count)
        for lenient, start in ((False, self._last), (True, self._centre)):
            settings = _SETTINGS | (_LENIENT if lenient else {}) | self.options
            result = self._run(nlp, lenient, settings, np.append(start, weights), parameters)
            if result.status is Status.OPTIMAL:
                break
        else:
            return result
        own = result.variables[: len(self._last)]
        # Along log(u) the slope dies out, and Ipopt stops far away believing that it is done.
        if np.abs(own[self._watched]).max(initial=0) > 1e7 * (
            self._size + np.abs(self.parameters[row]).max()
        ):
            return Result(Status.UNBOUNDED)
        self._last = own
        return result

    @abstractmethod
    def _run(
        self, nlp: _Nlp, key: bool, settings: dict[str, Any], start: Floats, parameters: Floats
    ) -> Result: ...


class CasadiIpopt(_IpoptEngine):
    name = "Ipopt"

    def _run(
        self, nlp: _Nlp, key: bool, settings: dict[str, Any], start: Floats, parameters: Floats
    ) -> Result:
        if key not in nlp.solvers:
            quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
            try:
                nlp.solvers[key] = casadi.nlpsol(
                    "stage", "ipopt", nlp.problem, quiet | {"ipopt": settings}
                )
            except RuntimeError as error:
                raise SolverError(f"Ipopt refuses the options {self.options}.") from error
        solver = nlp.solvers[key]
        found = solver(
            x0=start,
            p=parameters,
            lbx=nlp.lower,
            ubx=nlp.upper,
            lbg=nlp.row_lower,
            ubg=nlp.row_upper,
        )
        ending = solver.stats()["return_status"]
        status = _STATUSES.get(_CODES.get(ending, -1), Status.FAILED)
        variables, duals = (np.array(found[name].nonzeros()) for name in ("x", "lam_g"))
        return Result(status, float(found["f"]), variables, -duals, f"Ipopt ended with {ending}")


class Cyipopt(_IpoptEngine):
    """Calls cyipopt directly, which unlike Pyomo's interface needs no ASL library."""

    name = "cyipopt"

    def _run(
        self, nlp: _Nlp, key: bool, settings: dict[str, Any], start: Floats, parameters: Floats
    ) -> Result:
        import cyipopt

        if not nlp.solvers:
            nlp.solvers[False] = _derivatives(nlp.problem)
        functions, given = nlp.solvers[False], casadi.DM(parameters)

        def callback(name: str) -> Callable[..., Any]:
            return lambda z, *more: np.array(functions[name](z, given, *more).nonzeros())

        callbacks = SimpleNamespace(
            **{name: callback(name) for name in functions},
            jacobianstructure=lambda: functions["jacobian"].sparsity_out(0).get_triplet(),
            hessianstructure=lambda: functions["hessian"].sparsity_out(0).get_triplet(),
        )
        callbacks.objective = lambda z: float(functions["objective"](z, given))
        sizes = len(nlp.lower), len(nlp.row_lower)
        problem = cyipopt.Problem(
            *sizes, callbacks, nlp.lower, nlp.upper, nlp.row_lower, nlp.row_upper
        )
        for name, value in settings.items():
            try:
                problem.add_option(name, value)
            except TypeError:
                raise SolverError(f"Ipopt refuses the option {name}={value!r}.") from None
        variables, info = problem.solve(start)
        status = _STATUSES.get(info["status"], Status.FAILED)
        message = f"Ipopt ended with '{info['status_msg'].decode()}'"
        return Result(status, info["obj_val"], variables, -info["mult_g"], message)


def _derivatives(problem: Mapping[str, Any]) -> dict[str, Any]:
    z, p, f, g = (problem[name] for name in "xpfg")
    duals, factor = casadi.SX.sym("dual", g.numel()), casadi.SX.sym("factor")
    hessian = casadi.tril(casadi.hessian(factor * f + casadi.dot(duals, g), z)[0])
    # cyipopt takes an empty Hessian for a missing one.
    hessian = casadi.project(hessian, hessian.sparsity() + casadi.Sparsity.diag(z.numel()))
    outputs = {
        "objective": f,
        "gradient": casadi.densify(casadi.gradient(f, z)),
        "constraints": g,
        "jacobian": casadi.jacobian(g, z),
    }
    functions = {name: casadi.Function(name, [z, p], [value]) for name, value in outputs.items()}
    return functions | {
        "hessian": casadi.Function("lagrangian_hessian", [z, p, duals, factor], [hessian])
    }
