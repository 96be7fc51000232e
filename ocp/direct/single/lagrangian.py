"""Meet a single-shooting programme's constraints by an augmented Lagrangian (Nocedal and Wright 2006, section 17.4).

For ``lower <= c <= upper``, with a multiplier m and a penalty r, L-BFGS-B minimises::

    J + (w**2 - m**2) / (2 r),    w = max(m + r (c - upper), 0) + min(m + r (c - lower), 0)

and w is the next multiplier (Rockafellar 1973). The gradient is that of ``J + w c``: one reverse pass, however many
constraints there are.
"""

from __future__ import annotations

import numpy as np

from ocp import tuning
from ocp.direct.single.lbfgsb import Trial, minimise
from ocp.direct.single.programme import Point, Programme
from ocp.numerics.arrays import Array, finite
from ocp.record import Recorder

MOST_UPDATES, MOST_ITERATIONS = 40, 3000  # of the multipliers, and of L-BFGS-B in all, on one mesh
MEMORY = 12  # pairs that L-BFGS-B keeps
PATIENCE = 8  # the fewest iterations over which its gain is measured
LEAST_GAIN = 0.03  # of the accuracy sought: a smaller gain ends a minimisation
FIRST_STIFFNESS = 10  # a constraint's curvature in the augmented Lagrangian, over the objective's
PROBES, PROBE_STEP = 6, 1e-7  # random directions along which the constraints' gradients are sized, and how far
STALLED = 0.9  # a violation that stays above this share of the last one is not going away


def penalised(over_lower: Array, over_upper: Array, multipliers: Array, penalties: Array) -> tuple[float, Array]:
    """Return what the constraints add to the objective, and the next multipliers."""
    following = np.maximum(multipliers + penalties * over_upper, 0)
    following += np.minimum(multipliers + penalties * over_lower, 0)
    return float(((following**2 - multipliers**2) / penalties).sum() / 2), following


class AugmentedLagrangian:
    """Solves a programme of any size from a `point`. Each penalty is scaled by its constraint's gradient."""

    name = "l-bfgs-b"

    def __init__(self, programme: Programme, point: Point) -> None:
        self._programme, self.point, self._multipliers = programme, point, point.weights
        self._slopes, self._stiffness = self._probe(point.variables), float(FIRST_STIFFNESS)
        self._penalties = self._balanced_penalties()

    def _probe(self, variables: Array) -> Array:
        """Return the constraints' derivatives along some random directions."""
        programme, random = self._programme, np.random.default_rng(0)
        if not programme.row_sizes.size:
            return np.empty((PROBES, 0))
        here = programme.shoot(variables).constraints
        moved = [variables + PROBE_STEP * random.choice([-1, 1], len(variables)) for _ in range(PROBES)]
        changes = [programme.shoot(item, clipped=False).constraints - here for item in moved]
        return finite(np.array(changes) / PROBE_STEP)

    def _balanced_penalties(self) -> Array:
        """Give each constraint a like curvature. A path row's active samples share theirs, as far as they agree."""
        programme, ends = self._programme, self._programme.ends
        squares = (self._slopes**2).mean(axis=0)
        if programme.rows:
            slopes = self._slopes[:, ends:].reshape(PROBES, -1, len(programme.rows))
            active = self._multipliers[ends:].reshape(slopes.shape[1:]) != 0
            count, each = active.sum(axis=0).clip(1), (slopes**2).mean(axis=0)
            together = ((slopes * active).sum(axis=1) ** 2).mean(axis=0) / count
            alone = np.where(active.any(axis=0), (each * active).sum(axis=0) / count, each.max(axis=0))
            squares[ends:] = np.tile(np.maximum(together, alone), len(active))
        least = (tuning.SMALLEST_BOUND_SHARE * programme.row_sizes) ** 2 / programme.form.nu
        return self._stiffness * programme.size / np.maximum(squares, least)

    def solve(self, accuracy: float, feasibility: float, recorder: Recorder) -> bool:
        """Minimise to a relative `accuracy` and `feasibility`. Return whether both were reached."""
        programme, last_iteration = self._programme, recorder.iterations + MOST_ITERATIONS
        last_miss, worth = np.inf, 0.0
        for _ in range(MOST_UPDATES):
            was_accurate = worth <= accuracy
            self._minimise(LEAST_GAIN * max(accuracy, LEAST_GAIN * worth), last_iteration, recorder)
            excess = programme.excess(self.point.shot) + programme.offsets
            breach = (excess / programme.row_sizes).max(initial=0)
            # What J may be off by, through breaches and through room under multipliers.
            worth = float(np.abs(self.point.weights * finite(excess)).sum() / programme.size)
            if was_accurate and breach <= feasibility and worth <= accuracy:
                return True
            if recorder.iterations >= last_iteration:
                break
            miss = max(breach / feasibility, worth / accuracy)
            if miss > max(1, STALLED * last_miss):
                self._stiffness *= 2
            self._multipliers, last_miss = self.point.weights, miss
            self._penalties = self._balanced_penalties()
        return False

    def _evaluate(self, variables: Array) -> Trial:
        programme = self._programme
        shot, (lower, upper) = programme.shoot(variables), programme.limits
        over_lower = shot.constraints - programme.offsets - lower
        over_upper = shot.constraints + programme.offsets - upper
        added, weights = penalised(over_lower, over_upper, self._multipliers, self._penalties)
        point = programme.differentiate(variables, shot, weights)
        return Trial((shot.objective + added) / programme.size, point.gradient, point)

    def _minimise(self, least_gain: float, last_iteration: int, recorder: Recorder) -> None:
        def has_stalled(history: list[float], _: Trial) -> bool:
            recorder.iterations += 1
            # The longer convergence has taken, the slower it is, and the further back a gain must be measured.
            back = max(PATIENCE, len(history) // 4)
            return len(history) > back and history[-1 - back] - history[-1] < least_gain

        start, bounds, left = (
            self.point.variables,
            self._programme.variables.bounds,
            last_iteration - recorder.iterations,
        )
        self.point = minimise(self._evaluate, start, bounds, has_stalled, iterations=left, memory=MEMORY).point
