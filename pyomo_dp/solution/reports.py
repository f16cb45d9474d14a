"""What a stage shows of its decisions. Stages that differ only in numbers share the formulas."""

from __future__ import annotations

from collections.abc import Mapping
from weakref import WeakKeyDictionary

import numpy as np

from ..algebra.evaluation import Formulas
from ..common.arrays import Floats
from ..stage.family import Member
from ..stage.model import Stage

_FORMULAS: WeakKeyDictionary[Stage, Formulas] = WeakKeyDictionary()


def reported_names(stage: Stage) -> list[str]:
    return list(symbolic_stage(stage).reports)


def reports_and_costs(
    stage: Stage, states: Floats, noise: Floats, decisions: Floats
) -> tuple[dict[str, Floats], Floats]:
    """From a row for each run."""
    symbolic = symbolic_stage(stage)
    if symbolic not in _FORMULAS:
        _FORMULAS[symbolic] = Formulas([*symbolic.reports.values(), symbolic.cost])
    names = (*stage.state_names, *stage.outcomes.members, *(v.name for v in stage.decisions))
    inputs = dict(zip(names, [*states.T, *noise.T, *decisions.T], strict=True))
    *reports, costs = _FORMULAS[symbolic].table({**_data(stage), **inputs}, len(states)).T
    return dict(zip(symbolic.reports, reports, strict=True)), costs


def fixed_actions(stage: Stage) -> dict[str, float]:
    """Those that are shown as actions, but are fixed or unused."""
    chosen = {action.name for action in stage.actions}
    if not (names := [name for name in stage.action_names if name not in chosen]):
        return {}
    reports = symbolic_stage(stage).reports
    values = Formulas([reports[name] for name in names])(_data(stage))
    return dict(zip(names, map(float, values), strict=True))


def shown_actions(stage: Stage, actions: Floats) -> Floats:
    """From a column for each of `stage.actions` to one for each of `stage.action_names`. A row with
    a NaN is all NaN."""
    columns = dict(zip((action.name for action in stage.actions), actions.T, strict=True))
    fixed, table = fixed_actions(stage), np.empty((len(actions), len(stage.action_names)))
    for position, name in enumerate(stage.action_names):
        table[:, position] = fixed[name] if name in fixed else columns[name]
    table[np.isnan(actions).any(axis=1)] = np.nan
    return table


def symbolic_stage(stage: Stage) -> Stage:
    """A stage with the same names, which all members of a family share."""
    return stage.family.symbolic if isinstance(stage, Member) else stage


def _data(stage: Stage) -> Mapping[str, float]:
    if not isinstance(stage, Member):
        return {}
    return dict(zip(stage.family.names, stage.numbers, strict=True))
