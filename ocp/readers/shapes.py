"""Tell which way a cell writes a date, and take it apart."""

from __future__ import annotations

import re
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import Any, NamedTuple

from ocp.readers.months import month_number

_CLOCK = (
    r"(?:(?:[T ]|, )\s*(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?\s*(?P<half>[AP]M)?)?"
    r"\s*(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?"
)
_WORD = r"[^\W\d_]{3,}"
_NAME, _WEEKDAY, _DAY = rf"(?P<name>{_WORD})\.?", rf"(?:{_WORD}(?:-feira)?\.?,? )?", r"(?:st|nd|rd|th|er|[.º°])?"
_WEEK = r"(?:W|KW|CW|EW|SE|S|wk|week)\.? ?"
_YEAR = r"(?:19|20)\d\d"
# Each shape has the numbers a, b and c in the order that its kind says. The name of a month stands for b.
_SHAPES = [
    ("year, month, day", r"(?P<a>\d{4})[-/.](?P<b>\d\d?)[-/.](?P<c>\d\d?)" + _CLOCK),
    ("either order", r"(?P<a>\d\d?)[-/.] ?(?P<b>\d\d?)[-/.] ?(?P<c>\d{4}|\d\d)" + _CLOCK),
    ("year, week, day", r"(?P<a>\d{4})[- _]?W ?(?P<b>\d\d?)-(?P<c>[1-7])"),
    ("year, week", rf"(?P<a>\d{{4}})[-/ _,]*{_WEEK}(?P<b>\d\d?)"),
    ("year, week", rf"{_WEEK}(?P<b>\d\d?)[-/ _,]+(?P<a>\d{{4}})"),
    ("year, quarter", r"(?P<a>\d{4})[-/ _]?Q(?P<b>[1-4])"),
    ("year, quarter", r"Q(?P<b>[1-4])[-/ _](?P<a>\d{4})"),
    ("year, month", r"(?P<a>\d{4})[- _]?M(?P<b>\d\d?)"),
    ("year, number", r"(?P<a>\d{4})-(?P<b>\d\d)"),
    ("year, number", rf"(?P<a>{_YEAR})[-/_](?P<b>\d\d?)"),
    ("year, number", rf"(?P<b>\d\d?)[-/](?P<a>{_YEAR})"),
    (
        "day, month, year",
        rf"{_WEEKDAY}(?P<a>\d\d?){_DAY}[-/ ]?(?:de |of )?{_NAME},?[-/ ]?(?:de )?(?P<c>\d{{4}}|\d\d){_CLOCK}",
    ),
    ("day, month, year", rf"{_WEEKDAY}{_NAME}[-/ ](?P<a>\d\d?){_DAY},?[-/ ]?(?P<c>\d{{4}}|(?<=\D)\d\d){_CLOCK}"),
    ("year, month, day", rf"(?P<a>\d{{4}})[-/ ]{_NAME}[-/ ](?P<c>\d\d?){_CLOCK}"),
    ("year, month", rf"{_NAME},?[-/ ](?:de )?(?P<a>\d{{4}})"),
    ("year, month", rf"(?P<a>\d{{4}})[-/ ]{_NAME}"),
]
_PATTERNS = [(kind, re.compile(pattern, re.IGNORECASE)) for kind, pattern in _SHAPES]


class Parts(NamedTuple):
    """A date's numbers in the order of its `kind`, and its time of day unless that is impossible."""

    kind: str
    a: int
    b: int
    c: int
    clock: timedelta | None = timedelta()
    has_short_year: bool = False


def _clock(found: dict[str, str | None]) -> timedelta | None:
    if not found.get("hour"):
        return timedelta()
    hour, minute, second = (float((found[key] or "0").replace(",", ".")) for key in ("hour", "minute", "second"))
    if half := found["half"]:
        hour = hour % 12 + 12 * (half.upper() == "PM") if hour <= 12 else hour
    return timedelta(hours=hour, minutes=minute, seconds=second) if hour < 24 and max(minute, second) <= 60 else None


@lru_cache(maxsize=2**14)
def _of_text(text: str) -> Parts | None:
    text = " ".join(text.split()).lstrip("'")
    for kind, pattern in _PATTERNS:
        if match := pattern.fullmatch(text):
            found = match.groupdict()
            if (b := month_number(found["name"]) if "name" in found else int(found["b"])) is not None:
                is_short = kind in ("either order", "day, month, year") and len(found["c"]) == 2
                return Parts(kind, int(found["a"]), b, int(found.get("c", 1)), _clock(found), is_short)
    return None


def parts_of(cell: Any) -> Parts | None:
    """Take apart a cell that has the shape of a date."""
    if cell != cell:  # pandas' missing date
        return None
    if isinstance(cell, datetime):
        clock = cell - cell.replace(hour=0, minute=0, second=0, microsecond=0)
        return Parts("year, month, day", cell.year, cell.month, cell.day, clock)
    if isinstance(cell, date):
        return Parts("year, month, day", cell.year, cell.month, cell.day)
    return _of_text(cell) if isinstance(cell, str) and len(cell) > len("2026") + 1 else None


def is_date(cell: Any) -> bool:
    """Tell whether a cell has the shape of a date."""
    return parts_of(cell) is not None
