"""Which previous outcome each row of a Markov Noise's transition belongs to."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from ..common.errors import ModelError, listing, warn
from ..common.labels import Labels, as_word, canonical, is_counting, positions
from ..modelling.laws import Law
from .model import Stage


def following(before: Sequence[Law], laws: Sequence[Law], label: Hashable) -> tuple[Law, ...]:
    """A stage's laws, with the labelled rows of transitions in the order of the outcomes before."""
    earlier = {law.name: law for law in before}
    return tuple(
        _in_order(law, earlier[law.name], label) if law.markov and law.name in earlier else law
        for law in laws
    )


def previous_laws(markov: Sequence[Law], before: Stage | None, label: Hashable) -> tuple[Law, ...]:
    """For each Markov Noise of a stage, the law whose outcomes name the rows of its transition."""
    if before is None:
        return tuple(_named_rows(law) for law in markov)
    found = []
    for law in markov:
        rows = len(law.table)
        earlier = next((other for other in before.laws if other.name == law.name), None)
        if rows == 1 and (earlier is None or len(earlier) > 1):  # the chain begins here
            found.append(_named_rows(law))
            continue
        if earlier is None or len(earlier) != rows:
            raise ModelError(
                f"Markov Noise '{law.name}' of stage {label!r} has {rows} rows in its transition, "
                f"so the stage before needs a Noise '{law.name}' with {rows} outcomes; it has "
                f"{'none' if earlier is None else len(earlier)}. Where a chain begins, give it "
                "a single row, or probabilities=."
            )
        # Only a terminal Solution can be out of order, since its values are already computed.
        if _row_order(law, earlier) not in (None, list(range(rows))):
            raise ModelError(
                f"The rows of '{law.name}' in stage {label!r} are for "
                f"{listing(law.headings.rows or ())}, and the stage before lists those outcomes in "
                "another order. List them alike."
            )
        found.append(earlier)
    return tuple(found)


def _row_order(law: Law, earlier: Law) -> list[int] | None:
    """The row for each earlier outcome, which goes by its value or by the heading of its column."""
    rows = law.headings.rows
    if rows is None:
        return None
    return positions(rows, earlier.keys) or positions(rows, earlier.headings.columns)


def _in_order(law: Law, earlier: Law, label: Hashable) -> Law:
    rows, order = law.headings.rows, _row_order(law, earlier)
    if rows is None or len(rows) != len(earlier) or order == list(range(len(rows))):
        return law
    if order is None:
        if not is_counting(rows) and _disagree(rows, earlier.keys):
            warn(
                f"The transition of '{law.name}' in stage {label!r} has rows for {listing(rows)}, "
                f"but the outcomes before are {listing(map(earlier.spelled, earlier.outcomes))}, "
                "so the rows go by position. Label them by those outcomes, or not at all."
            )
        return law
    return replace(
        law,
        table=law.table[order],
        headings=replace(law.headings, rows=tuple(rows[row] for row in order)),
    )


def _disagree(labels: Labels, others: Labels) -> bool:
    """Whether the two give one name to different rows."""
    places = {canonical(label): place for place, label in enumerate(labels)}
    return any(places.get(canonical(other), place) != place for place, other in enumerate(others))


def _named_rows(law: Law) -> Law:
    """In a first stage: by their own labels, or else as if the stage followed itself."""
    count, headings = len(law.table), law.headings
    unlabelled = law if count == len(law) else _with_outcomes(law, tuple(range(count)))
    rows = headings.rows
    if rows is None:
        return unlabelled
    if count == len(law) and positions(rows, law.keys):
        return law
    labelled = _with_outcomes(law, rows)
    if count == len(law) and positions(rows, headings.columns):
        # The labels are names for the stage's own outcomes, as "low" may be for 20.
        return law if _disagree(rows, law.keys) else replace(law, synonyms=labelled)
    return labelled if _disagree(rows, unlabelled.keys) else replace(labelled, synonyms=unlabelled)


def _with_outcomes(law: Law, labels: Labels) -> Law:
    """A law for naming alone. Labels that are no values of the members count as words."""
    law = replace(law, counts_rows=is_counting(labels))
    keys = [canonical(label) for label in labels]
    rows = [key if isinstance(key, tuple) else (key,) for key in keys]
    are_numbers = all(isinstance(part, float) for row in rows for part in row)
    if are_numbers and all(len(row) == len(law.members) for row in rows):
        return replace(law, outcomes=np.array(rows), labels=None)
    if are_numbers and all(len(row) == 1 for row in rows):
        return replace(law, members=(law.name,), outcomes=np.array(rows), labels=None)
    numbers = np.arange(len(labels), dtype=float)[:, None]
    return replace(law, members=(law.name,), outcomes=numbers, labels=tuple(map(as_word, labels)))
