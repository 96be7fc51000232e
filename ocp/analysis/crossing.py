"""Find the value of one parameter or constant control at which R0 is 1."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from itertools import zip_longest

import numpy as np

from ocp.errors import ModelError

EVEN_STEPS = 16  # towards a bound
DOUBLINGS = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20, 25, 30, 40])  # of a value, up and down
EDGE_BISECTIONS = 30  # towards a value beyond which R0 is not defined
AT_ONE, ROUNDING = 1e-7, 1e-15


def _ways(start: float, bounds: tuple[float, float] | None) -> list[list[float]]:
    """Return the values to try on each side, nearest first. A parameter, which has no `bounds`, keeps its sign."""
    if bounds is None and start:
        return [(start * 2**DOUBLINGS).tolist(), [*(start / 2**DOUBLINGS).tolist(), 0.0]]
    distances = 2.0 ** np.arange(-DOUBLINGS[-1], DOUBLINGS[-1], 2)
    return [
        (
            np.linspace(start, end, EVEN_STEPS + 1)[1:] if math.isfinite(end) else start + np.copysign(distances, end)
        ).tolist()
        for end in reversed(bounds or (0.0, math.inf))
        if end != start
    ]


def critical_value(
    r0_at: Callable[[float], float], name: str, start: float, bounds: tuple[float, float] | None
) -> float:
    """Return the value nearest to `start` at which R0 is 1, by steps outwards and then Brent's method."""
    tried = {start: r0_at(start)}
    is_above = tried[start] > 1
    if abs(tried[start] - 1) < ROUNDING:
        return start

    def attempt(value: float) -> bool:
        try:
            tried[value] = r0_at(value)
        except ModelError:
            return False
        return True

    def has_crossed(value: float) -> bool:
        return tried[value] <= 1 if is_above else tried[value] >= 1

    def towards_edge(good: float, bad: float) -> tuple[float, float]:
        for _ in range(EDGE_BISECTIONS):
            if not attempt(middle := (good + bad) / 2):
                bad = middle
            elif has_crossed(middle):
                return good, middle
            else:
                good = middle
        return good, good

    ways = _ways(start, bounds)
    last = dict.fromkeys(range(len(ways)), start)
    for values in zip_longest(*ways):
        for side, value in enumerate(values):
            if value is None or side not in last:
                continue
            if attempt(value):
                near, far, last[side] = last[side], value, value
            else:
                near, far = towards_edge(last.pop(side), value)
            if has_crossed(far):
                return _root(r0_at, name, {near: tried[near], far: tried[far]})
    least, most = min(tried.values()), max(tried.values())
    if most - least <= AT_ONE * most:
        raise ModelError(f"{name!r} has no threshold: R0 stays at {tried[start]:.6g} whatever its value.")
    raise ModelError(
        f"{name!r} has no threshold: for values from {min(tried):.3g} to {max(tried):.3g}, R0 stays "
        f"{'above' if is_above else 'below'} 1. It comes no nearer than {least if is_above else most:.6g}."
    )


def _root(r0_at: Callable[[float], float], name: str, ends: dict[float, float]) -> float:
    """Return where R0 is 1 between two `ends`, which come with their R0."""
    from scipy.optimize import brentq

    near, far = ends
    with suppress(ModelError):
        root = float(brentq(lambda x: r0_at(x) - 1, near, far, xtol=ROUNDING * abs(far - near), disp=False))
        if abs(r0_at(root) - 1) <= AT_ONE:
            return root
    raise ModelError(
        f"R0 is never 1: between {name} = {near:.6g} and {far:.6g} it jumps from {ends[near]:.6g} to {ends[far]:.6g}, "
        "as it does if vaccination empties a closed population. For R0 at the start, pass disease_free={...}."
    )
