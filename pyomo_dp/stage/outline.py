"""A block as its structure and its numbers, found many times sooner than it can be read.

Blocks with equal structures pass the same checks and give the same stage, but for their numbers
and the laws of their noise. So an outline must hold all that `read` and `checks` look at.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import cache
from typing import Any

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_numeric_types, native_types
from pyomo.core import expr as nodes
from pyomo.core.base.constraint import IndexedConstraint, ScalarConstraint
from pyomo.core.base.expression import NamedExpressionData
from pyomo.core.base.global_set import GlobalSetBase
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.relational_expr import NotEqualExpression
from pyomo.core.expr.template_expr import GetItemExpression
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from ..common.arrays import Floats
from ..common.errors import ModelError
from ..modelling.components import NextState, State
from ..modelling.noise import Noise
from .checks import is_inside
from .data import Data

_SILENT = (pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.BuildAction, pyo.BuildCheck)
# What a node has beside its type and its arguments.
_DETAILS: dict[Any, str] = {
    nodes.UnaryFunctionExpression: "_name",
    nodes.InequalityExpression | nodes.RangedExpression: "strict",
    nodes.SumExpression | nodes.NegationExpression | nodes.ProductExpression: "",
    nodes.DivisionExpression | nodes.PowExpression | nodes.Expr_ifExpression: "",
    nodes.EqualityExpression | NotEqualExpression | MaxExpression | MinExpression: "",
    NamedExpressionData: "",
}


class Unusual(Exception):
    """The block holds something that no outline describes."""


class Outline:
    """`structure` is a flat list of plain values, which is only ever compared. `numbers` are all
    that may differ within a family, and `noise` holds the block's Noise components."""

    def __init__(self, block: Any) -> None:
        self.structure: list[Any] = []
        self.numbers: list[float] = []
        self.noise: list[Noise] = []
        # For each number: its Param or fixed Var; or else the id of what holds it, and its place.
        self._places: list[Any] = []
        self._block = block
        self._roots: dict[tuple[int, Hashable], Any] = {}
        self._seen: dict[int, int] = {}
        self._next_states: list[NextState] = []
        if not (block.is_constructed() and block.active):
            raise Unusual
        self._declare(block)
        for after in self._next_states:
            if id(after.get_state_var()) not in self._seen:
                raise Unusual
            self.structure.append(self._seen[id(after.get_state_var())])
        for key, root in self._roots.items():
            self._walk(root, key)

    def data(self, columns: Mapping[int, Floats]) -> Data:
        """For reading this block on behalf of several, whose numbers at these positions vary."""
        leaves, stand_ins = [], {}
        for position, column in columns.items():
            place = self._places[position]
            if isinstance(place, tuple):
                stand_ins[place] = pyo.Param(mutable=True, initialize=float(column[0]))
                stand_ins[place].construct()
                place = stand_ins[place]
            leaves.append((place, column))
        rewriter = _Rewriter(stand_ins)
        roots = self._roots.items()
        return Data(leaves, {key: rewriter.rewritten(root, key) for key, root in roots})

    def _declare(self, block: Any) -> None:
        """All but the expressions, which wait until every Var is known."""
        structure, roots, inner = self.structure, self._roots, []
        for name, component in block.component_map().items():
            kind = component.ctype
            if not component.active or kind in _SILENT:
                continue
            if kind is pyo.Param and not isinstance(component, Noise):
                continue
            if component.is_reference():
                if kind is pyo.Var:
                    continue
                raise Unusual
            structure += name, type(component)
            members = _members(component)
            structure.append(repr([index for index, _ in members]))
            if kind is pyo.Var:
                self._declare_variables(component, members)
            elif kind is pyo.Param:
                self.noise.append(component)
                roots |= _probabilities(component)
                self._seen |= {id(w): len(self._seen) + k for k, (_, w) in enumerate(members)}
            elif kind is pyo.Block:
                structure += [member.active for _, member in members]
                inner += [member for _, member in members if member.active]
            elif kind in (pyo.Expression, pyo.Objective) or isinstance(
                component, ScalarConstraint | IndexedConstraint
            ):
                for _, member in members:
                    structure += member.active, member.sense if kind is pyo.Objective else None
                    if member.active:
                        roots[id(member), None] = member if kind is pyo.Expression else member.expr
            else:
                raise Unusual
        structure.append(None)
        for member in inner:
            self._declare(member)

    def _declare_variables(self, component: Any, members: list[tuple[Any, Any]]) -> None:
        structure, seen = self.structure, self._seen
        is_next, is_state = isinstance(component, NextState), isinstance(component, State)
        if is_next:
            self._next_states.append(component)
            structure.append(component.clip)
        if is_state:
            structure.append(component.periodic)
            seen[id(component)] = len(seen)
        for index, member in members:
            domain = member.domain
            is_global = isinstance(domain, GlobalSetBase)
            structure += id(domain) if is_global else domain.get_interval(), member.fixed
            if is_next:
                lower, upper = component.own_bounds(index)
                structure += component.own_domain(index), component.domain_ends(index)
                structure.append(member.value if member.fixed else None)
            else:
                lower, upper = member.lower, member.upper
            structure += lower is None, upper is None
            if lower is not None:
                self._roots[id(member), MaxExpression] = lower
            if upper is not None:
                self._roots[id(member), MinExpression] = upper
            seen.setdefault(id(member), len(seen))
            if member.fixed and not (is_next or is_state):
                self._add_value(member)

    def _walk(self, root: Any, key: tuple[int, Hashable]) -> None:
        structure, seen = self.structure, self._seen
        stack = [(root, *key)]
        while stack:
            node, holder, place = stack.pop()
            kind: Any = type(node)
            if kind in native_numeric_types:
                structure.append(float)
                self.numbers.append(node)
                self._places.append((holder, place))
                continue
            identity = id(node)
            if identity in seen:
                structure.append(seen[identity])
                continue
            seen[identity] = len(seen)
            if isinstance(node, GetItemExpression):
                self._add_table(node.arg(0))
                structure += kind, tuple(arg if isinstance(arg, str) else None for arg in node.args)
                places = enumerate(node.args)
                stack += [(arg, identity, k) for k, arg in places if k and not isinstance(arg, str)]
                continue
            detail = _detail(kind)
            if detail is None:
                if not _is_given(node):
                    raise Unusual
                structure.append(kind)
                self._add_value(node)
                continue
            args = node.args
            structure += kind, len(args), getattr(node, detail) if detail else None
            stack += [(arg, identity, position) for position, arg in enumerate(args)]

    def _add_table(self, param: Any) -> None:
        """A Param that is looked up. One that the blocks share is the same in all of them."""
        if getattr(param, "ctype", None) is not pyo.Param or isinstance(param, Noise):
            raise Unusual
        if id(param) in self._seen:
            self.structure.append(self._seen[id(param)])
            return
        self._seen[id(param)] = len(self._seen)
        if not is_inside(param, self._block):
            self.structure.append(id(param))
            return
        # Defaults would have to be listed, and a mutable Param's must not be stored by that.
        if not param.index_set().isfinite() or len(param._data) < len(param.index_set()):
            raise Unusual
        self.structure += param.local_name, tuple(param._data)
        if not param.mutable:
            self.structure.append(tuple(param._data.values()))
            return
        for member in param._data.values():
            if id(member) not in self._seen:
                self._seen[id(member)] = len(self._seen)
                self._add_value(member)
            self.structure.append(self._seen[id(member)])

    def _add_value(self, leaf: Any) -> None:
        value = leaf(exception=False)
        if type(value) not in native_numeric_types:
            raise Unusual
        self.numbers.append(value)
        self._places.append(leaf)


