import casadi as ca
import numpy as np
import pytest
import sympy as sp
from hypothesis import assume, given
from hypothesis import strategies as st

import ocp
from problems import avian_influenza, sir_immigration, zika, zika_host_vector
from tests.analysis.models import MALARIA, groups, leaky_vaccine, malaria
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
    with pytest.raises(ocp.ModelError, match="new_infections="):
        ocp.r0(model)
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
        (lambda m: m.infection("S", "I", ca.sin(m.t) ** 2 * m["I"]), "time-varying"),
        (lambda m: m.infection("S", "I", m.input("rain", [0, 1], [0, 1]) * m["I"]), "time-varying"),
        (lambda m: m.spec.infected.clear(), "marked as infected"),
        (lambda m: m.infection("S", "R", m["I"]), "'R', which is not marked"),
        (lambda m: m.mark_infected("R"), "'R' never empties"),
        (lambda m: m.flow(None, "S", 0.1 * m["S"]), "grows without limit"),
        (lambda m: m.flow("S", None, 0.1 * m["S"]), "dies out"),
    ],
)
def test_refusals_give_the_reason(change, message):
    model = sir_model()
    change(model)
    with pytest.raises(ocp.ModelError, match=message):
        ocp.r0(model)


def test_a_given_state_must_be_an_equilibrium():
    with pytest.raises(ocp.ModelError, match="not an equilibrium"):
        ocp.r0(zika.problem(), disease_free={"S_H": 1000, "S_V": 1})


def test_effective_r_is_the_textbook_one(tmp_path):
    solution = ocp.solve(vaccination())
    np.testing.assert_allclose(ocp.effective_r(solution), 2 * solution["S"] / 1000, rtol=1e-7)
    solution.save(tmp_path / "s.json")
    assert ocp.effective_r(ocp.load(tmp_path / "s.json"), 0, model=vaccination()) == pytest.approx(1.98)


@given(st.integers(0, 10_000))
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
    r0 = ocp.r0(model)
    assume(abs(r0 - 1) > 1e-6)
    assert ocp.equilibria(model)[0].stable == (r0 < 1)
