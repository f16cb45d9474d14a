"""Make sure that no feasible decision looks up an entry that its Param lacks.

Every route takes such a lookup for infeasible, so a key that was forgotten would change the
optimum unseen. Where the bounds allow one, a probe of the stage is solved at its nodes: it has the
same constraints, with the gaps in the tables filled, and it gains from each gap that it finds.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..algebra.evaluation import evaluate
from ..algebra.term import (
    COMPARISONS,
    ZERO,
    Term,
    add,
    call,
    fold,
    lookup,
    rebuild,
    substitute,
    symbol,
    walk,
)
from ..algebra.whole import whole_terms
from ..backends.base import Want
from ..backends.futures import NodeValues
from ..common.arrays import Floats
from ..common.errors import ModelError, readable, warn
from ..execution.sweep import Extra
from ..grids import Grid
from ..stage.family import Family, Member, template
from ..stage.model import Stage, is_internal
from ..transformations.domains import when_taken
from .bellman import Bellman
from .problem import Problem
from .sharing import families
from .terminal import TerminalTerm

_NUMBERS_AT_ONCE = 4_000_000
_MOST_STATES = 1_000_000
_ROUNDED = (*COMPARISONS, "floor", "ceil")

Fill = Callable[[tuple[float, float]], float]  # from a table's span to what stands in its gaps


class _Gap(NamedTuple):
    """`is_hit` is 1 where the lookup is needed and finds nothing."""

    lookup: Term
    is_hit: Term


def check_entries(problem: Problem, grids: Sequence[Grid]) -> None:
    """A linear-convex problem needs no grids."""
    for times, ending in _doubts(problem):
        if not problem.is_convex:
            _check(problem, grids, times, ending)
            continue
        for t in sorted({problem.stages[t]: t for t in reversed(times)}.values()):
            _check_outcomes(problem.stages[t], problem.labels[t])


def may_lack_entries(problem: Problem) -> bool:
    return any(_doubts(problem))


def _doubts(problem: Problem) -> Iterator[tuple[list[int], list[Term]]]:
    """The stages in doubt; then the last one with the terminal term, if that is."""
    listed = {name for own in problem.actions for name in own}
    stages = list(dict.fromkeys(problem.stages))
    doubtful: dict[Family | Stage, bool] = {
        stage: _is_doubtful(stage, _roots(stage), listed)
        for stage in stages
        if not isinstance(stage, Member)
    }
    for family, members in families(stages).items():
        doubtful[family] = any(term.table for term in walk(_roots(family.symbolic))) and (
            _is_doubtful(whole := template(members).stage, _roots(whole), listed)
        )
    if any(doubtful.values()):
        yield [t for t, stage in enumerate(problem.stages) if doubtful[_owner(stage)]], []
    if isinstance(problem.terminal, TerminalTerm) and _lookups([problem.terminal.cost]):
        last = problem.stages[-1]
        after = {v.name: symbol(y.name) for v, y in zip(last.states, last.next_states, strict=True)}
        ending = substitute([problem.terminal.cost], after)
        if _is_doubtful(last, ending, listed):
            yield [len(problem) - 1], ending


def _owner(stage: Stage) -> Family | Stage:
    return stage.family if isinstance(stage, Member) else stage


def _roots(stage: Stage) -> list[Term]:
    return [stage.cost, *(row.body for row in stage.constraints)]


def _lookups(roots: Sequence[Term]) -> list[Term]:
    return [term for term in walk(roots) if term.table and term.table.is_partial]


def _is_doubtful(stage: Stage, roots: Sequence[Term], listed: Collection[str]) -> bool:
    """Whether the bounds and the outcomes alone leave room for a key that is missing."""
    if not (lookups := _lookups(roots)):
        return False
    variables, samples = (*stage.states, *stage.decisions), stage.domain.samples
    indices = [index for term in lookups for index in term.args]
    _check_discrete(lookups, {v.name for v in variables if not v.integer} - set(listed))
    integers = {name for name, own in samples.items() if not (own % 1).any()}
    whole = whole_terms(indices, integers | {v.name for v in variables if v.integer})
    spans = stage.domain.ranges(indices)

    def is_sure(term: Term) -> bool:
        assert term.table
        if term.symbols <= samples.keys():
            return not np.isnan(evaluate([term], samples, len(next(iter(samples.values()))))).any()
        return whole.issuperset(term.args) and term.table.covers([spans[own] for own in term.args])

    return not all(map(is_sure, lookups))


def _check_discrete(lookups: Sequence[Term], continuous: Collection[str]) -> None:
    def cause(term: Term, args: list[str]) -> str:
        if term.name in continuous:
            return term.name
        return "" if term.op in _ROUNDED else max(args, default="")

    for term, name in zip(lookups, fold(lookups, cause), strict=True):
        if name:
            name = name.partition("[")[2][:-1] if is_internal(name) else name
            raise ModelError(
                f"'{name}' is continuous, so it cannot be an index, as it is in {term}. Declare it "
                "within=pyo.Integers, round it by pyo.floor, or interpolate by pyo.Piecewise."
            )


def _filled(roots: Sequence[Term], fill: Fill) -> list[Term]:
    def visit(term: Term, args: list[Term]) -> Term:
        if term.table is None or not term.table.is_partial:
            return rebuild(term, args)
        return lookup(term.table.filled(fill(term.table.span())), args)

    return fold(roots, visit)


def _gaps(roots: Sequence[Term], fill: Fill) -> Iterator[_Gap]:
    """The inner of two nested lookups comes first."""
    taken = when_taken(roots, set())
    for term in _lookups(roots):
        assert term.table
        is_needed, *indices = _filled([taken[term], *term.args], fill)
        is_missing = 1 - lookup(term.table.presence, indices)
        yield _Gap(
            Term("lookup", tuple(indices), table=term.table),
            call("if", is_needed, is_missing, ZERO),
        )


def _probe(stage: Stage, ending: Sequence[Term], fill: Fill) -> Stage:
    bodies = _filled([row.body for row in stage.constraints], fill)
    rows = [replace(row, body=body) for row, body in zip(stage.constraints, bodies, strict=True)]
    gain = add(gap.is_hit for gap in _gaps(ending or _roots(stage), fill))
    return replace(stage, constraints=tuple(rows), cost=-gain, reports={})


def _probes(stages: Collection[Stage], ending: Sequence[Term], fill: Fill) -> dict[Stage, Stage]:
    """Members of a family stay so, to share their programs."""
    found: dict[Stage, Stage] = {}
    probed: dict[Family, Family] = {}
    for stage in stages:
        if not isinstance(stage, Member):
            found[stage] = _probe(stage, ending, fill)
            continue
        if (family := stage.family) not in probed:
            probed[family] = Family(_probe(family.symbolic, ending, fill), family.sides)
        found[stage] = stage.moved_to(probed[family], stage.numbers)
    return found


def _check(
    problem: Problem, grids: Sequence[Grid], times: Sequence[int], ending: Sequence[Term]
) -> None:
    """Of the stages' own terms, or else of the terms in `ending`."""
    stages = dict.fromkeys(problem.stages[t] for t in times)
    symbolic = (own.symbolic if isinstance(own, Family) else own for own in map(_owner, stages))
    is_in_rows = any(_lookups(_roots(own)[1:]) for own in dict.fromkeys(symbolic))
    fills: list[Fill] = [max, min] if is_in_rows else [max]
    for fill in fills:
        probes = _probes(stages, ending, fill)
        probing = replace(
            problem,
            stages=tuple(probes.get(stage, stage) for stage in problem.stages),
            risks=(None,) * len(problem),
            asked_method=problem.method,
        )
        try:
            operators = probing.operators
        except ModelError:
            warn(
                "Some Param lacks entries that its index might reach, and it cannot be checked "
                "whether a feasible decision does. Such a decision counts as infeasible."
            )
            return
        ends = {t: (grids[t], grids[problem.after(t)]) for t in times}
        distinct = {(operators[t], *map(_key, ends[t])): t for t in reversed(times)}
        for t in sorted(distinct.values()):
            _look(operators[t], *ends[t], problem.labels[t], ending or problem.stages[t], fill)


