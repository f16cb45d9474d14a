"""The values of flags, from text. Each reader is an argparse `type`."""

from __future__ import annotations

import argparse
import contextlib
import math
import shlex
from argparse import ArgumentTypeError
from collections.abc import Callable

from ..common.errors import ModelError
from ..modelling.risk import CVaR

Pairs = list[tuple[str, object]]


class Gather(argparse.Action):
    """Collect the pairs of a repeated flag in a dict. A value without a name stands alone."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        flags: argparse.Namespace,
        given: object,
        option: str | None = None,
    ) -> None:
        earlier = getattr(flags, self.dest)
        if earlier is not None and not (isinstance(earlier, dict) and isinstance(given, list)):
            raise argparse.ArgumentError(self, "give either one count or an entry for each name")
        if not isinstance(given, list):
            setattr(flags, self.dest, given)
            return
        found = earlier or {}
        for name, value in given:
            if name in found:
                raise argparse.ArgumentError(self, f"'{name}' is given twice")
            found[name] = value
        setattr(flags, self.dest, found)


def count(text: str) -> int:
    return _whole(text, least=1)


def seed(text: str) -> int:
    return _whole(text, least=0)


def horizon(text: str) -> float:
    return math.inf if text.lower() == "inf" else count(text)


def positive(text: str) -> float:
    if not (value := _number(text)) > 0:
        raise ArgumentTypeError(f"{text!r} is not positive")
    return value


def discount(text: str) -> float | list[float]:
    """One factor for all stages or, with a comma, one for each."""
    return _numbers(text) if "," in text else positive(text)


def lines(text: str) -> int | list[int]:
    """A count of lines at the top or, with a comma or a minus, the lines themselves."""
    if text.isdecimal():
        return int(text)
    try:
        return [int(item) for item in text.removesuffix(",").split(",")]
    except ValueError:
        raise ArgumentTypeError(f"write a count, or lines such as 2,-1; not {text!r}") from None


def column(text: str) -> Pairs:
    """A header, after the name that the column is to have if that differs."""
    name, _, header = text.partition("=")
    return [(name, header or name)]


def delimiter(text: str) -> str:
    return "\t" if text == r"\t" else text


def named_value(text: str) -> Pairs:
    """A number or a word; or, for an indexed name, one for each member."""

    def read(value: str) -> float | str | list[float | str]:
        items = [_number_or_word(item) for item in value.split(",")]
        return items if len(items) > 1 else items[0]

    return [_pair(text, read)]


def named_range(text: str) -> Pairs:
    def read(value: str) -> tuple[float, ...]:
        if len(ends := _numbers(value)) != 2:
            raise ArgumentTypeError(f"write NAME=LOWER,UPPER, not {text!r}")
        return tuple(ends)

    return [_pair(text, read)]


def named_axis(text: str) -> Pairs:
    """A count or, with a comma, the points themselves."""

    def read(value: str) -> int | list[float]:
        if "," not in value:
            return count(value)
        # As floats, since dp.solve may take a list of ints for a count per member.
        return _numbers(value)

    return [_pair(text, read)]


def grid(text: str) -> int | Pairs:
    return named_axis(text) if "=" in text else count(text)


def solver_options(text: str) -> Pairs:
    def read(value: str) -> bool | float | str:
        return {"true": True, "false": False}.get(value.lower(), _number_or_word(value))

    return [_pair(word, read) for word in shlex.split(text)]


def risk(text: str) -> CVaR:
    parts = [part.partition("=") for part in text.split(",")]
    if sorted(name for name, _, _ in parts) not in (["tail"], ["tail", "weight"]):
        raise ArgumentTypeError(f"write tail=0.1 or tail=0.1,weight=0.5, not {text!r}")
    try:
        return CVaR(**{name: _number(value) for name, _, value in parts})
    except ModelError as error:
        raise ArgumentTypeError(str(error).rstrip(".")) from None


def _pair(text: str, read: Callable[[str], object]) -> tuple[str, object]:
    name, _, value = (part.strip() for part in text.rpartition("="))
    if not name or not value:
        raise ArgumentTypeError(f"write NAME=VALUE, not {text!r}")
    _, _, after_index = name.rpartition("]")
    if "=" in after_index:
        raise ArgumentTypeError(f"{text!r} has several names; repeat the flag for each")
    return name, read(value)


def _number_or_word(text: str) -> float | str:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text.strip()


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a number") from None


def _numbers(text: str) -> list[float]:
    return [_number(item) for item in text.removesuffix(",").split(",")]


def _whole(text: str, least: int) -> int:
    value = _number_or_word(text)
    if not isinstance(value, int) or value < least:
        raise ArgumentTypeError(f"{text!r} is not a whole number of at least {least}")
    return value
