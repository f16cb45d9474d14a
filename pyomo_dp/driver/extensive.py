"""`dp.extensive`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo

from ..common.errors import ModelError
from ..modelling.risk import CVaR
from ..recursion.problem import Problem
from ..recursion.terminal import TerminalTerm
from ..solution.solution import Solution
from ..stage.query import read_state
from ..stage.sequence import read_stages
from ..transformations.extensive.model import extensive_form
from ..transformations.extensive.tree import Step
from .arguments import read_risks, read_terminal
from .discounts import read_discounts
from .probing import probe


def extensive(
    stages: Any,
    start: Mapping[str, Any],
    *,
    horizon: int | None = None,
    terminal: Any = None,
    discount: Any = 1,
    risk: CVaR | Mapping[Any, CVaR | None] | None = None,
) -> pyo.ConcreteModel:
    """The whole scenario tree from the state `start`, as one Pyomo model for any solver.

    The optimum of its `objective` is the true one, with no grid. `model.stage[label]` has the
    stage's components under their own names, indexed first by a node of the tree. The other
    arguments are those of `dp.solve`, and a State may lack a bound.

    A tree of more than 500,000 nodes or 10 million coefficients is refused.
    """
    if horizon == math.inf:
        raise ModelError(
            "An endless horizon has no finite scenario tree. Give dp.extensive a number of stages, "
            "or use dp.solve."
        )
    if isinstance(terminal, Solution):
        raise ModelError(
            "dp.extensive takes no Solution as terminal, since that has no finite tree of its own. "
            "Give an expression, or list the Solution's stages after these."
        )
    sequence = read_stages(stages, horizon, allow_unbounded_states=True)
    problem = Problem(
        sequence.stages,
        sequence.labels,
        read_terminal(sequence, terminal),
        read_discounts(discount, sequence.labels, sequence.endless),
        read_risks(sequence, risk),
    )
    assert isinstance(problem.terminal, TerminalTerm)
    point, memory = read_state(problem.stages[0], problem.previous[0], start)
    steps = [
        Step(
            stage, problem.labels[t], problem.remembered(t), problem.discounts[t], problem.risks[t]
        )
        for t, stage in enumerate(problem.stages)
    ]
    tree = extensive_form(steps, problem.terminal.cost, point.tolist(), memory)
    probe(problem, sequence, start)
    return tree
