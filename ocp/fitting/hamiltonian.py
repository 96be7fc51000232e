"""Hamiltonian Monte Carlo for several chains at once, so that one call of the density serves them all.

A transition draws a normal momentum m, follows ``H = -log density(z) + m.m/2`` by leapfrog steps, and accepts the end
with the probability ``min(1, exp(H before - H after))`` (Neal, Handbook of Markov Chain Monte Carlo, 2011, ch. 5). The
number of steps and their length are drawn afresh each time, which breaks cycles and gets chains through narrow places.

The warm-up learns a linear change of variables from the covariance C of the draws and G of their gradients: the M with
``M G M = C`` (Seyboldt, Carlson and Carpenter, as in their sampler nutpie). It needs far fewer draws than C alone.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ocp.numerics.arrays import Array

ACCEPTANCE = 0.8  # what the step length is tuned to
SHORTEST_SHARE = 0.4  # of the step length: the least that is drawn
MOST_LEAPS = 96  # of one transition
PRIOR_DRAWS = 5  # the weight of the last change of variables in the next

Density = Callable[[Array], tuple[Array, Array]]


class Chains:
    """Chains on a `density`, which gives its logarithm and gradient for rows of points.

    They begin at `points`. `factor` times its transpose is a first guess of the covariance.
    """

    def __init__(self, density: Density, points: Array, factor: Array, random: np.random.Generator) -> None:
        self._density, self._factor, self._random = density, factor, random
        self.points = points
        self._values, self._gradients = density(points)
        self._step, self._duration = 0.5 / points.shape[1] ** 0.25, math.pi
        self.leaps = 0

    def advance(self) -> float:
        """Take one transition of each chain, and return the mean chance of acceptance."""
        random, factor, count = self._random, self._factor, len(self.points)
        steps = self._step * SHORTEST_SHARE ** random.uniform(size=(count, 1))
        longest = min(self._duration / (self._step * math.sqrt(SHORTEST_SHARE)), MOST_LEAPS)
        leaps = math.ceil(longest * (1 - random.uniform()))
        points, gradients, momenta = self.points, self._gradients, random.normal(size=self.points.shape)
        before = self._values - (momenta**2).sum(axis=1) / 2
        for _ in range(leaps):
            momenta = momenta + steps / 2 * (gradients @ factor)
            points = points + steps * (momenta @ factor.T)
            values, gradients = self._density(points)
            momenta = momenta + steps / 2 * (gradients @ factor)
        self.leaps += leaps
        gains = values - (momenta**2).sum(axis=1) / 2 - before
        chances = np.nan_to_num(np.exp(gains.clip(max=0)))
        taken = random.uniform(size=count) < chances
        self._values = np.where(taken, values, self._values)
        self.points = np.where(taken[:, None], points, self.points)
        self._gradients = np.where(taken[:, None], gradients, self._gradients)
        return float(chances.mean())

    def warm_up(self, transitions: int, reshapes: bool) -> None:
        """Tune the step length by stochastic approximation; and then the change of variables, if it `reshapes`."""
        points, gradients = [], []
        for number in range(transitions):
            self._step *= math.exp(3 * (self.advance() - ACCEPTANCE) / (number + 3) ** 0.75)
            points.append(self.points)
            gradients.append(self._gradients)
        if reshapes:
            settled = transitions // 4
            self._reshape(np.vstack(points[settled:]), np.vstack(gradients[settled:]))

    def _reshape(self, points: Array, gradients: Array) -> None:
        spread, pull = (
            (len(rows) * np.atleast_2d(np.cov(rows.T)) + PRIOR_DRAWS * np.eye(rows.shape[1]))
            / (len(rows) + PRIOR_DRAWS)
            for rows in (np.linalg.solve(self._factor, points.T).T, gradients @ self._factor)
        )
        root, inverse = _power(pull, 0.5), _power(pull, -0.5)
        change = _power(inverse @ _power(root @ spread @ root, 0.5) @ inverse, 0.5)
        self._factor = self._factor @ change
        # The longest transition turns the widest direction by half a cycle.
        widths = np.linalg.eigvalsh(np.linalg.solve(change, np.linalg.solve(change, spread).T))
        self._duration = math.pi * math.sqrt(widths.max())


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values.clip(values.max() * np.finfo(float).eps) ** exponent) @ vectors.T
