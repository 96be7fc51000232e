"""Find where a series is in a table: its heading, and the columns of its times and values."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ocp.errors import ModelError, warn
from ocp.io.names import Matcher
from ocp.readers import headings
from ocp.readers.shapes import is_date
from ocp.readers.sheets import Row, Sheet
from ocp.readers.values import LABEL_HEADING

SAMPLE_ROWS = 50
MOST_LISTED = 12
LINE_LIST = "If each row is one case, give line_list=True to count them."

_CALENDARS = (("year", "month", "day"), ("year", "week"), ("year", "month"), ("year", "quarter"))


def listed(items: Sequence[str]) -> str:
    """Join the first few items."""
    return ", ".join(items[:MOST_LISTED]) + (f" and {len(items) - MOST_LISTED} more" if items[MOST_LISTED:] else "")


def column_of(table: Sheet, header: Row | None, name: object) -> int:
    """Return the column under a heading, as the user typed that."""
    if isinstance(name, list | tuple):
        raise ModelError(
            f"A series has one column, not {name!r}. For groups, read each as its own, such as 'I[young]'."
        )
    texts = [str(cell) for cell in header.cells] if header else []
    with table.at(header or table.rows[0]):
        return texts.index(Matcher(texts)(str(name), "column"))


def dates_across(table: Sheet) -> tuple[Row, list[int]] | None:
    """Return the heading of a table that has a column for each date or year, and those columns, if it is one."""
    rows = table.rows[:SAMPLE_ROWS]
    for row in rows[:-1]:
        years = [index for index in row.numbers() if re.fullmatch(r"(19|20)\d\d(\.0)?", row.text(index))]
        steps = {float(row[later]) - float(row[earlier]) for earlier, later in pairwise(years)}
        if len(years) > 2 and years == row.numbers() and steps in ({1}, {-1}) and years[0]:
            return row, years
        if len(_filled(row)) > 1:
            break
    place = next((k for k, row in enumerate(rows) if len(row.cells) > 2 and any(map(is_date, row.cells[1:]))), None)
    if place is None or place + 1 == len(table.rows):
        return None
    header, below = rows[place], table.rows[place + 1]
    dated = [index for index, cell in enumerate(header.cells) if is_date(cell)]
    return None if len(dated) < 2 or any(is_date(below[index]) for index in dated) else (header, dated)


@dataclass(frozen=True)
class Layout:
    """A table with a row for each time.

    Attributes
    ----------
    first : Row
        The first row of data.
    when : tuple of int
        The column of the times; or those of the year and its parts, whose `units` are then given.
    value : int or None
        ``None`` for a line list.
    """

    header: Row | None
    first: Row
    when: tuple[int, ...]
    units: tuple[str, ...]
    value: int | None

    def heading(self, columns: Sequence[int | None]) -> str:
        """Return the headings of some columns as one text."""
        return " ".join(self.header.text(index) for index in columns if index is not None) if self.header else ""


def _filled(row: Row) -> list[int]:
    return [index for index, cell in enumerate(row.cells) if row.is_number(index) or is_date(cell)]


def _top(table: Sheet, line_list: bool) -> tuple[Row | None, int]:
    """Return the heading, and the position of the first row of data."""
    rows = table.rows
    first = next((index for index, row in enumerate(rows) if len(_filled(row)) > 1), None)
    dated = next((index for index, row in enumerate(rows) if any(map(is_date, row.cells))), None)
    if dated is None and line_list:
        dated = next((index for index, row in enumerate(rows) if row.numbers()), None)
    if first is None and dated is None:
        raise ModelError(
            f"{table.path} has no row with both a time and a value. A date needs its year; a month, in full."
        )
    first = first if first is not None else dated or 0
    while first and _filled(rows[first - 1])[:1] == _filled(rows[first])[:1]:  # its first values are gaps
        first -= 1
    if first > 1 and (known := [table.known(row) for row in rows[:first]])[-1] < max(known):
        above = len(known) - 1 - known[::-1].index(max(known))
        if above == first - 2 and not _filled(rows[first - 1]):  # the row between them has units
            return rows[above], first
        if len(rows[above].cells) > 1:
            return rows[above], above + 1
    is_heading = first and (len(rows[first - 1].cells) > 1 or (line_list and len(rows[first].cells) == 1))
    return rows[first - 1] if is_heading else None, first


def find_layout(
    table: Sheet,
    column: str | None,
    time: str | Sequence[str] | None,
    where: Collection[str],
    line_list: bool,
    prefers_dates: bool,
) -> Layout:
    """Choose the columns that the user did not name.

    Unless the caller `prefers_dates`, a column that serves as the time by itself is not joined to that of a year.
    """
    header, first = _top(table, line_list)
    sample = table.rows[first : first + SAMPLE_ROWS]
    numeric = sorted({index for row in sample for index in _filled(row)})
    dated = [index for index in numeric if any(is_date(row[index]) for row in sample)]
    headed = {index: header.text(index) if header else "" for index in numeric}
    varying = {index for index in numeric if len({row.text(index) for row in sample}) > 1}
    labels = [index for index in numeric if len(numeric) > 2 and LABEL_HEADING.fullmatch(headed[index])]
    labels += [column_of(table, header, name) for name in where]
    others = [index for index in numeric if index not in labels]
    timed = [index for index in numeric if headings.TIME.fullmatch(headed[index])]
    timed.sort(key=lambda index: not headings.DATE.fullmatch(headings.words(headed[index])))
    dated.sort(key=lambda index: index not in varying)  # such as the day of publication

    units: tuple[str, ...] = ()
    if isinstance(time, str):
        when: tuple[int, ...] = (column_of(table, header, time),)
    elif time:
        when, units = _named_calendar(table, header, time)
    else:
        when = ((dated or timed or others or numeric)[0],)
        if len(varying.intersection(dated)) > 1:
            warn(f"{table.path} has several columns of dates. {headed[when[0]]!r} is the time, unless you give time=.")
        if not dated and not headings.DATE.fullmatch(headings.words(headed[when[0]])) and header:
            parts = _calendar_columns(header, sample)
            if parts and (prefers_dates or not _counts_on(table.rows[first:], when[0])):
                when, units = tuple(parts.values()), tuple(parts)
    if line_list:
        _warn_of_counts(table, sample, {index: headed[index] for index in others if index not in (*when, *dated)})
        return Layout(header, sample[0], when, units, None)

    values = [index for index in others if index not in when and index not in dated]
    values = [column_of(table, header, column)] if column else [i for i in values if i not in timed] or values
    if not values and not column and dated:
        raise ModelError(f"{table.path} has dates, but no column of values. {LINE_LIST}")
    if len(values) != 1 or values[0] in when:
        shown = listed([repr(headed[index]) for index in numeric]) if header else len(numeric)
        personal = dated and any(headings.PERSONAL.fullmatch(headings.words(headed[index])) for index in numeric)
        advice = "Name the ones to read with column= and time=." + (f" {LINE_LIST}" if personal else "")
        raise ModelError(f"{table.path} has the columns {shown}. {advice}")
    if not column and dated and headings.PERSONAL.fullmatch(headings.words(name := headed[values[0]])):
        raise ModelError(
            f"{table.path} looks like a list of cases, since its only values are under {name!r}. {LINE_LIST} To read "
            f"those values, give column={name!r}."
        )
    return Layout(header, sample[0], when, units, values[0])


def _counts_on(rows: list[Row], column: int) -> bool:
    """Tell whether the numbers in a column go one way, with none repeated."""
    texts = [row.text(column).replace(",", ".") for row in rows]
    steps = np.diff([float(text) for text in texts if re.fullmatch(r"-?\d+(\.\d+)?", text)])
    return bool(steps.size and ((steps > 0).all() or (steps < 0).all()))


def _warn_of_counts(table: Sheet, sample: list[Row], headed: dict[int, str]) -> None:
    for index, heading in headed.items():
        text = headings.words(heading)
        is_count = headings.COUNT.search(text) and not headings.IDENTIFIER.search(text)
        if is_count and any(row.text(index) not in ("0", "1", "") for row in sample):
            warn(
                f"{table.path}: each row is counted as one case, whatever it has under {heading!r}. If that is a "
                "number of cases, add it up by date first, and read it without line_list."
            )


def _calendar_columns(header: Row, sample: list[Row]) -> dict[str, int]:
    """Return the columns of a year and of its parts, by their unit, if the table has such."""
    found: dict[str, int] = {}
    for index in range(len(header.cells)):
        found.setdefault(headings.unit_of(header.text(index)), index)
    if "year" not in found or not any(len(row.text(found["year"]).removesuffix(".0")) == 4 for row in sample):
        return {}
    return next(({unit: found[unit] for unit in units} for units in _CALENDARS if set(units) <= set(found)), {})


def _named_calendar(table: Sheet, header: Row | None, names: Sequence[str]) -> tuple[tuple[int, ...], tuple[str, ...]]:
    """Return the columns that the user named, with the year first, and their units."""
    columns = [column_of(table, header, name) for name in names]
    if header is None or len(set(columns)) not in (2, 3):
        raise ModelError("time must be one heading, or those of a year and a week, a month, or a month and a day.")
    units = [headings.unit_of(header.text(index)) for index in columns]
    for calendar in _CALENDARS:
        if sorted(units) == sorted(calendar):
            return tuple(columns[units.index(unit)] for unit in calendar), calendar
    if len(columns) == 3:
        return tuple(columns), _CALENDARS[0]
    part = header.text(columns[1])
    if units[1] in ("day", "year") or headings.OTHER_PART.search(headings.words(part)):
        raise ModelError(f"The column beside the year must have weeks, months or quarters, not {part!r}. Write dates.")
    named = next((unit for unit in ("month", "quarter", "week") if headings.mentions(part, unit)), "")
    return tuple(columns), ("year", named)
