"""Let what varies in a stage index a Param or a Var.

Pyomo refuses a mutable Param as an index, and so a Noise. A Noise cannot get round that by itself,
since indexing asks it only what any evaluation does. And for a Var, Pyomo logs an error and loses
the units. So one method of IndexedComponent is wrapped, once the first State or Noise is made. It
is called only for an index that cannot be hashed, and acts as before on any from outside a stage.
"""

import functools
from collections.abc import Iterable
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.indexed_component import IndexedComponent, normalize_index
from pyomo.core.expr.template_expr import Numeric_GetItemExpression

from ..algebra.pyomo_nodes import leaves_of, looked_up
from ..common.errors import ModelError

_KINDS: set[type] = set()


def allow_lookups(kind: type) -> None:
    """Called as a component is made that only a stage has."""
    if not _KINDS:
        _wrap()
    _KINDS.add(kind)


def _wrap() -> None:
    process = IndexedComponent._processUnhashableIndex

    @functools.wraps(process)
    def process_or_look_up(component: Any, index: Any) -> Any:
        flat = normalize_index(index)
        parts = flat if type(flat) is tuple else (flat,)
        is_a_slice = any(isinstance(part, slice) or part is Ellipsis for part in parts)
        if not is_a_slice and _varies(parts):
            return _look_up(component, parts)
        return process(component, index)

    IndexedComponent._processUnhashableIndex = process_or_look_up


def _look_up(component: Any, index: tuple[Any, ...]) -> Any:
    if component.ctype is pyo.Param:
        return looked_up(component, *index)
    if component.ctype is pyo.Var:
        return Numeric_GetItemExpression((component, *index))
    name, varying = component.name, next(own for own in index if _varies([own]))
    raise ModelError(
        f"{component.ctype.__name__} '{name}' cannot be indexed by '{varying}', which varies in "
        "the stage. Only a Param or a Var can. Put its numbers into a Param, or choose among its "
        f"members, as in sum(pyo.Expr_if({varying} == k, {name}[k], 0) for k in {name})."
    )


def _varies(index: Iterable[Any]) -> bool:
    return any(map(_varies_in_a_stage, leaves_of(index)))


def _varies_in_a_stage(leaf: Any) -> bool:
    """Whether it is a Noise, or a Var of a block that has a State."""
    if not leaf.is_component_type():
        return False
    kinds = tuple(_KINDS)
    if isinstance(leaf.parent_component(), kinds):
        return True
    block = leaf.parent_block() if leaf.is_variable_type() else None
    while block is not None:
        if any(isinstance(own, kinds) for own in block.component_map(pyo.Var).values()):
            return True
        block = block.parent_block()
    return False
