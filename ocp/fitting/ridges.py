"""Follow a density from its mode along each coordinate, to find tails that chains would seldom reach.

One coordinate is moved in steps, and the others are maximised by Gauss-Newton's method, as for a profile. The normal
distribution at each station has the information H there, with ``1/step**2`` added for that coordinate. Its mass is
about ``density / sqrt(det H)`` (Tierney and Kadane, J. Am. Stat. Assoc. 81, 1986).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ocp.fitting.mixture import Components
from ocp.numerics.arrays import Array

MOST_COORDINATES = 40  # with more, the work grows too large, and such proposals are hardly ever accepted
MOST_TRIALS = 40  # steps from the mode in one direction
DEPTH = 7.0  # in the logarithm of the marginal density: how far down a ridge is followed
STRAY = 2.0  # in the log-density: how far below the ridge a straight step may end
NEWTON_STEPS, LAST_GAIN = 4, 0.05
FLATTENING = 0.5  # the power of its mass that is a station's weight, so that the tails get more than their share


class Local(NamedTuple):
    """A log-density at a point, with its gradient and a positive definite stand-in for its negative Hessian."""

    point: Array
    value: float
    gradient: Array
    information: Array


Evaluate = Callable[[Array], Local | None]


def along_ridges(evaluate: Evaluate, modes: list[Array]) -> Components | None:
    """Return normal distributions along the ridges from some `modes`; ``None`` if there are none."""
    if len(modes[0]) > MOST_COORDINATES:
        return None
    stations = [
        station
        for top in filter(None, map(evaluate, modes))
        for place in range(len(top.point))
        for direction in (-1, 1)
        for station in _stations(evaluate, top, place, direction)
    ]
    if not stations:
        return None
    points, values, _, informations = map(np.array, zip(*stations, strict=True))
    masses = values - np.linalg.slogdet(informations)[1] / 2
    weights = np.exp(FLATTENING * (masses - masses.max()))
    # With H = L L', the inverse of L' is a factor of the covariance.
    return Components(weights / weights.sum(), points, np.linalg.inv(np.linalg.cholesky(informations)).swapaxes(1, 2))


def _stations(evaluate: Evaluate, last: Local, place: int, direction: int) -> Iterator[Local]:
    unit = np.arange(len(last.point)) == place

    def marginal(at: Local) -> float:
        return float(at.value - np.linalg.slogdet(at.information[np.ix_(~unit, ~unit)])[1] / 2)

    floor, step = marginal(last) - DEPTH, math.inf
    for _ in range(MOST_TRIALS):
        tangent = np.linalg.solve(last.information, unit.astype(float))
        step = min(step, 1.5 * math.sqrt(tangent[place]))
        guess = evaluate(last.point + direction * step * tangent / tangent[place])
        found = guess and _on_ridge(evaluate, guess, ~unit)
        if guess is None or found is None or found.value - guess.value > STRAY:
            step /= 2
            continue
        if marginal(last := found) < floor:
            return
        yield found._replace(information=found.information + np.diag(unit / step**2))
        step *= 1.4 if found.value - guess.value < STRAY / 4 else 1


def _on_ridge(evaluate: Evaluate, at: Local, free: Array) -> Local:
    for _ in range(NEWTON_STEPS):
        change = np.zeros(len(free))
        change[free] = np.linalg.solve(at.information[np.ix_(free, free)], at.gradient[free])
        if change @ at.gradient < 2 * LAST_GAIN:
            break
        trials = filter(None, (evaluate(at.point + share * change) for share in (1, 0.3)))
        if (better := next((trial for trial in trials if trial.value > at.value), None)) is None:
            break
        at = better
    return at
