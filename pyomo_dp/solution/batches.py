"""Values, actions and slopes for a DataFrame with a row per state, solved a stage at a time."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

from ..common.arrays import Floats
from ..common.distinct import distinct_rows
from ..common.errors import warn
from ..recursion.edges.proof import doubtful
from ..recursion.solved import Solved
from .decide import actions_ignore_memory
from .infeasibility import restriction_note, warn_if_doubtful
from .reports import shown_actions
from .rows import InputFrame, Part, aligned_noise, read_noise, read_states, stage_rows
from .sensitivity import slopes
from .simulation import Simulator


class FrameQuery:
    """All the rows are checked before any is solved, and there is at most one warning."""

    def __init__(self, solved: Solved, frame: pd.DataFrame, stage: Hashable | None) -> None:
        self._solved, self._problem = solved, solved.problem
        self._table = InputFrame(frame, self._problem, "states")
        self._rows = stage_rows(self._table, self._problem, stage)
        self._stage = self._problem.stages[self._problem.position(stage)]
        self._has_warned = False

    def values(self) -> pd.Series:
        costs = np.empty(len(self._table.index))
        for part in self._parts():
            costs[part.rows] = self._costs(part)
        return pd.Series(self._problem.sense * costs + 0.0, self._table.index, name="value")

    def actions(self, simulator: Simulator, noise: object) -> pd.DataFrame:
        problem, table = self._problem, self._table
        if isinstance(noise, pd.DataFrame):
            noise = aligned_noise(noise, table, problem)
        parts = self._parts(for_actions=True, holds_noise=noise is table)
        stages = [problem.stages[part.t] for part in parts] or [self._stage]
        situations = [read_noise(noise, table, problem.stages[part.t], part) for part in parts]
        names = list(dict.fromkeys(name for stage in stages for name in stage.action_names))
        columns = {name: column for column, name in enumerate(names)}
        found = np.full((len(table.index), len(names)), np.nan)
        for part, stage, own in zip(parts, stages, situations, strict=False):
            if stage.actions:
                actions = shown_actions(stage, simulator.act(part.t, own))
                self._look_into(part, actions)
            else:
                actions = shown_actions(stage, np.empty((len(part.rows), 0)))
                actions[np.isinf(self._costs(part))] = np.nan
            found[part.rows[:, None], [columns[name] for name in stage.action_names]] = actions
        return pd.DataFrame(found, table.index, names)

    def slopes(self, for_slopes: Solved) -> pd.DataFrame:
        found = np.empty((len(self._table.index), len(self._stage.states)))
        for part in self._parts():
            for memory in set(part.memories.tolist()):
                own = part.memories == memory
                first, which = distinct_rows(part.states[own])
                states = part.states[own][first]
                found[part.rows[own]] = slopes(for_slopes, part.t, states, memory)[which]
            self._look_into(part, found[part.rows])
        signed = self._problem.sense * found + 0.0
        return pd.DataFrame(signed, self._table.index, list(self._stage.state_names))

    def _parts(self, for_actions: bool = False, holds_noise: bool = False) -> list[Part]:
        table, parts = self._table, []
        holds_noise = holds_noise or table.is_simulation
        for t, rows in self._rows:
            operator = self._problem.operators[t]
            forgets = for_actions and operator.stage.actions and actions_ignore_memory(operator)
            parts.append(read_states(table, self._solved, t, rows, not forgets, holds_noise))
        for part in parts:
            if note := restriction_note(self._solved, part.t, part.states):
                warn(note)
                self._has_warned = True
                break
        return parts

    def _costs(self, part: Part) -> Floats:
        first, which = distinct_rows(part.states)
        values = self._solved.sweep(part.t, part.states[first]).values
        costs = values[which, part.memories]
        if not self._has_warned and len(rows := np.flatnonzero(np.isinf(costs))):
            asked = np.zeros((len(rows), values.shape[1]))
            asked[np.arange(len(rows)), part.memories[rows]] = np.inf
            rows = rows[doubtful(self._solved, part.t, part.states[rows], asked).any(axis=1)]
            if len(rows):
                row = rows[0]
                warn_if_doubtful(self._solved, part.t, part.states[row], int(part.memories[row]))
                self._has_warned = True
        return costs

    def _look_into(self, part: Part, answers: Floats) -> None:
        """Warn if the rows without an answer may owe that to the grid."""
        failed = np.flatnonzero(np.isnan(answers).all(axis=1))
        if len(failed) and not self._has_warned:
            self._costs(Part(part.t, part.rows[failed], part.states[failed], part.memories[failed]))
