"""What every solver's adapter says and does."""

from __future__ import annotations

import importlib
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from enum import Enum, auto
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from ..common.arrays import Floats, Ints, Mask
from ..numerics.instance import Pattern
from ..numerics.scaled import Scaled

Options = Mapping[str, Any]
CONTINUOUS_KINDS = ("LP", "QP", "NLP")
ALL_KINDS = (*CONTINUOUS_KINDS, "MILP", "MIQP", "MINLP")
NO_BOUND = 1e100  # as a gap; an infinite one would mean a local optimum


class Status(Enum):
    OPTIMAL = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    FAILED = auto()


class Report(NamedTuple):
    """What a solver says of a scaled program. None of it is believed yet.

    A dual is the slope of the value in that row's bound, and NaN if the solver gives none.
    """

    status: Status
    variables: Floats = np.empty(0)
    duals: Floats | None = None
    message: str = ""
    gap: float = 0.0  # to the solver's own bound; infinite for an optimum that is merely local


class Solver(ABC):
    """An object serves one thread, and may keep what it compiles for a `Pattern`."""

    name: str  # as in solver=
    title: str  # as in a summary
    module: ClassVar[str]  # to import, if the solver is installed
    kinds: Sequence[str]  # of program, that it takes
    slow_kinds: ClassVar[Sequence[str]] = ()  # those of them for which any other is preferred
    is_bundled: ClassVar[bool] = True  # whether a plain install has it, so that it can be a default
    may_be_absent: ClassVar[bool] = False  # whether the package works without its module
    stands_in_for: ClassVar[str] = ""  # the name of a solver whose place it takes if that is absent
    gives_duals: bool
    is_global: bool  # whether it proves the optimum of a program that is not convex
    warm_starts: bool = False  # whether `warm` works
    is_slow_to_load: ClassVar[bool] = False  # so that a larger program beats a new structure
    is_thread_safe: ClassVar[bool] = True
    takes_any_function: ClassVar[bool] = False  # such as Expr_if; if not, smooth ones only
    seconds: float = 2e-2  # for a small continuous program, roughly
    # Settings for each attempt at one program. The user's options override them.
    attempts: ClassVar[Sequence[Options]] = ({},)

    def __init__(self, options: Options) -> None:
        self.options = dict(options)

    def is_installed(self) -> bool:
        try:
            importlib.import_module(self.module)
        except ImportError:
            return False
        return True

    def check_options(self) -> None:  # noqa: B027
        """Before any work, refuse those that the solver would ignore."""

    def settings(self, attempt: int) -> dict[str, Any]:
        return {**self.attempts[attempt], **self.options}

    @abstractmethod
    def solve(self, program: Scaled, attempt: int) -> Report: ...

    def points_to_carry(self, pattern: Pattern, has_cuts: bool) -> int:
        """How many weights or cuts a program can gain for less than a second call would cost, if
        calls are dear."""
        return 0

    def warm(self, program: Scaled) -> WarmLP:
        """Load an LP, to be changed and solved again from its last basis."""
        raise NotImplementedError


class WarmLP(Protocol):
    """All numbers are in the units of the program that was loaded."""

    def solve(self) -> Status: ...
    def solution(self) -> tuple[Floats, Floats]:
        """The variables and the duals."""

    def basis(self) -> tuple[Mask, Mask] | None:
        """Whether each column, and each row's activity, is basic."""

    def change_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None: ...
    def change_costs(self, columns: Ints, costs: Floats) -> None: ...
    def change_entries(self, rows: Ints, columns: Ints, entries: Floats) -> None: ...
    def add_columns(self, rows: Ints, entries: Floats) -> None:
        """Nonnegative and free of cost. Each has a row of both arrays."""

    def add_rows(self, columns: Ints, entries: Floats, lower: Floats) -> None: ...
    def delete_columns(self, columns: Ints) -> None: ...
    def delete_rows(self, rows: Ints) -> None: ...
