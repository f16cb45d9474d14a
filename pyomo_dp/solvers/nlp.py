"""A smooth program as CasADi expressions."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import casadi
import numpy as np

from ..algebra.evaluation import interpret
from ..algebra.term import FUNCTIONS
from ..common import stopping
from ..common.arrays import Floats
from ..numerics.instance import Pattern
from ..numerics.scaled import Scaled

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
    "minimum": casadi.fmin,
    "maximum": casadi.fmax,
    "if": casadi.if_else,
}


def numbers_of(program: Scaled) -> Floats:
    """The values of an `Nlp`'s parameters."""
    return np.concatenate(_pieces(program))


def _pieces(program: Scaled) -> list[Floats]:
    pieces, curves = [program.entries, program.cost, program.squares], program.pattern.curves
    if curves is None:
        return pieces
    units, own = program.units, curves.variables
    per_unit = 1 / np.append(units.rows, units.objective)[curves.owners]
    return [*pieces, program.instance.parameters, program.origin[own], units.columns[own], per_unit]


class _Lookout(casadi.Callback):
    """Ends Ipopt's iterations once a stop is due. It asks for none of the iterate."""

    def __init__(self) -> None:
        super().__init__()
        self.construct("lookout", {})

    def get_n_in(self) -> int:
        return int(casadi.nlpsol_n_out())

    def get_sparsity_in(self, place: int) -> Any:
        return casadi.Sparsity(0, 0)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, inputs: Any, outputs: Any) -> int:
        outputs[0].cast("d")[0] = float(stopping.is_due())
        return 0


class Nlp:
    """All programs of one pattern. Their numbers and their units are its parameters."""

    def __init__(self, program: Scaled) -> None:
        pattern = program.pattern
        x = casadi.SX.sym("x", pattern.column_count)
        symbols = [casadi.SX.sym("p", len(piece)) for piece in _pieces(program)]
        entries, cost, squares, *of_curves = symbols
        objective = casadi.dot(cost, x)
        if len(pattern.squared):
            objective += casadi.dot(squares, x[pattern.squared.tolist()] ** 2)
        # The objective comes last, where the number OBJECTIVE finds it.
        roots = [*(casadi.SX(0) for _ in range(pattern.row_count)), objective]
        if len(pattern.rows):
            products = casadi.vertsplit(entries * x[pattern.columns.tolist()])
            for row, product in zip(pattern.rows.tolist(), products, strict=True):
                stopping.check()
                roots[row] = roots[row] + product
        for owner, curve in _curves(pattern, x, of_curves):
            roots[owner] = roots[owner] + curve
        rows = casadi.densify(casadi.SX(casadi.vertcat(*roots[:-1])))
        self.problem = {"x": x, "p": casadi.vertcat(*symbols), "f": roots[-1], "g": rows}
        self.solvers: dict[int, Any] = {}
        self.lookout = _Lookout()


def _curves(pattern: Pattern, x: Any, symbols: list[Any]) -> list[tuple[int, Any]]:
    if (curves := pattern.curves) is None:
        return []
    parameters, origin, units, per_unit = symbols
    inputs = {name: parameters[k] for k, name in enumerate(curves.parameters)}
    for k, (name, column) in enumerate(curves.columns.items()):
        inputs[name] = origin[k] + units[k] * x[column]
    values = interpret(curves.terms, inputs, _FUNCTIONS)
    return [(owner, per_unit[k] * values[k]) for k, owner in enumerate(curves.owners.tolist())]
