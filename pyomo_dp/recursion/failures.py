"""Where a recursion found nothing feasible, as plain data. The driver turns it into a message."""

from __future__ import annotations

from collections.abc import Sequence

from ..backends.futures import Cuts, NodeValues
from ..common.arrays import Floats
from ..common.errors import InfeasibleError


class NoFeasibleNode(InfeasibleError):
    """Every value in the `table` of stage t, which was solved on `future`, is infinite."""

    def __init__(self, t: int, table: NodeValues, future: NodeValues) -> None:
        super().__init__("No node of a stage is feasible.")
        self.t, self.table, self.future = t, table, future


class InfeasibleStart(InfeasibleError):
    """The `cuts` of the stages prove the start infeasible; without one, every first state."""

    def __init__(self, cuts: Sequence[Cuts], start: tuple[Floats, int] | None) -> None:
        super().__init__("The start is infeasible.")
        self.cuts, self.start = cuts, start
