import math

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import ocp
from ocp.analysis import thresholds
from tests.analysis.models import leaky_vaccine, saturated_treatment, two_diseases, typed
from tests.examples import sir_model


def treated_beta(I, k):
    """The transmission rate at which I is endemic in `saturated_treatment`."""
    leaving = 0.2 + 0.5 / (1 + k * I)
    return 0.1 * leaving / (10 - leaving * I)


@pytest.mark.parametrize("size", [1, 1e-2, 1e7])
@pytest.mark.parametrize("k", [0, 0.05, 0.1, 0.2, 500])
def test_coefficients_direction_and_fold(k, size):
    found = ocp.threshold(saturated_treatment(k, size), "beta")
    # w = (-7, 1) and v = (0, 1)
    assert (found.value, found.a * size, found.b) == pytest.approx((0.007, k - 0.098, 100))
    if k < 0.098:
        assert (found.direction, found.fold, found.warning) == ("forward", None, "")
    else:
        lowest = minimize_scalar(treated_beta, bounds=(0, 12), args=(k,), options={"xatol": 1e-12}).fun
        assert (found.direction, found.fold) == ("backward", pytest.approx(lowest, rel=1e-9))
        assert found.r0_at_fold == pytest.approx(lowest / 0.007)
        assert "not enough" in str(found)


def vaccinated(upper):
    """`leaky_vaccine`, with its rate of vaccination as a control."""
    model = leaky_vaccine().with_values(phi=0)
    model.flow("S", "V", model.control("u", 0, upper) * model["S"])
    return model


def test_a_control_that_moves_the_disease_free_state():
    beta, gamma, theta, sigma = 1.2, 0.3, 0.005, 0.2

    def discriminant(u):
        I = np.polynomial.Polynomial([0, 1])
        c, b, a = (
            beta * (1 - I) * (sigma * beta * I + theta + sigma * u) - gamma * (sigma * beta * I + theta + u)
        ).coef
        return b**2 - 4 * a * c

    found = ocp.threshold(vaccinated(1), "u")
    assert found.value == pytest.approx(theta * (beta - gamma) / (gamma - sigma * beta))
    assert found.b == pytest.approx(beta * theta * (sigma - 1) / (theta + found.value) ** 2)
    assert (found.direction, found.fold) == ("backward", pytest.approx(brentq(discriminant, 0.1, 1), rel=1e-8))

    found = ocp.threshold(vaccinated(0.2), "u")
    assert (found.direction, found.fold) == ("backward", None)
    assert "No fold was found" in found.notes[0]
    with pytest.raises(ocp.ModelError, match=r"from 0 to 0.05, R0 stays above 1. It comes no nearer than 1.09091"):
        ocp.threshold(vaccinated(0.05), "u")


def test_a_forward_branch_that_folds_back_below_the_threshold():
    def contacts(I):
        return 1 + 30 * I**2

    model = typed({"S": 0.9, "I": 0.1}, lambda S, I, b: (I - b * contacts(I) * S * I, b * contacts(I) * S * I - I), b=2)
    found = ocp.threshold(model, "b")
    lowest = minimize_scalar(lambda I: 1 / (contacts(I) * (1 - I)), bounds=(0.3, 0.9), options={"xatol": 1e-12}).fun
    assert (found.direction, found.fold) == ("forward", pytest.approx(lowest))
    assert "not enough" in found.warning


def test_without_births_no_endemic_state_branches_off():
    found = ocp.threshold(sir_model(), "gamma")
    assert (found.value, found.b) == pytest.approx((0.5, -1))
    assert (found.direction, found.a, found.fold) == ("forward", -math.inf, None)


def test_the_disease_that_reaches_1_decides():
    found = ocp.threshold(two_diseases(first=0.1), "second")
    assert (found.value, found.b, found.direction) == (pytest.approx(0.20004), pytest.approx(1), "forward")
    with pytest.raises(ocp.ModelError, match=r"no nearer than 1.30"):
        ocp.threshold(two_diseases(), "second")


def test_one_control_in_all_groups():
    model = ocp.Model()
    S, I = model.compartments(S=np.array([990.0, 490]), I=10)
    u, gamma = model.control("u", 0, np.ones(2)), model.parameter("gamma", np.array([0.2, 0.25]))
    model.infection(S, I, 4e-4 * (1 - u) * S * ca.sum1(I))
    model.flow(I, S, gamma * I)
    assert ocp.threshold(model, "u").value == pytest.approx(1 - 1 / 2.8)
    assert ocp.threshold(model, "gamma[0]").value == pytest.approx(2)
    with pytest.raises(ocp.ModelError, match="elements of 'gamma' differ"):
        ocp.threshold(model, "gamma")


def test_a_seasonal_threshold_has_no_direction():
    model = ocp.Model()
    S, I = model.compartments(S=0.99, I=0.01)
    model.infection(S, I, 0.5 * (1 - model.control("u", 0, 1)) * (1 + ca.cos(model.t) / 2) * S * I)
    model.flow(I, S, 0.2 * I)
    found = ocp.threshold(model, "u")
    assert (found.value, found.direction) == (pytest.approx(0.6), None)


def test_refusals():
    model = sir_model()
    model.flow("S", "R", model.control("v", 0, 0.1) * model["S"])
    model.parameter("idle", 3)
    for name, message in (("v", "it jumps from 2 to 0"), ("idle", "stays at 2 whatever"), ("bta", "beta")):
        with pytest.raises(ocp.ModelError, match=message):
            ocp.threshold(model, name)


def test_wrong_coefficients_are_caught_by_the_branch(monkeypatch):
    right = thresholds.onset
    monkeypatch.setattr(thresholds, "onset", lambda *given: thresholds.replace(found := right(*given), a=1.1 * found.a))
    with pytest.raises(ocp.ModelError, match="do not leave as the coefficients"):
        ocp.threshold(saturated_treatment(0.2), "beta")


def test_plots_of_r0():
    model = sir_model()
    model.flow("I", "R", model.control("u", 0, 1) * model["I"])
    curve, one, stated = ocp.plot_r0(model, u=(0, 1)).axes[0].lines
    np.testing.assert_allclose(curve.get_ydata(), 0.5 / (0.25 + curve.get_xdata()))
    assert (one.get_ydata()[0], *stated.get_xydata()[0]) == (1, 0, 2)

    contour = ocp.plot_r0(model, beta=np.linspace(0.1, 1, 6), u=np.linspace(0, 1, 21)).axes[0].collections[-1]
    beta, u = contour.get_paths()[0].vertices.T
    np.testing.assert_allclose(beta, 0.25 + u, atol=3e-3)

    with pytest.warns(ocp.ModelWarning, match="blank at 1 of 3 points. At gamma = 0"):
        ocp.plot_r0(model, gamma=[0, 0.1, 0.2])
    for ranges, message in (({}, "one or two"), ({"u": (0, 2)}, "control 'u'"), ({"beta": (1, 0)}, "low, high")):
        with pytest.raises(ocp.ModelError, match=message):
            ocp.plot_r0(model, **ranges)
