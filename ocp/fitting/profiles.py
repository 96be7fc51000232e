"""Profile-likelihood intervals for any function of the estimated values.

The profile of a function q is ``P(v) = max l(p) where q(p) = v``, for the log-likelihood l. The interval holds the v
whose deviance ``2 (max l - P(v))`` is within the quantile of chi-squared with one degree of freedom (Venzon and
Moolgavkar, Appl. Stat. 37, 1988).

A maximum of ``l(p) - w/2 (q(p) - target)**2`` lies exactly on that profile, whatever the weight w of the pull. So each
end is found by moving the target until the deviance is right.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats

from ocp.errors import ModelError, SolveError
from ocp.fitting.likelihood import Evaluation, Likelihood
from ocp.fitting.notes import SAME_LIKELIHOOD, UNDETERMINED
from ocp.fitting.quantities import Quantity
from ocp.fitting.scoring import maximise, newton_step, pressed
from ocp.numerics.arrays import Array

PROFILE_STIFFNESS = 20  # the pull's weight, over the information on the function
PROFILE_ROUNDS = 40  # the most targets tried for one end
PROFILE_ERROR = 2e-4  # allowed in the root of the deviance
LINEAR_SHARE = 1e-3  # of the estimate: below this, the function's scale is no logarithm
STUCK_SHARE = 1e-3  # a function that follows its target by less than this share is stopped by the bounds
LEAST_MOVE = 0.01  # of the reach: a climb may not follow a smaller move of its target, and is not stuck for that
LEAST_ROOT = 1e-9  # stands in for a root of the deviance of 0, as a divisor
PROFILE_GAIN = 1e-7  # in the log-likelihood: a climb to the profile stops when less is left to gain
STEPS_ERROR = 2e-3  # in the log-likelihood: how far an end's may change with twice the steps
PROFILE_REFINEMENTS = 8  # the most searches for one end, each with twice the steps of the last
SAME_POINT = 1e-4  # in coordinates: on exact data, the integrator's error alone makes so near a point seem better
MOST_FREEDOM = 1e9  # degrees of it, beyond which Student's t is normal


def covariance(likelihood: Likelihood, best: Evaluation) -> Array:
    """Return the inverse of the information, with that of a uniform spread within the bounds added."""
    box = likelihood.coordinates
    return np.linalg.inv(best.information + np.diag(12 / (box.upper - box.lower) ** 2))


class Profile:
    """The profile of a `quantity`. It is searched with the `rough` steps, and each end is checked with finer ones.

    Attributes
    ----------
    better : Evaluation or None
        A point that it has met, and that is more likely than the estimate.
    """

    def __init__(self, fine: Likelihood, rough: Likelihood, best: Evaluation, quantity: Quantity) -> None:
        self._fine, self._likelihood, self._box, self._quantity = fine, rough, fine.coordinates, quantity
        self._best, self.estimate = rough(best.point) or best, quantity(best.point)
        self.better: Evaluation | None = None
        if not math.isfinite(estimate := self.estimate):
            raise ModelError("That quantity is not finite at the estimates.")
        # asinh keeps the pull even over orders of magnitude.
        self._unit = LINEAR_SHARE * abs(estimate) or 1.0
        slopes = self._slopes(best.point)
        self._deviation = math.sqrt(slopes @ covariance(fine, best) @ slopes)
        if self._deviation > 1:  # the estimate is near zero for its spread, which then sets the unit
            self._unit = self._deviation * math.hypot(estimate, self._unit)
            self._deviation = 1 / math.hypot(1, estimate / self._unit)

    def _function(self, point: Array) -> float:
        return math.asinh(self._quantity(point) / self._unit)

    def _slopes(self, point: Array) -> Array:
        return self._quantity.slopes(point) / math.hypot(self._quantity(point), self._unit)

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

    def deviance(self, level: float, corrected: bool) -> float:
        """Return the deviance at the ends of an interval.

        With n values, p estimates and a variance that is estimated too, that of a linear model is distributed as
        ``n log(1 + t**2 / (n - p))``, for Student's t with ``n - p`` degrees of freedom (Bates and Watts, Nonlinear
        Regression Analysis, 1988, ch. 6). Each series takes its leverage for p, and counts by its share s of the
        quantity's variance. The degrees of freedom are then ``1 / sum(s**2 / (n - p))`` (Satterthwaite, Biometrics
        Bull. 2, 1946), where a series whose noise is known adds nothing.
        """
        likelihood, best, plain = self._likelihood, self._best, float(stats.chi2.ppf(level, 1))
        is_estimated = np.array([bool(noise.symbol) for noise in likelihood.noises])
        if not corrected or not is_estimated.any():
            return plain
        scaled = likelihood.with_jacobian(best.point)[1] * np.sqrt(best.weights)[:, None]
        influence = scaled @ covariance(likelihood, best)
        counts, leverages, variances = (
            np.array([own.sum() for own in likelihood.split(part)])
            for part in (
                np.ones(len(scaled)),
                (influence * scaled).sum(axis=1),
                (influence @ self._slopes(best.point)) ** 2,
            )
        )
        if not variances[is_estimated].sum() > 0:
            return plain
        shares, left = (variances / variances.sum())[is_estimated], (counts - leverages).clip(1)[is_estimated]
        freedom = min(1 / (shares**2 / left).sum(), MOST_FREEDOM)
        inflation = 1 + shares @ (leverages[is_estimated] / left)
        return float(freedom * inflation * np.log1p(stats.t.isf((1 - level) / 2, freedom) ** 2 / freedom))

    def interval(self, deviance: float, rivals: Sequence[Array]) -> tuple[float, float]:
        """Return the ends. They take in the profile about each other maximum, near the `rivals`, that is as likely."""
        lower, upper = self.end(-1, deviance), self.end(1, deviance)
        for point in rivals:
            if lower <= self._quantity(point) <= upper or not (top := maximise(self._fine, point, self._box)):
                continue
            left, value = deviance - 2 * (self._best.value - top.value), self._quantity(top.point)
            if left > 0 and math.isfinite(value) and not lower <= value <= upper:
                other = Profile(self._fine, self._fine.rough(top), top, self._quantity)
                lower, upper = (other.end(-1, left), upper) if value < lower else (lower, other.end(1, left))
        return float(lower), float(upper)

    def end(self, side: int, deviance: float) -> float:
        """Return the interval's lower end if `side` is -1, or its upper end if 1."""
        if not self._deviation:
            return self.estimate
        for _ in range(PROFILE_REFINEMENTS):
            end, last = self._end(side, math.sqrt(deviance))
            finer = self._likelihood.finer(self._best)
            if last is not None and abs(finer.value(last.point) - last.log_likelihood) < STEPS_ERROR:
                return end
            self._likelihood = finer
        raise SolveError(
            "The equations could not be integrated accurately along the profile likelihood, so an end of the interval "
            "is unknown. Narrow the bounds."
        )

    def _end(self, side: int, wanted: float) -> tuple[float, Evaluation | None]:
        """Return an end at the root `wanted` of the deviance, and the last point reached."""
        centre, weight = self._function(self._best.point), PROFILE_STIFFNESS / self._deviation**2
        inner, outer, point = _Probe(0, 0, centre), None, self._best.point
        reach = wanted * self._deviation
        for _ in range(PROFILE_ROUNDS):
            found = maximise(partial(self._pulled, centre + side * reach, weight), point, self._box, PROFILE_GAIN)
            if found is None:
                break
            reached, own = self._function(found.point), found.log_likelihood
            is_elsewhere = np.abs(found.point - self._best.point).max() > SAME_POINT
            if is_elsewhere and own > (self.better or self._best).log_likelihood + SAME_LIKELIHOOD:
                self._note_if_better(found.point)
            probe = _Probe(reach, math.sqrt(2 * max(self._best.value - own, 0)), reached)
            if abs(probe.root - wanted) < PROFILE_ERROR:
                return side * math.inf if self._is_owed_to_bounds(found, probe) else self._quantity(found.point), found
            moved = reach - inner.reach
            if probe.root > wanted:
                outer = probe
            elif outer is None and moved > LEAST_MOVE * reach and side * (reached - inner.value) < STUCK_SHARE * moved:
                break  # the bounds stop it
            else:
                inner, point = probe, found.point
            if outer is None:
                reach *= min(wanted / max(probe.root, LEAST_ROOT), 2)
            elif outer.reach - inner.reach < PROFILE_ERROR**2 * reach:  # the profile jumps here
                break
            else:
                share = (wanted - inner.root) / (outer.root - inner.root)
                reach = inner.reach + np.clip(share, 0.02, 0.98) * (outer.reach - inner.reach)
        return side * math.inf if outer is None else self._unit * math.sinh(outer.value), found

    def _note_if_better(self, point: Array) -> None:
        checked = self._fine.with_steps(2 * max(self._fine.steps, self._likelihood.taken))(point)
        if checked and checked.value > (self.better or self._best).value + SAME_LIKELIHOOD:
            self.better = checked

    def _is_owed_to_bounds(self, found: Evaluation, probe: _Probe) -> bool:
        """Tell whether the data would leave the quantity open if the bounds that the profile has met were lifted.

        A bound that holds the estimate itself back stays.
        """
        best = self._best
        gains = best.gradient**2 * np.diag(covariance(self._likelihood, best)) / 2
        free = ~pressed(best, self._box, best.gradient * (gains > SAME_LIKELIHOOD))
        if not (free & pressed(found, self._box, found.gradient)).any():
            return False
        slopes, own = self._slopes(found.point), self._likelihood(found.point)
        if own is None or slopes @ newton_step(replace(own, gradient=slopes), free) < UNDETERMINED**2:
            return False
        held = self._pulled(probe.value, PROFILE_STIFFNESS**3 / self._deviation**2, found.point)
        return held is not None and bool(held.gradient @ newton_step(held, free) > probe.root**2 / 2)


class _Probe(NamedTuple):
    """How far the target was from the estimate, the root of the deviance, and the function's value."""

    reach: float
    root: float
    value: float
