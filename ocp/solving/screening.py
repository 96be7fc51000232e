"""Search a few decided values by simulation in all of many scenarios.

A few scenarios stand for all only near one policy, and poorly where J has corners, as a mean of peaks does. With no
control to choose, every scenario can judge each point instead. A Sobol sequence covers the box, and then boxes about
the best point so far, which shrink whenever that lies well inside.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp import tuning
from ocp.canonical.form import Canonical
from ocp.numerics.arrays import Array
from ocp.results.judging import JUDGING_TOL, Judge, at_confidence, relative_breaches
from ocp.results.policies import Followed

MOST_VALUES = 3
FIRST_POINTS, LATER_POINTS = 16, 4  # times 2 to the power of the number of values
FIRST_TOL = 1e-4  # of the runs, while the box is wider than the root of that
SHRINKING, LEAST_WIDTH, MOST_ROUNDS = 0.4, 1e-4, 25  # of the box about the best point, relative to the whole


def can_screen(form: Canonical) -> bool:
    """Tell whether all that is to be chosen is a few values between bounds."""
    bounds = list(form.problem.spec.decided.values())
    has_control = (form.controls.lower < form.controls.upper).any()
    return bool(0 < len(bounds) <= MOST_VALUES and np.isfinite(bounds).all() and not (has_control or form.is_free))


def screened(form: Canonical, policy: Followed) -> Followed:
    """Return a `policy` with the decided values that breach least, and of those cost least."""
    from scipy.stats import qmc

    scenarios, decided = form.problem.spec.scenarios, form.problem.spec.decided
    assert scenarios is not None
    (lower, upper), size = np.transpose(list(decided.values())), len(decided)

    def policy_at(shares: Array) -> Followed:
        return replace(policy, decided=dict(zip(decided, (lower + shares * (upper - lower)).tolist(), strict=True)))

    def best_of(points: Array, tol: float) -> Array:
        runs = Judge(form, list(map(policy_at, points))).runs(tol)
        costs, breaches = (
            np.nan_to_num(item, nan=tuning.DIVERGED**2).reshape(len(points), -1)
            for item in (runs.objective, relative_breaches(runs, policy.tol))
        )
        return np.asarray(points[np.lexsort([scenarios.measures(costs.T), at_confidence(scenarios, breaches)])[0]])

    sequence = qmc.Sobol(size, rng=0)
    best, width = best_of(sequence.random(FIRST_POINTS * 2**size), FIRST_TOL), (FIRST_POINTS * 2**size) ** (-1 / size)
    for _ in range(MOST_ROUNDS):
        steps = width * (2 * sequence.random(LATER_POINTS * 2**size) - 1)
        found = best_of(
            np.vstack([best, (best + steps).clip(0, 1)]), FIRST_TOL if width**2 > FIRST_TOL else JUDGING_TOL
        )
        width *= SHRINKING if np.abs(found - best).max() < (1 - SHRINKING) * width else 1
        best = found
        if width < LEAST_WIDTH:
            break
    return policy_at(best)
