"""Read a state, as the user names it, into numbers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..common.arrays import Floats
from ..common.errors import ModelError, listing
from ..common.names import by_member
from ..modelling.laws import Law, finite_array
from .model import Stage


def read_state(stage: Stage, previous: Sequence[Law], state: Any) -> tuple[Floats, int]:
    """The point, and the memory that the previous Markov outcomes amount to."""
    names = [*stage.state_names, *(member for law in previous for member in law.members)]
    given = by_member(state, names, "State")
    if missing := [name for name in stage.state_names if name not in given]:
        raise ModelError(f"The state needs a value for {listing(missing)}.")
    memory = 0
    for law in previous:
        memory = memory * len(law) + _previous_outcome(law, given)
    point = [_coordinate(stage, position, given) for position in range(len(stage.states))]
    return np.array(point), memory


def _coordinate(stage: Stage, position: int, given: Mapping[str, Any]) -> float:
    state = stage.states[position]
    array = finite_array(given[state.name], f"The value of '{state.name}'")
    if array.ndim:
        raise ModelError(f"The value of '{state.name}' must be one number.")
    value, period = float(array), state.upper - state.lower
    rounding = 1e-9 * max(abs(state.lower), abs(state.upper))
    if not state.lower - rounding <= value <= state.upper + rounding:
        if state.name not in stage.turns:
            raise ModelError(
                f"{state.name}={value:g} is outside its bounds [{state.lower:g}, {state.upper:g}]."
            )
        value = state.lower + (value - state.lower) % period
    if state.name in stage.turns and value >= state.upper:
        value = state.lower
    if state.integer and abs(value - round(value)) > 1e-9:
        raise ModelError(f"State '{state.name}' is integer, and cannot be {value:g}.")
    return min(max(round(value) if state.integer else value, state.lower), state.upper) + 0.0


def _previous_outcome(law: Law, given: Mapping[str, Any]) -> int:
    if len(law) == 1 and not any(member in given for member in law.members):
        return 0
    choices = listing(law.shown(row).squeeze() for row in law.outcomes)
    if any(member not in given for member in law.members):
        raise ModelError(
            f"'{law.name}' is Markov, so the state must name its previous outcome: "
            f"one of {choices}."
        )
    values = law.numbers([given[member] for member in law.members])
    # Loose enough for an outcome that was copied from a printout.
    distance = np.abs(law.outcomes - values).max(axis=1)
    best = np.flatnonzero(distance == distance.min())
    if distance.min() > 1e-6 * np.abs(law.outcomes).max():
        raise ModelError(
            f"{law.name}={law.shown(values).squeeze()} is not a previous outcome. Give its value, "
            f"one of {choices}."
        )
    if len(best) > 1:
        raise ModelError(f"'{law.name}' has that outcome twice, so its value names neither.")
    return int(best[0])
