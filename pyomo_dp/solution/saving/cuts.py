"""What a file holds of a solution by `method="cuts"`, beside all that it holds of any other."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...recursion.cutting.solved import Simulated, SolvedByCuts
from ...recursion.solved import Solved


def encode_cuts(solved: SolvedByCuts) -> dict[str, Any]:
    cost = solved.simulated
    return {
        "state": solved.origin[0].tolist(),
        "memory": solved.origin[1],
        "has_tolerance": solved.has_tolerance,
        "ending": solved.ending,
        "simulated": cost and [own if math.isfinite(own) else None for own in cost],
    }


def decode_cuts(solved: Solved, data: Mapping[str, Any]) -> SolvedByCuts:
    if solved.cuts is None or not all(len(table) for own in solved.cuts for table in own.planes):
        raise ValueError("cuts are missing")
    cost = data["simulated"]
    return SolvedByCuts.of(
        solved,
        origin=(np.array(data["state"], dtype=float), data["memory"]),
        has_tolerance=data["has_tolerance"],
        ending=data["ending"],
        simulated=cost and Simulated._make(math.inf if own is None else own for own in cost),
    )
