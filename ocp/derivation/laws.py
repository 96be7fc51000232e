"""Minimise a Hamiltonian over the controls at each point: in closed form where there is one, else numerically.

Where ``dH/du = a + b u``, the minimiser is ``clip(-a/b, lower, upper)`` if b > 0, and otherwise the better bound. Any
other H is searched on a grid, and then by bisection on dH/du. Coupled controls are minimised over in turn.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical.evaluation import control_expressions
from ocp.canonical.form import Canonical
from ocp.numerics.arrays import Array
from ocp.numerics.batch import Batch, column, dense, gradient
from ocp.numerics.graphs import walk
from ocp.numerics.operations import KINDS, Kind, may_contain

# Minimising H where it is not quadratic in a control.
LAW_GRID = 17  # points tried between a control's bounds
LAW_REACH = 10.0 ** np.arange(-8, 13)  # the distances tried to either side, where it lacks a bound
BISECTIONS = 44  # of the bracket around the best point, which brings it near rounding error
MOST_LAW_PASSES = 300  # over coupled controls, one at a time


def quadratic_parts(hamiltonian: ca.SX, control: ca.SX) -> tuple[ca.SX, ca.SX] | None:
    """Return ``(a, b)`` with ``dH/du = a + b*u``, or ``None`` if H is not at most quadratic in `control`."""
    slope = gradient(hamiltonian, control)
    curvature = gradient(slope, control)
    # Branches such as fabs(u) have no second derivative to show for themselves.
    if (
        ca.depends_on(curvature, control)
        or ca.depends_on(slope, control) != (not curvature.is_zero())
        or _has_branch(slope, control)
    ):
        return None
    return ca.substitute(slope, control, ca.SX(0)), curvature


def _has_branch(slope: ca.SX, control: ca.SX) -> bool:
    if not may_contain(slope, Kind.STEP):
        return False
    return any(KINDS[node.op()] is Kind.STEP and ca.depends_on(node, control) for node in walk(slope))


def are_coupled(hamiltonian: ca.SX, controls: ca.SX) -> Array:
    """Tell for each control whether its slope depends on another control."""
    rows, columns = np.array(ca.jacobian_sparsity(gradient(hamiltonian, controls), controls).get_triplet(), dtype=int)
    return np.isin(np.arange(controls.numel()), rows[rows != columns])


def projection(slope: ca.SX, curvature: ca.SX, lower: ca.SX, upper: ca.SX) -> ca.SX:
    """Return the minimiser of ``slope*u + curvature*u**2/2`` between bounds, whatever the sign of `curvature`."""
    tilt = ca.if_else(curvature == 0, slope, slope + curvature * (lower + upper) / 2)
    return ca.if_else(
        curvature > 0, ca.fmin(upper, ca.fmax(lower, -slope / curvature)), ca.if_else(tilt < 0, upper, lower)
    )


def has_closed_form(form: Canonical) -> bool:
    """Tell whether H is at most quadratic in each control, with no two of them coupled."""
    return _is_separable(*control_expressions(form), form.u)


def _is_separable(slopes: ca.SX, hessian: ca.SX, controls: ca.SX) -> bool:
    rows, columns = hessian.sparsity().get_triplet()
    return bool(rows == columns and not ca.depends_on(hessian, controls) and not _has_branch(slopes, controls))


def project(controls: Array, gradients: Array, curvatures: Array, lower: Array, upper: Array) -> Array:
    """Apply `projection` to numbers, given the first two derivatives of H at `controls`."""
    vertex = np.minimum(np.maximum(controls - gradients / curvatures, lower), upper)
    if (convex := curvatures > 0).all():
        return vertex
    tilt = np.where(curvatures == 0, gradients, gradients + curvatures * ((lower + upper) / 2 - controls))
    return np.where(convex, vertex, np.where(tilt < 0, upper, np.where(tilt > 0, lower, controls)))


def _search(hamiltonian: ca.SX, control: ca.SX, lower: ca.SX, upper: ca.SX, bounded: bool) -> ca.SX:
    """Take the best point of a grid, then bisect on the slope between its neighbours."""
    others = column([symbol for symbol in ca.symvar(hamiltonian) if not ca.is_equal(symbol, control)])
    core, symbols, parts = ca.extract_parametric(hamiltonian, others)  # so that each trial repeats only the core
    arguments, fixed = [control, column(symbols), others], [column(parts), others]
    value, slope = (ca.Function("core", arguments, [output]) for output in (core, gradient(core, control)))
    if bounded:
        grid = [lower + (upper - lower) * share for share in np.linspace(0, 1, LAW_GRID).tolist()]
    else:
        origin, reach = ca.fmin(upper, ca.fmax(lower, 0)), LAW_REACH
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
        right = ca.fmax(right, ca.fmin(upper, left + float(LAW_REACH[0])))
    for _ in range(BISECTIONS):
        middle = (left + right) / 2
        rising = slope(middle, *fixed) > 0
        left, right = ca.if_else(rising, left, middle), ca.if_else(rising, middle, right)
    return ca.if_else(right == upper, right, left)


def coordinate_pass(hamiltonian: ca.SX, controls: ca.SX, lower: ca.SX, upper: ca.SX, bounded: Array) -> ca.SX:
    """Minimise over each control in turn. One pass is exact unless the controls are coupled."""
    slopes = gradient(hamiltonian, controls)
    if _is_separable(slopes, hessian := ca.jacobian(slopes, controls), controls):
        return projection(ca.substitute(slopes, controls, 0 * controls), dense(ca.diag(hessian)), lower, upper)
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
    """The controls that minimise ``H + damping/2 * (u - current)**2`` at many points.

    `weights` are the symbols of the Hamiltonian besides the form's point and parameters.
    """

    def __init__(self, form: Canonical, hamiltonian: ca.SX, weights: ca.SX) -> None:
        lower, upper, damping, current = (ca.SX.sym(name, form.nu) for name in ("lower", "upper", "damping", "current"))
        damped = hamiltonian + ca.dot(damping, (form.u - current) ** 2) / 2
        law = coordinate_pass(damped, form.u, lower, upper, form.controls.bounded)
        self._pass = Batch([form.point, weights, lower, upper, current], ca.vertcat(form.p, damping), [law])
        self._coupled = are_coupled(hamiltonian, form.u).any()

    def __call__(
        self, form: Canonical, points: Array, weights: Array, bounds: tuple[Array, Array], damping: Array
    ) -> Array:
        """Minimise, starting from the controls in `points`."""
        columns = slice(form.nx, form.nx + form.nu)
        current, shared = points[..., columns], np.append(form.values, damping)
        (controls,) = self._pass(points, weights, *bounds, current, shared)
        for _ in range(MOST_LAW_PASSES if self._coupled else 0):
            trial = points.copy()
            trial[..., columns] = controls
            (controls,) = self._pass(trial, weights, *bounds, current, shared)
            if not np.abs(controls - trial[..., columns]).max() > tuning.ROUNDING_SHARE * np.abs(controls).max():
                break
        return controls
