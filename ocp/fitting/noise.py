"""How data scatter around a model's means. A search maximises a distribution's own parameter out; chains sample it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from ocp.numerics.arrays import Array

_LEAST_MEAN = 1e-100  # keeps a hopeless trial finite
_EXACT = 1e-9  # of the data's size: the least standard deviation, for data that a model matches exactly
_SIZES = math.log(1e-3), math.log(1e7)  # of the negative binomial, which beyond that is Poisson
_SIGMA_RANGE = 12.0  # in the logarithm, either side of the estimate: further than any posterior reaches
_NEWTON_STEPS = 50  # the most in the search for that size
_LAST_STEP = 1e-9**0.5  # in its logarithm: after a step this short, the error is about its square


class Scored(NamedTuple):
    """A log-likelihood, its derivative in each mean, the Fisher information in each, and the noise's parameter."""

    log_likelihood: float
    score: Array
    information: Array
    parameter: float


class Noise(ABC):
    """A distribution of the `values` of one series.

    Attributes
    ----------
    symbol : str
        The name of its own parameter, if it has one to estimate.
    sd : array or None
        The standard deviation of each value, if that is known.
    """

    symbol = ""

    def __init__(self, values: Array, sd: Array | None = None) -> None:
        self.values, self.sd = values, sd
        if sd is not None:
            self.symbol = ""

    def log_bounds(self, parameter: float) -> tuple[float, float]:
        """Return the range that is sampled of the parameter's logarithm, given its estimate."""
        return math.log(parameter) - _SIGMA_RANGE, math.log(parameter) + _SIGMA_RANGE

    @abstractmethod
    def density(self, means: Array, parameters: Array) -> tuple[Array, Array, Array]:
        """Return the log-likelihood up to a constant, for rows of `means` and a column of `parameters`.

        Its derivatives in the means and in the parameter's logarithm follow.
        """

    @abstractmethod
    def scored(self, means: Array) -> Scored:
        """Evaluate at the model's `means`."""

    @abstractmethod
    def distribution(self, means: Array, parameter: Array | float) -> stats.rv_frozen:
        """Return the distribution of data around `means`."""

    def residuals(self, means: Array, parameter: float) -> Array:
        """Return each value's distance from its mean, in standard deviations."""
        return (self.values - means) / self.distribution(means, parameter).std()


class Normal(Noise):
    """A constant variance, or known ones."""

    symbol = "sigma"

    def scored(self, means: Array) -> Scored:
        """Evaluate at the model's `means`."""
        errors = self.values - means
        if self.sd is not None:
            total = -(np.log(2 * math.pi * self.sd**2) + (errors / self.sd) ** 2).sum() / 2
            return Scored(float(total), errors / self.sd**2, self.sd**-2.0, math.nan)
        variance = max(errors @ errors / len(errors), (_EXACT * np.abs(self.values).max()) ** 2, _LEAST_MEAN)
        total = -(len(errors) * math.log(2 * math.pi * variance) + errors @ errors / variance) / 2
        return Scored(float(total), errors / variance, np.full(len(errors), 1 / variance), math.sqrt(variance))

    def density(self, means: Array, parameters: Array) -> tuple[Array, Array, Array]:
        """See `Noise.density`."""
        sd = parameters if self.sd is None else self.sd
        errors = (self.values - means) / sd
        return -(errors**2 / 2 + np.log(sd)).sum(axis=1), errors / sd, (errors**2 - 1).sum(axis=1)

    def distribution(self, means: Array, parameter: Array | float) -> stats.rv_frozen:
        """Return the distribution of data around `means`."""
        return stats.norm(means, parameter if self.sd is None else self.sd)


class Lognormal(Noise):
    """Normal in the logarithm, with the model as the median."""

    symbol = "sigma"

    def scored(self, means: Array) -> Scored:
        """Evaluate at the model's `means`."""
        means, logs = means.clip(_LEAST_MEAN), np.log(self.values)
        total, score, information, sigma = Normal(logs, self.sd).scored(np.log(means))
        return Scored(total - logs.sum(), score / means, information / means**2, sigma)

    def density(self, means: Array, parameters: Array) -> tuple[Array, Array, Array]:
        """See `Noise.density`."""
        means = means.clip(_LEAST_MEAN)
        total, score, slope = Normal(np.log(self.values), self.sd).density(np.log(means), parameters)
        return total, score / means, slope

    def distribution(self, means: Array, parameter: Array | float) -> stats.rv_frozen:
        """Return the distribution of data around `means`."""
        return stats.lognorm(parameter if self.sd is None else self.sd, scale=means.clip(_LEAST_MEAN))

    def residuals(self, means: Array, parameter: float) -> Array:
        """Return each value's distance from its mean, in standard deviations."""
        return np.log(self.values / means.clip(_LEAST_MEAN)) / (parameter if self.sd is None else self.sd)


