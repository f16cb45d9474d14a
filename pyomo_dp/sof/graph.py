"""The policy graph of a file, in any version, and the stages that it falls into."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats
from ..common.errors import ModelError, listing, readable
from .document import Entry
from .subproblem import Subproblem

_VERSIONS = ((0, 1), (0, 2), (0, 3), (1, 0))
_ROUNDING = 1e-6  # of a sum of probabilities, which may have been printed with seven digits
_SAME = 1e-12
MOST_STAGES, MOST_NODES_OF_A_STAGE, MOST_COEFFICIENTS = 100_000, 1000, 5_000_000
_SUBPROBLEM_KEYS = ("state_variables", "random_variables", "subproblem")


class Realizations(NamedTuple):
    supports: list[dict[str, float]]
    probabilities: list[float]


@dataclass(frozen=True, eq=False)
class Node:
    """`successors` has only those of positive probability."""

    name: str
    successors: Mapping[str, float]
    subproblem: Subproblem
    realizations: Realizations

    @cached_property
    def survival(self) -> float:
        return _survival(self.successors)


class Layer(NamedTuple):
    """The nodes of one stage, the weight of each one's objective, and `arrivals`: the chance of
    each after each node of the stage before, or after the root."""

    nodes: list[Node]
    weights: list[float]
    arrivals: Floats
    discount: float


class Stages(NamedTuple):
    """In a cycle, `entry` has the chance of each node of the first layer after the root."""

    layers: list[Layer]
    entry: Floats | None


class Graph:
    """A node is read when it is first reached."""

    def __init__(self, document: Entry) -> None:
        if "version" not in document or "root" not in document:
            raise ModelError("It is not StochOptFormat, which has the keys 'version' and 'root'.")
        version = tuple(document["version"][part].whole() for part in ("major", "minor"))
        if version not in _VERSIONS:
            raise ModelError(
                f"Version {'.'.join(map(str, version))[:40]} is not supported. The versions are: "
                f"{listing(f'{major}.{minor}' for major, minor in _VERSIONS)}."
            )
        self._document, self._has_edges = document, version == (0, 1)
        root = document["root"]
        self.start = {
            name: (entry["initial_value"] if version < (0, 3) else entry).number()
            for name, entry in root["state_variables"].items()
        }
        self._entries = dict(document["nodes"].items())
        self._nodes: dict[str, Node] = {}
        self._subproblems: dict[str, Subproblem] = {}
        self._edges: dict[str, list[tuple[Entry, Entry]]] = {}
        if self._has_edges:
            sources = {*self._entries, root["name"].text()}
            for edge in document["edges"].elements():
                own = self._edges.setdefault(edge["from"].one_of("node", sources), [])
                own.append((edge["to"], edge["probability"]))
        self.first = self._successors(root["name"].text() if self._has_edges else "", root)
        if not self.first:
            raise root.error("The root has no successor.")

    def node(self, name: str) -> Node:
        if name not in self._nodes:
            entry = self._entries[name]
            own_keys = _SUBPROBLEM_KEYS if self._has_edges else ("subproblem", "successors")
            entry.check_keys(("realizations", *own_keys))
            subproblem = self._subproblem(entry)
            successors = self._successors(name, entry)
            self._nodes[name] = Node(name, successors, subproblem, _realizations(entry, subproblem))
        return self._nodes[name]

    def _subproblem(self, node: Entry) -> Subproblem:
        if self._has_edges:
            return Subproblem(node, self.start)
        listed = self._document["subproblems"]
        name = node["subproblem"].one_of("subproblem", listed.keys())
        if name not in self._subproblems:
            listed[name].check_keys(_SUBPROBLEM_KEYS)
            self._subproblems[name] = Subproblem(listed[name], self.start)
        return self._subproblems[name]

    def _successors(self, name: str, entry: Entry) -> dict[str, float]:
        edges = self._edges.get(name, [])
        if not self._has_edges:
            listed = entry.get("successors", {})
            edges = [(Entry(key, listed, key), chance) for key, chance in listed.items()]
        found: dict[str, float] = {}
        for target, chance in edges:
            successor = target.one_of("node", self._entries)
            if chance.probability():
                found[successor] = found.get(successor, 0.0) + chance.probability()
        if (total := _survival(found)) > 1 + _ROUNDING:
            raise entry.error(f"The successors' probabilities sum to {readable(total)}, past 1.")
        return found


def _survival(successors: Mapping[str, float]) -> float:
    total = math.fsum(successors.values())
    # Only a sum can be off by rounding. One edge of 0.9999999 is a discount.
    return 1.0 if len(successors) > 1 and abs(total - 1) <= _ROUNDING else total


def _realizations(node: Entry, subproblem: Subproblem) -> Realizations:
    listed, found = node.get("realizations", []), Realizations([], [])
    if not listed.elements() and not subproblem.random:
        return Realizations([{}], [1.0])
    for entry in listed.elements():
        support = entry["support"]
        support.check_keys(subproblem.random)
        values = {name: support[name].number() for name in subproblem.random}
        if chance := entry["probability"].probability():
            found.supports.append(values)
            found.probabilities.append(chance)
    if abs((total := math.fsum(found.probabilities)) - 1) > _ROUNDING:
        raise listed.error(f"The probabilities must sum to 1, and sum to {readable(total)}.")
    return Realizations(found.supports, [chance / total for chance in found.probabilities])


def stages_of(graph: Graph) -> Stages:
    """Stage t has the nodes that can be reached in t steps.

    Where those sets come round again, the ones before the cycle become nodes of its stages that
    nothing leads back to. The stages' discounts then apply to them too, in place of their own, and
    the weights make up for that.
    """
    sets, cycle_start = _reached(graph)
    survivals = [_common_survival(nodes) for nodes in sets]
    if cycle_start is None:
        count, discounts = len(sets), [*survivals[:-1], 1.0]
    else:
        count = len(sets) - cycle_start
        discounts = np.roll(survivals[cycle_start:], cycle_start).tolist()
        if math.prod(discounts) >= 1:
            raise ModelError(
                f"The cycle through node {sets[cycle_start][0].name!r} goes on with probability 1, "
                "so its total has no end. Give one of its edges a smaller probability."
            )
    # For each stage, a place for each node with each of its weights.
    places: list[dict[tuple[Node, float], int]] = [{} for _ in range(count)]
    weights = [_survival(graph.first)]
    for t, nodes in enumerate(sets):
        own = places[t % count]
        for node in nodes:
            own.setdefault((node, weights[t]), len(own))
        weights.append(weights[t] * (survivals[t] / discounts[t % count]))
        _check_width(len(own))

    def chances(successors: Mapping[str, float], weight: float, t: int) -> Floats:
        own = places[t % count]
        row = np.zeros(len(own))
        for name, chance in successors.items():
            row[own[graph.node(name), weight]] = chance
        return row / row.sum()

    entry = chances(graph.first, weights[0], 0)
    rows: list[dict[int, Floats]] = [{} for _ in range(count)]
    for t, nodes in enumerate(sets if cycle_start is not None else sets[:-1]):
        for node in nodes:
            place = places[t % count][node, weights[t]]
            rows[(t + 1) % count][place] = chances(node.successors, weights[t + 1], t + 1)
    layers = [
        Layer(
            [node for node, _ in own],
            [weight for _, weight in own],
            np.array([arrivals[place] for place in sorted(arrivals)] or [entry]),
            discount,
        )
        for own, arrivals, discount in zip(places, rows, discounts, strict=True)
    ]
    return Stages(layers, None if cycle_start is None else entry)


def _reached(graph: Graph) -> tuple[list[list[Node]], int | None]:
    """The nodes after each number of steps, and the first of these sets that comes again."""
    sets: list[list[Node]] = []
    seen: dict[frozenset[str], int] = {}
    names, size = list(graph.first), 0
    while names and (key := frozenset(names)) not in seen:
        _check_width(len(names))
        seen[key] = len(sets)
        sets.append([graph.node(name) for name in names])
        _common_survival(sets[-1])
        size += sum(
            node.subproblem.size + len(node.successors) + len(node.realizations.supports)
            for node in sets[-1]
        )
        if len(sets) > MOST_STAGES or size > MOST_COEFFICIENTS:
            raise ModelError(
                f"It is too large: the limits are {MOST_STAGES:,} stages, and "
                f"{MOST_COEFFICIENTS:,} coefficients over all their nodes."
            )
        names = list(dict.fromkeys(name for node in sets[-1] for name in node.successors))
    return sets, seen[key] if names else None


def _check_width(count: int) -> None:
    if count > MOST_NODES_OF_A_STAGE:
        raise ModelError(
            f"It is too large: a stage has {count:,} nodes, and the limit is "
            f"{MOST_NODES_OF_A_STAGE:,}."
        )


def _common_survival(nodes: Sequence[Node]) -> float:
    first = nodes[0]
    for node in nodes[1:]:
        if not math.isclose(node.survival, first.survival, rel_tol=_SAME):
            raise ModelError(
                f"Its graph is neither linear nor Markov: nodes {first.name!r} and {node.name!r} "
                "can be reached in the same number of steps, and go on with different "
                f"probabilities, {readable(first.survival)} and {readable(node.survival)}."
            )
    return first.survival
