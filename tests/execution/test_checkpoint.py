"""Interrupted solves, in real processes."""

import itertools
import math
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import problems
import pytest
from problems import shop
from pytest import approx

import pyomo_dp as dp
from models import reservoir

ROOT = Path(__file__).parents[2]
SLOW = "reservoir.build(101, 20, 12) | {'solver': 'highs', 'workers': 1}"
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")


def slow():
    return reservoir.build(101, 20, 12) | {"solver": "highs", "workers": 1}


def launch(code):
    preamble = (
        "import signal, pyomo_dp as dp; from models import reservoir, linear_convex\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", preamble + code], cwd=ROOT, text=True, **pipes)


def wait_for_growth(path, times):
    sizes, deadline = set(), time.monotonic() + 120
    while len(sizes) <= times and time.monotonic() < deadline:
        sizes |= {path.stat().st_size} if path.exists() else set()
        time.sleep(0.005)


def resumed(solution):
    found = re.search(r"(\d+) stages from the checkpoint", " ".join(str(solution).split()))
    return int(found[1]) if found else 0


@pytest.fixture(scope="module")
def expected():
    return dp.solve(**slow()).to_frame(actions=False).value.tolist()


@posix
@pytest.mark.parametrize("how", ["SIGKILL", "SIGINT"])
@pytest.mark.long
def test_a_killed_process_resumes(tmp_path, expected, how):
    path = tmp_path / "run"
    with launch(f"dp.solve(**{SLOW}, checkpoint={str(path)!r})") as process:
        wait_for_growth(path, 3)
        process.send_signal(getattr(signal, how))
        process.communicate()
    solution = dp.solve(**slow(), checkpoint=path)
    assert process.returncode != 0
    assert 2 <= resumed(solution) < 12
    assert solution.to_frame(actions=False).value.tolist() == approx(expected)


@posix
@pytest.mark.long
def test_a_disk_that_fills_loses_only_the_stage_in_hand(tmp_path, expected):
    path = tmp_path / "run"
    dp.solve(**slow(), checkpoint=path)
    room = path.stat().st_size - 2000
    path.unlink()
    limit = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room}))\n"
    with launch(f"{limit}dp.solve(**{SLOW}, checkpoint={str(path)!r})") as process:
        assert "are safe in the checkpoint" in process.communicate()[1]
    solution = dp.solve(**slow(), checkpoint=path)
    assert resumed(solution) == 10
    assert solution.to_frame(actions=False).value.tolist() == approx(expected)
    assert resumed(dp.solve(**slow(), checkpoint=path)) == 12


@pytest.mark.long
def test_the_time_limit(tmp_path, expected):
    arguments = slow() | {"checkpoint": tmp_path / "run"}
    # The limit grows, since on a crowded machine the set-up alone may use it up.
    for tries in itertools.count():
        try:
            solution = dp.solve(**arguments, time_limit=0.05 * 1.3**tries)
            break
        except dp.TimeLimitError as error:
            assert "run again to resume" in str(error)
    assert resumed(solution) > 0
    assert solution.to_frame(actions=False).value.tolist() == approx(expected)


@pytest.mark.long
@posix
def test_ctrl_c_during_refinement_returns_true_bounds(tmp_path):
    path, arguments = tmp_path / "run", "linear_convex.build(actions=3, samples=20)"
    code = (
        f"s = dp.solve(**{arguments} | {{'grid': None}}, tolerance=1e-9, start={{'x': 0}}, "
        f"checkpoint={str(path)!r}, workers=1)\nprint(*s.bounds({{'x': 0}}), s.gap)"
    )
    with launch(code) as process:
        wait_for_growth(path, 4)
        process.send_signal(signal.SIGINT)
        output, errors = process.communicate()
    lower, upper, gap = map(float, output.split())
    assert "Stopped by an interrupt" in errors
    assert gap == approx((upper - lower) / lower, abs=1e-7)


@pytest.mark.long
def test_refinement_resumes_towards_a_finer_tolerance(tmp_path):
    arguments = reservoir.build(2, 3, 14) | {
        "start": reservoir.START,
        "checkpoint": tmp_path / "run",
    }
    first, second = (dp.solve(**arguments, tolerance=tolerance) for tolerance in (0.05, 1e-6))
    assert second.history.upper[: len(first.history)].tolist() == first.history.upper.tolist()
    assert second.gap <= 1e-6 < first.gap
    with pytest.warns(dp.ModelWarning, match="Stopped by the time limit"):
        hurried = dp.solve(
            **reservoir.build(2, 30, 30),
            start=reservoir.START,
            tolerance=1e-12,
            time_limit=1e-3,
            solver="highs",
        )
    lower, upper = hurried.bounds(reservoir.START)
    assert lower * (1 + hurried.gap) == approx(upper, rel=3e-9)  # bounds() adds 1e-9 a side


def test_an_endless_problem_resumes(tmp_path):
    arguments = {"horizon": math.inf, "discount": 0.9, "grid": 5, "checkpoint": tmp_path / "run"}
    dp.solve(problems.endless_hydro(), **arguments)
    again = dp.solve(problems.endless_hydro(), **arguments)
    assert again.value({"x": 10}) == approx(119.166667)
    assert "; 1 sweeps" in " ".join(str(again).split())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"grid": 4}, "grid"),
        ({"discount": 0.9}, "discount"),
        ({"risk": dp.CVaR(0.1)}, "risk"),
        ({"terminal": 1}, "terminal"),
        ({"method": "local"}, "method"),
        ({"horizon": 3}, "stages"),
        ({}, "Var 'order'"),
    ],
)
def test_a_checkpoint_of_another_problem_is_refused_and_kept(tmp_path, change, message):
    arguments, m = {"horizon": 2, "grid": 3, "checkpoint": tmp_path / "run"}, shop()
    dp.solve(m, **arguments)
    content = (tmp_path / "run").read_bytes()
    m.order.setub(40 if change else 39)
    with pytest.raises(dp.ModelError, match=f"another problem.*{message}"):
        dp.solve(m, **arguments | change)
    assert (tmp_path / "run").read_bytes() == content


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"my thesis", "not a pyomo_dp"), (b"pyomo_dp checkpoint 2\n", "newer")],
)
def test_other_files_are_never_overwritten(tmp_path, content, message):
    (tmp_path / "run").write_bytes(content)
    with pytest.raises(dp.ModelError, match=message):
        dp.solve(shop(), horizon=1, grid=3, checkpoint=tmp_path / "run")
    assert (tmp_path / "run").read_bytes() == content


def test_a_checkpoint_of_format_1_still_resumes(tmp_path):
    path = shutil.copy(ROOT / "tests" / "files" / "format-1.checkpoint", tmp_path)
    solution = dp.solve(problems.with_climate().stage, grid=5, checkpoint=path)
    assert resumed(solution) == 3
    assert solution.value({"x": 200}) == approx(8072.916667)
