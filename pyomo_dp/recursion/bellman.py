"""The Bellman operator of one stage.

(T v)(x, memory) = risk over observed outcomes of  min over actions of
                   risk over unobserved outcomes of  cost + discount * v(next state, outcome)
"""

from __future__ import annotations

import threading
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..algebra.term import Term, evaluate, symbol
from ..backends.base import Answers, Backend, Failure, Tally, Want
from ..backends.futures import Cuts, Future, NodeValues
from ..backends.route import Formulation, Route
from ..common.arrays import Floats, Ints
from ..common.errors import SolverError, UnboundedError
from ..execution.sweep import Extra, Sweep
from ..modelling.laws import Law
from ..modelling.risk import CVaR, adjusted, measure
from ..solvers.base import Status
from ..solvers.registry import suitable
from ..stage.model import Stage
from ..transformations.cases import Case, Cases
from ..transformations.formulate import Layout
from ..transformations.program import Program

if TYPE_CHECKING:
    from scipy import sparse


class _Group(NamedTuple):
    """Cases that one back end solves in one batch, with a row of `parameters` for each."""

    first: Case
    positions: list[int]
    parameters: Floats


class _Built(NamedTuple):
    backend: Backend
    feasibility_cuts: list[bytes]  # they are rows of its program


class _Flows(NamedTuple):
    """For each positive weight: its state, case, next node and risk-adjusted probability."""

    state: Ints
    case: Ints
    node: Ints
    probability: Floats


