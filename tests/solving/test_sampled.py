"""Hundreds of scenarios. With x' = a - u and x(1) <= 0, the best u is a quantile of a."""

import pickle

import casadi as ca
import numpy as np
import pytest
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import ocp

DRIFTS = np.random.default_rng(3).lognormal(0, 0.2, 200)


def drifting(drifts=DRIFTS, cost=lambda u, a: u**2, capped=True, **options):
    model = ocp.Model("drift")
    x, u, a = model.state("x", 0), model.control("u", 0, 3), model.parameter("a", 1)
    model.ode(x, a - u)
    problem = ocp.Problem(model, 1)
    problem.minimize(cost(u, a))
    if capped:
        problem.terminal_constraint(x, upper=0, name="cap")
    return problem.with_scenarios([{"a": value} for value in drifts], **options)


@pytest.fixture(scope="module")
def confident():
    problem = drifting(confidence=0.9)
    return problem, ocp.solve(problem)


def test_a_confidence_gives_the_quantile(confident):
    solution = confident[1]
    assert solution.objective == pytest.approx(np.sort(DRIFTS)[179] ** 2, rel=1e-5)
    assert (solution.confidence, len(solution.scenarios), solution.violations) == (0.9, 200, {})
    assert list(solution.scenarios[DRIFTS.argmax()].violations) == ["cap"]
    assert solution["x"][-1] == pytest.approx(DRIFTS.mean() - np.sort(DRIFTS)[179], rel=1e-5)
    assert "90% of them" in str(solution)


def test_without_one_every_scenario_counts():
    solution = ocp.solve(drifting())
    assert (solution.objective, solution.confidence) == (pytest.approx(DRIFTS.max() ** 2, rel=1e-5), 1)


def test_the_share_is_by_weight():
    solution = ocp.solve(drifting([1, 2, 2.5, 2.8], weights=[0.6, 0.3, 0.06, 0.04], confidence=0.9))
    assert (solution.objective, solution.confidence) == (pytest.approx(4, rel=1e-5), 0.9)


@pytest.mark.parametrize(("risk", "tail"), [("mean", 200), (0.95, 10), ("worst", 1)])
def test_the_cost_is_that_of_all_the_scenarios(risk, tail):
    def measure(u):
        return np.sort((u - DRIFTS**2) ** 2)[-tail:].mean()

    least = np.sort(DRIFTS)[39]
    best = optimize.minimize_scalar(measure, bounds=(least, 3), method="bounded", options={"xatol": 1e-9})
    solution = ocp.solve(drifting(cost=lambda u, a: (u - a**2) ** 2, risk=risk, confidence=0.2), hold=1)
    assert solution.objective == pytest.approx(best.fun, rel=2e-5)


def test_levels_and_decided_values_take_a_confidence():
    problem = drifting(confidence=0.9)
    problem.restrict("u", levels=[0, 1, 2], hold=0.25)
    assert 1.25 < np.sort(DRIFTS)[179] < 1.5
    assert ocp.solve(problem).objective == pytest.approx((2 * 1 + 2 * 4) / 4)
    problem = drifting(confidence=0.9, cost=lambda u, a: u**2)
    problem.decide("x", -0.5, 0)
    assert ocp.solve(problem).objective == pytest.approx((np.sort(DRIFTS)[179] - 0.5) ** 2, rel=1e-5)


def test_a_confidence_that_is_out_of_reach_is_refused():
    with pytest.raises(ocp.SolveError, match="infeasible"):
        ocp.solve(drifting(3 * DRIFTS, confidence=0.9))
    with pytest.raises(ocp.ModelError, match="share above 0"):
        drifting(confidence=95)


def test_few_samples_promise_little():
    solution = ocp.solve(drifting(DRIFTS[:5]))
    assert f"may be {stats.beta.ppf(0.95, 1, 5):.0%} or more" in str(solution.notes)


def test_a_saved_file_is_small_and_whole(confident, tmp_path):
    solution = confident[1]
    solution.save(path := tmp_path / "solution.json")
    assert path.stat().st_size < 2e5
    for again in (ocp.load(path), pickle.loads(pickle.dumps(solution))):
        assert (again.objective, again.confidence, again.baseline.confidence) == (solution.objective, 0.9, 0)
        assert again.scenarios[7]["x"][-1] == pytest.approx(DRIFTS[7] - np.sort(DRIFTS)[179], abs=1e-5)


@pytest.mark.slow
def test_the_check_passes_the_optimum_alone(confident):
    problem, solution = confident
    assert ocp.crosscheck(problem, solution, time_limit=60).verdict == "passed"
    timid = ocp.crosscheck(problem, ocp.simulate(problem, {"u": 2}))
    assert (timid.verdict, timid.other.objective) == ("failed", pytest.approx(solution.objective, rel=1e-5))
    stricter = ocp.crosscheck(drifting(confidence=0.99), solution)
    assert (stricter.verdict, "hold in 90.0%" in str(stricter.notes)) == ("failed", True)
    assert ocp.crosscheck(drifting(confidence=0.5), solution).verdict == "failed"


def test_a_cap_on_an_epidemic_holds_in_the_share_that_scipy_finds():
    model = ocp.Model()
    (S, I), u = model.compartments(S=0.99, I=0.01), model.control("u", 0, 0.6)
    model.infection(S, I, (1 - u) * model.parameter("beta", 0.5) * S * I)
    model.flow(I, None, 0.25 * I)
    problem = ocp.Problem(model, 40)
    problem.minimize(u**2 + I)
    problem.path_constraint(I, upper=0.1)
    betas = 0.5 * DRIFTS[:60] ** 0.5
    solution = ocp.solve(problem.with_scenarios([{"beta": beta} for beta in betas], confidence=0.9), hold=10)
    state, peaks = np.repeat([0.99, 0.01, 0], 60), 0
    for start in range(0, 40, 10):
        level = solution.sample("u", start + 5)

        def rates(_, y, level=level):
            infections = (1 - level) * betas * y[:60] * y[60:120]
            return np.concatenate([-infections, infections - 0.25 * y[60:120], level**2 + y[60:120]])

        run = solve_ivp(rates, (0, 10), state, rtol=1e-10, atol=1e-12, t_eval=np.linspace(0, 10, 1001))
        state, peaks = run.y[:, -1], np.maximum(peaks, run.y[60:120].max(axis=1))
    assert solution.objective == pytest.approx(state[120:].mean(), rel=1e-6)
    assert np.sort(peaks)[53] == pytest.approx(0.1, rel=1e-5)
    assert solution.confidence == (peaks < 0.100001).mean() == 0.9


def test_a_start_day_is_searched_in_all_the_scenarios():
    model = ocp.Model()
    a, day = model.parameters(a=1, day=0)
    model.ode(x := model.state("x", 0), ca.if_else(model.t < day, 1, 0))
    problem = ocp.Problem(model, 3)
    problem.minimize(terminal=(x - a) ** 4)
    problem.decide(day, 0, 3)
    best = optimize.minimize_scalar(lambda x: np.mean((x - DRIFTS) ** 4), bounds=(0, 3), options={"xatol": 1e-9})
    solution = ocp.solve(problem.with_scenarios([{"a": value} for value in DRIFTS], confidence=1))
    assert solution.objective == pytest.approx(best.fun, rel=2e-5)
    assert solution.record.steps[0].outcome == "in all the scenarios"
