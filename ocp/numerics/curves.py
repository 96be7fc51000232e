"""Piecewise polynomials: the one form in which states, controls and costates travel."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ocp import tuning
from ocp.numerics.arrays import Array, inside, merge_times

CUBIC_FRACTIONS = np.linspace(0, 1, 4)


@cache
def _interpolation_matrix(fractions: tuple[float, ...]) -> Array:
    return np.linalg.inv(np.vander(fractions, increasing=True))[1:]


@dataclass(frozen=True, eq=False)
class Curve:
    """A vector of piecewise polynomials, continuous from the right.

    Attributes
    ----------
    nodes : array of shape (pieces + 1,)
        The ends of the pieces.
    coefficients : array of shape (pieces, degree + 1, width)
        Of increasing powers of the fraction of the piece that has passed.
    """

    nodes: Array
    coefficients: Array

    @classmethod
    def through(cls, nodes: Array, fractions: Array, values: Array) -> Curve:
        """Interpolate `values` (pieces, fractions, width); the first fraction is 0."""
        start = values[:, :1]  # working from differences keeps constants exact
        return cls(nodes, np.concatenate([start, _interpolation_matrix(tuple(fractions)) @ (values - start)], axis=1))

    @classmethod
    def fit(cls, nodes: Array, function: Callable[[Array], Array]) -> Curve:
        """Interpolate a function of time by a cubic on each piece."""
        return cls.through(nodes, CUBIC_FRACTIONS, function(inside(nodes, CUBIC_FRACTIONS)))

    @classmethod
    def steps(cls, nodes: Array, values: Array) -> Curve:
        """Hold one row of `values` on each piece."""
        return cls(nodes, values[:, None, :])

    @classmethod
    def linear(cls, nodes: Array, values: Array) -> Curve:
        """Join the rows of `values`, one for each node, by straight lines."""
        return cls(nodes, np.stack([values[:-1], np.diff(values, axis=0)], axis=1))

    @classmethod
    def bernstein(cls, nodes: Array, points: Array) -> Curve:
        """Make quadratics from three control points a piece. They stay within the range of their points."""
        first, middle, last = points.transpose(1, 0, 2)
        return cls(nodes, np.stack([first, 2 * (middle - first), (first - middle) + (last - middle)], axis=1))

    @classmethod
    def hermite(cls, nodes: Array, values: Array, slopes: Array) -> Curve:
        """Make cubics from `values` and `slopes` at both ends of each piece, each of shape (pieces, 2, width)."""
        left, right = (slopes * np.diff(nodes)[:, None, None]).transpose(1, 0, 2)
        rise = values[:, 1] - values[:, 0]
        return cls(nodes, np.stack([values[:, 0], left, 3 * rise - 2 * left - right, left + right - 2 * rise], axis=1))

    @classmethod
    def joined(cls, parts: Sequence[Curve]) -> Curve:
        """Put curves end to end."""
        powers = max(part.coefficients.shape[1] for part in parts)
        padded = [
            np.pad(part.coefficients, ((0, 0), (0, powers - part.coefficients.shape[1]), (0, 0))) for part in parts
        ]
        return cls(np.concatenate([*(part.nodes[:-1] for part in parts), parts[-1].nodes[-1:]]), np.concatenate(padded))

    @property
    def width(self) -> int:
        """The number of components."""
        return int(self.coefficients.shape[2])

    def __call__(self, times: Array) -> Array:
        """Evaluate at `times`; beyond the ends the curve keeps its end values."""
        piece = np.searchsorted(self.nodes[1:-1], times, side="right")
        start = self.nodes.take(piece)
        fraction = np.minimum(np.maximum((times - start) / (self.nodes.take(piece + 1) - start), 0), 1)[..., None]
        values = self.coefficients[:, -1].take(piece, axis=0)
        for power in range(self.coefficients.shape[1] - 2, -1, -1):
            values *= fraction
            values += self.coefficients[:, power].take(piece, axis=0)
        return values

    def at(self, fractions: Array) -> Array:
        """Evaluate every piece at `fractions` of it: an array (pieces, fractions, width)."""
        return np.vander(fractions, self.coefficients.shape[1], increasing=True) @ self.coefficients

    def derivative(self) -> Curve:
        """Differentiate with respect to time."""
        powers = np.arange(1, self.coefficients.shape[1])[:, None]
        return Curve(self.nodes, self.coefficients[:, 1:] * powers / np.diff(self.nodes)[:, None, None])

    def means(self) -> Array:
        """Return the mean over each piece."""
        return (1 / np.arange(1, self.coefficients.shape[1] + 1)) @ self.coefficients

    def jumps(self) -> Array:
        """Return the jump at each interior node."""
        return self.coefficients[1:, 0] - self.coefficients[:-1].sum(axis=1)

    def between(self, start: float, end: float) -> Curve:
        """Return the part between two times, as cubics."""
        inner = self.nodes[(self.nodes > start) & (self.nodes < end)]
        return Curve.fit(merge_times(np.array([start, end]), inner, tuning.NEGLIGIBLE_TIME * (end - start)), self)

    def select(self, columns: list[int]) -> Curve:
        """Keep some components."""
        return Curve(self.nodes, self.coefficients[:, :, columns])

    def padded(self, constants: Array) -> Curve:
        """Append components that are constant."""
        added = np.zeros((*self.coefficients.shape[:2], len(constants)))
        added[:, 0] = constants
        return Curve(self.nodes, np.concatenate([self.coefficients, added], axis=2))

    def scaled(self, factor: Array | float) -> Curve:
        """Multiply the values."""
        return Curve(self.nodes, self.coefficients * factor)

    def stretched(self, end: float) -> Curve:
        """Scale time so that the curve ends at `end`."""
        return Curve(np.append(self.nodes[:-1] * (end / self.nodes[-1]), end), self.coefficients)

    def shifted(self, time: float) -> Curve:
        """Move the curve later by `time`."""
        return Curve(self.nodes + time, self.coefficients)

    def moved(self, nodes: Array, shortest: float) -> Curve:
        """Put the pieces between other `nodes`, and leave out those that become no longer than `shortest`."""
        kept = np.diff(nodes) > shortest
        return Curve(np.concatenate([nodes[:1], nodes[:-1][kept][1:], nodes[-1:]]), self.coefficients[kept])

    def control_points(self, nodes: Array) -> Array:
        """Return the Bernstein points of quadratics that follow this curve on the pieces `nodes`."""
        points = self(inside(nodes, np.array([0, 0.5, 1])))
        points[:, 1] += points[:, 1] - (points[:, 0] + points[:, 2]) / 2
        return points


@cache
def gauss_rule(count: int) -> tuple[Array, Array]:
    """Return the Gauss-Legendre points and weights on [0, 1]."""
    off_diagonal = np.arange(1, count) / np.sqrt(4 * np.arange(1, count) ** 2 - 1)
    points, vectors = np.linalg.eigh(np.diag(off_diagonal, -1))
    return (points + 1) / 2, vectors[0] ** 2


def quadrature(nodes: Array, count: int = 3) -> tuple[Array, Array]:
    """Return Gauss times and weights on each interval, both of shape (intervals, count)."""
    fractions, weights = gauss_rule(count)
    return inside(nodes, fractions), np.diff(nodes)[:, None] * weights
