"""Read a column of dates as people write them. What one cell leaves open, the whole column may settle."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from ocp.numerics.arrays import Array
from ocp.readers import headings, weeks
from ocp.readers.shapes import Parts, parts_of

_SERIALS = 20_000, 80_000  # a spreadsheet's numbers for the days from 1954 to 2119
_FIRST_SERIAL = datetime(1899, 12, 30)
_CLOSER = 10  # dates that lie so many times closer together with the year first probably have it there
_USUAL_YEAR = 2000  # years of two digits are taken in the century around this, unless another date is known
_YEAR_AND_NUMBER = re.compile(r"((?:19|20)\d\d)(0[1-9]|[1-4]\d|5[0-3])")

Days = list[datetime | None]


class DateError(Exception):
    """The cell at `index` cannot be read as a date."""

    def __init__(self, index: int, message: str) -> None:
        super().__init__(message)
        self.index = index


@dataclass(frozen=True)
class Hints:
    """What the user and the heading say about a column. `near` is a year that its dates are close to."""

    heading: str = ""
    dayfirst: bool | None = None
    weeks: str | None = None
    near: int | None = None

    @property
    def is_weekly(self) -> bool:
        """Whether a number after a year is a week."""
        return self.weeks is not None or headings.mentions(self.heading, "week")


@dataclass(frozen=True, eq=False)
class Dates:
    """What each cell of a column stands for.

    Attributes
    ----------
    moments : array of datetime64
        Its local date and time; for a period, the first day.
    periods : array of str
        ``"week"``, ``"month"``, ``"quarter"`` or ``"year"``; empty for a plain date.
    otherwise : array of datetime64
        The `moments` by CDC's weeks, where nothing shows that the weeks are ISO's.
    doubts : list of str
    """

    moments: Array
    periods: Array
    otherwise: Array
    doubts: list[str] = field(default_factory=list)

    def __getitem__(self, chosen: Array) -> Dates:
        return Dates(self.moments[chosen], self.periods[chosen], self.otherwise[chosen], self.doubts)


def spelt_out(cells: Sequence[Any], hints: Hints, must_be_dates: bool) -> list[Any] | None:
    """Return dates in place of numbers that stand for them: 202451, 20240131, or a spreadsheet's count of days."""
    texts = [re.sub(r"\.0+$", "", str(cell)) for cell in cells]
    is_dated = must_be_dates or bool(headings.DATE.fullmatch(headings.words(hints.heading)))
    if all(map(_YEAR_AND_NUMBER.fullmatch, texts)):
        # Under "date", 200131 may be the last day of January 2020.
        past_december = any(int(text[4:]) > (31 if is_dated else 12) for text in texts)
        if hints.is_weekly or headings.mentions(hints.heading, "month") or past_december:
            return [f"{text[:4]}-{text[4:]}" for text in texts]
    if not (is_dated or headings.named_end(hints.heading)):
        return None
    if all(re.fullmatch(r"[1-9]\d{3}(0[1-9]|1[0-2])[0-3]\d", text) for text in texts):
        return [f"{text[:4]}-{text[4:6]}-{text[6:]}" for text in texts]
    if all(re.fullmatch(r"\d{5}(\.\d+)?", text) and _SERIALS[0] <= float(text) <= _SERIALS[1] for text in texts):
        return [_FIRST_SERIAL + timedelta(seconds=round(float(text) * 86_400)) for text in texts]
    return None


def whole_years(cells: Sequence[Any], heading: str) -> Dates | None:
    """Return the years that numbers such as 2019 and 2020 stand for, unless their heading names another unit."""
    years = [str(cell).removesuffix(".0") for cell in cells]
    form = r"[12]\d{3}" if headings.unit_of(heading) == "year" else r"(19|20)\d\d"
    if headings.unit_of(heading) not in ("year", "") or not all(re.fullmatch(form, year) for year in years):
        return None
    moments = np.array(years, "datetime64[Y]").astype("datetime64[us]")
    return Dates(moments, np.full(len(years), "year", dtype=object), moments)


def looks_like_years_and_weeks(numbers: Array) -> bool:
    """Tell whether plain numbers all have the form 202451."""
    return all(_YEAR_AND_NUMBER.fullmatch(f"{number:.10g}") for number in numbers.tolist())


def read_dates(cells: Sequence[Any], hints: Hints) -> Dates:
    """Return what each cell stands for.

    Raises
    ------
    DateError
    """
    by_kind: dict[str, dict[int, Parts]] = defaultdict(dict)
    for index, cell in enumerate(cells):
        if (parts := parts_of(cell)) is None:
            raise DateError(index, not_a_date(cell))
        by_kind[parts.kind][index] = parts
    doubts: list[str] = []
    if unnamed := by_kind.pop("year, number", None):
        by_kind[f"year, {_week_or_month(unnamed, cells, hints, doubts)}"] |= unnamed

    moments: Days = [None] * len(cells)
    periods, otherwise = np.full(len(cells), "", dtype=object), {}
    for kind, own in by_kind.items():
        if kind == "year, week":
            days, *others = _weeks(own, cells, hints)
            otherwise = dict(zip(own, others[0], strict=True)) if others else {}
        else:
            days = _days(kind, own, hints)
        for (index, parts), day in zip(own.items(), days, strict=True):
            moments[index] = None if day is None or parts.clock is None else day + parts.clock
        if kind.count(",") == 1:
            periods[list(own)] = kind.removeprefix("year, ")
    if None in moments:
        index = moments.index(None)
        order = {True: " with the day first", False: " with the month first", None: ""}[hints.dayfirst]
        raise DateError(index, f"{str(cells[index])!r} is not a possible date{order}.")
    second = [otherwise.get(index, moment) for index, moment in enumerate(moments)]
    return Dates(np.array(moments, "datetime64[us]"), periods, np.array(second, "datetime64[us]"), doubts)


