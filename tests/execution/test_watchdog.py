"""Where a stop may be raised in code that does not look for it, and where it may not."""

import contextlib
import time

import numpy as np
import pytest

from pyomo_dp.common import stopping, watchdog

OURS = "pyomo_dp.transformations.example"


def written_in(module, source, **names):
    """The function `f` of that source, as if it stood in that module."""
    space = {"__name__": module, **names}
    exec(source, space)
    return space["f"]


def spinning(module):
    return written_in(module, "def f(go_on):\n    while go_on(): abs(1)")


@pytest.fixture
def looks(monkeypatch):
    """Gives a function that is true until the watchdog has judged the thread some more times."""
    verdicts, judge = [], watchdog._is_robust

    def noting(*arguments):
        verdicts.append(verdict := judge(*arguments))
        return verdict

    monkeypatch.setattr(watchdog, "_LOOK_SECONDS", 0.002)
    monkeypatch.setattr(watchdog, "_is_robust", noting)

    def some_more():
        wanted = len(verdicts) + 10
        return lambda: len(verdicts) < wanted

    return some_more


def test_a_loop_that_never_looks_is_stopped_once(looks):
    with stopping.within(0):
        with pytest.raises(stopping.Stopped):
            spinning(OURS)(object)
        until = time.monotonic() + 0.1
        spinning(OURS)(lambda: time.monotonic() < until)


@pytest.mark.parametrize(
    "module",
    [
        "__main__",
        "numpy._core",
        "pyomo.core.base.param",
        "pyomo_dp.common.archive",
        "pyomo_dp.execution.checkpoint",
        "pyomo_dp.modelling.stages",
    ],
)
def test_other_code_runs_to_its_end(looks, module):
    finished = []
    caller = written_in(OURS, "def f(work):\n    work()\n    while True: abs(1)")
    with pytest.raises(stopping.Stopped), stopping.within(0):
        caller(lambda: finished.append(spinning(module)(looks())))
    assert finished


def test_cleaning_up_runs_to_its_end(looks):
    finished = []

    @contextlib.contextmanager
    def lending():
        yield
        finished.append(spinning(OURS)(looks()))

    with pytest.raises(stopping.Stopped), stopping.within(0):
        with lending():
            pass
        spinning(OURS)(object)
    assert finished


def test_a_stop_never_falls_on_the_way_into_an_exit(looks):
    """NumPy lets other threads run during the division, which is the block's last step."""
    source = "def f(a, go_on):\n    while go_on():\n        with np.errstate(all='raise'): a / a"
    dividing, before = written_in(OURS, source, np=np), np.geterr()
    for _ in range(3):
        with pytest.raises(stopping.Stopped), stopping.within(0):
            dividing(np.ones(100_000), looks())
            spinning(OURS)(object)
        assert np.geterr() == before


def test_a_watch_that_was_never_ended_does_nothing_outside_its_block(looks):
    """As when Ctrl-C falls on the first instruction of its `__exit__`."""
    left_open = watchdog.watching(lambda: True, stopping.Stopped)
    (lambda: left_open.__enter__())()
    try:
        spinning(OURS)(go_on := looks())
    finally:
        left_open.__exit__(None, None, None)
    assert not go_on()
