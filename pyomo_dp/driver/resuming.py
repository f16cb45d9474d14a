"""Whose checkpoint a file is."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import replace

from ..algebra.digest import digest
from ..common.arrays import Floats
from ..common.errors import ModelError
from ..execution.checkpoint import Checkpoint
from ..grids import Grid
from ..recursion.problem import Problem
from ..recursion.solved import nodes_digest
from ..recursion.terminal import TerminalTerm
from ..stage.format_1 import as_saved
from ..stage.identity import differences
from ..stage.model import Stage


def identity(
    problem: Problem,
    grids: Sequence[Grid],
    tolerance: float | None,
    origin: tuple[Floats, int] | None,
) -> dict[str, str]:
    """A rerun may ask for a finer tolerance, since the bounds so far remain true."""
    start = None
    if origin is not None:
        state, memory = origin
        start = state.tolist(), memory
    own = {
        "grid": digest([nodes_digest(grid) for grid in grids]),
        "the use of tolerance": str(tolerance is not None),
        "start": digest(start),
    }
    return own | problem.identity()


def as_checkpointed(
    problem: Problem,
    path: str | os.PathLike[str],
    identity_of: Callable[[Problem], dict[str, str]],
) -> Problem:
    """The problem; or its stages as format 1 read them, if the checkpoint fits only those."""
    owner = Checkpoint.owner(path)
    if owner is None:
        return problem

    def with_stages(stages: tuple[Stage, ...]) -> Problem:
        terminal = problem.terminal
        if isinstance(terminal, TerminalTerm):
            terminal = replace(terminal, stage=stages[-1])
        return (
            problem
            if stages is problem.stages
            else replace(problem, stages=stages, terminal=terminal)
        )

    def fits(stages: tuple[Stage, ...]) -> bool:
        try:
            return not differences(owner, identity_of(with_stages(stages)))
        except ModelError:  # its grid does not even suit them
            return False

    return with_stages(as_saved(problem.stages, problem.labels, problem.endless, fits, path))
