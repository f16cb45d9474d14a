"""The Bellman operator of one stage.

(T v)(x, memory) = risk over observed outcomes of  min over actions of
                   risk over unobserved outcomes of  cost + discount * v(next state, outcome)
"""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from ..algebra.evaluation import evaluate
from ..algebra.term import Term
from ..backends.base import Answers, Backend, Failure, Tally, Want
from ..backends.futures import Cuts, Future, NodeValues
from ..backends.route import Route
from ..common.arrays import Floats, Ints
from ..common.errors import SolverError, UnboundedError
from ..common.stopping import Stopped
from ..execution.sweep import Extra, Sweep
from ..grids import Nodes
from ..modelling.laws import Law
from ..modelling.risk import CVaR, adjusted, measure
from ..solvers.base import Status
from ..solvers.registry import suitable
from ..stage.model import Stage
from ..transformations.cases import Case, Cases, Group
from ..transformations.formulate import Layout
from ..transformations.program import Program
from .programs import Programs
from .transitions import Flows, flows_of, transition_matrix
from .weighing import Weigher

_NO_DATA = np.empty(0)


class Shared(NamedTuple):
    """What an operator has in common with those of other stages, and the `data` that make their
    programs its own."""

    programs: Programs
    cases: Cases
    data: Floats = _NO_DATA


