"""Loops compiled by Numba. Import them where they are used, so that small jobs never pay for it."""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba

from . import notice

notice.listen()

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
_FOLDER = Path(__file__).parent


def _sources(path: Path, found: dict[Path, bytes]) -> dict[Path, bytes]:
    """A kernel's file, and those of the kernels that it imports."""
    if path not in found and path.is_file() and path.is_relative_to(_FOLDER):
        found[path] = path.read_bytes()
        for dots, name in re.findall(r"^from (\.+)([\w.]*) import", found[path].decode(), re.M):
            module = path.parents[len(dots) - 1].joinpath(*name.split("."))
            _sources(
                module / "__init__.py" if module.is_dir() else module.with_suffix(".py"), found
            )
    return found


@functools.cache
def _version(file: str) -> str:
    return hashlib.blake2b(b"".join(_sources(Path(file), {}).values()), digest_size=4).hexdigest()


def compiled(function: Function, **options: bool) -> Function:
    """Compile on first use, and keep the machine code on disk if any folder can be written."""
    # Numba names its cache after the function, and misses changes in the files that it calls.
    function.__qualname__ += f"_{_version(function.__code__.co_filename)}"
    try:
        return numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS, **options)(function)


def compiled_in_place(function: Function) -> Function:
    """Likewise, for one that allocates nothing, and so need count no references."""
    return compiled(function, _nrt=False)


def inner(function: Function, **options: bool) -> Function:
    """For compiled callers only, and unable to allocate. That spares it Python's wrappers and all
    counting of references, which are most of the time to compile and to call a small function."""
    bare = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(**bare, **_OPTIONS, **options)(function)


def spliced(function: Function) -> Function:
    """As `inner`, but LLVM copies it into its callers. A call would copy the description of every
    array in its arguments, which can be half of a small program's time."""
    return inner(function, forceinline=True)


def inlined(function: Function) -> Function:
    """Likewise, but Numba copies it before compiling. That suits a long chain of steps with one
    caller each, since every level of calls compiles all that is beneath it again."""
    return numba.njit(inline="always", **_OPTIONS)(function)
