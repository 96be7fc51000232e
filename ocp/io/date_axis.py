"""Show dates along an axis whose data stay in a model's time."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime

import numpy as np
from matplotlib import dates as mdates
from matplotlib.axes import Axes
from matplotlib.ticker import Formatter, Locator

from ocp.io.calendar import Calendar, as_date, days_in

_MOST_TICKS = 6
_CLOSEST = 0.22  # of the axis, between two ticks: their labels are wide, and a panel may be a third of a page


def _moments(calendar: Calendar, times: Sequence[float]) -> list[datetime]:
    return [as_date(item, "The date") for item in calendar.dates(np.array(times))]


class _RoundDates(Locator):
    def __init__(self, calendar: Calendar) -> None:
        self._calendar = calendar

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        return self.tick_values(*self.axis.get_view_interval())

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        low, high = sorted((vmin, vmax))
        locator = mdates.AutoDateLocator(minticks=2, maxticks=_MOST_TICKS)
        found = locator.tick_values(*_moments(self._calendar, [low, high]))
        times = (np.asarray(found) - mdates.date2num(self._calendar.start)) / days_in(self._calendar.unit)
        kept: list[float] = []
        for time in times[(low <= times) & (times <= high)].tolist():
            if not kept or time - kept[-1] > _CLOSEST * (high - low):
                kept.append(time)
        return kept


class _DateLabels(Formatter):
    """Labels as short as their ticks allow. The year stands under the first, and wherever it changes."""

    def __init__(self, calendar: Calendar) -> None:
        self._calendar = calendar

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self._calendar.text(x)

    def format_ticks(self, values: list[float]) -> list[str]:
        moments = _moments(self._calendar, values)
        if any(moment.hour or moment.minute for moment in moments):
            forms = "{0:%H:%M}", "{0.day} {0:%b %Y}"
        elif any(moment.day != 1 for moment in moments):
            forms = "{0.day} {0:%b}", "{0.year}"
        elif any(moment.month != 1 for moment in moments):
            forms = "{0:%b}", "{0.year}"
        else:
            return [str(moment.year) for moment in moments]
        labels, before = [], ""
        for moment in moments:
            fine, coarse = (form.format(moment) for form in forms)
            labels.append(fine if coarse == before else f"{fine}\n{coarse}")
            before = coarse
        return labels


def show_dates(axes: Axes, calendar: Calendar) -> None:
    """Put round dates on the horizontal axis."""
    axes.xaxis.set_major_locator(_RoundDates(calendar))
    axes.xaxis.set_major_formatter(_DateLabels(calendar))