def _members(component: Any) -> list[tuple[Any, Any]]:
    if component.is_indexed():
        return list(component.items())
    return [(None, component)] if len(component) else []  # as items() would, but much sooner


def _probabilities(noise: Noise) -> dict[tuple[int, Hashable], Any]:
    try:
        return {(id(noise), place): own for place, own in enumerate(noise.expressions())}
    except ModelError:
        raise Unusual from None


@cache
def _detail(kind: type) -> str | None:
    """None unless it is a type of expression that is known here."""
    return next((name for base, name in _DETAILS.items() if issubclass(kind, base)), None)


def _is_given(node: Any) -> bool:
    """Whether a leaf that the block does not declare as a Var or a Noise is a mere number."""
    if isinstance(node, ParamData):
        return not isinstance(node.parent_component(), Noise)
    if isinstance(node, VarData):
        return node.fixed and not isinstance(node.parent_component(), State | NextState)
    return isinstance(node, NumericValue) and not node.is_expression_type() and node.is_fixed()


class _Rewriter(StreamBasedExpressionVisitor):
    """Copies expressions with other leaves in some places, and keeps what they have in common."""

    def __init__(self, leaves: Mapping[tuple[int, Hashable], Any]) -> None:
        super().__init__()
        self._leaves = leaves
        self._copies: dict[int, Any] = {}

    def rewritten(self, root: Any, key: tuple[int, Hashable]) -> Any:
        descends, copy = self._at(root, key)
        return self.walk_expression(root) if descends else copy

    def beforeChild(self, parent: Any, node: Any, position: int) -> tuple[bool, Any]:
        return self._at(node, (id(parent), position))

    def exitNode(self, node: Any, args: list[Any]) -> Any:
        is_same = all(new is old for new, old in zip(args, node.args, strict=True))
        self._copies[id(node)] = node if is_same else node.create_node_with_local_data(tuple(args))
        return self._copies[id(node)]

    def _at(self, node: Any, place: tuple[int, Hashable]) -> tuple[bool, Any]:
        if type(node) in native_types or not node.is_expression_type():
            return False, self._leaves.get(place, node)
        return id(node) not in self._copies, self._copies.get(id(node))
