"""Translation between Pyomo expressions and Terms."""

import contextlib
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core import expr as nodes
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.param import ParamData
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.relational_expr import NotEqualExpression
from pyomo.core.expr.template_expr import GetItemExpression
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from ..common.errors import ModelError
from .evaluation import interpret
from .pyomo_nodes import Maximum, Minimum, entry, greatest, least
from .term import FUNCTIONS, ZERO, Term, add, call, extreme, grouped, number

_WORTH_KEEPING = 16  # nodes; a smaller expression is quicker to read again
# Written out, a million nodes take minutes and gigabytes to set up.
_VAST = 1_000_000
_MOSTLY_SHARED = 10  # times the nodes that there are


def _less(strict: bool, left: Term, right: Term) -> Term:
    return call("<" if strict else "<=", left, right)


def _by_abs(sign: float, args: Sequence[Term]) -> Term:
    """Pyomo's own max and min, in the form whose digests checkpoints hold."""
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
    # By counting those that hold, since a product of them would not be linear for a solver.
    nodes.AndExpression: lambda _, args: call("<=", number(len(args)), add(args)),
    nodes.OrExpression: lambda _, args: call("<", ZERO, add(args)),
    nodes.NotExpression: lambda _, args: call("==", args[0], ZERO),
    MaxExpression: lambda _, args: _by_abs(1, args),
    MinExpression: lambda _, args: _by_abs(-1, args),
    Maximum: lambda _, args: extreme("maximum", args),
    Minimum: lambda _, args: extreme("minimum", args),
}

Leaf = Callable[[Any], Term]
LookUp = Callable[[Any, Sequence[Term | str]], Term]


class _Visitor(StreamBasedExpressionVisitor):
    """`leaf` says what each Var or Param stands for, and `look_up` what a component at an index
    does."""

    def __init__(self, leaf: Leaf, look_up: LookUp) -> None:
        super().__init__()
        self._leaf, self._look_up = leaf, look_up

    def initializeWalker(self, expression: Any) -> tuple[bool, Term | None]:
        return self.beforeChild(None, expression, 0)

    def beforeChild(self, parent: Any, node: Any, position: int) -> tuple[bool, Term | None]:
        if isinstance(parent, GetItemExpression) and (position == 0 or _word(node) is not None):
            return False, ZERO  # `_operation` takes these from the node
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
        known = self._known(node)
        return known is None, known

    def _known(self, node: Any) -> Term | None:
        raise NotImplementedError

    def _operation(self, node: Any, args: list[Term]) -> Term:
        if isinstance(node, GetItemExpression):
            pairs = zip(map(_word, node.args[1:]), args[1:], strict=True)
            return self._look_up(node.arg(0), [arg if own is None else own for own, arg in pairs])
        if isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in FUNCTIONS:
            return call(node.getname(), *args)
        for kind in type(node).__mro__:
            if kind in _READERS:
                return _READERS[kind](node, args)
        raise ModelError(
            f"{type(node).__name__} ({node.getname()}) is not supported; write it with "
            "arithmetic, Pyomo's unary functions, abs, dp.minimum, dp.maximum and Expr_if"
        )


def _word(index: Any) -> str | None:
    """A string, or a Param that holds one."""
    if isinstance(index, ParamData):
        index = index(exception=False)
    return index if isinstance(index, str) else None


class _Read(NamedTuple):
    node: Any  # held, so that its id stays its own
    term: Term | None
    size: int = 0  # in nodes, if what it shares were written out


class _Vast(Exception):
    """Written out, the expression would be very many times as large as it is."""


