"""Probabilities that depend on the state, the actions or other noise.

The Law of such a Noise has *nominal* probabilities, all equal, so that each of its outcomes gets a
leaf or a case like any other. The true probability of a joint outcome is the nominal one times a
likelihood ratio, which is a term of the stage.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..algebra.evaluation import Formulas
from ..algebra.term import ONE, ZERO, Term, add, call, fold, number, partly_defined, rebuild
from ..common.arrays import Floats, Ints, Mask
from ..common.errors import ModelError, in_full, readable
from ..modelling.laws import Law
from ..modelling.probabilities import NEGLIGIBLE, are_probabilities
from .model import Stage, is_internal
from .outcomes import Pick, Picks

Inputs = Mapping[str, Floats]  # each is (points, 1), (1, leaves) or (points, leaves)


class Likelihood(NamedTuple):
    """Of one joint outcome. `possible` is nonzero where it can happen, or None if it always can."""

    ratio: Term
    possible: Term | None


class Ratios(NamedTuple):
    """(points, leaves). A ratio is exactly zero where the outcome is impossible, and NaN where it
    is undefined. `faulty` marks the leaves that follow from numbers that are no probabilities."""

    values: Floats
    faulty: Mask


class Conditional:
    """The probabilities of one Noise: a row of terms for each outcome of the Noise it is given."""

    def __init__(self, law: Law, written: Sequence[Term], stage: Stage) -> None:
        self.law, self._written = law, _with_shared_parts(written)
        self.symbols = frozenset().union(*(term.symbols for term in written))
        count = len(law)
        self.rows = [
            self._written[first : first + count] for first in range(0, len(written), count)
        ]
        totals = [add(row) for row in self.rows]
        self.spans = stage.domain.ranges([*self._written, *totals])
        is_checked = law.by_value is not None and law.by_value.is_checked
        # A solver's variables have rows that make them sum to 1.
        self.are_variables = all(is_internal(t.name) and t.name not in stage.data for t in written)
        is_checked |= self.are_variables
        # None for a row that is proven to sum to 1.
        self.totals = [
            None if is_checked or np.allclose(self.spans[own], 1, 0, NEGLIGIBLE) else own
            for own in totals
        ]
        self.is_proven = is_checked or (
            not any(self.totals)
            and all(self.spans[term][0] >= -NEGLIGIBLE for term in self._written)
            and not partly_defined(self._written)
        )

    def may_vanish(self, term: Term) -> bool:
        return self.spans[term][0] <= NEGLIGIBLE

    @cached_property
    def likelihoods(self) -> list[list[Likelihood]]:
        found = []
        for row, total in zip(self.rows, self.totals, strict=True):
            scale = ONE if total is None else 1 / total
            found.append([self._likelihood(term, scale) for term in row])
        return found

    def _likelihood(self, term: Term, scale: Term) -> Likelihood:
        chance = term * scale
        if not self.may_vanish(term):
            return Likelihood(len(self.law) * chance, None)
        size = chance if self.spans[term][0] >= 0 else call("abs", chance)
        return Likelihood(len(self.law) * chance, call("<", number(NEGLIGIBLE), size))

    @cached_property
    def _formulas(self) -> Formulas:
        return Formulas(self._written)

    def as_written(self, inputs: Inputs) -> Floats:
        """(rows, outcomes, points, leaves), where either of the last two may be 1."""
        _, *entries = np.broadcast_arrays(np.empty((1, 1)), *self._formulas(inputs))  # two axes
        return np.array(entries).reshape(len(self.rows), len(self.law), *entries[0].shape)

    def ratios(self, inputs: Inputs, rows: Ints, outcomes: Ints) -> Ratios:
        """For leaves that have these rows and outcomes."""
        table = self.as_written(inputs)
        is_valid = are_probabilities(table, axis=1)
        with np.errstate(all="ignore"):
            table /= table.sum(axis=1, keepdims=True)
        table[np.abs(table) <= NEGLIGIBLE] = 0
        leaves = np.arange(len(rows)) if table.shape[-1] > 1 else np.zeros_like(rows)
        return Ratios(
            len(self.law) * table[rows, outcomes, :, leaves].T, ~is_valid[rows, :, leaves].T
        )


class Dependence:
    """All such noise of a stage, with each after the noise that it depends on."""

    def __init__(self, stage: Stage) -> None:
        self._outcomes = stage.outcomes
        self.by_name = {
            law.name: Conditional(law, stage.probabilities[law.name], stage)
            for law in stage.outcomes.drawing_order
            if law.name in stage.probabilities
        }
        self.symbols = frozenset().union(*(own.symbols for own in self.by_name.values()))
        self.actions = tuple(action for action in stage.actions if action.name in self.symbols)
        self.is_proven = all(own.is_proven for own in self.by_name.values())
        self._shown = [*stage.state_names, *(action.name for action in stage.actions)]

    @property
    def may_vanish(self) -> bool:
        """Whether some outcome may be impossible somewhere."""
        conditionals = self.by_name.values()
        return any(own.may_vanish(term) for own in conditionals for row in own.rows for term in row)

    def likelihood(self, picks: Sequence[Pick]) -> Likelihood:
        """After an outcome that is impossible, the later probabilities may be anything."""
        ratio, possible, is_smooth = ONE, None, False
        for name, row, outcome in picks:
            own = self.by_name[name].likelihoods[row][outcome]
            is_smooth |= self.by_name[name].are_variables
            ratio = ratio * own.ratio
            if possible is None:
                possible = own.possible
            else:
                ratio = ratio if is_smooth else call("if", possible, ratio, ZERO)
                possible = call("if", possible, own.possible or ONE, ZERO)
        return Likelihood(ratio, possible)

    def presence(self, picks: Sequence[Pick]) -> Term:
        """For a solver: a term of at most 1, which is zero just where the outcome is impossible.
        It is in units of the largest probability, lest a tolerance hide a rare outcome."""
        found = ONE
        for name, row, outcome in picks:
            conditional = self.by_name[name]
            term = conditional.rows[row][outcome]
            possible = conditional.likelihoods[row][outcome].possible
            if possible is None:
                continue
            if conditional.are_variables:
                found *= term / max(conditional.spans[term][1], NEGLIGIBLE)
            else:
                found *= possible
        return found

    def ratios(self, picks: Picks, inputs: Inputs, points: int) -> Ratios:
        values, faulty = np.ones((points, len(picks))), np.zeros((points, len(picks)), dtype=bool)
        for by_leaf in zip(*picks, strict=True):
            names, rows, outcomes = zip(*by_leaf, strict=True)
            own = self.by_name[names[0]].ratios(inputs, np.array(rows), np.array(outcomes))
            is_reached = values != 0
            faulty |= own.faulty & is_reached
            np.multiply(values, own.values, out=values, where=is_reached)
        return Ratios(values, faulty)

    def probabilities(self, law: Law, rows: Ints, inputs: Inputs, label: Hashable) -> Floats:
        """(points, outcomes), for points that have come about, and the row of each."""
        table = self.by_name[law.name].as_written(inputs)[..., 0]
        found = table[rows, :, np.arange(len(rows)) % table.shape[-1]]
        if len(faulty := np.flatnonzero(~are_probabilities(found))):
            point = faulty[0]
            raise self.refusal([Pick(law.name, rows[point], 0)], inputs, point, 0, label)
        return np.where(found > NEGLIGIBLE, found, 0.0)

    def are_valid(self, picks: Picks, inputs: Inputs) -> bool:
        """If so, no ratio is faulty. This is the quicker to find."""
        tables = (self.by_name[pick.law].as_written(inputs) for pick in picks[0])
        return all(are_probabilities(table, axis=1).all() for table in tables)

    def refusal(
        self, picks: Sequence[Pick], inputs: Inputs, point: int, leaf: int, label: Hashable
    ) -> ModelError:
        """For a point and a leaf that are faulty, and the picks of that leaf."""
        # An axis of length 1 stands for all points, or all leaves.
        one = {
            name: own[[point % own.shape[0]]][:, [leaf % own.shape[1]]]
            for name, own in inputs.items()
        }
        for name, row, _ in picks:
            conditional = self.by_name[name]
            chances = conditional.as_written(one)[row].ravel()
            if not are_probabilities(chances):
                break
        law, members = conditional.law, self._outcomes.members
        shown = [own for own in self._shown if own in one]
        shown += [member for member in members if member in conditional.symbols]
        where = [f"{own}={readable(one[own].item())}" for own in shown]
        if law.given:
            parent = self._outcomes.laws[self._outcomes.position[law.given]]
            where.append(f"{parent.name}={parent.spelled(parent.outcomes[row])}")
        stage = "" if label is None else f" in stage {label!r}"
        return ModelError(
            f"The probabilities of '{law.name}'{stage} {_fault(law, chances)} at "
            f"{', '.join(where)}. Mend them, or rule that out by a constraint or a bound."
        )


def _fault(law: Law, chances: Floats) -> str:
    if not np.isfinite(chances).all():
        return "are undefined"
    if chances.min() < -NEGLIGIBLE:
        outcome = law.spelled(law.outcomes[chances.argmin()])
        return f"must not be negative, and that of {outcome} is {readable(chances.min())}"
    return f"must sum to 1, and sum to {in_full(round(chances.sum(), 12))}"


_DEPENDENCES: WeakKeyDictionary[Stage, Dependence] = WeakKeyDictionary()


def dependence(stage: Stage) -> Dependence:
    if stage not in _DEPENDENCES:
        _DEPENDENCES[stage] = Dependence(stage)
    return _DEPENDENCES[stage]


def _with_shared_parts(terms: Sequence[Term]) -> list[Term]:
    """With one node for all that are written alike, so that 1 - f(x) and f(x) add up to 1."""
    nodes: dict[Hashable, Term] = {}

    def visit(term: Term, args: list[Term]) -> Term:
        new = rebuild(term, args)
        table = None if new.table is None else new.table.key
        return nodes.setdefault((new.op, new.args, new.weights, new.number, new.name, table), new)

    return fold(terms, visit)
