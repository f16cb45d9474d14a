"""Names for the kinds of array that pass between modules, and their product."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]


def product(axes: Sequence[Floats]) -> Floats:
    """Every combination of the axes' values, as (axes, combinations). The last axis is fastest."""
    size = math.prod(map(len, axes))
    return np.array(np.meshgrid(*axes, indexing="ij"), dtype=float).reshape(len(axes), size)
