"""A Stage as JSON and named arrays. `position` is its place among a file's distinct stages."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from ...algebra.term import decode, encode
from ...common.arrays import Floats
from ...modelling.laws import Law
from ...stage.model import Constraint, Stage, Variable

_ROLES = ("states", "next_states", "actions", "recourse")


def law_arrays(stage: Stage, position: int) -> dict[str, Floats]:
    arrays = {}
    for k, law in enumerate(stage.laws):
        arrays[f"outcomes.{position}.{k}"] = law.outcomes
        arrays[f"probabilities.{position}.{k}"] = law.table
    return arrays


def encode_stage(stage: Stage, arrays: dict[str, Floats]) -> dict[str, Any]:
    """The tables of its lookups are added to `arrays`."""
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


def decode_stage(data: Mapping[str, Any], position: int, arrays: Mapping[str, Floats]) -> Stage:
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
        law = Law(
            name,
            tuple(members),
            outcomes=arrays[f"outcomes.{position}.{k}"],
            table=arrays[f"probabilities.{position}.{k}"],
            observed=observed,
            markov=markov,
            given=given,
            labels=labels and tuple(labels),
            is_dependent=name in probabilities,
        )
        laws.append(law)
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


def _bounds_data(bounds: tuple[float, float]) -> list[float | None]:
    return [bound if math.isfinite(bound) else None for bound in bounds]


def _bounds_from(lower: float | None, upper: float | None) -> tuple[float, float]:
    return -math.inf if lower is None else lower, math.inf if upper is None else upper
