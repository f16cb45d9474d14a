"""Read one Pyomo block into a Stage, leaving the block as it was."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import RangedExpression
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from ..algebra.pyomo_terms import Reader
from ..algebra.term import ZERO, Term, number, substitute, symbol, walk
from ..common.errors import ModelError, listing
from ..modelling.components import NextState, Noise, Recourse, State
from .checks import check_components, check_timing, generating_block, is_inside
from .model import Constraint, Stage, Variable
from .periodic import with_turns


class BlockReader:
    """Holds what each Pyomo object of a block stands for, so that later expressions can be read."""

    def __init__(
        self, block: Any, allow_fixed_states: bool = False, allow_unbounded_states: bool = False
    ) -> None:
        check_components(block)
        self.block = block
        self._allow_fixed_states = allow_fixed_states
        self._allow_unbounded_states = allow_unbounded_states
        self._translate = Reader(self._leaf)
        self._variables: dict[str, Any] = {}
        self._bound_rows: list[Constraint] = []
        self.stage = self._read()

    def function_of_state(self, expression: Any, what: str) -> Term:
        """An expression in the States or NextStates, as a term in the States."""
        stage = self.stage
        term = self._term(expression, what)
        pairs = zip(stage.next_states, stage.states, strict=True)
        [term] = substitute([term], {after.name: symbol(state.name) for after, state in pairs})
        if others := sorted(term.symbols - set(stage.state_names)):
            raise ModelError(f"{what} may depend on the states alone, not on {listing(others)}.")
        return term

    def has_expression(self, name: str) -> bool:
        return isinstance(self.block.component(name), pyo.Expression)

    def _read(self) -> Stage:
        block = self.block
        laws = tuple(noise.law(block) for noise in self._components(Noise) if len(noise))
        states, next_states, periodic = self._states()
        constraints = [
            row
            for constraint in block.component_data_objects(pyo.Constraint, active=True)
            for row in self._constraint(constraint)
        ]
        cost, sense, objective_name = self._objective()
        actions, recourse, reports, action_names = self._decisions(constraints, cost)
        reports |= self._named_expressions(reports)
        if objective_name:
            reports[objective_name] = sense * cost
        stage = Stage(
            states, next_states, actions, recourse, (*constraints, *self._bound_rows), cost,
            laws, sense, objective_name, reports=reports, action_names=action_names,
        )  # fmt: skip
        check_timing(stage)
        return with_turns(stage, periodic)

    def _components(self, kind: type) -> Iterator[Any]:
        ctype = pyo.Param if kind is Noise else pyo.Var
        found = self.block.component_objects(ctype, active=True)
        return (c for c in found if not c.is_reference() and isinstance(c, kind))

    def _name(self, component: Any) -> str:
        return component.getname(fully_qualified=True, relative_to=self.block)

    def _naming(self, member: Any) -> dict[str, Any]:
        family = self._name(member.parent_component())
        return {"name": self._name(member), "family": family, "index": member.index()}

    def _leaf(self, node: Any) -> Term:
        owner = node.parent_component() if hasattr(node, "parent_component") else None
        free = node.is_variable_type() and (isinstance(owner, State | NextState) or not node.fixed)
        if not free and not isinstance(owner, Noise):
            value = pyo.value(node, exception=False)
            if value is None or isinstance(value, str) or math.isnan(value):
                raise ModelError(f"'{node.name}' is {'NaN' if value != value else repr(value)}")
            return number(value)
        if not is_inside(node, self.block):
            raise ModelError(
                f"'{node.name}' is outside the stage. Stages are linked only by State and "
                "NextState, and each declares its own Vars and Noise"
            )
        name = self._name(node)
        if free:
            self._variables[name] = node
        return symbol(name)

    def _term(self, expression: Any, what: str, may_be_infinite: bool = False) -> Term:
        try:
            term = self._translate(expression)
        except ModelError as error:
            raise ModelError(f"{what} cannot be read: {error}.") from None
        if may_be_infinite and term.op == "number" and math.isinf(term.number):
            return term
        for node in walk([term]):
            if not math.isfinite(node.number + sum(node.weights)):
                raise ModelError(f"{what} holds a NaN or an infinity, in {node}. Check its data.")
        return term

    def _states(self) -> tuple[tuple[Variable, ...], tuple[Variable, ...], list[str]]:
        successors: dict[int, Any] = {}
        for after in self._components(NextState):
            state = after.get_state_var()
            if not is_inside(state, self.block):
                raise ModelError(f"NextState '{after.name}' belongs to a State outside its stage.")
            if successors.setdefault(id(state), after) is not after:
                raise ModelError(f"State '{state.name}' has two NextStates. Keep one.")
        states, next_states, periodic = [], [], []
        for component in self._components(State):
            if id(component) not in successors:
                raise ModelError(
                    f"State '{component.name}' has no NextState. "
                    f"Declare one with dp.NextState({component.name})."
                )
            for index, member in component.items():
                states.append(self._state(member))
                next_states.append(self._next_state(successors[id(component)], index, states[-1]))
                periodic += [states[-1].name] * component.periodic
        if not states:
            raise ModelError(f"Block '{self.block.name}' has no dp.State.")
        return tuple(states), tuple(next_states), periodic

    def _state(self, member: Any) -> Variable:
        if member.fixed and not self._allow_fixed_states:
            raise ModelError(
                f"State '{member.name}' is fixed. Unfix it, and give the starting state to the "
                "solution: solution.value({...})."
            )
        count = len(self._bound_rows)
        state = self._variable(member, member.lower, member.upper)
        if len(self._bound_rows) > count:
            raise ModelError(f"The bounds of State '{member.name}' must not depend on noise.")
        if math.isfinite(state.upper - state.lower):
            return state
        if member.parent_component().periodic:
            raise ModelError(f"Periodic State '{member.name}' needs finite bounds, a turn apart.")
        if not self._allow_unbounded_states:
            raise ModelError(
                f"State '{member.name}' needs finite bounds, to lay a grid between. Or pass start= "
                "with grid= to dp.solve, which then covers what can be reached from there."
            )
        return state

    def _next_state(self, component: Any, index: Any, state: Variable) -> Variable:
        member = component[index]
        lower, upper = component.own_bounds(index)
        least, most = component.own_domain(index)
        own = self._variable(
            member, lower, upper, (max(least, state.lower), min(most, state.upper))
        )
        if own.integer and not state.integer:
            raise ModelError(f"NextState '{member.name}' is integer, and its State is not.")
        if member.fixed:
            value = self._term(member.value, f"Fixed NextState '{member.name}'").number
            naming = self._bound_naming(member, "fixed")
            self._bound_rows.append(
                Constraint(body=symbol(own.name), lower=value, upper=value, **naming)
            )
        return replace(own, integer=state.integer)

    def _bound_naming(self, member: Any, side: str) -> dict[str, Any]:
        naming = self._naming(member)
        return naming | {key: f"{naming[key]}.{side}" for key in ("name", "family")}

    def _variable(
        self,
        member: Any,
        lower: Any,
        upper: Any,
        within: tuple[float, float] = (-math.inf, math.inf),
    ) -> Variable:
        """A Var with numbers for bounds; a bound that depends on noise becomes a constraint."""
        if not (member.is_continuous() or member.is_integer()):
            raise ModelError(
                f"'{member.name}' has the domain {member.domain}, which is not supported. Use "
                "reals, integers or binaries, with bounds."
            )
        naming = self._naming(member)
        ends = []
        for side, sign, bound, end in (("lb", 1, lower, within[0]), ("ub", -1, upper, within[1])):
            # Pyomo joins a bound with its domain's by max or min.
            joined = isinstance(bound, MaxExpression if sign > 0 else MinExpression)
            for part in bound.args if joined else [] if bound is None else [bound]:
                term = self._term(part, f"A bound of '{member.name}'", may_be_infinite=True)
                if term.symbols:
                    row = Constraint(
                        body=symbol(naming["name"]) - term, **self._bound_naming(member, side)
                    )
                    self._bound_rows.append(
                        replace(row, lower=0) if sign > 0 else replace(row, upper=0)
                    )
                else:
                    end = sign * max(sign * end, sign * term.number)
            ends.append(
                sign * math.ceil(sign * end - 1e-9)
                if member.is_integer() and math.isfinite(end)
                else end
            )
        if ends[0] > ends[1]:
            raise ModelError(f"'{member.name}' has no value within its bounds {tuple(ends)}.")
        return Variable(
            lower=float(ends[0]), upper=float(ends[1]), integer=member.is_integer(), **naming
        )

    def _constraint(self, constraint: Any) -> list[Constraint]:
        what, naming = f"Constraint '{constraint.name}'", self._naming(constraint)
        if isinstance(constraint.expr, RangedExpression):
            lower, body, upper = constraint.expr.args
        else:
            lower, body, upper = constraint.to_bounded_expression()
        middle = self._term(body, what)
        low = number(-math.inf) if lower is None else self._term(lower, what, True)
        high = number(math.inf) if upper is None else self._term(upper, what, True)
        if lower is upper and low.symbols:
            return [Constraint(body=middle - low, lower=0, upper=0, **naming)]
        rows = []
        if low.symbols:
            rows.append(Constraint(body=middle - low, lower=0, **naming))
        if high.symbols:
            rows.append(Constraint(body=middle - high, upper=0, **naming))
        least, most = (
            -math.inf if low.symbols else low.number,
            math.inf if high.symbols else high.number,
        )
        if least > most or least == math.inf or most == -math.inf:
            raise ModelError(f"{what} asks for a value between {least:g} and {most:g}.")
        if math.isfinite(least) or math.isfinite(most):
            rows.append(Constraint(body=middle, lower=least, upper=most, **naming))
        return rows

    def _objective(self) -> tuple[Term, int, str | None]:
        objectives = list(self.block.component_data_objects(pyo.Objective, active=True))
        if len(objectives) > 1:
            names = listing(objective.name for objective in objectives)
            raise ModelError(
                f"A stage has one active objective, and this has several: {names}. Add them up, "
                "or deactivate all but one."
            )
        if not objectives:
            return ZERO, 1, None
        [objective] = objectives
        sense = 1 if objective.is_minimizing() else -1
        term = self._term(objective.expr, f"Objective '{objective.name}'")
        return sense * term, sense, self._name(objective)

    def _decisions(
        self, constraints: list[Constraint], cost: Term
    ) -> tuple[tuple[Variable, ...], tuple[Variable, ...], dict[str, Term], tuple[str, ...]]:
        """Actions, recourse, what to report for each Var, and the names of all plain Vars."""
        used = cost.symbols.union(*(row.body.symbols for row in constraints))
        declared = {self._name(v): v for c in self._components(pyo.Var) for v in c.values()}
        actions: list[Variable] = []
        recourse: list[Variable] = []
        reports, action_names = {}, []
        late = self._late_variables(declared | self._variables, constraints)
        for name, member in (declared | self._variables).items():
            owner = member.parent_component()
            reports[name] = symbol(name)
            if isinstance(owner, State | NextState):
                if name not in declared:
                    raise ModelError(f"'{member.name}' is used, but its block is deactivated.")
                continue
            action_names += [] if name in late else [name]
            if member.fixed:
                reports[name] = self._term(member, f"Fixed Var '{member.name}'")
                continue
            count = len(self._bound_rows)
            variable = self._variable(member, member.lower, member.upper)
            if name in used or len(self._bound_rows) > count:
                (recourse if name in late else actions).append(variable)
            else:
                reports[name] = number(min(max(0.0, variable.lower), variable.upper))
        return tuple(actions), tuple(recourse), reports, tuple(action_names)

    def _late_variables(self, variables: dict[str, Any], constraints: list[Constraint]) -> set[str]:
        """Those chosen after the noise. The helper Vars that Pyomo makes for a Piecewise or a
        convex hull are among them if anything that they describe is."""
        late = {
            n
            for n, v in variables.items()
            if isinstance(v.parent_component(), Recourse | NextState)
        }
        hidden = {
            self._name(w) for c in self._components(Noise) if not c.observed for w in c.values()
        }
        helpers: dict[int, set[str]] = {}
        for name, variable in variables.items():
            if (block := generating_block(variable, self.block)) is not None:
                helpers.setdefault(id(block), set()).add(name)
        rows = (
            [row.body.symbols for row in constraints if row.body.symbols & (late | hidden)]
            if helpers
            else []
        )
        return late.union(*(own for own in helpers.values() if any(own & row for row in rows)))

    def _named_expressions(self, reports: dict[str, Term]) -> dict[str, Term]:
        """Those that can be reported; one that the stage does not use may be anything."""
        found = {}
        for expression in self.block.component_data_objects(pyo.Expression, active=True):
            with contextlib.suppress(ModelError):
                found[self._name(expression)] = self._term(expression, expression.name)
        hidden = self._variables.keys() - reports.keys()
        found = {name: term for name, term in found.items() if term.symbols.isdisjoint(hidden)}
        return dict(zip(found, substitute(list(found.values()), reports), strict=True))
