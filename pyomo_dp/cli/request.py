"""What the model file and the flags ask for, checked before anything is solved."""

from __future__ import annotations

import inspect
import math
from argparse import Namespace
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..common.arrays import Floats
from ..common.errors import MissingBoundsError, ModelError, listing, warn
from ..driver.arguments import Reading, read_arguments, read_problem
from ..driver.extensive import extensive
from ..driver.nodes import Cover
from ..driver.solve import solve
from ..recursion.cutting.solved import SolvedByCuts
from ..recursion.problem import Problem
from ..recursion.reach import check_within
from ..recursion.start import Start
from ..solution.solution import Solution, load
from ..stage.query import read_state
from .model_file import SOLVE_ARGUMENTS, is_sof, read_model_file
from .parser import TABLE_OPTIONS, spelled
from .stage_data import with_stage_data
from .stages import find_stages, find_terminal, models_of, named_stages, named_terminal

_PROBLEM_ARGUMENTS = tuple(inspect.signature(read_arguments).parameters)
TREE_ARGUMENTS = tuple(inspect.signature(extensive).parameters)
_HOW_TO_SOLVE = ("method", "grid", "tolerance", "actions")


class Query(NamedTuple):
    """A state and a stage as the user names them, and then as numbers."""

    state: Mapping[str, Any]
    stage: Hashable
    t: int
    point: Floats
    memory: int


def _stage_data_options(flags: Namespace) -> dict[str, Any]:
    """The flags for a table are those of a simulation's paths, if it is given any."""
    given = {name: value for name in TABLE_OPTIONS if (value := getattr(flags, name))}
    is_simulation = "runs" in flags
    if is_simulation and flags.noise:
        return {}
    if given and not flags.stage_data:
        tables = "--noise" if is_simulation else "--stage-data"
        raise ModelError(f"Without {tables}, there is no use for {listing(map(spelled, given))}.")
    return given


def _doubt_percentages(discount: float | list[float] | None) -> None:
    if discount is not None and (largest := np.max(discount)) > 1:
        warn(
            f"--discount has the factor {largest:g}, so later stages count for more. For 95% "
            "write 0.95, and for interest at a rate r, the value of 1 / (1 + r)."
        )


