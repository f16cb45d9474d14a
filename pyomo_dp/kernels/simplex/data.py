"""What the kernel works on."""

from typing import NamedTuple

from ...common.arrays import Floats, Ints

ROUNDING = 1e-13  # of a sum, relative to the sizes of its terms
NOTHING = 1e-18  # in scaled units: what is left of terms that should all be zero
UNLIMITED = 1e100
BASIC, AT_LOWER, AT_UPPER, FREE = 0, 1, -1, 2


class LP(NamedTuple):
    """All is scaled. A point's coordinates are not, so `row_scale` multiplies them in a weight's
    column, and `column_scale` turns z into the variables that a cut binds."""

    matrix: Floats  # (rows, columns); the last columns are minus the identity
    cost: Floats
    lower: Floats
    upper: Floats
    row_scale: Floats
    column_scale: Floats
    rounding: Floats  # by row, how far its bounds may be from what the user meant
    least: float  # the least size of the objective that is worth resolving
    has_cuts: bool
    cut_margin: float  # the share by which the tree's intercepts are too low
    trees: Ints  # (leaves,)
    ties: Ints  # (leaves, coordinates): the rows that hold the weights, or columns that cuts bind
    slots: Ints  # (leaves, slots): each one's column; for a cut, that of its activity
    held: Ints  # (leaves, slots): the point in each


class Basis(NamedTuple):
    columns: Ints  # (rows,): the basic ones, which make the matrix B
    side: Ints  # by column: BASIC, AT_LOWER, AT_UPPER or FREE
    inverse: Floats  # of B
    z: Floats
    duals: Floats  # y = the basic costs @ inverse
    reduced: Floats  # cost - y @ matrix


class Scratch(NamedTuple):
    residual: Floats  # by row, matrix @ z
    size: Floats  # by row, the sum of its terms' absolute values
    alpha: Floats  # by column, the leaving row of inverse @ matrix
    ratio: Floats  # by candidate, reduced cost over alpha
    candidates: Ints  # the columns that could enter
    top: Floats  # two affine functions of a point, whose ratio the tree minimises
    bottom: Floats
    stack: Ints  # of the tree's boxes


class Output(NamedTuple):
    """A row per LP. The arrays that are not wanted have no columns."""

    values: Floats
    z: Floats
    duals: Floats
    held: Ints
