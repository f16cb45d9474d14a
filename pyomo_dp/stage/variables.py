"""The bounds of a block's Vars, and its States paired with their NextStates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from ..algebra.evaluation import evaluate
from ..algebra.intervals import EVERYTHING, Interval
from ..algebra.term import Term, symbol
from ..common.arrays import Floats
from ..common.errors import MissingBoundsError, ModelError, in_full
from ..common.rounding import whole_tolerance
from ..modelling.components import NextState, State
from ..modelling.laws import Law
from .checks import is_inside
from .data import read_alone, require_same
from .model import Constraint, Variable
from .outcomes import Outcomes
from .terms import BlockTerms

Joining = type[MaxExpression | MinExpression]


@dataclass(frozen=True)
class StatePair:
    """`own_bounds` are those that the NextState would have if it inherited none."""

    state: Variable
    next_state: Variable
    own_bounds: Interval
    is_periodic: bool
    is_clipped: bool


class BoundReader:
    """Gives Vars numbers for bounds. A bound that depends on noise becomes one of `rows`.

    Where the data vary, the numbers are the first block's. `symbols` are the noise and the data
    in the bounds so far.
    """

    def __init__(self, terms: BlockTerms, laws: Sequence[Law]) -> None:
        self.terms, self._laws = terms, laws
        self.rows: list[Constraint] = []
        self.symbols: set[str] = set()

    def variable(
        self, member: Any, lower: Any, upper: Any, within: Interval = EVERYTHING
    ) -> Variable:
        if not (member.is_continuous() or member.is_integer()):
            raise ModelError(
                f"'{member.name}' has the domain {member.domain}, which is not supported. Use "
                "reals, integers or binaries, with bounds."
            )
        naming = self.terms.naming(member)
        least, most = within
        for term in self.parts(member, lower, MaxExpression):
            if term.symbols:
                self.add_row(member, "lb", symbol(naming["name"]) - term, lower=0)
            else:
                least = max(least, term.number)
        for term in self.parts(member, upper, MinExpression):
            if term.symbols:
                self.add_row(member, "ub", symbol(naming["name"]) - term, upper=0)
            else:
                most = min(most, term.number)
        if member.is_integer():
            least, most = _whole(least, most)
        variable = Variable(
            lower=float(least), upper=float(most), integer=member.is_integer(), **naming
        )
        return _not_empty(member, variable)

    def spread(self, member: Any, variable: Variable) -> tuple[Floats, Floats] | None:
        """The variable's lower and upper bound in each block, if they vary."""
        data = self.terms.data
        floors, ceilings = (
            [data.values(term) for term in self._parts(member, *side) if data.is_number(term)]
            for side in ((member.lower, MaxExpression), (member.upper, MinExpression))
        )
        if not any(map(np.ndim, floors + ceilings)):
            return None
        least, most = np.broadcast_arrays(
            reduce(np.maximum, floors, -math.inf), reduce(np.minimum, ceilings, math.inf)
        )
        if variable.integer:
            least, most = np.array([_whole(*ends) for ends in zip(least, most, strict=True)]).T
        read_alone(least > most)
        require_same(least == most)
        return least, most

    def parts(self, member: Any, bound: Any, joining: Joining) -> list[Term]:
        """Pyomo joins a bound with its domain's by max or min, and this parts them again."""
        data, parts = self.terms.data, self._parts(member, bound, joining)
        self.symbols.update(*(term.symbols for term in parts))
        return [data.in_first(term) if data.is_number(term) else term for term in parts]

    def _parts(self, member: Any, bound: Any, joining: Joining) -> list[Term]:
        if bound is None:
            return []
        bound = self.terms.written(member, bound, joining)
        parts = bound.args if isinstance(bound, joining) else [bound]
        what = f"A bound of '{member.name}'"
        return [self.terms.read(part, what, may_be_infinite=True) for part in parts]

    def add_row(
        self, member: Any, side: str, body: Term, lower: float = -math.inf, upper: float = math.inf
    ) -> None:
        naming = self.terms.naming(member)
        name, family = f"{naming['name']}.{side}", f"{naming['family']}.{side}"
        self.rows.append(Constraint(name, body, lower, upper, family, naming["index"]))

    def values(self, bound: Term) -> Floats:
        """The finite values that a bound takes over the outcomes of the noise."""
        bound = self.terms.data.in_first(bound)
        if not bound.symbols:
            values = np.array([bound.number])
        elif bound.symbols <= set(self._outcomes.members):
            rows = self._outcomes.values[self._outcomes.probabilities.any(axis=0)]
            inputs = dict(zip(self._outcomes.members, rows.T, strict=True))
            values = evaluate([bound], inputs, len(rows))
        else:
            values = np.empty(0)
        return values[np.isfinite(values)]

    @cached_property
    def _outcomes(self) -> Outcomes:
        return Outcomes(self._laws, all_seen=True)


