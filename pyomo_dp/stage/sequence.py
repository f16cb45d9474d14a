"""Read the stages of a problem, and check that they fit together."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData, IndexedBlock

from ..algebra.digest import digest, digests
from ..common import limits
from ..common.errors import ModelError, listing
from ..modelling.laws import Law
from .checks import check_surroundings
from .identity import fingerprints
from .model import Stage
from .read import BlockReader


@dataclass(frozen=True)
class StageSequence:
    """Equal stages are one object, so that whatever is compiled for one serves them all."""

    stages: tuple[Stage, ...]
    labels: tuple[Hashable, ...]
    endless: bool
    last_reader: BlockReader


def read_stages(
    source: Any, horizon: float | None, allow_unbounded_states: bool = False
) -> StageSequence:
    """With `allow_unbounded_states`, a State's missing bound is infinite instead of an error."""
    blocks, labels = _blocks(source, horizon)
    distinct = {id(block): block for block in blocks}
    check_surroundings(list(distinct.values()))
    readers = {
        key: BlockReader(block, allow_unbounded_states=allow_unbounded_states)
        for key, block in distinct.items()
    }
    sense = _common_sense(list(readers.values()))
    first = readers[id(blocks[0])]
    shared: dict[str, Stage] = {}
    stages = {}
    for key, reader in readers.items():
        stage = _aligned(reader, first)
        stage = stage if stage.sense == sense else replace(stage, sense=sense)
        stages[key] = shared.setdefault(_content(stage), stage) if len(readers) > 1 else stage
    ordered = tuple(stages[id(block)] for block in blocks)
    return StageSequence(ordered, tuple(labels), horizon == math.inf, readers[id(blocks[-1])])


def previous_laws(markov: Sequence[Law], before: Stage | None, label: Hashable) -> tuple[Law, ...]:
    """For each Markov Noise of a stage, the law whose outcomes name the rows of its transition."""
    found = []
    for law in markov:
        rows = len(law.table)
        if before is None:
            numbers = np.arange(rows, dtype=float)[:, None]
            numbered = replace(law, members=(law.name,), labels=None, outcomes=numbers)
            found.append(law if rows == len(law) else numbered)
            continue
        earlier = next((other for other in before.laws if other.name == law.name), None)
        if earlier is None or len(earlier) != rows:
            raise ModelError(
                f"Markov Noise '{law.name}' of stage {label!r} has {rows} rows in its transition, "
                f"so the stage before needs a Noise '{law.name}' with {rows} outcomes; it has "
                f"{'none' if earlier is None else len(earlier)}."
            )
        found.append(earlier)
    return tuple(found)


def _blocks(source: Any, horizon: float | None) -> tuple[list[Any], list[Hashable]]:
    counted = isinstance(horizon, Integral) and not isinstance(horizon, bool) and horizon >= 1
    if not (counted or horizon is None or horizon == math.inf):
        raise ModelError(f"horizon must be a positive int or math.inf, not {horizon!r}.")
    if isinstance(source, BlockData):
        if horizon is None:
            raise ModelError(
                "A single block needs horizon=, the number of stages. If the stages are an "
                "indexed Block inside it, pass that Block."
            )
        count = int(horizon) if counted else 1
        limits.check(count, limits.STAGES, "Stages", "For no end, use horizon=math.inf.")
        return [source] * count, list(range(count))
    if isinstance(source, IndexedBlock):
        blocks, labels = list(source.values()), list(source.keys())
    elif isinstance(source, list | tuple) and all(isinstance(b, BlockData) for b in source):
        blocks, labels = list(source), list(range(len(source)))
    else:
        raise ModelError(
            f"stages must be a Pyomo block, an indexed Block or a list of blocks, not {source!r}."
        )
    if not blocks:
        raise ModelError("There are no stages. An AbstractModel needs create_instance() first.")
    if counted and horizon != len(blocks):
        raise ModelError(f"horizon={horizon}, but there are {len(blocks)} stages. Leave it out.")
    return blocks, labels


def _common_sense(readers: Sequence[BlockReader]) -> int:
    by_sense = {r.stage.sense: r for r in readers if r.stage.objective_name}
    if len(by_sense) > 1:
        low, high = (by_sense[sense].stage.objective_name for sense in (1, -1))
        raise ModelError(
            f"The stages mix senses: '{low}' of '{by_sense[1].block.name}' is minimised, and "
            f"'{high}' of '{by_sense[-1].block.name}' is maximised. Negate one of them."
        )
    return next(iter(by_sense), 1)


def state_kinds(stage: Stage) -> dict[str, str]:
    return {
        s.name: ("periodic " * (s.name in stage.turns)) + ("integer" if s.integer else "continuous")
        for s in stage.states
    }


def _aligned(reader: BlockReader, first: BlockReader) -> Stage:
    """The stage, with its states in the first stage's order."""
    stage, expected = reader.stage, state_kinds(first.stage)
    kinds = state_kinds(stage)
    if kinds != expected:
        changes = (
            f"'{name}' is {expected.get(name, 'absent')} in the first and "
            f"{kinds.get(name, 'absent')} in the second"
            for name in expected | kinds
            if kinds.get(name) != expected.get(name)
        )
        raise ModelError(
            f"Every stage needs the same States, and those of '{first.block.name}' and "
            f"'{reader.block.name}' differ: {listing(changes)}."
        )
    order = [stage.state_names.index(name) for name in expected]
    states = tuple(stage.states[i] for i in order)
    return replace(stage, states=states, next_states=tuple(stage.next_states[i] for i in order))


def _content(stage: Stage) -> str:
    reports = list(stage.reports), digests(list(stage.reports.values())), stage.action_names
    return digest((fingerprints(stage), reports, [id(law.distribution) for law in stage.laws]))
