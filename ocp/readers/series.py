"""Read a series against time: a model's input, or case counts as agencies publish them."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.errors import ModelError, unknown_name, warn
from ocp.io.names import Matcher
from ocp.numerics.arrays import Array
from ocp.readers.dates import DateError, is_date, numbered_dates, read_dates
from ocp.readers.sheets import Row, Sheet
from ocp.readers.values import LABEL_HEADING, body_rows

if TYPE_CHECKING:
    import pandas as pd

_TIME_HEADING = re.compile(r"(t|time|days?|weeks?|months?|years?|date|hari|waktu)( ?\(.*\))?", re.IGNORECASE)
_DATE_HEADING = re.compile(r"date|datum|data|fecha|tanggal|.*[ _]date|date[ _].*", re.IGNORECASE)
_WEEK_HEADING = re.compile("week|woche|semana|minggu", re.IGNORECASE)
_TOTAL = re.compile(r"(grand )?(totale?s?|sum|summe|suma|gesamt|insgesamt|jumlah|all|overall)\b.*", re.IGNORECASE)
_MISSING = re.compile(r"|#?n[./]?a\.?|nan|null|none|missing|n\.?d\.?|[-–—]+|\.+|…|\?", re.IGNORECASE)
_YEAR_AND_WEEK = re.compile(r"(19|20)\d\d(0[1-9]|[1-4]\d|5[0-3])")
_LISTED = 12


class DatedValues(np.ndarray):
    """An array of values that remembers their `dates`, so that a message can name one. Arithmetic drops them."""

    dates: list[str] | None = None

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        plain = np.asarray(array)
        return plain[()] if return_scalar else plain


@dataclass(frozen=True)
class _Cell:
    row: Row
    column: int

    @property
    def value(self) -> Any:
        return self.row[self.column]


def read_series(
    path: str | PathLike[str],
    column: str | None = None,
    *,
    time: str | None = None,
    start: date | str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    where: Mapping[str, Any] | None = None,
    dayfirst: bool | None = None,
    cumulative: bool = False,
) -> tuple[Array, Array]:
    """Read times and values, for `Model.input` or `Observed`.

    The times may run down a column, in either direction, or along the headings. Blank and NA cells are left out, and
    so is a closing total, each with a warning.

    Parameters
    ----------
    path, decimal, sheet
        As for `read_values`.
    column : str, optional
        The heading of the values; needed if several columns besides time hold numbers.
    time : str, optional
        The heading of the times. By default the first column of dates; else one such as "t" or "day"; else the first
        column of numbers.
    start : date or str, optional
        The date of time 0; dates become days since then. By default it is the first date, and the clock times in a
        daily file are ignored.
    where : dict, optional
        Picks the rows that have these values under these headings, such as ``{"Country": "Spain"}``.
    dayfirst : bool, optional
        Whether 03/04/2024 is the 3rd of April; needed only if the whole column leaves that open.
    cumulative : bool
        The file has running totals. Return what is new at each time but the first.

    Returns
    -------
    times, values : numpy.ndarray
    """
    if where is not None and not isinstance(where, Mapping):
        raise ModelError(f"where must be a dict of values by heading, such as {{'Country': 'Spain'}}, not {where!r}.")
    names = Matcher(str(name) for name in (column, time, *(where or ())) if name)
    reader = _Reader(Sheet(path, names, 2, decimal, sheet), where or {}, dayfirst)
    clock, cells = reader.across(column) or reader.down(column, time)
    times, labels = reader.times(clock, start)
    order = np.argsort(times, kind="stable")
    known = [index for index in order if not _MISSING.fullmatch(str(cells[index].value))]
    if not known:
        raise ModelError(f"{path} has no values in that series: every cell is blank or NA.")
    values = np.array([reader.table.number(cells[k].row, cells[k].column, "The series", uniform=True) for k in known])
    if gaps := [labels[index] for index in np.setdiff1d(order, known)]:
        warn(f"{path}: {len(gaps)} blank or NA values are gaps, not zeros, and are left out: {_listed(gaps)}.")
    times, labels = times[known], [labels[index] for index in known]
    if cumulative:
        if len(times) < 2:
            raise ModelError(f"{path} has only one running total, so nothing is known to be new.")
        if np.ptp(steps := np.diff(times)) > 1e-9 * steps.max():
            warn(f"{path}: the new counts cover periods of {steps.min():g} to {steps.max():g}; give each its over=.")
        times, values, labels = times[1:], np.diff(values), labels[1:]
    counts = cumulative or (reader.dates is not None and not (values % 1).any() and (values < 0).mean() < 0.5)
    if counts and (negative := [f"{values[k]:g} on {labels[k]}" for k in np.flatnonzero(values < 0)]):
        warn(f"{path} has negative values, which are kept; in counts they are corrections: {_listed(negative)}.")
    if reader.dates is None:
        return times, values
    dated = values.view(DatedValues)
    dated.dates = labels
    return times, dated


def _listed(items: list[str]) -> str:
    return ", ".join(items[:_LISTED]) + (f" and {len(items) - _LISTED} more" if items[_LISTED:] else "")


def _folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".*")


class _Reader:
    """Finds the cells of the times and of the values. `dates` are those of the times, if they are dates."""

    def __init__(self, table: Sheet, where: Mapping[str, Any], dayfirst: bool | None) -> None:
        self.table, self._where, self._dayfirst = table, where, dayfirst
        self._header: Row | None = None
        self.dates: pd.DatetimeIndex | None = None

    def _headed(self, name: str) -> int:
        headings = [str(cell) for cell in self._header.cells] if self._header else []
        with self.table.at(self._header or self.table.rows[0]):
            return headings.index(Matcher(headings)(str(name), "column"))

    def _read_dates(self, cells: list[_Cell], weekly: bool = False) -> pd.DatetimeIndex:
        try:
            return read_dates([cell.value for cell in cells], self._dayfirst, weekly)
        except DateError as error:
            with self.table.at(cells[error.index].row):
                raise ModelError(str(error)) from None

    def _chosen(self, rows: list[Row]) -> list[int]:
        """Return the positions of the rows that `where` picks."""
        kept = list(range(len(rows)))
        for name, wanted in self._where.items():
            column, text = self._headed(name), _folded("" if wanted is None else str(wanted))
            options = list(dict.fromkeys(rows[index].text(column) for index in kept))
            same = [item for item in options if _folded(item) == text]
            same = same or [item for item in options if item.isdigit() and text.isdigit() and int(item) == int(text)]
            if not same:
                raise unknown_name(str(wanted), options, f"value under {name!r}:")
            kept = [index for index in kept if rows[index].text(column) in same]
        return kept

    def _stacked(self, rows: list[Row], columns: list[int]) -> ModelError | None:
        """Make the error that lists the choices, if some of `columns` tell the `rows` apart."""
        choices, header = [], self._header
        for column in columns if header else ():
            if header and len(options := list(dict.fromkeys(row.text(column) for row in rows))) > 1:
                choices.append((not any(row.is_number(column) for row in rows), header.text(column), options))
        choices = [choice for choice in choices if choice[0]] or choices
        if not choices:
            return None
        listed = "; ".join(
            f"{name!r} is {_listed([repr(item) for item in options])}" for _, name, options in choices[:4]
        )
        example = {choices[0][1]: next(filter(None, choices[0][2]))}
        return ModelError(f"{self.table.path} has several series. Pick one with where=, such as {example}: {listed}.")

    def across(self, column: str | None) -> tuple[list[_Cell], list[_Cell]] | None:
        """Return the cells of a table whose headings are dates, or ``None`` if it is not one."""
        rows = self.table.rows
        place = next(
            (k for k, row in enumerate(rows[:50]) if any(map(is_date, row.cells[1:] or [""])) and len(row.cells) > 2),
            None,
        )
        if place is None or place + 1 == len(rows):
            return None
        header, below = rows[place], rows[place + 1]
        dated = [index for index, cell in enumerate(header.cells) if is_date(cell)]
        if len(dated) < 2 or any(is_date(below[index]) for index in dated):
            return None
        self._header, labels = header, [index for index in range(len(header.cells)) if index not in dated]
        body = [row for row in rows[place + 1 :] if len(row.cells) > 1 and row.cells != header.cells]
        body = [body[index] for index in self._chosen(body)]
        if column is not None:
            texts = list(dict.fromkeys(row.text(index) for row in body for index in labels))
            label = Matcher(texts)(column, "row")
            body = [row for row in body if any(row.text(index) == label for index in labels)]
        if len(body) > 1:
            raise self._stacked(body, labels) or ModelError(
                f"{self.table.path} has several rows that nothing tells apart."
            )
        if totals := [header.text(index) for index in labels if _TOTAL.fullmatch(header.text(index))]:
            warn(f"{self.table.path}: the column {totals[0]!r} is a total, and is passed over.")
        clock = [_Cell(header, index) for index in dated]
        self.dates = self._read_dates(clock)
        return clock, [_Cell(body[0], index) for index in dated]

    def down(self, column: str | None, time: str | None) -> tuple[list[_Cell], list[_Cell]]:
        """Return the cells of a table that has a row for each time."""
        table = self.table
        when, values, numeric = self._columns(column, time)
        body = self._without_total(body_rows(table, self._header, sorted({when, *values[:1]})), when)
        if len(values) != 1 or values == [when]:
            listed = _listed([repr(self._header.text(index)) for index in numeric]) if self._header else len(numeric)
            raise ModelError(f"{table.path} has the columns {listed}. Name the ones to read with column= and time=.")
        clock, heading = [_Cell(row, when) for row in body], self._header.text(when) if self._header else ""
        if any(is_date(cell.value) for cell in clock[:50]):
            self.dates = self._read_dates(clock, weekly=bool(_WEEK_HEADING.search(heading)))
        elif _DATE_HEADING.fullmatch(heading):
            self.dates = numbered_dates([cell.value for cell in clock])
        kept = self._chosen(body)
        body, self.dates = [body[index] for index in kept], None if self.dates is None else self.dates[kept]
        moments = [row.text(when) for row in body] if self.dates is None else list(self.dates)
        if len(set(moments)) < len(moments):
            repeated = Counter(moments).most_common(1)[0][0]
            rows = [row for row, moment in zip(body, moments, strict=True) if moment == repeated]
            others = [index for index in range(max(len(row.cells) for row in rows)) if index not in (when, *values)]
            if error := self._stacked(rows, others):
                raise error
        return [_Cell(row, when) for row in body], [_Cell(row, values[0]) for row in body]

    def _columns(self, column: str | None, time: str | None) -> tuple[int, list[int], list[int]]:
        """Find the header. Return the column of the times, those that may hold the values, and all that have data."""
        table = self.table

        def filled(row: Row) -> list[int]:
            return [index for index, cell in enumerate(row.cells) if row.is_number(index) or is_date(cell)]

        first = next((index for index, row in enumerate(table.rows) if len(filled(row)) > 1), None)
        if first is None:
            raise ModelError(f"{table.path} has no row with both a time and a value. A date needs its year in it.")
        while first and filled(table.rows[first - 1])[:1] == filled(table.rows[first])[:1]:  # its first values are gaps
            first -= 1
        self._header = header = table.rows[first - 1] if first and len(table.rows[first - 1].cells) > 1 else None
        if header and first > 1 and table.known(table.rows[first - 2]) > table.known(header):  # it is a row of units
            self._header = header = table.rows[first - 2]
        table.rows = ([header] if header else []) + table.rows[first:]
        sample = table.rows[bool(header) :][:50]
        numeric = sorted({index for row in sample for index in filled(row)})
        dated = [index for index in numeric if any(is_date(row[index]) for row in sample)]
        headed = {index: header.text(index) if header else "" for index in numeric}
        labels = [index for index in numeric if len(numeric) > 2 and LABEL_HEADING.fullmatch(headed[index])]
        labels += [self._headed(name) for name in self._where]
        timed = [index for index in numeric if _TIME_HEADING.fullmatch(headed[index])]
        timed.sort(key=lambda index: not _DATE_HEADING.fullmatch(headed[index]))
        dated.sort(key=lambda index: len({row.text(index) for row in sample}) == 1)  # such as the day of publication
        others = [index for index in numeric if index not in labels]
        when = self._headed(time) if time else (dated or timed or others or numeric)[0]
        if not time and sum(len({row.text(index) for row in sample}) > 1 for index in dated) > 1:
            warn(f"{table.path} has several columns of dates. {headed[when]!r} is the time, unless you give time=.")
        values = [index for index in others if index != when and index not in dated]
        values = [self._headed(column)] if column else [index for index in values if index not in timed] or values
        return when, values, numeric

    def _without_total(self, body: list[Row], when: int) -> list[Row]:
        """Leave out rows that have no time and are called a total, or a last one that has no label at all."""

        def is_total(row: Row) -> bool:
            timeless = not (row.is_number(when) or is_date(row[when]))
            named = timeless and any(_TOTAL.fullmatch(str(cell)) for cell in row.cells)
            return named or (row is body[-1] and row[when] == "")

        totals = [row.line for row in body if is_total(row)]
        if totals:
            warn(f"{self.table.path}, line {_listed(list(map(str, totals)))}: a total, which is passed over.")
        if len(totals) == len(body):
            raise ModelError(f"{self.table.path} has no rows with a time.")
        return [row for row in body if row.line not in totals]

    def times(self, clock: list[_Cell], start: date | str | None) -> tuple[Array, list[str]]:
        """Return the times in the file's order, and what to call each in a message."""
        dates = self.dates
        if dates is None:
            if start is not None:
                with self.table.at(clock[0].row):
                    raise ModelError(f"start= is for dates, but {str(clock[0].value)!r} is not one.")
            times = np.array([self.table.number(cell.row, cell.column, "The time", uniform=True) for cell in clock])
            labels = [f"t = {time:g}" for time in times]
            if all(_YEAR_AND_WEEK.fullmatch(f"{time:.10g}") for time in times):
                warn(
                    f"{self.table.path}: times such as {times[0]:.0f} are read as plain numbers. If they are years and "
                    "weeks or months, write them as 2027-W04 or 2027-04."
                )
        else:
            daily = dates.normalize().is_unique
            dates = dates.normalize() if daily and start is None else dates
            times = (
                np.asarray((dates - (dates.min() if start is None else self._origin(start))).total_seconds()) / 86400
            )
            labels = list(dates.strftime("%Y-%m-%d" if daily else "%Y-%m-%d %H:%M"))
        steps = np.diff(times) * (-1 if times[-1] < times[0] else 1)
        # Dates say their own order. Numbers that go back may be days of the month, so those are refused.
        stalled = np.flatnonzero(steps <= 0) + 1 if dates is None else np.flatnonzero(dates.duplicated())
        if stalled.size:
            at = stalled[0]
            with self.table.at(clock[at].row):
                cause = f"{times[at]:g} follows {times[at - 1]:g}" if dates is None else f"{labels[at]} is repeated"
                raise ModelError(f"Times must increase, but {cause}.")
        return times, labels

    def _origin(self, start: date | str) -> pd.Timestamp:
        try:
            return read_dates([start], self._dayfirst)[0]
        except DateError as error:
            raise ModelError(f"start must be a date such as 2024-01-31. {error}") from None
