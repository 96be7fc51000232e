"""Run a policy through an adaptive integrator. Every number that a solution reports comes from here."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp.errors import SolveError
from ocp.modeling.system import System
from ocp.numerics.arrays import Array, finite, inside, merge_times, sizes, subdivide
from ocp.numerics.curves import Curve
from ocp.numerics.embedded import EmbeddedPair
from ocp.numerics.integrator import Integrator
from ocp.results import diagnosis

_ENDS = np.array([0.0, 1.0])
_LEAST_CELLS = 100
_MOST_CELLS = 200_000


class BreakdownError(SolveError):
    """The equations cannot be integrated to the final time."""


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A policy and what it leads to. `objective` is in the minimising sense; `integrals` are the budgets' totals."""

    states: Curve
    controls: Curve
    objective: float
    effort: float
    integrals: Array

    @property
    def end(self) -> float:
        """The final time."""
        return float(self.controls.nodes[-1])

    def points(self, system: System, times: Array) -> Array:
        """Return the system's points at `times`."""
        return system.points(times, self.states(times), self.controls(times))

    def final_point(self, system: System) -> Array:
        """Return the point at the final time, as an array of one row."""
        return self.points(system, np.array([self.end]))


def split_at_breaks(system: System, nodes: Array) -> Array:
    """Add the system's breaks to `nodes`."""
    breaks = system.breaks.times
    return merge_times(nodes, breaks[breaks < nodes[-1]], 1e-12 * nodes[-1]) if breaks.size else nodes


def constant_policy(system: System, values: Array, end: float) -> Curve:
    """Hold the controls at `values` wherever their windows allow."""
    nodes = split_at_breaks(system, np.array([0, end]))
    return Curve.steps(nodes, np.clip(values, *system.control_bounds((nodes[1:] + nodes[:-1]) / 2)))


def integrate(system: System, controls: Curve, rtol: float = 1e-10, *, dense: bool = True) -> Trajectory:
    """Integrate the states and costs under `controls`.

    If `dense`, the grid is refined until the states can be sampled accurately at any time.
    """
    nodes = split_at_breaks(system, controls.nodes)
    if len(nodes) > len(controls.nodes):
        controls = Curve.fit(nodes, controls)
    run = _Run(system, controls, rtol)
    end = nodes[-1]
    # This is asked of a cubic across two steps; those that are kept span one, and are 16 times as accurate.
    closeness = max(rtol * (500 if system.problem.spec.constraints else 5000), 1e-7)
    cells = subdivide(
        nodes,
        np.maximum(
            np.ceil(np.diff(nodes) * ((_LEAST_CELLS if dense else _LEAST_CELLS / 4) / end)),
            1 + (dense and len(nodes) < _LEAST_CELLS / 2),
        ).astype(int),
    )
    cells = subdivide(cells, np.where(np.arange(1, len(cells)) <= len(cells) / 16, 3, 1))  # most change comes early
    for _ in range(8 if dense else 1):
        grid = subdivide(cells, 2)
        values = run(grid)
        states = values[:, : system.nx]
        points = system.points(times := inside(grid, _ENDS), np.stack([states[:-1], states[1:]], 1), controls(times))
        slopes = finite(system.rates_at(points))
        tilt = (slopes[0::2, 0] - slopes[1::2, 1]) * np.diff(cells)[:, None] / 8
        error = np.abs((states[:-1:2] + states[2::2]) / 2 + tilt - states[1::2]) / sizes(states)
        parts = np.clip(np.ceil((error.max(axis=1) / closeness) ** 0.25), 1, 16).astype(int)
        parts[np.diff(cells) < 1e-9 * end] = 1
        if parts.max() == 1 or parts.sum() > _MOST_CELLS:
            break
        cells = subdivide(cells, parts + (parts > 1))
    final = system.points(grid[-1:], states[-1], controls(grid[-1:]))
    terminal = system.terminal_at(final)[0].item()
    if not np.isfinite(terminal):
        raise BreakdownError(diagnosis.describe_value(system, "The terminal cost", system.terminal_cost, final[0]))
    totals = values[-1, system.nx :]
    return Trajectory(Curve.hermite(grid, states, slopes), controls, totals[0] + terminal, totals[-1], totals[1:-1])


class _Run:
    """The states, followed by the running cost, the budgets and the effort, under one policy."""

    def __init__(self, system: System, controls: Curve, rtol: float) -> None:
        self._system, self._controls, self._rtol = system, controls, rtol
        self._rates = system.all_rates
        nodes = controls.nodes
        times = np.linspace(0, nodes[-1], 9)
        reach = np.abs(self.rates(system.points(times, system.initial, controls(times)))) * nodes[-1]
        self._initial = np.append(system.initial, np.zeros(reach.shape[1] - system.nx))
        magnitudes = np.abs(self._initial)
        smallest = magnitudes[magnitudes > 0].min() if magnitudes.any() else 1.0
        self._scale = np.where(magnitudes > 0, magnitudes, sizes(reach, smallest))

    def rates(self, points: Array) -> Array:
        return self._rates(points, self._system.values)[0]

    def __call__(self, grid: Array) -> Array:
        values = self._values(grid)
        if np.isfinite(values[-1]).all():
            return values
        for zoom in (True, True, False):
            last = max(int(np.isfinite(values).all(axis=1).argmin()) - 1, 0)
            if zoom:
                grid = np.union1d(grid, np.linspace(grid[last], grid[last + 1], 65))
                values = self._values(grid)
        step = grid[last + 1] - grid[last]
        raise BreakdownError(
            diagnosis.describe_breakdown(
                self._system, self._controls, grid[last], values[last, : self._system.nx], step
            )
        )

    def _values(self, grid: Array) -> Array:
        system, controls = self._system, self._controls

        def known(times: Array) -> Array:
            return np.concatenate([controls(times), times[..., None], system.input_pieces(times)], axis=-1)

        pair = system.built("embedded pair", lambda: EmbeddedPair(self._rates.function, system.nx))
        values = pair(self._initial, known, grid, system.values, self._scale, self._rtol)
        if values is not None:
            return values
        nodes, coefficients = controls.nodes, controls.coefficients
        signal = np.zeros((*coefficients.shape[:2], system.nu + system.w.numel()))
        signal[..., : system.nu] = coefficients
        signal[:, 0, system.nu :] = system.input_pieces((nodes[1:] + nodes[:-1]) / 2)
        integrator = system.built("integrator", lambda: _step_by_step(system))
        return integrator(
            self._initial, Curve(nodes, signal), grid, system.values, self._scale, max(self._rtol / 10, 1e-13)
        )


def _step_by_step(system: System) -> Integrator:
    rates = system.all_rates.function(system.point, system.p)
    y = ca.vertcat(system.x, ca.SX.sym("total", rates.numel() - system.nx))
    return Integrator(system.t, y, ca.vertcat(system.u, system.w), system.p, rates)
