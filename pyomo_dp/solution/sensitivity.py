"""How the value moves with the state, and with the constraints."""

from __future__ import annotations

import numpy as np

from ..backends.base import Want
from ..common.arrays import Floats
from ..common.errors import ModelError, SolverError
from ..grids import Grid
from ..modelling.risk import adjusted
from ..recursion.bellman import Extra
from ..recursion.problem import Problem
from ..recursion.solved import Solved
from ..recursion.start import bounds_of
from ..stage.model import is_internal
from .diagnosis import Seen
from .infeasibility import infeasible_state
from .situations import Situations

_SHARP_SLOPES = Extra.SLOPES | Extra.SHARP
# Shares of the way to the middle: for the simplex, and for an interior-point method, which needs
# a longer step to tell. A state is on the edge if its slope then changes by this share.
_SHORT_STEP, _LONG_STEP, _SAME_SLOPE = 1e-6, 1e-4, 1e-3
_DIFFERENCE_STEP = 1e-4  # of a State's range


def slopes(solved: Solved, t: int, states: Floats, memory: int) -> Floats:
    """From the duals where there are any, and otherwise by differences. NaN where infeasible."""
    by_duals = solved.problem.method == "convex"
    sweep = solved.sweep(t, states, _SHARP_SLOPES if by_duals else Extra.NOTHING)
    values = sweep.values[:, memory]
    found = sweep.slopes[:, memory] if by_duals else np.full(states.shape, np.nan)
    if by_duals:
        inside = solved.sweep(t, _inwards(solved, t, states, memory), _SHARP_SLOPES)
        on_edge = ~np.isclose(found, inside.slopes[:, memory], rtol=_SAME_SLOPE, atol=0)
        on_edge &= np.isfinite(inside.values[:, [memory]])
        found = np.where(on_edge.any(axis=1, keepdims=True), inside.slopes[:, memory], found)
    found[np.isinf(values)] = np.nan
    for axis in range(states.shape[1]):
        rows = np.isfinite(values) & np.isnan(found[:, axis])
        if rows.any():
            found[rows, axis] = _difference(solved, t, states[rows], memory, values[rows], axis)
    return found


def _inwards(solved: Solved, t: int, states: Floats, memory: int) -> Floats:
    """On the edge of the feasible states, duals can be any amount too steep; just inside they
    give the one-sided slope."""
    table = solved.tables[t]
    lower, upper = bounds_of(solved.problem.stages[t].states)
    feasible = table.nodes.points()[np.isfinite(table.values[memory])]
    towards = (feasible.mean(axis=0) if len(feasible) else (lower + upper) / 2) - states
    step = _SHORT_STEP if solved.problem.operators[t].route.gives_vertices else _LONG_STEP
    return states + step * towards


def _difference(
    solved: Solved, t: int, states: Floats, memory: int, values: Floats, axis: int
) -> Floats:
    """Central where both sides are feasible. The local method's value has steps and ripples
    within a cell, so there the step is a cell."""
    stage, nodes = solved.problem.stages[t], solved.tables[t].nodes
    state, here = stage.states[axis], states[:, axis]
    step = np.full(len(states), _DIFFERENCE_STEP * (state.upper - state.lower))
    if (
        solved.problem.method == "local"
        and isinstance(nodes, Grid)
        and len(ticks := nodes.axes[axis]) > 1
    ):
        step = np.diff(ticks)[np.clip(np.searchsorted(ticks, here) - 1, 0, len(ticks) - 2)]
    ends = []
    for there in (here - step, here + step):
        moved = states.copy()
        if state.name in stage.turns:
            moved[:, axis] = state.lower + (there - state.lower) % (state.upper - state.lower)
        else:
            moved[:, axis] = there = np.clip(there, state.lower, state.upper)
        solved.check_entries(t, moved)
        found = solved.sweep(t, moved).values[:, memory]
        ends.append(np.where(np.isfinite(found), [there, found], [here, values]))
    run, rise = ends[1] - ends[0]
    return np.divide(rise, run, out=np.full(len(run), np.nan), where=run > 0)


def check_has_duals(problem: Problem) -> None:
    if problem.method == "local":
        raise ModelError(
            "The local method's programs are not convex, and have no duals. Use marginal(), or "
            "marginals=True in a simulation."
        )


def duals(
    solved: Solved, t: int, state: Floats, memory: int, seen: Situations | None
) -> dict[str, float]:
    """The cost of raising each constraint's bound, in every outcome at once."""
    problem, operator = solved.problem, solved.problem.operators[t]
    outcomes, cases = operator.stage.outcomes, operator.cases
    check_has_duals(problem)
    if seen and cases.coupled:
        raise ModelError(
            "The risk ties the observed outcomes together, so duals() takes no noise=."
        )
    chances = cases.mix[memory][cases.mix[memory] > 0]
    chosen = [case for case, chance in zip(cases.all, cases.mix[memory], strict=True) if chance]
    outcome = None
    if seen:
        outcome = Seen(int(outcomes.combine(seen.index, outcomes.seen)[0]), seen.noise[0])
        chances, chosen = np.ones(1), [cases.branch(*outcomes.conditional(memory, outcome.signal))]
    names = list(dict.fromkeys(row.name for row in operator.stage.constraints))
    place = {name: position for position, name in enumerate(names)}
    values, table = np.empty(len(chosen)), np.zeros((len(chosen), len(names)))
    for position, case in enumerate(chosen):
        noise = outcomes.values[case.outcomes]
        noise = np.where(outcomes.is_seen, seen.noise, noise) if seen else noise
        parameters = np.concatenate([state, case.parameters(noise)])[None]
        program, answers = operator.run(
            case, parameters, solved.future(t), Want.DUALS | Want.SHARP, problem.labels[t]
        )
        values[position] = answers.values[0]
        for row, dual in zip(program.rows, answers.duals[0], strict=True):
            if not is_internal(name := row.name.removeprefix(f"#{row.scope}.")):
                table[position, place[name]] += dual
    if np.isinf(values).any():
        raise infeasible_state(solved, t, state, memory, outcome)
    if np.isnan(table).any():
        raise SolverError(f"'{operator.route}' gives no duals. Solve with another solver.")
    return dict(
        zip(names, (adjusted(operator.risk, values, chances) @ table).tolist(), strict=True)
    )
