"""A mixture of normal distributions that is fitted to draws, to propose points like them.

It follows a curved ridge or several modes, which one normal distribution cannot. Expectation-maximisation (Dempster,
Laird and Rubin, J. R. Stat. Soc. B 39, 1977) alternates each draw's shares ``r = w N(z; m, C) / sum`` with the weights,
means and covariances under those. Proposals must also reach where the chains have not been (Hesterberg,
Technometrics 37, 1995), so some come from wider copies of the components, and some from others that are given.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from ocp import tuning
from ocp.numerics.arrays import Array

MOST_DRAWS, MOST_COMPONENTS = 4000, 24
DRAWS_AN_ENTRY = 3  # distinct draws for each entry of a covariance
ROUNDS = 15
SHRINKAGE = 0.001  # in draws: the weight of the overall covariance in each component's, which keeps that regular
WIDE_SHARE, WIDE_SCALE = 0.1, 2.0
GIVEN_SHARE = 0.35


class Components(NamedTuple):
    """Weighted normal distributions."""

    weights: Array
    means: Array
    factors: Array  # each times its transpose is a covariance

    def logs(self, points: Array) -> Array:
        """Return the logarithm of each one's weighted density (components, points), up to a constant."""
        standard = (points - self.means[:, None]) @ np.linalg.inv(self.factors).transpose(0, 2, 1)
        volumes = np.linalg.slogdet(self.factors)[1]
        return np.asarray((np.log(self.weights) - volumes)[:, None] - np.einsum("kpd,kpd->kp", standard, standard) / 2)


def _fitted(draws: Array, overall: Array, random: np.random.Generator) -> Components:
    draws = draws[random.permutation(len(draws))[:MOST_DRAWS]]
    distinct, size = np.unique(draws, axis=0), draws.shape[1]
    count = int(np.clip(len(distinct) // (DRAWS_AN_ENTRY * size * (size + 4)), 1, MOST_COMPONENTS))
    factors = np.tile(np.linalg.cholesky(overall / count), (count, 1, 1))
    found = Components(np.full(count, 1 / count), random.choice(distinct, count, replace=False), factors)
    for _ in range(ROUNDS if count > 1 else 1):
        shares = special.softmax(found.logs(draws), axis=0)
        totals = shares.sum(axis=1) + SHRINKAGE
        means = (shares @ draws + SHRINKAGE * found.means) / totals[:, None]
        offsets = draws - means[:, None]
        scatter = (offsets * shares[..., None]).transpose(0, 2, 1) @ offsets + SHRINKAGE * overall
        found = Components(totals / totals.sum(), means, np.linalg.cholesky(scatter / totals[:, None, None]))
    return found


class Mixture:
    """The mixture for rows of `draws`. The `given` components may be of their first columns alone."""

    def __init__(self, draws: Array, given: Components | None, random: np.random.Generator) -> None:
        overall = np.atleast_2d(np.cov(draws.T))
        overall += np.diag(1e-9 * np.diag(overall) + 1e-24)
        own = _fitted(draws, overall, random)
        parts = [
            own._replace(weights=(1 - WIDE_SHARE - GIVEN_SHARE) * own.weights),
            Components(WIDE_SHARE * own.weights, own.means, WIDE_SCALE * own.factors),
        ]
        if given:
            count, size = given.means.shape
            means = np.tile(draws.mean(axis=0), (count, 1))
            factors = np.tile(np.diag(np.sqrt(np.diag(overall))), (count, 1, 1))
            means[:, :size], factors[:, :size, :size] = given.means, given.factors
            parts.append(Components(GIVEN_SHARE * given.weights, means, factors))
        self._components = Components(*map(np.concatenate, zip(*parts, strict=True)))

    def log_density(self, points: Array) -> Array:
        """Return it for rows of `points`, up to a constant."""
        chunks = np.array_split(points, 1 + len(points) * self._components.means.size // tuning.CHUNK_NUMBERS)
        return np.concatenate([special.logsumexp(self._components.logs(chunk), axis=0) for chunk in chunks])

    def draw(self, count: int, random: np.random.Generator) -> Array:
        """Return so many rows."""
        weights, means, factors = self._components
        chosen = random.choice(len(weights), count, p=weights / weights.sum())
        noise = random.normal(size=(count, means.shape[1]))
        return np.asarray(means[chosen] + np.einsum("pij,pj->pi", factors[chosen], noise))
