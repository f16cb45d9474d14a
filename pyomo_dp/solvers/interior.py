"""What interior-point solvers need around them: sensible units, and a check of their answers.

On badly scaled or redundant rows they can report success far from the optimum. So an answer counts
only if its duals prove it: for a convex program, the Lagrangian's tangent is a lower bound.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backends.base import Result, Status
from ..backends.convex.lazy import LazyProgram
from ..backends.convex.working_set import Engine
from ..backends.futures import Future
from ..common.arrays import Floats

_GAP, _FEASIBILITY = 1e-7, 1e-7
_ZOOMS = 4
Jacobian = tuple[Any, Any, Floats]  # rows, columns and values


class Limits(NamedTuple):
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats


class Units(NamedTuple):
    """The natural size of each variable, of each row, and of the objective."""

    columns: Floats
    rows: Floats
    objective: float

    def scaled(self, limits: Limits) -> Limits:
        sizes = (self.columns, self.columns, self.rows, self.rows)
        return Limits(*(bounds / size for bounds, size in zip(limits, sizes, strict=True)))

    def restored(self, result: Result) -> Result:
        return result._replace(
            value=result.value * self.objective,
            variables=result.variables * self.columns,
            duals=result.duals * self.objective / self.rows,
        )


class Slopes(NamedTuple):
    """At a point: the rows' values, the objective's gradient, and the Lagrangian's."""

    activity: Floats
    gradient: Floats
    reduced: Floats


def natural_units(
    rows: Any, columns: Any, entries: Floats, limits: Limits, known: Mapping[int, float]
) -> tuple[Floats, Floats]:
    """Sizes of the variables and rows. From the `known` variables outwards, each other one is as
    large as it must be to matter in a row, and no larger than its bounds."""
    entries = np.abs(np.nan_to_num(entries, posinf=0, neginf=0))
    rows, columns, entries = rows[entries > 0], columns[entries > 0], entries[entries > 0]
    largest = np.maximum(np.abs(limits.lower), np.abs(limits.upper))
    sizes, row_sizes = np.zeros(len(largest)), np.zeros(len(limits.row_lower))
    sizes[list(known)] = list(known.values())
    while True:
        np.maximum.at(row_sizes, rows, entries * sizes[columns])
        needed = np.full(len(sizes), np.inf)
        np.minimum.at(needed, columns, np.where(row_sizes > 0, row_sizes, np.inf)[rows] / entries)
        if not (new := (sizes == 0) & np.isfinite(needed)).any():
            # Those that no row links to the states: the bounded ones lead.
            new = (sizes == 0) & np.isfinite(largest)
            new = new if new.any() else sizes == 0
        if not new.any():
            return sizes, np.where(row_sizes > 0, row_sizes, 1)
        found = np.minimum(needed, largest)[new]
        sizes[new] = np.where((found > 0) & (found < np.inf), found, 1)


def proven_gap(result: Result, slopes: Slopes, limits: Limits, units: Units) -> float:
    """How far the value can be from the optimum; infinite if the rows do not hold."""
    z, duals, activity = result.variables, result.duals, slopes.activity
    violation = np.maximum(limits.row_lower - activity, activity - limits.row_upper)
    room = np.where(slopes.reduced > 0, z - limits.lower, limits.upper - z)
    slack = np.where(duals > 0, activity - limits.row_lower, limits.row_upper - activity)
    # Convexity carries a proof within several natural sizes to any distance, in proportion.
    room = np.minimum(np.abs(room), 3 * (np.abs(z) + units.columns))
    slack = np.minimum(np.abs(slack), 3 * (np.abs(activity) + units.rows))
    gap = float(np.abs(slopes.reduced) @ room + np.abs(duals) @ slack)
    outside = np.maximum(limits.lower - z, z - limits.upper)
    holds = (violation <= _FEASIBILITY * units.rows).all()
    return gap if gap >= 0 and holds and (outside <= _FEASIBILITY * units.columns).all() else np.inf


def zoomed(units: Units, result: Result, slopes: Slopes, jacobian: Jacobian, size: float) -> Units:
    """Units for an objective of this size. A penalty that is not paid, or a bound that is far
    away, makes the natural ones much too coarse."""
    rows, columns, entries = jacobian
    steepness = np.nan_to_num(np.maximum(np.abs(slopes.reduced), np.abs(slopes.gradient)))
    affordable = np.divide(size, steepness, out=units.columns.copy(), where=steepness > 0)
    sizes = np.minimum(units.columns, np.maximum(affordable, np.abs(result.variables)))
    row_sizes = np.zeros(len(units.rows))
    np.maximum.at(row_sizes, rows, np.nan_to_num(np.abs(entries), posinf=0) * sizes[columns])
    return Units(sizes, np.where(row_sizes > 0, row_sizes, units.rows), size)


