"""A time limit on a fresh installation: the kernels are compiled by another process."""

import contextlib
import itertools
import os
import signal
import subprocess
import sys

import pyomo.environ as pyo
import pytest
from problems import shop
from pytest import approx

import pyomo_dp as dp
from models import reservoir
from pyomo_dp.common import background

fcntl = pytest.importorskip("fcntl")

PLANTING = """
import sys, numpy as np, pyomo_dp as dp
from pyomo_dp.execution.run import limited
from pyomo_dp.kernels import tree

sys.executable = sys.argv[2]
try:
    with limited(float(sys.argv[1])):
        tree.plant(np.eye(3), np.array([0, 3]))
    print("compiled" if tree._grow.stats.cache_misses else "loaded")
except dp.TimeLimitError as error:
    print(error)
"""
CUTTING = """
import pyomo_dp as dp
from models import reservoir

arguments = reservoir.build(2, 3, 4) | {"grid": None, "start": reservoir.START}
solution = dp.solve(**arguments, method="cuts", time_limit=3)
print(solution.value(reservoir.START), solution._solved.tally.counts["compiled"])
"""


@pytest.fixture
def fresh(tmp_path):
    """Run a script with a cache that starts empty, and in the end stop what it left running."""
    environment, groups = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, []

    def run(script, *arguments):
        command = [sys.executable, "-c", script, *arguments]
        with subprocess.Popen(
            command, env=environment, stdout=subprocess.PIPE, text=True, start_new_session=True
        ) as process:
            groups.append(process.pid)
            return process.communicate()[0].strip()

    yield run
    for group in groups:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(group, signal.SIGKILL)


@pytest.mark.long
def test_the_compiling_outlives_the_script_that_ran_out_of_time(fresh, tmp_path):
    assert "goes on in the background" in fresh(PLANTING, "0.01", sys.executable)
    [path] = tmp_path.rglob("*.lock")
    with path.open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
    assert fresh(PLANTING, "0.01", sys.executable) == "loaded"


@pytest.mark.long
def test_if_the_other_process_fails_the_kernel_is_compiled_here(fresh):
    assert fresh(PLANTING, "60", "false") == "compiled"


@pytest.mark.long
def test_cuts_give_a_true_bound_before_the_kernel_is_there(fresh):
    arguments = reservoir.build(2, 3, 4)
    exact = dp.extensive(arguments["stages"], terminal=arguments["terminal"], start=reservoir.START)
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(exact))
    [optimum] = map(pyo.value, exact.component_data_objects(pyo.Objective, active=True))
    bound, by_the_kernel = map(float, fresh(CUTTING).split())
    assert by_the_kernel == 0 and 0.9 * optimum < bound <= optimum * (1 + 1e-9)


def test_the_kernel_takes_over_within_a_batch(monkeypatch, use_kernel):
    from pyomo_dp.backends.compiled.kernel import Kernel

    arguments = {"horizon": 2, "grid": 401, "workers": 1}
    expected = dp.solve(shop(), **arguments, solver="highs").to_frame(actions=False).value
    solve, calls = Kernel.solve, itertools.count()

    def late(*given):
        if next(calls) < 2:
            raise background.StillCompiling
        return solve(*given)

    use_kernel(True)
    monkeypatch.setattr(Kernel, "solve", late)
    solution = dp.solve(shop(), **arguments)
    assert 401 < solution._solved.tally.counts["compiled"] < 802
    assert solution.to_frame(actions=False).value.tolist() == approx(expected.tolist())
