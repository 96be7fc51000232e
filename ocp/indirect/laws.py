"""Minimise a Hamiltonian over the controls at each point: in closed form where there is one, else numerically."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.modeling.system import System
from ocp.numerics.arrays import Array
from ocp.numerics.batch import Batch, column, gradient
from ocp.numerics.graphs import walk

_BISECTIONS = 44
_MOST_PASSES = 300


def quadratic_parts(hamiltonian: ca.SX, control: ca.SX) -> tuple[ca.SX, ca.SX] | None:
    """Return ``(a, b)`` with ``dH/du = a + b*u``, or ``None`` if H is not at most quadratic in `control`."""
    slope = gradient(hamiltonian, control)
    bend = gradient(slope, control)
    # Branches such as fabs(u) have no second derivative to show for themselves.
    if (
        ca.depends_on(bend, control)
        or ca.depends_on(slope, control) != (not bend.is_zero())
        or _has_branch(slope, control)
    ):
        return None
    return ca.substitute(slope, control, ca.SX(0)), bend


def _has_branch(slope: ca.SX, control: ca.SX) -> bool:
    text = str(slope)
    if "<" not in text and "sign" not in text:
        return False
    return any(node.op() in (ca.OP_LT, ca.OP_LE, ca.OP_SIGN) and ca.depends_on(node, control) for node in walk(slope))


def are_coupled(hamiltonian: ca.SX, controls: ca.SX) -> Array:
    """Tell for each control whether its slope depends on another control."""
    pattern = np.array(ca.DM(ca.jacobian_sparsity(gradient(hamiltonian, controls), controls), 1)) > 0
    return np.asarray((pattern & ~np.eye(len(pattern), dtype=bool)).any(axis=1))


def projection(slope: ca.SX, bend: ca.SX, lower: ca.SX, upper: ca.SX) -> ca.SX:
    """Return the minimiser of ``slope*u + bend*u**2/2`` between bounds, whatever the sign of `bend`."""
    tilt = ca.if_else(bend == 0, slope, slope + bend * (lower + upper) / 2)
    return ca.if_else(bend > 0, ca.fmin(upper, ca.fmax(lower, -slope / bend)), ca.if_else(tilt < 0, upper, lower))


def has_closed_form(system: System) -> bool:
    """Tell whether H is at most quadratic in each control, with no two of them coupled."""
    slopes, curvature = system.control_expressions
    rows, columns = curvature.sparsity().get_triplet()
    return bool(rows == columns and not ca.depends_on(curvature, system.u) and not _has_branch(slopes, system.u))


def project(controls: Array, slopes: Array, bends: Array, lower: Array, upper: Array) -> Array:
    """Apply `projection` to numbers, given the first two derivatives of H at `controls`."""
    vertex = np.minimum(np.maximum(controls - slopes / bends, lower), upper)
    if (convex := bends > 0).all():
        return vertex
    tilt = np.where(bends == 0, slopes, slopes + bends * ((lower + upper) / 2 - controls))
    return np.where(convex, vertex, np.where(tilt < 0, upper, np.where(tilt > 0, lower, controls)))


def _search(hamiltonian: ca.SX, control: ca.SX, lower: ca.SX, upper: ca.SX, bounded: bool) -> ca.SX:
    """Take the best point of a grid, then bisect on the slope between its neighbours."""
    others = column([symbol for symbol in ca.symvar(hamiltonian) if not ca.is_equal(symbol, control)])
    core, symbols, parts = ca.extract_parametric(hamiltonian, others)  # so that each trial repeats only the core
    arguments, fixed = [control, column(symbols), others], [column(parts), others]
    value, slope = (ca.Function("core", arguments, [output]) for output in (core, gradient(core, control)))
    if bounded:
        grid = [lower + (upper - lower) * share for share in np.linspace(0, 1, 17).tolist()]
    else:
        origin, reach = ca.fmin(upper, ca.fmax(lower, 0)), 10.0 ** np.arange(-8, 13)
        grid = [
            ca.fmin(upper, ca.fmax(lower, origin + step)) for step in [*(-reach[::-1]).tolist(), 0, *reach.tolist()]
        ]
    least, left, right = ca.SX(np.inf), grid[0], grid[0]
    for index, trial in enumerate(grid):
        better = (level := value(trial, *fixed)) < least
        least = ca.if_else(better, level, least)
        left = ca.if_else(better, grid[max(index - 1, 0)], left)
        right = ca.if_else(better, grid[min(index + 1, len(grid) - 1)], right)
    if not bounded:  # clipping repeats grid points, which can shut the bracket at a bound
        right = ca.fmax(right, ca.fmin(upper, left + 1e-8))
    for _ in range(_BISECTIONS):
        middle = (left + right) / 2
        rising = slope(middle, *fixed) > 0
        left, right = ca.if_else(rising, left, middle), ca.if_else(rising, middle, right)
    return ca.if_else(right == upper, right, left)


def coordinate_pass(hamiltonian: ca.SX, controls: ca.SX, lower: ca.SX, upper: ca.SX, bounded: Array) -> ca.SX:
    """Minimise over each control in turn. One pass is exact unless the controls are coupled."""
    results: list[ca.SX] = []
    for index in range(controls.numel()):
        control, limits = controls[index], (lower[index], upper[index])
        parts = quadratic_parts(hamiltonian, control)
        law = projection(*parts, *limits) if parts else _search(hamiltonian, control, *limits, bounded[index])
        results.append(
            ca.substitute(law, controls[:index], column(results)) if index and ca.depends_on(law, controls) else law
        )
    return column(results)


class Minimiser:
    """The controls that minimise ``H + drag/2 * (u - current)**2`` at many points.

    `weights` are the symbols of the Hamiltonian besides the system's point and parameters.
    """

    def __init__(self, system: System, hamiltonian: ca.SX, weights: ca.SX) -> None:
        lower, upper, drag, current = (ca.SX.sym(name, system.nu) for name in ("lower", "upper", "drag", "current"))
        dragged = hamiltonian + ca.dot(drag, (system.u - current) ** 2) / 2
        law = coordinate_pass(dragged, system.u, lower, upper, np.isfinite(system.u_upper - system.u_lower))
        self._pass = Batch([system.point, weights, lower, upper, current], ca.vertcat(system.p, drag), [law])
        self._coupled = are_coupled(hamiltonian, system.u).any()

    def __call__(
        self, system: System, points: Array, weights: Array, bounds: tuple[Array, Array], drag: Array
    ) -> Array:
        """Minimise, starting from the controls in `points`."""
        columns = slice(system.nx, system.nx + system.nu)
        current, shared = points[..., columns], np.append(system.values, drag)
        (controls,) = self._pass(points, weights, *bounds, current, shared)
        for _ in range(_MOST_PASSES if self._coupled else 0):
            trial = points.copy()
            trial[..., columns] = controls
            (controls,) = self._pass(trial, weights, *bounds, current, shared)
            if not np.abs(controls - trial[..., columns]).max() > 1e-10 * np.abs(controls).max():
                break
        return controls
