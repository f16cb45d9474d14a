"""What a file holds of a solution by `method="cuts"`, beside all that it holds of any other."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

import numpy as np

from ...common.estimates import Estimate
from ...recursion.cutting.solved import SolvedByCuts
from ...recursion.solved import Solved


def encode_cuts(solved: SolvedByCuts) -> dict[str, Any]:
    cost = solved.simulated
    return {
        "state": solved.origin[0].tolist(),
        "memory": solved.origin[1],
        "has_tolerance": solved.has_tolerance,
        "ending": solved.ending,
        "simulated": cost and [own if math.isfinite(own) else None for own in astuple(cost)],
    }


def decode_cuts(solved: Solved, data: Mapping[str, Any]) -> SolvedByCuts:
    if solved.cuts is None or not all(len(table) for own in solved.cuts for table in own.planes):
        raise ValueError("cuts are missing")
    cost: list[Any] = [math.inf if own is None else own for own in data["simulated"] or ()]
    return SolvedByCuts.of(
        solved,
        origin=(np.array(data["state"], dtype=float), data["memory"]),
        has_tolerance=data["has_tolerance"],
        ending=data["ending"],
        simulated=Estimate(*cost) if cost else None,
    )
