from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

import ocp
from benchmarks import outside
from ocp.canonical.free_horizon import with_fixed_horizon
from ocp.canonical.lowering import to_canonical
from ocp.canonical.transforms import embedded
from ocp.direct import rk4
from ocp.direct.mesh import Mesh, Node
from ocp.direct.multiple import planning
from ocp.direct.multiple.blocks import Intervals
from ocp.direct.multiple.collocation import Collocation
from ocp.direct.multiple.iterates import Guess
from ocp.direct.multiple.shooting import Shooting
from ocp.direct.multiple.transcription import Transcription
from ocp.options import Options
from ocp.simulation.trajectory import constant_policy, integrate
from problems import avian_influenza, zika
from tests.examples import scalar


def test_the_rk4_step_is_of_fourth_order():
    problem, _, _ = scalar(lambda x, u: 0 * u, horizon=2, initial=0.1)
    model = problem.model
    model.ode("x", (1 + ca.cos(model.t)) * model["x"] * (1 - model["x"]))
    exact = 1 / (1 + 9 * np.exp(-2 - np.sin(2)))

    def error(steps):
        block = Intervals(
            to_canonical(problem),
            Mesh(np.array([0.0, 2.0]), np.array([2, 2]), steps),
            Shooting,
            (),
            np.zeros((1, 1, 1), dtype=bool),
        )
        return abs(block.evaluate(np.array([[0.1, 0, 0, 0, exact]]))[0, 0])

    orders = -np.diff(np.log2([error(steps) for steps in (16, 32, 64, 128)]))
    np.testing.assert_allclose(orders, 4, atol=0.1)


@pytest.mark.parametrize("scheme", [Shooting, Collocation])
@pytest.mark.parametrize("logs", [False, True])
def test_the_assembled_derivatives_equal_finite_differences(scheme, logs):
    problem = outside.tumour()
    model = problem.model
    problem.path_constraint(model["u"] * model["q"] * (1 + model.t) ** 2, upper=1e5)
    problem.terminal_constraint(model["p"] * model.t**2, upper=1e5)
    form = to_canonical(problem)
    run = integrate(form, constant_policy(form, np.array([10.0]), 1.2), 1e-6)
    form = with_fixed_horizon(form, 1.2)
    guess = Guess(*embedded(form, run.states, run.controls))
    setup = planning.first_setup(form, Options(scheme.name, intervals=16), guess, run.objective, True)
    mesh = setup.mesh.with_nodes(np.array([0.5]), Node.FREE)
    transcription = Transcription(replace(setup, mesh=mesh, positive=np.array([logs, logs, False])), guess)
    assert transcription._coordinates.logs.any() == logs
    f, random = transcription._nlp.functions, np.random.default_rng(0)
    x = transcription._variables(guess) / f.variable_scale
    duals, direction, step = random.normal(size=len(f.row_scale) - 1), random.normal(size=len(x)), 1e-6
    direction[transcription._breakpoints[[0, -1]]] = 0

    def change(function):
        return (function(x + step * direction) - function(x - step * direction)) / (2 * step)

    assert f.lagrangian_gradient(x, duals) @ direction == pytest.approx(
        change(lambda y: f.values(y) @ np.append(1, duals)), rel=1e-6
    )
    upper = np.zeros((len(x), len(x)))
    upper[f.hessian.rows, f.hessian.columns] = f.lagrangian_hessian(x, duals)
    expected = change(lambda y: f.lagrangian_gradient(y, duals))
    np.testing.assert_allclose((upper + np.triu(upper, 1).T) @ direction, expected, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize("method", ["shooting", "collocation", "sweep"])
@pytest.mark.parametrize("sign", [1, -1])
def test_linear_quadratic_against_riccati(method, sign):
    # x' = u with the cost x^2 + u^2 and 0.5*x(T)^2: P' = P^2 - 1 and P(T) = 0.5, so P = tanh(T - t + atanh 0.5).
    problem, x, u = scalar(lambda x, u: u, horizon=2, initial=3)
    (problem.minimize if sign > 0 else problem.maximize)(running=sign * x**2, terminal=sign * 0.5 * x**2)
    problem.add_effort(u**2)
    solution = ocp.solve(problem, method, tol=1e-9)
    left = 2 - solution.t + np.arctanh(0.5)
    riccati, state = np.tanh(left), 3 * np.cosh(left) / np.cosh(left[0])
    assert solution.objective == pytest.approx(sign * 9 * riccati[0], rel=1e-9)
    np.testing.assert_allclose(solution["x"], state, atol=1e-4)
    np.testing.assert_allclose(solution["u"], -riccati * state, atol=5e-4)
    np.testing.assert_allclose(solution.costate("x"), sign * 2 * riccati * state, atol=2e-4)


@pytest.mark.parametrize("paper", [zika, avian_influenza])
@pytest.mark.slow
def test_iterations_do_not_grow_with_the_mesh(paper):
    coarse, fine = (ocp.solve(paper.problem(), intervals=count).stats["iterations"] for count in (200, 2000))
    assert fine <= coarse + 2


def test_the_middle_of_an_rk4_step_is_of_third_order():
    def error(step):  # x' = -x^2 from 1 gives 1 / (1 + t)
        increments = rk4.stages(lambda _, x: -step * x**2, 1.0)[1]
        return abs(1 + rk4.half_step(increments) - 1 / (1 + step / 2))

    assert np.log2(error(0.02) / error(0.01)) == pytest.approx(4, abs=0.1)  # a local error has one order more
