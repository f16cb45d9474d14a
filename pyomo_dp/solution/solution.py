"""The public face of a solved problem: names in, and numbers in the user's own sense out."""

from __future__ import annotations

import math
import os
from collections.abc import Hashable, Mapping
from functools import cached_property
from numbers import Integral, Real
from typing import Any, NamedTuple, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..backends.futures import Cuts
from ..common.arrays import Floats
from ..common.errors import ModelError, warn
from ..common.estimates import Estimate, estimate
from ..recursion.cutting.solved import SolvedByCuts
from ..recursion.solved import Solved
from ..stage.query import read_state
from ..transformations.cuts import program_with_cuts
from ..transformations.literal import full_program
from ..transformations.render import Subproblem, render
from . import by_cuts, saving, sensitivity
from .batches import FrameQuery
from .bounds import bounds
from .diagnosis import Diagnosis
from .frames import node_frame
from .guarantees import ErrorBound, error_bound
from .infeasibility import explain, infeasible_state, restriction_note, warn_if_doubtful
from .margins import for_slopes
from .policy_values import policy_values
from .prices import Prices
from .reports import shown_actions
from .shortcut import Shortcut
from .simulation import Seed, Simulator
from .situations import Situations, observed
from .summary import as_html, as_text, describe_solution

Named = Mapping[str, Any]
_TITLE = "pyomo_dp solution"


class Place(NamedTuple):
    """A stage and a state, as numbers."""

    t: int
    point: Floats
    memory: int


