"""The Pyomo components that give a block's variables their timing.

Each is a Var with Pyomo's own ctype, so every writer and solver interface still
understands a block that holds them.
"""

from numbers import Real
from typing import Any

import numpy as np
from pyomo.core.base.var import IndexedVar, ScalarVar, Var

from ..common.errors import ModelError
from .indexing import allow_lookups
from .noise import is_scalar


def _is_same(bound: Any, other: Any) -> bool:
    return bound is other or (
        isinstance(bound, Real) and isinstance(other, Real) and bound == other
    )


def _ends(domain: Any) -> tuple[float, float]:
    lower, upper = domain.bounds()
    return -np.inf if lower is None else float(lower), np.inf if upper is None else float(upper)


class State(Var):
    """The state entering a stage: a Var with finite bounds, continuous, integer or binary.

    With `periodic=True` the two bounds are the same point, as 0 and 2 pi are for an angle.
    """

    def __new__(cls, *sets: Any, **options: Any) -> Any:
        allow_lookups(State)
        if cls is State:
            return object.__new__(ScalarState if is_scalar(sets) else IndexedState)
        return object.__new__(cls)

    def __init__(self, *sets: Any, periodic: bool = False, **options: Any) -> None:
        self.periodic = bool(periodic)
        super().__init__(*sets, **options)


class NextState(Var):
    """The state leaving a stage, with its State's index, domain, bounds and units.

    Constraints give it, or it is chosen freely, for each outcome of the noise. A finite bound
    of its own replaces the State's. The bounds of the next stage's State hold as well.

    With `clip=True`, what the constraints give is moved to the nearest of those bounds, in place
    of being infeasible. Constraints, the objective and Expressions see the value before that.
    """

    def __new__(cls, state: Any = None, **options: Any) -> Any:
        if cls is not NextState:
            return object.__new__(cls)
        if not isinstance(state, State):
            raise ModelError(
                f"NextState takes a whole dp.State, as in dp.NextState(m.stock), not '{state}'."
            )
        return object.__new__(IndexedNextState if state.is_indexed() else ScalarNextState)

    def __init__(self, state: State, *, clip: bool = False, **options: Any) -> None:
        if clip and state.periodic:
            raise ModelError(f"State '{state.name}' is periodic, so it wraps and is not clipped.")
        self._state, self.clip = state, bool(clip)
        options.setdefault("units", state._units)
        self._inherits_bounds = "bounds" not in options
        self._inherits_domain = not options.keys() & {"within", "domain"}
        self._domains: dict[Any, Any] = {}
        self._inherited: dict[Any, tuple[Any, Any]] = {}
        super().__init__(*([state.index_set()] if state.is_indexed() else []), **options)

    def get_state_var(self) -> State:
        return self._state

    def construct(self, data: Any = None) -> None:
        if self._constructed:
            return
        super().construct(data)
        for index, member in self.items():
            state = self._state[index]
            if self._inherits_domain:
                member.domain = state.domain
                self._domains[index] = state.domain.bounds()
            if self._inherits_bounds:
                member.lower, member.upper = state.lower, state.upper
                self._inherited[index] = member._lb, member._ub

    def own_bounds(self, index: Any) -> tuple[Any, Any]:
        """A member's bounds, with None for a side that merely copies the State's."""
        member = self[index]
        lower, upper = self._inherited.get(index, (None, None))
        return (
            None if _is_same(member._lb, lower) else member._lb,
            None if _is_same(member._ub, upper) else member._ub,
        )

    def own_domain(self, index: Any) -> tuple[float, float]:
        """The ends of a member's domain; infinite if it merely copies the State's."""
        return (-np.inf, np.inf) if self._copies_domain(index) else _ends(self[index].domain)

    def domain_ends(self, index: Any) -> tuple[float, float]:
        """Those of a member's own domain, or else of the one that its State has now."""
        member = self._state[index] if self._copies_domain(index) else self[index]
        return _ends(member.domain)

    def _copies_domain(self, index: Any) -> bool:
        return self[index].domain.bounds() == self._domains.get(index)


class Recourse(Var):
    """A Var that is chosen after all the noise of its stage is known."""

    def __new__(cls, *sets: Any, **options: Any) -> Any:
        if cls is Recourse:
            return object.__new__(ScalarRecourse if is_scalar(sets) else IndexedRecourse)
        return object.__new__(cls)


class ScalarState(State, ScalarVar): ...


class IndexedState(State, IndexedVar): ...


class ScalarNextState(NextState, ScalarVar): ...


class IndexedNextState(NextState, IndexedVar): ...


class ScalarRecourse(Recourse, ScalarVar): ...


class IndexedRecourse(Recourse, IndexedVar): ...
