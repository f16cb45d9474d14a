"""Pyomo's ways to call a solver, each behind the same two methods."""

from __future__ import annotations

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.appsi.base import LegacySolverInterface
from pyomo.contrib.appsi.base import Solver as AppsiSolver
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.opt import SolverStatus
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from ...common.arrays import Floats, Ints
from ...numerics.curves import OBJECTIVE
from ..base import Options
from .ctrl_c import FreedScip
from .given import appsi_options, is_wrapped
from .live import Changes, LiveModel, Numbers
from .vendors import Vendor, aborter_of, vendor_of


class Ending(Enum):
    OPTIMAL = auto()
    LOCALLY_OPTIMAL = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    INTERRUPTED = auto()
    OTHER = auto()  # a limit or a failure, which the interfaces do not reliably tell apart


# By the names in all three of Pyomo's lists of termination conditions.
_ENDINGS = {
    "optimal": Ending.OPTIMAL,
    "globallyOptimal": Ending.OPTIMAL,
    "convergenceCriteriaSatisfied": Ending.OPTIMAL,
    "locallyOptimal": Ending.LOCALLY_OPTIMAL,
    "infeasible": Ending.INFEASIBLE,
    "provenInfeasible": Ending.INFEASIBLE,
    "locallyInfeasible": Ending.INFEASIBLE,
    "unbounded": Ending.UNBOUNDED,
    "infeasibleOrUnbounded": Ending.UNBOUNDED,
    "interrupted": Ending.INTERRUPTED,
    "userInterrupt": Ending.INTERRUPTED,
}
_VERDICTS = (Ending.INFEASIBLE, Ending.UNBOUNDED)
_NATIVE = ("_solver_model", "_xp_prob", "_cplex_model")  # where interfaces keep the solver's model
# The method with which each of the newer interfaces comes by that model.
_CREATORS = {
    "gurobi": "_create_solver_model",
    "scip": "_create_solver_model",
    "xpress": "_create_xpress_model",
}


class Outcome(NamedTuple):
    """`duals` are by constraint. `gap` is from the incumbent to the bound, if both are known."""

    ending: Ending
    words: str
    variables: Floats | None = None
    duals: Floats | None = None
    gap: float | None = None


def _ending(condition: Any) -> tuple[Ending, str]:
    words = str(getattr(condition, "name", condition))
    return _ENDINGS.get(words, Ending.OTHER), words


def _gap(incumbent: Any, bound: Any) -> float | None:
    if all(isinstance(own, float | int) and math.isfinite(own) for own in (incumbent, bound)):
        return float(abs(incumbent - bound))
    return None


def _beneath(wrapper: Any, solver: Any) -> Any:
    return super(wrapper, solver) if is_wrapped(solver) else solver


class Interface(ABC):
    """One live model in one of Pyomo's solver objects. A `shared` object is the user's, and may
    have been given another model since the last call."""

    def __init__(self, solver: Any, live: LiveModel, family: str, shared: bool) -> None:
        self.solver, self.live, self.family, self.shared = solver, live, family, shared
        self._solving: Any = None

    def load(self, numbers: Numbers) -> None:
        self.live.update(numbers)

    @abstractmethod
    def solve(self, options: Options, wants_duals: bool) -> Outcome: ...

    @contextlib.contextmanager
    def within_reach(self) -> Iterator[None]:
        """Around `solve`, for `interrupt`. Some of the newer interfaces keep the solver's model in
        a local variable, and those of SCIP keep the GIL."""
        solver, method = self.solver, _CREATORS.get(self.family, "")
        create = getattr(solver, method, None)
        if create is None or method in vars(solver):
            yield
            return

        def create_and_note(*arguments: Any) -> tuple[Any, ...]:
            self._solving, *rest = create(*arguments)
            return FreedScip(self._solving) if self.family == "scip" else self._solving, *rest

        setattr(solver, method, create_and_note)
        try:
            yield
        finally:
            delattr(solver, method)
            self._solving = None

    def interrupt(self) -> None:
        """From another thread. A solver that has no such call stops at its time limit."""
        native = self.native if self._solving is None else self._solving
        for name in ("terminate", "cancelSolve", "interrupt", "interruptSolve"):
            if hasattr(native, name):
                getattr(native, name)()
        if hasattr(native, "use_aborter"):
            aborter_of(native).abort()

    @property
    def native(self) -> Any:
        """The solver's own model, if it has one."""
        places = (name for name in _NATIVE if hasattr(self.solver, name))
        return getattr(self.solver, next(places, ""), None)

    def _values(self, found: Any) -> Floats:
        # A variable that is in no row and has no cost comes back without a value.
        return np.array([found.get(own) or 0.0 for own in self.live.variables], dtype=float)

    def _duals(self, fetch: Callable[[], Any]) -> Floats | None:
        try:
            found = fetch()
        except Exception:  # each interface refuses in its own way
            return None
        if self.live.constraints and not len(found):
            return None
        # CPLEX's interfaces give none for quadratic rows, and a missing dual is not zero.
        return np.array([found.get(own, np.nan) for own in self.live.constraints], dtype=float)


