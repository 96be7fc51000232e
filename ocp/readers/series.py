"""Read a series against time as plain numbers: a model's input, or case counts as agencies publish them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import date
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np

from ocp.errors import ModelError, warn
from ocp.numerics.arrays import Array
from ocp.readers.layout import listed
from ocp.readers.periods import calendar_step, new_counts, stated_end
from ocp.readers.recorded import DAY, Reading, Recorded, read_recorded
from ocp.readers.tagged import DatedValues, Meaning, tagged, with_dates

__all__ = ["DatedValues", "read_series"]  # values that earlier releases pickled name their class here


def read_series(
    path: str | PathLike[str],
    column: str | None = None,
    *,
    time: str | Sequence[str] | None = None,
    start: date | str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    where: Mapping[str, Any] | None = None,
    dayfirst: bool | None = None,
    cumulative: bool = False,
    end: date | str | float | None = None,
    weeks: str | None = None,
    line_list: bool = False,
    progress: bool = False,
) -> tuple[Array, Array]:
    """Read times and values, as for `Model.input`. To fit counts, `Observed.read` also gives each its period.

    The times may run down a column, in either direction, or along the headings. Blank and NA cells are left out, and
    so is a closing total, each with a warning.

    Parameters
    ----------
    path : path
        A CSV, TSV or xlsx file of at most 256 MB.
    column : str, optional
        The heading of the values; needed if several columns besides time hold numbers.
    time : str or tuple of str, optional
        The heading of the times; or those of a year and a week, a month, or a month and a day. By default the first
        column of dates; else such columns; else one such as "t" or "day"; else the first column of numbers.
    start : date or str, optional
        The date of time 0; dates become days since then, and a week or a month stands for its first day. By default it
        is the first date, and the clock times in a daily file are ignored.
    decimal, sheet
        As for `read_values`.
    where : dict, optional
        Picks the rows that have these values under these headings, such as ``{"Country": "Spain"}``.
    dayfirst : bool, optional
        Whether 03/04/2024 is the 3rd of April; needed only if the whole column leaves that open.
    cumulative : bool
        The file has running totals. Return what is new at each time but the first.
    end : date or str, optional
        The last date to read.
    weeks : {"iso", "cdc"}, optional
        Whether weeks are ISO's, from Monday, or CDC's epidemiological ones, from Sunday. By default the heading or a
        week 53 tells; else they are ISO's.
    line_list : bool
        The file has a row for each case. Return the number of rows for each day, zeros included.
    progress : bool
        Show a progress bar if standard error is a terminal.

    Returns
    -------
    times, values : numpy.ndarray
    """
    if isinstance(start, Real):
        raise ModelError(f"start must be a date such as 2024-01-31, not {start!r}.")
    reading = Reading(time, start, end, decimal, sheet, where, dayfirst, cumulative, weeks, line_list, progress)
    return as_numbers(read_recorded(path, column, reading), reading)


def as_numbers(recorded: Recorded, reading: Reading) -> tuple[Array, Array]:
    """Return the times and values of `read_series`."""
    recorded.warn_of_week_system(origin_matters=reading.start is not None)
    recorded.warn_of_gaps()
    times, meaning = recorded.times, Meaning(recorded.unit)
    if recorded.is_dated:
        dates = recorded.days if reading.start is None else recorded.times
        zero = reading.date("start") or dates[0].item()
        times, meaning = (dates - np.datetime64(zero)) / DAY, Meaning("days", zero, opened_period(recorded))
        _warn_of_mixed_periods(recorded)
    known = ~np.isnan(recorded.values)
    times, recorded = times[known], recorded[known]
    if reading.cumulative:
        steps, recorded, times = np.diff(times), new_counts(recorded), times[1:]
        if np.ptp(steps) > 1e-9 * steps.max():
            warn(
                f"{recorded.path}: the new counts cover periods of {steps.min():g} to {steps.max():g}; give each its "
                "over=, or use Observed.read."
            )
    values, labels = recorded.values, recorded.labels()
    counts = reading.cumulative or (recorded.is_dated and not (values % 1).any() and (values < 0).mean() < 0.5)
    if counts and (negative := [f"{values[k]:g} on {labels[k]}" for k in np.flatnonzero(values < 0)]):
        warn(
            f"{recorded.path} has negative values, which are kept; in counts they are corrections: {listed(negative)}."
        )
    return tagged(times, meaning), with_dates(values, labels) if recorded.is_dated else values


def opened_period(recorded: Recorded) -> str:
    """Return the period that each date is the first day of, if the file says that they are."""
    if recorded.period or stated_end(recorded) != "start":
        return recorded.period
    return calendar_step(recorded.days) or ("week" if (np.diff(recorded.days) >= 7 * DAY).all() else "")


def _warn_of_mixed_periods(recorded: Recorded) -> None:
    """Warn of whole years among months, where both are written as plain dates."""
    days = recorded.days
    months = np.diff(days.astype("datetime64[M]")).astype(int)
    if (days == days.astype("datetime64[M]")).all() and min((months == 1).sum(), (months == 12).sum()) > 1:
        warn(
            f"{recorded.path} has some rows a year apart, and some a month. If they are totals over different periods, "
            "they are no one series: choose the rows by where= or end=."
        )
