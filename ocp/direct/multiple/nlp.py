"""A nonlinear programme with its two optimisers: IPOPT, and Newton steps for a start that is already close."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ocp.direct.multiple.assembly import Block, Functions
from ocp.direct.multiple.ipopt import Ipopt, Report
from ocp.direct.multiple.newton import ACTIVE_DISTANCE, Newton
from ocp.numerics.arrays import Array

# Newton steps go at least this far, even in a rough solve: one more costs less than the mesh that a loose answer needs.
NEWTON_ACCURACY = 1e-6
# A bound this far from the start, in scaled variables, is left out: its slack would swamp the barrier parameter.
# Should the answer pass it after all, the caller clips that, and the error estimate sees the difference.
FAR = 1e4

Bounds = tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class Outcome:
    """Where an optimiser stopped, and within which bounds.

    All is unscaled but for `scaled`. Row 0 of `multipliers` is the objective's weight, 1.
    """

    variables: Array
    scaled: Array
    multipliers: Array
    bound_multipliers: Array
    report: Report
    bounds: Bounds
    row_bounds: Bounds


class Nlp:
    """Blocks, scaled so that variables and constraints are about 1, with the optimisers built as they are needed."""

    def __init__(self, blocks: Sequence[Block], variable_scale: Array, row_scale: Array) -> None:
        self.functions = Functions(blocks, variable_scale, row_scale)

    @cached_property
    def _newton(self) -> Newton:
        return Newton(self.functions)

    @cached_property
    def _ipopt(self) -> Ipopt:
        return Ipopt(self.functions)

    def solve(
        self,
        options: dict[str, Any],
        start: Array,
        multipliers: Array | None,
        bounds: Bounds,
        row_bounds: Bounds,
        newton_bounds: Array | None,
    ) -> Outcome:
        """Solve from `start`, and from `multipliers` if there are any. All arguments are unscaled.

        With `newton_bounds`, Newton's method is tried before IPOPT. They index the bounds that may be active.
        """
        scale, row_scale = self.functions.variable_scale, self.functions.row_scale
        x = np.clip(start, *bounds) / scale
        duals = np.zeros(len(row_scale) - 1) if multipliers is None else multipliers[1:] * row_scale[1:] / row_scale[0]
        box, ranges = self._scaled_bounds(x, bounds, row_bounds)
        found = None
        with np.errstate(all="ignore"):
            if newton_bounds is not None:
                found = self._newton(x, duals, box, ranges, newton_bounds, min(options["tol"], NEWTON_ACCURACY))
            if found is None:
                bound_duals = np.zeros(len(x)) if multipliers is None else self._bound_duals(x, duals, box)
                report = self._ipopt(options, x, duals, bound_duals, box, ranges)
            else:
                x, duals, bound_duals, steps = found
                report = Report("newton", "Solve_Succeeded", steps)
        return Outcome(*self._unscaled(x, duals, bound_duals), report, bounds, row_bounds)

    def finish(self, options: dict[str, Any], newton: Outcome) -> Outcome:
        """Run IPOPT from the very point and multipliers at which Newton steps ended."""
        scale, row_scale = self.functions.variable_scale, self.functions.row_scale
        cost, x = row_scale[0], newton.scaled.copy()
        duals, bound_duals = newton.multipliers[1:] * row_scale[1:] / cost, newton.bound_multipliers * scale / cost
        box, ranges = self._scaled_bounds(x, newton.bounds, newton.row_bounds)
        with np.errstate(all="ignore"):
            report = self._ipopt(options, x, duals, bound_duals, box, ranges)
        return Outcome(*self._unscaled(x, duals, bound_duals), report, newton.bounds, newton.row_bounds)

    def _scaled_bounds(self, x: Array, bounds: Bounds, row_bounds: Bounds) -> tuple[Bounds, Bounds]:
        """Return the bounds of the variables, but for those that are far from `x`, and those of the constraints."""
        lower, upper = (side / self.functions.variable_scale for side in bounds)
        least, most = ((side / self.functions.row_scale)[1:] for side in row_bounds)
        return (np.where(x - lower > FAR, -np.inf, lower), np.where(upper - x > FAR, np.inf, upper)), (least, most)

    def _unscaled(self, x: Array, duals: Array, bound_duals: Array) -> tuple[Array, Array, Array, Array]:
        """Return the first four fields of an `Outcome`."""
        scale, row_scale = self.functions.variable_scale, self.functions.row_scale
        cost = row_scale[0]
        return x * scale, x, np.append(1, duals * cost / row_scale[1:]), bound_duals * cost / scale

    def _bound_duals(self, x: Array, duals: Array, bounds: Bounds) -> Array:
        """Return the multipliers of the bounds that the Lagrangian's gradient presses the variables against."""
        force = -np.nan_to_num(self.functions.lagrangian_gradient(x, duals))
        distance = np.where(force > 0, bounds[1] - x, x - bounds[0])
        return np.where(distance < np.minimum(np.abs(force), ACTIVE_DISTANCE), force, 0)
