"""Ordinary epidemics, against the best policies that separate scripts found."""

import casadi as ca
import pytest

import ocp
from benchmarks import epidemics
from tests.examples import scalar, seir

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("number", [7, 14, 18, 20, 28])
def test_problems_with_a_poor_local_optimum_or_a_deep_trough(number):
    epidemic = epidemics.known()[number]
    solution = ocp.solve(epidemic.problem())
    assert solution.objective == pytest.approx(epidemic.best, rel=epidemics.SLACK)
    assert solution.method == "shooting"
    assert solution.error_estimate < 1e-6


def suppression():
    problem, I, u = seir(0.7)
    problem.minimize(I / 1e6 + 0.02 * u**2)
    return problem


def test_suppression_is_found_and_mitigation_is_mentioned():
    solution = ocp.solve(suppression())
    assert solution.objective < 3.35969
    assert solution.record.optima == pytest.approx([solution.objective, 4.151], rel=2e-3)
    assert "Other local optima were found, with J about 4.15" in repr(solution)


@pytest.mark.parametrize("method", ["auto", "collocation", "sweep"])
def test_the_answer_is_no_worse_than_the_guess(method):
    assert ocp.simulate(suppression(), {"u": 0.7}).objective == pytest.approx(3.625, abs=1e-3)
    solution = ocp.solve(suppression(), method, guess={"u": 0.7})
    assert solution.objective < 3.35969
    assert {step.start for step in solution.record.steps} == {"the guess"}


def test_the_best_policy_may_wait_before_it_acts():
    epidemic = epidemics.Epidemic(1, 1e-4, 0.47, 0, 0.157, 0, 0, 1, 0.136, 2, 0, 120)
    early, late = (ocp.solve(epidemic.problem(), "sweep", guess={"u": level}) for level in (0.05, 0.45))
    assert late.objective < 0.96 * early.objective
    assert ocp.solve(epidemic.problem()).objective == pytest.approx(late.objective, rel=2e-6)


def test_overflow_deaths():
    problem, I, u = seir(0.5)
    problem.minimize(0.001 * I + 0.004 * ca.fmax(0, I - 2e4) + 300 * u**2)
    assert ocp.solve(problem).objective == pytest.approx(9880.3, rel=1e-5)


def chattering():
    problem, I, u = seir(0.5)
    problem.minimize(u)
    problem.path_constraint(I, upper=problem.model.parameter("beds", 2e4))
    return problem


def test_a_chattering_policy_comes_back_feasible_with_a_warning_and_an_honest_error(tmp_path):
    with pytest.warns(ocp.AccuracyWarning, match="chatters"):
        solution = ocp.solve(chattering())
    assert abs(solution.objective / 48.4195 - 1) < 2 * solution.error_estimate < 2e-4
    assert not ocp.simulate(chattering(), solution).violations
    solution.save(tmp_path / "saved.json")
    assert "chatters" in repr(ocp.load(tmp_path / "saved.json"))


def test_a_given_tolerance_stays_strict(monkeypatch):
    monkeypatch.setattr("ocp.direct.progress.CHATTERING_WORK", 0)
    assert ocp.solve(epidemics.known()[11].problem(), tol=1e-6).error_estimate <= 1e-6


def test_an_impossible_cap_is_called_infeasible():
    epidemic = epidemics.Epidemic(1e4, 10, 0.6, 0, 0.16, 0, 0, 0.5, 1, 2, 0.05, 150)
    with pytest.raises(ocp.SolveError, match=r"infeasible.*'cap' is above its upper bound by 819"):
        ocp.solve(epidemic.problem())


@pytest.mark.parametrize("lower", [None, 0])
@pytest.mark.parametrize("options", [{}, {"guess": {"u": 3}}])
def test_growth_as_slow_as_a_logarithm_is_unbounded(lower, options):
    problem, k, c = scalar(lambda k, c: 0.5 * k - c, horizon=10, initial=10, lower=lower)
    problem.maximize(ca.exp(-0.33 * problem.model.t) * ca.log(c))
    with pytest.raises(ocp.SolveError, match=r"unbounded.*the control 'u'"):
        ocp.solve(problem, **options)
    problem.terminal_constraint(k, lower=0)
    assert ocp.solve(problem, **options).objective == pytest.approx(4.9076697, rel=1e-6)


def test_a_baseline_at_which_the_control_has_no_first_order_effect():
    model = ocp.Model()
    x, v, u = model.state("x", 1), model.state("v", 0), model.control("u", -2, 2)
    model.ode(x, v)
    model.ode(v, u**3)
    problem = ocp.Problem(model, 8)
    problem.minimize(x**2 + v**2 + u**2)
    assert ocp.solve(problem).objective < 5.02512
