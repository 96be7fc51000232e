"""Estimate how fast the equations are along a trajectory, and so how many explicit steps they need.

RK4 is stable only while the step times the spectral radius rho of df/dx is small enough, so it needs about::

    steps = integral of rho(t) dt / STABLE_STEP

Equations are stiff if that is far more than the states' movement calls for (Hairer and Wanner, *Solving Ordinary
Differential Equations II*, 1996, section IV.2). For a large model, rho is the mean growth of ``v <- (df/dx) v``: the
power iteration.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical.form import Canonical, built_once
from ocp.numerics.arrays import Array, finite, sizes
from ocp.numerics.batch import Batch, Pattern
from ocp.numerics.curves import Curve

POWER_STEPS = 20  # of the power iteration for a spectral radius; the later half give the estimate
SATURATION_FACTOR = 8  # the most by which a saturating term may raise the estimate
STEPS_A_UNIT_OF_ARC = 100  # equations that need fewer explicit steps for each unit of arc length are not stiff
ARC_LENGTH_WEIGHT = 0.4  # the share of a first mesh that follows the states' movement, and not time
INTERVALS_A_UNIT_OF_ARC = 3  # the least that a first mesh has


@built_once
def _state_jacobian(form: Canonical) -> tuple[Batch, Pattern]:
    jacobian = ca.jacobian(form.rates, form.x)
    return Batch([form.point], form.p, [jacobian]), Pattern(jacobian)


def state_jacobians(form: Canonical, points: Array) -> Array:
    """Return the equations' Jacobian in the states at each of `points`, as dense matrices."""
    batch, pattern = _state_jacobian(form)
    return pattern.dense(finite(batch(points, form.values)[0]))


def eigenvalues(form: Canonical, points: Array) -> Array:
    """Return the eigenvalues of the equations' Jacobian at each of `points`, then the fastest decay near there.

    For a large model, only an estimate of the largest magnitude is returned.
    """
    if form.nx >= tuning.MANY_STATES:
        return _spectral_radius(form, points)[:, None]
    batch, pattern = _state_jacobian(form)
    values = np.linalg.eigvals(state_jacobians(form, points))
    # A saturating term is fastest when its state runs out, and the optimiser may well go there.
    own = np.flatnonzero((pattern.rows == pattern.columns) & np.isfinite(form.states.lower)[pattern.rows])
    emptied, each = np.tile(points, (len(own), 1, 1)), np.arange(len(own))
    emptied[each, :, pattern.rows[own]] = form.states.lower[pattern.rows[own], None]
    decay = np.nan_to_num(-batch(emptied, form.values)[0][each, :, own], posinf=0).max(axis=0, initial=0)
    return np.column_stack([values, -np.minimum(decay, SATURATION_FACTOR * np.abs(values).max(axis=1))])


def _spectral_radius(form: Canonical, points: Array) -> Array:
    """Run the power iteration at all points at once. It needs only products with the Jacobian."""
    direction = form.built("direction", lambda: ca.SX.sym("direction", form.nx))
    vectors, growth = np.random.default_rng(0).normal(size=(len(points), form.nx)), []
    for _ in range(POWER_STEPS):
        (moved,) = form.evaluate(
            "tangent", lambda: [ca.jtimes(form.rates, form.x, direction)], points, (direction, vectors)
        )
        growth.append(np.linalg.norm(finite(moved), axis=1) + tuning.SMALLEST_VALUE)
        vectors = finite(moved) / growth[-1][:, None]
    return np.exp(np.log(growth[POWER_STEPS // 2 :]).mean(axis=0))


class Stiffness:
    """A stiffness estimate along one trajectory.

    Attributes
    ----------
    times : array
        Where the next two are given.
    arc_length : array
        The distance that the states have moved so far, each relative to its size.
    steps : array
        The RK4 steps that stability has called for so far.
    first_rate : float
        The spectral radius at the start.
    """

    def __init__(self, form: Canonical, states: Curve, controls: Curve) -> None:
        end = states.nodes[-1]
        self.times = times = np.union1d(states.nodes, np.linspace(0, end, 4 * tuning.STIFFNESS_PROBES + 1))
        values = states(times)
        self.arc_length = np.append(0, np.cumsum((np.abs(np.diff(values, axis=0)) / sizes(values)).max(axis=1)))
        progress = self.arc_length + times / end
        probes = np.interp(np.linspace(0, progress[-1], tuning.STIFFNESS_PROBES), progress, times)
        radius = np.abs(eigenvalues(form, form.points(probes, states(probes), controls(probes)))).max(axis=1)
        self.first_rate, radius = float(radius[0]), np.interp(times, probes, radius)
        self.steps = np.append(0, np.cumsum(np.maximum(radius[1:], radius[:-1]) * np.diff(times))) / tuning.STABLE_STEP

    @property
    def is_stiff(self) -> bool:
        """Whether stability alone would force far more steps than the states' movement calls for."""
        return bool(self.steps[-1] > max(tuning.WASTEFUL_STEPS, STEPS_A_UNIT_OF_ARC * self.arc_length[-1]))

    def nodes(self, least: int, steps: float | None) -> Array:
        """Spread intervals over time and arc length; add more where so many RK4 `steps` in each would be unstable."""
        length = self.arc_length[-1]
        share = self.times / self.times[-1]
        if length > 0:
            share += ARC_LENGTH_WEIGHT * (self.arc_length / length - share)
        density = np.diff(share) * max(least, INTERVALS_A_UNIT_OF_ARC * length)
        if steps:
            density = np.maximum(density, tuning.STABILITY_MARGIN * np.diff(self.steps) / steps)
        total = np.append(0, np.cumsum(density))
        return np.interp(np.linspace(0, total[-1], round(total[-1]) + 1), total, self.times)

    def substeps(self, nodes: Array) -> int:
        """Return the RK4 steps an interval, a multiple of 4, that keep all of `nodes` stable."""
        needed = np.diff(np.interp(nodes, self.times, self.steps)).max()
        return 4 * int(np.clip(np.ceil(needed / 4), 1, tuning.MOST_CELLS))
