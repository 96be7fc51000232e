"""Run a policy through an adaptive integrator. Every number that a solution reports comes from here."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import pairwise

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical.evaluation import all_rates, jumped, rates_at, terminal_cost_at
from ocp.canonical.form import Canonical, built_once
from ocp.errors import SolveError
from ocp.numerics.arrays import Array, finite, inside, merge_times, paired, sizes, subdivide
from ocp.numerics.curves import Curve, quadrature
from ocp.numerics.embedded import EmbeddedPair, local_sizes
from ocp.numerics.integrator import IntegrationError, Integrator, seed_size
from ocp.simulation import diagnosis

CANCELLED = 1e-5  # a rate counts as cancelled if so small a relative change in the controls would outweigh it
DYING_DISCOUNT = 50  # at looser tolerances, how much larger an error may be in a state that never grows back
EARLY_SHARE = 1 / 16  # of the cells: most change comes early, so these first ones are split at once
EARLY_PARTS = 3  # into which each early cell is split
SAMPLING_LOOSENESS = {False: 5000, True: 500}  # error between outputs over rtol, without constraints and with them
CLOSEST_SAMPLING = 1e-7  # the least error asked of a cubic across two steps; those kept are 16 times as accurate
MOST_SAMPLING_ROUNDS = 8  # of refining the output grid
PEAK_SAMPLES = 5  # in each step; so many of the highest steps are then sampled at the cube of this

_ENDS = np.array([0.0, 1.0])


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
    peak: float | None = None

    @property
    def end(self) -> float:
        """The final time."""
        return float(self.controls.nodes[-1])

    def points(self, form: Canonical, times: Array) -> Array:
        """Return the form's points at `times`."""
        return form.points(times, self.states(times), self.controls(times))

    def final_point(self, form: Canonical) -> Array:
        """Return the point at the final time, as an array of one row."""
        return self.points(form, np.array([self.end]))


def split_at_breakpoints(form: Canonical, nodes: Array) -> Array:
    """Add the ends of the form's phases to `nodes`."""
    times = form.phases.breakpoints
    return merge_times(nodes, times[times < nodes[-1]], tuning.ROUNDED_TIME * nodes[-1]) if times.size else nodes


def constant_policy(form: Canonical, values: Array, end: float) -> Curve:
    """Hold the controls at `values` wherever their windows allow."""
    nodes = split_at_breakpoints(form, np.array([0, end]))
    return Curve.steps(nodes, np.clip(values, *form.control_bounds((nodes[1:] + nodes[:-1]) / 2)))


def followed(form: Canonical, policy: Curve, end: float, windowed: bool) -> Curve:
    """Return a policy up to `end` and, if it is `windowed`, within a form's windows."""
    kept = policy.nodes[policy.nodes < end * (1 - tuning.ROUNDED_TIME)]
    nodes = split_at_breakpoints(form, np.append(kept, end))

    def values(times: Array) -> Array:
        closed = (times[..., None] < form.windows[:, 0]) | (times[..., None] > form.windows[:, 1])
        return np.where(closed & windowed, form.baseline, policy(times))

    if policy.coefficients.shape[1] == 1:
        return Curve.steps(nodes, values((nodes[1:] + nodes[:-1]) / 2))
    return Curve.fit(nodes, values)


