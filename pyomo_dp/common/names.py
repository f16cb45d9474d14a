"""Arguments that name components: "level[2]" is one member, and "level" all of them."""

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core.base.var import Var

from .errors import ModelError, unknown_name
from .labels import labels_of


def families(names: Sequence[str]) -> dict[str, list[str]]:
    """The members that each shorter name stands for."""
    found: dict[str, list[str]] = {}
    for name in names:
        if name.endswith("]"):
            found.setdefault(name[: name.rindex("[")], []).append(name)
    return found


def is_single_number(value: object) -> bool:
    return not isinstance(value, Sequence | np.ndarray | pd.Series) or isinstance(value, str)


def by_name(
    given: Mapping[Any, Any] | pd.Series, names: Sequence[str], kind: str
) -> dict[str, Any]:
    """The user's dict or ComponentMap, with the name of a member or a family for every key."""
    known = dict.fromkeys([*families(names), *names])
    found = {}
    for key, value in given.items():
        name = _name_in_stage(key, known) if hasattr(key, "parent_block") else key
        if not isinstance(name, str) or name not in known:
            raise unknown_name(kind, name, known)
        if name in found:
            raise ModelError(f"The {kind} '{name}' is given twice.")
        found[name] = value
    return found


def _name_in_stage(component: Any, known: Collection[str]) -> str:
    """A component's name within its stage, which may be any of the blocks around it."""
    blocks = []
    block = component.parent_block()
    while block is not None:
        blocks.append(block)
        block = block.parent_block()
    for block in reversed(blocks):
        name = component.getname(fully_qualified=True, relative_to=block)
        # The stage cannot lie further in than a State does.
        if name in known or any(hasattr(own, "periodic") for own in _own_variables(block)):
            return name
    return component.name


def _own_variables(block: Any) -> Iterator[Any]:
    variables = block.component_objects(Var, descend_into=False)
    return (variable for variable in variables if not variable.is_reference())


def by_member(
    given: object,
    names: Sequence[str],
    kind: str,
    is_for_all: Callable[[Any, int], bool] = lambda value, _count: is_single_number(value),
) -> dict[str, Any]:
    """The user's dict with every family spelled out. A member's own entry wins.

    `is_for_all(value, members)` tells one value for all members from a value for each.
    """
    if not isinstance(given, Mapping | pd.Series):
        raise ModelError(
            f"Give each {kind} by name, as in {{{names[0] if names else 'x'!r}: ...}}."
        )
    groups, members = families(names), set(names)
    shared: dict[str, Any] = {}
    own = {}
    for name, value in by_name(given, names, kind).items():
        if name in members:
            own[name] = value
        elif isinstance(value, Mapping):
            raise ModelError(f"Name the members of '{name}' in full, as in {groups[name][0]!r}.")
        elif is_for_all(value, len(groups[name])):
            shared |= dict.fromkeys(groups[name], value)
        elif len(value) == len(groups[name]):
            shared |= zip(groups[name], _in_order(value, name, groups[name]), strict=True)
        else:
            raise ModelError(
                f"'{name}' has {len(groups[name])} members, and {len(value)} values are given."
            )
    return shared | own


def in_label_order(
    table: pd.Series | pd.DataFrame, labels: Sequence[Hashable]
) -> pd.Series | pd.DataFrame:
    """A Series or DataFrame with its rows in this order, if these are its labels. pandas' own
    numbering of rows is no label."""
    own = list(table.index)
    if labels_of(table.index) is None or len(own) != len(labels) or set(own) != set(labels):
        return table
    return table.iloc[[own.index(label) for label in labels]]


def _in_order(values: Iterable[Any], family: str, members: list[str]) -> list[Any]:
    """A Series goes by label where its labels are the members'."""
    if isinstance(values, pd.Series):
        labelled = {f"{family}[{label}]": value for label, value in values.items()}
        if labelled.keys() == set(members):
            return [labelled[member] for member in members]
    return list(values)
