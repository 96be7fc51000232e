"""The Dormand-Prince 5(4) pair on a whole grid at once, with steps split until each passes its error test.

See `ocp.numerics.dormand_prince` for the pair. A step whose error is r times what is allowed is split into
``(2 r)**(1/4)`` parts, rounded up.

The grid that a solution is sampled on is usually fine enough already. One pass over it then costs a fifth of what a
step-by-step integrator does.
"""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.numerics.arrays import Array, inside, subdivide
from ocp.numerics.dormand_prince import ERROR, PLACES, TABLEAU
from ocp.numerics.integrator import seed_size
from ocp.numerics.recurrence import Recurrence

MOST_PASSES = 4  # over the whole grid, before the stepwise integrator takes over

_WEIGHTS = ca.SX(ca.sparsify(ca.DM([row + [0] * (len(ERROR) - len(row)) for row in [*TABLEAU, ERROR]]).T))
_FIRST_STEPS = 0.6 ** np.arange(6, 0, -1)  # a component that starts from zero needs short ones


class EmbeddedPair:
    """Integrates ``y' = rates(point, p)``, where a point is the first `states` of `y` followed by known values."""

    def __init__(self, rates: ca.Function, states: int) -> None:
        y, p, step = ca.SX.sym("y", rates.nnz_out(0)), ca.SX.sym("p", rates.nnz_in(1)), ca.SX.sym("h")
        known = ca.SX.sym("known", rates.nnz_in(0) - states, len(PLACES))
        # Filled in place: each CasADi call costs more here than the arithmetic that it records.
        slopes, point = ca.SX.zeros(y.numel(), len(ERROR)), ca.SX.zeros(rates.nnz_in(0))
        weights, moved = step * _WEIGHTS, y
        for index in range(len(ERROR)):
            point[:states], point[states:] = moved[:states], known[:, min(index, 5)]
            slopes[:, index] = rates(point, p)
            if index < len(TABLEAU):
                moved = y + slopes @ weights[:, index]
        errors = slopes @ weights[:, -1]
        self._steps = Recurrence(y, ca.vertcat(ca.vec(known), step), p, moved, errors)

    def __call__(
        self,
        initial: Array,
        known: Callable[[Array], Array],
        grid: Array,
        p: Array,
        relative: Array,
        rtol: float,
        discount: float = 1.0,
    ) -> Array | None:
        """Return `y` on `grid`, or ``None`` if the problem is too stiff or rough for a few passes.

        The errors of the `relative` components are relative to their value, however small, unless it changes sign.
        """
        nodes = np.concatenate([grid[:1], grid[0] + (grid[1] - grid[0]) * _FIRST_STEPS, grid[1:]])
        for _ in range(MOST_PASSES):
            data = np.column_stack([known(inside(nodes, PLACES)).reshape(len(nodes) - 1, -1), np.diff(nodes)])
            values, errors = self._steps(initial, data, p)
            if not np.isfinite(values).all():
                return None
            ratios = (np.abs(errors) / local_sizes(values, relative, discount)).max(axis=1) / rtol
            if ratios.max() <= 1:
                return values[np.searchsorted(nodes, grid)]
            parts = np.ceil((2 * ratios) ** 0.25).clip(1)
            if not parts.max() < tuning.MOST_PARTS or parts.sum() > tuning.MOST_CELLS:
                return None
            nodes = subdivide(nodes, parts.astype(int))
        return None


def local_sizes(values: Array, relative: Array, discount: float) -> Array:
    """Return what errors are relative to between consecutive rows of `values`.

    Errors in a value that never grows back are forgiven by as much as it has fallen, up to the factor `discount`.
    """
    magnitudes = np.abs(values)
    one_sign = (values.min(axis=0) >= 0) | (values.max(axis=0) <= 0)
    largest = np.maximum.accumulate(magnitudes)
    # A component leaves zero like a power of time, which no polynomial follows relative to its own tiny value.
    leaving = tuning.ABSOLUTE_SHARE * np.minimum(seed_size(values[0]), largest[-1])
    floor = np.where(relative & one_sign, leaving * (largest[:-1] < leaving), tuning.ABSOLUTE_SHARE * largest[-1])
    ahead = np.maximum.accumulate(magnitudes[::-1])[:0:-1] + tuning.SMALLEST_VALUE
    forgiven = np.clip(np.minimum(largest[-1], discount * ahead) / ahead, 1, None)
    return np.maximum(np.maximum(magnitudes[1:], magnitudes[:-1]), floor + tuning.SMALLEST_VALUE) * forgiven
