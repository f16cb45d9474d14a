"""What a policy meets in one stage: a state, a memory, and noise that is given or drawn."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ..common.arrays import Floats, Ints, Mask
from ..common.errors import ModelError
from ..common.names import by_member
from ..modelling.distributions import draw
from ..modelling.laws import Law
from ..stage.model import Stage
from ..stage.outcomes import Outcomes


@dataclass(frozen=True)
class Situations:
    """A row per run. `index` is each Noise's nearest outcome, `exact` whether the unobserved
    noise is that very outcome."""

    states: Floats
    memories: Ints
    noise: Floats
    index: Ints
    exact: Mask

    def __getitem__(self, rows: Ints) -> Situations:
        return Situations(*(array[rows] for array in vars(self).values()))


def situations(
    outcomes: Outcomes,
    states: Floats,
    memories: Ints,
    given: Mapping[str, Floats | None],
    generator: np.random.Generator | None,
    from_distributions: bool = False,
    chances: Callable[[Law, Ints, Floats], Floats | None] | None = None,
) -> Situations:
    """One stage's noise for each run. A value beyond the support counts as the nearest outcome
    wherever other probabilities depend on it. The generator draws the noise that is not given.

    From a dependent law, its table's row for each run and the noise so far, `chances` gives each
    run's probabilities, or None if they are not known yet.
    """
    runs = len(states)
    noise = np.zeros((runs, len(outcomes.members)))
    index = np.zeros((runs, len(outcomes.laws)), np.int64)
    exact = np.ones(runs, dtype=bool)
    for law in outcomes.drawing_order:
        values, position = given.get(law.name), outcomes.position[law.name]
        if values is not None and law.given and given.get(law.given) is None and len(law.table) > 1:
            raise ModelError(f"'{law.name}' depends on '{law.given}', so give that too.")
        if values is None and from_distributions and law.distribution is not None:
            assert generator is not None
            values = draw(law.name, law.distribution, runs, len(law.members), generator)
        if values is None:
            assert generator is not None
            rows, levels = outcomes.table_rows(law, memories, index), generator.random(runs)
            own = chances(law, rows, noise) if chances and law.is_dependent else None
            index[:, position] = (
                _drawn(law, rows, levels) if own is None else _drawn_by_run(own, levels)
            )
            values = law.outcomes[index[:, position]]
        else:
            index[:, position], same = law.nearest(values)
            if law not in outcomes.seen:
                exact &= same
        noise[:, outcomes.columns(law)] = values
    return Situations(states, memories, noise, index, exact)


def _drawn_by_run(chances: Floats, levels: Floats) -> Ints:
    reach = chances.cumsum(axis=1)
    return (reach <= levels[:, None] * reach[:, -1:]).sum(axis=1)


def _drawn(law: Law, rows: Ints, levels: Floats) -> Ints:
    found = np.empty(len(rows), dtype=np.int64)
    for row in set(rows.tolist()) if len(rows) < len(law.table) else range(len(law.table)):
        own, reach = rows == row, np.cumsum(law.table[row])
        found[own] = np.searchsorted(reach, levels[own] * reach[-1], side="right")
    return found


def observed(stage: Stage, state: Floats, memory: int, noise: object) -> Situations:
    """The situation of one query, which must tell the observed noise and no other."""
    outcomes = stage.outcomes
    named = by_member({} if noise is None else noise, outcomes.members, "Noise")
    given: dict[str, Floats | None] = {}
    possible = outcomes.index[outcomes.probabilities[memory] > 0]
    for position, law in enumerate(outcomes.laws):
        missing = [member for member in law.members if member not in named]
        is_named, is_certain = len(missing) < len(law.members), not np.ptp(possible[:, position])
        if is_named and not law.observed:
            raise ModelError(
                f"'{law.name}' is not observed, so the actions cannot depend on it. Leave it out "
                "of noise=, or use simulate() to see the recourse."
            )
        if not missing:
            values = law.numbers([named[member] for member in law.members])
            if values.size != len(law.members):
                raise ModelError(f"noise= takes one value for each member of '{law.name}'.")
            given[law.name] = values.reshape(1, -1)
        elif law.observed and stage.actions and (is_named or not is_certain):
            raise ModelError(
                "The actions depend on the observed noise, so give it: "
                f"noise={{{missing[0]!r}: ...}}."
            )
        else:
            given[law.name] = law.outcomes[possible[:1, position]]
    return situations(outcomes, state[None], np.array([memory]), given, generator=None)
