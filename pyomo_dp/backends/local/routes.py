"""The routes of the local method."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from ...algebra.term import EXTREMES
from ...common import limits
from ...common.arrays import Floats
from ...common.errors import ModelError, listing
from ...solvers.registry import check_solver
from ...transformations.explicit import Explicit, make_explicit
from ...transformations.formulate import formulate
from ...transformations.line import Line, along_a_line
from ...transformations.program import Program
from ..base import Backend
from ..compiled import admission
from ..route import JUMPS, STEPS, Formulation, Request, Route, first_of, with_integers
from .cells import ActionSweep, BinaryCells
from .choices import Choices
from .ties import settled

# An evaluation takes some 15 ns, a small MILP 5 ms, and a small MINLP 100 ms.
_EVALUATIONS_PER_SOLVE = {"MILP": 300_000, "MIQP": 5_000_000, "MINLP": 5_000_000}
_EVALUATIONS_PER_BRANCHING = 20_000  # a hundred nodes of the compiled branch and bound
# From the Dubins car and the epidemic. The cell's LP grows with the cube of the states.
_SECONDS_PER_STATE, _SECONDS_PER_EVALUATION = 1e-7, 4e-9
_TRIALS_OF_A_WALK = 20  # it takes as long as so many evaluations, on the pendulum
_TRIALS_PER_CUT = 8  # from lost sales with 50 outcomes
_MOST_WALKED = 3  # continuous states; `kernels.pieces` knows the envelope's bends for no more


class _Reduced(NamedTuple):
    """A stage's program, and what is left to choose in it."""

    program: Program
    choices: Choices


@functools.lru_cache(maxsize=1)
def _reduced(request: Request) -> _Reduced | str:
    """Or why a solver is needed."""
    if request.method != "local":
        return ""
    if request.solver is not None:
        return "a solver is named"
    if len(request.layout.leaves) > 1:
        return "the risk ties the observed outcomes together"
    stage, listed = request.stage, request.actions
    risk = request.risk if request.layout.leaves[0] > 1 else None
    program = formulate(stage, request.layout, 1.0, risk)
    explicit = make_explicit(program, stage, listed)
    if isinstance(explicit, str):
        return f"enumeration needs a formula for '{explicit.rpartition('].')[2]}'"
    return _Reduced(program, Choices(explicit, listed))


def _taken(request: Request) -> _Reduced:
    """For a request that a route has accepted."""
    reduced = _reduced(request)
    assert isinstance(reduced, _Reduced)
    return reduced


def _check_count(choices: Choices) -> None:
    what, advice = "Combinations of actions", "List fewer in actions=."
    limits.check(choices.combinations, limits.CANDIDATES, what, advice)


class Enumeration(Route):
    """Tries every combination of the actions, in compiled code."""

    @classmethod
    def refusal(cls, request: Request) -> str | None:
        if isinstance(reduced := _reduced(request), str):
            return reduced
        if reduced.choices.continuous:
            return ""
        if not request.actions and _is_dear(request, reduced):
            count = reduced.choices.combinations
            return f"{count:,} combinations of actions would take longer to enumerate"
        return "solver_options are given" if request.options else None

    @classmethod
    def taking(cls, request: Request, reason: str) -> Route:
        program, choices = _taken(request)
        _check_count(choices)
        # To find the kind, each lookup would be written with binaries that no one will use.
        kind = "MINLP" if first_of(program, ["lookup"]) else request.kind
        effort = _seconds(request, choices.trials)
        return cls(kind, choices.reason, actions=request.actions, effort=effort)

    @property
    def suits_threads(self) -> bool:
        return True

    def build(self, formulation: Formulation) -> Backend:
        program, stage = formulation.as_written(), formulation.stage
        listed = _still_to_choose(self.actions, formulation)
        explicit = make_explicit(program, stage, listed)
        if isinstance(explicit, str):
            raise ModelError(
                f"'{explicit}' cannot be enumerated here. Name a solver, such as 'scip'."
            )
        return self._backend(formulation, program, explicit, Choices(explicit, listed).values())

    def _backend(
        self,
        formulation: Formulation,
        program: Program,
        explicit: Explicit,
        choices: Mapping[str, Floats],
    ) -> Backend:
        """Given decisions can leave less to choose than the route was taken for."""
        from .enumeration import Enumerator
        from .search import Searcher
        from .walk import Walker

        stage, risk = formulation.stage, formulation.risk
        continuous = [variable for variable in explicit.free if variable.name not in choices]
        if not continuous:
            return Enumerator(program, stage, explicit, choices, risk)

        def by_solver() -> Backend | None:
            if first_of(formulation.for_a_solver(tuple(self.actions), with_jumps=True), JUMPS):
                return None
            return _settled(_by_solver(self, formulation), self, formulation)

        def by_search() -> Backend:
            return Searcher(program, stage, explicit, choices, risk, by_solver)

        line = None if risk else along_a_line(program, stage, explicit, continuous)
        if line is None:
            return by_search() if self.is_search else by_solver() or by_search()
        return Walker(program, stage, explicit, choices, line, lambda: by_solver() or by_search())

    def __str__(self) -> str:
        return f"{type(self).__name__.lower()}, compiled ({self.reason})"


