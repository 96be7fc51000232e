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


@dataclass(frozen=True, eq=False)
class Outcome:
    """Where an optimiser stopped, unscaled but for `scaled`. Row 0 of `multipliers` is the objective's weight, 1."""

    variables: Array
    scaled: Array
    multipliers: Array
    bound_multipliers: Array
    report: Report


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
        bounds: tuple[Array, Array],
        row_bounds: tuple[Array, Array],
        newton_bounds: Array | None,
    ) -> Outcome:
        """Solve from `start`, and from `multipliers` if there are any. All arguments are unscaled.

        With `newton_bounds`, Newton's method is tried before IPOPT. They index the bounds that may be active.
        """
        functions = self.functions
        scale, row_scale, cost = functions.variable_scale, functions.row_scale[1:], functions.row_scale[0]
        bounds = bounds[0] / scale, bounds[1] / scale
        row_bounds = row_bounds[0][1:] / row_scale, row_bounds[1][1:] / row_scale
        x = np.clip(start / scale, *bounds)
        bounds = np.where(x - bounds[0] > FAR, -np.inf, bounds[0]), np.where(bounds[1] - x > FAR, np.inf, bounds[1])
        duals = np.zeros(len(row_scale)) if multipliers is None else multipliers[1:] * row_scale / cost
        self._bounds, found = (bounds, row_bounds), None
        with np.errstate(all="ignore"):
            if newton_bounds is not None:
                found = self._newton(x, duals, bounds, row_bounds, newton_bounds, min(options["tol"], NEWTON_ACCURACY))
            if found is None:
                bound_duals = np.zeros(len(x)) if multipliers is None else self._bound_duals(x, duals, bounds)
                report = self._ipopt(options, x, duals, bound_duals, bounds, row_bounds)
            else:
                x, duals, bound_duals, steps = found
                report = Report("newton", "Solve_Succeeded", steps)
        return self._outcome(x, duals, bound_duals, report)

    def finish(self, options: dict[str, Any], newton: Outcome) -> Outcome:
        """Run IPOPT from the very point and multipliers at which the last `solve` ended."""
        scale, row_scale = self.functions.variable_scale, self.functions.row_scale
        cost, x = row_scale[0], newton.scaled.copy()
        duals, bound_duals = newton.multipliers[1:] * row_scale[1:] / cost, newton.bound_multipliers * scale / cost
        with np.errstate(all="ignore"):
            report = self._ipopt(options, x, duals, bound_duals, *self._bounds)
        return self._outcome(x, duals, bound_duals, report)

    def _outcome(self, x: Array, duals: Array, bound_duals: Array, report: Report) -> Outcome:
        scale, row_scale = self.functions.variable_scale, self.functions.row_scale
        cost = row_scale[0]
        return Outcome(x * scale, x, np.append(1, duals * cost / row_scale[1:]), bound_duals * cost / scale, report)

    def _bound_duals(self, x: Array, duals: Array, bounds: tuple[Array, Array]) -> Array:
        """Return the multipliers of the bounds that the Lagrangian's gradient presses the variables against."""
        force = -np.nan_to_num(self.functions.lagrangian_gradient(x, duals))
        distance = np.where(force > 0, bounds[1] - x, x - bounds[0])
        return np.where(distance < np.minimum(np.abs(force), ACTIVE_DISTANCE), force, 0)
