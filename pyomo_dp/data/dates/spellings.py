"""The fields of one date, as it is written."""

import datetime
import functools
import re
import unicodedata
from typing import NamedTuple

# In English, German, French, Spanish, Portuguese, Italian and Dutch. Any start of three letters
# or more will do, if it belongs to one month only.
_MONTHS = (
    "january januar janner janvier enero janeiro gennaio januari",
    "february februar fevrier febrero fevereiro febbraio februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maio maggio mei",
    "june juni juin junio junho giugno",
    "july juli juillet julio julho luglio",
    "august aout agosto augustus",
    "september septembre septiembre setembro settembre",
    "october oktober octobre octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dezembro dicembre",
)
_WEEKDAY = r"(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?"
_FILLERS = re.compile(rf"\b(?:{_WEEKDAY}|de|of)\b|(?<=\d)(?:st|nd|rd|th|er)\b")
_FIELD = re.compile(r"\d+|[a-z]+")
_SEPARATORS = re.compile(r"[\d\sa-z.,/'\-_年月日]+")
# A span, such as "01.01.2024 00:00 - 01.01.2024 01:00", stands for its start.
_SPAN = re.compile(r"\s+(?:-|\u2013|to)\s+|(?<=\d{4}-\d\d-\d\d)/(?=\d{4})")
_TIME = re.compile(
    r"(?:t|,?\s+)(?P<hour>\d\d?)[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*\(?(?P<zone>[a-z/]{0,9})"
    r"(?:(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?\)?$"
)
_COMPACT_TIME = re.compile(r"^(\d{8}|\d{4}-\d\d-\d\d(?=[t ]))[t _:]?(\d\d)(\d\d)?(\d\d)?(?=z?$)")
_SHAPES = (
    "Y", "Yn", "nY", "YM", "MY", "Mn", "nM",
    "Ynn", "YMn", "nnY", "nMY", "MnY", "nnn", "nMn", "Mnn",
)  # fmt: skip
_QUARTERS = ("1", "2", "3", "4")
_UNIVERSAL = ("z", "utc")
YEARS = range(1700, 2200)  # that a bare number may be


class Day(NamedTuple):
    """`shape` has a letter for each number: Y is a year of four digits, M a month that can be
    nothing else, and n anything."""

    shape: str
    numbers: tuple[int, ...]
    is_dotted: bool = False


class Spelled(NamedTuple):
    day: Day
    seconds: float = 0  # since midnight
    offset: int | None = None  # from UTC, in minutes
    zone: str = ""  # an abbreviation, such as "cest"


def spelled(text: str) -> Spelled | None:
    """None if the text is not written like a date."""
    text = _SPAN.split(text.strip().casefold(), maxsplit=1)[0]
    text = _COMPACT_TIME.sub(lambda at: f"{at[1]} {at[2]}:{at[3] or '00'}:{at[4] or '00'}", text)
    time = _TIME.search(text)
    day = _day(text[: time.start()] if time else text)
    if day is None:
        return None
    if time is None:
        return Spelled(day)
    hour, minute = int(time["hour"]), int(time["minute"])
    second = float((time["second"] or "0").replace(",", "."))
    if hour > (12 if time["half"] else 24) or minute > 59 or second >= 60:
        return None
    if time["half"]:
        hour = hour % 12 + (12 if time["half"] == "p" else 0)
    seconds = 3600 * hour + 60 * minute + second
    if time["sign"]:
        offset = 60 * int(time["hours"]) + int(time["minutes"] or 0)
        return Spelled(day, seconds, -offset if time["sign"] == "-" else offset)
    if time["zone"] in _UNIVERSAL:
        return Spelled(day, seconds, 0)
    return Spelled(day, seconds, None, time["zone"])


@functools.lru_cache(maxsize=64)  # the hours of a day follow one another
def _day(text: str) -> Day | None:
    text = _without_accents(text)
    if not _SEPARATORS.fullmatch(text):
        return None
    match _FIELD.findall(_FILLERS.sub(" ", text)):
        case [digits] if digits.isdigit() and len(digits) in (4, 6, 8):
            fields = [own for own in (digits[:4], digits[4:6], digits[6:]) if own]
        case [year, "m", month]:
            fields = [year, month]
        case [year, "q", quarter] | ["q", quarter, year] if quarter in _QUARTERS:
            return _quarter(year, quarter)
        case [quarter, "q", year] if quarter in _QUARTERS:
            return _quarter(year, quarter)
        case [year, "w", week] if _is_year(year) and week.isdigit():
            return _in_week(int(year), int(week), 1)
        case [year, "w", week, weekday] if _is_year(year) and (week + weekday).isdigit():
            return _in_week(int(year), int(week), int(weekday))
        case fields:
            pass
    kinds = [_kind(field) for field in fields]
    shape = "".join(kind for kind, _ in kinds)
    if shape not in _SHAPES:
        return None
    return Day(shape, tuple(number for _, number in kinds), "." in text)


def month_named(text: str) -> int | None:
    """From 1 for January. None if the text is not the name of a month."""
    kind, number = _kind(_without_accents(text.strip(" .").casefold()))
    return number if kind == "M" else None


def _without_accents(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text)
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def _kind(field: str) -> tuple[str, int]:
    if field.isdigit():
        return ("Y" if _is_year(field) else "n" if len(field) <= 2 else "?"), int(field)
    months = [
        number
        for number, names in enumerate(_MONTHS, start=1)
        if len(field) >= 3 and f" {field}" in f" {names}"
    ]
    return ("M", months[0]) if len(months) == 1 else ("?", 0)


def _is_year(field: str) -> bool:
    return len(field) == 4 and field.isdigit() and int(field) in YEARS


def _quarter(year: str, quarter: str) -> Day | None:
    shape = _kind(year)[0] + "M"
    is_known = shape in ("YM", "nM") and len(year) > 1
    return Day(shape, (int(year), 3 * int(quarter) - 2)) if is_known else None


def _in_week(year: int, week: int, weekday: int) -> Day | None:
    try:
        day = datetime.date.fromisocalendar(year, week, weekday)
    except ValueError:
        return None
    return Day("Ynn", (day.year, day.month, day.day))
