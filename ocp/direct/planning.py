"""Choose the scheme, the first mesh and the treatment of state bounds from a first guess."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ocp.direct.collocation import Collocation
from ocp.direct.guesses import Guess
from ocp.direct.mesh import Mesh, Node, pin
from ocp.direct.shooting import Shooting
from ocp.direct.stages import Scheme
from ocp.direct.transcription import Setup, Start, E
from ocp.modeling.system import System
from ocp.numerics.arrays import Array
from ocp.numerics.batch import Batch, Pattern
from ocp.results.assembly import Options
from ocp.results.feasibility import Scales

GUARD = E('G',1e-4)
MOST_SUBSTEPS = 64
_STABLE_STEP = 1.5  # times the spectral radius; RK4 is stable up to 2.78 on the real axis
_WASTEFUL_STEPS = 2000
_SMOOTH_INTERVALS, _SWITCHING_INTERVALS = 10, 48
_MOST_NUMBERS = 1.5e8  # in the largest array of derivatives; a solve holds a few of them
MOST_INTERVALS = 50_000


def most_intervals(system: System, scheme: type[Scheme], substeps: int = 4) -> int:
    """Return the size of the largest mesh that we are willing to allocate."""
    rows = system.nx + system.nu + 2
    numbers = 4 * substeps * rows * (rows + 2 * system.nu) if scheme is Shooting else 10 * (5 * rows) ** 2
    return int(min(MOST_INTERVALS, _MOST_NUMBERS // numbers))


def _spectral_radius(system: System, points: Array) -> Array:
    def build() -> tuple[Batch, Pattern]:
        jacobian = ca.jacobian(system.rates, system.x)
        return Batch([system.point], system.p, [jacobian]), Pattern(jacobian)

    batch, pattern = system.built("state jacobian", build)
    nonzeros = np.nan_to_num(batch(points, system.values)[0], posinf=0, neginf=0)
    radius = np.abs(np.linalg.eigvals(pattern.dense(nonzeros))).max(axis=-1)
    # A saturating term is fastest when its state runs out, and the optimiser may well go there.
    own = np.flatnonzero((pattern.rows == pattern.columns) & np.isfinite(system.x_lower)[pattern.rows])
    emptied, each = np.tile(points, (len(own), 1, 1)), np.arange(len(own))
    emptied[each, :, pattern.rows[own]] = system.x_lower[pattern.rows[own], None]
    decay = np.nan_to_num(-batch(emptied, system.values)[0][each, :, own], posinf=0).max(axis=0, initial=0)
    return np.clip(decay, radius, 8 * radius)


class Terrain:
    """How much happens where along a guess: the distance that the states travel, and the RK4 steps that stay stable."""

    def __init__(self, system: System, start: Start, scales: Scales) -> None:
        end = start.states.nodes[-1]
        self.times = times = np.union1d(start.states.nodes, np.linspace(0, end, 65))
        states = start.states(times)
        moves = (np.abs(np.diff(states, axis=0)) / np.maximum(scales.states, np.abs(states).max(axis=0))).max(axis=1)
        self.travel = np.append(0, np.cumsum(moves))
        progress = self.travel + times / end
        probes = np.interp(np.linspace(0, progress[-1], 16), progress, times)
        radius = _spectral_radius(system, system.points(probes, start.states(probes), start.controls(probes)))
        radius = np.interp(times, probes, radius)
        self.steps = np.append(0, np.cumsum(np.maximum(radius[1:], radius[:-1]) * np.diff(times))) / _STABLE_STEP

    @property
    def is_stiff(self) -> bool:
        """Whether stability alone would force far more steps than the states' movement calls for."""
        return bool(self.steps[-1] > max(_WASTEFUL_STEPS, 100 * self.travel[-1]))

    def nodes(self, least: int, stable: bool) -> Array:
        """Spread intervals partly evenly and partly by movement; if `stable`, add more where steps must be short."""
        count = max(least, 3 * self.travel[-1])
        share = self.times / self.times[-1]
        if self.travel[-1] > 0:
            share = 0.6 * share + 0.4 * self.travel / self.travel[-1]
        density = np.diff(share) * count
        if stable:
            per_interval = np.clip(self.steps[-1] / 100, 4, MOST_SUBSTEPS / 4)
            density = np.maximum(density, 1.2 * np.diff(self.steps) / per_interval)
        total = np.append(0, np.cumsum(density))
        return np.interp(np.linspace(0, total[-1], round(total[-1]) + 1), total, self.times)

    def substeps(self, nodes: Array) -> int:
        """Return the RK4 steps an interval that keep all of `nodes` stable."""
        needed = np.diff(np.interp(nodes, self.times, self.steps)).max()
        return 4 * int(np.clip(np.ceil(needed / 4), 1, 1e9))


