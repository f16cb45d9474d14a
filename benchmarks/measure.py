"""Timing, memory and reporting."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

import pyomo_dp as dp

T = TypeVar("T")


@dataclass(frozen=True)
class Figure:
    what: str
    value: float
    at_least: float = -np.inf
    at_most: float = np.inf

    @property
    def met(self) -> bool:
        return self.at_least <= self.value <= self.at_most

    def __str__(self) -> str:
        target = f">= {self.at_least:g}" if self.at_least > -np.inf else f"<= {self.at_most:g}"
        return (
            f"{'ok    ' if self.met else 'MISSED'} {self.what}: {self.value:.3g} (target {target})"
        )


Figures = Iterator[Figure | str]


def timed(work: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """The least time of a few, and the last result."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - started)
    return min(times), result


def timed_solve(
    arguments: Mapping[str, Any], repeats: int = 1, **more: Any
) -> tuple[float, dp.Solution]:
    """End to end, from the Pyomo model to the Solution."""
    return timed(lambda: dp.solve(**{**arguments, **more}, progress=False), repeats)


def node_count(solution: dp.Solution) -> int:
    return sum(len(table.nodes) for table in solution._solved.tables[: len(solution.stages)])


def check_agreement(ours: Any, theirs: Any, tolerance: float = 1e-6) -> None:
    np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


def peak_megabytes() -> float:
    """Of this process. Linux only: getrusage would count the parent's memory too."""
    [line] = (
        line for line in Path("/proc/self/status").read_text().splitlines() if "VmHWM" in line
    )
    return int(line.split()[1]) / 1024


def apart(function: Callable[..., Any], *arguments: Any, **environment: str) -> Any:
    """Call a function of a benchmark module in a fresh process, and return its JSON result."""
    code = (
        f"import json; from {function.__module__} import {function.__name__} as f; "
        f"print(json.dumps(f(*{arguments!r})))"
    )
    output = subprocess.check_output([sys.executable, "-c", code], env=os.environ | environment)
    return json.loads(output.splitlines()[-1])


def brazil_folder() -> Path | None:
    root = os.environ.get("PYOMO_DP_DATA")
    return Path(root) / "brazil" if root else None


NO_DATA = "skipped: set PYOMO_DP_DATA to the folder that holds brazil/"
