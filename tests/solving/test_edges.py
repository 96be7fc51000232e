"""Legal problems at the edge of a kind: where a constraint just binds, or there is next to nothing to gain."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import ocp
from benchmarks import outside
from ocp.direct.features.levels import LevelSearch
from ocp.direct.multiple.discretisation import MultipleDiscretisation
from ocp.direct.multiple.retries import Retries
from ocp.numerics.deadline import OutOfTimeError
from ocp.simulation.verification import AttemptError
from ocp.solving.search import Search
from tests.examples import capped, distancing, scalar


def sir(S0, I0, horizon, lower=0, upper=0.6):
    model = ocp.Model("sir")
    S, I = model.compartments(S=S0, I=I0)
    u = model.control("u", lower, upper)
    model.infection(S, I, 0.5 * (1 - u) * S * I)
    model.flow(I, None, 0.25 * I)
    return ocp.Problem(model, horizon), S, I, u


def last_prevalence_and_leverage():
    """Return I(14) with no control, and the integral of the square of its derivative in u(t), by SciPy."""
    options = {"rtol": 1e-12, "atol": 1e-15, "dense_output": True}

    def rates(t, y):
        return -0.5 * y[0] * y[1], 0.5 * y[0] * y[1] - 0.25 * y[1]

    states = solve_ivp(rates, (0, 14), [0.9962, 0.0019], **options).sol

    def adjoint(t, y):
        (S, I), gap = states(t), y[1] - y[0]
        return -0.5 * I * gap, -0.5 * S * gap + 0.25 * y[1], -((0.5 * S * I * gap) ** 2)

    return states(14)[1], solve_ivp(adjoint, (14, 0), [0, 1, 0], **options).y[2, -1]


@pytest.mark.parametrize("method", ["auto", "collocation"])
@pytest.mark.parametrize("cut", [5e-3, 1e-4, 1e-6, 0, -1e-6, -1e-3])
def test_a_cap_that_barely_binds_or_barely_does_not(cut, method):
    # For a small cut, the least effort is the cut squared over the leverage.
    idle, leverage = last_prevalence_and_leverage()
    problem, _, I, u = sir(0.9962, 0.0019, 14)
    problem.minimize(u**2)
    problem.path_constraint(I, upper=(1 - cut) * idle)
    solution = ocp.solve(problem, method)
    assert solution.objective == pytest.approx((max(cut, 0) * idle) ** 2 / leverage, rel=1e-2, abs=1e-12)
    assert solution["I"].max() <= (1 - cut + 1e-6) * idle
    assert solution.stats["intervals"] < 400


@pytest.mark.parametrize("method", ["auto", "collocation", "single-shooting", "sweep"])
@pytest.mark.parametrize("power", [1, 2])
def test_doing_nothing_when_only_effort_costs(power, method):
    problem, _, _, u = sir(0.99, 0.01, 60)
    problem.minimize(u**power)
    assert ocp.solve(problem, method).objective == pytest.approx(0, abs=1e-12)


def test_doing_nothing_when_the_measure_is_too_dear():
    problem, _, I, u = sir(0.99, 0.01, 60)
    problem.minimize(I + 100 * u)
    solution = ocp.solve(problem)
    assert not solution["u"].any()
    assert solution.objective == pytest.approx(solution.baseline.objective, rel=1e-8)


def tracking(horizon):
    problem, x, u = scalar(lambda x, u: u, horizon=horizon, initial=0.55, lower=-1, upper=1)
    problem.minimize((x - problem.model.input("r", [0, 100, 200], [0.55, 0.55, 0.6])) ** 2 + u**2)
    return problem


@pytest.mark.parametrize("guess", [None, {"u": 0}, {"u": 1e-13}, {"u": 0, "x": 0.55}])
def test_an_optimum_that_costs_nothing(guess):
    assert ocp.solve(tracking(50), guess=guess).objective < 1e-14


@pytest.mark.slow
def test_plans_that_cost_nothing_and_then_something():
    loop = ocp.mpc(tracking(250), 25, 50)
    assert max(np.abs(plan["u"]).max() for plan in loop.plans[:3]) < 1e-7
    # The ramp costs its slope squared throughout, less half of that at each end.
    assert loop.objective == pytest.approx(0.0005**2 * 99, rel=1e-3)
    assert {plan.method for plan in loop.plans} == {"shooting"}


@pytest.mark.parametrize(("earliest", "latest", "best"), [(0, 0.5, 0), (0.2, 0.5, 0.2)])
@pytest.mark.parametrize("method", ["auto", "collocation"])
def test_a_decided_time_on_its_bound(earliest, latest, best, method):
    # Growth at a rate of 30 stops on the decided day, so J is so steep in it that the least gap between events shows.
    model = ocp.Model("stop")
    x, day = model.state("x", 1), model.parameter("day", 0.4)
    model.ode(x, 30 * (model.t < day))
    problem = ocp.Problem(model, 1)
    problem.minimize(terminal=x)
    problem.decide(day, earliest, latest)
    solution = ocp.solve(problem, method)
    assert solution.values["day"] == best
    assert solution.objective == pytest.approx(1 + 30 * best, rel=1e-8)
    assert max(step.intervals for step in solution.record.steps) < 100


@pytest.mark.parametrize("counted", [False, True])
@pytest.mark.slow
def test_a_control_that_pays_without_bound(counted):
    problem, S, I, u = sir(0.99, 0.01, 100, None, None)
    if counted:
        problem.model.flow(None, problem.model.state("C", 0, lower=0), 0.5 * (1 - u) * S * I)
    problem.minimize(u)
    with pytest.raises(ocp.SolveError, match=r"unbounded.*'u'"):
        ocp.solve(problem)


def out_of_time(*arguments):
    raise OutOfTimeError


@pytest.mark.parametrize("stopped_in", [(Search, "run"), (Retries, "cold"), (MultipleDiscretisation, "solve")])
def test_when_time_runs_out_the_error_carries_a_feasible_policy(stopped_in, monkeypatch):
    monkeypatch.setattr(*stopped_in, out_of_time)
    monkeypatch.setattr("ocp.solving.failures.GRACE_SECONDS", 60)
    with pytest.raises(ocp.SolveError, match="time limit") as caught:
        ocp.solve(capped())
    again = ocp.simulate(capped(), caught.value.solution)
    assert not again.violations
    assert again.objective == pytest.approx(caught.value.solution.objective, rel=1e-6)
    strong = ocp.simulate(capped(), {"u": 0.95}).objective
    assert again.objective <= (strong + 1e-6 if stopped_in[0] is Search else strong / 2)


def test_when_time_runs_out_doing_nothing_may_be_the_best_so_far(monkeypatch):
    monkeypatch.setattr(Search, "run", out_of_time)
    with pytest.raises(ocp.SolveError, match="time limit") as caught:
        ocp.solve(capped(cap=500))
    assert not caught.value.solution["u"].any()


def test_if_nothing_converges_the_searchs_policy_is_never_passed_off_as_an_optimum(monkeypatch):
    def failing(self, *arguments):
        raise AttemptError("optimiser", "no luck", None)

    best = ocp.solve(distancing()).objective
    monkeypatch.setattr(MultipleDiscretisation, "solve_roughly", failing)
    with pytest.warns(ocp.AccuracyWarning, match="not an optimum.*no luck"):
        found = ocp.solve(distancing())
    assert (found.optimiser, found.error_estimate) == ("search", np.inf)
    assert "not an optimum" in repr(found)
    assert best < found.objective < 1.05 * best
    assert found.objective == pytest.approx(ocp.simulate(distancing(), found).objective, rel=1e-7)
    with pytest.raises(ocp.SolveError, match="no luck"):
        ocp.solve(distancing(), tol=1e-6)
    with pytest.raises(ocp.SolveError, match="no luck"):
        ocp.crosscheck(distancing())


def test_a_poor_search_does_not_set_what_the_error_is_relative_to():
    # The coarse search misses both boundary layers, and ends ten million times too dear. With E(x) = x sqrt(1 + x^4),
    # leaving 1 for 0 costs the integral of E - x^3, and reaching 1.5 from 0 that of E + x^3.
    def layer(sign, end):
        return quad(lambda x: x * np.sqrt(1 + x**4) + sign * x**3, 0, end)[0]

    assert ocp.solve(outside.hypersensitive()).objective == pytest.approx(layer(-1, 1) + layer(1, 1.5), rel=1e-6)


@pytest.mark.parametrize("cut", [1e-5, 1e-4])
def test_a_cap_just_below_a_peak_is_not_missed_between_samples(cut):
    problem, _, I, u = sir(0.99, 0.01, 100)
    problem.minimize(u**2)
    cap = (1 - cut) * (0.5 + 0.5 * np.log(0.5 / 0.99))  # the peak, from the first integral of SIR
    problem.path_constraint(I, upper=cap, name="cap")
    assert ocp.simulate(problem).violations["cap"] == pytest.approx(cut * cap, rel=0.02)
    solution = ocp.solve(problem)
    assert solution.sample("I", np.linspace(10, 30, 20_001)).max() <= (1 + 1e-6) * cap
    assert solution.multiplier("cap") < 0


def waning(upper):
    model = ocp.Model("waning")
    S, I, R = model.compartments(S=0.99, I=0.01, R=0)
    v = model.control("v", 0, upper)
    model.infection(S, I, 0.3 * S * I)
    for source, target, rate in ((I, R, 0.1), (S, R, v), (R, S, 1 / 365)):
        model.flow(source, target, rate * source)
    problem = ocp.Problem(model, 730)
    problem.minimize(I + 0.01 * v**2)
    return problem


@pytest.mark.parametrize(("upper", "method"), [(5, "auto"), (None, "auto"), (5, "single-shooting")])
def test_an_optimum_far_stronger_than_any_start(upper, method):
    # It vaccinates at a rate of 1.9 at first, at which steps that suit the starts are unstable. J is from a separate
    # CasADi programme.
    solution = ocp.solve(waning(upper), method, tol=1e-4, starts=2)
    assert min(step.objective for step in solution.record.steps if step.stage == "search") > 0
    assert solution.objective == pytest.approx(0.167873, rel=1e-4)


@pytest.mark.parametrize(("limit", "hold"), [(0.3, None), (1e9, None), (1e9, 10)])
def test_a_limit_on_a_rate_that_never_binds(limit, hold):
    problem = distancing()
    problem.restrict("u", max_rate=limit, hold=hold)
    assert ocp.solve(problem).objective == pytest.approx(ocp.solve(distancing(), hold=hold).objective, rel=2e-6)


def test_when_time_runs_out_the_policy_keeps_its_rate(monkeypatch):
    monkeypatch.setattr(Retries, "cold", out_of_time)
    monkeypatch.setattr("ocp.solving.failures.GRACE_SECONDS", 60)
    problem = distancing()
    problem.restrict("u", max_rate=0.003, hold=10)
    with pytest.raises(ocp.SolveError, match="time limit") as caught:
        ocp.solve(problem, starts=2)
    held = caught.value.solution.sample("u", np.arange(5, 100, 10))
    assert 0.02 < np.abs(np.diff(held)).max() <= 0.03 + 1e-9


def test_when_time_runs_out_among_the_levels_the_policy_takes_them(monkeypatch):
    monkeypatch.setattr(LevelSearch, "_children", out_of_time)
    monkeypatch.setattr("ocp.solving.levels.GRACE_SECONDS", 60)
    problem = distancing()
    problem.restrict("u", levels=[0, 0.25, 0.5], hold=10)
    with pytest.raises(ocp.SolveError, match="time limit") as caught:
        ocp.solve(problem)
    assert {0.25} <= set(caught.value.solution.sample("u", np.arange(5, 100, 10))) <= {0, 0.25, 0.5}


def test_a_cost_that_is_only_rounding_noise_is_not_integrated_relative_to_itself(monkeypatch):
    monkeypatch.setattr("ocp.numerics.integrator.Integrator.__call__", None)  # the stepwise one would crawl
    problem, _, u = scalar(lambda x, u: u - x, 2, lower=-5, upper=5)
    problem.minimize((u - (problem.model.t - 1) ** 2) ** 2)
    assert ocp.solve(problem).objective == pytest.approx(0, abs=1e-15)


@pytest.mark.parametrize("max_rate", [0.02, (None, 0)])
def test_doing_nothing_is_found_under_a_limit_on_the_rate(max_rate):
    problem, _, I, u = sir(0.99, 0.01, 100)
    problem.minimize(I + 10 * u)
    problem.restrict("u", max_rate=max_rate)
    idle = solve_ivp(
        lambda t, y: (-0.5 * y[0] * y[1], 0.5 * y[0] * y[1] - 0.25 * y[1], y[1]),
        (0, 100),
        [0.99, 0.01, 0],
        rtol=1e-11,
        atol=1e-14,
    )
    solution = ocp.solve(problem, starts=3)
    assert solution.objective == pytest.approx(idle.y[2, -1], rel=1e-6)
    assert solution.optimiser == "ipopt" and solution.stats["intervals"] < 200


def test_a_linear_penalty_that_can_be_avoided_costs_nothing():
    problem, _, I, _ = sir(0.99, 0.01, 100)
    problem.minimize(ca.fmax(I - 0.05, 0))
    solution = ocp.solve(problem)
    assert (solution.objective, solution.optimiser) == (0, "ipopt")


def test_the_policy_that_comes_closest_keeps_to_a_limited_controls_bounds():
    problem, _, I, u = sir(0.99, 0.01, 100)
    problem.minimize(u**2)
    problem.path_constraint(I, upper=0.02, name="cap")
    problem.restrict("u", max_rate=(None, 0.001), initial=0)
    with pytest.raises(ocp.SolveError, match="the constraint 'cap'") as caught:
        ocp.solve(problem, starts=2)
    carried, times = caught.value.solution, np.linspace(0, 100, 20001)
    assert "the state" not in str(caught.value)
    assert carried.objective == pytest.approx(np.trapezoid(carried.sample("u", times) ** 2, times), rel=1e-3)
