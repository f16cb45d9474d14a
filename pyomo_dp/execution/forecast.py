"""Tell from the pace of the first pieces that a solve will be long, and say so once."""

from __future__ import annotations

from typing import NamedTuple

from ..backends.route import Route
from ..common.errors import warn
from ..common.stopwatch import working_seconds as clock

LONG_SECONDS = 600.0
_LAP_SECONDS = 1.0
# The slowest laps are left out: they hold the set-up, and whatever other processes compile.
_LAPS_LEFT_OUT = 2


class _Lap(NamedTuple):
    seconds: float
    nodes: int


class Forecast:
    """`nodes_left` is at least how many are still to be solved."""

    def __init__(self, nodes_left: int) -> None:
        self.nodes_left = nodes_left
        self._laps: list[_Lap] = []
        self._began = self._lap_began = clock()
        self._nodes = self._pieces = 0
        self._has_warned = False

    def record(self, nodes: int, route: Route, workers: int, time_limit: float | None) -> None:
        """A piece is finished."""
        self.nodes_left -= nodes
        self._nodes += nodes
        self._pieces += 1
        # Workers finish together, so a lap needs a piece from each.
        if self._has_warned or self._pieces < workers:
            return
        now = clock()
        if now - self._lap_began < _LAP_SECONDS:
            return
        self._laps.append(_Lap(now - self._lap_began, self._nodes))
        self._lap_began, self._nodes, self._pieces = now, 0, 0
        if time_limit is not None and time_limit <= LONG_SECONDS:
            return
        left = self._seconds_left()
        total = now - self._began + left
        # Near the end it is too late to be worth saying.
        if total > LONG_SECONDS and left > LONG_SECONDS / 2:
            self._has_warned = True
            warn(_message(total, route, workers, time_limit))

    def _seconds_left(self) -> float:
        self._laps.sort(key=lambda lap: lap.seconds / lap.nodes)
        laps = self._laps[:-_LAPS_LEFT_OUT]
        if not laps:
            return 0.0
        return self.nodes_left * sum(lap.seconds for lap in laps) / sum(lap.nodes for lap in laps)


def _message(seconds: float, route: Route, workers: int, time_limit: float | None) -> str:
    stopped = ""
    if time_limit is not None and time_limit < seconds:
        stopped = f", and time_limit will stop it after {_duration(time_limit)}"
    *others, last = _remedies(route, workers)
    return (
        f"At its pace so far, this solve will take about {_duration(seconds)}{stopped}. Its route "
        f"is {route}. To be quicker, {', '.join(others)}, or {last}."
    )


def _remedies(route: Route, workers: int) -> list[str]:
    remedies = []
    if route.solver is not None:
        remedies.append("leave out solver= so that a compiled route may take it")
    if route.options:
        remedies.append("leave out solver_options=")
    if route.actions:
        remedies.append("list fewer values in actions=")
    elif route.is_search or route.kind.startswith("MI"):
        remedies.append("list a few values of each action in actions=")
    remedies.append("use fewer nodes in grid= or fewer outcomes")
    remedies.append("pass workers=" if workers == 1 else "use more workers")
    return remedies


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} seconds"
