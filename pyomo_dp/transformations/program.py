"""A mathematical program whose coefficients may be functions of parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from ..algebra.derivative import derivatives
from ..algebra.evaluation import Formulas, evaluate
from ..algebra.polynomial import Polynomial, degree, polynomials
from ..algebra.term import ONE, ZERO, Term, add, number, substitute, symbol, walk
from ..common.arrays import Floats, Mask
from ..stage.model import Constraint, Variable, internal, substituted

# The numerics and the solvers know nothing of stages, and take these from here.
__all__ = ["Constraint", "Leaf", "Program", "Variable", "internal", "is_defined", "scoped"]

Named = TypeVar("Named", Variable, Constraint)

# Solvers and writers want a variable in every row, so one without any gets this.
ZERO_VARIABLE = Variable(lower=0, upper=0, **internal("zero"))
_ROUNDING = 1e-9  # by which such a row may miss its bounds


@dataclass(frozen=True)
class Leaf:
    scope: str
    symbols: Mapping[str, Term]  # this leaf's copy of each symbol of the stage
    point: tuple[Term, ...]  # the next state, then the cost to go
    total: Term  # the stage's cost plus the discounted cost to go
    probability: Term
    future: str
    possible: Term | None = None  # if given, the leaf's rows hold only where this is nonzero


@dataclass(frozen=True, eq=False)
class Program:
    """`parameters` are the states, the given decisions, `leaf_parameters` for each leaf, and then
    the stage's data.

    `conditions` are the rows without a variable in them, with bounds that allow for rounding.
    """

    variables: tuple[Variable, ...]
    rows: tuple[Constraint, ...]
    objective: Term
    parameters: tuple[str, ...] = ()
    conditions: tuple[Constraint, ...] = ()
    leaves: tuple[Leaf, ...] = ()
    states: tuple[str, ...] = ()
    threshold: Term = ZERO  # under risk, the total at which the tail begins

    @cached_property
    def columns(self) -> dict[str, int]:
        return {variable.name: column for column, variable in enumerate(self.variables)}

    @cached_property
    def forms(self) -> list[Polynomial | None]:
        """The rows, then the objective, as polynomials in the variables where they are such."""
        return polynomials([*(row.body for row in self.rows), self.objective], self.columns.keys())

    @cached_property
    def kind(self) -> str:
        """One of "LP", "QP" and "NLP", with "MI" in front if a variable is integer."""
        *of_rows, of_objective = map(degree, self.forms)
        linear_rows = max(of_rows, default=0) <= 1
        kind = "NLP" if not linear_rows or of_objective > 2 else "QP" if of_objective == 2 else "LP"
        return "MI" + kind if any(variable.integer for variable in self.variables) else kind

    def per_leaf(self, terms: Sequence[Term], parameters: Floats, variables: Floats) -> Floats:
        """(programs, leaves, terms): each leaf's copy of some terms of the stage."""
        inputs = self.inputs(parameters, variables)
        table = self._in_each_leaf(tuple(terms)).table(inputs, len(parameters))
        return table.reshape(len(parameters), len(self.leaves), len(terms))

    def probabilities(self, parameters: Floats) -> Floats:
        """(programs, leaves)"""
        chances = [leaf.probability for leaf in self.leaves]
        return evaluate(chances, self.inputs(parameters), len(parameters))

    def _in_each_leaf(self, terms: tuple[Term, ...]) -> Formulas:
        if terms not in self._copies:
            self._copies.clear()  # the same terms come many times in a row, or never again
            copies = [copy for leaf in self.leaves for copy in substitute(terms, leaf.symbols)]
            self._copies[terms] = Formulas(copies)
        return self._copies[terms]

    @cached_property
    def _copies(self) -> dict[tuple[Term, ...], Formulas]:
        return {}

    def extended(self, variables: Sequence[Variable], rows: Sequence[Constraint]) -> Program:
        return replace(self, variables=(*self.variables, *variables), rows=(*self.rows, *rows))

    def substituted(self, replacements: Mapping[str, Term]) -> Program:
        leaves = []
        for leaf in self.leaves:
            *point, leaf_total = substitute([*leaf.point, leaf.total], replacements)
            leaves.append(replace(leaf, point=tuple(point), total=leaf_total))
        return replace(
            self,
            rows=tuple(substituted(self.rows, replacements)),
            objective=substitute([self.objective], replacements)[0],
            leaves=tuple(leaves),
        )

    def inputs(self, parameters: Floats, variables: Floats | None = None) -> dict[str, Floats]:
        """What `evaluate` needs, for a batch with a row per program."""
        inputs = dict(zip(self.parameters, parameters.T, strict=True))
        if variables is not None:
            inputs |= zip(self.columns, variables.T, strict=True)
        return inputs

    def conditions_hold(self, parameters: Floats) -> Mask:
        """(batch, conditions): whether each is met, up to rounding."""
        count, size = len(self.conditions), len(parameters)
        if not count:
            return np.ones((size, 0), dtype=bool)
        values = evaluate([row.body for row in self.conditions], self.inputs(parameters), size)
        lower, upper = np.array([row.bounds for row in self.conditions]).T
        return (values >= lower) & (values <= upper)

    def at(self, parameters: Floats) -> Program:
        """The program with numbers for its parameters. Conditions that fail become rows."""
        numbers = dict(zip(self.parameters, map(number, parameters.tolist()), strict=True))
        met = self.conditions_hold(parameters[None])[0]
        failed = [row for row, holds in zip(self.conditions, met, strict=True) if not holds]
        program = self.extended([], failed).substituted(numbers)
        if not is_defined(program.objective):
            undefined = Constraint(body=ONE, upper=0, **internal("objective_is_defined"))
            program = replace(program.extended([], [undefined]), objective=ZERO)
        rows = [
            r if is_defined(r.body) else replace(r, body=ONE, lower=0, upper=0)
            for r in program.rows
        ]
        return replace(program, rows=tuple(rows), parameters=(), conditions=())

    def without_constant_rows(self) -> Program:
        if all(row.body.symbols for row in self.rows):
            return self
        rows = tuple(row if row.body.symbols else _with_zero(row) for row in self.rows)
        return replace(self, variables=(*self.variables, ZERO_VARIABLE), rows=rows)

    def slopes(self, parameters: Floats, variables: Floats, duals: Floats) -> Floats:
        """(batch, states): the gradient of the optimal value, which is the Lagrangian's."""
        inputs = self.inputs(parameters, variables)
        inputs |= {f"#dual[{row}]": column for row, column in enumerate(duals.T)}
        return evaluate(self._lagrangian_gradient, inputs, len(parameters))

    @cached_property
    def _lagrangian_gradient(self) -> list[Term]:
        gradient = []
        for state in self.states:
            priced = (
                symbol(f"#dual[{position}]") * row.body
                for position, row in enumerate(self.rows)
                if state in row.body.symbols
            )
            gradient += derivatives([self.objective - add(priced)], state)
        return gradient


def is_defined(term: Term) -> bool:
    """False if a number in it is not, outside the branches of an Expr_if that is still open."""
    nodes = walk([term])
    if any(node.op == "if" for node in nodes):
        return True
    return all(math.isfinite(node.number + sum(node.weights)) for node in nodes)


def _with_zero(row: Constraint) -> Constraint:
    value = row.body.number
    nearest = min(max(value, row.lower), row.upper)
    if math.isclose(nearest, value, abs_tol=_ROUNDING):
        value = nearest
    return replace(row, body=symbol(ZERO_VARIABLE.name) + value)


def scoped(item: Named, scope: str) -> Named:
    """The copy that belongs to one branch or leaf."""
    return replace(item, name=f"#{scope}.{item.name}", scope=scope) if scope else item
