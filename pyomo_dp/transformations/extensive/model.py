"""Put the levels together into one Pyomo model."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from ...algebra.term import Term
from ...stage.model import Stage
from ..render import Subproblem
from .chances import add_chances, cost_ranges
from .components import column, own_naming
from .copies import Copies
from .objective import Objective
from .prototypes import prototypes
from .tree import Step, check_size, levels


def extensive_form(
    steps: Sequence[Step], terminal: Term, start: Sequence[float], memory: int
) -> Subproblem:
    """`terminal` is a cost, in the last stage's States."""
    check_size(steps, memory)
    sense = steps[0].stage.sense
    model = Subproblem(name="extensive")
    model.stages = pyo.Set(initialize=[step.label for step in steps], dimen=None)
    model.stage = pyo.Block(model.stages)
    blocks = list(model.stage.values())
    steps = [*steps, Step(_as_a_stage(terminal, steps[-1].stage), "terminal")]
    if not terminal.is_zero():
        model.terminal = pyo.Block()
        blocks.append(model.terminal)

    objective, chances = Objective(sense), np.ones(1)
    states = [column([value], 1) for value in start]
    stages = [step.stage for step in steps]
    forms = list(itertools.islice(prototypes(stages, start), len(blocks)))
    spans = cost_ranges(forms, steps)
    with PauseGC():
        for block, step, prototype, span, level in zip(
            blocks, steps, forms, spans, levels(steps, memory), strict=False
        ):
            copies = Copies(block, prototype, level, states)
            copies.add_rows()
            own = add_chances(copies)
            objective.add(copies, own, copies.add_objective(), step, span)
            chances, naming = chances[level.parent] * own.values, own_naming("probability")
            if chances.dtype == object:
                copies.components.expressions([naming], [chances])
            else:
                copies.components.parameters([naming], [chances.tolist()])
            states = copies.next_states
        goal = objective.finish()
    model.objective = pyo.Objective(expr=goal, sense=pyo.minimize if sense > 0 else pyo.maximize)
    return model


def _as_a_stage(terminal: Term, last: Stage) -> Stage:
    """One that decides nothing."""
    states = tuple(state.between(-np.inf, np.inf) for state in last.states)
    return Stage(
        states,
        next_states=(),
        actions=(),
        recourse=(),
        constraints=(),
        cost=terminal,
        sense=last.sense,
    )
