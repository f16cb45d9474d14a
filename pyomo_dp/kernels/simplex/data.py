"""What the kernel works on."""

from typing import NamedTuple

from ...common.arrays import Floats, Ints

ROUNDING = 1e-13  # of a sum, relative to the sizes of its terms
UNLIMITED = 1e100
BASIC, AT_LOWER, AT_UPPER, FREE = 0, 1, -1, 2


class LP(NamedTuple):
    """Scaled: an original row is its row here / row_scale, a variable is z * column_scale."""

    matrix: Floats
    cost: Floats
    lower: Floats
    upper: Floats
    row_scale: Floats
    column_scale: Floats
    has_cuts: bool
    trees: Ints  # (leaves,)
    ties: Ints  # (leaves, coordinates): the rows that hold the weights, or columns that cuts bind
    slots: Ints  # (leaves, slots): each one's column; for a cut, that of its activity
    held: Ints  # (leaves, slots): the point in each


class Basis(NamedTuple):
    columns: Ints
    side: Ints
    inverse: Floats
    z: Floats
    duals: Floats
    reduced: Floats


class Scratch(NamedTuple):
    residual: Floats
    size: Floats  # of the terms in each row
    alpha: Floats
    ratio: Floats
    candidates: Ints
    top: Floats
    bottom: Floats
    stack: Ints


class Output(NamedTuple):
    """A row per LP. The arrays that are not wanted have no columns."""

    values: Floats
    z: Floats
    duals: Floats
    held: Ints
