"""Where stages come from: blocks of their own, or one block and rows of data."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.param import IndexedParam

from ..algebra.pyomo_nodes import leaves_of
from ..common.arrays import Floats, Ints
from ..common.errors import ModelError, listing, warn
from ..modelling.laws import Law
from ..modelling.noise import Noise
from ..modelling.stages import Stages
from .checks import check_components
from .data import Data
from .identity import exact_law
from .outline import Outline, Unusual
from .terms import BlockTerms


class Source(ABC):
    """Its blocks are numbered, and are to be asked for only while it is `open`."""

    def __init__(self, count: int) -> None:
        # The laws of each block that `alike` has looked at. Equal ones are one tuple.
        self.laws: list[tuple[Law, ...] | None] = [None] * count
        self._distinct_laws: dict[Hashable, tuple[Law, ...]] = {}

    def __len__(self) -> int:
        return len(self.laws)

    def open(self) -> AbstractContextManager[None]:
        return nullcontext()

    def located(self, error: ModelError, position: int) -> ModelError:
        """The error of a block, in words that say which it is."""
        return error

    @abstractmethod
    def block(self, position: int) -> Any:
        """Good until another is asked for."""

    @abstractmethod
    def alike(self) -> list[Ints]:
        """The blocks, parted into those that have one structure."""

    @abstractmethod
    def data(self, members: Ints) -> Data:
        """What varies among blocks that are alike, for reading the first."""

    def _read_laws(self, position: int, noise: Sequence[Noise]) -> Hashable:
        """Returns what bears on the reading of the block."""
        if not noise:
            self.laws[position] = ()
            return ()
        block = self.block(position)
        try:
            laws = tuple(own.law(block) for own in noise if len(own))
        except ModelError:
            return position  # reading it alone will say so, in its turn
        self.laws[position] = self._distinct_laws.setdefault(tuple(map(exact_law, laws)), laws)
        return tuple(law.timing for law in laws)


class Blocks(Source):
    def __init__(self, blocks: Sequence[Any]) -> None:
        super().__init__(len(blocks))
        self._blocks = blocks
        self._numbers: dict[int, list[float]] = {}

    def block(self, position: int) -> Any:
        return self._blocks[position]

    def alike(self) -> list[Ints]:
        if len(self) == 1:
            return [np.arange(1)]
        found: dict[Hashable, list[int]] = {}
        for position, block in enumerate(self._blocks):
            try:
                outline = Outline(block)
            except Unusual:
                found[position] = [position]
                continue
            self._numbers[position] = outline.numbers
            key = tuple(outline.structure), self._read_laws(position, outline.noise)
            found.setdefault(key, []).append(position)
        return list(map(np.array, found.values()))

    def data(self, members: Ints) -> Data:
        numbers = np.array([self._numbers[position] for position in members.tolist()], dtype=float)
        return Outline(self._blocks[members[0]]).data(_varying(numbers))


class Rows(Source):
    def __init__(self, stages: Stages) -> None:
        super().__init__(len(stages))
        self._stages = stages

    def open(self) -> AbstractContextManager[None]:
        return self._stages._params_lent()

    def located(self, error: ModelError, position: int) -> ModelError:
        return ModelError(f"In stage {self._stages.labels[position]!r}: {error}")

    def block(self, position: int) -> Any:
        self._stages._show(position)
        return self._stages.block

    def alike(self) -> list[Ints]:
        check_components(self._stages.block)
        noise = list(BlockTerms(self._stages.block).components(Noise))
        if all(own.is_fixed_law() for own in noise):
            self._warn_of_idle_columns()
            self._read_laws(0, noise)
            self.laws = [self.laws[0]] * len(self)
            return [np.arange(len(self))]
        found: dict[Hashable, list[int]] = {}
        for position in range(len(self)):
            found.setdefault(self._read_laws(position, noise), []).append(position)
        return list(map(np.array, found.values()))

    def data(self, members: Ints) -> Data:
        columns = _varying(self._stages._numbers[members])
        return Data([(self._stages._params[place], own) for place, own in columns.items()])

    def _warn_of_idle_columns(self) -> None:
        stages = self._stages
        used = {id(param) for own in _expressions(stages.block) for param in _params_in(own)}
        places = _varying(stages._numbers)
        if idle := [stages.columns[k] for k in places if id(stages._params[k]) not in used]:
            warn(
                f"No constraint, objective, Expression or bound of the block is written in "
                f"{listing(map(repr, idle))}, so those data change no stage. A number that was "
                "computed from a Param, as by pyo.value() or initialize=, does not follow it."
            )


def _expressions(block: Any) -> Iterator[Any]:
    kinds = pyo.Constraint, pyo.Objective, pyo.Expression
    yield from (member.expr for member in block.component_data_objects(kinds, active=True))
    for variable in block.component_data_objects(pyo.Var, active=True):
        yield from (variable.lower, variable.upper)


def _params_in(expression: Any) -> Iterator[Any]:
    """With every member of one that is looked up."""
    for node in leaves_of([expression]):
        if isinstance(node, IndexedParam):
            yield from node._data.values()
        elif node.is_parameter_type():
            yield node


def _varying(numbers: Floats) -> dict[int, Floats]:
    places = np.flatnonzero((numbers != numbers[0]).any(axis=0))
    return {place: numbers[:, place] for place in places.tolist()}
