"""Among many tiny programs, no vendor's library loses Ctrl-C or ends the process on it."""

import os
import random
import select
import signal
import subprocess
import sys
import threading
import time

import pytest
from problems import needs, shop

import pyomo_dp as dp
from pyomo_dp.solvers.named import ctrl_c

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
PRESSES = int(os.environ.get("PYOMO_DP_PRESSES", 15))
VENDORS = [needs(f"{vendor}_persistent") for vendor in ("gurobi", "cplex", "xpress")]
_HUNG_SECONDS = 30

AGAIN_AND_AGAIN = """
import os, signal, sys, warnings, pyomo.environ as pyo, pyomo_dp as dp
from problems import shop

warnings.simplefilter("ignore")
signal.signal(signal.SIGINT, signal.default_int_handler)
m, solver, pipe = shop(), sys.argv[1], int(sys.argv[2])
if "scip" in solver:  # it hardly begins to solve an LP this small
    m.orders = pyo.Var(within=pyo.Binary)
    m.setup = pyo.Constraint(expr=m.order <= 40 * m.orders)
dp.solve(m, horizon=1, grid=3, solver=solver, workers=1)
while True:
    try:
        os.write(pipe, b".")
        while True:
            dp.solve(m, horizon=1000, grid=21, solver=solver, workers=1)
    except KeyboardInterrupt:
        pass
"""


@pytest.mark.long
@pytest.mark.parametrize("solver", [*VENDORS, needs("scip_direct")])
def test_every_ctrl_c_is_raised(solver):
    (heard, said), draw = os.pipe(), random.Random(0)
    command = [sys.executable, "-c", AGAIN_AND_AGAIN, solver, str(said)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    with subprocess.Popen(command, env=environment, pass_fds=[said]) as run:
        os.close(said)
        try:
            for _ in range(PRESSES + 1):
                assert select.select([heard], [], [], _HUNG_SECONDS)[0] and os.read(heard, 1)
                time.sleep(draw.uniform(0.05, 0.15))
                run.send_signal(signal.SIGINT)
        finally:
            run.kill()
            os.close(heard)


@pytest.mark.parametrize("solver", VENDORS)
def test_pythons_handler_stays_while_the_vendor_solves(solver):
    """A second thread runs mostly while the vendor's library does."""
    seen, is_over = set(), threading.Event()

    def look():
        while not is_over.wait(1e-5):
            seen.add(ctrl_c._handler())

    arguments = {"horizon": 1, "solver": solver, "workers": 1}
    dp.solve(shop(), grid=2, **arguments)
    before, looker = ctrl_c._handler(), threading.Thread(target=look)
    looker.start()
    try:
        dp.solve(shop(), grid=101, **arguments)
    finally:
        is_over.set()
        looker.join()
    assert seen == {before}
