import casadi as ca
import numpy as np
import pytest
import sympy as sp

import ocp
from benchmarks import outside
from ocp.derivation.typesetting import Formulas
from problems import avian_influenza, zika, zika_host_vector
from tests.examples import scalar, vaccination


def value(expression, **values):
    symbols = ca.symvar(ca.SX(expression))
    return float(ca.Function("f", symbols, [expression]).call([values[symbol.name()] for symbol in symbols])[0])


def test_conditions_of_a_problem_worked_by_hand():
    problem, x, u = scalar(lambda x, u: x * u, lower=0, upper=1)
    problem.minimize(x**2, terminal=3 * x)
    problem.add_effort(2 * u**2)
    found, at = ocp.pontryagin(problem), {"x": 2, "u": 0.5, "lambda_x": -1}
    assert value(found.hamiltonian, **at) == 4 + 0.5 - 1
    assert value(found.adjoint("x"), **at) == -(4 - 0.5)
    assert value(found.transversality("x")) == 3
    assert found.kind("u") == "projection"
    assert [value(found.law("u"), x=2, lambda_x=costate) for costate in (1, -1, -5)] == [0, 0.5, 1]


def test_maximising_keeps_the_users_sign():
    problem, x, u = scalar(lambda x, u: u, lower=-1, upper=1)
    problem.maximize(x)
    problem.add_effort(u**2)
    found = ocp.pontryagin(problem)
    assert (value(found.adjoint("x")), value(found.law("u"), lambda_x=1)) == (-1, 0.5)


def test_a_linear_control_has_a_switching_function():
    found = ocp.pontryagin(outside.fishing())
    at = {"x": 1, "y": 2, "lambda_x": 1, "lambda_y": 0.5}
    assert found.kind("u") == "switching"
    assert value(found.switching_function("u"), **at) == pytest.approx(-0.6)
    assert value(found.law("u"), **at) == 1


@pytest.mark.parametrize("bounds", [(0, 2), (0, None), (None, None)])
def test_a_numerical_law(bounds):
    problem, _, u = scalar(lambda x, u: u, 1, 1, *bounds)
    problem.minimize(u**4)
    found = ocp.pontryagin(problem)
    assert found.kind("u") == "numerical"
    assert value(found.law("u"), lambda_x=-0.5) == pytest.approx(0.5)
    assert value(found.law("u"), lambda_x=4) == pytest.approx(-1 if bounds[0] is None else 0, abs=1e-9)


def test_coupled_controls_are_minimised_together():
    problem, _, u = scalar(lambda x, u: u, lower=-9, upper=9)
    v = problem.model.control("v", -9, 9)
    problem.minimize(u**2 + u * v + v**2)
    found = ocp.pontryagin(problem)
    assert [value(found.law(name), lambda_x=3) for name in "uv"] == pytest.approx([-2, 1])


@pytest.mark.parametrize("problem", [zika.problem(), avian_influenza.problem(), zika_host_vector.problem()])
def test_what_is_shown_equals_what_is_computed(problem):
    found, model, random = ocp.pontryagin(problem), problem.model, np.random.default_rng(0)
    formulas = Formulas(found)
    at = model.values | {name: random.uniform(0.2, 0.8) for name in (*model.state_names, *model.control_names)}
    at |= {f"lambda_{name}": random.normal() for name in model.state_names}
    at |= {name: value(model.spec.expand(model[name]), **at) for name in model.spec.quantities}

    def shown(terms):
        return float(
            sp.Add(*terms).subs(formulas.differences).subs({sp.Symbol(name): number for name, number in at.items()})
        )

    assert shown(formulas.hamiltonian()) == pytest.approx(value(found.hamiltonian, **at))
    for name in model.state_names:
        assert shown(formulas.adjoint(name)) == pytest.approx(value(found.adjoint(name), **at))
    for name in model.control_names:
        stationary = at | {name: shown([formulas.unbounded_law(name)])}
        assert value(found.switching_function(name), **stationary) == pytest.approx(0, abs=1e-9)


def test_latex_uses_the_users_names_and_is_compact():
    latex = ocp.pontryagin(zika.problem()).latex()
    for piece in (
        r"\dot{\lambda}_{S_{H}}",
        r"\varphi_{H}",
        r"\Lambda_{V}",
        "N_{H}^{2}",
        r"\min\bigl(1,\, \max\bigl(0,",
    ):
        assert piece in latex
    assert r"\beta_{2} \epsilon \rho I_{H} S_{V}" in latex  # rate constants come before states
    assert len(latex.splitlines()) < 70


def test_constraints_windows_and_a_free_horizon_are_shown():
    text = str(ocp.pontryagin(vaccination(budget=5, window=(1, 9), cost="linear").with_horizon(ocp.Free(1, 9))))
    for piece in ("nu_v_budget", "from t = 1 to 9", "H(T) = 0", "1 if dH/dv < 0"):
        assert piece in text
