"""Print each benchmark beside its target. Baselines are checked to give the same values."""

import argparse
import os
import platform
import sys
import time
from importlib.metadata import version

# Before NumPy loads, so that "one core" means one.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

from . import (
    convex,
    everyday,
    guarantees,
    local,
    many_states,
    mdp,
    named,
    outcomes,
    queries,
    scale,
    stopping,
)

GROUPS = {
    "everyday": everyday,
    "convex": convex,
    "local": local,
    "mdp": mdp,
    "outcomes": outcomes,
    "scale": scale,
    "queries": queries,
    "guarantees": guarantees,
    "many_states": many_states,
    "stopping": stopping,
    "named": named,
}


def main() -> int:
    known = {
        f"{group}.{run.__name__}": run
        for group, module in GROUPS.items()
        for run in module.BENCHMARKS
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"groups or benchmarks, all by default: {', '.join(known)}"
    )
    names = parser.parse_args().names or list(GROUPS)
    if unknown := set(names) - known.keys() - GROUPS.keys():
        parser.error(f"unknown benchmark {unknown.pop()}")
    libraries = ", ".join(
        f"{name} {version(name)}" for name in ("pyomo", "highspy", "piqp", "numba")
    )
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, {libraries}"
    )
    missed = 0
    for name, run in known.items():
        if name in names or name.split(".")[0] in names:
            started = time.perf_counter()
            print(f"\n{name}", flush=True)
            for figure in run():
                print(f"  {figure}", flush=True)
                missed += not getattr(figure, "met", True)
            print(f"  ({time.perf_counter() - started:.0f} s)")
    return bool(missed)


sys.exit(main())
