"""Howard's policy iteration without a discount, with Veinott's step for ties.

As the discount 1 / (1 + r) nears 1, a policy's cost to go is about gain / r + bias + r * delay.
Policies are compared by these three in turn. The delay tells apart actions that tie in bias, such
as taking a reward now, and waiting at no cost, which must not go on for ever.

The operator only minimises cost plus next value. So it is given next values with a great deal of
gain or a trace of delay in them, and a node takes the action that comes back only if that is
better. An action is known by its expected cost and its row of chances.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...common.arrays import Floats, Mask
from ...common.errors import SolverError
from ...numerics.instance import EPSILON
from ...numerics.sizes import typical
from ..bellman import Extra
from .chain import TRANSIENT, ByStage, Chain
from .cycle import Cycle
from .policy_system import PolicySolver

_TRACE = 1e-12  # a chance below this is a weight's rounding, and links no nodes
# An advantage counts from this share of the next values, and more if the solver proves too coarse.
_FINEST, _COARSER, _COARSEST = 1e-13, 100, 2e-7
_OF_THE_COSTS = 1e-11
_SAME_GAIN, _NEARLY_SAME_GAIN = 1e-10, 1e-7  # of the costs that recur
_PATIENCE = 4  # policies that are no better at any node
_PLAIN_SWEEPS, _MORE_SWEEPS = 25, 4  # the first time that policies go round; and the growth
# How many times the usual biases and costs the differences in gain are made to weigh.
_GAIN_WEIGHTS = (1e1, 1e4, 1e7)
# Shares of the usual bias: the trace of delay; what that may cost a continuous action, which is
# about its square; and the least delay that matters.
_DELAY_WEIGHT, _NEAR_TIE, _LEAST_DELAY = 1e-5, 1e-9, 1e-6
_SWEEPS_LEFT = 4  # for a forecast of the time


class Actions(NamedTuple):
    """One for each feasible node and memory of a stage. `sizes` are those of the next values that
    the costs were worked out beside."""

    costs: Floats
    chances: sparse.csr_matrix
    sizes: Floats

    def totals(self, later: Floats) -> Floats:
        return self.costs + self.chances @ later

    def switched(self, rows: Mask, other: Actions) -> Actions:
        places = np.arange(len(rows))
        order = np.where(rows, len(rows) + places, places)
        return Actions(
            np.where(rows, other.costs, self.costs),
            sparse.vstack([self.chances, other.chances], format="csr")[order],
            np.where(rows, other.sizes, self.sizes),
        )


class Policy:
    """Its least `gain`, and by stage each node's `excess` over that, and its `biases`."""

    def __init__(self, actions: list[Actions], solver: PolicySolver, same_gain: float) -> None:
        self.actions, self.chain = actions, Chain([own.chances for own in actions], solver)
        recurs = np.concatenate(self.chain.classes) != TRANSIENT
        costs = np.abs(np.concatenate([own.costs for own in actions]))
        sizes = np.concatenate([own.sizes for own in actions])
        self.usual_cost, self.recurring_cost = typical(costs), float(costs[recurs].max())
        self.rounding = 8 * EPSILON * (self.recurring_cost + sizes[recurs].max())
        self.same_gain = max(same_gain, _SAME_GAIN * self.recurring_cost + self.rounding)
        self.gain, self.excess, relative = self.chain.split(
            [own.costs for own in actions], self.same_gain
        )
        self.spread = max(float(own.max()) for own in self.excess)
        self.biases = self._centred(relative)
        self.usual_bias = typical(np.abs(np.concatenate(self.biases)))

    def _centred(self, values: ByStage) -> ByStage:
        return self.chain.split(values).centred(values)

    @cached_property
    def delays(self) -> ByStage:
        return self._centred(self.chain.split([-own for own in self.biases]).relative)

    @property
    def delay_weight(self) -> float:
        usual = typical(np.abs(np.concatenate(self.delays)))
        return _DELAY_WEIGHT * self.usual_bias / usual if usual else 0.0


class Settled(NamedTuple):
    """A policy with one gain that no action betters; and by stage, what the operator makes of its
    biases, less its gain and those biases."""

    policy: Policy
    residuals: ByStage


class GainsDiffer(Exception):
    def __init__(self, policy: Policy) -> None:
        self.policy = policy


class _Changes(NamedTuple):
    """Of each level, from a stage's old actions to the new; and the change of bias that counts."""

    gain: Floats
    bias: Floats
    delay: Floats
    tolerance: Floats


