"""Arrays from `read_series` that remember what they were read from, so that a later step can warn of a mismatch."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np

from ocp.errors import warn
from ocp.io.calendar import SECONDS, Calendar, iso, unit_name


class DatedValues(np.ndarray):
    """An array of values that remembers their `dates`, so that a message can name one. Arithmetic drops them."""

    dates: list[str] | None = None

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        plain = np.asarray(array)
        return plain[()] if return_scalar else plain


def with_dates(values: np.ndarray, dates: list[str]) -> DatedValues:
    """Return values that remember their dates."""
    view = values.view(DatedValues)
    view.dates = dates
    return view


@dataclass(frozen=True)
class Meaning:
    """What times mean, as far as is known.

    Attributes
    ----------
    unit : str
    zero : datetime or None
        The date of time 0.
    opened : str
        The period, such as ``"week"``, if each time is the start of one.
    """

    unit: str = ""
    zero: datetime | None = None
    opened: str = ""


class TaggedTimes(np.ndarray):
    """An array of times with their `meaning`. Shifting or scaling them drops what that may have put right."""

    meaning = Meaning()

    def __array_finalize__(self, source: Any) -> None:
        self.meaning = getattr(source, "meaning", Meaning())

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        plain, operation = np.asarray(array), context and context[0]
        if return_scalar:
            return plain[()]
        if operation in (np.add, np.subtract):
            return tagged(plain, Meaning(self.meaning.unit))
        return tagged(plain, replace(self.meaning, unit="")) if operation in (np.multiply, np.divide) else plain

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def tagged(times: np.ndarray, meaning: Meaning) -> np.ndarray:
    """Return times with their meaning, if anything is known of it."""
    if meaning == Meaning():
        return times
    view = times.view(TaggedTimes)
    view.meaning = meaning
    return view


def meaning_of(times: Any) -> Meaning:
    """Return what is known of some times."""
    return times.meaning if isinstance(times, TaggedTimes) else Meaning()


def warn_of_other_calendar(meaning: Meaning, calendar: Calendar, what: str, remedy: str = "") -> None:
    """Warn if times from a file are in another unit than a model's, or count from another date."""
    if meaning.unit and (unit := unit_name(calendar.unit)) and unit != meaning.unit:
        ratio = SECONDS[unit] / SECONDS[meaning.unit]
        change = f"Divide them by {ratio:g}" if ratio > 1 else f"Multiply them by {1 / ratio:g}"
        warn(f"{what} has its times in {meaning.unit}, but the model's unit is {unit}. {change}{remedy}.")
    if meaning.zero and calendar.start and meaning.zero != calendar.start:
        warn(
            f"{what} has its times from {iso(meaning.zero)}, but the model's time 0 is {iso(calendar.start)}. Give "
            f"read_series start='{iso(calendar.start)}'{remedy}."
        )
