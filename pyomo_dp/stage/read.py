"""Read one Pyomo block into a Stage, leaving the block as it was."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import RangedExpression

from ..algebra.term import ZERO, Term, number, substitute, symbol
from ..common.arrays import Floats
from ..common.errors import ModelError, in_full, listing
from ..modelling.components import NextState, Recourse, State
from ..modelling.laws import Law
from ..modelling.noise import Noise
from .checks import check_components, check_timing, generating_block
from .clipping import with_clipping
from .data import Data, read_alone, require_same
from .model import Constraint, Stage, Variable, symbols_of
from .ordered_sets import read_ordered_sets, with_ordered_sets
from .periodic import with_turns
from .read_probabilities import check_probabilities, read_probabilities
from .terms import BlockTerms
from .variables import BoundReader, read_states


class _Objective(NamedTuple):
    cost: Term
    sense: int
    name: str | None


@dataclass
class _Decisions:
    """The fields are a Stage's."""

    actions: list[Variable] = field(default_factory=list)
    recourse: list[Variable] = field(default_factory=list)
    reports: dict[str, Term] = field(default_factory=dict)
    action_names: list[str] = field(default_factory=list)


class BlockReader:
    """Holds what each Pyomo object of a block stands for, so that later expressions can be read.

    With `data`, the block is the first of several, and the stage's terms have the data's symbols.
    Its bounds are that block's own. Those that vary are in `sides`, by the position of a
    constraint, and in `spreads`, by the name of an action or recourse. The States' and NextStates'
    depend on the `state_symbols`.
    """

    def __init__(
        self,
        block: Any,
        allow_fixed_states: bool = False,
        allow_unbounded_states: bool = False,
        data: Data | None = None,
        laws: tuple[Law, ...] | None = None,
        terms: BlockTerms | None = None,
    ) -> None:
        check_components(block)
        self.block = block
        self._terms = terms or BlockTerms(block, data)
        self._data = self._terms.data
        self.sides: dict[int, tuple[Term, Term]] = {}
        self.spreads: dict[str, tuple[Floats, Floats]] = {}
        if laws is None:
            laws = tuple(own.law(block) for own in self._terms.components(Noise) if len(own))
        self._terms.words = {law.members[0]: law.labels for law in laws if law.labels}
        self._bounds = BoundReader(self._terms, laws)
        self.states = read_states(self._bounds, allow_fixed_states, allow_unbounded_states)
        self.state_symbols = frozenset(self._bounds.symbols)
        if any(pair.is_periodic for pair in self.states):  # a turn's length goes into the terms
            for name in self.state_symbols & self._data.columns.keys():
                require_same(self._data.columns[name])
        self.stage = self._read(laws)

    def function_of_state(self, expression: Any, what: str) -> Term:
        return self._terms.function_of_state(self.stage, expression, what)

    def _read(self, laws: tuple[Law, ...]) -> Stage:
        constraints: list[Constraint] = []
        for constraint in self.block.component_data_objects(pyo.Constraint, active=True):
            constraints += self._constraint(constraint, len(constraints))
        objective = self._objective()
        probabilities = read_probabilities(self._terms, laws)
        sets = read_ordered_sets(self._terms)
        in_sets = (member.symbols for own in sets for member in own.members)
        used = objective.cost.symbols.union(symbols_of(probabilities), *in_sets)
        decisions = self._decisions(constraints, used)
        reports = decisions.reports | self._named_expressions(decisions.reports)
        if objective.name:
            reports[objective.name] = objective.sense * objective.cost
        stage = Stage(
            states=tuple(pair.state for pair in self.states),
            next_states=tuple(pair.next_state for pair in self.states),
            actions=tuple(decisions.actions),
            recourse=tuple(decisions.recourse),
            constraints=(*constraints, *self._bounds.rows),
            cost=objective.cost,
            laws=laws,
            sense=objective.sense,
            objective_name=objective.name,
            reports=reports,
            action_names=tuple(decisions.action_names),
            data={name: (own.min(), own.max()) for name, own in self._data.columns.items()},
            probabilities=probabilities,
        )
        stage = with_ordered_sets(stage, sets)
        check_timing(stage)
        check_probabilities(stage)
        stage = with_clipping(stage, [own.next_state.name for own in self.states if own.is_clipped])
        return with_turns(stage, [pair.state.name for pair in self.states if pair.is_periodic])

    def _constraint(self, constraint: Any, position: int) -> list[Constraint]:
        what, naming = f"Constraint '{constraint.name}'", self._terms.naming(constraint)
        if (relation := self._terms.written(constraint, constraint.expr)) is not constraint.expr:
            constraint = pyo.Constraint(expr=relation)
            constraint.construct()
        if isinstance(constraint.expr, RangedExpression):
            lower, body, upper = constraint.expr.args
        else:
            lower, body, upper = constraint.to_bounded_expression()
        middle = self._terms.read(body, what)
        low, high = self._side(lower, -math.inf, what), self._side(upper, math.inf, what)
        data = self._data
        if lower is upper and not data.is_number(low):
            return [Constraint(body=middle - low, lower=0, upper=0, **naming)]
        rows = []
        if not data.is_number(low):
            rows.append(Constraint(body=middle - low, lower=0, **naming))
            low = number(-math.inf)
        if not data.is_number(high):
            rows.append(Constraint(body=middle - high, upper=0, **naming))
            high = number(math.inf)
        if low.symbols or high.symbols:
            read_alone(data.values(low) > data.values(high))
            require_same(data.values(low) == data.values(high))
            self.sides[position + len(rows)] = low, high
        least, most = data.in_first(low).number, data.in_first(high).number
        if least > most or least == math.inf or most == -math.inf:
            raise ModelError(
                f"{what} asks for a value between {in_full(least)} and {in_full(most)}."
            )
        if math.isfinite(least) or math.isfinite(most):
            rows.append(Constraint(body=middle, lower=least, upper=most, **naming))
        return rows

    def _side(self, side: Any, otherwise: float, what: str) -> Term:
        if side is None:
            return number(otherwise)
        return self._terms.read(side, what, may_be_infinite=True)

    def _objective(self) -> _Objective:
        objectives = list(self.block.component_data_objects(pyo.Objective, active=True))
        if len(objectives) > 1:
            names = listing(objective.name for objective in objectives)
            raise ModelError(
                f"A stage has one active objective, and this has several: {names}. Add them up, "
                "or deactivate all but one."
            )
        if not objectives:
            return _Objective(ZERO, 1, None)
        [objective] = objectives
        sense = 1 if objective.is_minimizing() else -1
        written = self._terms.written(objective, objective.expr)
        term = self._terms.read(written, f"Objective '{objective.name}'")
        return _Objective(sense * term, sense, self._terms.name(objective))

    def _decisions(self, constraints: list[Constraint], others: frozenset[str]) -> _Decisions:
        used = others.union(*(row.body.symbols for row in constraints))
        declared = {
            self._terms.name(v): v for c in self._terms.components(pyo.Var) for v in c.values()
        }
        variables = declared | self._terms.variables
        late = self._late_variables(variables, constraints)
        found = _Decisions()
        for name, member in variables.items():
            found.reports[name] = symbol(name)
            if isinstance(member.parent_component(), State | NextState):
                if name not in declared:
                    raise ModelError(f"'{member.name}' is used, but its block is deactivated.")
                continue
            if name not in late:
                found.action_names.append(name)
            if member.fixed:
                found.reports[name] = self._terms.read(member, f"Fixed Var '{member.name}'")
                continue
            rows_before = len(self._bounds.rows)
            variable = self._bounds.variable(member, member.lower, member.upper)
            spread = self._bounds.spread(member, variable) if self._data.columns else None
            if name not in used and len(self._bounds.rows) == rows_before:
                if spread:
                    require_same(np.clip(0, *spread))
                found.reports[name] = number(min(max(0.0, variable.lower), variable.upper))
                continue
            if spread:
                self.spreads[name] = spread
            (found.recourse if name in late else found.actions).append(variable)
        return found

    def _late_variables(self, variables: dict[str, Any], constraints: list[Constraint]) -> set[str]:
        """Those chosen after the noise. The helper Vars that Pyomo makes for a Piecewise or a
        convex hull are among them if anything that they describe is."""
        late = {
            name
            for name, variable in variables.items()
            if isinstance(variable.parent_component(), Recourse | NextState)
        }
        unobserved = [noise for noise in self._terms.components(Noise) if not noise.observed]
        hidden = {self._terms.name(member) for noise in unobserved for member in noise.values()}
        helpers: dict[int, set[str]] = {}
        for name, variable in variables.items():
            if (block := generating_block(variable, self.block)) is not None:
                helpers.setdefault(id(block), set()).add(name)
        if not helpers:
            return late
        rows = [row.body.symbols for row in constraints if row.body.symbols & (late | hidden)]
        return late.union(*(own for own in helpers.values() if any(own & row for row in rows)))

    def _named_expressions(self, reports: dict[str, Term]) -> dict[str, Term]:
        """Those that can be reported; one that the stage does not use may be anything."""
        found = {}
        for expression in self.block.component_data_objects(pyo.Expression, active=True):
            with contextlib.suppress(ModelError):
                written = self._terms.written(expression, expression)
                found[self._terms.name(expression)] = self._terms.read(written, expression.name)
        hidden = self._terms.variables.keys() - reports.keys()
        found = {name: term for name, term in found.items() if term.symbols.isdisjoint(hidden)}
        return dict(zip(found, substitute(list(found.values()), reports), strict=True))
