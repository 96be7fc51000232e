"""Read one series from a file as the file gives it, with its dates still dates."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np

from ocp.errors import ModelError, warn
from ocp.io.calendar import as_date, iso, unit_name
from ocp.io.names import Matcher
from ocp.numerics.arrays import Array
from ocp.readers import headings
from ocp.readers.dates import DateError, Dates, Hints, looks_like_years_and_weeks, read_dates, spelt_out, whole_years
from ocp.readers.layout import LINE_LIST, dates_across, find_layout, listed
from ocp.readers.selection import Cells, cells_across, cells_down
from ocp.readers.shapes import is_date
from ocp.readers.sheets import Sheet, tidy_cell
from ocp.readers.weeks import SYSTEMS

MOST_BYTES = 256 * 2**20
DAY = np.timedelta64(1, "D")
MONTHS = {"month": 1, "quarter": 3, "year": 12}
LONG_GAP_DAYS, LONG_GAP_STEPS = 9 * 365, 20  # a gap that is longer than both suggests a wrong year
DECADES_DAYS = 20 * 365  # between just two dates, which have no usual step
ABOUT_A_YEAR = 300, 380  # days
LEAST_ALIKE = 5  # dates of a line list on one day of the week or month, before they are taken for weeks or months
LEAST_ROUND_COUNT = 10  # whole numbers from here on, beside ones such as 1.043, suggest that those are thousands


@dataclass(frozen=True)
class Reading:
    """How to read a file. The fields are the keywords of `read_series`."""

    time: str | Sequence[str] | None = None
    start: Any = None
    end: Any = None
    decimal: str | None = None
    sheet: str | None = None
    where: Mapping[str, Any] | None = None
    dayfirst: bool | None = None
    cumulative: bool = False
    weeks: str | None = None
    line_list: bool = False
    progress: bool = False

    def __post_init__(self) -> None:
        if self.where is not None and not isinstance(self.where, Mapping):
            example = {"Country": "Spain"}
            raise ModelError(f"where must be a dict of values by heading, such as {example}, not {self.where!r}.")
        if self.weeks not in (None, *SYSTEMS):
            raise ModelError(f"weeks must be 'iso', from Monday, or 'cdc', from Sunday; not {self.weeks!r}.")
        if not isinstance(self.time, str | tuple | list | None):
            raise ModelError(f"time must be a heading, or several such as ('YEAR', 'WEEK'), not {self.time!r}.")
        if self.line_list and self.cumulative:
            raise ModelError("A line list has a row for each case, so it has no running totals to undo.")

    def date(self, name: str) -> datetime | None:
        """Return ``start`` or ``end``, which may be written as a file's dates are, or be a period or a year."""
        if (value := getattr(self, name)) is None:
            return None
        value = as_date(value, name) if isinstance(value, np.datetime64) else value
        try:
            found = whole_years([value], "year") or read_dates([value], Hints("date", self.dayfirst, self.weeks))
        except DateError as error:
            raise ModelError(f"{name} must be a date such as 2024-01-31. {error}") from None
        is_last_day = name == "end" and found.periods[0]
        return as_date((shifted(found.moments, found.periods[0]) - DAY if is_last_day else found.moments)[0], name)


