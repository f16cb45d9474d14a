"""Cuts alone, on one core: beside another SDDP code, and with many states or stages."""

import csv
import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

import pyomo_dp as dp
from models import brazil, river
from pyomo_dp.recursion.cutting.engine import CuttingPlanes
from pyomo_dp.solution.by_cuts import simulated_objective

from .measure import NO_DATA, Figure, Figures, apart, brazil_folder, peak_megabytes

COBRE = "cobre-python==0.18.0", "pandas", "pyarrow"
COBRE_SECONDS, RIVER_SECONDS, DECADE_SECONDS = 60, 180, 150


def beside_cobre() -> Figures:
    """The Brazilian year. PYOMO_DP_COBRE names the script, if it is not beside the data."""
    if not (folder := brazil_folder()):
        yield NO_DATA
        return
    script = Path(os.environ.get("PYOMO_DP_COBRE", folder / "../../peers/cobre_brazil.py"))
    if not script.is_file():
        yield "skipped: set PYOMO_DP_COBRE to the path of cobre_brazil.py"
        return
    with tempfile.TemporaryDirectory() as place:
        python = os.environ.get("PYOMO_DP_COBRE_PYTHON") or _install_cobre(Path(place))
        if not python:
            yield f"skipped: needs Python 3.12, in which pip can install {COBRE[0]}"
            return
        trace = subprocess.check_output([python, script, "12", str(COBRE_SECONDS)], text=True)
    passes, seconds, bound = map(float, [*csv.reader(trace.splitlines())][-1])
    yield f"Cobre: {bound:,.0f} after {passes:.0f} iterations and {seconds:.1f} s of CPU"
    _compile_kernels()
    ours = apart(_reach, str(folder), bound)
    yield "ours: {bound:,.0f} after {seconds:.1f} s, and {imports:.1f} s of imports".format(**ours)
    yield Figure("share of its bound", ours["bound"] / bound, at_least=1)
    yield Figure("share of its CPU time", ours["seconds"] / seconds, at_most=0.25)


def thirty_dams() -> Figures:
    """With 52 weeks and 20 outcomes."""
    _compile_kernels()
    found = apart(_river, RIVER_SECONDS)
    yield _described(found)
    gap = 100 * (found["upper"] / found["bound"] - 1)
    yield Figure("per cent from the bound to the interval's far end", gap, at_most=2)
    yield Figure("seconds, with the simulation", found["seconds"], at_most=300)
    yield Figure("peak MB", found["megabytes"], at_most=2000)


def brazilian_decade() -> Figures:
    """Eight states and 120 months."""
    if not (folder := brazil_folder()):
        yield NO_DATA
        return
    _compile_kernels()
    found = apart(_decade, str(folder), DECADE_SECONDS)
    yield _described(found)
    yield f"{found['seconds']:.0f} s, {found['megabytes']:.0f} MB"


def _install_cobre(place: Path) -> str | None:
    """The Python of a new environment that has it."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    python = str(place / "bin" / "python")
    for base in filter(
        None, [*pyenv.glob("versions/3.12*/bin/python"), shutil.which("python3.12")]
    ):
        steps = [str(base), "-m", "venv", str(place)], [python, "-m", "pip", "install", *COBRE]
        if all(subprocess.run(step, capture_output=True).returncode == 0 for step in steps):
            return python
    return None


def _compile_kernels() -> None:
    dp.solve(**river.build(10, 3, 4), method="cuts", workers=1, progress=False)


def _reach(folder: str, bound: float) -> dict[str, float]:
    """The CPU time until a solve first has the bound. As in Cobre's script, the clock starts after
    the imports; ours also counts reading the data and loading the kernels."""
    began = time.process_time()
    found = {"imports": began}

    def has_reached(engine: CuttingPlanes, is_timed: bool) -> bool:
        found.update(bound=engine.bound, seconds=time.process_time() - began)
        return engine.bound >= bound or found["seconds"] > COBRE_SECONDS

    with mock.patch.object(CuttingPlanes, "has_stalled", has_reached):
        arguments = brazil.build(Path(folder), 12)
        del arguments["tolerance"]
        dp.solve(**arguments, method="cuts", workers=1, progress=False)
    return found


def _river(seconds: float) -> dict[str, float]:
    return _solved(river.build(dams=30, weeks=52, outcomes=20), seconds)


def _decade(folder: str, seconds: float) -> dict[str, float]:
    return _solved(brazil.autoregressive(Path(folder), 120), seconds)


def _solved(arguments: dict[str, Any], seconds: float) -> dict[str, float]:
    began = time.perf_counter()
    solution = dp.solve(**arguments, method="cuts", time_limit=seconds, workers=1, progress=False)
    cost = simulated_objective(solution._solved) or solution.simulate_value(arguments["start"], 20)
    return {name: getattr(cost, name) for name in ("mean", "lower", "upper", "runs")} | {
        "bound": solution.history.lower.iloc[-1],
        "seconds": time.perf_counter() - began,
        "megabytes": peak_megabytes(),
    }


def _described(found: dict[str, float]) -> str:
    return (
        "bound {bound:,.0f}; simulated cost {mean:,.0f}, 95% interval [{lower:,.0f}, {upper:,.0f}] "
        "from {runs} runs; {gap:.2%} apart"
    ).format(**found, gap=found["mean"] / found["bound"] - 1)


BENCHMARKS = beside_cobre, thirty_dams, brazilian_decade
