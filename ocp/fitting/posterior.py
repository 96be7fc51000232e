"""Sample the posterior of the estimated values and the noise's parameters, and say how well the chains have mixed.

Where only bounds are given, the prior is flat within them on the scale of the search; for the noise, in the logarithm.
The chains run on the logit of each coordinate's place between its bounds, so that they meet no wall. ESS and R-hat are
those of Vehtari, Gelman, Simpson, Carpenter and Buerkner (Bayesian Anal. 16, 2021), from ArviZ.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import constants, linalg, special

from ocp import tuning
from ocp.errors import SolveError
from ocp.fitting.hamiltonian import Chains
from ocp.fitting.likelihood import Evaluation, Likelihood
from ocp.fitting.means import ADJOINT_COST
from ocp.fitting.ridges import Local, along_ridges
from ocp.fitting.scoring import maximise
from ocp.fitting.search import CALL_OPERATIONS
from ocp.numerics.arrays import Array, sizes
from ocp.numerics.deadline import OutOfTimeError, limited_to, unlimited

CHAINS = 8
WINDOWS = 12, 24, 48  # the transitions of each part of the warm-up that ends in a new change of variables
LAST_WINDOW = 20  # those that then tune the step length
ROUND = 25  # transitions between two looks at the diagnostics, at least
LEAST_DRAWS = 800
# Chains go on until they have an ESS, or have taken so many operations. Work is counted, not timed, so a seed repeats.
GOALS = (4000, 1.5e9), (400, 1.15e10)
PROPOSAL_OPERATIONS = 2000  # what the mixture and the noise add to a proposal, in operations that take as long
LEAST_ESS, MOST_RHAT = 100, 1.05  # beyond these, a value has not mixed

LEAST_INFORMATION = 0.5  # in a logit: that of a flat density
INSET = 1e-3  # of its range: how far inside its bounds a coordinate is put, to look for the mode of the logits
CHECKED_DRAWS = 16  # at random, beside the extremes of each coordinate
STEPS_ERROR = 0.1  # in the log-likelihood: how far a draw's may change with twice the steps
REFINEMENTS = 5  # the most runs, each with twice the steps of the last
WARM_SHARE, DRAWING_SHARE = 0.5, 0.9  # of a time limit, by which the warm-up and the drawing end

_log = logging.getLogger("ocp")


@dataclass(frozen=True, eq=False)
class Draws:
    """Draws from all chains, in an order in which any run of them stands for all.

    Attributes
    ----------
    points : array
        A row of coordinates for each draw.
    noises : array
        A row for each draw, of the parameter of each series' noise; NaN where it has none.
    names, ess, rhat
        For each estimated value and each parameter of the noise. The ESS is the less of the bulk's and the tails'.
    """

    points: Array
    noises: Array
    names: list[str]
    ess: Array
    rhat: Array
    cut_short: bool

    def doubt(self) -> str:
        """Return a warning about the values that have not mixed; empty if all have."""
        if not (poor := np.flatnonzero(~((self.ess >= LEAST_ESS) & (self.rhat <= MOST_RHAT)))).size:
            return ""
        remedy = "Narrow wide bounds, give priors, or fix values that the data cannot tell apart."
        return (
            f"The chains have not mixed for {', '.join(repr(self.names[place]) for place in poor)}: the least ESS is "
            f"{self.ess.min():.0f} and the worst R-hat {self.rhat.max():.2f}. The samples may misstate their "
            f"spread; see fit.diagnostics. {'Raise time_limit.' if self.cut_short else remedy}"
        )


class _Posterior:
    """The log-density of the logits: those of the estimated values, and then those of the noise's parameters."""

    def __init__(self, likelihood: Likelihood, best: Evaluation) -> None:
        self.likelihood, box, self._size = likelihood, likelihood.coordinates, len(likelihood.names)
        self._noisy = [number for number, noise in enumerate(likelihood.noises) if noise.symbol]
        bounds = [likelihood.noises[number].log_bounds(best.scored[number].parameter) for number in self._noisy]
        self._lower, upper = np.hstack([[box.lower, box.upper], np.reshape(bounds, (-1, 2)).T])
        self._width = upper - self._lower
        self.names = [*likelihood.names, *(likelihood.noise_name(number) for number in self._noisy)]

    def unpacked(self, logits: Array) -> tuple[Array, Array]:
        """Return the `Draws.points` and `Draws.noises` for rows of logits."""
        both = self._lower + self._width * special.expit(logits)
        noises = np.full((len(logits), len(self.likelihood.series)), np.nan)
        noises[:, self._noisy] = np.exp(both[:, self._size :])
        return both[:, : self._size], noises

    def __call__(self, logits: Array) -> tuple[Array, Array]:
        means, gradient_of = self.likelihood.with_gradients(self.unpacked(logits)[0])
        total, scores, prior_slopes, noise_slopes = self._terms(logits, means)
        gradients, shares = np.column_stack([gradient_of(scores) + prior_slopes, *noise_slopes]), special.expit(logits)
        return total, gradients * self._width * shares * (1 - shares) + 1 - 2 * shares

    def values(self, logits: Array) -> Array:
        """Return the log-density alone."""
        return self._terms(logits, self.likelihood.of_many(self.unpacked(logits)[0]))[0]

    def _terms(self, logits: Array, means: Array) -> tuple[Array, Array, Array, list[Array]]:
        """Return the log-density; and its derivatives in the means, through the priors, and in the noise."""
        likelihood, (points, noises) = self.likelihood, self.unpacked(logits)
        parts = [
            noise.density(own, noises[:, number, None])
            for number, (noise, own) in enumerate(zip(likelihood.noises, likelihood.split(means), strict=True))
        ]
        totals, scores, slopes = zip(*parts, strict=True)
        prior, prior_slopes = likelihood.priors.density(points)
        stretch = (special.log_expit(logits) + special.log_expit(-logits)).sum(axis=1)
        return sum(totals) + prior + stretch, np.hstack(scores), prior_slopes, [slopes[n] for n in self._noisy]

    def _local(self, logits: Array) -> Local | None:
        """Evaluate at the logits of the estimated values alone, with the noise at its best."""
        box, shares = self.likelihood.coordinates, special.expit(logits)
        stretch, width = shares * (1 - shares), box.upper - box.lower
        if not stretch.all() or (found := self.likelihood(box.lower + width * shares)) is None:
            return None
        slopes = width * stretch
        information = found.information * np.outer(slopes, slopes) + LEAST_INFORMATION * np.eye(len(logits))
        information += np.diag(tuning.ROUNDING_SHARE * np.diag(information))
        return Local(logits, found.value + np.log(stretch).sum(), found.gradient * slopes + 1 - 2 * shares, information)

    def approximation(self, start: Array) -> tuple[Array, Array]:
        """Return the mode of the logits that a point leads to, and a factor of their covariance there."""
        likelihood, box, count = self.likelihood, self.likelihood.coordinates, self._size

        def with_stretch(point: Array) -> Evaluation | None:
            below, above = point - box.lower, box.upper - point
            if min(below.min(), above.min()) <= 0 or (found := likelihood(point)) is None:
                return None
            return replace(
                found,
                value=found.value + np.log(below * above).sum(),
                gradient=found.gradient + 1 / below - 1 / above,
                information=found.information + np.diag(below**-2 + above**-2),
            )

        inset = INSET * self._width[:count]
        if (mode := maximise(with_stretch, start.clip(box.lower + inset, box.upper - inset), box, 1e-3)) is None:
            raise SolveError("The equations break down just inside the bounds, so there is nowhere to sample from.")
        logs = [math.log(mode.scored[number].parameter) for number in self._noisy]
        shares = (np.append(mode.point, logs) - self._lower) / self._width
        shares[count:] = shares[count:].clip(INSET, 1 - INSET)
        information = linalg.block_diag(mode.information, *(len(likelihood.series[n].values) for n in self._noisy))
        slopes = self._width * shares * (1 - shares)
        values, vectors = np.linalg.eigh(information * np.outer(slopes, slopes))
        return special.logit(shares), vectors / np.sqrt(values.clip(LEAST_INFORMATION))

    def chains(self, starts: Sequence[Array], random: np.random.Generator) -> Chains:
        """Return chains that begin scattered around the modes that the `starts` lead to."""
        found = [self.approximation(start) for start in starts]
        chosen = [found[number % len(found)] for number in range(CHAINS)]
        modes = np.array([mode for mode, _ in chosen])
        offsets = np.array([factor @ random.normal(size=len(factor)) for _, factor in chosen])
        floor = self(modes)[0] - 2 * len(self.names)
        for _ in range(20):  # a straight line soon leaves a curved ridge
            offsets[~(self(modes + offsets)[0] > floor)] /= 2
        tails = along_ridges(self._local, [mode[: self._size] for mode, _ in found])
        return Chains(self, modes + offsets, found[0][1], tails, random)

    def has_fine_steps(self, finer: Likelihood, logits: Array, random: np.random.Generator) -> bool:
        """Tell whether some draws, the extreme ones among them, are as likely with `finer` steps."""
        points = self.unpacked(logits)[0]
        chosen = {*points.argmin(axis=0), *points.argmax(axis=0), *random.integers(len(points), size=CHECKED_DRAWS)}
        return all(
            abs(finer.value(point) - self.likelihood.value(point)) < STEPS_ERROR for point in points[sorted(chosen)]
        )


