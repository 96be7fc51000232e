"""Single programmes of multiple shooting, with no refinement to make up for a part that is wrong."""

import numpy as np
import pytest

from ocp.canonical.lowering import to_canonical
from ocp.direct.mesh import Mesh
from ocp.direct.multiple.error_estimate import ErrorEstimate
from ocp.direct.multiple.iterates import Guess, Setup
from ocp.direct.multiple.retries import Retries
from ocp.direct.multiple.shooting import Shooting
from ocp.direct.multiple.transcription import Transcription
from ocp.numerics.curves import Curve
from ocp.options import Options
from ocp.record import Recorder
from ocp.simulation.estimates import Multipliers
from ocp.simulation.feasibility import Scales
from tests.examples import scalar

NODES = np.linspace(0, 1, 5)


def constant(value):
    return Curve.steps(NODES, np.full((4, 1), float(value)))


def solved_once(problem, stepped=None, warm=False, cost=1.0, conditioning=1.0):
    """Solve on four intervals, from x = 1 and u = 0."""
    form, one, none = to_canonical(problem), np.ones(1), np.empty(0)
    scales = Scales(one, one, none, np.ones(len(form.terminal.rows)), none)
    mesh = Mesh(NODES, Mesh.between(NODES).kinds, stepped=stepped)
    setup = Setup(form, Shooting, mesh, scales, cost, (), np.array([False]), conditioning=conditioning)
    guess = Guess(
        constant(1), constant(0), Multipliers(constant(0), none, none, none, np.empty((0, 0))) if warm else None
    )
    return Retries(Options(), Recorder(), "start").cold(Transcription(setup, guess), guess, 1e-9, nearby=True)


def lowering(lower=None):
    """The costate is 1 - t, so the best control is -(1 - t) / 2 where its bound allows."""
    problem, x, u = scalar(lambda x, u: u, lower=lower)
    problem.minimize(x + u**2)
    return problem


def test_the_control_error_of_steps_is_what_they_lose_against_a_ramp():
    # A step of width h loses h^3 / 48 against a ramp of slope 1/2.
    iterate = solved_once(lowering(), stepped=np.array([True]))
    assert iterate.objective == pytest.approx(11 / 12 + 1 / 768, rel=1e-8)
    estimate = ErrorEstimate(iterate, Options(), 1.0)
    np.testing.assert_allclose(estimate.control, 0.25**3 / 48 / iterate.objective, rtol=1e-6)
    assert estimate.total == pytest.approx(1 / 768 / iterate.objective, rel=1e-6)


@pytest.mark.parametrize(("lower", "objective"), [(-1, 11 / 12), (-0.25, 89 / 96)])
def test_newton_steps_solve_a_quadratic_programme_at_once_and_find_its_active_bounds(lower, objective):
    iterate, times = solved_once(lowering(lower), warm=True), np.linspace(0, 1, 21)
    assert iterate.optimiser == "newton"
    assert iterate.outcome.report.iterations <= 2
    assert iterate.objective == pytest.approx(objective, rel=1e-9)
    np.testing.assert_allclose(iterate.controls(times)[:, 0], np.maximum((times - 1) / 2, lower), atol=1e-8)
    np.testing.assert_allclose(iterate.multipliers.costates(times)[:, 0], 1 - times, atol=1e-8)


def test_an_objective_that_is_very_sensitive_to_a_bound_gains_nothing_by_its_relaxation():
    # To rise by d costs d^2, which changes 2 / d times as fast as the target does.
    problem, x, u = scalar(lambda x, u: u)
    problem.minimize(u**2)
    problem.terminal_constraint(x, lower=1 + 1e-4)
    assert solved_once(problem, cost=1e-8, conditioning=2e4).objective == pytest.approx(1e-8, rel=1e-6, abs=0)


def test_a_bound_that_is_far_out_of_reach_costs_no_iterations():
    free, bounded = (solved_once(lowering(lower)) for lower in (None, -1e12))
    assert bounded.objective == pytest.approx(11 / 12, rel=1e-8)
    assert bounded.outcome.report.iterations == free.outcome.report.iterations
