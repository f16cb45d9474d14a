"""Add nodes and cuts where the gap between the bounds matters, until it is small enough.

Cuts are cheap, since each is good for ever, and they show where the best policy goes. So they are
settled first. A *pass* then scouts for the states at which nodes are lacking, and gives each a node
and a cut. The nodes are solved, in a *round*, only when there may be enough of them. Such inner and
outer approximations are known from stochastic dual dynamic programming.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ...backends.futures import NodeValues
from ...common import stopping
from ...common.arrays import Floats
from ...execution.run import Run
from ...grids import Grid
from ..problem import Problem
from ..solved import Pass, Solved
from ..storage import from_arrays, to_arrays
from .anchors import Anchors
from .bracket import Bracket, has_few_states, unknown_at
from .gap import AtStart, OverDomain
from .pace import Pace, Timetable
from .scouting import Scout

# Of the nodes, in a pass. Endless paths are so long that they had better be few.
_GROWTH, _ENDLESS_GROWTH = 0.4, 4.0
_LEAST_NODES = 4  # for each stage, in a pass
_STALE = 1.25  # times the nodes of the last full round; with fewer, only those that wait are solved
# For each new node a pass scouts with this share of a node's programs, and with at least so many.
_SCOUTING, _LEAST_SCOUTING = 0.12, 3
_MOST_THOROUGH = 16  # times as much, when the gap does not move
_MOST_CYCLES, _FAR_ENOUGH = 20, 0.02  # of an endless path, and the discount at its end
_NEGLIGIBLE = 1e-3  # of the gap that is allowed
_ORIGINS_PER_NODE = 8  # without a start, for each new node of a stage
_SHARE_TO_SAVE = 0.02  # of the time, at most, goes into the checkpoint between rounds


def refine(
    problem: Problem,
    grids: Sequence[Grid] | None,
    run: Run,
    tolerance: float,
    start: tuple[Floats, int] | None,
) -> Solved:
    """`grids` are the first nodes, if any were asked for. Without `start`, the gap is the largest
    over the first stage's domain."""
    work = _Refinement(problem, run, tolerance, start)
    run.show_progress(None)
    interrupted = False
    try:
        with stopping.overtime():
            work.begin(grids)
        while not work.is_over():
            work.save_if_due()
            work.improve()
        reason = "a lack of progress"
    except (KeyboardInterrupt, stopping.Stopped) as stop:
        interrupted = isinstance(stop, KeyboardInterrupt)
        if interrupted and not work.history:
            raise
        reason = "an interrupt" if interrupted else "the time limit"
    with stopping.overtime(math.inf):
        work.save()
        solved = work.result()
    solved.interrupted = interrupted
    if (gap := solved.last_pass.gap) > tolerance:
        solved.notes.append(
            f"Stopped by {reason} at a gap of {gap:.3g}, above the tolerance of {tolerance:g}."
        )
    return solved


