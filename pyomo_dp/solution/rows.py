"""Read a DataFrame with a row per state, and one with the noise of each, into numbers.

Columns are named as in `simulate` and `to_frame`, and a named level of the index counts as one.
The other columns of those tables are passed over, and any that is not theirs is refused.
"""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..common.arrays import Floats, Ints
from ..common.errors import ModelError, listing, unknown_name
from ..modelling.laws import Law, finite_array
from ..recursion.problem import Problem
from ..recursion.solved import Solved
from ..stage.model import Stage
from ..stage.query import read_state
from .prices import is_price_column
from .reports import reported_names
from .shortcut import plain_ranges
from .situations import Situations, observed, situations

_OWN_COLUMNS = ("run", "stage", "period", "cumulative", "value", "policy_value")
_PLAINLY_BEYOND = 1e-3  # of a turn; a value that is nearer to a bound may stand for it


class Part(NamedTuple):
    """The rows of one stage."""

    t: int
    rows: Ints
    states: Floats
    memories: Ints


class InputFrame:
    """A user's DataFrame, read by column. `what` it holds is "states" or "noise"."""

    def __init__(self, frame: pd.DataFrame, problem: Problem, what: str) -> None:
        self.frame, self.index, self.what = frame, frame.index, what
        if frame.columns.has_duplicates:
            twice = frame.columns[frame.columns.duplicated()][0]
            raise ModelError(f"The table of {what} has the column {twice!r} twice.")
        self._levels = [name for name in frame.index.names if name is not None]
        self._names = {*frame.columns, *self._levels}
        self._arrays: dict[str, NDArray[Any]] = {}
        self._components = self._checked_names(problem)
        # Its noise is that of each row's own stage, and is there whether it was observed or not.
        self.is_simulation = all(map(self.has_own, ("run", "stage"))) or self.has_own("cumulative")

    def has_own(self, name: str) -> bool:
        """Whether it has this one of the tables' own columns, and not just a component so named."""
        return name in self._names and (name not in self._components or f"{name}_" in self._names)

    def column_of(self, component: str) -> str | None:
        shifted = f"{component}_"
        if component in _OWN_COLUMNS and shifted in self._names - self._components:
            return shifted
        return component if component in self._names else None

    def __getitem__(self, column: str) -> NDArray[Any]:
        if column not in self._arrays:
            is_column = column in self.frame.columns
            values = self.frame[column] if is_column else self.index.get_level_values(column)
            is_plain = values.dtype.kind in "biuf"
            self._arrays[column] = values.to_numpy(dtype=None if is_plain else object)
        return self._arrays[column]

    def entries(self, column: str, rows: Ints) -> NDArray[Any]:
        values = self[column][rows]
        if (missing := pd.isna(values)).any():
            with self.in_row(rows[missing.argmax()]):
                raise ModelError(f"'{column}' is NaN or missing.")
        return values

    def numbers(self, column: str, rows: Ints, law: Law | None = None) -> Floats:
        """Those of a State, or else of a member of this law."""

        def read(values: Any) -> Floats:
            return law.numbers(values) if law else finite_array(values, f"The value of '{column}'")

        values = self.entries(column, rows)
        try:
            return read(values)
        except ModelError:
            for row, value in zip(rows, values.tolist(), strict=True):
                with self.in_row(row):
                    read(value)
            raise

    @contextlib.contextmanager
    def in_row(self, row: int) -> Iterator[None]:
        try:
            yield
        except ModelError as error:
            [label] = self.index[row : row + 1].tolist()
            raise ModelError(f"In row {label!r} of the {self.what}: {error}") from None

    def _checked_names(self, problem: Problem) -> set[str]:
        """Refuse a column that may be a misspelling. Returns the components' names."""
        components: set[str] = set()
        known = set(_OWN_COLUMNS)
        strange = [name for name in self.frame.columns if not is_price_column(name)]
        for stage, previous in zip(problem.stages, problem.previous, strict=True):
            earlier = [
                member for law in previous for own in _namings(law) for member in own.members
            ]
            components |= {*stage.state_names, *stage.outcomes.members, *earlier}
            components.update(reported_names(stage))
            known |= components | {f"previous_{member}" for member in earlier}
            known |= {f"{name}_" for name in components.intersection(_OWN_COLUMNS)}
            strange = [name for name in strange if name not in known]
            if not strange:
                return components
        first = problem.stages[0]
        usual = first.state_names if self.what == "states" else first.outcomes.members
        choices = [*usual, *sorted(known.difference(usual))]
        raise ModelError(
            f"{unknown_name('column', strange[0], choices)} Leave other columns out of the "
            f"table of {self.what}."
        )


