import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ocp


def seasonal(season, latent=True, births=None):
    model = ocp.Model()
    S, E, I, R = model.compartments(S=990, E=0, I=10, R=0)
    beta, sigma, gamma = model.parameters(beta=0.21, sigma=0.2, gamma=0.2)
    model.infection(S, E if latent else I, beta * season(model) * S * I / 1000)
    model.flow(E, I, sigma * E)
    model.flow(I, R, gamma * I)
    if births:
        model.flow(None, S, births(model.t))
        model.flow(S, None, 0.01 * S)
    model.mark_infected(E, I)
    return model


def yearly(model):
    return 1 + 0.8 * ca.cos(2 * np.pi * model.t / 365)


def test_wang_and_zhao():
    found = ocp.next_generation(seasonal(yearly))
    assert (found.r0, found.period) == pytest.approx((0.950541, 365), abs=1e-6)
    assert ocp.r0_sensitivity(seasonal(yearly))["beta"] == pytest.approx(1, abs=1e-6)
    with pytest.raises(ocp.ModelError, match="seasonal"):
        ocp.r0_formula(seasonal(yearly))


@pytest.mark.parametrize(
    ("season", "period", "mean"),
    [
        (lambda m: ca.if_else(ca.fmod(m.t, 7) < 5, 1.3, 0.2), None, (5 * 1.3 + 2 * 0.2) / 7),
        (lambda m: ca.sin(m.t / 3) ** 2 + ca.cos(m.t / 2) ** 2, None, 1),
        (lambda m: m.input("rain", [0, 100, 365], [0, 3, 0]), 365, 1.5),
    ],
)
def test_without_latency_r0_is_that_of_the_mean_rate(season, period, mean):
    assert ocp.r0(seasonal(season, latent=False), period=period) == pytest.approx(1.05 * mean, rel=1e-7)


def test_a_period_that_is_not_one_is_flagged():
    with pytest.warns(ocp.ModelWarning, match="do not repeat"):
        ocp.r0(seasonal(yearly), period=300)


def test_seasonal_births_are_followed_round_their_cycle():
    speed = 2 * np.pi / 365
    r0 = ocp.r0(seasonal(yearly, births=lambda t: 10 * (1 + 0.9 * ca.cos(speed * t))))

    def linearised(t, y):
        S = 1000 + 9 * (0.01 * np.cos(speed * t) + speed * np.sin(speed * t)) / (1e-4 + speed**2)
        force = 0.21 * (1 + 0.8 * np.cos(speed * t)) * S / 1000 / r0
        return (np.array([[-0.2, force], [0.2, -0.2]]) @ y.reshape(2, 2)).ravel()

    monodromy = solve_ivp(linearised, (0, 365), np.eye(2).ravel(), rtol=1e-10, atol=1e-14).y[:, -1].reshape(2, 2)
    assert np.abs(np.linalg.eigvals(monodromy)).max() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("time", [0, 0.7, 2])
def test_a_pulse_of_vaccination_that_repeats(time):
    model = ocp.Model()
    S, I, R = model.compartments(S=0.05, I=1e-4, R=0.9499)
    model.infection(S, I, 1800 * S * I)
    model.flow(I, R, 100 * I)
    model.flow(None, S, 0.02)
    for state in (S, I, R):
        model.flow(state, None, 0.02 * state)
    model.pulse(time, S, R, model.parameter("coverage", 0.6))
    problem = ocp.Problem(model, 2)
    assert ocp.r0(problem) == pytest.approx(1800 / 100.02)

    def expected(coverage):  # S relaxes towards 1 between pulses, and R0 goes by its mean
        fall = np.exp(-0.04)
        after = (1 - coverage) * (1 - fall) / (1 - (1 - coverage) * fall)
        return 1800 / 100.02 * (1 - (1 - after) * (1 - fall) / 0.04)

    problem.periodic(S, R)
    assert ocp.r0(problem) == pytest.approx(expected(0.6), rel=1e-6)
    assert ocp.r0(model.with_values(coverage=0.2), period=2) == pytest.approx(expected(0.2), rel=1e-6)
    model.pulse(1, I, R, 0.5)
    with pytest.raises(ocp.ModelError, match="moves infected people"):
        ocp.r0(model, period=2)
