"""What the back ends share that choose a few free variables, from which all else follows."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from ...algebra.evaluation import Formulas
from ...algebra.intervals import Interval, allowance
from ...algebra.term import ZERO, Term, call, substitute
from ...common.arrays import Floats, Ints, product
from ...grids import Grid
from ...kernels import envelope
from ...modelling.risk import CVaR
from ...stage.model import Constraint, Stage
from ...transformations.explicit import Explicit
from ...transformations.formulate import where_possible
from ...transformations.program import Program
from ..base import Answers, Want
from .assembler import cost_to_go
from .cells import CellBackend

_LEAF = re.compile(r"#(outcome\[\d+\])\.")  # in the name of a check that belongs to one


def take_by_name(
    answers: Answers, rows: Ints, part: Answers, ours: Program, theirs: Program
) -> None:
    """As `Answers.take`, from another form of the program. Variables that it lacks are NaN."""
    columns = [theirs.columns.get(name, -1) for name in ours.columns]
    answers.take(rows, part, columns)
    if answers.variables.size:
        answers.variables[np.ix_(rows, np.flatnonzero(np.array(columns) < 0))] = np.nan


class ExplicitBackend(CellBackend):
    """`choices` lists the values of the free variables, but for those that are continuous.

    `candidates` is (free variables, combinations), with the continuous ones at their lower bounds.
    """

    def __init__(
        self, program: Program, stage: Stage, explicit: Explicit, choices: Mapping[str, Floats]
    ) -> None:
        super().__init__(program)
        self.explicit, self.formulas = explicit, explicit.formulas
        self.actions = {variable.name: variable.bounds for variable in explicit.free}
        self.candidates = product([choices.get(v.name, np.array([v.lower])) for v in explicit.free])
        self._box = dict(stage.domain.box) | self.actions
        self._next_bounds = np.array([after.bounds for after in stage.next_states]).T
        self._next_names = {y.name for leaf in program.leaves for y in leaf.point}
        # A dependent probability is a term in more than its own parameter.
        self.is_weighed = any(leaf.probability.args for leaf in program.leaves)
        optional = {leaf.scope: leaf.possible for leaf in program.leaves if leaf.possible}
        terms = substitute(list(optional.values()), self.formulas)
        self.possible = dict(zip(optional, terms, strict=True))

    @cached_property
    def next_states(self) -> list[list[Term]]:
        return [substitute(leaf.point[:-1], self.formulas) for leaf in self.program.leaves]

    def outputs(self, risk: CVaR | None) -> list[Term]:
        """What the machine computes: the leaves' mean; or under risk the total of each, and then
        the probability of each if it `is_weighed`."""
        leaves = self.program.leaves
        futures = {leaf.future: cost_to_go(k, self.next_states[k]) for k, leaf in enumerate(leaves)}
        outputs = [leaf.total for leaf in leaves] if risk else [self.program.objective]
        if risk and self.is_weighed:
            for leaf in leaves:
                chance = leaf.probability
                outputs.append(call("if", leaf.possible, chance, ZERO) if leaf.possible else chance)
        return substitute(outputs, {**self.formulas, **futures})

    def is_within_bounds(self, grid: Grid) -> bool:
        """A grid within the next states' bounds enforces them by itself."""
        lower, upper = self._next_bounds
        return bool((grid.lower >= lower).all() and (grid.upper <= upper).all())

    def is_needed(self, check: Constraint, within_bounds: bool) -> bool:
        return not (within_bounds and check.name in self._next_names)

    def slack(self, check: Constraint) -> float:
        return allowance(check.body, check.bounds, self._box)

    def checks(self, within_bounds: bool) -> list[tuple[Term, Interval]]:
        """With bounds that allow for rounding."""
        rows = [row for row in self.explicit.checks if self.is_needed(row, within_bounds)]
        pairs = zip(map(self._where_it_binds, rows), map(self.slack, rows), strict=True)
        return [(row.body, (row.lower - slack, row.upper + slack)) for row, slack in pairs]

    def _where_it_binds(self, check: Constraint) -> Constraint:
        leaf = _LEAF.search(check.name) if self.possible else None
        possible = self.possible.get(leaf[1]) if leaf else None
        return where_possible(check, possible) if possible else check

    @cached_property
    def _variables(self) -> tuple[list[int], Formulas]:
        columns = [self.program.columns[name] for name in self.formulas]
        return columns, Formulas(list(self.formulas.values()))

    @cached_property
    def _points(self) -> Formulas:
        return Formulas([y for point in self.next_states for y in point])

    def fill_in(
        self,
        answers: Answers,
        parameters: Floats,
        chosen: Mapping[str, Floats],
        grid: Grid,
        values: Floats,
        tables: Ints,
    ) -> None:
        """The variables and the weights of the feasible rows, from what was chosen in each row."""
        rows = np.flatnonzero(np.isfinite(answers.values))
        inputs = self.program.inputs(parameters[rows])
        inputs |= {name: own[rows] for name, own in chosen.items()}
        if answers.variables.size:
            columns, formulas = self._variables
            answers.variables[rows[:, None], columns] = formulas.table(inputs, len(rows))
        if Want.WEIGHTS not in answers.want:
            return
        leaves = len(self.program.leaves)
        points = self._points.table(inputs, len(rows)).reshape(len(rows), leaves, len(grid.axes))
        tables = np.broadcast_to(tables, (len(parameters), leaves))[rows]
        for table in np.unique(tables).tolist():
            row, leaf = np.nonzero(tables == table)
            _, nodes, weights = envelope.interpolate(grid, values[table], points[row, leaf])
            answers.record_weights(
                rows[row, None], leaf[:, None], table * len(grid) + nodes, weights
            )
