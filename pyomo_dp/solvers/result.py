"""What comes of a program once its answer has been checked."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats
from .base import Status


class Result(NamedTuple):
    """Of one program, in the user's units. Only an optimum has been checked."""

    status: Status
    value: float = np.inf
    variables: Floats = np.empty(0)
    duals: Floats | None = None
    message: str = ""
    gap: float = 0.0  # relative, at which a solver stopped; infinite for a merely local optimum
    error: float = 0.0  # the most that the duals leave between the value and the optimum
    prices: Floats | None = None  # the duals that proved it, if any did
    size: float = 0.0  # of the objective, as a unit for the next program
    solver: str = ""  # the title of the one that gave it
    was_rescaled: bool = False  # whether the first units would not do
    is_stiff: bool = False  # whether it lies in a steep valley, along which the proof sees little
