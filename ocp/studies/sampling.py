"""Samples of parameter and initial values, for `scan`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ocp.errors import ModelError
from ocp.io.calendar import has_dates
from ocp.modeling import checks
from ocp.modeling.samples import limited
from ocp.numerics.arrays import Array

Quantiles = Callable[[Array], Array]


def _listed(values: Any) -> list[Any]:
    array = np.ravel(values)
    return list((array.astype("datetime64[us]") if array.dtype.kind == "M" else array).tolist())


def grid(**values: ArrayLike) -> list[dict[str, float]]:
    """Return every combination of the given values; the last name varies fastest."""
    axes = [
        [x if has_dates(x) else checks.number(x, f"A value of {name!r}") for x in _listed(axis)]
        for name, axis in values.items()
    ]
    limited(math.prod(map(len, axes)))
    return [dict(zip(values, point, strict=True)) for point in itertools.product(*axes)]


def quantile_function(name: str, spread: Any) -> Quantiles:
    """Return the values at shares of a range ``(low, high)``, or of a SciPy distribution."""
    if inverse := getattr(spread, "ppf", None) or getattr(spread, "icdf", None):
        try:
            checks.number(float(inverse(0.5)), f"The median of {name!r}")
        except TypeError:
            raise ModelError(
                f"The distribution of {name!r} must be of one number, with its parameters given."
            ) from None
        return lambda shares: np.asarray(inverse(shares), dtype=float)
    if np.shape(spread) != (2,):
        raise ModelError(f"The range of {name!r} must be a pair (low, high), not {spread!r}.")
    low, high = (checks.number(end, f"The range of {name!r}") for end in spread)
    low, high = checks.bounds(low, high, name)
    return lambda shares: low + (high - low) * shares


def at_shares(quantiles: list[Quantiles], shares: Array) -> Array:
    """Turn each column of shares into values."""
    return np.column_stack([quantile(own) for quantile, own in zip(quantiles, shares.T, strict=True)])


def unit_hypercube(width: int, count: int, seed: int) -> Array:
    """Return a Latin hypercube of shares, a row for each sample."""
    from scipy.stats import qmc

    return qmc.LatinHypercube(width, rng=seed).random(count)


def latin_hypercube(ranges: Mapping[str, Any], count: int, *, seed: int = 0) -> list[dict[str, float]]:
    """Return a seeded Latin hypercube of `count` samples.

    Each name is uniform within its ``(low, high)``, or follows its SciPy distribution.
    """
    count = limited(checks.count(count, "The number of samples"))
    if not ranges:
        raise ModelError("A Latin hypercube needs at least one range.")
    quantiles = [quantile_function(name, spread) for name, spread in ranges.items()]
    points = at_shares(quantiles, unit_hypercube(len(ranges), count, checks.seed(seed)))
    return [dict(zip(ranges, point, strict=True)) for point in points.tolist()]
