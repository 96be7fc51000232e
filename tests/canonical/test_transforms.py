import casadi as ca
import numpy as np
import pytest

import ocp
from ocp.canonical import nonsmooth
from ocp.canonical.free_horizon import with_fixed_horizon, with_stretched_horizon
from ocp.canonical.lowering import to_canonical
from ocp.simulation.trajectory import constant_policy, integrate
from tests.examples import scalar


@pytest.mark.parametrize(
    ("cost", "slacks", "corners"),
    [
        (lambda x, u: ca.fmax(x, 0) + ca.fabs(u), 2, 0),
        (lambda x, u: -ca.fmin(x, 2) + ca.fmax(ca.fmax(x, u), 0) ** 2, 3, 0),
        (lambda x, u: ca.fmin(x, 2) - ca.fabs(u), 0, 2),
        (lambda x, u: x * ca.fabs(u), 0, 1),
    ],
)
def test_only_convex_corners_become_slack_variables(cost, slacks, corners):
    problem, x, u = scalar(lambda x, u: u, lower=-1, upper=1)
    problem.minimize(cost(x, u))
    form = nonsmooth.with_slacks(to_canonical(problem))
    assert (len(form.slacks), len(nonsmooth.corners(form))) == (slacks, corners)


def test_an_absolute_value_of_the_control():
    # The costate is 2 (1 - t), so u = -(1 - 2t) until that is 0, and stays there.
    problem, x, u = scalar(lambda x, u: u, initial=0)
    problem.minimize(2 * x + ca.fabs(u) + u**2 / 2)
    assert ocp.solve(problem).objective == pytest.approx(-1 / 12, rel=2e-6)


def test_a_corner_in_the_terminal_cost():
    problem, x, u = scalar(lambda x, u: u)
    problem.minimize(u**2, 10 * ca.fabs(x - 0.25))
    solution = ocp.solve(problem)
    assert (solution.objective, solution["x"][-1]) == pytest.approx((0.75**2, 0.25), rel=2e-6)


@pytest.mark.parametrize("transform", [lambda form: with_fixed_horizon(form, 6.0), with_stretched_horizon])
def test_stretching_time_changes_no_outcome(transform):
    problem, x, _ = scalar(lambda x, u: u, horizon=ocp.Free(1, 10))
    model = problem.model
    model.ode(x, model.input("rain", [1, 3, 8], [0, 2, 1]) - 0.1 * model.t * x)
    problem.minimize(x * model.t, x + model.t)
    form = transform(to_canonical(problem))
    form = form.with_numbers(initial=np.array([1, 7.5]))
    run = integrate(form, constant_policy(form, np.array([0.3]), form.end), 1e-11)
    assert run.objective == pytest.approx(ocp.simulate(problem.with_horizon(7.5), {"u": 0.3}).objective, rel=1e-8)


def test_a_free_horizon_with_holds_and_a_window():
    model = ocp.Model()
    x, u = model.state("x", 0), model.control("u", 0, 1, window=(2, 100))
    model.ode(x, u)
    problem = ocp.Problem(model, ocp.Free(0, 40))
    problem.minimize(u**2, 0.25 * model.t)
    problem.terminal_constraint(x, lower=3.3)
    solution = ocp.solve(problem, hold=1)  # J = 3.3^2/(T - 2) + T/4
    assert (solution.t[-1], solution.objective) == pytest.approx((8.6, 3.8), rel=1e-4)
