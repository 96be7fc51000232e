"""Drive the sweep to its fixed point on one mesh.

The textbook update averages the old controls with the law, and oscillates when controls are cheap or the horizon is
long. Here Anderson's method extrapolates the updates, a step must lower the objective to count, and failed steps add
drag to the law, which turns it by degrees into a projected gradient step.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ocp.indirect.passes import Forward, Grid, Pass
from ocp.numerics.arrays import Array
from ocp.results.assembly import Work

_MEMORY = 12
_MOST_SWEEPS = 1500  # a fifth of it for linear controls: by then a singular arc shows
_PATIENCE = 150  # sweeps in which the gap must halve, or the objective fall by a fair part of it
_MOST_DRAG = 1e14


@dataclass(frozen=True, eq=False)
class Budgets:
    """The augmented Lagrangian of the integral constraints."""

    lower: Array
    upper: Array
    prices: Array
    stiffness: Array

    def priced(self, forward: Forward) -> tuple[float, Array]:
        """Return the merit of a forward pass, and the prices that it implies."""
        if not self.prices.size:
            return forward.objective, self.prices
        shifted = forward.totals[:, 1:].sum(axis=0) + self.prices / self.stiffness
        prices = self.stiffness * (shifted - np.clip(shifted, self.lower, self.upper))
        return forward.objective + float(((prices**2 - self.prices**2) / self.stiffness).sum() / 2), prices


@dataclass(frozen=True, eq=False)
class Sweep:
    """One forward and one backward pass. `gap` is the integral of ``dH/du * (u - law)``, which is 0 at an optimum."""

    forward: Forward
    costates: Pass
    prices: Array
    merit: float
    gap: float
    law: Callable[[Array], Array]
    update: Array


class Iteration:
    """The accelerated fixed-point iteration. Its drag carries over from one mesh to the next.

    `size` is that of the objective, and `spans` are those of the controls.
    """

    def __init__(self, work: Work, size: float, spans: Array, always_drag: bool) -> None:
        self.size, self.spans, self._work = size, spans, work
        self._least_drag = 1e-6 if always_drag else 0.0
        self._drag = 1.0 if always_drag else 0.0

    def drag(self, grid: Grid) -> Array:
        """Return the present drag on each control."""
        return self._drag * self.size / grid.nodes[-1] / self.spans**2

    def _sweep(self, grid: Grid, forward: Forward, budgets: Budgets) -> Sweep:
        self._work.iterations += 1
        merit, prices = budgets.priced(forward)
        costates = grid.backward(forward, prices)
        slopes, law = grid.slopes(forward, costates, prices)
        best = law(0 * self.spans)
        gap = float(
            (np.abs(slopes) * np.minimum(np.abs(forward.controls - best), 1e3 * self.spans) * grid.weights).sum()
        )
        return Sweep(
            forward,
            costates,
            prices,
            merit,
            gap if np.isfinite(gap) else np.inf,
            law,
            law(self.drag(grid)) if self._drag else best,
        )

    def converge(self, grid: Grid, controls: Array, budgets: Budgets, tolerance: float, stride: float) -> Sweep:
        """Iterate until the gap is within `tolerance` of the objective's size, or no step helps.

        No step moves a control by more than `stride` times its span.
        """
        current = self._sweep(grid, grid.forward(np.clip(controls, *grid.bounds)), budgets)
        metric = np.sqrt(grid.weights) / self.spans
        updates: list[Array] = []
        residuals: list[Array] = []
        streak, least_gap = 0, current.gap
        milestone = current.merit, current.gap

        def attempt(target: Array) -> Sweep | None:
            if stride < np.inf:
                target = np.clip(target, *(current.forward.controls + way * stride * self.spans for way in (-1, 1)))
            return self._accepted(grid, current, target, budgets, least_gap)

        for count in range(1, _MOST_SWEEPS // (5 if self._least_drag else 1)):
            if count % _PATIENCE == 0:
                if least_gap > milestone[1] / 2 and current.merit > milestone[0] - 0.1 * least_gap:
                    break
                milestone = current.merit, least_gap
            if current.gap <= tolerance * self.size or not np.isfinite(current.merit) or self._work.expired:
                break
            updates, residuals = updates[-_MEMORY:], residuals[-_MEMORY:]
            updates.append(current.update.ravel())
            residuals.append(((current.update - current.forward.controls) * metric).ravel())
            trial = np.clip(_anderson(updates, residuals).reshape(controls.shape), *grid.bounds)
            if (following := attempt(trial)) is None and len(updates) > 1:
                following = attempt(current.update)
                updates, residuals = updates[-1:], residuals[-1:]
            if following is None:
                if self._drag > _MOST_DRAG:
                    self._drag = 1.0
                    break
                self._drag, streak = max(4 * self._drag, 0.25), 0
            else:
                current, streak, least_gap = following, streak + 1, min(least_gap, following.gap)
                self.size = max(abs(current.forward.objective), 1e-3 * self.size)
                if not self._drag or streak % 8:
                    continue
                self._drag = self._drag / 3 if self._drag > 1e-4 else self._least_drag
            current, updates, residuals = replace(current, update=current.law(self.drag(grid))), [], []
        return current

    def _accepted(
        self, grid: Grid, current: Sweep, controls: Array, budgets: Budgets, least_gap: float
    ) -> Sweep | None:
        """Accept a step that lowers the merit or, once that is lost in the discretisation error, the gap."""
        forward = grid.forward(controls)
        rise = budgets.priced(forward)[0] - current.merit
        if not rise < 1e-4 * self.size:
            return None
        following = self._sweep(grid, forward, budgets)
        return following if np.isfinite(following.gap) and (rise < 0 or following.gap < least_gap) else None


def _anderson(updates: list[Array], residuals: list[Array]) -> Array:
    """Combine past updates so that their combined residual is least."""
    if len(updates) == 1 or not np.isfinite(residuals[-1]).all():
        return updates[-1]
    changes = np.diff(residuals, axis=0)
    gram = changes @ changes.T
    mix = np.linalg.solve(gram + np.diag(1e-10 * gram.diagonal() + 1e-300), changes @ residuals[-1])
    return updates[-1] - mix @ np.diff(updates, axis=0)
