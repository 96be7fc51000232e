"""The Dormand-Prince 5(4) pair on a whole grid at once, with steps split until each passes its error test.

The grid that a solution is sampled on is usually fine enough already. One pass over it then costs a fifth of what a
step-by-step integrator does.
"""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array, inside, subdivide
from ocp.numerics.integrator import ABSOLUTE_FRACTION
from ocp.numerics.recurrence import Recurrence

# Dormand and Prince (1980). The last row gives the fifth-order answer, at which the seventh slope is taken.
_PLACES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1])
_TABLEAU = [
    [1 / 5],
    [3 / 40, 9 / 40],
    [44 / 45, -56 / 15, 32 / 9],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
]
_ERROR = [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40]
_WEIGHTS = ca.SX(ca.sparsify(ca.DM([row + [0] * (len(_ERROR) - len(row)) for row in [*_TABLEAU, _ERROR]]).T))
_FIRST_STEPS = 0.6 ** np.arange(6, 0, -1)
_MOST_PASSES = 4
_MOST_PARTS = 12


class EmbeddedPair:
    """Integrates ``y' = rates(point, p)``, where a point is the first `states` of `y` followed by known values."""

    def __init__(self, rates: ca.Function, states: int) -> None:
        y, p, step = ca.SX.sym("y", rates.nnz_out(0)), ca.SX.sym("p", rates.nnz_in(1)), ca.SX.sym("h")
        known = ca.SX.sym("known", rates.nnz_in(0) - states, len(_PLACES))
        # Filled in place: each CasADi call costs more here than the arithmetic that it records.
        slopes, point = ca.SX.zeros(y.numel(), len(_ERROR)), ca.SX.zeros(rates.nnz_in(0))
        weights, moved = step * _WEIGHTS, y
        for index in range(len(_ERROR)):
            point[:states], point[states:] = moved[:states], known[:, min(index, 5)]
            slopes[:, index] = rates(point, p)
            if index < len(_TABLEAU):
                moved = y + slopes @ weights[:, index]
        errors = slopes @ weights[:, -1]
        self._steps = Recurrence(y, ca.vertcat(ca.vec(known), step), p, moved, errors)

    def __call__(
        self, initial: Array, known: Callable[[Array], Array], grid: Array, p: Array, scale: Array, rtol: float
    ) -> Array | None:
        """Return `y` on `grid`, or ``None`` if the problem is too stiff or rough for a few passes."""
        # A state that starts from zero needs short first steps to be right relative to itself.
        nodes = np.concatenate([grid[:1], grid[0] + (grid[1] - grid[0]) * _FIRST_STEPS, grid[1:]])
        for _ in range(_MOST_PASSES):
            data = np.column_stack([known(inside(nodes, _PLACES)).reshape(len(nodes) - 1, -1), np.diff(nodes)])
            values, errors = self._steps(initial, data, p)
            if not np.isfinite(values).all():
                return None
            magnitudes = np.abs(values)
            # An error in a small value matters less if the value never grows back.
            ahead = np.maximum.accumulate(magnitudes[::-1])[::-1] + ABSOLUTE_FRACTION * scale
            allowed = (np.maximum(magnitudes[1:], magnitudes[:-1]) + ABSOLUTE_FRACTION * scale) * np.minimum(
                ahead[0] / ahead[:-1], 50
            )
            ratios = (np.abs(errors) / allowed).max(axis=1) / rtol
            if ratios.max() <= 1:
                return values[np.searchsorted(nodes, grid)]
            if not ratios.max() < _MOST_PARTS**5:
                return None
            nodes = subdivide(nodes, np.ceil((2 * ratios) ** 0.25).clip(1).astype(int))
        return None
