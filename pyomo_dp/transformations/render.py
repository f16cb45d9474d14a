"""Write a Program as Pyomo components."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.opt import ProblemFormat, guess_format

from ..algebra.pyomo_terms import write
from ..stage.model import Constraint, Variable, is_internal
from .file_names import FileLabeler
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

    def write(
        self,
        filename: Any = None,
        format: Any = None,
        solver_capability: Any = None,
        io_options: Mapping[str, Any] | None = None,
        **more: Any,
    ) -> Any:
        filename = None if filename is None else str(filename)
        kind = format or (guess_format(filename) if filename else ProblemFormat.cpxlp)
        options = dict(io_options or {})
        is_named = "labeler" not in options and options.setdefault("symbolic_solver_labels", True)
        if is_named and kind in ("lp", ProblemFormat.cpxlp, ProblemFormat.mps):
            options |= {"labeler": FileLabeler(self), "symbolic_solver_labels": False}
        if kind == ProblemFormat.mps:
            # To minimise is the default, and glpk refuses a file that says so.
            objectives = self.component_data_objects(pyo.Objective, active=True)
            options.setdefault("skip_objective_sense", all(o.is_minimizing() for o in objectives))
        try:
            return super().write(filename, format, solver_capability, options, **more)
        except UnicodeEncodeError:
            if kind != ProblemFormat.nl:
                raise
        options["symbolic_solver_labels"] = False
        filename, map_id = super().write(filename, format, solver_capability, options, **more)
        _write_nl_names(Path(filename), self.solutions.symbol_map[map_id].bySymbol)
        return filename, map_id


def _write_nl_names(path: Path, members: Mapping[str, Any]) -> None:
    """In UTF-8. Pyomo's writer uses the system's encoding, which may lack a letter."""
    for suffix, kinds in ((".col", "v"), (".row", "co")):
        symbols = (f"{kind}{k}" for kind in kinds for k in range(len(members)))
        names = [members[symbol].name for symbol in symbols if symbol in members]
        path.with_suffix(suffix).write_text("\n".join(names) + "\n", encoding="utf-8")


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
        member.domain = domain_of(variable)
        member.bounds = finite(variable.lower), finite(variable.upper)

    *bodies, goal = write([*(row.body for row in whole.rows), sense * whole.objective], variables)
    relations = [
        (body, row.lower) if row.is_equality else (finite(row.lower), body, finite(row.upper))
        for row, body in zip(whole.rows, bodies, strict=True)
    ]
    rows = _declare(pyo.Constraint, whole.rows, scopes, relations)
    objective = pyo.Objective(expr=goal, sense=pyo.minimize if sense > 0 else pyo.maximize)
    _add(block, "objective", objective)
    return Rendering([variables[name] for name in program.columns], rows, objective)


def domain_of(variable: Variable) -> Any:
    if not variable.integer:
        return pyo.Reals
    return pyo.Binary if variable.bounds == (0, 1) else pyo.Integers


def finite(bound: float) -> float | None:
    """As Pyomo has a bound."""
    return bound if math.isfinite(bound) else None


def _add(block: Any, name: str, component: Any) -> Any:
    # A dot would make Pyomo quote the name, and read badly in a file.
    name = name.replace(".", "_").replace("[", "_").replace("]", "").replace(",", "_")
    free, copy = name, 1
    while hasattr(block, free):
        copy += 1
        free = f"{name}_{copy}"
    block.add_component(free, component)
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


def as_components(members: Iterable[tuple[Hashable, Hashable]]) -> list[dict[Hashable, int]]:
    """From each member's component and index: for each component, the members' positions by index.

    The two sides of a ranged constraint may share both, and then go to two components.
    """
    groups: dict[Hashable, dict[Hashable, int]] = defaultdict(dict)
    for position, (component, index) in enumerate(members):
        copy = 0
        while index in groups[component, copy]:
            copy += 1
        groups[component, copy][index] = position
    return list(groups.values())


def _declare(
    kind: type,
    items: Sequence[Variable | Constraint],
    scopes: Mapping[str, Any],
    relations: Sequence[Any] = (),
) -> list[Any]:
    """A component for each family in each scope; returns the member for each item."""
    keys = [((item.scope, item.family, is_internal(item.name)), item.index) for item in items]
    members: list[Any] = [None] * len(items)
    for group in as_components(keys):
        first = items[min(group.values())]
        sets = [] if list(group) == [None] else [pyo.Set(initialize=list(group), dimen=None)]
        if relations:
            data = {index: relations[position] for index, position in group.items()}
            component = kind(*sets, rule=data) if sets else kind(expr=data[None])
        else:
            component = kind(*sets)
        _add(scopes[first.scope], first.family, component)
        for index, position in group.items():
            members[position] = component[index]
    return members
