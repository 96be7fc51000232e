"""Search the box of the decided values by simulation, with the true objective and constraints.

A Sobol sequence covers the box. If the values are several, the best points are then recombined for some generations.
Points with no better one near them lead the basins (nearest-better clustering: Preuss, Multimodal Optimization by Means
of Evolutionary Algorithms, 2015). Each leader is improved by rounds of normal samples about it, whose covariance
follows the best steps ``d`` of the round before::

    C <- (1 - LEARNING) C + LEARNING mean(d d')

which is the rank-mu update of Hansen, Müller and Koumoutsakos (Evol. Comput. 11, 2003). It is seeded, and its limits
count work and not seconds, so its result is repeatable.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle

import numpy as np

from ocp.numerics.arrays import Array
from ocp.numerics.curves import Curve
from ocp.record import Recorder
from ocp.simulation.candidate import Start
from ocp.solving.box import Box, Points
from ocp.solving.lifting import Lifting

SEARCH_TOL = 1e-4  # of the simulations
PILOT_POINTS, MOST_POINTS = 12, 4096  # the first show what a point costs
FIRST_POINTS, MORE_POINTS = 256, 4  # for one decided value, and the factor for each further one
COVER_WORK = ROUNDS_WORK = 3e8  # see `Simulator.work`; each is a second or two
OVERHANG = 0.02  # of each range: points are drawn so far beyond a bound and put on it, since optima often lie there
PENALTY = 30  # on the relative breaches, beside the relative objective

SEVERAL_VALUES = 3  # from so many on, the best points are recombined
GENERATION, PARENTS, GENERATIONS_A_VALUE, MOST_GENERATIONS, RECOMBINING_WORK = 800, 40, 2, 30, 8e8
JITTER = 0.02  # the least noise on a value, over its spread among the parents; the most is that spread
ANYWHERE = 0.3  # values of a point, on average, that are drawn from their whole range

RANKED = 512  # the best points, among which leaders are sought
LEADERS = 8
NEAR = 2  # times the spacing of the points: a leader has no better one within this distance
ROUNDS, SAMPLES, BEST_SAMPLES, LEARNING = 14, 40, 8, 0.6
SETTLED = 1e-3  # of the ranges: the spread at which a leader's rounds end
FEW_VALUES, THOROUGH = 6, 200  # a search of so few values, with so many points for each, needs no descent after it
CONFIRMED_POINTS = 16  # the best that seem feasible, which are simulated accurately if they may be needed


class BoxSearch:
    """One search, in which each point follows one of the `policies` of the stated form."""

    def __init__(self, lifting: Lifting, policies: Sequence[Curve], recorder: Recorder, seed: int) -> None:
        from scipy.stats import qmc

        self._box, self._policies, self._recorder = Box(lifting, policies), len(policies), recorder
        box, dimensions = self._box, self._box.dimensions
        self._random, sequence = np.random.default_rng(seed), qmc.Sobol(dimensions + 1, rng=seed)
        drawn = sequence.random(MOST_POINTS).T
        shares, policy = ((1 + 2 * OVERHANG) * drawn[1:] - OVERHANG).clip(0, 1), (drawn[0] * len(policies)).astype(int)
        shares[:, 0] = box.stated
        wanted = min(FIRST_POINTS * len(policies) * MORE_POINTS ** min(dimensions - 1, FEW_VALUES), MOST_POINTS)
        box.probe(shares[:, :FIRST_POINTS])
        pilot = box.judge(shares[:, :PILOT_POINTS], policy[:PILOT_POINTS], SEARCH_TOL, periods=1)
        self._each = box.work_of_a_point()
        count = int(np.clip(COVER_WORK / self._each, PILOT_POINTS, wanted))
        enough = count < 2 * PILOT_POINTS and not lifting.stated.problem.spec.periodic
        self._points = pilot if enough else box.judge(shares[:, :count], policy[:count], SEARCH_TOL)
        self._spacing = len(self._points) ** (-1 / dimensions)
        self._size = self._points.size()
        if dimensions >= SEVERAL_VALUES:
            self._recombine()

    def starts(self) -> list[Start]:
        """Return the best point of each basin or, if the policies are several, one for each of those."""
        chosen = self._one_for_each_policy() if self._policies > 1 else self._improved(self._leaders())
        points, dimensions = self._points, self._box.dimensions
        best = np.where(points.violation > 0, np.inf, points.objective).min()
        self._recorder.add("search", "the decided values", f"{len(points):,} points simulated", 0, best)
        thorough = dimensions <= FEW_VALUES and len(points) >= THOROUGH * dimensions
        optimised = thorough and not self._box.has_free_controls
        return [
            replace(self._box.start(points, number, f"point {place}"), is_optimised=optimised)
            for place, number in enumerate(chosen, 1)
        ]

    def best_feasible(self, below: float, tol: float) -> Start | None:
        """Return the best point that meets the constraints to `tol`, if any has an objective `below` that."""
        points = self._points
        margin = self._box.orbit_error(SEARCH_TOL) * np.abs(points.objective)
        hopeful = np.flatnonzero((points.violation == 0) & (points.objective + margin < below))
        if not hopeful.size:
            return None
        # The very best may owe their place to the simulation's error, so some are taken from further down.
        places = np.unique(np.geomspace(1, len(hopeful), CONFIRMED_POINTS).round().astype(int)) - 1
        chosen = points[hopeful[np.argsort(points.objective[hopeful])][places]]
        found = self._box.judge(chosen.shares, chosen.policy, tol, chosen.orbits)
        objectives = np.where(found.violation > tol, np.inf, found.objective)
        return self._box.start(found, int(objectives.argmin()), "the best point") if objectives.min() < below else None

    def _merits(self, points: Points) -> Array:
        return np.asarray(points.objective / self._size + PENALTY * points.violation)

    def _recombine(self) -> None:
        """Draw generations of points about the best so far, each value from any of those or, rarely, from anywhere.

        With several values, the covering points hardly ever have all of them in good places at once.
        """
        box, random, limit = self._box, self._random, self._box.work + RECOMBINING_WORK
        shape = box.dimensions, GENERATION
        for _ in range(min(GENERATIONS_A_VALUE * box.dimensions, MOST_GENERATIONS)):
            if box.work + self._each * GENERATION > limit:
                break
            best = self._points[np.argsort(self._merits(self._points), kind="stable")[:PARENTS]]
            parents = best[random.integers(len(best), size=GENERATION)]
            others = np.take_along_axis(best.shares, random.integers(len(best), size=shape), axis=1)
            shares = np.where(random.uniform(size=shape) < random.uniform(size=GENERATION) ** 2, others, parents.shares)
            spreads = best.shares.std(axis=1, keepdims=True) * JITTER ** random.uniform(size=GENERATION)
            shares += spreads * random.normal(size=shape)
            is_drawn_anew = random.uniform(size=shape) < ANYWHERE / box.dimensions
            shares = np.where(is_drawn_anew, random.uniform(size=shape), shares)
            found = box.judge(shares.clip(0, 1), parents.policy, SEARCH_TOL, parents.orbits)
            self._points = self._points.joined(found)

    def _one_for_each_policy(self) -> list[int]:
        """Give each policy its best point in a part of the box of its own, the best of all first.

        A descent may mend what these rough policies breach, so every other one is chosen by its objective alone.
        """
        from scipy.spatial.distance import cdist

        points = self._points
        parts = cdist(points.shares.T, points.shares.T[1 : 1 + self._policies]).argmin(axis=1)
        unused, elsewhere = np.ones(len(points), dtype=bool), np.ones(len(points), dtype=bool)
        chosen: list[int] = []
        for merits in cycle([self._merits(points), points.objective]):
            allowed = np.flatnonzero(unused & elsewhere if (unused & elsewhere).any() else unused)
            if not allowed.size:
                break
            chosen.append(best := allowed[merits[allowed].argmin()])
            unused &= points.policy != points.policy[best]
            elsewhere &= parts != parts[best]
        return chosen

    def _leaders(self) -> list[int]:
        """Return the best points that have no better one near them, and the best feasible one."""
        from scipy.spatial.distance import cdist

        points = self._points
        ranked = np.argsort(self._merits(points), kind="stable")[:RANKED]
        shares = points.shares[:, ranked].T
        has_better_near = np.tril(cdist(shares, shares) < NEAR * self._spacing, -1).any(axis=1)
        leaders = ranked[~has_better_near][:LEADERS].tolist()
        return list(dict.fromkeys([*leaders, int(np.lexsort([points.objective, points.violation])[0])]))

    def _improved(self, leaders: list[int]) -> list[int]:
        """Return the best point that each leader's rounds reach, the best first."""
        box, dimensions, best = self._box, self._box.dimensions, np.array(leaders)
        covariances = np.tile(np.eye(dimensions) * (self._spacing / 2) ** 2, (len(best), 1, 1))
        limit = box.work + ROUNDS_WORK
        for _ in range(ROUNDS if dimensions <= FEW_VALUES else 0):
            active = np.flatnonzero(np.einsum("kii->k", covariances) > SETTLED**2)
            if not active.size or box.work + self._each * SAMPLES * len(active) > limit:
                break
            centres = self._points[np.repeat(best[active], SAMPLES)]
            steps = [self._random.multivariate_normal(np.zeros(dimensions), covariances[k], SAMPLES) for k in active]
            found = box.judge(
                (centres.shares + np.vstack(steps).T).clip(0, 1), centres.policy, SEARCH_TOL, centres.orbits
            )
            merits, first = self._merits(found), len(self._points)
            self._points = self._points.joined(found)
            for own, leader in zip(np.arange(len(found)).reshape(-1, SAMPLES), active, strict=True):
                ranked = own[np.argsort(merits[own], kind="stable")[:BEST_SAMPLES]]
                moves = found.shares[:, ranked] - centres.shares[:, ranked]
                covariances[leader] += LEARNING * (moves @ moves.T / BEST_SAMPLES - covariances[leader])
                if merits[ranked[0]] < self._merits(centres)[ranked[0]]:
                    best[leader] = first + ranked[0]
        return [int(number) for number in best[np.argsort(self._merits(self._points[best]), kind="stable")]]
