"""Solve a reduced programme of any size by L-BFGS-B, within an augmented Lagrangian if it has constraints."""

from __future__ import annotations

import numpy as np

from ocp import tuning
from ocp.direct.single.programme import Point, ReducedProblem
from ocp.numerics.arrays import Array, finite
from ocp.record import Recorder

REDUCED_UPDATES = 40  # meshes; multiplier updates and iterations on each
REDUCED_ITERATIONS = 3000  # meshes; multiplier updates and iterations on each
REDUCED_MEMORY, REDUCED_PATIENCE = 12, 8  # pairs that L-BFGS-B keeps; iterations over which its gain is measured
REDUCED_GAIN = 0.03  # of the accuracy sought: a smaller gain ends a minimisation
REDUCED_PENALTY = 10  # a constraint's curvature in the augmented Lagrangian, over the objective's
REDUCED_PROBES = 6  # random directions along which the constraints' gradients are sized


class QuasiNewton:
    """Moves a problem's `point`. Each penalty is scaled by the length of its constraint's gradient."""

    def __init__(self, problem: ReducedProblem) -> None:
        self._problem, self._multipliers = problem, problem.point.weights
        self._moves, self._stiffening = self._probe(problem.point.variables), float(REDUCED_PENALTY)
        self._penalty = self._penalties()

    def _probe(self, variables: Array) -> Array:
        """Return the constraints' derivatives along some random directions."""
        if not self._problem.row_sizes.size:
            return np.empty((REDUCED_PROBES, 0))
        random, here, step = (
            np.random.default_rng(0),
            self._problem.shoot(variables).constraints,
            tuning.DIFFERENCE_STEP,
        )
        changes = [
            self._problem.shoot(variables + step * random.choice([-1, 1], len(variables))).constraints - here
            for _ in range(REDUCED_PROBES)
        ]
        return finite(np.array(changes) / step)

    def _penalties(self) -> Array:
        """Give each constraint a like curvature. A path row's active samples share theirs, as far as they agree."""
        count, lengths = (
            len(self._problem.form.integral) + len(self._problem.form.terminal.rows),
            (self._moves**2).mean(axis=0),
        )
        if self._problem.rows:
            moves = self._moves[:, count:].reshape(REDUCED_PROBES, -1, len(self._problem.rows))
            active = self._multipliers[count:].reshape(moves.shape[1:]) != 0
            together = ((moves * active).sum(axis=1) ** 2).mean(axis=0) / active.sum(axis=0).clip(1)
            alone = (moves**2).mean(axis=0)
            alone = np.where(
                active.any(axis=0), (alone * active).sum(axis=0) / active.sum(axis=0).clip(1), alone.max(axis=0)
            )
            lengths[count:] = np.tile(np.maximum(together, alone), len(active))
        least = (tuning.SMALLEST_BOUND_SHARE * self._problem.row_sizes) ** 2 / self._problem.form.nu
        return self._stiffening * self._problem.size / np.maximum(lengths, least)

    def solve(self, accuracy: float, feasibility: float, recorder: Recorder) -> bool:
        """Minimise to a relative `accuracy` and `feasibility`. Return whether both were reached."""
        last, budget = np.inf, recorder.iterations + REDUCED_ITERATIONS
        worth = 0.0
        for _ in range(REDUCED_UPDATES):
            gain = REDUCED_GAIN * max(accuracy, REDUCED_GAIN * worth)
            self._minimise(gain, budget - recorder.iterations, recorder)
            excess, weights = self._problem.excess() + self._problem.offsets, self._problem.point.weights
            breach = (excess / self._problem.row_sizes).max(initial=0)
            # What J may be off by, through breaches and through room under multipliers.
            settled, worth = worth <= accuracy, float(np.abs(weights * finite(excess)).sum() / self._problem.size)
            if settled and breach <= feasibility and worth <= accuracy:
                return True
            if recorder.iterations >= budget:
                break
            miss = max(breach / feasibility, worth / accuracy)
            if miss > max(1, last * tuning.STALLED):
                self._stiffening *= 2
            self._multipliers, last = weights, miss
            self._penalty = self._penalties()
        return False

    def _evaluate(self, variables: Array) -> tuple[float, Point]:
        problem, multipliers, penalty = self._problem, self._multipliers, self._penalty
        shot = problem.shoot(variables)
        weights = np.maximum(multipliers + penalty * (shot.constraints + problem.offsets - problem.limits[1]), 0)
        weights += np.minimum(multipliers + penalty * (shot.constraints - problem.offsets - problem.limits[0]), 0)
        merit = shot.objective + ((weights**2 - multipliers**2) / penalty).sum() / 2
        return merit / problem.size, problem.differentiate(variables, shot, weights)

    def _minimise(self, least_gain: float, most: int, recorder: Recorder) -> None:
        from scipy.optimize import Bounds, minimize

        least, best = self._evaluate(self._problem.point.variables)
        history = [least]

        def merit(trial: Array) -> tuple[float, Array]:
            nonlocal least, best
            value, point = (least, best) if np.array_equal(trial, best.variables) else self._evaluate(trial)
            if not np.isfinite(value):
                return history[0] + 1, np.zeros(len(trial))  # which makes the line search step back
            least, best = (value, point) if value < least else (least, best)
            return value, point.gradient

        def watch(_: Array) -> None:
            recorder.iterations += 1
            history.append(least)
            # The longer convergence has taken, the slower it is, and the further back a gain must be measured.
            back = max(REDUCED_PATIENCE, len(history) // 4)
            if len(history) > back and history[-1 - back] - history[-1] < least_gain:
                raise StopIteration

        options = {"maxiter": max(most, 1), "maxcor": REDUCED_MEMORY, "ftol": 0, "gtol": 0}
        bounds = Bounds(*self._problem.bounds)
        minimize(merit, best.variables, jac=True, method="L-BFGS-B", bounds=bounds, callback=watch, options=options)
        self._problem.point = best
