"""Refusals and warnings about how a block is written."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.matrix_constraint import MatrixConstraint
from pyomo.core.expr.visitor import identify_variables
from pyomo.network import Port

from ..algebra.term import walk
from ..common.errors import ModelError, listing, warn
from .model import Stage

_UNDERSTOOD = {
    *(pyo.Block, pyo.Var, pyo.Param, pyo.Expression, pyo.Constraint, pyo.Objective),
    *(pyo.SOSConstraint, pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.BuildAction, pyo.BuildCheck),
    # These say nothing until something that is checked elsewhere uses them.
    *(pyo.ExternalFunction, pyo.BooleanVar, pyo.Suffix, Port),
}
_WAYS_OUT = {
    "Disjunct": "Apply 'gdp.bigm' or 'gdp.hull' first",
    "Disjunction": "Apply 'gdp.bigm' or 'gdp.hull' first",
    "LogicalConstraint": "Apply 'core.logical_to_linear' first",
    "Arc": "Apply 'network.expand_arcs' first",
}


def is_inside(component: Any, block: Any) -> bool:
    parent = component.parent_block()
    while parent is not None and parent is not block:
        parent = parent.parent_block()
    return parent is block


def generating_block(variable: Any, stage: Any) -> Any:
    """The Piecewise or transformation's block that a helper Var belongs to; None for the user's."""
    found, block = None, variable.parent_block()
    while block is not None and block is not stage:
        is_piecewise = isinstance(block.parent_component(), pyo.Piecewise)
        if is_piecewise or block.local_name.startswith("_pyomo_"):
            found = block
        block = block.parent_block()
    return found


def check_components(block: Any) -> None:
    if not block.is_constructed():
        raise ModelError(f"'{block.name}' is abstract. Call create_instance() on it first.")
    if not block.active:
        raise ModelError(f"Stage '{block.name}' is deactivated. Activate it, or leave it out.")
    for component in block.component_objects(active=True):
        kind = component.ctype.__name__
        members = component.values() if component.is_indexed() else [component]
        if component.ctype not in _UNDERSTOOD and any(getattr(m, "active", True) for m in members):
            advice = _WAYS_OUT.get(kind, "Write it with Vars and Constraints")
            raise ModelError(f"'{component.name}' is a {kind}, which is not supported. {advice}.")
        if isinstance(component, MatrixConstraint):
            raise ModelError(f"'{component.name}' is a MatrixConstraint. Write it as a Constraint.")
        if component.ctype is pyo.Suffix and component.export_enabled() and len(component):
            raise ModelError(
                f"Suffix '{component.name}' holds data for the solver, which cannot be passed on. "
                "Deactivate it."
            )


def check_surroundings(blocks: Sequence[Any]) -> None:
    """Refuse what is written about a stage's variables outside every stage."""
    stages = {id(block) for block in blocks}
    parents = {id(model): model for b in blocks if (model := b.model()) not in (None, b)}

    def stage_of(component: Any) -> Any:
        while component is not None and id(component) not in stages:
            component = component.parent_block()
        return component

    def rows_outside(block: Any) -> Iterator[Any]:
        if id(block) not in stages:
            kinds = pyo.Constraint, pyo.Objective, pyo.SOSConstraint
            yield from block.component_data_objects(kinds, active=True, descend_into=False)
            for inner in block.component_data_objects(pyo.Block, active=True, descend_into=False):
                yield from rows_outside(inner)

    for model in parents.values():
        for row in rows_outside(model):
            if stage_of(row) is not None:
                continue
            for variable in _free_variables(row):
                if stage_of(variable) is not None:
                    raise ModelError(
                        f"'{row.name}' involves '{variable.name}' but lies outside its stage, so "
                        "it would be ignored. Move it into the stage, or deactivate it."
                    )


def _free_variables(row: Any) -> Iterable[Any]:
    if row.ctype is pyo.SOSConstraint:
        return [member for member in row.variables if not member.fixed]
    return () if row.expr is None else identify_variables(row.expr, include_fixed=False)


def _computed_with(stage: Stage) -> set[str]:
    """The symbols that are more than the index of a lookup."""
    roots = stage.roots
    inner = (arg for term in walk(roots) if term.table is None for arg in term.args)
    return {term.name for term in (*roots, *inner)}


def check_timing(stage: Stage) -> None:
    members = {member for law in stage.laws for member in law.members}
    words = {law.name for law in stage.laws if law.labels}
    words |= {law.members[0] for law in stage.laws if law.labels}
    known = members | {variable.name for variable in (*stage.states, *stage.decisions)}
    known |= stage.data.keys()
    if stray := sorted(stage.mentioned - known):
        raise ModelError(f"'{stray[0]}' is used, but its block is deactivated.")
    if stage.mentioned & words and (spelled := sorted(_computed_with(stage) & words)):
        raise ModelError(
            f"The outcomes of Noise '{spelled[0]}' are words, so it cannot enter an expression. "
            "Give it numbers, or let it index a Param."
        )
    hidden = {member for law in stage.laws if not law.observed for member in law.members}
    late, actions = stage.late_decisions, {variable.name for variable in stage.actions}
    warned = set()
    for row in stage.constraints:
        symbols = row.body.symbols
        binds_actions_alone = symbols & hidden and symbols & actions and not symbols & late
        if binds_actions_alone and row.family not in warned:
            warned.add(row.family)
            warn(
                f"'{row.name}' ties {listing(sorted(symbols & actions))} to the unobserved noise "
                f"{listing(sorted(symbols & hidden))}, so one choice must satisfy it for every "
                "outcome. If that choice is made after the noise, declare it as dp.Recourse, or "
                "the Noise with observed=True."
            )
