"""Numbers and times as a brief shows them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ocp.io.calendar import unit_name
from ocp.results.solution import Solution

NOTHING = 1e-3  # of the largest value or of the whole: less is told as none
MOST_LISTED = 8  # in a sentence
LEAST_STEPS = 50  # into which the last digit of a time divides the horizon


def amount(value: float) -> str:
    """Return a number with its thousands marked, or in millions."""
    for size, word in ((1e15, ""), (1e12, "trillion"), (1e9, "billion"), (1e6, "million")):
        if abs(value) >= 0.9995 * size:
            return f"{value / size:.3g} {word}" if word else f"{value:.3g}"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value + 0.0:.3g}"


def share(value: float) -> str:
    """Return a share in per cent. Only all and none show as 100% and 0%."""
    percent = 100 * round(value, 9)
    return f"{percent:.0f}%" if percent in (0, 100) or 1 <= percent <= 99 else f"{min(max(percent, 0.1), 99.9):.1f}%"


def change(before: float, after: float) -> str:
    """Return a relative change, or nothing where that has no meaning."""
    if not (before > 0 and after >= 0):
        return ""
    if (ratio := after / before) >= 3:
        return f"{amount(ratio)} times"
    return (
        "none"
        if abs(ratio - 1) < 5e-4
        else ("−" + share(1 - ratio) if ratio < 1 else f"+{ratio - 1:.{int(ratio < 1.01)}%}")
    )


def when(solution: Solution, time: float) -> str:
    """Return a time as a date, or else in the model's unit."""
    if solution.start_date:
        return solution.calendar.text(time)
    unit, decimals = unit_name(solution.calendar.unit), math.ceil(math.log10(LEAST_STEPS / np.ptp(solution.t)))
    return f"{unit.removesuffix('s') if unit else 't ='} {round(time, max(decimals, 0)) + 0.0:.10g}"


def listed(items: Sequence[str]) -> str:
    """Join words by commas and a last "and"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
