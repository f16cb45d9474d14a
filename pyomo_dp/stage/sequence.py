"""Read the stages of a problem, and check that they fit together."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

from pyomo.core.base.block import BlockData, IndexedBlock

from ..common import limits
from ..common.errors import ModelError, listing, warn
from ..modelling.ordering import has_arbitrary_order
from .checks import check_surroundings
from .identity import exact_digest
from .links import Link, check_links
from .markov import following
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
    source: Any,
    horizon: float | None,
    allow_unbounded_states: bool = False,
    allow_unordered: bool = False,
) -> StageSequence:
    """With `allow_unbounded_states`, a State's missing bound is infinite instead of an error.
    With `allow_unordered`, stages in an arbitrary order get a warning instead of an error."""
    blocks, labels = _blocks(source, horizon)
    _check_order(source, allow_unordered)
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
        if stage.sense != sense:  # it has no objective
            stage = replace(stage, sense=sense)
        if len(readers) > 1:
            stage = shared.setdefault(exact_digest(stage), stage)
        stages[key] = stage
    endless = horizon == math.inf
    check_links(_links([readers[id(block)] for block in blocks], labels, endless))
    ordered = _chained([stages[id(block)] for block in blocks], labels, endless)
    return StageSequence(ordered, tuple(labels), endless, readers[id(blocks[-1])])


def _links(readers: list[BlockReader], labels: list[Hashable], endless: bool) -> list[Link]:
    """Each pair of blocks of which one follows the other, once."""
    successors = [*readers[1:], readers[0]] if endless else readers[1:]
    links: dict[tuple[BlockReader, BlockReader], Link] = {}
    for reader, label, successor in zip(readers, labels, successors, strict=False):
        if (reader, successor) not in links:
            links[reader, successor] = Link(reader, label, successor)
    return list(links.values())


def _chained(stages: list[Stage], labels: list[Hashable], endless: bool) -> tuple[Stage, ...]:
    """The stages, with the rows of their Markov noise matched to the stage before."""
    matched: dict[tuple[Stage, Stage], Stage] = {}
    chained = list(stages)
    for t in range(0 if endless else 1, len(stages)):
        before, stage = stages[t - 1], stages[t]
        if (before, stage) not in matched:
            matched[before, stage] = following(before, stage, labels[t])
        chained[t] = matched[before, stage]
    return tuple(chained)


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


def _check_order(source: Any, allow_unordered: bool) -> None:
    if isinstance(source, IndexedBlock) and has_arbitrary_order(source.index_set()):
        message = (
            f"'{source.name}' is indexed by a set or dict, which gives its stages an arbitrary "
            f"order: {listing(source.keys())}. Index it by a list, a range, or an ordered Set "
            "that is made from one."
        )
        if not allow_unordered:
            raise ModelError(message)
        warn(message)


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
    kinds = {}
    for state in stage.states:
        kind = "integer" if state.integer else "continuous"
        kinds[state.name] = f"periodic {kind}" if state.name in stage.turns else kind
    return kinds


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
