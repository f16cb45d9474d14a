"""Tell whether two stages are the same model, and name what differs."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from ..algebra.digest import digest, digests, rounded
from ..common.arrays import Floats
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
    *bodies, cost = digests([*(row.body for row in stage.constraints), stage.cost])
    sides = defaultdict(list)
    for row, body in zip(stage.constraints, bodies, strict=True):
        sides[f"Constraint '{row.name}'"].append((body, rounded(row.lower), rounded(row.upper)))
    found |= {name: digest(rows) for name, rows in sides.items()}
    found["the objective"] = digest((cost, stage.sense))
    for law in stage.laws:
        data = array_digest(law.outcomes), array_digest(law.table)
        timing = law.members, law.observed, law.markov, law.given, law.labels
        found[f"Noise '{law.name}'"] = digest((data, timing))
    found["the order of the Markov noise"] = digest([law.name for law in stage.outcomes.markov])
    return found


def differences(old: Mapping[str, str], new: Mapping[str, str]) -> list[str]:
    return [
        f"{name} {'is new' if name not in old else 'is gone' if name not in new else 'differs'}"
        for name in {**old, **new}
        if old.get(name) != new.get(name)
    ]
