"""Every combination of the actions at each state: which are feasible, and where they lead."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ....algebra.evaluation import Formulas, evaluate
from ....algebra.intervals import allowance
from ....common.arrays import Floats, Ints
from ....common.distinct import distinct_rows
from ....stage.model import Stage
from ....transformations.split import Split
from ..choices import Choices

_KEPT = 1 << 23  # numbers, in the tables that wait for the same states to come again


class PairTable(NamedTuple):
    """`leads_to` is (states, candidates): a row of `posts`, or -1 where the pair is infeasible."""

    posts: Floats
    leads_to: Ints


class Pairs:
    """The methods take what the actions see, as a column for each name and a row for each state."""

    def __init__(self, stage: Stage, split: Split, listed: Mapping[str, Floats]) -> None:
        axes = Choices(split.early, listed).values()
        self.count = math.prod(map(len, axes.values()))
        mesh = np.meshgrid(*axes.values(), indexing="ij")
        self._candidates = {name: own.ravel() for name, own in zip(axes, mesh, strict=True)}
        self._formulas, checks = split.early.formulas, split.early.checks
        box = {**stage.domain.box, **{v.name: v.bounds for v in split.early.free}}
        slacks = [allowance(row.body, row.bounds, box) for row in checks]
        self._limits = [(r.lower - s, r.upper + s) for r, s in zip(checks, slacks, strict=True)]
        bodies, links = [row.body for row in checks], list(split.late.links.values())
        self._checks, self._cost = Formulas(bodies), Formulas([split.cost])
        self._links = Formulas(links)
        self._used = {name for term in (*bodies, *links) for name in term.symbols}
        self._tables: dict[tuple[int, bytes], PairTable] = {}
        self._kept = 0

    def table(self, known: Mapping[str, Floats], size: int) -> PairTable:
        key = size, b"".join(own.tobytes() for name, own in known.items() if name in self._used)
        if key not in self._tables:
            if self._kept > _KEPT:
                self._tables, self._kept = {}, 0
            self._tables[key] = table = self._tabulate(known, size)
            self._kept += table.posts.size + table.leads_to.size + len(key[1]) // 8
        return self._tables[key]

    def costs(self, known: Mapping[str, Floats]) -> Floats:
        """The early costs, in a shape that broadcasts to (states, candidates). NaN if undefined."""
        return self._cost(self._inputs(known))[0]

    def actions(self, names: tuple[str, ...], known: Mapping[str, Floats], picks: Ints) -> Floats:
        """(states, names): the actions of one candidate for each state."""
        inputs = {**known, **{name: own[picks] for name, own in self._candidates.items()}}
        return evaluate([self._formulas[name] for name in names], inputs, len(picks))

    def _inputs(self, known: Mapping[str, Floats]) -> dict[str, Floats]:
        return {name: column[:, None] for name, column in known.items()} | self._candidates

    def _tabulate(self, known: Mapping[str, Floats], size: int) -> PairTable:
        inputs, feasible = self._inputs(known), np.ones((size, self.count), dtype=bool)
        for body, (lower, upper) in zip(self._checks(inputs), self._limits, strict=True):
            feasible &= (body >= lower) & (body <= upper)
        links = self._links(inputs)
        posts = np.empty((np.count_nonzero(feasible), len(links)), order="F")
        for position, link in enumerate(links):
            posts[:, position] = np.broadcast_to(link, feasible.shape)[feasible] + 0.0
        first, kinds = distinct_rows(posts)
        leads_to = np.full(feasible.shape, -1)
        leads_to[feasible] = kinds
        return PairTable(posts[first], leads_to)
