"""Loops compiled by Numba. Import them where they are used, so that small jobs never pay for it."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
_VERSION = hashlib.blake2b(_SOURCES, digest_size=4).hexdigest()


def compiled(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk if any folder can be written."""
    # Numba names its cache after the function, and misses changes in the files that it calls.
    function.__qualname__ += f"_{_VERSION}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def inner(function: Function) -> Function:
    """For compiled callers only, and unable to allocate. That spares it Python's wrappers and all
    counting of references, which are most of the time to compile and to call a small function."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, **_OPTIONS)(
        function
    )
