"""Symbolic derivatives. At the kink of abs, a minimum or a maximum, they give a subgradient."""

import math
from collections.abc import Callable, Sequence

from .term import COMPARISONS, ONE, ZERO, Term, call, fold, grouped, total

# The slope of f at x, given x and y = f(x).
_SLOPES: dict[str, Callable[[Term, Term], Term]] = {
    "abs": lambda x, y: call("<", ZERO, x) - call("<", x, ZERO),
    "exp": lambda x, y: y,
    "log": lambda x, y: 1 / x,
    "log10": lambda x, y: 1 / (math.log(10) * x),
    "sqrt": lambda x, y: 0.5 / y,
    "sin": lambda x, y: call("cos", x),
    "cos": lambda x, y: -call("sin", x),
    "tan": lambda x, y: 1 + y**2,
    "asin": lambda x, y: (1 - x**2) ** -0.5,
    "acos": lambda x, y: -((1 - x**2) ** -0.5),
    "atan": lambda x, y: 1 / (1 + x**2),
    "sinh": lambda x, y: call("cosh", x),
    "cosh": lambda x, y: call("sinh", x),
    "tanh": lambda x, y: 1 - y**2,
    "asinh": lambda x, y: (x**2 + 1) ** -0.5,
    "acosh": lambda x, y: (x**2 - 1) ** -0.5,
    "atanh": lambda x, y: 1 / (1 - x**2),
}


def derivatives(roots: Sequence[Term], name: str) -> list[Term]:
    """The derivative of each root with respect to one symbol."""

    def visit(term: Term, slopes: list[Term]) -> Term:
        if name not in term.symbols or term.op in (*COMPARISONS, "floor", "ceil", "lookup"):
            return ZERO
        if term.op == "symbol":
            return ONE
        if term.op == "sum":
            return total(zip(term.weights, slopes, strict=True))
        if term.is_group():
            return grouped(slopes[1])
        if term.op == "if":
            return call("if", term.args[0], *slopes[1:])
        if term.op in _SLOPES:
            return _SLOPES[term.op](term.args[0], term) * slopes[0]
        (a, b), (da, db) = term.args, slopes
        if term.op == "minimum":
            return call("if", call("<=", a, b), da, db)
        if term.op == "maximum":
            return call("if", call("<=", b, a), da, db)
        if term.op == "*":
            return da * b + a * db
        if term.op == "/":
            return (da - term * db) / b
        by_base = b * a ** (b - 1) * da
        return by_base if db.is_zero() else by_base + term * call("log", a) * db

    return fold(roots, visit)
