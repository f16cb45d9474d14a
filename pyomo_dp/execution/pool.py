"""How a sweep's pieces reach workers and come back, whatever kind those are."""

from __future__ import annotations

import queue
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Collection, Generator, Hashable, Iterator
from concurrent import futures
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..backends.futures import Future
from ..common import stopping
from ..common.arrays import Floats
from ..common.errors import readable
from ..common.stopwatch import working_seconds
from .sweep import Extra, Operator, Sweep

Task = futures.Future[Any]  # or Dask's likeness of one
# A death takes down all the pieces in flight. So the last try is made alone, to be sure of blame.
MOST_TRIES = 3
# For workers to give up, which takes them 0.1 s. With `stopping.OVERTIME` it is under two seconds.
PATIENCE_SECONDS = 0.4


class Job(NamedTuple):
    operator: Operator
    future: Future
    label: Hashable
    extra: Extra


@dataclass(eq=False)
class Piece:
    """What a worker gets at a time: `blocks` of states, each of which is solved as one batch."""

    number: int
    blocks: list[Floats]
    deaths: int = 0  # of workers, while it was in flight
    missing: Collection[str] = ()  # the parcels that a worker lacked for it

    @property
    def is_suspect(self) -> bool:
        return self.deaths == MOST_TRIES - 1


class Done(NamedTuple):
    sweep: Sweep
    seconds: float


class WorkersLost(Exception):
    """Workers died or went away, and trying again is of no use. It becomes a SolverError only on
    leaving the solve, within which that would be taken to say something of the program."""


def work(job: Job, blocks: list[Floats]) -> Done:
    began, parts = working_seconds(), []
    for states in blocks:
        stopping.check()
        parts.append(job.operator.apply(states, job.future, job.label, job.extra))
    return Done(Sweep.joined(parts), working_seconds() - began)


def deadly(job: Job, piece: Piece, detail: str) -> WorkersLost:
    ends = piece.blocks[0][0], piece.blocks[-1][-1]
    first, last = (", ".join(map(readable, state)) for state in ends)
    where = f"at the state ({first})" if first == last else f"from state ({first}) to ({last})"
    return WorkersLost(
        f"Every worker that took stage {job.label!r} {where} died ({detail}). Either memory ran "
        "out, or the solver crashed. Use fewer workers=, or name another solver."
    )


class Pool(ABC):
    size = 1
    hands_over = False

    @abstractmethod
    def map(self, job: Job, pieces: Iterator[Piece]) -> Generator[tuple[Piece, Done], None, None]:
        """As they finish. Pieces are taken only when there is room for them, and whatever ends the
        generator early stops those that are running."""

    def close(self) -> None:  # noqa: B027
        pass


class Serial(Pool):
    def map(self, job: Job, pieces: Iterator[Piece]) -> Generator[tuple[Piece, Done], None, None]:
        return ((piece, work(job, piece.blocks)) for piece in pieces)


class Workers(Pool):
    """Waits only briefly at a time, so that Ctrl-C and the time limit are heard."""

    executor: Any
    hands_over = True

    def map(self, job: Job, pieces: Iterator[Piece]) -> Generator[tuple[Piece, Done], None, None]:
        running: dict[Task, Piece] = {}
        again: deque[Piece] = deque()
        finished: queue.SimpleQueue[Task] = queue.SimpleQueue()
        try:
            while True:
                while piece := self._next(pieces, again, running.values()):
                    task = self._started(job, piece)
                    running[task] = piece
                    task.add_done_callback(finished.put)
                if not running:
                    return
                if (task := self._wait(finished)) not in running:
                    continue
                try:
                    done = self._outcome(job, running[task], task)
                except futures.BrokenExecutor as error:
                    again += self._after_a_death(job, running, error)
                    continue
                piece = running.pop(task)
                if done is None:
                    again.append(piece)
                else:
                    yield piece, done
        finally:
            if running:
                self._stop(list(running))

    def _next(
        self, pieces: Iterator[Piece], again: deque[Piece], running: Collection[Piece]
    ) -> Piece | None:
        if again:
            stopping.check()  # a worker may have seen the deadline first
        if len(running) >= self._room or any(piece.is_suspect for piece in running):
            return None
        if not again:
            return next(pieces, None)
        return None if again[0].is_suspect and running else again.popleft()

    def _started(self, job: Job, piece: Piece) -> Task:
        try:
            return self._submit(job, piece)
        except futures.BrokenExecutor as error:
            task: Task = futures.Future()
            task.set_exception(error)
            return task
        except RuntimeError as error:
            raise WorkersLost(f"What was given as workers= takes no work: {error}.") from error

    def _wait(self, finished: queue.SimpleQueue[Task]) -> Task:
        while True:
            try:
                return finished.get(timeout=stopping.POLL_SECONDS)
            except queue.Empty:
                stopping.check()
                self._while_waiting()

    def _after_a_death(
        self, job: Job, running: dict[Task, Piece], error: futures.BrokenExecutor
    ) -> list[Piece]:
        lost = list(running.values())
        running.clear()
        for piece in lost:
            piece.deaths += 1
            if piece.deaths == MOST_TRIES:
                raise deadly(job, piece, f"{MOST_TRIES} in all") from error
        self._replace_workers(error)
        return lost

    @property
    def _room(self) -> int:
        """For pieces in flight: one that each worker has in hand, and its next."""
        return 2 * self.size

    @abstractmethod
    def _submit(self, job: Job, piece: Piece) -> Task: ...

    def _outcome(self, job: Job, piece: Piece, task: Task) -> Done | None:
        """None if the piece must be sent again."""
        return task.result()

    def _while_waiting(self) -> None:
        pass

    def _replace_workers(self, error: futures.BrokenExecutor) -> None:
        raise WorkersLost(f"The executor that was given as workers= broke: {error}") from error

    @abstractmethod
    def _stop(self, tasks: list[Task]) -> None:
        """Nobody wants these any more. The pool stays fit for other work."""


def have_ended(tasks: list[Task]) -> bool:
    """Drop those that have not begun, and wait a little for the others."""
    begun = [task for task in tasks if not task.cancel()]
    return not futures.wait(begun, PATIENCE_SECONDS).not_done
