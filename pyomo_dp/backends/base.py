"""The back-end interface: parameters and the next values go in, answers come out."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass, field
from enum import Flag, auto
from typing import ClassVar, NamedTuple

import numpy as np

from ..common.arrays import Floats, Ints
from ..solvers.base import Status
from ..solvers.result import Result
from ..transformations.program import Program
from .futures import Future

_LEAST_WEIGHT = 1e-12  # a smaller one is a solver's rounding


class Want(Flag):
    """What to return besides the values."""

    VALUES = 0
    VARIABLES = auto()
    DUALS = auto()
    WEIGHTS = auto()
    SHARP = auto()  # variables that are as accurate as the values, which may take a second solve


class Failure(Exception):
    """A program of the batch has no answer. The caller knows which state and outcome that is."""

    def __init__(self, row: int, result: Result) -> None:
        super().__init__(row, result)
        self.row, self.result = row, result


@dataclass
class Tally:
    """How the programs were solved. `gap` is the widest at which a solver stopped, and
    `resolution` the size below which a value of theirs counts as zero."""

    counts: Counter[str] = field(default_factory=Counter)
    gap: float = 0.0
    resolution: float = 0.0

    def add(self, other: Tally) -> None:
        self.counts.update(other.counts)
        self.gap = max(self.gap, other.gap)
        self.resolution = max(self.resolution, other.resolution)


class Weights(NamedTuple):
    """The positive weights of a batch. A `node` is a place in the flattened next values."""

    row: Ints
    leaf: Ints
    node: Ints
    weight: Floats


class Answers:
    """A row per program; infeasible ones have an infinite value and NaN for the rest.

    `variables` and `duals` have no columns unless wanted. Duals are NaN if the solver has none.
    """

    def __init__(self, program: Program, size: int, want: Want) -> None:
        self.want = want
        self.values = np.full(size, np.inf)
        variables = len(program.variables) if Want.VARIABLES in want else 0
        self.variables = np.full((size, variables), np.nan)
        self.duals = np.full((size, len(program.rows) if Want.DUALS in want else 0), np.nan)
        self.weights: list[Weights] = []
        self.tally = Tally()

    def record(self, row: int, result: Result) -> None:
        if result.status is Status.INFEASIBLE:
            self.values[row] = np.inf
            return
        if result.status is not Status.OPTIMAL:
            raise Failure(row, result)
        self.values[row] = result.value
        self.tally.gap = max(self.tally.gap, result.gap)
        if self.variables.size:
            self.variables[row] = result.variables[: self.variables.shape[1]]
        if self.duals.size and result.duals is not None:
            self.duals[row] = result.duals[: self.duals.shape[1]]

    def record_many(self, rows: Ints, values: Floats, variables: Floats, duals: Floats) -> None:
        """Optima that have passed their check."""
        self.values[rows] = values
        if self.variables.size:
            self.variables[rows] = variables[:, : self.variables.shape[1]]
        if self.duals.size:
            self.duals[rows] = duals[:, : self.duals.shape[1]]

    def take(self, rows: Ints, part: Answers, columns: list[int] | slice = slice(None)) -> None:
        """Adopt the answers to some rows. `columns` finds our variables among the part's."""
        self.values[rows] = part.values
        if self.variables.size:
            self.variables[rows] = part.variables[:, columns]
        if self.duals.size:
            self.duals[rows] = part.duals[:, : self.duals.shape[1]]
        self.weights += [found._replace(row=rows[found.row]) for found in part.weights]
        self.tally.add(part.tally)

    def record_weights(
        self, rows: Ints | int, leaves: Ints | int, nodes: Ints | int, weights: Floats
    ) -> None:
        """The arguments broadcast against each other."""
        used = weights > _LEAST_WEIGHT
        parts = (
            np.broadcast_to(part, weights.shape)[used] for part in (rows, leaves, nodes, weights)
        )
        self.weights.append(Weights(*parts))


class Backend(ABC):
    """Compiles one Program once, and then only changes numbers. Not to be shared by threads."""

    # Whether a program is infeasible outright if one of its tables has no point.
    needs_points: ClassVar[bool] = True

    def __init__(self, program: Program) -> None:
        self.program = program

    def solve(
        self, parameters: Floats, future: Future, tables: Ints, want: Want = Want.VALUES
    ) -> Answers:
        """`parameters` has a row per program. `tables` picks each leaf's table of `future`: it is
        one row for all the programs, or has a row for each."""
        answers = Answers(self.program, len(parameters), want)
        if tables.ndim == 2:
            distinct, which = np.unique(tables, axis=0, return_inverse=True)
            for number, own in enumerate(distinct):
                rows = np.flatnonzero(which == number)
                answers.take(rows, self.solve_rows(rows, parameters[rows], future, own, want))
            return answers
        rows = np.flatnonzero(self.program.conditions_hold(parameters).all(axis=1))
        if len(rows) == len(parameters):
            if not self.needs_points or all(map(future.size, set(tables.tolist()))):
                self._solve(parameters, future, tables, answers)
            return answers
        if len(rows):
            answers.take(rows, self.solve_rows(rows, parameters[rows], future, tables, want))
        return answers

    def solve_rows(
        self, rows: Ints, parameters: Floats, future: Future, tables: Ints, want: Want
    ) -> Answers:
        """Solve programs that stand for these rows of a larger batch, as a failure will say."""
        try:
            return self.solve(parameters, future, tables, want)
        except Failure as failure:
            raise Failure(int(rows[failure.row]), failure.result) from None

    @abstractmethod
    def _solve(self, parameters: Floats, future: Future, tables: Ints, answers: Answers) -> None:
        """Fill in the answers, for a batch that meets the program's conditions."""
