"""Drive the sweep to its fixed point on one mesh.

The textbook update averages the old controls with the law, and oscillates when controls are cheap or the horizon is
long. Here a step must lower the objective to count, and failed steps add a proximal term, the damping d, to the law::

    G(u) = argmin over v of H(v) + d/2 (v - u)**2

which turns it by degrees into a projected gradient step. Anderson acceleration extrapolates these updates. With the
residuals ``r = G(u) - u``, and the differences dG and dr between successive ones::

    u <- G(u) - dG c,   where c minimises |r - dr c|

in the norm of the integral over time (Anderson, J. ACM 12, 1965).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ocp import tuning
from ocp.errors import SolveError
from ocp.indirect.passes import Forward, Grid, Pass
from ocp.numerics.arrays import Array
from ocp.record import Recorder

MOST_SWEEPS = 1500  # in one call of `converge`
MOST_LINEAR_SWEEPS = 300  # if there are linear controls: by then a singular arc shows
SWEEP_PATIENCE = 150  # in so many sweeps the gap must halve, or the merit fall enough
SWEEP_PROGRESS = 0.1  # of the gap: a fall in the merit that is enough
FURTHEST_LAW = 1000  # spans of a control: the gap counts a law no further off, since an unbounded one may be infinite
MERIT_NOISE = 1e-4  # relative: a smaller rise in the merit may be discretisation error
ANDERSON_MEMORY = 12  # earlier updates that are combined with the latest
ANDERSON_RIDGE = 1e-10  # relative, on the diagonal of the normal equations: the residuals are nearly dependent

# The damping, in units of the objective over the horizon and a control's span squared.
LEAST_DAMPING = 1e-6  # linear controls always need some
SLIGHT_DAMPING = 1e-4  # from here it drops straight to its least
MOST_DAMPING = 1e14  # if steps still fail beyond this, none will help
DAMPING_RISE = 4  # its factor after a failed step
DAMPING_FALL = 3  # its divisor after a streak of good steps
DAMPING_STREAK = 8  # good steps in such a streak


@dataclass(frozen=True, eq=False)
class Budgets:
    """The augmented Lagrangian of the integral constraints (Bertsekas 1982).

    An integral g with the multiplier m and the penalty c adds ``(n**2 - m**2) / (2 c)`` to the objective. Its next
    multiplier is ``n = c (s - clip(s, lower, upper))``, where ``s = g + m/c``.
    """

    lower: Array
    upper: Array
    multipliers: Array
    penalty: Array

    def merit(self, forward: Forward) -> tuple[float, Array]:
        """Return the merit of a forward pass, and the multipliers that it implies."""
        if not self.multipliers.size:
            return forward.objective, self.multipliers
        shifted = forward.totals[:, 1:].sum(axis=0) + self.multipliers / self.penalty
        multipliers = self.penalty * (shifted - np.clip(shifted, self.lower, self.upper))
        return forward.objective + float(((multipliers**2 - self.multipliers**2) / self.penalty).sum() / 2), multipliers


@dataclass(frozen=True, eq=False)
class Sweep:
    """One forward and one backward pass. `gap` is the integral of ``|dH/du * (u - law)|``, which is 0 at an optimum."""

    forward: Forward
    costates: Pass
    multipliers: Array
    merit: float
    gap: float
    law: Callable[[Array], Array]
    update: Array


class Iteration:
    """The accelerated fixed-point iteration. Its damping carries over from one mesh to the next.

    `size` is that of the objective, and `spans` are those of the controls. A solve may take the `most` sweeps in all.
    """

    def __init__(self, recorder: Recorder, size: float, spans: Array, always_damped: bool, most: float) -> None:
        self._most = most
        self.size, self.spans, self._recorder = size, spans, recorder
        self._least_damping = LEAST_DAMPING if always_damped else 0.0
        self._damping = 1.0 if always_damped else 0.0

    def damping(self, grid: Grid) -> Array:
        """Return the present damping on each control."""
        return self._damping * self.size / grid.nodes[-1] / self.spans**2

    def _sweep(self, grid: Grid, forward: Forward, budgets: Budgets) -> Sweep:
        if self._recorder.iterations >= self._most:
            raise SolveError(f"The sweep had not converged after {self._most:,} sweeps.")
        self._recorder.iterations += 1
        merit, multipliers = budgets.merit(forward)
        costates = grid.backward(forward, multipliers)
        gradients, law = grid.gradients(forward, costates, multipliers)
        best = law(0 * self.spans)
        distances = np.minimum(np.abs(forward.controls - best), FURTHEST_LAW * self.spans)
        gap = float((np.abs(gradients) * distances * grid.weights).sum())
        update = law(self.damping(grid)) if self._damping else best
        return Sweep(forward, costates, multipliers, merit, gap if np.isfinite(gap) else np.inf, law, update)

    def converge(
        self,
        grid: Grid,
        controls: Array,
        budgets: Budgets,
        tolerance: float,
        trust_radius: float,
        may_stop: Callable[[Sweep], bool],
    ) -> Sweep:
        """Iterate until the gap is within `tolerance` of the objective's size, no step helps, or it `may_stop`.

        No step moves a control by more than `trust_radius` times its span.
        """
        current = self._sweep(grid, grid.forward(np.clip(controls, *grid.bounds)), budgets)
        metric = np.sqrt(grid.weights) / self.spans
        updates: list[Array] = []
        residuals: list[Array] = []
        streak = 0
        least_gap = current.gap
        earlier_merit, earlier_gap = current.merit, current.gap

        def attempt(target: Array) -> Sweep | None:
            if trust_radius < np.inf:
                reach = trust_radius * self.spans
                target = np.clip(target, current.forward.controls - reach, current.forward.controls + reach)
            return self._accepted(grid, current, target, budgets, least_gap)

        for count in range(1, MOST_LINEAR_SWEEPS if self._least_damping else MOST_SWEEPS):
            if count % SWEEP_PATIENCE == 0:
                if least_gap > earlier_gap / 2 and current.merit > earlier_merit - SWEEP_PROGRESS * least_gap:
                    break
                earlier_merit, earlier_gap = current.merit, least_gap
            if current.gap <= tolerance * self.size or not np.isfinite(current.merit) or may_stop(current):
                break
            updates, residuals = updates[-ANDERSON_MEMORY:], residuals[-ANDERSON_MEMORY:]
            updates.append(current.update.ravel())
            residuals.append(((current.update - current.forward.controls) * metric).ravel())
            extrapolated = _anderson(updates, residuals).reshape(controls.shape)
            following = attempt(np.clip(extrapolated, *grid.bounds))
            if following is None and len(updates) > 1:
                following = attempt(current.update)
                updates, residuals = updates[-1:], residuals[-1:]
            if following is None:
                if self._damping > MOST_DAMPING:
                    self._damping = 1.0
                    break
                self._damping = max(DAMPING_RISE * self._damping, 1 / DAMPING_RISE)
                streak = 0
            else:
                current = following
                streak += 1
                least_gap = min(least_gap, current.gap)
                self.size = max(abs(current.forward.objective), tuning.CANCELLED_SHARE * self.size)
                if not self._damping or streak % DAMPING_STREAK:
                    continue
                self._damping = self._damping / DAMPING_FALL if self._damping > SLIGHT_DAMPING else self._least_damping
            # Another damping is another map, of which the earlier updates say nothing.
            current = replace(current, update=current.law(self.damping(grid)))
            updates, residuals = [], []
        return current

    def _accepted(
        self, grid: Grid, current: Sweep, controls: Array, budgets: Budgets, least_gap: float
    ) -> Sweep | None:
        """Accept a step that lowers the merit or, once that is lost in the discretisation error, the gap."""
        forward = grid.forward(controls)
        rise = budgets.merit(forward)[0] - current.merit
        if not rise < MERIT_NOISE * self.size:
            return None
        following = self._sweep(grid, forward, budgets)
        return following if np.isfinite(following.gap) and (rise < 0 or following.gap < least_gap) else None


def _anderson(updates: list[Array], residuals: list[Array]) -> Array:
    """Combine past updates so that their combined residual is least."""
    if len(updates) == 1 or not np.isfinite(residuals[-1]).all():
        return updates[-1]
    changes = np.diff(residuals, axis=0)
    gram = changes @ changes.T
    ridge = np.diag(ANDERSON_RIDGE * gram.diagonal() + tuning.SMALLEST_VALUE)
    mix = np.linalg.solve(gram + ridge, changes @ residuals[-1])
    return updates[-1] - mix @ np.diff(updates, axis=0)
