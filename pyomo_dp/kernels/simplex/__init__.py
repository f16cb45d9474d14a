"""A dense, bounded dual simplex that carries one basis across many right-hand sides.

The LP is  min cost . z  subject to  matrix @ z = 0, lower <= z <= upper;  its last columns are
the rows' activities, and only their bounds change. Each leaf has a few slots. For weights these
are columns, and the ratio test asks the tree for a better one. For cuts they are rows, and the
tree gives the most violated.

Nothing that the pivots compute is trusted. A result counts only once `settle` and `dual_gap`
have checked it against the matrix, the bounds and every point of the tree; infeasibility only
once `refutes` has checked its proof.
"""

from .algebra import start
from .data import LP, Basis, Output, Scratch
from .pivots import solve_many
from .slots import place

__all__ = ["LP", "Basis", "Output", "Scratch", "place", "solve_many", "start"]
