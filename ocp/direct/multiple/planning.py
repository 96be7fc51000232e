"""Choose the formulation, the scheme and the first mesh from a candidate."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ocp import tuning
from ocp.canonical import nonsmooth
from ocp.canonical.evaluation import control_derivatives, path_values
from ocp.canonical.form import Canonical, limits
from ocp.canonical.free_horizon import with_fixed_horizon
from ocp.canonical.sizes import control_sizes
from ocp.canonical.structure import enforced_rows, is_slack, linear_controls, positive_states
from ocp.canonical.transforms import embedded, recovered, user_times
from ocp.direct.features.switches import switching_controls
from ocp.direct.mesh import Mesh, with_phases
from ocp.direct.multiple.collocation import Collocation
from ocp.direct.multiple.coordinates import resolving_logarithms
from ocp.direct.multiple.iterates import Guess, Iterate, Setup
from ocp.direct.multiple.shooting import Shooting
from ocp.direct.multiple.stages import Scheme
from ocp.direct.single.descent import MOST_INTERVALS as MOST_COARSE_INTERVALS
from ocp.numerics.arrays import Array, sizes, subdivide
from ocp.numerics.curves import Curve
from ocp.options import Options
from ocp.simulation.candidate import Candidate
from ocp.simulation.estimates import Multipliers
from ocp.simulation.feasibility import Scales, excess
from ocp.simulation.stiffness import Stiffness
from ocp.simulation.trajectory import BreakdownError, integrate

MOST_NUMBERS = 1.5e8  # in the largest array of derivatives; a solve holds a few of them
THIN_LAYER = 1e3  # a horizon of this many fastest time scales may meet its target in a boundary layer
LAYER_GRADING = 2.0 ** np.arange(-2, 30)  # mesh points in a boundary layer, in fastest time scales
# Logarithms pay once a change in a state by its size would alter the objective this many times over. Plain problems
# need them later than those with path constraints or linear controls.
AMPLIFIED = {False: 300, True: 3}
SMOOTH_INTERVALS, SWITCHING_INTERVALS = 10, 48  # the least of a first mesh; arcs and switches need more to show
MOST_EVEN_SUBSTEPS = 16  # RK4 steps an interval, beyond which more intervals serve better
FIRST_SMOOTHING = 1e-2  # the width of a smoothed corner, as a share of how far the candidate ranges from it
CLEAR_OF_BOUND = 1e-2  # relative: a state that keeps so far from its bound does not need it imposed
LAYER_RTOL = 1e-6  # of the simulation that gives collocation its first states


@dataclass(frozen=True, eq=False)
class Formulation:
    """The transforms that make a problem smooth and its horizon fixed.

    Attributes
    ----------
    original : Canonical
    widths : array
        Over which each corner that has no slack variable is smoothed.
    concave : array of bool
        See `Canonical`.
    """

    original: Canonical
    widths: Array
    concave: Array

    @classmethod
    def along(cls, original: Canonical, candidate: Candidate) -> Formulation:
        """Smooth each corner that the candidate comes near over a share of the distance that it ranges from it."""
        form, times = nonsmooth.with_slacks(original), candidate.states.nodes
        states, controls = embedded(form, candidate.states, candidate.controls)
        gaps = nonsmooth.distances(form, nonsmooth.corners(form), form.points(times, states(times), controls(times)))
        widths = FIRST_SMOOTHING * sizes(gaps)
        return cls(
            original,
            np.where((gaps.min(axis=0) < widths) & (gaps.max(axis=0) > -widths), 1, tuning.ROUNDING_SHARE) * widths,
            np.append((_curvatures(original, candidate) < 0).any(axis=0), np.zeros(form.nu - original.nu, dtype=bool)),
        )

    def form(self, end: float) -> Canonical:
        """Return what the optimiser sees, given the final time so far."""
        form = with_fixed_horizon(nonsmooth.smoothed(nonsmooth.with_slacks(self.original), self.widths), end)
        return form.with_numbers(concave=self.concave)

    def recover(self, iterate: Iterate) -> tuple[Curve, Curve, Multipliers]:
        """Return an iterate's states, controls and multipliers as those of the original problem."""
        form, original, found = iterate.setup.form, self.original, iterate.multipliers
        multipliers = Multipliers(
            recovered(form, iterate.states, found.costates, original.nx),
            found.integral,
            found.terminal[: len(original.terminal.rows)],
            user_times(form, iterate.states, found.times),
            found.masses[:, : len(original.path)],
        )
        states = recovered(form, iterate.states, iterate.states, original.nx)
        return states, recovered(form, iterate.states, iterate.controls, original.nu), multipliers


def _curvatures(form: Canonical, candidate: Candidate) -> Array:
    """Return the second derivative of H in each control along a candidate; zero if that has no costates."""
    known, times = candidate.multipliers, candidate.states.nodes
    if known is None:
        return np.zeros((len(times), form.nu))
    points = form.points(times, candidate.states(times), candidate.controls(times))
    return np.einsum("...ii->...i", control_derivatives(form, points, known.weights(known.costates(times)))[1])


