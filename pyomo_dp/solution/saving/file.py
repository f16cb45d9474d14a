"""Write a solution's file, and read one back for the model that it was solved for."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...common import archive
from ...common.arrays import Floats
from ...common.errors import ModelError, listing
from ...recursion.problem import stage_identity
from ...recursion.solved import Solved
from ...recursion.start import with_bounds
from ...stage.format_1 import as_saved
from ...stage.identity import differences
from ...stage.model import Stage
from ...stage.sequence import StageSequence, read_stages
from .solved import decode_solved, encode_solved, usable_here

FORMAT = 2
_KIND = "pyomo_dp solution"

FilePath = str | os.PathLike[str]


def save(solved: Solved, path: FilePath) -> None:
    about, arrays = encode_solved(solved)
    archive.write_atomically(path, archive.pack({"kind": _KIND, "format": FORMAT, **about}, arrays))


def load(path: FilePath, source: Any) -> Solved:
    """`source` is the user's model, whose stages take the place of the saved ones."""
    about, arrays = _read(path)
    try:
        if about["format"] == 1:
            about = _from_format_1(about)
        solved, was_chosen = decode_solved(about, arrays), about["method_was_chosen"]
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ModelError(f"'{path}' is damaged: {error!r}. Restore it, or solve again.") from None
    given = _stages_of(source, solved)
    stages = _matching(given, solved, path)
    if solved.start:
        solved.start = replace(solved.start, written=stages)
        stages = with_bounds(stages, solved.start.bounds)
    problem = replace(solved.problem, stages=stages, labels=given.labels)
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


def _stages_of(source: Any, solved: Solved) -> StageSequence:
    """The model's, over the saved horizon."""
    horizon: float | None = None
    if solved.problem.endless:
        horizon = math.inf
    elif hasattr(source, "component_objects") and not source.is_indexed():
        horizon = len(solved.problem)
    return read_stages(
        source, horizon, allow_unbounded_states=solved.start is not None, allow_unordered=True
    )


def _matching(given: StageSequence, solved: Solved, path: FilePath) -> tuple[Stage, ...]:
    """The given stages, which are refused unless they are the saved ones."""
    saved = solved.problem
    identity = stage_identity(solved.written, saved.labels)

    def changes_in(stages: tuple[Stage, ...]) -> list[str]:
        return differences(identity, stage_identity(stages, saved.labels))

    stages = given.stages
    if list(map(str, given.labels)) != list(saved.labels):
        changes = [
            f"its stages are {listing(saved.labels)}, and the model's {listing(given.labels)}"
        ]
    elif changes := changes_in(stages):
        stages = as_saved(
            stages, given.labels, saved.endless, lambda own: not changes_in(own), path
        )
        changes = changes_in(stages)
    if changes:
        raise ModelError(f"'{path}' was saved for another model: {listing(changes)}.")
    return stages