class _VastReader(_Visitor):
    """Collects like parts wherever they come from, and keeps every long sum in a group."""

    def __init__(self, leaf: Leaf, look_up: LookUp) -> None:
        super().__init__(leaf, look_up)
        self._read: dict[int, _Read] = {}
        self._last_sums: dict[int, Any] = {}

    def _known(self, node: Any) -> Term | None:
        return self._read[id(node)].term if id(node) in self._read else None

    def enterNode(self, node: Any) -> tuple[Sequence[Any] | None, list[Term | None]]:
        """Pyomo makes `e + a` by lengthening the list of the sum `e`, which both then hold."""
        summands = _summands(node)
        shorter = self._last_sums.get(id(summands))
        if shorter is None or shorter.nargs() > node.nargs():
            return None, []
        return summands[shorter.nargs() : node.nargs()], [self._known(shorter)]

    def exitNode(self, node: Any, args: list[Term]) -> Term:
        is_named = node.is_named_expression_type()
        term = args[0] if is_named else grouped(self._operation(node, args))
        self._read[id(node)] = _Read(node, term)
        if summands := _summands(node):
            self._last_sums[id(summands)] = node
        return term


def _summands(node: Any) -> Sequence[Any]:
    """The list that a sum's arguments are the start of. Its name differs by Pyomo's version."""
    if type(node) is not nodes.SumExpression:
        return ()
    return getattr(node, "_args", None) or getattr(node, "_args_", ())


class Reader(_Visitor):
    """Turns Pyomo expressions into Terms, and reads a node that is used many times once.

    The term is still simplified as if each use were written out, since checkpoints hold digests of
    that: with `e = sin(u)`, `e + e` has two parts, unless `e` is a named Expression. Only a vast
    expression, of which there is no such checkpoint, is read in another way.
    """

    def __init__(self, leaf: Leaf, look_up: LookUp) -> None:
        super().__init__(leaf, look_up)
        self._read: dict[int, _Read] = {}
        self.named: set[Term] = set()  # the terms of named Expressions, and their parts
        self._vast: _VastReader | None = None
        self._has_reused = False
        self._size = self._visited = 0  # nodes so far: as if written out, and in fact
        self._sizes_before: list[int] = []

    def __call__(self, expression: Any) -> Term:
        if self._vast is None:
            self._has_reused, self._sizes_before = False, []
            with contextlib.suppress(_Vast):
                term = self.walk_expression(expression)
                return self._copy(term) if self._has_reused else term
            self._vast = _VastReader(self._leaf, self._look_up)
        return self._vast.walk_expression(expression)

    def _known(self, node: Any) -> Term | None:
        known = self._read.get(id(node))
        if known is None or known.term is None:
            self._sizes_before.append(self._size)
            return None
        self._size += known.size
        self._has_reused |= known.size > 0
        return known.term

    def exitNode(self, node: Any, args: list[Term]) -> Term:
        self._size, self._visited = self._size + len(args), self._visited + len(args)
        size = self._size - self._sizes_before.pop()
        if node.is_named_expression_type():
            term = self._copy(args[0])
            self.named.update([term, *(part for _, part in term.parts())])
            self._read[id(node)] = _Read(node, term)
            self._size -= size
            return term
        if size > max(_VAST, _MOSTLY_SHARED * self._visited):
            raise _Vast
        term = self._operation(node, self._apart(node, args) if self._has_reused else args)
        if size > _WORTH_KEEPING:
            # A long sum is often one step towards a longer one, so it waits for its second use.
            waits = len(term.args) > _WORTH_KEEPING and id(node) not in self._read
            self._read[id(node)] = _Read(node, None if waits else term, size)
        return term

    def _apart(self, node: Any, args: list[Term]) -> list[Term]:
        """With copies wherever two arguments would be taken for like terms."""
        if isinstance(node, nodes.ProductExpression):
            return [args[0], self._copy(args[1])] if args[0] is args[1] else args
        if not isinstance(node, nodes.SumExpression | MaxExpression | MinExpression):
            return args
        apart, seen = [], set[Term]()
        for arg in args:
            parts = [part for _, part in arg.parts()]
            apart.append(arg if seen.isdisjoint(parts) else self._copy(arg))
            seen.update(parts)
        return apart

    def _copy(self, term: Term) -> Term:
        """An equal term with parts of its own, but for those of named Expressions."""
        if not term.args or term in self.named:
            return term
        args = tuple(map(self._copy, term.args)) if term.op == "sum" else term.args
        return Term(term.op, args, term.weights, term.number, table=term.table)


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
    "minimum": least,
    "maximum": greatest,
    "lookup": entry,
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
