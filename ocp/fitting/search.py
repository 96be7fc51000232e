"""Climb the likelihood from starts that are spread over the bounds and the priors."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field

import numpy as np
from scipy.stats import qmc

from ocp import tuning
from ocp.errors import SolveError
from ocp.fitting.likelihood import Evaluation, Likelihood
from ocp.fitting.scoring import maximise
from ocp.numerics.arrays import Array
from ocp.numerics.deadline import OutOfTimeError

FIT_STARTS = 8  # by default, at least
MOST_FIT_STARTS = 64  # by default, where they are cheap
CHEAP_OPERATIONS = 4e8  # of all climbs together, until which more starts are taken
CALL_OPERATIONS = 50_000  # what Python adds to an evaluation, in operations that take as long
FIT_TRIALS = 32  # points tried for each of the first starts
LATER_TRIALS = 2  # for each later start: the likeliest of many points lie in the widest basin, which is known by then
FIT_ROUGH_GAIN = 1e-4  # in the log-likelihood: the climb from a start stops when less is left to gain
RIVAL_GAP = 6.0  # in the log-likelihood: a maximum further below the best has too little mass to start a chain from
MOST_RIVALS = 3

# The first fixed steps.
RATE_TRIALS = 16  # trial points at which the equations' fastest rate is taken
FIT_RATE_QUANTILE = 0.75  # of those rates, which sets the step
FIT_STEP = 0.6  # the step times that rate
FIT_LEAST_STEPS = 32  # however slow the equations are
STIFF_FIT_STEPS = 200  # implicit ones, where explicit ones would be wasteful
SEARCH_ROUNDS = 4  # each with four times the steps of the last, while the equations break down at every start

_log = logging.getLogger("ocp")


@dataclass(frozen=True)
class Searched:
    """The values at other maxima that are nearly as high as the best, and whether time cut the search short."""

    rivals: list[list[float]] = field(default_factory=list)
    cut_short: bool = False


class Search:
    """A search from `count` starts; or, without that, from as many as are cheap."""

    def __init__(self, likelihood: Likelihood, count: int | None, random: np.random.Generator) -> None:
        self._likelihood, self._least, self._most = likelihood, count or FIT_STARTS, count or MOST_FIT_STARTS
        sizes = np.where(np.arange(self._most) < FIT_STARTS, FIT_TRIALS, LATER_TRIALS)
        trials = likelihood.priors.spread(qmc.Halton(len(likelihood.names), rng=random).random(sizes.sum()))
        box, stated = likelihood.coordinates, likelihood.problem.model.values
        trials[0] = box.of(
            np.clip([stated[name] for name in likelihood.names], box.values(box.lower), box.values(box.upper))
        )
        self._trials = np.split(trials, np.cumsum(sizes)[:-1])
        self._ends: list[Evaluation] = []
        self._operations, self.cut_short = 0, False

    def maxima(self) -> list[Evaluation]:
        """Return the maximum that each start leads to, the best first. This sets the likelihood's steps."""
        likelihood = self._likelihood
        rate = np.nanquantile(likelihood.first_rates(self._trials[0][:RATE_TRIALS]), FIT_RATE_QUANTILE)
        needed = likelihood.form.horizon[1] * rate / FIT_STEP
        stiff = needed > tuning.WASTEFUL_STEPS and likelihood.form.nx < tuning.MANY_STATES
        likelihood.use_steps(STIFF_FIT_STEPS if stiff else max(needed, FIT_LEAST_STEPS), stiff)
        for _ in range(SEARCH_ROUNDS):
            try:
                self._climb_all()
            except OutOfTimeError:
                if not self._ends:
                    raise
                self.cut_short = True
            if self._ends:
                self._ends.sort(key=lambda found: -found.value)
                return self._ends
            likelihood.use_steps(4 * likelihood.steps, likelihood.implicit)
        raise SolveError("The equations break down at every start. Check them with ocp.simulate, or narrow the bounds.")

    def rivals(self) -> list[list[float]]:
        """Return the values at high maxima that are more than a standard deviation from each better one."""
        kept = self._ends[:1]
        for found in self._ends[1:]:
            distances = [(found.point - item.point) @ item.information @ (found.point - item.point) for item in kept]
            if found.value > kept[0].value - RIVAL_GAP and min(distances) > 1:
                kept.append(found)
        return [self._likelihood.coordinates.values(item.point).tolist() for item in kept[1 : 1 + MOST_RIVALS]]

    def _climb_all(self) -> None:
        likelihood = self._likelihood
        for number, trials in enumerate(self._trials, 1):
            if number > self._least and self._operations > CHEAP_OPERATIONS:
                return
            start = max(trials, key=likelihood.value)
            if found := maximise(self._evaluate, start, likelihood.coordinates, FIT_ROUGH_GAIN):
                _log.debug("Start %d of at most %d: log-likelihood %.6g", number, self._most, found.log_likelihood)
                self._ends.append(found)

    def _evaluate(self, point: Array) -> Evaluation | None:
        self._operations += self._likelihood.operations(True) + CALL_OPERATIONS
        return self._likelihood(point)