def self_keeping(system: System, scales: Scales) -> Array:
    """Tell which states the equations themselves keep within bounds, judged at random points on those bounds.

    Such bounds need no multiplier. A barrier on them would distort the costate of a state that dies out.
    """
    random, nx, draws = np.random.default_rng(0), system.nx, 24
    anchor = np.where(np.isfinite(system.x_lower), system.x_lower, 0)
    signs = np.where(np.isfinite(system.x_lower), 1, random.choice([-1, 1], (draws, nx)))
    states = np.clip(anchor + signs * scales.states * random.uniform(0.02, 1, (draws, nx)) ** 4, system.x_lower, system.x_upper)
    low = np.where(np.isfinite(system.u_lower), system.u_lower, np.minimum(system.u_upper, 0) - 10 * scales.controls)
    high = np.where(np.isfinite(system.u_upper), system.u_upper, np.maximum(system.u_lower, 0) + 10 * scales.controls)
    controls = low + (high - low) * np.clip(random.uniform(-1, 2, (draws, system.nu)), 0, 1)
    points = system.points(random.uniform(0, system.horizon[1], draws), states, controls)
    kept = np.ones(nx, dtype=bool)
    for bound, inward in ((system.x_lower, 1), (system.x_upper, -1)):
        bounded = np.flatnonzero(np.isfinite(bound))
        probes, each = np.tile(points, (len(bounded), 1, 1)), np.arange(len(bounded))
        probes[each, :, bounded] = bound[bounded, None]
        (rates,) = system.evaluate("rates", lambda: [system.rates], probes)
        kept[bounded] &= (inward * rates[each, :, bounded] >= 0).all(axis=1)
    return kept


def first_setup(system: System, options: Options, guess: Guess, fineness: int = 1, graded: bool = False) -> Setup:
    """Plan the first, rough solve. A `graded` mesh shrinks towards both ends, where boundary layers sit."""
    terrain = Terrain(system, guess.start, guess.scales)
    stiff = options.method == "collocation" or (options.method == "auto" and terrain.is_stiff)
    enforced = tuple(index for index, row in enumerate(system.path) if row.state is None)
    switching = system.linear_controls.any() and not options.hold
    end = guess.end
    if options.intervals:
        nodes = np.linspace(0, end, options.intervals + 1)
    else:
        nodes = terrain.nodes(fineness * (_SWITCHING_INTERVALS if switching or enforced else _SMOOTH_INTERVALS), not stiff)
        if graded:
            layer = 0.5 ** np.arange(1, 11)
            nodes = np.union1d(nodes, np.append(layer * nodes[1], end - layer * (end - nodes[-2])))
    kinds = np.zeros(len(nodes), dtype=int)
    kinds[0], kinds[-1] = Node.JUMP, Node.FREE if system.is_free else Node.JUMP
    mesh = Mesh(nodes, kinds, stepped=system.linear_controls if switching and not options.intervals else None)
    if not system.is_free:  # else the fixed times are added once the final time is roughly known
        mesh = pin(system, mesh, options.hold)
    if not stiff:
        mesh = replace(mesh, substeps=terrain.substeps(mesh.nodes))
    guard = np.where(self_keeping(system, guess.scales), GUARD, 1e-8)
    scheme = Collocation if stiff else Shooting
    return Setup(scheme, mesh, guess.scales, guess.cost or 1.0, enforced, guard, system.horizon[1])
