"""The spread of simulated runs over time."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..common.errors import ModelError, unknown_name
from .canvas import Dimension, axes_or_new, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The lower quantile of each symmetric band, and its opacity.
_BANDS = {"all runs": (0.0, 0.12), "5% to 95%": (0.05, 0.22), "25% to 75%": (0.25, 0.4)}


def plot_simulation(frame: pd.DataFrame, column: str, *, ax: Axes | None = None) -> Axes:
    """The median and bands of quantiles of one column of `Solution.simulate`, stage by stage."""
    time, paths = _paths(frame, column)
    ax, runs = axes_or_new(ax), len(paths)
    marker = "o" if len(time.points) == 1 or paths.isna().all().any() else None
    [median] = ax.plot(time.points, paths.median().to_numpy(), marker=marker, label="median")
    if runs > 1:
        colour = median.get_color()
        for label, (level, opacity) in reversed(_BANDS.items()):
            low, high = paths.quantile([level, 1 - level]).to_numpy()
            ax.fill_between(time.points, low, high, facecolor=colour, alpha=opacity, label=label)
        ax.legend()
    time.label(ax.xaxis)
    ax.set(ylabel=plain(column), title=f"{runs:,} simulated {'runs' if runs > 1 else 'run'}")
    ax.margins(x=0.01)
    ax.grid(alpha=0.25)
    return ax


def _paths(frame: pd.DataFrame, column: str) -> tuple[Dimension, pd.DataFrame]:
    """The time axis, and the column with a row per run."""
    if not isinstance(frame, pd.DataFrame) or not {"run", "stage"} <= set(frame) or frame.empty:
        raise ModelError("plot_simulation takes rows of the table from solution.simulate().")
    if not isinstance(column, str) or column not in frame:
        raise unknown_name("column", getattr(column, "name", column), frame.columns)
    if not pd.api.types.is_numeric_dtype(frame[column]):
        raise ModelError(f"Column '{column}' holds words, which have no quantiles.")
    # The stages of an endless problem repeat. Elsewhere, "period" may be the user's own component.
    repeats = frame.duplicated(["run", "stage"]).any()
    clock = "period" if repeats and "period" in frame else "stage"
    if frame.duplicated(["run", clock]).any():
        raise ModelError(f"The table has several rows for a run and {clock}. Plot each apart.")
    step, labels = pd.factorize(frame[clock], sort=clock == "period")
    run, runs = pd.factorize(frame["run"])
    paths = np.full((len(runs), len(labels)), np.nan)
    paths[run, step] = frame[column]
    if np.isinf(paths).any():
        raise ModelError(f"Column '{column}' has infinite values, which cannot be drawn.")
    return Dimension.of_labels(clock, labels.tolist()), pd.DataFrame(paths)
