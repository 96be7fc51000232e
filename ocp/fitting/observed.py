"""Data on one expression of a model."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from os import PathLike
from typing import Any, cast

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp.errors import ModelError, unknown_name
from ocp.fitting.noise import NOISES, Lognormal, Poisson
from ocp.io.calendar import Calendar, as_date, days_in, has_dates, iso, unit_name
from ocp.io.names import element_name, split_name
from ocp.modeling import checks, groups, slips
from ocp.modeling.model import Model
from ocp.numerics.arrays import Array
from ocp.numerics.batch import column
from ocp.readers.layout import listed
from ocp.readers.periods import Spans
from ocp.readers.recorded import DAY, Reading, read_recorded
from ocp.readers.surveillance import checked_reading, spans_within
from ocp.readers.tagged import Meaning, meaning_of, warn_of_other_calendar, with_dates

LONGEST_WAIT = 50  # years from a model's start to its first data, beyond which a century is in doubt


class Observed:
    """A series of data on a model. `read` makes one from a file.

    Parameters
    ----------
    expression : expression or str
        What was measured: a state, a named flow, or any expression, such as ``rho * model["infection"]``.
    times : array
        In the model's time; or dates, each of which stands for its beginning.
    values : array
        One for each time; NaN is a gap. For a vector, a table with a column for each group.
    noise : {"normal", "lognormal", "poisson", "negative_binomial"}
        Its standard deviation, or its ``k`` in the variance ``m + m**2/k``, is estimated.
    over : float or array, optional
        Each value counts the expression's integral over so long before its time: 7 for weekly counts of a daily rate.
        Without it, each is the expression's value at its time.
    name : str, optional
        For `Fit.noise`, tables and plots.
    sd : float or array, optional
        A known standard deviation, one or for each value. Under lognormal noise it is that of the logarithm.
    """

    # Where the times are not in the model's own: their unit, the date of their 0, and whether `over` has that unit.
    _unit = ""
    _zero: datetime | None = None
    _is_over_converted = False
    _is_zero_given = False  # whether the user named that date, as a start
    _tag = Meaning()
    sd: Array | None = None

    def __init__(
        self,
        expression: Any,
        times: ArrayLike,
        values: ArrayLike,
        noise: str = "normal",
        *,
        over: ArrayLike | None = None,
        name: str | None = None,
        sd: ArrayLike | None = None,
    ) -> None:
        if not isinstance(noise, str) or noise not in NOISES:
            raise unknown_name(noise, NOISES, "noise")
        self.expression, self.noise = expression, noise
        is_name = isinstance(expression, str) or (isinstance(expression, ca.SX) and expression.is_valid_input())
        own = (expression if isinstance(expression, str) else expression[0].name()) if is_name else None
        if isinstance(expression, ca.SX) and own and not expression.is_scalar():
            own = split_name(own)[0]
        self.name = own if name is None else checks.new_name(name, ())
        what = f"the series {self.name!r}" if self.name else "a series"
        self._tag = meaning_of(times)
        if over is not None and (period := self._tag.opened):
            slips.warn(
                f"The times of {what} are the first days of their {period}s, but over= counts up to each time, so "
                f"every count is placed one {period} early. Use ocp.Observed.read, which gives each its period."
            )
        labels = getattr(values, "dates", None)
        if has_dates(times):
            dates = [as_date(time, f"A time of {what}") for time in cast("Iterable[Any]", times)]
            self._zero, self._unit, labels = min(dates), "days", [iso(item) for item in dates]
            times = Calendar(self._zero, "days").times(dates, "A time")
        elif any(isinstance(time, timedelta | np.timedelta64 | str) for time in np.ravel(np.asarray(times))[:1]):
            raise ModelError(f"The times of {what} must be numbers, or dates such as 2026-01-31.")
        if np.asarray(over).dtype.kind == "m":
            raise ModelError(f"The over= of {what} must be a number in the model's unit, not the duration {over!s}.")
        try:
            self.times, self.values = np.array(times, dtype=float), np.array(values, dtype=float)
            self.over = None if over is None else np.broadcast_to(np.array(over, dtype=float), self.times.shape)
        except (TypeError, ValueError):
            raise ModelError(
                f"The times, the values and any over= of {what} must be numbers, one for each time."
            ) from None
        if self.times.ndim != 1 or self.values.shape[:1] != self.times.shape or self.values.ndim > 2:
            raise ModelError(f"There are {self.times.size} times in {what}, but values of shape {self.values.shape}.")
        if not np.isfinite(self.times).all() or np.isinf(self.values).any() or np.isnan(self.values).all():
            raise ModelError(f"The times of {what} must be finite, and so must its values, apart from gaps.")
        if self.over is not None and not (np.isfinite(self.over) & (self.over > 0)).all():
            raise ModelError(f"The over= of {what} is the length of a period, so it must be positive.")
        self._columns = (
            [str(label) for label in values.columns]
            if groups.has_labels(values) and hasattr(values, "columns")
            else None
        )
        self._dates = labels
        if as_text := getattr(getattr(values, "index", None), "strftime", None):
            self._dates = list(as_text("%Y-%m-%d"))
        self._check_support(what)
        if sd is not None:
            self.sd = self._checked_sd(sd, what)

    @classmethod
    def read(
        cls,
        expression: Any,
        path: str | PathLike[str],
        column: str | None = None,
        noise: str = "normal",
        *,
        counts: bool = True,
        dated: str | None = None,
        name: str | None = None,
        sd: float | None = None,
        **reading: Any,
    ) -> Observed:
        """Read data with their own dates and periods, which a fit converts to the model's time.

        Each count covers what the file means: its day, its week, its month, or the time between two running totals.

        Parameters
        ----------
        expression, noise, name, sd
            As for `Observed`. For counts, the expression is a rate, such as a flow.
        path, column
            As for `read_series`.
        counts : bool
            False for a level, such as beds in use. That of a week or a month is placed in its middle.
        dated : {"start", "end"}, optional
            Whether a plain date is the first or the last day of its period. It is needed if the periods are longer
            than a day, and the heading does not say.
        **reading
            As for `read_series`, such as ``where`` or ``cumulative``. Here ``start`` leaves out what is earlier, and is
            also time 0 of a model that has no start date.
        """
        options = checked_reading(reading)
        recorded = read_recorded(path, column, options, prefers_dates=True, counts=counts)
        return cls.of_spans(expression, spans_within(recorded, options, counts, dated), noise, name, options, sd)

    @classmethod
    def of_spans(
        cls, expression: Any, spans: Spans, noise: str, name: str | None, reading: Reading, sd: float | None = None
    ) -> Observed:
        """Return what `read` does, from the values and their periods."""
        recorded, values = spans.recorded, spans.recorded.values.copy()
        if spans.begins is not None and (values < 0).any():
            shown = [
                f"{value:g} on {label}" for value, label in zip(values, recorded.labels(), strict=True) if value < 0
            ]
            fate = "kept" if noise == "normal" else "left out"
            slips.warn(f"{recorded.path} has negative counts, which are corrections, and are {fate}: {listed(shown)}.")
            values[(values < 0) & (noise != "normal")] = np.nan
        first, known = (spans.ends if spans.begins is None else spans.begins)[0], ~np.isnan(values)
        spans, values, zero = spans[known], values[known], None
        times, over = spans.ends, None if spans.begins is None else spans.ends - spans.begins
        if recorded.is_dated:
            zero, values = reading.date("start") or first.item(), with_dates(values, spans.recorded.labels())
            times, over = (times - np.datetime64(zero)) / DAY, None if over is None else over / DAY
        found = cls(expression, times, values, noise, over=over, name=name, sd=sd)
        found._unit, found._is_over_converted = "days" if recorded.is_dated else recorded.unit, True
        found._zero, found._is_zero_given = zero, reading.start is not None
        return found

    def _checked_sd(self, given: Any, what: str) -> Array:
        if issubclass(NOISES[self.noise], Poisson):
            raise ModelError(f"sd= is for normal or lognormal noise, but {what} has {self.noise} noise.")
        if self._columns and set(map(str, getattr(given, "columns", ()))) == set(self._columns):
            given = given.rename(columns=str)[self._columns]
        try:
            sd = np.array(given, dtype=float)
            sd = np.broadcast_to(sd.T, self.values.shape[::-1]).T  # a single column serves every group
        except (TypeError, ValueError):
            raise ModelError(f"The sd= of {what} must be a number, or one for each of its values.") from None
        if not (np.isfinite(sd) & (sd > 0))[~np.isnan(self.values)].all():
            raise ModelError(f"The sd= of {what} must be positive and finite wherever it has a value.")
        return sd

    def _check_support(self, what: str) -> None:
        values, noise, refusals = self.values, NOISES[self.noise], []
        if issubclass(noise, Poisson):
            correction = (
                "It is probably a correction. Take it off the days before, add up the counts over longer periods"
            )
            refusals.append((values < 0, f"{correction}, or make it a gap with NaN."))
            refusals.append((values % 1 > 0, "Counts are whole numbers. Use the raw ones, or noise='lognormal'."))
        elif noise is Lognormal:
            refusals.append((values <= 0, "Use noise='negative_binomial' for counts, or make it a gap with NaN."))
        for wrong, remedy in refusals:
            if wrong.any():
                place = tuple(np.argwhere(wrong)[0])
                when = f"on {self._dates[place[0]]}" if self._dates else f"at t = {self.times[place[0]]:g}"
                raise ModelError(
                    f"In {what}, the value {values[place]:g} {when} is impossible under {self.noise} noise. {remedy}"
                )

    def on(self, model: Model, name: str, start: float) -> Measurements:
        """Return the values that are not gaps, each with the element of the model's expression that it measures."""
        what, stated = f"The series {name!r}", self.expression
        expressions = checks.expressions(model[stated] if isinstance(stated, str) else stated, model.spec, what)
        if self.over is not None and all(
            item.is_symbolic() and item.name() in model.spec.states for item in expressions.nonzeros()
        ):
            cause, remedy = "has over=", "leave over= out"
            if self._is_over_converted:
                cause, remedy = "was read as counts", "give counts=False"
            slips.warn(
                f"{what} {cause}, so it is compared with the integral of a state, such as bed-days. For counts of "
                f"new events, observe a flow; for the state itself, {remedy}."
            )
        values, count = self.values.reshape(len(self.times), -1), expressions.numel()
        if values.shape[1] != count:
            remedy = "Give a column for each, or add them up with casadi.sum1." if count > 1 else ""
            raise ModelError(f"{what} has {values.shape[1]} columns of values for {count} groups. {remedy}".strip())
        labels = groups.broadcast(model.spec, {what: expressions})[0] or ()
        order: Any = np.arange(count)
        if self._columns and labels and self._columns != list(groups.numbered(count)):
            columns = groups.Vector(list(range(count)), tuple(self._columns))
            order = groups.aligned(columns, what, labels, "the expression")
        values = values[:, order]
        rows, elements = np.nonzero(~np.isnan(values))
        times, over = self._in_time_of(model.spec.calendar, what)
        times, begins = times[rows], None if over is None else (times - over)[rows]
        if (early := start - (times if begins is None else begins).min()) > 1e-9 * np.abs(times).max():
            verb = "begins" if begins is None else "starts to count"
            raise ModelError(f"{what} {verb} {self._too_early(model.spec.calendar, start - early, start)}")
        if self._zero and (years := (times.min() - start) * days_in(model.spec.time_unit) / 365.25) > LONGEST_WAIT:
            slips.warn(f"{what} begins {years:.0f} years after the model starts. Is the century of its dates right?")
        begins = None if begins is None else begins.clip(start)
        sd = None if self.sd is None else self.sd.reshape(values.shape)[:, order][rows, elements]
        return Measurements(
            name, self.noise, expressions, labels, elements, times.clip(start), begins, values[rows, elements], sd
        )

    def _in_time_of(self, calendar: Calendar, what: str) -> tuple[Array, Array | None]:
        """Return the times and the periods in a model's time."""
        warn_of_other_calendar(self._tag, calendar, what, ", or use ocp.Observed.read, which converts them")
        if self._zero is None and not (self._unit and unit_name(calendar.unit)):
            return self.times, self.over
        factor = days_in(self._unit) / days_in(calendar.unit)
        offset = 0.0 if self._zero is None else calendar.time(self._zero, f"The first time of t{what[1:]}")
        over = self.over * factor if self.over is not None and self._is_over_converted else self.over
        return offset + factor * self.times, over

    def _too_early(self, calendar: Calendar, first: float, start: float) -> str:
        if self._zero:
            begins, starts = (iso(calendar.dates(time)[()]) for time in (first, start))
            remedy = f"give Observed.read start='{starts}'" if self._is_over_converted else "leave those dates out"
            return f"on {begins}, before the model starts on {starts}. Start the model by then, or {remedy}."
        remedy = f"Add {start - first:g} to the times, or use ocp.Observed.read."
        if self._is_over_converted:
            remedy = (
                "Start the model by then; or, if each count is for the period from its time on, give dated='start'."
            )
        return f"at t = {first:g}, before the model starts at {start:g}. {remedy}"

    def beginning(self, unit: str) -> datetime | None:
        """Return the date from which the data run, if they have dates. `unit` is the model's."""
        if self._zero is None or self._is_over_converted or self.over is None:
            return self._zero
        return self._zero + timedelta(days=(self.times - self.over * days_in(unit)).min())


