import casadi as ca
import numpy as np
import pytest
import sympy as sp
from hypothesis import assume, given
from hypothesis import strategies as st

import ocp
from problems import avian_influenza, sir_immigration, zika, zika_host_vector
from tests.analysis.models import MALARIA, as_equations, groups, leaky_vaccine, malaria
from tests.examples import sir_model, vaccination


@pytest.mark.parametrize(
    ("model", "expected", "digits"),
    [
        (zika.problem().model, 1.0207521747, 10),
        (sir_immigration.problem().model, 0.589342, 6),
        (sir_immigration.problem().model.with_values(sigma_1=0, sigma_2=0), 1.379310, 6),
        (avian_influenza.problem().model, 2.25, 10),
        (zika_host_vector.model("III"), 1.5688778338, 10),
        (zika_host_vector.problem().model, 1.6642055411, 10),
        (malaria(), 4.440223, 6),
        (malaria(mosquitoes=1e-3), 4.440223, 6),
        (malaria(mosquitoes=0), 4.440223, 6),
        (leaky_vaccine(), 4 * (0.005 + 0.2 * 0.3) / 0.305, 10),
        (sir_model().with_values(S=500, R=490), 2, 10),
    ],
)
def test_r0_and_its_formula(model, expected, digits):
    assert ocp.r0(model) == pytest.approx(expected, abs=10.0**-digits)
    values = {sp.Symbol(name): value for name, value in model.values.items()}
    assert float(ocp.r0_formula(model).subs(values)) == pytest.approx(expected, abs=10.0**-digits)


def test_the_working_is_exposed():
    found = ocp.next_generation(sir_model())
    assert (found.F.item(), found.V.item(), found.infected) == (0.5, 0.25, ("I",))
    assert found.disease_free == {"S": 1000, "I": 0, "R": 0}


def test_constant_controls():
    assert ocp.r0(avian_influenza.problem().model, {"u1": 0.07}) == pytest.approx(0.045 / 0.09)


def test_malaria_indices_match_the_published_table():
    indices = ocp.r0_sensitivity(malaria())
    assert [name for name, (_, printed) in MALARIA.items() if not ocp.Claim(name, printed, indices[name]).agrees] == []


def test_host_vector_indices():
    expected = {"b": 0.8637, "a_H": 0.4319, "a_V": 0.4319, "psi_S": 0.0148, "psi_A": 0.1215, "q": -0.0119}
    expected |= {"beta_V": 0.1799, "mu_V": -0.6118, "gamma": -0.5681, "beta_H": 0, "N_H": 0, "N_V": 0}
    assert ocp.r0_sensitivity(zika_host_vector.model("III")) == pytest.approx(expected, abs=5e-5)


def split_by_vaccination():
    """Where the susceptibles end up, and so R0, depends on two competing rates."""
    model = ocp.Model()
    N, a, b = model.parameters(N=1000, a=0.1, b=0.3)
    S, V, W, I = model.compartments(S=N - 1, V=0, W=0, I=1)
    model.flow(S, V, a * S)
    model.flow(S, W, b * S)
    for source, risk in ((S, 1e-3), (V, 5e-4), (W, 1e-4)):
        model.infection(source, I, risk * source * I)
    model.flow(I, None, 0.1 * I)
    model.mark_infected(I)
    return model


@pytest.mark.filterwarnings("ignore:Even without infection")
@pytest.mark.parametrize("model", [zika.problem().model, leaky_vaccine(), split_by_vaccination()])
def test_indices_equal_finite_differences(model):
    for name, index in ocp.r0_sensitivity(model).items():
        above, below = (ocp.r0(model.with_values(**{name: model.values[name] * factor})) for factor in (1.0001, 0.9999))
        assert index == pytest.approx((above - below) / (2e-4 * ocp.r0(model)), abs=1e-6)


def test_the_formula_is_the_host_vector_papers_equation_21():
    psi_S, psi_A, q, gamma, a_V, a_H, b, beta_V, mu_V = sp.symbols("psi_S psi_A q gamma a_V a_H b beta_V mu_V")
    sexual = (psi_S * q + psi_A * (1 - q)) / gamma
    printed = sexual / 2 + sp.sqrt(sexual**2 + 4 * a_V * b**2 * a_H * beta_V / (gamma * mu_V * (beta_V + mu_V))) / 2
    assert sp.simplify(ocp.r0_formula(zika_host_vector.problem().model) - printed) == 0


