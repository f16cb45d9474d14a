"""The nodes of a solution as a table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..algebra.term import evaluate
from ..common import limits
from ..common.arrays import Floats, Ints
from ..grids import GridWithPoints
from ..recursion.solved import Solved
from .decide import Decider, Situations
from .infeasibility import warn_if_any_doubtful
from .simulation import apart_from

_TAKEN = ("stage", "value", "policy_value")


def node_frame(
    solved: Solved,
    positions: Sequence[int],
    actions: bool,
    more: Mapping[str, Sequence[Floats]] | None = None,
) -> pd.DataFrame:
    """`more` has further costs, with an array like the values for each stage."""
    problem = solved.problem
    cells = 0
    for t in positions:
        width = len(_signals(solved, t).memory) * len(problem.stages[t].action_names)
        cells += solved.tables[t].values.size * (width if actions else 1)
    limits.check(
        cells, limits.TABLE_CELLS, "Numbers in the table", "Pass stage=, or actions=False."
    )
    for t in positions:
        table = solved.tables[t]
        if not (infinite := np.isinf(table.values).any(axis=0)).any():
            continue
        states, values = table.nodes.points()[infinite], table.values[:, infinite].T
        if warn_if_any_doubtful(solved, t, states, values):
            break
    costs = {"value": [table.values for table in solved.tables], **(more or {})}
    return pd.concat(
        [_stage_frame(solved, t, actions, costs) for t in positions], ignore_index=True
    )


class _Signals(NamedTuple):
    memory: Ints
    outcome: Ints


def _signals(solved: Solved, t: int) -> _Signals:
    """Each memory with each observed outcome that can follow it, as one of its joint outcomes."""
    stage = solved.problem.stages[t]
    outcomes = stage.outcomes
    memory, outcome = np.nonzero(outcomes.probabilities)
    signal = outcomes.signal[outcome] if stage.actions else 0
    _, first = np.unique(memory * len(outcomes.signal) + signal, return_index=True)
    return _Signals(memory[first], outcome[first])


def _stage_frame(
    solved: Solved, t: int, actions: bool, costs: Mapping[str, Sequence[Floats]]
) -> pd.DataFrame:
    problem, table = solved.problem, solved.tables[t]
    stage, outcomes = problem.stages[t], problem.stages[t].outcomes
    memory, outcome = (
        _signals(solved, t)
        if actions
        else (np.arange(len(table.values)), np.zeros(len(table.values), np.int64))
    )
    order = np.arange(len(table.nodes))
    if isinstance(table.nodes, GridWithPoints):
        order = np.lexsort(table.nodes.points().T[::-1])
    node = np.repeat(order, len(memory))
    memory, outcome = np.tile(memory, len(table.nodes)), np.tile(outcome, len(table.nodes))
    states = table.nodes.points()[node]
    before: dict[str, ArrayLike] = dict(zip(stage.state_names, states.T, strict=True))
    for law, earlier in zip(outcomes.markov, problem.previous[t], strict=True):
        values = earlier.shown(earlier.outcomes[outcomes.table_rows(law, memory, memory)])
        before |= {
            f"previous_{member}": column
            for member, column in zip(earlier.members, values.T, strict=True)
        }
    after: dict[str, ArrayLike] = {}
    if actions:
        noise = outcomes.values[outcome]
        for law in outcomes.seen if stage.actions else ():
            after |= zip(law.members, law.shown(noise[:, outcomes.columns(law)]).T, strict=True)
        found = Situations(
            states, memory, noise, outcomes.index[outcome], np.ones(len(node), dtype=bool)
        )
        after |= zip(
            stage.action_names,
            _actions(solved, t, found, table.values[memory, node]).T,
            strict=True,
        )
    return pd.DataFrame(
        {
            "stage": pd.Index([problem.labels[t]], tupleize_cols=False).repeat(len(node)),
            **{apart_from(_TAKEN, name): column for name, column in before.items()},
            **{name: problem.sense * own[t][memory, node] + 0.0 for name, own in costs.items()},
            **{apart_from(_TAKEN, name): column for name, column in after.items()},
        }
    )


def _actions(solved: Solved, t: int, found: Situations, values: Floats) -> Floats:
    """Solved again on request, since keeping them all could take gigabytes."""
    problem, stage = solved.problem, solved.problem.stages[t]
    rows = np.flatnonzero(np.isfinite(values))
    table, inputs = np.full((len(values), len(stage.action_names)), np.nan), {}
    if stage.actions and len(rows):
        decisions = Decider(problem.operators[t]).decide(
            found[rows], solved.future(t), problem.labels[t], react=False
        )
        inputs = dict(
            zip((variable.name for variable in stage.decisions), decisions.T, strict=True)
        )
    if len(rows):
        table[rows] = evaluate(
            [stage.reports[name] for name in stage.action_names], inputs, len(rows)
        )
    return table
