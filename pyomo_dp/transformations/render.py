"""Write a Program as Pyomo components."""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name

from ..algebra.pyomo_terms import write
from ..stage.model import Constraint, Variable, is_internal
from .program import Program


@dataclass(frozen=True)
class Rendering:
    """The Pyomo objects, in the Program's order."""

    variables: list[Any]
    rows: list[Any]
    objective: Any


class Subproblem(pyo.ConcreteModel):
    """A ConcreteModel that keeps its names when it is written to a file."""

    @classmethod
    def copy_of(cls, model: pyo.ConcreteModel) -> "Subproblem":
        copy = cls(name=model.local_name, doc=model.doc)
        # Solvers load their results through this object, which is tied to the model that made it.
        solutions = copy.solutions
        copy.transfer_attributes_from(model.clone())
        copy.solutions = solutions
        return copy

    def write(self, filename: Any = None, format: Any = None, *args: Any, **options: Any) -> Any:
        if not args:
            given = options.get("io_options") or {}
            named = {} if "labeler" in given else {"symbolic_solver_labels": True}
            options["io_options"] = named | given
        if filename is not None:
            filename = str(filename)
        return super().write(filename, format, *args, **options)


def render(
    program: Program, block: Any, sense: int = 1, existing: Mapping[str, Any] | None = None
) -> Rendering:
    """Add the program to the block, using the `existing` Vars of the same names."""
    whole, existing = program.without_constant_rows(), existing or {}
    scopes = _scopes(block, [v.scope for v in whole.variables] + [row.scope for row in whole.rows])
    variables = {v.name: existing[v.name] for v in whole.variables if v.name in existing}
    new = [variable for variable in whole.variables if variable.name not in existing]
    variables |= zip((v.name for v in new), _declare(pyo.Var, new, scopes), strict=True)
    for variable in whole.variables:
        member = variables[variable.name]
        member.domain = _domain(variable)
        member.bounds = _finite(variable.lower), _finite(variable.upper)

    *bodies, goal = write([*(row.body for row in whole.rows), sense * whole.objective], variables)
    relations = [
        (body, row.lower) if row.is_equality else (_finite(row.lower), body, _finite(row.upper))
        for row, body in zip(whole.rows, bodies, strict=True)
    ]
    rows = _declare(pyo.Constraint, whole.rows, scopes, relations)
    objective = pyo.Objective(expr=goal, sense=pyo.minimize if sense > 0 else pyo.maximize)
    _add(block, "objective", objective)
    return Rendering([variables[name] for name in program.columns], rows, objective)


def _domain(variable: Variable) -> Any:
    if not variable.integer:
        return pyo.Reals
    return pyo.Binary if variable.bounds == (0, 1) else pyo.Integers


def _finite(bound: float) -> float | None:
    return bound if math.isfinite(bound) else None


def _add(block: Any, name: str, component: Any) -> Any:
    # A dot would make Pyomo quote the name, and read badly in a file.
    name = name.replace(".", "_").replace("[", "_").replace("]", "").replace(",", "_")
    block.add_component(unique_component_name(block, name), component)
    return component


def _scopes(block: Any, names: Sequence[str]) -> dict[str, Any]:
    scopes = {"": block}
    for kind in ("observed", "outcome"):
        own = [name for name in dict.fromkeys(names) if name.startswith(kind)]
        if own:
            numbers = [int(name.removeprefix(kind).strip("[]")) for name in own]
            blocks = _add(block, kind, pyo.Block(numbers))
            scopes |= {name: blocks[number] for name, number in zip(own, numbers, strict=True)}
    return scopes


class _Component(NamedTuple):
    """The two sides of a ranged constraint may share a name and an index. They go to two
    components, which `copy` tells apart."""

    scope: str
    family: str
    is_internal: bool
    copy: int = 0


def _declare(
    kind: type,
    items: Sequence[Variable | Constraint],
    scopes: Mapping[str, Any],
    relations: Sequence[Any] = (),
) -> list[Any]:
    """A component for each family in each scope; returns the member for each item."""
    groups: dict[_Component, dict[Hashable, int]] = defaultdict(dict)
    for position, item in enumerate(items):
        key = _Component(item.scope, item.family, is_internal(item.name))
        while item.index in groups[key]:
            key = key._replace(copy=key.copy + 1)
        groups[key][item.index] = position
    members: list[Any] = [None] * len(items)
    for key, group in groups.items():
        sets = [] if list(group) == [None] else [pyo.Set(initialize=list(group), dimen=None)]
        if relations:
            data = {index: relations[position] for index, position in group.items()}
            component = kind(*sets, rule=data) if sets else kind(expr=data[None])
        else:
            component = kind(*sets)
        _add(scopes[key.scope], key.family, component)
        for index, position in group.items():
            members[position] = component[index]
    return members
