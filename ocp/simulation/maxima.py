"""Simulate a start of a lifted form, in which static variables stand for a peak or for a risk measure."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp import tuning
from ocp.canonical.decisions import deciding, static_bounds
from ocp.canonical.form import Canonical, Maximum
from ocp.numerics.arrays import Array
from ocp.simulation.candidate import Candidate, Start
from ocp.simulation.feasibility import Feasibility
from ocp.simulation.trajectory import Trajectory, integrate, largest


def simulated_start(form: Canonical, start: Start, rtol: float, least_size: float = 0.0) -> Candidate:
    """Return what a start leads to, with each static variable that stands for a maximum at the value that it then has.

    Raises
    ------
    BreakdownError
    """
    statics = form.values[form.decided] if start.statics is None else start.statics
    decided = deciding(form, np.clip(statics, *static_bounds(form)))
    run = integrate(decided, start.controls, rtol)
    if form.maxima:
        decided = decided.with_numbers(values=decided.values.copy())
        for position, item in form.maxima.items():  # a later one may depend on an earlier
            if np.isfinite(value := _value(decided, position, item, run)):
                decided.values[position] = np.clip(value, *form.statics[position])
        run = integrate(decided, start.controls, rtol)
    violation = max((item.relative for item in Feasibility(decided, run).violations), default=0.0)
    found = Candidate.of(start.name, run, least_size)
    return replace(found, statics=decided.values[form.decided], violation=violation * (violation > tuning.NOISE_SHARE))


def _value(form: Canonical, position: int, item: Maximum, run: Trajectory) -> float:
    if item.over_time:
        return largest(form, ("maximum", position), item.values, run.states, run.controls)
    values: Array = form.evaluate(("maximum", position), lambda: [item.values], run.final_point(form))[0][0]
    if not item.weights:
        return float(values.max())
    return float(np.quantile(values, 1 - item.tail, weights=item.weights, method="inverted_cdf"))