def integrate(
    form: Canonical, controls: Curve, rtol: float, *, dense: bool = True, least_cost: float = 0.0
) -> Trajectory:
    """Integrate the states and costs under `controls`, keeping each state's relative accuracy however small it gets.

    If `dense`, the grid is refined until the states can be sampled accurately at any time. The errors of the costs are
    relative to at least `least_cost`: one that is only rounding noise cannot be integrated relative to itself.
    """
    nodes, given = split_at_breakpoints(form, controls.nodes), controls
    if len(nodes) > len(controls.nodes):
        controls = Curve.fit(nodes, controls)
    cells = _first_cells(nodes, tuning.LEAST_CELLS if dense else tuning.LEAST_CELLS // 4)
    looseness = SAMPLING_LOOSENESS[bool(form.problem.spec.constraints or form.stated_path or form.peak.numel())]
    closeness = max(rtol * looseness, CLOSEST_SAMPLING)
    discount = DYING_DISCOUNT if rtol > tuning.CHECKING_RTOL else 1.0
    for _ in range(MOST_SAMPLING_ROUNDS):
        grid = subdivide(cells, 2)
        values = _across_pulses(form, controls, grid, rtol, discount, least_cost)
        states = values[..., : form.nx]
        points = form.points(times := inside(grid, _ENDS), states, controls(times))
        slopes = finite(rates_at(form, points))
        if not dense:
            break
        errors = np.nan_to_num(_sampling_errors(grid, states, slopes, discount))  # NaN where slopes overflow
        parts = np.ceil((errors / closeness) ** 0.25).clip(1, tuning.MOST_PARTS)
        parts[np.diff(cells) < tuning.NEGLIGIBLE_TIME * cells[-1]] = 1
        if parts.max() == 1 or parts.sum() > tuning.MOST_CELLS:
            break
        cells = subdivide(cells, parts.astype(int) + (parts > 1))
    final = form.points(grid[-1:], states[-1, 1], controls(grid[-1:]))
    terminal = terminal_cost_at(form, final)[0].item()
    if not np.isfinite(terminal):
        raise BreakdownError(diagnosis.describe_value(form, "The terminal cost", form.terminal.cost, final[0]))
    totals, curve = values[-1, 1, form.nx :], Curve.hermite(grid, states, slopes)
    effort, peak = totals[-1], largest(form, "peak", form.peak, curve, controls) if form.peak.numel() else None
    if not form.final_effort.is_zero():
        effort += form.evaluate("final effort", lambda: [form.final_effort], final)[0].item()
    return Trajectory(curve, given, totals[0] + terminal + (peak or 0), effort, totals[1:-1], peak)


def largest(form: Canonical, key: Hashable, expressions: ca.SX, states: Curve, controls: Curve) -> float:
    """Return the largest value of any of `expressions` along curves: coarsely everywhere, then finely near the top."""
    times = inside(states.nodes, np.linspace(0, 1, PEAK_SAMPLES))
    for _ in range(2):
        points = form.points(times, states(times), controls(times))
        values = form.evaluate(key, lambda: [expressions], points)[0].max(axis=(1, 2))
        highest = times[np.argsort(values)[-PEAK_SAMPLES:]]
        times = np.linspace(highest[:, 0], highest[:, -1], PEAK_SAMPLES**3, axis=1)
    return float(values.max())


def _first_cells(nodes: Array, least: int) -> Array:
    cells = subdivide(nodes, np.ceil(np.diff(nodes) * (least / nodes[-1])).astype(int))
    early = np.arange(1, len(cells)) <= EARLY_SHARE * len(cells)
    return subdivide(cells, np.where(early, EARLY_PARTS, 1))


def _sampling_errors(grid: Array, states: Array, slopes: Array, discount: float) -> Array:
    """Return the relative error, in the middle of each pair of steps, of a cubic across both."""
    cells = grid[::2]
    tilt = (slopes[0::2, 0] - slopes[1::2, 1]) * np.diff(cells)[:, None] / 8
    errors = np.abs((states[0::2, 0] + states[1::2, 1]) / 2 + tilt - states[1::2, 0])
    at_nodes = np.vstack([states[0::2, 0], states[-1:, 1]])
    return (errors / local_sizes(at_nodes, np.ones(states.shape[2], dtype=bool), discount)).max(axis=1)


def _across_pulses(form: Canonical, controls: Curve, grid: Array, rtol: float, discount: float, offset: float) -> Array:
    """Return the `_values` at both ends of each step of `grid`. They differ between steps where a pulse acts."""
    current = np.append(form.initial, np.zeros(len(form.integral) + 2))
    costs = [form.nx, -1]  # they are added up from the offset, which then sets the size of their errors
    current[costs] = offset
    acting, parts = form.phases.acting(grid, len(form.jumps)), []
    for first, last in pairwise(np.union1d([0, len(acting)], np.flatnonzero(acting.any(axis=1)))):
        if acting[first].any():
            point = form.points(grid[first : first + 1], current[: form.nx], form.baseline)
            current[: form.nx] = jumped(form, point, acting[first : first + 1])[0]
        parts.append(paired(_values(form, current, controls, grid[first : last + 1], rtol, discount)))
        current = parts[-1][-1, 1].copy()
    values = np.concatenate(parts)
    values[..., costs] -= offset
    return values


def _values(form: Canonical, initial: Array, controls: Curve, grid: Array, rtol: float, discount: float) -> Array:
    """Return the states on `grid`, followed by the integrals of the running cost, the budgets and the effort."""
    is_state = np.arange(len(initial)) < form.nx

    def known(times: Array) -> Array:
        return np.concatenate([controls(times), times[..., None], form.input_pieces(times)], axis=-1)

    with np.errstate(all="ignore"):
        values = _embedded_pair(form)(initial, known, grid, form.values, is_state, rtol, discount)
    if values is not None:
        return values
    nodes, coefficients = controls.nodes, controls.coefficients
    signal = np.zeros((*coefficients.shape[:2], form.nu + form.w.numel()))
    signal[..., : form.nu] = coefficients
    signal[:, 0, form.nu :] = form.input_pieces((nodes[1:] + nodes[:-1]) / 2)
    (size, cancels), rtol = _sizes(form, controls, initial), max(rtol / 10, tuning.TIGHTEST_RTOL)
    try:
        return _integrator(form)(initial, Curve(nodes, signal), grid, form.values, size, rtol, is_state & ~cancels)
    except IntegrationError as failure:
        raise BreakdownError(diagnosis.describe_breakdown(form, controls, failure)) from None


def _sizes(form: Canonical, controls: Curve, initial: Array) -> tuple[Array, Array]:
    """Size each component by its initial value, or else by how far its initial rates would take it.

    Also tell which start at 0 with a rate that the controls cancel. Such a one is rounding noise, and is sized by the
    terms of that rate.
    """
    times, end = controls.nodes[:-1], controls.nodes[-1]
    rates, moved = (
        all_rates(form)(form.points(times, form.initial, factor * controls(times)), form.values)[0]
        for factor in (1, 1 - CANCELLED)
    )
    change = finite(np.abs(moved - rates)).max(axis=0)
    cancels = (initial == 0) & (np.abs(rates).max(axis=0) < change)
    size = np.where(cancels, change / CANCELLED * end, sizes(rates * end, seed_size(initial)))
    return np.where(initial != 0, np.abs(initial), size), cancels


@built_once
def _embedded_pair(form: Canonical) -> EmbeddedPair:
    return EmbeddedPair(all_rates(form).function, form.nx)


@built_once
def _integrator(form: Canonical) -> Integrator:
    rates = all_rates(form).function(form.point, form.p)
    y = ca.vertcat(form.x, ca.SX.sym("total", rates.numel() - form.nx))
    return Integrator(form.t, y, ca.vertcat(form.u, form.w), form.p, rates)


def unverified(form: Canonical, states: Curve, controls: Curve) -> Trajectory:
    """Take curves as they are, whether or not they obey the equations, and add up their costs. The effort is NaN."""
    times, weights = quadrature(np.union1d(states.nodes, np.linspace(0, states.nodes[-1], tuning.LEAST_CELLS)))
    (rates,) = all_rates(form)(form.points(times, states(times), controls(times)), form.values)
    totals, end = np.tensordot(weights, rates[..., form.nx :], 2), states.nodes[-1:]
    terminal = terminal_cost_at(form, form.points(end, states(end), controls(end)))[0].item()
    return Trajectory(states, controls, float(totals[0] + terminal), np.nan, totals[1:-1])
