import numpy as np
import pytest

import ocp
from ocp.analysis.endemic import Search
from problems import avian_influenza, sir_immigration, zika, zika_host_vector
from tests.analysis.models import groups, leaky_vaccine, malaria, river, two_diseases, typed
from tests.examples import sir_model


def values(equilibrium):
    return list(equilibrium.state.values())


def test_zika():
    free, endemic = ocp.equilibria(zika.problem().model)
    assert (free.kind, free.stable, endemic.kind, endemic.stable) == ("disease-free", False, "endemic", True)
    assert values(free) == pytest.approx([0.239130, 0, 0, 0, 1, 0], rel=5e-6)
    assert values(endemic) == pytest.approx(
        [0.0249594, 0.00688474, 0.0273497, 0.00156900, 0.863194, 0.136806], rel=5e-6
    )
    assert [item.eigenvalues[0].real for item in (free, endemic)] == pytest.approx([1.08432e-3, -1.09835e-4], rel=5e-6)


def test_sir_immigration():
    (free,) = ocp.equilibria(sir_immigration.problem().model)
    assert values(free) == pytest.approx([0.427273, 0, 0.572727], abs=5e-7)
    assert free.stable


def test_stability_is_judged_within_the_conserved_totals():
    _, endemic = ocp.equilibria(avian_influenza.problem().model)
    assert values(endemic) == pytest.approx([3.158344, 0.572565, 0.195703, 0.0733884, 0.888889, 1.111111], abs=5e-7)
    assert (endemic.stable, endemic.dimension, len(endemic.eigenvalues)) == (True, 0, 4)


@pytest.mark.parametrize(
    ("model", "stable"), [(zika_host_vector.model(), False), (sir_model().with_values(beta=0.2), True)]
)
def test_a_line_of_equilibria_is_reported_once(model, stable):
    (line,) = ocp.equilibria(model)
    assert (line.kind, line.dimension, line.stable) == ("disease-free", 1, stable)


def test_a_bifurcation_point_is_not_a_line():
    (free,) = ocp.equilibria(groups(1, lambda i, j: 1).with_values(beta=0.2))
    assert (free.dimension, free.stable) == (0, False)


def test_both_endemic_states_of_a_backward_bifurcation():
    # Eliminating S and V from the equations leaves this quadratic in I.
    beta, gamma, phi, theta, sigma = 1.2, 0.3, 0.3, 0.005, 0.2
    I = np.polynomial.Polynomial([0, 1])
    roots = np.sort(
        (beta * (1 - I) * (sigma * beta * I + theta + sigma * phi) - gamma * (sigma * beta * I + theta + phi)).roots()
    )
    free, lower, upper = ocp.equilibria(leaky_vaccine())
    assert ocp.r0(leaky_vaccine()) < 1
    assert [lower.state["I"], upper.state["I"]] == pytest.approx(roots)
    assert [free.stable, lower.stable, upper.stable] == [True, False, True]


def test_the_populated_state_comes_before_the_extinct_one():
    found = ocp.equilibria(malaria())
    assert [(item.kind, item.stable) for item in found] == [
        ("disease-free", False),
        ("disease-free", False),
        ("endemic", True),
    ]
    assert [item.state["Sv"] for item in found[:2]] == pytest.approx([(0.13 - 0.033) / 2e-5, 0])


def test_each_of_two_strains_has_its_own_equilibrium():
    model = ocp.Model()
    S, I, J = model.compartments(S=890, I=10, J=100)
    for strain, rate in ((I, 5e-4), (J, 4e-4)):
        model.infection(S, strain, rate * S * strain)
        model.flow(strain, S, 0.25 * strain)
    model.mark_infected(I, J)
    found = ocp.equilibria(model)
    np.testing.assert_allclose([values(item) for item in found], [[1000, 0, 0], [625, 0, 375], [500, 500, 0]])
    assert [item.stable for item in found] == [False, False, True]


def test_infected_immigrants_leave_only_an_endemic_state():
    model = sir_model()
    model.flow(None, "S", 9)
    model.flow(None, "I", 1)
    for state in "SIR":
        model.flow(state, None, 0.01 * model[state])
    (endemic,) = ocp.equilibria(model)
    assert (endemic.kind, endemic.stable, sum(values(endemic))) == ("endemic", True, pytest.approx(1000))


def test_plots_show_what_was_computed():
    markers = ocp.plot_bifurcation(leaky_vaccine(), "beta", [0.5, 1.2, 2]).axes[0].lines
    assert [line.get_xdata()[0] for line in markers] == [0.5, 1.2, 1.2, 1.2, 2, 2]
    bars = ocp.plot_r0_sensitivity(sir_model()).axes[0].patches
    assert sorted(bar.get_width() for bar in bars) == pytest.approx([-1, 1])
    paths = ocp.plot_phase(ocp.Problem(leaky_vaccine(), 200), "S", "I").axes[0].lines
    assert len(paths) > 8
    assert max(line.get_xydata().sum(axis=1).max() for line in paths) <= 1 + 1e-6


def test_two_equal_strains_give_one_line():
    model = ocp.Model()
    S, I, J = model.compartments(S=900, I=50, J=50)
    model.flow(None, S, 10 - 0.01 * S)
    for strain in (I, J):
        model.infection(S, strain, 0.5 * S * strain / 1000)
        model.flow(strain, None, 0.2 * strain)
    model.mark_infected(I, J)
    (line,) = (point for point in ocp.equilibria(model) if point.kind == "endemic")
    assert line.dimension == 1
    assert (line.state["S"], line.state["I"] + line.state["J"]) == pytest.approx((400, 30))


@pytest.mark.parametrize("marked", [("I1", "I2", "W1", "W2"), ""])
def test_a_trace_of_infection_in_a_closed_population_is_not_endemic(marked):
    (free,) = ocp.equilibria(river(marked=marked))
    assert (free.kind, free.stable) == ("disease-free", False)
    assert values(free) == pytest.approx([1e5, 1e5, 0, 0, 0, 0])


def test_each_disease_alone_is_found_in_raw_counts():
    mu, leaving = 4e-5, 0.20004
    alone = {
        tuple(name for name in "EIJB" if point.state[name]): point.state for point in ocp.equilibria(two_diseases())
    }
    # The second does not kill, so the population stays at 8e5.
    assert alone["J",]["J"] == pytest.approx(mu * 8e5 * (1 - leaving / 0.36) / leaving)
    first = alone["E", "I"]
    assert first["S"] / sum(first.values()) == pytest.approx(0.20004 * 0.23004 / (0.3 * 0.2))


def test_the_branch_finds_what_the_drawn_starts_miss(monkeypatch):
    monkeypatch.setattr(Search, "_drawn_starts", lambda self: np.empty((0, len(self.field.names))))
    assert [point.stable for point in ocp.equilibria(leaky_vaccine())] == [True, False, True]


def test_an_endemic_state_that_r0_calls_for_is_said_to_be_missing():
    def equations(S, I):  # the disease kills faster than the hosts breed, at any density
        new = 2 * S * I / (S + I)
        return 0.05 * S * (1 - (S + I) / 1000) - new, new - 0.5 * I

    with pytest.warns(ocp.ModelWarning, match="An endemic equilibrium is missing: R0 is 4"):
        assert {point.kind for point in ocp.equilibria(typed({"S": 990, "I": 10}, equations))} == {"disease-free"}
