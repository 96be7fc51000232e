"""What a scan says: which values matter, and how much the optimal controls vary."""

from __future__ import annotations

import base64
import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ocp.errors import ModelError
from ocp.modeling import slips
from ocp.studies.workers import CONTROL_POINTS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _details(table: pd.DataFrame) -> dict[str, Any]:
    if "ocp" not in getattr(table, "attrs", {}):
        raise ModelError("Expected the table that ocp.scan returned, or a selection of its rows.")
    return dict(json.loads(table.attrs["ocp"]))


def prcc(table: pd.DataFrame) -> pd.DataFrame:
    """Return the partial rank correlation of each sampled value with ``objective`` and with ``R0``.

    Rows without a result are left out, with a warning. An entry is NaN where nothing is left to correlate: the output
    is constant, or the other values already fix it or this value.
    """
    table_ok = table[table["status"] == "ok"]
    names = [name for name in _details(table)["sampled"] if table_ok[name].nunique() > 1]
    if not names or len(table_ok) < len(names) + 3:
        raise ModelError(
            f"Partial rank correlations need at least {len(names) + 3} solved rows here; there are {len(table_ok)}."
            if names
            else "Partial rank correlations need a value that varies between the solved rows."
        )
    if dropped := len(table) - len(table_ok):
        slips.warn(
            f"{dropped} of {len(table)} rows failed and are left out of the correlations. If they lie in one part of "
            "the ranges, the result is biased."
        )
    result = pd.DataFrame(np.nan, index=pd.Index(names, name="name"), columns=["objective", "R0"])
    for output in result:
        rows = table_ok.dropna(subset=[output])
        # An output that the values do not affect still differs in its last digits, which must not be ranked.
        outputs = rows[output].map(lambda value: float(f"{value:.11e}"))
        if len(rows) < len(names) + 3 or outputs.nunique() < 2:
            continue
        ranks = np.column_stack([rows[names].astype(float).rank(), outputs.rank()])
        ranks -= ranks.mean(axis=0)
        for index, name in enumerate(names):
            others, pair = np.delete(ranks, [index, len(names)], axis=1), ranks[:, [index, -1]]
            left = pair - others @ np.linalg.lstsq(others, pair)[0]
            sizes = np.linalg.norm(left, axis=0)
            if (sizes > 1e-9 * np.linalg.norm(pair, axis=0)).all():
                result.loc[name, output] = left[:, 0] @ left[:, 1] / sizes.prod()
    return result


def control_bands(table: pd.DataFrame, quantiles: Sequence[float] = (0.05, 0.5, 0.95)) -> pd.DataFrame:
    """Return quantiles of the optimal controls over the solved rows of a scan.

    The index is time, and the columns are pairs ``(control, quantile)``. With a free horizon, each time counts the
    rows that are still running.
    """
    details = _details(table)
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

    details, bands = _details(table), control_bands(table, (0.05, 0.25, 0.5, 0.75, 0.95))
    shown = figures.panel_names(details["controls"])
    figure, panels = figures.panels(len(shown), axes)
    entries: dict[str, Any] = {}
    for (name, elements), panel in zip(shown.items(), panels, strict=True):
        band = bands[elements].T.groupby("quantile").mean().T  # for a vector, the mean over its groups
        entries = figures.bands(panel, bands.index.to_numpy(), band.to_numpy().T)
        figures.finish_in_time(panel, details["descriptions"], name)
    figures.legend(figure, panels, entries, axes is None)
    return figure
