"""What follows a post-decision state: a program of one leaf for each outcome."""

from __future__ import annotations

import weakref
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ....common.arrays import Floats, Ints
from ....common.distinct import distinct_rows
from ....modelling.risk import CVaR, measure
from ....transformations.looped import LoopedProgram
from ...base import Answers, Backend, Failure, Tally, Want, Weights
from ...futures import Future

_PROGRAMS_AT_ONCE = 1 << 15  # their columns stay in the cache
# What is remembered about one future. Each batch sorts the posts of its support again.
_KEPT_POSTS, _KEPT_NUMBERS = 1 << 15, 1 << 22


class Support(NamedTuple):
    """The leaves of some programs. `parameters` has the inner program's for each leaf, up to the
    links, and `tables` the table of each."""

    parameters: Floats
    tables: Ints


def by_support(
    program: LoopedProgram, parameters: Floats, tables: Ints
) -> Iterator[tuple[Ints, Support]]:
    """The programs whose leaves differ at most in their probabilities."""
    outcomes = program.stage.outcomes
    noise, data = program.noise(parameters), program.data(parameters)
    # The late stage does not mention the states or the observed noise; any will do.
    any_state = np.array([np.clip(0, *state.bounds) for state in program.stage.states])
    varies = (noise != noise[:1]).any(axis=0) & ~outcomes.is_seen
    first, kinds = distinct_rows(np.hstack([noise[:, varies], data]))
    for kind, row in enumerate(first):
        own = np.where(outcomes.is_seen, outcomes.values[0], noise[row])
        blocks = any_state, own, np.ones(1), data[row]
        columns = [np.broadcast_to(block, (len(own), block.shape[-1])) for block in blocks]
        yield np.flatnonzero(kinds == kind), Support(np.hstack(columns), tables)


class Details(NamedTuple):
    """`variables` is (posts, leaves, columns), and the row of a weight is its post's."""

    variables: Floats
    weights: list[Weights]


class _Known(NamedTuple):
    posts: Floats
    values: Floats  # (laws, posts)


class LateStage:
    """A `Failure` from here has the row of the post-decision state."""

    def __init__(self, inner: Backend, risk: CVaR | None) -> None:
        self.inner, self.risk = inner, risk
        self._future: weakref.ref[Future] | None = None
        self._known: dict[tuple[bytes, ...], _Known] = {}
        self._kept = 0

    def values(
        self, posts: Floats, support: Support, laws: Floats, future: Future, tally: Tally
    ) -> Floats:
        """(laws, posts): the risk of the late cost plus the cost to go, under each row of
        probabilities. The pieces of a sweep reach the same posts, so they are remembered."""
        if self._future is None or self._future() is not future or self._kept > _KEPT_NUMBERS:
            self._future, self._known, self._kept = weakref.ref(future), {}, 0
        key = support.parameters.tobytes(), support.tables.tobytes(), laws.tobytes()
        known = self._known.get(key, _Known(posts[:0], np.empty((len(laws), 0))))
        count = len(known.posts)
        both = np.concatenate([known.posts, posts])
        first, kinds = distinct_rows(both)
        values, is_new = np.empty((len(laws), len(first))), first >= count
        values[:, ~is_new] = known.values[:, first[~is_new]]
        for block in _blocks(np.flatnonzero(is_new), len(support.tables)):
            rows = first[block] - count
            totals = np.empty((len(rows), len(support.tables)))
            for leaves, found in self._solve(posts, rows, support, future, Want.VALUES, tally):
                totals[:, leaves] = found.values.reshape(len(rows), -1)
            values[:, block] = self._measured(totals, laws)
        if len(first) <= _KEPT_POSTS:
            self._known[key] = _Known(both[first], values)
            self._kept += (len(first) - count) * (posts.shape[1] + len(laws))
            self._kept += 0 if count else sum(map(len, key)) // 8
        return values[:, kinds[count:]]

    def details(
        self,
        posts: Floats,
        support: Support,
        columns: list[int],
        future: Future,
        want: Want,
        tally: Tally,
    ) -> Details:
        """These columns of the inner program's variables, and its weights, as far as wanted."""
        variables, weights = np.empty((len(posts), len(support.tables), len(columns))), []
        for rows in _blocks(np.arange(len(posts)), len(support.tables)):
            for leaves, found in self._solve(posts, rows, support, future, want, tally):
                own = found.variables[:, columns].reshape(len(rows), len(leaves), len(columns))
                variables[rows[0] : rows[-1] + 1, leaves] = own
                for part in found.weights:
                    row, leaf = np.divmod(part.row, len(leaves))
                    weights.append(part._replace(row=rows[row], leaf=leaves[leaf]))
        return Details(variables, weights)

    def _solve(
        self, posts: Floats, rows: Ints, support: Support, future: Future, want: Want, tally: Tally
    ) -> Iterator[tuple[Ints, Answers]]:
        """For each table: its leaves, and the answers by post and then by leaf."""
        width = support.parameters.shape[1]
        for table in np.flatnonzero(np.bincount(support.tables)):
            leaves = np.flatnonzero(support.tables == table)
            columns = np.empty((width + posts.shape[1], len(rows), len(leaves)))
            columns[:width] = support.parameters.T[:, None, leaves]
            columns[width:] = posts.T[:, rows, None]
            parameters = columns.reshape(len(columns), -1).T
            try:
                found = self.inner.solve(parameters, future, np.array([table]), want)
            except Failure as failure:
                raise Failure(int(rows[failure.row // len(leaves)]), failure.result) from None
            tally.add(found.tally)
            yield leaves, found

    def _measured(self, totals: Floats, laws: Floats) -> Floats:
        if self.risk is None and np.isfinite(totals).all():
            return laws @ totals.T
        return np.array([measure(self.risk, totals, law) for law in laws])


def for_each_row(weights: Weights, rows: Ints, post_of: Ints) -> Weights:
    """Repeat the weights of each post for all the rows that chose it."""
    counts = np.bincount(post_of)
    repeats = counts[weights.row]
    source = np.repeat(np.arange(len(repeats)), repeats)
    rank = np.arange(len(source)) - (np.cumsum(repeats) - repeats)[source]
    by_post = rows[np.argsort(post_of, kind="stable")]
    row = by_post[(np.cumsum(counts) - counts)[weights.row[source]] + rank]
    return Weights(row, weights.leaf[source], weights.node[source], weights.weight[source])


def _blocks(rows: Ints, leaves: int) -> Iterator[Ints]:
    size = max(1, _PROGRAMS_AT_ONCE // leaves)
    return (rows[start : start + size] for start in range(0, len(rows), size))
