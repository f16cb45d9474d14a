"""Warnings about how a stage's NextStates lead into the next stage."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from ..algebra.intervals import Interval, largest_end
from ..common.errors import in_full, listing, warn
from ..common.rounding import last_places
from .clipping import before_clipping, is_given_by_nothing
from .model import Stage, Variable
from .together import Reading

_NEGLIGIBLE = 1e-9  # of a state's range


class Link(NamedTuple):
    """A stage, its label, and the stage that follows it."""

    reading: Reading
    label: Hashable
    following: Stage


def check_links(links: Sequence[Link]) -> None:
    """Each kind of warning is given once, for the first stage that gives rise to it."""
    for warnings_of in (_unmentioned, _CutOff()):
        message = next((message for link in links for message in warnings_of(link)), None)
        if message:
            warn(message)


def would_cross(stage: Stage, wider: Mapping[str, Interval]) -> dict[str, Interval]:
    """The NextStates that may leave their bounds if they had these others, and how far."""
    lifted = [after.between(*wider[after.name]) for after in stage.next_states]
    pairs = zip(stage.next_states, lifted, strict=True)
    if not any(_passes(after, other.bounds) for after, other in pairs):
        return {}
    reach = replace(stage, next_states=tuple(lifted)).reach()
    for after in lifted:
        low, high = reach[before_clipping(stage, after.name)]
        reach[after.name] = max(low, after.lower), min(high, after.upper)
    return {v.name: reach[v.name] for v in stage.next_states if _passes(v, reach[v.name])}


def _passes(variable: Variable, interval: Interval) -> bool:
    low, high = interval
    width = variable.upper - variable.lower
    rounding = float(last_places(largest_end(variable.bounds)))
    if math.isfinite(width):
        rounding += _NEGLIGIBLE * width
    return low <= high and (low < variable.lower - rounding or high > variable.upper + rounding)


def _unmentioned(link: Link) -> Iterator[str]:
    stage = link.reading.stage
    mentioned, used_next = stage.mentioned, link.following.mentioned
    idle = {own.name for own in stage.next_states if is_given_by_nothing(stage, own.name)}
    if not idle:
        return
    has_choices = any(v.lower < v.upper for v in (*stage.actions, *stage.recourse))
    free = []
    for state, after in zip(stage.states, stage.next_states, strict=True):
        # Every model needs a State, so one of noise alone has a State that means nothing.
        is_placeholder = not has_choices and state.name not in mentioned | used_next
        if after.name in idle and after.lower < after.upper and not is_placeholder:
            free.append(after.name)
    if free:
        yield (
            f"No constraint and no objective of stage {link.label!r} mentions {listing(free)}, so "
            "the next stage starts from whichever state suits it best. Add the constraint that "
            "gives the next state."
        )


class _CutOff:
    """Many links have the same bounds, and most bounds leave no doubt whatever the constraints."""

    def __init__(self) -> None:
        self._harmless: set[tuple[int, int]] = set()

    def __call__(self, link: Link) -> Iterator[str]:
        stage, pairs = link.reading
        if (key := (id(pairs), id(link.following.states))) in self._harmless:
            return
        following = {state.name: state for state in link.following.states}
        allowed = {}
        for pair in pairs:
            after = pair.next_state if pair.is_periodic else following[pair.state.name]
            allowed[pair.next_state.name] = after.within(*pair.own_bounds).bounds
        if not any(_passes(after, allowed[after.name]) for after in stage.next_states):
            self._harmless.add(key)
            return
        crossing = would_cross(stage, allowed)
        for pair in pairs:
            after, later = pair.next_state, following[pair.state.name]
            if after.name in crossing:
                yield (
                    f"'{after.name}' of stage {link.label!r} is held to {_shown(after)} by the "
                    f"bounds or the domain that it inherits from '{pair.state.name}', though the "
                    f"next stage allows {_shown(later)}. Give the NextState bounds= of its own "
                    "(and within=, for a domain): the wider ones, or these if they are meant."
                )


def _shown(variable: Variable) -> str:
    return f"[{in_full(variable.lower)}, {in_full(variable.upper)}]"
