"""Write the merged stages as Pyomo blocks."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ..algebra.intervals import Interval
from ..algebra.pyomo_terms import write
from ..common.arrays import Floats
from ..common.errors import ModelError
from ..modelling.components import NextState, State
from ..modelling.noise import Noise
from .graph import Layer
from .merging import NODE, Merged, entering, leaving, random
from .names import Family, Names
from .noise import have_one_row, realized

Ranges = Mapping[str, Interval]  # by state


@dataclass(frozen=True)
class Plan:
    """All that goes into the blocks but the states' ranges. The lists have an entry per stage."""

    states: Sequence[str]
    whole: Collection[str]
    sense: int
    layers: Sequence[Layer]
    stages: list[Merged]
    transitions: Sequence[Floats]

    @property
    def labels(self) -> list[Hashable]:
        """The nodes' names, if each stage is one node."""
        names = [node.name for layer in self.layers for node in layer.nodes]
        is_linear = len(names) == len(set(names)) == len(self.layers)
        return list(names if is_linear else range(len(self.layers)))

    def common_names(self) -> tuple[Names, list[Family], str]:
        """Those that every block begins with: the States', and the node's."""
        names = Names()
        return names, names.families({s: s for s in self.states}, "state"), names.free(NODE)


def blocks(plan: Plan, ranges: Sequence[Ranges]) -> Any:
    """An indexed Block. `ranges` has those entering each stage, and those leaving the last."""
    stages = pyo.Block(pyo.Set(initialize=plan.labels), name="stage", concrete=True)
    for t, label in enumerate(plan.labels):
        _Writer(stages[label], plan, t).fill(ranges[t], ranges[t + 1])
    return stages


class _Writer:
    def __init__(self, block: Any, plan: Plan, t: int) -> None:
        self._block, self._plan, self._stage = block, plan, plan.stages[t]
        self._layer, self._transition = plan.layers[t], plan.transitions[t]
        self._names, self._states, self._node = plan.common_names()
        self._members: dict[Any, Any] = {}

    def fill(self, before: Ranges, after: Ranges) -> None:
        self._add_states(before, after)
        self._add_noise()
        self._add_actions()
        self._add_rows()
        self._add_objective()

    def _add(self, family: Family, kind: Callable[..., Any], **options: Any) -> dict[Any, Any]:
        """Returns the member for each key."""
        indices = list(family.indices.values())
        lengths = {len(index) if isinstance(index, tuple) else 1 for index in indices}
        dimen = lengths.pop() if len(lengths) == 1 else None
        sets = [] if indices == [None] else [pyo.Set(initialize=indices, dimen=dimen)]
        self._block.add_component(family.name, component := kind(*sets, **options))
        return {key: component[index] for key, index in family.indices.items()}

    def _add_states(self, before: Ranges, after: Ranges) -> None:
        for family in self._states:
            members = self._add(family, State)
            for state, member in members.items():
                member.domain = pyo.Integers if state in self._plan.whole else pyo.Reals
                # A NextState takes its State's bound where it has none.
                pairs = zip(before[state], after[state], strict=True)
                member.bounds = _finite([own if math.isfinite(to) else to for own, to in pairs])
                self._members[entering(state)] = member
            following = NextState(self._block.component(family.name), bounds=(None, None))
            self._block.add_component(self._names.free(f"next_{family.name}"), following)
            for key, index in family.indices.items():
                own = self._stage.variables[leaving(state := str(key))].within(*after[state])
                following[index].bounds = _finite(own.bounds)
                self._members[leaving(state)] = following[index]

    def _add_noise(self) -> None:
        rows, count = self._transition.shape
        if count > 1:
            law = {"transition": self._transition}
            law = law if rows > 1 else {"probabilities": self._transition[0]}
            family = Family(self._node, {NODE: None})
            self._members |= self._add(family, Noise, outcomes=range(count), observed=True, **law)
        names, outcomes, table = realized(self._layer)
        if names:
            options: dict[str, Any] = {"probabilities": table[0]}
            if not have_one_row(table):
                table = table[np.arange(count) % len(table)]  # also for a node that never comes
                options = {"probabilities": table, "given": self._members[NODE]}
            family = self._names.family({random(name): name for name in names}, "random")
            self._members |= self._add(family, Noise, outcomes=outcomes, observed=True, **options)

    def _add_actions(self) -> None:
        actions = {n: v for n, v in self._stage.variables.items() if n not in self._members}
        for family in self._names.families({n: v.family for n, v in actions.items()}, "variable"):
            self._members |= self._add(family, pyo.Var)
        for name, variable in actions.items():
            self._members[name].domain = pyo.Integers if variable.integer else pyo.Reals
            self._members[name].bounds = _finite(variable.bounds)

    def _add_rows(self) -> None:
        rows = [row for row in self._stage.rows if row.body.symbols]
        for row in self._stage.rows:
            if not row.body.symbols and not row.lower <= row.body.number <= row.upper:
                raise ModelError(f"A constraint of node {self._layer.nodes[0].name!r} never holds.")
        bodies = write([row.body for row in rows], self._members)
        relations = [
            body == 0 if row.is_equality else body >= 0 if row.lower == 0 else body <= 0
            for row, body in zip(rows, bodies, strict=True)
        ]
        for family in self._names.families(dict(enumerate(r.name for r in rows)), "constraint"):
            own = {index: relations[key] for key, index in family.indices.items()}  # type: ignore[call-overload]
            self._add(family, pyo.Constraint, rule=own.get(None, own))
        for position, (level, members) in enumerate(self._stage.ordered_sets):
            listed = [self._members[member] for member in members]
            ordered = pyo.SOSConstraint(rule=lambda _, listed=listed: listed, sos=level)
            self._block.add_component(self._names.free(f"sos_{position + 1}"), ordered)

    def _add_objective(self) -> None:
        goal, weight = write([self._stage.objective, self._stage.weight], self._members)
        name = self._names.free("objective")
        if self._stage.weight.symbols or weight != 1:
            self._block.add_component(name, own := pyo.Expression(expr=goal))
            name, goal = self._names.free("weighted_objective"), weight * own
        sense = pyo.minimize if self._plan.sense > 0 else pyo.maximize
        self._block.add_component(name, pyo.Objective(expr=goal, sense=sense))


def _finite(bounds: Sequence[float]) -> tuple[float | None, ...]:
    return tuple(bound if math.isfinite(bound) else None for bound in bounds)
