"""Measure each control, so that a bound which says nothing about its size changes nothing."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.canonical.evaluation import all_rates, path_values, rates_at
from ocp.canonical.form import Canonical, built_once, limits
from ocp.numerics.arrays import Array, finite, sizes
from ocp.numerics.batch import Pattern

# Ranges, over the level at which a control matches the other terms of an equation that it drains.
WIDEST_RANGE, NARROWED_RANGE = 100, 10
DEARER = 10  # a wider range is narrowed if its far end would cost so many times more
OVERSUBSCRIBED = 4  # bounds that add up to so many times a shared limit do not say how it will be shared
_PROBES = 4


def control_sizes(form: Canonical) -> Array:
    """Return the range over which each control is worth searching.

    That is the span of its bounds. If it has none, or none that matter beside a limit that it shares with others, it
    is what would move a state by its own size by the end. Bounds that are absurdly wide are narrowed.
    """
    memo: dict[bytes, Array] = form.built("control sizes", dict)
    key = np.concatenate([form.values, form.initial, form.controls.lower, form.controls.upper, form.horizon]).tobytes()
    if key not in memo:
        memo.clear()
        with np.errstate(all="ignore"):
            memo[key] = _measured(form)
    return memo[key].copy()


def far_end(form: Canonical, size: Array) -> Array:
    """Return the controls at `size` from their baseline, on the side that has more room, and within their bounds."""
    lower, upper, rest = form.controls.lower, form.controls.upper, form.baseline
    return np.clip(np.where(rest - lower > upper - rest, rest - size, rest + size), lower, upper)


def moved_by_controls(form: Canonical) -> Array:
    """Return how far controls of their `control_sizes` would move each state by the end, at their first effect."""
    effects, pattern = _effects(form)
    rates = finite(np.abs(effects)) * control_sizes(form)[pattern.columns]
    return np.bincount(pattern.rows, rates, form.nx) * form.horizon[1]


def _effects(form: Canonical) -> tuple[Array, Pattern]:
    """Return the derivatives of the rates in the controls, at the initial state."""
    jacobian, pattern = _control_jacobian(form)
    (effects,) = form.evaluate("effect", lambda: [ca.vec(jacobian.nz[:])], _at_start(form, form.baseline[None]))
    return effects[0], pattern


def _measured(form: Canonical) -> Array:
    span = form.controls.upper - form.controls.lower
    if not form.nu:
        return span
    effects, pattern = _effects(form)
    states, end = form.initial[pattern.rows], form.horizon[1]

    def largest(values: Array) -> Array:
        result = np.zeros(form.nu)
        np.maximum.at(result, pattern.columns, finite(values))
        return result

    moving_a_state = np.maximum(1 / sizes(largest(np.abs(effects / states) * end)[None]), np.abs(form.baseline))
    size = np.where(np.isfinite(span), span, moving_a_state)
    size = np.where(_is_oversubscribed(form, size), np.minimum(size, moving_a_state), size)

    can_rise, can_fall = form.baseline < form.controls.upper, form.baseline > form.controls.lower
    drains = np.where(effects * states < 0, can_rise[pattern.columns], can_fall[pattern.columns])
    matching = 1 / largest(drains * np.abs(effects) / _other_terms(form)[pattern.rows] * (states != 0))
    narrowed = np.maximum(NARROWED_RANGE * matching, np.abs(form.baseline))
    narrowed = np.where(size > WIDEST_RANGE * matching, np.minimum(size, narrowed), size)
    if (narrowed < size).any():
        ends = _at_start(form, np.array([far_end(form, size), far_end(form, narrowed)]))
        wide_cost, narrow_cost = np.abs(all_rates(form)(ends, form.values)[0][:, form.nx])
        size = narrowed if wide_cost > DEARER * narrow_cost else size
    return np.where(span > 0, size, 1.0)


@built_once
def _control_jacobian(form: Canonical) -> tuple[ca.SX, Pattern]:
    jacobian = ca.jacobian(form.rates, form.u)
    return jacobian, Pattern(jacobian)


def _at_start(form: Canonical, controls: Array) -> Array:
    """Return a point at the initial state for each row of `controls`, at a time when most measures are in force."""
    return form.points(np.full(len(controls), form.horizon[1] / 2), form.initial, controls)


def _other_terms(form: Canonical) -> Array:
    """Return the size of each equation without control: near the initial state, since at it the terms may cancel."""
    points = _at_start(form, np.tile(form.baseline, (_PROBES, 1)))
    points[:, : form.nx] *= np.random.default_rng(0).uniform(0.5, 1.5, (_PROBES, form.nx))
    return np.maximum(np.abs(finite(rates_at(form, points))).max(axis=0), np.abs(form.initial) / form.horizon[1])


def _is_oversubscribed(form: Canonical, size: Array) -> Array:
    """Tell which controls share a limit on the controls alone that, all at `size`, they would exceed many times."""
    shared = np.zeros(form.nu, dtype=bool)
    if not form.stated_path or form.nu <= OVERSUBSCRIBED:
        return shared
    idle, full = path_values(form, _at_start(form, np.array([form.baseline, far_end(form, size)])))
    lower, upper = limits(form.path)
    room = np.where(full > idle, upper - idle, idle - lower)
    for index in np.flatnonzero((room > 0) & (np.abs(full - idle) > OVERSUBSCRIBED * room)):
        if not ca.depends_on(expression := form.path[index].expression, form.x):
            shared |= np.array(ca.which_depends(expression, form.u, 1, False))
    return shared
