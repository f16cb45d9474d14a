"""Read `actions=`: the values that the local method tries."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from ..common import limits
from ..common.arrays import Floats
from ..common.errors import ModelError
from ..common.names import by_member
from ..grids import axis_points, is_one_axis, rounding
from ..modelling.laws import finite_array
from ..stage.model import Stage, Variable

_SAME_ACTION = 1e-12  # of the listed range: a value this far beyond a bound is that bound


def read_actions(stages: Sequence[Stage], actions: Any) -> tuple[dict[str, Floats], ...]:
    if actions is None:
        return ()
    distinct = dict.fromkeys(stages)
    names = list(dict.fromkeys(name for stage in distinct for name in stage.action_names))
    wanted = by_member(actions, names, "action", is_one_axis)
    found, by_bounds = {}, dict[tuple[Variable, ...], dict[str, Floats]]()
    for stage in distinct:
        own = tuple(action for action in stage.actions if action.name in wanted)
        # Without bounds, the values depend on what the constraints allow.
        if own not in by_bounds or any(math.isinf(a.upper - a.lower) for a in own):
            count = math.prod(_count(wanted[action.name]) for action in own)
            advice = "List fewer in actions=."
            limits.check(count, limits.CANDIDATES, "Combinations of actions", advice)
            by_bounds[own] = {a.name: _values(stage, a, wanted[a.name]) for a in own}
        found[stage] = by_bounds[own]
    return tuple(found[stage] for stage in stages)


def _count(spec: Any) -> int:
    return int(spec) if isinstance(spec, Integral) else np.size(spec)


def _values(stage: Stage, action: Variable, spec: Any) -> Floats:
    if isinstance(spec, Integral):
        if not math.isfinite(action.upper - action.lower):
            ends = zip(action.bounds, stage.reach()[action.name], strict=True)
            lower, upper = (own if math.isfinite(own) else implied for own, implied in ends)
            action = replace(action, lower=lower, upper=upper)
        if not 0 <= action.upper - action.lower < math.inf:
            raise ModelError(
                f"A count of values for '{action.name}' needs finite bounds to spread them over."
            )
        return axis_points(spec, action, "actions")
    values = finite_array(
        sorted(spec) if isinstance(spec, set) else spec, f"The actions for '{action.name}'"
    )
    if values.ndim != 1 or (action.integer and (values != values.round()).any()):
        kind = "whole numbers" if action.integer else "numbers"
        raise ModelError(
            f"The actions for '{action.name}' must be a count or a list of {kind}, not {spec!r}."
        )
    # Bounds may differ by stage, so a value beyond them is only an infeasible choice.
    held = np.clip(values, *action.bounds)
    noise = rounding(held.min(), held.max(), _SAME_ACTION) if len(held) else 0
    values = np.unique(held[np.abs(held - values) <= noise])
    if not len(values):
        raise ModelError(
            f"None of the actions for '{action.name}' is within its bounds {action.bounds}."
        )
    return values
