"""The transformations "dp.convex" and "dp.local"."""

import contextlib
import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.config import ConfigDict, ConfigValue, document_kwargs_from_configdict
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import ScalarVar

from ..algebra.evaluation import evaluate
from ..common.arrays import Floats
from ..common.errors import ModelError, unknown_name
from ..common.names import by_member
from ..grids import Grid, make_grid
from ..modelling.risk import checked_discount, checked_risk
from ..stage.markov import previous_laws
from ..stage.model import is_internal
from ..stage.query import read_state
from ..stage.read import BlockReader
from .cases import Cases
from .literal import full_program
from .program import Program
from .render import Subproblem, render


class _Generated(NamedTuple):
    program: Program
    sense: int
    state: dict[str, float]
    live: list[str]  # the states that are variables of the program, and not numbers in it


class _BellmanTransformation(pyo.Transformation):
    method: str

    CONFIG = ConfigDict("dp")
    for _option, _default, _description in (
        ("grid", None, "The next state's nodes: points per axis, or a dict of counts and points"),
        ("values", 0, "The next value: an expression in the states, or an array over the nodes"),
        ("state", None, "The state, by name. A State that is left out must be fixed, and is live"),
        ("discount", 1, "The factor on the next value"),
        ("risk", None, "A dp.CVaR, to act in place of the mean"),
    ):
        CONFIG.declare(_option, ConfigValue(default=_default, description=_description))

    def _create_using(self, model: Any, **options: Any) -> Any:
        # Read before cloning, since `values` is written in the original's variables.
        generated = self._generate(model, options)
        if isinstance(model, pyo.Model):
            # A model of the user's own class keeps that class, and its way of writing files.
            is_plain = type(model) is pyo.ConcreteModel
            copy = Subproblem.copy_of(model) if is_plain else model.clone()
            return self._install(copy, generated)
        alone = Subproblem(name=model.name)
        variables = render(generated.program, alone, generated.sense).variables
        for name in generated.live:
            variables[generated.program.columns[name]].fix(generated.state[name])
        return alone

    @document_kwargs_from_configdict(CONFIG)
    def _apply_to(self, model: Any, **options: Any) -> None:
        """Replace the stage's constraints and objective by the program of one state."""
        self._install(model, self._generate(model, options))

    def _generate(self, model: Any, options: Mapping[str, Any]) -> _Generated:
        if not isinstance(model, BlockData):
            raise ModelError(f"dp.{self.method} transforms one block, and '{model}' is not one.")
        for option in options:
            if option not in self.CONFIG:
                raise unknown_name("option", option, self.CONFIG.keys())
        config = {name: options.get(name, self.CONFIG[name]) for name in self.CONFIG}
        reader = BlockReader(model, allow_fixed_states=True)
        stage = reader.stage
        previous = previous_laws(stage.outcomes.markov, None, 0)
        names = [*stage.state_names, *(member for law in previous for member in law.members)]
        given = {} if config["state"] is None else by_member(config["state"], names, "State")
        members, left_out = _variables(model), [n for n in stage.state_names if n not in given]
        live = {name: members[name].value for name in left_out if members[name].fixed}
        state, memory = read_state(stage, previous, given | live)
        grid = make_grid(config["grid"], stage.terminal_states, stage.turns)
        values = _values(reader, grid, config["values"])
        remembered = stage.outcomes.markov if len(values) > 1 else ()
        case = Cases(stage.outcomes, remembered, checked_risk(config["risk"])).whole(memory)
        discount = checked_discount(config["discount"])
        program = full_program(stage, case, state, grid, values, self.method, discount, live=live)
        named = dict(zip(stage.state_names, state.tolist(), strict=True))
        return _Generated(program, stage.sense, named, list(live))

    @staticmethod
    def _install(model: Any, generated: _Generated) -> Any:
        kinds = pyo.Constraint, pyo.SOSConstraint, pyo.Objective
        for row in list(model.component_data_objects(kinds, active=True)):
            row.deactivate()
        members = _variables(model)
        for name, value in generated.state.items():
            if name not in generated.live:
                # It is a number in the program. The bounds say that refixing will not move it.
                members[name].bounds = value, value
            members[name].fix(value)
        existing = {
            variable.name: members[variable.name]
            for variable in generated.program.variables
            if not is_internal(variable.name)
        }
        block = pyo.Block(concrete=True)
        model.add_component(unique_component_name(model, "dp"), block)
        render(generated.program, block, generated.sense, existing)
        _introduce_to_scip(existing.values())
        return model


def _variables(model: Any) -> dict[str, Any]:
    """By their names in the stage, not all of which `find_component` can parse."""
    members = model.component_data_objects(pyo.Var)
    return {own.getname(fully_qualified=True, relative_to=model): own for own in members}


def _introduce_to_scip(variables: Iterable[Any]) -> None:
    """Pyomo's interfaces to SCIP know a Var by its exact class, and refuse a scalar NextState."""
    with contextlib.suppress(ImportError):  # the table is private, and may go
        from pyomo.contrib.solver.solvers.scip.base import _operator_map

        for kind in {type(variable) for variable in variables}:
            _operator_map.setdefault(kind, _operator_map[ScalarVar])


def _values(reader: BlockReader, grid: Grid, given: object) -> Floats:
    """Costs, with a row per outcome of the Markov noise if they depend on it."""
    stage = reader.stage
    if isinstance(given, Real) or hasattr(given, "is_expression_type"):
        term = reader.function_of_state(given, "values")
        inputs = dict(zip(stage.state_names, grid.points().T, strict=True))
        costs = evaluate([stage.sense * term], inputs, len(grid)).T
        return np.nan_to_num(costs, nan=np.inf, posinf=np.inf)
    tables = math.prod(len(law) for law in stage.outcomes.markov)
    try:
        costs = stage.sense * np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise ModelError("values must be an expression in the states, or an array.") from None
    shapes = [grid.shape, (len(grid),)]
    if costs.shape not in shapes + [(tables, *shape) for shape in shapes]:
        raise ModelError(f"values has shape {costs.shape}, and the grid {grid.shape}.")
    if not (costs > -np.inf).all():
        worst = stage.sense * math.inf
        raise ModelError(f"values must be finite, or {worst} at an infeasible node; never NaN.")
    return costs.reshape(-1, len(grid))


@pyo.TransformationFactory.register(
    "dp.convex", doc="One state's Bellman program, with weights over the whole grid."
)
class ConvexTransformation(_BellmanTransformation):
    """The paper's operator T-hat at one state."""

    method = "convex"


@pyo.TransformationFactory.register(
    "dp.local", doc="One state's Bellman program, with weights on one cell, chosen by binaries."
)
class LocalTransformation(_BellmanTransformation):
    """The paper's operator T-tilde at one state."""

    method = "local"
