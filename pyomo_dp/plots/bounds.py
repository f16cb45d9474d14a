"""How the bounds closed during a solve with `tolerance=` or `method="cuts"`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..common.errors import ModelError
from ..common.estimates import Estimate
from ..solution.by_cuts import simulated_objective
from ..solution.solution import Solution
from .canvas import axes_or_new
from .slices import checked

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MARKERS = 40


def plot_bounds(solution: Solution, *, ax: Axes | None = None) -> Axes:
    """The bounds of `Solution.history` against seconds. An infinite bound is left out. Under
    `method="cuts"`, a band shows the last policy's simulated objective, unless there is risk."""
    history = checked(solution).history.replace([np.inf, -np.inf], np.nan)
    if history.empty:
        raise ModelError(
            "Bounds over time come from dp.solve(..., tolerance=) or method='cuts'. For a fixed "
            "grid, use solution.bounds(state)."
        )
    ax = axes_or_new(ax)
    seconds, lower, upper = history[["seconds", "lower", "upper"]].to_numpy().T
    marker = "o" if len(history) <= _MOST_MARKERS else ""
    for label, bound, color in (("upper bound", upper, "C0"), ("lower bound", lower, "C1")):
        if solution.gap is not None or not np.isnan(bound).all():
            style: dict[str, Any] = {"color": color, "marker": marker, "markersize": 3}
            ax.plot(seconds, bound, drawstyle="steps-post", label=label, **style)
    ax.fill_between(seconds, lower, upper, step="post", facecolor="0.5", alpha=0.15)
    if simulated := simulated_objective(solution._solved):
        _draw_simulated(ax, simulated)
    title = "one side is proven" if solution.gap is None else f"certified gap {solution.gap:.2g}"
    ax.set(xlabel="seconds", ylabel="optimum", title=title)
    ax.grid(alpha=0.25)
    ax.legend()
    return ax


def _draw_simulated(ax: Axes, simulated: Estimate) -> None:
    label = f"last policy, simulated ({100 * simulated.confidence:g}% interval)"
    ax.axhline(simulated.mean, color="C2", linestyle="--", linewidth=1, label=label)
    ax.axhspan(simulated.lower, simulated.upper, facecolor="C2", alpha=0.2)