def not_a_date(cell: Any) -> str:
    """Say why a cell among dates is none."""
    if re.fullmatch(r"(19|20)\d\d(\.0)?", str(cell)):
        return f"{str(cell)!r} is a whole year, among shorter periods. A series has one kind: remove such rows."
    return f"{str(cell)!r} is not a date."


def _week_or_month(own: dict[int, Parts], cells: Sequence[Any], hints: Hints, doubts: list[str]) -> str:
    labels = {(parts.a, parts.b) for parts in own.values()}
    if all(number == (year + 1) % 100 for year, number in labels) and len(labels) > 1:
        raise DateError(next(iter(own)), "These are seasons of two years. Give each the date on which it starts.")
    is_monthly = hints.weeks is None and headings.mentions(hints.heading, "month")
    if not is_monthly and (hints.is_weekly or any(number > 12 for _, number in labels)):
        return "week"
    passes_december = any(number == 12 and (year + 1, 1) in labels for year, number in labels)
    if not (is_monthly or passes_december or headings.DATE.fullmatch(headings.words(hints.heading))):
        doubts.append(
            f"labels such as {cells[next(iter(own))]} are read as months. If they are weeks, give weeks='iso' or "
            "weeks='cdc'; if months, the heading 'month' says so."
        )
    return "month"


def _weeks(own: dict[int, Parts], cells: Sequence[Any], hints: Hints) -> list[Days]:
    """Return the first day of each week, by each system that they may be in."""
    labels = [(parts.a, parts.b) for parts in own.values()]
    systems = [hints.weeks] if hints.weeks else weeks.possible_systems(set(labels), hints.heading)
    is_iso_notation = all(re.fullmatch(r"\d{4}-?W\d\d", str(cells[index])) for index in own)
    if is_iso_notation and not headings.EPIDEMIOLOGICAL.search(headings.words(hints.heading)):
        systems = systems[:1]
    readings: list[Days] = []
    for system in systems:
        days = weeks.first_days(set(labels), system)
        for index, (year, week) in zip(own, labels, strict=True):
            if (year, week) not in days:
                raise DateError(index, f"{year} has no week {week} by {system.upper()}'s weeks.")
        readings.append([datetime.combine(days[label], datetime.min.time()) for label in labels])
    return readings


def _day(year: int, month: int, day: int) -> datetime | None:
    try:
        return datetime(year, month, day)
    except ValueError:
        return None


def _iso_day(year: int, week: int, day: int) -> datetime | None:
    try:
        return datetime.fromisocalendar(year, week, day)
    except ValueError:
        return None


def _full_years(years: list[int], near: int | None) -> list[int]:
    """Give years of two digits the centuries that keep them closest together, and closest to the year `near`."""
    if not (short := sorted({year for year in years if year < 100})):
        return years
    gaps = np.diff(short, prepend=short[-1] - 100)
    first = short[int(gaps.argmax())]
    middle = first + (100 - gaps.max()) / 2
    full = [year for year in years if year >= 100]
    origin = first + 100 * round(((full[0] if full else near or _USUAL_YEAR) - middle) / 100)
    return [year if year >= 100 else origin + (year - first) % 100 for year in years]


def _span(days: Days) -> timedelta:
    known = [day for day in days if day]
    return max(known) - min(known) if len(known) == len(days) else timedelta.max


def _days(kind: str, own: dict[int, Parts], hints: Hints) -> Days:
    listed = list(own.values())
    if kind == "year, week, day":
        return [_iso_day(parts.a, parts.b, parts.c) for parts in listed]
    if kind.startswith("year"):
        return [_day(parts.a, 3 * parts.b - 2 if kind == "year, quarter" else parts.b, parts.c) for parts in listed]

    years = _full_years([parts.c for parts in listed], hints.near)
    day_first = [_day(year, parts.b, parts.a) for year, parts in zip(years, listed, strict=True)]
    month_first = day_first
    if kind == "either order":
        month_first = [_day(year, parts.a, parts.b) for year, parts in zip(years, listed, strict=True)]
    if hints.dayfirst is not None:
        return day_first if hints.dayfirst else month_first
    if all(parts.has_short_year for parts in listed):
        _refuse_if_year_first(own, min(_span(day_first), _span(month_first)), hints)
    if None not in day_first + month_first and day_first != month_first:
        index, one, other = next(row for row in zip(own, day_first, month_first, strict=True) if row[1] != row[2])
        raise DateError(
            index,
            f"The dates could have the day or the month first: this one is {one:%d %B %Y} or {other:%d %B %Y}. Say "
            "which with dayfirst=True or dayfirst=False.",
        )
    return min(day_first, month_first, key=lambda days: days.count(None))


def _refuse_if_year_first(own: dict[int, Parts], span: timedelta, hints: Hints) -> None:
    years = _full_years([parts.a for parts in own.values()], hints.near)
    year_first = [_day(year, parts.b, parts.c) for year, parts in zip(years, own.values(), strict=True)]
    if span < timedelta.max and _span(year_first) < span / _CLOSER:
        raise DateError(
            next(iter(own)),
            f"The dates may have the year first: this one would be {year_first[0]:%d %B %Y}. Write the years in full, "
            "or give dayfirst=True or dayfirst=False if they come last.",
        )
