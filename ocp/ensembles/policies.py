"""The policies that the members of an ensemble follow."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ocp.ensembles.triggers import Trigger
from ocp.numerics.arrays import Array
from ocp.numerics.curves import Curve


def _merged(curve: Curve) -> Curve:
    """Join the pieces over which all controls keep one value, since each piece costs a step."""
    constant = np.count_nonzero(curve.coefficients[:, 1:], axis=(1, 2)) == 0
    same = ~np.diff(curve.coefficients[:, 0], axis=0).any(axis=1)
    kept = np.append(True, ~(same & constant[1:] & constant[:-1]))
    return Curve(np.append(curve.nodes[:-1][kept], curve.nodes[-1]), curve.coefficients[kept])


class Policies:
    """Some `curves` of the controls, each on nodes of its own.

    Those that are `windowed` act only within each member's own windows, and leave the controls at their baseline
    outside them. The others are followed as they are.

    Attributes
    ----------
    powers : int
        The most coefficients that a piece has.
    ends : array
        The final time of each curve.
    triggers, kinds, thresholds
        The distinct triggers of the `rules`; and for each policy, the place of its own or else -1, and its thresholds.
        The curve of a rule has a piece for each review.
    reviews : int
        The most that a rule has.
    """

    def __init__(
        self,
        curves: Sequence[Curve],
        windowed: Sequence[bool] | bool = False,
        rules: Sequence[tuple[Trigger, Sequence[float]] | None] = (),
    ) -> None:
        rules = rules or [None] * len(curves)
        self.curves = [curve if rule else _merged(curve) for curve, rule in zip(curves, rules, strict=True)]
        self.triggers = list(dict.fromkeys(rule[0] for rule in rules if rule))
        self.kinds = np.array([self.triggers.index(rule[0]) if rule else -1 for rule in rules])
        self.thresholds = np.full((len(rules), max(len(rule[1]) if rule else 0 for rule in rules)), np.inf)
        self.reviews = 0
        for number, rule in enumerate(rules):
            if rule:
                self.thresholds[number, : len(rule[1])] = rule[1]
                self.reviews = max(self.reviews, len(curves[number].nodes) - 1)
        self.windowed = np.broadcast_to(windowed, len(curves))
        self.ends = np.array([curve.nodes[-1] for curve in curves])
        powers = max(curve.coefficients.shape[1] for curve in curves)
        padded = [
            np.pad(curve.coefficients, ((0, 0), (0, powers - curve.coefficients.shape[1]), (0, 0)))
            for curve in self.curves
        ]
        coefficients = np.concatenate(padded)
        self.powers = 1 + int(np.flatnonzero(coefficients.any(axis=(0, 2))).max(initial=0))
        self._coefficients = coefficients[:, : self.powers].transpose(1, 2, 0)
        self._starts = np.concatenate([curve.nodes[:-1] for curve in self.curves])
        self._stops = np.concatenate([curve.nodes[1:] for curve in self.curves])
        # NumPy orders complex numbers by their real part first, so one search finds the curve and then its piece.
        owners = np.repeat(np.arange(len(curves)), [len(item) for item in padded])
        self._keys, self._firsts = owners + 1j * self._starts, np.searchsorted(owners, np.arange(len(curves)))

    def pieces(self, chosen: Array, times: Array) -> tuple[Array, Array, Array, Array]:
        """Return the number, start, stop and coefficients (powers, controls, members) of the pieces at `times`."""
        piece = np.searchsorted(self._keys, chosen + 1j * times, side="right") - 1
        return piece - self._firsts[chosen], self._starts[piece], self._stops[piece], self._coefficients[..., piece]