class Legacy(Interface):
    """What `pyo.SolverFactory` returns: most write a file, or build the solver's model anew."""

    def solve(self, options: Options, wants_duals: bool) -> Outcome:
        model = self.live.model
        model.del_component("dual")
        if wants_duals:
            model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        with self._keeping_its_settings():
            results = self.solver.solve(model, load_solutions=False, options=dict(options))
        ending, words = _ending(results.solver.termination_condition)
        if ending in _VERDICTS or not len(results.solution):
            return Outcome(ending, words)
        if ending is Ending.OTHER and not len(results.solution(0).variable):
            return Outcome(ending, words)
        results.solver.status = SolverStatus.ok  # or Pyomo would not load an incumbent
        for variable in self.live.variables:
            variable.set_value(None)
        model.solutions.load_from(results)
        values = np.array([own.value or 0.0 for own in self.live.variables], dtype=float)
        duals = self._duals(lambda: model.dual) if wants_duals else None
        gap = _gap(results.problem.upper_bound, results.problem.lower_bound)
        return Outcome(ending, words, values, duals, gap)

    @contextlib.contextmanager
    def _keeping_its_settings(self) -> Iterator[None]:
        """The wrapper of a newer interface would keep those of this call."""
        if not isinstance(self.solver, LegacySolverWrapper):
            yield
            return
        config = self.solver.config
        options, loads = config.solver_options.value(), config.load_solutions
        try:
            yield
        finally:
            config.solver_options.set_value(options)
            config.load_solutions = loads


class Persistent(Legacy):
    """`gurobi_persistent` and its kin, which must be told of each change."""

    _held: Numbers | None = None
    _vendor: Vendor | None = None
    _is_primed = False  # whether Pyomo has solved it since Pyomo last changed it

    def load(self, numbers: Numbers) -> None:
        if self._held is None or self.solver._pyomo_model is not self.live.model:
            self._set_instance(numbers)
        else:
            self._change(numbers, Changes.between(self._held, numbers))
        self._held = numbers

    def _set_instance(self, numbers: Numbers) -> None:
        self.live.update(numbers)
        self.solver.set_instance(self.live.model)
        self._vendor = vendor_of(self.family, self.solver)
        self._options: dict[str, Any] = {}
        if self._vendor is not None:
            known = self.solver._pyomo_var_to_solver_var_map
            self._columns = self._vendor.columns([known[own] for own in self.live.columns])
        self._after_pyomos_changes()

    def _after_pyomos_changes(self) -> None:
        self._is_primed = False
        if self._vendor is not None:
            known = self.solver._pyomo_con_to_solver_con_map
            self._handles = [known[own] for own in self.live.constraints]
            linear = sorted(set(range(len(self._handles))).difference(self.live.structure.curved))
            for k, handle in zip(linear, self._vendor.rows(self._rows(linear)), strict=True):
                self._handles[k] = handle

    def _change(self, numbers: Numbers, changes: Changes) -> None:
        live, structure = self.live, self.live.structure
        owners = structure.owners[changes.places]
        anew = set(structure.curved) if changes.curves else set()
        if self._vendor is None:
            anew.update(owners.tolist())
        else:
            if structure.curved:
                anew.update(set(structure.curved).intersection(owners.tolist()))
            if len(owners) and changes.places[-1] >= structure.hessian.start:
                anew.add(OBJECTIVE)
            places = changes.places[~np.isin(owners, list(anew))] if anew else changes.places
            self._change_in_place(self._vendor, numbers, places, changes.columns)
            if not anew:
                return
        live.update(numbers)
        if self._vendor is None:
            for column in changes.columns.tolist():
                self.solver.update_var(live.variables[column])
        for owner in sorted(anew):
            if owner == OBJECTIVE:
                self.solver.set_objective(live.model.objective)
            else:
                self.solver.remove_constraint(live.constraints[owner])
                self.solver.add_constraint(live.constraints[owner])
        self._after_pyomos_changes()

    def _change_in_place(self, vendor: Vendor, numbers: Numbers, places: Ints, moved: Ints) -> None:
        structure, flat = self.live.structure, numbers.flat
        first, second = places.searchsorted((structure.sides.start, structure.cost.start)).tolist()
        entries, sides, costs = places[:first], places[first:second], places[second:]
        if len(entries):
            rows, columns = structure.owners[entries], structure.entry_columns[entries]
            vendor.change_entries(self._rows(rows), self._own(columns), flat[entries].tolist())
        if len(sides):
            vendor.change_sides(self._rows(structure.owners[sides]), flat[sides].tolist())
        if len(costs):
            vendor.change_costs(self._own(costs - structure.cost.start), flat[costs].tolist())
        if len(moved):
            vendor.change_bounds(self._own(moved), numbers.lower[moved], numbers.upper[moved])

    def _rows(self, constraints: Ints | list[int]) -> list[Any]:
        return [self._handles[k] for k in constraints]

    def _own(self, columns: Ints) -> list[Any]:
        return [self._columns[column] for column in columns.tolist()]

    def solve(self, options: Options, wants_duals: bool) -> Outcome:
        if (vendor := self._vendor) is None:
            return super().solve(options, wants_duals)
        # The vendor's model keeps its options, but the user's object sets its own each time.
        known = {} if self.shared else self._options
        new = {key: value for key, value in options.items() if known.get(key) != value}
        self._options = dict(options)
        kind = self.live.structure.pattern.kind
        is_plain = kind in ("LP", "QP")
        is_as_before = self._is_primed and not new and kind in vendor.kinds_solved_again
        if is_as_before and (outcome := self._again(vendor, is_plain, wants_duals)):
            return outcome
        results = self.solver.solve(
            self.live.model, options=new, load_solutions=False, save_results=False
        )
        self._is_primed = not self.shared
        ending, _ = _ending(results.solver.termination_condition)
        words = "optimal" if ending is Ending.OPTIMAL else vendor.status()
        if ending is not Ending.OPTIMAL and vendor.was_interrupted():
            return Outcome(Ending.INTERRUPTED, words)
        if ending in _VERDICTS or (found := vendor.values(self._columns[:-1])) is None:
            return Outcome(ending, words)
        duals = self._vendors_duals(vendor) if wants_duals else None
        gap = None
        if not is_plain:
            bounds = results.problem.upper_bound, results.problem.lower_bound
            gap = _gap(*(vendor.incumbent_and_bound() or bounds))
        return Outcome(ending, words, np.array(found, dtype=float), duals, gap)

    def _again(self, vendor: Vendor, is_plain: bool, wants_duals: bool) -> Outcome | None:
        """Without Pyomo. None if the ending is one for Pyomo to read, which solves once more."""
        if vendor.solves_again():
            ending, words = Ending.OPTIMAL, "optimal"
        elif vendor.was_interrupted():
            return Outcome(Ending.INTERRUPTED, vendor.status())
        elif vendor.is_at_a_limit():  # a second solve would double it
            ending, words = Ending.OTHER, vendor.status()
        else:
            return None
        if (found := vendor.values(self._columns[:-1])) is None:
            return Outcome(Ending.OTHER, words)
        duals = self._vendors_duals(vendor) if wants_duals else None
        bounds = None if is_plain else vendor.incumbent_and_bound()
        gap = None if bounds is None else _gap(*bounds)
        return Outcome(ending, words, np.array(found, dtype=float), duals, gap)

    def _vendors_duals(self, vendor: Vendor) -> Floats | None:
        is_curved = np.zeros(len(self.live.constraints), dtype=bool)
        is_curved[[own for own in self.live.structure.curved if own != OBJECTIVE]] = True
        duals = np.zeros(len(is_curved))
        try:
            for are_quadratic in set(is_curved.tolist()):
                own = np.flatnonzero(is_curved == are_quadratic)
                duals[own] = vendor.duals(self._rows(own), are_quadratic)
        except Exception:  # as after a barrier method that ended short of them
            return None
        return duals

    def interrupt(self) -> None:
        if self._vendor is not None:
            self._vendor.interrupt()


