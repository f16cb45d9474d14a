"""Read the stages of a problem, and check that they fit together."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar, NamedTuple

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData, IndexedBlock

from ..algebra.term import Term
from ..common import limits
from ..common.errors import ModelError, listing, warn
from ..modelling.laws import Law
from ..modelling.ordering import has_arbitrary_order
from ..modelling.stages import Stages
from .checks import check_surroundings
from .clipping import clipped_into
from .family import Member
from .identity import exact_digest
from .links import Link, check_links
from .markov import following
from .model import Stage
from .sources import Blocks, Rows, Source
from .terms import BlockTerms
from .together import Reading, read_all


@dataclass(frozen=True)
class StageSequence:
    """Equal stages are one object, so that whatever is compiled for one serves them all. The last
    stage is the block `last` of the `source`."""

    stages: tuple[Stage, ...]
    labels: tuple[Hashable, ...]
    endless: bool
    source: Source
    last: int
    reads_terms: ClassVar[type[BlockTerms]] = BlockTerms

    def function_of_last_state(self, expression: Any, what: str) -> Term:
        with self.source.open():
            terms = self.reads_terms(self.source.block(self.last))
            return terms.function_of_state(self.stages[-1], expression, what)

    def last_has_expression(self, name: str) -> bool:
        with self.source.open():
            return isinstance(self.source.block(self.last).component(name), pyo.Expression)


class Located(NamedTuple):
    """`order` has each stage's block in the `source`. A block holds its `model` only weakly, and
    the caller may have let go of that."""

    source: Source
    order: list[int]
    labels: tuple[Hashable, ...]
    blocks: list[Any]
    model: Any


def locate(given: Any, horizon: float | None) -> Located:
    blocks, labels = _blocks(given, horizon)
    distinct = {id(block): block for block in blocks}
    if isinstance(given, Stages):
        source: Source = Rows(given)
        order = list(range(len(labels)))
    else:
        source = Blocks(list(distinct.values()))
        positions = {key: position for position, key in enumerate(distinct)}
        order = [positions[id(block)] for block in blocks]
    return Located(source, order, tuple(labels), list(distinct.values()), blocks[0].model())


def read_stages(
    given: Any,
    horizon: float | None,
    allow_unbounded_states: bool = False,
    allow_unordered: bool = False,
) -> StageSequence:
    """With `allow_unbounded_states`, a State's missing bound is infinite instead of an error.
    With `allow_unordered`, stages in an arbitrary order get a warning instead of an error.
    Stages that are read already stay as they are."""
    if isinstance(given, StageSequence):
        return given
    source, order, labels, blocks, _model = locate(given, horizon)
    _check_order(given, allow_unordered)
    check_surroundings(blocks)
    with source.open():
        readings = read_all(source, allow_unbounded_states)
        stages = alike([reading.stage for reading in readings], source)
    endless = horizon == math.inf
    check_links(_links([readings[position] for position in order], labels, endless))
    ordered = _chained([stages[position] for position in order], labels, endless)
    ordered = tuple(clipped_into(ordered, ordered[0] if endless else None))
    return StageSequence(ordered, labels, endless, source, order[-1])


def alike(stages: list[Stage], source: Source) -> list[Stage]:
    """The stage of each block, with the first one's sense and order of states."""
    sense = _common_sense(stages, source)
    is_in_order: dict[Hashable, bool] = {}
    equal: dict[str, Stage] = {}
    found: dict[Stage, Stage] = {}
    for position, stage in enumerate(stages):
        if stage in found:
            continue
        own, key = stage, stage.family if isinstance(stage, Member) else stage
        if key not in is_in_order:
            _check_same_states(stages, position, source)
            is_in_order[key] = stage.state_names == stages[0].state_names
        if not is_in_order[key]:
            own = _in_order(own, stages[0].state_names)
        if own.sense != sense:  # it has no objective
            own = own.changed(sense=sense)
        if len(stages) > 1 and not isinstance(own, Member):
            own = equal.setdefault(exact_digest(own), own)
        found[stage] = own
    return [found[stage] for stage in stages]


def _links(readings: list[Reading], labels: Sequence[Hashable], endless: bool) -> list[Link]:
    """Each pair of stages of which one follows the other, once."""
    successors = [*readings[1:], readings[0]] if endless else readings[1:]
    links: dict[tuple[Stage, Stage], Link] = {}
    for reading, label, (successor, _) in zip(readings, labels, successors, strict=False):
        if (reading.stage, successor) not in links:
            links[reading.stage, successor] = Link(reading, label, successor)
    return list(links.values())


def _chained(stages: list[Stage], labels: Sequence[Hashable], endless: bool) -> tuple[Stage, ...]:
    """The stages, with the rows of their Markov noise matched to the stage before."""
    matched: dict[Hashable, tuple[Law, ...]] = {}
    changed: dict[Hashable, Stage] = {}
    chained = list(stages)
    for t in range(0 if endless else 1, len(stages)):
        stage, pair = stages[t], (stages[t - 1].laws, stages[t].laws)
        if pair not in matched:
            matched[pair] = following(*pair, labels[t])
        if (laws := matched[pair]) != stage.laws:
            if (stage, laws) not in changed:
                changed[stage, laws] = stage.changed(laws=laws)
            chained[t] = changed[stage, laws]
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
    if isinstance(source, Stages):
        blocks, labels = [source.block] * len(source), list(source.labels)
    elif isinstance(source, IndexedBlock):
        blocks, labels = list(source.values()), list(source.keys())
    elif isinstance(source, list | tuple) and all(isinstance(b, BlockData) for b in source):
        blocks, labels = list(source), list(range(len(source)))
    else:
        raise ModelError(
            "stages must be a Pyomo block, an indexed Block, a list of blocks or a dp.Stages, "
            f"not {source!r}."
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


def _common_sense(stages: Sequence[Stage], source: Source) -> int:
    by_sense = {own.sense: position for position, own in enumerate(stages) if own.objective_name}
    if len(by_sense) > 1:
        low, high = (
            f"'{stages[position].objective_name}' of '{source.block(position).name}'"
            for position in (by_sense[1], by_sense[-1])
        )
        raise ModelError(
            f"The stages mix senses: {low} is minimised, and {high} is maximised. Negate one of "
            "them."
        )
    return next(iter(by_sense), 1)


def state_kinds(stage: Stage) -> dict[str, str]:
    kinds = {}
    for state in stage.states:
        kind = "integer" if state.integer else "continuous"
        kinds[state.name] = f"periodic {kind}" if state.name in stage.turns else kind
    return kinds


def _check_same_states(stages: Sequence[Stage], position: int, source: Source) -> None:
    expected, kinds = state_kinds(stages[0]), state_kinds(stages[position])
    if kinds != expected:
        changes = (
            f"'{name}' is {expected.get(name, 'absent')} in the first and "
            f"{kinds.get(name, 'absent')} in the second"
            for name in expected | kinds
            if kinds.get(name) != expected.get(name)
        )
        raise ModelError(
            f"Every stage needs the same States, and those of '{source.block(0).name}' and "
            f"'{source.block(position).name}' differ: {listing(changes)}."
        )


def _in_order(stage: Stage, names: Sequence[str]) -> Stage:
    order = [stage.state_names.index(name) for name in names]
    states = tuple(stage.states[i] for i in order)
    return stage.changed(states=states, next_states=tuple(stage.next_states[i] for i in order))
