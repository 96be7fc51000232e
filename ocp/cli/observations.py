"""Turn the options of ``ocp fit`` into series of data."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from pathlib import Path

import casadi as ca
import numpy as np

from ocp.errors import warn
from ocp.fitting.observed import Observed
from ocp.io.calendar import Calendar, days_in, unit_name
from ocp.modeling.problem import Problem
from ocp.modeling.spec import ModelSpec
from ocp.numerics.arrays import Array
from ocp.numerics.graphs import walk
from ocp.readers.recorded import Reading, read_recorded
from ocp.readers.series import as_numbers, opened_period
from ocp.readers.surveillance import spans_within
from ocp.readers.tagged import meaning_of

_OPTIONS = {
    "line_list=True": "--line-list",
    "cumulative=True": "--cumulative",
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--monthfirst",
}


@dataclass(frozen=True)
class Request:
    """One ``--observe``. `over` is ``None`` if the option was not given, and 0 for a level."""

    name: str
    heading: str | None
    noise: str
    over: float | None
    is_counted: bool


def is_rate(model: ModelSpec, name: str) -> bool:
    """Tell whether a name is a flow, or a quantity that is made from one."""
    flows = {
        term.rate.element_hash()
        for term in model.terms
        if not term.rate.is_leaf() and (term.source or term.is_infection)
    }
    pending = list(model.elements(name))
    while pending:
        if quantity := model.quantities.get(pending.pop()):
            if quantity.is_flow or any(node.element_hash() in flows for node in walk(quantity.expression)):
                return True
            pending += [symbol.name() for symbol in ca.symvar(quantity.expression)]
    return False


def as_options(message: str) -> str:
    """Write the keywords in a reader's advice as the options of the command."""
    message = re.sub(r"\b(dated|weeks|decimal)='([^']+)'", r"--\1 \2", message)
    for keyword, option in _OPTIONS.items():
        message = message.replace(keyword, option)
    return message


def observations(
    problem: Problem, path: Path, requests: list[Request], reading: Reading, dated: str | None
) -> tuple[list[Observed], list[str]]:
    """Return the series, and sentences on how they were read.

    Counts take their periods from the file. But with ``--over``, a plain date is the instant at which its count ends.
    """
    model, sentences = problem.model, []
    if (start := reading.date("start")) and (unit_name(model.spec.time_unit) or not model.spec.time_unit):
        model.start_date = start
    found: list[Observed | _Numbered] = []
    for request in requests:
        is_counted = request.is_counted or reading.line_list
        is_state = model.spec.elements(request.name)[0] in model.spec.states
        is_flow = is_rate(model.spec, request.name) or (reading.cumulative and not is_state)
        may_count = is_counted or (request.over is None and is_flow)
        recorded = read_recorded(path, request.heading, reading, prefers_dates=may_count)
        own = replace(reading, start=reading.start or model.start_date) if recorded.is_dated else reading
        has_own_periods = bool(request.over) and recorded.is_dated and bool(dated or opened_period(recorded))
        if is_counted or has_own_periods or (may_count and (recorded.is_dated or reading.cumulative or dated)):
            spans = spans_within(recorded, own, True, dated)
            found.append(Observed.of_spans(request.name, spans, request.noise, None, own))
            labels = spans.recorded.labels()
            sentences.append(
                f"{request.name}: counts over the file's own periods, those of {labels[0]} to {labels[-1]}."
            )
        else:
            found.append(_Numbered(request, *as_numbers(recorded, own)))
            if request.over is None and not is_state:
                advice = f"If each is a count over its period, give --counts {request.name}; else --over 0 says so."
                (warn if is_flow else sentences.append)(f"{request.name}: each value is a level at its time. {advice}")

    numbered = [item for item in found if isinstance(item, _Numbered)]
    unit, shift = unit_name(model.spec.time_unit), 0.0
    as_dates = bool(model.start_date) or len(numbered) < len(found)
    if not (as_dates or reading.start) and any(item.request.over for item in numbered):
        earliest = min(item.times_in(unit)[0] - (item.request.over or 0) for item in numbered)
        if shift := max(problem.start - earliest, 0):
            sentences.append(f"The model starts with the first period, so {shift:g} is added to the data's times.")
    return [item.observed(unit, shift, as_dates) if isinstance(item, _Numbered) else item for item in found], sentences


@dataclass(frozen=True, eq=False)
class _Numbered:
    """A series as `read_series` returns it."""

    request: Request
    times: Array
    values: Array

    def times_in(self, unit: str | None) -> Array:
        own = meaning_of(self.times).unit
        return np.asarray(self.times) * (days_in(own) / days_in(unit) if own and unit else 1)

    def observed(self, unit: str | None, shift: float, as_dates: bool) -> Observed:
        zero = meaning_of(self.times).zero
        times = Calendar(zero, "days").dates(self.times) if zero and as_dates else self.times_in(unit) + shift
        return Observed(self.request.name, times, self.values, self.request.noise, over=self.request.over or None)
