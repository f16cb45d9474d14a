"""Tell a Pyomo set whose order is the user's from one whose order is an accident."""

from numbers import Real
from typing import Any

from pyomo.core.base.initializer import ConstantInitializer, ItemInitializer
from pyomo.core.base.set import SetData, SetOperator, SetProduct, SetUnion, SortedSetData


def has_arbitrary_order(members: Any) -> bool:
    """Numbers that come out increasing, as small ints do from a set, are as good as sorted."""
    if isinstance(members, SetProduct):
        return any(has_arbitrary_order(factor) for factor in members.subsets())
    return _is_from_unordered(members) and not _are_increasing_numbers(list(members))


def _are_increasing_numbers(items: list[Any]) -> bool:
    rows = [item if isinstance(item, tuple) else (item,) for item in items]
    are_numbers = all(isinstance(part, Real) for row in rows for part in row)
    return len(rows) < 2 or (are_numbers and rows == sorted(rows))


def _is_from_unordered(source: Any) -> bool:
    if isinstance(source, set | frozenset):
        return True
    if not isinstance(source, SetData) or not source.isfinite():
        return False
    if not source.isordered():
        return True
    if isinstance(source, SetOperator):
        # Only a union or a product takes any of its order from its second operand.
        operands = source._sets if isinstance(source, SetUnion | SetProduct) else source._sets[:1]
        return any(map(has_arbitrary_order, operands))
    if isinstance(source, SortedSetData):
        return False
    data = _initial_data(source)
    return _is_from_unordered(data) and list(data) == list(source)


def _initial_data(members: Any) -> Any:
    """What a Set was initialised from, where that can be had without running a rule again."""
    initializer = getattr(members.parent_component(), "_init_values", None)
    initializer = getattr(initializer, "_init", None)
    if isinstance(initializer, ConstantInitializer):
        return initializer.val
    if isinstance(initializer, ItemInitializer):
        return initializer._dict.get(members.index())
    return None