@dataclass(frozen=True, eq=False)
class Recorded:
    """One series, in order of time.

    Attributes
    ----------
    times : array
        Numbers; or dates, of which one that names a `period` is its first day.
    values : array
        NaN where the file has a gap.
    period : str
        As in `Dates`.
    otherwise : array
        The `times` by CDC's weeks, where nothing shows that the weeks are ISO's.
    """

    path: str | PathLike[str]
    times: Array
    values: Array
    time_heading: str
    value_heading: str
    period: str
    otherwise: Array

    def __getitem__(self, chosen: Array | slice) -> Recorded:
        return replace(self, times=self.times[chosen], values=self.values[chosen], otherwise=self.otherwise[chosen])

    @property
    def is_dated(self) -> bool:
        """Whether the times are dates."""
        return self.times.dtype.kind == "M"

    @property
    def days(self) -> Array:
        """The dates without their time of day, if there is at most one a day; else the dates as they are."""
        days = self.times.astype("datetime64[D]").astype(self.times.dtype)
        return days if (np.diff(days) > 0 * DAY).all() else self.times

    @property
    def unit(self) -> str:
        """The unit that the heading gives times which are numbers, if any."""
        if self.is_dated:
            return ""
        in_brackets = re.sub(r".*\((.*)\)", r"\1", self.time_heading)
        return unit_name(headings.unit_of(in_brackets)) or ""

    def labels(self) -> list[str]:
        """Return what to call each time in a message."""
        return [iso(day) for day in self.days.tolist()] if self.is_dated else [f"t = {time:g}" for time in self.times]

    def warn_of_gaps(self) -> None:
        """Say which values are missing, and refuse a series that has no others."""
        if (gaps := np.isnan(self.values)).all():
            raise ModelError(f"{self.path} has no values in that series: every cell is blank or NA.")
        if gaps.any():
            shown = listed(self[gaps].labels())
            warn(f"{self.path}: {gaps.sum()} blank or NA values are gaps, not zeros, and are left out: {shown}.")

    def warn_of_week_system(self, origin_matters: bool) -> None:
        """Say that the weeks were taken as ISO's, if CDC's would give other times."""
        shifts = self.otherwise - self.times
        if self.is_dated and ((shifts != shifts[0]).any() or (origin_matters and shifts[0])):
            warn(
                f"{self.path} does not show which weeks it uses, so they are taken as ISO's, and the first begins on "
                f"Monday {iso(self.times[0])}. By CDC's it begins on Sunday {iso(self.otherwise[0])}. Say which with "
                "weeks='iso' or weeks='cdc'."
            )


def shifted(dates: Array, period: str, count: Array | int = 1) -> Array:
    """Return dates so many periods later. The end of a month stays the end of a month."""
    if period not in MONTHS:
        return dates + count * DAY * {"day": 1, "week": 7}[period]
    months = dates.astype("datetime64[M]")
    later = months + count * MONTHS[period]
    return np.minimum(later.astype(dates.dtype) + (dates - months.astype(dates.dtype)), (later + 1).astype(dates.dtype))


def read_recorded(
    path: str | PathLike[str], column: str | None, reading: Reading, prefers_dates: bool = False, counts: bool = False
) -> Recorded:
    """Read a series up to its ``end``. See `find_layout` for `prefers_dates`; `counts` are expected to be whole."""
    where, time = reading.where or {}, reading.time
    if reading.line_list and column is not None:
        if time is not None:
            raise ModelError("A line list has no column of values: its rows are counted. Name its dates alone.")
        column, time = None, column
    expected = [column, *([time] if isinstance(time, str) else time or ()), *where]
    names = Matcher(str(name) for name in expected if name)
    table = Sheet(
        path, names, 1 if reading.line_list else 2, reading.decimal, reading.sheet, MOST_BYTES, reading.progress
    )
    if not reading.line_list and (across := dates_across(table)):
        cells = cells_across(table, *across, column, where)
    else:
        layout = find_layout(table, column, time, where, reading.line_list, prefers_dates or reading.line_list)
        cells = cells_down(table, layout, where)

    codes, lines = np.array(cells.codes), np.array(cells.lines)
    dates = _dates(table, cells, reading)
    if dates is None and prefers_dates:
        dates = whole_years(cells.labels, cells.time_heading)
    if dates is None:
        times = otherwise = _numbers(table, cells, reading)
        period, kept = "", np.arange(len(times))
        if reading.end is not None:
            kept = kept[times <= _number(reading.end, "end", table, cells)]
    else:
        dates, kept = dates[codes], np.arange(len(codes))
        if (end := reading.date("end")) is not None:
            if end.time() == datetime.min.time():  # a date without a time stands for its whole day
                end = datetime.combine(end, datetime.max.time())
            kept = kept[dates.moments <= np.datetime64(end)]
        times, otherwise, period = dates.moments, dates.otherwise, _one_period(table, dates[kept], lines[kept])
        for doubt in dates.doubts:
            warn(f"{path}: {doubt}")
    if not kept.size:
        raise ModelError(f"{path} has nothing up to end={reading.end!r}.")

    if dates is not None and not reading.line_list:
        _warn_of_year_back(path, times[kept], lines[kept])
    kept = kept[np.argsort(times[kept], kind="stable")]
    found = Recorded(
        path, times[kept], np.ones(len(kept)), cells.time_heading, cells.value_heading, period, otherwise[kept]
    )
    if found.is_dated:
        _warn_of_long_gap(found, lines[kept])
    if reading.line_list:
        return _counted(found)
    _refuse_repeats(table, cells, found, lines[kept])
    return replace(found, values=_values(table, cells, kept, counts))


