"""Stochastic dynamic programming for Pyomo models with few states.

The method is that of Insoon Yang, "A Convex Optimization Approach to Dynamic Programming in
Continuous State and Action Spaces". The names below are the public interface; the modules are not.
"""

from .chains import Chain, discretise_ar1, fit_chain, fit_seasonal_chains
from .components import NextState, Noise, Recourse, State
from .domains import check_inclusion, growing_grid
from .driver import solve
from .errors import (
    InfeasibleError,
    ModelError,
    ModelWarning,
    SolverError,
    TimeLimitError,
    UnboundedError,
)
from .plots import (
    plot_bounds,
    plot_feasible,
    plot_marginal,
    plot_policy,
    plot_simulation,
    plot_value,
)
from .risk import CVaR
from .solution.solution import Solution, load
from .startup import import_scipy_alone as _import_scipy_alone
from .study import convergence
from .tables import read_table, write_table
from .transformations import plugins as _plugins  # noqa: F401  (registers dp.convex and dp.local)

_import_scipy_alone()

__all__ = [
    "CVaR",
    "Chain",
    "InfeasibleError",
    "ModelError",
    "ModelWarning",
    "NextState",
    "Noise",
    "Recourse",
    "Solution",
    "SolverError",
    "State",
    "TimeLimitError",
    "UnboundedError",
    "check_inclusion",
    "convergence",
    "discretise_ar1",
    "fit_chain",
    "fit_seasonal_chains",
    "growing_grid",
    "load",
    "plot_bounds",
    "plot_feasible",
    "plot_marginal",
    "plot_policy",
    "plot_simulation",
    "plot_value",
    "read_table",
    "solve",
    "write_table",
]
