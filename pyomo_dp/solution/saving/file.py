"""Write a solution's file, and read one back for the model that it was solved for."""

from __future__ import annotations

import ast
import math
import os
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from ...algebra.term import symbol
from ...common import archive
from ...common.arrays import Floats
from ...common.errors import ModelError, listing, warn
from ...recursion.problem import stage_identity
from ...recursion.solved import Solved
from ...recursion.start import with_bounds
from ...stage.format_1 import as_saved
from ...stage.identity import differences
from ...stage.model import Stage, is_internal
from ...stage.sequence import StageSequence, read_stages
from .solved import decode_solved, encode_solved, usable_here

FORMAT = 2
_KIND = "pyomo_dp solution"
_UNCHECKED = (
    "This solution was opened without its model. Its numbers are for the model as an earlier "
    "pyomo_dp read it, which may be a misreading. To be sure of them, solve again."
)

FilePath = str | os.PathLike[str]


def save(solved: Solved, path: FilePath) -> None:
    about, arrays = encode_solved(solved)
    archive.write_atomically(path, archive.pack({"kind": _KIND, "format": FORMAT, **about}, arrays))


def load(path: FilePath, source: Any) -> Solved:
    """`source` is the user's model, whose stages take the place of the saved ones; or None."""
    about, arrays = _read(path)
    try:
        if about["format"] == 1:
            about = _from_format_1(about)
        solved, was_chosen = decode_solved(about, arrays), about["method_was_chosen"]
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ModelError(f"'{path}' is damaged: {error!r}. Restore it, or solve again.") from None
    # Later files may rest on labels that only the model has, such as those of a transition's rows.
    stands_alone = about["format"] == 1 or _UNCHECKED in solved.notes
    if source is not None:
        given = _matching(source, solved, path, stands_alone)
        stages, labels = given.stages, given.labels
    elif stands_alone:
        stages, labels = _unchecked(solved)
    else:
        raise ModelError(f"'{path}' opens with the model that it was solved for: pass stages.")
    if solved.start:
        solved.start = replace(solved.start, written=stages)
        stages = with_bounds(stages, solved.start.bounds)
    problem = replace(solved.problem, stages=stages, labels=labels)
    solved.problem = usable_here(problem, was_chosen)
    return solved


def _read(path: FilePath) -> tuple[dict[str, Any], dict[str, Floats]]:
    content = Path(path).read_bytes()
    try:
        about, arrays = archive.unpack(content)
    except ValueError:
        cut_short = content.startswith(b"PK") and b"about.npy" in content[:100]
        raise ModelError(
            f"'{path}' is truncated or damaged. Restore it, or solve again."
            if cut_short
            else f"'{path}' is not a saved pyomo_dp solution."
        ) from None
    if about.get("kind") != _KIND or not isinstance(about.get("format"), int):
        raise ModelError(f"'{path}' is not a saved pyomo_dp solution.")
    if about["format"] > FORMAT:
        raise ModelError(
            f"'{path}' has format {about['format']}, from a newer pyomo_dp; this one reads up "
            f"to format {FORMAT}. Upgrade it."
        )
    return about, arrays


def _from_format_1(about: Mapping[str, Any]) -> dict[str, Any]:
    """It has one discount for all stages. All else that format 2 adds is optional."""
    newer = {**about, "discounts": [about["discount"]] * len(about["order"])}
    if about["terminal"] and "solution" in about["terminal"]:
        newer["terminal"] = {"solution": _from_format_1(about["terminal"]["solution"])}
    return newer


def _matching(source: Any, solved: Solved, path: FilePath, stands_alone: bool) -> StageSequence:
    """The model's stages over the saved horizon, which are refused unless they are the saved."""
    saved = solved.problem
    identity = stage_identity(solved.written, saved.labels)
    horizon: float | None = None
    if saved.endless:
        horizon = math.inf
    elif hasattr(source, "component_objects") and not source.is_indexed():
        horizon = len(saved)

    def read(given: Any) -> StageSequence:
        is_from_start = solved.start is not None
        return read_stages(given, horizon, is_from_start, allow_unordered=True)

    @cache
    def changes_in(stages: tuple[Stage, ...], labels: tuple[Hashable, ...]) -> list[str]:
        if list(map(str, labels)) != list(saved.labels):
            return [f"its stages are {listing(saved.labels)}, and the model's {listing(labels)}"]
        return differences(identity, stage_identity(stages, saved.labels))

    found = as_saved(
        source, horizon, read, lambda own: not changes_in(own.stages, own.labels), path
    )
    if changes := changes_in(found.stages, found.labels):
        advice = " To open it as it was saved, leave out the model." if stands_alone else ""
        raise ModelError(f"'{path}' was saved for another model: {listing(changes)}.{advice}")
    return found


def _unchecked(solved: Solved) -> tuple[tuple[Stage, ...], tuple[Hashable, ...]]:
    """The file's own stages and labels. It does not hold what else a model would report."""
    warn(_UNCHECKED)
    if _UNCHECKED not in solved.notes:
        solved.notes.append(_UNCHECKED)
    reporting = {stage: _reporting(stage) for stage in solved.written}
    labels = tuple(_label(str(text)) for text in solved.problem.labels)
    return tuple(reporting[stage] for stage in solved.written), labels


def _reporting(stage: Stage) -> Stage:
    names = (own.name for own in (*stage.states, *stage.decisions))
    reports = {name: symbol(name) for name in names if not is_internal(name)}
    if stage.objective_name:
        reports[stage.objective_name] = stage.sense * stage.cost
    return replace(stage, reports=reports, action_names=tuple(own.name for own in stage.actions))


def _label(text: str) -> Hashable:
    """A number or a tuple, if the text spells one."""
    try:
        label = ast.literal_eval(text)
    except (ValueError, TypeError, SyntaxError):
        return text
    return label if isinstance(label, int | float | tuple) and str(label) == text else text
