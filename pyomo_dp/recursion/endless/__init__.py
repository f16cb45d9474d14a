"""Endless horizons: with a discount, or for the long-run average."""

from .discounted import fixed_point
from .solve import solve_endless

__all__ = ["fixed_point", "solve_endless"]