def _number(value: Any, name: str, table: Sheet, cells: Cells) -> float:
    """Return a bound on times that are plain numbers."""
    if not isinstance(value, Real):
        with table.at(cells.lines[0]):
            raise ModelError(f"{name}= is a date, but {str(cells.labels[cells.codes[0]])!r} is not one.")
    return float(value)


def _dates(table: Sheet, cells: Cells, reading: Reading) -> Dates | None:
    """Return what each distinct label stands for, if they are dates."""
    hints = Hints(cells.time_heading, reading.dayfirst, reading.weeks)
    is_written = any(map(is_date, cells.labels))
    labels = cells.labels if is_written else spelt_out(cells.labels, hints, reading.line_list)
    if labels is None:
        return None
    known = reading.date("start") or reading.date("end")
    try:
        return read_dates(labels, replace(hints, near=known.year if known else None))
    except DateError as error:
        with table.at(cells.label_lines[error.index]):
            raise ModelError(str(error)) from None


def _one_period(table: Sheet, dates: Dates, lines: Array) -> str:
    if not len(lines):
        return ""
    if (other := np.flatnonzero(dates.periods != dates.periods[0])).size:
        first, second = (f"a {period or 'date'}" for period in dates.periods[[0, other[0]]])
        with table.at(int(lines[other[0]])):
            raise ModelError(f"This is {second}, but line {lines[0]} has {first}. A series has one kind of period.")
    return str(dates.periods[0])


def _numbers(table: Sheet, cells: Cells, reading: Reading) -> Array:
    """Return times that are plain numbers, in the file's order."""
    with table.at(cells.lines[0]):
        for name, value in (("start=", reading.start), ("line_list=True", reading.line_list or None)):
            if value is not None and (value is True or not isinstance(value, Real)):
                raise ModelError(f"{name} is for dates, but {str(cells.labels[cells.codes[0]])!r} is not one.")
    read = table.number_reader(cells.labels)
    times = np.array(
        [read(cells.labels[code], line, "The time") for code, line in zip(cells.codes, cells.lines, strict=True)]
    )
    if reading.weeks:
        raise ModelError(f"weeks= is for weeks with their year, but {table.path} has times such as {times[0]:g}.")
    if looks_like_years_and_weeks(times):
        warn(
            f"{table.path}: times such as {times[0]:.0f} are read as plain numbers. If they are years and weeks, give "
            "weeks='iso' or weeks='cdc'; if months, the heading 'month' says so."
        )
    # Dates say their own order. Numbers that go back may be days of the month, so those are refused.
    steps = np.diff(times)
    stalled = np.flatnonzero(steps * (-1 if np.sign(steps).sum() < 0 else 1) <= 0) + 1
    if stalled.size:
        values, repeats = np.unique(times, return_counts=True)
        lines = np.array(cells.lines)[times == values[repeats.argmax()]].tolist()
        if error := cells.explain_repeat(lines):
            raise error
        with table.at(cells.lines[at := stalled[0]]):
            raise ModelError(f"Times must increase, but {times[at]:g} follows {times[at - 1]:g}.")
    return times


