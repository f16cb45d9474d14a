"""A decorator for the steps of a kernel that run once for every program."""

import numba

from . import _OPTIONS, Function


def spliced(function: Function) -> Function:
    """As `inner`, but LLVM copies it into its callers. A call would copy the description of every
    array in its arguments, which took half of the walk's time."""
    return numba.njit(
        no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, forceinline=True, **_OPTIONS
    )(function)
