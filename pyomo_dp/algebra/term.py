"""The expression type, its constructors and its traversal, and its forms as text and as JSON."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from ..common.arrays import Floats
from .table import Table

T = TypeVar("T")


def _defined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make every undefined result NaN, so that log(0) cannot pass for a very good cost."""

    def guarded(*args: Any) -> Any:
        result = function(*args)
        bad = ~np.isfinite(result)
        for arg in args:
            bad = bad | np.isnan(arg)
        return np.where(bad, np.nan, result) if bad.any() else np.asarray(result, dtype=float)

    return functools.update_wrapper(guarded, function)


def _if(test: Any, yes: Any, no: Any) -> Any:
    result, bad = np.where(test != 0, yes, no), np.isnan(test)
    return np.where(bad, np.nan, result) if bad.any() else result


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "*": np.multiply,
    "/": _defined(np.divide),
    "**": _defined(np.power),
    "<=": _defined(operator.le),
    "<": _defined(operator.lt),
    "==": _defined(operator.eq),
    "if": _if,
    "minimum": np.minimum,
    "maximum": np.maximum,
    "abs": np.abs,
    "ceil": np.ceil,
    "floor": np.floor,
    "exp": _defined(np.exp),
    "log": _defined(np.log),
    "log10": _defined(np.log10),
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sinh": _defined(np.sinh),
    "cosh": _defined(np.cosh),
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": _defined(np.arctanh),
}
EXTREMES = ("minimum", "maximum")
COMPARISONS = ("<=", "<", "==")
PARTIAL_OPERATIONS = ("/", "**", "log", "log10", "sqrt", "asin", "acos", "acosh", "atanh")

_NO_SYMBOLS: frozenset[str] = frozenset()
_LONGEST_TEXT = 400  # characters; written out, a term with shared parts can be exponentially long
_LONG_SUM = 16  # parts, above which a group keeps them together


class Term:
    """One node of an expression. Build it with the functions below or with + - * / **.

    `op` is "number", "symbol", "sum", "lookup" or a key of FUNCTIONS. A sum stands for
    `number + sum(weights[i] * args[i])` and never has a number or another sum among its args.
    A lookup is the entry of `table` at its args, and is undefined where there is none.
    """

    __slots__ = ("_symbols", "args", "name", "number", "op", "table", "weights")

    def __init__(
        self,
        op: str,
        args: tuple[Term, ...] = (),
        weights: tuple[float, ...] = (),
        number: float = 0.0,
        name: str = "",
        table: Table | None = None,
    ) -> None:
        self.op, self.args, self.weights, self.number, self.name = op, args, weights, number, name
        self.table = table
        self._symbols = None if args else frozenset((name,)) if name else _NO_SYMBOLS

    @property
    def symbols(self) -> frozenset[str]:
        """Found when first asked for: in a chain that gains one at each link, they are many."""
        if self._symbols is not None:
            return self._symbols
        waiting = [self]
        while self._symbols is None:
            term = waiting.pop()
            if term._symbols is not None:
                continue
            sets = [arg._symbols for arg in term.args if arg._symbols is not None]
            if len(sets) < len(term.args):
                waiting += [term, *term.args]
                continue
            union, largest = _NO_SYMBOLS.union(*sets), max(sets, key=len)
            term._symbols = largest if len(largest) == len(union) else union
        return self._symbols

    def __add__(self, other: Term | float) -> Term:
        return total([(1.0, self), (1.0, _term(other))])

    def __sub__(self, other: Term | float) -> Term:
        return total([(1.0, self), (-1.0, _term(other))])

    def __rsub__(self, other: float) -> Term:
        return total([(-1.0, self)], other)

    def __neg__(self) -> Term:
        return total([(-1.0, self)])

    def __mul__(self, other: Term | float) -> Term:
        return call("*", self, _term(other))

    def __truediv__(self, other: Term | float) -> Term:
        return call("/", self, _term(other))

    def __rtruediv__(self, other: float) -> Term:
        return call("/", number(other), self)

    def __pow__(self, other: Term | float) -> Term:
        return call("**", self, _term(other))

    __radd__, __rmul__ = __add__, __mul__

    def __reduce__(self) -> tuple[Any, ...]:
        # Flat, because pickle recurses and users build deep expressions.
        arrays: dict[str, Floats] = {}
        return _decode_one, (encode([self], arrays), arrays)

    def __repr__(self) -> str:
        return fold([self], _show_briefly)[0]

    def parts(self) -> list[tuple[float, Term]]:
        """The weighted terms that, with `self.number`, add up to this one."""
        if self.op in ("sum", "number"):
            return list(zip(self.weights, self.args, strict=True))
        return [(1.0, self)]

    def is_zero(self) -> bool:
        return self.op == "number" and self.number == 0

    def is_group(self) -> bool:
        """Whether it is `grouped`'s product of 1 and a sum. No other product holds a number."""
        return self.op == "*" and self.args[0].op == "number"


