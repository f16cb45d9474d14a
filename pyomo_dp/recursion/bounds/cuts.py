"""Lower bounds for linear-convex problems, by a recursion of cuts.

If L is below the next stage's value, then T L is convex and below this stage's, and so is each of
its tangent planes. Where T L is infinite there is a wall instead.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from ...algebra.term import ZERO, Term, add, symbol
from ...backends.futures import Cuts, Future, NodeValues
from ...common.arrays import Floats
from ...common.errors import SolverError
from ...execution.run import Run
from ...grids import Scatter
from ...numerics.sizes import LEAST_MOVE, typical
from ...stage.model import Constraint, Stage
from ..bellman import Bellman, Extra, Sweep
from ..operators import convex_operator, route_for
from ..problem import Problem
from ..terminal import planes_through
from .walls import floors, more_walls, own_bounds

STEEPEST = 1e7  # rise of a cut across the domain, relative to the values
_CROSSING = 1e-6  # relative, by which bounds may cross
_PATIENCE = 10  # sweeps round an endless cycle that gain next to nothing
# Shares of the gap: what a sweep must gain, and what all later ones might, for them to go on.
_LEAST_GAIN, _LEAST_ROOM = 0.005, 0.02
_CLOSED = 1e-8  # a relative gap


def check_order(lower: float, upper: float, resolution: float) -> None:
    """Refuse bounds that cross by more than the accuracy of the values that they come from.
    `resolution` is the size below which those count as zero."""
    if lower - upper > _CROSSING * abs(upper) + resolution:
        raise SolverError(
            f"The bounds cross ({lower:.9g} and {upper:.9g}, as costs), so the solver was not "
            "accurate on this model. Try another solver."
        )


def lower_bounds(problem: Problem, tables: Sequence[NodeValues], run: Run) -> list[Cuts]:
    """Cuts at the nodes of each table."""
    if problem.terminal is None:
        return _endless_lower_bounds(problem, tables, run)
    cuts = [problem.terminal.cuts(tables[-1].nodes.points())]
    for t in reversed(range(len(problem))):
        cuts.append(tangents(problem, t, tables[t].nodes.points(), cuts[-1], run))
        _check_below(cuts[-1], tables[t], run.tally.resolution)
    return cuts[::-1]


def _check_below(cuts: Cuts, table: NodeValues, resolution: float) -> None:
    states = table.nodes.points()
    for memory, upper in enumerate(table.values):
        if len(cuts.planes[memory]) and np.isfinite(upper).any():
            lower = cuts.at(memory, states)
            worst = (lower - upper).argmax()
            # A slope's rounding, carried across the whole domain, is no fault.
            check_order(lower[worst], upper[worst], resolution + _CROSSING * table.largest)


def tangents(
    problem: Problem, t: int, states: Floats, future: Future, run: Run, known: Cuts | None = None
) -> Cuts:
    """The `known` cuts of stage t, and those at the states."""
    operator, label = problem.convex_operators[t], problem.labels[t]
    memories, nothing = len(operator.cases.mix), np.empty((0, states.shape[1] + 1))
    known = known or Cuts((nothing,) * memories, (own_bounds(problem, t),) * memories)
    if isinstance(future, Cuts) and not all(map(len, future.planes)):
        return known
    sweep = with_slopes(operator, states, future, run, label)
    finite = np.isfinite(sweep.values)
    lower, upper = np.array([state.bounds for state in operator.stage.states]).T
    largest = np.abs(sweep.values[finite]).max(initial=0) + sweep.tally.resolution / LEAST_MOVE
    usable = finite & (np.abs(sweep.slopes) @ (upper - lower) <= STEEPEST * largest)
    planes = [
        distinct(
            np.vstack([own, planes_through(states[use], values[use], slopes[use])]), lower, upper
        )
        for own, use, values, slopes in zip(
            known.planes, usable.T, sweep.values.T, sweep.slopes.swapaxes(0, 1), strict=True
        )
    ]
    if not isinstance(future, Cuts):
        return Cuts(
            tuple(own if len(own) else np.zeros((1, nothing.shape[1])) for own in planes),
            known.walls,
        )
    walls = known.walls
    if not finite.all():
        walls = more_walls(operator, states[~finite.all(axis=1)], future, walls, run, label)
    if not all(map(len, planes)):
        lowest = np.nan_to_num(floors(operator, states[0], future, label), posinf=0)
        flat = np.column_stack([np.zeros((memories, len(lower))), lowest])
        planes = [own if len(own) else floor[None] for own, floor in zip(planes, flat, strict=True)]
    return Cuts(tuple(planes), walls)


def with_slopes(
    operator: Bellman, states: Floats, future: Future, run: Run, label: Hashable
) -> Sweep:
    """A solver that has duals may lack some, as CPLEX does for quadratic rows. Then the default
    solver gives the cuts."""
    route = operator.route
    if route.solver is not None and not route.solvers(route.kind)[0].gives_duals:
        raise SolverError(
            f"Lower bounds need duals, and '{route}' gives none. Use another solver, or leave "
            "solver= out."
        )
    sweep = run.sweep(operator, Scatter(states), future, label, Extra.SLOPES)
    if not route.uses_pyomo or not np.isnan(sweep.slopes[np.isfinite(sweep.values)]).any():
        return sweep
    default = operator.for_stage(operator.stage, route_for(operator.stage, "convex", operator.risk))
    return run.sweep(default, Scatter(states), future, label, Extra.SLOPES)


def distinct(planes: Floats, lower: Floats, upper: Floats) -> Floats:
    """The planes in their order, without those that repeat an earlier one over this box but for
    rounding."""
    slopes = planes[:, :-1]
    heights = np.column_stack([slopes * (upper - lower), planes[:, -1] + slopes @ lower])
    scale = np.exp2(np.frexp(np.abs(heights).max(axis=1, initial=0))[1])[:, None]
    keys = np.ascontiguousarray((heights / scale).round(12) * scale + 0.0)
    return planes[np.sort(np.unique(keys.view(f"V{keys.shape[1] * 8}"), return_index=True)[1])]


def bare_operator(stage: Stage, stays: bool, size: float = 0) -> Bellman:
    """If the state `stays`, this evaluates the future itself. Otherwise it takes a slope g for its
    state, and gives the least of future(y) - g . y."""
    pairs = [
        (symbol(x.name), symbol(y.name))
        for x, y in zip(stage.states, stage.next_states, strict=True)
    ]
    rows = [Constraint(f"#stay[{x}]", y - x, 0, 0) for x, y in pairs] if stays else []
    cost: Term = ZERO if stays else -add(x * y for x, y in pairs)
    states = stage.terminal_states if stays else stage.states
    after = tuple(
        replace(y, lower=x.lower, upper=x.upper)
        for x, y in zip(states, stage.next_states, strict=True)
    )
    bare = Stage(states, after, (), (), tuple(rows), cost)
    return convex_operator(bare, size)


def _endless_lower_bounds(problem: Problem, tables: Sequence[NodeValues], run: Run) -> list[Cuts]:
    """Sweep from a guess L. Once a cycle gives L' >= L - e everywhere, the fixed point is above
    L - e / (1 - b), with b the cycle's discount; and that lifts or lowers each stage's cuts.

    Every sweep thus gives true bounds. They need not improve each time, so the best are kept.
    """
    states = [table.nodes.points() for table in tables]
    conjugate = bare_operator(problem.stages[0], stays=False)
    factor, sizes = problem.cycle_discount, np.abs(tables[0].values)
    # Progress is judged at the nodes that pay no penalty.
    ordinary = sizes <= typical(sizes.ravel())
    upper = tables[0].values[ordinary].mean()

    def heights(cuts: Cuts) -> Floats:
        return np.array([cuts.at(memory, states[0]) for memory in range(len(ordinary))])[ordinary]

    cuts = {0: tangents(problem, 0, states[0], tables[problem.after(0)], run)}
    best: list[Cuts] = []
    best_height, idle, sagging = -np.inf, 0, states[0][:0]
    while idle < _PATIENCE:
        old = cuts[0]
        for t in reversed(range(len(problem))):
            known = (
                Cuts(tuple(own[:0] for own in cuts[t].planes), cuts[t].walls) if t in cuts else None
            )
            points = np.vstack([states[t], sagging]) if t == 0 else states[t]
            cuts[t] = tangents(problem, t, points, cuts[problem.after(t)], run, known)
        rises, places = [], []
        for planes, new, walls in zip(old.planes, cuts[0].planes, cuts[0].walls, strict=True):
            found = conjugate.apply(planes[:, :-1], Cuts((new,), (walls,)), 0, Extra.PATHS)
            rises.append(found.values[:, 0] - planes[:, -1])
            places.append(found.next_states[:, 0])
        rise = np.concatenate(rises).min()
        # Where the new cuts fall furthest below the old, all must be lowered. Cut there too.
        worst = np.vstack(places)[np.argsort(np.concatenate(rises))[: 1 + len(states[0]) // 20]]
        sagging = np.vstack([worst[np.isfinite(worst).all(axis=1)], sagging])[: 4 + len(states[0])]
        shift = rise / (1 - factor) if np.isfinite(rise) else 0.0
        height = heights(cuts[0]).mean() + factor * shift
        gained = height - best_height > _LEAST_GAIN * (upper - height)
        if height > best_height:
            lifts = (shift * problem.discount_from(t) for t in range(len(problem)))
            best, best_height = [_lifted(cuts[t], lift) for t, lift in enumerate(lifts)], height
        idle = 0 if gained else idle + 1
        room = factor * ((heights(cuts[0]) - heights(old)).max() - rise) / (1 - factor)
        if room <= _LEAST_ROOM * (upper - height) or upper - height <= _CLOSED * abs(upper):
            break
    return best


def _lifted(cuts: Cuts, lift: float) -> Cuts:
    planes = (np.column_stack([own[:, :-1], own[:, -1] + lift]) for own in cuts.planes)
    return Cuts(tuple(planes), cuts.walls)
