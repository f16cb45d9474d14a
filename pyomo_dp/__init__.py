"""Stochastic dynamic programming for Pyomo models with few states."""

from .errors import InfeasibleError, ModelError, ModelWarning, SolverError, TimeLimitError

__all__ = ["InfeasibleError", "ModelError", "ModelWarning", "SolverError", "TimeLimitError"]