def _whole(least: float, most: float) -> Interval:
    if math.isfinite(least):
        least = math.ceil(least - whole_tolerance(least))
    if math.isfinite(most):
        most = math.floor(most + whole_tolerance(most))
    return float(least), float(most)


def _not_empty(member: Any, variable: Variable) -> Variable:
    if variable.lower > variable.upper:
        raise ModelError(
            f"'{member.name}' has no value within its bounds "
            f"({in_full(variable.lower)}, {in_full(variable.upper)})."
        )
    return variable


def read_states(bounds: BoundReader, allow_fixed: bool, allow_unbounded: bool) -> list[StatePair]:
    terms = bounds.terms
    successors: dict[int, NextState] = {}
    for after in terms.components(NextState):
        component = after.get_state_var()
        if not is_inside(component, terms.block):
            raise ModelError(f"NextState '{after.name}' belongs to a State outside its stage.")
        if successors.setdefault(id(component), after) is not after:
            raise ModelError(f"State '{component.name}' has two NextStates. Keep one.")
    pairs = []
    for component in terms.components(State):
        if id(component) not in successors:
            raise ModelError(
                f"State '{component.name}' has no NextState. "
                f"Declare one with dp.NextState({component.name})."
            )
        for index, member in component.items():
            state = _state(bounds, member, allow_fixed, allow_unbounded)
            pairs.append(_pair(bounds, state, successors[id(component)], index))
    if not pairs:
        raise ModelError(f"Block '{terms.block.name}' has no dp.State.")
    return pairs


def _state(bounds: BoundReader, member: Any, allow_fixed: bool, allow_unbounded: bool) -> Variable:
    if member.fixed and not allow_fixed:
        raise ModelError(
            f"State '{member.name}' is fixed. Unfix it, and give the starting state to the "
            "solution: solution.value({...})."
        )
    rows_before = len(bounds.rows)
    state = bounds.variable(member, member.lower, member.upper)
    if len(bounds.rows) > rows_before:
        raise ModelError(f"The bounds of State '{member.name}' must not depend on noise.")
    if math.isfinite(state.upper - state.lower):
        return state
    if member.parent_component().periodic:
        raise ModelError(f"Periodic State '{member.name}' needs finite bounds, a turn apart.")
    if not allow_unbounded:
        raise MissingBoundsError(
            f"State '{member.name}' needs finite bounds, to lay a grid between. Or pass start= "
            "with grid= or method='cuts' to dp.solve, which then covers what can be reached from "
            "there."
        )
    return state


def _pair(bounds: BoundReader, state: Variable, component: NextState, index: Any) -> StatePair:
    member, is_periodic = component[index], component.get_state_var().periodic
    lower, upper = component.own_bounds(index)
    own = bounds.variable(member, lower, upper, component.own_domain(index))
    if own.integer and not state.integer:
        raise ModelError(f"NextState '{member.name}' is integer, and its State is not.")
    if member.fixed:
        value = bounds.terms.read(member.value, f"Fixed NextState '{member.name}'").number
        bounds.add_row(member, "fixed", symbol(own.name), lower=value, upper=value)

    # On each side, the furthest that a bound of its own goes under any outcome.
    floors = [bounds.values(term) for term in bounds.parts(member, lower, MaxExpression)]
    ceilings = [bounds.values(term) for term in bounds.parts(member, upper, MinExpression)]
    floor = max((values.min() for values in floors if len(values)), default=state.lower)
    ceiling = min((values.max() for values in ceilings if len(values)), default=state.upper)
    if is_periodic:  # beyond its bounds it wraps
        floor, ceiling = state.bounds
    least, most = min(state.lower, float(floor)), max(state.upper, float(ceiling))
    after = own.within(least, most).within(*component.domain_ends(index))
    if own.integer:
        after = bounds.variable(member, None, None, after.bounds)
    after = _not_empty(member, replace(after, integer=state.integer))
    return StatePair(state, after, own.bounds, is_periodic, component.clip)
