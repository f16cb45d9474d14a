import math
import os
import subprocess
import sys
from pathlib import Path

import pytest

from pyomo_dp.backends.compiled import loading
from pyomo_dp.common import background

os.environ.setdefault("MPLBACKEND", "Agg")
# Subprocesses take the checkout too, and so its compiled kernels, and not an installed copy.
_PATHS = [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH", "")]
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, _PATHS))


def pytest_sessionstart(session):
    """On a cold cache each worker would compile every kernel. Two processes share that first."""
    if hasattr(session.config, "workerinput") or not session.config.getoption("numprocesses", 0):
        return
    script = Path(__file__).with_name("warm_up.py")
    halves = [subprocess.Popen([sys.executable, script, half]) for half in ("first", "second")]
    assert [half.wait() for half in halves] == [0, 0]


@pytest.fixture
def brazil_folder():
    if not os.environ.get("PYOMO_DP_DATA"):
        pytest.skip("set PYOMO_DP_DATA to the folder that holds brazil/")
    return Path(os.environ["PYOMO_DP_DATA"]) / "brazil"


@pytest.fixture(autouse=True)
def fresh_process(monkeypatch):
    """Whether the kernel is used must not depend on the tests that ran before."""
    monkeypatch.setattr(loading, "_spent", 0.0)
    background.stop_hurrying()


@pytest.fixture
def use_kernel(monkeypatch):
    """Call it to say whether small jobs go to the kernel, or to the solvers."""

    def use(is_used):
        monkeypatch.setattr(loading, "_SECONDS_TO_LOAD", 0.0 if is_used else math.inf)

    return use
