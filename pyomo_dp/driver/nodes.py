"""Read `grid=`, and `start=` where the grids are to cover only what it can reach."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..common import limits
from ..common.errors import MissingBoundsError, ModelError, listing
from ..grids import Grid, make_grid
from ..recursion.problem import Problem
from ..recursion.reach import whole_box
from ..recursion.solved import TerminalSolution
from ..recursion.start import Reach, Start, reach_from, with_margins
from ..stage.markov import previous_laws
from ..stage.model import Variable
from ..stage.query import read_state
from ..stage.sequence import StageSequence


class Cover(NamedTuple):
    """A start, and what it can reach."""

    start: Start
    reach: Reach


def read_cover(sequence: StageSequence, start: object) -> Cover:
    stages, labels = sequence.stages, sequence.labels
    before = stages[-1] if sequence.endless else None
    previous = previous_laws(stages[0].outcomes.markov, before, labels[0])
    state, memory = read_state(stages[0], previous, start)
    reach = reach_from(stages, sequence.endless, np.array([state, state]))
    for t, box in enumerate(reach.boxes):
        unbounded = np.array(stages[0].state_names)[~np.isfinite(box).all(axis=0)]
        if len(unbounded):
            when = "in an endless horizon" if sequence.endless else f"after stage {labels[t - 1]!r}"
            raise MissingBoundsError(
                f"From this start, no limit was found to {listing(map(repr, unbounded.tolist()))} "
                f"{when}. Give the State finite bounds, or bound the variables that move it."
            )
    everything = np.vstack([*reach.boxes, *with_margins(stages, sequence.endless, state)])
    bounds = np.array([everything.min(axis=0), everything.max(axis=0)])
    return Cover(Start(state, memory, stages, bounds), reach)


def read_grids(problem: Problem, grid: Any, cover: Cover | None = None) -> list[Grid]:
    """One for each stage, and one more for the terminal term."""
    stages = list(cover.start.written if cover else problem.stages)
    all_states = [stage.states for stage in stages]
    if not problem.endless:
        all_states.append(stages[-1].terminal_states)
        stages.append(stages[-1])
    built: dict[tuple[Variable, ...], Grid] = {}
    grids = []
    for t, (stage, states) in enumerate(zip(stages, all_states, strict=True)):
        if cover or callable(grid) or states not in built:
            spec, box = grid(t) if callable(grid) else grid, cover.reach.boxes[t] if cover else None
            built[states] = make_grid(spec, states, stage.turns, box)
        grids.append(built[states])
    stored = sum(
        len(own) * len(stage.outcomes.probabilities)
        for own, stage in zip(grids, stages, strict=True)
    )
    limits.check(
        stored, limits.STORED_VALUES, "Values over all stages", "Use fewer nodes or stages."
    )
    _check_terminal_covers(problem, grids[-1])
    return grids


def corner_grids(problem: Problem) -> list[Grid]:
    """As from `grid=2`, but for any number of states. There may be too many nodes to count."""
    grids = [whole_box(problem, t) for t in range(problem.table_count)]
    _check_terminal_covers(problem, grids[-1])
    return grids


def _check_terminal_covers(problem: Problem, grid: Grid) -> None:
    terminal = problem.terminal
    box = np.array([grid.lower, grid.upper])
    if isinstance(terminal, TerminalSolution) and not terminal.covers(box):
        raise ModelError(
            "The terminal Solution covers only what its start= can reach, and the last grid is "
            "wider than that. Solve it without start=."
        )
