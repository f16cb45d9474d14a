"""How outcomes and stages are weighed: risk measures, and the discount."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pyomo.environ as pyo

from ..common.arrays import Floats
from ..common.errors import ModelError

_LARGEST_SHARE = 2.0  # see `tail_shares`


@dataclass(frozen=True)
class CVaR:
    """(1 - weight) * mean + weight * mean of the worst `tail` of the probability.

    `tail=0` is the worst outcome of positive probability, and `tail=1` the mean.
    """

    tail: float
    weight: float = 1.0

    def __post_init__(self) -> None:
        for name, value in (("tail", self.tail), ("weight", self.weight)):
            if not isinstance(value, Real) or not 0 <= float(value) <= 1:
                raise ModelError(f"CVaR's {name} must be between 0 and 1, not {value!r}.")


def checked_discount(discount: object) -> float:
    discount = pyo.value(discount) if hasattr(discount, "is_expression_type") else discount
    if not isinstance(discount, Real) or not 0 < float(discount) < math.inf:
        raise ModelError(f"discount must be a positive number, not {discount!r}.")
    return float(discount)


def checked_risk(risk: object) -> CVaR | None:
    """The measure, or None if it is only the mean."""
    if risk is not None and not isinstance(risk, CVaR):
        raise ModelError(f"risk must be a dp.CVaR, not {risk!r}.")
    if risk is None or risk.weight == 0 or risk.tail == 1:
        return None
    return risk


def tail_shares(risk: CVaR, probabilities: Floats) -> Floats:
    """The most that each outcome can count for in the tail.

    Any cap of 1 or more is exact, and makes `tail=0` an ordinary case; above 1, the threshold
    that attains the CVaR stays bounded.
    """
    if risk.tail == 0:
        return np.where(probabilities > 0, _LARGEST_SHARE, 0.0)
    return np.minimum(probabilities / risk.tail, _LARGEST_SHARE)


def adjusted(risk: CVaR | None, costs: Floats, probabilities: Floats) -> Floats:
    """The probabilities, along the last axis, under which the mean of the costs is their risk."""
    probabilities = np.broadcast_to(probabilities, costs.shape)
    if risk is None:
        return probabilities
    worst_first = np.argsort(-costs, axis=-1, kind="stable")
    shares = np.take_along_axis(tail_shares(risk, probabilities), worst_first, axis=-1)
    taken = np.diff(np.minimum(np.cumsum(shares, axis=-1), 1), axis=-1, prepend=0)
    tail = np.empty_like(costs)
    np.put_along_axis(tail, worst_first, taken, axis=-1)
    return (1 - risk.weight) * probabilities + risk.weight * tail


def measure(risk: CVaR | None, costs: Floats, probabilities: Floats) -> Floats:
    """The risk along the last axis; infinite if an outcome of positive probability is."""
    finite = np.isfinite(costs)
    safe = np.where(finite, costs, 0.0)
    values = (adjusted(risk, safe, probabilities) * safe).sum(axis=-1)
    return np.where((~finite & (probabilities > 0)).any(axis=-1), np.inf, values)