def most_intervals(form: Canonical, scheme: type[Scheme], substeps: int = 4) -> int:
    """Return the size of the largest mesh that we are willing to allocate."""
    rows = form.nx + form.nu + 2
    numbers = 4 * substeps * rows * (rows + 2 * form.nu) if scheme is Shooting else 10 * (5 * rows) ** 2
    return int(min(tuning.MOST_INTERVALS, MOST_NUMBERS // numbers))


def first_setup(form: Canonical, options: Options, guess: Guess, cost: float, consistent: bool) -> Setup:
    """Plan the first, rough solve. Unless the guess's states are `consistent` with its controls, trust them less."""
    end, stiffness = form.horizon[1], Stiffness(form, guess.states, guess.controls)
    points = form.points(stiffness.times, guess.states(stiffness.times), guess.controls(stiffness.times))
    scales = Scales.along(form, points)
    # The guess may use far less of a control than the optimum will.
    scales = replace(scales, controls=np.maximum(scales.controls, ~is_slack(form) * control_sizes(form)))
    # A target may be met in a thin last layer. Every interval takes as many RK4 steps as the longest needs, so
    # resolving one by shooting is wasteful.
    layered = bool(form.terminal.rows) and stiffness.first_rate * end > THIN_LAYER
    stiff = options.method == "collocation" or (options.method == "auto" and (stiffness.is_stiff or layered))
    enforced = enforced_rows(form, scales.states, scales.controls)
    switching = switching_controls(form)
    # A state's bound that the candidate keeps well clear of is left to verification.
    # Under a linear control, the optimum may be far from the candidate.
    if consistent and not linear_controls(form).any():
        clear = excess(path_values(form, points[1:]), *limits(form.path)).max(axis=0) < -CLEAR_OF_BOUND * scales.path
        kept = (None, *form.control_states)  # nothing but its bounds holds a control back
        enforced = tuple(index for index in enforced if form.path[index].state in kept or not clear[index])

    positive = consistent & (_amplification(guess, scales, cost) > AMPLIFIED[bool(enforced or switching.any())])
    if positive.any():
        positive = positive_states(form, scales.states, scales.controls) & (
            _amplification(guess, scales, cost) > AMPLIFIED[True]
        )

    least = SWITCHING_INTERVALS if switching.any() or enforced or not consistent else SMOOTH_INTERVALS
    if options.intervals and options.intervals <= SWITCHING_INTERVALS:
        nodes = np.linspace(0, end, options.intervals + 1)
    elif (
        positive.any()
        and stiffness.steps[-1] < tuning.WASTEFUL_STEPS
        and len(guess.controls.nodes) <= 2 * MOST_COARSE_INTERVALS
        and not form.slacks
    ):
        nodes = subdivide(guess.controls.nodes, np.ceil(np.diff(guess.controls.nodes) * least / end).astype(int))
    else:
        nodes = stiffness.nodes(least, None if stiff else MOST_EVEN_SUBSTEPS)
    layer = LAYER_GRADING / max(stiffness.first_rate, tuning.SMALLEST_VALUE)
    if stiff:  # the fast states settle in a thin first layer
        nodes = np.union1d(nodes, layer[layer < nodes[1] / 2])
    if layered:
        nodes = np.union1d(nodes, end - layer[layer < (end - nodes[-2]) / 2])
    mesh = with_phases(form, Mesh.between(nodes))
    if not options.intervals or options.intervals > SWITCHING_INTERVALS:
        mesh = resolving_logarithms(mesh, guess.states, guess.multipliers, positive, cost)
    if switching.any() and not options.intervals:
        mesh = replace(mesh, stepped=switching)
    if not stiff:
        mesh = replace(mesh, substeps=substeps_for(form, mesh, guess, stiffness))
    return Setup(form, Collocation if stiff else Shooting, mesh, scales, cost, enforced, positive)


def substeps_for(form: Canonical, mesh: Mesh, guess: Guess, stiffness: Stiffness) -> int:
    """Return the RK4 steps an interval. A linear control may go to either bound at once, so they must resolve both."""
    substeps, switching = stiffness.substeps(mesh.nodes), switching_controls(form) & form.controls.bounded
    for bound in (form.controls.lower, form.controls.upper) if switching.any() else ():
        controls = Curve.steps(mesh.nodes, np.where(switching, bound, guess.controls(mesh.middles)))
        substeps = max(substeps, Stiffness(form, guess.states, controls).substeps(mesh.nodes))
    return substeps


def _amplification(guess: Guess, scales: Scales, cost: float) -> Array:
    """Return how many times over a change in each state by its own size could alter the objective."""
    if guess.multipliers is None:
        return np.full(len(scales.states), np.inf)
    return np.abs(guess.multipliers.costates.coefficients[:, 0]).max(axis=0) * scales.states / cost


def with_resolved_layers(setup: Setup, guess: Guess) -> Guess:
    """Return a guess whose states were simulated on the mesh, since the search steps over thin layers."""
    form = setup.form.with_numbers(initial=guess.states.coefficients[0, 0])
    controls = Curve.fit(subdivide(setup.mesh.nodes, 2), guess.controls)
    with suppress(BreakdownError):
        states = integrate(form, controls, LAYER_RTOL, dense=False).states
        return replace(guess, states=Curve.linear(states.nodes, states(states.nodes)))
    return guess
