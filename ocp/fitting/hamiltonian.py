"""Hamiltonian Monte Carlo for several chains at once, so that one call of the density serves them all.

A transition draws a normal momentum m, follows ``H = -log density(z) + m.m/2`` by leapfrog steps, and accepts the end
with the probability ``min(1, exp(H before - H after))`` (Neal, Handbook of Markov Chain Monte Carlo, 2011, ch. 5). The
number of steps and their length are drawn afresh each time, which breaks cycles and gets chains through narrow places.

The warm-up learns a linear change of variables from the covariance C of the draws and G of their gradients: the M with
``M G M = C`` (Seyboldt, Carlson and Carpenter, as in their sampler nutpie). It needs far fewer draws than C alone.

Such steps crawl along a curved ridge, which part of an outbreak gives. So each transition is followed by proposals y
from a mixture q that is fitted to the draws so far, each accepted with ``min(1, density(y) q(z) / (density(z) q(y)))``
(Tierney, Ann. Stat. 22, 1994). They need no gradient, and are all evaluated in one call.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from ocp.fitting.mixture import Components, Mixture
from ocp.numerics.arrays import Array

ACCEPTANCE = 0.8  # what the step length is tuned to
SHORTEST_SHARE = 0.4  # of the step length: the least that is drawn
MOST_LEAPS = 20  # of one transition: about half a cycle. Longer ones, for one heavy tail, cost all others their draws
PRIOR_DRAWS = 5  # the weight of the last change of variables in the next
PROPOSALS = 32  # from the mixture, for each chain after each transition
BATCH = 16  # transitions whose proposals are evaluated together
LEAPS_BESIDE_PROPOSALS = 3  # over the share of those that is accepted: the most, since they do the travelling
ACCEPTED_A_DRAW = 2  # how many of those are accepted, on average, between two draws that are kept


class Density(Protocol):
    """The logarithm of a density, for rows of points."""

    def __call__(self, points: Array, /) -> tuple[Array, Array]:
        """Return it with its gradient."""

    def values(self, points: Array, /) -> Array:
        """Return it alone."""


class Chains:
    """Chains on a `density`.

    They begin at `points`. `factor` times its transpose is a first guess of the covariance. Some proposals come
    from the `tails`.
    """

    def __init__(
        self, density: Density, points: Array, factor: Array, tails: Components | None, random: np.random.Generator
    ) -> None:
        self._density, self._factor, self._random = density, factor, random
        self.points = points
        self._values, self._gradients = density(points)
        self._step, self._duration = 0.5 / points.shape[1] ** 0.25, math.pi
        self._mixture: Mixture | None = None
        self._tails = tails
        self.leaps = self.proposals = self._accepted = 0

    def draws(self, transitions: int) -> Iterator[Array]:
        """Yield the chains' points: after each transition, and between its proposals if many are being accepted."""
        kept = max(round(self._accepted / max(self.proposals, 1) * PROPOSALS / ACCEPTED_A_DRAW), 1)
        for offers in self._offers(transitions):
            self._advance()
            yield from self._propose(offers)[:: -math.ceil(PROPOSALS / kept)][::-1]

    def learn(self, draws: Array) -> None:
        """Propose points like these rows from now on."""
        self._mixture = Mixture(draws, self._tails, self._random)

    def _offers(self, transitions: int) -> Iterator[tuple[Array, Array] | None]:
        """Yield the proposals that follow each transition, with their log-density over the mixture's."""
        if self._mixture is None:
            yield from [None] * transitions
            return
        for first in range(0, transitions, BATCH):
            count = min(BATCH, transitions - first)
            points = self._mixture.draw(count * PROPOSALS * len(self.points), self._random)
            weights = self._density.values(points) - self._mixture.log_density(points)
            yield from zip(np.split(points, count), np.split(weights, count), strict=True)

    def _propose(self, offers: tuple[Array, Array] | None) -> Array:
        """Try some proposals, and return the chains' points after each."""
        if offers is None or self._mixture is None:
            return self.points[None]
        count, points = len(self.points), np.vstack([self.points, offers[0]])
        weights = np.append(self._values - self._mixture.log_density(self.points), offers[1])
        thresholds = np.log(self._random.uniform(size=(PROPOSALS, count)))
        places = [np.arange(count)]
        for number, threshold in enumerate(thresholds, 1):
            offered = places[0] + number * count
            places.append(np.where(weights[offered] - weights[places[-1]] > threshold, offered, places[-1]))
        self.proposals += len(offers[0])
        self._accepted += int(np.count_nonzero(np.diff(places, axis=0)))
        self.points = points[places[-1]]
        self._values, self._gradients = self._density(self.points)
        self.leaps += 1
        return points[places[1:]]

    def _advance(self) -> float:
        """Take one transition of each chain, and return the mean chance of acceptance."""
        random, factor, count = self._random, self._factor, len(self.points)
        steps = self._step * SHORTEST_SHARE ** random.uniform(size=(count, 1))
        longest = min(self._duration / (self._step * math.sqrt(SHORTEST_SHARE)), MOST_LEAPS)
        longest = min(longest, LEAPS_BESIDE_PROPOSALS * self.proposals / self._accepted) if self._accepted else longest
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
        points, gradients, visited = [], [], []
        for number, offers in enumerate(self._offers(transitions)):
            self._step *= math.exp(3 * (self._advance() - ACCEPTANCE) / (number + 3) ** 0.75)
            visited.append(np.concatenate(self._propose(offers)))
            points.append(self.points)
            gradients.append(self._gradients)
        settled = transitions // 4
        self.learn(np.vstack(visited[settled:]))
        if reshapes:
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
