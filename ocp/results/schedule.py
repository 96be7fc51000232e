"""A policy as a list of periods, for a planner."""

from __future__ import annotations

from datetime import date
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.results.data import SolutionData

if TYPE_CHECKING:
    import pandas as pd

_FLAT = 1e-7  # of a control's size: a smaller change is none


def periods(solution: SolutionData, name: str) -> list[tuple[float, float, float, str]]:
    """Return a control's periods: start, end, mean level, and a note if it is not constant."""
    curve = solution.control_series.curve.select([solution.control_names.index(name)])
    values = curve.at(np.linspace(0, 1, 4))[..., 0]
    least = _FLAT * np.abs(values).max()
    flat, jumps = np.ptp(values, axis=1) <= least, np.abs(curve.jumps()[:, 0]) > least
    cuts = np.flatnonzero(jumps) + 1 if flat.all() else np.searchsorted(curve.nodes, solution.switching_times(name))
    found = []
    for first, last in pairwise([0, *cuts, len(values)]):
        own, widths = values[first:last], np.diff(curve.nodes[first : last + 1])
        varies = np.ptp(own) > least
        level = np.average(curve.means()[first:last, 0], weights=widths) if varies else own[0, 0]
        note = f"varies: starts at {own[0, 0]:.3g}, ends at {own[-1, -1]:.3g}, at most {own.max():.3g}"
        found.append((float(curve.nodes[first]), float(curve.nodes[last]), float(level), note if varies else ""))
    return found


def is_stepped(solution: SolutionData) -> bool:
    """Tell whether a policy is made of constant periods, pulses and decided times alone."""
    constant = not any(note for name in solution.control_names for *_, note in periods(solution, name))
    return constant and bool(solution.control_names or solution.pulses or solution.events)


def schedule(solution: SolutionData, start: date | str | None) -> pd.DataFrame:
    """See `Solution.schedule`."""
    import pandas as pd

    rows: list[tuple[Any, ...]] = [
        (first, last, name, level, note)
        for name in solution.control_names
        for first, last, level, note in periods(solution, name)
    ]
    rows += [(time, time, name, share, "the share moved at once") for time, name, share in solution.pulses]
    rows += [(time, time, name, np.nan, "a decided time") for time, name in solution.events]
    table = pd.DataFrame(rows, columns=["start", "end", "measure", "level", "note"])
    table = table.sort_values("start", kind="stable", ignore_index=True)
    if (calendar := solution.calendar.starting(start)).start:
        for key in ("start", "end"):
            table[key] = pd.to_datetime(calendar.nearest_dates(table[key].to_numpy(dtype=float)))
    return table
