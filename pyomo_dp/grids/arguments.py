"""From the user's counts and points to a grid."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Protocol

import numpy as np

from ..common import limits
from ..common.arrays import Floats
from ..common.errors import ModelError
from ..common.names import by_member, is_single_number
from .nodes import Grid, rounding

_SAME_POINT = 1e-12  # of an axis: a user's point this near a bound is that bound


class Axis(Protocol):
    """What a grid needs to know of a state."""

    @property
    def name(self) -> str: ...
    @property
    def lower(self) -> float: ...
    @property
    def upper(self) -> float: ...
    @property
    def integer(self) -> bool: ...


@dataclass(frozen=True)
class _Stretch:
    """The part of a state's range that a grid covers."""

    name: str
    lower: float
    upper: float
    integer: bool


def make_grid(
    spec: Any, states: Sequence[Axis], periodic: Collection[str] = (), box: Floats | None = None
) -> Grid:
    """The grid that `spec` asks for: None, a count, or a dict of counts and explicit points.

    It covers just the `box`, (2, states), if that is given.
    """
    names = [state.name for state in states]
    if spec is None or isinstance(spec, Integral):
        wanted = {state.name: spec for state in states if not state.integer}
    elif is_single_number(spec) and not hasattr(spec, "keys"):
        raise ModelError(f"grid must be an int, a dict by state or a function of t, not {spec!r}.")
    elif len(names) == 1 and not hasattr(spec, "keys"):
        wanted = {names[0]: spec}
    else:
        wanted = by_member(spec, names, "State", is_one_axis)
    stretches: Sequence[Axis] = states
    if box is not None:
        stretches = [
            _Stretch(state.name, lower, upper, state.integer)
            for state, (lower, upper) in zip(states, box.T.tolist(), strict=True)
        ]
    counts = [_count(wanted.get(own.name), own) for own in stretches]
    limits.check(
        math.prod(counts),
        limits.NODES,
        f"Nodes of a {' x '.join(map(str, counts))} grid",
        "Use fewer points, or tolerance= or method='cuts' for a convex model. Thin an integer "
        "state by name.",
    )
    axes = tuple(
        _ticks(wanted.get(state.name), state, stretch)
        for state, stretch in zip(states, stretches, strict=True)
    )
    for state, axis in zip(states, axes, strict=True):
        if state.name in periodic and (axis[0], axis[-1]) != (state.lower, state.upper):
            raise ModelError(f"The grid of periodic State '{state.name}' must hold both bounds.")
    return Grid(axes)


def _ticks(spec: Any, state: Axis, stretch: Axis) -> Floats:
    """A count is spread over the stretch. Of the user's own points, those within it are kept."""
    if stretch is state:
        return axis_points(spec, state, "grid")
    noise = rounding(stretch.lower, stretch.upper)
    if spec is None or isinstance(spec, Integral):
        ticks = axis_points(spec, stretch, "grid")
    else:
        own = axis_points(spec, state, "grid")
        inner = own[(stretch.lower + noise < own) & (own < stretch.upper - noise)]
        ticks = np.concatenate([[stretch.lower], inner, [stretch.upper]])
    return np.unique(ticks) if stretch.upper - stretch.lower > noise else ticks[:1]


def is_one_axis(value: Any, members: int) -> bool:
    """Whether a family's entry is a count or points for all, rather than an entry per member."""
    if is_single_number(value):
        return True
    if not all(is_single_number(item) for item in value):
        return False
    return len(value) != members or not all(isinstance(i, Integral) and int(i) >= 2 for i in value)


def _count(spec: Any, axis: Axis) -> int:
    whole = int(axis.upper - axis.lower) + 1
    if spec is None and not axis.integer and axis.lower < axis.upper:
        raise ModelError(
            f"State '{axis.name}' needs grid points: pass grid=101, or grid={{{axis.name!r}: 101}}."
        )
    if spec is None or (isinstance(spec, Integral) and axis.lower == axis.upper):
        return whole
    if isinstance(spec, Integral):
        return min(int(spec), whole) if axis.integer else int(spec)
    return len(spec) if hasattr(spec, "__len__") else 1


def axis_points(spec: Any, axis: Axis, argument: str) -> Floats:
    """Increasing values within the bounds: every integer, a count of them, or the user's own."""
    what = f"{argument} for '{axis.name}'"
    if spec is None or isinstance(spec, Integral):
        if spec is not None and (isinstance(spec, bool) or int(spec) < 2):
            raise ModelError(f"The {what} needs a count of at least 2, not {spec!r}.")
        points = np.linspace(axis.lower, axis.upper, _count(spec, axis))
        return points.round() if axis.integer else points
    try:
        points = np.array(spec, dtype=float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim != 1 or not len(points) or not np.isfinite(points).all():
        raise ModelError(f"The {what} must be an int or a list of finite numbers, not {spec!r}.")
    if (np.diff(points) <= 0).any():
        raise ModelError(f"The {what} must be sorted, strictly increasing. Use numpy.unique.")
    noise = rounding(points[0], points[-1], _SAME_POINT)
    if points[0] < axis.lower - noise or points[-1] > axis.upper + noise:
        raise ModelError(
            f"The {what} runs from {points[0]:.15g} to {points[-1]:.15g}, outside its bounds "
            f"[{axis.lower:.15g}, {axis.upper:.15g}]."
        )
    if axis.integer and (points != points.round()).any():
        raise ModelError(f"The {what} must be whole numbers, since it is integer.")
    # Only the ends move, since points may crowd towards a bound on purpose.
    if points[0] <= axis.lower + noise:
        points[0] = axis.lower
    if points[-1] >= axis.upper - noise:
        points[-1] = axis.upper
    return np.unique(points.clip(axis.lower, axis.upper))
