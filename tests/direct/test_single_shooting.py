"""The parts of single shooting, each on its own."""

from types import SimpleNamespace

import numpy as np
import pytest

from ocp.canonical.lowering import to_canonical
from ocp.direct.single.integration import Integration
from ocp.direct.single.interior import InteriorPoint
from ocp.direct.single.lbfgsb import Trial, minimise
from ocp.direct.single.programme import Programme
from ocp.direct.single.riccati import Riccati
from ocp.record import Recorder
from tests.examples import scalar

NODES = np.linspace(0, 1, 5)


def rosenbrock_end(rate, steps):
    problem, _, _ = scalar(rate)
    integration = Integration(to_canonical(problem), np.linspace(0, 1, steps + 1), (), "implicit")
    return integration.shoot(np.ones(1), np.zeros((steps, 1))).states[-1, 0]


def test_the_rosenbrock_step_is_of_third_order_and_damps_what_is_stiff():
    errors = [abs(rosenbrock_end(lambda x, u: u - x**3, steps) - 3**-0.5) for steps in (64, 128)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.2)
    assert abs(rosenbrock_end(lambda x, u: u - 1e8 * x, 1)) < 1e-6


def point_at(programme, variables):
    return programme.differentiate(variables, programme.shoot(variables), np.zeros(len(programme.row_sizes)))


def regulator():
    problem, x, u = scalar(lambda x, u: u)
    problem.minimize(running=x**2 + u**2, terminal=3 * x**2)
    programme = Programme(to_canonical(problem), NODES, NODES, (), "linear")
    programme.variables.scale_by_range()
    return programme


def test_the_gradient_in_unbounded_controls_equals_finite_differences():
    programme, variables = regulator(), np.linspace(-2, 2, 8)
    changes = [
        programme.shoot(variables + step).objective - programme.shoot(variables - step).objective
        for step in 1e-6 * np.eye(8)
    ]
    np.testing.assert_allclose(point_at(programme, variables).gradient, np.array(changes) / 2e-6, rtol=1e-6)


def bounded_programme(problem):
    programme = Programme(to_canonical(problem), NODES, NODES, (), "linear")
    programme.variables.scale_by_range()
    return programme, point_at(programme, np.zeros(8))


def test_one_riccati_step_solves_a_linear_quadratic_problem():
    # P' = P^2 - 1 and P(1) = 0.5, so J = P(0) = tanh(1 + atanh 0.5).
    problem, x, u = scalar(lambda x, u: u, lower=-2, upper=2)
    problem.minimize(running=x**2 + u**2, terminal=0.5 * x**2)
    programme, point = bounded_programme(problem)
    step, _ = Riccati(programme, point, np.empty(0)).solve(point.gradient, np.zeros(8))
    assert programme.shoot(step).objective == pytest.approx(np.tanh(1 + np.arctanh(0.5)), rel=1e-4)


def test_the_interior_point_method_reaches_the_accuracy_that_it_reports():
    # To rise by d costs d^2, at a price of 2 d.
    problem, x, u = scalar(lambda x, u: u, lower=-2, upper=2)
    problem.minimize(u**2)
    problem.terminal_constraint(x, lower=1.5)
    optimiser = InteriorPoint(*bounded_programme(problem), 1e-2, 1e-8)
    assert optimiser.solve(1e-8, 1e-8, Recorder())
    assert optimiser.point.shot.objective == pytest.approx(0.25, abs=2e-8)
    assert optimiser.point.weights == pytest.approx([-1], rel=1e-5)


def test_lbfgsb_returns_its_best_trial_and_not_its_last():
    merits = []

    def evaluate(variables):  # the gradient is so overstated that no line search succeeds
        merits.append(float(variables @ variables))
        return Trial(merits[-1], np.full(1, 1e6), SimpleNamespace(variables=variables.copy()))

    best = minimise(evaluate, np.ones(1), (np.full(1, -5), np.full(1, 5)), lambda *_: False, iterations=5, memory=3)
    assert best.merit == min(merits) < merits[-1]
