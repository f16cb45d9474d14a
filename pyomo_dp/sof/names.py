"""Pyomo's names for the file's. "x[2]" becomes a member of an indexed component, and so is shown
just as the file has it. SDDP.jl's "x[2]_out" becomes "x_out[2]"."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

from pyomo.core.base.block import BlockData, IndexedBlock
from pyomo.core.base.component_namer import index_repr, name_repr
from pyomo.environ import ConcreteModel

_MEMBER = re.compile(r"([^\[]+)\[(.+)\](\w*)", re.DOTALL)
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,15}")
_RESERVED = frozenset(dir(BlockData) + dir(IndexedBlock) + dir(ConcreteModel()))


class Family(NamedTuple):
    """A component: the index of the member for each key, which is None if it is scalar."""

    name: str
    indices: dict[Hashable, Hashable]

    def shown(self, key: Hashable) -> str:
        index = self.indices[key]
        return self.name if index is None else self.name + index_repr(index)


class Names:
    """Hands out those of one block. One that is taken gets an underscore."""

    def __init__(self) -> None:
        self._taken = set(_RESERVED)

    def free(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def families(self, wanted: Mapping[Hashable, str], default: str) -> list[Family]:
        """What is no name for a component, such as "1", is an index of the `default` one."""
        groups: dict[tuple[str, bool], dict[Hashable, Hashable]] = {}
        used: set[Hashable] = set()
        for position, (key, name) in enumerate(wanted.items()):
            family, index = _split(name, default)
            if not name or (family, index) in used:
                family, index = f"{default}s", position
            used.add((family, index))
            groups.setdefault((family, index is None), {})[key] = index
        return [Family(self.free(name), _in_order(own)) for (name, _), own in groups.items()]

    def family(self, wanted: Mapping[Hashable, str], default: str) -> Family:
        """One component for them all."""
        parts = {key: _split(name, default) for key, name in wanted.items()}
        kinds = {(family, index is None) for family, index in parts.values()}
        if len(kinds) > 1:
            return Family(self.free(default), dict(wanted))
        [(name, _)] = kinds
        return Family(self.free(name), {key: index for key, (_, index) in parts.items()})


def _in_order(indices: dict[Any, Any]) -> dict[Hashable, Hashable]:
    """A file has its states in any order, and a list of values for "x" should begin with x[1]."""
    if not all(isinstance(index, int) for index in indices.values()):
        return indices
    return dict(sorted(indices.items(), key=lambda pair: pair[1]))


def _split(name: str, default: str) -> tuple[str, Hashable]:
    if _is_plain(name):
        return name, None
    if (match := _MEMBER.fullmatch(name)) and _is_plain(match[1] + match[3]):
        parts = tuple(map(_index, match[2].split(",")))
        return match[1] + match[3], parts if len(parts) > 1 else parts[0]
    return default, _index(name)


def _is_plain(name: str) -> bool:
    return bool(name) and name[0] not in "_#" and name_repr(name) == name


def _index(text: str) -> int | str:
    return int(text) if _WHOLE.fullmatch(text) else text
