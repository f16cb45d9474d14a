"""Add nodes and cuts where the gap between the bounds matters, until it is small enough.

A pass follows the lower bound's policy forward from the start, drawing each outcome in proportion
to its probability times the gap at the state that it leads to. It then goes back over the states
that it met, giving each a node (an upper bound) and a cut (a lower bound). Such inner and outer
approximations are known from stochastic dual dynamic programming.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...common import stopping
from ...common.arrays import Floats, Ints
from ...execution.run import Run
from ...grids import Nodes, Scatter
from ...numerics.sizes import LEAST_MOVE, typical
from ..bellman import Extra
from ..failures import InfeasibleStart
from ..problem import Problem
from ..solved import Solved
from ..storage import from_arrays, to_arrays
from .bracket import Bracket
from .cuts import check_order
from .vertices import kinks

_GROWTH = 1.25  # of the nodes, after which all their values are brought up to date
_ROUNDING = 1e-4  # of the resolution
_OF_A_FIXED_POINT = 1e-8
_PATIENCE = 60  # passes without progress


class Pass(NamedTuple):
    """Where a refinement stood after one pass. A solution's history has a row for each."""

    seconds: float
    lower: float
    upper: float
    gap: float
    nodes: float


def relative_gap(
    lower: float, upper: float, resolution: float, scale: float | None = None
) -> float:
    """`resolution` is the size below which values count as zero. Bounds that cross are that far
    apart, too."""
    check_order(lower, upper, resolution)
    if abs(upper - lower) <= _ROUNDING * resolution:
        return 0.0
    scale = min(abs(lower), abs(upper)) if scale is None else scale
    return abs(upper - lower) / scale if 0 < scale < math.inf else math.inf


def refine(
    problem: Problem,
    nodes: Sequence[Nodes],
    run: Run,
    tolerance: float,
    start: tuple[Floats, int] | None,
) -> Solved:
    """Without `start`, the gap is the largest over the first stage's domain."""
    work = _Refinement(problem, run, tolerance, start)
    run.show_progress(None)
    # Without the first bounds there is no solution to return.
    limit, run.time_limit = run.time_limit, None
    with stopping.overtime():
        work.begin(nodes)
    run.time_limit = limit
    interrupted = False
    try:
        while not (reason := work.verdict()):
            work.improve()
    except (KeyboardInterrupt, stopping.Stopped) as stop:
        interrupted = isinstance(stop, KeyboardInterrupt)
        reason = "an interrupt" if interrupted else "the time limit"
        run.pool.close(failed=True)
    with stopping.overtime(math.inf):
        work.finish()
    solved = Solved(
        problem,
        work.bracket.tables,
        cuts=work.bracket.cuts,
        history=np.array(work.history),
        interrupted=interrupted,
    )
    if (gap := work.history[-1].gap) > tolerance:
        solved.notes.append(
            f"Stopped by {reason} at a gap of {gap:.3g}, above the tolerance of {tolerance:g}."
        )
    return solved


