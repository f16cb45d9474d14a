"""When to go by post-decision states, and how to solve what follows them."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ....algebra.intervals import Interval
from ....common import limits
from ....common.arrays import Floats
from ....common.distinct import distinct_rows
from ....common.errors import ModelError
from ....stage.model import Stage
from ....transformations.formulate import Layout
from ....transformations.looped import looped
from ....transformations.split import Split, split
from ...base import Backend
from ...route import JUMPS, Formulation, OuterRoute, Request, Route, first_of
from ..choices import Choices
from .backend import OutcomeLoop
from .outcomes import LateStage
from .pairs import Pairs

_MOST_COMBINATIONS = 1_000_000  # all those of one state are held at once
_SAMPLED_PAIRS = 20_000
# Seconds to list a pair and sort it by its post-decision state, and for one outcome of that state
# if it follows from formulas. From the car rental and the lost-sales inventory.
_SECONDS_PER_PAIR, _SECONDS_PER_OUTCOME = 1e-7, 2e-7
# Plain enumeration takes this long for an outcome of a pair. It also takes 2 ms to copy the stage
# for each outcome, which from this many on is felt, and is spread here over a thousand states.
_SECONDS_PER_EVALUATION, _MANY_OUTCOMES, _SECONDS_PER_COPY = 5e-9, 100, 2e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class PostDecision(OuterRoute):
    """Tries every combination of the actions, and solves each outcome of each distinct
    post-decision state by `inner`. `reach` holds every feasible action."""

    reach: Mapping[str, Interval]

    @classmethod
    def refusal(cls, request: Request) -> str | None:
        return None if _planned(request) else ""

    @classmethod
    def taking(cls, request: Request, reason: str) -> Route:
        route = _planned(request)
        assert route is not None
        return route

    def build(self, formulation: Formulation) -> Backend:
        stage, layout, discount = formulation.stage, formulation.layout, formulation.discount
        if layout.given:
            return self._once_given(formulation)
        parts = split(stage, self.actions.keys())
        assert isinstance(parts, Split)
        route = replace(self.inner, busy=self.busy)
        inner = route.backend(Formulation(parts.late.stage, Layout(), discount, None))
        program = looped(stage, parts.late, layout.leaves[0], formulation.risk)
        pairs = Pairs(stage, parts, self.actions)
        return OutcomeLoop(program, pairs, LateStage(inner, formulation.risk))

    def _once_given(self, formulation: Formulation) -> Backend:
        """A simulation gives the actions and one outcome, and then nothing is left to share."""
        # It also drops the rows that the actions have met, which may be all that bounds them.
        actions = tuple(own.within(*self.reach[own.name]) for own in formulation.stage.actions)
        formulation = replace(formulation, stage=replace(formulation.stage, actions=actions))
        listed = {n: own for n, own in self.actions.items() if n not in formulation.layout.given}
        return replace(ordinary_route(formulation, listed), busy=self.busy).backend(formulation)

    def __str__(self) -> str:
        return f"post-decision states ({self.reason}, and each outcome apart: {self.inner_title})"


def ordinary_route(formulation: Formulation, listed: Mapping[str, Floats]) -> Route:
    from ...routes import choose  # which lists this route

    stage, layout, discount = formulation.stage, formulation.layout, formulation.discount
    return choose(Request(stage, "local", layout, discount, formulation.risk, None, {}, listed))


@functools.lru_cache(maxsize=1)
def _planned(request: Request) -> PostDecision | None:
    """The route, if it can take the stage and is likely to be the quickest."""
    stage, listed, (leaves, *others) = request.stage, request.actions, request.layout.leaves
    if request.method != "local" or request.solver is not None or request.options:
        return None
    if leaves == 1 or others or request.layout.given:
        return None
    if isinstance(parts := split(stage, listed.keys()), str):
        return None
    choices = Choices(parts.early, listed)
    if choices.continuous or (count := choices.combinations) > _MOST_COMBINATIONS:
        return None
    has_formulas = parts.late.explicit is not None
    otherwise = _seconds_with_copies(request, count, has_formulas)
    if (effort := count * _SECONDS_PER_PAIR) >= otherwise:
        return None
    try:
        inner = ordinary_route(Formulation(parts.late.stage, Layout(), request.discount, None), {})
    except ModelError:
        return None  # the other routes will say why, in the stage's own terms
    each = _SECONDS_PER_OUTCOME if has_formulas else inner.effort
    effort += _posts_per_state(stage, Pairs(stage, parts, listed)) * leaves * each
    if effort >= otherwise:
        return None
    reach = stage.reach()
    return PostDecision(
        kind=inner.kind,
        reason=f"{count:,} combinations of actions",
        actions=listed,
        effort=effort,
        inner=inner,
        reach={action.name: reach[action.name] for action in stage.actions},
    )


def _seconds_with_copies(request: Request, count: float, has_formulas: bool) -> float:
    """For one state, by the best of the routes that copy the stage for each outcome."""
    [leaves] = request.layout.leaves
    if leaves > limits.COPIES_OF_A_STAGE:
        return math.inf
    if has_formulas:
        copying = _SECONDS_PER_COPY if leaves >= _MANY_OUTCOMES else 0.0
        return leaves * (count * _SECONDS_PER_EVALUATION + copying)
    single = replace(request, layout=Layout(), risk=None)
    if first_of(single.program, JUMPS):
        return math.inf
    # Each leaf brings its own binaries. The inventory's 30 take HiGHS 600 times as long as one.
    return single.seconds_by_solver() * leaves**2


def _posts_per_state(stage: Stage, pairs: Pairs) -> float:
    """From a sample. The grid is not known yet, so only integer states are taken to meet."""
    size = max(1, _SAMPLED_PAIRS // pairs.count)
    side, rng = math.ceil(size ** (1 / len(stage.states))), np.random.default_rng(0)
    known = {name: np.full(size, own[0]) for name, own in stage.domain.samples.items()}
    known |= {name: np.full(size, np.clip(1, *ends)) for name, ends in stage.data.items()}
    steps = np.unravel_index(np.arange(size), (side,) * len(stage.states))
    for state, step in zip(stage.states, steps, strict=True):
        lower, upper = state.bounds
        if not math.isfinite(upper - lower):
            lower, upper = np.clip(np.clip(0, lower, upper) + np.array([-side, side]), lower, upper)
        if state.integer:
            first = max(lower, (lower + upper - side) // 2)
            known[state.name] = np.minimum(first + step, upper)
        else:
            known[state.name] = rng.uniform(lower, upper, size)
    states, _ = distinct_rows(np.column_stack([known[name] for name in stage.state_names]))
    return max(len(pairs.table(known, size).posts), 1) / len(states)
