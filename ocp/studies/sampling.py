"""Samples of parameter and initial values, for `scan`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ocp.errors import ModelError
from ocp.modeling import checks
from ocp.modeling.samples import limited


def grid(**values: ArrayLike) -> list[dict[str, float]]:
    """Return every combination of the given values; the last name varies fastest."""
    axes = [
        [checks.number(value, f"A value of {name!r}") for value in np.ravel(axis).tolist()]
        for name, axis in values.items()
    ]
    limited(math.prod(map(len, axes)))
    return [dict(zip(values, point, strict=True)) for point in itertools.product(*axes)]


def latin_hypercube(ranges: Mapping[str, Sequence[float]], count: int, *, seed: int = 0) -> list[dict[str, float]]:
    """Return a seeded Latin hypercube: `count` samples, uniform within the ``(low, high)`` range of each name."""
    from scipy.stats import qmc

    count = limited(checks.count(count, "The number of samples"))
    if not ranges:
        raise ModelError("A Latin hypercube needs at least one range.")
    ends = []
    for name, pair in ranges.items():
        if np.shape(pair) != (2,):
            raise ModelError(f"The range of {name!r} must be a pair (low, high), not {pair!r}.")
        low, high = (checks.number(end, f"The range of {name!r}") for end in pair)
        ends.append(checks.bounds(low, high, name))
    lows, highs = np.transpose(ends)
    points = lows + (highs - lows) * qmc.LatinHypercube(len(ranges), rng=checks.seed(seed)).random(count)
    return [dict(zip(ranges, point, strict=True)) for point in points.tolist()]
