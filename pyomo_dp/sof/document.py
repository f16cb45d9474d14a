"""The JSON of a file, with errors that say where in it something is wrong."""

from __future__ import annotations

import gzip
import json
import math
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from ..common.errors import ModelError, unknown_name

# Python parses about 5 million values a second, and needs up to 100 bytes for each.
MOST_BYTES, MOST_VALUES = 128 * 2**20, 10_000_000
_GZIP_SIGNATURE = b"\x1f\x8b"
_KINDS = {dict: "an object", list: "an array", str: "a string", int: "a whole number"}


class Entry:
    """A value, and its place."""

    __slots__ = ("_key", "_parent", "value")

    def __init__(self, value: Any, parent: Entry | None = None, key: str | int = "") -> None:
        self.value, self._parent, self._key = value, parent, key

    def error(self, fault: str) -> ModelError:
        keys, entry = [], self
        while entry._parent is not None:
            keys.append(str(entry._key)[:60])
            entry = entry._parent
        if len(keys) > 12:
            keys[2:-8] = ["..."]
        return ModelError(f"At /{'/'.join(reversed(keys))}: {fault}" if keys else fault)

    def __contains__(self, key: str) -> bool:
        return key in self._as(dict)

    def __getitem__(self, key: str) -> Entry:
        if key not in self:
            raise self.error(f"The key {key!r} is missing.")
        return Entry(self.value[key], self, key)

    def get(self, key: str, default: Any) -> Entry:
        return Entry(self._as(dict).get(key, default), self, key)

    def keys(self) -> Iterable[str]:
        return self._as(dict).keys()

    def items(self) -> Iterator[tuple[str, Entry]]:
        return ((key, Entry(value, self, key)) for key, value in self._as(dict).items())

    def elements(self) -> list[Entry]:
        return [Entry(value, self, position) for position, value in enumerate(self._as(list))]

    def text(self) -> str:
        return self._as(str)

    def whole(self) -> int:
        is_whole = isinstance(self.value, float) and self.value.is_integer()
        return int(self.value) if is_whole else self._as(int)

    def number(self, or_infinite: float | None = None) -> float:
        """A finite one, or else that very infinity."""
        if type(self.value) not in (int, float):
            raise self._not("a number")
        if not abs(self.value) < 1e308 and self.value != or_infinite:
            raise self.error("The number must be finite.")
        return float(self.value)

    def probability(self) -> float:
        if not 0 <= (value := self.number()) <= 1 + 4 * math.ulp(1):
            raise self.error(f"A probability must be between 0 and 1, not {value!r}.")
        return value

    def kind(self) -> str:
        """Of a function or a set. MathOptFormat 0.4 has "head" for "type"."""
        return self["head" if "head" in self and "type" not in self else "type"].text()

    def one_of(self, what: str, names: Iterable[str]) -> str:
        """The text, which names something."""
        if (name := self.text()) not in names:
            raise self.error(str(unknown_name(what, name[:100], names)))
        return name

    def check_keys(self, known: Iterable[str]) -> None:
        """A misspelt key that is optional would otherwise change the problem unnoticed."""
        for key in self._as(dict):
            Entry(key, self._parent, self._key).one_of("key", known)

    def _as(self, kind: type) -> Any:
        if type(self.value) is not kind:
            raise self._not(_KINDS[kind])
        return self.value

    def _not(self, wanted: str) -> ModelError:
        is_short = not isinstance(self.value, dict | list | str)
        found = json.dumps(self.value)[:40] if is_short else _KINDS[type(self.value)]
        return self.error(f"Expected {wanted}, and found {found}.")


def read_document(path: Path) -> Entry:
    """Its content, not its suffix, tells whether the file is compressed."""
    content = _content(path)
    if content.count(b",") + content.count(b"[") + content.count(b"{") > MOST_VALUES:
        raise ModelError(f"It is too large: the limit is {MOST_VALUES:,} values.")
    try:
        return Entry(json.loads(content, object_pairs_hook=_without_repeats))
    except ModelError:
        raise
    except ValueError as error:
        raise ModelError(f"It is not valid JSON: {error}.") from None


def _content(path: Path) -> bytes:
    try:
        with open(path, "rb") as file:
            is_compressed = file.peek(2).startswith(_GZIP_SIGNATURE)
            content = (gzip.GzipFile(fileobj=file) if is_compressed else file).read(MOST_BYTES + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise ModelError(f"Its gzip compression is damaged: {error}.") from None
    except OSError as error:
        raise ModelError(f"{error.strerror}.") from None
    if len(content) > MOST_BYTES:
        raise ModelError(f"It is too large: the limit is {MOST_BYTES >> 20} MB, uncompressed.")
    return content


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise ModelError(f"An object has the key {key[:100]!r} twice.")
    return found
