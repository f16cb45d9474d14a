"""How the bounds closed during a solve with `tolerance=`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..common.errors import ModelError
from ..solution.solution import Solution
from .canvas import axes_or_new
from .slices import checked

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_bounds(solution: Solution, *, ax: Axes | None = None) -> Axes:
    """The bounds of `Solution.history` against seconds. An infinite bound is left out."""
    history = checked(solution).history.replace([np.inf, -np.inf], np.nan)
    if history.empty:
        raise ModelError(
            "Bounds over time come from dp.solve(..., tolerance=). For a fixed grid, use "
            "solution.bounds(state)."
        )
    ax = axes_or_new(ax)
    seconds, lower, upper = history[["seconds", "lower", "upper"]].to_numpy().T
    for label, bound in (("upper bound", upper), ("lower bound", lower)):
        ax.plot(seconds, bound, drawstyle="steps-post", marker="o", markersize=3, label=label)
    ax.fill_between(seconds, lower, upper, step="post", facecolor="0.5", alpha=0.15)
    ax.set(xlabel="seconds", ylabel="optimum", title=f"certified gap {solution.gap:.2g}")
    ax.grid(alpha=0.25)
    ax.legend()
    return ax
