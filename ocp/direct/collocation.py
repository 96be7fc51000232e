"""Radau collocation, for stiff equations."""

from __future__ import annotations

import numpy as np

from ocp.direct.mesh import Mesh
from ocp.direct.stages import Scheme, Stage
from ocp.modeling.system import System
from ocp.numerics.arrays import Array

# The start of the interval, then the four Radau IIA points: the roots of the third derivative of s^3 (s - 1)^4.
_PLACES = np.concatenate([[0], np.sort(np.roots([35, -45, 15, -1]).real), [1]])
_BASIS = np.linalg.inv(np.vander(_PLACES, increasing=True))
_DERIVATIVES = ((np.vander(_PLACES, 4, increasing=True) * np.arange(1, 5)) @ _BASIS[1:])[1:]
_WEIGHTS = np.append(0, np.linalg.solve(np.vander(_PLACES[1:], increasing=True).T, 1 / np.arange(1, 5)))


class Collocation(Scheme):
    """A quartic on each interval that obeys the equations at four Radau points: L-stable, of order 7."""

    name = "collocation"
    order = 5  # what refinement counts on; stiff problems do not show the full order
    steps = 1
    fractions = samples = _PLACES
    weights = _WEIGHTS
    pull = np.array([1, 0, 0, 0, -1])
    checks = np.arange(5)
    owned = _PLACES[1:]
    costate_weights = _WEIGHTS[1:]

    def __init__(self, system: System, stage: Stage, mesh: Mesh) -> None:
        super().__init__(system, stage, mesh)
        nx = stage.nx
        _, intervals, _, width = self.drive.shape
        self._tangents = np.zeros((intervals, 5, stage.variables, self.variables))
        self._tangents[:, :, nx:, nx : nx + width] = self.drive.transpose(1, 0, 2, 3)
        for index, start in enumerate([0, *range(nx + width, self.variables, nx)]):
            self._tangents[:, index, :nx, start : start + nx] = np.eye(nx)
        self._linear = np.einsum("ij,jab->iab", _DERIVATIVES, self._tangents[0, :, :nx]).reshape(4 * nx, -1)

    def masks(self) -> tuple[Array, Array]:
        """Each stage depends on its own state and on the drive."""
        tangents = np.abs(self._tangents).max(axis=0)
        rates = self.stage.jacobian_pattern.mask()[: self.stage.nx] @ tangents[1:]
        return self._masks(tangents, rates.reshape(self._linear.shape) + np.abs(self._linear))

    def evaluate(self, first: Array, owned: Array) -> Array:
        """Compare the quartic's slope with the equations."""
        nx = self.stage.nx
        states = np.concatenate([first[:, None], owned], axis=1)
        self.inputs[..., :nx] = states.transpose(1, 0, 2)
        (self.outputs,) = self.stage.values(self.inputs, self.system.values)
        defects = self.outputs[1:, :, :nx].transpose(1, 0, 2) - _DERIVATIVES @ states
        return self._collect(defects.reshape(len(first), -1), self.outputs)

    def jacobian(self) -> Array:
        """Place each stage's Jacobian."""
        self._differentiate()
        slopes = self.local @ self._tangents.transpose(1, 0, 2, 3)
        rates = np.concatenate(slopes[1:, :, : self.stage.nx], axis=1)
        return self._collect(rates - self._linear, slopes)

    def hessian(self, multipliers: Array) -> Array:
        """Weight each stage by its own multipliers."""
        return self._chain_hessian(self._stage_weights(multipliers), self._tangents)

    def sampled(self, multipliers: Array) -> tuple[Array, Array]:
        """Turn the multipliers into costates by the covector mapping."""
        nx, weights = self.stage.nx, self._stage_weights(multipliers)
        first = (weights[0, :, None] @ self.local[0, :, :, :nx])[:, 0]
        first -= np.einsum("s,s...->...", _DERIVATIVES[:, 0], weights[1:, :, :nx])
        costates = np.concatenate([first[None], weights[1:, :, :nx] / _WEIGHTS[1:, None, None]])
        return self.inputs[..., :nx].transpose(1, 0, 2).copy(), costates.transpose(1, 0, 2)

    def _stage_weights(self, multipliers: Array) -> Array:
        nx, weights = self.stage.nx, self._direct_weights(multipliers)
        weights[1:, :, :nx] = multipliers[:, : 4 * nx].reshape(-1, 4, nx).transpose(1, 0, 2)
        return weights
