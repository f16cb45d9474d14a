"""From the bytes of a text file to its characters."""

import codecs
import re
from collections.abc import Sequence

from ...common.errors import ModelError

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp850",
    "mac_roman",
    "cp932",
    "gbk",
)
ASSUMED_CODE_PAGE = "cp1252"
_NOT_ASCII = re.compile(r"[^\x00-\x7f]")
_UNDECODED = re.compile(r"[\udc80-\udcff]")


def detect_encoding(data: bytes, known: Sequence[str]) -> str | None:
    """The encoding that the bytes show, or None for a code page that nothing identifies."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Digits and delimiters have a zero byte in UTF-16, and its side gives the byte order.
    even, odd = data[::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    # A code page rarely forms valid UTF-8 by chance, so a few bad bytes mean damaged UTF-8.
    text = data.decode("utf-8", errors="surrogateescape")
    invalid = len(_UNDECODED.findall(text))
    if 2 * invalid <= len(_NOT_ASCII.findall(text)):
        return "utf-8"
    return _code_page_that_spells(known, data)


def decode(data: bytes, encoding: str) -> str:
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ModelError(f"There is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ModelError(
            f"Line {line} is not {encoding} text. Save the table as UTF-8 CSV or as xlsx, "
            "or name its encoding, as in encoding='cp1250'."
        ) from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ModelError(
            f"Line {line} has a NUL character, which is not text. "
            "Save the table again as UTF-8 CSV or as xlsx."
        )
    # DOS programs end a file with Ctrl-Z.
    return text.lstrip("\ufeff").removesuffix("\x1a")


def _code_page_that_spells(names: Sequence[str], data: bytes) -> str | None:
    telling = [name.casefold() for name in names if not name.isascii()]
    for code_page in _CODE_PAGES:
        text = data.decode(code_page, errors="replace").casefold()
        if any(name in text for name in telling):
            return code_page
    return None