class _Refinement:
    """`measured` has the tables and the cuts of the last row of the `history`."""

    def __init__(
        self, problem: Problem, run: Run, tolerance: float, start: tuple[Floats, int] | None
    ) -> None:
        self.problem, self.run, self.tolerance, self.start = problem, run, tolerance, start
        self.bracket = bracket = Bracket(problem, run, start)
        self.anchors, self.scout = Anchors(bracket, start), Scout(bracket)
        self.goal = AtStart(bracket, start) if start else OverDomain(bracket, self.scout, tolerance)
        self.pace, self.timetable = Pace(problem, tolerance), Timetable()
        self.history: list[Pass] = []
        self.measured = bracket.tables, bracket.cuts
        self._earlier_seconds = self._next_save = 0.0
        self._last_solved = self._target = 0

    def begin(self, grids: Sequence[Grid] | None) -> None:
        problem, bracket, checkpoint = self.problem, self.bracket, self.run.checkpoint
        if checkpoint and checkpoint.records:
            self._resume(checkpoint.records[-1].arrays)
            return
        if self.start:
            bracket.engine.begin()
            self._note()
        self.anchors.lay(grids)
        if not has_few_states(problem):
            self._target = 2 * bracket.size
            return
        if not problem.endless:
            bracket.cut(dict(enumerate(bracket.waiting)))
        self._round()
        del self.history[:-1]

    def is_over(self) -> bool:
        pace = self.pace
        if self.history[-1].gap <= self.tolerance or pace.is_stuck():
            return True
        if stopping.seconds_left() < math.inf:
            return False
        if self.problem.by_cuts and not has_few_states(self.problem):
            return pace.has_stalled() and self._cuts_have_stalled()
        return pace.has_stalled() or pace.is_hopeless()

    def improve(self) -> None:
        """A pass of cuts alone, a pass for nodes, or a round: whichever is due."""
        stopping.check()
        size, least = self.bracket.size, _LEAST_NODES * len(self.problem)
        target = min(self._target, self.timetable.most_nodes(size))
        growth = _ENDLESS_GROWTH if self.problem.endless else _GROWTH
        count = int(max(min(growth * size, target - size), least))
        if self.start and self.pace.owes_cuts(count) and not self._cuts_have_stalled():
            self._cut()
        elif self.start and target <= size < self._target and self.bracket.is_solved:
            self._cut()  # no time is left for another round
        elif self.start and target <= size:
            self._round()
        else:
            self._pass(count)
            has_enough = size + count >= target or 2 * (self.bracket.size - size) < count
            if self.history[-1].gap > self.tolerance and (has_enough or not self.start):
                self._round()

    def save_if_due(self) -> None:
        if self.run.seconds >= self._next_save:
            self.save()

    def save(self) -> None:
        run = self.run
        if run.checkpoint and self.history and self.anchors.are_laid:
            began, arrays = run.seconds, to_arrays(self._tables(), self.measured[1])
            arrays |= {f"waiting.{t}": own for t, own in enumerate(self.bracket.waiting)}
            run.checkpoint.replace({}, arrays | {"history": np.array(self.history)})
            self._next_save = run.seconds + (run.seconds - began) / _SHARE_TO_SAVE

    def result(self) -> Solved:
        if not self.history:
            nothing = Pass(self.run.seconds, -math.inf, math.inf, math.inf, 0)
            return Solved(self.problem, self._tables(), history=np.array([nothing]))
        history = np.array(self.history)
        return Solved(self.problem, self._tables(), cuts=self.measured[1], history=history)

    def _tables(self) -> list[NodeValues]:
        """Before the first round, each has one node, whose value is not known."""
        middle = self.bracket.engine.middle
        return [
            own if len(own.nodes) else unknown_at(middle(t)[None], len(own.values))
            for t, own in enumerate(self.measured[0])
        ]

    def _resume(self, arrays: Mapping[str, Floats]) -> None:
        bracket, (tables, cuts) = self.bracket, from_arrays(arrays)
        assert cuts
        self.measured = tables, cuts
        self.history = list(map(Pass._make, arrays["history"].tolist()))
        self._earlier_seconds = self.history[-1].seconds
        self.run.tally.counts["resumed stages"] += len(self.problem)
        bracket.tables = tables
        bracket.add({t: arrays[key] for t in range(len(cuts)) if (key := f"waiting.{t}") in arrays})
        if self.start:
            bracket.engine.resume(cuts)
        else:
            bracket.engine.adopt(cuts)
        self.anchors.are_laid = True
        self.scout.reseed(len(self.history))
        if math.isinf(self.history[-1].upper):
            self._note()
        else:
            self.pace.count_round(bracket.size)
            self._end_round()

    def _cuts_have_stalled(self) -> bool:
        return self.bracket.engine.has_stalled(is_timed=stopping.seconds_left() < math.inf)

    def _cut(self) -> None:
        engine = self.bracket.engine
        before = engine.record[-1].work
        steps = len(engine.improve())
        self.pace.count_cuts(engine.record[-1].work - before, steps)
        self._note()

    def _pass(self, count: int) -> None:
        problem, bracket, began = self.problem, self.bracket, self.run.seconds
        thorough, length = min(2 ** self.pace.idle_rounds(), _MOST_THOROUGH), len(problem)
        if problem.endless:
            length = problem.periods_until(_FAR_ENOUGH**thorough, 0)
            length = min(length, len(problem) * _MOST_CYCLES * thorough)
        cases = np.mean([len(operator.cases.all) for operator in problem.operators])
        programs = thorough * count * max(_SCOUTING * cases, _LEAST_SCOUTING) / length
        paths = self.goal.paths(_ORIGINS_PER_NODE * count // len(problem))
        negligible = _NEGLIGIBLE * self.tolerance * self.goal.scale / len(problem)
        states = self.scout.add_nodes(paths, count, math.ceil(programs), length, negligible)
        if not self.start or problem.endless:
            bracket.add({0: paths.states})
            states[0] = np.vstack([paths.states, states.get(0, paths.states[:0])])
        bracket.cut(states)
        self.pace.count_pass(count, length)
        self.timetable.to_add = (self.run.seconds - began) / count
        if self.start:
            self._note()

    def _round(self) -> None:
        bracket, pace, began = self.bracket, self.pace, self.run.seconds
        self.anchors.widen(pace.spare_nodes(), pace.blind_rounds())
        size = bracket.size
        if self.problem.endless or size >= _STALE * self._last_solved or pace.idle_rounds() % 2:
            bracket.solve_all()
            if self._last_solved:  # the first round's time is mostly that of setting up
                self.timetable.to_solve = (self.run.seconds - began) / size
            pace.count_round(size)
            self._last_solved = size
        else:
            pace.count_round(sum(map(len, bracket.waiting)))
            bracket.solve_waiting()
        self._end_round()

    def _end_round(self) -> None:
        self.goal.use_new_values()
        self._note()
        last = self.history[-1]
        self.pace.note_round(self.bracket.size, last.upper - last.lower, last.gap)
        self._target, self._next_save = self.pace.target(), 0.0

    def _note(self) -> None:
        bracket, run = self.bracket, self.run
        lower, upper, gap = self.goal.bounds()
        nodes = sum(len(table.nodes) for table in bracket.tables)
        self.pace.note_bounds(lower, upper, gap)
        self.measured = bracket.tables, bracket.cuts
        self.history.append(Pass(self._earlier_seconds + run.seconds, lower, upper, gap, nodes))
        least, most = sorted(self.problem.sense * bound for bound in (lower, upper))
        run.say(f"[{least:.8g}, {most:.8g}] gap {gap:.2e}")
