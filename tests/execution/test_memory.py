"""A solve's memory must not grow with its batches while Python's collector happens to rest."""

import gc
import time
import weakref

import numpy as np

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
