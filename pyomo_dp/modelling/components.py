"""The Pyomo components that give a block's variables and parameters their timing.

Each is a Var or a Param with Pyomo's own ctype, so every writer and solver interface still
understands a block that holds them.
"""

from numbers import Real
from typing import Any

import numpy as np
from pyomo.core.base.global_set import UnindexedComponent_set
from pyomo.core.base.param import IndexedParam, Param, ScalarParam
from pyomo.core.base.var import IndexedVar, ScalarVar, Var

from ..common.errors import ModelError
from .law_arguments import LawArguments
from .laws import Law


def _is_scalar(sets: tuple[Any, ...]) -> bool:
    return not sets or (len(sets) == 1 and sets[0] is UnindexedComponent_set)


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
        if cls is State:
            return object.__new__(ScalarState if _is_scalar(sets) else IndexedState)
        return object.__new__(cls)

    def __init__(self, *sets: Any, periodic: bool = False, **options: Any) -> None:
        self.periodic = bool(periodic)
        super().__init__(*sets, **options)


class NextState(Var):
    """The state leaving a stage, with its State's index, domain and bounds.

    Constraints give it, or it is chosen freely, for each outcome of the noise. A finite bound
    of its own replaces the State's. The bounds of the next stage's State hold as well.
    """

    def __new__(cls, state: Any = None, **options: Any) -> Any:
        if cls is not NextState:
            return object.__new__(cls)
        if not isinstance(state, State):
            raise ModelError(
                f"NextState takes a whole dp.State, as in dp.NextState(m.stock), not '{state}'."
            )
        return object.__new__(IndexedNextState if state.is_indexed() else ScalarNextState)

    def __init__(self, state: State, **options: Any) -> None:
        self._state = state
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
            return object.__new__(ScalarRecourse if _is_scalar(sets) else IndexedRecourse)
        return object.__new__(cls)


class Noise(Param):
    """A mutable Param that is random, with finite support.

    Parameters
    ----------
    outcomes
        The values; if indexed, a row per joint outcome and a column per member. Or a frozen
        scipy.stats distribution, to be sampled; a discrete one without `samples` has its own
        probabilities. Or a rule that takes the block and returns either.
    probabilities
        One per outcome, equal by default. With `given`, a row per outcome of that Noise.
    observed
        Whether the outcome is known before the actions are chosen.
    transition
        Markov noise: `transition[i][j]` is the chance of outcome j after the previous stage's i.
        A DataFrame's index names those previous outcomes.
    given
        Another Noise of this stage, on whose outcome the probabilities depend.
    samples, seed, sampling
        How many points stand for a distribution, and how they are picked: "random", "quantile"
        or "sobol".
    """

    def __new__(cls, *sets: Any, **options: Any) -> Any:
        if cls is Noise:
            return object.__new__(ScalarNoise if _is_scalar(sets) else IndexedNoise)
        return object.__new__(cls)

    def __init__(
        self,
        *sets: Any,
        outcomes: Any = None,
        probabilities: Any = None,
        observed: bool = False,
        transition: Any = None,
        given: "Noise | None" = None,
        samples: int | None = None,
        seed: int | None = 0,
        sampling: str = "random",
        **options: Any,
    ) -> None:
        if given is not None and not isinstance(given, Noise):
            raise ModelError(f"given= takes a whole dp.Noise of the same stage, not '{given}'.")
        if refused := sorted(options.keys() - {"name", "doc", "units"}):
            raise ModelError(f"dp.Noise takes no {refused[0]}=; its values are its outcomes=.")
        if seed is None or isinstance(seed, np.random.Generator):
            seed = int(np.random.default_rng(seed).integers(2**62))
        self.observed, self._given = bool(observed), given
        self._arguments = LawArguments(
            outcomes, probabilities, transition, given is not None, samples, seed, sampling
        )
        super().__init__(*sets, mutable=True, initialize=0.0, **options)

    def construct(self, data: Any = None) -> None:
        if self._constructed:
            return
        if data:
            raise ModelError(
                f"Noise '{self.name}' cannot be loaded from a data file. Load a Param, and pass "
                "it as outcomes=."
            )
        super().construct()
        self._arguments.warn_of_arbitrary_order(self.name, self.index_set())
        # Any value will do for printing and for solving the block as it stands.
        for member, value in zip(self.values(), self.law().outcomes[0], strict=True):
            member.set_value(float(value))

    def is_fixed_law(self) -> bool:
        """Whether no Param can change its outcomes or probabilities."""
        return self._arguments.are_plain()

    def law(self, stage: Any = None) -> Law:
        """The checked support and probabilities, with names relative to the block `stage`."""

        def name(component: Any) -> str:
            return component.getname(fully_qualified=True, relative_to=stage)

        members = {index: name(member) for index, member in self.items()}
        given = None if self._given is None else self._given.law(stage)
        return self._arguments.resolve(
            name(self), members, self.observed, given, self.parent_block()
        )


class ScalarState(State, ScalarVar): ...


class IndexedState(State, IndexedVar): ...


class ScalarNextState(NextState, ScalarVar): ...


class IndexedNextState(NextState, IndexedVar): ...


class ScalarRecourse(Recourse, ScalarVar): ...


class IndexedRecourse(Recourse, IndexedVar): ...


class ScalarNoise(Noise, ScalarParam): ...


class IndexedNoise(Noise, IndexedParam): ...
