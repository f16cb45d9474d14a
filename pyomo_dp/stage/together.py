"""Read the blocks of a source, with one reading for all that differ only in numbers."""

from __future__ import annotations

import heapq
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..common.arrays import Floats, Ints, Mask
from ..common.errors import ModelError
from .data import Data, Differ
from .family import Family
from .model import Stage, Variable
from .read import BlockReader
from .sources import Source
from .terms import BlockTerms
from .variables import BoundReader, StatePair, read_states


class Reading(NamedTuple):
    stage: Stage
    states: Sequence[StatePair]


def read_all(source: Source, allow_unbounded_states: bool) -> list[Reading]:
    """One for each block. They are taken in order, so that an error is about the first at fault."""
    readings: dict[int, Reading] = {}
    waiting = sorted((int(members[0]), members) for members in source.alike())
    while waiting:
        first, members = heapq.heappop(waiting)
        if len(members) == 1:
            try:
                reader = _reader(source, first, allow_unbounded_states)
            except ModelError as error:
                raise source.located(error, first) from None
            readings[first] = Reading(reader.stage, reader.states)
            continue
        try:
            data = source.data(members)
            reader = _reader(source, first, allow_unbounded_states, data)
        except Differ as differ:
            parts = _parted(members, differ.keys)
        except ModelError:  # read alone, the first block's error is in its own numbers
            parts = list(members[:, None])
        else:
            found = _Members(source, reader, data, allow_unbounded_states).read(members)
            readings.update(zip(members.tolist(), found, strict=True))
            continue
        for part in parts:
            heapq.heappush(waiting, (int(part[0]), part))
    return [readings[position] for position in range(len(source))]


def _reader(
    source: Source, position: int, allow_unbounded: bool, data: Data | None = None
) -> BlockReader:
    block, laws = source.block(position), source.laws[position]
    return BlockReader(block, allow_unbounded_states=allow_unbounded, data=data, laws=laws)


def _parted(members: Ints, keys: Floats | Mask) -> list[Ints]:
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    return np.split(members[order], np.flatnonzero(keys[1:] != keys[:-1]) + 1)


class _States(NamedTuple):
    pairs: Sequence[StatePair]
    states: tuple[Variable, ...]
    next_states: tuple[Variable, ...]


class _Members:
    """Gives each block of a family its numbers, laws and bounds. Equal blocks get one stage."""

    def __init__(
        self, source: Source, reader: BlockReader, data: Data, allow_unbounded: bool
    ) -> None:
        self._source, self._reader, self._allow_unbounded = source, reader, allow_unbounded
        self._columns, self._family = data.columns, Family(reader.stage, reader.sides)
        symbols = reader.state_symbols
        self._in_states = np.flatnonzero([name in symbols for name in data.columns])
        self._states_follow_noise = bool(symbols - data.columns.keys())
        self._states: dict[Hashable, _States] = {}
        self._variables: dict[Hashable, tuple[Variable, ...]] = {}

    def read(self, members: Ints) -> list[Reading]:
        reader, positions = self._reader, members.tolist()
        laws = [self._source.laws[position] for position in positions]
        if not self._columns and len(set(laws)) == 1:
            return [Reading(reader.stage, reader.states)] * len(members)
        numbers = np.column_stack([np.empty((len(members), 0)), *self._columns.values()])
        found: dict[Hashable, Reading] = {}
        readings = []
        for row, position in enumerate(positions):
            key = numbers[row].tobytes(), laws[row]
            if key not in found:
                found[key] = self._member(row, position, numbers[row])
            readings.append(found[key])
        return readings

    def _member(self, row: int, position: int, numbers: Floats) -> Reading:
        pairs: Sequence[StatePair] = self._reader.states
        own: dict[str, Any] = {"laws": self._source.laws[position]}
        if len(self._in_states) or self._states_follow_noise:
            pairs, own["states"], own["next_states"] = self._own_states(position, numbers)
        if self._reader.spreads:
            own |= {role: self._own_variables(role, row) for role in ("actions", "recourse")}
        return Reading(self._family.member(numbers, **own), pairs)

    def _own_states(self, position: int, numbers: Floats) -> _States:
        laws = self._source.laws[position] or ()
        key = numbers[self._in_states].tobytes(), laws if self._states_follow_noise else None
        if key not in self._states:
            bounds = BoundReader(BlockTerms(self._source.block(position)), laws)
            try:
                pairs = read_states(
                    bounds, allow_fixed=False, allow_unbounded=self._allow_unbounded
                )
            except ModelError as error:
                raise self._source.located(error, position) from None
            states = tuple(pair.state for pair in pairs)
            self._states[key] = _States(pairs, states, tuple(pair.next_state for pair in pairs))
        return self._states[key]

    def _own_variables(self, role: str, row: int) -> tuple[Variable, ...]:
        variables, spreads = getattr(self._reader.stage, role), self._reader.spreads
        bounds = {}
        for own in variables:
            if own.name in spreads:
                lower, upper = spreads[own.name]
                bounds[own.name] = float(lower[row]), float(upper[row])
        key = role, *bounds.values()
        if key not in self._variables:
            self._variables[key] = tuple(
                own.between(*bounds[own.name]) if own.name in bounds else own for own in variables
            )
        return self._variables[key]
