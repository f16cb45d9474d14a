"""Lookups in the form that `kernels.machine` runs: by one index, into one array for all tables."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...algebra.table import Table
from ...algebra.term import Term, fold, lookup, total
from ...common.arrays import Floats


def by_one_index(roots: Sequence[Term], actions: Sequence[str]) -> list[Term]:
    """Where an action enters a lookup by several indices, each gives its position along its axis,
    and those add up to a position in the flat table."""
    flat: dict[Table, tuple[Table, list[Table]]] = {}
    positions: dict[tuple[str, str | Term], Term] = {}

    def visit(term: Term, args: list[Term]) -> Term:
        table = term.table
        if table is None or len(args) == 1 or term.symbols.isdisjoint(actions):
            if all(new is old for new, old in zip(args, term.args, strict=True)):
                return term
            # Not `rebuild`, which does not know the cost to go.
            return Term(term.op, tuple(args), term.weights, term.number, table=table)
        if table not in flat:
            along = [Table("{}", (keys,), np.arange(len(keys), dtype=float)) for keys in table.axes]
            whole = replace(Table.counted("", table.values.ravel()), otherwise=table.otherwise)
            flat[table] = whole, along
        entries, along = flat[table]
        parts, stride = [], table.values.size
        for own, arg in zip(along, args, strict=True):
            stride //= len(own.values)
            key = own.key, arg.name or arg
            parts.append((float(stride), positions.setdefault(key, lookup(own, [arg]))))
        return lookup(entries, [total(parts)])

    return fold(roots, visit)


class Entries:
    """The tables of one program, end to end: the values, what stands for no key, and any keys."""

    def __init__(self) -> None:
        self._arrays: list[Floats] = [np.empty(0)]
        self._starts: dict[Table, int] = {}

    def instruction(self, table: Table) -> tuple[str, list[int], tuple[float, float]]:
        """The operation, where the values start and how many they are, and its two numbers."""
        [keys], is_even = table.axes, table.is_even(0)
        if table not in self._starts:
            self._starts[table] = sum(map(len, self._arrays))
            self._arrays += [table.values, np.array([table.otherwise])]
            if not is_even:
                self._arrays.append(keys)
        place = [self._starts[table], len(keys)]
        return "entry" if is_even else "keyed entry", place, (float(keys[0]), table.steps[0])

    def array(self) -> Floats:
        return np.concatenate(self._arrays)
