"""The paper's full program at one state, with every outcome and every weight written out."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from ..algebra.term import add, symbol
from ..common import limits
from ..common.arrays import Floats
from ..common.errors import ModelError
from ..grids import Grid, Nodes
from ..stage.model import Constraint, Stage, Variable, internal
from .cases import Case
from .convex import Support, with_weights
from .formulate import formulate
from .lifting import for_solvers
from .local import with_cells
from .program import Program
from .switched import at_state

# Solvers and writers want a variable in every row, and a fixed State is none to them.
_NO_SLACK = Variable(lower=0, upper=0, **internal("no_slack"))


def full_program(
    stage: Stage,
    case: Case,
    state: Floats,
    nodes: Nodes,
    values: Floats,
    method: str,
    discount: float,
    actions: Mapping[str, Floats] | None = None,
    live: Collection[str] = (),
) -> Program:
    """`values` has a row per memory of the next stage. `actions` confines those that it names.

    The `live` states stay in the program, as variables for the caller to fix. It then holds for
    any values of theirs.
    """
    if case.layout.picks:
        stage, case = at_state(stage, case, state, live)
    stage = for_solvers(_restricted(stage, actions or {}), with_jumps=method == "local")
    noise = stage.outcomes.values[case.outcomes]
    program = formulate(stage, case.layout, discount, case.risk)
    numbers = np.concatenate([state, case.parameters(noise)])
    program = _at(program, numbers, [own for own in stage.states if own.name in live])
    if method == "local":
        assert isinstance(nodes, Grid)
        return with_cells(program, nodes, [values[table] for table in case.tables])
    check_weights_may_mix(stage)
    count = len(nodes) * len(case.tables)
    limits.check(count, limits.WEIGHTS, "Weights in the full program", "Use a coarser grid.")
    points, supports = nodes.points(), {}
    for table in set(case.tables):
        feasible = np.flatnonzero(np.isfinite(values[table]))
        supports[table] = Support(feasible, np.column_stack([points, values[table]])[feasible])
    return with_weights(program, [supports[table] for table in case.tables])


def _at(program: Program, numbers: Floats, live: list[Variable]) -> Program:
    """With numbers for all its parameters but the `live` ones, which become variables."""
    if not live:
        return program.at(numbers)
    names = {state.name for state in live}
    is_given = np.array([name not in names for name in program.parameters], dtype=bool)
    # Beyond its bounds, nothing that was worked out from them would hold.
    rows = [
        Constraint(body=symbol(s.name), lower=s.lower, upper=s.upper, **internal("domain", s.name))
        for s in live
    ]
    rows += [row for row in program.conditions if row.body.symbols & names]
    # One without bounds asks that a term be defined, and Pyomo raises an error where it is not.
    rows = [row for row in rows if math.isfinite(row.lower) or math.isfinite(row.upper)]
    program = replace(
        program.extended([*live, _NO_SLACK], rows),
        parameters=tuple(name for name in program.parameters if name not in names),
        conditions=tuple(row for row in program.conditions if not row.body.symbols & names),
    ).at(numbers[is_given])
    slack = symbol(_NO_SLACK.name)
    rows = [replace(r, body=r.body + slack) if r.body.symbols <= names else r for r in program.rows]
    return replace(program, rows=tuple(rows))


def check_weights_may_mix(stage: Stage) -> None:
    for state in stage.states:
        if state.integer or state.name in stage.turns:
            raise ModelError(
                f"State '{state.name}' is {'integer' if state.integer else 'periodic'}, and the "
                "convex method would mix its distant nodes. Use the local method."
            )


def _restricted(stage: Stage, actions: Mapping[str, Floats]) -> Stage:
    """A binary choice among the listed values of each action."""
    choices, rows = [], []
    for action in (a for a in stage.actions if a.name in actions):
        listed = actions[action.name].tolist()
        namings = [internal("choice", (action.name, k)) for k in range(len(listed))]
        own = [replace(action, lower=0, upper=1, integer=True, **naming) for naming in namings]
        picked = add(value * symbol(c.name) for value, c in zip(listed, own, strict=True))
        count = add(symbol(choice.name) for choice in own)
        miss = picked - symbol(action.name)
        rows += [
            Constraint(body=miss, lower=0, upper=0, **internal("listed", action.name)),
            Constraint(body=count, lower=1, upper=1, **internal("one_choice", action.name)),
        ]
        choices += own
    return replace(
        stage, actions=(*stage.actions, *choices), constraints=(*stage.constraints, *rows)
    )
