"""Survey a trajectory to see where a mesh needs its points."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.modeling.system import System
from ocp.numerics.arrays import Array, finite, sizes
from ocp.numerics.batch import Batch, Pattern
from ocp.numerics.curves import Curve
from ocp.results.feasibility import Scales

_STABLE_STEP = 1.5  # times the spectral radius; RK4 is stable up to 2.78 on the real axis
_WASTEFUL_STEPS = 2000


def control_sizes(system: System, end: float) -> Array:
    """Size each control by its bounds or, lacking them, by what would move a state by its own size by `end`."""
    span = system.u_upper - system.u_lower
    if np.isfinite(span).all():
        return np.where(span > 0, span, 1.0)
    point = system.points(np.array([end / 2]), system.initial, system.baseline)
    (effect,) = system.evaluate("effect", lambda: [ca.vec(ca.jacobian(system.rates, system.u))], point)
    with np.errstate(all="ignore"):
        leverage = np.abs(effect.reshape(system.nu, system.nx) / system.initial)
    leverage = sizes(np.nan_to_num(leverage, posinf=0).T * end, 1.0)
    return np.where(np.isfinite(span) & (span > 0), span, np.maximum(1 / leverage, np.abs(system.baseline)))


def _spectral_radius(system: System, points: Array) -> Array:
    def build() -> tuple[Batch, Pattern]:
        jacobian = ca.jacobian(system.rates, system.x)
        return Batch([system.point], system.p, [jacobian]), Pattern(jacobian)

    batch, pattern = system.built("state jacobian", build)
    nonzeros = finite(batch(points, system.values)[0])
    radius = np.abs(np.linalg.eigvals(pattern.dense(nonzeros))).max(axis=-1)
    # A saturating term is fastest when its state runs out, and the optimiser may well go there.
    own = np.flatnonzero((pattern.rows == pattern.columns) & np.isfinite(system.x_lower)[pattern.rows])
    emptied, each = np.tile(points, (len(own), 1, 1)), np.arange(len(own))
    emptied[each, :, pattern.rows[own]] = system.x_lower[pattern.rows[own], None]
    decay = np.nan_to_num(-batch(emptied, system.values)[0][each, :, own], posinf=0).max(axis=0, initial=0)
    return np.clip(decay, radius, 8 * radius)


class Terrain:
    """How much happens where along a guess: the distance that the states travel, and the RK4 steps that stay stable."""

    def __init__(self, system: System, states: Curve, controls: Curve, scales: Scales) -> None:
        end = states.nodes[-1]
        self.times = times = np.union1d(states.nodes, np.linspace(0, end, 65))
        values = states(times)
        moves = (np.abs(np.diff(values, axis=0)) / np.maximum(scales.states, np.abs(values).max(axis=0))).max(axis=1)
        self.travel = np.append(0, np.cumsum(moves))
        progress = self.travel + times / end
        probes = np.interp(np.linspace(0, progress[-1], 16), progress, times)
        radius = _spectral_radius(system, system.points(probes, states(probes), controls(probes)))
        self.first_rate, radius = float(radius[0]), np.interp(times, probes, radius)
        self.steps = np.append(0, np.cumsum(np.maximum(radius[1:], radius[:-1]) * np.diff(times))) / _STABLE_STEP

    @property
    def is_stiff(self) -> bool:
        """Whether stability alone would force far more steps than the states' movement calls for."""
        return bool(self.steps[-1] > max(_WASTEFUL_STEPS, 100 * self.travel[-1]))

    def nodes(self, least: int, steps: float | None) -> Array:
        """Spread intervals evenly and by movement; add more where so many RK4 `steps` in each would be unstable."""
        count = max(least, 3 * self.travel[-1])
        share = self.times / self.times[-1]
        if self.travel[-1] > 0:
            share = 0.6 * share + 0.4 * self.travel / self.travel[-1]
        density = np.diff(share) * count
        if steps:
            density = np.maximum(density, 1.2 * np.diff(self.steps) / steps)
        total = np.append(0, np.cumsum(density))
        return np.interp(np.linspace(0, total[-1], round(total[-1]) + 1), total, self.times)

    def substeps(self, nodes: Array) -> int:
        """Return the RK4 steps an interval that keep all of `nodes` stable."""
        needed = np.diff(np.interp(nodes, self.times, self.steps)).max()
        return 4 * int(np.clip(np.ceil(needed / 4), 1, 1e9))
