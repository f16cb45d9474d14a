"""Find the stages and the terminal term in a model."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData, IndexedBlock

from ..common.errors import ModelError, listing, unknown_name
from ..modelling.components import State
from ..modelling.stages import Stages

_TERMINAL = "terminal"


def blocks_of(stages: Any) -> list[Any]:
    """The blocks in any form of dp.solve's first argument."""
    if isinstance(stages, Stages):
        return [stages.block]
    if isinstance(stages, IndexedBlock):
        return list(stages.values())
    given = stages if isinstance(stages, list | tuple) else [stages]
    return [block for block in given if isinstance(block, BlockData)]


def models_of(stages: Any) -> list[Any]:
    roots = (block if block.model() is None else block.model() for block in blocks_of(stages))
    return list({id(root): root for root in roots}.values())


def named_stages(model: Any, name: str) -> Any:
    blocks = {block.name: block for block in model.component_objects(pyo.Block)}
    if name not in blocks:
        raise unknown_name("Block", name, [key for key in blocks if _holds_states(blocks[key])])
    return blocks[name]


def find_stages(model: Any, has_horizon: bool) -> Any:
    """The model itself, or its one indexed Block that holds States."""
    outer = list(_outer_components(model))
    candidates = [own for own in outer if isinstance(own, IndexedBlock) and _holds_states(own)]
    # Blocks that the model ties together are parts of one stage, such as a reservoir each.
    ties = has_horizon and any(own.ctype in (pyo.Objective, pyo.Constraint) for own in outer)
    if not candidates or ties or any(isinstance(own, State) for own in outer):
        return model
    if len(candidates) > 1:
        raise ModelError(
            f"Several indexed Blocks hold States: {listing(candidates)}. Name one with --stages."
        )
    return candidates[0]


def _outer_components(block: Any) -> Iterator[Any]:
    """Those that are in no indexed Block."""
    for component in block.component_objects(active=True, descend_into=False):
        if isinstance(component, BlockData):
            yield from _outer_components(component)
        else:
            yield component


def _holds_states(block: Any) -> bool:
    variables = (own for member in block.values() for own in member.component_objects(pyo.Var))
    return any(isinstance(variable, State) for variable in variables)


def named_terminal(stages: Any, name: str) -> Any:
    if name == "0":
        return 0
    reachable = _expressions(stages)
    if name not in reachable:
        raise unknown_name("Expression", name, reachable)
    return reachable[name]


def find_terminal(stages: Any, horizon: float | None, may_adopt: bool) -> Any:
    """The Expression called "terminal", or None. One that cannot be adopted is an error."""
    called = [
        expression
        for model in models_of(stages)
        for expression in model.component_objects(pyo.Expression)
        if expression.local_name == _TERMINAL
    ]
    if not called:
        return None
    if horizon == math.inf:
        raise ModelError(
            f"An endless problem would ignore the Expression '{called[0].name}'. If that is "
            "meant, give --terminal 0."
        )
    earlier = {id(block) for block in blocks_of(stages)[:-1]}
    last = [expression for expression in called if id(expression.parent_block()) not in earlier]
    if may_adopt and len(last) == 1 and last[0] is _expressions(stages).get(_TERMINAL):
        return last[0]
    raise ModelError(
        f"Say which is the terminal term, with --terminal: {listing(_members(last or called))}; "
        "or 0 for none."
    )


def _members(expressions: list[Any]) -> Iterator[str]:
    return (member.name for expression in expressions for member in expression.values())


def _expressions(stages: Any) -> dict[str, Any]:
    """By name in the model, and by name in the last stage, which wins."""
    return {
        expression.getname(fully_qualified=True, relative_to=scope): expression
        for scope in (*models_of(stages)[-1:], *blocks_of(stages)[-1:])
        for expression in scope.component_data_objects(pyo.Expression)
    }
