"""Active-set Newton steps from a start that is already close.

Each step solves the optimality conditions, linearised, with the active bounds and rows held as equalities::

    [H  J'] [dx     ]     [gradient of the Lagrangian]
    [J  0 ] [dlambda] = - [distance from the bounds  ]

The set is then chosen again from the new values and multipliers: the primal-dual active set method (Hintermüller, Ito
and Kunisch 2002).

An interior-point method needs ten or so iterations however good its start, because it must leave the bounds and
return to them. These steps need three or four. They have no safeguard but a test of progress: when that fails they
give up, and IPOPT solves from the same start.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.direct.multiple.assembly import Functions
from ocp.numerics.arrays import Array
from ocp.numerics.batch import Call
from ocp.numerics.deadline import check_deadline
from ocp.numerics.silence import silenced

MOST_STEPS = 8
MOST_SET_CHANGES = 8  # of the active set, within one step
REGULARISATION = 1e-13  # spares pivoting; its bias adds up along the mesh, so more would stall on fine ones
LOOSENESS = 50  # the test is of the objective's error itself, so it can be this much looser than IPOPT's
DIVERGED = 10  # a step this long, or a residual this many times the first
SMALL_RESIDUAL = 1e-4  # a first residual counts as at least this, so that a very good start may get a little worse
FRESH_HESSIAN = 1e-2  # below this residual the last Hessian is used again, for as long as convergence is fast
ACTIVE_DISTANCE = 1e-2  # from a bound, within which the multiplier of a start decides whether it is active
ON_BOUND = 1e-9  # the same after a step
_PINNED = 1e30  # on the diagonal, it fixes a variable without changing the pattern


class Newton:
    """The symmetric system ``[H, J'; J, 0]`` of one scaled programme, with its sparse factorisation."""

    def __init__(self, functions: Functions) -> None:
        self._functions, hessian, jacobian = functions, functions.hessian, functions.jacobian
        self._variables = len(functions.variable_scale)
        size = self._variables + len(functions.row_scale) - 1
        rows = np.concatenate([hessian.rows, jacobian.columns, np.arange(size)])
        columns = np.concatenate([hessian.columns, jacobian.rows + self._variables, np.arange(size)])
        mirrored = np.flatnonzero(rows != columns)
        self._sources = np.append(np.arange(len(rows)), mirrored)
        keys, self._targets = np.unique(
            np.append(columns * size + rows, (rows * size + columns)[mirrored]), return_inverse=True
        )
        self._columns, self._rows = np.divmod(keys, size)
        self._diagonal = np.flatnonzero(self._rows == self._columns)
        starts = np.searchsorted(keys, np.arange(size + 1) * size)
        matrix = ca.MX.sym("matrix", ca.Sparsity(size, size, starts.tolist(), self._rows.tolist()))
        right = ca.MX.sym("right", size)
        self._solve = Call(ca.Function("newton", [matrix, right], [ca.solve(matrix, right, "ldl")]))

    def __call__(
        self,
        x: Array,
        duals: Array,
        bounds: tuple[Array, Array],
        row_bounds: tuple[Array, Array],
        bounded: Array,
        accuracy: float,
    ) -> tuple[Array, Array, Array, int] | None:
        """Return the variables, both kinds of multiplier and the steps taken, or ``None`` on giving up.

        `bounded` indexes the variables, followed by the rows, whose inequalities may be active.
        """
        f, count = self._functions, self._variables
        least, most = map(np.append, bounds, row_bounds)
        ignored = least < most  # these bounds are only checked at the end
        ignored[bounded] = False
        lower, upper = np.where(ignored, -np.inf, least), np.where(ignored, np.inf, most)
        hessian, error, first_error = None, np.inf, np.inf
        for steps in range(MOST_STEPS):
            check_deadline()
            jacobian = f.jacobian(f.jacobians(x))
            # Variables and rows are treated alike: each has a value between bounds and a force that holds it there.
            values, bound_forces = np.append(x, f.values(x)[1:]), -f.lagrangian_gradient(x, duals, jacobian)
            forces = np.append(bound_forces, duals)
            side = _sides(values, forces, lower, upper, ACTIVE_DISTANCE if steps == 0 else ON_BOUND)
            misses = np.abs(_targets(side, values, lower, upper) - values)
            last, error = error, max(misses.max(), np.abs(forces[side == 0]).max(initial=0))
            first_error = error if steps == 0 else first_error
            # The objective's error is linear in the infeasibility, but quadratic in the gradient's residual.
            worth = misses @ np.abs(forces) / max(abs(f.values(x)[0]), 1)
            if max(worth, misses.max() / 4, error**2 / 2) < LOOSENESS * accuracy:
                if not ((least <= values) & (values <= most))[ignored].all():
                    return None
                return x, duals * (side[count:] != 0), bound_forces * (side[:count] != 0), steps
            if not error < DIVERGED * (first_error + SMALL_RESIDUAL):
                return None
            if hessian is None or error > min(FRESH_HESSIAN, last / 4):
                hessian = f.lagrangian_hessian(x, duals)
            step = self._step(np.concatenate([hessian, jacobian]), values, forces, side, lower, upper)
            if step is None:
                return None
            x, duals = np.clip(x + step[:count], lower[:count], upper[:count]), duals + step[count:]
        return None

    def _step(
        self, entries: Array, values: Array, forces: Array, side: Array, lower: Array, upper: Array
    ) -> Array | None:
        """Solve the linearised problem, changing the active set until the step agrees with it."""
        count, step = self._variables, np.empty(len(values))
        is_row = np.arange(len(values)) >= count
        matrix = np.bincount(self._targets, np.append(entries, np.zeros(len(values)))[self._sources])
        for _ in range(MOST_SET_CHANGES):
            held = side != 0
            move = _targets(side, values, lower, upper) - values
            pinned = held != is_row  # a held variable, or the multiplier of a slack row
            stiffened = matrix.copy()
            stiffened[self._diagonal] += np.where(pinned, _PINNED, REGULARISATION) * np.where(is_row, -1, 1)
            right = np.where(is_row, move, forces) + pinned * _PINNED * np.where(is_row, forces, move)
            with silenced():  # CasADi warns of a zero pivot, which only means giving up
                solved = self._solve([stiffened, right], [step])
            if not solved or not np.abs(step[:count]).max() < DIVERGED:
                return None
            change = np.bincount(self._rows, matrix * step[self._columns], len(step))
            moved = values + np.where(held, move, np.where(is_row, change, step))
            earlier, side = side, _sides(moved, forces + np.where(is_row, step, -change), lower, upper, ON_BOUND)
            if (earlier == side).all():
                break
        return step


def _targets(side: Array, values: Array, lower: Array, upper: Array) -> Array:
    """Return the bound of what is held, and the value of what is not."""
    return np.where(side > 0, upper, np.where(side < 0, lower, values))


def _sides(values: Array, forces: Array, lower: Array, upper: Array, reach: float) -> Array:
    """Return -1 or 1 for what is held at its lower or upper bound: it is past it, or near it and pressed against it."""
    near = np.minimum(np.abs(forces), reach)
    below = (values < lower - ON_BOUND) | ((values <= lower + near) & (forces < 0)) | (lower == upper)
    above = (values > upper + ON_BOUND) | ((values >= upper - near) & (forces > 0))
    return np.where(below, -1, above * 1)
