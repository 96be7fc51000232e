"""The scale on which estimated values are searched and sampled."""

from __future__ import annotations

import numpy as np

from ocp.numerics.arrays import Array

LINEAR_RANGE = 4  # the width in coordinates of the bounds of a value that may be negative
LINEAR_SHARE = 1e-3  # of its upper bound: below this, the coordinate of a value that may be 0 is no logarithm


class Coordinates:
    """The variables of the search: logarithms of positive values, and others in proportion to their range.

    A value whose lower bound is 0 goes through asinh, which is a logarithm until it gets near that. `units` replace the
    share of the range where they are not NaN.
    """

    def __init__(self, lower: Array, upper: Array, units: Array | float = np.nan) -> None:
        self._limits, self._logs, self._from_zero = (lower, upper), lower > 0, lower == 0
        linear = np.where(np.isnan(units), (upper - lower) / LINEAR_RANGE, units)
        self._unit = np.where(self._from_zero, LINEAR_SHARE * upper, linear)
        self.lower, self.upper = self.of(lower), self.of(upper)

    def of(self, values: Array) -> Array:
        """Return the coordinates of `values`."""
        scaled = values / self._unit
        return np.where(
            self._logs, np.log(np.where(self._logs, values, 1)), np.where(self._from_zero, np.arcsinh(scaled), scaled)
        )

    def values(self, point: Array) -> Array:
        """Return the values at a `point`."""
        others = self._unit * np.where(self._from_zero, np.sinh(point * self._from_zero), point)
        return np.clip(np.where(self._logs, np.exp(point * self._logs), others), *self._limits)

    def slopes(self, values: Array) -> Array:
        """Return the derivative of each of `values` in its coordinate."""
        return np.where(self._logs, values, np.where(self._from_zero, np.hypot(values, self._unit), self._unit))
