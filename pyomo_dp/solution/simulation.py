"""Run the policy forward, a stage at a time for all runs together."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from numbers import Integral
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..common import limits
from ..common.arrays import Floats, Ints
from ..common.errors import InfeasibleError, ModelError, SolverError, unknown_name, warn
from ..recursion.bellman import Bellman
from ..recursion.edges.nearest import onto_the_edge
from ..recursion.problem import Problem
from ..recursion.solved import Solved
from ..stage.model import Stage
from .decide import Decider, Faced
from .diagnosis import Seen
from .draws import Draws, awaits_the_actions
from .infeasibility import infeasible_state
from .paths import KEYS, Paths
from .prices import Prices
from .reports import reported_names, reports_and_costs
from .situations import Situations
from .unseen import UnseenNoise

Seed = int | Sequence[int] | np.random.SeedSequence | np.random.Generator | None

_DRAWS = ("support", "distribution")
_NEGLIGIBLE = 1e-6  # the discount at which an endless run stops by default


class Step(NamedTuple):
    """One stage under the policy, with a row per run."""

    reports: dict[str, Floats]
    costs: Floats
    next_states: Floats


class Simulator:
    def __init__(self, solved: Solved) -> None:
        self.solved, self.problem = solved, solved.problem
        self._deciders: dict[Bellman, Decider] = {}
        self._unseen = UnseenNoise(self.problem)

    def act(self, t: int, found: Situations) -> Floats:
        """A column for each of the stage's `actions`, with NaN where none is feasible."""
        future, label = self.solved.future_for_actions(t), self.problem.labels[t]
        return self._decider_for(t, found).act(found, future, label)

    def decider(self, t: int) -> Decider:
        """For noise that is one of the outcomes."""
        operator = self.problem.operators[t]
        if operator not in self._deciders:
            self._deciders[operator] = Decider(operator)
        return self._deciders[operator]

    def ready_for(self, t: int, faced: Faced, seen: list[float]) -> Decider | None:
        """One for other observed values, if those need neither a new proof nor a warning."""
        operator, noise = self.problem.operators[t], seen
        outcomes = operator.stage.outcomes
        if len(seen) < len(outcomes.members):
            row = outcomes.values[faced.case.outcomes[0]].copy()
            row[outcomes.is_seen] = seen
            noise = row.tolist()
        if self.solved.start is not None and self._is_beyond_reach(t, np.array(noise)):
            return None
        return self._unseen.ready(operator, noise)

    def simulate(
        self,
        t: int,
        state: Floats,
        memory: int,
        runs: int | None,
        seed: Seed,
        noise: object,
        periods: int | None,
        draw: str,
        prices: Prices | None = None,
        watch: Callable[[int, Situations, float], None] | None = None,
    ) -> pd.DataFrame:
        """`watch` is shown each stage's position, its situations, and the discount to there."""
        problem = self.problem
        if draw not in _DRAWS:
            raise unknown_name("draw", draw, _DRAWS)
        paths, runs, steps = _extent(problem, t, noise, runs, periods)
        run_labels = paths.run_labels if len(paths.run_labels) == runs else pd.RangeIndex(runs)

        generator = np.random.default_rng(seed)
        states, memories, total = np.tile(state, (runs, 1)), np.full(runs, memory), np.zeros(runs)
        columns: dict[str, NDArray[np.generic]] = {}
        cumulative = np.empty((len(steps), runs))
        factors = np.cumprod([1.0, *(problem.discounts[t] for t in steps)])
        for period, t in enumerate(steps):
            stage = problem.stages[t]
            given_now = {law.name: paths.of(law, period, runs) for law in stage.laws}
            draws = Draws(
                problem, t, states, memories, given_now, generator, draw == "distribution"
            )
            found = draws.before_the_actions()
            if period:
                found, decisions = self._decide_on_the_way(t, found)
            else:
                decisions = self._decide(t, found)
            if awaits_the_actions(problem, t) and not np.isnan(decisions).any():
                found = replace(draws.after(decisions), states=found.states)
                future, label = self.solved.future_for_actions(t), problem.labels[t]
                decisions = self._decider_for(t, found).react(found, decisions, future, label)
            step = self._step(t, found, decisions, run_labels)
            if watch:
                watch(t, found, factors[period])
            shown = _shown(stage, found, step)
            if prices:
                shown |= prices.columns(t, self._decider_for(t, found), found, decisions)
            for name, column in shown.items():
                if name not in columns:
                    kind = float if column.dtype == float else object
                    columns[name] = np.full(cumulative.shape, np.nan, kind)
                columns[name][period] = column
            total = cumulative[period] = total + factors[period] * step.costs
            states = step.next_states
            memories = stage.outcomes.combine(found.index, problem.remembered(t))
        if problem.terminal and steps[-1] == len(problem) - 1:
            cumulative[-1] += factors[-1] * self._at_the_end(states, memories)

        return _as_frame(problem, run_labels, steps, columns, cumulative)

    def _decide(self, t: int, found: Situations) -> Floats:
        if awaits_the_actions(self.problem, t):  # the rest is zero until the noise is drawn
            stage = self.problem.stages[t]
            return np.pad(
                self.act(t, found), [(0, 0), (0, len(stage.decisions) - len(stage.actions))]
            )
        future, label = self.solved.future_for_actions(t), self.problem.labels[t]
        return self._decider_for(t, found).decide(found, future, label)

    def _decide_on_the_way(self, t: int, found: Situations) -> tuple[Situations, Floats]:
        """A policy that keeps to the edge of the feasible states oversteps it by the solver's
        tolerance now and then. Runs that fail are put back on it, and decided again."""
        try:
            decisions = self._decide(t, found)
        except SolverError:
            decisions = np.full((len(found.states), len(self.problem.stages[t].decisions)), np.nan)
        rows, states = np.flatnonzero(np.isnan(decisions).any(axis=1)), found.states.copy()
        if len(rows):
            states[rows] = onto_the_edge(self.solved, t, states[rows], found.memories[rows])
            found = replace(found, states=states)
            decisions[rows] = self._decide(t, found[rows])
        return found, decisions

    def _at_the_end(self, states: Floats, memories: Ints) -> Floats:
        terminal, last = self.problem.terminal, len(self.problem)
        assert terminal
        ends, which = np.unique(states, axis=0, return_inverse=True)
        values = terminal.values(ends)[memories, which]
        if len(rows := np.flatnonzero(np.isinf(values))):
            moved = onto_the_edge(self.solved, last, states[rows], memories[rows])
            values[rows] = terminal.values(moved)[memories[rows], np.arange(len(rows))]
        return values

    def _step(self, t: int, found: Situations, decisions: Floats, runs: pd.Index) -> Step:
        stage = self.problem.stages[t]
        if np.isnan(decisions).any():
            row = int(np.isnan(decisions).any(axis=1).argmax())
            prefix = f"In run {runs[row]}, "
            raise self.infeasible(t, found[np.array([row])], decisions[row], prefix)
        reports, costs = reports_and_costs(stage, found.states, found.noise, decisions)
        return Step(reports, costs, decisions[:, -len(stage.states) :])

    def _decider_for(self, t: int, found: Situations) -> Decider:
        outcomes = self.problem.stages[t].outcomes
        if not outcomes.laws:
            return self.decider(t)
        realised = outcomes.combine(found.index, outcomes.laws)
        odd = (found.noise != outcomes.values[realised]).any(axis=1)
        odd |= outcomes.probabilities[found.memories, realised] == 0
        if not odd.any():
            return self.decider(t)
        if self.solved.start is not None and self._is_beyond_reach(t, found.noise[odd]):
            warn(
                "This noise is beyond the range of the outcomes, and the grids cover only what "
                "start= can reach with those. Their edges may restrict the actions. Solve without "
                "start=, or with outcomes that cover it."
            )
        return self._unseen.decider(t, found.noise[odd])

    def _is_beyond_reach(self, t: int, noise: Floats) -> bool:
        support = self.problem.stages[t].outcomes.values
        return bool(((noise < support.min(axis=0)) | (noise > support.max(axis=0))).any())

    def infeasible(
        self, t: int, found: Situations, decisions: Floats, prefix: str = ""
    ) -> InfeasibleError:
        """The error for one run whose decisions have a NaN."""
        stage, outcomes = self.problem.stages[t], self.problem.stages[t].outcomes
        if stage.actions and not np.isnan(decisions[0]):
            return InfeasibleError(
                f"{prefix}stage {self.problem.labels[t]!r} has no feasible recourse at "
                f"{stage.describe_state(found.states[0])} when "
                f"{outcomes.describe(found.noise[0])}, which the actions were not chosen for. Add "
                "such outcomes to the Noise, or give the model a shortfall variable."
            )
        seen = Seen(int(outcomes.combine(found.index, outcomes.seen)[0]), found.noise[0])
        return infeasible_state(
            self.solved, t, found.states[0], int(found.memories[0]), seen, prefix
        )


