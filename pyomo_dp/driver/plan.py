"""What a solve is to do, settled before any of it is done; and the doing of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..algebra.digest import digest
from ..common.arrays import Floats
from ..execution.run import Run
from ..grids import Grid
from ..recursion.backward import backward_induction
from ..recursion.endless import solve_endless
from ..recursion.entries import check_entries
from ..recursion.failures import DeadEnd, NoFeasibleNode
from ..recursion.problem import Problem
from ..recursion.reach import is_restriction
from ..recursion.solved import Solved, nodes_digest
from ..solution.infeasibility import explaining_failures
from ..stage.query import read_state
from .certificate import certified, check_refinable
from .cuts import VISITS, check_cuts, solve_by_cuts
from .nodes import Cover, corner_grids, read_grids

# Guesses, for choosing workers: nodes per stage under a tolerance, and sweeps to a fixed point.
_REFINED_NODES, _SWEEPS = 300, 8


@dataclass(frozen=True)
class Plan:
    """`grid`, `tolerance` and `start` are as the user gave them."""

    problem: Problem
    cover: Cover | None
    grid: Any
    tolerance: float | None
    start: Any

    def __post_init__(self) -> None:
        check_cuts(self.problem, self.grid, self.start, self.tolerance)
        if self.tolerance is not None:
            check_refinable(self.problem, self.start is not None)
        self.origin  # noqa: B018  (it checks the start)

    @cached_property
    def origin(self) -> tuple[Floats, int] | None:
        """The start's state and memory."""
        if self.cover:
            return self.cover.start.state, self.cover.start.memory
        if self.start is None:
            return None
        return read_state(self.problem.stages[0], self.problem.previous[0], self.start)

    @cached_property
    def grids(self) -> list[Grid]:
        if self.tolerance and self.grid is None:
            return corner_grids(self.problem)
        return [] if self.problem.by_cuts else read_grids(self.problem, self.grid, self.cover)

    @cached_property
    def identity(self) -> dict[str, str]:
        """A rerun may ask for a finer tolerance, since the bounds so far remain true."""
        start = None
        if self.origin is not None:
            state, memory = self.origin
            start = state.tolist(), memory
        own = {
            "grid": digest([nodes_digest(grid) for grid in self.grids]),
            "the use of tolerance": str(self.tolerance is not None),
            "start": digest(start),
        }
        return own | self.problem.identity()

    @cached_property
    def _visits(self) -> list[int]:
        """About how many states each stage will be solved at."""
        problem = self.problem
        if not self.grids:
            return [VISITS] * len(problem)
        least = _REFINED_NODES if self.tolerance else 0
        sweeps = _SWEEPS if problem.endless else 1
        if self.tolerance and self.grid is None:
            return [least * sweeps] * len(problem)
        return [max(len(own), least) * sweeps for own in self.grids[: len(problem)]]

    @cached_property
    def sized(self) -> Problem:
        """The problem, told how large it is, since that bears on its routes."""
        return replace(self.problem, size=sum(self._visits))

    @property
    def seconds(self) -> float:
        """A guess, for one worker."""
        pairs = zip(self._visits, self.sized.operators, strict=True)
        return sum(count * operator.effort for count, operator in pairs)

    def carry_out(self, run: Run) -> Solved:
        problem, reach = self.sized, self.cover.start if self.cover else None
        check_entries(problem, self.grids)
        with explaining_failures(problem, self.grids, reach):
            if problem.by_cuts and self.origin:
                certify = (lambda: self._certified(run)) if self.tolerance else None
                return solve_by_cuts(problem, run, self.origin, reach, certify)
            if self.tolerance:
                return self._certified(run)
            if self.cover:
                return _from_start(problem, self.grids, self.cover, run)
            return _on_grids(problem, self.grids, run)

    def _certified(self, run: Run) -> Solved:
        assert self.tolerance
        grids = None if self.grid is None else self.grids
        return certified(self.sized, grids, run, self.tolerance, self.origin)


def _on_grids(problem: Problem, grids: Sequence[Grid], run: Run) -> Solved:
    if not problem.endless:
        return backward_induction(problem, grids, run)
    run.show_progress(None)
    return solve_endless(problem, grids, run)


def _from_start(problem: Problem, grids: Sequence[Grid], cover: Cover, run: Run) -> Solved:
    if cover.reach.dead_end is not None:
        raise DeadEnd(cover.reach.dead_end)
    solved = _on_grids(problem, grids, run)
    # Notes on narrow grids rest on intervals alone, and these grids are known to be wide enough.
    solved.notes = [note for note in solved.notes if not is_restriction(note)]
    solved.start = cover.start
    if np.isinf(solved.sweep(0, cover.start.state[None]).values[0, cover.start.memory]):
        raise NoFeasibleNode(0, solved.tables[0], solved.future(0))
    return solved