def stage_rows(
    table: InputFrame, problem: Problem, stage: Hashable | None
) -> list[tuple[int, Ints]]:
    """Each stage's position and rows. Without a column for it, all rows are of one stage."""
    asked = problem.position(stage)
    rows = np.arange(len(table.index))
    if not len(rows):
        return []
    if not table.has_own("stage"):
        return [(asked, rows)]
    codes, labels = pd.factorize(table.entries("stage", rows))
    found = []
    for label, own in zip(labels.tolist(), _rows_by_code(codes), strict=True):
        with table.in_row(own[0]):
            t = problem.position(label)
            if stage is not None and t != asked:
                raise ModelError(
                    f"Its stage is {label!r}, but stage={stage!r} is asked for. Leave out the "
                    "argument, or the column."
                )
        found.append((t, own))
    return found


def read_states(
    table: InputFrame, solved: Solved, t: int, rows: Ints, memory_matters: bool, holds_noise: bool
) -> Part:
    """With `holds_noise`, a column that is named like a Noise has the stage's own outcome."""
    problem, stage = solved.problem, solved.written[t]
    states = _points(table, stage, rows)
    try:
        states = solved.within_reach(t, states)
    except ModelError:
        row = int(solved.covers(t, states).all(axis=1).argmin())
        with table.in_row(rows[row]):
            solved.within_reach(t, states[row])
        raise
    solved.check_entries(t, states)
    memories = np.zeros(len(rows), dtype=np.int64)
    for law in problem.previous[t]:
        columns = _previous_columns(table, law, holds_noise)
        if columns:
            positions = _previous_outcomes(table, stage, law, columns, rows, states[0])
        elif len(law) == 1 or (holds_noise and not memory_matters):
            positions = np.zeros(len(rows), dtype=np.int64)
        else:
            raise _lacks_previous(law, holds_noise)
        memories = memories * len(law) + positions
    return Part(t, rows, states, memories)


def _points(table: InputFrame, stage: Stage, rows: Ints) -> Floats:
    columns = {name: table.column_of(name) for name in stage.state_names}
    if missing := [name for name, column in columns.items() if column is None]:
        raise ModelError(f"The table of states needs a column for {listing(missing)}.")
    given = np.column_stack([table.numbers(column, rows) for column in columns.values() if column])
    points, is_plain = given + 0.0, np.ones(len(rows), dtype=bool)
    for values, state, plain in zip(points.T, stage.states, plain_ranges(stage), strict=True):
        if state.name in stage.turns:
            width = state.upper - state.lower
            outside = np.maximum(state.lower - values, values - state.upper)
            beyond = (outside > _PLAINLY_BEYOND * width) | (values == state.upper)
            values[beyond] = state.lower + (values[beyond] - state.lower) % width
        is_plain &= (plain.lower <= values) & (values <= plain.upper)
        if state.integer:
            is_plain &= values == values.round()
    # The others are off by rounding, or else refused.
    for row in np.flatnonzero(~is_plain):
        with table.in_row(rows[row]):
            points[row], _ = read_state(stage, (), dict(zip(columns, given[row], strict=True)))
    return points


