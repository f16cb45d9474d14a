"""When to load the kernel: once the solvers would have spent as long as that takes."""

# Numba and the kernel, from its cache. A script that solves a small model never pays this.
_SECONDS_TO_LOAD = 0.6
WORTH_COMPILING = 5000  # programs of the quickest kind, which HiGHS solves in that time
_SECONDS_PER_BATCH = 2e-3  # that a solver's back end takes, however few the programs

_spent = 0.0  # by this process


def is_worth_loading(programs: int, seconds_each: float) -> bool:
    global _spent
    _spent += _SECONDS_PER_BATCH + max(programs, 1) * seconds_each
    return _spent > _SECONDS_TO_LOAD
