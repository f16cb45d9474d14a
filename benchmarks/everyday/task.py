"""A model beside the program that one would write for it by hand."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pyomo.environ as pyo


class Task(NamedTuple):
    """`by_hand` gives the value at `state`. It may list the actions or interpolate in another way,
    and so differ by `tolerance`."""

    arguments: dict[str, Any]
    state: dict[str, Any]
    by_hand: Callable[[], float]
    tolerance: float


def one_block_each(count: int, rule: Callable[[Any, int], None]) -> Any:
    model = pyo.ConcreteModel()
    model.stages = pyo.Block(range(count), rule=rule)
    model.stages.owner = [model]  # Pyomo's own link to the parent is weak
    return model.stages
