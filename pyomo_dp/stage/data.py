"""The numbers in which blocks of one structure differ, while one of them is read for all.

Each such number is read as a symbol, which has a column of values with an entry per block. Terms
are then gathered into the form that reading any one block would give, with a symbol in place of
each coefficient or constant that varies. Where the blocks would not all give the same form, as
where a coefficient is zero in some, `Differ` says how to part them.
"""

from __future__ import annotations

from collections.abc import Container, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..algebra.term import (
    FUNCTIONS,
    Term,
    grouped,
    number,
    rebuild,
    substitute,
    symbol,
    total,
    walk,
)
from ..common.arrays import Floats, Mask
from .model import data_name

# Tolerances go by the range of a symbol, so its values keep within this many powers of ten.
_DECADES = 6

Values = Any  # a number, or a column


class Differ(Exception):
    """Only blocks with equal `keys` can be read together."""

    def __init__(self, keys: Floats | Mask) -> None:
        super().__init__()
        self.keys = keys


def require_same(keys: Floats | Mask) -> None:
    """Have the blocks parted, unless they all have the same key."""
    if np.ndim(keys) and (keys != keys[0]).any():
        raise Differ(keys)


def read_alone(is_odd: Mask) -> None:
    """Have these blocks read one at a time, which will say what is wrong with them."""
    if is_odd.any():
        raise Differ(np.where(is_odd, np.arange(len(is_odd)), -1.0))