class Bellman:
    """`remembered` is the next stage's Markov noise. `across`, if given, replaces the risk measure
    across observed outcomes."""

    def __init__(
        self,
        stage: Stage,
        remembered: Sequence[Law],
        risk: CVaR | None,
        discount: float,
        route: Route,
        across: CVaR | None = None,
    ) -> None:
        self.stage, self.remembered, self.risk = stage, tuple(remembered), risk
        self.discount, self.route, self.across = discount, route, across or risk
        self.cases = cases = Cases(stage.outcomes, remembered, risk)
        alike: dict[Hashable, list[int]] = {}
        for position, case in enumerate(cases.all):
            alike.setdefault((case.layout, case.tables), []).append(position)
        self._groups = []
        for positions in alike.values():
            members = [cases.all[position] for position in positions]
            parameters = [case.parameters(stage.outcomes.values[case.outcomes]) for case in members]
            self._groups.append(_Group(members[0], positions, np.array(parameters)))
        ordered = [position for group in self._groups for position in group.positions]
        owner = np.repeat(ordered, [len(cases.all[position].outcomes) for position in ordered])
        self.leaf_tables = np.concatenate([cases.all[position].tables for position in ordered])
        within = np.concatenate([cases.all[position].probabilities for position in ordered])
        self.leaf_chances = cases.mix[:, owner] * within  # (memories, leaves)
        self._local = threading.local()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_local"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _local=threading.local())

    @property
    def effort(self) -> float:
        """A guess at the seconds per state."""
        return self.route.effort * len(self.cases.all)

    @property
    def width(self) -> int:
        """About how many numbers each state needs while it is being solved."""
        per_leaf = len(self.stage.outcomes.members) + len(self.stage.decisions) + 4
        return len(self.leaf_tables) * per_leaf + self.cases.mix.size

    def backend(
        self, layout: Layout, risk: CVaR | None, future: Future, tables: Sequence[int]
    ) -> Backend:
        walls = [future.walls[table] for table in tables] if isinstance(future, Cuts) else None
        key, version = (layout, risk, walls is None), [wall.tobytes() for wall in walls or ()]
        built: dict[Hashable, _Built] = vars(self._local).setdefault("backends", {})
        if key not in built or built[key].feasibility_cuts != version:
            formulation = Formulation(self.stage, layout, self.discount, risk, walls)
            built[key] = _Built(self.route.build(formulation), version)
        return built[key].backend

    def run(
        self, case: Case, parameters: Floats, future: Future, want: Want, label: Hashable
    ) -> tuple[Program, Answers]:
        """Solve programs that have the case's layout, tables and risk."""
        backend = self.backend(case.layout, case.risk, future, case.tables)
        try:
            return backend.program, backend.solve(parameters, future, np.array(case.tables), want)
        except Failure as failure:
            raise self._explained(failure, parameters[failure.row], case.layout, label) from None

    def apply(
        self, states: Floats, future: Future, label: Hashable, extra: Extra = Extra.NOTHING
    ) -> Sweep:
        count, mix = len(states), self.cases.mix
        want = Want.VARIABLES if extra else Want.VALUES
        if Extra.SLOPES in extra:
            want |= Want.DUALS
        if Extra.TRANSITIONS in extra:
            want |= Want.WEIGHTS
        if Extra.SHARP in extra:
            want |= Want.SHARP
        sweep = Sweep(np.empty(0), Tally())
        values = np.empty((count, mix.shape[1]))
        slopes = np.empty((*values.shape, states.shape[1] if Extra.SLOPES in extra else 0))
        paths, flows = [], []
        for group in self._groups:
            size = len(group.positions)
            parameters = np.hstack(
                [np.repeat(states, size, axis=0), np.tile(group.parameters, (count, 1))]
            )
            program, answers = self.run(group.first, parameters, future, want, label)
            sweep.tally.add(answers.tally)
            values[:, group.positions] = answers.values.reshape(count, size)
            if Extra.SLOPES in extra:
                found = program.slopes(parameters, answers.variables, answers.duals)
                slopes[:, group.positions] = found.reshape(count, size, -1)
            if Extra.PATHS in extra:
                found = self._paths(program, parameters, answers)
                paths.append(found.reshape(count, -1, found.shape[-1]))
            if Extra.TRANSITIONS in extra:
                flows.append(self._flows(group, program, parameters, answers, future))

        by_memory = np.broadcast_to(values[:, None], (count, *mix.shape))
        if self.across is None and np.isfinite(values).all():
            sweep.values = values @ mix.T
        else:
            sweep.values = measure(self.across, by_memory, mix)
        if paths:
            joined = np.concatenate(paths, axis=1)
            sweep.next_states, sweep.costs = joined[..., :-1], joined[..., -1]
        if extra & (Extra.SLOPES | Extra.TRANSITIONS):
            shares = adjusted(self.across, np.where(np.isfinite(by_memory), by_memory, 0), mix)
            if Extra.SLOPES in extra:
                known = np.isfinite(slopes)
                sweep.slopes = np.where(
                    shares @ ~known > 0, np.nan, shares @ np.where(known, slopes, 0)
                )
            if flows:
                sweep.transitions = _transitions(flows, shares, future)
        return sweep

    def per_leaf(
        self, program: Program, terms: Sequence[Term], parameters: Floats, variables: Floats
    ) -> Floats:
        """(programs, leaves, terms): each leaf's copy of some terms of the stage."""
        return program.per_leaf(terms, parameters, variables)

    def threshold(self, program: Program, parameters: Floats, variables: Floats) -> Floats:
        """Under risk, the total at which each program's tail begins."""
        inputs = program.inputs(parameters, variables)
        return evaluate([program.threshold], inputs, len(parameters))[:, 0]

    def _paths(self, program: Program, parameters: Floats, answers: Answers) -> Floats:
        return self.per_leaf(program, self._path_terms, parameters, answers.variables)

    @cached_property
    def _path_terms(self) -> list[Term]:
        return [*(symbol(after.name) for after in self.stage.next_states), self.stage.cost]

    def _flows(
        self, group: _Group, program: Program, parameters: Floats, answers: Answers, future: Future
    ) -> _Flows:
        assert isinstance(future, NodeValues)
        answers.record_weights(0, 0, 0, np.zeros(1))
        row, leaf, node, weight = (
            np.concatenate(part) for part in zip(*answers.weights, strict=True)
        )
        state, member = np.divmod(row, len(group.positions))
        chances = program.probabilities(parameters)
        if group.first.risk:
            totals = np.nan_to_num(self._paths(program, parameters, answers)[..., -1])
            np.add.at(totals, (row, leaf), self.discount * weight * future.values.ravel()[node])
            chances = adjusted(group.first.risk, totals, chances)
        return _Flows(state, np.array(group.positions)[member], node, weight * chances[row, leaf])

    def _explained(
        self, failure: Failure, parameters: Floats, layout: Layout, label: Hashable
    ) -> SolverError:
        stage, outcomes, count = self.stage, self.stage.outcomes, len(self.stage.states)
        where = f"at {stage.describe_state(parameters[:count])}"
        if outcomes.seen and len(layout.leaves) == 1:
            where += (
                f" when {outcomes.describe(parameters[count + len(layout.given) :], outcomes.seen)}"
            )
        if failure.result.status is Status.UNBOUNDED:
            return UnboundedError(
                f"Stage {label!r} is unbounded {where}. Bound its variables, and check the sense "
                "of its objective."
            )
        return SolverError(
            f"Stage {label!r} could not be solved {where}: {failure.result.message}. Check that it "
            f"is bounded, or name another solver. "
            f"{suitable(self.route.kind)}"
        )

    def for_stage(self, stage: Stage, route: Route | None = None) -> Bellman:
        """The same operator for a variant of its stage."""
        return Bellman(stage, self.remembered, self.risk, self.discount, route or self.route)


def _transitions(flows: list[_Flows], shares: Floats, future: Future) -> sparse.csr_matrix:
    from scipy import sparse

    assert isinstance(future, NodeValues)
    count, memories, cases = shares.shape
    state, case, node, flow = (np.concatenate(part) for part in zip(*flows, strict=True))
    by_case = sparse.csr_matrix(
        (flow, (state * cases + case, node)), (count * cases, future.values.size)
    )
    state, memory, case = np.nonzero(shares)
    places = state * memories + memory, state * cases + case
    return (
        sparse.csr_matrix((shares[state, memory, case], places), (count * memories, count * cases))
        @ by_case
    )
