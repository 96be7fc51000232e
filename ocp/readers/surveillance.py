"""Prepare counts or levels for a fit: their window, their periods, and what the user must be told."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import numpy as np

from ocp.errors import ModelError, unknown_name, warn
from ocp.readers import headings
from ocp.readers.periods import ENDS, Spans, spans_of_counts, spans_of_levels, spans_of_totals
from ocp.readers.recorded import Reading, Recorded

LEAST_TOTALS = 3  # values that never fall, before a heading such as "cumulative" is taken at its word


def checked_reading(keywords: dict[str, Any]) -> Reading:
    """Return the keywords of `read_series` as one object."""
    known = [item.name for item in fields(Reading)]
    for name in keywords.keys() - set(known):
        if name == "over":
            raise ModelError("The file gives each count its period, so over= is not needed. See dated=.")
        raise unknown_name(name, known, "argument")
    return Reading(**keywords)


def spans_within(recorded: Recorded, reading: Reading, counts: bool, dated: str | None) -> Spans:
    """Return the values from the reading's ``start`` on, with their periods. A gap is NaN."""
    if dated not in (None, *ENDS):
        raise ModelError(f"dated must be 'start' or 'end', the day of its period that a date names; not {dated!r}.")
    if not counts and (reading.cumulative or reading.line_list):
        raise ModelError(
            f"{'cumulative' if reading.cumulative else 'line_list'}=True gives counts, but counts is False."
        )
    path = recorded.path
    start = reading.start
    if start is not None and recorded.is_dated:
        start = np.datetime64(reading.date("start"))
    if start is not None:
        # What lies before the window must not decide the periods, but for the total that the first count starts from.
        first = int(np.searchsorted(recorded.times, start))
        if first == len(recorded.times):
            raise ModelError(f"{path} has nothing from start={reading.start!r} on. It ends at {recorded.labels()[-1]}.")
        recorded = recorded[max(first - reading.cumulative, 0) :]
    recorded.warn_of_week_system(origin_matters=True)
    if reading.cumulative:
        spans = spans_of_totals(recorded, dated)
    elif counts:
        spans = spans_of_counts(recorded, dated)
        _warn_of_running_totals(recorded)
    else:
        spans = spans_of_levels(recorded, dated)
    if start is not None:
        spans = spans[(spans.ends if spans.begins is None else spans.begins) >= start]
        if not len(spans.ends):
            raise ModelError(f"{path} has no whole period from start={reading.start!r} on.")
    spans.recorded.warn_of_gaps()
    return spans


def _warn_of_running_totals(recorded: Recorded) -> None:
    values = recorded.values[~np.isnan(recorded.values)]
    is_named = headings.RUNNING_TOTAL.search(headings.words(recorded.value_heading))
    if is_named and len(values) >= LEAST_TOTALS and np.median(np.diff(values)) >= 0:
        warn(
            f"{recorded.path}: {recorded.value_heading!r} looks like a running total, but each value is taken as the "
            "count of its own period. Give cumulative=True for what is new in each."
        )
