"""Two places where Pyomo raises an error at what a stage may well say.

Pyomo has no way to extend either, so each method is wrapped. The wrappers act only on expressions
in a stage's own components, and neither is on the path of an ordinary index or comparison.
"""

import functools
from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.common.errors import PyomoException
from pyomo.core.base.indexed_component import normalize_index
from pyomo.core.base.param import IndexedParam
from pyomo.core.expr.relational_expr import RelationalExpression
from pyomo.core.pyomoobject import PyomoObject

from ..algebra.pyomo_nodes import looked_up
from .components import State
from .noise import Noise

_ADVICE = (
    "Python's min, max and if need numbers. In a stage, write dp.minimum(a, b), dp.maximum(a, b) "
    "or pyo.Expr_if(condition, a, b)."
)


def _leaves(expression: Any) -> Iterator[Any]:
    waiting, seen = [expression], set()
    while waiting:
        node = waiting.pop()
        if not isinstance(node, PyomoObject) or id(node) in seen:
            continue
        seen.add(id(node))
        if node.is_expression_type():
            waiting += node.args
        elif node.is_component_type():
            yield node


def _varies_in_a_stage(leaf: Any) -> bool:
    """Whether it is a Noise, or a Var of a block that has a State."""
    if isinstance(leaf.parent_component(), Noise):
        return True
    block = leaf.parent_block() if leaf.is_variable_type() else None
    while block is not None:
        if any(isinstance(own, State) for own in block.component_map(pyo.Var).values()):
            return True
        block = block.parent_block()
    return False


_process_index = IndexedParam._processUnhashableIndex
_as_bool = RelationalExpression.__bool__


@functools.wraps(_process_index)
def _process_index_or_look_up(param: Any, index: Any) -> Any:
    """Pyomo refuses a Noise as an index. It takes a Var, but logs an error and loses the units."""
    flat = normalize_index(index)
    parts = flat if type(flat) is tuple else (flat,)
    is_a_slice = any(isinstance(part, slice) or part is Ellipsis for part in parts)
    if not is_a_slice and any(_varies_in_a_stage(leaf) for own in parts for leaf in _leaves(own)):
        return looked_up(param, *parts)
    return _process_index(param, index)


@functools.wraps(_as_bool)
def _as_bool_or_advise(relation: Any) -> bool:
    try:
        return _as_bool(relation)
    except PyomoException as error:
        if any(map(_varies_in_a_stage, _leaves(relation))):
            error.args = (f"{error.args[0]}\n{_ADVICE}",)
        raise


IndexedParam._processUnhashableIndex = _process_index_or_look_up
RelationalExpression.__bool__ = _as_bool_or_advise
