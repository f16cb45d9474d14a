"""Run terms: on arrays, at single points, or on another library's objects."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..common.arrays import Floats
from .table import Table
from .term import FUNCTIONS, Term, fold, walk

_ON_ARRAYS = {**FUNCTIONS, "sum": lambda terms: sum(terms[1:], terms[0]), "lookup": Table.at}


def interpret(
    roots: Sequence[Term], inputs: Mapping[str, Any], functions: Mapping[str, Callable[..., Any]]
) -> list[Any]:
    """Run the terms on another library's objects. `functions["sum"]` adds up a list, and
    `functions["lookup"]` takes the table before the indices."""
    return fold(roots, lambda term, args: _applied(term, args, inputs, functions))


def _applied(
    term: Term,
    args: list[Any],
    inputs: Mapping[str, Any],
    functions: Mapping[str, Callable[..., Any]],
) -> Any:
    if term.op == "symbol":
        return inputs[term.name]
    if term.op == "number":
        return term.number
    if term.op == "sum":
        scaled = [a if w == 1 else w * a for w, a in zip(term.weights, args, strict=True)]
        return functions["sum"]([*scaled, term.number] if term.number else scaled)
    if term.table is not None:
        return functions[term.op](term.table, *args)
    return functions[term.op](*args)


def evaluate(roots: Sequence[Term], inputs: Mapping[str, Floats | float], rows: int) -> Floats:
    """An array with a column per root, from inputs that are numbers or arrays of `rows`."""
    return Formulas(roots).table(inputs, rows)


_Step = tuple[Term, list[int]]  # a node, and the places of its arguments among the steps


def _in_order(roots: Sequence[Term]) -> tuple[list[_Step], list[int]]:
    """A step for each node, and the places of the roots among those."""
    place = {term: position for position, term in enumerate(walk(roots))}
    steps = [(term, [place[arg] for arg in term.args]) for term in place]
    return steps, [place[root] for root in roots]


class Formulas:
    """Evaluates the same terms on one batch of arrays after another, without walking them again."""

    def __init__(self, roots: Sequence[Term]) -> None:
        self._steps, self._roots = _in_order(roots)
        # An array is dropped after its last use, so that a long term needs no more memory.
        last_use = {arg: step for step, (_, args) in enumerate(self._steps) for arg in args}
        self._last_use = last_use | dict.fromkeys(self._roots, -1)

    def __call__(self, inputs: Mapping[str, Floats | float]) -> list[Any]:
        """An array for each root, or a number if no array went into it."""
        values: list[Any] = []
        with np.errstate(all="ignore"):
            for term, places in self._steps:
                args = [values[position] for position in places]
                for position in places:
                    if self._last_use[position] == len(values):
                        values[position] = None
                values.append(_applied(term, args, inputs, _ON_ARRAYS))
        return [values[position] for position in self._roots]

    def table(self, inputs: Mapping[str, Floats | float], rows: int) -> Floats:
        """With a column per root."""
        table = np.empty((len(self._roots), rows))
        for position, column in enumerate(self(inputs)):
            table[position] = column
        return table.T


class Evaluator:
    """Evaluates the same terms at one point after another, without walking them each time."""

    def __init__(self, roots: Sequence[Term]) -> None:
        self._steps, self._roots = _in_order(roots)

    def __call__(self, inputs: Mapping[str, float]) -> Floats:
        values: list[float] = []
        with np.errstate(all="ignore"):
            for term, places in self._steps:
                if term.op == "symbol":
                    value = inputs[term.name]
                elif term.op in ("sum", "number"):
                    value = term.number
                    for weight, position in zip(term.weights, places, strict=True):
                        value += weight * values[position]
                elif term.table is not None:
                    value = float(term.table.at(*(values[position] for position in places)))
                else:
                    value = _at_a_point(term.op, [values[position] for position in places])
                values.append(value)
        return np.array([values[position] for position in self._roots], dtype=float)


def _at_a_point(op: str, args: list[float]) -> float:
    """As FUNCTIONS, which are many times slower on single numbers."""
    if op == "*":
        return args[0] * args[1]
    if op == "if":
        test, yes, no = args
        if math.isnan(test):
            return math.nan
        return yes if test else no
    function = FUNCTIONS[op]
    result = float(getattr(function, "__wrapped__", function)(*args))
    return result if math.isfinite(result) and not any(map(math.isnan, args)) else math.nan
