"""One stage for all the nodes of a layer.

A number in which the nodes differ becomes a function of the noise `node`, their position. A row or
a variable that a node lacks has zeros there. Symbols say their role, as in "in volume".
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

from ..algebra.digest import digests
from ..algebra.polynomial import degree, polynomials
from ..algebra.term import ONE, ZERO, Term, add, call, number, substitute, symbol, total
from ..common.errors import ModelError
from ..stage.model import Constraint, Variable, substituted
from .graph import Layer
from .subproblem import OrderedSet, Subproblem

NODE = "node"
_EQUAL, _AT_LEAST, _AT_MOST = (0.0, 0.0), (0.0, math.inf), (-math.inf, 0.0)


def entering(state: str) -> str:
    return f"in {state}"


def leaving(state: str) -> str:
    return f"out {state}"


def random(name: str) -> str:
    return f"random {name}"


@dataclass(frozen=True)
class Merged:
    """Each row compares its body with zero. `variables` are the actions and the leaving states."""

    variables: dict[str, Variable]
    rows: list[Constraint]
    ordered_sets: list[OrderedSet]
    objective: Term
    weight: Term = ONE


def merged(layer: Layer, whole: Collection[str], detached: Collection[str] = ()) -> Merged:
    """The `whole` states are integer. The `detached` ones leave as they entered, and the file's
    variables for their next values are mere actions."""
    distinct = dict.fromkeys(node.subproblem for node in layer.nodes)
    by_subproblem = {own: _with_roles(own, whole, detached) for own in distinct}
    parts = [by_subproblem[node.subproblem] for node in layer.nodes]
    weight = _by_node(layer.weights)
    if len(distinct) == 1:
        return replace(parts[0], weight=weight)
    for node, part in zip(layer.nodes, parts, strict=True):
        if set(part.ordered_sets) != set(parts[0].ordered_sets):
            raise ModelError(
                f"Nodes {layer.nodes[0].name!r} and {node.name!r} are of one stage, and have "
                "different SOS constraints, which is not supported."
            )
    variables = _widest(parts)
    rows = [_keyed([*part.rows, *_narrower(part, variables)]) for part in parts]
    firsts = {key: row for own in rows for key, row in own.items()}
    joined = [
        replace(row, body=_joined([own[key].body if key in own else ZERO for own in rows]))
        for key, row in firsts.items()
    ]
    objective = _joined([part.objective for part in parts])
    return Merged(variables, joined, parts[0].ordered_sets, objective, weight)


def _with_roles(own: Subproblem, whole: Collection[str], detached: Collection[str]) -> Merged:
    """A variable of the file gives way to its role where it can, and is else tied to it."""
    balances = [row.body.symbols for row in own.rows if row.is_equality]
    roles = [(random(name), key, False, True) for name, key in own.random.items()]
    variables, rows = {}, []
    for state, before in own.entering.items():
        roles.append((entering(state), before, state in whole, True))
        after = own.leaving[state]
        if state in detached:
            variables[leaving(state)] = Variable(leaving(state))
            rows.append(Constraint("", symbol(leaving(state)) - symbol(entering(state)), *_EQUAL))
            continue
        variables[leaving(state)] = Variable(leaving(state), *own.variables[after].bounds)
        # Without a balance to give it, it is a decision that `policy` should show.
        is_given = any(before in row and after in row for row in balances)
        roles.append((leaving(state), after, state in whole, is_given))

    in_sets = {member for ordered in own.ordered_sets for member in ordered.members}
    names: dict[str, Term] = {}
    for role, name, is_whole, may_yield in roles:
        variable = own.variables[name]
        if name in names or name in in_sets or variable.integer > is_whole or not may_yield:
            rows.append(Constraint("", symbol(role) - symbol(name), *_EQUAL))
            continue
        names[name] = symbol(role)
        if role not in variables:
            rows.append(Constraint("", symbol(name), *variable.bounds))
    for name, variable in own.variables.items():
        if name not in names:
            # Where it is integer in some nodes only, it is two variables.
            key = f"integer {name}" if variable.integer else name
            names[name], variables[key] = symbol(key), replace(variable, name=key)
    sets = [
        ordered._replace(members=tuple(names[member].name for member in ordered.members))
        for ordered in own.ordered_sets
    ]
    sides = [side for row in substituted([*own.rows, *rows], names) for side in _sides(row)]
    return Merged(variables, sides, sets, substitute([own.objective], names)[0])


def _sides(row: Constraint) -> Iterator[Constraint]:
    if row.is_equality:
        yield Constraint(row.name, row.body - row.lower, *_EQUAL)
        return
    has_both = bool(row.name) and math.isfinite(row.upper - row.lower)
    for bound, side, word in ((row.lower, _AT_LEAST, "lower"), (row.upper, _AT_MOST, "upper")):
        if math.isfinite(bound):
            yield Constraint(
                f"{word}_{row.name}" if has_both else row.name, row.body - bound, *side
            )


def _widest(parts: Sequence[Merged]) -> dict[str, Variable]:
    found: dict[str, Variable] = {}
    for part in parts:
        for name, own in part.variables.items():
            other = found.get(name, own)
            lower, upper = min(own.lower, other.lower), max(own.upper, other.upper)
            found[name] = replace(own, lower=lower, upper=upper)
    return found


def _narrower(part: Merged, widest: dict[str, Variable]) -> Iterator[Constraint]:
    """Rows for the bounds of one node that are not the stage's."""
    for name, own in part.variables.items():
        if own.lower > widest[name].lower:
            yield Constraint("", symbol(name) - own.lower, *_AT_LEAST)
        if own.upper < widest[name].upper:
            yield Constraint("", symbol(name) - own.upper, *_AT_MOST)


def _keyed(rows: Sequence[Constraint]) -> dict[Hashable, Constraint]:
    """Any matching of the nodes' rows is right. A good one leaves few numbers that differ."""
    counts: Counter[Hashable] = Counter()
    found: dict[Hashable, Constraint] = {}
    for row in rows:
        kind = row.name, row.bounds, row.body.symbols if len(row.body.symbols) == 1 else None
        counts[kind] += 1
        found[kind, counts[kind]] = row
    return found


def _joined(terms: Sequence[Term]) -> Term:
    """The term that is each of these at its node."""
    shapes: dict[str, Term] = {}
    weights: dict[str, list[float]] = {}
    for node, term in enumerate(terms):
        for weight, part in term.parts():
            key = part.name or digests([part])[0]
            shapes[key] = part
            weights.setdefault(key, [0.0] * len(terms))[node] += weight
    parts = []
    for key, part in shapes.items():
        factor = _by_node(weights[key])
        if not all(weights[key]) and degree(polynomials([part], part.symbols)[0]) > 2:
            # It may be undefined at a node that lacks it, and zero times that is still so.
            part = call("if", call("==", factor, ZERO), ZERO, part)
        parts.append(factor * part)
    return total([(1.0, add(parts)), (1.0, _by_node([term.number for term in terms]))])


def _by_node(values: Sequence[float], first: int = 0) -> Term:
    if len(set(values)) == 1:
        return number(values[0])
    half = len(values) // 2
    is_early = call("<=", symbol(NODE), number(first + half - 0.5))
    return call(
        "if", is_early, _by_node(values[:half], first), _by_node(values[half:], first + half)
    )