class InteriorEngine(Engine):
    """Tries its `attempts` in turn: each is a unit for the objective, relative to its natural size
    (None for the user's own units throughout), and settings for the solver."""

    attempts: Sequence[tuple[float | None, Mapping[str, Any]]]

    def __init__(self, lazy: LazyProgram, options: Mapping[str, Any]) -> None:
        super().__init__(lazy)
        self.options = dict(options)

    def known_sizes(self, future: Future, limits: Limits) -> dict[int, float]:
        """Those of the leaves' points."""
        states = self.lazy.point_columns[0, :-1]
        extent = limits.upper[states] - limits.lower[states]
        sizes = np.append(self.lazy.frame(future)[self.lazy.width : -1], 1)
        if self.lazy.has_cuts:
            # Cuts that are zero but for rounding must not make the cost to go look tiny.
            heights = np.abs(future.points) @ np.append(extent, 1)
            sizes = np.append(extent, heights.max() if heights.max() > 1e-6 else 1)
        sizes = np.tile(np.where(sizes > 0, sizes, 1), self.lazy.leaves)
        return dict(zip(self.lazy.point_columns.ravel().tolist(), sizes.tolist(), strict=True))

    def use_units(self, columns: Floats, rows: Floats, objective: float) -> None:
        self.units = Units(columns, rows, objective if 0 < objective < np.inf else 1.0)

    def solve(self, row: int, points: Floats) -> Result:
        limits, natural = self._prepare(row, points), self._natural(points)
        if limits is None:
            return Result(Status.INFEASIBLE)
        verdicts = []
        for number, (factor, settings) in enumerate(self.attempts):
            units = natural._replace(objective=natural.objective * (factor or 1))
            if factor is None:
                units = Units(np.ones(len(units.columns)), np.ones(len(units.rows)), 1.0)
            result = self._attempt(number, {**settings, **self.options}, limits, units, natural)
            if result.status is Status.OPTIMAL:
                return self._accepted(result)
            verdicts.append(result)
            if len(verdicts) == 2 and all(v.status is Status.INFEASIBLE for v in verdicts):
                break
        # A verdict other than an optimum cannot be checked, so it takes two to give one.
        statuses = [verdict.status for verdict in verdicts]
        agreed = (
            v for v in verdicts if v.status is not Status.FAILED and statuses.count(v.status) > 1
        )
        return next(agreed, Result(Status.FAILED, message=verdicts[0].message))

    def _attempt(
        self, number: int, settings: Mapping[str, Any], limits: Limits, units: Units, natural: Units
    ) -> Result:
        unproven = Result(Status.FAILED, message=f"{self.name}'s duals do not prove its answer")
        judged_in, floor = natural, min(1e-2 * natural.objective, 0.1)
        for zoom in range(_ZOOMS):
            result = self._run(number, settings, units.scaled(limits), units)
            if result.status is not Status.OPTIMAL:
                return unproven if zoom else result
            result = units.restored(result)
            slopes = self._slopes(result)
            gap = proven_gap(result, slopes, limits, judged_in)
            size = abs(result.value) + np.abs(slopes.gradient) @ np.abs(result.variables)
            size = size if size < np.inf else abs(result.value)
            # Duals that redundant rows have blown up are no excuse for more rounding.
            rounding = 1e-14 * min(np.abs(result.duals) @ judged_in.rows, 10 * natural.objective)
            if gap <= _GAP * max(size, floor) + rounding:
                return result
            # Along log(u) the slope dies out, and the solver stops far away as if it were done.
            if np.abs(result.variables / natural.columns).max() > 1e8:
                return unproven._replace(status=Status.UNBOUNDED)
            if not max(size, floor) + gap < 0.3 * units.objective:
                break
            jacobian = self._jacobian(result)
            judged_in = units = zoomed(natural, result, slopes, jacobian, max(size, floor) + gap)
        return unproven

    def _natural(self, points: Floats) -> Units:
        columns, rows, objective = self.units
        if not self.lazy.has_cuts:
            return Units(np.append(columns, np.ones(points[..., 0].size)), rows, objective)
        sizes = columns[self.lazy.point_columns][:, None]
        rises = (np.abs(points) * sizes)[..., :-1].max(axis=2)
        return Units(columns, np.append(rows, np.maximum(rises, sizes[..., -1])), objective)

    def _accepted(self, result: Result) -> Result:
        return result

    @abstractmethod
    def _prepare(self, row: int, points: Floats) -> Limits | None:
        """Take one program. None if it is undefined."""

    @abstractmethod
    def _run(
        self, attempt: int, settings: Mapping[str, Any], limits: Limits, units: Units
    ) -> Result:
        """Solve it in these units, which the limits are in already."""

    @abstractmethod
    def _slopes(self, result: Result) -> Slopes: ...

    @abstractmethod
    def _jacobian(self, result: Result) -> Jacobian: ...
