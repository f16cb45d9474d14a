"""Any solver that Pyomo can drive. Each structure of program is written as a model once, and stays
loaded where the interface is persistent."""

from __future__ import annotations

import contextlib
import logging
import math
import re
from collections.abc import Hashable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..common import stopping
from ..common.ctrl_c import held_back
from ..common.interruptible import interruptible
from ..numerics.instance import Pattern
from ..numerics.scaled import Scaled
from .base import NO_BOUND, Options, Report, Solver, Status, WarmLP
from .named import given
from .named.ctrl_c import keeping_the_handler
from .named.given import keeps_a_model
from .named.interfaces import Ending, Interface, Outcome, interface_class
from .named.live import LiveModel, Structure, structure_key
from .named.options import blame_an_option, check_options
from .named.traits import TooLarge, traits_of
from .named.vendors import words_of
from .named.warm import SlottedLP, Ties

_VERDICTS = {Ending.INFEASIBLE: Status.INFEASIBLE, Ending.UNBOUNDED: Status.UNBOUNDED}
_NOWHERE = logging.NullHandler()
_FRACTIONAL = 1e-4  # an integer that is further from whole was not treated as one
_ANY_ROOM = 2**31  # rows or columns, where no licence limits them
_MODELS_KEPT = 12  # the widths of a working set, and the few programs that prove a verdict
_QUICK = 20_000  # entries; an LP with no more is solved long before anyone would stop it
# A solver's own limit ends just after the run's, so that an answer that it cut short is never used.
_GRACE_SECONDS, _FOREVER_SECONDS = 0.1, 1_000_000
# A call through Pyomo takes about as long as a warm LP with this many weights, or a QP with these.
_POINTS_PER_CALL = {"LP": 2000, "QP": 200}


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Pyomo logs what this module goes on to report."""
    # Changing a level instead would visit every logger, and take longer than a small LP.
    logger = logging.getLogger("pyomo")
    before = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [_NOWHERE], False
    try:
        yield
    finally:
        logger.handlers, logger.propagate = before


class ThroughPyomo(Solver):
    """`gives_duals` holds until the interface shows otherwise."""

    is_thread_safe = False
    takes_any_function = is_slow_to_load = True
    # Interfaces differ in the signs and digits of their duals, so the last goes without them.
    attempts = ({"tight": True, "duals": True}, {"duals": True}, {})

    def __init__(self, solver: Any, options: Options) -> None:
        self.name = self.title = given.solver_name(solver)
        self._traits = traits_of(self.name)
        is_named = isinstance(solver, str)
        super().__init__(options if is_named else given.merged_options(solver, options))
        # An object that is more than a name and options is used itself, for one model at a time.
        self._shared = None if is_named or given.is_replaceable(solver) else solver
        self.kinds, self.is_global = self._traits.kinds, self._traits.is_global
        self.gives_duals, self._has_given_duals = True, False
        self._loaded: dict[Hashable, Interface] = {}
        self._slots: dict[Ties, int] = {}
        self._has_set_a_limit = self._has_answered = False

    @cached_property
    def _sample(self) -> Any:
        with _quiet(), contextlib.suppress(Exception):
            if self._shared is None:
                return given.interface_for(self.name)
            if given.is_available(self._shared):
                return self._shared
        return None

    def is_installed(self) -> bool:
        return self._sample is not None

    def check_options(self) -> None:
        if self.options and self.is_installed():
            check_options(self._sample, self.options)

    @cached_property
    def warm_starts(self) -> bool:  # type: ignore[override]
        return "LP" in self._traits.by_kind and keeps_a_model(self._sample)

    @cached_property
    def seconds(self) -> float:  # type: ignore[override]
        return 2e-3 if keeps_a_model(self._sample) else Solver.seconds

    def points_to_carry(self, pattern: Pattern, has_cuts: bool) -> int:
        if not self.warm_starts:
            return 0
        return min(_POINTS_PER_CALL.get(pattern.kind, 0), self._room(pattern, has_cuts))

    def _room(self, pattern: Pattern, has_cuts: bool) -> int:
        """Whatever the licence, nothing that can be left out takes a program past a free one."""
        edition = self._traits.free_edition
        return _ANY_ROOM if edition is None else edition.room(pattern, has_cuts)

    def warm(self, program: Scaled) -> WarmLP:
        return SlottedLP(program, partial(self.solve, attempt=0), self._slots, self._room)

    def solve(self, program: Scaled, attempt: int) -> Report:
        pattern, key = program.pattern, (attempt, structure_key(program))
        has_duals = self.gives_duals and not pattern.has_integers
        wants_duals = has_duals and "duals" in self.attempts[attempt]
        try:
            with _quiet():
                # It returns only after a call that ends well, so none is left in a doubtful state.
                interface = self._loaded.pop(key, None)
                interface = self._load(program, interface)
                outcome = self._call(interface, attempt, wants_duals)
        except Exception as error:  # each interface refuses in its own way
            self._check_size(pattern, error)
            if not self._has_answered:
                with _quiet(), held_back():
                    blame_an_option(self._sample, self.options, error)
            given_options = f", given the options {dict(self.options)}," if self.options else ""
            refusal = f"{self.name}{given_options} raised {type(error).__name__}: {words_of(error)}"
            if not wants_duals or self._has_given_duals:
                return Report(Status.FAILED, message=refusal)
            self.gives_duals = False
            report = self.solve(program, attempt)
            # If it fails without them too, the duals were not what it refused.
            self.gives_duals = report.status is Status.FAILED
            return report
        self._has_answered = True
        # After a limit, some would resume their search, and some refuse any change.
        if outcome.ending is not Ending.OTHER:
            self._loaded[key] = interface
        if len(self._loaded) > _MODELS_KEPT:
            del self._loaded[next(iter(self._loaded))]
        if wants_duals and outcome.ending is Ending.OPTIMAL:
            self._has_given_duals |= outcome.duals is not None
            self.gives_duals = self._has_given_duals or self.warm_starts
        return self._report(program, interface.live.structure, outcome)

    def _load(self, program: Scaled, interface: Interface | None) -> Interface:
        if interface is not None:
            interface.load(interface.live.structure.numbers(program))
            return interface
        # It can take long, and the vendors' models do not survive being half made.
        return interruptible(partial(self._new_interface, program), lane=self._traits.family)

    def _new_interface(self, program: Scaled) -> Interface:
        solver, shared = self._sample, self._shared is not None
        if keeps_a_model(solver) and not shared:
            solver = type(solver)()
        structure = Structure(program)
        live = LiveModel(structure, structure.numbers(program))
        interface = interface_class(solver, shared)(solver, live, self._traits.family, shared)
        interface.load(live.numbers)
        return interface

    def _call(self, interface: Interface, attempt: int, wants_duals: bool) -> Outcome:
        pattern = interface.live.structure.pattern
        is_tight = "tight" in self.attempts[attempt]
        options = self._traits.defaults(pattern.kind, self.options, is_tight)
        options |= self.options | self._time_limit(interface)

        def call() -> Outcome:
            with keeping_the_handler(self._traits.family), interface.within_reach():
                return interface.solve(options, wants_duals)

        is_quick = self.warm_starts and pattern.kind == "LP" and len(pattern.rows) <= _QUICK
        if is_quick and not self._traits.takes_ctrl_c_in_main_thread:
            # Pyomo diverts stdout under a lock, and a KeyboardInterrupt would leave both so.
            with held_back():
                outcome = call()
        else:
            outcome = interruptible(call, interface.interrupt, self._traits.family)
        stopping.check()
        if outcome.ending is Ending.INTERRUPTED:  # the solver caught Ctrl-C before Python could
            raise KeyboardInterrupt
        return outcome

    def _time_limit(self, interface: Interface) -> dict[str, Any]:
        """The user's or the run's, whichever is sooner."""
        if (name := self._traits.names.get("time_limit")) is None:
            return {}
        spelled = self._traits.spelling(name, self.options)
        seconds = float(self.options[spelled]) if spelled else math.inf
        # Some take only whole seconds. The exact time is kept by `interruptible`.
        if (left := stopping.seconds_left() + _GRACE_SECONDS) < seconds:
            seconds = math.ceil(left)
            self._has_set_a_limit = True
        elif not spelled:
            # A model that is kept would keep the last limit.
            return {name: _FOREVER_SECONDS} if self._has_set_a_limit else {}
        elif not hasattr(interface.native, "getRunTime"):
            return {}
        pattern = interface.live.structure.pattern
        if hasattr(interface.native, "getRunTime") and not pattern.has_integers:
            seconds += interface.native.getRunTime()  # HiGHS counts all the LPs of one model
        return {spelled or name: seconds}

    def _check_size(self, pattern: Pattern, error: Exception) -> None:
        edition = self._traits.free_edition
        if edition is not None and re.search(edition.refusal, words_of(error)):
            raise TooLarge(
                f"The licence of {self.name!r} limits the size of a program, and this stage's "
                f"{pattern.kind} has {pattern.column_count:,} variables and {pattern.row_count:,} "
                f"constraints. The free edition takes {edition}. Use a full licence, fewer "
                "outcomes or a coarser grid, or leave out solver=."
            ) from error

    def _report(self, program: Scaled, structure: Structure, outcome: Outcome) -> Report:
        pattern, ending = program.pattern, outcome.ending
        message = f"{self.name} ended with '{outcome.words}'"
        # Only a search that branches has an incumbent, and a bound to go with it.
        is_search = pattern.has_integers or (pattern.kind == "NLP" and self.is_global)
        if outcome.variables is None or (ending is Ending.OTHER and not is_search):
            return Report(_VERDICTS.get(ending, Status.FAILED), message=message)
        x = np.clip(outcome.variables, *program.bounds)
        if pattern.has_integers and (np.abs(x - x.round())[pattern.integer] > _FRACTIONAL).any():
            if ending is not Ending.OTHER:
                message = f"{self.name} ignores integer variables"
            return Report(Status.FAILED, message=message)
        is_proof = self.is_global or pattern.kind in ("LP", "MILP")
        if ending is Ending.LOCALLY_OPTIMAL or not is_proof:
            gap = math.inf
        elif ending is Ending.OTHER:
            gap = NO_BOUND if outcome.gap is None else min(outcome.gap, NO_BOUND)
        elif pattern.has_integers and outcome.gap is not None:
            gap = outcome.gap
        else:
            gap = 0.0
        duals = None if outcome.duals is None else structure.by_row(outcome.duals)
        return Report(Status.OPTIMAL, x, duals, message, gap)
