"""Profile-likelihood intervals for any function of the estimated values.

The profile of a function q is ``P(v) = max l(p) where q(p) = v``, for the log-likelihood l. The interval holds the v
whose deviance ``2 (max l - P(v))`` is within the quantile of chi-squared with one degree of freedom (Venzon and
Moolgavkar, Appl. Stat. 37, 1988).

A maximum of ``l(p) - w/2 (q(p) - target)**2`` lies exactly on that profile, whatever the weight w of the pull. So each
end is found by moving the target until the deviance is right.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats

from ocp.errors import ModelError
from ocp.fitting.likelihood import Evaluation, Likelihood
from ocp.fitting.scoring import maximise, newton_step, pressed
from ocp.numerics.arrays import Array

PROFILE_STIFFNESS = 20  # the pull's weight, over the information on the function
PROFILE_ROUNDS = 40  # the most targets tried for one end
PROFILE_ERROR = 2e-4  # allowed in the root of the deviance
LINEAR_SHARE = 1e-3  # of the estimate: below this, the function's scale is no logarithm
SLOPE_STEP = 1e-7**0.75  # in coordinates, of central differences; near the cube root of the rounding error
STUCK_SHARE = 1e-3  # a function that follows its target by less than this share is stopped by the bounds
LEAST_ROOT = 1e-9  # stands in for a root of the deviance of 0, as a divisor
PRESSING_SCORE = 0.02  # the squared score over the information, above which a bound holds an estimate back


def covariance(likelihood: Likelihood, best: Evaluation) -> Array:
    """Return the inverse of the information, with that of a uniform spread within the bounds added."""
    box = likelihood.coordinates
    return np.linalg.inv(best.information + np.diag(12 / (box.upper - box.lower) ** 2))


class Profile:
    """The profile of a `function` of the coordinates."""

    def __init__(self, likelihood: Likelihood, best: Evaluation, function: Callable[[Array], float]) -> None:
        self._likelihood, self._best, self._box = likelihood, likelihood(best.point) or best, likelihood.coordinates
        self._raw, estimate = function, function(best.point)
        if not math.isfinite(estimate):
            raise ModelError("That quantity is not finite at the estimates.")
        # asinh keeps the pull even over orders of magnitude.
        self._unit = LINEAR_SHARE * abs(estimate) or 1.0
        slopes = self._slopes(best.point)
        self._deviation = math.sqrt(slopes @ covariance(likelihood, best) @ slopes)
        if self._deviation > 1:  # the estimate is near zero for its spread, which then sets the unit
            self._unit = self._deviation * math.hypot(estimate, self._unit)
            self._deviation = 1 / math.hypot(1, estimate / self._unit)
        self.estimate = estimate

    def _function(self, point: Array) -> float:
        return math.asinh(self._raw(point) / self._unit)

    def _slopes(self, point: Array) -> Array:
        steps = SLOPE_STEP * np.eye(len(point))
        lows, highs = np.clip([point - steps, point + steps], self._box.lower, self._box.upper)
        changes = [self._function(high) - self._function(low) for low, high in zip(lows, highs, strict=True)]
        return np.array(changes) / np.diag(highs - lows)

    def _pulled(self, target: float, weight: float, point: Array) -> Evaluation | None:
        if (found := self._likelihood(point)) is None:
            return None
        miss, slopes = self._function(point) - target, self._slopes(point)
        if not np.isfinite(miss + slopes.sum()):
            return None
        return replace(
            found,
            value=found.value - weight * miss**2 / 2,
            gradient=found.gradient - weight * miss * slopes,
            information=found.information + weight * np.outer(slopes, slopes),
        )

    def end(self, side: int, level: float) -> float:
        """Return the interval's lower end if `side` is -1, or its upper end if 1."""
        if not self._deviation:
            return self.estimate
        wanted, centre = math.sqrt(stats.chi2.ppf(level, 1)), self._function(self._best.point)
        weight = PROFILE_STIFFNESS / self._deviation**2
        inner, outer, point = _Probe(0, 0, centre), None, self._best.point
        reach = wanted * self._deviation
        for _ in range(PROFILE_ROUNDS):
            target = centre + side * reach
            found = maximise(partial(self._pulled, target, weight), point, self._box)
            if found is None:
                break
            reached, own = self._function(found.point), sum(item.log_likelihood for item in found.scored)
            probe = _Probe(reach, math.sqrt(2 * max(self._best.value - own, 0)), reached)
            if abs(probe.root - wanted) < PROFILE_ERROR:
                return side * math.inf if self._is_owed_to_bounds(found, probe) else self._raw(found.point)
            if probe.root > wanted:
                outer = probe
            elif outer is None and side * (reached - inner.value) < STUCK_SHARE * (reach - inner.reach):
                break  # the bounds stop it
            else:
                inner, point = probe, found.point
            if outer is None:
                reach *= min(wanted / max(probe.root, LEAST_ROOT), 2)
            elif outer.reach - inner.reach < PROFILE_ERROR**2 * reach:  # the profile jumps here
                return self._unit * math.sinh(outer.value)
            else:
                share = (wanted - inner.root) / (outer.root - inner.root)
                reach = inner.reach + np.clip(share, 0.02, 0.98) * (outer.reach - inner.reach)
        return side * math.inf if outer is None else self._unit * math.sinh(outer.value)

    def _is_owed_to_bounds(self, found: Evaluation, probe: _Probe) -> bool:
        """Tell whether most of the fall in likelihood would go if the bounds that the profile has met were lifted."""
        best = self._best  # a bound that holds the estimate itself back stays
        free = ~pressed(
            best, self._box, best.gradient * (best.gradient**2 > PRESSING_SCORE * np.diag(best.information))
        )
        if not (free & pressed(found, self._box, found.gradient)).any():
            return False
        held = self._pulled(probe.value, PROFILE_STIFFNESS**3 / self._deviation**2, found.point)
        return held is not None and bool(held.gradient @ newton_step(held, free) > probe.root**2 / 2)


class _Probe(NamedTuple):
    """How far the target was from the estimate, the root of the deviance, and the function's value."""

    reach: float
    root: float
    value: float