class _Records:
    """The best that any policy has done at each node. Policies that go round set no new one."""

    def __init__(self) -> None:
        self._gains = self._biases = np.array(np.inf)

    def is_beaten_by(self, policy: Policy, precision: float) -> bool:
        gains, biases = policy.gain + np.concatenate(policy.excess), np.concatenate(policy.biases)
        if (gains < self._gains - policy.same_gain).any():
            self._gains, self._biases = np.minimum(gains, self._gains), biases
            return True
        is_beaten = (biases + precision * np.abs(biases) < self._biases).any()
        self._biases = np.minimum(biases, self._biases)
        return bool(is_beaten)


class Howard:
    """Arrays by stage have an entry for each feasible memory and node."""

    def __init__(self, cycle: Cycle, values: Floats) -> None:
        self._cycle, self._stages = cycle, range(len(cycle.problem))
        # Under risk the chances change with the next values, so a worse row must be taken too.
        self._has_risk = any(cycle.problem.risks)
        self._solver, self._precision, self._same_gain = PolicySolver(), _FINEST, 0.0
        self._plain_sweeps = _PLAIN_SWEEPS
        while True:
            self._count_sweep()
            new = cycle.sweep(len(self._stages), values, Extra.TRANSITIONS)
            if (np.isfinite(new) == np.isfinite(values)).all():
                break
            values = np.where(np.isfinite(new), 0.0, np.inf)
        self.feasible = [np.isfinite(cycle.values[t]) for t in self._stages]
        later = [*(cycle.values[t] for t in self._stages[1:]), values]
        self._first = [self._last_actions(t, own[np.isfinite(own)]) for t, own in enumerate(later)]

    def solve(self) -> Settled:
        """The policy of least gain, and among those of least bias."""
        best = self._settle(self._first)
        while (tied := self._among_ties(best.policy, 1)) is not None:
            other = self._settle(tied)
            if not _is_better(other.policy, best.policy):
                break
            best = other
        return best

    def has_ties(self, policy: Policy) -> bool:
        """Whether an action that is as good by the biases would put something off."""
        return self._among_ties(policy, -1) is not None

    def table(self, t: int, values: Floats) -> Floats:
        """(memories, nodes), and infinite where infeasible."""
        table = np.full(self.feasible[t].shape, np.inf)
        table[self.feasible[t]] = values
        return table

    def apply(self, t: int, later: Floats, extra: Extra = Extra.NOTHING) -> Floats:
        cycle = self._cycle
        values = cycle.step(t, self.table(cycle.problem.after(t), later), extra)
        if (np.isfinite(values) != self.feasible[t]).any():
            raise SolverError(
                f"The solver's verdict on which nodes of stage {cycle.problem.labels[t]!r} are "
                "feasible changes from sweep to sweep. Try another grid or solver."
            )
        return values[self.feasible[t]]

    def _count_sweep(self) -> None:
        self._cycle.run.tally.counts["sweeps"] += 1
        self._cycle.run.expect(sum(map(len, self._cycle.nodes)) * _SWEEPS_LEFT)

    def _last_actions(self, t: int, later: Floats) -> Actions:
        chances = self._cycle.chances(t, least=_TRACE)
        values = self._cycle.values[t][self.feasible[t]]
        return Actions(values - chances @ later, chances, chances @ np.abs(later))

    def _settle(self, actions: list[Actions]) -> Settled:
        records, idle = _Records(), 0
        while True:
            policy = Policy(actions, self._solver, self._same_gain)
            idle = 0 if records.is_beaten_by(policy, self._precision) else idle + 1
            if idle >= _PATIENCE:
                records, idle, actions = _Records(), 0, self._out_of_a_circle(policy)
            elif policy.spread:
                actions = self._for_gain(policy)
            elif (better := self._improve(policy, self._differs)) is not None:
                actions = better
            else:
                values = [self._cycle.values[t][self.feasible[t]] for t in self._stages]
                pairs = zip(values, policy.biases, strict=True)
                return Settled(policy, [new - policy.gain - old for new, old in pairs])

    @staticmethod
    def _differs(changes: _Changes) -> Mask:
        """If the operator's best is worse than the old action, that one's cost was not accurate."""
        return np.abs(changes.bias) > changes.tolerance

    def _for_gain(self, policy: Policy) -> list[Actions]:
        """Better actions than those of a policy whose gain differs between nodes."""
        same_gain = _SAME_GAIN * policy.spread

        def is_better(changes: _Changes) -> Mask:
            if self._has_risk:
                return (np.abs(changes.gain) > same_gain) | self._differs(changes)
            by_bias = (changes.gain <= same_gain) & (changes.bias < -changes.tolerance)
            return (changes.gain < -same_gain) | by_bias

        unit = (policy.usual_bias + policy.usual_cost) / policy.spread
        for weight in _GAIN_WEIGHTS:
            if (better := self._improve(policy, is_better, gain_weight=weight * unit)) is not None:
                return better
        if policy.spread > _NEARLY_SAME_GAIN * policy.recurring_cost + self._accuracy(policy):
            raise GainsDiffer(policy)
        self._same_gain = 2 * policy.spread
        return policy.actions

    def _accuracy(self, policy: Policy) -> float:
        """Of a solver's optimum near zero. Enumeration has none to allow for."""
        return _NEAR_TIE * policy.usual_cost if self._cycle.resolution else 0.0

    def _among_ties(self, policy: Policy, sign: int) -> list[Actions] | None:
        """With the actions of less delay among those that tie, or of more if `sign` is -1."""
        if not policy.delay_weight:
            return None

        def is_wanted(changes: _Changes) -> Mask:
            ties = np.abs(changes.bias) <= changes.tolerance + _NEAR_TIE * policy.usual_bias
            saved = np.abs(changes.delay) if self._has_risk else -sign * changes.delay
            return ties & (saved > _LEAST_DELAY * policy.usual_bias)

        return self._improve(policy, is_wanted, delay_weight=sign * policy.delay_weight)

    def _improve(
        self,
        policy: Policy,
        is_wanted: Callable[[_Changes], Mask],
        gain_weight: float = 0.0,
        delay_weight: float = 0.0,
    ) -> list[Actions] | None:
        """One sweep, in which each stage sees what the later ones have gained. None if no action
        is switched."""
        self._count_sweep()
        delays = policy.delays if delay_weight else [0 * own for own in policy.biases]
        excess, bias, delay = policy.excess[0], policy.biases[0], delays[0]
        actions, has_changed = list(policy.actions), False
        for t in reversed(self._stages):
            later, old = bias + gain_weight * excess + delay_weight * delay, actions[t]
            self.apply(t, later, Extra.TRANSITIONS)
            new = self._last_actions(t, later)
            changes = _Changes(
                new.chances @ excess - old.chances @ excess,
                new.totals(bias) - old.totals(bias),
                new.chances @ delay - old.chances @ delay,
                self._precision * (new.sizes + np.abs(new.costs))
                + _OF_THE_COSTS * policy.usual_cost,
            )
            if (rows := is_wanted(changes)).any():
                actions[t], has_changed = old.switched(rows, new), True
            if has_changed:
                excess = actions[t].chances @ excess
                bias = actions[t].totals(bias) - policy.gain - excess
                delay = actions[t].chances @ delay - bias
            else:
                excess, bias, delay = policy.excess[t], policy.biases[t], delays[t]
        return actions if has_changed else None

    def _out_of_a_circle(self, policy: Policy) -> list[Actions]:
        """Policies go round for a solver's inaccuracy; under risk, also as Newton's steps can."""
        self._precision *= _COARSER
        if self._precision > _COARSEST:
            raise SolverError(
                "Policy iteration for the long-run average does not settle. Try another solver, "
                "or a discount just below 1."
            )
        if not self._has_risk:
            return policy.actions
        values = policy.biases[0]
        for _ in range(self._plain_sweeps):
            self._count_sweep()
            actions, later = [], values
            for t in reversed(self._stages):
                found = self.apply(t, later, Extra.TRANSITIONS)
                actions.append(self._last_actions(t, later))
                later = found
            # Half steps converge on periodic chains too.
            values = (values + later - np.median(later - values)) / 2
        self._plain_sweeps *= _MORE_SWEEPS
        return actions[::-1]


def _is_better(policy: Policy, best: Policy) -> bool:
    """Of two with the same gain."""
    least = _LEAST_DELAY * best.usual_bias
    for own, other in ((policy.biases, best.biases), (policy.delays, best.delays)):
        change = np.concatenate(own) - np.concatenate(other)
        if np.abs(change).max() > least:
            return bool(change.sum() < 0)
    return False