class Bellman:
    """`remembered` is the next stage's Markov noise. `across`, if given, replaces the risk measure
    across observed outcomes.

    The `parameters` that its methods take are those of a Program, without the stage's data.
    """

    def __init__(
        self,
        stage: Stage,
        remembered: Sequence[Law],
        risk: CVaR | None,
        discount: float,
        route: Route,
        across: CVaR | None = None,
        shared: Shared | None = None,
    ) -> None:
        self.stage, self.remembered, self.risk = stage, tuple(remembered), risk
        self.discount, self.route, self.across = discount, route, across or risk
        self.programs, self.cases, self.data = shared or Shared(
            Programs(stage, discount or 1.0, route), Cases(stage.outcomes, remembered, risk)
        )
        # A worker's copy has the template for its `stage`, whose outcomes may be another member's.
        self.noise = stage.outcomes.values
        self._outcomes = stage.outcomes if self.programs.stage.probabilities else None

    def without_programs(self) -> Bellman:
        light = copy.copy(self)
        for name in ("programs", "stage", "route", "remembered", "_walled", "weigher"):
            vars(light).pop(name, None)
        return light

    def attach(self, programs: Any) -> None:
        self.programs, self.stage, self.route = programs, programs.stage, programs.route

    @property
    def leaf_tables(self) -> Ints:
        return self.cases.leaf_tables

    @property
    def leaf_chances(self) -> Floats:
        """(memories, leaves), nominal if there is a `weigher`."""
        return self.cases.leaf_chances

    @cached_property
    def weigher(self) -> Weigher | None:
        """If some probabilities depend on the state or the actions."""
        if self._outcomes is None:
            return None
        return Weigher(self.programs, self.cases, self._outcomes, self.data)

    @property
    def effort(self) -> float:
        """A guess at the seconds per state."""
        return self.route.effort * len(self.cases.all)

    @property
    def width(self) -> int:
        """About how many numbers each state needs while it is being solved."""
        cases = self.cases
        per_leaf = self.noise.shape[1] + len(self.programs.stage.decisions) + 4
        return len(cases.leaf_tables) * per_leaf + len(cases.all) * len(self.data) + cases.mix.size

    def free_future(self, nodes: Nodes) -> NodeValues:
        """One in which all these nodes are feasible and cost nothing, whatever the memory."""
        return NodeValues(nodes, np.zeros((self.leaf_tables.max() + 1, len(nodes))))

    def backend(
        self, layout: Layout, risk: CVaR | None, future: Future, tables: Sequence[int]
    ) -> Backend:
        """Its program's parameters are those that `with_data` gives."""
        if not isinstance(future, Cuts):
            return self.programs.backend(layout, risk, None)
        walls = [future.walls[table] for table in tables]
        if not any(map(len, walls)):
            return self.programs.backend(layout, risk, walls)
        return self._walled.backend(layout, risk, walls, (future.stage, *tables))

    @cached_property
    def _walled(self) -> Programs:
        """Walls are rows of a program, and each stage has its own."""
        return Programs(self.programs.stage, self.programs.discount, self.route)

    def with_data(self, parameters: Floats) -> Floats:
        if not len(self.data):
            return parameters
        whole = np.empty((len(parameters), parameters.shape[1] + len(self.data)))
        whole[:, : parameters.shape[1]], whole[:, parameters.shape[1] :] = parameters, self.data
        return whole

    def run(
        self, case: Case, parameters: Floats, future: Future, want: Want, label: Hashable
    ) -> tuple[Program, Answers]:
        """Solve programs that have the case's layout, tables and risk."""
        tables = np.array(case.tables)
        if self.weigher and case.layout.picks:
            self.weigher.check(parameters[:, : len(self.stage.states)], label)
        return self._solve(case, self.with_data(parameters), future, tables, want, label)

    def apply(
        self, states: Floats, future: Future, label: Hashable, extra: Extra = Extra.NOTHING
    ) -> Sweep:
        if self.weigher:
            self.weigher.check(states, label)
        if extra is not Extra.NOTHING:
            return self._apply_with(extra, states, future, label)
        values, tally = np.empty((len(self.cases.all), len(states))), Tally()
        for group in self._groups(future):
            parameters, tables = self._batch(group, states)
            _, answers = self._solve(group.first, parameters, future, tables, Want.VALUES, label)
            values[group.positions] = answers.values.reshape(len(group.positions), len(states))
            tally.add(answers.tally)
        return Sweep(self._by_memory(values.T, self._mix(states, values.T, label)), tally)

    def _apply_with(self, extra: Extra, states: Floats, future: Future, label: Hashable) -> Sweep:
        (count, axes), want = states.shape, _want(extra)
        has_slopes, has_paths = Extra.SLOPES in extra, Extra.PATHS in extra
        tally, flows = Tally(), []
        values = np.empty((count, len(self.cases.all)))
        slopes = np.empty((*values.shape, axes if has_slopes else 0))
        paths = np.empty((count, len(self.leaf_tables) if has_paths else 0, axes + 1))
        ratios = np.ones(paths.shape[:2] if self.weigher else 0)
        for group in self._groups(future):
            size = len(group.positions)
            parameters, tables = self._batch(group, states)
            program, answers = self._solve(group.first, parameters, future, tables, want, label)
            tally.add(answers.tally)
            values[:, group.positions] = answers.values.reshape(size, count).T
            if has_slopes:
                found = program.slopes(parameters, answers.variables, answers.duals)
                slopes[:, group.positions] = found.reshape(size, count, axes).swapaxes(0, 1)
            if has_paths:
                found = self._paths(program, parameters, answers)
                paths[:, group.leaves] = found.reshape(size, count, *found.shape[1:]).swapaxes(0, 1)
            own: Floats | float = 1.0
            if self.weigher and group.first.layout.picks:
                own = self.weigher.ratios(group.first, program, parameters, answers, label)
                if has_paths:
                    ratios[:, group.leaves] = own.reshape(size, count, -1).swapaxes(0, 1)
            if Extra.TRANSITIONS in extra:
                flows.append(self._flows(group, own, program, parameters, answers, future))

        mix = self._mix(states, values, label)
        sweep = Sweep(self._by_memory(values, mix), tally)
        if has_paths and self.weigher:
            sweep.ratios = ratios * self.weigher.ratios_of_the_seen(states, sweep.values)
            paths[sweep.ratios == 0] = np.nan
        if has_paths:
            sweep.next_states, sweep.costs = paths[..., :-1], paths[..., -1]
        if has_slopes or flows:
            finite = np.where(np.isfinite(values), values, 0)
            shares = adjusted(
                self.across, np.broadcast_to(finite[:, None], (count, *mix.shape[-2:])), mix
            )
            if has_slopes:
                known = np.isfinite(slopes)
                sweep.slopes = np.where(
                    shares @ ~known > 0, np.nan, shares @ np.where(known, slopes, 0)
                )
            if flows:
                sweep.transitions = transition_matrix(flows, shares, future)
        return sweep

    def _groups(self, future: Future) -> list[Group]:
        has_walls = isinstance(future, Cuts) and any(map(len, future.walls))
        return self.cases.groups_by_table if has_walls else self.cases.groups

    def _batch(self, group: Group, states: Floats) -> tuple[Floats, Ints]:
        """The parameters and tables, case by case, so that neighbours differ in the state alone."""
        (count, axes), leaves = states.shape, group.parameters(self.noise)
        end = axes + leaves.shape[1]
        parameters = np.empty((len(leaves), count, end + len(self.data)))
        parameters[..., :axes] = states
        parameters[..., axes:end] = leaves[:, None]
        parameters[..., end:] = self.data
        tables = group.tables[0] if group.has_one_table else group.tables.repeat(count, axis=0)
        return parameters.reshape(-1, parameters.shape[2]), tables

    def _solve(
        self,
        case: Case,
        parameters: Floats,
        future: Future,
        tables: Ints,
        want: Want,
        label: Hashable,
    ) -> tuple[Program, Answers]:
        backend = self.backend(case.layout, case.risk, future, case.tables)
        if self.discount != self.programs.discount:  # they are shared with other discounts
            future = future.times(self.discount / self.programs.discount)
        weigher = self.weigher if case.layout.picks else None
        has_doubts = weigher is not None and not weigher.checks_every_action
        try:
            answers = backend.solve(
                parameters, future, tables, want | Want.VARIABLES if has_doubts else want
            )
        except Failure as failure:
            raise self._explained(failure, parameters[failure.row], case.layout, label) from None
        except (KeyboardInterrupt, Stopped):
            self.programs.forget()
            self._walled.forget()
            raise
        if weigher and has_doubts:
            weigher.ratios(case, backend.program, parameters, answers, label)  # which checks them
        return backend.program, answers

    def _mix(self, states: Floats, values: Floats, label: Hashable) -> Floats:
        """(memories, cases), and before those an axis of states if it depends on them."""
        if self.weigher and self.cases.picks:
            return self.weigher.mix(states, values, label)
        return self.cases.mix

    def _by_memory(self, values: Floats, mix: Floats) -> Floats:
        """From (states, cases) to (states, memories)."""
        if self.across is not None or mix.ndim > 2:
            shape = len(values), *mix.shape[-2:]
            return measure(self.across, np.broadcast_to(values[:, None], shape), mix)
        finite = np.isfinite(values)
        if finite.all():
            return values @ mix.T
        return np.where(~finite @ mix.T > 0, np.inf, np.where(finite, values, 0) @ mix.T)

    def per_leaf(
        self, program: Program, terms: Sequence[Term], parameters: Floats, variables: Floats
    ) -> Floats:
        """(programs, leaves, terms): each leaf's copy of some terms of the stage."""
        return program.per_leaf(terms, self.with_data(parameters), variables)

    def threshold(self, program: Program, parameters: Floats, variables: Floats) -> Floats:
        """Under risk, the total at which each program's tail begins."""
        inputs = program.inputs(self.with_data(parameters), variables)
        return evaluate([program.threshold], inputs, len(parameters))[:, 0]

    def _paths(self, program: Program, parameters: Floats, answers: Answers) -> Floats:
        return program.per_leaf(self.programs.path_terms, parameters, answers.variables)

    def _flows(
        self,
        group: Group,
        ratios: Floats | float,
        program: Program,
        parameters: Floats,
        answers: Answers,
        future: Future,
    ) -> Flows:
        assert isinstance(future, NodeValues)
        answers.record_weights(0, 0, 0, np.zeros(1))  # an empty part, in case it has no other
        row, leaf, node, weight = (
            np.concatenate(part) for part in zip(*answers.weights, strict=True)
        )
        count = len(parameters) // len(group.positions)
        chances = group.probabilities.repeat(count, axis=0) * ratios
        if group.first.risk:
            totals = np.nan_to_num(self._paths(program, parameters, answers)[..., -1])
            np.add.at(totals, (row, leaf), self.discount * weight * future.values.ravel()[node])
            chances = adjusted(group.first.risk, totals, chances)
        return flows_of(group, count, future, row, node, weight * chances[row, leaf])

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
        """The same operator for a variant of its stage, with programs of its own."""
        return Bellman(stage, self.remembered, self.risk, self.discount, route or self.route)


@cache
def _want(extra: Extra) -> Want:
    want = Want.VARIABLES
    if Extra.SLOPES in extra:
        want |= Want.DUALS
    if Extra.TRANSITIONS in extra:
        want |= Want.WEIGHTS
    if Extra.SHARP in extra:
        want |= Want.SHARP
    return want
