"""Add nodes and cuts where the gap between the bounds matters, until it is small enough.

A pass follows the lower bound's policy forward from the start, drawing each outcome in proportion
to its probability times the gap at the state that it leads to. It then goes back over the states
that it met, giving each a node (an upper bound) and a cut (a lower bound). Every update keeps both
bounds true, so the work can stop at any moment. Such inner and outer approximations are known from
stochastic dual dynamic programming.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..arrays import Floats, Ints
from ..backends.futures import Cuts, NodeValues
from ..errors import InfeasibleError, TimeLimitError
from ..grids import Nodes, Scatter
from .bellman import Extra
from .cuts import bare_operator, lower_bounds, tangents
from .diagnosis import diagnose
from .endless import fixed_point
from .problem import Problem
from .run import Run
from .solved import Solved
from .storage import from_arrays, to_arrays
from .vertices import kinks

_GROWTH = 1.25  # of the nodes, after which all their values are brought up to date
_PATIENCE = 60  # passes without progress


def relative_gap(lower: float, upper: float, scale: float | None = None) -> float:
    if upper - lower <= 1e-12:
        return 0.0
    scale = min(abs(lower), abs(upper)) if scale is None else scale
    return (upper - lower) / scale if 0 < scale < math.inf else math.inf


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
    work.begin(nodes)
    interrupted = False
    try:
        while not (reason := work.verdict()):
            work.improve()
    except (KeyboardInterrupt, TimeLimitError) as stop:
        interrupted = isinstance(stop, KeyboardInterrupt)
        reason = "an interrupt" if interrupted else "the time limit"
        run.pool.close(failed=True)
    work.finish()
    solved = Solved(
        problem,
        work.tables,
        cuts=work.cuts,
        history=np.array(work.history),
        interrupted=interrupted,
    )
    if (gap := work.history[-1][3]) > tolerance:
        solved.notes.append(
            f"Stopped by {reason} at a gap of {gap:.3g}, above the tolerance of {tolerance:g}."
        )
    return solved


class _Refinement:
    def __init__(
        self, problem: Problem, run: Run, tolerance: float, start: tuple[Floats, int] | None
    ) -> None:
        self.problem, self.run, self.tolerance, self.start = problem, run, tolerance, start
        self.tables: list[NodeValues] = []
        self.cuts: list[Cuts] = []
        self.history: list[tuple[float, ...]] = []
        self.generator = np.random.default_rng(0)
        stages = [*problem.stages, problem.stages[-1]]
        built = {
            stage.states: bare_operator(stage, True, problem.size)
            for stage in dict.fromkeys(stages)
        }
        self.envelopes = [built[stage.states] for stage in stages]
        self.origins: tuple[Floats, Ints] = np.empty((0, 0)), np.empty(0, dtype=np.int64)
        self.refreshed_at = self.idle = 0
        self.scale = self.earlier_seconds = 0.0

    @property
    def size(self) -> int:
        return sum(len(table.nodes) for table in self.tables)

    def begin(self, nodes: Sequence[Nodes]) -> None:
        run = self.run
        if run.checkpoint and run.checkpoint.records:
            arrays = run.checkpoint.records[-1][1]
            self.tables, cuts = from_arrays(arrays)
            self.cuts, self.history = cuts or [], list(map(tuple, arrays["history"].tolist()))
            self.earlier_seconds = self.history[-1][0]
            self.generator = np.random.default_rng(len(self.history))
            run.tally.counts["resumed stages"] += len(self.problem)
        else:
            self.tables = [NodeValues(Scatter(own.points()), np.empty(0)) for own in nodes]
            self._refresh(first=True)
            if not self.problem.endless:
                self.cuts = lower_bounds(self.problem, self.tables, run)
        self._measure()

    def verdict(self) -> str:
        if self.history[-1][3] <= self.tolerance:
            return "the tolerance"
        return "a lack of progress" if self.idle >= _PATIENCE else ""

    def improve(self) -> None:
        problem, before = self.problem, self.history[-1]
        size = self.size
        met = self._forward()
        if problem.endless:
            for t, states in met.items():
                self._add_nodes(
                    t, states, np.full((len(self.tables[t].values), len(states)), np.inf)
                )
        else:
            self._backward(met)
        if problem.endless or self.size > _GROWTH * self.refreshed_at or self.idle % 8 == 7:
            self._refresh()
        self._measure()
        after = self.history[-1]
        gained = after[2] - after[1] < (1 - 1e-4) * (before[2] - before[1])
        exploring = math.isinf(after[2]) and (self.size > size or after[1] > before[1])
        self.idle = 0 if gained else self.idle + (0.1 if exploring else 1)  # type: ignore[assignment]
        self._save()

    def finish(self) -> None:
        """Measure once more, without the workers or the clock, which may have stopped the work."""
        checkpoint, started, tally = self.run.checkpoint, self.run.started, self.run.tally
        self.run = Run(checkpoint=checkpoint)
        self.run.started, self.run.tally = started, tally
        if self.start and not self.problem.endless:
            self._update(
                0,
                Scatter(
                    np.unique(np.vstack([self.tables[0].nodes.points(), self.start[0]]), axis=0)
                ),
            )
            self.cuts[0] = self._tangents(0, self.tables[0].nodes.points())
        self.history.pop()
        self._measure()
        self._save()

    def _save(self) -> None:
        if self.run.checkpoint:
            arrays = to_arrays(self.tables, self.cuts) | {"history": np.array(self.history)}
            self.run.checkpoint.replace({}, arrays)

    def _measure(self) -> None:
        """Record the gap, and choose where the next paths begin."""
        problem, paths = self.problem, int(np.clip(self.size / len(self.tables) / 12, 4, 256))
        if self.start:
            state, memory = self.start
            operator, label, after = problem.operators[0], problem.labels[0], problem.after(0)
            upper = operator.apply(state[None], self.tables[after], label).values[0, memory]
            lower = operator.apply(state[None], self.cuts[after], label).values[0, memory]
            if lower == np.inf:
                found = diagnose(problem, 0, state, memory, self.tables[after])
                raise InfeasibleError(f"The start is infeasible: {found}")
            gap, self.scale = relative_gap(lower, upper), abs(lower)
            self.origins = np.tile(state, (paths, 1)), np.full(paths, memory)
        else:
            lower, upper, gap = self._measure_domain(paths)
        self.history.append((self.earlier_seconds + self.run.seconds, lower, upper, gap, self.size))
        shown = sorted(problem.sense * bound for bound in (lower, upper))
        self.run.say(f"[{shown[0]:.8g}, {shown[1]:.8g}] gap {gap:.2e}")

    def _measure_domain(self, paths: int) -> tuple[float, float, float]:
        """The upper bound is convex, so the gap is largest at a kink of the lower bound."""
        stage, cuts = self.problem.stages[0], self.cuts[0]
        found = [
            kinks(planes, walls, stage)
            for planes, walls in zip(cuts.planes, cuts.walls, strict=True)
        ]
        states, memories = np.vstack(found), np.repeat(np.arange(len(found)), list(map(len, found)))
        if not len(states):
            raise InfeasibleError("No state of the first stage is feasible.")
        lower, upper = self._bounds(0, states, memories)
        widest = np.argsort(lower - upper)
        self.scale = float(np.abs(lower).max())
        wanted = widest[(upper - lower)[widest] > self.tolerance * self.scale]
        # Kinks come in clusters, and one new node serves a whole cluster.
        span = np.maximum(np.ptp(states, axis=0), 1e-300)
        boxes = (states[wanted] / span * (8 * paths) ** (1 / len(span))).round()
        wanted = wanted[np.unique(boxes, axis=0, return_index=True)[1]]
        self.origins = states[wanted], memories[wanted]
        worst = float(lower[widest[0]]), float(upper[widest[0]])
        return *worst, relative_gap(*worst, self.scale)

    def _bounds(self, t: int, states: Floats, memories: Ints) -> tuple[Floats, Floats]:
        lower, upper, table = np.empty(len(states)), np.empty(len(states)), self.tables[t]
        for memory in np.unique(memories).tolist():
            own = memories == memory
            one = (
                table if len(table.values) == 1 else NodeValues(table.nodes, table.values[[memory]])
            )
            upper[own] = self.run.sweep(self.envelopes[t], Scatter(states[own]), one, t).values[
                :, 0
            ]
            lower[own] = self.cuts[t].at(memory, states[own])
        return lower, upper

    def _forward(self) -> dict[int, Floats]:
        problem, (states, memories) = self.problem, self.origins
        met = {0: [states]} if problem.endless or not self.start else {}
        length = (
            len(problem) * min(math.ceil(1 / (1 - problem.discount ** len(problem))), 20)
            if problem.endless
            else len(problem)
        )
        t = 0
        for _ in range(length):
            states, memories = self._step(t, states, memories)
            t = problem.after(t)
            if not len(states):
                break
            met.setdefault(t, []).append(states)
        return {t: np.unique(np.vstack(parts), axis=0) for t, parts in met.items()}

    def _step(self, t: int, states: Floats, memories: Ints) -> tuple[Floats, Ints]:
        """Move each path on. One ends where it is infeasible, or no gap is left ahead of it."""
        problem, after = self.problem, self.problem.after(t)
        operator = problem.operators[t]
        distinct, which = np.unique(states, axis=0, return_inverse=True)
        sweep = self.run.sweep(
            operator, Scatter(distinct), self.cuts[after], problem.labels[t], Extra.PATHS
        )
        box = np.array([state.bounds for state in self.envelopes[after].stage.states]).T
        ahead = np.clip(sweep.next_states, *box)
        chances = (
            operator.leaf_chances[memories] * np.isfinite(sweep.values[which, memories])[:, None]
        )
        needed = np.zeros(ahead.shape[:2], dtype=bool)
        np.logical_or.at(needed, which, chances > 0)
        gaps = np.zeros(needed.shape)
        tables = np.broadcast_to(operator.leaf_tables, needed.shape)
        lower, upper = self._bounds(after, ahead[needed], tables[needed])
        gaps[needed] = np.where(
            upper - lower > 1e-3 * self.tolerance * self.scale / len(problem), upper - lower, 0
        )
        gaps = np.where(chances > 0, gaps[which], 0)
        urge = chances * np.where(
            np.isinf(gaps).any(axis=1, keepdims=True), np.isinf(gaps), np.nan_to_num(gaps)
        )
        alive = np.flatnonzero(urge.any(axis=1))
        reach = np.cumsum(urge[alive], axis=1)
        leaves = (reach > reach[:, -1:] * self.generator.random((len(alive), 1))).argmax(axis=1)
        return ahead[which[alive], leaves], operator.leaf_tables[leaves]

    def _backward(self, met: dict[int, Floats]) -> None:
        for t in sorted(met, reverse=True):
            self._add_nodes(t, met[t], self._upper(t, Scatter(met[t])))
            self.cuts[t] = self._tangents(t, met[t])

    def _upper(self, t: int, nodes: Nodes) -> Floats:
        problem = self.problem
        if problem.terminal and t == len(problem):
            return problem.terminal.values(nodes.points())
        sweep = self.run.sweep(problem.operators[t], nodes, self.tables[t + 1], problem.labels[t])
        return np.ascontiguousarray(sweep.values.T)

    def _tangents(self, t: int, states: Floats) -> Cuts:
        problem = self.problem
        if problem.terminal and t == len(problem):
            return problem.terminal.cuts(self.tables[t].nodes.points())
        return tangents(problem, t, states, self.cuts[t + 1], self.run, self.cuts[t])

    def _add_nodes(self, t: int, states: Floats, values: Floats) -> None:
        table = self.tables[t]
        points, which = np.unique(
            np.vstack([table.nodes.points(), states]), axis=0, return_inverse=True
        )
        least = np.full((len(points), len(values)), np.inf)
        np.minimum.at(least, which, np.hstack([table.values, values]).T)
        self.tables[t] = NodeValues(Scatter(points), np.ascontiguousarray(least.T))

    def _update(self, t: int, nodes: Nodes) -> None:
        self.tables[t] = NodeValues(nodes, self._upper(t, nodes))

    def _refresh(self, first: bool = False) -> None:
        """Solve every node again on what is known now, and drop what no longer helps."""
        problem = self.problem
        if problem.endless:
            self._refresh_cycle(first)
        else:
            for t in reversed(range(len(self.tables))):
                self._update(t, self.tables[t].nodes)
                if not first:
                    self._prune(t)
        self.refreshed_at = self.size

    def _refresh_cycle(self, first: bool) -> None:
        inner = Run(self.run.pool, self.run.time_limit)
        inner.started, inner.tally = self.run.started, self.run.tally
        solved = fixed_point(self.problem, [table.nodes for table in self.tables], inner)
        tables = [
            NodeValues(table.nodes, table.values + solved.distance) for table in solved.tables
        ]
        self.cuts, self.tables = lower_bounds(self.problem, tables, inner), tables

    def _prune(self, t: int) -> None:
        """Keep the cuts that are highest at some node, and the nodes that some memory needs."""
        table, cuts = self.tables[t], self.cuts[t]
        states = table.nodes.points()
        planes = tuple(
            cuts.points[np.unique(cuts.highest(memory, states))]
            for memory in range(len(cuts.planes))
        )
        self.cuts[t] = Cuts(planes, cuts.walls)
        useful = np.isfinite(table.values).any(axis=0)
        if useful.any():
            self.tables[t] = NodeValues(
                Scatter(states[useful]), np.ascontiguousarray(table.values[:, useful])
            )
