"""SCIP, from the PySCIPOpt wheel: global optima of mixed-integer nonlinear programs."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from pyomo.common.tee import redirect_fd

from ..algebra.curvature import Domain, shapes, sign_of
from ..algebra.evaluation import interpret
from ..algebra.term import add, call, walk
from ..common import stopping
from ..common.errors import SolverError
from ..common.interruptible import interruptible
from ..numerics.curves import split
from ..numerics.scaled import Scaled
from ..transformations.program import Constraint, Program, internal
from .base import ALL_KINDS, Options, Report, Solver, Status

_SETTINGS = {
    "numerics/feastol": 1e-9,
    "limits/gap": 5e-8,
    "limits/absgap": 1e-8,
    "limits/totalnodes": 100_000,
    "constraints/nonlinear/tightenlpfeastol": False,
    "misc/catchctrlc": False,
}
_VERDICTS = {
    "infeasible": Status.INFEASIBLE,
    "unbounded": Status.UNBOUNDED,
    "inforunbd": Status.UNBOUNDED,
}
# How far a divisor, or what is under a log, keeps from zero, as a share of its own size. SCIP
# itself takes log(0) and 0/0 for defined.
_CLEAR = 1e-6
_PASSED_AS_THEY_ARE = ("sum", "*", "/", "**", "exp", "log", "log10", "sqrt", "cosh")
_TERMINAL = threading.Lock()


class Scip(Solver):
    name, title, module = "scip", "SCIP", "pyscipopt"
    kinds = ALL_KINDS
    gives_duals, is_global = False, True
    attempts = (_SETTINGS, _SETTINGS | {"presolving/maxrounds": 0})

    def solve(self, program: Scaled, attempt: int) -> Report:
        whole = program.program
        plain = whole.without_constant_rows()
        guarded = _with_clear_divisors(plain)
        # Without its presolve, SCIP can crash the process on a pole at a variable's bound.
        settings = self.settings(attempt if len(guarded.rows) == len(plain.rows) else 0)
        if _is_convex(guarded):
            # Otherwise it branches for ever on the last digits, where a tangent would do.
            settings = {"constraints/nonlinear/assumeconvex": True} | settings
        attempted = _Attempt(guarded, settings, whole.columns)
        try:
            # SCIP and its LP solver write to the terminal whatever the settings say.
            with (
                stopping.holding(_TERMINAL),
                redirect_fd(1, synchronize=False),
                redirect_fd(2, synchronize=False),
            ):
                # It crashes the process in the 64th thread that ever gives it a curve.
                return interruptible(attempted.solve, attempted.interrupt, lane="scip")
        except SolverError:
            raise
        except Exception as error:  # PySCIPOpt raises nothing more specific
            return Report(Status.FAILED, message=str(error))


class _Attempt:
    """One thread builds, solves and frees the model, and another may interrupt it."""

    def __init__(self, program: Program, settings: Options, columns: Iterable[str]) -> None:
        self._program, self._settings, self._columns = program, settings, columns
        self._running: Any = None
        self._freeing = threading.Lock()

    def solve(self) -> Report:
        model, variables = _build(self._program, self._settings)
        try:
            self._running = model
            model.optimizeNogil()
            return _report(model, [variables[name] for name in self._columns])
        finally:
            with self._freeing:
                self._running = None
            model.freeProb()

    def interrupt(self) -> None:
        with self._freeing:
            if self._running is not None:
                self._running.interruptSolve()


def _report(model: Any, variables: list[Any]) -> Report:
    ending = model.getStatus()
    message = f"SCIP ended with '{ending}'"
    if ending == "userinterrupt":  # the user's options may let it catch Ctrl-C itself
        raise KeyboardInterrupt
    if ending in _VERDICTS or not model.getNSols():
        return Report(_VERDICTS.get(ending, Status.FAILED), message=message)
    if ending == "optimal" and model.isInfinity(-model.getDualbound()):
        return Report(Status.UNBOUNDED, message=message)
    found = np.array([model.getVal(variable) for variable in variables])
    gap = max(model.getObjVal() - model.getDualbound(), 0)
    return Report(Status.OPTIMAL, found, None, message, gap)


def _domain(program: Program) -> Domain:
    return Domain({variable.name: variable.bounds for variable in program.variables}, {})


def _with_clear_divisors(program: Program) -> Program:
    roots = [program.objective, *(row.body for row in program.rows)]
    spans = _domain(program).ranges(roots)
    rows: list[Constraint] = []
    for term in walk(roots):
        is_reciprocal = term.op == "**" and term.args[1].op == "number" and term.args[1].number < 0
        if term.op == "/" or is_reciprocal:
            divisor = term.args[0] if is_reciprocal else term.args[1]
            side = sign_of(spans[divisor])
            size = side * divisor if side else call("abs", divisor)
            rows.append(Constraint(body=size, lower=_CLEAR, **internal("divisor", len(rows))))
    return program.extended([], rows)


def _is_convex(program: Program) -> bool:
    """But for its integers; and in the form that SCIP gets."""
    roots = [*(row.body for row in program.rows), program.objective]
    if any(term.args and term.op not in _PASSED_AS_THEY_ARE for term in walk(roots)):
        return False
    *of_rows, of_objective = shapes(roots, program.columns.keys(), _domain(program))
    for row, shape in zip(program.rows, of_rows, strict=True):
        if (shape.not_convex and row.upper < math.inf) or (
            shape.not_concave and row.lower > -math.inf
        ):
            return False
    return of_objective.not_convex is None


def _build(program: Program, settings: Options) -> tuple[Any, dict[str, Any]]:
    import pyscipopt as scip

    model = scip.Model()
    model.hideOutput()
    model.setHeuristics(scip.SCIP_PARAMSETTING.FAST)
    for name, value in settings.items():
        try:
            model.setParam(name, value)
        except (KeyError, ValueError, TypeError):
            raise SolverError(f"SCIP refuses the option {name}={value!r}.") from None
    variables = {
        v.name: model.addVar(
            vtype="I" if v.integer else "C", lb=_finite(v.lower), ub=_finite(v.upper)
        )
        for v in program.variables
    }
    linear, curves = split(program.objective, program.columns.keys())
    roots = [*(row.body for row in program.rows), linear, add(curves)]
    *bodies, objective, curve = interpret(roots, variables, _functions(model))
    for row, body in zip(program.rows, bodies, strict=True):
        stopping.check()
        if math.isfinite(row.lower) or math.isfinite(row.upper):
            model.addCons(scip.ExprCons(body, lhs=_finite(row.lower), rhs=_finite(row.upper)))
    if curves:
        # SCIP takes only a linear objective.
        level = model.addVar(lb=None)
        model.addCons(level >= curve)
        objective = objective + level
    model.setObjective(objective)
    return model, variables


def _finite(bound: float) -> float | None:
    return bound if math.isfinite(bound) else None


def _functions(model: Any) -> dict[str, Callable[..., Any]]:
    import pyscipopt as scip

    def solving(equation: Callable[[Any, Any], Any], low: Any, high: Any) -> Callable[[Any], Any]:
        def inverse(x: Any) -> Any:
            y = model.addVar(lb=low, ub=high)
            model.addCons(equation(y, x) == 0)
            return y

        return inverse

    def log(x: Any) -> Any:
        model.addCons(x >= _CLEAR)
        return scip.log(x)

    def power(base: Any, exponent: Any) -> Any:
        if isinstance(exponent, float):
            return base ** (int(exponent) if exponent.is_integer() else exponent)
        return scip.exp(exponent * (math.log(base) if isinstance(base, float) else log(base)))

    sin, cos, exp, right = scip.sin, scip.cos, scip.exp, math.pi / 2
    return {
        **{name: getattr(scip, name) for name in ("sin", "cos", "exp", "sqrt")},
        "log": log,
        "sum": lambda terms: sum(terms[1:], terms[0]),
        "*": lambda a, b: a * b,
        "/": lambda a, b: a / b,
        "**": power,
        "abs": abs,
        "log10": lambda x: log(x) / math.log(10),
        "tan": lambda x: sin(x) / cos(x),
        "sinh": lambda x: (exp(x) - exp(-x)) / 2,
        "cosh": lambda x: (exp(x) + exp(-x)) / 2,
        "tanh": lambda x: 1 - 2 / (exp(2 * x) + 1),
        "asinh": lambda x: log(x + scip.sqrt(x * x + 1)),
        "acosh": solving(lambda y, x: (exp(y) + exp(-y)) / 2 - x, 0, None),
        "atanh": lambda x: (log(1 + x) - log(1 - x)) / 2,
        "asin": solving(lambda y, x: sin(y) - x, -right, right),
        "acos": solving(lambda y, x: cos(y) - x, 0, math.pi),
        "atan": solving(lambda y, x: sin(y) - x * cos(y), -right, right),
    }
