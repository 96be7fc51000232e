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

# The weights of a step's first value and of its seven increments h k[i]: in each stage, and in the quartic's powers.
_STAGES = [np.array([1, *row]) for row in TABLEAU]
_FIRST, _START, _END, _RISE = np.eye(8)[0], np.eye(8)[1], np.eye(8)[7], np.array([0, *TABLEAU[-1], 0])
_HIGHEST, _CUBIC = np.array([0, *_QUARTIC]), _START + _END - 2 * _RISE  # Hermite's cubic, plus highest * s² (1 - s)²
_POWERS = np.array([_FIRST, _START, _RISE - _START - _CUBIC + _HIGHEST, _CUBIC - 2 * _HIGHEST, _HIGHEST])

Rates = Callable[[Array, Array, Array], object]


def _combined(weights: Array, terms: Array, height: int) -> Array:
    """Return weighted sums of the leading `terms` (terms, components, members), for so many leading components."""
    count = terms.shape[2]
    flat = terms.reshape(len(terms), -1)[: weights.shape[-1], : height * count]
    return np.asarray(weights @ flat).reshape(*weights.shape[:-1], height, count)


@dataclass(frozen=True, eq=False)
class Step:
    """One step of each member, of some `length`.

    It ends at `last`, with the rates `slope` there and an estimate of the `error`. Its `terms` are its first value and
    its seven increments.
    """

    length: Array
    last: Array
    slope: Array
    error: Array
    terms: Array

    @classmethod
    def take(
        cls, rates: Rates, states: int, time: Array, length: Array, first: Array, slope: Array, room: Array
    ) -> Step:
        """Step from `first`, where the rates are `slope`. They depend on its leading `states` alone.

        ``rates(time, states, out)`` fills `out`. The `terms` are put in `room`, since an array of their size is slow to
        allocate anew.
        """
        terms = room[: len(_FIRST) * first.size].reshape(len(_FIRST), *first.shape)
        terms[0] = first
        np.multiply(slope, length, out=terms[1])
        for place, weights, increment in zip(PLACES[1:], _STAGES, terms[2:], strict=False):
            rates(time + place * length, _combined(weights, terms, states), increment)
            increment *= length
        last, slope = _combined(_STAGES[-1], terms, len(first)), np.empty_like(first)
        rates(time + length, last[:states], slope)
        np.multiply(slope, length, out=terms[-1])
        return cls(length, last, slope, _combined(np.array(ERROR), terms[1:], len(first)), terms)

    def quartic(self, states: int, members: Array | None = None) -> Array:
        """Return the coefficients (powers, states, members) of the leading `states`, in the fraction of the step."""
        return _combined(_POWERS, self.terms if members is None else self.terms.take(members, axis=2), states)


def horner(coefficients: Array, fraction: Array | float) -> Array:
    """Evaluate a polynomial of at least the first degree, whose `coefficients` begin with the lowest power."""
    values = coefficients[-1] * fraction
    for coefficient in coefficients[-2:0:-1]:
        values += coefficient
        values *= fraction
    values += coefficients[0]
    return np.asarray(values)
