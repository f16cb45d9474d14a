"""Plots with matplotlib, which is imported only when one is drawn.

`slices` chooses where to look, `quantities` solves there, and `drawing` shows the result.
"""

from .bounds import plot_bounds
from .fans import plot_simulation
from .functions import plot_feasible, plot_marginal, plot_policy, plot_value

__all__ = [
    "plot_bounds",
    "plot_feasible",
    "plot_marginal",
    "plot_policy",
    "plot_simulation",
    "plot_value",
]
