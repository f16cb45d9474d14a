"""The states that can be reached from a start, as a box for each stage.

A box is (2, states): the lower ends, then the upper. Boxes come from interval arithmetic, so they
may be wider than they need be, but they hold every state that a feasible path can visit.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ..algebra.term import symbol
from ..backends.futures import NodeValues
from ..common.arrays import Floats
from ..common.errors import ModelError, SolverError
from ..grids import Scatter, rounding
from ..stage.model import Stage, Variable, internal
from .bellman import Extra
from .conditions import conditions, continuous
from .operators import convex_operator

# An endless reach is overshot by a step that doubles with each cycle, and then narrowed again.
_DOUBLINGS, _NARROWING_STEPS, _NARROW_ENOUGH = 40, 500, 1e-6
WIDEST_MARGIN = 0.25  # of a state's widest reach


@dataclass(frozen=True, eq=False)
class Start:
    """Where grids begin that cover only what it can reach.

    `written` are the stages as the user wrote them. The problem's have `bounds`, a box round all
    that can be reached, in place of any that their States lack.
    """

    state: Floats
    memory: int
    written: tuple[Stage, ...]
    bounds: Floats


@dataclass(frozen=True, eq=False)
class Reach:
    """`boxes` has one more for the terminal term, if there is one. No path gets beyond the stage
    `dead_end`, if that is given, and the boxes after it mean nothing."""

    boxes: list[Floats]
    dead_end: int | None = None


def reach_from(stages: Sequence[Stage], endless: bool, box: Floats) -> Reach:
    box = _whole_turns(stages[0], box)
    if endless:
        return _endless_reach(stages, box)
    return _one_pass(stages, stages[-1].terminal_states, box)


def with_margins(
    stages: Sequence[Stage], endless: bool, state: Floats, shares: Floats | float = WIDEST_MARGIN
) -> list[Floats]:
    """Boxes that hold a neighbourhood of all that the state can reach, as its slopes need.
    `shares` are of each state's widest reach."""
    point = np.array([state, state])
    boxes = reach_from(stages, endless, point).boxes
    width = np.ptp(np.vstack(boxes), axis=0)
    own_width = np.ptp(bounds_of(stages[0].states), axis=0)
    # A state that never moves has no width to go by.
    for other in (np.where(np.isfinite(own_width), own_width, 0), np.abs(state), 1.0):
        width = np.where(width > 0, width, other)
    is_integer = [own.integer for own in stages[0].states]
    margin = np.where(is_integer, 1, shares * width) * [[-1], [1]]
    near = np.clip(point + margin, *bounds_of(stages[0].states))
    wider = reach_from(stages, endless, near).boxes
    limits = [*(stage.states for stage in stages), stages[-1].terminal_states]
    return [
        np.clip(np.where(np.isfinite(wide), wide, box) + margin, *bounds_of(states))
        for box, wide, states in zip(boxes, wider, limits, strict=False)
    ]


def with_bounds(stages: Sequence[Stage], bounds: Floats) -> tuple[Stage, ...]:
    """The stages, with this box's ends for the bounds that their States and NextStates lack."""

    @cache
    def filled(variables: Sequence[Variable]) -> tuple[Variable, ...]:
        return tuple(
            replace(
                own,
                lower=own.lower if math.isfinite(own.lower) else min(lower, own.upper),
                upper=own.upper if math.isfinite(own.upper) else max(upper, own.lower),
            )
            for own, (lower, upper) in zip(variables, bounds.T.tolist(), strict=True)
        )

    bounded = {
        stage: stage.changed(states=filled(stage.states), next_states=filled(stage.next_states))
        for stage in set(stages)
    }
    return tuple(bounded[stage] for stage in stages)


def bounds_of(variables: Sequence[Variable]) -> Floats:
    return np.array([variable.bounds for variable in variables], dtype=float).T


