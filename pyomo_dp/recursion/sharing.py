"""Choose routes, and let stages that differ only in numbers share one, with its programs.

A template is a harder problem than any of its members: a coefficient may no longer be known to be
nonzero, or a term to be convex. So it serves only where it gets the route that its members would.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..backends.route import Route
from ..common.arrays import Floats
from ..common.errors import ModelError, SolverError
from ..stage.family import Family, Member, decision_bounds, template
from ..stage.model import Stage
from .programs import Programs

_WORTH_A_TEMPLATE = 3  # members; it takes the routes of two to check it
# A bound that varies is one more row in every program, so a few sets of bounds each get a template.
_FEW_BOUNDS = 4
_MUCH_SLOWER = 2.0  # times a member's own effort


class Share(NamedTuple):
    programs: Programs
    data: Floats


def shares(
    stages: Sequence[Stage], discount: float, choose: Callable[[Stage], Route]
) -> dict[Stage, Share]:
    """For distinct stages whose routes are all chosen in the same way."""
    found: dict[Stage, Share] = {}

    def share(members: Sequence[Member]) -> bool:
        if len(members) < _WORTH_A_TEMPLATE:
            return False
        samples = [choose(members[0]), choose(members[-1])]
        stage, data = template(members)
        try:
            route = choose(stage)
        except (ModelError, SolverError):
            return False
        if not all(_is_as_good(route, own) for own in samples):
            return False
        # A search spreads its trials over what is feasible in any member.
        if route.is_search and len(_alike_but_for_costs(members)) > 1:
            return False
        programs = Programs(stage, discount, route)
        found.update((own, Share(programs, row)) for own, row in zip(members, data, strict=True))
        return True

    for relatives in families(stages).values():
        for members in _by_bounds(relatives):
            if not share(members) and len(parts := _alike_but_for_costs(members)) > 1:
                for part in parts:
                    share(part)
    for stage in stages:
        if stage not in found:
            found[stage] = Share(Programs(stage, discount, choose(stage)), np.empty(0))
    return found


def families(stages: Iterable[Stage]) -> dict[Family, list[Member]]:
    found: dict[Family, list[Member]] = {}
    for stage in stages:
        if isinstance(stage, Member):
            found.setdefault(stage.family, []).append(stage)
    return found


def _is_as_good(route: Route, own: Route) -> bool:
    is_same = (type(route), route.kind, route.is_search) == (type(own), own.kind, own.is_search)
    return is_same and route.effort <= _MUCH_SLOWER * own.effort


def _by_bounds(members: Sequence[Member]) -> list[list[Member]]:
    bounds = decision_bounds(members)
    parts = _parted(members, _rows(bounds))
    return parts if len(parts) <= _FEW_BOUNDS else _parted(members, _rows(np.isfinite(bounds)))


def _alike_but_for_costs(members: Sequence[Member]) -> list[list[Member]]:
    keys = (
        (own.numbers[own.family.in_constraints].tobytes(), bounds, own.states, own.laws)
        for own, bounds in zip(members, _rows(decision_bounds(members)), strict=True)
    )
    return _parted(members, keys)


def _rows(table: Floats) -> Iterator[bytes]:
    return (row.tobytes() for row in table)


def _parted(members: Sequence[Member], keys: Iterable[Hashable]) -> list[list[Member]]:
    found: dict[Hashable, list[Member]] = {}
    for member, key in zip(members, keys, strict=True):
        found.setdefault(key, []).append(member)
    return list(found.values())
