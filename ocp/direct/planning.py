"""Choose the scheme, the first mesh and the treatment of state bounds from a first guess."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.direct.collocation import Collocation
from ocp.direct.guesses import Guess
from ocp.direct.mesh import Mesh, pin
from ocp.direct.shooting import Shooting
from ocp.direct.stages import Scheme
from ocp.direct.transcription import Setup
from ocp.modeling import corners
from ocp.modeling.system import System
from ocp.numerics.arrays import Array, sizes
from ocp.results.assembly import Options
from ocp.results.feasibility import Scales
from ocp.results.terrain import Terrain

# How far past a bound that the equations keep by themselves a state may stray, as a share of its size.
GUARD, _WIDE_GUARD = 1e-4, 3e-2
MOST_SUBSTEPS = 64
_SMOOTH_INTERVALS, _SWITCHING_INTERVALS = 10, 48
_MOST_NUMBERS = 1.5e8  # in the largest array of derivatives; a solve holds a few of them
MOST_INTERVALS = 50_000


def most_intervals(system: System, scheme: type[Scheme], substeps: int = 4) -> int:
    """Return the size of the largest mesh that we are willing to allocate."""
    rows = system.nx + system.nu + 2
    numbers = 4 * substeps * rows * (rows + 2 * system.nu) if scheme is Shooting else 10 * (5 * rows) ** 2
    return int(min(MOST_INTERVALS, _MOST_NUMBERS // numbers))


def guards(system: System, scales: Scales) -> Array:
    """Return how far past its bounds each state may go, judged by the equations at random points on those bounds.

    A bound that the equations keep by themselves needs no multiplier, and a barrier on it would distort the costate
    of a state that dies out. It is moved back: well back if the equations carry on smoothly beyond it.
    """
    random, nx, draws = np.random.default_rng(0), system.nx, 24
    anchor = np.where(np.isfinite(system.x_lower), system.x_lower, 0)
    signs = np.where(np.isfinite(system.x_lower), 1, random.choice([-1, 1], (draws, nx)))
    states = np.clip(
        anchor + signs * scales.states * random.uniform(0.02, 1, (draws, nx)) ** 4, system.x_lower, system.x_upper
    )
    low = np.where(np.isfinite(system.u_lower), system.u_lower, np.minimum(system.u_upper, 0) - 10 * scales.controls)
    high = np.where(np.isfinite(system.u_upper), system.u_upper, np.maximum(system.u_lower, 0) + 10 * scales.controls)
    controls = low + (high - low) * np.clip(random.uniform(-1, 2, (draws, system.nu)), 0, 1)
    points = system.points(random.uniform(0, system.horizon[1], draws), states, controls)
    guard = np.full(nx, _WIDE_GUARD)
    for bound, inward in ((system.x_lower, 1), (system.x_upper, -1)):
        bounded = np.flatnonzero(np.isfinite(bound))
        if not bounded.size:
            continue
        probes, each = np.tile(points, (3, len(bounded), 1, 1)), np.arange(len(bounded))
        for probe, offset in zip(probes, (-_WIDE_GUARD, 0, _WIDE_GUARD), strict=True):
            probe[each, :, bounded] = (bound + offset * scales.states)[bounded, None]
        rates = system.rates_at(probes)
        kept = (inward * rates[1, each, :, bounded] >= 0).all(axis=1)
        with np.errstate(invalid="ignore"):
            bend, slope = np.abs(rates[0] - 2 * rates[1] + rates[2]), np.abs(rates[2] - rates[0])
        smooth = (np.median(bend, axis=1) <= 0.3 * np.median(slope, axis=1)).all(axis=-1)
        guard[bounded] = np.minimum(guard[bounded], np.where(kept, np.where(smooth, _WIDE_GUARD, GUARD), 1e-8))
    return guard


def first_setup(system: System, options: Options, guess: Guess, fineness: int = 1, graded: bool = False) -> Setup:
    """Plan the first, rough solve. A `graded` mesh shrinks towards both ends, where boundary layers sit."""
    terrain = Terrain(system, guess.start.states, guess.start.controls, guess.scales)
    # A target may be met in a thin last layer. Every interval takes as many RK4 steps as the longest needs, so
    # resolving one by shooting is wasteful.
    layered = bool(system.terminal) and terrain.first_rate * guess.end > 1e3
    stiff = options.method == "collocation" or (options.method == "auto" and (terrain.is_stiff or layered))
    enforced = tuple(index for index, row in enumerate(system.path) if row.state is None)
    switching = system.linear_controls.any() and not options.hold
    end = guess.end
    if options.intervals and options.intervals <= _SWITCHING_INTERVALS:
        nodes = np.linspace(0, end, options.intervals + 1)
    else:
        least = fineness * (_SWITCHING_INTERVALS if switching or enforced else _SMOOTH_INTERVALS)
        nodes = terrain.nodes(least, None if stiff else float(np.clip(terrain.steps[-1] / 100, 4, 16)))
        if stiff:  # the fast states settle in a thin first layer
            layer = 4.0 ** np.arange(12) / max(terrain.first_rate, 1e-300)
            nodes = np.union1d(nodes, layer[layer < nodes[1] / 2])
        if layered:
            layer = 2.0 ** np.arange(-2, 30) / terrain.first_rate
            nodes = np.union1d(nodes, end - layer[layer < (end - nodes[-2]) / 2])
        if graded:
            layer = 0.5 ** np.arange(1, 11)
            nodes = np.union1d(nodes, np.append(layer * nodes[1], end - layer * (end - nodes[-2])))
    mesh = Mesh.between(nodes, system.is_free)
    if switching and not options.intervals:
        mesh = replace(mesh, stepped=system.linear_controls)
    if not system.is_free:  # else the fixed times are added once the final time is roughly known
        mesh = pin(system, mesh, options.hold)
    if not stiff:
        mesh = replace(mesh, substeps=terrain.substeps(mesh.nodes))
    guard = guards(system, guess.scales)
    gaps = corners.distances(
        system, system.points(terrain.times, guess.start.states(terrain.times), guess.start.controls(terrain.times))
    )
    crossed = (gaps.min(axis=0) < 0) & (gaps.max(axis=0) > 0)
    widths = sizes(gaps) * np.where(crossed | (fineness > 1), 1e-2, 1e-12)
    scheme = Collocation if stiff else Shooting
    return Setup(scheme, mesh, guess.scales, guess.cost or 1.0, enforced, guard, system.horizon[1], widths)
