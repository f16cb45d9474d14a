"""Stochastic dynamic programming for Pyomo models.

The method is that of Insoon Yang, "A Convex Optimization Approach to Dynamic Programming in
Continuous State and Action Spaces". The names below are the public interface; the modules are not.
"""

from .common.errors import (
    InfeasibleError,
    ModelError,
    ModelWarning,
    SolverError,
    TimeLimitError,
    UnboundedError,
)
from .data.chains import Chain, discretise_ar1, fit_chain, fit_seasonal_chains
from .data.tables import read_table, write_table
from .driver.domains import check_inclusion, growing_grid
from .driver.extensive import extensive
from .driver.solve import solve
from .driver.study import convergence
from .modelling.components import NextState, Recourse, State
from .modelling.extremes import maximum, minimum
from .modelling.noise import Noise
from .modelling.risk import CVaR
from .modelling.stages import Stages
from .plots import (
    plot_bounds,
    plot_feasible,
    plot_marginal,
    plot_policy,
    plot_simulation,
    plot_value,
)
from .sof import read_sof
from .solution.solution import Solution, load
from .transformations import plugins as _plugins  # noqa: F401  (registers dp.convex and dp.local)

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
    "Stages",
    "State",
    "TimeLimitError",
    "UnboundedError",
    "check_inclusion",
    "convergence",
    "discretise_ar1",
    "extensive",
    "fit_chain",
    "fit_seasonal_chains",
    "growing_grid",
    "load",
    "maximum",
    "minimum",
    "plot_bounds",
    "plot_feasible",
    "plot_marginal",
    "plot_policy",
    "plot_simulation",
    "plot_value",
    "read_sof",
    "read_table",
    "solve",
    "write_table",
]
