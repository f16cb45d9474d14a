"""The routes of the local method."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...common import limits
from ...common.arrays import Floats
from ...common.errors import ModelError, listing
from ...solvers.registry import check_solver
from ...transformations.explicit import Explicit, make_explicit
from ...transformations.formulate import formulate
from ..base import Backend
from ..route import JUMPS, Formulation, Request, Route, first_of
from .cells import ActionSweep, BinaryCells, SearchThenSolver

# An evaluation takes some 15 ns, a small MILP 5 ms, and a small MINLP 100 ms.
_EVALUATIONS_PER_SOLVE = {"MILP": 300_000, "MIQP": 5_000_000, "MINLP": 5_000_000}
# From the Dubins car and the epidemic. The cell's LP grows with the cube of the states.
_SECONDS_PER_STATE, _SECONDS_PER_EVALUATION = 1e-7, 4e-9
# A search tries about 300 values of one continuous action, and 30 times as many for two.
_TRIALS_OF_ONE, _TRIALS_PER_ACTION = 300, 30
_MOST_SEARCHED, _MOST_IN_LATTICE = 2, 100_000


class _Choices(NamedTuple):
    """What is left to choose once the equalities are solved."""

    explicit: Explicit
    combinations: int  # of the listed and the integer actions
    continuous: set[str]


@functools.lru_cache(maxsize=1)
def _choices(request: Request) -> _Choices | str:
    """Or why a solver is needed."""
    if request.method != "local":
        return ""
    if request.solver is not None:
        return "a solver is named"
    if len(request.layout.leaves) > 1:
        return "the risk ties the observed outcomes together"
    stage, listed = request.stage, request.actions
    explicit = make_explicit(formulate(stage, request.layout, 1.0, request.risk), stage, listed)
    if isinstance(explicit, str):
        return f"enumeration needs a formula for '{explicit.rpartition('].')[2]}'"
    combinations = math.prod(
        len(listed[v.name]) if v.name in listed else int(v.upper - v.lower) + 1
        for v in explicit.free
        if v.integer or v.name in listed
    )
    continuous = {v.name for v in explicit.free if not v.integer and v.name not in listed}
    return _Choices(explicit, combinations, continuous)


class Enumeration(Route):
    """Tries every combination of the actions, in compiled code."""

    @classmethod
    def refusal(cls, request: Request) -> str | None:
        if isinstance(choices := _choices(request), str):
            return choices
        if choices.continuous:
            return ""
        count = choices.combinations
        is_dear = count * request.layout.leaves[0] > _EVALUATIONS_PER_SOLVE[request.kind]
        if is_dear and not request.actions and not first_of(request.program, JUMPS):
            return f"{count:,} combinations of actions would take longer to enumerate"
        return "solver_options are given" if request.options else None

    @classmethod
    def taking(cls, request: Request, reason: str) -> Route:
        choices = _choices(request)
        assert isinstance(choices, _Choices)
        count = choices.combinations
        limits.check(count, limits.CANDIDATES, "Combinations of actions", "List fewer in actions=.")
        reason = f"{count:,} combinations of actions, and all else follows from them"
        return cls._for(request, reason, _seconds(request, count))

    @property
    def suits_threads(self) -> bool:
        return True

    def build(self, formulation: Formulation) -> Backend:
        from .enumeration import Enumerator

        program, stage = formulation.as_written(), formulation.stage
        listed = _still_to_choose(self.actions, formulation)
        explicit = make_explicit(program, stage, listed)
        if isinstance(explicit, str):
            raise ModelError(
                f"'{explicit}' cannot be enumerated here. Name a solver, such as 'scip'."
            )
        whole = {
            v.name: np.arange(v.lower, v.upper + 1)
            for v in explicit.free
            if v.integer and v.name not in listed
        }
        return Enumerator(program, stage, explicit, {**whole, **listed}, formulation.risk)

    def __str__(self) -> str:
        return f"{type(self).__name__.lower()}, compiled ({self.reason})"


class Search(Enumeration):
    """Zooms in on the best points of a lattice of one or two continuous actions."""

    is_search = True

    @classmethod
    def refusal(cls, request: Request) -> str | None:
        if isinstance(choices := _choices(request), str) or not choices.continuous:
            return ""
        continuous = choices.continuous
        if request.actions or request.kind == "MILP":
            return f"a solver finds the continuous {listing(sorted(continuous))} exactly"
        if any(
            row.is_equality and row.body.symbols & continuous for row in choices.explicit.checks
        ):
            return f"an equality binds the continuous {listing(sorted(continuous))}"
        lattice = choices.combinations * _TRIALS_PER_ACTION ** min(len(continuous), _MOST_SEARCHED)
        if len(continuous) > _MOST_SEARCHED or lattice > _MOST_IN_LATTICE:
            return "there are too many actions to search"
        return "solver_options are given" if request.options else None

    @classmethod
    def taking(cls, request: Request, reason: str) -> Route:
        choices = _choices(request)
        assert isinstance(choices, _Choices)
        names = listing(sorted(choices.continuous))
        reason = f"nonlinear, with only {names} continuous; solver='scip' would prove the optimum"
        trials = _TRIALS_OF_ONE * _TRIALS_PER_ACTION ** (len(choices.continuous) - 1)
        return cls._for(request, reason, _seconds(request, choices.combinations * trials))

    def build(self, formulation: Formulation) -> Backend:
        search, program = super().build(formulation), formulation.for_a_solver()
        if first_of(program, JUMPS):
            return search
        return SearchThenSolver(
            search, BinaryCells(program, self.solvers(_with_cells(program.kind)))
        )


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
        listed = _still_to_choose(self.actions, formulation)
        rest = formulation.for_a_solver(given=tuple(listed))
        cells = BinaryCells(rest, self.solvers(_with_cells(rest.kind)))
        if not listed:
            return cells
        position = len(formulation.stage.states) + len(formulation.layout.given)
        return ActionSweep(formulation.for_a_solver(), cells, listed, position)


def _still_to_choose(actions: Mapping[str, Floats], formulation: Formulation) -> dict[str, Floats]:
    return {name: own for name, own in actions.items() if name not in formulation.layout.given}


def _with_cells(kind: str) -> str:
    return "MI" + kind.removeprefix("MI")


def _seconds(request: Request, trials: int) -> float:
    evaluations = trials * request.layout.leaves[0]
    return (
        _SECONDS_PER_STATE + _SECONDS_PER_EVALUATION * len(request.stage.states) ** 3 * evaluations
    )
