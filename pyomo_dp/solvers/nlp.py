"""A smooth program as CasADi expressions, with state, noise and points as parameters."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi
import numpy as np

from ..algebra.polynomial import degree, polynomials
from ..algebra.term import FUNCTIONS, Term, fold, interpret, rebuild, symbol
from ..backends.convex.lazy import LazyProgram
from ..common.arrays import Floats
from ..stage.model import Constraint, Variable, internal
from ..transformations.program import Program
from .interior import Jacobian, Limits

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


class Nlp:
    """The template with room for `count` points in each leaf.

    `problem` is in the units that end its parameters: those of the variables, of the rows, and of
    the objective. `slopes` and `jacobian` take the user's units, and the parameters without those.
    """

    def __init__(self, lazy: LazyProgram, program: Program, count: int) -> None:
        z = casadi.SX.sym("z", len(program.variables))
        parameters = casadi.SX.sym("p", len(program.parameters))
        inputs = dict(zip(program.columns, casadi.vertsplit(z), strict=True))
        inputs |= zip(program.parameters, casadi.vertsplit(parameters), strict=False)
        roots = [*(row.body for row in program.rows), program.objective]
        *rows, objective = interpret(roots, inputs, _FUNCTIONS)
        bounds = [variable.bounds for variable in program.variables]
        row_bounds = [row.bounds for row in program.rows]
        all_points, weights = [], []
        for ties in lazy.ties.tolist() if count else ():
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
        self.z, self.p = casadi.vertcat(z, *weights), casadi.vertcat(parameters, *all_points)
        self.f, self.g = casadi.SX(objective), casadi.densify(casadi.SX(casadi.vertcat(*rows)))
        ends = [np.array(own, dtype=float).reshape(-1, 2).T for own in (bounds, row_bounds)]
        self.limits = Limits(*ends[0], *ends[1])
        self.solvers: dict[int, Any] = {}

    @cached_property
    def problem(self) -> dict[str, Any]:
        x, columns = (casadi.SX.sym(name, self.z.numel()) for name in ("x", "columns"))
        rows, objective = casadi.SX.sym("rows", self.g.numel()), casadi.SX.sym("objective")
        f, g = casadi.substitute([self.f, self.g], [self.z], [x * columns])
        p = casadi.vertcat(self.p, columns, rows, objective)
        return {"x": x, "p": p, "f": f / objective, "g": casadi.densify(g / rows)}

    @cached_property
    def slopes(self) -> Any:
        """(variables, parameters, duals) -> the rows, and the gradients of f and the Lagrangian."""
        duals = casadi.SX.sym("dual", self.g.numel())
        gradient = casadi.densify(casadi.gradient(self.f, self.z))
        reduced = casadi.densify(casadi.gradient(self.f - casadi.dot(duals, self.g), self.z))
        return casadi.Function("slopes", [self.z, self.p, duals], [self.g, gradient, reduced])

    def jacobian(self, variables: Floats, parameters: Floats) -> Jacobian:
        matrix = self._jacobian(variables, parameters)
        rows, columns = np.array(matrix.sparsity().get_triplet(), dtype=np.int64)
        return rows, columns, np.array(matrix.nonzeros())

    @cached_property
    def _jacobian(self) -> Any:
        return casadi.Function("rows", [self.z, self.p], [casadi.jacobian(self.g, self.z)])

    @cached_property
    def callbacks(self) -> dict[str, Any]:
        """The functions of `problem` that cyipopt asks for."""
        x, p, f, g = (self.problem[name] for name in "xpfg")
        duals, factor = casadi.SX.sym("dual", g.numel()), casadi.SX.sym("factor")
        hessian = casadi.tril(casadi.hessian(factor * f + casadi.dot(duals, g), x)[0])
        # cyipopt takes an empty Hessian for a missing one.
        hessian = casadi.project(hessian, hessian.sparsity() + casadi.Sparsity.diag(x.numel()))
        outputs = {
            "objective": f,
            "gradient": casadi.densify(casadi.gradient(f, x)),
            "constraints": g,
            "jacobian": casadi.jacobian(g, x),
        }
        functions = {
            name: casadi.Function(f"own_{name}", [x, p], [out]) for name, out in outputs.items()
        }
        return functions | {
            "hessian": casadi.Function("own_hessian", [x, p, duals, factor], [hessian])
        }
