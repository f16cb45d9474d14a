"""What a second thread held for a call is freed: when the call ends, or at the latest on exit."""

import gc
import subprocess
import sys
import time
import weakref

import numpy as np
import pytest

from pyomo_dp.common.interruptible import interruptible


def test_a_finished_call_frees_its_arrays_without_the_garbage_collector():
    batch = np.ones(3)
    watched = weakref.ref(batch)
    gc.disable()
    try:
        assert interruptible(batch.sum) == 3
        del batch
        for _ in range(1000):  # the second thread lets go a moment after the first goes on
            if watched() is None:
                break
            time.sleep(0.002)
        assert watched() is None
    finally:
        gc.enable()


FACTORISING = """
from scipy import sparse
from scipy.sparse import linalg
from pyomo_dp.common.interruptible import homebound

factors = homebound(lambda: linalg.splu(sparse.identity(3, format="csc")))
print("done")
"""


@pytest.mark.long
@pytest.mark.parametrize("ending", ["", "del factors"])
def test_a_script_that_ends_with_sparse_factors_exits_cleanly(ending):
    command = [sys.executable, "-c", FACTORISING + ending]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.stdout, done.stderr, done.returncode) == ("done\n", "", 0)