def _one_pass(stages: Sequence[Stage], last: Sequence[Variable], box: Floats) -> Reach:
    boxes, dead_end = [box], None
    known: dict[Hashable, Floats | None] = {}

    def next_box(stage: Stage, following: Sequence[Variable]) -> Floats | None:
        # Boxes soon stop growing, and many stages differ only in their costs. Those bear on the
        # reach only where nothing bounds it.
        is_bounded = all(math.isfinite(own.upper - own.lower) for own in following)
        alike = (id(stage.constraints), stage.decisions, stage.laws) if is_bounded else stage
        key = alike, boxes[-1].tobytes(), tuple(following)
        if key not in known:
            known[key] = _next_box(stage, boxes[-1], following)
        return known[key]

    for t, states in enumerate([*(stage.states for stage in stages[1:]), last]):
        ahead = None if dead_end is not None else next_box(stages[t], states)
        if ahead is None:
            dead_end = t if dead_end is None else dead_end
            ahead = np.clip(boxes[-1], *bounds_of(states))
        boxes.append(ahead)
    return Reach(boxes, dead_end)


def _endless_reach(stages: Sequence[Stage], start: Floats) -> Reach:
    limits, outwards = bounds_of(stages[0].states), np.array([[-1], [1]])

    def after_a_cycle(box: Floats) -> Floats:
        end = _one_pass(stages, stages[0].states, box).boxes[-1]
        return np.array([np.minimum(start[0], end[0]), np.maximum(start[1], end[1])])

    box, doublings = start, 0
    with np.errstate(invalid="ignore", over="ignore"):
        while (beyond := (growth := after_a_cycle(box) - box) * outwards > 0).any():
            overshoot = 2.0**doublings if doublings < _DOUBLINGS else math.inf
            box = np.clip(np.where(beyond, box + overshoot * growth, box), *limits)
            doublings += 1
        for _ in range(max(_NARROWING_STEPS // len(stages), 1)):
            box, before = after_a_cycle(box), box
            if not (np.abs(box - before) > _NARROW_ENOUGH * np.ptp(box, axis=0)).any():
                break
    found = _one_pass(stages, stages[0].states, box)
    return Reach([box, *found.boxes[1:-1]], found.dead_end)


def _next_box(stage: Stage, box: Floats, following: Sequence[Variable]) -> Floats | None:
    """None if no state of the box has a feasible action."""
    reach = stage.reach(box[0], box[1])
    if any(low > high for low, high in reach.values()):
        return None
    limits = bounds_of(following)
    ahead = np.array([reach[after.name] for after in stage.next_states], dtype=float).T
    if np.isfinite(box).all():
        for side, axis in np.argwhere(np.isinf(ahead) & np.isinf(limits)).tolist():
            ahead[side, axis] = _furthest(stage, box, axis, 1 if side else -1)
    within = np.clip(ahead, *limits)
    gap = np.maximum(ahead[0] - limits[1], limits[0] - ahead[1])
    if np.isfinite(within).all() and (gap > rounding(*box) + rounding(*within)).any():
        return None
    return _whole_turns(stage, within)


def _whole_turns(stage: Stage, box: Floats) -> Floats:
    periodic = [name in stage.turns for name in stage.state_names]
    return np.where(periodic, bounds_of(stage.states), box)


def _furthest(stage: Stage, box: Floats, axis: int, direction: int) -> float:
    """How far one next state can go under the convex conditions. Intervals miss a limit that only
    several constraints set together."""
    free = [
        Variable(state.name, lower, upper)
        for state, (lower, upper) in zip(stage.states, box.T.tolist(), strict=True)
    ]
    # States and next states are all decisions here, so the variant's own are mere stand-ins.
    variant = Stage(
        states=(Variable(lower=0, upper=0, **internal("state")),),
        next_states=(Variable(lower=0, upper=0, **internal("next_state")),),
        actions=continuous([*free, *stage.decisions]),
        recourse=(),
        constraints=conditions(stage).convex,
        cost=-direction * symbol(stage.next_states[axis].name),
        laws=tuple(replace(law, observed=True) for law in stage.laws),
    )
    origin = np.zeros((1, 1))
    try:
        operator = convex_operator(variant)
        costs = operator.apply(origin, NodeValues(Scatter(origin), origin), "", Extra.PATHS).costs
    except (ModelError, SolverError):
        return direction * math.inf
    return direction * (-float(np.nanmin(costs)) if np.isfinite(costs).any() else math.inf)
