"""Programs for noise that is none of the outcomes.

What was proven, rewritten or bounded for the support must be so again for such values. That takes
milliseconds, and a user's own simulator brings a new value with every call. So it is done for a
whole box of values, wherever the proofs hold for one.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats
from ..common.errors import ModelError, SolverError
from ..recursion.bellman import Bellman
from ..recursion.operators import route_for
from ..recursion.problem import Problem
from ..recursion.programs import Programs
from ..stage.classify import GENERAL, classify
from ..stage.model import Stage
from .decide import Decider, with_programs

_ROOM = 0.5  # of a box's width, added where a value has left it
_MOST_CORNERS = 256
_ROUNDING = 1e-12  # of an interval's ends


class _Box(NamedTuple):
    lower: list[float]
    upper: list[float]
    programs: Programs
    deciders: dict[Bellman, Decider]

    def holds(self, noise: Sequence[float]) -> bool:
        for lower, value, upper in zip(self.lower, noise, self.upper, strict=True):
            if not lower <= value <= upper:
                return False
        return True

    def decider(self, operator: Bellman) -> Decider:
        if operator not in self.deciders:
            self.deciders[operator] = Decider(with_programs(operator, self.programs))
        return self.deciders[operator]


class UnseenNoise:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._boxes: dict[Programs, _Box] = {}
        self._at_their_limit: set[Programs] = set()  # no larger box can be proven for these

    def ready(self, operator: Bellman, noise: Sequence[float]) -> Decider | None:
        """One for this row of noise, if that takes no new proof."""
        box = self._boxes.get(operator.programs)
        return box.decider(operator) if box and box.holds(noise) else None

    def decider(self, t: int, noise: Floats) -> Decider:
        """One for all these rows."""
        operator = self._problem.operators[t]
        lower, upper = noise.min(axis=0), noise.max(axis=0)
        box = self._boxes.get(operator.programs)
        if not (box and box.holds(lower.tolist()) and box.holds(upper.tolist())):
            box = self._grown(operator, lower, upper)
        return box.decider(operator) if box else self._for_rows(t, noise)

    def _grown(self, operator: Bellman, lower: Floats, upper: Floats) -> _Box | None:
        programs = operator.programs
        if programs in self._at_their_limit:
            return None
        if box := self._boxes.get(programs):
            least, most = np.array(box.lower), np.array(box.upper)
        else:
            stage = programs.stage
            least, most = np.array([stage.domain.box[name] for name in stage.outcomes.members]).T
        lower, upper = np.minimum(lower, least), np.maximum(upper, most)
        room = _ROOM * (upper - lower)
        # A sign may decide a curvature, so the room goes at most half the way to zero.
        below = lower - np.where(lower >= 0, np.minimum(room, lower / 2), room)
        above = upper + np.where(upper <= 0, np.minimum(room, -upper / 2), room)
        roomy = np.where(lower < least, below, lower), np.where(upper > most, above, upper)
        for low, high in (roomy, (lower, upper)):
            if wider := self._for_box(operator, low, high):
                box = self._boxes[programs] = _Box(low.tolist(), high.tolist(), wider, {})
                return box
        self._at_their_limit.add(programs)
        return None

    def _for_box(self, operator: Bellman, lower: Floats, upper: Floats) -> Programs | None:
        stage, own = operator.programs.stage, operator.route
        corners = _corners(lower, upper)
        unseen = corners if stage.unseen is None else np.vstack([stage.unseen, corners])
        wider = replace(stage, unseen=unseen)
        is_convex = self._problem.method != "convex" or classify(wider).kind != GENERAL
        if not is_convex or not _is_proven_between_its_samples(wider):
            return None
        try:
            programs = self._programs(operator, wider)
        except (ModelError, SolverError):
            return None
        is_alike = (type(programs.route), programs.route.kind) == (type(own), own.kind)
        return programs if is_alike else None

    def _for_rows(self, t: int, noise: Floats) -> Decider:
        operator = self._problem.operators[t]
        outcomes, unseen = operator.stage.outcomes, np.unique(noise, axis=0)
        if not outcomes.is_seen.all() and outcomes.is_seen.any():
            hidden = outcomes.values[outcomes.signal == 0]
            faced = np.where(outcomes.is_seen, unseen[:, None], hidden).reshape(-1, unseen.shape[1])
            unseen = np.vstack([unseen, faced])
        wider = replace(operator.stage, unseen=unseen)
        if self._problem.method == "convex" and (kind := classify(wider)).kind == GENERAL:
            raise ModelError(
                f"With this noise, stage {self._problem.labels[t]!r} is no longer convex: "
                f"{kind.reason}. Solve with outcomes that cover it."
            )
        return Decider(operator.for_stage(wider, self._programs(operator, wider).route))

    def _programs(self, operator: Bellman, wider: Stage) -> Programs:
        own, discount = operator.route, operator.programs.discount
        route = route_for(
            wider,
            self._problem.method,
            operator.risk,
            own.solver,
            own.options,
            own.actions,
            discount=discount,
        )
        return Programs(wider, discount, replace(route, busy=own.busy))


def _corners(lower: Floats, upper: Floats) -> Floats:
    """All of a box's, or if those are many, the two ends of its diagonal."""
    if 2 ** len(lower) > _MOST_CORNERS:
        return np.array([lower, upper])
    return np.array(list(itertools.product(*zip(lower, upper, strict=True))))


def _is_proven_between_its_samples(stage: Stage) -> bool:
    """Whether intervals over the noise's whole box show all that its rows of values do."""
    members = set(stage.outcomes.members)
    box = {name: stage.domain.box[name] for name in members}
    boxed = replace(stage, laws=(), unseen=None, data={**stage.data, **box})
    roots = [*(row.body for row in stage.constraints), stage.cost]
    sampled = stage.domain.ranges(roots)
    for term, (low, high) in boxed.domain.ranges(roots).items():
        if term.symbols and term.symbols <= members:
            least, most = sampled[term]
            if low < least - _ROUNDING * abs(least) or high > most + _ROUNDING * abs(most):
                return False
    return classify(boxed).kind == classify(stage).kind
