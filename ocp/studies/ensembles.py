"""Many futures of one problem, with their curves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ocp import tuning
from ocp.canonical import memory
from ocp.canonical.lowering import lowered, to_canonical
from ocp.errors import AccuracyWarning, ModelError, unknown_name
from ocp.io.names import split_name
from ocp.io.tables import Table, Tabular
from ocp.modeling import policies, slips
from ocp.modeling.estimated import warn_of_estimates_for_another_time
from ocp.modeling.given_policy import Policy
from ocp.modeling.problem import Problem, as_problem
from ocp.modeling.samples import sample_rows
from ocp.numerics.arrays import Array, read_only
from ocp.numerics.batch import column
from ocp.results.solution import Solution
from ocp.studies.futures import RESULTS, Followed, Futures, name_peak, results_table
from ocp.studies.robustness import without_scenarios

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_DEFAULT_STEPS, LEAST_DEFAULT_STEPS = 125, 50  # between the times that are kept unless the user chooses
_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


class Ensemble(Tabular):
    """The result of `ensemble`; it prints as a summary.

    Attributes
    ----------
    t : numpy.ndarray
        The times at which the curves are kept.
    weights : numpy.ndarray
        Each member's probability: equal, unless the members are a problem's weighted scenarios.
    error_estimate : float
        The largest relative difference from the adaptive integrator, which runs one member of each chunk again.
    """

    def __init__(
        self, futures: Futures, rows: list[dict[str, Any]], policy: Array, weights: Array, times: Array, peak: str
    ) -> None:
        self._futures, self._rows, self._times, self._hidden = futures, rows, times, peak
        form = futures.form
        self._members, reasons = futures.members(rows, policy)
        self._states = np.empty((len(rows), len(times), form.nx))
        self._records, self.error_estimate = futures.run(self._members, reasons, times, self._states)
        self._states.flags.writeable = False
        self.t, self.weights = read_only(form.start + times), read_only(weights)

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, name: str) -> Array:
        """Return a state, control, input, parameter, named quantity or named flow, as an array (members, times).

        A vector has a last axis over its groups. A member that failed is NaN. At a jump, the value is the one that
        starts there.
        """
        form = self._futures.form
        model = form.problem.model.spec
        if not isinstance(name, str):
            raise ModelError(f"Ask for a value by its name, such as {form.states.names[0]!r}, not by {name!r}.")
        if name not in model.names or split_name(name)[0] == self._hidden:
            raise unknown_name(name, [key for key in model.names if split_name(key)[0] != self._hidden], "name")
        elements = model.elements(name)
        if name in form.states.index:
            return self._states[..., form.states.index[name]]
        if elements[0] in form.states.index:
            return read_only(self._states[..., [form.states.index[element] for element in elements]])
        expressions = lowered(form, column([model.symbols[element] for element in elements]))
        values = self._futures.simulator.values(expressions, self._members, self._times, self._states)
        values.flags.writeable = False
        return values if name in model.groups else values[..., 0]

    def to_dataframe(self) -> pd.DataFrame:
        """Return a row for each member, with the columns of `evaluate`."""
        return results_table(self._futures.form, self._rows, self._records, RESULTS, self._futures.policies)[0]

    def plot(self, names: Sequence[str] | None = None, *, axes: Sequence[Axes] | None = None) -> Figure:
        """Plot the median over the members, with its 50% and 90% bands. Members that failed are left out.

        Parameters
        ----------
        names : sequence of str, optional
            What to show, a panel each; all states and controls by default. A vector shows its total, or its mean if it
            is a control.
        axes : sequence of matplotlib.axes.Axes, optional
            Where to draw, one for each name.
        """
        from ocp.io import figures

        form = self._futures.form
        controls = figures.panel_names(form.controls.names)
        if names is None:
            names = [*figures.panel_names(form.states.names), *controls]
        names = [names] if isinstance(names, str) else names
        ran = np.array([record["status"] == "ok" for record in self._records])
        if len(self.t) < 2 or not ran.any():
            raise ModelError(
                "There is nothing to plot: " + ("it needs two times." if ran.any() else "all members failed.")
            )
        bands = []
        for name in names:
            values = self[name]
            if values.ndim > 2:
                values = values.mean(axis=2) if name in controls else values.sum(axis=2)
            bands.append(_quantiles(values[ran], self.weights[ran]))
        figure, panels = figures.panels(len(names), axes)
        for name, band, panel in zip(names, bands, panels, strict=True):
            entries = figures.bands(panel, self.t, band)
            figures.finish_in_time(panel, form.problem.model.spec.described(), name)
        if not ran.all():
            (entries[f"{(~ran).sum():,} of {len(ran):,} failed"],) = panels[0].plot([], [], linestyle="none")
        figures.legend(figure, panels, entries, axes is None)
        return figure

    def table(self) -> Table:
        """Return the summary that is printed."""
        frame = self.to_dataframe()
        ran = (frame["status"] == "ok").to_numpy()
        weights, rows, notes = self.weights[ran], [], []
        for name in ("objective", "effort", "peak") if weights.any() else ():
            if not np.isnan(values := frame[name].to_numpy(dtype=float)[ran]).all():
                low, _, median, _, high = _quantiles(values[:, None], weights)[:, 0].tolist()
                rows.append((name, float(np.average(values, weights=weights)), low, median, high))
        if (breached := (frame["breached"][ran] != "").to_numpy()).any():
            notes.append(f"{breached.sum():,} of {len(breached):,} breach a constraint.")
        if not ran.all():
            first = int(ran.argmin())
            notes.append(f"{(~ran).sum():,} failed and are left out. In row {first}: {frame['reason'][first]}")
        title = f"Ensemble of {self._futures.form.problem.model.name}: {len(self):,} member{'s' * (len(self) > 1)}"
        return Table(title, ("quantity", "mean", "5%", "median", "95%"), rows, notes)


def _quantiles(values: Array, weights: Array) -> Array:
    """Return the quantiles (quantiles, columns) of weighted members, of which those that are NaN do not count."""
    found = np.full((len(_QUANTILES), values.shape[1]), np.nan)
    for place, own in enumerate(values.T):
        if (counted := np.isfinite(own) & (weights > 0)).any():
            options: dict[str, Any] = {"weights": weights[counted], "method": "inverted_cdf"} if np.ptp(weights) else {}
            found[:, place] = np.quantile(own[counted], _QUANTILES, **options)
    return found


def _default_times(start: float, end: float) -> Array:
    """Return the ends, and round times between them: whole numbers, unless those would be too few."""
    span = end - start
    unit = 1.0 if span >= LEAST_DEFAULT_STEPS else 10.0 ** math.floor(math.log10(span / LEAST_DEFAULT_STEPS))
    step = unit * math.ceil(span / unit / MOST_DEFAULT_STEPS)
    inner = np.arange(math.floor(start / step), math.ceil(end / step)) * step
    margin = tuning.NEGLIGIBLE_TIME * span
    return np.concatenate([[start], inner[(inner > start + margin) & (inner < end - margin)], [end]])


def _checked_times(times: ArrayLike, start: float, end: float) -> Array:
    try:
        found = np.atleast_1d(np.asarray(times, dtype=float))
    except (TypeError, ValueError):
        raise ModelError(f"times must be numbers, not {times!r}.") from None
    margin = tuning.NEGLIGIBLE_TIME * (end - start)
    if not (valid := (start - margin <= found) & (found <= end + margin)).all():
        raise ModelError(f"The time {found[~valid][0]:g} is outside the horizon [{start:g}, {end:g}].")
    found = found.clip(start, end)
    if found.ndim > 1 or (np.diff(found) <= margin).any():
        raise ModelError("times must be a list that increases.")
    return found


def ensemble(
    problem: Problem,
    policy: Solution | Policy | Sequence[Solution | Policy | None] | None = None,
    samples: Any = None,
    *,
    times: ArrayLike | None = None,
) -> Ensemble:
    """Simulate many futures at once, to a relative error of about 1e-6, and keep their curves.

    Parameters
    ----------
    problem : Problem
        Its own values fill in whatever a sample leaves out.
    policy : Solution, dict, None or a list of those
        As the controls of `simulate`. A list has one for each sample; with a single sample, or none, each of them makes
        a member.
    samples : list of dict, DataFrame or path, optional
        As for `scan`. By default the problem's scenarios, or else its own values.
    times : array, optional
        When to keep the states, at 8 bytes for each member, time and state. By default at about 100 round times.

    Returns
    -------
    Ensemble
        A member whose values are impossible, or whose equations break down, has the ``status`` "failed".
    """
    scenarios, problem = as_problem(problem).spec.scenarios, without_scenarios(problem)
    slips.warn_of_states_without_equation(problem.model.spec)
    policies.require_possible_pulses(problem.model.spec, problem.spec)
    form = to_canonical(problem)
    listed: list[Any] = list(policy) if isinstance(policy, list | tuple) else [policy]
    if samples is None and scenarios:
        rows, weights = [dict(row) for row in scenarios.samples], np.array(scenarios.weights)
        if isinstance(policy, Solution) and len(policy.scenarios) == len(rows):  # each has an orbit of its own
            for row, own in zip(rows, policy.scenarios, strict=True):
                row |= {name: own.values[name] for name in problem.spec.periodic if name in policy.decided}
    else:
        rows = [{}] if samples is None else sample_rows(problem.model, samples)
        rows *= len(listed) if len(rows) == 1 else 1
        weights = np.full(len(rows), 1 / max(len(rows), 1))
    if not rows:
        raise ModelError("There is nothing to simulate: give at least one sample and one policy.")
    if len(listed) not in (1, len(rows)):
        raise ModelError(f"There are {len(listed)} policies for {len(rows)} samples. Give one, or one for each.")

    warn_of_estimates_for_another_time(problem.model.spec, problem.spec, rows)
    followed = [Followed.of(form, item) for item in listed]
    start, end = form.start, form.start + max(item.curve.nodes[-1] for item in followed)
    times = problem.model.spec.calendar.times(times, "A time")
    kept = _default_times(start, end) if times is None else _checked_times(times, start, end)
    what = f"keeping {form.nx:,} states of {len(rows):,} members at {len(kept):,} times"
    memory.require(8.0 * len(rows) * (len(kept) + 1) * form.nx, what, "Ask for fewer times=, or use ocp.evaluate.")
    peak, names = name_peak(problem, None), list(dict.fromkeys(name for row in rows for name in row))
    futures = Futures(problem, followed, names, peak, tuning.DEFAULT_TOL)
    found = Ensemble(futures, rows, np.arange(len(rows)) % len(listed), weights, kept - start, peak)
    if note := futures.note(found.error_estimate):
        slips.warn(note, AccuracyWarning)
    return found
