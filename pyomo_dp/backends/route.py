"""What a route is: a way to solve a stage's programs, which says whether it takes the stage."""

from __future__ import annotations

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

from ..algebra.term import COMPARISONS, EXTREMES, walk
from ..common.arrays import Floats
from ..common.errors import ModelError
from ..modelling.risk import CVaR
from ..solvers.base import Options, Solver
from ..solvers.registry import choose_solvers, open_solver
from ..stage.model import Stage
from ..transformations.formulate import Layout, formulate
from ..transformations.lifting import Lifted, lift
from ..transformations.program import Program
from .base import Backend

STEPS = (*COMPARISONS, "if", "floor", "ceil")
JUMPS = (*STEPS, *EXTREMES, "lookup")  # what no built-in solver takes, if it was not rewritten
# Seconds for a small program of each kind by its default solver, and for each 200 rows and columns
# more; from the benchmarks' models. They only size the pieces of work, and choose the workers.
_SECONDS = {"LP": 1e-4, "QP": 3e-4, "NLP": 1e-2, "MILP": 5e-3, "MIQP": 0.1, "MINLP": 0.1}
_SMALL_PROGRAM = 200
# Choosing a route and building each thread's back end all need the same program.
_LIFTED: WeakKeyDictionary[Stage, dict[Hashable, Lifted | None]] = WeakKeyDictionary()
_FORMULATED: WeakKeyDictionary[Stage, dict[Hashable, Program]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Request:
    """A stage that needs a route. `layout` is that of its largest program."""

    stage: Stage
    method: str
    layout: Layout
    discount: float
    risk: CVaR | None
    solver: Any
    options: Options
    actions: Mapping[str, Floats]

    @cached_property
    def program(self) -> Program:
        """What is left for a solver once the listed actions are given."""
        return self._formulation.for_a_solver(tuple(self.actions), self.method == "local")

    @property
    def _formulation(self) -> Formulation:
        return Formulation(self.stage, self.layout, self.discount, self.risk)

    @cached_property
    def kind(self) -> str:
        """Of that program, with the binaries that choose a cell under the local method."""
        kind = self.program.kind
        return kind if self.method == "convex" else with_integers(kind)

    @property
    def shape(self) -> tuple[int, int]:
        """About how many rows and columns it has, with the weights that are in use."""
        links = len(self.program.leaves) * (len(self.program.states) + 2)
        return len(self.program.rows) + links, len(self.program.variables) + 2 * links

    def seconds_by_solver(self) -> float:
        seconds = _SECONDS[self.kind]
        if self.solver is not None:
            seconds = max(seconds, open_solver(self.solver, {}).seconds)
        combinations = math.prod(map(len, self.actions.values()))
        return seconds * (1 + sum(self.shape) / _SMALL_PROGRAM) * combinations

    def check_smooth(self, operations: Sequence[str], reason: str) -> None:
        """Refuse these operations on the decisions, unless the solver may take them."""
        lifted = self._formulation.lifted(tuple(self.actions), self.method == "local")
        needed = f" (one is needed: {reason})" if reason else ""
        if lifted.refusal:
            raise ModelError(f"For a solver{needed}, {lifted.refusal}.")
        if self.solver is not None and open_solver(self.solver, {}).takes_any_function:
            return
        if term := first_of(self.program, operations):
            listed = ", or list its actions in actions=" if len(self.layout.leaves) == 1 else ""
            if lifted.caveat:
                raise ModelError(f"For a solver{needed}, {lifted.caveat}{listed}.")
            raise ModelError(
                f"{term} is not smooth in the decisions, and no built-in solver takes it{needed}. "
                f"Write it with binary variables{listed}."
            )


@dataclass(frozen=True, eq=False)
class Route(ABC):
    """`kind` is that of the program which a solver gets, and `effort` a rough guess at the seconds
    that one program takes. `busy` says that there will be enough programs to repay loading
    compiled code, however small each batch."""

    kind: str
    reason: str = ""
    solver: Any = None
    options: Options = field(default_factory=dict)
    actions: Mapping[str, Floats] = field(default_factory=dict)
    effort: float = 0.0
    busy: bool = False

    gives_vertices: ClassVar[bool] = False  # whether its answers are the simplex method's

    @classmethod
    @abstractmethod
    def refusal(cls, request: Request) -> str | None:
        """None if it takes the stage. Otherwise why not, for the summary; or "" where that goes
        without saying."""

    @classmethod
    @abstractmethod
    def taking(cls, request: Request, reason: str) -> Route:
        """`reason` is why the routes before it refused."""

    @classmethod
    def _for(cls, request: Request, reason: str, effort: float) -> Route:
        return cls(request.kind, reason, request.solver, request.options, request.actions, effort)

    @abstractmethod
    def build(self, formulation: Formulation) -> Backend:
        """The back end for one of the stage's programs."""

    def backend(self, formulation: Formulation) -> Backend:
        """What `build` gives, with any last touches to its answers."""
        return self.build(formulation)

    def solvers(self, kind: str) -> list[Solver]:
        return choose_solvers(self.solver, self.options, kind, self.kind)

    @property
    def is_search(self) -> bool:
        """Whether the optimum is only looked for, and not proven."""
        return False

    @property
    def may_compile(self) -> bool:
        """Whether programs go to the compiled re-solver, and only from there to a solver."""
        return False

    @property
    def suits_threads(self) -> bool:
        """Whether the work is in compiled loops, which release the interpreter's lock."""
        return False

    @property
    def uses_pyomo(self) -> bool:
        return self.solver is not None and not open_solver(self.solver, {}).is_thread_safe

    def __str__(self) -> str:
        text = f"{self.kind} by {self.solvers(self.kind)[0].title}"
        return f"{text} ({self.reason})" if self.reason else text


@dataclass(frozen=True, eq=False, kw_only=True)
class OuterRoute(Route):
    """One that leaves smaller programs to an `inner` route."""

    inner: Route

    @property
    def is_search(self) -> bool:
        return self.inner.is_search

    @property
    def may_compile(self) -> bool:
        return self.inner.may_compile

    @property
    def suits_threads(self) -> bool:
        return self.inner.suits_threads

    @property
    def inner_title(self) -> str:
        """Without its reason."""
        title, _, _ = str(self.inner).partition(" (")
        return title


@dataclass(frozen=True)
class Formulation:
    """One of a stage's programs. `feasibility_cuts` has an entry for each leaf if the future will
    be cuts, and is None if it will be nodes."""

    stage: Stage
    layout: Layout
    discount: float
    risk: CVaR | None
    feasibility_cuts: Sequence[Floats] | None = None

    def as_written(self) -> Program:
        return formulate(self.stage, self.layout, self.discount, self.risk)

    def lifted(self, given: Sequence[str] = (), with_jumps: bool = False) -> Lifted:
        """The stage as a solver needs it, where these further decisions are given."""
        names = frozenset((*self.layout.given, *given))
        known, key = _LIFTED.setdefault(self.stage, {}), (names, with_jumps)
        if key not in known:
            lifted = lift(self.stage, names, with_jumps)
            # An entry that held its own key would never be dropped.
            known[key] = None if lifted.stage is self.stage else lifted
        return known[key] or Lifted(self.stage)

    def for_a_solver(self, given: Sequence[str] = (), with_jumps: bool = False) -> Program:
        """Its program, with those decisions as parameters."""
        layout = replace(self.layout, given=(*self.layout.given, *given))
        known = _FORMULATED.setdefault(self.stage, {})
        if (key := (layout, self.discount, self.risk, with_jumps)) not in known:
            stage = self.lifted(given, with_jumps).stage
            known[key] = formulate(stage, layout, self.discount, self.risk)
        return known[key]


def with_integers(kind: str) -> str:
    return "MI" + kind.removeprefix("MI")


def first_of(program: Program, operations: Sequence[str]) -> str:
    """A term that applies one of the operations to a decision, as the user wrote it; or ""."""
    for term in walk([program.objective, *(row.body for row in program.rows)]):
        if term.op in operations:
            deciding = term.args[0] if term.op == "if" else term
            if not program.columns.keys().isdisjoint(deciding.symbols):
                return re.sub(r"#(\w+\[\d+\]\.)?|@\d+", "", str(term))
    return ""