def test_a_formula_needs_rank_one_beyond_two_by_two():
    beta, *gammas = sp.symbols("beta gamma0 gamma1 gamma2")
    assert sp.simplify(ocp.r0_formula(groups(3, lambda i, j: 1)) - sum(beta / gamma for gamma in gammas)) == 0
    with pytest.raises(ocp.ModelError, match="no readable closed form"):
        ocp.r0_formula(groups(3, lambda i, j: 1 + (i == j)))


def test_a_model_written_with_ode_alone():
    model = ocp.Model()
    S, E, I, R = model.compartments(S=800, E=50, I=50, R=100)
    new = 5e-4 * S * I
    for state, rate in ((S, -new), (E, new - 0.5 * E), (I, 0.5 * E - 0.25 * I), (R, 0.25 * I)):
        model.ode(state, rate)
    model.mark_infected(E, I)
    assert ocp.r0(model) == pytest.approx(2)
    assert ocp.r0(model, new_infections={"E": new}) == pytest.approx(2)
    assert ocp.r0(model, new_infections={"E": new}, disease_free={"S": 600, "R": 400}) == pytest.approx(1.2)


def test_counters_do_not_get_in_the_way():
    model = sir_model()
    births, cases = model.compartments(births=0, cases=0)
    model.ode(births, model.flow(None, "S", 10))
    model.ode(cases, model["infection"])
    for state in "SIR":
        model.flow(state, None, 0.01 * model[state])
    assert ocp.r0(model) == pytest.approx(0.5 / 0.26)
    assert [item.kind for item in ocp.equilibria(model)] == ["disease-free", "endemic"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.flow(None, "I", 1), "infected immigrants"),
        (lambda m: m.infection("S", "I", ca.exp(-m.t) * ca.sin(m.t) ** 2 * m["I"]), "time-varying"),
        (lambda m: m.infection("S", "I", m.input("rain", [0, 1], [0, 1]) * m["I"]), "time-varying"),
        (lambda m: m.flow("R", "I", 0.05 * m["R"]), "through 'R', which is not marked"),
        (lambda m: m.infection("S", "I", 1e-5 * m["S"] * m["R"]), "through 'R', which is not marked"),
        (lambda m: m.infection("S", "R", m["I"]), "'R', which is not marked"),
        (lambda m: m.mark_infected("R"), "'R' never empties"),
        (lambda m: m.flow("S", None, 0.1 * m["S"]), "dies out"),
    ],
)
def test_refusals_give_the_reason(change, message):
    model = sir_model()
    change(model)
    with pytest.raises(ocp.ModelError, match=message):
        ocp.r0(model)


def test_a_given_state_need_not_be_an_equilibrium():
    model = sir_model()
    model.flow("S", "R", model.parameter("v", 1e-4) * model["S"])
    with pytest.warns(ocp.ModelWarning, match="fully vaccinated"):
        assert ocp.r0(model) == 0
    state = {"S": 800, "R": 200}
    with pytest.warns(ocp.ModelWarning, match="not an equilibrium"):
        assert ocp.r0(model, disease_free=state) == pytest.approx(1.6)
        assert ocp.r0_sensitivity(model, disease_free=state) == pytest.approx({"beta": 1, "gamma": -1, "v": 0})
        assert ocp.r0_formula(model, disease_free=state) == sp.sympify("4*b/(5*g)").subs(
            {"b": sp.Symbol("beta"), "g": sp.Symbol("gamma")}
        )


def with_births(b, mass_action=False):
    model = ocp.Model()
    S, I, R = model.compartments(S=999, I=1, R=0)
    b, mu, beta, gamma = model.parameters(b=b, mu=0.01, beta=0.5, gamma=0.1)
    model.flow(None, S, b * (S + I + R))
    model.infection(S, I, beta * S * I / (1000 if mass_action else S + I + R))
    model.flow(I, R, gamma * I)
    for state in (S, I, R):
        model.flow(state, None, mu * state)
    model.mark_infected(I)
    return model


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("b", [0.005, 0.01, 0.02])
def test_births_by_head_need_not_balance_deaths(b):
    model, (beta, gamma, mu) = with_births(b), sp.symbols("beta gamma mu")
    assert ocp.r0(model) == pytest.approx(0.5 / 0.11)
    assert ocp.r0(model, disease_free={"S": 1000}) == pytest.approx(0.5 / 0.11)
    assert ocp.r0_sensitivity(model) == pytest.approx({"b": 0, "mu": -1 / 11, "beta": 1, "gamma": -10 / 11})
    assert sp.simplify(ocp.r0_formula(model) - beta / (gamma + mu)) == 0
    assert any(point.state["S"] == pytest.approx(1000) for point in ocp.equilibria(model)) == (b == 0.01)


