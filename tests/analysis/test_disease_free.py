import casadi as ca
import pytest

import ocp
from tests.analysis.models import typed

pytestmark = pytest.mark.filterwarnings("error::ocp.ModelWarning")

RATES = {"b": 2e-4, "w": 1e-5, "q": 0.1, "g": 0.1, "xi": 0.4, "k": 0.4}


def waterborne(S, I, Q, R, W, b, w, q, g, xi, k):
    new = (b * I + w * W) * S
    return -new, new - (q + g) * I, q * I - 0.1 * Q, g * I + 0.1 * Q, xi * k * I - 0.5 * W


@pytest.mark.parametrize("marked", ["IQW", ""])
@pytest.mark.parametrize("reservoir", [0, 7000])
@pytest.mark.parametrize("named", [True, False])
def test_shedding_moves_nobody_although_recovery_would_cover_it(marked, reservoir, named):
    initial = {"S": 900, "I": 10, "Q": 20, "R": 70, "W": reservoir}
    if named:
        model = typed(initial, waterborne, marked, **RATES)
    else:
        model = typed(initial, lambda *states: waterborne(*states, **RATES), marked)
    found = ocp.next_generation(model)
    assert found.r0 == pytest.approx(1000 * (2e-4 + 1e-5 * 0.16 / 0.5) / 0.2)
    assert found.disease_free == {"S": 1000, "I": 0, "Q": 0, "R": 0, "W": 0}


def test_shedding_is_no_part_of_a_recovery_that_is_given_as_a_duration():
    def equations(S, I, W, days, xi):
        return -1e-5 * S * W, 1e-5 * S * W - I / days, xi * I - 0.5 * W

    model = typed({"S": 990, "I": 10, "W": 5000}, equations, days=4, xi=1e-6)
    assert ocp.r0(model) == pytest.approx(1e-2 * 4 * 1e-6 / 0.5)


def test_a_share_of_a_loss_that_may_be_shedding_is_refused_only_where_it_matters():
    def burst(T, I, V, delta, share):
        return -1e-5 * T * V, 1e-5 * T * V - delta * I, share * delta * I - 0.5 * V

    model = typed({"T": 990, "I": 10, "V": 5000}, burst, delta=0.2, share=0.3)
    with pytest.raises(ocp.ModelError, match="become 'V' or only produce it"):
        ocp.r0(model)
    assert ocp.r0(model.with_values(V=0)) == pytest.approx(1e-2 * 0.3 / 0.5)


def test_a_doubtful_gain_must_not_hide_the_recovered():
    def equations(S, I, R, W):
        return -1e-5 * S * W, 1e-5 * S * W - 0.21 * I, 0.2 * I, 0.205 * I - 0.5 * W

    with pytest.raises(ocp.ModelError, match="only produce it"):
        ocp.r0(typed({"S": 600, "I": 10, "R": 390, "W": 0}, equations))


def test_vectors_that_a_conserved_total_counts_are_no_reservoir():
    def equations(S, I, U, E, V):
        bites, bitten = 0.3 * S * V / 1000, 0.2 * U * I / 1000
        return 0.1 * I - bites, bites - 0.1 * I, 0.05 * (E + V) - bitten, bitten - 0.15 * E, 0.1 * E - 0.05 * V

    model = typed({"S": 990, "I": 10, "U": 1500, "E": 0, "V": 500}, equations)
    assert ocp.r0(model) ** 2 == pytest.approx(0.3 / 0.05 * 0.4 / 0.1 * 0.1 / 0.15)


@pytest.mark.parametrize("news", [0, 1, 4e7])
@pytest.mark.parametrize("forgetting", [0, 0.8])
@pytest.mark.parametrize("births", [0, 0.014])
def test_r0_does_not_depend_on_the_start_of_a_state_that_dies_out(news, forgetting, births):
    def equations(S, A, I, M, beta, alarm, forgetting, mu, tau, g):
        new, aware = beta * S * I, alarm * S * M - forgetting * A
        return 6e7 * mu - new - aware - mu * S, aware - mu * A, new - (g + mu) * I, tau * I - 0.7 * M

    initial = {"S": 6e7 - 500, "A": 0, "I": 500, "M": news}
    model = typed(initial, equations, "I", beta=2e-6, alarm=0.3, forgetting=forgetting, mu=births, tau=0.5, g=50)
    assert ocp.r0(model) == pytest.approx(120 / (50 + births), rel=1e-10)


def test_a_population_with_no_deaths_beside_a_total_that_has_them_is_refused():
    def equations(S, I, N):
        new = 0.4 * S * I / N
        return 0.01 - new + 0.2 * I, new - 0.2 * I - 1e-3 * I, 0.01 - 1e-3 * N

    model = typed({"S": 990, "I": 10, "N": 1000}, equations)
    with pytest.raises(ocp.ModelError, match=r"no disease-free equilibrium.*'S' grows for ever"):
        ocp.r0(model)
    with pytest.warns(ocp.ModelWarning, match="not an equilibrium"):
        assert ocp.r0(model, disease_free={"S": 1000, "N": 1000}) == pytest.approx(0.4 / 0.201)


