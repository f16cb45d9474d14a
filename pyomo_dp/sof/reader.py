"""`dp.read_sof`."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

from pyomo.common.gc_manager import PauseGC

from ..algebra.intervals import Interval
from ..common.errors import ModelError, in_full
from ..common.names import by_member
from ..stage.model import Variable
from .blocks import Plan, blocks
from .document import read_document
from .graph import Graph, Layer, stages_of
from .integers import fractional_after, whole_states
from .merging import Merged, leaving, merged
from .noise import transitions
from .ranges import state_ranges


def read_sof(
    path: str | os.PathLike[str], bounds: Mapping[str, Sequence[float | None]] | None = None
) -> dict[str, Any]:
    """A StochOptFormat file, plain or gzipped, as arguments for `dp.solve` or `dp.extensive`.

    They are `stages` and `start`, with `discount` and `horizon` where the graph has them:
    `dp.solve(**dp.read_sof(path), tolerance=1e-6)`.

    Parameters
    ----------
    bounds
        `(lower, upper)` by state, for those to which neither the file nor the reach from its
        start sets a limit. They constrain the state between the stages.
    """
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"read_sof takes the path of a file, not {type(path).__name__}.")
    try:
        with PauseGC():
            return _arguments(Graph(read_document(Path(path).expanduser())), bounds)
    except ModelError as error:
        raise ModelError(f"Cannot read '{os.fspath(path)}'. {error}") from None
    except RecursionError:
        raise ModelError(f"Cannot read '{os.fspath(path)}'. It is nested too deeply.") from None


def _arguments(graph: Graph, bounds: object) -> dict[str, Any]:
    stages = stages_of(graph)
    layers, endless = stages.layers, stages.entry is not None
    followed = layers if endless else layers[:-1]
    subproblems = dict.fromkeys(node.subproblem for layer in followed for node in layer.nodes)
    whole = whole_states(list(subproblems), graph.start)
    # Nothing depends on what leaves the last stage, so it need not fit a State.
    detached = {
        state
        for node in ([] if endless else layers[-1].nodes)
        for state in fractional_after(node.subproblem, whole)
    }
    parts = [merged(layer, whole) for layer in followed]
    parts += [] if endless else [merged(layers[-1], whole, detached)]
    start = graph.start or _with_a_placeholder(parts)
    tables, node_before = transitions(stages)
    plan = Plan(list(start), whole, _sense(layers), layers, parts, tables)
    _, families, node = plan.common_names()
    shown = {str(state): family.shown(state) for family in families for state in family.indices}
    for state, ends in _read_bounds(bounds, shown).items():
        for part in parts[: len(followed)]:
            _narrow(part, state, ends)

    ranges = state_ranges(plan, start, endless)
    if not endless:
        detached |= {s for s, (low, high) in ranges[-1].items() if math.isinf(high - low)}
        ranges[-1] = {s: ranges[-2 if s in detached else -1][s] for s in start}
        if detached:
            parts[-1] = merged(layers[-1], whole, detached)
    arguments: dict[str, Any] = {"stages": blocks(plan, ranges)}
    arguments["start"] = {shown[state]: value for state, value in start.items()}
    if node_before is not None:
        arguments["start"][node] = node_before
    discounts = [layer.discount for layer in layers]
    if set(discounts) != {1}:
        is_common = len({layer.discount for layer in followed}) == 1
        arguments["discount"] = discounts[0] if is_common else discounts
    return arguments | ({"horizon": math.inf} if endless else {})


def _sense(layers: Sequence[Layer]) -> int:
    nodes = {node.subproblem.sense: node.name for layer in layers for node in layer.nodes}
    if 1 in nodes and -1 in nodes:
        raise ModelError(f"Node {nodes[1]!r} is minimised, and node {nodes[-1]!r} is maximised.")
    return -1 if -1 in nodes else 1


def _with_a_placeholder(parts: Sequence[Merged]) -> dict[str, float]:
    """Every model needs a State. Returns its start."""
    for part in parts:
        part.variables[leaving("state")] = Variable(leaving("state"), 0, 0)
    return {"state": 0.0}


def _read_bounds(bounds: object, shown: Mapping[str, str]) -> dict[str, Interval]:
    """A state goes by the file's name or by Pyomo's."""
    if bounds is None:
        return {}
    states = {name: state for state, name in shown.items()} | {state: state for state in shown}
    given = by_member(bounds, list(states), "state", lambda value, _: not _are_pairs(value))
    return {states[name]: _ends(name, value) for name, value in given.items()}


def _are_pairs(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(v, list | tuple) for v in value)


def _ends(name: str, value: Any) -> Interval:
    try:
        lower, upper = value
    except (TypeError, ValueError):
        lower = upper = math.nan
    lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
    if not (
        isinstance(lower, Real) and isinstance(upper, Real) and float(upper) - float(lower) >= 0
    ):
        raise ModelError(f"The bounds of state {name!r} must be (lower, upper), not {value!r}.")
    return float(lower), float(upper)


def _narrow(part: Merged, state: str, ends: Interval) -> None:
    own = part.variables[leaving(state)]
    narrowed = part.variables[leaving(state)] = own.within(*ends)
    if narrowed.lower > narrowed.upper:
        raise ModelError(
            f"The bounds given for state {state!r} have no value in common with the file's, "
            f"({in_full(own.lower)}, {in_full(own.upper)})."
        )
