"""Judge the answer on one mesh, and decide where the next mesh needs more intervals."""

from __future__ import annotations

import numpy as np

from ocp.direct.mesh import Mesh, Node
from ocp.direct.planning import GUARD
from ocp.direct.transcription import Iterate, Setup
from ocp.modeling.system import System, limits
from ocp.numerics.arrays import Array, inside
from ocp.results.accuracy import FRACTIONS, local_errors, objective_size, parts_for
from ocp.results.assembly import Options
from ocp.results.feasibility import Scales, excess, path_values

_PATH_FRACTIONS = np.linspace(0, 1, 17)
_FINE = np.linspace(0, 1, 33)
_TO_FINE = np.vander(_FINE, len(FRACTIONS)) @ np.linalg.inv(np.vander(FRACTIONS))
_NEAR_BOUND = 1e-3
_CONTROL_ORDER = 4  # between 6 where the control is smooth and 2 where it has a corner


def _with_neighbours(flags: Array) -> Array:
    return np.convolve(flags, [1, 1, 1])[1:-1] > 0


class Assessment:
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
    touched : tuple of int
        The state bounds that are not yet enforced at every check but need to be.
    """

    def __init__(self, system: System, setup: Setup, iterate: Iterate, options: Options, reference: float) -> None:
        self._system, self._mesh, self._order = system, iterate.mesh, setup.scheme.order
        self._local = local = local_errors(
            system, iterate.states, iterate.controls, iterate.duals, iterate.totals, setup.scales.controls
        )
        self.size = objective_size(iterate.objective, local.magnitude, reference)
        self.scales = Scales.along(system, local.points.reshape(-1, local.points.shape[-1]), setup.scales)
        # A stated bound can be far smaller than the values that it holds back.
        held_back = self.scales.path * np.array([1e4 if row.state is None else 1 for row in system.path])
        self.constrained = _with_neighbours(iterate.priced @ held_back > 1e-2 * options.tol * self.size)
        self.integration = np.abs(local.integration) / self.size
        self.control = np.where(self.constrained | iterate.mesh.held, 0, local.control / self.size)
        self.pressure = float(np.abs(iterate.pressure).sum() / self.size)

        linear = iterate.controls.at(np.linspace(0, 1, 3)) / self.scales.controls
        self.roughness = float((np.diff(linear[..., system.linear_controls], axis=1) ** 2).sum())

        # An error that the objective does not feel, such as a slight delay, can still carry a state over a bound.
        constrained = setup.enforced or system.terminal or system.integral
        self.defects = local.state_errors() / options.feasibility if constrained else np.zeros(iterate.mesh.size)
        self.breach = np.zeros(iterate.mesh.size)
        self.touched: tuple[int, ...] = ()
        watched = [
            index for index, row in enumerate(system.path) if index in setup.enforced or setup.guard[row.state] < GUARD
        ]
        if watched:
            times = inside(iterate.mesh.nodes, _PATH_FRACTIONS)
            points = system.points(times, iterate.states.at(_PATH_FRACTIONS), iterate.controls.at(_PATH_FRACTIONS))
            beyond = excess(path_values(system, points), *limits(system.path))
            beyond[0, 0] = np.minimum(beyond[0, 0], 0)
            worst = beyond.max(axis=1).clip(0) * np.isin(np.arange(len(system.path)), setup.enforced)
            worth = (worst * iterate.priced).sum(axis=1) / (options.tol * self.size / 5)
            self.breach = (worst / self.scales.path).max(axis=1) / (options.feasibility / 2)
            if worth.sum() > 1:  # small enough, but the objective gains too much by them
                self.breach = np.maximum(self.breach, 2 * worth * np.count_nonzero(worth > 1e-2 * worth.max()))
            near = np.maximum(beyond[:, -1].max(axis=0) + _NEAR_BOUND * self.scales.path, beyond.max(axis=(0, 1))) > 0
            self.touched = tuple(index for index in watched if near[index] and index not in setup.enforced)

    @property
    def total(self) -> float:
        """The estimated error, apart from that of the controls on constrained arcs."""
        return float(self.integration.sum() + self.control.sum() + self.pressure)

    def refined(self, mesh: Mesh, target: float) -> Mesh:
        """Split the intervals of the iterate's mesh so that `total` is expected to fall to `target`."""
        parts = parts_for([(self.integration, self._order), (self.control, _CONTROL_ORDER)], target)
        if self.defects.sum() > 2:
            parts = np.maximum(parts, parts_for([(self.defects, self._order)], 0.7))
        needs_corner = (parts > 1) & (self.control > 0.1 * target / mesh.size)
        parts = np.maximum(parts, np.clip(np.ceil(1.5 * self.breach ** (1 / 3)), 2, 8).astype(int) * (self.breach > 1))
        return mesh.split(parts).with_nodes(self._corners(needs_corner), Node.PLAIN)

    def _corners(self, chosen: Array) -> Array:
        """Return the times in the `chosen` intervals at which a control's law meets a bound."""
        times, wanted = inside(self._mesh.nodes, _FINE)[chosen], _TO_FINE @ self._local.wanted[chosen]
        found = [np.empty(0)]
        for bound in self._system.control_bounds(times):
            with np.errstate(invalid="ignore"):
                beyond = wanted - bound
                interval, sample, control = np.nonzero(beyond[:, 1:] * beyond[:, :-1] < 0)
            before, after = beyond[interval, sample, control], beyond[interval, sample + 1, control]
            steep = np.abs(before - after) > 1e-3 * self.scales.controls[control]
            found.append(
                (times[interval, sample] + np.diff(times)[interval, sample] * before / (before - after))[steep]
            )
        corners = np.unique(np.concatenate(found))
        corners = corners[np.diff(corners, prepend=-np.inf) > 1e-4 * self._mesh.nodes[-1]]
        return corners[
            np.abs(corners[:, None] - self._mesh.nodes[self._mesh.kinds != Node.PLAIN]).min(axis=1)
            > 1e-5 * self._mesh.nodes[-1]
        ]

    def bisected(self, iterate: Iterate, coarser: Iterate | None) -> Mesh:
        """Split the constrained intervals for a solve to compare with.

        At first all are halved, and the ends of arcs quartered. Later, only those whose controls the last split moved.
        """
        mesh = iterate.mesh
        if coarser is None:
            inner = ~_with_neighbours(_with_neighbours(~self.constrained))
            return mesh.split(np.where(self.constrained, np.where(inner, 2, 4), 1))
        times = self._local.times[:, 1:-1]
        moves = np.abs(iterate.controls(times) - coarser.controls(times)) / self.scales.controls
        moves = moves.sum(axis=(1, 2)) * np.diff(mesh.nodes) * self.constrained
        ranked = np.sort(moves)
        negligible = ranked[min(np.searchsorted(np.cumsum(ranked), 0.02 * ranked.sum()), mesh.size - 1)]
        return mesh.split(1 + self.constrained * ((moves >= negligible) + 2 * (moves > 0.05 * moves.sum())))