class Poisson(Noise):
    """Counts whose variance is their mean."""

    def __init__(self, values: Array, sd: Array | None = None) -> None:
        super().__init__(values, sd)
        self._factorials = special.gammaln(values + 1).sum()

    def scored(self, means: Array) -> Scored:
        """Evaluate at the model's `means`."""
        means = means.clip(_LEAST_MEAN)
        total = self.values @ np.log(means) - means.sum() - self._factorials
        return Scored(float(total), self.values / means - 1, 1 / means, math.nan)

    def density(self, means: Array, parameters: Array) -> tuple[Array, Array, Array]:
        """See `Noise.density`."""
        means = means.clip(_LEAST_MEAN)
        return np.log(means) @ self.values - means.sum(axis=1), self.values / means - 1, np.zeros(len(means))

    def distribution(self, means: Array, parameter: Array | float) -> stats.rv_frozen:
        """Return the distribution of data around `means`."""
        return stats.poisson(means.clip(_LEAST_MEAN))


class NegativeBinomial(Poisson):
    """Counts whose variance is ``m + m**2/k``."""

    symbol = "k"

    def scored(self, means: Array) -> Scored:
        """Evaluate at the model's `means`."""
        values, means = self.values, means.clip(_LEAST_MEAN)
        size, seen = self._best_size(means), values[values > 0]
        # The beta function keeps its digits where a difference of log-gammas would not.
        total = -(special.betaln(seen, size) + np.log(seen)).sum() - size * np.log1p(means / size).sum()
        total += values @ np.log(means / (means + size))
        information = 1 / (means + means**2 / size)
        return Scored(float(total), (values - means) * information, information, size)

    def log_bounds(self, parameter: float) -> tuple[float, float]:
        """See `Noise.log_bounds`."""
        return _SIZES

    def density(self, means: Array, parameters: Array) -> tuple[Array, Array, Array]:
        """See `Noise.density`."""
        values, means, size = self.values, means.clip(_LEAST_MEAN), parameters
        growth, misses = np.log1p(means / size), (means - values) / (size + means)
        total = special.gammaln(values + size) - special.gammaln(size) - (size + values) * growth
        slope = special.digamma(values + size) - special.digamma(size) - growth + misses
        total += values * np.log(means / size)
        return total.sum(axis=1), -misses * size / means, (size * slope).sum(axis=1)

    def _best_size(self, means: Array) -> float:
        """Maximise over log k by Newton's method within a bracket, from the estimate by moments."""
        values, (low, high) = self.values, _SIZES
        beyond = ((values - means) ** 2 - values).sum()
        if not beyond > 0:
            return math.exp(high)
        log_size = min(max(math.log(means @ means / beyond), low), high)
        for _ in range(_NEWTON_STEPS):
            size = math.exp(log_size)
            misses = (means - values) / (size + means)
            slope = (special.digamma(values + size) - np.log1p(means / size) + misses).sum()
            slope -= len(values) * special.digamma(size)
            bend = (special.zeta(2, values + size) + (means / size - misses) / (size + means)).sum()
            bend = size * (bend - len(values) * special.zeta(2, size)) + slope
            low, high = (log_size, high) if slope > 0 else (low, log_size)
            step = -slope / bend if bend < 0 and low <= log_size - slope / bend <= high else (low + high) / 2 - log_size
            log_size += step
            if abs(step) < _LAST_STEP:
                break
        return math.exp(log_size)

    def distribution(self, means: Array, parameter: Array | float) -> stats.rv_frozen:
        """Return the distribution of data around `means`."""
        return stats.nbinom(parameter, parameter / (parameter + means.clip(parameter * _EXACT**1.5)))


NOISES: dict[str, type[Noise]] = {
    "normal": Normal,
    "lognormal": Lognormal,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
}
