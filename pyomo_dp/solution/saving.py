"""A solution as plain data. docs/formats.md describes the format, which must stay readable."""

from __future__ import annotations

import json
import math
import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..algebra.term import decode, encode
from ..backends.base import Tally
from ..common import archive
from ..common.arrays import Floats
from ..common.errors import ModelError, SolverError, listing, warn
from ..modelling.laws import Law
from ..modelling.risk import CVaR
from ..recursion.cutting.solved import SolvedByCuts
from ..recursion.problem import Problem, stage_identity
from ..recursion.solved import Average, Solved, TerminalSolution
from ..recursion.start import Start, with_bounds
from ..recursion.storage import from_arrays, to_arrays
from ..recursion.terminal import Terminal, TerminalTerm
from ..solvers.registry import solver_name
from ..stage.format_1 import as_saved
from ..stage.identity import differences
from ..stage.model import Constraint, Stage, Variable
from ..stage.sequence import read_stages
from . import by_cuts

FORMAT = 2
_KIND = "pyomo_dp solution"
_ROLES = ("states", "next_states", "actions", "recourse")


def save(solved: Solved, path: str | os.PathLike[str]) -> None:
    about, arrays = _solved_data(solved)
    archive.write_atomically(path, archive.pack({"kind": _KIND, "format": FORMAT, **about}, arrays))


def load(path: str | os.PathLike[str], source: Any) -> Solved:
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
    try:
        if about["format"] == 1:
            about = _from_format_1(about)
        solved, was_chosen = _solved_from(about, arrays), about["method_was_chosen"]
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ModelError(f"'{path}' is damaged: {error!r}. Restore it, or solve again.") from None

    saved = solved.problem
    is_one_block = hasattr(source, "component_objects") and not source.is_indexed()
    horizon = math.inf if saved.endless else len(saved) if is_one_block else None
    given = read_stages(
        source, horizon, allow_unbounded_states=solved.start is not None, allow_unordered=True
    )
    identity = stage_identity(_as_written(solved), saved.labels)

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
    if solved.start:
        solved.start = replace(solved.start, written=stages)
        stages = with_bounds(stages, solved.start.bounds)
    solved.problem = _ready(replace(saved, stages=stages, labels=given.labels), was_chosen)
    return solved


def _from_format_1(about: Mapping[str, Any]) -> dict[str, Any]:
    """It has one discount for all stages. All else that format 2 adds is optional."""
    newer = {**about, "discounts": [about["discount"]] * len(about["order"])}
    if about["terminal"] and "solution" in about["terminal"]:
        newer["terminal"] = {"solution": _from_format_1(about["terminal"]["solution"])}
    return newer


def _as_written(solved: Solved) -> tuple[Stage, ...]:
    return solved.start.written if solved.start else solved.problem.stages


def _ready(problem: Problem, method_was_chosen: bool) -> Problem:
    """With a solver that can be used here, and a method that is still the one to choose."""
    if (
        method_was_chosen
        and (free := replace(problem, asked_method="auto")).method == problem.method
    ):
        problem = free
    try:
        problem.operators  # noqa: B018
    except SolverError as error:
        warn(f"{error} The loaded solution uses the default solver instead.")
        return replace(problem, solver=None, solver_options={})
    return problem


def _solved_data(solved: Solved) -> tuple[dict[str, Any], dict[str, Floats]]:
    problem, terminal = solved.problem, solved.problem.terminal
    stages = _as_written(solved)
    distinct = {stage: position for position, stage in enumerate(dict.fromkeys(stages))}
    arrays = to_arrays(solved.tables, solved.cuts) | {"history": solved.history}
    for stage, position in distinct.items():
        for k, law in enumerate(stage.laws):
            arrays |= {
                f"outcomes.{position}.{k}": law.outcomes,
                f"probabilities.{position}.{k}": law.table,
            }
    about = {
        "stages": [_stage_data(stage, arrays) for stage in distinct],
        "order": [distinct[stage] for stage in stages],
        "labels": [str(label) for label in problem.labels],
        "terminal": None,
        "discounts": list(problem.discounts),
        "risks": [risk and [float(risk.tail), float(risk.weight)] for risk in problem.risks],
        "method": problem.method_name,
        "method_was_chosen": problem.asked_method == "auto",
        "actions": [
            {name: values.tolist() for name, values in own.items()} for own in problem.actions
        ],
        "solver": None if problem.solver is None else solver_name(problem.solver),
        "solver_options": json.loads(json.dumps(dict(problem.solver_options), default=_plain)),
        "counts": dict(solved.tally.counts),
        "solver_gap": solved.tally.gap if math.isfinite(solved.tally.gap) else None,
        "seconds": solved.seconds,
        "distance": solved.distance if math.isfinite(solved.distance) else None,
        "notes": solved.notes,
    }
    if average := solved.average:
        about["average"] = {"gain": average.gain, "error": average.error}
        arrays |= {f"leaning.{t}": own for t, own in enumerate(average.leanings or ())}
    if start := solved.start:
        about["start"] = {
            "state": start.state.tolist(),
            "memory": start.memory,
            "bounds": start.bounds.tolist(),
        }
    if isinstance(solved, SolvedByCuts):
        about["cuts"] = by_cuts.to_data(solved)
    if isinstance(terminal, TerminalTerm):
        about["terminal"] = {"cost": encode([terminal.cost], arrays)}
    elif isinstance(terminal, TerminalSolution):
        inner, own = _solved_data(terminal.solved)
        about["terminal"] = {"solution": inner}
        arrays |= {f"terminal.{name}": array for name, array in own.items()}
    return about, arrays


