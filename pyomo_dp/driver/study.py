"""A convergence study in one call."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..common.errors import ModelError
from ..grids import asked_grid
from ..recursion.storage import own_nodes
from ..solution.solution import Solution
from .solve import solve


def convergence(
    stages: Any, grids: Sequence[Any] | Mapping[Any, Any], **options: Any
) -> pd.DataFrame:
    """Solve on each grid, coarse to fine, and compare with the last.

    `grids` is a list of what `dp.solve` takes as `grid`, or a dict of them by label; `options` go
    to `dp.solve`. The errors are at each grid's own first-stage nodes where both values are
    finite; `disputed` counts those where only one is. `order` is that of the mean error in
    delta, the longest diagonal of a cell.
    """
    if not isinstance(grids, Sequence | Mapping) or len(grids) < 2:
        raise ModelError("A convergence study needs a list of at least two grids, the finest last.")
    if refused := options.keys() & {"grid", "tolerance", "checkpoint"}:
        raise ModelError(f"A convergence study takes no {refused.pop()}=.")
    specs = list(grids.values() if isinstance(grids, Mapping) else grids)
    solutions = [solve(stages, grid=spec, **options) for spec in specs]
    rows = [_row(solution, solutions[-1]) for solution in solutions]
    frame = pd.DataFrame(rows)
    if isinstance(grids, Mapping):
        frame["grid"] = list(grids)
    with np.errstate(divide="ignore", invalid="ignore"):
        order = np.log(frame["mean_error"]).diff() / np.log(frame["delta"]).diff()
    return frame.assign(order=order.where(np.isfinite(order)))


def _row(solution: Solution, reference: Solution) -> dict[str, Any]:
    solved = solution._solved
    first = solved.tables[0]
    grids = [grid for table in solved.tables if (grid := asked_grid(table.nodes)) is not None]
    largest = max(grids, key=len)
    row = {
        "grid": str(largest),
        "nodes": sum(len(table.nodes) for table in solved.tables[: len(solution.stages)]),
        "delta": largest.diameter([True] * len(largest.axes)),
        "seconds": solved.seconds,
    }
    if solution is reference:
        return row | {"mean_error": np.nan, "max_error": np.nan, "disputed": 0}
    # Nodes on the edge would measure where it was found to be, to the last digit.
    values = first.values[:, own_nodes(grids[0], first.nodes)]
    truth = reference._solved.sweep(0, grids[0].points()).values.T
    both = np.isfinite(truth) & np.isfinite(values)
    errors = np.abs(truth[both] - values[both]) if both.any() else np.full(1, np.nan)
    disputed = int((np.isfinite(truth) != np.isfinite(values)).sum())
    return row | {"mean_error": errors.mean(), "max_error": errors.max(), "disputed": disputed}