class Request:
    """`arguments` are those of dp.solve."""

    def __init__(self, flags: Namespace) -> None:
        self._flags = flags
        typed = {
            name: value
            for name in SOLVE_ARGUMENTS
            if name != "stages" and (value := getattr(flags, name)) is not None
        }
        saved = getattr(flags, "solution", None)
        if saved and typed:
            raise ModelError(
                f"A saved solution would ignore {listing(map(spelled, typed))}. Leave that out, "
                "or leave out --solution to solve again."
            )
        _doubt_percentages(flags.discount)
        self._table_options = _stage_data_options(flags)
        found = read_model_file(flags.model, flags.data, flags.model_name, flags.state_bounds)
        self._is_built = isinstance(found, dict)
        self.arguments = (found if self._is_built else {}) | typed
        self._loaded: Solution | None = None
        if saved:
            self.arguments["stages"] = self._stages(found, has_horizon=True)
            self._loaded = load(saved, self.arguments["stages"])
            self._compare_with_saved()
        else:
            self.arguments["stages"] = self._stages(found, "horizon" in typed)
            self.arguments["terminal"] = self._terminal()

    @property
    def problem(self) -> Problem:
        return self._reading.problem

    @property
    def cover(self) -> Cover | None:
        return self._reading.cover

    @cached_property
    def _reading(self) -> Reading:
        if self._loaded:
            return Reading(self._loaded._problem, None)
        if not is_sof(self._flags.model):
            return read_arguments(**self._only(_PROBLEM_ARGUMENTS))
        try:
            reading = read_arguments(**self._only(_PROBLEM_ARGUMENTS))
        except MissingBoundsError as error:
            raise ModelError(
                f"{error}\nOn the command line, use --state-bounds NAME=LOWER,UPPER."
            ) from None
        # Such files are written for SDDP, and may have any number of states.
        if reading.problem.is_convex and not self._only(_HOW_TO_SOLVE):
            self.arguments["method"] = "cuts"
            return read_arguments(**self._only(_PROBLEM_ARGUMENTS))
        return reading

    def _only(self, names: tuple[str, ...]) -> dict[str, Any]:
        return {name: own for name, own in self.arguments.items() if name in names}

    def tree(self) -> tuple[Any, Mapping[str, Any]]:
        """The extensive form, and the state at its root."""
        start = self._flags.state or self.arguments.get("start")
        if start is None:
            raise ModelError("Give the state at the root of the tree: --state NAME=VALUE")
        return extensive(**self._only(TREE_ARGUMENTS) | {"start": start}), start

    @property
    def is_loaded(self) -> bool:
        return self._loaded is not None

    def solution(self) -> Solution:
        return self._loaded or solve(**self.arguments)

    def falls_short(self, solution: Solution) -> bool:
        """Whether this command's own solve stopped above its tolerance."""
        if self._loaded or solution.gap is None:
            return False
        return solution.gap > self.arguments["tolerance"]

    def origins(self) -> dict[str, str]:
        """The Block and the Expression in use, since they may have been found unasked."""
        rows = {}
        for name in ("stages",) if self._loaded else ("stages", "terminal"):
            component: Any = self.arguments.get(name)
            if hasattr(component, "parent_block") and component.parent_block() is not None:
                rows[name.capitalize()] = component.name
        if self._flags.stage_data:
            columns = listing(self.arguments["stages"].columns)
            rows["Stage data"] = f"{columns} from {self._flags.stage_data}"
        return rows

    def query(self) -> Query | None:
        """The state to report on. At the first stage it defaults to `start`."""
        t = self._position(self._flags.stage)
        state = self._flags.state or (self._start_by_name() if t == 0 else None)
        return None if state is None else self.locate(state, t)

    def locate(self, state: Mapping[str, Any], t: int) -> Query:
        stages = self._start.written if self._start else self.problem.stages
        point, memory = read_state(stages[t], self.problem.previous[t], state)
        if self.cover:
            check_within(self.problem, t, self.cover.reach.boxes[t], point)
        return Query(state, self.problem.labels[t], t, point, memory)

    def required_query(self) -> Query:
        query = self.query()
        if query is None:
            example = " ".join(f"--state {name}=..." for name in self.problem.stages[0].state_names)
            raise ModelError(f"Give the state: {example}")
        return query

    @property
    def _start(self) -> Start | None:
        """If the grids cover only what it can reach."""
        if self._loaded:
            return self._loaded._solved.start
        return self.cover.start if self.cover else None

    def _start_by_name(self) -> Mapping[str, Any] | None:
        """A saved solution keeps its start."""
        solved, problem = self._loaded and self._loaded._solved, self.problem
        if isinstance(solved, SolvedByCuts):
            state, memory = solved.origin
        elif solved and solved.start:
            state, memory = solved.start.state, solved.start.memory
        else:
            return self.arguments.get("start")
        named: dict[str, Any] = dict(
            zip(problem.stages[0].state_names, state.tolist(), strict=True)
        )
        laws = problem.previous[0]
        outcomes = np.unravel_index(memory, [len(law) for law in laws]) if laws else ()
        for law, outcome in zip(laws, outcomes, strict=True):
            named |= zip(law.members, law.shown(law.outcomes[outcome]).tolist(), strict=True)
        return named

    def _position(self, text: str | None) -> int:
        if text is None:
            return 0
        for t, label in enumerate(self.problem.labels):
            parts = label if isinstance(label, tuple) else (label,)
            if text in (str(label), ",".join(map(str, parts))):
                return t
        return self.problem.position(text)  # a date in another spelling, or else the error

    def _stages(self, found: Any, has_horizon: bool) -> Any:
        if (path := self._flags.stage_data) is None:
            return self._blocks(found, has_horizon)
        return with_stage_data(self._blocks(found, has_horizon=True), path, self._table_options)

    def _blocks(self, found: Any, has_horizon: bool) -> Any:
        if self._flags.stages is not None:
            model = models_of(found["stages"])[0] if self._is_built else found
            return named_stages(model, self._flags.stages)
        return found["stages"] if self._is_built else find_stages(found, has_horizon)

    def _terminal(self) -> Any:
        stages = self.arguments["stages"]
        if self._flags.terminal is not None:
            return named_terminal(stages, self._flags.terminal)
        if "terminal" in self.arguments:
            return self.arguments["terminal"]
        # dp.solve(**build()) adopts nothing, and the command must not differ from it unasked.
        return find_terminal(stages, self.arguments.get("horizon"), may_adopt=not self._is_built)

    def _compare_with_saved(self) -> None:
        """dp.load checks the stages, but cannot know what else the file says."""
        saved, stages, identity = self.problem, self.arguments["stages"], self.problem.identity()
        horizon = math.inf if saved.endless else len(saved)
        stated = {key: self.arguments.get(key) for key in ("discount", "risk", "terminal")}
        if "terminal" not in self.arguments:
            try:
                stated["terminal"] = find_terminal(stages, horizon, may_adopt=True)
            except ModelError:
                warn("The terminal term is the saved solution's, whatever the model file holds.")

        def differs(key: str) -> bool:
            given: dict[str, Any] = {"discount": saved.discounts, key: stated[key]}
            if self._start:
                given["start"] = self._start_by_name()
            try:
                return read_problem(stages, horizon, **given).identity()[key] != identity[key]
            except ModelError:  # it does not even suit the saved horizon
                return True

        if changed := [key for key in stated if stated[key] is not None and differs(key)]:
            warn(
                f"'{self._flags.solution}' was solved with another {listing(changed)} than "
                f"'{self._flags.model}' gives. The results follow the saved solution."
            )