def number(value: float) -> Term:
    return Term("number", number=float(value))


def symbol(name: str) -> Term:
    return Term("symbol", name=name)


ZERO, ONE = number(0), number(1)


def _term(value: Term | float) -> Term:
    return value if isinstance(value, Term) else number(value)


def total(parts: Iterable[tuple[float, Term]], constant: float = 0.0) -> Term:
    """The weighted sum, flattened and with like terms collected."""
    weights: dict[str | Term, float] = {}
    terms: dict[str | Term, Term] = {}
    for outer, part in parts:
        if part.number:
            constant += outer * part.number
        if part.op == "sum" and not terms:
            terms = {term.name or term: term for term in part.args}
            weights = dict(zip(terms, [outer * inner for inner in part.weights], strict=True))
            continue
        for inner, term in part.parts():
            key = term.name or term
            terms[key] = term
            weights[key] = weights.get(key, 0.0) + outer * inner
    args = tuple(itertools.compress(terms.values(), weights.values()))
    kept = tuple(map(float, filter(None, weights.values())))
    if not args:
        return number(constant)
    if kept == (1.0,) and constant == 0:
        return args[0]
    return Term("sum", args, kept, float(constant))


def add(terms: Iterable[Term]) -> Term:
    return total((1.0, term) for term in terms)


def grouped(term: Term) -> Term:
    """The same value, as one part: a sum that holds it will not copy all of its parts."""
    return Term("*", (ONE, term)) if len(term.args) > _LONG_SUM else term


def magnitude(term: Term) -> Term:
    """The sum of its summands' absolute values, which its rounding error is in proportion to."""
    return total(((abs(w), call("abs", part)) for w, part in term.parts()), abs(term.number))


def call(op: str, *args: Term) -> Term:
    """Apply one of FUNCTIONS, folding what is known."""
    known = [arg.op == "number" for arg in args]
    if all(known):
        with np.errstate(all="ignore"):
            return number(FUNCTIONS[op](*(np.float64(arg.number) for arg in args)))
    if op == "*":
        left, right = args
        if any(known):
            return total([(left.number, right) if known[0] else (right.number, left)])
        if left is right or (left.name and left.name == right.name):
            return left**2
    elif op == "/" and known[1]:
        return _divide(args[0], args[1].number) if args[1].number else number(np.nan)
    elif op == "**" and known[1] and args[1].number in (0, 1):
        return args[0] if args[1].number else ONE
    elif op == "if" and known[0] and not np.isnan(args[0].number):
        return args[1] if args[0].number else args[2]
    elif op in EXTREMES and any(known):
        limit, other = args if known[0] else reversed(args)
        if limit.number == (math.inf if op == "minimum" else -math.inf):
            return other
    return Term(op, args)


def extreme(op: str, args: Sequence[Term]) -> Term:
    """The "minimum" or the "maximum" of any number of terms."""
    half = len(args) // 2
    return call(op, extreme(op, args[:half]), extreme(op, args[half:])) if half else args[0]


def lookup(table: Table, indices: Sequence[Term]) -> Term:
    if all(index.op == "number" for index in indices):
        return number(float(table.at(*(index.number for index in indices))))
    return Term("lookup", tuple(indices), table=table)


def _divide(term: Term, divisor: float) -> Term:
    return total([(w / divisor, part) for w, part in term.parts()], term.number / divisor)


def walk(roots: Iterable[Term], known: Container[Term] = ()) -> list[Term]:
    """Every distinct node under the roots, each after its arguments. It stops at `known` ones."""
    order: list[Term] = []
    seen: set[Term] = set()
    path: list[Term] = []
    waiting = [iter(roots)]
    while waiting:
        for term in waiting[-1]:
            if term in seen or term in known:
                continue
            seen.add(term)
            if term.args:
                path.append(term)
                waiting.append(iter(term.args))
                break
            order.append(term)
        else:
            waiting.pop()
            if path:
                order.append(path.pop())
    return order


def fold(
    roots: Sequence[Term], visit: Callable[[Term, list[T]], T], results: dict[Term, T] | None = None
) -> list[T]:
    """Compute `visit(node, results of its arguments)` bottom up; return the roots' results.

    `results` keeps those of all nodes, so that a later call need not visit them again.
    """
    results = {} if results is None else results
    for term in walk(roots, results):
        results[term] = visit(term, [results[arg] for arg in term.args])
    return [results[root] for root in roots]


