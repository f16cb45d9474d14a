"""The Pyomo components of one level, each indexed by a number and then by the user's own index."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray

from ...common.arrays import Floats
from ...stage.model import Constraint, Variable, is_internal
from ..render import as_components, domain_of, finite

Column = NDArray[np.object_]  # a Pyomo object or a number for each node, branch or parent


def column(items: Iterable[Any], count: int) -> Column:
    return np.fromiter(items, object, count)


class Naming(NamedTuple):
    name: str
    family: str
    place: Any = None  # its index in the family

    @classmethod
    def of(cls, item: Variable | Constraint) -> Naming:
        return cls(item.name, item.family, item.index)


def own_naming(family: str, place: Any = None) -> Naming:
    """For something that the package adds."""
    return Naming(f"#{family}", family, place)


class Components:
    """Adds them to a block. The user's keep their names, and others yield by an underscore."""

    def __init__(self, block: Any, users: Iterable[Naming]) -> None:
        self._block = block
        self._reserved = {_plain(own.family) for own in users if not is_internal(own.name)}

    def variables(self, variables: Sequence[Variable], count: int) -> dict[str, Column]:
        found = {}
        namings = [Naming.of(variable) for variable in variables]
        for group in _groups(namings):
            own = [variables[position] for position in group]
            members = list(self._add(pyo.Var, [namings[p] for p in group], count).values())
            for offset, variable in enumerate(own):
                copies = found[variable.name] = column(members[offset :: len(own)], count)
                lower, upper = map(finite, variable.bounds)
                for copy in copies:
                    copy.lower, copy.upper = lower, upper
                if variable.integer:
                    domain = domain_of(variable)
                    for copy in copies:
                        copy.domain = domain
        return found

    def constraints(self, namings: Sequence[Naming], columns: Sequence[Iterable[Any]]) -> None:
        """A relation that is None is left out."""
        self._filled(lambda sets, data: pyo.Constraint(sets, rule=data), namings, columns)

    def expressions(
        self, namings: Sequence[Naming], columns: Sequence[Floats | Column]
    ) -> list[Any]:
        return self._filled(lambda sets, data: pyo.Expression(sets, rule=data), namings, columns)

    def parameters(self, namings: Sequence[Naming], columns: Sequence[Sequence[Any]]) -> None:
        self._filled(
            lambda sets, data: pyo.Param(sets, initialize=data, within=pyo.Any), namings, columns
        )

    def _filled(
        self, kind: Callable[[Any, Any], Any], namings: Sequence[Naming], columns: Sequence[Any]
    ) -> list[Any]:
        added = []
        for group in _groups(namings):
            own, count = [namings[position] for position in group], len(columns[group[0]])
            entries = (
                entry for row in zip(*(columns[p] for p in group), strict=True) for entry in row
            )
            pairs = zip(_keys(own, count), entries, strict=True)
            if data := {key: entry for key, entry in pairs if entry is not None}:
                added.append(self._add(lambda sets, data=data: kind(sets, data), own, count))
        return added

    def _add(self, kind: Callable[..., Any], namings: Sequence[Naming], count: int) -> Any:
        if namings[0].place is None and len(namings) == 1:
            index = pyo.RangeSet(0, count - 1)
        else:
            lengths = {len(_parts(own.place)) for own in namings}
            dimen = 1 + lengths.pop() if len(lengths) == 1 else None
            index = pyo.Set(initialize=_keys(namings, count), dimen=dimen)
        name, yields = _plain(namings[0].family), is_internal(namings[0].name)
        while hasattr(self._block, name) or (yields and name in self._reserved):
            name += "_"
        self._block.add_component(name, component := kind(index))
        return component


def _plain(name: str) -> str:
    """A dot or a bracket would make Pyomo quote the name, and read badly in a file."""
    return re.sub(r"[.\[,]", "_", re.sub(r"[\]']", "", name))


def _parts(place: Any) -> tuple[Any, ...]:
    return () if place is None else place if isinstance(place, tuple) else (place,)


def _keys(namings: Sequence[Naming], count: int) -> list[Hashable]:
    places = [_parts(own.place) for own in namings]
    return [(number, *place) if place else number for number in range(count) for place in places]


def _groups(namings: Sequence[Naming]) -> list[list[int]]:
    """The positions of each component's members."""
    keys = [((own.family, is_internal(own.name)), own.place) for own in namings]
    return [list(group.values()) for group in as_components(keys)]
