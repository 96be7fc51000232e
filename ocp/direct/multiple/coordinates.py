"""Choose the coordinate of each state at each mesh point: its logarithm, or the state over a scale.

Infections can fall by hundreds of orders of magnitude and come back. In logarithms, exponential growth and decay are
linear, and the optimiser's absolute tolerance becomes a relative one, so it cannot end an epidemic by rounding.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical.form import Canonical, built_once
from ocp.direct.mesh import Mesh
from ocp.numerics.arrays import Array, finite
from ocp.numerics.curves import Curve
from ocp.simulation.estimates import Multipliers
from ocp.simulation.feasibility import Scales

SMALLEST_LOGARITHM = 1e-250  # of a state in logarithms: its costate, which grows as it shrinks, needs room
STARVED_SHARE = 1e-3  # a state below this share of what the controls could add in an interval is not in logarithms
FAST_DECAY = 10  # time scales in an interval, beyond which collocation does not take a state in logarithms
LOGARITHM_STEP = 2.5  # the most that a logarithm may change across an interval of a first mesh


@dataclass(frozen=True, eq=False)
class Coordinates:
    """For each (interval, state variable of that interval, state): whether it is a logarithm, and else its scale."""

    logs: Array
    scales: Array
    defect_scales: Array

    def of(self, states: Array) -> Array:
        """Return the coordinates of `states`."""
        return np.log(states.clip(tuning.SMALLEST_VALUE), out=states.copy(), where=self.logs)


def exponentiated(coordinates: Array, logs: Array) -> Array:
    """Return the states that coordinates stand for."""
    return np.exp(coordinates, out=coordinates.copy(), where=logs)


def sampled(states: Curve, times: Array, positive: Array) -> Array:
    """Evaluate states. Where a polynomial undershoots a `positive` one, interpolate its logarithm instead."""
    values = states(times)
    for index in np.flatnonzero(positive & (values <= 0).any(axis=(0, 1))):
        logarithms = np.log(states(states.nodes)[:, index].clip(tuning.SMALLEST_VALUE))
        own = values[..., index]
        own[own <= 0] = np.exp(np.interp(times[own <= 0], states.nodes, logarithms))
    return values


def choose_coordinates(
    form: Canonical, points: Array, positive: Array, scales: Scales, useful: Array, implicit: bool
) -> Coordinates:
    """Take logarithms of the `positive` states at `points`, and scale the others.

    Two kinds of positive state get a local scale instead. One is so small that the controls could feed it far more
    than it holds. The other decays so fast that an `implicit` scheme's polynomial may swing through zero.
    A state that stays at zero has no size of its own, and takes the `useful` one.
    """
    states = points[..., form.layout.states]
    if not positive.any() and states.any(axis=(0, 1)).all():
        linear = np.broadcast_to(scales.states, states.shape)
        return Coordinates(np.zeros(states.shape, dtype=bool), linear, linear)

    def outputs() -> list[ca.SX]:
        return [
            ca.fabs(ca.jacobian(form.rates, form.u)) @ _control_scales(form),
            ca.diag(ca.jacobian(form.rates, form.x)),
        ]

    control_scales = np.broadcast_to(scales.controls, (*points.shape[:-1], form.nu))
    leverage, growth = form.evaluate("leverage", outputs, points, (_control_scales(form), control_scales))
    widths = np.diff(points[:, -1, form.layout.time], prepend=0)[:, None, None]
    inflow = finite(leverage) * widths / (1 + np.abs(finite(growth)) * widths)
    fast = implicit & (-finite(growth) * widths > FAST_DECAY).any(axis=(0, 1))
    local = positive & (fast | (states < STARVED_SHARE * inflow).any(axis=(0, 1)))
    logs = positive & ~local & (states > SMALLEST_LOGARITHM)
    own = np.maximum(np.abs(states), inflow)
    linear = np.minimum(np.where(local & (own > SMALLEST_LOGARITHM), own, np.inf), scales.states)
    linear = np.where(logs, 1, np.where(states.any(axis=(0, 1)), linear, np.minimum(linear, useful)))
    return Coordinates(logs, linear, linear * (1 + fast * np.abs(finite(growth)) * widths))


@built_once
def _control_scales(form: Canonical) -> ca.SX:
    return ca.SX.sym("scale", form.nu)


def resolving_logarithms(
    mesh: Mesh, states: Curve, multipliers: Multipliers | None, positive: Array, cost: float
) -> Mesh:
    """Split the intervals across which a `positive` state changes by too large a factor for a polynomial to follow.

    A state that has died out for good, and so no longer bears on the `cost`, does not count.
    """
    if not positive.any():
        return mesh
    times = np.union1d(states.nodes, mesh.nodes)[1:]
    values = sampled(states, times[:, None], positive)[:, 0, positive].clip(SMALLEST_LOGARITHM)
    changes = np.abs(np.diff(np.log(values), axis=0, prepend=np.log(values[:1])))
    if multipliers is not None:
        changes *= np.abs(multipliers.costates(times)[:, positive] * values) > tuning.VANISHED_SHARE * cost
    parts = np.ceil(np.diff(np.interp(mesh.nodes, times, changes.max(axis=1).cumsum())) / LOGARITHM_STEP)
    return mesh.split(finite(parts).clip(1, tuning.MOST_SPLIT).astype(int))
