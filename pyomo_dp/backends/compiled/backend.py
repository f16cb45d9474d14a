"""Hand a batch to the kernel, and whatever that cannot prove to a solver."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...common import background
from ...common.arrays import Floats, Ints
from ...transformations.program import Program
from ...transformations.separable import Separable
from ..base import Answers, Backend, Want
from ..futures import Cuts, Future
from .loading import is_worth_loading

if TYPE_CHECKING:
    from .kernel import Kernel

_UNDER_ROUNDING, _NEAR_ZERO = 1e-18, 1e-6  # of the cuts' intercepts
_A_QUERY = 32  # programs; a solver would be too slow for the many of a simulation
_A_PART = 256  # programs, which take a solver from 0.05 s as LPs to seconds as MILPs


class Compiled(Backend):
    """`by_solver` builds the back end that stands behind the kernel. `seconds` is a guess at what
    that takes for a program, and is infinite if the kernel is wanted from the start."""

    def __init__(
        self,
        program: Program,
        separable: Separable,
        is_local: bool,
        by_solver: Callable[[], Backend],
        seconds: float,
    ) -> None:
        super().__init__(program)
        self._separable, self._is_local = separable, is_local
        self._by_solver, self._seconds = by_solver, seconds

    @cached_property
    def _solver(self) -> Backend:
        return self._by_solver()

    @cached_property
    def _kernel(self) -> Kernel:
        from .kernel import Kernel

        return Kernel(self._separable, self._is_local)

    def solve(
        self, parameters: Floats, future: Future, tables: Ints, want: Want = Want.VALUES
    ) -> Answers:
        answers = Answers(self.program, len(parameters), want)
        # Tangents give the value to 1e-10, but where it is flat the actions only to 1e-5.
        is_too_blunt = self._separable.bends and Want.SHARP in want and len(parameters) <= _A_QUERY
        if is_too_blunt or not is_worth_loading(len(parameters), self._seconds):
            self._hand_over(np.arange(len(parameters)), parameters, future, tables, answers)
        elif (
            self.program.conditions and not (met := self.program.conditions_hold(parameters)).all()
        ):
            rows = np.flatnonzero(met.all(axis=1))
            own = tables[rows] if tables.ndim == 2 else tables
            answers.take(rows, self.solve_rows(rows, parameters[rows], future, own, want))
        elif len(parameters):
            self._solve(parameters, future, tables, answers)
        return answers

    def _solve(self, parameters: Floats, future: Future, tables: Ints, answers: Answers) -> None:
        try:
            with background.without_waiting():
                doubtful = self._kernel.solve(parameters, future, tables, answers)
        except background.StillCompiling:
            doubtful = None
        if doubtful is None:
            self._stand_in(parameters, future, tables, answers)
            return
        answers.tally.counts["compiled"] = len(parameters) - len(doubtful)
        if len(doubtful):
            answers.tally.counts["handed back"] = len(doubtful)
            self._hand_over(doubtful, parameters, future, tables, answers)
        if isinstance(future, Cuts) and _lacks_resolution(answers, future):
            # Bounds near zero are judged by this, and at a state of zeros the rows say nothing.
            own = tables[0] if tables.ndim == 2 else tables
            found = self._solver.solve(parameters[:1], future, own)
            answers.tally.resolution = found.tally.resolution

    def _stand_in(self, parameters: Floats, future: Future, tables: Ints, answers: Answers) -> None:
        """By the solver, in parts, so that the kernel takes over as soon as it is there."""
        everything = np.arange(len(parameters))
        if len(parameters) <= _A_PART:
            self._hand_over(everything, parameters, future, tables, answers)
            return
        for rows in np.array_split(everything, 2):
            own = tables[rows] if tables.ndim == 2 else tables
            answers.take(rows, self.solve_rows(rows, parameters[rows], future, own, answers.want))

    def _hand_over(
        self, rows: Ints, parameters: Floats, future: Future, tables: Ints, answers: Answers
    ) -> None:
        own = tables[rows] if tables.ndim == 2 else tables
        found = self._solver.solve_rows(rows, parameters[rows], future, own, answers.want)
        answers.take(rows, found, slice(len(self.program.variables)))


def _lacks_resolution(answers: Answers, cuts: Cuts) -> bool:
    """Whether it is within the rounding of the cuts, and some value is small enough to need it."""
    size = np.abs(cuts.points[:, -1]).max(initial=0)
    is_lost = answers.tally.resolution <= _UNDER_ROUNDING * size
    return bool(is_lost and not _NEAR_ZERO * size < np.abs(answers.values).min() < np.inf)
