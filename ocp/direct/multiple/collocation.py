"""Radau IIA collocation, for stiff equations (Hairer and Wanner 1996, section IV.5).

On an interval of length h, the states X[0], ..., X[4] at its start and at the Radau points define a quartic. With D
the derivatives of its Lagrange basis and w the quadrature weights, the defects and the costates are::

    h f(X[i], u[i]) - sum_j D[i, j] X[j] = 0        costate[i] = multiplier[i] / w[i]        for i = 1, ..., 4

The latter is the covector mapping of Garg et al. (2011).
"""

from __future__ import annotations

import numpy as np

from ocp.canonical.form import Canonical
from ocp.direct.mesh import Mesh
from ocp.direct.multiple.coordinates import exponentiated
from ocp.direct.multiple.stages import Scheme, Stage
from ocp.numerics.arrays import Array

# The start of the interval, then the four Radau IIA points: the roots of the third derivative of s^3 (s - 1)^4.
_PLACES = np.concatenate([[0], np.sort(np.roots([35, -45, 15, -1]).real), [1]])
_BASIS = np.linalg.inv(np.vander(_PLACES, increasing=True))
_DERIVATIVES = ((np.vander(_PLACES, 4, increasing=True) * np.arange(1, 5)) @ _BASIS[1:])[1:]
_WEIGHTS = np.append(0, np.linalg.solve(np.vander(_PLACES[1:], increasing=True).T, 1 / np.arange(1, 5)))


class Collocation(Scheme):
    """A quartic on each interval that obeys the equations at four Radau points: L-stable, of order 7.

    The defect of a state in logarithms is relative to the state at that point.
    """

    name = "collocation"
    order = 5  # what refinement counts on; stiff problems do not show the full order
    steps = 1
    fractions = samples = _PLACES
    weights = _WEIGHTS
    inward = np.array([1, 0, 0, 0, -1])
    checks = np.arange(5)
    owned = _PLACES[1:]
    costate_weights = _WEIGHTS[1:]

    def __init__(self, form: Canonical, stage: Stage, mesh: Mesh, logs: Array) -> None:
        super().__init__(form, stage, mesh, logs)
        nx = stage.nx
        _, intervals, _, width = self.drive.shape
        self._tangents = np.zeros((intervals, 5, stage.variables, self.variables))
        self._tangents[:, :, nx:, nx : nx + width] = self.drive.transpose(1, 0, 2, 3)
        for index, start in enumerate([0, *range(nx + width, self.variables, nx)]):
            self._tangents[:, index, :nx, start : start + nx] = np.eye(nx)
        self._linear = np.einsum("ij,jab->iab", _DERIVATIVES, self._tangents[0, :, :nx]).reshape(4 * nx, -1)
        self._own = np.arange(nx + width, self.variables)
        self._own_logs = logs.reshape(intervals, -1)
        self._logs = np.hstack([self.first_logs, np.zeros((intervals, width), dtype=bool), self._own_logs])

    def masks(self) -> tuple[Array, Array]:
        """Each stage depends on its own state and on the drive."""
        tangents = np.abs(self._tangents).max(axis=0)
        rates = self.stage.jacobian_pattern.mask()[: self.stage.nx] @ tangents[1:]
        jacobian, hessian = self._masks(tangents, rates.reshape(self._linear.shape) + np.abs(self._linear))
        hessian[self._own] |= jacobian[: self.defects] & self._own_logs.T.any(axis=1, keepdims=True)
        return jacobian, hessian | hessian.T

    def evaluate(self, first: Array, owned: Array) -> Array:
        """Compare the quartic's slope with the equations."""
        nx, count = self.stage.nx, len(first)
        first, owned = exponentiated(first, self.first_logs), exponentiated(owned, self.logs)
        states = np.concatenate([first[:, None], owned], axis=1)
        self.inputs[..., :nx] = states.transpose(1, 0, 2)
        (self.outputs,) = self.stage.values(self.inputs, self.form.values)
        self._factors = np.ones(self._logs.shape)  # d(state)/d(variable)
        self._factors[self._logs] = states.reshape(count, -1)[np.hstack([self.first_logs, self._own_logs])]
        defects = self.outputs[1:, :, :nx].transpose(1, 0, 2) - _DERIVATIVES @ states
        self._defects = defects.reshape(count, -1) / self._factors[:, self._own]
        return self._collect(self._defects, self.outputs)

    def jacobian(self) -> Array:
        """Place each stage's Jacobian."""
        self._differentiate()
        local = self.local @ self._tangents.transpose(1, 0, 2, 3)
        rates = np.concatenate(local[1:, :, : self.stage.nx], axis=1)
        self._undivided = self._collect(rates - self._linear, local) * self._factors[:, None]
        self._undivided[:, : self.defects] /= self._factors[:, self._own, None]
        jacobian = self._undivided.copy()
        jacobian[:, np.arange(self.defects), self._own] -= self._own_logs * self._defects
        return jacobian

    def hessian(self, multipliers: Array) -> Array:
        """Weight each stage by its own multipliers, and add the terms of the quotient rule."""
        hessian = self._chain_hessian(self._stage_weights(multipliers), self._tangents * self._factors[:, None, None])
        self._add_exponential_curvature(hessian, self._undivided, multipliers, self._logs)
        weights = multipliers[:, : self.defects] * self._own_logs
        crossed = weights[..., None] * self._undivided[:, : self.defects]
        hessian[:, self._own] -= crossed
        hessian[:, :, self._own] -= crossed.transpose(0, 2, 1)
        hessian[:, self._own, self._own] += weights * self._defects
        return hessian

    def sampled(self, multipliers: Array) -> tuple[Array, Array]:
        """Turn the multipliers into costates by the covector mapping."""
        nx, weights = self.stage.nx, self._stage_weights(multipliers)
        first = (weights[0, :, None] @ self.local[0, :, :, :nx])[:, 0]
        first -= np.einsum("s,s...->...", _DERIVATIVES[:, 0], weights[1:, :, :nx])
        costates = np.concatenate([first[None], weights[1:, :, :nx] / _WEIGHTS[1:, None, None]])
        return self.inputs[..., :nx].transpose(1, 0, 2).copy(), costates.transpose(1, 0, 2)

    def _stage_weights(self, multipliers: Array) -> Array:
        nx, weights = self.stage.nx, self._direct_weights(multipliers)
        weights[1:, :, :nx] = np.moveaxis(
            (multipliers[:, : 4 * nx] / self._factors[:, self._own]).reshape(-1, 4, nx), 1, 0
        )
        return weights
