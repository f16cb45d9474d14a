"""When the bound has stalled.

Its rise is judged over the latter half of the work. A bound may also rest for a while and then rise
again, so the cuts must be nearly tight along the paths as well. What counts as no rise grows with
the work: a small problem is solved to its last digits, and a large one ends. Work is counted in
programs, not by the clock, so a busy machine does not end a solve sooner.
"""

from __future__ import annotations

from bisect import bisect_right
from typing import NamedTuple

# The rise that counts as none, as a share of the bound, for each second of work that is guessed.
_PER_SECOND, _PER_SECOND_IF_TIMED, _LEAST_RISE = 1e-5, 2e-7, 1e-9
_LEAST_SCALE = 1e-3  # of the stages' values, for a bound near zero
_SLACK_PER_RISE = 30  # the river's paths have about this much more slack than its bound has rise
# It is judged over so many paths at least, or over enough to expect even the rarest 12 times.
_LEAST_PASSES, _LEAST_PATHS, _TIMES_THE_RAREST = 6, 400, 12


class Progress(NamedTuple):
    """Where the work stood after a pass. All but the `bound` are totals since the start. `slack`
    is how far the paths found the cuts too low, discounted, and `walls` how often they met one."""

    bound: float
    work: float = 0.0
    paths: float = 0.0
    slack: float = 0.0
    walls: float = 0.0


def has_stalled(
    record: list[Progress], size: float, resolution: float, rarest: float, is_timed: bool
) -> bool:
    """`size` is that of the stages' values, `resolution` the size below which they count as zero,
    and `rarest` the least probability of a path. With a time limit, there is less hurry to stop."""
    now = record[-1]
    paths = _TIMES_THE_RAREST / max(rarest, _TIMES_THE_RAREST / _LEAST_PATHS)
    middle = bisect_right(record, now.work / 2, key=lambda own: own.work) - 1
    enough = bisect_right(record, now.paths - paths, key=lambda own: own.paths) - 1
    if (earlier := min(middle, enough, len(record) - 1 - _LEAST_PASSES)) < 0:
        return False
    then = record[earlier]
    # A constant in the objective says nothing of the accuracy needed, and nor does a bound of zero.
    risen = now.bound - record[0].bound
    scale = min(max(abs(now.bound), _LEAST_SCALE * size), risen if risen > resolution else size)
    rate = _PER_SECOND_IF_TIMED if is_timed else _PER_SECOND
    negligible = max(scale * max(rate * now.work, _LEAST_RISE), resolution)
    slack = (now.slack - then.slack) / (now.paths - then.paths)
    return (
        now.walls == then.walls
        and now.bound - then.bound <= negligible
        and slack <= _SLACK_PER_RISE * negligible
    )
