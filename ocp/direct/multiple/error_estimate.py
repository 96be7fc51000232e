"""Estimate the error of the answer on one mesh, and decide where the next mesh needs more intervals.

`ocp.simulation.estimates` gives each interval's share of the error in J. This adds what the constraints and the
optimiser's own limits may cost. An error of order p falls by ``n**p`` when its interval is split in n.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical.evaluation import path_values
from ocp.canonical.form import Canonical, built_once, limits
from ocp.canonical.structure import is_slack, linear_controls
from ocp.direct.mesh import Mesh, Node
from ocp.direct.multiple.iterates import Iterate
from ocp.numerics.arrays import Array, inside, merge_times, peak_between
from ocp.numerics.curves import Curve
from ocp.options import Options
from ocp.simulation.estimates import (
    FRACTIONS,
    condition_number,
    local_errors,
    objective_size,
    parts_for,
    priced_constraints,
)
from ocp.simulation.feasibility import Scales, excess

EMPTY_STATE = 10  # times the breach that is allowed: a state that never gets further from zero is at it
PROXIMAL_STEPS = 10  # what is still to gain is put at this many times the cost that the last such solve paid
CORNER_SHARE = 0.1  # of an interval's allowed error, to earn a point where a law meets a bound
MOST_DEFECTS, DEFECTS_AIM = 4, 0.7  # the states' summed errors over the constraints' tolerance: allowed, and aimed at
AFFORDABLE = 30  # the largest size of a control, over the move that would cost all of J
NEAR_BOUND = 1e-2  # relative: a constraint with less room than this may come to bind
MARGIN = 2  # times a path row's overshoot between checks
CORNERS_APART = 1e-4  # of the horizon: two such points that are nearer count as one
STEEP_CORNER = 1e-3  # of a control's size: the least change in its law across a sample, for a corner to count
BREACH_SHARE = 0.2  # of the tolerance: what the objective may gain by breaches between checks
SMALL_GAIN = 1e-2  # of the largest such gain: an interval with less does not count among those that share it
BREACH_MARGIN = 3.4  # refinement aims this far below the allowed breach
SMALL_MOVES, LARGE_MOVE = 0.02, 0.05  # shares of the controls' change between meshes: left alone, and quartered

_PATH_FRACTIONS = np.linspace(0, 1, 17)
_FINE = np.linspace(0, 1, 33)
_TO_FINE = np.vander(_FINE, len(FRACTIONS)) @ np.linalg.inv(np.vander(FRACTIONS))
_CONTROL_ORDER = 4  # between 6 where the control is smooth and 2 where it has a corner


def _with_neighbours(flags: Array) -> Array:
    return np.convolve(flags, [1, 1, 1])[1:-1] > 0


@built_once
def _restricts_controls(form: Canonical) -> Array:
    """Tell which path rows can bend the control laws: all but those that tie a slack variable to the states alone."""
    stated = form.u[np.flatnonzero(~is_slack(form)).tolist(), 0]
    return np.array([not row.defines_slack or ca.depends_on(row.expression, stated) for row in form.path])


class ErrorEstimate:
    """The errors of an iterate, each relative to the objective's size.

    Attributes
    ----------
    integration, control : array
        For each interval. `control` leaves out the `constrained` ones, whose multipliers are too rough for it.
    constrained : array of bool
        The intervals in which a path constraint is active, and their neighbours.
    breach : array
        For each interval, the worst violation between checks, over what is allowed.
    roughness : float
        The summed squared steps of the linear controls within intervals.
    defects : array
        For each interval of a constrained problem, the relative error in the states over what is allowed in all.
    conditioning : float
        See `Setup`.
    overshoot : array
        For each path row, the worst violation between checks.
    switch_gain, proximal_gain, margin_cost : float
        What moving the switches further could gain; likewise the controls, if they were drawn to their start; and what
        the margins on the path rows cost.
    """

    def __init__(self, iterate: Iterate, options: Options, reference: float) -> None:
        setup, mesh = iterate.setup, iterate.mesh
        form = setup.form
        self._form, self._mesh, self._order = form, mesh, setup.scheme.order
        curves = iterate.states, iterate.controls, iterate.multipliers
        self._local = local = local_errors(form, *curves, iterate.totals, setup.scales.controls, iterate.integrated)
        # A state that only its bound keeps at zero, such as an empty group, shows the optimiser's noise alone.
        held = {form.path[row].state for row in setup.enforced}
        is_held = np.array([state in held for state in range(form.nx)])
        noise = is_held * min(EMPTY_STATE * options.feasibility, tuning.CANCELLED_SHARE)
        self.scales = Scales.along(form, local.points.reshape(-1, local.points.shape[-1]), setup.scales, noise)
        priced = priced_constraints(form, iterate.multipliers, self.scales)
        self.size = objective_size(iterate.objective, max(local.magnitude, min(priced, reference)), reference)
        self.scales = replace(self.scales, controls=self._affordable(self.scales.controls))
        self.conditioning = condition_number(priced, self.size)
        # A stated bound can be far smaller than the values that it holds back.
        worth = iterate.path_multipliers @ (self.scales.path * _restricts_controls(form)) / tuning.SMALLEST_BOUND_SHARE
        self.constrained = _with_neighbours(worth > tuning.NEGLIGIBLE_ERROR * options.tol * self.size)
        self.integration = np.abs(local.integration) / self.size
        self.control = np.where(self.constrained, 0, local.control / self.size)
        self.switch_gain = float(np.abs(iterate.switch_gains).sum() / self.size)

        linear = iterate.controls.at(np.linspace(0, 1, 3)) / self.scales.controls
        self.roughness = float((np.diff(linear[..., linear_controls(form)], axis=1) ** 2).sum())

        self.proximal_gain = PROXIMAL_STEPS * iterate.proximal_cost / self.size
        self._path_multipliers, self._margins = iterate.path_multipliers.sum(axis=0), setup.margins
        self.margin_cost = self.cost_of_margins(setup.margins)
        self._look_between_checks(iterate, options)

    def _look_between_checks(self, iterate: Iterate, options: Options) -> None:
        """Set `overshoot`, `breach` and `defects`, from the path rows at many times in each interval."""
        form, mesh, known = self._form, self._mesh, iterate.multipliers
        rows = [index for index in iterate.setup.enforced if not form.path[index].defines_slack]
        times, sizes = inside(mesh.nodes, _PATH_FRACTIONS), self.scales.path[rows]
        beyond = np.zeros((*times.shape, 0))
        if rows:
            points = form.points(times, iterate.states.at(_PATH_FRACTIONS), iterate.controls.at(_PATH_FRACTIONS))
            beyond = excess(path_values(form, points), *limits(form.path))[..., rows] / sizes
            beyond[0, 0] = np.minimum(beyond[0, 0], -NEAR_BOUND)  # the initial state is not ours to move
        worst = np.vstack([beyond[:1].max(axis=1), peak_between(beyond[1:])[1]]).clip(0)
        self.overshoot = np.zeros(len(form.path))
        self.overshoot[rows] = worst.max(axis=0) * sizes
        self.breach = worst.max(axis=1, initial=0) / (options.feasibility / 2)

        gains = (worst * iterate.path_multipliers[:, rows]) @ sizes / (BREACH_SHARE * options.tol * self.size)
        if gains.sum() > 1:  # the breaches may be small enough, but the objective gains too much by them
            sharing = np.count_nonzero(gains > SMALL_GAIN * gains.max())
            self.breach = np.maximum(self.breach, 2 * gains * sharing)

        # An error that the objective does not feel, such as a slight delay, can still carry a state over a bound.
        binding = (beyond > -NEAR_BOUND).any() or known.terminal.any() or known.integral.any()
        self.defects = self._local.state_errors() / options.feasibility if binding else np.zeros(mesh.size)

    def _affordable(self, sizes: Array) -> Array:
        """Cut the controls' `sizes` where a far smaller move would cost all of J, as when that is next to nothing."""
        curvatures = self._local.curvatures
        with np.errstate(divide="ignore", over="ignore"):
            costing_all = np.sqrt(self.size / (curvatures * self._mesh.nodes[-1]))
        used = np.abs(self._local.points[..., self._form.layout.controls]).max(axis=(0, 1))
        cut = np.minimum(sizes, np.maximum(used, AFFORDABLE * costing_all))
        return np.where((curvatures > 0) & (cut > tuning.ROUNDING_SHARE * sizes), cut, sizes)

    @property
    def may_breach(self) -> bool:
        """Whether a re-simulation is likely to breach a constraint: between checks, or by the states' errors."""
        return bool(self.breach.max() > 1 or self.defects.sum() > MOST_DEFECTS)

    def wider_margins(self) -> Array:
        """Return margins on the path rows that would keep the overshoot between checks within their bounds."""
        return self._margins + MARGIN * self.overshoot

    def cost_of_margins(self, margins: Array | float) -> float:
        """Return what tightening the path rows by `margins` costs."""
        return float((self._path_multipliers * margins).sum() / self.size)

    @property
    def total(self) -> float:
        """The estimated error, apart from that of the controls on constrained arcs."""
        return float(
            self.integration.sum() + self.control.sum() + self.switch_gain + self.proximal_gain + self.margin_cost
        )

    def refined(self, mesh: Mesh, target: float) -> Mesh:
        """Split the intervals of the iterate's mesh so that `total` is expected to fall to `target`."""
        parts = parts_for([(self.integration, self._order), (self.control, _CONTROL_ORDER)], target)
        if self.defects.sum() > MOST_DEFECTS / 2:
            parts = np.maximum(parts, parts_for([(self.defects, self._order)], DEFECTS_AIM))
        needs_corner = (parts > 1) & (self.control > CORNER_SHARE * target / mesh.size)
        # Between checks, an overshoot falls as the cube of their distance.
        for_breach = np.ceil((BREACH_MARGIN * self.breach) ** (1 / 3)).clip(2, tuning.MOST_SPLIT).astype(int)
        parts = np.where(self.breach > 1, np.maximum(parts, for_breach), parts)
        return mesh.split(parts).with_nodes(self._corners(needs_corner), Node.PLAIN)

    def _corners(self, chosen: Array) -> Array:
        """Return the times in the `chosen` intervals at which a control's law meets a bound."""
        times, wanted = inside(self._mesh.nodes, _FINE)[chosen], _TO_FINE @ self._local.wanted[chosen]
        found = [np.empty(0)]
        for bound in self._form.control_bounds(times):
            with np.errstate(invalid="ignore"):
                beyond = wanted - bound
                interval, sample, control = np.nonzero(beyond[:, 1:] * beyond[:, :-1] < 0)
            before, after = beyond[interval, sample, control], beyond[interval, sample + 1, control]
            steep = np.abs(before - after) > STEEP_CORNER * self.scales.controls[control]
            found.append(
                (times[interval, sample] + np.diff(times)[interval, sample] * before / (before - after))[steep]
            )
        corners = np.unique(np.concatenate(found))
        apart = CORNERS_APART * self._mesh.nodes[-1]
        corners = corners[np.diff(corners, prepend=-np.inf) > apart]
        breakpoints = self._mesh.phases()[0]
        return np.setdiff1d(merge_times(breakpoints, corners, apart), breakpoints)

    def bisected(self, iterate: Iterate, coarser: Curve | None) -> Mesh:
        """Split the constrained intervals for a solve to compare with.

        At first all are halved, and the ends of arcs quartered. Later, only those whose controls the last split moved.
        """
        mesh = iterate.mesh
        if coarser is None:
            inner = ~_with_neighbours(_with_neighbours(~self.constrained))
            return mesh.split(np.where(self.constrained, np.where(inner, 2, 4), 1))
        times = self._local.times[:, 1:-1]
        moves = np.abs(iterate.controls(times) - coarser(times)) / self.scales.controls
        moves = moves.sum(axis=(1, 2)) * np.diff(mesh.nodes) * self.constrained
        ranked = np.sort(moves)
        negligible = ranked[min(np.searchsorted(np.cumsum(ranked), SMALL_MOVES * ranked.sum()), mesh.size - 1)]
        parts = 1 + (moves >= negligible) + 2 * (moves > LARGE_MOVE * moves.sum())
        return mesh.split(np.where(self.constrained, parts, 1))
