"""MathOptFormat's functions, as terms."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import NamedTuple

from ..algebra.term import Term, add, call, extreme, grouped, number, total, walk
from .document import Entry

Symbols = Mapping[str, Term]  # by the file's name for a variable

# Of a nonlinear function, written out. Shared nodes let a short file stand for a vast one.
MOST_LEVELS, MOST_NODES = 250, 1_000_000

_AS_THEY_ARE = (
    "abs sqrt log log10 exp sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh floor ceil"
)
_UNARY: dict[str, Callable[..., Term]] = {
    **{name: partial(call, name) for name in _AS_THEY_ARE.split()},
    "-": lambda x: -x,
    "abs2": lambda x: x**2,
    "inv": lambda x: 1 / x,
    "log2": lambda x: call("log", x) / math.log(2),
    "log1p": lambda x: call("log", x + 1),
    "exp2": lambda x: call("exp", math.log(2) * x),
    "expm1": lambda x: call("exp", x) - 1,
    "deg2rad": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
}
_BINARY: dict[str, Callable[..., Term]] = {
    **{name: partial(call, name) for name in ("/", "<=", "<", "==")},
    "-": lambda a, b: a - b,
    "^": lambda a, b: a**b,
    ">=": lambda a, b: call("<=", b, a),
    ">": lambda a, b: call("<", b, a),
    "&&": lambda a, b: call("if", a, b, number(0)),
    "||": lambda a, b: call("if", a, number(1), b),
}
_TERNARY: dict[str, Callable[..., Term]] = {"ifelse": partial(call, "if")}
_BY_COUNT = {1: _UNARY, 2: _BINARY, 3: _TERNARY}
_ANY_COUNT: dict[str, Callable[..., Term]] = {
    "+": lambda *args: add(args),
    "*": lambda *args: reduce(partial(call, "*"), args),
    "min": lambda *args: extreme("minimum", args),
    "max": lambda *args: extreme("maximum", args),
}


def is_vector(function: Entry) -> bool:
    return function.kind().startswith("Vector")


def scalar(function: Entry, symbols: Symbols) -> Term:
    kind = function.kind()
    if kind in ("Variable", "SingleVariable"):
        return _variable(function["name" if kind == "Variable" else "variable"], symbols)
    if kind in ("ScalarAffineFunction", "ScalarQuadraticFunction"):
        parts = [read(entry, symbols) for read, entry in _terms(function)]
        return _finite(function, total(parts, function["constant"].number()))
    if kind in ("ScalarNonlinearFunction", "Nonlinear"):
        return _Graph(function, symbols).term(function["root"])
    raise function.error(f"The function {kind[:100]!r} is not supported here.")


def vector(function: Entry, symbols: Symbols) -> list[Term]:
    kind = function.kind()
    if kind == "VectorOfVariables":
        return [_variable(entry, symbols) for entry in function["variables"].elements()]
    if kind in ("VectorAffineFunction", "VectorQuadraticFunction"):
        constants = [entry.number() for entry in function["constants"].elements()]
        rows: list[list[tuple[float, Term]]] = [[] for _ in constants]
        for read, entry in _terms(function):
            row = _position(entry["output_index"], len(rows))
            rows[row].append(read(entry["scalar_term"], symbols))
        return [_finite(function, total(*own)) for own in zip(rows, constants, strict=True)]
    if kind == "VectorNonlinearFunction":
        return list(map(_Graph(function, symbols).term, function["rows"].elements()))
    raise function.error(f"The function {kind[:100]!r} is not supported here.")


def _variable(name: Entry, symbols: Symbols) -> Term:
    return symbols[name.one_of("variable", symbols)]


def _terms(function: Entry) -> list[tuple[Callable[[Entry, Symbols], tuple[float, Term]], Entry]]:
    if "Affine" in function.kind():
        return [(_affine, entry) for entry in function["terms"].elements()]
    return [
        *((_affine, entry) for entry in function["affine_terms"].elements()),
        *((_quadratic, entry) for entry in function["quadratic_terms"].elements()),
    ]


def _affine(entry: Entry, symbols: Symbols) -> tuple[float, Term]:
    return entry["coefficient"].number(), _variable(entry["variable"], symbols)


def _quadratic(entry: Entry, symbols: Symbols) -> tuple[float, Term]:
    """The function is x'Qx / 2, and one entry off the diagonal stands for its mirror too."""
    first, second = (_variable(entry[f"variable_{k}"], symbols) for k in (1, 2))
    return entry["coefficient"].number() / (2 if first is second else 1), first * second


def _position(entry: Entry, count: int) -> int:
    if not 1 <= entry.whole() <= count:
        raise entry.error(f"The index must be between 1 and {count}.")
    return entry.whole() - 1


def _finite(function: Entry, term: Term) -> Term:
    if not all(math.isfinite(node.number + sum(node.weights)) for node in walk([term])):
        raise function.error("The function has a part that is undefined or infinite.")
    return term


class _Node(NamedTuple):
    term: Term
    levels: int = 1
    size: int = 1


class _Graph:
    """An expression graph, whose nodes may point to those of a list."""

    def __init__(self, function: Entry, symbols: Symbols) -> None:
        self._symbols, self._listed = symbols, function["node_list"].elements()
        self._read: dict[int, _Node | None] = {}  # None while it is being read
        self._size = 0

    def term(self, root: Entry) -> Term:
        node = self._node(root, 0)
        self._size += node.size
        self._check(root, node.levels, self._size)
        return _finite(root, node.term)

    def _node(self, entry: Entry, above: int) -> _Node:
        self._check(entry, above, 0)
        if isinstance(entry.value, str):
            return _Node(_variable(entry, self._symbols))
        if not isinstance(entry.value, dict):
            return _Node(number(entry.number()))
        kind = entry.kind()
        if kind == "real":
            return _Node(number(entry["value"].number()))
        if kind == "variable":
            return _Node(_variable(entry["name"], self._symbols))
        if kind == "node":
            return self._pointed_to(entry["index"], above)
        listed = entry.get("args", []).elements()
        operation = _BY_COUNT.get(len(listed), {}).get(kind) or _ANY_COUNT.get(kind)
        if operation is None or not listed:
            raise entry.error(
                f"The operator {kind[:100]!r} with {len(listed)} arguments is not supported."
            )
        args = []
        for own in listed:  # a comprehension would be one more frame for each level
            args.append(self._node(own, above + 1))
        levels, size = 1 + max(arg.levels for arg in args), 1 + sum(arg.size for arg in args)
        self._check(entry, levels, size)
        term = operation(*(arg.term for arg in args))
        return _Node(grouped(term) if above else term, levels, size)

    def _pointed_to(self, index: Entry, above: int) -> _Node:
        position = _position(index, len(self._listed))
        if position not in self._read:
            self._read[position] = None
            self._read[position] = self._node(self._listed[position], above)
        if (node := self._read[position]) is None:
            raise index.error("The node is a part of itself.")
        return node

    @staticmethod
    def _check(entry: Entry, levels: int, size: int) -> None:
        if levels > MOST_LEVELS:
            raise entry.error(f"The function is nested too deeply: past {MOST_LEVELS} levels.")
        if size > MOST_NODES:
            raise entry.error(f"Written out, the function has more than {MOST_NODES:,} nodes.")
