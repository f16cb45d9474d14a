"""The compiled programs of one stage, or of the template that several stages share."""

from __future__ import annotations

import threading
from collections import defaultdict
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..algebra.term import Term, symbol
from ..backends.base import Backend
from ..backends.futures import NodeValues
from ..backends.route import Formulation, Route
from ..common.arrays import Floats
from ..grids import Grid
from ..modelling.risk import CVaR
from ..stage.model import Stage
from ..transformations.formulate import Layout


class _Built(NamedTuple):
    backend: Backend
    feasibility_cuts: list[bytes]  # they are rows of its program


class _Shelf(threading.local):
    def __init__(self) -> None:
        self.built: defaultdict[Hashable, dict[Hashable, _Built]] = defaultdict(dict)


class Programs:
    """Builds each back end once per thread."""

    def __init__(self, stage: Stage, discount: float, route: Route) -> None:
        self.stage, self.discount, self.route = stage, discount, route
        self._shelf = _Shelf()

    def __reduce__(self) -> tuple[Any, ...]:
        return Programs, (self.stage, self.discount, self.route)

    def backend(
        self,
        layout: Layout,
        risk: CVaR | None,
        walls: Sequence[Floats] | None,
        owner: Hashable = None,
    ) -> Backend:
        """`walls` has an entry for each leaf if the future is cuts, and is None if it is nodes.
        One back end is kept for each `owner` of walls, until its walls change."""
        built = self._shelf.built[layout, risk, walls is None]
        version = [wall.tobytes() for wall in walls or ()]
        if owner not in built or built[owner].feasibility_cuts != version:
            formulation = Formulation(self.stage, layout, self.discount, risk, walls)
            same = (own for own in built.values() if own.feasibility_cuts == version)
            built[owner] = next(same, None) or _Built(self.route.backend(formulation), version)
        return built[owner].backend

    def forget(self) -> None:
        """This thread's back ends, since Ctrl-C or a stop may leave one in any state."""
        self._shelf.built.clear()

    @cached_property
    def path_terms(self) -> list[Term]:
        """The next states, and the cost."""
        return [*(symbol(after.name) for after in self.stage.next_states), self.stage.cost]


def anywhere(stage: Stage, memories: int) -> NodeValues:
    """A future in which every next state is feasible, and free."""
    box = Grid(tuple(np.unique(after.bounds) for after in stage.next_states))
    return NodeValues(box, np.zeros((memories, len(box))))
