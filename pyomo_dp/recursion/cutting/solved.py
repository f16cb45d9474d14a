"""What `method="cuts"` leaves behind."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from ...backends.futures import Cuts
from ...common.arrays import Floats
from ...common.errors import ModelError, readable
from ...common.estimates import Estimate
from ...execution.run import Run
from ..bounds.cuts import tangents
from ..reach import first_outside, states_at
from ..solved import Solved
from ..start import bounds_of, reach_from


@dataclass(eq=False, kw_only=True)
class SolvedByCuts(Solved):
    """Values and actions come from the cuts. The tables serve only the other bound: without a
    tolerance, each has one node, amid the states that were visited, whose value is not known.

    `start` is given only if some State lacks a bound. `ending` says why the passes ended.
    `simulated` is the policy's cost from the start.
    """

    origin: tuple[Floats, int]
    has_tolerance: bool
    ending: str = ""
    simulated: Estimate | None = None

    @classmethod
    def of(cls, solved: Solved, **more: Any) -> SolvedByCuts:
        return cls(**_as_solved(solved), **more)

    @property
    def gap(self) -> float | None:
        return super().gap if self.has_tolerance else None

    @property
    def on_nodes(self) -> Solved:
        return Solved(**_as_solved(self))

    def future(self, t: int) -> Cuts:  # type: ignore[override]
        return self.lower_cuts()[self.problem.after(t)]

    def first_cuts(self, states: Floats) -> Cuts:
        inside = np.clip(states, *self.box(0))
        return tangents(self.problem, 0, inside, self.future(0), Run(), self.lower_cuts()[0])

    def box(self, t: int) -> Floats:
        return self._reach[t] if self.start else bounds_of(states_at(self.problem, t))

    def within_reach(self, t: int, states: Floats) -> Floats:
        """Beyond it, the bounds that stand in for the missing ones might bind."""
        if self.start is None:
            return states
        lower, upper = box = self.box(t)
        if outside := first_outside(box, states):
            axis, value = outside
            raise ModelError(
                f"{self.problem.stages[t].state_names[axis]}={readable(value)} is "
                f"outside what start= can reach in stage {self.problem.labels[t]!r}: "
                f"[{readable(lower[axis])}, {readable(upper[axis])}]. The cuts hold only there, "
                "since a State lacks a bound. Give every State bounds, or solve from another start."
            )
        return states.clip(lower, upper)

    def inside(self, t: int) -> Floats:
        """A state that is likely to be well inside the feasible ones."""
        table = self.tables[t]
        feasible = np.isfinite(table.values).any(axis=0)
        return table.nodes.points()[feasible if feasible.any() else slice(None)].mean(axis=0)

    @cached_property
    def _reach(self) -> list[Floats]:
        assert self.start
        point = np.array([self.start.state, self.start.state])
        return reach_from(self.start.written, self.problem.endless, point).boxes


def _as_solved(solved: Solved) -> dict[str, Any]:
    return {field.name: getattr(solved, field.name) for field in fields(Solved)}
