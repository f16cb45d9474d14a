"""Let periodic states wrap."""

from collections.abc import Sequence
from dataclasses import replace

from ..algebra.polynomial import degree, polynomials
from ..algebra.term import symbol
from ..common.errors import ModelError, listing
from .model import Constraint, Stage, Variable, internal, substituted


def with_turns(stage: Stage, periodic: Sequence[str]) -> Stage:
    """Make the equality that gives each periodic NextState hold up to a whole number of turns."""
    rows, recourse, turns = list(stage.constraints), list(stage.recourse), {}
    for state, after in zip(stage.states, stage.next_states, strict=True):
        if state.name not in periodic:
            continue
        if state.lower == state.upper or after.bounds != state.bounds:
            raise ModelError(
                f"Periodic State '{state.name}' needs two different bounds, and '{after.name}' "
                "the same ones. Restrict it with a constraint."
            )
        giving = [
            position
            for position, row in enumerate(rows)
            if row.is_equality and degree(polynomials([row.body], {after.name})[0]) == 1
        ]
        if len(giving) > 1:
            giving = [position for position in giving if state.name in rows[position].body.symbols]
        if len(giving) != 1:
            raise ModelError(
                f"Periodic NextState '{after.name}' needs exactly one equality that gives it, such "
                f"as {after.name} == {state.name} + turn; that one holds up to whole turns. "
                f"Found: {listing(rows[position].name for position in giving)}."
            )
        count = Variable(integer=True, **internal("turns", state.name))
        unwrapped = symbol(after.name) + (state.upper - state.lower) * symbol(count.name)
        [position] = giving
        [rows[position]] = substituted([rows[position]], {after.name: unwrapped})
        if state.integer:
            below = internal("below_a_turn", state.name)
            rows.append(Constraint(body=symbol(after.name), upper=state.upper - 1, **below))
        recourse.append(count)
        turns[state.name] = count.name
    return replace(stage, constraints=tuple(rows), recourse=tuple(recourse), turns=turns)