def rebuild(term: Term, args: Sequence[Term]) -> Term:
    """The same operation on other arguments."""
    if all(new is old for new, old in zip(args, term.args, strict=True)):
        return term
    if term.op == "sum":
        return total(zip(term.weights, args, strict=True), term.number)
    if term.table is not None:
        return lookup(term.table, args)
    return grouped(args[1]) if term.is_group() else call(term.op, *args)


def partly_defined(roots: Sequence[Term]) -> set[Term]:
    """The nodes that are, or hold, an operation that is undefined for some numbers."""
    found: set[Term] = set()
    for term in walk(roots):
        if term.op in PARTIAL_OPERATIONS or term.op == "lookup" or not found.isdisjoint(term.args):
            found.add(term)
    return found


def substitute(roots: Sequence[Term], replacements: Mapping[str, Term]) -> list[Term]:
    """Replace symbols by name."""
    return fold(roots, lambda term, args: replacements.get(term.name) or rebuild(term, args))


def replaced(roots: Sequence[Term], replacements: Mapping[Term, Term]) -> list[Term]:
    """Replace these very nodes."""
    return fold(roots, rebuild, dict(replacements))


def with_zero_for_no_entry(roots: Sequence[Term]) -> list[Term]:
    def visit(term: Term, args: list[Term]) -> Term:
        return rebuild(term, args) if term.table is None else lookup(term.table.or_zero, args)

    return fold(roots, visit)


def encode(roots: Sequence[Term], arrays: dict[str, Floats] | None = None) -> dict[str, list[Any]]:
    """The terms as lists of strings and numbers, fit for JSON. Their tables go into `arrays`."""
    place = {term: position for position, term in enumerate(walk(roots))}
    nodes = [[t.op, [place[a] for a in t.args], list(t.weights), t.number, t.name] for t in place]
    for node, term in zip(nodes, place, strict=True):
        if (table := term.table) is not None:
            assert arrays is not None
            node += [
                table.name,
                table.key,
                None if math.isnan(table.otherwise) else table.otherwise,
            ]
            arrays[f"table.{table.key}"] = table.values
            arrays |= {f"table.{table.key}.{axis}": keys for axis, keys in enumerate(table.axes)}
    return {"nodes": nodes, "roots": [place[root] for root in roots]}


def decode(data: Mapping[str, list[Any]], arrays: Mapping[str, Floats] | None = None) -> list[Term]:
    stored = arrays or {}

    @functools.cache
    def table_of(name: str, key: str, otherwise: float | None) -> Table:
        values = stored[f"table.{key}"]
        axes = tuple(stored[f"table.{key}.{axis}"] for axis in range(values.ndim))
        return Table(name, axes, values, math.nan if otherwise is None else otherwise)

    terms: list[Term] = []
    for op, places, weights, constant, name, *about_table in data["nodes"]:
        if op not in FUNCTIONS and op not in ("number", "symbol", "sum", "lookup"):
            raise ValueError(f"unknown operation {op!r}")
        table = table_of(*about_table) if op == "lookup" else None
        args = tuple(terms[place] for place in places)
        terms.append(Term(op, args, tuple(weights), constant, name, table))
    return [terms[root] for root in data["roots"]]


def _decode_one(data: Mapping[str, list[Any]], arrays: Mapping[str, Floats]) -> Term:
    return decode(data, arrays)[0]


def _show_briefly(term: Term, args: list[str]) -> str:
    text = _show(term, args)
    if len(text) <= _LONGEST_TEXT:
        return text
    return _show(term, [arg if len(arg) <= _LONGEST_TEXT // 8 else "..." for arg in args])


def _show(term: Term, args: list[str]) -> str:
    if not term.args:
        return term.name or f"{term.number:g}"
    if term.table is not None:
        return term.table.shown(args)
    if term.is_group():
        return f"({args[1]})"
    if term.op.isidentifier() and term.op != "sum":
        return f"{'Expr_if' if term.op == 'if' else term.op}({', '.join(args)})"
    if term.op != "sum":
        bare = [not arg.args or (arg.op.isidentifier() and arg.op != "sum") for arg in term.args]
        sides = [text if b else f"({text})" for text, b in zip(args, bare, strict=True)]
        return (f" {term.op} " if term.op in COMPARISONS else term.op).join(sides)
    signs = {1.0: "", -1.0: "-"}
    pieces = [signs.get(w, f"{w:g}*") + text for w, text in zip(term.weights, args, strict=True)]
    if len(pieces) > 6:
        pieces[4:-1] = ["..."]
    if term.number:
        pieces.append(f"{term.number:g}")
    return " + ".join(pieces).replace("+ -", "- ")