def with_start_date(model: Model, observed: Sequence[Observed], start: float) -> Model:
    """Return the model; or, if only its data have dates, a copy that is at the time `start` when they begin."""
    unit = model.spec.time_unit
    if model.start_date or not (beginnings := list(filter(None, (item.beginning(unit) for item in observed)))):
        return model
    given = {item._zero for item in observed if item._is_zero_given and item._zero}  # noqa: SLF001
    if len(given) > 1:
        raise ModelError(
            "The series have different starts, so the date of time 0 is unclear. Give the model a start_date."
        )
    twin, spec = copy.copy(model), model.spec
    if not given and abs(start * days_in(unit)) > LONGEST_WAIT * 365.25:
        raise ModelError(
            f"The data have dates, but the model has no start_date, and starts at t = {start:g}. Count its time from 0 "
            "and give it a start_date; or pass the times to Observed as numbers."
        )
    twin.start_date = min(given) if given else min(beginnings) - timedelta(days=start * days_in(unit))
    rates = spec.expand(column(list(spec.rates().values())))
    if not given and (spec.inputs or spec.pulses or ca.depends_on(rates, spec.t)):
        slips.warn(
            f"The model has no start_date, so time 0 is taken as {twin.spec.start_date}, from when the data begin. Its "
            "equations depend on time: give it a start_date to say which date that counts from."
        )
    return twin


@dataclass(frozen=True, eq=False)
class Measurements:
    """The values of one series. Each measures one of the `expressions` at its time, or from its beginning to then."""

    name: str
    noise: str
    expressions: ca.SX
    labels: tuple[str, ...]
    elements: Array
    times: Array
    begins: Array | None
    values: Array
    sd: Array | None = None

    def in_order(self) -> dict[str, Array]:
        """Return the places of each element's values in order of time, by the element's name."""
        order = np.argsort(self.times, kind="stable")
        return {
            element_name(self.name, self.labels[element]) if self.labels else self.name: order[
                self.elements[order] == element
            ]
            for element in np.unique(self.elements)
        }
