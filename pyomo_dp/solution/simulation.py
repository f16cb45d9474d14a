"""Run the policy forward, a stage at a time for all runs together."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..algebra.term import evaluate
from ..common.arrays import Floats
from ..common.errors import InfeasibleError, ModelError, unknown_name
from ..recursion.bellman import Bellman
from ..recursion.problem import route_for
from ..recursion.solved import Solved
from ..stage.classify import GENERAL, classify
from .decide import Decider, Situations
from .infeasibility import infeasible_state
from .scenarios import Paths, situations

_DRAWS = ("support", "distribution")
_NEGLIGIBLE = 1e-6  # the discount at which an endless run stops by default


class Simulator:
    def __init__(self, solved: Solved) -> None:
        self.solved, self.problem = solved, solved.problem
        self._deciders: dict[Bellman, Decider] = {}

    def act(self, t: int, found: Situations, react: bool, runs: pd.Index | None = None) -> Floats:
        """(runs, reports): what the stage reports, and then its cost and next state."""
        stage, label = self.problem.stages[t], self.problem.labels[t]
        decisions = self._decider(t, found).decide(found, self.solved.future(t), label, react)
        failed = np.isnan(decisions if react else decisions[:, : len(stage.actions)]).any(axis=1)
        if failed.any():
            row = int(failed.argmax())
            raise self._infeasible(
                t,
                found[np.array([row])],
                decisions[row],
                "" if runs is None else f"In run {runs[row]}, ",
            )
        names = (*stage.state_names, *stage.outcomes.members, *(v.name for v in stage.decisions))
        inputs = dict(zip(names, [*found.states.T, *found.noise.T, *decisions.T], strict=True))
        reports = evaluate([*stage.reports.values(), stage.cost], inputs, len(decisions))
        return np.hstack([reports, decisions[:, -len(stage.states) :]])

    def simulate(
        self,
        t: int,
        state: Floats,
        memory: int,
        runs: int | None,
        seed: Any,
        noise: Any,
        periods: int | None,
        draw: str,
    ) -> pd.DataFrame:
        problem = self.problem
        for name, count in (("runs", runs), ("periods", periods)):
            if count is not None and (not isinstance(count, Integral) or count < 1):
                raise ModelError(f"{name} must be a positive int, not {count!r}.")
        if draw not in _DRAWS:
            raise unknown_name("draw", draw, _DRAWS)
        labels = None if problem.endless else problem.labels[t:][:periods]
        paths = Paths(noise, problem.stages, labels)
        for name, asked, given in (("runs", runs, paths.runs), ("periods", periods, paths.steps)):
            if None not in (asked, given) and asked != given:
                raise ModelError(f"{name}={asked}, but the noise paths have {given}.")
        runs = runs or paths.runs or 1
        forever = (
            math.ceil(math.log(_NEGLIGIBLE) / math.log(problem.discount)) if labels is None else 0
        )
        steps = [
            (t + k) % len(problem)
            for k in range(len(labels or ()) or periods or paths.steps or forever)
        ]
        run_labels = paths.run_labels if len(paths.run_labels) == runs else pd.RangeIndex(runs)

        generator = np.random.default_rng(seed)
        states, memories, total = np.tile(state, (runs, 1)), np.full(runs, memory), np.zeros(runs)
        columns: dict[str, Any] = {}
        cumulative = np.empty((len(steps), runs))
        for step, t in enumerate(steps):
            stage, count = problem.stages[t], len(problem.stages[t].states)
            given_now = {law.name: paths.of(law, step, runs) for law in stage.laws}
            found = situations(
                stage.outcomes, states, memories, given_now, generator, draw == "distribution"
            )
            table = self.act(t, found, react=True, runs=run_labels)
            shown = dict(zip(stage.state_names, states.T, strict=True))
            for law in stage.laws:
                shown |= zip(
                    law.members,
                    law.shown(found.noise[:, stage.outcomes.columns(law)]).T,
                    strict=True,
                )
            for name, column in (shown | dict(zip(stage.reports, table.T, strict=False))).items():
                if name not in columns:
                    columns[name] = np.full(
                        cumulative.shape, np.nan, float if column.dtype == float else object
                    )
                columns[name][step] = column
            total = cumulative[step] = total + problem.discount**step * table[:, -count - 1]
            states, memories = (
                table[:, -count:],
                stage.outcomes.combine(found.index, problem.remembered(t)),
            )
        if problem.terminal and steps[-1] == len(problem) - 1:
            ends, which = np.unique(states, axis=0, return_inverse=True)
            cumulative[-1] += (
                problem.discount ** len(steps) * problem.terminal.values(ends)[memories, which]
            )

        keys = {"run": pd.Index(run_labels).repeat(len(steps))}
        keys["stage"] = pd.Index(problem.labels, tupleize_cols=False).take(np.tile(steps, runs))
        if problem.endless:
            keys["period"] = np.tile(np.arange(len(steps)), runs)
        taken = {*keys, "cumulative"}
        body = {apart_from(taken, name): column.T.ravel() for name, column in columns.items()}
        return pd.DataFrame(
            {**keys, **body, "cumulative": problem.sense * cumulative.T.ravel() + 0.0}, copy=False
        )

    def _decider(self, t: int, found: Situations) -> Decider:
        operator = self.problem.operators[t]
        stage, outcomes = operator.stage, operator.stage.outcomes
        if operator not in self._deciders:
            self._deciders[operator] = Decider(operator)
        realised = outcomes.combine(found.index, outcomes.laws)
        odd = (found.noise != outcomes.values[realised]).any(axis=1)
        odd |= outcomes.probabilities[found.memories, realised] == 0
        if not odd.any():
            return self._deciders[operator]
        # What was proven, rewritten or bounded for the support must be so again for these values.
        unseen = np.unique(found.noise[odd], axis=0)
        if not outcomes.is_seen.all() and outcomes.is_seen.any():
            hidden = outcomes.values[outcomes.signal == 0]
            faced = np.where(outcomes.is_seen, unseen[:, None], hidden).reshape(-1, unseen.shape[1])
            unseen = np.vstack([unseen, faced])
        wider, route = replace(stage, unseen=unseen), operator.route
        if self.problem.method == "convex" and (kind := classify(wider)).kind == GENERAL:
            raise ModelError(
                f"With this noise, stage {self.problem.labels[t]!r} is no longer convex: "
                f"{kind.reason}. Solve with outcomes that cover it."
            )
        again = route_for(
            wider, self.problem.method, operator.risk, route.solver, route.options, route.actions
        )
        return Decider(operator.for_stage(wider, replace(again, busy=route.busy)))

    def _infeasible(
        self, t: int, found: Situations, decisions: Floats, prefix: str
    ) -> InfeasibleError:
        stage, outcomes = self.problem.stages[t], self.problem.stages[t].outcomes
        if stage.actions and not np.isnan(decisions[0]):
            return InfeasibleError(
                f"{prefix}stage {self.problem.labels[t]!r} has no feasible recourse at "
                f"{stage.describe_state(found.states[0])} when "
                f"{outcomes.describe(found.noise[0])}, which the actions were not chosen for. Add "
                "such outcomes to the Noise, or give the model a shortfall variable."
            )
        seen = int(outcomes.combine(found.index, outcomes.seen)[0]), found.noise[0]
        return infeasible_state(
            self.solved, t, found.states[0], int(found.memories[0]), seen, prefix
        )


def apart_from(taken: Collection[str], name: str) -> str:
    """A component's column, with an underscore if the table has a column of that name already."""
    return f"{name}_" if name in taken else name
