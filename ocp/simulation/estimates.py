"""Estimate the objective's error on each interval, from the costates and without a second solve.

For curves x, u and costates l, it is the sum of two integrals, each taken by a seven-point Lobatto rule::

    integration = integral of l . (f(x, u) - x') + the scheme's quadrature error
    control     = integral of H(x, u, l) - min H(x, ., l)

The first is the dual-weighted residual (Becker and Rannacher 2001). The second is what the minimum principle says
a control of any shape could still gain, to first order.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp import tuning
from ocp.canonical.evaluation import (
    all_rates,
    control_curvatures,
    control_derivatives,
    hamiltonian_at,
    has_coupled_controls,
    integral_offsets,
    path_values,
    terminal_values,
    with_tight_slacks,
)
from ocp.canonical.form import Canonical
from ocp.canonical.structure import is_slack
from ocp.numerics.arrays import Array, finite, inside, sizes
from ocp.numerics.curves import Curve
from ocp.simulation.feasibility import Scales
from ocp.simulation.trajectory import Trajectory

MOST_CONDITIONING = 1e4  # J's size keeps true ones below this; a larger one is a degenerate multiplier's
WORST_ERROR = 1e6  # stands in for an infinite one
COORDINATE_PASSES = 30  # to minimise H over coupled controls

# The seven-point Lobatto rule: it includes the ends, where a misplaced switch shows first.
_INNER = np.sqrt(5 / 11 + np.array([2, -2]) / 11 * np.sqrt(5 / 3))
FRACTIONS = (1 + np.concatenate([[-1], -_INNER, [0], _INNER[::-1], [1]])) / 2
_WEIGHTS = np.linalg.solve(np.vander(FRACTIONS, increasing=True).T, 1 / np.arange(1, 8))


@dataclass(frozen=True, eq=False)
class Multipliers:
    """The multipliers of the minimisation, in the user's units. Each is positive on an upper bound.

    A path constraint's multiplier is a measure: `masses` (times, rows) placed at `times`.
    """

    costates: Curve
    integral: Array
    terminal: Array
    times: Array
    masses: Array

    def weights(self, costates: Array) -> Array:
        """Append the budgets' multipliers to values of the costates, in the order of `multiplier_symbols`."""
        budgets = np.broadcast_to(self.integral, (*costates.shape[:-1], len(self.integral)))
        return np.concatenate([costates, budgets], axis=-1)

    def mass_between(self, row: int, edges: Array) -> Array:
        """Return a path row's multiplier between `edges`, with each mass spread over the times nearest to it."""
        own_edges = np.concatenate([[0], (self.times[1:] + self.times[:-1]) / 2, self.times[-1:]])
        return np.diff(np.interp(edges, own_edges, np.append(0, self.masses[:, row].cumsum())))


@dataclass(frozen=True, eq=False)
class LocalErrors:
    """Errors in the objective, one for each interval.

    Attributes
    ----------
    integration : array
        The costate-weighted residual of the state equations, plus the quadrature error. It is signed.
    control : array
        The integral of ``H(u) - min H``: what a control of any shape could still gain.
    magnitude : float
        The integral of the running cost's absolute value.
    times, points : array
        Where these were sampled, at `FRACTIONS` of each interval.
    wanted : array
        The controls that would minimise H there if they had no bounds.
    defects : array
        The integral of the residual of each state equation.
    curvatures : array
        The least second derivative of H in each control.
    """

    integration: Array
    control: Array
    magnitude: float
    times: Array
    points: Array
    wanted: Array
    defects: Array
    curvatures: Array

    def state_errors(self) -> Array:
        """Return each interval's worst defect, relative to the state there but discounted if it never grows back."""
        local = np.abs(self.points[..., : self.defects.shape[1]]).max(axis=1)
        ahead, largest = np.maximum.accumulate(local[::-1])[::-1], sizes(local)
        errors = np.abs(self.defects) / np.maximum(local, tuning.NOISE_SHARE * largest) * ahead / largest
        return np.nan_to_num(errors[:, largest > tuning.ROUNDING_SHARE * largest.max()].max(axis=1), nan=np.inf)


