"""Work out the stretch of time that each value of a series is about."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import groupby
from typing import NoReturn

import numpy as np

from ocp.errors import ModelError, warn
from ocp.numerics.arrays import Array
from ocp.readers import headings
from ocp.readers.recorded import DAY, MONTHS, Recorded, shifted

ENDS = ("start", "end")
LEAST_RUN = 3  # steps in a row of one longer period, which make a series mixed rather than one with dates missing
LEAST_WEEKS = 3  # of daily counts, before a weekday that never has one is remarked on

_ASK = "Give dated='end' if a count is for the days up to and including its date, or dated='start' if from its date on."


@dataclass(frozen=True, eq=False)
class Spans:
    """Values with when each `begins` and `ends`, in dates or in numbers. A level has no beginning."""

    recorded: Recorded
    begins: Array | None
    ends: Array

    def __getitem__(self, chosen: Array | slice) -> Spans:
        return Spans(self.recorded[chosen], None if self.begins is None else self.begins[chosen], self.ends[chosen])


def calendar_step(days: Array) -> str:
    """Return ``"month"``, ``"quarter"`` or ``"year"`` if dates are whole such periods apart, and most of them one."""
    months = days.astype("datetime64[M]")
    within = days - months.astype(days.dtype)
    are_last = (days + DAY).astype("datetime64[M]") != months
    steps = np.diff(months).astype(int)
    if not steps.size or not ((within == within[0]).all() or are_last.all()):
        return ""
    return next((period for period, length in MONTHS.items() if _is_even(steps, length)), "")


def _is_even(steps: Array, length: float) -> bool:
    """Tell whether steps are of one `length`, but for dates that are missing here and there."""
    multiples = np.round(steps / length, 6)
    return bool(not (multiples % 1).any() and (multiples == 1).mean() >= 0.5 and not _long_run(multiples))


def _long_run(multiples: Array) -> bool:
    """Tell whether a longer period takes over: a week or more among days, or the like."""
    return any(is_long and len(list(run)) >= LEAST_RUN for is_long, run in groupby(multiples >= LEAST_RUN))


def stated_end(recorded: Recorded) -> str:
    """Return which day of their periods a file's plain dates are, if its heading or the dates themselves say."""
    if said := headings.named_end(recorded.time_heading):
        return said
    days = recorded.days
    if recorded.is_dated and calendar_step(days):
        for end, bounds in (("start", days), ("end", days + DAY)):
            if (bounds == bounds.astype("datetime64[M]")).all():
                return end
    return ""


def spans_of_counts(recorded: Recorded, dated: str | None) -> Spans:
    """Give each count the period that the file means."""
    if recorded.period:
        return Spans(recorded, recorded.times, shifted(recorded.times, recorded.period))
    if not recorded.is_dated:
        return _spans_of_numbered(recorded, dated or headings.named_end(recorded.time_heading) or "end")
    days, end = recorded.days, dated or stated_end(recorded)
    steps = np.diff(days) / DAY
    is_weekly = headings.mentions(recorded.time_heading, "week")
    length = steps.min() if steps.size else 7.0 if is_weekly else 1.0
    # "Week ending" says so even of totals that roll on from day to day.
    is_weekly &= bool(headings.named_end(recorded.time_heading)) or not (steps % 7).any()
    if not is_weekly and length == 1 and _is_even(np.append(steps, 1), 1):
        _warn_of_weekdays(recorded)
        return Spans(recorded, days, days + DAY)

    period, length = ("", 7.0) if is_weekly else (calendar_step(days), length)
    is_even = is_weekly or bool(period) or _is_even(np.append(steps, length), length)
    if not end:
        _ask_which_end(recorded, period, length, is_even)
    # The last day of a period is part of it. Times within a day are instants.
    bounds = days + DAY if end == "end" and length >= 1 else days
    if not is_even:
        return _spans_between(recorded, bounds, end)
    count = 1 if end == "start" else -1
    others = shifted(bounds, period, count) if period else bounds + count * np.timedelta64(round(length * 86_400), "s")
    return Spans(recorded, bounds, others) if end == "start" else Spans(recorded, others, bounds)


def _ask_which_end(recorded: Recorded, period: str, length: float, is_even: bool) -> NoReturn:
    apart, advice = f"a {period}" if period else f"{length:g} days", _ASK
    if not is_even:
        apart = f"from {length:g} to {(np.diff(recorded.days) / DAY).max():g} days"
        advice += " Each then reaches to the date beside it. Or choose an even stretch by start= and end=."
    raise ModelError(
        f"The dates in {recorded.path} are {apart} apart, so the period of each count is unclear. {advice}"
    )


def _spans_between(recorded: Recorded, bounds: Array, end: str) -> Spans:
    edge, kept = (0, slice(1, None)) if end == "end" else (-1, slice(-1))
    reach = "since the one before" if end == "end" else "until the next"
    warn(
        f"{recorded.path} has uneven times, so each count covers the time {reach}. That of {recorded.labels()[edge]} "
        "has no known period, and is left out."
    )
    return Spans(recorded[kept], bounds[:-1], bounds[1:])


def _spans_of_numbered(recorded: Recorded, end: str) -> Spans:
    times, steps = recorded.times, np.diff(recorded.times)
    length = steps.min() if steps.size else 1.0
    if not _is_even(np.append(steps, length), length):
        return _spans_between(recorded, times, end)
    return Spans(recorded, times, times + length) if end == "start" else Spans(recorded, times - length, times)


def _warn_of_weekdays(recorded: Recorded) -> None:
    days = recorded.days[~np.isnan(recorded.values)]
    if days.size and days[-1] - days[0] >= LEAST_WEEKS * 7 * DAY and len({day.weekday() for day in days.tolist()}) < 7:
        warn(
            f"{recorded.path} has no counts on some days of the week. Each count is taken as its own day's. If it "
            "also covers the days before, read the file with read_series, and give Observed an over= for each."
        )


def spans_of_totals(recorded: Recorded, dated: str | None) -> Spans:
    """Return what is new between running totals. Each is as at the end of its day, or of its period."""
    if recorded.period or (dated or stated_end(recorded)) == "start":
        spans = spans_of_counts(recorded, "start")
    else:
        is_daily = recorded.is_dated and (recorded.days == recorded.days.astype("datetime64[D]")).all()
        spans = Spans(recorded, None, recorded.days + DAY if is_daily else recorded.times)
    spans.recorded.warn_of_gaps()
    known = spans[~np.isnan(spans.recorded.values)]
    return Spans(new_counts(known.recorded), known.ends[:-1], known.ends[1:])


def new_counts(totals: Recorded) -> Recorded:
    """Return the differences of running totals that have no gaps."""
    if len(totals.values) < 2:
        raise ModelError(f"{totals.path} has only one running total, so nothing is known to be new.")
    return replace(totals[1:], values=np.diff(totals.values))


def spans_of_levels(recorded: Recorded, dated: str | None) -> Spans:
    """Place each level at its time; for a week or a month, in the middle of that unless it is `dated`."""
    if not recorded.period:
        return Spans(recorded, None, recorded.times)
    length = shifted(recorded.times, recorded.period) - recorded.times
    return Spans(recorded, None, recorded.times + length * {"start": 0, None: 0.5, "end": 1}[dated])
