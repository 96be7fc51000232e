import casadi as ca
import numpy as np
import pytest
import sympy as sp

import ocp
from tests.analysis.models import river, two_diseases, typed
from tests.examples import sir_model

FIRST, SECOND = 0.3 * 0.2 / 0.20004 / 0.23004, 0.36 / 0.20004


def test_each_disease_has_its_number_and_its_formula():
    model = two_diseases()
    assert ocp.r0_components(model) == pytest.approx({("E", "I"): FIRST, ("J",): SECOND})
    formula = ocp.r0_formula(model)
    assert isinstance(formula, sp.Max)
    for values, expected in (({}, SECOND), ({"second": 0.01}, FIRST)):
        assert float(formula.subs({sp.Symbol(k): v for k, v in (model.values | values).items()})) == pytest.approx(
            expected
        )


def test_a_disease_that_cannot_spread_is_still_listed():
    assert ocp.r0_components(two_diseases(first=0)) == pytest.approx({("E", "I"): 0, ("J",): SECOND})


def test_one_disease_has_all_its_classes():
    model = sir_model()
    model.flow("I", isolated := model.state("Q", 0), 0.25 * model["I"])
    model.flow(isolated, "R", 0.1 * isolated)
    model.mark_infected(isolated)
    assert ocp.r0_components(model) == pytest.approx({("I", "Q"): 1})


def test_indices_at_a_repeated_eigenvalue():
    def equations(S1, S2, I1, I2, beta, leak, gamma):
        first, second = beta * S1 * I1, (beta * I2 + leak * I1) * S2
        return -first, -second, first - gamma * I1, second - gamma * I2

    model = typed({"S1": 990, "S2": 1000, "I1": 10, "I2": 0}, equations, beta=5e-4, leak=1e-4, gamma=0.2)
    assert ocp.r0_sensitivity(model) == pytest.approx({"beta": 1, "leak": 0, "gamma": -1})


def test_parameters_that_part_two_equal_numbers_are_named():
    with pytest.raises(ocp.ModelError, match="no derivative in 'b1', 'b2' here"):
        ocp.r0_sensitivity(river())
    direct, by_water = 3e-6 * 1e5 / 0.25, 1e-5 * 1e5 * 0.5 / 0.25
    indices = ocp.r0_sensitivity(river(second=3e-6))
    assert (indices["b1"], indices["b2"]) == pytest.approx((0, direct / (direct + by_water)))


def test_a_long_chain_of_equal_patches_keeps_its_digits():
    model, count = ocp.Model(), 12
    S, I = model.compartments(S=np.full(count, 990.0), I=10)
    order = np.random.default_rng(0).permutation(count)
    mixing = (np.eye(count) + np.eye(count, k=-1))[np.ix_(order, order)]
    model.infection(S, I, 5e-4 * S * (ca.DM(mixing) @ I))
    model.flow(I, None, 0.2 * I)
    assert ocp.r0(model) == pytest.approx(2.5, rel=1e-12)
    assert len(ocp.r0_components(model)) == count


def test_seasonal_strains_have_their_own_numbers():
    model = ocp.Model()
    S, E, I, J = model.compartments(S=0.98, E=0, I=0.01, J=0.01)
    season = 1 + 0.8 * ca.cos(2 * ca.pi * model.t / 365)
    model.infection(S, E, 0.21 * season * S * I)
    model.infection(S, J, 0.2 * season * S * J)
    for source, target in ((E, I), (I, None), (J, None)):
        model.flow(source, target, 0.2 * source)
    # One class alone has the number of its mean rate. With a latent one it is lower than that, here 1.05.
    found = ocp.r0_components(model)
    assert (found["J",], ocp.r0(model)) == pytest.approx((1, 1))
    assert found["E", "I"] < 0.96
