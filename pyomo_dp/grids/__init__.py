"""Sets of nodes, the user's arguments for them, and an order to visit them in."""

from .arguments import axis_points, is_one_axis, make_grid
from .nodes import (
    Grid,
    GridWithPoints,
    Nodes,
    RefinedGrid,
    Scatter,
    asked_grid,
    product_grid,
    rounding,
)
from .order import tour

__all__ = [
    "Grid",
    "GridWithPoints",
    "Nodes",
    "RefinedGrid",
    "Scatter",
    "asked_grid",
    "axis_points",
    "is_one_axis",
    "make_grid",
    "product_grid",
    "rounding",
    "tour",
]