def _extent(
    problem: Problem, t: int, noise: object, runs: int | None, periods: int | None
) -> tuple[Paths, int, list[int]]:
    """The user's paths, the number of runs, and each period's stage, from stage t on."""
    for name, count in (("runs", runs), ("periods", periods)):
        if count is not None and (not isinstance(count, Integral) or count < 1):
            raise ModelError(f"{name} must be a positive int, not {count!r}.")
    labels = None if problem.endless else problem.labels[t:][:periods]
    paths = Paths(noise, problem.stages, labels)
    for name, asked, given in (("runs", runs, paths.runs), ("periods", periods, paths.steps)):
        if None not in (asked, given) and asked != given:
            raise ModelError(f"{name}={asked}, but the noise paths have {given}.")
    runs = runs or paths.runs or 1
    if labels is not None:
        periods = len(labels)
    elif periods is None:
        periods = paths.steps or problem.periods_until(_NEGLIGIBLE, t)
    cells = int(runs) * int(periods) * (len(KEYS) + len(reported_names(problem.stages[t])))
    limits.check(cells, limits.TABLE_CELLS, "Numbers in the table", "Use fewer runs or periods.")
    return paths, runs, [(t + k) % len(problem) for k in range(periods)]


def _as_frame(
    problem: Problem,
    runs: pd.Index,
    steps: list[int],
    columns: dict[str, NDArray[np.generic]],
    cumulative: Floats,
) -> pd.DataFrame:
    """From arrays that are (periods, runs)."""
    keys = {"run": pd.Index(runs).repeat(len(steps))}
    keys["stage"] = pd.Index(problem.labels, tupleize_cols=False).take(np.tile(steps, len(runs)))
    if problem.endless:
        keys["period"] = np.tile(np.arange(len(steps)), len(runs))
    taken = {*keys, "cumulative"}
    body = {apart_from(taken, name): column.T.ravel() for name, column in columns.items()}
    totals = problem.sense * cumulative.T.ravel() + 0.0
    return pd.DataFrame({**keys, **body, "cumulative": totals}, copy=False)


def _shown(stage: Stage, found: Situations, step: Step) -> dict[str, NDArray[np.generic]]:
    shown: dict[str, NDArray[np.generic]] = dict(
        zip(stage.state_names, found.states.T, strict=True)
    )
    for law in stage.laws:
        values = law.shown(found.noise[:, stage.outcomes.columns(law)])
        shown |= zip(law.members, values.T, strict=True)
    return shown | step.reports


def apart_from(taken: Collection[str], name: str) -> str:
    """A component's column, with an underscore if the table has a column of that name already."""
    return f"{name}_" if name in taken else name
