import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import ocp

pytestmark = pytest.mark.slow


def sir(initial, incidence, gamma, horizon, turnover=0.0):
    model = ocp.Model()
    S, I, R = model.compartments(**dict(zip("SIR", initial, strict=True)))
    model.infection(S, I, incidence(S, I, S + I + R, model.t))
    model.flow(I, R, gamma * I)
    if turnover:
        model.flow(None, S, turnover * (S + I + R))
        for state in (S, I, R):
            model.flow(state, None, turnover * state)
    problem = ocp.Problem(model, horizon)
    problem.minimize(I)
    return problem


@pytest.mark.parametrize("horizon", [365, 3650])
def test_an_outbreak_that_reaches_almost_everyone(horizon):
    solution = ocp.simulate(sir((999999, 1, 0), lambda S, I, N, t: 1.5 * S * I / 1e6, 0.1, horizon))
    assert solution.sample("S", 365) == pytest.approx(0.3059034, rel=1e-6)


def test_a_deep_trough_keeps_its_depth_and_is_flagged():
    solution = ocp.simulate(sir((99, 1, 0), lambda S, I, N, t: 0.5 * S * I / N, 0.1, 30000, 1 / 25550))
    days = np.arange(5000, 15000)
    assert solution.sample("S", 10000) == pytest.approx(32.76098, rel=1e-6)
    assert days[solution.sample("I", days).argmax()] == 11529
    assert "fraction of a person" in str(solution)


def test_a_plain_outbreak_is_not_flagged():
    assert "fraction" not in str(ocp.simulate(sir((999, 1, 0), lambda S, I, N, t: 0.5 * S * I / N, 0.1, 1000)))


def test_a_trough_below_the_smallest_number_is_flagged():
    solution = ocp.simulate(sir((99, 1, 0), lambda S, I, N, t: 3 * S * I / N, 1, 40000, 1 / 25550))
    assert "falls below 1e-300" in str(solution)


def test_an_infinite_derivative_at_the_start():
    model = ocp.Model()
    S, E, I = model.compartments(S=990, E=10, I=0)
    model.infection(S, E, 0.002 * S * ca.sqrt(I))
    model.flow(E, I, 0.3 * E)
    model.flow(I, None, 0.25 * I)
    problem = ocp.Problem(model, 60)
    problem.minimize(I)
    assert ocp.simulate(problem).objective == pytest.approx(1711.454, rel=1e-6)


def test_a_pulse_made_with_copysign():
    def incidence(S, I, N, t):
        return 0.5 * (1 + 45 * (ca.copysign(1, t - 17.3) - ca.copysign(1, t - 17.31))) * S * I / 1000

    assert ocp.simulate(sir((990, 10, 0), incidence, 0.25, 60)).objective == pytest.approx(3293.80, abs=0.01)


@settings(max_examples=6)
@given(st.integers(0, 10_000))
def test_random_epidemics_follow_an_integration_in_logarithms(seed):
    random = np.random.default_rng(seed)
    size, gamma, years = 10 ** random.uniform(2, 9), random.uniform(0.03, 0.15), 10 ** random.uniform(0, 2)
    beta, mu = gamma * random.uniform(3, 18), 1 / (365 * random.uniform(20, 70))
    solution = ocp.simulate(sir((size - 1, 1, 0), lambda S, I, N, t: beta * S * I / size, gamma, 365 * years, mu))

    def rates(t, logs):
        s, i = np.exp(logs)
        return mu / s - beta * i - mu, beta * s - gamma - mu

    times = np.linspace(0, 365 * years, 50)
    start = np.log([1 - 1 / size, 1 / size])
    with np.errstate(all="ignore"):
        logs = solve_ivp(rates, times[[0, -1]], start, "DOP853", times, rtol=1e-13, atol=1e-13, max_step=5).y
    for name, expected in zip("SI", logs, strict=True):
        np.testing.assert_allclose(np.log(solution.sample(name, times) / size), expected, atol=1e-4)
