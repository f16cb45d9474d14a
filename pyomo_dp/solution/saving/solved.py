"""What a recursion left behind, and the problem that it solved, as JSON and named arrays."""

from __future__ import annotations

import json
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...algebra.term import decode, encode
from ...backends.base import Tally
from ...common.arrays import Floats
from ...common.errors import SolverError, warn
from ...modelling.risk import CVaR
from ...recursion.cutting.solved import SolvedByCuts
from ...recursion.problem import Problem
from ...recursion.solved import Average, Solved, TerminalSolution
from ...recursion.start import Start, with_bounds
from ...recursion.storage import from_arrays, to_arrays
from ...recursion.terminal import Terminal, TerminalTerm
from ...solvers.registry import solver_name
from ...stage.model import Stage
from .cuts import decode_cuts, encode_cuts
from .stages import decode_stage, encode_stage, law_arrays

_OF_THE_TERMINAL = "terminal."  # before the names of a terminal Solution's own arrays


def encode_solved(solved: Solved) -> tuple[dict[str, Any], dict[str, Floats]]:
    problem, terminal = solved.problem, solved.problem.terminal
    stages = solved.written
    distinct = {stage: position for position, stage in enumerate(dict.fromkeys(stages))}
    arrays = to_arrays(solved.tables, solved.cuts) | {"history": solved.history}
    for stage, position in distinct.items():
        arrays |= law_arrays(stage, position)
    about = {
        "stages": [encode_stage(stage, arrays) for stage in distinct],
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
        "solver_gap": _finite_or_none(solved.tally.gap),
        "seconds": solved.seconds,
        "distance": _finite_or_none(solved.distance),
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
        about["cuts"] = encode_cuts(solved)
    if isinstance(terminal, TerminalTerm):
        about["terminal"] = {"cost": encode([terminal.cost], arrays)}
    elif isinstance(terminal, TerminalSolution):
        inner, own = encode_solved(terminal.solved)
        about["terminal"] = {"solution": inner}
        arrays |= {_OF_THE_TERMINAL + name: array for name, array in own.items()}
    return about, arrays


def _plain(option: object) -> object:
    return option.item() if isinstance(option, np.generic) else str(option)


def decode_solved(about: Mapping[str, Any], arrays: Mapping[str, Floats]) -> Solved:
    distinct = [
        decode_stage(data, position, arrays) for position, data in enumerate(about["stages"])
    ]
    stages = tuple(distinct[position] for position in about["order"])
    start = None
    if given := about.get("start"):
        start = Start(np.array(given["state"]), given["memory"], stages, np.array(given["bounds"]))
        stages = with_bounds(stages, start.bounds)
    terminal = _terminal_from(about["terminal"], arrays, stages[-1])
    tables, cuts = from_arrays(arrays)
    count = len(stages) if terminal is None else len(stages) + 1
    if len(tables) != count or any(own.values.shape[1] != len(own.nodes) for own in tables):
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
    solved = Solved(
        problem,
        tables,
        tally=Tally(Counter(about["counts"]), _or_infinite(about["solver_gap"])),
        seconds=about["seconds"],
        cuts=cuts,
        distance=_or_infinite(about["distance"]),
        history=arrays["history"],
        notes=about["notes"],
        start=start,
        average=_average_from(about, arrays),
    )
    return decode_cuts(solved, about["cuts"]) if problem.by_cuts else solved


def _terminal_from(
    data: Mapping[str, Any] | None, arrays: Mapping[str, Floats], last: Stage
) -> Terminal | None:
    if not data:
        return None
    if "cost" in data:
        [cost] = decode(data["cost"], arrays)
        return TerminalTerm(cost, last)
    own = {
        name.removeprefix(_OF_THE_TERMINAL): array
        for name, array in arrays.items()
        if name.startswith(_OF_THE_TERMINAL)
    }
    earlier = decode_solved(data["solution"], own)
    earlier.problem = usable_here(earlier.problem, data["solution"]["method_was_chosen"])
    return TerminalSolution(earlier, last.state_names)


def _average_from(about: Mapping[str, Any], arrays: Mapping[str, Floats]) -> Average | None:
    if "average" not in about:
        return None
    leanings = None
    if "leaning.0" in arrays:
        leanings = [arrays[f"leaning.{t}"] for t in range(len(about["order"]))]
    return Average(about["average"]["gain"], about["average"]["error"], leanings)


def usable_here(problem: Problem, method_was_chosen: bool) -> Problem:
    """With a solver that can be used here, and a method that is still the one to choose."""
    if method_was_chosen:
        free = replace(problem, asked_method="auto")
        if free.method == problem.method:
            problem = free
    try:
        problem.operators  # noqa: B018
    except SolverError as error:
        warn(f"{error} The loaded solution uses the default solver instead.")
        return replace(problem, solver=None, solver_options={})
    return problem


def _finite_or_none(number: float) -> float | None:
    """JSON has no infinity."""
    return number if math.isfinite(number) else None


def _or_infinite(number: float | None) -> float:
    return math.inf if number is None else number
