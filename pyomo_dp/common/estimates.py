"""A policy's objective, as estimated from simulated runs."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .arrays import Floats


@dataclass(frozen=True)
class Estimate:
    """A sample mean, with its confidence interval."""

    mean: float
    lower: float
    upper: float
    confidence: float
    runs: int

    def __str__(self) -> str:
        interval = f"{100 * self.confidence:g}% interval [{self.lower:.6g}, {self.upper:.6g}]"
        return f"{self.mean:.6g}, an estimate from {self.runs} runs; {interval}"


def estimate(totals: Floats, confidence: float) -> Estimate:
    from scipy.special import stdtrit

    mean, error = float(totals.mean()), totals.std(ddof=1) / math.sqrt(len(totals))
    half = float(stdtrit(len(totals) - 1, (1 + confidence) / 2) * error)
    return Estimate(mean, mean - half, mean + half, confidence, len(totals))
