"""The log-likelihood as a function of the estimated values, with its exact gradient and Fisher information.

With the means' Jacobian J, and each datum's score s and information w in its mean, those are ``J' s`` and
``J' diag(w) J``. Priors add their own log-density, gradient and curvature.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ocp.fitting.means import Means
from ocp.fitting.noise import NOISES, Scored
from ocp.fitting.observed import Measurements
from ocp.fitting.priors import Priors
from ocp.modeling.problem import Problem
from ocp.numerics.arrays import Array

LARGEST_SANE = 1e96  # a mean or a derivative that can still be squared and weighted
ROUGH_SHIFT = 0.1  # in standard deviations: how far the error of rough steps could move an estimate, uncorrected


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The log-likelihood with any priors at a `point`, the model's `means`, and the noise's verdict on each series."""

    point: Array
    value: float
    gradient: Array
    information: Array
    means: Array
    scored: list[Scored]

    @property
    def log_likelihood(self) -> float:
        """The `value` without the priors."""
        return sum(item.log_likelihood for item in self.scored)

    @property
    def weights(self) -> Array:
        """The information in each mean."""
        return np.concatenate([item.information for item in self.scored])


class Likelihood(Means):
    """The log-likelihood of some series, with the `priors` of the problem's decided values."""

    def __init__(self, problem: Problem, series: Sequence[Measurements], priors: Priors) -> None:
        super().__init__(problem, series, priors.coordinates)
        self.priors = priors
        self.noises = [NOISES[item.noise](item.values, item.sd) for item in series]

    def noise_name(self, number: int) -> str:
        """Return what to call the parameter of a series' noise."""
        return f"{self.noises[number].symbol} of {self.series[number].name}"

    def score(self, means: Array) -> list[Scored]:
        """Return the verdict of each series' noise on the `means`."""
        return [noise.scored(own) for noise, own in zip(self.noises, self.split(means), strict=True)]

    def value(self, point: Array, means: Array | None = None) -> float:
        """Return the value alone. Where the equations break down it is minus infinity."""
        means = self.means(point) if means is None else means
        if not _is_sane(means):
            return -math.inf
        return sum(item.log_likelihood for item in self.score(means)) + float(self.priors.density(point)[0])

    def __call__(self, point: Array) -> Evaluation | None:
        """Evaluate with derivatives in the coordinates; ``None`` where the equations break down."""
        means, jacobian = self.with_jacobian(point)
        if not (_is_sane(means) and _is_sane(jacobian)):
            return None
        scored, (prior, slopes) = self.score(means), self.priors.density(point)
        score, weights = (np.concatenate([item[field] for item in scored]) for field in (1, 2))
        information = (jacobian.T * weights) @ jacobian + self.priors.information(point)
        if not np.isfinite(information).all():
            return None
        value = sum(item.log_likelihood for item in scored) + float(prior)
        return Evaluation(point, value, score @ jacobian + slopes, information, means, scored)

    def rough(self, best: Evaluation) -> Likelihood:
        """Return a copy with the fewest steps that serve near a maximum. What it finds is for the caller to check."""
        found = self.with_steps(self.steps)
        while found.steps > 1:
            fewer = self.with_steps(min(found.steps, found.taken) // 2)
            errors = fewer.means(best.point) - best.means
            if not best.weights @ errors**2 < ROUGH_SHIFT**2 or fewer.taken == found.taken:
                break
            found = fewer
        found.correct(best.point, best.means)
        return found

    def finer(self, best: Evaluation) -> Likelihood:
        """Return a copy with twice the steps and the same means at a maximum, to check what `rough` steps find."""
        found = self.with_steps(2 * self.taken)
        found.correct(best.point, best.means)
        return found


def _is_sane(values: Array) -> bool:
    """Tell whether values are finite, and can be squared."""
    return bool(np.abs(values).max() < LARGEST_SANE)
