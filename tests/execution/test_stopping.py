"""Ctrl-C and the time limit end jobs that would take days. How soon is for the benchmarks."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import time
import weakref

import numpy as np
import problems
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_dp as dp
from benchmarks import hard
from models import reservoir
from pyomo_dp.backends.base import Backend
from pyomo_dp.common import stopping
from pyomo_dp.solvers import highs

pytestmark = pytest.mark.filterwarnings("ignore:.*this solve will take")
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@pytest.fixture
def keyboard():
    """A shell's background jobs ignore the signal."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def is_running(function):
    for frame in sys._current_frames().values():
        while frame is not None:
            if frame.f_code.co_name == function:
                return True
            frame = frame.f_back
    return False


@contextlib.contextmanager
def ctrl_c_within(function):
    """Pressed once some thread is in a function of this name."""
    is_over = threading.Event()

    def press():
        while not is_over.wait(0.1):
            if is_running(function):
                return os.kill(os.getpid(), signal.SIGINT)
        return None

    threading.Thread(target=press).start()
    try:
        yield
    finally:
        is_over.set()


def is_in_order():
    """Whether the process can still solve. Of a stock of 10, 4 are worth keeping."""
    m = problems.block()
    m.cost = pyo.Objective(expr=abs(m.y - 4) + 0.5 * abs(m.x - m.y))
    return dp.solve(m, horizon=1, grid=3, solver="highs").value({"x": 10}) == approx(3)


@pytest.mark.parametrize(
    "job",
    [
        "highs",
        "scip",
        problems.needs("glpk"),
        "many_lps",
        *problems.long("ipopt", "branch_and_bound", "walk", "many_stages", "large_program"),
    ],
)
def test_the_time_limit_ends_any_job(job):
    with pytest.raises(dp.TimeLimitError, match=r"limit of 0.3 s has passed. Allow more time"):
        dp.solve(**getattr(hard, job)(), workers=1, time_limit=0.3)
    assert is_in_order()


@posix
@pytest.mark.parametrize(
    ("job", "function"),
    [
        ("highs", "_run_with_its_threads"),
        pytest.param("branch_and_bound", "_until_given_up", marks=pytest.mark.long),
        pytest.param("scip", "_until_given_up", marks=pytest.mark.long),
        pytest.param("ipopt", "_until_given_up", marks=pytest.mark.long),
    ],
)
def test_ctrl_c_ends_the_solver_too(keyboard, job, function):
    arguments = getattr(hard, job)()
    with pytest.raises(KeyboardInterrupt), ctrl_c_within(function):
        dp.solve(**arguments, workers=1)
    while is_running(function):
        time.sleep(0.05)
    assert is_in_order()


def test_ctrl_c_that_falls_in_a_finaliser_is_not_lost(keyboard):
    freed = []

    class Garbage:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)
            freed.append("wholly")

    def grid(t):
        Garbage()
        while True:
            time.sleep(0.01)

    hook = sys.unraisablehook
    with pytest.raises(KeyboardInterrupt):
        dp.solve(problems.shop(), horizon=1, grid=grid)
    assert sys.unraisablehook is hook and freed == ["wholly"]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_that_falls_in_a_weak_references_call_back_is_not_lost(keyboard):
    def grid(t):
        weakref.finalize(set(), signal.raise_signal, signal.SIGINT)
        while True:
            time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt):
        dp.solve(problems.shop(), horizon=1, grid=grid)


def test_the_limit_of_one_solve_does_not_outlive_it():
    with pytest.raises(dp.TimeLimitError):
        dp.solve(**hard.many_lps(), workers=1, time_limit=1e-3)
    assert stopping.current() == stopping.Limit()


def test_a_stop_during_the_reading_leaves_the_params_as_they_were():
    m = problems.block()
    m.price = pyo.Param(mutable=True, initialize=7)
    m.cost = pyo.Objective(expr=m.price * m.x + m.y)
    stages = dp.Stages(m, {"price": np.linspace(1, 2, 20_000)})
    for seconds in (1e-3, 0.1):
        with pytest.raises(dp.TimeLimitError):
            dp.solve(stages, grid=1001, solver="highs", workers=1, time_limit=seconds)
        assert m.price.value == 7


