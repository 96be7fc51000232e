"""Follow some states until they come to rest, by pseudo-transient continuation (Kelley and Keyes 1998).

Each step is one of the linearly implicit Euler method, ``(I/h - J) dx = f``. That is stable however stiff the equations
are, and it keeps every linear total that they conserve. The step h grows for as long as f is nearly linear over it, so
the iteration ends as Newton's method.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.analysis.field import Field, null_rows
from ocp.numerics.arrays import Array

MOST_STEPS, MOST_NEWTON_STEPS = 600, 30
NONLINEARITY = 1e-2  # of each state: the most that the neglected terms may move it in one step
STEP_FACTORS = 0.2, 10  # the least and the most by which a step's length changes
LONGEST_STEP = 1e20  # in fastest time scales: states that still move after that never settle
GROWING_STEP = 0.5  # of the time scale of growth. A longer step would fall back on the unstable state
SLOW, NEAR = 1e-4, 1e-3  # relative: a move after which Newton's method is tried, and the furthest that it may go
FAINT = 1e-6  # of the largest value that a state has had: the least by which it is measured
NEUTRAL = 1e-10  # of the fastest rate: slower growth is none
SINGULAR = 1e-12  # a smaller singular value of the balanced Jacobian belongs to a total
CONVERGED, VANISHED = 1e-12, 1e-13  # of a state's scale: a last Newton step, and a value that stands for 0


def kept_totals(jacobian: Array) -> Array:
    """Return the weights of the totals that do not change near an equilibrium with this Jacobian."""
    return null_rows(jacobian, SINGULAR)


def solve_balanced(matrix: Array, right: Array) -> Array:
    """Solve by least squares, with each row scaled to a largest entry of 1."""
    heights = np.abs(matrix).max(axis=1, initial=0)
    heights[heights == 0] = 1
    return np.linalg.lstsq(matrix / heights[:, None], (right.T / heights).T)[0]


def _newton_step(rates: Array, jacobian: Array, scale: Array) -> Array:
    """Return the step, in units of `scale`, that keeps the totals and so never moves along a line of equilibria."""
    totals = kept_totals(jacobian)
    return solve_balanced(np.vstack([jacobian, totals]) * scale, np.append(-rates, np.zeros(len(totals))))


def _if_at_rest(field: Field, state: Array, free: Array, scale: Array) -> Array | None:
    """Return a state if it is at rest, with what is only rounding error put at 0 if that leaves it so."""
    for candidate in (np.where(np.abs(state) < VANISHED * scale, 0, state), state):
        if field.at_rest(candidate, free):
            return candidate
    return None


def polish(field: Field, state: Array, free: Array, scale: Array) -> Array | None:
    """Bring the `free` states to rest by Newton's method."""
    state, block = state.copy(), np.ix_(free, free)
    for _ in range(MOST_NEWTON_STEPS):
        rates, jacobian = field(state)
        rates, jacobian = rates[free], jacobian[block]
        if not (np.isfinite(jacobian).all() and np.isfinite(rates).all()):
            return None
        if not rates.any():
            break
        step = _newton_step(rates, jacobian, scale[free])
        state[free] += step * scale[free]
        if np.abs(step).max() < CONVERGED:
            break
    return _if_at_rest(field, state, free, scale)


def growth_rate(jacobian: Array) -> float:
    """Return the largest real part of an eigenvalue, or 0 if none is clearly positive."""
    rate = float(np.linalg.eigvals(jacobian).real.max(initial=0))
    return rate if rate > NEUTRAL * np.abs(np.diag(jacobian)).max(initial=0) else 0.0


def settle(field: Field, start: Array, among: Array) -> Array | None:
    """Return the state in which those `among` come to rest, or ``None`` if they never do."""
    free = field.present(start, among)
    if not field.rates_at(start)[free].any():
        return start
    with np.errstate(all="ignore"):
        found = _settle_if_linear(field, start, free)
        if found is None and field.at_rest(start, free):
            return start
        return _follow(field, start, free) if found is None else found


def _settle_if_linear(field: Field, start: Array, free: Array) -> Array | None:
    """Go straight to the equilibrium if the equations are linear and stable, as most are: they can end nowhere else."""

    def is_linear() -> bool:
        x, others = field.form.x, np.setdiff1d(field.active, free).tolist()
        rates = ca.substitute(field.rates[free.tolist()], x[others, 0], ca.SX.zeros(len(others)))
        return bool(ca.is_linear(rates, x[free.tolist()]))

    if not field.built(("is linear", free.tobytes()), is_linear):
        return None
    rates, jacobian = field(start)
    rates, jacobian = rates[free], jacobian[free[:, None], free]
    if not (np.isfinite(jacobian).all() and np.isfinite(rates).all()) or growth_rate(jacobian):
        return None
    state, scale = start.copy(), field.typical
    state[free] += _newton_step(rates, jacobian, scale[free]) * scale[free]
    return _if_at_rest(field, state, free, scale)


def _follow(field: Field, start: Array, free: Array) -> Array | None:
    state, block, largest = start, np.ix_(free, free), np.abs(start)
    speed = np.abs(np.diag(field(start)[1])[free]).max() or 1.0
    length = 1 / speed
    for _ in range(MOST_STEPS):
        rates, jacobian = field(state)
        rates, jacobian = rates[free], jacobian[block]
        if not (np.isfinite(jacobian).all() and np.isfinite(rates).all() and length * speed < LONGEST_STEP):
            return None
        if growth := growth_rate(jacobian):
            length = min(length, GROWING_STEP / growth)
        try:
            inverse = np.linalg.inv(np.eye(len(free)) / length - jacobian)
        except np.linalg.LinAlgError:  # the step is so long that a total has been lost in rounding
            return None
        move, trial = inverse @ rates, state.copy()
        trial[free] += move
        scale = np.maximum.reduce([np.abs(state), np.abs(trial), FAINT * largest])
        scale[scale == 0] = field.typical[scale == 0]
        neglected = inverse @ (field.rates_at(trial)[free] - rates - jacobian @ move)
        error = np.nan_to_num(np.abs(neglected / scale[free]).max() / NONLINEARITY, nan=np.inf)
        length *= np.clip(0.9 / np.cbrt(error), *STEP_FACTORS)
        if error > 1:
            continue
        state, largest = trial, np.maximum(largest, np.abs(trial))
        if not growth and (np.abs(move) < SLOW * scale[free]).all():
            found = polish(field, state, free, np.maximum(largest, scale))
            if found is not None and (np.abs(found - state) <= NEAR * scale).all():
                return found
    return None