def test_a_growing_population_dilutes_the_vaccinated():
    model, (b, v, beta, gamma, mu) = with_births(0.02), sp.symbols("b v beta gamma mu")
    model.flow("S", "R", model.parameter("v", 0.03) * model["S"])
    assert sp.simplify(ocp.r0_formula(model) - beta / (gamma + mu) * b / (b + v)) == 0
    assert ocp.r0_sensitivity(model)["b"] == pytest.approx(0.6)


def test_r0_that_depends_on_a_changing_size_is_flagged():
    with pytest.warns(ocp.ModelWarning, match="initial size"):
        assert ocp.r0(with_births(0.02, mass_action=True)) == pytest.approx(0.5 / 0.11)


def test_immigration_without_deaths():
    model = sir_model()
    model.flow(None, "S", 5)
    assert ocp.r0(model) == pytest.approx(2)


def test_effective_r_is_per_infective():
    model = ocp.Model()
    S, I, R = model.compartments(S=9999, I=1, R=0)
    model.infection(S, I, 0.5 * S * I / 1e4 / (1 + 0.002 * I))
    model.flow(I, R, 0.2 * I)
    model.flow(R, S, 0.01 * R)
    model.mark_infected(I)
    assert ocp.effective_r(ocp.simulate(ocp.Problem(model, 4000)), [30, 4000]) == pytest.approx([1.182, 1], abs=5e-4)


@pytest.mark.parametrize("force", [lambda I, B: ca.sqrt(I) / 50, lambda I, B: I / (1 + I**2) + B / (10 + B)])
def test_effective_r_is_one_at_an_endemic_equilibrium(force):
    model = ocp.Model()
    S, E, I, R, B = model.compartments(S=990, E=0, I=10, R=0, B=0)
    model.infection(S, E, 0.3 * S * force(I, B))
    for source, target, rate in ((E, I, 0.3), (I, R, 0.2), (R, S, 0.05), (B, None, 1)):
        model.flow(source, target, rate * source)
    model.flow(None, B, 2 * I)
    model.mark_infected(E, I, B)
    assert ocp.effective_r(ocp.simulate(ocp.Problem(model, 1000)), 1000) == pytest.approx(1, abs=1e-7)


def test_effective_r_is_the_textbook_one(tmp_path):
    solution = ocp.solve(vaccination())
    np.testing.assert_allclose(ocp.effective_r(solution), 2 * solution["S"] / 1000, rtol=1e-7)
    solution.save(tmp_path / "s.json")
    assert ocp.effective_r(ocp.load(tmp_path / "s.json"), 0, model=vaccination()) == pytest.approx(1.98)


@given(st.integers(0, 10_000))
@pytest.mark.slow
def test_r0_is_below_one_exactly_when_the_disease_free_state_is_stable(seed):
    random, model = np.random.default_rng(seed), ocp.Model()
    count, death = random.integers(1, 5), random.uniform(0.005, 0.05)
    S, V, *infected = states = model.compartments(S=900, V=50, **{f"I{i}": 5 for i in range(count)})
    model.flow(None, S, 1000 * death)
    model.flow(S, V, random.uniform(0, 0.05) * S)
    for state in states:
        model.flow(state, None, death * state)
    for state in infected:
        model.flow(state, V, random.uniform(0.05, 0.3) * state)
        model.infection(S, infected[random.integers(count)], random.uniform(0, 1) * S * state / sum(states))
        if (target := infected[random.integers(count)]) is not state:
            model.flow(state, target, random.uniform(0, 0.5) * state)
    model.mark_infected(*infected)
    if random.uniform() < 0.5:
        model = as_equations(model)
    r0 = ocp.r0(model)
    assume(abs(r0 - 1) > 1e-6)
    assert ocp.equilibria(model)[0].stable == (r0 < 1)