def local_errors(
    form: Canonical,
    states: Curve,
    controls: Curve,
    multipliers: Multipliers,
    totals: Array,
    reach: Array,
    integrated: Curve | None = None,
) -> LocalErrors:
    """Judge a method's own curves, which share one mesh, and its `totals` (intervals, integrands).

    `reach` is how far each control is deemed able to move where neither a bound nor curvature stops it. If the
    controls have been moved onto their bounds since, `integrated` are those that the states and totals came from.
    """
    widths = np.diff(states.nodes)
    times, u, costates = inside(states.nodes, FRACTIONS), controls.at(FRACTIONS), multipliers.costates.at(FRACTIONS)
    points = with_tight_slacks(form, form.points(times, states.at(FRACTIONS), u))
    own = points
    if integrated is not None:
        own = with_tight_slacks(form, form.points(times, states.at(FRACTIONS), integrated.at(FRACTIONS)))
    (everything,) = all_rates(form)(own, form.values)
    rates, integrands = everything[..., : form.nx], everything[..., form.nx : -1]
    coupled = has_coupled_controls(form)
    derivatives = control_derivatives if coupled else control_curvatures
    gradients, curvature = derivatives(form, points, multipliers.weights(costates))
    with np.errstate(all="ignore"):
        defects = rates - states.derivative().at(FRACTIONS)
        residual = (costates * defects).sum(axis=-1)
        quadrature = (_WEIGHTS @ integrands * widths[:, None] - totals) @ np.append(1, multipliers.integral)
        lower, upper = form.control_bounds(times)
        room = np.where(np.isfinite(lower), lower - u, -reach), np.where(np.isfinite(upper), upper - u, reach)
        rigid = (form.holds > 0) | is_slack(form)  # these are not free at each instant
        room = room[0] * ~rigid, room[1] * ~rigid
        curvature = np.nan_to_num(curvature, posinf=1 / tuning.SMALLEST_VALUE, neginf=0)
        diagonal = np.einsum("...ii->...i", curvature) if coupled else curvature
        diagonal[concave := diagonal < 0] = 0
        gain, step = _possible_gain(gradients, diagonal, curvature if coupled else None, *room)
        for index in np.flatnonzero(concave.any(axis=(0, 1))):  # a quadratic says little there: try the bounds
            trials = np.stack([points] * 3)
            trials[1:, ..., form.nx + index] += np.stack(room)[..., index]
            weights = np.stack([multipliers.weights(costates)] * 3)
            values = hamiltonian_at(form, trials, weights)
            gain = np.fmax(gain, concave[..., index] * (values[0] - np.fmin(values[1], values[2])))
    return LocalErrors(
        np.fmin(residual @ _WEIGHTS * widths + quadrature, np.inf),  # NaN becomes infinite
        np.fmin(gain @ _WEIGHTS * widths, np.inf),
        float(np.nansum(np.abs(integrands[..., 0]) @ _WEIGHTS * widths)),
        times,
        points,
        u + step,
        _WEIGHTS @ defects * widths[:, None],
        diagonal.min(axis=(0, 1)),
    )


def _possible_gain(
    gradients: Array, diagonal: Array, curvature: Array | None, down: Array, up: Array
) -> tuple[Array, Array]:
    """Minimise a quadratic model of H over the room that each control has; return the gain and the free step.

    `curvature` is the whole Hessian, which is needed only if the controls are coupled.
    """

    def best(gradient: Array, second: Array, low: Array, high: Array) -> Array:
        end = np.where(gradient + second * (low + high) / 2 > 0, low, high)
        return np.where(second > 0, np.clip(-gradient / second, low, high), end)

    if curvature is None:
        step = best(gradients, diagonal, down, up)
        return -(step * (gradients + diagonal * step / 2)).sum(axis=-1), np.where(
            diagonal > 0, -gradients / diagonal, np.nan
        )
    step, felt = np.zeros_like(gradients), gradients.copy()
    for _ in range(COORDINATE_PASSES):
        for i in range(gradients.shape[-1]):
            felt[..., i] = (
                gradients[..., i] + (curvature[..., i, :] * step).sum(axis=-1) - diagonal[..., i] * step[..., i]
            )
            step[..., i] = best(felt[..., i], diagonal[..., i], down[..., i], up[..., i])
    gain = -(step * (gradients + (curvature @ step[..., None])[..., 0] / 2)).sum(axis=-1)
    return gain, np.where(diagonal > 0, -felt / diagonal, np.nan)


def objective_size(objective: float, magnitude: float, reference: float) -> float:
    """Return what errors are relative to: the objective, unless it all but vanishes.

    It can do so by cancellation, against the `magnitude` of its terms, or outright, against a `reference` cost.
    """
    return max(
        abs(objective), tuning.CANCELLED_SHARE * magnitude, tuning.VANISHED_SHARE * reference, tuning.SMALLEST_VALUE
    )


def priced_constraints(form: Canonical, multipliers: Multipliers, scales: Scales) -> float:
    """Return ``sum |multiplier| * size`` over the stated constraints: what moving each by its size would be worth."""
    stated = np.array([row.state is None and not row.defines_slack for row in form.path], dtype=bool)
    path = np.abs(multipliers.masses).sum(axis=0) * stated @ scales.path
    return float(path + np.abs(multipliers.terminal) @ scales.terminal + np.abs(multipliers.integral) @ scales.integral)


def condition_number(priced: float, size: float) -> float:
    """Return the relative change in J for one in the constraints' bounds, given what those are `priced` at."""
    return min(priced / size, MOST_CONDITIONING)


def parts_for(sources: list[tuple[Array, int]], target: float) -> Array:
    """Return the fewest parts to split each interval into for the summed error to reach `target`.

    Each source is an error on each interval and its order: splitting in n divides it by n to that power.
    """
    counts = np.arange(1, tuning.MOST_SPLIT + 1, dtype=float)[:, None]
    expected = sum(np.minimum(errors, WORST_ERROR) / counts**order for errors, order in sources)
    gains = -np.diff(expected, axis=0)
    ranked = np.sort(gains, axis=None)[::-1]
    floor = np.sum(expected, axis=1)[-1]
    needed = np.sum(expected, axis=1)[0] - max(target, 2 * floor)
    if needed <= 0:
        return np.ones(gains.shape[1], dtype=int)
    threshold = ranked[min(np.searchsorted(np.cumsum(ranked), needed), len(ranked) - 1)]
    return 1 + (gains >= threshold).sum(axis=0)


def lagrangian(form: Canonical, run: Trajectory, multipliers: Multipliers) -> float:
    """Return a trajectory's objective plus its constraints times their multipliers, leaving out the numeric bounds."""
    priced = multipliers.masses.any(axis=1)
    rows = path_values(form, run.points(form, multipliers.times[priced]))
    total = run.objective + finite(multipliers.masses[priced] * rows).sum()
    total += multipliers.terminal @ terminal_values(form, run.final_point(form))[0]
    return float(total + multipliers.integral @ (run.integrals - integral_offsets(form)))
