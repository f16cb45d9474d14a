"""Stages as they were read for files of format 1, so that those files open with their models.

Such a file may hold numbers for NextStates that were kept within their own stage's States, and
for labelled transitions that were matched to the stage's own outcomes, or else by position.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace

from ..common.errors import listing, warn
from ..modelling.laws import Headings, Law
from .links import would_cross
from .markov import previous_laws
from .model import Stage

Stages = tuple[Stage, ...]


def as_saved(
    stages: Stages,
    labels: Sequence[Hashable],
    endless: bool,
    fits_file: Callable[[Stages], bool],
    path: str | os.PathLike[str],
) -> Stages:
    """The stages as they are; or in the other reading, if the file fits that one alone."""
    if fits_file(stages):
        return stages
    others = {stage: _format_1_stage(stage) for stage in dict.fromkeys(stages)}
    saved = tuple(others[stage] for stage in stages)
    if not fits_file(saved):
        return stages
    if changes := list(_changes(stages, saved, labels, endless)):
        warn(
            f"The numbers in '{path}' are for an earlier reading of this model, in which "
            f"{listing(changes, most=3)}. The results keep to that reading. For the model as it "
            "is written, solve again without this file."
        )
    return saved


def _format_1_stage(stage: Stage) -> Stage:
    pairs = zip(stage.states, stage.next_states, strict=True)
    next_states = tuple(after.within(*state.bounds) for state, after in pairs)
    return replace(stage, next_states=next_states, laws=tuple(map(_format_1_law, stage.laws)))


def _format_1_law(law: Law) -> Law:
    table = law.table if law.format_1_table is None else law.format_1_table
    return replace(law, table=table, headings=Headings(), format_1_table=None)


def _changes(
    stages: Stages, saved: Stages, labels: Sequence[Hashable], endless: bool
) -> Iterator[str]:
    """Those that can bear on a result."""
    ahead = [stage.states for stage in stages[1:]]
    ahead.append(stages[0].states if endless else stages[-1].terminal_states)
    seen = set()
    for stage, old, states, label in zip(stages, saved, ahead, labels, strict=True):
        if (stage, states) in seen:
            continue
        seen.add((stage, states))
        pairs = zip(stage.next_states, states, strict=True)
        allowed = {after.name: after.within(*state.bounds).bounds for after, state in pairs}
        for name in would_cross(old, allowed):
            yield f"'{name}' of stage {label!r} is kept within its State's bounds"
        for law in stage.laws:
            if law.format_1_table is not None:
                yield f"the table of '{law.name}' in stage {label!r} does not go by its labels"
    if not endless:
        now = previous_laws(stages[0].outcomes.markov, None, labels[0])
        then = previous_laws(saved[0].outcomes.markov, None, labels[0])
        for law, old_law in zip(now, then, strict=True):
            if law.keys != old_law.keys:
                yield f"the first stage's rows of '{law.name}' do not go by their labels"
