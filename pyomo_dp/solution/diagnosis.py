"""Why a state is infeasible: the outcome, and a smallest set of constraints in conflict."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import numpy as np

from ..algebra.evaluation import evaluate
from ..algebra.term import PARTIAL_OPERATIONS, ZERO, walk
from ..backends.base import Want
from ..backends.futures import Cuts, Future, NodeValues
from ..common.arrays import Floats
from ..common.errors import ModelError, SolverError, listing
from ..recursion.bellman import Bellman
from ..recursion.operators import route_for
from ..recursion.problem import Problem
from ..recursion.programs import anywhere
from ..stage.model import Constraint, Stage, Variable, is_internal
from ..transformations.cases import Case, Cases

T = TypeVar("T")


class Seen(NamedTuple):
    """An observed outcome, and the values of the noise that stood for it."""

    signal: int
    noise: Floats


@dataclass(frozen=True)
class Diagnosis:
    """`constraints` cannot all hold, with the variables in `bounds` kept within theirs, for the
    `outcomes` together; without any one of them they can. `needs_future` says that the conflict
    also involves which next states are feasible."""

    stage: Hashable
    state: dict[str, float]
    outcomes: tuple[str, ...] = ()
    constraints: tuple[str, ...] = ()
    bounds: tuple[str, ...] = ()
    needs_future: bool = False
    remark: str = ""
    # Whether the next stage's nodes may leave out feasible states that would do.
    _is_doubtful: bool = field(default=False, repr=False)

    def __str__(self) -> str:
        state = ", ".join(f"{name}={value:.10g}" for name, value in self.state.items())
        when = " when " + " or when ".join(self.outcomes) if any(self.outcomes) else ""
        parts = [f"constraint '{name}'" for name in self.constraints]
        if self.bounds:
            parts.append(f"the bounds of {listing(self.bounds)}")
        if self.needs_future:
            parts.append("the need for a feasible next state")
        conflict = f" In conflict: {listing(parts, 12)}." if parts else ""
        verdict = f"stage {self.stage!r} has no feasible action at {state}{when}."
        if self._is_doubtful:
            verdict = (
                f"no action of stage {self.stage!r} at {state}{when} leads to where the next grid "
                "is feasible."
            )
        return f"{verdict}{conflict} {self.remark}".strip()


def diagnose(
    problem: Problem,
    t: int,
    state: Floats,
    memory: int,
    future: Future,
    seen: Seen | None = None,
) -> Diagnosis | None:
    """None if the state is feasible. `seen` confines it to one observed outcome."""
    operator, label = problem.operators[t], problem.labels[t]
    stage, outcomes = operator.stage, operator.stage.outcomes
    cases = Cases(outcomes, operator.remembered, None)
    is_possible = cases.mix[memory] > 0
    if operator.weigher:
        is_possible &= operator.weigher.possible(state, cases)
    candidates = list(itertools.compress(cases.all, is_possible))
    if seen:
        candidates = [cases.branch(*outcomes.conditional(memory, seen.signal))]

    probe = _Probe(problem, t, state, seen)
    case = next((own for own in candidates if probe.fails(operator, own, future)), None)
    if case is None:
        return None

    def only(leaves: Sequence[int]) -> Case:
        return cases.branch(case.outcomes[list(leaves)], np.full(len(leaves), 1 / len(leaves)))

    def still_fails(leaves: Sequence[int]) -> bool:
        return bool(leaves) and probe.fails(operator, only(leaves), future)

    least = only(_needed(range(len(case.outcomes)), still_fails))
    noise, named = probe.noise(least), dict(zip(stage.state_names, state.tolist(), strict=True))
    found = Diagnosis(label, named, outcomes=tuple(map(outcomes.describe, noise)))
    if undefined := _undefined(stage, state, noise):
        return replace(found, remark=f"There, {undefined} is undefined.")
    return _with_conflict(found, probe, least, future)


class _Probe:
    """Solves stage t at one state, or variants of it with no cost and fewer constraints."""

    def __init__(self, problem: Problem, t: int, state: Floats, seen: Seen | None) -> None:
        self.stage, self._operator = problem.operators[t].stage, problem.operators[t]
        self._method, self._label = problem.method, problem.labels[t]
        self._state, self._seen = state, seen

    def noise(self, case: Case) -> Floats:
        outcomes = self.stage.outcomes
        values = outcomes.values[case.outcomes]
        return np.where(outcomes.is_seen, self._seen.noise, values) if self._seen else values

    def fails(self, operator: Bellman, case: Case, future: Future) -> bool:
        parameters = np.concatenate([self._state, case.parameters(self.noise(case))])
        _, answers = operator.run(case, parameters[None], future, Want.VALUES, self._label)
        return bool(np.isinf(answers.values[0]))

    def variant(self, rows: Sequence[Constraint], integers: Sequence[str] | None = None) -> Bellman:
        """With only these rows; and if they are given, only these of the user's integers."""
        stage = replace(self.stage, constraints=tuple(rows), cost=ZERO)
        if integers is not None:
            stage = _with_integers(stage, integers)
        route = route_for(stage, self._method, None, actions=self._operator.route.actions)
        return Bellman(stage, self._operator.remembered, None, 1.0, route)