def _refuse_repeats(table: Sheet, cells: Cells, found: Recorded, lines: Array) -> None:
    distinct, repeats = np.unique(found.times, return_counts=True)
    if repeats.max() == 1:
        return
    if error := cells.explain_repeat(lines[found.times == distinct[repeats.argmax()]].tolist()):
        raise error
    at = np.flatnonzero(found.times[1:] == found.times[:-1])[0] + 1
    with table.at(int(lines[at])):
        raise ModelError(f"Times must increase, but {iso(found.times[at])} is repeated. {LINE_LIST}")


def _warn_of_year_back(path: str | PathLike[str], dates: Array, lines: Array) -> None:
    """Warn of dates that are in order but for a jump of about a year, as where the year is wrong around New Year."""
    steps = np.diff(dates) / DAY
    against = np.flatnonzero(steps * np.sign(np.sign(steps).sum()) < 0)
    jumps = against[(ABOUT_A_YEAR[0] < np.abs(steps[against])) & (np.abs(steps[against]) < ABOUT_A_YEAR[1])]
    if jumps.size and jumps.size == against.size and (steps != 0).all():
        before, after = (iso(dates[place]) for place in (jumps[0], jumps[0] + 1))
        warn(
            f"{path}, line {lines[jumps[0] + 1]}: the dates jump from {before} to {after}, and are otherwise in order. "
            "They are sorted as they stand. If a year is wrong, as it often is around New Year, correct it."
        )


def _warn_of_long_gap(found: Recorded, lines: Array) -> None:
    steps = np.diff(found.times) / DAY
    if not steps.size:
        return
    at = int(steps.argmax())
    others = np.delete(steps, at)
    usual = np.median(others[others > 0]) if others.any() else DECADES_DAYS / LONG_GAP_STEPS
    if steps[at] > max(LONG_GAP_DAYS, LONG_GAP_STEPS * usual):
        before, after = (f"{iso(found.days[place])} on line {lines[place]}" for place in (at, at + 1))
        warn(
            f"{found.path} has no dates for {steps[at] / 365.25:.0f} years, from {before} to {after}. Is a year wrong?"
        )


def _step_of_cases(days: Array, heading: str) -> str:
    """Return ``"week"`` or ``"month"`` if a line list's distinct dates only name those, and else ``"day"``."""
    fitting = {"month": (days == days.astype("datetime64[M]")).all(), "week": not ((days - days[0]) / DAY % 7).any()}
    named = [
        unit for unit in fitting if fitting[unit] and (headings.mentions(heading, unit) or len(days) >= LEAST_ALIKE)
    ]
    return named[0] if named else "day"


def _counted(cases: Recorded) -> Recorded:
    """Count the rows of each day, or of each period. One between them that has no rows has no cases."""
    days = cases.times.astype("datetime64[D]").astype(cases.times.dtype)
    period = cases.period or _step_of_cases(np.unique(days), cases.time_heading)
    span = int((days[-1] - days[0]) / DAY)
    count = span // {"day": 1, "week": 7}.get(period, 28 * MONTHS.get(period, 0)) + 1
    every = shifted(np.repeat(days[:1], count), period, np.arange(count))
    every = every[every <= days[-1]]
    counts = np.bincount(np.searchsorted(every, days), minlength=len(every)).astype(float)
    otherwise = every + (cases.otherwise[0] - cases.times[0])
    return replace(cases, times=every, values=counts, otherwise=otherwise)


def _values(table: Sheet, cells: Cells, kept: Array, counts: bool) -> Array:
    chosen = [(tidy_cell(cells.values[index]), cells.lines[index]) for index in kept.tolist()]
    evidence = {*map(tidy_cell, cells.evidence), *(cell for cell, _ in chosen)}
    whole = [int(cell) for cell in evidence if isinstance(cell, str) and cell.isdecimal()]
    may_be_thousands = counts or bool(headings.COUNT.search(headings.words(cells.value_heading)))
    may_be_thousands = (may_be_thousands or max(whole, default=0) >= LEAST_ROUND_COUNT) and max(whole, default=0) < 1000
    read = table.number_reader(evidence, may_be_thousands)
    return np.array(
        [np.nan if headings.MISSING.fullmatch(str(cell)) else read(cell, line, "The series") for cell, line in chosen]
    )