class _Refinement:
    def __init__(
        self, problem: Problem, run: Run, tolerance: float, start: tuple[Floats, int] | None
    ) -> None:
        self.problem, self.tolerance, self.start = problem, tolerance, start
        self.bracket, self.checkpoint = Bracket(problem, run), run.checkpoint
        self.history: list[Pass] = []
        self.generator = np.random.default_rng(0)
        self.origins: tuple[Floats, Ints] = np.empty((0, 0)), np.empty(0, dtype=np.int64)
        self.scale = self.earlier_seconds = self.idle = 0.0
        self.refreshed_at = self.passes = 0

    def begin(self, nodes: Sequence[Nodes]) -> None:
        bracket = self.bracket
        if self.checkpoint and self.checkpoint.records:
            _, arrays = self.checkpoint.records[-1]
            bracket.tables, cuts = from_arrays(arrays)
            bracket.cuts, self.history = (
                cuts or [],
                list(map(Pass._make, arrays["history"].tolist())),
            )
            self.earlier_seconds = self.history[-1].seconds
            self.generator = np.random.default_rng(len(self.history))
            bracket.run.tally.counts["resumed stages"] += len(self.problem)
        else:
            first = nodes[0].points()
            first = np.unique(np.vstack([first, self.start[0]]), axis=0) if self.start else first
            bracket.begin([Scatter(first), *nodes[1:]])
        self.refreshed_at = bracket.size
        self._measure()

    def verdict(self) -> str:
        if self.history[-1].gap <= self.tolerance:
            return "the tolerance"
        return "a lack of progress" if self.idle >= _PATIENCE else ""

    def improve(self) -> None:
        bracket, size = self.bracket, self.bracket.size
        narrowest = min(earlier.upper - earlier.lower for earlier in self.history)
        bracket.add(self._forward())
        grew, self.passes = bracket.size > size, self.passes + 1
        if bracket.size > _GROWTH * self.refreshed_at or (self.idle and not self.passes % 8):
            bracket.refresh()
            self.refreshed_at = bracket.size
        self._measure()
        if self.history[-1].upper - self.history[-1].lower < (1 - 1e-3) * narrowest:
            self.idle = 0
        else:
            # New nodes deep in the horizon can take many passes to be felt at the start.
            self.idle += 0.1 if grew else 1
        self._save()

    def finish(self) -> None:
        """Measure once more, without the workers or the clock, which may have stopped the work."""
        bracket = self.bracket
        bracket.run = bracket.run.inner(alone=True)
        if self.start and not self.problem.endless:
            bracket.add({0: bracket.tables[0].nodes.points()})
        self.history.pop()
        self._measure()
        self._save()

    def _save(self) -> None:
        if self.checkpoint:
            arrays = to_arrays(self.bracket.tables, self.bracket.cuts)
            self.checkpoint.replace({}, arrays | {"history": np.array(self.history)})

    def _measure(self) -> None:
        """Record the gap, and choose where the next paths begin."""
        run, size = self.bracket.run, self.bracket.size
        paths = int(np.clip(size / len(self.bracket.tables) / 12, 4, 256))
        lower, upper, gap = (
            self._at_start(*self.start, paths) if self.start else self._over_domain(paths)
        )
        self.history.append(Pass(self.earlier_seconds + run.seconds, lower, upper, gap, size))
        least, most = sorted(self.problem.sense * bound for bound in (lower, upper))
        run.say(f"[{least:.8g}, {most:.8g}] gap {gap:.2e}")

    def _at_start(self, state: Floats, memory: int, paths: int) -> tuple[float, float, float]:
        problem, after = self.problem, self.problem.after(0)
        below, above = (
            problem.operators[0].apply(state[None], future, problem.labels[0])
            for future in (self.bracket.cuts[after], self.bracket.tables[after])
        )
        lower, upper = float(below.values[0, memory]), float(above.values[0, memory])
        if lower == np.inf:
            raise InfeasibleStart(self.bracket.cuts, (state, memory))
        self.scale = abs(lower)
        self.origins = np.tile(state, (paths, 1)), np.full(paths, memory)
        if problem.endless and lower <= 0 <= upper:
            # A fixed point is found only to a share of its values, and zero has no relative gap.
            values = self.bracket.tables[0].values
            if upper - lower <= _OF_A_FIXED_POINT * typical(np.abs(values).ravel()):
                return lower, upper, 0.0
        return lower, upper, relative_gap(lower, upper, below.tally.resolution)

    def _over_domain(self, paths: int) -> tuple[float, float, float]:
        """The upper bound is convex, so the gap is largest at a kink of the lower bound."""
        stage, cuts = self.problem.stages[0], self.bracket.cuts[0]
        found = [kinks(*own, stage) for own in zip(cuts.planes, cuts.walls, strict=True)]
        states, memories = np.vstack(found), np.repeat(np.arange(len(found)), list(map(len, found)))
        if not len(states):
            raise InfeasibleStart(self.bracket.cuts, None)
        lower, upper = self.bracket.at(0, states, memories)
        widest = np.argsort(lower - upper)
        self.scale = float(np.abs(lower).max())
        wanted = widest[(upper - lower)[widest] > self.tolerance * self.scale]
        # Kinks come in clusters, and one new node serves a whole cluster.
        span = np.ptp(states, axis=0)
        places = (states[wanted] - states.min(axis=0)) / np.where(span > 0, span, 1)
        boxes = (places * (8 * paths) ** (1 / len(span))).round()
        wanted = wanted[np.unique(boxes, axis=0, return_index=True)[1]]
        self.origins = states[wanted], memories[wanted]
        worst = float(lower[widest[0]]), float(upper[widest[0]])
        return *worst, relative_gap(*worst, LEAST_MOVE * self.scale, self.scale)

    def _forward(self) -> dict[int, Floats]:
        problem, (states, memories) = self.problem, self.origins
        met = {0: [states]} if problem.endless or not self.start else {}
        cycles = 1 / (1 - problem.cycle_discount) if problem.endless else 1
        for step in range(len(problem) * min(math.ceil(cycles), 20)):
            states, memories = self._step(step % len(problem), states, memories)
            if not len(states):
                break
            met.setdefault(problem.after(step % len(problem)), []).append(states)
        return {t: np.unique(np.vstack(parts), axis=0) for t, parts in met.items()}

    def _step(self, t: int, states: Floats, memories: Ints) -> tuple[Floats, Ints]:
        """Move each path on. One ends where it is infeasible, or no gap is left ahead of it."""
        problem, bracket, after = self.problem, self.bracket, self.problem.after(t)
        operator, label = problem.operators[t], problem.labels[t]
        distinct, which = np.unique(states, axis=0, return_inverse=True)
        sweep = bracket.run.sweep(
            operator, Scatter(distinct), bracket.cuts[after], label, Extra.PATHS
        )
        box = np.array([state.bounds for state in bracket.stages[after].states]).T
        ahead = np.clip(sweep.next_states, *box)
        is_feasible = np.isfinite(sweep.values[which, memories, None])
        chances = np.where(is_feasible, operator.leaf_chances[memories], 0)
        needed = np.zeros(ahead.shape[:2], dtype=bool)
        np.logical_or.at(needed, which, chances > 0)
        tables = np.broadcast_to(operator.leaf_tables, needed.shape)
        lower, upper = bracket.at(after, ahead[needed], tables[needed])
        gaps, negligible = np.zeros(needed.shape), 1e-3 * self.tolerance * self.scale / len(problem)
        gaps[needed] = np.where(upper - lower > negligible, upper - lower, 0)
        gaps = np.where(chances > 0, gaps[which], 0)
        unknown = np.isinf(gaps)
        urge = chances * np.where(unknown.any(axis=1, keepdims=True), unknown, gaps)
        alive = np.flatnonzero(urge.any(axis=1))
        reach = np.cumsum(urge[alive], axis=1)
        leaves = (reach > reach[:, -1:] * self.generator.random((len(alive), 1))).argmax(axis=1)
        return ahead[which[alive], leaves], operator.leaf_tables[leaves]
