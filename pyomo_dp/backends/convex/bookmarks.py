"""Where a stage's LP stood after its last batch: the cuts that it held, and its basis.

The stages of a family share one solver object, and each pass changes their cuts and may change
their units. So a stage is loaded anew, with the cuts that it still has, and given its old basis.
With 120 states, or with 20 leaves, that leaves a quarter of the pivots.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from ...common.arrays import Floats, Ints
from ..futures import Cuts
from .lazy import Batch, Points


@runtime_checkable
class Resumable(Protocol):
    """A WarmLP whose basis can outlive it."""

    def bookmark(self) -> Any: ...
    def resume(self, bookmark: Any, rows: Ints) -> None:
        """`rows` has the place that each row had then, or -1 if it is new."""


class Bookmark(NamedTuple):
    """Cuts are told apart by their intercepts. A mix-up costs only pivots."""

    leaves: Ints
    intercepts: Floats
    idle_for: Ints
    basis: Any

    def cuts_in(self, batch: Batch) -> tuple[Points, Ints]:
        """Those that the batch's future still has, and the places that they had among the cuts."""
        future, tables = batch.future, batch.tables.tolist()
        intercepts = future.points[:, -1].tolist()
        known = {(t, intercepts[row]): row for t in set(tables) for row in future.rows(t).tolist()}
        held = zip(self.leaves.tolist(), self.intercepts.tolist(), strict=True)
        rows = np.array([known.get((tables[leaf], own), -1) for leaf, own in held], dtype=np.int64)
        places = np.flatnonzero(rows >= 0)
        return Points(self.leaves[places], rows[places]), places


def key_of(batch: Batch) -> Hashable | None:
    """None if its answers must not depend on earlier batches."""
    future = batch.future
    if isinstance(future, Cuts) and future.stage is not None:
        return future.stage, batch.tables.tobytes()
    return None
