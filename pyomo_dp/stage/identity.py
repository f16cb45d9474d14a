"""Tell whether two stages are the same model, and name what differs."""

from collections import defaultdict
from collections.abc import Hashable, Mapping

import numpy as np

from ..algebra.digest import digest, digests, rounded
from ..common.arrays import Floats
from ..modelling.laws import Law
from .model import Stage


def array_digest(array: Floats) -> str:
    mantissa, exponent = np.frexp(np.asarray(array, dtype=float))
    values = np.ldexp(mantissa.round(11), exponent) + 0.0
    return digest((values.shape, values.tobytes()))


def fingerprints(stage: Stage) -> dict[str, str]:
    """A digest of each component that bears on the numbers, by a description of it."""
    found = {"the order of the states": digest(stage.state_names)}
    roles = {
        "State": stage.states,
        "NextState": stage.next_states,
        "Var": stage.actions,
        "Recourse": stage.recourse,
    }
    for role, variables in roles.items():
        for v in variables:
            found[f"{role} '{v.name}'"] = digest((rounded(v.lower), rounded(v.upper), v.integer))
    *bodies, cost = digests(stage.roots)
    sides = defaultdict(list)
    for row, body in zip(stage.constraints, bodies, strict=True):
        sides[f"Constraint '{row.name}'"].append((body, rounded(row.lower), rounded(row.upper)))
    found |= {name: digest(rows) for name, rows in sides.items()}
    found["the objective"] = digest((cost, stage.sense))
    for law in stage.laws:
        data = array_digest(law.outcomes), array_digest(law.table)
        timing = law.members, law.observed, law.markov, law.given, law.labels
        found[f"Noise '{law.name}'"] = digest((data, timing))
    for name, terms in stage.probabilities.items():
        found[f"the probabilities of '{name}'"] = digest(digests(terms))
    found["the order of the Markov noise"] = digest([law.name for law in stage.outcomes.markov])
    return found


def exact_digest(stage: Stage) -> str:
    """Equal only for stages that can stand in for each other, to the last digit. Unlike the
    fingerprints, it is never stored."""
    terms = [*stage.roots, *stage.reports.values()]
    terms += [term for own in stage.probabilities.values() for term in own]
    variables = stage.states, stage.next_states, stage.actions, stage.recourse
    rows = [(row.name, row.bounds) for row in stage.constraints]
    names = stage.objective_name, list(stage.reports), stage.action_names, stage.turns
    laws = list(map(exact_law, stage.laws))
    return digest((digests(terms, exact=True), variables, rows, names, laws, stage.sense))


def exact_law(law: Law) -> Hashable:
    numbers = law.outcomes.tobytes(), law.table.shape, law.table.tobytes(), id(law.distribution)
    headings = law.headings.rows, law.headings.columns, law.headings.are_stated
    return law.timing, numbers, headings


def differences(old: Mapping[str, str], new: Mapping[str, str]) -> list[str]:
    found = []
    for name in {**old, **new}:
        if name not in old:
            found.append(f"{name} is new")
        elif name not in new:
            found.append(f"{name} is gone")
        elif old[name] != new[name]:
            found.append(f"{name} differs")
    return found
