"""Tell whether pulses would beat a singular or constrained arc of a linear control.

Such an arc can meet the first-order conditions and still be no minimum. With a latent class, for one, an epidemic grows
less under alternating extremes than under their mean. The test is of second order, as in periodic control: modulate
the control a little, and weigh what the Lagrangian gains against the room that the ripple needs under a cap.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ocp import tuning
from ocp.canonical.evaluation import path_values
from ocp.canonical.form import Canonical
from ocp.canonical.transforms import started
from ocp.direct.features.switches import switching_controls
from ocp.direct.mesh import Mesh, Node
from ocp.direct.multiple.transcription import Iterate
from ocp.numerics.arrays import Array, finite, inside, merge_times
from ocp.numerics.curves import Curve
from ocp.simulation.estimates import lagrangian
from ocp.simulation.trajectory import BreakdownError, integrate

PULSE_COUNTS, PULSE_TRIAL, PULSE_SAMPLES = (12, 24, 48), 0.1, 16  # periods tried; the test's amplitude; samples in each


def pulsed(iterate: Iterate, least_gain: float) -> tuple[Mesh, Curve] | None:
    """Return a mesh and a policy with pulses in place of the arcs, if that promises to gain over `least_gain`."""
    form, controls = started(iterate.setup.form, iterate.states), iterate.controls
    means, room = controls.means(), tuning.BETWEEN_BOUNDS * (form.controls.upper - form.controls.lower)
    between = switching_controls(form) & (np.minimum(means - form.controls.lower, form.controls.upper - means) > room)
    if not between.any():
        return None
    first, last = controls.nodes[:-1][between.any(axis=1)][0], controls.nodes[1:][between.any(axis=1)][-1]
    gains, chosen = {}, between.any(axis=0)
    for count in PULSE_COUNTS:
        edges = np.linspace(first, last, count + 1)
        switches, policy = _modulated(form, controls, edges, chosen)
        with suppress(BreakdownError):
            gains[_gain(form, iterate, policy, edges[1] - edges[0])] = switches, policy
    if not max(gains, default=0) > least_gain:
        return None
    switches, policy = gains[max(gains)]
    mesh, nodes = iterate.mesh, iterate.mesh.nodes
    kinds = np.where((mesh.kinds == Node.FREE) & (nodes >= first) & (nodes <= last), Node.PLAIN, mesh.kinds)
    kept = (kinds != Node.PLAIN) | (nodes < first) | (nodes > last)
    inner = switches[(switches > 0) & (switches < nodes[-1])]
    return Mesh(nodes[kept], kinds[kept], 2 * mesh.substeps).with_nodes(inner, Node.FREE), policy


def _modulated(form: Canonical, controls: Curve, edges: Array, chosen: Array) -> tuple[Array, Curve]:
    """Give the `chosen` controls their mean in each period as one pulse. Its switches come first."""
    lower, upper, period = form.controls.lower[chosen], form.controls.upper[chosen], edges[1] - edges[0]
    means = controls(inside(edges, (np.arange(32) + 0.5) / 32))[..., chosen].mean(axis=1)
    duty = (means - lower) / (upper - lower)
    duty = np.where(np.minimum(duty, 1 - duty) < tuning.BETWEEN_BOUNDS, duty.round(), duty)
    switches = merge_times(edges, (edges[:-1, None] + period * duty).ravel(), tuning.BETWEEN_BOUNDS * period / 2)

    def values(times: Array) -> Array:
        result, place = controls(times), (times.mean(axis=1) - edges[0]) / period
        within = (place > 0) & (place < len(duty))
        is_on = place[within, None] % 1 < duty[place[within].astype(int)]
        result[np.ix_(within, np.arange(times.shape[1]), chosen)] = np.where(is_on, upper, lower)[:, None]
        return result

    return switches, Curve.fit(merge_times(controls.nodes, switches, tuning.SAME_TIME * edges[-1]), values)


def _gain(form: Canonical, iterate: Iterate, policy: Curve, period: float) -> float:
    """Return what a modulated policy promises, from a small step towards it and one away from it."""
    from scipy.ndimage import maximum_filter1d, uniform_filter1d

    known, smooth, step = iterate.multipliers, Curve.fit(policy.nodes, iterate.controls), PULSE_TRIAL
    times = np.arange(0, policy.nodes[-1], period / PULSE_SAMPLES)
    lagrangians, rows = [], []
    for share in (-step, 0, step):
        trial = replace(smooth, coefficients=smooth.coefficients + share * (policy.coefficients - smooth.coefficients))
        run = integrate(form, trial, tuning.CHECKING_RTOL)
        lagrangians.append(lagrangian(form, run, known))
        rows.append(finite(path_values(form, run.points(form, times))))
    ripple = (rows[2] - rows[0]) / (2 * step)
    ripple = np.sign(known.masses.sum(axis=0)) * (ripple - uniform_filter1d(ripple, PULSE_SAMPLES, axis=0))
    room = maximum_filter1d(ripple, PULSE_SAMPLES, axis=0)[np.searchsorted(times[1:], known.times)]
    return float(-np.diff(lagrangians, 2)[0] / (2 * step**2) - (np.abs(known.masses) * room).sum())
