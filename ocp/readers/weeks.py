"""Turn years and weeks into dates, by ISO's weeks from Monday or by CDC's epidemiological weeks from Sunday."""

from __future__ import annotations

from collections.abc import Collection
from contextlib import suppress
from datetime import date, timedelta
from itertools import pairwise

from epiweeks import Week

from ocp.readers import headings

SYSTEMS = ("iso", "cdc")

Label = tuple[int, int]  # a year and a week


def first_days(labels: Collection[Label], system: str) -> dict[Label, date]:
    """Return the first day of each week that exists in a system."""
    found = {}
    for label in labels:
        with suppress(ValueError):
            found[label] = Week(*label, "iso" if system == "iso" else "cdc").startdate()
    return found


def possible_systems(labels: Collection[Label], heading: str) -> list[str]:
    """Return the systems that a column's weeks may be in, the likelier first.

    The two have a week 53 in different years. So one that is there shows the system, and so does a run of weeks that
    is unbroken without it.
    """
    days = {system: first_days(labels, system) for system in SYSTEMS}
    most = max(map(len, days.values()))
    fitting = [system for system in SYSTEMS if len(days[system]) == most]
    text = headings.words(heading)
    for system, pattern in (("cdc", headings.CDC_WEEKS), ("iso", headings.ISO_WEEKS)):
        if pattern.search(text) and system in fitting:
            return [system]
    unbroken = [
        system
        for system in fitting
        if all(later - earlier == timedelta(weeks=1) for earlier, later in pairwise(sorted(days[system].values())))
    ]
    return unbroken or fitting
