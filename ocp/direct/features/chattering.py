"""Try rapid switching in place of a singular or constrained arc of a linear control.

Such an arc can meet the first-order conditions and still be no minimum. With a latent class, for one, an epidemic grows
less under alternating extremes than under their mean. The test is of second order, as in periodic control (Bittanti,
Fronza and Guardabassi 1973). With v the policy that alternates about the arc's control u, and L the Lagrangian::

    gain = -[L(u + e (v - u)) - 2 L(u) + L(u - e (v - u))] / (2 e**2) - sum |multiplier| * ripple

where the ripple is the room that v needs under a cap. If that promises enough, the switches of v are optimised.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ocp import tuning
from ocp.canonical.evaluation import path_values
from ocp.canonical.form import Canonical
from ocp.canonical.transforms import started
from ocp.direct.discretisation import Discretisation
from ocp.direct.features.switches import may_chatter, switching_controls
from ocp.direct.mesh import Mesh, Node
from ocp.direct.multiple.discretisation import MultipleDiscretisation
from ocp.direct.multiple.iterates import Guess, Iterate
from ocp.direct.progress import Progress, Round
from ocp.direct.refinement import refine
from ocp.errors import SolveError
from ocp.numerics.arrays import Array, finite, inside, merge_times
from ocp.numerics.curves import Curve
from ocp.simulation.estimates import lagrangian
from ocp.simulation.trajectory import BreakdownError, integrate
from ocp.simulation.verification import Answer, AttemptError

PERIOD_COUNTS = (12, 24, 48)  # into so many periods an arc is divided
AMPLITUDE = 0.1  # e in the test above
SAMPLES_A_PERIOD = 16
BETWEEN_BOUNDS = 0.02  # of its range: a control that is further than this from both bounds is on an arc
MOST_ROUNDS = 8  # solves in which the switches move

_GIVEN_UP = "A policy that switches rapidly promised to beat this smooth one, but could not be solved for: {}."


def with_rapid_switching(attempt: MultipleDiscretisation, smooth: Answer) -> Answer:
    """Return a verified answer that switches rapidly if one is clearly better, and else the `smooth` one."""
    options, claim, original = attempt.options, attempt.candidate, attempt.formulation.original
    if original.is_free or not may_chatter(original, claim.controls):
        return smooth
    tol, iterate = max(options.tol, tuning.CHATTERING_TOL), smooth.warm_start.iterate
    if (found := _promising(iterate, tol * claim.size)) is None:
        return smooth
    attempt.coarser, attempt.retries.keep_switches = None, False
    attempt.judge(smooth.warm_start.transcription, iterate, "refine")
    attempt.options = replace(options, tol=tol)
    mesh, controls = found
    try:
        attempt.plan(mesh, Guess(iterate.states, controls, iterate.multipliers, sharp=True), margins=0.0)
        rapid = refine(attempt, _MovingSwitches(attempt, claim.objective), attempt.recorder)
    except AttemptError as failure:
        attempt.recorder.add("refine", claim.name, f"rapid switching is given up: {failure}")
        lost = failure.kind != "tolerance" or attempt.candidate.objective < claim.objective - tol * claim.size
        attempt.candidate = claim
        return replace(smooth, notes=(*smooth.notes, _GIVEN_UP.format(failure))) if lost else smooth
    if rapid.trajectory.objective > smooth.trajectory.objective - tol * claim.size:
        attempt.candidate = claim
        return smooth
    if options.strict and options.tol < tol:
        raise SolveError(
            f"The tolerance {options.tol:g} was not reached: a policy that switches rapidly, with J = "
            f"{original.sign * rapid.trajectory.objective:.6g}, beats the smooth one, and cannot be refined that far. "
            "Loosen tol, or limit the control with hold= or max_rate."
        )
    if not options.strict:
        rapid = replace(rapid, notes=(attempt.shortfall.format(rapid.error),))
    return rapid


class _MovingSwitches:
    """A `Meshing` that adds no nodes. It moves the switches, and then leaves room for the ripple under the caps."""

    adapts = False

    def __init__(self, attempt: MultipleDiscretisation, to_beat: float) -> None:
        self._attempt, self._to_beat, self._rounds = attempt, to_beat, 1

    def improve(self, discretisation: Discretisation, progress: Progress[Round]) -> bool:
        latest, tol = self._attempt.latest, discretisation.options.tol
        if latest.objective > self._to_beat and latest.estimate.switch_gain < tol:
            raise AttemptError("tolerance", "it does not beat the smooth policy", None)
        if latest.estimate.total < tol and latest.estimate.breach.max() <= 2:
            return False
        return self._move()

    def meet_objection(self, discretisation: Discretisation, answer: Answer) -> bool:
        return self._move()

    def with_mesh_error(self, discretisation: Discretisation, answer: Answer) -> Answer:
        return answer

    def _move(self) -> bool:
        self._rounds += 1
        if self._rounds > MOST_ROUNDS:
            raise AttemptError("tolerance", "its switches do not come to rest", None)
        estimate = self._attempt.latest.estimate
        if estimate.switch_gain < self._attempt.options.tol:
            self._attempt.move_switches(margins=estimate.wider_margins())
        else:
            self._attempt.move_switches()
        return True


def _promising(iterate: Iterate, least_gain: float) -> tuple[Mesh, Curve] | None:
    """Return a mesh and a policy that alternates on the arcs, if that promises to gain over `least_gain`."""
    form, controls = started(iterate.setup.form, iterate.states), iterate.controls
    means, room = controls.means(), BETWEEN_BOUNDS * (form.controls.upper - form.controls.lower)
    between = switching_controls(form) & (np.minimum(means - form.controls.lower, form.controls.upper - means) > room)
    if not between.any():
        return None
    first, last = controls.nodes[:-1][between.any(axis=1)][0], controls.nodes[1:][between.any(axis=1)][-1]
    gains, chosen = {}, between.any(axis=0)
    for count in PERIOD_COUNTS:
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
    """Give the `chosen` controls their mean in each period as one spell at the upper bound. Its switches come first."""
    lower, upper, period = form.controls.lower[chosen], form.controls.upper[chosen], edges[1] - edges[0]
    means = controls(inside(edges, (np.arange(32) + 0.5) / 32))[..., chosen].mean(axis=1)
    duty = (means - lower) / (upper - lower)
    duty = np.where(np.minimum(duty, 1 - duty) < BETWEEN_BOUNDS, duty.round(), duty)
    switches = merge_times(edges, (edges[:-1, None] + period * duty).ravel(), BETWEEN_BOUNDS * period / 2)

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

    known, smooth, step = iterate.multipliers, Curve.fit(policy.nodes, iterate.controls), AMPLITUDE
    times = np.arange(0, policy.nodes[-1], period / SAMPLES_A_PERIOD)
    lagrangians, rows = [], []
    for share in (-step, 0, step):
        trial = replace(smooth, coefficients=smooth.coefficients + share * (policy.coefficients - smooth.coefficients))
        run = integrate(form, trial, tuning.CHECKING_RTOL)
        lagrangians.append(lagrangian(form, run, known))
        rows.append(finite(path_values(form, run.points(form, times))))
    ripple = (rows[2] - rows[0]) / (2 * step)
    ripple = np.sign(known.masses.sum(axis=0)) * (ripple - uniform_filter1d(ripple, SAMPLES_A_PERIOD, axis=0))
    room = maximum_filter1d(ripple, SAMPLES_A_PERIOD, axis=0)[np.searchsorted(times[1:], known.times)]
    return float(-np.diff(lagrangians, 2)[0] / (2 * step**2) - (np.abs(known.masses) * room).sum())
