"""Plain data on disk: NumPy arrays and one JSON text in a zip, with no pickle."""

import io
import json
import os
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

_TEXT = "about"


def pack(about: Mapping[str, Any], arrays: Mapping[str, ArrayLike]) -> bytes:
    buffer = io.BytesIO()
    text = np.frombuffer(json.dumps(about).encode(), dtype=np.uint8)
    np.savez(buffer, allow_pickle=False, **{_TEXT: text, **arrays})
    return buffer.getvalue()


def unpack(content: bytes) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    """Raises ValueError if the content is not such an archive, whole."""
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            arrays = {name: archive[name] for name in archive.files}
        return dict(json.loads(arrays.pop(_TEXT).tobytes())), arrays
    except Exception as error:  # zipfile, zlib, NumPy and json each have their own
        raise ValueError(str(error)) from error


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Whatever happens, the path holds all of its old content or all of the new."""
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
