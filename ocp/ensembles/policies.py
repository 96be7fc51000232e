"""The policies that the members of an ensemble follow."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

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
    """

    def __init__(self, curves: Sequence[Curve], windowed: Sequence[bool] | bool = False) -> None:
        self.curves = [_merged(curve) for curve in curves]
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
        self._keys = owners + 1j * self._starts

    def pieces(self, chosen: Array, times: Array) -> tuple[Array, Array, Array]:
        """Return the start, the stop and the coefficients (powers, controls, members) of the pieces at `times`."""
        piece = np.searchsorted(self._keys, chosen + 1j * times, side="right") - 1
        return self._starts[piece], self._stops[piece], self._coefficients[..., piece]
