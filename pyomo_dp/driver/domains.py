"""Grids that hold every reachable state: the paper's inclusion condition, and its appendix A."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..common import limits
from ..common.arrays import Floats
from ..common.errors import ModelError, listing
from ..common.names import by_member, is_single_number
from ..grids import rounding
from ..modelling.laws import finite_array
from ..recursion.problem import Problem
from ..recursion.reach import reachable_box, states_at
from ..stage.model import Variable
from .arguments import check_positive, read_problem
from .nodes import read_grids

_ON_A_STEP = 1e-9  # of the spacing


def growing_grid(
    stages: Any, start: Mapping[str, Any], spacing: Any, horizon: int | None = None
) -> Callable[[int], dict[str, Floats]]:
    """Nested, aligned grids for `dp.solve(grid=...)` that hold all that can be reached.

    `start` gives each state's first (low, high), or one value; a state that it leaves out, and any
    periodic one, has its whole range. `spacing` is one step, or a dict of them; integer states
    step by 1 unless named. Reach is found by interval arithmetic, so the grids may be wider than
    they need be, but never wider than the States' bounds.
    """
    problem = _finite_problem(stages, horizon)
    first = problem.stages[0]
    given = by_member(start, first.state_names, "State", _is_one_range)
    steps = _steps(first.states, spacing)
    box = np.array(
        [_range(s, None if s.name in first.turns else given.get(s.name)) for s in first.states]
    ).T
    origin, grids = box[0].copy(), []
    for t in range(len(problem) + 1):
        states = states_at(problem, t)
        axes = [_axis(*parts) for parts in zip(states, origin, steps, *box, strict=True)]
        grids.append(dict(zip(first.state_names, axes, strict=True)))
        box = np.array([(axis[0], axis[-1]) for axis in axes]).T
        if t < len(problem):
            reach = reachable_box(problem, t, *box)
            box = np.array([np.minimum(box[0], reach[0]), np.maximum(box[1], reach[1])])

    def grid(t: int) -> dict[str, Floats]:
        if t >= len(grids):
            raise ModelError(
                f"These grids were built for {len(problem)} stages. Pass the same horizon=."
            )
        return grids[t]

    return grid


def check_inclusion(stages: Any, grid: Any, horizon: int | None = None) -> pd.DataFrame:
    """For each stage and state: the range that can be reached from its grid, and the next grid's.

    `included` is a proof where it is True. Where it is False, the intervals may just be too loose.
    """
    problem = _finite_problem(stages, horizon)
    grids, frames = read_grids(problem, grid), []
    for t, stage in enumerate(problem.stages):
        reach, after = reachable_box(problem, t, grids[t].lower, grids[t].upper), grids[t + 1]
        noise = rounding(after.lower, after.upper)
        columns = {
            "stage": pd.Index([problem.labels[t]], tupleize_cols=False).repeat(len(noise)),
            "state": stage.state_names,
            "reach_lower": reach[0],
            "reach_upper": reach[1],
            "grid_lower": after.lower,
            "grid_upper": after.upper,
            "included": (after.lower - noise <= reach[0]) & (reach[1] <= after.upper + noise),
        }
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)


def _finite_problem(stages: Any, horizon: int | None) -> Problem:
    if horizon == math.inf:
        raise ModelError("Growing domains need a finite horizon.")
    return read_problem(stages, horizon)


def _is_one_range(value: Any, _members: int) -> bool:
    """For a family, a tuple of two numbers is one range; a list has an entry per member."""
    return is_single_number(value) or (
        isinstance(value, tuple) and all(map(is_single_number, value))
    )


def _steps(states: tuple[Variable, ...], spacing: Any) -> list[float]:
    if isinstance(spacing, Mapping):
        given = by_member(spacing, [state.name for state in states], "State")
    else:
        given = {state.name: spacing for state in states if not state.integer}
    steps = {state.name: given.get(state.name, 1 if state.integer else None) for state in states}
    if missing := [name for name, step in steps.items() if step is None]:
        raise ModelError(f"spacing needs a step for {listing(missing)}.")
    for name, step in steps.items():
        check_positive(f"The spacing of '{name}'", step)
    return [float(step or 0) for step in steps.values()]


def _range(state: Variable, given: Any) -> tuple[float, float]:
    if given is None:
        return state.bounds
    ends = finite_array(given, f"The start of '{state.name}'").ravel()
    if len(ends) not in (1, 2) or not state.lower <= ends[0] <= ends[-1] <= state.upper:
        raise ModelError(
            f"The start of '{state.name}' must be a value or (low, high) within "
            f"{state.bounds}, not {given!r}."
        )
    return ends[0], ends[-1]


def _axis(state: Variable, origin: float, step: float, low: float, high: float) -> Floats:
    """Multiples of the step from the origin that cover [low, high], cut off at the bounds."""
    noise = _ON_A_STEP * step + rounding(low, high, share=0)
    first = math.floor((low - origin + noise) / step)
    last = math.ceil((high - origin - noise) / step)
    limits.check(last - first + 1, limits.NODES, f"Points for '{state.name}'", "Widen the spacing.")
    points = origin + step * np.arange(first, last + 1)
    for bound in state.bounds:
        points[np.abs(points - bound) < noise] = bound
    return np.unique(np.clip(points, *state.bounds))
