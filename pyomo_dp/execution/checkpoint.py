"""A file from which an interrupted solve resumes.

After a line that names the format come records: a length (8 bytes), a CRC-32 (4 bytes), both
little-endian, and an archive. The first says whose checkpoint this is. Appending keeps the cost
of a stage independent of the horizon, and a record that was cut short fails its check and is
dropped, so each is there whole or not at all.
"""

import os
import struct
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from ..common import archive
from ..common.arrays import Floats
from ..common.errors import ModelError, listing
from ..stage.identity import differences

FORMAT = 1
_SIGNATURE = b"pyomo_dp checkpoint "
_FIRST_LINE = _SIGNATURE + b"%d\n" % FORMAT
_FRAME = struct.Struct("<QI")


class Record(NamedTuple):
    about: dict[str, Any]  # as JSON holds it
    arrays: dict[str, Floats]


def _framed(about: Mapping[str, Any], arrays: Mapping[str, Floats]) -> bytes:
    content = archive.pack(about, arrays)
    return _FRAME.pack(len(content), zlib.crc32(content)) + content


class Checkpoint:
    """`records` holds what an earlier run finished."""

    def __init__(self, path: str | os.PathLike[str], identity: Mapping[str, str]) -> None:
        self.path = Path(path)
        self._head = _FIRST_LINE + _framed(identity, {})
        self.records: list[Record] = []
        if self.path.is_dir() or not self.path.parent.is_dir():
            raise ModelError(f"checkpoint='{path}' must be a file, in a folder that exists.")
        if self.path.exists() and self.path.stat().st_size:
            self._resume(identity)
        else:
            archive.write_atomically(self.path, self._head)
            self._end = len(self._head)

    @staticmethod
    def owner(path: str | os.PathLike[str]) -> dict[str, str] | None:
        """The identity that a file holds. None if it is no checkpoint, or there is no file."""
        if not Path(path).is_file():
            return None
        with open(path, "rb") as file:
            if file.readline(len(_FIRST_LINE)) != _FIRST_LINE:
                return None
            return next((record.about for record, _ in _records(file)), None)

    def append(self, about: Mapping[str, Any], arrays: Mapping[str, Floats]) -> None:
        content = _framed(about, arrays)
        try:
            with open(self.path, "r+b") as file:
                file.truncate(self._end)
                file.seek(self._end)
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            advice = f"{error.strerror}. The stages before this one are safe in the checkpoint"
            raise OSError(error.errno, advice, str(self.path)) from None
        self._end += len(content)

    def replace(self, about: Mapping[str, Any], arrays: Mapping[str, Floats]) -> None:
        """Make this the only record."""
        content = self._head + _framed(about, arrays)
        archive.write_atomically(self.path, content)
        self._end = len(content)

    def _resume(self, identity: Mapping[str, str]) -> None:
        with open(self.path, "rb") as file:
            line = file.readline(100)
            version = line.removeprefix(_SIGNATURE).strip()
            if not line.startswith(_SIGNATURE) or not version.isdigit():
                raise ModelError(
                    f"'{self.path}' is not a pyomo_dp checkpoint. Choose another path."
                )
            if int(version) > FORMAT:
                raise ModelError(
                    f"'{self.path}' has format {int(version)}, from a newer pyomo_dp; "
                    f"this one reads format {FORMAT}. Upgrade it."
                )
            records = []
            for record, end in _records(file):
                records.append(record)
                self._end = end
        if not records:
            raise ModelError(f"Checkpoint '{self.path}' is damaged at its start. Delete it.")
        if changes := differences(records[0].about, identity):
            raise ModelError(
                f"Checkpoint '{self.path}' belongs to another problem: {listing(changes)}. Delete "
                "it, or choose another path."
            )
        self.records = records[1:]


def _records(file: BinaryIO) -> Iterator[tuple[Record, int]]:
    """Those that are whole, each with the place where it ends."""
    size = os.fstat(file.fileno()).st_size
    while len(frame := file.read(_FRAME.size)) == _FRAME.size:
        length, check = _FRAME.unpack(frame)
        content = file.read(min(length, size))
        if not length or len(content) != length or zlib.crc32(content) != check:
            return
        yield Record(*archive.unpack(content)), file.tell()