def _plain(option: object) -> object:
    return option.item() if isinstance(option, np.generic) else str(option)


def _solved_from(about: Mapping[str, Any], arrays: Mapping[str, Floats]) -> Solved:
    distinct = [
        _stage_from(data, position, arrays) for position, data in enumerate(about["stages"])
    ]
    stages = tuple(distinct[position] for position in about["order"])
    start = None
    if given := about.get("start"):
        start = Start(np.array(given["state"]), given["memory"], stages, np.array(given["bounds"]))
        stages = with_bounds(stages, start.bounds)
    terminal: Terminal | None = None
    if about["terminal"] and "cost" in about["terminal"]:
        terminal = TerminalTerm(decode(about["terminal"]["cost"], arrays)[0], stages[-1])
    elif about["terminal"]:
        own = {
            name.removeprefix("terminal."): a
            for name, a in arrays.items()
            if name.startswith("terminal.")
        }
        earlier = _solved_from(about["terminal"]["solution"], own)
        earlier.problem = _ready(
            earlier.problem, about["terminal"]["solution"]["method_was_chosen"]
        )
        terminal = TerminalSolution(earlier, stages[-1].state_names)
    tables, cuts = from_arrays(arrays)
    if len(tables) != len(stages) + (0 if terminal is None else 1) or any(
        t.values.shape[1] != len(t.nodes) for t in tables
    ):
        raise ValueError("the values do not fit the stages")
    problem = Problem(
        stages,
        tuple(about["labels"]),
        terminal,
        tuple(about["discounts"]),
        tuple(risk and CVaR(*risk) for risk in about["risks"]),
        about["method"],
        tuple({name: np.array(values) for name, values in own.items()} for own in about["actions"]),
        about["solver"],
        about["solver_options"],
    )
    tally = Tally(
        Counter(about["counts"]), math.inf if about["solver_gap"] is None else about["solver_gap"]
    )
    solved = Solved(
        problem,
        tables,
        tally,
        about["seconds"],
        cuts,
        math.inf if about["distance"] is None else about["distance"],
        arrays["history"],
        about["notes"],
        start=start,
        average=_average_from(about, arrays),
    )
    return by_cuts.from_data(solved, about["cuts"]) if problem.by_cuts else solved


def _average_from(about: Mapping[str, Any], arrays: Mapping[str, Floats]) -> Average | None:
    if "average" not in about:
        return None
    leanings = None
    if "leaning.0" in arrays:
        leanings = [arrays[f"leaning.{t}"] for t in range(len(about["order"]))]
    return Average(about["average"]["gain"], about["average"]["error"], leanings)


def _bounds_data(bounds: tuple[float, float]) -> list[float | None]:
    return [bound if math.isfinite(bound) else None for bound in bounds]


def _bounds_from(lower: float | None, upper: float | None) -> tuple[float, float]:
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _stage_data(stage: Stage, arrays: dict[str, Floats]) -> dict[str, Any]:
    return {
        **{
            role: [[v.name, *_bounds_data(v.bounds), v.integer] for v in getattr(stage, role)]
            for role in _ROLES
        },
        "constraints": [[row.name, *_bounds_data(row.bounds)] for row in stage.constraints],
        "terms": encode([*(row.body for row in stage.constraints), stage.cost], arrays),
        "noise": [[w.name, w.members, w.observed, w.markov, w.given, w.labels] for w in stage.laws],
        "sense": stage.sense,
        "objective": stage.objective_name,
        "turns": dict(stage.turns),
        "probabilities": {name: encode(own, arrays) for name, own in stage.probabilities.items()},
    }


def _stage_from(data: Mapping[str, Any], position: int, arrays: Mapping[str, Floats]) -> Stage:
    states, next_states, actions, recourse = (
        tuple(
            Variable(name, *_bounds_from(low, high), integer, name)
            for name, low, high, integer in data[role]
        )
        for role in _ROLES
    )
    *bodies, cost = decode(data["terms"], arrays)
    rows = tuple(
        Constraint(name, body, *_bounds_from(low, high), name)
        for (name, low, high), body in zip(data["constraints"], bodies, strict=True)
    )
    written = data.get("probabilities", {})
    probabilities = {name: tuple(decode(own, arrays)) for name, own in written.items()}
    laws = []
    for k, (name, members, observed, markov, given, labels) in enumerate(data["noise"]):
        outcomes, table = (
            arrays[f"{kind}.{position}.{k}"] for kind in ("outcomes", "probabilities")
        )
        words = labels and tuple(labels)
        timing = observed, markov, given, words, name in probabilities
        laws.append(Law(name, tuple(members), outcomes, table, *timing))
    return Stage(
        states,
        next_states,
        actions,
        recourse,
        rows,
        cost,
        tuple(laws),
        data["sense"],
        data["objective"],
        data["turns"],
        probabilities=probabilities,
    )
