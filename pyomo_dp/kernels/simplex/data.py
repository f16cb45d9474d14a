"""What the kernel works on. Records keep a column's numbers together, and the calls short."""

from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from ...common.arrays import Floats, Ints
from ..tree import Forest

Records = NDArray[np.void]
Record = np.void

ROUNDING = 1e-13  # of a sum, relative to the sizes of its terms
CANCELLED = 1e-11  # likewise: a pivot this small is what is left of a zero
LAST_PLACE = 2.0**-52
FAR = 1e30  # where a column waits if its cost sends it towards a bound that it lacks
FORMAL = 1e15  # no answer rests on a bound beyond this
UNLIMITED = 1e100


def _codes(*values: int) -> tuple[int, ...]:
    """As NumPy's integers, since Numba compiles a function anew for each plain one that it gets."""
    return cast(tuple[int, ...], tuple(np.array(values)))


OPTIMAL, INFEASIBLE, DOUBTFUL, UNFINISHED = range(4)
BASIC, AT_LOWER, AT_UPPER, FREE = _codes(0, 1, -1, 2)
LINES, WEIGHTS, CUTS = range(3)  # the forms of the cost to go


def _record(floats: str, integers: str = "", indices: str = "") -> np.dtype[np.void]:
    """Indices are unsigned, so that Numba need not test for negative ones."""
    kinds = (floats, "f8"), (integers, "i4"), (indices, "u4")
    return np.dtype([(name, kind) for names, kind in kinds for name in names.split()], align=True)


# `floor`, `ceiling` and `own_cost` are the column's. `lower`, `upper` and `cost` are those of the
# segment that it is on, which differ only for a line. `worth` is y . a_j, `peak` the largest that
# this has been, and `alpha` how fast it rises along the direction. `low` and `high` are the bounds
# that the rows imply. A line's segments start at the vertices `first_vertex` to `last_vertex`, and
# `price` multiplies their heights. In a slot, `vertex` is the point that it holds.
COLUMN = _record(
    "floor ceiling own_cost lower upper cost z worth peak alpha low high price",
    "side place is_integer is_line vertex first_vertex last_vertex",
    indices="first_entry end_entry",
)
ENTRY = _record("value", indices="row")
# A place in the basis. Its column is *loose* if it sits on a bound nonetheless, and then it is
# `excess` above the value that would balance the rows. `share` is its part in the direction.
PLACE = _record("excess doubt forgiven share", indices="column listed")
VERTEX = _record("x height slope", "node")
# Where the climb meets a kink: at the step `ratio`, its slope falls from `before` by `drop`.
KINK = _record("ratio before drop", "column vertex")
# `value` >= sign * f(`argument`), by tangents in the rows of the columns from `first_slot` on.
BEND = _record("sign power", "is_exponential argument value first_slot")
TANGENTS = 3  # slots for each; two can bind
# A number of the program: `constant`, plus a weighted product of two parameters for each monomial.
FORMULA = _record("constant lower upper size", "kind", indices="row index first end")
MONOMIAL = _record("weight", "left right")
SHIFT, COST, PRICE, COEFFICIENT, OF_A_CURVE, OFFSET = range(6)
# What a branch left to do: hold `column` within [low, high], for no less than `bound`.
SIBLING = _record("low high bound", "column")
# `age` counts pivots since the inverse was exact; `gap` is that of the duals, if `is_priced`.
STATUS = _record("offset gap", "age is_priced is_started free_vertex")

# The rows of `Basis.vectors`, each with a number for every row of A.
TOTAL, SIZE, DUAL, RHO, DATA_ROUNDING, IMAGE, VECTORS = _codes(*range(7))
# The rows of `Curves.table`. A curve costs LINEAR * z + WEIGHT * f(z), where f is exp if
# EXPONENTIAL, log if POWER is 0, and otherwise that power. SLOPE is that of WEIGHT * f where it
# sits, or beyond if it is on a bound. From ENTRIES on come its entries in `Curves.rows`.
LINEAR, WEIGHT, POWER, EXPONENTIAL, LOWER, UPPER, SLOPE, Z, ALPHA, SPARE, ENTRIES = _codes(
    *range(11)
)


class Basis(NamedTuple):
    columns: Records  # the variables, then the weights' slots, then the rows' activities
    entries: Records  # of A, column by column
    places: Records
    vectors: Floats
    inverse: Floats  # of the matrix of the places' columns
    vertices: Records  # of all lines


class Curves(NamedTuple):
    """They are never in the basis. Their numbers lie in rows, so that thousands are quick."""

    table: Floats
    rows: Ints
    squares: int  # how many of them, from the first on, have the power 2


class Leaves(NamedTuple):
    form: int
    points: Ints  # (leaves, states + 1): the columns of the next state and of the cost to go
    slots: Ints  # (leaves, slots): each one's column; for a cut, that of its activity
    tables: Ints
    limits: Floats  # (leaves, 2, states): the box that a branch has left to the next state
    point: Floats  # (2, states): a box that is one point
    affine: Floats  # (2, states + 2): two functions of a point, whose ratio the tree minimises
    stack: Ints  # of the tree's boxes


class Future(NamedTuple):
    """The next values. Coordinates are measured from the origin of the next states' columns."""

    forest: Forest
    frame: Floats  # (2, states + 1): a tree's point is (its own - origin) / span
    nodes: Ints  # for each of the forest's points; or, along a line, for each tick
    ticks: Floats  # all axes, one after the other
    axes: Ints  # (2, states + 1): where each begins among the ticks, and its stride in the nodes
    values: Floats  # (tables, nodes)
    axis: int  # that of the lines
    lines: Ints  # (lines, 1 + states): the first node of each, and its tick on every other axis


class Program(NamedTuple):
    basis: Basis
    curves: Curves
    leaves: Leaves
    bends: Records
    status: Records  # just one
    kinks: Records
    scratch: Floats  # (6, rows, rows)
    variables: int  # how many columns are the program's own
    rows: int  # likewise
    is_local: bool
    may_branch: bool


class Tree(NamedTuple):
    """Of the branch and bound. `state` is the memory behind all that a node can change."""

    state: Floats
    saved: Floats  # a row for each depth
    siblings: Records
    most_nodes: int
    halt: Ints  # another thread sets its one entry, to end a batch whose answers nobody wants


class Output(NamedTuple):
    """A row per program. The arrays that are not wanted have no columns."""

    values: Floats  # NaN where there is no proof
    z: Floats  # the variables' columns, and then the curves
    duals: Floats
    nodes: Ints  # leaf by leaf
    weights: Floats
