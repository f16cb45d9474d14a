"""The scenario tree as arrays, a level for each stage.

A *node* is one history of the noise up to the end of a stage, and has its own recourse and next
state. A *branch* is a set of nodes that the actions cannot tell apart.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...common import limits
from ...common.arrays import Floats, Ints
from ...common.errors import ModelError
from ...modelling.laws import Law
from ...modelling.risk import CVaR
from ...stage.model import Stage


class Step(NamedTuple):
    """A stage in its place. `remembered` is the Markov noise of the stage that follows."""

    stage: Stage
    label: Hashable
    remembered: tuple[Law, ...] = ()
    discount: float = 1.0
    risk: CVaR | None = None

    def memories_after(self) -> Ints:
        """For each joint outcome."""
        return self.stage.outcomes.combine(self.stage.outcomes.index, self.remembered)


@dataclass(frozen=True, eq=False)
class Level:
    """An entry for each node. `memory` is its parent's, and `chance` is given its parent."""

    parent: Ints
    branch: Ints
    memory: Ints
    outcome: Ints
    chance: Floats

    def __len__(self) -> int:
        return len(self.parent)

    @cached_property
    def firsts(self) -> Ints:
        """The first node of each branch."""
        return np.unique(self.branch, return_index=True)[1]


def levels(steps: Sequence[Step], memory: int) -> Iterator[Level]:
    """An outcome that cannot follow a memory has no node."""
    memories = np.array([memory])
    for step in steps:
        outcomes = step.stage.outcomes
        possible = {m: np.flatnonzero(outcomes.probabilities[m]) for m in set(memories.tolist())}
        children = [possible[m] for m in memories.tolist()]
        parent = np.repeat(np.arange(len(children)), list(map(len, children)))
        outcome = np.concatenate(children)
        seen = parent * len(outcomes.signal) + outcomes.signal[outcome]
        _, branch = np.unique(seen, return_inverse=True)
        before = memories[parent]
        yield Level(parent, branch, before, outcome, outcomes.probabilities[before, outcome])
        memories = step.memories_after()[outcome]


def check_size(steps: Sequence[Step], memory: int) -> None:
    """By counting the nodes of each memory, so that nothing is built."""
    by_memory = np.bincount([memory]).astype(float)
    nodes = coefficients = 0.0
    sizes: dict[Stage, int] = {}
    for t, step in enumerate(steps):
        stage = step.stage
        if stage not in sizes:
            sizes[stage] = len(stage.decisions) + sum(len(term.symbols) for term in stage.roots)
        by_outcome = by_memory @ (stage.outcomes.probabilities[: len(by_memory)] > 0)
        nodes += by_outcome.sum()
        coefficients += by_outcome.sum() * sizes[stage]
        if nodes > limits.TREE_NODES or coefficients > limits.TREE_COEFFICIENTS:
            fewer = f"at most {t} stages or " if t else ""
            raise ModelError(
                f"The scenario tree is too large: up to stage {step.label!r} it has {nodes:,.0f} "
                f"nodes and about {coefficients:,.0f} coefficients, and the limits are "
                f"{limits.TREE_NODES:,} and {limits.TREE_COEFFICIENTS:,}. Use {fewer}fewer "
                "outcomes, or dp.solve."
            )
        by_memory = np.bincount(step.memories_after(), by_outcome)
