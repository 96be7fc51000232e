"""Units of time, and the dates that a model's times stand for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from ocp.errors import ModelError
from ocp.numerics.arrays import Array

_DAY = 86_400
_LONGEST_YEARS = 1500  # Python's dates end with the years 1 and 9999
# A year is the Julian one, and a month a twelfth of it.
SECONDS = {
    "seconds": 1,
    "minutes": 60,
    "hours": 3600,
    "days": _DAY,
    "weeks": 7 * _DAY,
    "months": round(365.25 * _DAY / 12),
    "years": round(365.25 * _DAY),
}
_SHORT = {"s": "seconds", "min": "minutes", "h": "hours", "d": "days", "wk": "weeks", "y": "years", "yr": "years"}


def unit_name(text: str) -> str | None:
    """Return the key of `SECONDS` that a unit means, if any."""
    word = text.strip().lower()
    return _SHORT.get(word) or next((name for name in SECONDS if word in (name, name[:-1])), None)


def days_in(unit: str) -> float:
    """Return the length of a unit of time in days. No unit at all means days."""
    if (name := unit_name(unit.strip() or "days")) is None:
        raise ModelError(f"Dates need a time unit of hours, days, weeks, months or years, not {unit!r}.")
    return SECONDS[name] / _DAY


def _parsed(value: Any) -> datetime | None:
    """Return the local date and time that a value is, or that it spells in ISO 8601."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    elif isinstance(value, str) and len(value.strip()) > len("2026") + 1:
        try:
            value = datetime.fromisoformat(value.strip())
        except ValueError:
            import pandas as pd

            value = pd.to_datetime(value, format="ISO8601", errors="coerce")
    if not isinstance(value, date) or value != value:  # pandas' missing date is a date that equals nothing
        return None
    return datetime.combine(value, value.time() if isinstance(value, datetime) else datetime.min.time())


def as_date(value: Any, what: str) -> datetime:
    """Return a date that is given as one, or as ISO text."""
    if (found := _parsed(value)) is None:
        raise ModelError(f"{what} must be a date, such as 2026-01-31, not {value!r}.")
    return found


def iso(moment: Any) -> str:
    """Return a date as 2026-01-31, with its time of day unless that is midnight."""
    return as_date(moment, "The date").isoformat(" ").removesuffix(":00").removesuffix(" 00:00")


def has_dates(values: Any) -> bool:
    """Tell whether a value, or any of several, is a date."""
    if isinstance(values, list | tuple):
        return any(map(has_dates, values))
    if hasattr(values, "dtype") and np.ndim(values):
        array = np.asarray(values)
        return array.dtype.kind in "MUO" and any(map(_parsed, array.ravel()))
    return _parsed(values) is not None


@dataclass(frozen=True)
class Calendar:
    """The date of time 0, if there is one, and the unit of time."""

    start: datetime | None
    unit: str

    @classmethod
    def of(cls, descriptions: Mapping[str, Mapping[str, str]]) -> Calendar:
        """Return the calendar in a model's or a solution's descriptions."""
        time = descriptions.get("t", {})
        return cls(as_date(time["start"], "The start date") if time.get("start") else None, time.get("unit", ""))

    def starting(self, start: Any) -> Calendar:
        """Return this with a date for time 0 that the user gave, which must not contradict its own."""
        if start is None:
            return self
        found = as_date(start, "The start")
        if self.start not in (None, found):
            raise ModelError(f"Time 0 is {iso(self.start or found)}, the model's start_date, and not {iso(found)}.")
        return Calendar(found, self.unit)

    def time(self, value: Any, what: str) -> Any:
        """Return the time of a date. Anything else is returned as it is, for the caller to check."""
        if (found := _parsed(value)) is None:
            if isinstance(value, str) and self.start:
                raise ModelError(f"{what} must be a number, or a date such as 2026-01-31, not {value!r}.")
            return value
        if self.start is None:
            raise ModelError(
                f"{what} is the date {iso(found)}, but the model has no start_date. Give it one, as in "
                "ocp.Model(start_date='2026-01-31'), or use a number."
            )
        return (found - self.start) / timedelta(days=1) / days_in(self.unit)

    def times(self, values: Any, what: str) -> Any:
        """Return the `time` of each of some values, in their shape, if any is a date."""
        if getattr(getattr(values, "dtype", None), "kind", "") == "m":  # NumPy would drop its unit
            raise ModelError(f"{what} must be a number in the model's unit or a date, not the duration {values}.")
        if not has_dates(values):
            return values
        # NumPy would turn a number that stands among texts into text.
        array = np.array(values, dtype=object) if isinstance(values, list | tuple) else np.asarray(values)
        times = [self.time(item.item() if isinstance(item, np.str_) else item, what) for item in array.ravel()]
        return np.reshape(times, array.shape)

    def dates(self, times: Array | float) -> Array:
        """Return the date of each time, to the second."""
        if self.start is None:
            raise ModelError("The model has no start_date, so its times have no dates.")
        seconds = np.round(np.asarray(times, dtype=float) * days_in(self.unit) * _DAY)
        if not (np.abs(seconds) < _LONGEST_YEARS * SECONDS["years"]).all():
            raise ModelError(f"A time that is over {_LONGEST_YEARS:,} years from the start date has no date.")
        return np.asarray(np.datetime64(self.start, "s") + seconds.astype("timedelta64[s]"))

    def nearest_dates(self, times: Array | float) -> Array:
        """Return the `dates` to the nearest day from the start; to the hour, if the unit is shorter than a day."""
        days = days_in(self.unit)
        steps = days if days >= 1 else 24 * days
        return self.dates(np.round(np.asarray(times, dtype=float) * steps) / steps)

    def text(self, time: float) -> str:
        """Return the nearest date of a time, for a sentence."""
        moment = as_date(self.nearest_dates(time)[()], "The date")
        return f"{moment.day} {moment:%B %Y}" + (f", {moment:%H:%M}" if days_in(self.unit) < 1 else "")