def _namings(law: Law) -> list[Law]:
    return [law, law.synonyms] if law.synonyms else [law]


def _previous_columns(table: InputFrame, law: Law, holds_noise: bool) -> dict[str, str]:
    """By member: `previous_NAME` as in `to_frame`, or else `NAME` as in a single query."""
    members = [member for own in _namings(law) for member in own.members]
    found = {member: table.column_of(f"previous_{member}") for member in members}
    if not any(found.values()) and not holds_noise:
        found = {member: table.column_of(member) for member in members}
    return {member: column for member, column in found.items() if column}


def _previous_outcomes(
    table: InputFrame, stage: Stage, law: Law, columns: dict[str, str], rows: Ints, point: Floats
) -> Ints:
    entries = {member: table.entries(column, rows) for member, column in columns.items()}
    codes = np.zeros(len(rows), dtype=np.int64)
    for values in entries.values():
        own, distinct = pd.factorize(values)
        codes, _ = pd.factorize(codes * len(distinct) + own)
    state = dict(zip(stage.state_names, point, strict=True))
    positions = np.empty(len(rows), dtype=np.int64)
    for alike in _rows_by_code(codes):
        outcome = {member: values[alike[0]] for member, values in entries.items()}
        with table.in_row(rows[alike[0]]):
            _, positions[alike] = read_state(stage, [law], state | outcome)
    return positions


def _lacks_previous(law: Law, holds_noise: bool) -> ModelError:
    member = law.members[0]
    needed = (
        f"'{law.name}' is Markov, so the table of states needs its previous outcome, in a column "
        f"'previous_{member}'"
    )
    if not holds_noise:
        return ModelError(f"{needed} or '{member}'.")
    return ModelError(
        f"{needed}. Here '{member}' is the outcome within each row's stage; for a simulation, "
        f"groupby('run')[{member!r}].shift() gives the one before."
    )


def aligned_noise(noise: pd.DataFrame, states: InputFrame, problem: Problem) -> InputFrame:
    """With its rows in the order of the states'."""
    if noise is states.frame:
        return states
    index = states.index
    if not noise.index.equals(index):
        if not (noise.index.is_unique and index.is_unique):
            raise ModelError(
                "The noise and the states have different indexes, with labels that repeat, so "
                "their rows cannot be matched."
            )
        for own, other, lacking in ((index, noise.index, "noise"), (noise.index, index, "states")):
            others = set(other.tolist())
            if unmatched := [label for label in own.tolist() if label not in others]:
                raise ModelError(
                    f"The table of {lacking} has no row {unmatched[0]!r}. The noise and the states "
                    "need the same index."
                )
        noise = noise.iloc[noise.index.get_indexer(index)]
    return InputFrame(noise, problem, "noise")


def read_noise(noise: object, states: InputFrame, stage: Stage, part: Part) -> Situations:
    """`noise` is an InputFrame, or else is for all the rows as it would be for a single query."""
    outcomes, columns = stage.outcomes, {}
    if isinstance(noise, InputFrame):
        table, first = noise, {}
        for law in outcomes.laws:
            if not law.observed and (table.is_simulation or table is states):
                continue
            for member in law.members:
                if column := table.column_of(member):
                    columns[member] = table.numbers(column, part.rows, law)
                    first[member] = law.shown(columns[member][:1]).item()
        noise = first
    # One row of each memory has the checks of a single query, and settles what is not given.
    values = np.empty((len(part.rows), len(outcomes.members)))
    for memory in set(part.memories.tolist()):
        values[part.memories == memory] = observed(stage, part.states[0], memory, noise).noise
    for member, column_values in columns.items():
        values[:, outcomes.members.index(member)] = column_values
    given = {law.name: values[:, outcomes.columns(law)] for law in outcomes.laws}
    return situations(outcomes, part.states, part.memories, given, generator=None)


def _rows_by_code(codes: Ints) -> Sequence[Ints]:
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