def _with_conflict(found: Diagnosis, probe: _Probe, case: Case, future: Future) -> Diagnosis:
    """With the constraints, bounds and integers that make the case infeasible."""
    stage = probe.stage
    try:
        if not probe.fails(probe.variant(stage.constraints), case, future):
            remark = "It misses being feasible by no more than a solver's tolerance."
            if any(term.op in PARTIAL_OPERATIONS for term in walk([stage.cost])):
                remark = "Its objective is undefined wherever its constraints hold."
            return replace(found, remark=remark)
        free = future.level() if isinstance(future, Cuts) else anywhere(stage, max(case.tables) + 1)
        needs_future = not probe.fails(probe.variant(stage.constraints), case, free)
    except (ModelError, SolverError):
        return found

    def fails(
        rows: Sequence[Constraint], integers: Sequence[str] | None = None, if_unsure: bool = False
    ) -> bool:
        """A part of a stage may be beyond the solvers that take the whole."""
        try:
            ahead = future if needs_future else free
            return probe.fails(probe.variant(rows, integers), case, ahead)
        except (ModelError, SolverError):
            return if_unsure

    rows = _needed(stage.constraints, fails)
    symbols = frozenset().union(*(row.body.symbols for row in rows))
    used = [own for own in stage.decisions if own.name in symbols and not is_internal(own.name)]
    integers = _needed([own.name for own in used if own.integer], lambda kept: fails(rows, kept))
    remarks = []
    if integers and not fails(rows, [], if_unsure=True):
        remarks.append(
            f"The cause is the integrality of {listing(integers)}: fractions would do. Make the "
            "data whole numbers, the noise's outcomes too, or those variables continuous."
        )
    if needs_future and isinstance(future, NodeValues):
        remarks.append(f"The next stage's {feasible_range(stage, future)}.")
    return replace(
        found,
        constraints=tuple(dict.fromkeys(row.name for row in rows)),
        bounds=tuple(own.name for own in used if np.isfinite(own.bounds).any()),
        needs_future=needs_future,
        remark=" ".join(remarks),
    )


def feasible_range(stage: Stage, table: NodeValues, memory: int | None = None) -> str:
    values = table.values if memory is None else table.values[memory : memory + 1]
    points = table.nodes.points()[np.isfinite(values).any(axis=0)]
    if not len(points):
        return "feasible nodes are none"
    spans = zip(stage.state_names, points.min(axis=0), points.max(axis=0), strict=True)
    return "feasible nodes have " + ", ".join(
        f"{name} in [{low:.10g}, {high:.10g}]" for name, low, high in spans
    )


def _needed(items: Sequence[T], still_fails: Callable[[list[T]], bool]) -> list[T]:
    """A deletion filter that drops blocks first, and single items last."""
    kept, size = list(items), len(items)
    while size:
        start = 0
        while start < len(kept):
            trial = kept[:start] + kept[start + size :]
            if still_fails(trial):
                kept = trial
            else:
                start += size
        size //= 2
    return kept


def _with_integers(stage: Stage, names: Sequence[str]) -> Stage:
    """The stage with the user's other integer decisions relaxed."""

    def relaxed(variables: Sequence[Variable]) -> tuple[Variable, ...]:
        return tuple(
            own if own.name in names or is_internal(own.name) else replace(own, integer=False)
            for own in variables
        )

    return replace(
        stage,
        actions=relaxed(stage.actions),
        recourse=relaxed(stage.recourse),
        next_states=relaxed(stage.next_states),
    )


def _undefined(stage: Stage, state: Floats, noise: Floats) -> str:
    inputs = dict(
        zip((*stage.state_names, *stage.outcomes.members), [*state, *noise.T], strict=True)
    )
    roots = [stage.cost, *(row.body for row in stage.constraints)]
    if any(term.op == "if" for term in walk(roots)):
        return ""
    known = [term for term in walk(roots) if term.symbols <= inputs.keys()]
    bad = np.isnan(evaluate(known, inputs, len(noise))).any(axis=0)
    return str(known[bad.argmax()]) if bad.any() else ""
