"""Models as they were read for files of format 1, so that those files open with their models.

That reading differs from the present one in these ways:

- a NextState is kept within its own State's bounds;
- a Noise never equals a word;
- data go by position, but for a Series or DataFrame that is labelled by exactly the outcomes;
- an integer's bound is rounded inwards if it is more than 1e-9 from a whole number.
"""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from ..algebra.term import ZERO, Term
from ..common.arrays import Floats
from ..common.errors import ModelError, ModelWarning, listing, warn
from ..common.labels import Labels
from ..common.names import in_label_order
from ..modelling.distributions import is_written_in_pyomo, sample
from ..modelling.labelled import entries_of, is_labelled_row
from ..modelling.law_arguments import called, unpacked
from ..modelling.laws import Headings, Law, finite_array, unknowns_in
from ..modelling.noise import Noise
from .checks import check_surroundings
from .identity import array_digest
from .links import would_cross
from .markov import previous_laws
from .model import Stage
from .read import BlockReader
from .sequence import Located, StageSequence, alike, locate, read_stages
from .terms import BlockTerms

T = TypeVar("T")

_NEAR_WHOLE = 1e-9


def as_saved(
    given: Any,
    horizon: float | None,
    build: Callable[[Any], T],
    fits_file: Callable[[T], bool],
    path: str | os.PathLike[str],
) -> T:
    """`build(given)`; or that of the earlier reading, if the file fits that one alone."""
    located = locate(given, horizon)
    refusal = None
    try:
        present = build(given)
        if fits_file(present):
            return present
    except ModelError as error:
        refusal = error
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)  # they have been given once
        try:
            sequence = _read(located, endless=horizon == math.inf)
            earlier = build(sequence)
            fits = fits_file(earlier)
        except (TypeError, ValueError):  # it is written in a way that has come since
            fits = False
        changes = _changes_since(sequence, given, horizon) if fits else []
    if not fits:
        if refusal:
            raise refusal
        return present
    if refusal and not changes:
        changes = [f"this passed unnoticed: {str(refusal).rstrip('.')}"]
    if changes:
        warn(
            f"The numbers in '{path}' are for an earlier reading of this model, in which "
            f"{listing(changes, most=3)}. The results keep to that misreading. For the model as it "
            "is written, solve again without this file."
        )
    return earlier


class _Terms(BlockTerms):
    def written(self, member: Any, expression: Any, part: Any = None) -> Any:
        is_a_bound = part in (MaxExpression, MinExpression)
        if not (is_a_bound and member.is_integer()) or list(unknowns_in(expression)):
            return expression
        bound, sign = self.read(expression, member.name, True), 1 if part is MaxExpression else -1
        return sign * float(np.ceil(sign * bound.number - _NEAR_WHOLE))

    def _look_up(self, component: Any, index: Sequence[Term | str]) -> Term:
        # The comparison of a Noise with a word looks up a Param that is in no model.
        return ZERO if component.parent_block() is None else super()._look_up(component, index)


class _Sequence(StageSequence):
    reads_terms = _Terms


def _read(located: Located, endless: bool) -> StageSequence:
    check_surroundings(located.blocks)
    source, order = located.source, located.order
    with source.open():
        distinct = alike([_stage(source.block(own)) for own in range(len(source))], source)
    stages = tuple(distinct[position] for position in order)
    return _Sequence(stages, located.labels, endless, source, order[-1])


def _stage(block: Any) -> Stage:
    terms = _Terms(block)
    laws = tuple(_law(noise, block) for noise in terms.components(Noise) if len(noise))
    stage = BlockReader(block, laws=laws, terms=terms).stage
    pairs = zip(stage.states, stage.next_states, strict=True)
    return replace(stage, next_states=tuple(after.within(*own.bounds) for own, after in pairs))


def _law(noise: Noise, stage: Any) -> Law:
    law, arguments, block = noise.law(stage), noise._arguments, noise.parent_block()
    source = called(arguments.outcomes, block)
    if isinstance(source, list) and all(map(is_labelled_row, source)):
        law = replace(law, outcomes=finite_array(list(map(entries_of, source)), law.name))
    elif arguments.samples and not is_written_in_pyomo(source):
        options = arguments.samples, arguments.seed, arguments.sampling
        law = replace(law, outcomes=sample(law.name, source, len(law.members), *options))
    data = arguments.transition if law.markov else arguments.probabilities
    if data is not None and not law.is_dependent:
        parent = _law(noise._given, stage) if law.given else law
        scenarios = getattr(unpacked(source), "index", None)
        table = _table(unpacked(called(data, block)), law.keys, parent.keys, scenarios)
        law = replace(law, table=table / table.sum(axis=1, keepdims=True))
    return replace(law, headings=Headings())


def _table(data: Any, keys: Labels, parents: Labels, scenarios: Any) -> Floats:
    if isinstance(data, pd.DataFrame):
        data = _by_label(_by_label(data, parents).T, keys).T
    elif isinstance(data, pd.Series):
        data = data if data.index.equals(scenarios) else _by_label(data, keys)
    elif isinstance(data, list | tuple) or is_labelled_row(data):
        data = [entries_of(row) if is_labelled_row(row) else row for row in entries_of(data)]
    return np.atleast_2d(finite_array(data, "The probabilities"))


def _by_label(data: Any, labels: Labels) -> Any:
    return data if isinstance(data.index, pd.RangeIndex) else in_label_order(data, labels)


def _changes_since(earlier: StageSequence, given: Any, horizon: float | None) -> list[str]:
    """Those that can bear on a result."""
    try:
        present = read_stages(given, horizon, allow_unordered=True)
    except ModelError:
        return []
    stages, labels = present.stages, present.labels
    ahead = [stage.states for stage in stages[1:]]
    ahead.append(stages[0].states if present.endless else stages[-1].terminal_states)
    changes, seen = [], set()
    for stage, old, states, label in zip(stages, earlier.stages, ahead, labels, strict=True):
        if (stage, states) in seen:
            continue
        seen.add((stage, states))
        pairs = zip(stage.next_states, states, strict=True)
        allowed = {after.name: after.within(*state.bounds).bounds for after, state in pairs}
        for name in would_cross(old, allowed):
            changes.append(f"'{name}' of stage {label!r} is kept within its State's bounds")
        changes += _misreadings(stage, old, f"stage {label!r}")
    if not present.endless:
        now = previous_laws(stages[0].outcomes.markov, None, labels[0])
        then = previous_laws(earlier.stages[0].outcomes.markov, None, labels[0])
        for law, old_law in zip(now, then, strict=True):
            if law.keys != old_law.keys:
                changes.append(f"the first stage's rows of '{law.name}' do not go by their labels")
    return changes


def _misreadings(stage: Stage, old: Stage, where: str) -> Iterator[str]:
    for law, old_law in zip(stage.laws, old.laws, strict=True):
        if array_digest(law.outcomes) != array_digest(old_law.outcomes):
            yield f"the outcomes of '{law.name}' in {where} do not go by their labels"
        if array_digest(law.table) != array_digest(old_law.table):
            yield f"the table of '{law.name}' in {where} does not go by its labels"
        if law.labels and law.members[0] in stage.mentioned:
            yield f"'{law.name}' in {where} never equals the word that it is compared with"
    bounds = {own.name: own.bounds for own in (*old.states, *old.actions, *old.recourse)}
    for own in (*stage.states, *stage.actions, *stage.recourse):
        if own.integer and own.bounds != bounds.get(own.name, own.bounds):
            yield f"a bound of '{own.name}' in {where} is rounded to the next integer inwards"