def _is_dear(request: Request, reduced: _Reduced) -> bool:
    """Whether a solver would be quicker. Binaries for conditions and lookups make it slow."""
    count, leaves = reduced.choices.combinations, request.layout.leaves
    if first_of(reduced.program, (*STEPS, "lookup")):
        is_vast = count * leaves[0] > max(_EVALUATIONS_PER_SOLVE.values())
        return is_vast and not first_of(request.program, JUMPS)
    if first_of(request.program, JUMPS):
        return False
    if count * leaves[0] > _EVALUATIONS_PER_SOLVE[request.kind]:
        return True
    is_many = count > _EVALUATIONS_PER_BRANCHING and leaves == (1,)
    return is_many and admission.refusal(request) is None


class Walk(Enumeration):
    """Follows one continuous action through the cells, piece by piece."""

    @classmethod
    def refusal(cls, request: Request) -> str | None:
        if isinstance(_reduced(request), str) or not _line(request):
            return ""
        choices = _taken(request).choices
        trials = choices.combinations * request.layout.leaves[0] * _TRIALS_OF_A_WALK
        if trials > _EVALUATIONS_PER_SOLVE[request.kind] and not request.actions:
            return f"{choices.combinations:,} combinations of actions would take longer to walk"
        return "solver_options are given" if request.options else None

    @classmethod
    def taking(cls, request: Request, reason: str) -> Route:
        choices = _taken(request).choices
        _check_count(choices)
        reason = f"exact, since the stage is piecewise quadratic in {listing(choices.continuous)}"
        line = _line(request)
        assert line
        trials = choices.combinations * (_TRIALS_OF_A_WALK + _TRIALS_PER_CUT * len(line.cuts))
        return cls._for(request, reason, _seconds(request, trials))


@functools.lru_cache(maxsize=1)
def _line(request: Request) -> Line | None:
    (program, choices), stage = _taken(request), request.stage
    if request.risk and request.layout.leaves[0] > 1:
        return None
    if sum(not state.integer for state in stage.states) > _MOST_WALKED:
        return None
    continuous = [v for v in choices.explicit.free if v.name in choices.continuous]
    return along_a_line(program, stage, choices.explicit, continuous)


class Search(Enumeration):
    """Closes in on the best points of a lattice of one or two continuous actions."""

    is_search = True

    @classmethod
    def refusal(cls, request: Request) -> str | None:
        if isinstance(reduced := _reduced(request), str) or not reduced.choices.continuous:
            return ""
        continuous = reduced.choices.continuous
        # With many binaries for its conditions, a solver would be thousands of times slower.
        # So it would for kinks, which a search follows well only along a single action.
        switching = (*STEPS, *EXTREMES) if len(continuous) == 1 else STEPS
        is_linear = request.kind == "MILP" and not first_of(reduced.program, switching)
        if request.actions or is_linear:
            return f"a solver finds the continuous {listing(continuous)} exactly"
        if refusal := reduced.choices.why_not_search():
            return refusal
        return "solver_options are given" if request.options else None

    @classmethod
    def taking(cls, request: Request, reason: str) -> Route:
        choices = _taken(request).choices
        return cls._for(request, choices.reason, _seconds(request, choices.trials))


class MixedInteger(Route):
    """A program for each state, whose binaries choose the cell, by a solver."""

    @classmethod
    def refusal(cls, request: Request) -> str | None:
        return None if request.method == "local" else ""

    @classmethod
    def taking(cls, request: Request, reason: str) -> Route:
        if len(request.layout.leaves) > 1 and request.actions:
            raise ModelError(
                "actions= cannot be combined with risk= over both observed and unobserved noise, "
                "since the tail ties the observed outcomes together. Leave out actions=, to use a "
                "solver."
            )
        request.check_smooth(JUMPS, reason)
        check_solver(request.solver, request.kind)
        return cls._for(request, reason, request.seconds_by_solver())

    def build(self, formulation: Formulation) -> Backend:
        return _by_solver(self, formulation)

    def backend(self, formulation: Formulation) -> Backend:
        return _settled(self.build(formulation), self, formulation)


def _settled(backend: Backend, route: Route, formulation: Formulation) -> Backend:
    return settled(backend, formulation.lifted(tuple(route.actions), with_jumps=True).ties)


def _by_solver(route: Route, formulation: Formulation) -> Backend:
    listed = _still_to_choose(route.actions, formulation)
    rest = formulation.for_a_solver(tuple(listed), with_jumps=True)
    cells = BinaryCells(rest, route.solvers(with_integers(rest.kind)))
    if not listed:
        return cells
    position = len(formulation.stage.states) + len(formulation.layout.given)
    stage = formulation.lifted(tuple(listed), with_jumps=True).stage
    return ActionSweep(replace(formulation, stage=stage).as_written(), cells, listed, position)


def _still_to_choose(actions: Mapping[str, Floats], formulation: Formulation) -> dict[str, Floats]:
    return {name: own for name, own in actions.items() if name not in formulation.layout.given}


def _seconds(request: Request, trials: int) -> float:
    evaluations = trials * request.layout.leaves[0]
    return (
        _SECONDS_PER_STATE + _SECONDS_PER_EVALUATION * len(request.stage.states) ** 3 * evaluations
    )
