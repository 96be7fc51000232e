"""How much the optimal controls vary over a scan."""

from __future__ import annotations

import base64
import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ocp.errors import ModelError
from ocp.studies.workers import CONTROL_POINTS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def scan_details(table: pd.DataFrame) -> dict[str, Any]:
    """Return what `scan` keeps beside its table."""
    if "ocp" not in getattr(table, "attrs", {}):
        raise ModelError("Expected the table that ocp.scan returned, or a selection of its rows.")
    return dict(json.loads(table.attrs["ocp"]))


def control_bands(table: pd.DataFrame, quantiles: Sequence[float] = (0.05, 0.5, 0.95)) -> pd.DataFrame:
    """Return quantiles of the optimal controls over the solved rows of a scan.

    The index is time, and the columns are pairs ``(control, quantile)``. With a free horizon, each time counts the
    rows that are still running.
    """
    details = scan_details(table)
    by_objective = {objective: (end, curve) for objective, end, curve in details["curves"]}  # survives any reordering
    if not details["controls"]:
        raise ModelError("The problem has no controls to summarise.")
    kept = [by_objective[objective] for objective in table["objective"] if objective in by_objective]
    if not kept:
        raise ModelError("No row of the scan was solved, so there are no controls to summarise.")
    if not all(0 <= quantile <= 1 for quantile in quantiles):
        raise ModelError(f"Quantiles lie between 0 and 1; got {list(quantiles)}.")
    start = details.get("start", 0)
    times = np.linspace(start, max(end for end, _ in kept), CONTROL_POINTS)
    curves = [
        [
            np.interp(times, np.linspace(start, end, CONTROL_POINTS), values, right=np.nan)
            for values in np.frombuffer(base64.b64decode(curve), "<f4").reshape(CONTROL_POINTS, -1).T
        ]
        for end, curve in kept
    ]
    bands = np.nanquantile(curves, quantiles, axis=0).transpose(2, 1, 0).reshape(CONTROL_POINTS, -1)
    columns = pd.MultiIndex.from_product([details["controls"], quantiles], names=["control", "quantile"])
    return pd.DataFrame(bands, index=pd.Index(times, name="t"), columns=columns)


def plot_bands(table: pd.DataFrame, *, axes: Sequence[Axes] | None = None) -> Figure:
    """Plot the median of each optimal control over a scan, with its 50% and 90% bands."""
    from ocp.io import figures

    details, bands = scan_details(table), control_bands(table, (0.05, 0.25, 0.5, 0.75, 0.95))
    shown = figures.panel_names(details["controls"])
    figure, panels = figures.panels(len(shown), axes)
    entries: dict[str, Any] = {}
    for (name, elements), panel in zip(shown.items(), panels, strict=True):
        band = bands[elements].T.groupby("quantile").mean().T  # for a vector, the mean over its groups
        entries = figures.bands(panel, bands.index.to_numpy(), band.to_numpy().T)
        figures.finish_in_time(panel, details["descriptions"], name)
    figures.legend(figure, panels, entries, axes is None)
    return figure
