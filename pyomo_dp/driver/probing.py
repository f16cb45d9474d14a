"""Look for the mistakes in a model that its scenario tree would take for constraints.

In the tree, a decision is infeasible if it looks up a missing entry or meets numbers that are no
probabilities. dp.solve refuses both at its nodes, and so does this, on a grid over a start's reach.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ..common.errors import ModelError, SolverError, warn
from ..grids import Grid
from ..recursion.entries import check_entries, may_lack_entries
from ..recursion.problem import Problem
from ..recursion.start import with_bounds
from ..stage.dependence import dependence
from ..stage.sequence import StageSequence
from .nodes import read_cover, read_grids

_NODES = 25  # of the continuous States together; each node may cost a global solve


def probe(problem: Problem, sequence: StageSequence, start: object) -> None:
    stages = set(problem.stages)
    unproven = {own for own in stages if own.probabilities and not dependence(own).is_proven}
    if not (unproven or may_lack_entries(problem)):
        return
    if problem.is_convex:
        check_entries(problem, [])
        return
    times = [t for t, stage in enumerate(problem.stages) if stage in unproven]
    continuous = sum(not state.integer for state in problem.stages[0].states)
    points = max(2, int(_NODES ** (1 / continuous))) if continuous else None
    try:
        cover = read_cover(sequence, start)
        bounded = replace(problem, stages=with_bounds(problem.stages, cover.start.bounds))
        grids = read_grids(bounded, points, cover)
    except ModelError as error:
        _warn_of_no_check(error)
        return
    try:
        check_entries(bounded, grids)
        for t in times:
            _solve_at_the_nodes(bounded, grids, t)
    except SolverError as error:
        _warn_of_no_check(error)


def _solve_at_the_nodes(problem: Problem, grids: Sequence[Grid], t: int) -> None:
    """The operator checks the probabilities of every feasible action, whatever the future."""
    operator = problem.operators[t]
    operator.apply(grids[t].points(), operator.free_future(grids[t + 1]), problem.labels[t])


def _warn_of_no_check(error: Exception) -> None:
    warn(
        "A decision that looks up a missing entry, or whose probabilities are not valid, is "
        f"infeasible in the tree. Whether there is one could not be checked: {error}"
    )
