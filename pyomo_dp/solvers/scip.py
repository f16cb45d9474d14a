"""SCIP, from the PySCIPOpt wheel: global optima of mixed-integer nonlinear programs."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyscipopt as scip

from ..algebra.term import evaluate, interpret
from ..backends.base import Result, Status
from ..common.errors import SolverError
from ..transformations.program import Program
from .whole import WholeSolver, infeasible_or_unbounded, relative_gap

_SETTINGS = {
    "numerics/feastol": 1e-8,
    "limits/gap": 1e-8,
    "limits/absgap": 1e-9,
    "limits/totalnodes": 100_000,
    "constraints/nonlinear/tightenlpfeastol": False,
}
_CLEAR = 1e-6  # of zero, for a divisor or under a log; SCIP itself takes log(0) and 0/0 for defined


class Scip(WholeSolver):
    name = "SCIP"

    def __init__(self, options: Mapping[str, Any]) -> None:
        self.options = dict(options)

    def solve(self, program: Program) -> Result:
        model, variables = self._build(program.without_constant_rows())
        try:
            model.optimize()
        except Exception as error:  # PySCIPOpt raises nothing more specific
            return Result(Status.FAILED, message=str(error))
        ending = model.getStatus()
        message = f"SCIP ended with '{ending}'"
        if ending == "userinterrupt":
            raise KeyboardInterrupt
        if ending == "inforunbd":
            return infeasible_or_unbounded(self, program, message)
        if ending in ("infeasible", "unbounded") or not model.getNSols():
            return Result(Status.__members__.get(ending.upper(), Status.FAILED), message=message)
        found = {name: model.getVal(variables[name]) for name in program.columns}
        value = float(evaluate([program.objective], found, 1)[0, 0])
        value = value if math.isfinite(value) else model.getObjVal()
        if model.getDualbound() <= -1e19 and ending == "optimal":
            return Result(Status.UNBOUNDED, message=message)
        gap = relative_gap(model.getObjVal(), model.getDualbound())
        return Result(Status.OPTIMAL, value, np.array(list(found.values())), gap=gap)

    def _build(self, program: Program) -> tuple[Any, dict[str, Any]]:
        model = scip.Model()
        model.hideOutput()
        model.setHeuristics(scip.SCIP_PARAMSETTING.FAST)
        for name, value in (_SETTINGS | self.options).items():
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
        roots = [*(row.body for row in program.rows), program.objective]
        *bodies, objective = interpret(roots, variables, _functions(model))
        for row, body in zip(program.rows, bodies, strict=True):
            model.addCons(scip.ExprCons(body, lhs=_finite(row.lower), rhs=_finite(row.upper)))
        # SCIP takes only a linear objective.
        level = model.addVar(lb=None)
        model.addCons(level >= objective)
        model.setObjective(level)
        return model, variables


def _finite(bound: float) -> float | None:
    return bound if math.isfinite(bound) else None


def _functions(model: Any) -> dict[str, Callable[..., Any]]:
    def solving(equation: Callable[[Any, Any], Any], low: Any, high: Any) -> Callable[[Any], Any]:
        def inverse(x: Any) -> Any:
            y = model.addVar(lb=low, ub=high)
            model.addCons(equation(y, x) == 0)
            return y

        return inverse

    def log(x: Any) -> Any:
        model.addCons(x >= _CLEAR)
        return scip.log(x)

    def nonzero(x: Any) -> Any:
        model.addCons(abs(x) >= _CLEAR)
        return x

    def power(base: Any, exponent: Any) -> Any:
        if isinstance(exponent, float):
            base = nonzero(base) if exponent < 0 else base
            return base ** (int(exponent) if exponent.is_integer() else exponent)
        return scip.exp(exponent * (math.log(base) if isinstance(base, float) else log(base)))

    sin, cos, exp, right = scip.sin, scip.cos, scip.exp, math.pi / 2
    return {
        **{name: getattr(scip, name) for name in ("sin", "cos", "exp", "sqrt")},
        "log": log,
        "sum": lambda terms: sum(terms[1:], terms[0]),
        "*": lambda a, b: a * b,
        "/": lambda a, b: a / nonzero(b),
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
