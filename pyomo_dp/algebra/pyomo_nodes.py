"""The kinds of Pyomo expression that the package adds: least, greatest, and a Param's entry.

As with Pyomo's own, each has a variant for arguments without a Var, which may stand in a bound.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from pyomo.core.base.units_container import PintUnitExtractionVisitor
from pyomo.core.expr.numeric_expr import (
    MaxExpression,
    MinExpression,
    Numeric_NPV_Mixin,
    NumericExpression,
)
from pyomo.core.expr.numvalue import is_potentially_variable, value
from pyomo.core.expr.template_expr import Numeric_GetItemExpression
from pyomo.core.pyomoobject import PyomoObject

from ..common.errors import ModelError
from .table import NEARLY, Table


class Maximum(MaxExpression):
    __slots__ = ()

    def getname(self, *_args: Any, **_options: Any) -> str:
        return "maximum"


class Minimum(MinExpression):
    __slots__ = ()

    def getname(self, *_args: Any, **_options: Any) -> str:
        return "minimum"


class Lookup(Numeric_GetItemExpression):
    """Its arguments are an indexed Param, and then the index."""

    __slots__ = ()

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name)  # Pyomo's own would make an expression of any name

    def __eq__(self, other: object) -> Any:
        if isinstance(other, str):  # Pyomo would answer with a plain False
            raise ModelError(
                f"'{self}' is looked up, so it cannot be compared with the word {other!r}. Look "
                "up a Param of 0 and 1 in its place."
            )
        return super().__eq__(other)

    __hash__ = Numeric_GetItemExpression.__hash__

    def _apply_operation(self, result: Sequence[Any]) -> Any:
        param, *index = result
        return value(param[tuple(map(_as_key, index))])

    def _is_fixed(self, values: Sequence[bool]) -> bool:
        return all(values[1:])

    def _compute_polynomial_degree(self, result: Sequence[int | None]) -> int | None:
        return 0 if all(degree == 0 for degree in result[1:]) else None


def _as_key(index: Any) -> Any:
    """A solver may leave an integer Var at 2.9999999."""
    is_nearly_whole = isinstance(index, float) and abs(index - round(index)) <= NEARLY
    return round(index) if is_nearly_whole else index


class Entry(NumericExpression):
    """A Table's entry, in a model that the package writes. Its arguments are the indices."""

    __slots__ = ("_indices", "table")
    PRECEDENCE = None

    def __init__(self, args: Sequence[Any], table: Table) -> None:
        self._indices, self.table = tuple(args), table

    @property
    def args(self) -> tuple[Any, ...]:
        return self._indices

    def nargs(self) -> int:
        return len(self._indices)

    def create_node_with_local_data(self, args: Sequence[Any], classtype: Any = None) -> Any:
        return entry(self.table, *args)

    def getname(self, *_args: Any, **_options: Any) -> str:
        return self.table.name

    def _apply_operation(self, result: Sequence[float]) -> float:
        return float(self.table.at(*result))

    def _to_string(self, values: Sequence[str], *_args: Any) -> str:
        return self.table.shown(values)


class NPV_Maximum(Numeric_NPV_Mixin, Maximum):
    __slots__ = ()


class NPV_Minimum(Numeric_NPV_Mixin, Minimum):
    __slots__ = ()


class NPV_Lookup(Numeric_NPV_Mixin, Lookup):
    __slots__ = ()


class NPV_Entry(Entry):
    __slots__ = ()

    def is_potentially_variable(self) -> bool:
        return False


def _has_a_var(args: Sequence[Any]) -> bool:
    return any(map(is_potentially_variable, args))


def greatest(*args: Any) -> Any:
    return (Maximum if _has_a_var(args) else NPV_Maximum)(args)


def least(*args: Any) -> Any:
    return (Minimum if _has_a_var(args) else NPV_Minimum)(args)


def looked_up(param: Any, *index: Any) -> Any:
    return (Lookup if _has_a_var(index) else NPV_Lookup)((param, *index))


def entry(table: Table, *index: Any) -> Any:
    return (Entry if _has_a_var(index) else NPV_Entry)(index, table)


def leaves_of(expressions: Iterable[Any]) -> Iterator[Any]:
    """The Pyomo objects under these that are no expressions, each once, from left to right. A
    component that is looked up comes whole."""
    waiting, seen = list(expressions)[::-1], set()
    while waiting:
        node = waiting.pop()
        if not isinstance(node, PyomoObject) or id(node) in seen:
            continue
        seen.add(id(node))
        if node.is_expression_type():
            waiting += reversed(node.args)
        else:
            yield node


def _common_units(visitor: Any, node: Any, units: list[Any]) -> Any:
    """A plain zero or infinity is the same in all units, as in maximum(level, 0)."""
    pairs = zip(node.args, units, strict=True)
    telling = [own for arg, own in pairs if not _is_scale_free(arg)]
    return visitor._get_unit_for_equivalent_children(node, telling or units)


def _is_scale_free(arg: Any) -> bool:
    return isinstance(arg, int | float) and (arg == 0 or bool(np.isinf(arg)))


PintUnitExtractionVisitor.node_type_method_map.update(
    dict.fromkeys((Maximum, Minimum, NPV_Maximum, NPV_Minimum), _common_units)
    | dict.fromkeys((Lookup, NPV_Lookup), lambda _visitor, _node, units: units[0])
)
