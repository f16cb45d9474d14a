"""Nobody waits in silence: for a long solve, or for the compiler."""

import itertools
import math
import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import problems
import pytest

import pyomo_dp as dp
from pyomo_dp.common import stopwatch
from pyomo_dp.execution import forecast
from pyomo_dp.kernels.notice import NOTICE, _Announcer
from pyomo_dp.recursion.bellman import Bellman


@pytest.fixture
def pace(monkeypatch):
    """Gives each node some seconds on a clock of the test's own, and the first piece more.
    Returns the sizes and threads of the pieces."""

    def set_to(per_node, set_up=0.0):
        pieces, apply = [], Bellman.apply

        def counted(self, states, *rest):
            pieces.append((len(states), threading.current_thread()))
            return apply(self, states, *rest)

        def clock():
            return sum(size for size, _ in pieces) * per_node + (set_up if pieces else 0)

        monkeypatch.setattr(Bellman, "apply", counted)
        monkeypatch.setattr(forecast, "clock", clock)
        return pieces

    return set_to


def solve(**options):
    return dp.solve(problems.shop(), **{"horizon": 20, "grid": 5, "workers": 1} | options)


def test_a_long_solve_warns_once_with_its_time_route_and_remedy(pace):
    pace(per_node=18)
    with pytest.warns(dp.ModelWarning) as caught:
        solve(solver="highs")
    [warning] = caught
    assert warning.filename == __file__
    for part in ("about 30 minutes", "LP by HiGHS", "leave out solver=", "fewer nodes"):
        assert part in str(warning.message)


def test_the_remedy_goes_by_the_route(pace):
    pace(per_node=3600)
    with pytest.warns(dp.ModelWarning, match="3 days.*list fewer values in actions=") as caught:
        dp.solve(problems.fixed_cost(explicit=True), horizon=18, actions={"u": [0, 1]})
    assert "solver=" not in str(caught[0].message).partition("To be quicker")[2]


@pytest.mark.parametrize(
    ("per_node", "set_up", "options"), [(5.9, 0, {}), (1, 200, {}), (18, 0, {"time_limit": 600})]
)
def test_a_solve_that_ends_in_ten_minutes_says_nothing(pace, per_node, set_up, options):
    pace(per_node, set_up)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solve(**options)
    assert not caught


def test_a_later_time_limit_is_mentioned(pace):
    pace(per_node=18)
    with pytest.warns(dp.ModelWarning, match="time_limit will stop it after 15 minutes"):
        solve(time_limit=900)


def test_an_endless_solve_warns(pace):
    pace(per_node=200)
    m = problems.staged(4, lambda b, _: b.transfer_attributes_from(problems.endless_hydro()))
    with pytest.warns(dp.ModelWarning, match="this solve will take") as caught:
        dp.solve(m.stage, horizon=math.inf, discount=0.9, grid=5)
    assert len(caught) == 1


@pytest.mark.parametrize("workers", [1, 2])
def test_the_warning_comes_within_the_first_stage_of_a_slow_route(pace, workers):
    pieces = pace(per_node=2)
    # The suite makes an error of the warning, which ends the solve.
    with ThreadPoolExecutor(workers) as threads, pytest.raises(dp.ModelWarning, match="days"):
        solve(horizon=100, grid=4001, solver="highs", workers=threads)
    assert sum(size for size, _ in pieces) < 4001


def test_a_tiny_sweep_is_not_handed_to_a_thread(pace):
    pieces = pace(per_node=0)
    with ThreadPoolExecutor(2) as threads:
        solve(workers=threads)
    assert pieces == [(5, threading.current_thread())] * 20


def test_the_clock_stands_still_while_numba_compiles_or_loads(monkeypatch):
    from numba.core.compiler_lock import global_compiler_lock

    ticks = itertools.count()
    monkeypatch.setattr("time.perf_counter", lambda: next(ticks))
    monkeypatch.setattr(stopwatch.COMPILING, "_earlier", 0.0)
    before = forecast.clock()
    with global_compiler_lock, global_compiler_lock:
        ticks = itertools.count(10_000)
    assert forecast.clock() - before < 5


def test_only_the_first_of_our_own_kernels_is_announced(capsys):
    import numba
    from numba.core import event

    def kernel(x):
        return x

    with event.install_listener("numba:compile", _Announcer()):
        numba.njit(kernel)(1)
        assert capsys.readouterr() == ("", "")
        kernel.__module__ = "pyomo_dp.kernels"
        numba.njit(kernel)(1)
        capsys.readouterr()  # the package's own listener may have spoken too
    with event.install_listener("numba:compile", _Announcer()):
        for _ in range(2):
            numba.njit(kernel)(1)
    assert capsys.readouterr() == ("", NOTICE)


KERNELS = """
import multiprocessing, sys
import numba
from pyomo_dp.kernels import compiled

def one(x): return x + 1
def two(x): return x + 2
def work(): return one(1) + two(1)

numba.njit(lambda: 0)()  # the user's own
one.__module__ = two.__module__ = "pyomo_dp.kernels"
one, two = compiled(one), compiled(two)
context = multiprocessing.get_context("fork")
workers = [context.Process(target=work) for _ in range(int(sys.argv[1]))]
for worker in workers: worker.start()
for worker in workers: worker.join()
print(work())
"""


@pytest.mark.long
@pytest.mark.parametrize("workers", [0, 3])
def test_compiling_is_announced_once_and_loading_is_not(tmp_path, workers):
    (tmp_path / "script.py").write_text(KERNELS)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for said in (NOTICE, ""):
        command = [sys.executable, tmp_path / "script.py", str(workers)]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert (done.stdout, done.stderr) == ("5\n", said)