def sample(
    rough: Likelihood, best: Evaluation, rivals: Sequence[Array], count: int, seed: int, seconds: float
) -> Draws:
    """Return at least `count` draws, or those that there is time for. Some chains start from the `rivals` of `best`."""
    random, likelihood = np.random.default_rng(seed), rough
    with limited_to(DRAWING_SHARE * seconds):
        for _ in range(REFINEMENTS):
            posterior, finer = _Posterior(likelihood, best), likelihood.finer(best)
            chains = posterior.chains([best.point, *rivals], random)
            with suppress(OutOfTimeError), limited_to(WARM_SHARE * seconds):
                for number, window in enumerate((*WINDOWS, LAST_WINDOW)):
                    _log.debug("Sampling: warm-up %d of %d", number + 1, len(WINDOWS) + 1)
                    chains.warm_up(window, number < len(WINDOWS))
            if draws := _drawn(posterior, chains, finer, count, random):
                return draws
            likelihood = finer
    raise SolveError("The equations could not be integrated accurately at all plausible values. Narrow the bounds.")


def _drawn(
    posterior: _Posterior, chains: Chains, finer: Likelihood, count: int, random: np.random.Generator
) -> Draws | None:
    """Run chains until they reach the `GOALS`; ``None`` if the steps prove too long."""
    from arviz_stats.base import array_stats

    rows: list[Array] = []
    transitions = 0
    leap = CHAINS * posterior.likelihood.operations(False) + CALL_OPERATIONS * (1 + len(posterior.likelihood.series))
    proposal = posterior.likelihood.operations(False) / ADJOINT_COST + PROPOSAL_OPERATIONS
    while True:
        cut_short = False
        try:
            rows.extend(chains.draws(length := max(ROUND, transitions // 4)))  # what is drawn in time stays
            transitions += length
        except OutOfTimeError:
            if len(rows) < 8:  # the diagnostics need as many
                raise
            cut_short = True
        logits = np.vstack(rows)
        with unlimited():
            if not posterior.has_fine_steps(finer, logits, random):
                return None
        by_chain = np.transpose(rows)
        ess = np.minimum(array_stats.ess(by_chain), array_stats.ess(by_chain, method="tail", prob=(0.05, 0.95)))
        rhat = array_stats.rhat(by_chain)
        _log.debug("Sampling: %d draws, least ESS %.0f, worst R-hat %.3f", len(logits), ess.min(), rhat.max())
        spent = chains.leaps * leap + chains.proposals * proposal
        is_done = all(ess.min() >= goal or spent > work for goal, work in GOALS)
        if cut_short or (is_done and transitions > ROUND and len(logits) >= max(count, LEAST_DRAWS)):
            return Draws(*posterior.unpacked(_stratified(logits, random)), posterior.names, ess, rhat, cut_short)
        chains.learn(logits)


def _stratified(draws: Array, random: np.random.Generator) -> Array:
    """Order rows so that any run of them is spread evenly along their first principal component.

    The ranks along it follow ``(offset + k * golden ratio) mod 1``. A few hundred rows then lose little of the chains'
    precision in that direction, which as a rule is the ridge that moves most values together.
    """
    standard = (draws - draws.mean(axis=0)) / sizes(draws.std(axis=0)[None])
    component = standard @ np.linalg.eigh(standard.T @ standard)[1][:, -1]
    shares = (random.uniform() + np.arange(len(draws)) * constants.golden) % 1
    return draws[np.argsort(component)[np.argsort(np.argsort(shares))]]
