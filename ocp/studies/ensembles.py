"""Many futures of one problem, with their curves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ocp import tuning
from ocp.canonical import memory
from ocp.canonical.lowering import lowered, to_canonical
from ocp.errors import AccuracyWarning, ModelError, unknown_name
from ocp.io.names import split_name
from ocp.io.tables import Table, Tabular
from ocp.modeling import checks, policies, slips
from ocp.modeling.estimated import warn_of_misplaced_estimates
from ocp.modeling.outcomes import caps, outcomes_of
from ocp.modeling.problem import Problem, as_problem, as_solved, samples_as_solved, without_scenarios
from ocp.modeling.samples import limited
from ocp.modeling.spec import Expression, ModelSpec
from ocp.modeling.values import evaluated
from ocp.numerics.arrays import Array, read_only
from ocp.numerics.batch import column
from ocp.results.policies import AnyPolicy, Followed
from ocp.results.solution import Solution
from ocp.studies.chance import CHANCE_RESULTS, run_by_chance
from ocp.studies.futures import RESULTS, Futures, name_peak, refuse_clashes, results_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_DEFAULT_STEPS, LEAST_DEFAULT_STEPS = 125, 50  # between the times that are kept unless the user chooses
VISIBLE = 3  # times the top of a band: a higher line would squash it
BINS = 30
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
        The largest relative difference from the adaptive integrator, which runs one member of each chunk again. For
        stochastic runs, the relative standard error of the mean of J, or NaN if J is 0 in all.
    """

    def __init__(
        self,
        futures: Futures,
        rows: list[dict[str, Any]],
        policy: Array,
        weights: Array,
        times: Array,
        peak: str,
        chance: tuple[int, int] | None,
    ) -> None:
        self._futures, self._rows, self._times, self._hidden = futures, rows, times, peak
        form = futures.form
        self._members, reasons = futures.members(rows, policy)
        self._states = np.empty((len(rows), len(times), form.nx))
        self._columns = (*RESULTS, *(CHANCE_RESULTS if chance else ()), *form.problem.spec.outcomes)
        if chance:
            self._records = run_by_chance(futures, self._members, reasons, times, self._states, *chance)
            costs = np.array([record["objective"] for record in self._records if record["status"] == "ok"])
            self.error_estimate = (
                float(costs.std() / abs(costs.mean()) / len(costs) ** 0.5) if costs.any() else math.nan
            )
        else:
            self._records, self.error_estimate = futures.run(self._members, reasons, times, self._states)
        self._states.flags.writeable = False
        self.t, self.weights = read_only(form.start + times), read_only(weights)

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def confidence(self) -> float:
        """The share of the members that ran, by weight, in which no constraint is breached."""
        return self._share([not record.get("breached") for record in self._records])

    @property
    def extinction(self) -> float:
        """The share of the stochastic runs, by weight, in which nobody is infected at the end; else NaN."""
        return self._share([record.get("extinct", math.nan) for record in self._records])

    def _share(self, values: list[Any]) -> float:
        ran = np.array([record["status"] == "ok" for record in self._records])
        if not self.weights[ran].any():
            return math.nan
        return round(float(np.average(np.array(values, dtype=float)[ran], weights=self.weights[ran])), 12)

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
        """Return a row for each member, with the columns of `evaluate`; if no outcome is named, the inferred ones.

        A stochastic run also has its number, ``run``; whether it is ``extinct``; and its ``extinction_time``.
        """
        policies = self._futures.policies
        policies = [policies[number] for number in self._members.policy] if len(policies) > 1 else policies
        return results_table(self._futures.form, self._rows, self._records, self._columns, policies)[0]

    def plot(
        self, names: Sequence[str] | None = None, *, axes: Sequence[Axes] | None = None, objective: bool = False
    ) -> Figure:
        """Plot the median over the members, with its 50% and 90% bands. Members that failed are left out.

        Parameters
        ----------
        names : sequence of str, optional
            What to show, a panel each; all states and controls by default. A vector shows its total, or its mean if it
            is a control.
        axes : sequence of matplotlib.axes.Axes, optional
            Where to draw, one for each name.
        objective : bool
            Add a panel with the spread of J.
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
        figure, panels = figures.panels(len(names) + objective, axes)
        entries: dict[str, Any] = {}
        for name, band, panel in zip(names, bands, panels, strict=False):
            entries |= figures.bands(panel, self.t, band)
            for label, style, heights in (("threshold", ":", self._thresholds(name)), ("cap", "--", self._caps(name))):
                for height in (height for height in heights if height <= VISIBLE * np.nanmax(band)):
                    entries[label] = panel.axhline(height, color="black", linestyle=style, linewidth=0.9)
            figures.finish_in_time(panel, form.problem.model.spec.described(), name)
        if objective:
            costs = [record["objective"] for record in self._records if record["status"] == "ok"]
            panels[-1].hist(costs, BINS, weights=self.weights[ran], color=figures.LINES[0][0])
            figures.finish(panels[-1], "J", "Share of the futures")
        if not ran.all():
            (entries[f"{(~ran).sum():,} of {len(ran):,} failed"],) = panels[0].plot([], [], linestyle="none")
        figures.legend(figure, panels, entries, axes is None)
        return figure

    def _thresholds(self, name: str) -> Sequence[float]:
        rules = {item.stated_rule for item in self._futures.policies}
        return rule.thresholds if len(rules) == 1 and (rule := rules.pop()) and rule.watch == name else ()

    def _caps(self, name: str) -> list[float]:
        model, spec = self._futures.form.problem.model.spec, self._futures.form.problem.spec
        own = [item for items in caps(model, spec).values() for item in items.values() if str(item.expression) == name]
        return [evaluated(model, item.upper) for item in own if _is_of_parameters(model, item.upper)]

    def table(self) -> Table:
        """Return the summary that is printed."""
        frame = self.to_dataframe()
        ran = (frame["status"] == "ok").to_numpy()
        weights, rows, notes = self.weights[ran], [], []
        for name in ("objective", "effort", "peak", *self._futures.form.problem.spec.outcomes) if weights.any() else ():
            if not np.isnan(values := frame[name].to_numpy(dtype=float)[ran]).all():
                low, _, median, _, high = _quantiles(values[:, None], weights)[:, 0].tolist()
                rows.append((name, float(np.average(values, weights=weights)), low, median, high))
        if "peak" in (row[0] for row in rows):
            of = "what the objective names" if self._futures.form.problem.spec.peak.numel() else "all who are infected"
            notes.append(f"The peak is that of {of}.")
        if (breached := (frame["breached"][ran] != "").to_numpy()).any():
            notes.append(f"{breached.sum():,} of {len(breached):,} breach a constraint.")
        if math.isfinite(self.extinction):
            ended = frame["extinction_time"][ran].dropna()
            when = f", in half of those by t = {ended.median():.4g}" if len(ended) else ""
            notes.append(f"Infection has died out by the end in {self.extinction:.1%} of the runs{when}.")
        if not ran.all():
            first = int(ran.argmin())
            notes.append(f"{(~ran).sum():,} failed and are left out. In row {first}: {frame['reason'][first]}")
        title = f"Ensemble of {self._futures.form.problem.model.name}: {len(self):,} member{'s' * (len(self) > 1)}"
        return Table(title, ("quantity", "mean", "5%", "median", "95%"), rows, notes)


def _is_of_parameters(model: ModelSpec, value: Expression) -> bool:
    return isinstance(value, float) or all(symbol.name() in model.parameters for symbol in ca.symvar(value))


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
    policy: AnyPolicy | Sequence[AnyPolicy] = None,
    samples: Any = None,
    *,
    runs: int | None = None,
    seed: int = 0,
    times: ArrayLike | None = None,
) -> Ensemble:
    """Simulate many futures at once, to a relative error of about 1e-6, and keep their curves.

    Parameters
    ----------
    problem : Problem
        Its own values fill in whatever a sample leaves out.
    policy : Solution, Rule, dict, None or a list of those
        As the controls of `simulate`. A list has one for each sample; with a single sample, or none, each of them makes
        a member.
    samples : list of dict, DataFrame or path, optional
        As for `scan`. By default the problem's scenarios, or else its own values.
    runs, seed : int, optional
        Simulate the flows as random events, so many times for each sample, with these random numbers. The states must
        count whole individuals.
    times : array, optional
        When to keep the states, at 8 bytes for each member, time and state. By default at about 100 round times.

    Returns
    -------
    Ensemble
        A member whose values are impossible, or whose equations break down, has the ``status`` "failed".
    """
    given = [{}] if samples is None else samples_as_solved(as_problem(problem), policy, samples)
    problem = as_solved(as_problem(problem), policy)
    scenarios, problem = problem.spec.scenarios, without_scenarios(problem)
    slips.warn_of_states_without_equation(problem.model.spec)
    policies.require_possible_pulses(problem.model.spec, problem.spec)
    form = to_canonical(problem)
    listed: list[Any] = list(policy) if isinstance(policy, list | tuple) else [policy]
    if samples is None and scenarios:
        rows, weights = [dict(row) for row in scenarios.samples], np.array(scenarios.weights)
        if problem.spec.periodic and isinstance(policy, Solution) and len(policy.scenarios) == len(rows):
            for row, own in zip(rows, policy.scenarios, strict=True):
                row |= {name: own.values[name] for name in problem.spec.periodic if name in policy.decided}
    else:
        rows = given * len(listed) if len(given) == 1 else given
        weights = np.full(len(rows), 1 / max(len(rows), 1))
    if not rows:
        raise ModelError("There is nothing to simulate: give at least one sample and one policy.")
    if len(listed) not in (1, len(rows)):
        raise ModelError(f"There are {len(listed)} policies for {len(rows)} samples. Give one, or one for each.")

    warn_of_misplaced_estimates(problem.model.spec, problem.spec, rows)
    followed = [Followed.of(form, item) for item in listed]
    start, end = form.start, form.start + max(item.curve.nodes[-1] for item in followed)
    times = problem.model.spec.calendar.times(times, "A time")
    kept = _default_times(start, end) if times is None else _checked_times(times, start, end)
    numbers, chance = np.arange(len(rows)) % len(listed), None
    if runs is not None:
        chance = checks.count(runs, "runs"), checks.seed(seed)
        limited(len(rows) * chance[0])
        rows = [row for row in rows for _ in range(chance[0])]
        numbers, weights = np.repeat(numbers, chance[0]), np.repeat(weights / chance[0], chance[0])
    what = f"keeping {form.nx:,} states of {len(rows):,} members at {len(kept):,} times"
    memory.require(8.0 * len(rows) * (len(kept) + 1) * form.nx, what, "Ask for fewer times=, or use ocp.evaluate.")
    peak, names = name_peak(problem, None), list(dict.fromkeys(name for row in rows for name in row))
    refuse_clashes(problem, names)
    problem.spec.outcomes = outcomes_of(problem.model.spec, problem.spec)
    futures = Futures(problem, followed, names, peak, tuning.DEFAULT_TOL)
    found = Ensemble(futures, rows, numbers, weights, kept - start, peak, chance)
    if not chance and (note := futures.note(found.error_estimate)):
        slips.warn(note, AccuracyWarning)
    return found
