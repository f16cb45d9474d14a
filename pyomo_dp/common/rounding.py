"""How far rounding may have moved a number, in any units."""

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Floats

_LAST_PLACES = 8  # that a few operations, or a trip through a text file, may change
_NEAR_WHOLE, _NEVER_WHOLE = 1e-9, 0.01


def last_places(magnitude: ArrayLike) -> Floats:
    """The least difference that means anything between numbers of this size."""
    return _LAST_PLACES * np.spacing(np.abs(np.asarray(magnitude, dtype=float)))


def whole_tolerance(value: float) -> float:
    """How far from a whole number this one may be, and still stand for it."""
    return float(np.clip(last_places(value), _NEAR_WHOLE, _NEVER_WHOLE))
