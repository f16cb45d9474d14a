"""Why a state is infeasible: the outcome, and a smallest set of constraints in conflict."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ..algebra.term import ZERO, evaluate, walk
from ..backends.base import Want
from ..backends.futures import Future, NodeValues
from ..common.arrays import Floats
from ..common.errors import ModelError, SolverError, listing
from ..grids import Grid
from ..recursion.bellman import Bellman
from ..recursion.problem import Problem, route_for
from ..stage.model import Constraint, Stage, is_internal
from ..transformations.cases import Case, Cases

T = TypeVar("T")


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

    def __str__(self) -> str:
        state = ", ".join(f"{name}={value:g}" for name, value in self.state.items())
        when = " when " + " or when ".join(self.outcomes) if any(self.outcomes) else ""
        parts = [f"constraint '{name}'" for name in self.constraints]
        parts += [f"the bounds of {listing(self.bounds)}"] * bool(self.bounds)
        parts += ["the need for a feasible next state"] * self.needs_future
        conflict = f" In conflict: {listing(parts, 12)}." if parts else ""
        verdict = f"stage {self.stage!r} has no feasible action at {state}{when}."
        return f"{verdict}{conflict} {self.remark}".strip()


def diagnose(
    problem: Problem,
    t: int,
    state: Floats,
    memory: int,
    future: Future,
    seen: tuple[int, Floats] | None = None,
) -> Diagnosis | None:
    """None if the state is feasible. `seen` confines it to one observed signal and its values."""
    operator, label = problem.operators[t], problem.labels[t]
    stage, outcomes = operator.stage, operator.stage.outcomes
    cases = Cases(outcomes, operator.remembered, None)
    candidates = [case for case, chance in zip(cases.all, cases.mix[memory], strict=True) if chance]
    if seen:
        candidates = [cases.branch(*outcomes.conditional(memory, seen[0]))]

    def noise(case: Case) -> Floats:
        values = outcomes.values[case.outcomes]
        return np.where(outcomes.is_seen, seen[1], values) if seen else values

    def fails(own: Bellman, case: Case, ahead: Future) -> bool:
        parameters = np.concatenate([state, case.parameters(noise(case))])
        return bool(
            np.isinf(own.run(case, parameters[None], ahead, Want.VALUES, label)[1].values[0])
        )

    failing = next((case for case in candidates if fails(operator, case, future)), None)
    if failing is None:
        return None
    case = failing
    found = Diagnosis(label, dict(zip(stage.state_names, state.tolist(), strict=True)))

    def only(leaves: Sequence[int]) -> Case:
        return cases.branch(case.outcomes[list(leaves)], np.full(len(leaves), 1 / len(leaves)))

    def with_rows(rows: Sequence[Constraint]) -> Bellman:
        variant = replace(stage, constraints=tuple(rows), cost=ZERO)
        route = route_for(variant, problem.method, None, actions=operator.route.actions)
        return Bellman(variant, operator.remembered, None, 1.0, route)

    leaves = _needed(
        range(len(case.outcomes)), lambda kept: bool(kept) and fails(operator, only(kept), future)
    )
    case = only(leaves)
    found = replace(found, outcomes=tuple(outcomes.describe(row) for row in noise(case)))
    if undefined := _undefined(stage, state, noise(case)):
        return replace(found, remark=f"There, {undefined} is undefined.")
    try:
        if not fails(with_rows(stage.constraints), case, future):
            return replace(
                found, remark="Its objective is undefined wherever its constraints hold."
            )
        anywhere = _everywhere(stage, max(case.tables) + 1)
        needs_future = not fails(with_rows(stage.constraints), case, anywhere)
        ahead = future if needs_future else anywhere
        rows = _needed(
            stage.constraints, lambda kept: _surely(lambda: fails(with_rows(kept), case, ahead))
        )
    except (ModelError, SolverError):
        return found
    used = frozenset().union(*(row.body.symbols for row in rows))
    bounded = [v.name for v in stage.decisions if v.name in used and np.isfinite(v.bounds).any()]
    remark = ""
    if needs_future and isinstance(future, NodeValues):
        remark = f"The next stage's {feasible_range(stage, future)}."
    return replace(
        found,
        constraints=tuple(dict.fromkeys(row.name for row in rows)),
        bounds=tuple(name for name in bounded if not is_internal(name)),
        needs_future=needs_future,
        remark=remark,
    )


def feasible_range(stage: Stage, table: NodeValues, memory: int | None = None) -> str:
    values = table.values if memory is None else table.values[memory : memory + 1]
    points = table.nodes.points()[np.isfinite(values).any(axis=0)]
    if not len(points):
        return "feasible nodes are none"
    spans = zip(stage.state_names, points.min(axis=0), points.max(axis=0), strict=True)
    return "feasible nodes have " + ", ".join(
        f"{name} in [{low:g}, {high:g}]" for name, low, high in spans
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


def _surely(test: Callable[[], bool]) -> bool:
    """A part of a stage may be beyond the solvers that take the whole; then keep the rows."""
    try:
        return test()
    except (ModelError, SolverError):
        return False


def _everywhere(stage: Stage, memories: int) -> NodeValues:
    box = Grid(tuple(np.unique(after.bounds) for after in stage.next_states))
    return NodeValues(box, np.zeros((memories, len(box))))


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
