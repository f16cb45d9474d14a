"""Plain data on disk: NumPy arrays and one JSON text in a zip, with no pickle."""

import errno
import io
import json
import os
import secrets
import stat
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

_TEXT = "about"
_WRITE_BITS = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH


def pack(about: Mapping[str, Any], arrays: Mapping[str, ArrayLike]) -> bytes:
    buffer = io.BytesIO()
    text = np.frombuffer(json.dumps(about).encode(), dtype=np.uint8)
    # Before NumPy 2.2, savez would take allow_pickle=False for one more array.
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in {_TEXT: text, **arrays}.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, np.asanyarray(array), allow_pickle=False)
    return buffer.getvalue()


def unpack(content: bytes) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    """Raises ValueError if the content is not such an archive, whole."""
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            arrays = {name: archive[name] for name in archive.files}
        return dict(json.loads(arrays.pop(_TEXT).tobytes())), arrays
    except Exception as error:  # zipfile, zlib, NumPy and json each have their own
        raise ValueError(str(error)) from error


def refuse_protected(path: str | os.PathLike[str]) -> None:
    """Renaming a draft would replace a write-protected file, and so would the superuser."""
    try:
        mode = os.stat(path).st_mode
    except OSError:
        return
    if not (mode & _WRITE_BITS and os.access(path, os.W_OK)):
        raise PermissionError(errno.EACCES, "The file is write-protected", os.fspath(path))


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Whatever happens, the path holds all of its old content or all of the new."""
    refuse_protected(path)
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with open(draft, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)
