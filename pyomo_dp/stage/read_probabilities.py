"""Read probabilities that depend on the state or the actions into terms, and check their timing."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..algebra.table import Table
from ..algebra.term import Term, lookup
from ..common.errors import ModelError
from ..modelling.laws import Law
from ..modelling.noise import Noise
from .model import Stage
from .terms import BlockTerms


def read_probabilities(terms: BlockTerms, laws: Sequence[Law]) -> dict[str, tuple[Term, ...]]:
    """A Stage's `probabilities`."""
    dependent = {law.name: law for law in laws if law.is_dependent}
    if not dependent:
        return {}
    found = {}
    for noise in terms.components(Noise):
        if law := dependent.get(terms.name(noise)):
            written = [
                terms.read(terms.written(noise, own, place), f"A probability of '{noise.name}'")
                for place, own in enumerate(noise.expressions())
            ]
            found[law.name] = tuple(written if law.by_value is None else _looked_up(law, written))
    return found


def _looked_up(law: Law, indices: Sequence[Term]) -> list[Term]:
    assert law.by_value is not None
    axes, values = law.by_value.axes, law.by_value.values
    return [
        lookup(Table.named(f"{law.name}.chance{k}", axes, np.ascontiguousarray(own)), indices)
        for k, own in enumerate(np.moveaxis(values, -1, 0))
    ]


def check_probabilities(stage: Stage) -> None:
    """Each may depend only on what is settled before its noise is."""
    if not stage.probabilities:
        return
    actions, late = {action.name for action in stage.actions}, stage.late_decisions
    owners = {member: law for law in stage.laws for member in law.members}
    earlier: dict[str, Law] = {}
    for law in stage.outcomes.drawing_order:
        what = f"The probabilities of '{law.name}'"
        symbols = frozenset().union(*(own.symbols for own in stage.probabilities.get(law.name, ())))
        for name in sorted(symbols):
            if name in late:
                raise ModelError(
                    f"{what} depend on '{name}', which is settled only after the noise. Write them "
                    "in the States and the actions."
                )
            if name in actions and law.observed:
                raise ModelError(
                    f"{what} depend on the action '{name}', which is chosen after that noise is "
                    "observed. Leave out observed=True, or write them in the States."
                )
            if name in owners and owners[name].name not in earlier:
                raise ModelError(f"{what} depend on '{name}'. Declare that Noise first.")
            if name in owners and law.observed and not owners[name].observed:
                raise _seen_too_soon(law, owners[name])
        if law.observed and law.given:
            _check_ancestors(law, earlier)
        earlier[law.name] = law


def _check_ancestors(law: Law, laws: dict[str, Law]) -> None:
    """To see it would tell something of what it is given, which needs fixed probabilities."""
    ancestor = law
    while ancestor.given and not (ancestor := laws[ancestor.given]).observed:
        if law.is_dependent or ancestor.is_dependent:
            raise _seen_too_soon(law, ancestor)


def _seen_too_soon(law: Law, hidden: Law) -> ModelError:
    return ModelError(
        f"'{law.name}' is observed and depends on the unobserved '{hidden.name}', so neither may "
        f"have probabilities that depend on the state or an action. Turn them round: make "
        f"'{hidden.name}' depend on '{law.name}'."
    )