class Solution:
    """What `dp.solve` returns.

    A `state` is a dict by name, which also names the previous outcome of any Markov noise. A
    `stage` is a label, the first by default. Off the grid, answers come from solving that state's
    program, never from interpolation.

    `value`, `policy` and `marginal` also take a DataFrame with a row per state, and keep its index.
    Its columns are named as in `to_frame`, and a column `stage` gives each row a stage of its own.
    """

    def __init__(self, solved: Solved) -> None:
        self._solved, self._problem = solved, solved.problem
        self._simulator = Simulator(solved)
        self._shortcuts: dict[int, Shortcut] = {}

    @property
    def stages(self) -> tuple[Hashable, ...]:
        """The stages' labels."""
        return self._problem.labels

    @property
    def states(self) -> tuple[str, ...]:
        """The states' names."""
        return self._problem.stages[0].state_names

    @property
    def method(self) -> str:
        """One of "convex", "local" and "cuts"."""
        return self._problem.method_name

    @property
    def gain(self) -> float | None:
        """The long-run objective per stage, if the horizon is endless with no discount.

        `value` is then the bias: the expected total of the objective less the gain.
        """
        average = self._solved.average
        return self._signed(average.gain) if average else None

    @property
    def gap(self) -> float | None:
        """The relative gap that `tolerance=` certified; None without it."""
        return self._solved.gap

    @property
    def history(self) -> pd.DataFrame:
        """Seconds, lower and upper bound, gap and nodes after each pass of `tolerance=` or cuts."""
        seconds, lower, upper, gap, nodes = self._solved.history.T
        if self._problem.sense < 0:
            lower, upper = -upper, -lower
        return pd.DataFrame(
            {
                "seconds": seconds,
                "lower": lower,
                "upper": upper,
                "gap": gap,
                "nodes": nodes.astype(int),
            }
        )

    @overload
    def value(self, state: Named, stage: Hashable | None = None) -> float: ...
    @overload
    def value(self, state: pd.DataFrame, stage: Hashable | None = None) -> pd.Series: ...
    def value(self, state: Any, stage: Hashable | None = None) -> Any:
        """The value from this state on; inf (-inf when maximising) where it is infeasible.
        Under `method="cuts"` it is a bound from the optimistic side.

        An infinite value that may be due to the grid comes with a ModelWarning. A DataFrame of
        states gives a Series.
        """
        if isinstance(state, pd.DataFrame):
            return FrameQuery(self._solved, state, stage).values()
        shortcut = self._shortcut(stage)
        if not self._solved.may_miss_entries(shortcut.t) and (plain := shortcut.place(state)):
            (point, memory), was_warned = plain, False
        else:
            place = self._place(state, stage)
            point, memory = place.point.tolist(), place.memory
            was_warned = self._warn_if_restricted(place)
        cost = shortcut.cost(point, memory)
        if math.isinf(cost) and not was_warned:
            warn_if_doubtful(self._solved, shortcut.t, np.array(point), memory)
        return self._signed(cost)

    @overload
    def policy(
        self, state: Named, stage: Hashable | None = None, noise: Named | None = None
    ) -> dict[str, float]: ...
    @overload
    def policy(
        self,
        state: pd.DataFrame,
        stage: Hashable | None = None,
        noise: Named | pd.DataFrame | None = None,
    ) -> pd.DataFrame: ...
    def policy(self, state: Any, stage: Hashable | None = None, noise: Any = None) -> Any:
        """The actions by name. `noise` gives the observed noise, seen before or not.

        A DataFrame of states gives one of actions, with NaN where none is feasible. Its `noise` is
        a DataFrame with the same index, or one dict for all the rows.
        """
        if isinstance(state, pd.DataFrame):
            return FrameQuery(self._solved, state, stage).actions(self._simulator, noise)
        shortcut = self._shortcut(stage)
        is_safe = not self._solved.may_miss_entries(shortcut.t)
        if is_safe and (actions := shortcut.policy(state, noise)) is not None:
            return actions
        t, point, memory = self._locate(state, stage)
        own = self._problem.stages[t]
        situation = observed(own, point, memory, noise)
        if not own.actions and math.isinf(self._cost(Place(t, point, memory))):
            raise infeasible_state(self._solved, t, point, memory)
        chosen = self._simulator.act(t, situation)
        if np.isnan(chosen).any():
            raise self._simulator.infeasible(t, situation, chosen[0])
        shown = zip(own.action_names, shown_actions(own, chosen)[0].tolist(), strict=True)
        whole = {variable.name for variable in own.actions if variable.integer}
        return {name: round(value) if name in whole else value for name, value in shown}

    @overload
    def marginal(self, state: Named, stage: Hashable | None = None) -> dict[str, float]: ...
    @overload
    def marginal(self, state: pd.DataFrame, stage: Hashable | None = None) -> pd.DataFrame: ...
    def marginal(self, state: Any, stage: Hashable | None = None) -> Any:
        """The value's slope by state. At a kink it is one of the slopes there.

        A DataFrame of states gives one of slopes, with NaN where a state is infeasible.
        """
        if isinstance(state, pd.DataFrame):
            return FrameQuery(self._solved, state, stage).slopes(self._for_slopes)
        t, point, memory = self._locate(state, stage)
        [slopes] = sensitivity.slopes(self._for_slopes, t, point[None], memory)
        if np.isnan(slopes).all() and math.isinf(self._cost(Place(t, point, memory))):
            raise infeasible_state(self._solved, t, point, memory)
        return dict(zip(self.states, map(self._signed, slopes), strict=True))

    def duals(
        self, state: Named, stage: Hashable | None = None, noise: Named | None = None
    ) -> dict[str, float]:
        """The value's slope in each constraint's right-hand side, with Pyomo's signs.

        Without `noise`, it is for a change in every observed outcome at once.
        """
        t, point, memory = self._locate(state, stage)
        seen = None if noise is None else observed(self._problem.stages[t], point, memory, noise)
        found = sensitivity.duals(self._for_slopes, t, point, memory, seen)
        return {name: self._signed(dual) for name, dual in found.items()}

    def bounds(self, state: Named, stage: Hashable | None = None) -> tuple[float, float]:
        """(lower, upper) on the true optimum; infinite on a side that nothing guarantees.

        For a linear-convex model the first call computes cuts, which takes as long as the solve.
        """
        costs = bounds(self._solved.on_nodes, *self._locate(state, stage))
        lower, upper = sorted(map(self._signed, costs))
        return lower, upper

    def error_bound(
        self, lipschitz: ArrayLike | None = None, stage: Hashable | None = None
    ) -> ErrorBound:
        """The paper's bound, the sum of L_k * delta over the later stages.

        `lipschitz` is a constant for all the true value functions, or a list with one for each
        later stage and the terminal term. Without it they are estimated, and so is the result.
        """
        self._needs_a_discount("error_bound", "Compare the gains on several grids")
        by_cuts.check_has_nodes(self._solved, "error_bound()", "simulate_value() or tolerance=")
        return error_bound(self._solved, self._problem.position(stage), lipschitz)

    def simulate(
        self,
        state: Named,
        runs: int | None = None,
        seed: Seed = None,
        noise: Any = None,
        *,
        stage: Hashable | None = None,
        periods: int | None = None,
        draw: str = "support",
        marginals: bool = False,
        duals: Any = None,
    ) -> pd.DataFrame:
        """Follow the policy: a row per run and stage, and a column per component.

        Parameters
        ----------
        noise
            Paths of your own, unseen values included: a dict from name to one path or to a row
            per run; or a DataFrame or table file with columns run, stage and the names. Noise
            that it leaves out is drawn.
        periods
            How many stages to run. An endless problem by default runs until the discount is 1e-6,
            and one without a discount needs this.
        draw
            "distribution" draws sampled noise from its scipy.stats distribution, not its samples.
        marginals
            Adds a column `marginal[NAME]` for each State: `marginal` at the row's state, before
            the stage's noise.
        duals
            Names of constraints, or True for all. Adds a column `dual[NAME]` for each: its price
            in that run and stage, given the noise that came.
        """
        place, prices = self._locate(state, stage), None
        if marginals is not False or duals is not None:
            prices = Prices(self._for_slopes, marginals, duals)

        def check(t: int, found: Situations, _discount: float) -> None:
            self._solved.check_entries(t, found.states)

        return self._simulator.simulate(*place, runs, seed, noise, periods, draw, prices, check)

    def simulate_value(
        self,
        state: Named,
        runs: int = 1000,
        seed: Seed = None,
        *,
        confidence: float = 0.95,
        **options: Any,
    ) -> Estimate:
        """The policy's expected objective by simulation. `options` are those of `simulate`.

        Under `method="cuts"`, whole runs on the model's own noise use the cuts as a control
        variate. A run then solves every outcome of each stage, and a hundred runs are often enough.
        """
        if (
            not isinstance(runs, Integral)
            or runs < 2
            or not isinstance(confidence, Real)
            or not 0 < confidence < 1
        ):
            raise ModelError(
                "An interval needs runs of at least 2, and a confidence between 0 and 1."
            )
        if isinstance(self._solved, SolvedByCuts) and options.keys() <= {"stage"}:
            place = self._locate(state, options.get("stage"))
            return by_cuts.estimate(self._solved, self._simulator, place, runs, seed, confidence)
        totals = (
            self.simulate(state, runs, seed, **options)["cumulative"].to_numpy().reshape(runs, -1)
        )
        return estimate(totals[:, -1], confidence)

    def evaluate_policy(self) -> pd.DataFrame:
        """Each node's `value`, and `policy_value`: what following the policy from there achieves.

        Between nodes that is interpolated, so it is an estimate.
        """
        self._needs_a_discount("evaluate_policy", "Use simulate_value with periods=")
        by_cuts.check_has_nodes(self._solved, "evaluate_policy()", "simulate_value()")
        more = {"policy_value": policy_values(self._solved)}
        return node_frame(self._solved, range(len(self.stages)), False, more)

    def to_frame(self, stage: Hashable | None = None, actions: bool = True) -> pd.DataFrame:
        """Stage, node, value and actions, with a row per observed outcome; all stages by default.

        The actions are solved for again; `actions=False` is immediate.
        """
        by_cuts.check_has_nodes(self._solved, "to_frame()", "simulate(), or value() on a DataFrame")
        positions = range(len(self.stages)) if stage is None else [self._problem.position(stage)]
        return node_frame(self._solved, positions, actions)

    def subproblem(self, state: Named, stage: Hashable | None = None) -> Subproblem:
        """The paper's full program at this state, as a Pyomo model whose optimum is the value."""
        t, point, memory = self._locate(state, stage)
        problem, future = self._problem, self._solved.future(t)
        operator, discount = problem.operators[t], problem.discounts[t]
        stated = operator.stage, operator.cases.whole(memory), point
        if isinstance(future, Cuts):
            program = program_with_cuts(*stated, future.planes, future.walls, discount)
        else:
            actions = operator.route.actions
            program = full_program(
                *stated, future.nodes, future.values, problem.method, discount, actions
            )
        model = Subproblem(name="subproblem")
        render(program, model, problem.sense)
        return model

    def diagnose(self, state: Named, stage: Hashable | None = None) -> Diagnosis | None:
        """The outcome and the constraints that make a state infeasible; None if it is feasible."""
        return explain(self._solved, *self._locate(state, stage))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write plain data, atomically, for `dp.load`."""
        saving.save(self._solved, path)

    def summary(self) -> str:
        """The stage's class and timing, sizes, solver, and what the numbers guarantee."""
        return as_text(_TITLE, describe_solution(self._solved))

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return as_html(_TITLE, describe_solution(self._solved))

    def _needs_a_discount(self, name: str, advice: str) -> None:
        if self._problem.is_average:
            raise ModelError(f"{name} does not go with the long-run average. {advice}.")

    @cached_property
    def _for_slopes(self) -> Solved:
        return self._solved if self._problem.by_cuts else for_slopes(self._solved)

    def _shortcut(self, stage: Hashable | None) -> Shortcut:
        t = self._problem.position(stage)
        if t not in self._shortcuts:
            self._shortcuts[t] = Shortcut(self._solved, self._simulator, t)
        return self._shortcuts[t]

    def _locate(self, state: Named, stage: Hashable | None) -> Place:
        place = self._place(state, stage)
        self._warn_if_restricted(place)
        return place

    def _place(self, state: Named, stage: Hashable | None) -> Place:
        t = self._problem.position(stage)
        point, memory = read_state(self._solved.written[t], self._problem.previous[t], state)
        point = self._solved.within_reach(t, point)
        self._solved.check_entries(t, point[None])
        return Place(t, point, memory)

    def _warn_if_restricted(self, place: Place) -> bool:
        note = restriction_note(self._solved, place.t, place.point[None])
        if note:
            warn(note)
        return bool(note)

    def _cost(self, place: Place) -> float:
        return float(self._solved.sweep(place.t, place.point[None]).values[0, place.memory])

    def _signed(self, cost: float) -> float:
        return self._problem.sense * float(cost) + 0.0


def load(path: str | os.PathLike[str], stages: Any = None) -> Solution:
    """A saved Solution. `stages` is the model that it was solved for, and is checked to be so.

    A file of format 1 also opens without it, unchecked and with a warning.
    """
    return Solution(saving.load(path, stages))
