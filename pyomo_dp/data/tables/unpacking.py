"""The table inside a compressed download."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import IO, Any

from ...common import limits
from ...common.errors import ModelError, listing

ZIP_SIGNATURE = b"PK\x03\x04"
_STREAMS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_TAR_SIGNATURE, _TAR_OFFSET = (b"ustar\x00", b"ustar  \x00"), 257
# A workbook is a zip file too. One of OpenDocument is left to be refused as a workbook.
_PARTS_OF_A_WORKBOOK = {"[Content_Types].xml", "mimetype"}
_NO_TABLE = re.compile(r"\.|read_?me|licen[cs]e|.*\.(pdf|html?|md)$", re.IGNORECASE)
# RuntimeError is zipfile's for a password, or for a method of compression that it lacks.
_FAULTS = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def unpacked(data: bytes) -> bytes:
    """The content of gzip, bzip2 or xz, or the one table in a zip file. Other data stay as is."""
    try:
        data = _content(data)
    except _FAULTS as error:
        raise ModelError(
            f"It is not a readable xlsx workbook or compressed file ({error}). Download it again, "
            "or save the table as plain xlsx or CSV."
        ) from None
    if data.startswith(_TAR_SIGNATURE, _TAR_OFFSET):
        raise ModelError("It is a tar archive. Unpack it, and give the path of the table.")
    return data


def _content(data: bytes) -> bytes:
    for signature, open_stream in _STREAMS.items():
        if re.match(signature, data):
            return _read(open_stream(io.BytesIO(data)))
    if not data.startswith(ZIP_SIGNATURE):
        return data
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        if _PARTS_OF_A_WORKBOOK.intersection(names):
            return data
        return _read(archive.open(_only_table([own for own in names if not own.endswith("/")])))


def _only_table(names: list[str]) -> str:
    tables = [name for name in names if not _NO_TABLE.match(PurePosixPath(name).name)]
    if len(tables) != 1:
        raise ModelError(
            f"It is a zip file that holds {listing(tables or names)}, and not one table. Unpack "
            "it, and give the path of the table that you want."
        )
    return tables[0]


def _read(stream: IO[bytes]) -> bytes:
    with stream:
        content = stream.read(limits.UNPACKED_BYTES + 1)
    if len(content) > limits.UNPACKED_BYTES:
        raise ModelError(
            f"Unpacked, it is past the limit of {limits.UNPACKED_BYTES:,} bytes. Unpack it "
            "yourself, and keep the part that you need."
        )
    return content
