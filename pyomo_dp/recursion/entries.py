"""Make sure that no feasible decision looks up an entry that its Param lacks.

Every route takes such a lookup for infeasible, so a key that was forgotten would change the
optimum unseen. Where the bounds allow one, a probe of the stage is solved at its nodes: it has the
same constraints, with the gaps in the tables filled, and it gains from each gap that it finds.
No grid shows all that happens between its nodes, so a solution probes the states of queries too.
"""

from __future__ import annotations

import contextlib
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
from ..common.distinct import distinct_rows
from ..common.errors import ModelError, readable, warn
from ..execution.sweep import Extra
from ..grids import Grid, Nodes
from ..stage.family import Family, Member, template
from ..stage.model import Stage, is_internal
from ..transformations.domains import when_taken
from .bellman import Bellman
from .problem import Problem
from .sharing import families
from .terminal import TerminalTerm

_NUMBERS_AT_ONCE = 4_000_000
_MOST_STATES = 1_000_000
_SAMPLES = 4097  # along a continuous State, to find where a term that rounds it jumps
_ROUNDED = (*COMPARISONS, "floor", "ceil")

Fill = Callable[[tuple[float, float]], float]  # from a table's span to what stands in its gaps


class _Gap(NamedTuple):
    """`is_hit` is 1 where the lookup is needed and finds nothing."""

    lookup: Term
    is_hit: Term


class _Probe(NamedTuple):
    """The operator of one stage's probe. It is of the stage's own terms, or else of `ending`."""

    operator: Bellman
    stage: Stage
    label: Hashable
    ending: Sequence[Term]
    fill: Fill

    @property
    def roots(self) -> Sequence[Term]:
        return self.ending or _roots(self.stage)

    def look(self, states: Floats, ahead: Nodes) -> None:
        operator, label, future = self.operator, self.label, self.operator.free_future(ahead)
        height = 1 + _NUMBERS_AT_ONCE // operator.width
        for top in range(0, len(states), height):
            part = states[top : top + height]
            values = operator.apply(part, future, label).values.min(axis=1)
            if values.min() < 0:
                gaps = list(_gaps(self.roots, self.fill))
                for point in _best_points(operator, part[values.argmin()], future, label):
                    _refuse_any(gaps, point, label)


class QueryProbes:
    """For states that are no nodes. `times` are the stages in which a key might be missed."""

    def __init__(self, problem: Problem) -> None:
        self._probes: dict[int, list[_Probe]] = {}
        for times, ending in () if problem.is_convex else _doubts(problem):
            with contextlib.suppress(ModelError):  # the solve has warned that there is no check
                for t, probe in _probes(problem, times, ending):
                    self._probes.setdefault(t, []).append(probe)
        self.times = self._probes.keys()

    def check(self, t: int, states: Floats, ahead: Nodes) -> None:
        first, _ = distinct_rows(states)
        for probe in self._probes[t]:
            probe.look(states[first], ahead)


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


def _probed(stage: Stage, ending: Sequence[Term], fill: Fill) -> Stage:
    bodies = _filled([row.body for row in stage.constraints], fill)
    rows = [replace(row, body=body) for row, body in zip(stage.constraints, bodies, strict=True)]
    gain = add(gap.is_hit for gap in _gaps(ending or _roots(stage), fill))
    return replace(stage, constraints=tuple(rows), cost=-gain, reports={})


def _all_probed(
    stages: Collection[Stage], ending: Sequence[Term], fill: Fill
) -> dict[Stage, Stage]:
    """Members of a family stay so, to share their programs."""
    found: dict[Stage, Stage] = {}
    probed: dict[Family, Family] = {}
    for stage in stages:
        if not isinstance(stage, Member):
            found[stage] = _probed(stage, ending, fill)
            continue
        if (family := stage.family) not in probed:
            probed[family] = Family(_probed(family.symbolic, ending, fill), family.sides)
        found[stage] = stage.moved_to(probed[family], stage.numbers)
    return found


def _probes(
    problem: Problem, times: Sequence[int], ending: Sequence[Term]
) -> Iterator[tuple[int, _Probe]]:
    """Raises a ModelError if no route takes them."""
    stages = dict.fromkeys(problem.stages[t] for t in times)
    symbolic = (own.symbolic if isinstance(own, Family) else own for own in map(_owner, stages))
    is_in_rows = any(_lookups(_roots(own)[1:]) for own in dict.fromkeys(symbolic))
    fills: list[Fill] = [max, min] if is_in_rows else [max]
    for fill in fills:
        probed = _all_probed(stages, ending, fill)
        operators = replace(
            problem,
            stages=tuple(probed.get(stage, stage) for stage in problem.stages),
            risks=(None,) * len(problem),
            asked_method=problem.method,
        ).operators
        for t in times:
            yield t, _Probe(operators[t], problem.stages[t], problem.labels[t], ending, fill)


def _check(
    problem: Problem, grids: Sequence[Grid], times: Sequence[int], ending: Sequence[Term]
) -> None:
    try:
        probes = list(_probes(problem, times, ending))
    except ModelError:
        warn(
            "Some Param lacks entries that its index might reach, and it cannot be checked "
            "whether a feasible decision does. Such a decision counts as infeasible."
        )
        return
    done: set[Hashable] = set()
    for t, probe in probes:
        nodes, ahead = grids[t], grids[problem.after(t)]
        if (key := (probe.operator, _key(nodes), _key(ahead))) not in done:
            done.add(key)
            probe.look(_with_every_index(nodes, probe).points(), ahead)


def _key(grid: Grid) -> Hashable:
    return tuple(axis.tobytes() for axis in grid.axes)


def _check_outcomes(stage: Stage, label: Hashable) -> None:
    """In a linear-convex stage, only the noise can be an index."""
    samples = stage.domain.samples
    gaps = [gap for gap in _gaps(_roots(stage), max) if gap.is_hit.symbols <= samples.keys()]
    for row in zip(*samples.values(), strict=True):
        _refuse_any(gaps, dict(zip(samples, row, strict=True)), label)


def _with_every_index(grid: Grid, probe: _Probe) -> Grid:
    """With the whole numbers that it leaves out, and both sides of a continuous State's jumps."""
    pairs = list(zip(grid.axes, probe.stage.states, strict=True))
    if math.prod(np.ptp(own) + 1 if v.integer else len(own) for own, v in pairs) > _MOST_STATES:
        return grid
    axes = [np.arange(own[0], own[-1] + 1) if v.integer else own for own, v in pairs]
    for k, (ticks, state) in enumerate(pairs):
        finer = axes[k] if state.integer else _with_jumps(ticks, state.name, probe.roots)
        if math.prod(map(len, axes)) // len(axes[k]) * len(finer) <= _MOST_STATES:
            axes[k] = finer
    return replace(grid, axes=tuple(axes))


def _with_jumps(ticks: Floats, state: str, roots: Sequence[Term]) -> Floats:
    """Those of the terms that round or compare this State alone."""
    steps = [term for term in walk(roots) if term.op in _ROUNDED and term.symbols == {state}]
    if not steps:
        return ticks
    samples = np.linspace(ticks[0], ticks[-1], _SAMPLES)
    levels = evaluate(steps, {state: samples}, _SAMPLES)
    before = np.flatnonzero((np.diff(levels, axis=0) != 0).any(axis=1))
    return np.union1d(ticks, samples[[*before, *(before + 1)]])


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
