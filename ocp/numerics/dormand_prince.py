"""The Dormand-Prince 5(4) pair: its coefficients, and one step for many members at once.

A step of length h takes seven slopes ``k[i] = f(t + c[i] h, y + h sum(a[i, j] k[j]))``. They give a fifth-order answer,
and its difference ``h sum(e[j] k[j])`` from a fourth-order one (Dormand and Prince, J. Comput. Appl. Math. 6, 1980).
They also give a quartic that follows the solution within the step, to fourth order (Hairer, Nørsett and Wanner, Solving
Ordinary Differential Equations I, section II.6).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ocp.numerics.arrays import Array

# These are c, a and e. The last row of a gives the fifth-order answer, at which the seventh slope is taken.
PLACES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1])
TABLEAU = [
    [1 / 5],
    [3 / 40, 9 / 40],
    [44 / 45, -56 / 15, 32 / 9],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
]
ERROR = [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40]
# The slopes' weights in the quartic's highest coefficient.
_QUARTIC = [
    -12715105075 / 11282082432,
    0,
    87487479700 / 32700410799,
    -10690763975 / 1880347072,
    701980252875 / 199316789632,
    -1453857185 / 822651844,
    69997945 / 29380423,
]

Rates = Callable[[Array, Array, Array], object]


def _weighted(weights: list[float], slopes: Array) -> Array:
    # Not a matrix product, which would wake BLAS's threads for too little work.
    return np.einsum("i,ijk->jk", weights, slopes[: len(weights)])


@dataclass(frozen=True, eq=False)
class Step:
    """One step of each member: of some `length`, from `first` to `last`, with an estimate of the `error` in that."""

    length: Array
    first: Array
    last: Array
    slopes: Array
    error: Array

    @classmethod
    def take(cls, rates: Rates, states: int, time: Array, length: Array, first: Array, slope: Array) -> Step:
        """Step from `first`, where the rates are `slope`. They depend on its leading `states` alone.

        ``rates(time, states, out)`` fills `out`.
        """
        slopes = np.empty((len(ERROR), *first.shape))
        slopes[0] = slope
        for stage, weights in enumerate(TABLEAU[:-1], 1):
            moved = _weighted(weights, slopes[:, :states])
            moved *= length
            moved += first[:states]
            rates(time + PLACES[stage] * length, moved, slopes[stage])
        last = first + length * _weighted(TABLEAU[-1], slopes)
        rates(time + length, last[:states], slopes[-1])
        return cls(length, first, last, slopes, length * _weighted(ERROR, slopes))

    def quartic(self, states: int, members: Array | slice = slice(None)) -> list[Array]:
        """Return the leading `states` of some members as coefficients of the step's fraction, lowest power first."""
        length, first, slopes = self.length[members], self.first[:states, members], self.slopes[:, :states, members]
        rise, start = self.last[:states, members] - first, length * slopes[0]
        highest = length * _weighted(_QUARTIC, slopes)
        cubic = start + length * slopes[-1] - 2 * rise  # of Hermite's cubic, to which highest * s² (1 - s)² is added
        return [first, start, rise - start - cubic + highest, cubic - 2 * highest, highest]


def horner(coefficients: list[Array], fraction: Array) -> Array:
    """Evaluate a polynomial of at least the first degree, whose `coefficients` begin with the lowest power."""
    values = coefficients[-1] * fraction
    for coefficient in coefficients[-2:0:-1]:
        values += coefficient
        values *= fraction
    return values + coefficients[0]
