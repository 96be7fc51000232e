"""Carry each series on past its data, for draws from the posterior, with noise."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.errors import ModelError, SolveError
from ocp.fitting.coordinates import Coordinates
from ocp.fitting.likelihood import Likelihood
from ocp.fitting.means import Means
from ocp.fitting.noise import NOISES
from ocp.fitting.observed import Measurements
from ocp.fitting.posterior import Draws
from ocp.io.calendar import Calendar, days_in
from ocp.modeling.problem import Problem
from ocp.modeling.substitution import replace_in_equations
from ocp.numerics.arrays import Array

if TYPE_CHECKING:
    import pandas as pd

FORECAST_DRAWS = 1000  # sets of values
NOISE_DRAWS = 10  # for each of those
MOST_TIMES = 2000  # of one series, or changes of one random walk
CHECKED_DRAWS = 16  # at random, beside those with the largest and the least totals
FORECAST_ERROR = 1e-3  # of a series' largest mean: how far its means may change with twice the steps
REFINEMENTS = 8  # the most doublings of the steps


@dataclass(frozen=True, eq=False)
class Forecast:
    """The future times of each series, and for each a row of `values` for each quantile."""

    series: list[Measurements]
    quantiles: Sequence[float]
    values: list[Array]

    def to_dataframe(self, problem: Problem) -> pd.DataFrame:
        """Return the table of `Fit.forecast`."""
        import pandas as pd

        parts, dated_at, calendar = [], [], problem.model.spec.calendar
        for item, values in zip(self.series, self.values, strict=True):
            for name, own in item.in_order().items():
                parts.append(pd.DataFrame({"series": name, "time": item.times[own]}))
                for quantile, row in zip(self.quantiles, values[:, own], strict=True):
                    parts[-1][quantile] = row
                dated_at.append(item.times[own] - _last_day(item, calendar))
        table = pd.concat(parts, ignore_index=True)
        if calendar.start:
            table["date"] = calendar.dates(np.concatenate(dated_at))
        return table


def _last_day(item: Measurements, calendar: Calendar) -> float:
    """Return how long before its time a value is dated: a count over days takes the last of them, as in a file."""
    if item.begins is None or not calendar.start:
        return 0.0
    day = 1 / days_in(calendar.unit)
    return day if (item.times - item.begins).min() >= day * (1 - tuning.NEGLIGIBLE_TIME) else 0.0


def future_series(likelihood: Likelihood, until: float) -> dict[int, Measurements]:
    """Return the series that have a time up to `until`, by their numbers, with those times and no values."""
    start, calendar = likelihood.problem.start, likelihood.problem.model.spec.calendar
    continued = (_continued(item, calendar, start, until) for item in likelihood.series)
    if not (found := {number: own for number, own in enumerate(continued) if own}):
        last = min(item.times.max() for item in likelihood.series)
        shown = calendar.text if calendar.start else "t = {:g}".format
        raise ModelError(
            f"No series has a further time up to {shown(until)}: the data end at {shown(last)}. "
            "until is the last time of the forecast, and not its length."
        )
    return found


def _continued(item: Measurements, calendar: Calendar, start: float, until: float) -> Measurements | None:
    """Return a series at its usual spacing after its last time. Each element keeps its last known deviation."""
    lasts, known = [own[-1] for own in item.in_order().values()], np.unique(item.times)
    period = 0.0 if item.begins is None else _usual(item.times - item.begins)
    spacing = _usual(np.diff(known)) if len(known) > 1 else period or known[0] - start or until - start
    times = _multiples(known[-1], spacing, until)
    begins = times - period
    if _is_by_months(item, calendar):
        times, begins = _in_whole_months(calendar, known[-1], spacing, period, until)
    if not times.size:
        return None
    places = np.repeat(lasts, len(times))
    return replace(
        item,
        elements=item.elements[places],
        times=np.tile(times, len(lasts)),
        begins=None if item.begins is None else np.tile(begins.clip(start), len(lasts)),
        values=np.ones(len(places)),
        sd=None if item.sd is None else item.sd[places],
    )


def _is_by_months(item: Measurements, calendar: Calendar) -> bool:
    """Tell whether a series has several times, and they and any beginnings are all where a calendar month begins."""
    times = np.union1d(item.times, item.times if item.begins is None else item.begins)
    if not calendar.start or len(times) < 2:
        return False
    dates = calendar.dates(times)
    return bool((dates == dates.astype("datetime64[M]")).all())


def _in_whole_months(
    calendar: Calendar, last: float, spacing: float, period: float, until: float
) -> tuple[Array, Array]:
    """Return the times after the `last` at about a `spacing`, and the beginning of about a `period` before each."""
    month = days_in("months") / days_in(calendar.unit)
    counts = np.arange(1, len(_multiples(last, spacing, until)) + 2)
    ends = calendar.dates(last).astype("datetime64[M]") + round(spacing / month) * counts
    times, begins = (
        calendar.times(own.astype("datetime64[s]"), "A time") for own in (ends, ends - round(period / month))
    )
    is_due = times <= until + tuning.NEGLIGIBLE_TIME * spacing
    return times[is_due], begins[is_due]


def _usual(lengths: Array) -> float:
    """Return the mean of the lengths near their median: gaps do not count, and months come to their mean."""
    median = np.quantile(lengths, 0.5, method="lower")
    return float(lengths[np.abs(lengths - median) <= 0.15 * median].mean())


def _multiples(last: float, spacing: float, until: float) -> Array:
    count = math.floor((until - last) / spacing + tuning.NEGLIGIBLE_TIME)
    if count > MOST_TIMES:
        raise ModelError(f"A forecast of {count:,} periods is too long: the limit is {MOST_TIMES:,}.")
    return last + spacing * np.arange(1, count + 1)


def _walk_on(
    problem: Problem, walk: dict[str, Any], data_end: float, first: Array, random: np.random.Generator
) -> Array:
    """Let a random walk go on changing after the data, at its usual spacing. Its new values become decided ones.

    Return their logarithms, for each of its `first` ones. They are reflected at its bounds.
    """
    model, name = problem.model, walk["names"][-1]
    spacing = _usual(np.diff(walk["times"])) if len(walk["times"]) > 1 else walk["times"][0] - problem.start
    times = _multiples(walk["times"][-1], spacing, problem.spec.horizon[1])
    times = times[times >= data_end - tuning.NEGLIGIBLE_TIME * spacing]
    value, bounds = model[name], problem.spec.decided[name]
    for time in times:
        later = f"{name}_later"
        while later in model.spec.names:
            later += "_"
        value = ca.if_else(model.t < time, value, model.parameter(later, bounds[0]))
        problem.decide(later, *bounds)
    replace_in_equations(model.spec, model[name], value)
    lower, upper = np.log(bounds)
    free = first[:, None] + random.normal(0, walk["step"], (len(first), len(times))).cumsum(axis=1)
    return upper - np.abs((free - lower) % (2 * (upper - lower)) - (upper - lower))


def forecast(
    likelihood: Likelihood, draws: Draws, series: dict[int, Measurements], quantiles: Sequence[float], seed: int
) -> Forecast:
    """Return quantiles of new data in the `future_series`."""
    random, points, stated = np.random.default_rng(seed), draws.points[:FORECAST_DRAWS], likelihood.problem
    problem = copy.copy(stated).with_horizon(max(item.times.max() for item in series.values()))
    for walk in likelihood.priors.walks.values():
        last = points[:, likelihood.names.index(walk["names"][-1])]
        points = np.hstack([points, _walk_on(problem, walk, stated.spec.horizon[1], last, random)])
    lower, upper = np.transpose(list(problem.spec.decided.values()))
    units = np.append(likelihood.priors.units, np.full(len(lower) - len(likelihood.names), np.nan))
    means = Means(problem, list(series.values()), Coordinates(lower, upper, units))
    means.use_steps(likelihood.taken * means.form.horizon[1] / likelihood.form.horizon[1], likelihood.implicit)
    values = []
    for (number, item), own in zip(series.items(), means.split(_checked_means(means, points, random)), strict=True):
        distribution = NOISES[item.noise](item.values, item.sd).distribution(
            own, draws.noises[: len(own), number, None]
        )
        new = distribution.rvs((NOISE_DRAWS, *own.shape), random_state=random)
        values.append(np.quantile(new, quantiles, axis=(0, 1), method="inverted_cdf").astype(float))
    return Forecast(list(series.values()), quantiles, values)


def _checked_means(means: Means, points: Array, random: np.random.Generator) -> Array:
    """Return the means at `points`, with steps that a doubling hardly changes."""
    for _ in range(REFINEMENTS):
        found, finer = means.of_many(points), means.with_steps(2 * means.taken)
        totals = found.sum(axis=1)
        chosen = [totals.argmin(), totals.argmax(), *random.integers(len(points), size=CHECKED_DRAWS)]
        pairs = zip(means.split(found[chosen]), means.split(finer.of_many(points[chosen])), strict=True)
        if all((np.abs(own - fine) <= FORECAST_ERROR * np.abs(fine).max()).all() for own, fine in pairs):
            return found
        means = finer
    raise SolveError("The equations break down before the end of the forecast, for some of the plausible values.")
