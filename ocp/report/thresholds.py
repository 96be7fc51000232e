"""What the report adds to the summary of R0: its curve through the threshold, and its global sensitivity."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ocp.analysis.field import TRANSMISSION
from ocp.analysis.r0_plot import FEW_POINTS, r0_figure
from ocp.analysis.reproduction import linearise
from ocp.analysis.summary import Summary
from ocp.modeling.model import Model

SPREAD = 0.1  # of each parameter, either way, where the user gives no ranges
MOST_RANGES, SAMPLES = 40, 250
MARGIN = 1.25  # the factor by which the curve of R0 goes beyond the values that it must show


def r0_curve(model: Model, summary: Summary) -> Figure | None:
    """Draw R0 over the first name that has a threshold, from its stated value to that."""
    named = [item for item in summary.thresholds if item.parameter != TRANSMISSION]
    if not named:
        return None
    name, found = named[0].parameter, linearise(model, varied=[named[0].parameter])
    shown = [value for value in (found.field.value(name), named[0].value, named[0].fold) if value is not None]
    ends = np.outer(shown, [1 / MARGIN, MARGIN])
    low, high = ends.min(), ends.max()
    if control := model.spec.controls.get(model.spec.elements(name)[0]):
        low, high = max(low, control.lower), min(high, control.upper)
    return r0_figure(found, {name: np.linspace(low, high, FEW_POINTS[1])})[0] if low < high else None


def usual_ranges(model: Model, summary: Summary) -> Mapping[str, Any]:
    """Return a range for each parameter that R0 responds to. What may be a probability stays at or below 1."""
    names, values = [name for name, index in (summary.indices or {}).items() if index], model.values
    if not 1 < len(names) <= MOST_RANGES or (summary.generation and summary.generation.period):
        return {}
    ranges = {name: sorted((values[name] * (1 - SPREAD), values[name] * (1 + SPREAD))) for name in names}
    return {name: (low, min(high, 1) if values[name] <= 1 else high) for name, (low, high) in ranges.items()}
