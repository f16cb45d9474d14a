"""The cuts as a control variate: simulated costs, less the luck of their noise.

Under the cuts each outcome of a stage has a total, its cost plus the discounted cost to go. The
*luck* of a run is the sum over its stages of the total that came less the mean total. That has mean
zero whatever the cuts are, and if they are tight it is all that differs between runs.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from ..common.arrays import Floats, Ints
from ..common.distinct import distinct_rows
from ..common.estimates import Estimate
from ..execution.run import Run
from ..grids import Scatter
from ..recursion.bellman import Bellman, Extra
from ..recursion.cutting.solved import SolvedByCuts
from ..recursion.edges.nearest import onto_the_edge
from .infeasibility import infeasible_state
from .simulation import Seed, Simulator
from .situations import Situations

_NUMBERS_AT_ONCE = 4_000_000
_ACCURACY = 1e-9  # of the values, which no number of runs improves


def costs_less_luck(
    solved: SolvedByCuts,
    simulator: Simulator,
    place: tuple[int, Floats, int],
    runs: int,
    seed: Seed,
    run: Run | None = None,
) -> Floats:
    """A cost for each run from this stage, state and memory, with the mean of the policy's own."""
    luck = _Luck(solved, runs, run or Run())
    frame = simulator.simulate(*place, runs, seed, None, None, "support", watch=luck.add)
    costs = solved.problem.sense * frame["cumulative"].to_numpy().reshape(runs, -1)
    if not solved.problem.endless:
        return costs[:, -1] - luck.total
    # The interval may be narrower than what a run leaves out, so the cuts stand in for the rest.
    return (costs[:, -2] if costs.shape[1] > 1 else 0) - luck.total + luck.last


def interval(costs: Floats, confidence: float) -> Estimate:
    """What is left is mostly near zero and now and then large, and Student's interval would then
    miss on the long side. So that side is lengthened, by the first terms of the Cornish-Fisher
    expansion of the studentised mean."""
    from scipy.special import stdtrit

    runs, mean, spread = len(costs), float(costs.mean()), float(costs.std(ddof=1))
    level = float(stdtrit(runs - 1, (1 + confidence) / 2))
    skew = float((((costs - mean) / spread) ** 3).mean()) if spread else 0.0
    lean = skew * (2 * level**2 + 1) / (6 * math.sqrt(runs))
    error, least = spread / math.sqrt(runs), _ACCURACY * abs(mean)
    below = (level + max(-lean, 0)) * error + least
    above = (level + max(lean, 0)) * error + least
    return Estimate(mean, mean - below, mean + above, confidence, runs)


class _Luck:
    """`last` is each run's discounted total at the latest stage, with the cuts after it."""

    def __init__(self, solved: SolvedByCuts, runs: int, run: Run) -> None:
        self._solved, self._run, self.total = solved, run, np.zeros(runs)
        self.last, self._leaves = np.zeros(runs), cache(_leaf_of_each_outcome)

    def add(self, t: int, found: Situations, discount: float) -> None:
        operator = self._solved.problem.operators[t]
        outcomes = operator.stage.outcomes
        came = self._leaves(operator)[found.memories, outcomes.combine(found.index, outcomes.laws)]
        first, which = distinct_rows(np.column_stack([found.states, found.memories]))
        height = 1 + _NUMBERS_AT_ONCE // operator.width
        for top in range(0, len(first), height):
            own = first[top : top + height]
            totals = self._by_leaf(t, found.states[own], found.memories[own])
            means = (operator.leaf_chances[found.memories[own]] * totals).sum(axis=1)
            rows = np.flatnonzero((which >= top) & (which < top + height))
            self.last[rows] = discount * totals[which[rows] - top, came[rows]]
            self.total[rows] += self.last[rows] - discount * means[which[rows] - top]

    def _by_leaf(self, t: int, states: Floats, memories: Ints) -> Floats:
        """(states, leaves)"""
        solved = self._solved
        totals = self._totals(t, states, memories)
        if len(rows := np.flatnonzero(np.isnan(totals).any(axis=1))):
            moved = onto_the_edge(solved, t, states[rows], memories[rows])
            totals[rows] = self._totals(t, moved, memories[rows])
        if len(rows := np.flatnonzero(np.isnan(totals).any(axis=1))):
            row = rows[0]
            raise infeasible_state(solved, t, states[row], int(memories[row]), None, "In one run, ")
        return totals

    def _totals(self, t: int, states: Floats, memories: Ints) -> Floats:
        """NaN where a state is infeasible, and 0 for the leaves that cannot come."""
        problem, cuts = self._solved.problem, self._solved.future(t)
        operator = problem.operators[t]
        sweep = self._run.sweep(operator, Scatter(states), cuts, problem.labels[t], Extra.PATHS)
        is_feasible = np.isfinite(sweep.values[np.arange(len(states)), memories])[:, None]
        needed = (operator.leaf_chances[memories] > 0) & is_feasible
        totals = np.where(needed, sweep.costs, np.where(is_feasible, 0, np.nan))
        for table in np.unique(operator.leaf_tables).tolist():
            if (own := needed & (operator.leaf_tables == table)).any():
                totals[own] += problem.discounts[t] * cuts.at(table, sweep.next_states[own])
        return totals


def _leaf_of_each_outcome(operator: Bellman) -> Ints:
    """(memories, joint outcomes)"""
    outcomes = np.concatenate([case.outcomes for case in operator.cases.all])
    found = np.zeros(operator.stage.outcomes.probabilities.shape, dtype=np.int64)
    memories, leaves = np.nonzero(operator.leaf_chances)
    found[memories, outcomes[leaves]] = leaves
    return found