@pytest.mark.parametrize("stop", [KeyboardInterrupt, stopping.Stopped])
@pytest.mark.parametrize("options", [{"tolerance": 1e-9}, {"method": "cuts"}], ids=str)
@pytest.mark.filterwarnings("ignore::pyomo_dp.ModelWarning")
def test_what_is_returned_after_a_stop_is_true(monkeypatch, options, stop):
    """The back end that is cut short is ruined here, so any later use of it would show."""
    arguments = reservoir.build(2, 3, 4) | {"grid": None, "solver": "highs", "workers": 1}
    arguments |= {"start": reservoir.START}
    exact = dp.extensive(arguments["stages"], terminal=arguments["terminal"], start=reservoir.START)
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(exact))
    [value] = map(pyo.value, exact.component_data_objects(pyo.Objective, active=True))
    solve, ruined = Backend.solve, []

    def cut_short(backend, *rest):
        assert backend not in ruined
        if not ruined and is_running("improve"):
            ruined.append(backend)
            raise stop
        return solve(backend, *rest)

    monkeypatch.setattr(Backend, "solve", cut_short)
    solution = dp.solve(**arguments, **options)
    lower, upper = solution.bounds(reservoir.START)
    assert ruined and lower <= value * (1 + 1e-9) and value <= upper * (1 + 1e-9)


@pytest.mark.filterwarnings("ignore::pyomo_dp.ModelWarning")
def test_each_milp_gets_the_time_that_highs_was_given(monkeypatch):
    limits, run = [], highs._run_with_its_threads

    def noting(solver):
        if len(solver.getLp().integrality_):
            limits.append(solver.getOptionValue("time_limit")[1])
        return run(solver)

    monkeypatch.setattr(highs, "_run_with_its_threads", noting)
    # On a crowded machine it may have found nothing by then.
    with contextlib.suppress(dp.SolverError):
        dp.solve(**hard.highs(), solver_options={"time_limit": 0.05}, workers=1)
    assert len(limits) > 1 and set(limits) == {0.05}


def test_highs_takes_any_number_of_threads_after_any_other():
    def value(**options):
        arguments = {"horizon": 1, "grid": 3, "solver": "highs", "solver_options": options}
        return dp.solve(problems.shop(), **arguments).to_frame(actions=False).value.tolist()

    expected = value()
    for threads in (1, 2, 1):
        assert value(threads=threads) == approx(expected)
    highs.release_threads()


COMPILING = """
import os, signal, llvmlite.binding
from pyomo_dp.kernels import compiled

def one(x): return x + 1
one = compiled(one)
signal.signal(signal.SIGINT, signal.default_int_handler)
engine = llvmlite.binding.ExecutionEngine
find = engine._find_module_ptr

def in_a_call_back(*arguments):
    engine._find_module_ptr = find
    os.kill(os.getpid(), signal.SIGINT)
    return find(*arguments)

engine._find_module_ptr = in_a_call_back
try:
    one(1)
except KeyboardInterrupt:
    print("interrupted", one(1), signal.getsignal(signal.SIGINT) is signal.default_int_handler)
"""


@posix
@pytest.mark.long
def test_ctrl_c_within_llvm_is_not_lost_and_spoils_no_cache(tmp_path):
    (tmp_path / "script.py").write_text(COMPILING)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for _ in ("compiling", "loading"):
        command = [sys.executable, tmp_path / "script.py"]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert (done.stdout, done.stderr, done.returncode) == ("interrupted 2 True\n", "", 0)


EXITING = """
import time, pyomo_dp.kernels
from numba.core.compiler_lock import global_compiler_lock
from pyomo_dp.common import interruptible, stopping

def a_long_pass():
    global has_begun
    with global_compiler_lock:
        has_begun = True
        time.sleep(2)
        print("ended", flush=True)

has_begun, interruptible._PATIENCE_SECONDS = False, 0
try:
    with stopping.under(stopping.Limit(is_cancelled=lambda: has_begun)):
        interruptible.interruptible(a_long_pass)
except stopping.Stopped:
    raise SystemExit(5) from None
"""


@pytest.mark.long
def test_the_process_does_not_exit_under_a_thread_that_compiles():
    done = subprocess.run([sys.executable, "-c", EXITING], capture_output=True, text=True)
    assert (done.stdout, done.stderr, done.returncode) == ("ended\n", "", 5)
