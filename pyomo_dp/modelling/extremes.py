"""The least and the greatest of several Pyomo expressions."""

import math
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any

from pyomo.core.base.indexed_component import IndexedComponent

from ..algebra.pyomo_nodes import greatest, least
from ..common.errors import ModelError


def minimum(*args: Any) -> Any:
    """The least of several expressions or numbers, or of those in one iterable.

    It is concave, so a model that gains from it, as from `price * minimum(stock, demand)`, stays
    convex. Elsewhere it makes the model mixed-integer, unless its actions can be enumerated.
    """
    return _extreme("minimum", args, min, least)


def maximum(*args: Any) -> Any:
    """The greatest of several expressions or numbers, or of those in one iterable.

    It is convex, so a model that pays for it, as for `penalty * maximum(demand - stock, 0)`, stays
    convex. Elsewhere it makes the model mixed-integer, unless its actions can be enumerated.
    """
    return _extreme("maximum", args, max, greatest)


def _extreme(
    name: str, given: tuple[Any, ...], of_numbers: Callable[..., Any], build: Callable[..., Any]
) -> Any:
    args = [_checked(name, arg) for arg in (_members(given[0]) if len(given) == 1 else given)]
    if not args:
        raise ModelError(f"dp.{name} needs at least one expression, and got none.")
    if all(isinstance(arg, Real) for arg in args):
        return of_numbers(args)
    return build(*args) if len(args) > 1 else args[0]


def _members(only: Any) -> Iterable[Any]:
    """Iterating over an indexed component or a dict would give its keys."""
    if isinstance(only, Mapping) or _is_indexed(only):
        return only.values()
    is_single = isinstance(only, str) or _is_numeric(only) or not isinstance(only, Iterable)
    return [only] if is_single else only


def _is_indexed(arg: Any) -> bool:
    return isinstance(arg, IndexedComponent) and arg.is_indexed() and arg.ctype.__name__ != "Set"


def _is_numeric(arg: Any) -> bool:
    return hasattr(type(arg), "is_numeric_type") and arg.is_numeric_type()


def _checked(name: str, arg: Any) -> Any:
    if isinstance(arg, Real):
        if math.isnan(arg):
            raise ModelError(f"dp.{name} got a NaN. Check the data.")
        return arg if type(arg) is int else float(arg)
    if _is_indexed(arg):
        raise ModelError(
            f"'{arg.name}' is indexed. Give dp.{name} one of its members, or give it alone."
        )
    if not _is_numeric(arg):
        raise ModelError(
            f"dp.{name} takes numbers and Pyomo expressions, or one iterable of them, not '{arg}'."
        )
    return arg
