"""Classify a form's controls and states by probing its equations at seeded random points."""

from __future__ import annotations

import numpy as np

from ocp import tuning
from ocp.canonical.evaluation import control_curvatures, multiplier_symbols, rates_at
from ocp.canonical.form import Canonical
from ocp.numerics.arrays import Array

PROBE_CLASSES = 32  # of states that are put on their bounds together
PROBE_SMALLEST_SHARE = 1e-6  # states are drawn down to this share of their size
PROBE_COSTATE_RANGE = 1e12  # costates of all sizes, so that each term of H gets to dominate


def typical_states(form: Canonical) -> Array:
    """Return the initial state, with the mean size of all in place of each zero."""
    return np.where(form.initial, form.initial, np.abs(form.initial).mean() or 1.0)


def random_points(form: Canonical, state_sizes: Array, control_reach: Array) -> Array:
    """Return admissible points: states of all sizes up to `state_sizes`, and controls on and within their bounds."""
    random, count = np.random.default_rng(0), tuning.PROBE_POINTS
    lower, upper = form.states.lower, form.states.upper
    signs = np.where(np.isfinite(lower), 1, random.choice([-1, 1], (count, form.nx)))
    offsets = signs * np.abs(state_sizes) * PROBE_SMALLEST_SHARE ** random.uniform(size=(count, form.nx)) ** 2
    states = np.clip(np.where(np.isfinite(lower), lower, 0) + offsets, lower, upper)
    low = np.where(np.isfinite(form.controls.lower), form.controls.lower, form.baseline - control_reach)
    high = np.where(np.isfinite(form.controls.upper), form.controls.upper, form.baseline + control_reach)
    controls = low + (high - low) * random.uniform(-0.5, 1.5, (count, form.nu)).clip(0, 1)
    return form.points(random.uniform(0, form.horizon[1], count), states, controls)


def is_slack(form: Canonical) -> Array:
    """Tell which controls are slack variables."""
    return np.array([name in form.slacks for name in form.controls.names], dtype=bool)


def linear_controls(form: Canonical) -> Array:
    """Tell which controls the Hamiltonian is never convex in: the bang-bang and singular ones."""

    def classify() -> Array:
        points, random = random_points(form, typical_states(form), np.ones(form.nu)), np.random.default_rng(0)
        magnitudes = PROBE_COSTATE_RANGE ** random.uniform(-1, 1, (len(points), 1))
        costates = random.normal(size=(len(points), multiplier_symbols(form).numel())) * magnitudes
        convex = (control_curvatures(form, points, costates)[1] > 0).any(axis=0)
        return ~convex & ~is_slack(form) & (form.controls.lower < form.controls.upper)

    # Only the signs of the values matter: a weight of 0 makes its control linear.
    return form.built(("linear controls", np.sign(form.values).tobytes()), classify) | form.concave


def invariant_bounds(form: Canonical, state_sizes: Array, control_sizes: Array) -> Array:
    """Tell which states the equations keep within their bounds by themselves, whatever the controls do."""
    points = random_points(form, state_sizes, tuning.PROBE_REACH * control_sizes)
    invariant = np.ones(form.nx, dtype=bool)
    for bound, inward in ((form.states.lower, 1), (form.states.upper, -1)):
        bounded = np.flatnonzero(np.isfinite(bound) & ~form.free_initial)
        if bounded.size:
            count = len(bounded) if form.nx < tuning.MANY_STATES else PROBE_CLASSES
            probes, each = np.tile(points, (count, 1, 1)), np.arange(len(bounded)) % count
            each = each if count == len(bounded) else np.random.default_rng(0).permutation(each)
            probes[each, :, bounded] = bound[bounded, None]
            rates = inward * rates_at(form, probes)[each, :, bounded]
            # Where several states are on their bounds at once, a total that divides may vanish.
            invariant[bounded] &= ((rates >= 0) | (np.isnan(rates) & (count < len(bounded)))).all(axis=1)
    return invariant


def enforced_rows(form: Canonical, state_sizes: Array, control_sizes: Array) -> tuple[int, ...]:
    """Return the path rows that an optimiser must impose: all but the bounds that the equations keep anyway."""
    invariant = invariant_bounds(form, state_sizes, control_sizes)
    return tuple(index for index, row in enumerate(form.path) if row.state is None or not invariant[row.state])


def positive_states(form: Canonical, state_sizes: Array, control_sizes: Array) -> Array:
    """Tell which states are above zero at all times after 0, unless a control at its bound cuts off their inflow."""
    points = random_points(form, state_sizes, control_sizes)
    points[0, form.layout.time] = 0
    states, each = points[:, form.layout.states], np.arange(form.nx)

    def inflows(present: Array, controls: Array) -> Array:
        """Return each state's derivative where it is zero, and so is every state that is not `present`."""
        probes = np.tile(form.points(points[:, form.layout.time], states * present, controls), (form.nx, 1, 1))
        probes[each, :, each] = 0
        return rates_at(form, probes)[each, :, each].min(axis=1)

    controls = points[:, form.layout.controls]
    signs = np.random.default_rng(0).choice([-1, 1], states.shape)
    kept = (form.initial >= 0) & ~form.free_initial
    pulsed = [
        index for jump in form.jumps if not jump.time.is_zero() or jump.share is not None for index in jump.states
    ]
    for _ in range(form.nx):  # a state that can turn negative may take others with it
        states[:] = np.where(kept | (form.states.lower >= 0), np.abs(states), signs * np.abs(states))
        if not (lost := kept & ~(inflows(np.ones(form.nx), controls) >= 0)).any():
            break
        kept &= ~lost
    positive = kept & (form.initial > 0)
    while (fed := kept & ~positive & (inflows(positive | ~kept, controls) > 0)).any():
        positive |= fed
    positive |= kept & (inflows(positive | ~kept, controls.mean(axis=0)) > 0)
    positive[pulsed] = False  # a pulse may empty its source
    return positive
