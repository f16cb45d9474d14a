"""Find the states at which a node would buy the most.

Many paths follow the cuts' policy, at one program a step, which is cheap beside a node's program
for every outcome. Each step is solved once more over the nodes, as if their values were as low as
the cuts. What it costs more that way is its *loss*: the part of the gap that a node at its next
state would remove. So nodes can be chosen before any has a value.

An interpolation's mean error is least when its nodes are as dense as the chance of a state times
the error there. So states are drawn in proportion to chance times loss.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...backends.futures import NodeValues
from ...common.arrays import Floats, Ints
from ...common.distinct import distinct_rows
from ...grids import Scatter
from ...stage.model import Variable
from ..bellman import Bellman
from ..cutting.paths import OneLeaf
from ..reach import states_at
from ..start import bounds_of
from .bracket import Bracket, merged
from .cuts import bare_operator

# A node's known gap counts this much towards a loss. So where no node is lacking, the paths still
# find the cuts and values that are out of date.
_OF_THE_KNOWN_GAP = 0.3
# Nodes are chosen in batches, each from a pool whose losses are found again, lest they crowd.
_BATCHES, _POOL = 3, 4


class Paths(NamedTuple):
    """Where they are, and how much of the probability each stands for."""

    states: Floats
    memories: Ints
    weights: Floats


class _Steps(NamedTuple):
    """Of one stage. A row of `origins` is a state and then a leaf; `values` are over the cuts."""

    origins: Floats
    ahead: Floats
    values: Floats
    weights: Floats
    losses: Floats

    def only(self, rows: Ints) -> _Steps:
        return _Steps(*(own[rows] for own in self))


class Scout:
    def __init__(self, bracket: Bracket) -> None:
        self._bracket, self._generator = bracket, np.random.default_rng(0)
        self._problem = problem = bracket.problem
        self._steppers = {operator: OneLeaf(operator) for operator in problem.operators}
        self._envelopes: dict[tuple[Variable, ...], Bellman] = {}
        self._negligible = 0.0

    def reseed(self, seed: int) -> None:
        self._generator = np.random.default_rng(seed)

    def add_nodes(
        self, paths: Paths, count: int, programs: int, length: int, negligible: float
    ) -> dict[int, Floats]:
        """Give the bracket at most `count` nodes, and return them by stage. Each of the `length`
        steps has about so many `programs`. A gap counts only if it is above `negligible`."""
        self._negligible = _OF_THE_KNOWN_GAP * negligible
        found: dict[int, list[_Steps]] = {}
        for t, own in self._trace(paths, programs, length):
            found.setdefault(t, []).append(own.only(np.flatnonzero(own.losses)))
        steps = {
            t: _Steps(*map(np.concatenate, zip(*own, strict=True))) for t, own in found.items()
        }
        return self._choose(steps, count) if steps else {}

    def upper(self, t: int, table: NodeValues, states: Floats, memories: Ints) -> Floats:
        """At each state, the lowest mix of the nodes of a table for stage t."""
        values, envelope = np.empty(len(states)), self._envelope(t)
        for memory in np.unique(memories).tolist():
            own = memories == memory
            one = NodeValues(table.nodes, table.values[[memory]])
            sweep = self._bracket.run.sweep(envelope, Scatter(states[own]), one, t)
            values[own] = sweep.values[:, 0]
        return values

    def _trace(self, paths: Paths, programs: int, length: int) -> Iterator[tuple[int, _Steps]]:
        problem, bracket = self._problem, self._bracket
        priorities, tables = paths.weights, {}
        for step in range(length):
            t = step % len(problem)
            operator, after = problem.operators[t], problem.after(t)
            origins, weights = _draw(operator, paths, priorities, programs, self._generator)
            stepper, cuts = self._steppers[operator], bracket.cuts[after].of_stage(after)
            sweep = bracket.run.sweep(stepper, Scatter(origins), cuts, problem.labels[t])
            ahead = np.clip(sweep.next_states[:, 0], *bounds_of(states_at(problem, after)))
            steps = _Steps(origins, ahead, sweep.values[:, 0], weights, weights)
            steps = steps.only(np.flatnonzero(np.isfinite(steps.values)))
            if not len(steps.values):
                return
            if after not in tables:
                tables[after] = self._optimistic(after)
            steps = steps._replace(losses=self._losses(t, steps, tables[after]))
            yield t, steps
            memories = operator.leaf_tables[steps.origins[:, -1].astype(int)]
            paths = Paths(steps.ahead, memories, steps.weights * problem.discounts[t])
            if not paths.weights.any() or (bracket.is_solved and not steps.losses.any()):
                return
            priorities = _priorities(steps)

    def _choose(self, steps: dict[int, _Steps], count: int) -> dict[int, Floats]:
        """The largest of chance times loss over an exponential variate are a weighted sample."""
        problem, bracket, chosen = self._problem, self._bracket, dict[int, Floats]()
        stages = np.repeat(list(steps), [len(own.losses) for own in steps.values()])
        every = _Steps(*map(np.concatenate, zip(*steps.values(), strict=True)))
        losses = _finite(every.losses, every.values)
        odds = every.weights / self._generator.exponential(size=len(losses))
        size, stale = math.ceil(count / _BATCHES), set[int]()
        for _ in range(_BATCHES):
            pool = _largest(odds * losses, _POOL * size)
            for t in sorted(stale.intersection(stages[pool].tolist())):
                rows = pool[stages[pool] == t]
                again = self._losses(t, every.only(rows), self._optimistic(problem.after(t)))
                losses[rows] = np.minimum(losses[rows], again)
            best = pool[_largest((odds * losses)[pool], size)]
            losses[best] = 0
            for t in np.unique(stages[best]).tolist():
                after, states = problem.after(t), every.ahead[best[stages[best] == t]]
                bracket.add({after: states})
                chosen[after] = np.vstack([chosen.get(after, states[:0]), states])
                stale.add(t)
        return {t: own[distinct_rows(own)[0]] for t, own in chosen.items()}

    def _optimistic(self, t: int) -> NodeValues:
        """The nodes of table t, with values near the cuts'."""
        bracket = self._bracket
        table, waiting = bracket.tables[t], bracket.waiting[t]
        lower = bracket.lower(t, table.nodes.points())
        optimistic = NodeValues(table.nodes, lower + _OF_THE_KNOWN_GAP * (table.values - lower))
        if not len(waiting):
            return optimistic
        return merged(optimistic, NodeValues(Scatter(waiting), bracket.lower(t, waiting)))

    def _losses(self, t: int, steps: _Steps, optimistic: NodeValues) -> Floats:
        problem, bracket = self._problem, self._bracket
        operator, after = problem.operators[t], problem.after(t)
        if len(operator.leaf_tables) == len(operator.cases.all):
            stepper, origins = self._steppers[operator], Scatter(steps.origins)
            sweep = bracket.run.sweep(stepper, origins, optimistic, problem.labels[t])
            losses = sweep.values[:, 0] - steps.values
        else:
            # A program with several leaves would not tell in which of them it loses.
            memories = operator.leaf_tables[steps.origins[:, -1].astype(int)]
            lower = bracket.lower(after, steps.ahead)[memories, np.arange(len(memories))]
            losses = self.upper(after, optimistic, steps.ahead, memories) - lower
        return np.where(losses > self._negligible, losses, 0)

    def _envelope(self, t: int) -> Bellman:
        problem, states = self._problem, states_at(self._problem, t)
        stage = replace(problem.stages[min(t, len(problem) - 1)], states=states)
        if (key := stage.terminal_states) not in self._envelopes:
            self._envelopes[key] = bare_operator(stage, True, problem.size)
        return self._envelopes[key]


