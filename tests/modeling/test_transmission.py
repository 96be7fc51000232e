import pytest
import sympy as sp

import ocp
from problems import avian_influenza, sir_immigration, zika, zika_host_vector
from tests.analysis.models import as_equations, groups, leaky_vaccine, malaria, typed
from tests.examples import sir_model


@pytest.mark.parametrize("marked", [True, False])
@pytest.mark.parametrize(
    "model",
    [
        *(paper.problem().model for paper in (zika, zika_host_vector, avian_influenza, sir_immigration)),
        malaria(),
        leaky_vaccine(),
        sir_model(),
        groups(3, lambda i, j: 1 + (i == j)),
    ],
)
def test_equations_give_what_flows_give(model, marked):
    twin = as_equations(model, marked)
    assert ocp.r0(twin) == pytest.approx(ocp.r0(model), rel=1e-10)
    assert ocp.r0_sensitivity(twin) == pytest.approx(ocp.r0_sensitivity(model), abs=1e-9)
    for found, expected in zip(ocp.equilibria(twin), ocp.equilibria(model), strict=True):
        assert found.state == pytest.approx(expected.state, rel=1e-7, abs=1e-9, nan_ok=True)
        assert found.stable == expected.stable


@pytest.mark.parametrize("marked", ["IB", ""])
@pytest.mark.parametrize("shedding", [10, 0.1])
def test_bacteria_are_not_people(marked, shedding):
    def cholera(S, I, R, B):
        new = S * B / (1e6 + B)
        return -new, new - 0.2 * I, 0.2 * I, shedding * I - 0.33 * B

    model = typed({"S": 9990, "I": 10, "R": 0, "B": 1e5}, cholera, marked)
    assert ocp.r0(model) == pytest.approx(1e4 / 1e6 * shedding / 0.2 / 0.33)


def test_a_class_that_may_be_either_is_refused():
    def cholera(S, I, B):
        return -1e-5 * S * B, 1e-5 * S * B - 0.2 * I, 0.1 * I - 0.33 * B

    model = typed({"S": 9990, "I": 10, "B": 1e5}, cholera)
    with pytest.raises(ocp.ModelError, match="become 'B' or only produce it"):
        ocp.r0(model)
    assert ocp.r0(model, disease_free={"S": 1e4}) == pytest.approx(0.1 * 0.1 / 0.2 / 0.33)


def test_virions_and_counters_are_not_cells():
    def within_host(T, I, V, C, beta, delta, p, c):
        return -beta * T * V, beta * T * V - delta * I, p * I - c * V, beta * T * V

    model = typed({"T": 4e8, "I": 0, "V": 1e7, "C": 5e7}, within_host, beta=3e-8, delta=4, p=2, c=3)
    assert ocp.r0(model) == pytest.approx(3e-8 * 4e8 * 2 / 12)


@pytest.mark.parametrize("marked", ["I", ""])
def test_the_vaccinated_stay_vaccinated(marked):
    def leaky(S, V, I, R):
        force = 0.5 * I / (S + V + I + R)
        return -force * S, -0.1 * force * V, force * (S + 0.1 * V) - 0.2 * I, 0.2 * I

    assert ocp.r0(typed({"S": 490, "V": 500, "I": 10, "R": 0}, leaky, marked)) == pytest.approx(1.36364, abs=1e-5)


def test_relapse_makes_the_recovered_an_infected_class():
    def relapsing(S, I, R):
        new = 1.5e-4 * S * I
        return 10 - new - 0.01 * S, new - 0.21 * I + 0.05 * R, 0.2 * I - 0.06 * R

    initial = {"S": 990, "I": 10, "R": 0}
    assert ocp.r0(typed(initial, relapsing)) == pytest.approx(3.46154, abs=1e-5)
    with pytest.raises(ocp.ModelError, match="'R'"):
        ocp.r0(typed(initial, relapsing, "I"))
    with pytest.raises(ocp.ModelError, match="'R'"):
        ocp.effective_r(ocp.simulate(ocp.Problem(typed(initial, relapsing, "I"), 10)))


def test_the_formula_of_textbook_equations():
    def seir(S, E, I, R, beta, sigma, gamma, mu):
        N = S + E + I + R
        new = beta * S * I / N
        return mu * (N - S) - new, new - (sigma + mu) * E, sigma * E - (gamma + mu) * I, gamma * I - mu * R

    model = typed({"S": 990, "E": 0, "I": 10, "R": 0}, seir, beta=0.5, sigma=0.2, gamma=0.1, mu=0.01)
    beta, sigma, gamma, mu = sp.symbols("beta sigma gamma mu")
    assert sp.simplify(ocp.r0_formula(model) - beta * sigma / (sigma + mu) / (gamma + mu)) == 0


@pytest.mark.parametrize(("marked", "message"), [("", "mark_infected"), ("xy", "new_infections=")])
def test_equations_without_susceptibles_say_what_to_pass(marked, message):
    def ross(x, y):
        return 0.4 * y * (1 - x) - 0.1 * x, 0.2 * x * (1 - y) - 0.2 * y

    with pytest.raises(ocp.ModelError, match=message):
        ocp.r0(typed({"x": 0.01, "y": 0}, ross, marked))


def test_infected_births_are_the_users_to_classify():
    def vertical(S, I, p):
        return 10 - 1e-3 * S * I - 0.01 * S, 1e-3 * S * I + p * I - 0.2 * I

    with pytest.raises(ocp.ModelError, match="new_infections="):
        ocp.r0(typed({"S": 990, "I": 10}, vertical, p=0.05))
