"""Turn the arguments of `dp.solve` into a checked Problem and its grids, before any solving."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..common import limits
from ..common.errors import ModelError, listing, unknown_name, warn
from ..grids import Grid, make_grid
from ..modelling.risk import CVaR, checked_risk
from ..recursion.problem import Problem
from ..recursion.reach import whole_box
from ..recursion.solved import TerminalSolution
from ..recursion.start import Reach, Start, reach_from, with_bounds, with_margins
from ..recursion.terminal import Terminal, TerminalTerm
from ..solution.solution import Solution
from ..solvers.registry import portable
from ..stage.clipping import check_clipped_into
from ..stage.markov import previous_laws
from ..stage.model import Variable
from ..stage.query import read_state
from ..stage.sequence import StageSequence, read_stages, state_kinds
from .actions import read_actions
from .discounts import read_discounts


class Cover(NamedTuple):
    """A start, and what it can reach."""

    start: Start
    reach: Reach


def read_cover(sequence: StageSequence, start: object) -> Cover:
    stages, labels = sequence.stages, sequence.labels
    before = stages[-1] if sequence.endless else None
    previous = previous_laws(stages[0].outcomes.markov, before, labels[0])
    state, memory = read_state(stages[0], previous, start)
    reach = reach_from(stages, sequence.endless, np.array([state, state]))
    for t, box in enumerate(reach.boxes):
        unbounded = np.array(stages[0].state_names)[~np.isfinite(box).all(axis=0)]
        if len(unbounded):
            when = "in an endless horizon" if sequence.endless else f"after stage {labels[t - 1]!r}"
            raise ModelError(
                f"From this start, no limit was found to {listing(map(repr, unbounded.tolist()))} "
                f"{when}. Give the State finite bounds, or bound the variables that move it."
            )
    everything = np.vstack([*reach.boxes, *with_margins(stages, sequence.endless, state)])
    bounds = np.array([everything.min(axis=0), everything.max(axis=0)])
    return Cover(Start(state, memory, stages, bounds), reach)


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
    if not (solver is None or isinstance(solver, str) or hasattr(solver, "solve")):
        raise ModelError(f"solver must be a name or what SolverFactory returns, not {solver!r}.")
    solver, solver_options = portable(solver, solver_options or {})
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


def read_grids(problem: Problem, grid: Any, cover: Cover | None = None) -> list[Grid]:
    """One for each stage, and one more for the terminal term."""
    stages = list(cover.start.written if cover else problem.stages)
    all_states = [stage.states for stage in stages]
    if not problem.endless:
        all_states.append(stages[-1].terminal_states)
        stages.append(stages[-1])
    built: dict[tuple[Variable, ...], Grid] = {}
    grids = []
    for t, (stage, states) in enumerate(zip(stages, all_states, strict=True)):
        if cover or callable(grid) or states not in built:
            spec, box = grid(t) if callable(grid) else grid, cover.reach.boxes[t] if cover else None
            built[states] = make_grid(spec, states, stage.turns, box)
        grids.append(built[states])
    stored = sum(
        len(own) * len(stage.outcomes.probabilities)
        for own, stage in zip(grids, stages, strict=True)
    )
    limits.check(
        stored, limits.STORED_VALUES, "Values over all stages", "Use fewer nodes or stages."
    )
    _check_terminal_covers(problem, grids[-1])
    return grids


def corner_grids(problem: Problem) -> list[Grid]:
    """As from `grid=2`, but for any number of states. There may be too many nodes to count."""
    grids = [whole_box(problem, t) for t in range(problem.table_count)]
    _check_terminal_covers(problem, grids[-1])
    return grids


def _check_terminal_covers(problem: Problem, grid: Grid) -> None:
    terminal = problem.terminal
    box = np.array([grid.lower, grid.upper])
    if isinstance(terminal, TerminalSolution) and not terminal.covers(box):
        raise ModelError(
            "The terminal Solution covers only what its start= can reach, and the last grid is "
            "wider than that. Solve it without start=."
        )


def check_positive(name: str, value: object) -> None:
    if value is not None and (
        not isinstance(value, Real) or isinstance(value, bool) or not float(value) > 0
    ):
        raise ModelError(f"{name} must be a positive number, not {value!r}.")


def check_refinable(problem: Problem, has_start: bool) -> None:
    if problem.is_average:
        raise ModelError(
            "tolerance= does not go with the long-run average. Give grid=, or a discount below 1."
        )
    if not problem.is_convex:
        raise ModelError(
            "tolerance= needs a linear-convex model, since only then is there a lower bound; this "
            f"one is {problem.classification}. Give grid= instead."
        )
    if problem.method != "convex":
        raise ModelError("tolerance= goes with the convex method. Leave out method= and actions=.")
    if not has_start and len(problem.stages[0].states) > 2:
        raise ModelError(
            "With more than two states, tolerance= needs start=, the state to certify."
        )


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
    for label in risk.keys() - set(sequence.labels):
        raise unknown_name("stage", label, sequence.labels)
    return tuple(checked_risk(risk.get(label)) for label in sequence.labels)