def _require_same_magnitude(column: Floats) -> None:
    with np.errstate(divide="ignore", invalid="ignore"):
        decades = np.log10(np.abs(column).max()) - np.log10(np.abs(column))
    require_same(np.where(np.isfinite(decades), decades, 0) // _DECADES)


class _Sum(NamedTuple):
    constant: Values
    parts: list[tuple[Values, Term]]


class Data:
    """`leaves` are the Params and fixed Vars that vary, each with its column. `rewritten` has the
    expressions in which plain numbers vary, with Params in their place.

    The block that is read is the first, so `columns[name][0]` is its own number.
    """

    def __init__(
        self,
        leaves: Iterable[tuple[Any, Floats]] = (),
        rewritten: Mapping[Hashable, Any] | None = None,
    ) -> None:
        self._leaves = {id(leaf): (leaf, column) for leaf, column in leaves}
        self.rewritten = rewritten or {}
        self.columns: dict[str, Floats] = {}
        self._raw: dict[str, Floats] = {}
        self._symbols: dict[bytes, Term] = {}
        self._sums: dict[Term, _Sum] = {}
        self._arguments: dict[Term, Term] = {}
        self._named: set[Term] = set()

    def leaf(self, node: Any) -> Term | None:
        """A symbol, which `gathered` will replace, if the node's value varies."""
        if id(node) not in self._leaves:
            return None
        _, column = self._leaves[id(node)]
        read_alone(np.isnan(column))
        require_same(np.where(np.isinf(column), column, 0))
        name = f"#given[{id(node)}]"
        self._raw[name] = column
        return symbol(name)

    def columns_of(self, nodes: Sequence[Any]) -> dict[int, Floats]:
        """Of those whose values vary, by position."""
        if not self._leaves:
            return {}
        return {k: self._leaves[id(n)][1] for k, n in enumerate(nodes) if id(n) in self._leaves}

    def is_number(self, term: Term) -> bool:
        """Whether it is one in each block."""
        return term.symbols <= self.columns.keys()

    def values(self, term: Term) -> Values:
        """Of a term that is a number in each block."""
        return term.number + sum(weight * self.columns[part.name] for weight, part in term.parts())

    def in_first(self, term: Term) -> Term:
        """As it is in the first block."""
        own = {name: number(self.columns[name][0]) for name in term.symbols if name in self.columns}
        return substitute([term], own)[0] if own else term

    def gathered(self, root: Term, named: Container[Term]) -> Term:
        """`named` are the terms of named Expressions, whose uses are collected as like terms."""
        if root.symbols.isdisjoint(self._raw):
            return root
        with np.errstate(all="ignore"):
            for term in walk([root]):
                if term not in self._sums:
                    constant, parts = self._sum(term)
                    parts = [(weight, part) for weight, part in parts if np.any(weight)]
                    self._sums[term] = _Sum(constant, parts)
                if term in named:
                    self._named.update(part for _, part in self._sums[term].parts)
        return self._term(self._sums[root], is_argument=False)

    def _sum(self, term: Term) -> _Sum:
        """As `total` and `call` simplify, with columns for numbers."""
        if term.symbols.isdisjoint(self._raw):
            return _Sum(term.number, term.parts())
        if term.name:
            return _Sum(self._raw[term.name], [])
        args = [self._sums[arg] for arg in term.args]
        if term.op == "sum":
            return self._added(term, args)
        if not any(arg.parts for arg in args):
            function = FUNCTIONS[term.op] if term.table is None else term.table.at
            return _Sum(function(*(np.asarray(arg.constant) for arg in args)), [])
        if term.is_group():
            group = grouped(self._argument(term.args[1]))
            return _Sum(group.number, group.parts())
        first, last = args[0], args[-1]
        if term.op == "*" and not (first.parts and last.parts):
            factor, other = (last.constant, first) if first.parts else (first.constant, last)
            return _Sum(factor * other.constant, [(factor * w, part) for w, part in other.parts])
        if term.op == "/" and not last.parts:
            divisor = np.asarray(last.constant)
            return _Sum(first.constant / divisor, [(w / divisor, part) for w, part in first.parts])
        if term.op == "**" and not last.parts:
            require_same(_finite(last.constant))
        if term.op == "if" and not first.parts:
            require_same(_finite(first.constant) != 0)
            return args[1] if np.all(first.constant) else last
        if term.op == "/" and not first.parts:
            require_same(np.sign(_finite(first.constant)))
        applied = rebuild(term, [*map(self._argument, term.args)])
        return _Sum(applied.number, applied.parts())

    def _added(self, term: Term, args: list[_Sum]) -> _Sum:
        constant: Values = term.number
        parts: dict[str | Term, tuple[Values, Term]] = {}
        for outer, arg in zip(term.weights, args, strict=True):
            constant = constant + outer * arg.constant
            for inner, part in arg.parts:
                if part in parts and part not in self._named:
                    part = Term(part.op, part.args, table=part.table)
                key = part.name or part
                so_far, _ = parts.get(key, (0.0, part))
                parts[key] = so_far + outer * inner, part
        return _Sum(constant, list(parts.values()))

    def _argument(self, term: Term) -> Term:
        if term.symbols.isdisjoint(self._raw):
            return term
        if term not in self._arguments:
            self._arguments[term] = self._term(self._sums[term], is_argument=True)
        return self._arguments[term]

    def _term(self, own: _Sum, is_argument: bool) -> Term:
        parts = []
        for weight, part in own.parts:
            # A sign may decide a curvature, and a zero whether a variable is used at all.
            is_linear = bool(part.name) and not is_argument
            require_same(_finite(weight) != 0 if is_linear else np.sign(_finite(weight)))
            factor, datum = self._factors(weight)
            parts.append((factor, part if datum is None else datum * part))
        factor, datum = self._factors(_finite(own.constant))
        return total(parts, factor) if datum is None else total([*parts, (factor, datum)])

    def _factors(self, values: Values) -> tuple[float, Term | None]:
        """A number, and the symbol that it multiplies if the values vary."""
        column = np.atleast_1d(values) + 0.0
        if (column == column[0]).all():
            return float(column[0]), None
        _require_same_magnitude(column)
        sign = float(np.sign(column[np.flatnonzero(column)[0]]))
        column = sign * column + 0.0
        key = column.tobytes()
        if key not in self._symbols:
            self._symbols[key] = symbol(data_name(len(self.columns)))
            self.columns[self._symbols[key].name] = column
        return sign, self._symbols[key]


def _finite(values: Values) -> Values:
    if np.ndim(values):
        read_alone(~np.isfinite(values))
    return values