class Contrib(Interface):
    """Those of `pyomo.contrib.solver`. The persistent ones find the changes by themselves."""

    def solve(self, options: Options, wants_duals: bool) -> Outcome:
        results = _beneath(LegacySolverWrapper, self.solver).solve(
            self.live.model,
            solver_options=dict(options),
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
        )
        ending, words = _ending(results.termination_condition)
        if ending in _VERDICTS or results.solution_status.name not in ("optimal", "feasible"):
            return Outcome(ending, words)
        loader = results.solution_loader
        values = loader.get_vars() if hasattr(loader, "get_vars") else loader.get_primals()
        duals = self._duals(loader.get_duals) if wants_duals else None
        gap = _gap(results.incumbent_objective, results.objective_bound)
        return Outcome(ending, words, self._values(values), duals, gap)


class Appsi(Interface):
    """They too find the changes by themselves, but take no settings for just one call."""

    def solve(self, options: Options, wants_duals: bool) -> Outcome:
        solver, own = self.solver, appsi_options(self.solver)
        before, loads = dict(own), solver.config.load_solution
        own.update(options)
        solver.config.load_solution = False
        try:
            results = _beneath(LegacySolverInterface, solver).solve(self.live.model)
        finally:
            own.clear()
            own.update(before)
            solver.config.load_solution = loads
        ending, words = _ending(results.termination_condition)
        if ending in _VERDICTS or results.best_feasible_objective is None:
            return Outcome(ending, words)
        loader = results.solution_loader
        duals = self._duals(loader.get_duals) if wants_duals else None
        gap = _gap(results.best_feasible_objective, results.best_objective_bound)
        return Outcome(ending, words, self._values(loader.get_primals()), duals, gap)


def interface_class(solver: Any, shared: bool) -> type[Interface]:
    """The user's own object is called by its own `solve`. Ours need not go through a wrapper."""
    if isinstance(solver, PersistentSolver):
        return Persistent
    if shared and is_wrapped(solver):
        return Legacy
    if isinstance(solver, SolverBase):
        return Contrib
    return Appsi if isinstance(solver, AppsiSolver) else Legacy
