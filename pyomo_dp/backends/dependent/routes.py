"""The routes of a stage whose programs have dependent probabilities.

Each leaves all its programs that have none, as when a simulation gives the actions and one outcome,
to an ordinary route.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...common.arrays import Floats
from ...common.errors import ModelError, listing
from ...stage.dependence import dependence
from ...stage.model import Stage, Variable
from ...transformations.explicit import Explicit, make_explicit
from ...transformations.formulate import THRESHOLD, Layout
from ...transformations.switched import switched
from ..base import Backend
from ..local.choices import Choices
from ..local.routes import Enumeration, MixedInteger, Search
from ..route import Formulation, OuterRoute, Request, Route
from .by_outcome import ByOutcome
from .global_solver import WithSwitches
from .shared_tail import SharedTail

_MOST_ENUMERATED = 5_000_000  # pairs of actions and outcomes; a solver takes as long as these
_MOST_SWEPT = 100_000  # combinations of actions, each of which is a program or one per outcome
_MOST_IN_A_TAIL = 3000  # pairs of actions and outcomes; the work at a state is their square
# For one outcome of a pair: in the machine, and to lay out its parameters.
_SECONDS_PER_EVALUATION, _SECONDS_PER_LEAF = 2e-8, 1e-7


class Dependent(OuterRoute):
    """It takes every such stage, by handing it to one of its subclasses."""

    @classmethod
    def refusal(cls, request: Request) -> str | None:
        return None if request.layout.picks and request.stage.probabilities else ""

    @classmethod
    def taking(cls, request: Request, reason: str) -> Route:
        stage = request.stage
        causes = values_of(dependence(stage).actions, stage, request.actions)
        is_one_branch = len(request.layout.leaves) == 1
        is_swept = _count(causes) <= _MOST_SWEPT and (is_one_branch or causes == {})
        if is_one_branch and (route := InTheMachine.planned(request, may_search=not is_swept)):
            return route
        every = values_of(stage.actions, stage, request.actions)
        if not is_swept:
            if every is not None and _count(every) * sum(request.layout.leaves) <= _MOST_IN_A_TAIL:
                return Swept.planned(request, every, is_by_outcome=True)
            return BySolver.planned(request)
        assert causes is not None
        if every is not None and is_one_branch and _count(every) <= _MOST_SWEPT:
            return Swept.planned(request, every, is_by_outcome=True)
        return Swept.planned(request, causes, is_by_outcome=False)

    @classmethod
    def _around(cls, inner: Route, request: Request, effort: float, **own: object) -> Route:
        fields = inner.kind, inner.reason, request.solver, request.options, request.actions, effort
        return cls(*fields, inner=inner, **own)  # type: ignore[arg-type]

    def build(self, formulation: Formulation) -> Backend:
        return replace(self.inner, busy=self.busy).build(formulation)

    def __str__(self) -> str:
        return str(self.inner)


class InTheMachine(Dependent):
    """Enumeration or search, where all else follows from the actions."""

    @classmethod
    def planned(cls, request: Request, may_search: bool) -> Route | None:
        if request.solver is not None or request.options:
            return None
        stage, listed, [leaves] = request.stage, request.actions, request.layout.leaves
        explicit = _explicit(Formulation(stage, request.layout, 1.0, request.risk), listed)
        if explicit is None:
            return None
        choices = Choices(explicit, listed)
        if choices.continuous:
            if not may_search or choices.why_not_search():
                return None
        elif choices.combinations * leaves > _MOST_ENUMERATED and not listed:
            return None
        route = Search if choices.continuous else Enumeration
        inner = route("MINLP", choices.reason, actions=listed)
        return cls._around(inner, request, choices.trials * leaves * _SECONDS_PER_EVALUATION)

    def build(self, formulation: Formulation) -> Backend:
        from ..local.enumeration import Enumerator
        from ..local.search import Searcher

        if not _is_dependent(formulation):
            return super().build(formulation)
        stage, risk = formulation.stage, formulation.risk

        def by_solver() -> Backend | None:
            layout, discount = formulation.layout, formulation.discount
            request = Request(stage, "local", layout, discount, risk, None, {}, self.actions)
            try:
                return BySolver.planned(request).build(formulation)
            except ModelError:
                return None

        program, explicit = formulation.as_written(), _explicit(formulation, self.actions)
        assert explicit is not None
        choices = Choices(explicit, self.actions).values()
        if len(choices) == len(explicit.free):
            return Enumerator(program, stage, explicit, choices, risk)
        return Searcher(program, stage, explicit, choices, risk, by_solver)


@dataclass(frozen=True, eq=False, kw_only=True)
class Swept(Dependent):
    """Tries each combination of the `swept` actions, and leaves the rest to `inner`."""

    swept: Mapping[str, Floats]
    is_by_outcome: bool

    @classmethod
    def planned(cls, request: Request, swept: dict[str, Floats], is_by_outcome: bool) -> Route:
        from ..routes import choose  # which lists this route

        leaves, risk = request.layout.leaves, request.risk
        layout = Layout((1,) if is_by_outcome else leaves, tuple(swept))
        listed = {name: own for name, own in request.actions.items() if name not in swept}
        inner = choose(
            replace(request, layout=layout, risk=None if is_by_outcome else risk, actions=listed)
        )
        programs = sum(leaves) if is_by_outcome else 1
        each = programs * inner.effort + sum(leaves) * _SECONDS_PER_LEAF
        return cls._around(
            inner, request, _count(swept) * each, swept=swept, is_by_outcome=is_by_outcome
        )

    def build(self, formulation: Formulation) -> Backend:
        from .together import Together  # which loads Numba

        layout = formulation.layout
        swept = {name: own for name, own in self.swept.items() if name not in layout.given}
        if not _is_dependent(formulation):
            formulation = replace(formulation, layout=Layout(layout.leaves, layout.given))
            if not swept and (layout.leaves == (1,) or not self.is_by_outcome):
                return super().build(formulation)
        is_shared = len(layout.leaves) > 1 or THRESHOLD.name in layout.given
        if self.is_by_outcome and formulation.risk and is_shared:
            return SharedTail(formulation, swept, super().build)
        return (ByOutcome if self.is_by_outcome else Together)(formulation, swept, super().build)

    def __str__(self) -> str:
        if not self.swept:
            return str(self.inner)
        apart = " and each outcome" if self.is_by_outcome else ""
        return f"{self.inner_title}, for each value of {listing(self.swept)}{apart}"


class BySolver(Dependent):
    """One program, in which the probabilities multiply the costs."""

    @classmethod
    def planned(cls, request: Request) -> Route:
        names = listing(action.name for action in dependence(request.stage).actions)
        reason = f"the probabilities depend on {names}"
        inner = MixedInteger.taking(replace(request, stage=switched(request.stage)), reason)
        return cls._around(inner, request, inner.effort)

    def build(self, formulation: Formulation) -> Backend:
        if not _is_dependent(formulation):
            return super().build(formulation)
        return WithSwitches(super().build(replace(formulation, stage=switched(formulation.stage))))


def values_of(
    actions: Iterable[Variable], stage: Stage, listed: Mapping[str, Floats]
) -> dict[str, Floats] | None:
    """All that each action can take, or None if some has too many."""
    reach, found = stage.reach(), {}
    for action in actions:
        low, high = reach[action.name]
        if action.name in listed:
            found[action.name] = listed[action.name]
        elif low > high:  # nothing is feasible, and any value will show that
            found[action.name] = np.clip([0.0], *action.bounds)
        elif low == high or (action.integer and high - low < _MOST_SWEPT):
            found[action.name] = low + np.arange(high - low + 1)
        else:
            return None
    return found


def _is_dependent(formulation: Formulation) -> bool:
    return bool(formulation.layout.picks and formulation.stage.probabilities)


def _count(values: Mapping[str, Floats] | None) -> float:
    return math.inf if values is None else math.prod(map(len, values.values()))


def _explicit(formulation: Formulation, listed: Mapping[str, Floats]) -> Explicit | None:
    program, stage = formulation.as_written(), formulation.stage
    explicit = make_explicit(program, stage, listed)
    if isinstance(explicit, str):
        return None
    # An action must not follow from a row of one outcome, which may be impossible.
    hidden = {leaf.symbols[name].name for leaf in program.leaves for name in stage.hidden_noise}
    actions = (
        explicit.formulas[own.name] for own in stage.actions if own.name in explicit.formulas
    )
    return explicit if all(own.symbols.isdisjoint(hidden) for own in actions) else None
