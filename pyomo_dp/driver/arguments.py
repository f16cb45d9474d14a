"""Turn the arguments of `dp.solve` into a checked Problem, before any solving."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..common.errors import ModelError, warn
from ..modelling.risk import CVaR, checked_risk
from ..recursion.labels import StageLabels
from ..recursion.problem import Problem
from ..recursion.solved import TerminalSolution
from ..recursion.start import with_bounds
from ..recursion.terminal import Terminal, TerminalTerm
from ..solution.solution import Solution
from ..solvers.registry import open_solver, portable
from ..stage.clipping import check_clipped_into
from ..stage.sequence import StageSequence, read_stages, state_kinds
from .actions import read_actions
from .discounts import read_discounts
from .nodes import Cover, read_cover


class Reading(NamedTuple):
    """`cover` is given if the grids are to cover only what a start can reach."""

    problem: Problem
    cover: Cover | None


def read_problem(
    stages: Any, horizon: float | None = None, terminal: Any = None, **options: Any
) -> Problem:
    return read_arguments(stages, horizon, terminal, **options).problem


def read_arguments(
    stages: Any,
    horizon: float | None = None,
    terminal: Any = None,
    discount: Any = 1,
    method: str = "auto",
    actions: Any = None,
    solver: Any = None,
    solver_options: Any = None,
    risk: object = None,
    tolerance: float | None = None,
    start: object = None,
) -> Reading:
    from_start = start is not None and (tolerance is None or method == "cuts")
    sequence = read_stages(stages, horizon, allow_unbounded_states=from_start)
    if method == "cuts":
        # Cuts hold everywhere, so the reach only has to stand in for missing bounds.
        ranges = (own.upper - own.lower for stage in set(sequence.stages) for own in stage.states)
        from_start &= not all(map(math.isfinite, ranges))
    discounts = read_discounts(discount, sequence.labels, sequence.endless)
    if solver_options is not None and not isinstance(solver_options, Mapping):
        raise ModelError(f"solver_options must be a dict, not {solver_options!r}.")
    if isinstance(solver, type):
        raise ModelError(f"solver is the class {solver.__name__}. Pass {solver.__name__}().")
    if not (solver is None or isinstance(solver, str) or hasattr(solver, "solve")):
        raise ModelError(f"solver must be a name or what SolverFactory returns, not {solver!r}.")
    solver, solver_options = portable(solver, solver_options or {})
    if solver is not None and solver_options:
        open_solver(solver, solver_options).check_options()
    cover = read_cover(sequence, start) if from_start else None
    if cover:
        sequence = replace(sequence, stages=with_bounds(sequence.stages, cover.start.bounds))
    problem = Problem(
        sequence.stages,
        sequence.labels,
        read_terminal(sequence, terminal),
        discounts,
        read_risks(sequence, risk),
        method,
        read_actions(sequence.stages, actions),
        solver,
        solver_options,
    )
    return Reading(problem, cover)


def check_positive(name: str, value: object) -> None:
    if value is not None and (
        not isinstance(value, Real) or isinstance(value, bool) or not float(value) > 0
    ):
        raise ModelError(f"{name} must be a positive number, not {value!r}.")


def read_terminal(sequence: StageSequence, terminal: Any) -> Terminal | None:
    last = sequence.stages[-1]
    if sequence.endless:
        if not (terminal is None or (isinstance(terminal, Real) and terminal == 0)):
            raise ModelError("An endless problem has no terminal term.")
        return None
    if terminal is None and sequence.last_has_expression("terminal"):
        warn("The Expression 'terminal' is not used. Pass it as terminal=, or pass terminal=0.")
    if not isinstance(terminal, Solution):
        term = sequence.function_of_last_state(0 if terminal is None else terminal, "terminal")
        return TerminalTerm(last.sense * term, last)
    first = terminal._problem.stages[0]
    if state_kinds(first) != state_kinds(last) or first.sense != last.sense:
        raise ModelError(
            f"A Solution as terminal needs the same sense and States; it has {state_kinds(first)}, "
            f"and the last stage {state_kinds(last)}."
        )
    if terminal._solved.start is None:  # or else its bounds are what that start can reach
        check_clipped_into(last, first)
    for law in terminal._problem.previous[0]:
        own = next((other for other in last.laws if other.name == law.name), None)
        if own and terminal._problem.endless and not np.array_equal(own.outcomes, law.outcomes):
            raise ModelError(
                f"The terminal Solution remembers other outcomes of '{law.name}' than the last "
                "stage has."
            )
    return TerminalSolution(terminal._solved, last.state_names)


def read_risks(sequence: StageSequence, risk: object) -> tuple[CVaR | None, ...]:
    if not isinstance(risk, Mapping):
        return (checked_risk(risk),) * len(sequence.labels)
    known, risks = StageLabels(sequence.labels), dict[int, CVaR | None]()
    for label, own in risk.items():
        if (t := known.position(label)) in risks:
            raise ModelError(f"risk names stage {label!r} twice.")
        risks[t] = checked_risk(own)
    return tuple(risks.get(t) for t in range(len(sequence.labels)))
