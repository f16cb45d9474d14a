"""Read a state, as the user names it, into numbers."""

import contextlib
import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..algebra.intervals import largest_end
from ..common.arrays import Floats
from ..common.errors import ModelError, in_full, listing, warn
from ..common.labels import as_word, is_counting
from ..common.names import by_member
from ..common.rounding import last_places, whole_tolerance
from ..modelling.laws import Law, finite_array
from .model import Stage, Variable

# A value counts as on a bound if it misses by less than both of these shares.
_OF_MAGNITUDE, _OF_RANGE = 1e-9, 1e-7
# Likewise for a previous outcome, which may be copied from a printout.
_OF_LARGEST_OUTCOME, _OF_GAP = 1e-6, 1e-2


def read_state(stage: Stage, previous: Sequence[Law], state: object) -> tuple[Floats, int]:
    """The point, and the memory that the previous Markov outcomes amount to."""
    namings = [*previous, *(law.synonyms for law in previous if law.synonyms)]
    members = dict.fromkeys(member for law in namings for member in law.members)
    given = by_member(state, [*stage.state_names, *members], "State")
    if missing := [name for name in stage.state_names if name not in given]:
        raise ModelError(f"The state needs a value for {listing(missing)}.")
    memory = 0
    for law in previous:
        memory = memory * len(law) + _previous_outcome(law, given)
    point = [_coordinate(own, given[own.name], own.name in stage.turns) for own in stage.states]
    return np.array(point), memory


def _coordinate(state: Variable, given: object, is_periodic: bool) -> float:
    array = finite_array(given, f"The value of '{state.name}'")
    if array.ndim:
        raise ModelError(f"The value of '{state.name}' must be one number.")
    value, rounding = float(array), _bound_tolerance(state)
    if not state.lower - rounding <= value <= state.upper + rounding:
        if not is_periodic:
            raise ModelError(
                f"{state.name}={in_full(value)} is outside its bounds "
                f"[{in_full(state.lower)}, {in_full(state.upper)}]."
            )
        value = state.lower + (value - state.lower) % (state.upper - state.lower)
    if state.integer:
        if abs(value - round(value)) > whole_tolerance(value):
            raise ModelError(f"State '{state.name}' is integer, and cannot be {in_full(value)}.")
        value = round(value)
    if is_periodic and value >= state.upper:
        value = state.lower
    return min(max(value, state.lower), state.upper) + 0.0


def _bound_tolerance(state: Variable) -> float:
    magnitude = largest_end(state.bounds)
    width = state.upper - state.lower if math.isfinite(state.upper - state.lower) else 0.0
    return min(_OF_MAGNITUDE * magnitude, _OF_RANGE * width) + float(last_places(magnitude))


def _previous_outcome(law: Law, given: Mapping[str, object]) -> int:
    namings = [law, law.synonyms] if law.synonyms else [law]
    named = [own for own in namings if all(member in given for member in own.members)]
    if not named:
        if len(law) == 1 and not any(member in given for member in law.members):
            return 0
        raise ModelError(
            f"'{law.name}' is Markov, so the state must name its previous outcome: "
            f"one of {_choices(law)}."
        )
    first, *others = named
    try:
        return _position(first, given)
    except ModelError:
        for other in others:
            with contextlib.suppress(ModelError):
                position = _position(other, given)
                _warn_of_synonym(law, other, position)
                return position
        for own in named:
            if own.labels is None and (len(own) == 1 or not own.counts_rows):
                return _position(own, given, is_measured=True)
        raise


def _choices(law: Law) -> str:
    return listing(law.spelled(row) for row in law.outcomes)


def _warn_of_synonym(law: Law, synonyms: Law, position: int) -> None:
    """If an outcome of the stage itself was taken for a row that the user labelled otherwise."""
    rows = law.headings.rows or ()
    are_alike = (law.labels is None) == (synonyms.labels is None)
    are_row_numbers = is_counting(rows) or is_counting(synonyms.keys)
    if law.headings.are_stated and are_alike and not are_row_numbers:
        warn(
            f"{law.name}={synonyms.spelled(synonyms.outcomes[position])} is not a previous "
            f"outcome, and is taken by its position for {law.spelled(law.outcomes[position])}. "
            "Give that value instead."
        )


def _position(law: Law, given: Mapping[str, object], is_measured: bool = False) -> int:
    """A measured value stands for the nearest outcome."""
    entries = [given[member] for member in law.members]
    if law.labels is not None:
        [entry] = entries
        return int(law.numbers(as_word(entry)))
    values = finite_array(entries, f"The values of '{law.name}'")
    if values.ndim != 1:
        raise ModelError(f"The previous outcome of '{law.name}' must be one of {_choices(law)}.")
    if is_measured:
        [values] = law.outcomes[law.nearest(values[None])[0]]
    matches = np.ones(len(law), dtype=bool)
    for column, value in zip(law.outcomes.T, values, strict=True):
        matches &= column == _listed_value(column, value, np.abs(law.outcomes).max())
    if not matches.any():
        raise ModelError(
            f"{law.name}={law.spelled(values)} is not a previous outcome. Give its value, "
            f"one of {_choices(law)}."
        )
    if matches.sum() > 1:
        raise ModelError(f"'{law.name}' has that outcome twice, so its value names neither.")
    return int(matches.argmax())


def _listed_value(column: Floats, value: float, largest: float) -> float:
    """The entry of the column that the value stands for, or else the value itself."""
    nearest = column[np.abs(column - value).argmin()]
    gaps = np.abs(column - nearest)
    gaps = gaps[gaps > last_places(nearest)]
    if len(gaps):
        tolerance = min(_OF_LARGEST_OUTCOME * largest, _OF_GAP * gaps.min())
    else:
        tolerance = _OF_LARGEST_OUTCOME * abs(nearest)
    return nearest if abs(value - nearest) <= tolerance + last_places(nearest) else value
