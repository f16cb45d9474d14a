"""Where a recursion found nothing feasible, as plain data. The driver turns it into a message."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..backends.futures import Cuts, NodeValues
from ..common.arrays import Floats
from ..common.errors import InfeasibleError


class NoFeasibleNode(InfeasibleError):
    """Every value in the `table` of stage t, which was solved on `future`, is infinite. The
    terminal term counts as one more stage."""

    def __init__(self, t: int, table: NodeValues, future: NodeValues) -> None:
        super().__init__("No node of a stage is feasible.")
        self.t, self.table, self.future = t, table, future


class DeadEnd(InfeasibleError):
    """Intervals prove that no state of stage t that the start can reach is feasible."""

    def __init__(self, t: int) -> None:
        super().__init__("The start is infeasible.")
        self.t = t


class InfeasibleStart(InfeasibleError):
    """The `cuts` of the stages prove the start infeasible; without one, every first state."""

    def __init__(self, cuts: Sequence[Cuts], start: tuple[Floats, int] | None) -> None:
        super().__init__("The start is infeasible.")
        self.cuts, self.start = cuts, start


def check_some_feasible(t: int, table: NodeValues, future: NodeValues) -> None:
    if not np.isfinite(table.values).any():
        raise NoFeasibleNode(t, table, future)
