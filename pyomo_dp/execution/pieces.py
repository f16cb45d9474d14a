"""Cut a sweep into blocks by counts, and gather those into pieces by the clock.

A block is one batch for a back end. Each program starts from the one before, so the last digits of
a result depend on where the blocks end, which therefore never depends on the time. A piece is what
a worker gets at once, and its size changes no result.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from weakref import WeakKeyDictionary

from ..backends.route import Route
from ..grids import Nodes
from .pool import Done, Piece, Pool
from .sweep import Operator

PIECE_SECONDS = 0.25  # long enough to hide a hand-over
# By the guess. That is good for a kernel's loops, and for LPs, which take twice as long in the
# smaller blocks since each begins cold. Other programs may take a solver a hundred times the guess.
_STEADY_BLOCK_SECONDS, _UNSURE_BLOCK_SECONDS = PIECE_SECONDS, 0.04
_BLOCK_NUMBERS = 8_000_000  # that one block may hold at once
_WORTH_SHARING = 0.005  # seconds of a sweep: above it every worker gets a piece, and below it none
_HANDED_BACK_SECONDS = 0.02  # for a program that was too hard for the kernel's branch and bound
# A solve that may take this many seconds first gives each worker these parts of a block, which
# soon show the real pace.
_WORTH_TRYING, _FIRST_PARTS = 5.0, (1 / 64, 1 / 64, 1 / 64, 1 / 16, 1 / 16, 1 / 4)


class Cutter:
    """Learns from one solve's pieces how to cut the next."""

    def __init__(self) -> None:
        self._is_untried = True
        # Both are for each node: seconds by the clock, and programs that a kernel handed back.
        self._pace: WeakKeyDictionary[Route, float] = WeakKeyDictionary()
        self._handed_back: WeakKeyDictionary[Route, float] = WeakKeyDictionary()

    def is_small(self, operator: Operator, count: int) -> bool:
        """Whether the sweep is one block for the calling thread."""
        effort = self._effort(operator) if self._handed_back else operator.effort
        return count * effort <= _WORTH_SHARING and count * operator.width <= _BLOCK_NUMBERS

    def trial_ends(self, operator: Operator, count: int, in_all: int, workers: int) -> list[int]:
        """Of a solve's first blocks, if it has so many nodes `in_all` that it may be long."""
        was_untried, self._is_untried = self._is_untried, False
        is_unsure = _branches(operator.route) and operator.route.busy
        if not was_untried or not (is_unsure or in_all * operator.effort > _WORTH_TRYING):
            return []
        size = self._block(operator, count, workers)
        sizes = [math.ceil(size * part) for part in _FIRST_PARTS for _ in range(workers)]
        return [end for end in itertools.accumulate(sizes) if end < count]

    def ends(self, operator: Operator, start: int, count: int, workers: int) -> list[int]:
        """Of the blocks from node `start` on."""
        size = self._block(operator, count - start, workers)
        return [*range(start + size, count, size), count]

    def pieces(self, route: Route, nodes: Nodes, ends: list[int], pool: Pool) -> Iterator[Piece]:
        """Of the blocks between these ends. Each is sized only when it is asked for."""
        first = size = 0
        for number in itertools.count():
            if (left := len(ends) - 1 - first) == 0:
                return
            seconds = self._pace.get(route, math.inf) * (ends[first + 1] - ends[first])
            # The last pieces are small, so that the workers finish together.
            most = min(2 * size, left // (2 * pool.size)) if pool.hands_over else 1
            size = max(1, int(min(most, PIECE_SECONDS / max(seconds, 1e-9))))
            own = ends[first : first + size + 1]
            first += size
            yield Piece(number, list(itertools.starmap(nodes.points, itertools.pairwise(own))))

    def time(self, route: Route, done: Done) -> None:
        self._pace[route] = done.seconds / len(done.sweep.values)

    def count(self, route: Route, nodes: int, handed_back: int) -> None:
        """Of blocks that are all finished, so that their order does not matter."""
        if _branches(route):
            self._handed_back[route] = handed_back / nodes

    def _effort(self, operator: Operator) -> float:
        return operator.effort + _HANDED_BACK_SECONDS * self._handed_back.get(operator.route, 0.0)

    def _block(self, operator: Operator, count: int, workers: int) -> int:
        route = operator.route
        is_steady = route.kind == "LP" or (route.suits_threads and not _branches(route))
        seconds = _STEADY_BLOCK_SECONDS if is_steady else _UNSURE_BLOCK_SECONDS
        blocks = count * max(self._effort(operator) / seconds, operator.width / _BLOCK_NUMBERS)
        return math.ceil(count / (max(1, math.ceil(blocks / workers)) * workers))


def _branches(route: Route) -> bool:
    """Whether a kernel tries branch and bound, whose time no guess can tell."""
    return route.may_compile and route.kind.startswith("MI")
