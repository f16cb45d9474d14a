"""The paper's linear-convex problem (section 5.1): two states and a thousand actions.

The paper's random draws are not available, so these are seeded.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray

import pyomo_dp as dp

A = np.array([[0.85, 0.1], [0.1, 0.85]])
HORIZON, LIMIT = 5, 0.15


def data(
    actions: int = 1000, samples: int = 10, seed: int = 0
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The matrix B, and the outcomes of the noise."""
    generator = np.random.default_rng(seed)
    b = generator.uniform(size=(2, actions))
    return b / b.sum(axis=1, keepdims=True), generator.uniform(-0.1, 0.1, samples)


def build(
    points: int = 21, actions: int = 1000, samples: int = 10, price: float = 1.0, seed: int = 0
) -> dict[str, Any]:
    """`points` is per axis of the last domain, [-2, 2]; `price` weighs the cost of control."""
    b, outcomes = data(actions, samples, seed)
    m = pyo.ConcreteModel()
    m.x = dp.State([0, 1], bounds=(-2, 2))
    m.next_x = dp.NextState(m.x)
    m.u = pyo.Var(range(actions), bounds=(-LIMIT, LIMIT))
    m.xi = dp.Noise(outcomes=outcomes)

    @m.Constraint([0, 1])
    def dynamics(m: Any, i: int) -> Any:
        drift = sum(A[i, j] * m.x[j] for j in m.x)
        return m.next_x[i] == drift + sum(b[i, k] * m.u[k] for k in m.u) + m.xi

    m.cost = pyo.Objective(
        expr=sum(abs(x) for x in m.x.values()) + price * sum(u**2 for u in m.u.values())
    )

    def grid(t: int) -> dict[str, Any]:
        reach = 1 + 0.2 * t
        return {"x": np.linspace(-reach, reach, round(reach * (points - 1) / 2) + 1)}

    return {"stages": m, "horizon": HORIZON, "grid": grid}
