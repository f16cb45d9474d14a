"""`dp.extensive`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo

from ..algebra.term import Term, walk
from ..common.errors import ModelError, warn
from ..modelling.risk import CVaR
from ..recursion.entries import check_entries
from ..recursion.problem import Problem
from ..recursion.start import with_bounds
from ..recursion.terminal import TerminalTerm
from ..solution.solution import Solution
from ..stage.model import Stage
from ..stage.query import read_state
from ..stage.sequence import StageSequence, read_stages
from ..transformations.extensive.model import extensive_form
from ..transformations.extensive.tree import Step
from .arguments import read_cover, read_grids, read_risks, read_terminal
from .discounts import read_discounts

_PROBED_NODES = 100  # of the continuous States together, when looking for a missing entry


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
    _check_entries(problem, sequence, start, problem.terminal.cost)
    return tree


def _check_entries(problem: Problem, sequence: StageSequence, start: object, end: Term) -> None:
    """As dp.solve does from a start. The tree, too, takes a missing entry for infeasible."""
    stages = list(dict.fromkeys(problem.stages))
    roots = ([stage.cost, *(row.body for row in stage.constraints)] for stage in stages)
    last = problem.stages[-1]
    ending = replace(last, states=last.terminal_states)
    grids = []
    if any(map(_may_miss, stages, roots)) or _may_miss(ending, [end]):
        continuous = sum(not state.integer for state in last.states)
        points = max(2, int(_PROBED_NODES ** (1 / continuous))) if continuous else None
        try:
            cover = read_cover(sequence, start)
            bounded = replace(problem, stages=with_bounds(problem.stages, cover.start.bounds))
            problem, grids = bounded, read_grids(bounded, points, cover)
        except ModelError:
            warn(
                "Some Param lacks entries that its index might reach, and the states are too many "
                "to check whether a feasible decision does. Such a decision counts as infeasible."
            )
    check_entries(problem, grids)


def _may_miss(stage: Stage, roots: Sequence[Term]) -> bool:
    """Whether the bounds leave room for a missing key, in a lookup by more than the noise."""
    for term in walk(roots):
        if not term.table or term.symbols <= set(stage.outcomes.members):
            continue
        spans = stage.domain.ranges(term.args)
        if math.isnan(term.table.otherwise) and not term.table.covers(
            [spans[i] for i in term.args]
        ):
            return True
    return False
