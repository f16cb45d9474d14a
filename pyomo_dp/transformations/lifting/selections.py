"""Lookups, and other functions of a few integers, by a binary for each value of their arguments."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...algebra.table import Table
from ...algebra.term import (
    ZERO,
    Term,
    add,
    lookup,
    number,
    substitute,
    symbol,
    total,
    with_zero_for_no_entry,
)
from ...common.arrays import Floats
from .additions import Additions, Obstacle

MOST_BINARIES = 10_000
# Binaries on the decisions themselves serve every outcome and every lookup, so they are chosen
# over binaries on the indices even if they are this many times more.
_SHARED = 4


class _Axis(NamedTuple):
    written: Term
    lifted: Term
    values: Floats


class Selections:
    """`lifted` has the rewriting of each term so far."""

    def __init__(self, added: Additions, lifted: Mapping[Term, Term]) -> None:
        self._added, self._lifted = added, lifted
        self._binaries: dict[Hashable, list[Term]] = {}

    def tabulated(self, term: Term) -> Term | None:
        """Any term, if it is always defined and its decisions are a few integers."""
        axes = self._by_decisions(term)
        if axes is None or term in self._added.risky:
            return None
        [whole] = with_zero_for_no_entry([term])
        return add(
            binary * substitute([whole], _at(axes, point))[0]
            for point, binary in self._select(axes)
        )

    def entry(self, term: Term, table: Table) -> Term:
        added = self._added
        by_decisions, by_indices = self._by_decisions(term), self._by_indices(term, table)
        if by_decisions and (
            not by_indices or _count(by_decisions) <= _SHARED * _count(by_indices)
        ):
            chosen = self._select(by_decisions)
            indices = [substitute(term.args, _at(by_decisions, point)) for point, _ in chosen]
        elif by_indices:
            chosen, indices = self._select(by_indices), []
            for point, _ in chosen:
                keys = map(number, point)
                indices.append([arg if added.is_known(arg) else next(keys) for arg in term.args])
        else:
            raise Obstacle(
                f"needs a binary variable for each value of its index, and there are over "
                f"{MOST_BINARIES:,} or they are not whole. Give its variables closer bounds"
            )
        pairs = [(index, binary) for index, (_, binary) in zip(indices, chosen, strict=True)]
        is_covered = all(map(added.is_whole, term.args)) and table.covers(
            [added.reach(arg) for arg in term.args]
        )
        if table.is_partial and added.is_always_taken(term) and not is_covered:
            found = add(binary * lookup(table.presence, index) for index, binary in pairs)
            added.row("has_entry", found, lower=1)
        return add(binary * lookup(table.or_zero, index) for index, binary in pairs)

    def held_at_zero(self, gate: Term, member: Term) -> Term:
        """Rows that make their product zero, where the gate is 0 or 1."""
        added, is_open, value = self._added, 1 - self._lifted[gate], self._lifted[member]
        above, below = max(added.big_m(member), 0), max(added.big_m(-member), 0)
        least, most = added.span(member)
        if most > 0:
            added.row("ordered_set", value - above * is_open, upper=0)
        if least < 0:
            added.row("ordered_set", value + below * is_open, lower=0)
        return ZERO

    def _by_decisions(self, term: Term) -> list[_Axis] | None:
        added = self._added
        decisions = [symbol(name) for name in sorted(term.symbols & added.unknowns)]
        return _if_few([self._whole_axis(own, own) for own in decisions])

    def _by_indices(self, term: Term, table: Table) -> list[_Axis] | None:
        added = self._added
        axes: list[_Axis | None] = []
        for position, arg in enumerate(term.args):
            if added.is_known(arg):
                continue
            if table.is_partial and added.is_always_taken(term):  # so the index is one of the keys
                keys = table.axes[position][table.between(position, *added.reach(arg))]
                keys = keys if len(keys) else table.axes[position][:1]
                axes.append(_Axis(arg, self._lifted[arg], keys))
            else:
                axes.append(self._whole_axis(arg, self._lifted[arg]))
        return _if_few(axes)

    def _whole_axis(self, written: Term, lifted: Term) -> _Axis | None:
        low, high = self._added.reach(written)
        if not (self._added.is_whole(written) and high - low < MOST_BINARIES):
            return None
        return _Axis(written, lifted, np.arange(math.floor(low), math.ceil(high) + 1.0))

    def _select(self, axes: Sequence[_Axis]) -> list[tuple[tuple[float, ...], Term]]:
        """Each combination of the values, with a binary that is 1 where the axes have them."""
        added = self._added
        points = list(itertools.product(*(axis.values.tolist() for axis in axes)))
        key = tuple((axis.written.name or axis.written, axis.values.tobytes()) for axis in axes)
        if key not in self._binaries:
            like = frozenset().union(*(axis.written.symbols for axis in axes))
            self._binaries[key] = binaries = [added.binary("is_index", like) for _ in points]
            added.row("one_index", add(binaries), 1, 1)
            for axis, values in zip(axes, zip(*points, strict=True), strict=True):
                # From the first, so that 1e9 and 1e9 + 1 do not look alike.
                steps = total(zip((value - values[0] for value in values), binaries, strict=True))
                added.row("index", axis.lifted - steps, values[0], values[0])
        return list(zip(points, self._binaries[key], strict=True))


def _count(axes: Sequence[_Axis]) -> int:
    return math.prod(len(axis.values) for axis in axes)


def _if_few(axes: Sequence[_Axis | None]) -> list[_Axis] | None:
    found = [axis for axis in axes if axis is not None]
    return found if len(found) == len(axes) and _count(found) <= MOST_BINARIES else None


def _at(axes: Sequence[_Axis], point: Sequence[float]) -> dict[str, Term]:
    return {axis.written.name: number(value) for axis, value in zip(axes, point, strict=True)}
