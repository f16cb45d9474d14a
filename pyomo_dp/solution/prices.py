"""The marginal values and the duals along a simulation.

A marginal is `Solution.marginal` at the run's state, before the stage's noise. A dual is the price
that the run met, given all the noise that it saw. Without risk, and where the duals are unique, its
mean over the runs is `Solution.duals`.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from ..backends.base import Want
from ..backends.futures import Future
from ..common.arrays import Floats
from ..common.distinct import distinct_rows
from ..common.errors import ModelError, SolverError
from ..common.names import by_name, families
from ..recursion.problem import Problem
from ..recursion.solved import Solved
from ..stage.model import Stage, is_internal
from ..transformations.program import Program
from .decide import Decider, late_rows
from .reports import symbolic_stage
from .sensitivity import check_has_duals, slopes
from .situations import Situations

_WITH_DUALS = Want.VARIABLES | Want.DUALS | Want.SHARP


class Prices:
    """The columns that were asked for. `solved` is the one that gives slopes."""

    def __init__(self, solved: Solved, marginals: object, duals: object) -> None:
        if not isinstance(marginals, bool | np.bool_):
            raise ModelError(f"marginals must be True or False, not {marginals!r}.")
        self._solved, self._has_marginals = solved, bool(marginals)
        self._names = priced_constraints(solved.problem, duals)

    def columns(
        self, t: int, decider: Decider, found: Situations, decisions: Floats
    ) -> dict[str, Floats]:
        """In the model's own sense, for the constraints that stage t has."""
        problem = self._solved.problem
        stage = problem.stages[t]
        columns: dict[str, Floats] = {}
        if self._has_marginals:
            names = (f"marginal[{name}]" for name in stage.state_names)
            columns |= zip(names, self._marginals(t, found).T, strict=True)
        if self._names:
            present = {row.name for row in symbolic_stage(stage).constraints}
            own = [name for name in self._names if name in present]
            future, label = self._solved.future(t), problem.labels[t]
            table = _duals(decider, found, decisions, own, future, label)
            columns |= zip((f"dual[{name}]" for name in own), table.T, strict=True)
        return {name: problem.sense * column + 0.0 for name, column in columns.items()}

    def _marginals(self, t: int, found: Situations) -> Floats:
        table = np.empty(found.states.shape)
        for memory in np.unique(found.memories).tolist():
            rows = found.memories == memory
            first, which = distinct_rows(found.states[rows])
            table[rows] = slopes(self._solved, t, found.states[rows][first], memory)[which]
        return table


def is_price_column(name: object) -> bool:
    return isinstance(name, str) and name.startswith(("marginal[", "dual[")) and name.endswith("]")


def priced_constraints(problem: Problem, asked: object) -> list[str]:
    """The members that the user's names and components stand for."""
    if asked is None or asked is False:
        return []
    stages = dict.fromkeys(map(symbolic_stage, problem.stages))
    rows = (row for stage in stages for row in stage.constraints if not is_internal(row.name))
    known = list(dict.fromkeys(row.name for row in rows))
    if asked is True:
        asked = known
    elif isinstance(asked, str) or hasattr(asked, "parent_block"):
        asked = [asked]
    elif not isinstance(asked, Iterable):
        raise ModelError(f"duals must be a list of constraints' names, or True, not {asked!r}.")
    groups, names = families(known), []
    for entry in asked:
        if not isinstance(entry, Hashable):
            raise ModelError(f"duals must be a list of constraints' names, and has {entry!r}.")
        [name] = by_name({entry: None}, known, "constraint")
        names += groups.get(name, [name])
    if names:
        check_has_duals(problem)
        _check_untied(problem, names)
    return list(dict.fromkeys(names))


def _check_untied(problem: Problem, names: Sequence[str]) -> None:
    tied = (operator.stage for operator in problem.operators if operator.cases.coupled)
    for stage in dict.fromkeys(map(symbolic_stage, tied)):
        if early := [name for name in _early_names(stage) if name in names]:
            raise ModelError(
                f"The risk ties the observed outcomes together, so '{early[0]}', which binds the "
                "actions alone, has no dual in one run. Use duals() for all outcomes at once."
            )


def _early_names(stage: Stage) -> list[str]:
    late = {id(row) for row in late_rows(stage)}
    return [row.name for row in stage.constraints if id(row) not in late]


def _duals(
    decider: Decider,
    found: Situations,
    decisions: Floats,
    names: Sequence[str],
    future: Future,
    label: Hashable,
) -> Floats:
    """(runs, names). A row that is met after the unobserved noise has its outcome's dual, over
    that outcome's probability. Where the program says little of that outcome, its own program
    gives the dual, with the actions held."""
    early, late = np.zeros((2, len(decisions), len(names)))
    if not names:
        return early
    outcomes, operator = decider.outcomes, decider.operator
    realised = outcomes.combine(found.index, outcomes.laws)
    again = np.zeros(len(decisions), dtype=bool)
    is_late = np.isin(names, [row.name for row in late_rows(symbolic_stage(operator.stage))])
    for rows, case, parameters, listed in decider.batches(found, future, label):
        program, answers = decider.run(operator, case, parameters, future, label, _WITH_DUALS)
        _check_given(decider, answers.values, answers.duals)
        matches = listed == realised[rows, None]
        each, leaf = np.arange(len(rows)), matches.argmax(axis=1)
        table = _by_leaf(program, answers.duals, names)
        if len(program.leaves) == 1:
            early[rows] = np.where(is_late, 0, table[:, 0])
            late[rows] = np.where(is_late, table[:, 0], 0)
        else:
            chances = program.probabilities(operator.with_data(parameters))[each, leaf]
            early[rows], late[rows] = table[:, 0], table[each, 1 + leaf] / chances[:, None]
        stands = matches.any(axis=1) & found.exact[rows]
        again[rows] = ~stands | decider.is_careless(case, found.memories[rows], realised[rows])
    if is_late.any() and len(runs := np.flatnonzero(again)):
        for rows, case, parameters in decider.reactions(found[runs], decisions[runs]):
            program, answers = decider.run(
                decider.reactor, case, parameters, future, label, _WITH_DUALS
            )
            _check_given(decider, answers.values, answers.duals)
            late[runs[rows]] = _by_leaf(program, answers.duals, names)[:, 0]
    return early + late


def _by_leaf(program: Program, duals: Floats, names: Sequence[str]) -> Floats:
    """(programs, 1 + leaves, names): first the rows that the leaves share, then each one's."""
    scopes = {leaf.scope: 1 + position for position, leaf in enumerate(program.leaves)} | {"": 0}
    places = {name: position for position, name in enumerate(names)}
    table = np.zeros((len(duals), 1 + len(program.leaves), len(names)))
    for row, column in zip(program.rows, duals.T, strict=True):
        if (name := row.name.removeprefix(f"#{row.scope}.")) in places:
            table[:, scopes[row.scope], places[name]] += column
    return table


def _check_given(decider: Decider, values: Floats, duals: Floats) -> None:
    if np.isnan(duals[np.isfinite(values)]).any():
        raise SolverError(f"'{decider.operator.route}' gives no duals. Solve with another solver.")
