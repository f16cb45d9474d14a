"""How far rounding may have moved a number, in any units."""

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Floats

_LAST_PLACES = 8  # that a few operations, or a trip through a text file, may change
_NEAR_WHOLE, _NEVER_WHOLE = 1e-9, 0.01
# Cuts are searched with this share taken off their intercepts. Otherwise the rounding of a very
# steep cut that binds would hide the gentler ones that are truly violated.
CUT_MARGIN = 1e-12


def last_places(magnitude: ArrayLike) -> Floats:
    """The least difference that means anything between numbers of this size."""
    return _LAST_PLACES * np.spacing(np.abs(np.asarray(magnitude, dtype=float)))


def whole_tolerance(value: float) -> float:
    """How far from a whole number this one may be, and still stand for it."""
    return float(np.clip(last_places(value), _NEAR_WHOLE, _NEVER_WHOLE))
