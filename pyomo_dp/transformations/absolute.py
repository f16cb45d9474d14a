"""The former name of `lifting.for_solvers`."""

from .lifting import for_solvers as without_abs

__all__ = ["without_abs"]