def _draw(
    operator: Bellman, paths: Paths, priorities: Floats, count: int, generator: np.random.Generator
) -> tuple[Floats, Floats]:
    """A stratified sample of the paths' cases, with every leaf of each: origins and weights.

    Half the draws ignore the cases' chances, since a rare one may be very dear."""
    mix, sizes = operator.cases.mix, [len(case.outcomes) for case in operator.cases.all]
    odds = (mix + (mix > 0) / (mix > 0).sum(axis=1, keepdims=True)) / 2
    shares = priorities / priorities.sum()
    ends, levels = np.cumsum(shares), (np.arange(count) + generator.random(count)) / count
    path = np.searchsorted(ends, levels * ends[-1], side="right").clip(max=len(ends) - 1)
    within = ((levels * ends[-1] - ends[path]) / shares[path] + 1).clip(1e-9, 1 - 1e-9)
    memory = paths.memories[path]
    case = np.searchsorted(np.cumsum(odds), memory + within, side="right") % len(sizes)
    weights = paths.weights[path] * mix[memory, case] / (count * shares[path] * odds[memory, case])
    first, kind = distinct_rows(np.column_stack([paths.states[path], case]))
    path, case, weights = path[first], case[first], np.bincount(kind, weights)

    counts = np.array(sizes)[case]
    program = np.repeat(np.arange(len(case)), counts)
    leaves = np.arange(len(program)) + (np.cumsum(sizes)[case] - np.cumsum(counts))[program]
    chances = np.concatenate([own.probabilities for own in operator.cases.all])
    origins = np.column_stack([paths.states[path[program]], leaves])
    return origins, weights[program] * chances[leaves]


def _priorities(steps: _Steps) -> Floats:
    """Half the paths go on by their chances, and half by chance times loss, as losses persist."""
    lost = steps.weights * _finite(steps.losses, steps.values)
    return steps.weights / steps.weights.sum() + (lost / lost.sum() if lost.any() else 0)


def _finite(losses: Floats, values: Floats) -> Floats:
    """A step that cannot reach the nodes at all loses more than any other."""
    known = np.isfinite(losses)
    most = max(losses[known].max(initial=0), np.abs(values).max(initial=0))
    return np.where(known, losses, 10 * most or 1.0)


def _largest(keys: Floats, count: int) -> Ints:
    """Of those that are positive."""
    rows = np.argsort(-keys, kind="stable")[:count]
    return rows[keys[rows] > 0]
