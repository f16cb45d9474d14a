"""Translation between Pyomo expressions and Terms."""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core import expr as nodes
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.relational_expr import NotEqualExpression
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from ..common.errors import ModelError
from .term import FUNCTIONS, Term, add, call, interpret, number


def _less(strict: bool, left: Term, right: Term) -> Term:
    return call("<" if strict else "<=", left, right)


def _extreme(sign: float, args: Sequence[Term]) -> Term:
    return reduce(lambda a, b: (a + b + sign * call("abs", a - b)) / 2, args)


_READERS: dict[type, Callable[[Any, list[Term]], Term]] = {
    nodes.SumExpression: lambda _, args: add(args),
    nodes.NegationExpression: lambda _, args: -args[0],
    nodes.ProductExpression: lambda _, args: call("*", *args),
    nodes.DivisionExpression: lambda _, args: call("/", *args),
    nodes.PowExpression: lambda _, args: call("**", *args),
    nodes.Expr_ifExpression: lambda _, args: call("if", *args),
    nodes.EqualityExpression: lambda _, args: call("==", *args),
    NotEqualExpression: lambda _, args: 1 - call("==", *args),
    nodes.InequalityExpression: lambda node, args: _less(node.strict, *args),
    nodes.RangedExpression: lambda node, args: (
        _less(node.strict[0], *args[:2]) * _less(node.strict[1], *args[1:])
    ),
    MaxExpression: lambda _, args: _extreme(1, args),
    MinExpression: lambda _, args: _extreme(-1, args),
}


class Reader(StreamBasedExpressionVisitor):
    """Turns Pyomo expressions into Terms; `leaf` says what each Var or Param stands for."""

    def __init__(self, leaf: Callable[[Any], Term]) -> None:
        super().__init__()
        self._leaf = leaf
        self._named: dict[int, Term] = {}

    def __call__(self, expression: Any) -> Term:
        return self.walk_expression(expression)

    def initializeWalker(self, expression: Any) -> tuple[bool, Term | None]:
        return self.beforeChild(None, expression, 0)

    def beforeChild(self, _parent: Any, node: Any, _index: int) -> tuple[bool, Term | None]:
        if node is None:
            raise ModelError("it uses an Expression that has no value")
        if isinstance(node, IndexedComponent) and node.is_indexed():
            raise ModelError(f"'{node.name}' is indexed; add up its members, or pick one")
        if type(node) in native_types or not hasattr(node, "is_expression_type"):
            try:
                return False, number(node)
            except (TypeError, ValueError):
                raise ModelError(f"{node!r} is not a number") from None
        if not node.is_expression_type():
            return False, self._leaf(node)
        known = self._named.get(id(node))
        return known is None, known

    def exitNode(self, node: Any, args: list[Term]) -> Term:
        if node.is_named_expression_type():
            self._named[id(node)] = args[0]
            return args[0]
        if isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in FUNCTIONS:
            return call(node.getname(), *args)
        for kind in type(node).__mro__:
            if kind in _READERS:
                return _READERS[kind](node, args)
        raise ModelError(
            f"{type(node).__name__} ({node.getname()}) is not supported; "
            "write it with arithmetic, Pyomo's unary functions, abs and Expr_if"
        )


_WRITERS: dict[str, Callable[..., Any]] = {
    **{op: getattr(pyo, op) for op in FUNCTIONS if hasattr(pyo, op)},
    "sum": pyo.quicksum,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "<=": operator.le,
    "<": operator.lt,
    "==": operator.eq,
    "abs": abs,
    "if": pyo.Expr_if,
}


def write(roots: Sequence[Term], variables: Mapping[str, Any]) -> list[Any]:
    """Pyomo expressions for the terms, over the given Pyomo variables."""

    def indicator(op: str) -> Callable[..., Any]:
        return lambda left, right: pyo.Expr_if(_WRITERS[op](left, right), 1, 0)

    # Pyomo does no arithmetic on relations, and Terms do.
    functions = _WRITERS | {op: indicator(op) for op in ("<=", "<", "==")}
    functions["if"] = lambda test, yes, no: pyo.Expr_if(_relation(test), yes, no)
    return interpret(roots, variables, functions)


def _relation(test: Any) -> Any:
    is_indicator = isinstance(test, nodes.Expr_ifExpression) and all(
        type(arg) is int for arg in test.args[1:]
    )
    return test.args[0] if is_indicator else test