def _key(grid: Grid) -> Hashable:
    return tuple(axis.tobytes() for axis in grid.axes)


def _check_outcomes(stage: Stage, label: Hashable) -> None:
    """In a linear-convex stage, only the noise can be an index."""
    samples = stage.domain.samples
    gaps = [gap for gap in _gaps(_roots(stage), max) if gap.is_hit.symbols <= samples.keys()]
    for row in zip(*samples.values(), strict=True):
        _refuse_any(gaps, dict(zip(samples, row, strict=True)), label)


def _look(
    operator: Bellman,
    nodes: Grid,
    ahead: Grid,
    label: Hashable,
    written: Stage | Sequence[Term],
    fill: Fill,
) -> None:
    future = operator.free_future(ahead)
    states = _with_every_integer(nodes, operator.stage).points()
    for part in np.array_split(states, 1 + len(states) * operator.width // _NUMBERS_AT_ONCE):
        values = operator.apply(part, future, label).values.min(axis=1) if len(part) else part[:0]
        if values.min(initial=0) < 0:
            gaps = list(_gaps(_roots(written) if isinstance(written, Stage) else written, fill))
            for point in _best_points(operator, part[values.argmin()], future, label):
                _refuse_any(gaps, point, label)


def _with_every_integer(grid: Grid, stage: Stage) -> Grid:
    """Queries and simulations come to those that a grid leaves out, too."""
    pairs = list(zip(grid.axes, stage.states, strict=True))
    if math.prod(np.ptp(own) + 1 if v.integer else len(own) for own, v in pairs) > _MOST_STATES:
        return grid
    axes = (np.arange(own[0], own[-1] + 1) if v.integer else own for own, v in pairs)
    return replace(grid, axes=tuple(axes))


def _best_points(
    operator: Bellman, state: Floats, future: NodeValues, label: Hashable
) -> Iterator[dict[str, float]]:
    """The state, the decisions and the noise, for each outcome that can happen."""
    stage, outcomes = operator.stage, operator.stage.outcomes
    costs = operator.apply(state[None], future, label, Extra.PATHS).costs
    assert costs is not None
    can_happen, names = iter(np.isfinite(costs[0])), [own.name for own in stage.decisions]
    for case in operator.cases.all:
        noise = outcomes.values[case.outcomes]
        parameters = np.concatenate([state, case.parameters(noise)])[None]
        program, answers = operator.run(case, parameters, future, Want.VARIABLES, label)
        [leaves] = operator.per_leaf(program, [*map(symbol, names)], parameters, answers.variables)
        for decisions, row in zip(leaves, noise, strict=True):
            if next(can_happen):
                symbols = *stage.state_names, *names, *outcomes.members
                yield dict(zip(symbols, (*state, *decisions, *row), strict=True))


def _refuse_any(gaps: Sequence[_Gap], point: Mapping[str, float], label: Hashable) -> None:
    for gap in gaps:
        is_hit, *key = evaluate([gap.is_hit, *gap.lookup.args], point, 1)[0]
        if is_hit > 0:
            assert gap.lookup.table
            shown = (name for name in point if not is_internal(name))
            where = ", ".join(f"{name}={readable(point[name])}" for name in shown)
            raise ModelError(
                f"{gap.lookup.table.shown([*map(readable, key)])} has no finite value, and stage "
                f"{label!r} can look it up, at {where}. Add the entry, give the Param a default=, "
                "or rule that out by a constraint or a bound."
            )
