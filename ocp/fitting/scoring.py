"""Maximise a likelihood within bounds by Fisher scoring, damped as Levenberg and Marquardt damp least squares.

With the gradient g, the Fisher information F and a damping d, a step s solves ``(F + d I) s = g`` in the coordinates
that no bound holds back. The damping rises if the step gains little of the ``g.s - s.F.s/2`` that it promised, and
falls if it gains most (Osborne, Int. Stat. Rev. 60, 1992; Marquardt, J. SIAM 11, 1963).

SciPy's least squares does not take a count distribution, and its quasi-Newton methods discard the information matrix
that the derivatives give for nothing.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ocp import tuning
from ocp.fitting.coordinates import Coordinates
from ocp.fitting.likelihood import Evaluation
from ocp.numerics.arrays import Array

FIT_ITERATIONS = 200  # the most of one climb
FIT_GAIN = 1e-8  # in the log-likelihood: a climb stops when less is left to gain
FIT_LONGEST_STEP = 1.0  # in any coordinate; a factor of e in a positive value
FIRST_DAMPING = 1e-2  # the least that is tried to shorten a longer step
LEAST_FIT_DAMPING = 1e-7  # is always added, since the data may say nothing about some direction
RIDGE = 1e-12  # relative, on the information's diagonal: keeps a large matrix regular under rounding


def newton_step(found: Evaluation, free: Array, damping: float = 0.0) -> Array:
    """Return the step in the `free` coordinates."""
    step, matrix = np.zeros(len(free)), found.information[np.ix_(free, free)]
    ridge = damping + LEAST_FIT_DAMPING + RIDGE * np.diag(matrix)
    step[free] = np.linalg.solve(matrix + np.diag(ridge), found.gradient[free])
    return step


def pressed(found: Evaluation, box: Coordinates, direction: Array) -> Array:
    """Tell which coordinates are on a bound that a `direction` would cross."""
    return ((found.point <= box.lower) & (direction < 0)) | ((found.point >= box.upper) & (direction > 0))


def maximise(
    evaluate: Callable[[Array], Evaluation | None], start: Array, box: Coordinates, least_gain: float = FIT_GAIN
) -> Evaluation | None:
    """Return the local maximum that `start` leads to; ``None`` if it cannot be evaluated there."""
    if (best := evaluate(start)) is None:
        return None
    damping = 0.0
    for _ in range(FIT_ITERATIONS):
        free = ~pressed(best, box, best.gradient)
        step = newton_step(best, free, damping)
        if (blocked := free & pressed(best, box, step)).any():
            free = free & ~blocked
            step = newton_step(best, free, damping)
        while np.abs(step).max() > FIT_LONGEST_STEP:
            damping = max(4 * damping, FIRST_DAMPING)
            step = newton_step(best, free, damping)
        if best.gradient @ step < 2 * least_gain:
            break
        point = np.clip(best.point + step, box.lower, box.upper)
        step = point - best.point
        promised = best.gradient @ step - step @ best.information @ step / 2
        trial = evaluate(point) if promised > 0 else None
        share = -1.0 if trial is None else (trial.value - best.value) / promised
        if share < 0.25:  # damp by at least the curvature along this step, which halves it
            along = step @ best.information @ step / max(step @ step, tuning.SMALLEST_VALUE)
            damping = max(4 * damping, along / 2, LEAST_FIT_DAMPING)
        elif share > 0.6:
            damping /= 8
        best = trial if trial is not None and share > 0 else best
    return best
