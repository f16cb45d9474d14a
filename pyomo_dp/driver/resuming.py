"""Whose checkpoint a file is."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import Any

from ..common.errors import warn
from ..execution.checkpoint import Checkpoint
from ..recursion.problem import solver_identity
from ..stage.format_1 import as_saved
from .plan import Plan


def as_checkpointed(
    plan_of: Callable[[Any], Plan],
    stages: Any,
    horizon: float | None,
    solver: Any,
    solver_options: Mapping[str, Any] | None,
    path: str | os.PathLike[str],
) -> tuple[Plan, dict[str, str]]:
    """The plan for these stages and its identity, each in its earlier form if the file has that."""
    owner = Checkpoint.owner(path)
    if owner is None:
        plan = plan_of(stages)
        return plan, plan.identity

    def fits(plan: Plan) -> bool:
        return owner in (plan.identity, plan.identity | _of_solver_object(solver, solver_options))

    plan = as_saved(stages, horizon, plan_of, fits, path)
    if owner == plan.identity or not fits(plan):
        return plan, plan.identity
    if owner["solver_options"] != plan.identity["solver_options"]:
        warn(
            f"Checkpoint '{path}' does not record the options that are set on the solver object. "
            "Its stages are taken as solved with these. If they were not, delete it."
        )
    return plan, owner


def _of_solver_object(solver: Any, options: Mapping[str, Any] | None) -> dict[str, str]:
    """An earlier checkpoint has an object's own name, and none of the options that it holds."""
    if solver is None or isinstance(solver, str):
        return {}
    return solver_identity(str(getattr(solver, "name", type(solver).__name__)), options or {})
