"""When a table of the post-decision state's value is worth its making."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

from ....common.errors import ModelError
from ....transformations.formulate import Layout
from ....transformations.funnel import funnel
from ....transformations.looped import looped
from ...base import Backend
from ...route import Formulation, OuterRoute, Request, Route
from ..post_decision.outcomes import LateStage
from ..post_decision.route import ordinary_route
from .backend import ThroughATable

# A table takes a millisecond. With 101 nodes the re-solver takes longer from 8 leaves on, or from 2
# if each has binaries for its kinks; with 21 nodes, from over 12 and from 5.
_FEWEST_LEAVES, _FEWEST_WITH_KINKS = 10, 3
_SECONDS_PER_PAIR = 6e-8  # of leaves and for each node, since each is found at every leaf's bends


@dataclass(frozen=True, eq=False, kw_only=True)
class Tabulated(OuterRoute):
    """Finds the outcomes' mean at each of its breakpoints, and then the actions by `inner`."""

    @classmethod
    def refusal(cls, request: Request) -> str | None:
        return None if _planned(request) else ""

    @classmethod
    def taking(cls, request: Request, reason: str) -> Route:
        route = _planned(request)
        assert route is not None
        return route

    def build(self, formulation: Formulation) -> Backend:
        stage, layout = formulation.stage, formulation.layout
        parts = None if layout.given or formulation.risk else funnel(stage)
        if parts is None:
            return replace(ordinary_route(formulation, {}), busy=self.busy).backend(formulation)
        # A solver would need a binary for each breakpoint, so even a small job takes the kernel.
        early = replace(self.inner, busy=True).backend(
            Formulation(parts.early, Layout(), 1.0, None)
        )
        each = Formulation(parts.late.stage, Layout(), formulation.discount, None)
        late = LateStage(ordinary_route(each, {}).backend(each), None)
        return ThroughATable(looped(stage, parts.late, layout.leaves[0], None), parts, early, late)

    def __str__(self) -> str:
        return f"tabulated ({self.reason}; the actions: {self.inner_title})"


@functools.lru_cache(maxsize=1)
def _planned(request: Request) -> Tabulated | None:
    leaves, *others = request.layout.leaves
    if request.method != "local" or request.solver is not None or request.options:
        return None
    if others or request.risk or request.layout.given or request.actions:
        return None
    if leaves < _FEWEST_WITH_KINKS or (parts := funnel(request.stage)) is None:
        return None
    if leaves < _FEWEST_LEAVES and not parts.switches:
        return None
    try:
        inner = ordinary_route(Formulation(parts.early, Layout(), 1.0, None), {})
    except ModelError:
        return None  # the other routes will say why, in the stage's own terms
    if inner.is_search or not inner.suits_threads:
        return None
    reason = "exact, since the outcomes are piecewise linear in one post-decision quantity"
    effort = inner.effort + _SECONDS_PER_PAIR * leaves**2
    return Tabulated(kind=inner.kind, reason=reason, effort=effort, inner=inner)