def test_a_negative_disease_free_state_is_refused():
    def equations(S, V, I):
        return 10 - 12 - 0.01 * S - 1e-3 * S * I, 12 - 0.01 * V, 1e-3 * S * I - 0.2 * I

    model = typed({"S": 990, "V": 0, "I": 10}, equations)
    with pytest.raises(ocp.ModelError, match="'S' would be -200"):
        ocp.r0(model)
    assert ocp.equilibria(model) == []


def test_a_closed_population_that_drains_into_a_counter_is_flagged():
    def equations(S, I, R):
        return -4e-4 * S * I - 1e-3 * S, 4e-4 * S * I - 0.2 * I, 0.2 * I + 1e-3 * S

    with pytest.warns(ocp.ModelWarning, match="everyone leaves 'S' for good"):
        assert ocp.r0(typed({"S": 990, "I": 10, "R": 0}, equations)) == 0


@pytest.mark.parametrize(("adults", "settled"), [(90, 0), (110, 1e6), (5e6, 1e6)])
def test_a_population_settles_on_its_own_side_of_an_allee_threshold(adults, settled):
    def equations(S, I, M):
        new = (2e-4 + 1e-10 * M) * S * I
        return 0.2 * I - new, new - 0.2 * I, 1e-3 * M * (M / 100 - 1) * (1 - M / 1e6)

    found = ocp.next_generation(typed({"S": 990, "I": 10, "M": adults}, equations, "I"))
    assert found.disease_free["M"] == pytest.approx(settled)


def test_an_r0_on_the_wrong_side_of_the_growth_rate_is_refused():
    # J is fed by I and clears it, so that outbreaks oscillate and grow although F and V give less than 1.
    def equations(S, I, J, K):
        new = 1.5e-4 * S * I
        return -new, new - 0.1 * I - 0.9 * J, 0.5 * I - 0.01 * J, -K

    model = typed({"S": 990, "I": 10, "J": 0, "K": 0}, equations, "IJ")
    with pytest.raises(ocp.ModelError, match=r"no threshold here.*grows.*'J' lowers 'I'"):
        ocp.r0(model)


def test_a_parameter_at_a_corner_has_no_index():
    def equations(S, I, beta, gamma, supply):
        return -beta * S * I, beta * S * I - ca.fmin(gamma, supply) * I

    model = typed({"S": 990, "I": 10}, equations, beta=4e-4, gamma=0.2, supply=0.3)
    assert ocp.r0_sensitivity(model) == pytest.approx({"beta": 1, "gamma": -1, "supply": 0})
    with pytest.raises(ocp.ModelError, match=r"no derivative in '(gamma|supply)'"):
        ocp.r0_sensitivity(model.with_values(supply=0.2))


@pytest.mark.parametrize("response", [lambda I, M: 0.1 * I, lambda I, M: 0.01 * I * M])
def test_a_response_that_only_infection_feeds_is_no_population(response):
    def equations(S, I, M):
        new = 5e-4 * S * I / (1 + M)
        return 10 - new - 0.01 * S, new - 0.11 * I, response(I, M) - 0.3 * M

    assert ocp.r0(typed({"S": 990, "I": 10, "M": 5}, equations)) == pytest.approx(0.5 / 0.11)


def test_a_predator_is_not_taken_for_a_disease():
    def equations(S, I, P, a, e):
        new = 0.02 * S * I
        return S * (1 - (S + I) / 100) - new - a * S * P, new - 0.3 * I - 0.05 * I * P, e * a * S * P - 0.4 * P

    initial = {"S": 50, "I": 5, "P": 10}
    with pytest.raises(ocp.ModelError, match=r"'P' may only feed on the others.*mark_infected"):
        ocp.r0(typed(initial, equations, a=0.02, e=0.5))
    model = typed(initial, equations, "I", a=0.02, e=0.5)
    assert ocp.r0(model) == pytest.approx(0.02 * 40 / (0.3 + 0.05 * 30))
    free = [list(point.state.values()) for point in ocp.equilibria(model) if point.kind == "disease-free"]
    assert sorted(free)[-2:] == [pytest.approx([40, 0, 30]), pytest.approx([100, 0, 0])]


def test_a_difference_of_rates_does_not_hide_the_infections():
    def rabies(S, I, a, b):
        crowding = (a - b) / 2 * (S + I)
        return (a - b) * S - crowding * S - 80 * S * I, 80 * S * I - (73 + b) * I - crowding * I

    assert ocp.r0(typed({"S": 1.9, "I": 0.1}, rabies, a=1, b=0.5)) == pytest.approx(160 / 74)


@pytest.mark.parametrize("argument", ["controls", "disease_free", "new_infections"])
def test_arguments_that_are_no_dicts(argument):
    with pytest.raises(ocp.ModelError, match=f"{argument} must be a dict"):
        ocp.r0(typed({"S": 990, "I": 10}, lambda S, I: (-S * I, S * I - I)), **{argument: [0.5]})
