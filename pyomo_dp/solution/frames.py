"""The nodes of a solution as a table."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..common import limits
from ..common.arrays import Floats, Ints
from ..grids import GridWithPoints
from ..recursion.solved import Solved
from ..stage.model import Stage
from .decide import Decider
from .infeasibility import warn_if_any_doubtful
from .reports import shown_actions
from .simulation import apart_from
from .situations import Situations

Column = NDArray[np.generic]  # numbers, or words

_TAKEN = ("stage", "value", "policy_value")


def node_frame(
    solved: Solved,
    positions: Sequence[int],
    actions: bool,
    more: Mapping[str, Sequence[Floats]] | None = None,
) -> pd.DataFrame:
    """`more` has further costs, with an array like the values for each stage."""
    problem = solved.problem
    signals = _all_signals(solved, positions, actions)
    cells = 0
    for t in positions:
        width = len(signals[t].memory) * len(problem.stages[t].action_names)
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
    parts = [_stage_columns(solved, t, signals[t], actions, costs) for t in positions]
    lengths = [len(part["value"]) for part in parts]
    labels = pd.Index([problem.labels[t] for t in positions], tupleize_cols=False)
    names = dict.fromkeys(name for part in parts for name in part)
    columns = {name: _joined([part.get(name) for part in parts], lengths) for name in names}
    return pd.DataFrame({"stage": labels.repeat(lengths), **columns}, copy=False)


def _joined(pieces: Sequence[Column | None], lengths: Sequence[int]) -> Column:
    """With NaN for the stages that lack the column."""
    filled = [
        np.full(length, np.nan) if piece is None else piece
        for piece, length in zip(pieces, lengths, strict=True)
    ]
    are_numbers = all(piece.dtype == float for piece in filled)
    return np.concatenate(filled, dtype=float if are_numbers else object)


class _Signals(NamedTuple):
    memory: Ints
    outcome: Ints


def _all_signals(solved: Solved, positions: Sequence[int], actions: bool) -> dict[int, _Signals]:
    shared: dict[Hashable, _Signals] = {}
    found = {}
    for t in positions:
        stage = solved.problem.stages[t]
        if (key := stage.outcomes.chances) not in shared:
            memories = np.arange(len(stage.outcomes.probabilities))
            shared[key] = _signals(stage) if actions else _Signals(memories, 0 * memories)
        found[t] = shared[key]
    return found


def _signals(stage: Stage) -> _Signals:
    """Each memory with each observed outcome that can follow it, as one of its joint outcomes."""
    outcomes = stage.outcomes
    memory, outcome = np.nonzero(outcomes.probabilities)
    signal = outcomes.signal[outcome] if stage.actions else 0
    _, first = np.unique(memory * len(outcomes.signal) + signal, return_index=True)
    return _Signals(memory[first], outcome[first])


def _stage_columns(
    solved: Solved, t: int, signals: _Signals, actions: bool, costs: Mapping[str, Sequence[Floats]]
) -> dict[str, Column]:
    problem, table = solved.problem, solved.tables[t]
    stage, outcomes = problem.stages[t], problem.stages[t].outcomes
    order = np.arange(len(table.nodes))
    if isinstance(table.nodes, GridWithPoints):
        order = np.lexsort(table.nodes.points().T[::-1])
    node = np.repeat(order, len(signals.memory))
    memory, outcome = np.tile(signals, len(order))
    states = table.nodes.points()[node]
    operator = problem.operators[t]
    if actions and stage.actions and operator.weigher:
        # An infeasible node keeps its rows, so that it shows.
        kept = operator.weigher.can_be_seen(states, outcome) | np.isinf(table.values[memory, node])
        node, memory, outcome, states = node[kept], memory[kept], outcome[kept], states[kept]
    before: dict[str, Column] = dict(zip(stage.state_names, states.T, strict=True))
    for law, earlier in zip(outcomes.markov, problem.previous[t], strict=True):
        values = earlier.shown(earlier.outcomes[outcomes.table_rows(law, memory, memory)])
        before |= {
            f"previous_{member}": column
            for member, column in zip(earlier.members, values.T, strict=True)
        }
    after: dict[str, Column] = {}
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
    return {
        **{apart_from(_TAKEN, name): column for name, column in before.items()},
        **{name: problem.sense * own[t][memory, node] + 0.0 for name, own in costs.items()},
        **{apart_from(_TAKEN, name): column for name, column in after.items()},
    }


def _actions(solved: Solved, t: int, found: Situations, values: Floats) -> Floats:
    """Solved again on request, since keeping them all could take gigabytes."""
    problem, stage = solved.problem, solved.problem.stages[t]
    rows = np.flatnonzero(np.isfinite(values))
    table = np.full((len(values), len(stage.action_names)), np.nan)
    actions = np.empty((len(rows), 0))
    if stage.actions and len(rows):
        decider = Decider(problem.operators[t])
        actions = decider.act(found[rows], solved.future_for_actions(t), problem.labels[t])
    if len(rows):
        table[rows] = shown_actions(stage, actions)
    return table
