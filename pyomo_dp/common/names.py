"""Arguments that name components: "level[2]" is one member, and "level" all of them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .errors import ModelError, unknown_name


def families(names: Sequence[str]) -> dict[str, list[str]]:
    """The members that each shorter name stands for."""
    found: dict[str, list[str]] = {}
    for name in names:
        if name.endswith("]"):
            found.setdefault(name[: name.rindex("[")], []).append(name)
    return found


def is_single_number(value: Any) -> bool:
    return not isinstance(value, Sequence | np.ndarray | pd.Series) or isinstance(value, str)


def by_member(
    given: Any,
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
    for name, value in given.items():
        if isinstance(name, str) and name in members:
            own[name] = value
        elif not isinstance(name, str) or name not in groups:
            raise unknown_name(kind, getattr(name, "name", name), [*groups, *names])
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


def in_label_order(table: Any, labels: Sequence[Any]) -> Any:
    """A Series or DataFrame with its rows in this order, if these are its labels. pandas' own
    numbering of rows is no label."""
    own = list(table.index)
    labelled = not isinstance(table.index, pd.RangeIndex) and len(own) == len(labels)
    if not labelled or set(own) != set(labels) or len(set(own)) < len(own):
        return table
    return table.iloc[[own.index(label) for label in labels]]


def _in_order(values: Any, family: str, members: list[str]) -> list[Any]:
    """A Series goes by label where its labels are the members'."""
    if isinstance(values, pd.Series):
        labelled = {f"{family}[{label}]": value for label, value in values.items()}
        if labelled.keys() == set(members):
            return [labelled[member] for member in members]
    return list(values)
