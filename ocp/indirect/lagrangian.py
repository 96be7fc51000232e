"""Bring path and terminal constraints into the sweep's cost, by an augmented Lagrangian.

A row ``g <= upper`` with the multiplier m and the penalty c adds ``(n**2 - m**2) / (2 c)`` to the cost, where::

    n = max(0, m + c asinh((g - upper) / size))

is also its next multiplier. A lower bound takes the minimum. A path row's m is a function of time, and its term is part
of the running cost. But for the asinh, this is the method of multipliers (Bertsekas, *Constrained Optimization and
Lagrange Multiplier Methods*, 1982, chapter 3).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ocp.canonical.form import Canonical, PointTerm, built_once, residuals
from ocp.canonical.transforms import with_numbers_of
from ocp.modeling.spec import Input
from ocp.numerics.arrays import Array
from ocp.numerics.batch import column
from ocp.numerics.curves import Curve
from ocp.simulation.estimates import Multipliers
from ocp.simulation.feasibility import Scales

SWEEP_PATH_PENALTY = 3  # the first one, in units of the objective, on a path or terminal row's relative breach


@dataclass(frozen=True, eq=False)
class Lagrangian:
    """The multipliers and penalty of the stated path rows and the terminal rows. Each row is relative to its size.

    Attributes
    ----------
    times, densities : array
        A path row's multiplier is linear between these times.
    penalty : float
        In units of the objective; that of a path row is spread over the horizon.
    """

    original: Canonical
    sizes: Array
    times: Array
    densities: Array
    terminal: Array
    penalty: float

    @classmethod
    def start(cls, form: Canonical, scales: Scales, cost: float, known: Multipliers | None) -> Lagrangian:
        """Begin from `known` multipliers, or from none."""
        count = len(form.stated_path)
        times = np.array([0, form.horizon[1]])
        row_sizes = np.append(scales.path[:count], scales.terminal)
        densities, terminal = np.zeros((2, count)), np.zeros(len(scales.terminal))
        if known is not None and known.times.size:
            times = known.times
            densities = known.masses[:, :count] * row_sizes[:count] / _weights(times)[:, None]
        if known is not None:
            terminal = known.terminal * scales.terminal
        return cls(form, row_sizes, times, densities, terminal, SWEEP_PATH_PENALTY * cost)

    @property
    def binds(self) -> bool:
        """Whether any multiplier is not zero."""
        return bool(self.densities.any() or self.terminal.any())

    def form(self) -> Canonical:
        """Return the problem with these terms in its cost."""
        original = self.original
        if not self.sizes.size:
            return original
        values = np.concatenate([original.values, self.sizes, self.terminal, [self.penalty]])
        inputs = [Input(ca.SX(), self.times, density) for density in self.densities.T]
        return with_numbers_of(_augmented(original)[0], original, values=values, inputs=[*original.inputs, *inputs])

    def updated(self, form: Canonical, points: Array) -> tuple[Lagrangian, Multipliers, float]:
        """Move the multipliers, given `points` at the start, middle and end of each step of `form`.

        Also return them in the user's units, without costates, and the worst breach or room under a multiplier.
        """
        none = np.empty(0)
        count = len(self.original.stated_path)
        unpriced = Multipliers(Curve(none, none), none, none, none, np.empty((0, len(form.path))))
        if not self.sizes.size:
            return self, unpriced, 0.0
        points = np.vstack([points[:, :2].reshape(-1, points.shape[-1]), points[-1, 2:]])
        implied, shifts = form.evaluate("implied multipliers", lambda: _augmented(self.original)[1], points)
        times = points[:, form.layout.time]
        updated = replace(self, times=times, densities=implied[:, :count], terminal=implied[-1, count:])
        masses = np.zeros((len(times), len(form.path)))
        masses[:, :count] = updated.densities * _weights(times)[:, None] / self.sizes[:count]
        multipliers = replace(unpriced, terminal=updated.terminal / self.sizes[count:], times=times, masses=masses)
        return updated, multipliers, float(np.abs(np.append(shifts[:, :count], shifts[-1, count:])).max())


def _weights(times: Array) -> Array:
    return np.diff(np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]]))


@built_once
def _augmented(form: Canonical) -> tuple[Canonical, list[ca.SX]]:
    """Return the augmented form; and each row's next multiplier, and that multiplier's move over the penalty."""
    path = form.stated_path
    rows = [*form.stated_path, *form.terminal.rows]
    added = ca.SX.sym(" lagrangian", len(rows) + len(form.terminal.rows) + 1)
    pieces = ca.SX.sym("density", 2 * len(path))
    multipliers = [pieces[2 * index] + pieces[2 * index + 1] * form.t for index in range(len(path))]
    multipliers += added.nonzeros()[len(rows) : -1]
    terms, implied, shifts = [], [], []
    for index, (row, multiplier) in enumerate(zip(rows, multipliers, strict=True)):
        penalty = added[-1] / (form.horizon[1] if index < len(path) else 1)
        # Through asinh, a breach by orders of magnitude pulls no harder than exponential growth can be steered.
        following = sum(
            clip(0, multiplier + penalty * ca.asinh((residuals([row]) - bound) / added[index]))
            for clip, bound in ((ca.fmin, row.lower), (ca.fmax, row.upper))
            if math.isfinite(bound)
        )
        terms.append((following**2 - multiplier**2) / (2 * penalty))
        implied.append(following)
        shifts.append((following - multiplier) / penalty)
    augmented = replace(
        form,
        parameters=form.parameters.extended([symbol.name() for symbol in added.nonzeros()], added),
        w=ca.vertcat(form.w, pieces),
        running_cost=form.running_cost + sum(terms[: len(path)]),
        terminal=PointTerm(form.terminal.cost + sum(terms[len(path) :]), form.terminal.rows),
    )
    return augmented, [column(implied), column(shifts)]
