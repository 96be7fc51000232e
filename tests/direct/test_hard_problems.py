import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize

import ocp
from benchmarks import outside
from benchmarks.cases import OUTSIDE, PAPERS
from problems import zika
from tests.examples import capped, distanced_sir, reference_run, scalar, sir, sir_model, solved, vaccination

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", OUTSIDE)
def test_outside_problems_with_default_options(name):
    solution = solved(name)
    assert OUTSIDE[name].error(solution.objective) < OUTSIDE[name].tolerance
    assert solution.method == ("collocation" if name == "hypersensitive" else "shooting")
    check = ocp.crosscheck(OUTSIDE[name].build(), solution)
    if name == "algae":  # given time, collocation reaches a second local optimum, which is higher in the sixth digit
        assert check.ok or 0 < check.other.objective / solution.objective - 1 < 1e-5
        assert all(finding.passed for key, finding in check.findings.items() if key != "collocation: objective")
    elif name in ("tumour", "fishing", "goddard", "bryson_denham", "hypersensitive"):
        assert (check.ok, check.skipped["sweep"][:14]) == (True, "does not apply")
    else:
        assert check.verdict == "passed"


@pytest.mark.parametrize("population", [1, 6.7e7])
def test_lockdown_is_one_block_in_any_units(population):
    solution = ocp.solve(outside.lockdown(population))
    assert solution.objective / population == pytest.approx(0.5949025, rel=1e-6)
    assert solution.switching_times("u") == pytest.approx([14.18, 34.18], abs=0.005)
    assert solution.sample("u", [14.1, 14.3, 34.1, 34.3]).tolist() == [0, 0.5, 0.5, 0]


def test_a_singular_arc_has_no_chatter():
    solution = solved("fishing")
    start, end = solution.switching_times("u")
    arc = solution.sample("u", np.linspace(end + 1e-6, 12, 4000))
    assert start < end
    assert np.abs(np.diff(arc)).sum() < 1.02 * arc[0]  # it only falls


def test_bang_then_singular_in_closed_form():
    problem, x, _ = scalar(lambda x, u: u, horizon=2, lower=-1, upper=1)
    problem.minimize(x**2)
    solution = ocp.solve(problem)
    assert solution.objective == pytest.approx(1 / 3, rel=1e-6)
    assert solution.switching_times("u") == pytest.approx([1], abs=1e-2)


def test_minimum_time_of_the_double_integrator():
    model = ocp.Model()
    x, v, u = model.state("x", 1), model.state("v", 0), model.control("u", -1, 1)
    model.ode(x, v)
    model.ode(v, u)
    problem = ocp.Problem(model, ocp.Free(0, 10))
    problem.minimize(terminal=model.t)
    problem.terminal_constraint(x, 0, 0, name="there")
    problem.terminal_constraint(v, 0, 0)
    solution = ocp.solve(problem)
    assert (solution.t[-1], solution.objective, *solution.switching_times("u")) == pytest.approx((2, 2, 1), rel=1e-6)
    assert solution.multiplier("there") == pytest.approx(-1, rel=1e-4)  # T = 2*sqrt(1 - target)


@pytest.mark.parametrize("cost", ["quadratic", "linear"])
def test_a_cap_holds_between_mesh_points(cost):
    prevalence = reference_run(distanced_sir, [990, 10], ocp.solve(capped(cost=cost)), np.linspace(0, 100, 20001))[1]
    assert 50 * (1 - 1e-5) < prevalence.max() < 50 * (1 + 1e-6)


def test_a_linear_cost_waits_for_the_cap_and_then_rides_it_without_spikes():
    solution = ocp.solve(capped(cost="linear"))
    free = solve_ivp(distanced_sir, (0, 20), [990, 10], args=(0,), rtol=1e-11, atol=1e-11, dense_output=True).sol
    entry = brentq(lambda t: free(t)[1] - 50, 0, 12)
    assert solution.switching_times("u")[0] == pytest.approx(entry, abs=1e-3)
    riding = solution.t > entry + 0.01
    np.testing.assert_allclose(solution["u"][riding], ((1 - 500 / solution["S"][riding]) / 0.8).clip(0), atol=1e-2)


def test_a_cap_holds_when_the_epidemic_starts_from_very_few():
    problem = capped(cap=20).with_values(I=0.01, S=999.99).with_horizon(200)
    prevalence = reference_run(distanced_sir, [999.99, 0.01], ocp.solve(problem), np.linspace(0, 200, 20001))[1]
    assert prevalence.max() < 20 * (1 + 1e-6)


def test_a_time_varying_cap():
    problem = capped(cap=1e3)
    problem.path_constraint(problem.model["I"], upper=20 + problem.model.t, name="growing")
    solution = ocp.solve(problem)
    assert (solution["I"] - 20 - solution.t).max() == pytest.approx(0, abs=2e-4)
    assert solution.multiplier("cap") == 0


def test_an_equality_between_controls():
    problem = zika.problem()
    problem.path_constraint(problem.model["u1"] + problem.model["u2"], 1, 1)
    solution = ocp.solve(problem, tol=1e-5)
    np.testing.assert_allclose(solution["u1"] + solution["u2"], 1, atol=1e-5)


def test_a_compartment_that_can_run_out_does_not_go_negative():
    model = ocp.Model()
    (S,), doses = model.compartments(S=1), model.control("doses", 0, 1)
    model.flow(S, None, doses)
    problem = ocp.Problem(model, 4)
    problem.maximize(running=doses - doses**2)
    solution = ocp.solve(problem)  # unconstrained it would give 0.5 a day; there is only enough for 0.25
    assert solution.objective == pytest.approx(4 * (0.25 - 0.25**2), rel=1e-6)
    assert solution.multiplier("S") == pytest.approx(-0.5, rel=1e-3)


def final_size(limit, maximise):
    problem = capped(cap=1e3)
    if maximise:
        problem.maximize(terminal=problem.model["S"] / 100)
    problem.terminal_constraint(problem.model["R"], upper=limit, name="cap_R")
    return problem


@pytest.mark.parametrize(
    ("build", "bound", "name"),
    [
        (capped, 50.0, "cap"),
        (lambda bound: vaccination(budget=bound), 200.0, "v_budget"),
        (lambda bound: vaccination(capacity=bound), 15.0, "v_capacity"),
        (lambda bound: final_size(bound, False), 600.0, "cap_R"),
        (lambda bound: final_size(bound, True), 20.0, "cap_R"),
        (outside.bryson_denham, 1 / 9, "x"),
    ],
)
def test_shadow_prices_equal_finite_differences(build, bound, name):
    above, below = (ocp.solve(build(bound * factor), tol=1e-7).objective for factor in (1.005, 0.995))
    assert ocp.solve(build(bound)).multiplier(name) == pytest.approx((above - below) / (0.01 * bound), rel=1e-3)


def fast_latency(rate):
    model = ocp.Model()
    S, E, I = model.compartments(S=990, E=10, I=0)
    u = model.control("u", 0, 1)
    model.infection(S, E, 0.3 * (1 - 0.6 * u) * S * I / 1000)
    model.flow(E, I, rate * E)
    model.flow(I, None, 0.1 * I)
    problem = ocp.Problem(model, 120)
    problem.minimize(running=I + 200 * u**2)
    return problem


def test_a_stiff_epidemic_turns_to_collocation_and_nears_its_limit():
    stiff = ocp.solve(fast_latency(1e3))
    limit = (
        sir(horizon=120).with_values(beta=0.3, gamma=0.1).with_interventions(ocp.Reduction("u", "infection", 0.6, 400))
    )
    assert stiff.method == "collocation"
    assert stiff.objective == pytest.approx(ocp.solve(limit, "sweep").objective, rel=2e-4)
    assert stiff.sample("E", 1e-3) == pytest.approx(10 / np.e, rel=1e-3)  # the thin first layer can be sampled


def test_mild_stiffness_stays_with_shooting():
    assert ocp.solve(fast_latency(5)).method == "shooting"


def test_kinks_of_inputs_and_switches_in_time_are_mesh_points():
    problem = vaccination()
    model = problem.model
    rain = model.input("rain", [0, 13.3, 47.1, 200], [0, 2, 0, 1])
    model.flow("R", "S", 0.01 * (rain + ca.if_else(model.t > 71.7, 3, 0)) * model["R"])
    solution = ocp.solve(problem)
    assert np.abs(solution.control_series.curve.nodes[:, None] - [13.3, 47.1, 71.7]).min(axis=0).max() < 1e-10
    assert solution.sample("rain", 6.65) == pytest.approx(1)
    assert ocp.crosscheck(problem, solution).objective_gap < 2e-6


def test_a_free_horizon_passes_the_kinks_of_an_input():
    problem, x, u = scalar(lambda x, u: 0, horizon=ocp.Free(0.1, 20), initial=0, lower=0, upper=1)
    problem.model.ode(x, u * problem.model.input("speed", [0, 1, 2, 3, 9], [1, 3, 1, 1, 7]))
    problem.minimize(terminal=problem.model.t)
    problem.terminal_constraint(x, lower=9)
    assert ocp.solve(problem).objective == pytest.approx(5, rel=1e-6)  # 2 + 2 + 1, then (1 + 3) over two more


def test_held_controls_with_a_short_last_period():
    solution = ocp.solve(vaccination(), hold=30)

    def cost(levels):
        return ocp.simulate(vaccination(), {"v": lambda t: levels[int(t // 30)]}).objective

    levels = solution.sample("v", [0, 30, 60, 90])
    assert solution.sample("v", [29.9, 59.9, 89.9, 100]).tolist() == levels.tolist()
    found = minimize(lambda levels: cost(levels) / 1e3, [0.5] * 4, bounds=[(0, 1)] * 4, options={"eps": 1e-6})
    assert 1e3 * found.fun == pytest.approx(solution.objective, rel=1e-6)


@pytest.mark.parametrize("method", ["shooting", "collocation", "sweep"])
@pytest.mark.parametrize("count", [25, 100])
def test_a_fixed_mesh_is_uniform_and_reports_its_error(method, count):
    solution = ocp.solve(zika.problem(), method, intervals=count)
    np.testing.assert_allclose(solution.t, np.linspace(0, 100, count + 1))
    assert PAPERS["zika"].error(solution.objective) < 3 * solution.error_estimate < 1e-2


def test_a_baseline_that_blows_up():
    problem, x, u = scalar(lambda x, u: x**2 + u, horizon=15)
    problem.minimize(x**2 + u**2)
    solution = ocp.solve(problem)
    # The infinite-horizon value, from the Hamilton-Jacobi equation: V' = 2x^2 + 2x*sqrt(x^2 + 1).
    assert solution.objective == pytest.approx(2 / 3 * 2**1.5, rel=2e-6)
    assert solution.baseline is None


def test_a_baseline_that_stands_still_on_a_saddle():
    problem, x, u = scalar(lambda x, u: u, horizon=3, initial=0, lower=-1, upper=1)
    problem.minimize(u**2 - x**2)
    assert ocp.solve(problem).objective < 3 - 9  # the value of u = 1 throughout


def test_no_infection_needs_no_control():
    assert ocp.solve(zika.problem().with_values(A_H=0, I_H=0, I_V=0)).objective == pytest.approx(0, abs=1e-9)


def test_the_better_of_suppression_and_mitigation_is_found():
    problem = (
        sir(horizon=120).with_values(beta=0.3, gamma=0.1).with_interventions(ocp.Reduction("u", "infection", 0.6, 100))
    )
    mitigation, suppression = (ocp.solve(problem, guess={"u": level}) for level in (0.05, 0.95))
    assert suppression.objective < 0.9 * mitigation.objective
    assert ocp.solve(problem).objective == pytest.approx(suppression.objective, rel=2e-6)
    assert ocp.solve(problem, guess=mitigation).objective == pytest.approx(mitigation.objective, rel=2e-6)


def test_a_corner_in_the_cost():
    problem, x, u = scalar(lambda x, u: u, horizon=2)
    problem.minimize(ca.fmax(x, 0) + u**2 / 8)
    # u = -4(s - t) until x reaches 0 at s = 1/sqrt(2), and the cost is 4 s^3 / 3.
    assert ocp.solve(problem, tol=1e-4).objective == pytest.approx(4 / 3 * 2**-1.5, rel=1e-4)


def test_rough_guesses_of_every_form():
    guess = {"v": lambda t: 1 - t / 100, "I": [10, 40, 0], "S": 500}
    assert ocp.solve(vaccination(), guess=guess).objective == pytest.approx(
        ocp.solve(vaccination(), "sweep").objective, rel=2e-6
    )


def test_least_effort_alone_is_an_objective_only_with_a_constraint():
    with pytest.raises(ocp.ModelError, match="no objective"):
        ocp.solve(ocp.Problem(sir_model(), 10).with_interventions(ocp.Transfer("v", "S", "R", 1, 1)))


def test_infections_that_all_but_vanish_and_return():
    model = ocp.Model("measles")
    S1, I1, S2, I2 = model.compartments(S1=2e4, I1=50, S2=3e4, I2=10)
    v = model.control("v", 0, 2)
    model.flow(None, S1, 5e3 - v * S1)
    model.infection(S1, I1, S1 * (600 * I1 / 1e5 + 100 * I2 / 9e5))
    model.infection(S2, I2, S2 * (100 * I1 / 1e5 + 200 * I2 / 9e5))
    for young, old in ((S1, S2), (I1, I2)):
        model.flow(young, old, 0.1 * young)
        model.flow(old, None, old / 90)
    for infected in (I1, I2):
        model.flow(infected, None, 52 * infected)
    problem = ocp.Problem(model, 5)
    problem.minimize(running=I1 + I2 + 100 * v**2)
    solution = ocp.solve(problem)
    assert solution.method == "shooting"
    assert solution["I1"].min() < 1e-10 * solution["I1"].max()
    assert ocp.crosscheck(problem, solution).ok


def test_noise_in_a_state_that_starts_from_zero_does_not_drive_refinement():
    model = sir_model(4.218e6, 4.634e-4).with_values(beta=1.0273, gamma=0.2708)
    model.flow("R", "S", 0.00677 * model["R"])
    problem = ocp.Problem(model, 83.14)
    problem.minimize(running=model["I"])
    problem = problem.with_interventions(
        ocp.Reduction("u", "infection", 0.671, 177659, cost="linear"),
        ocp.Transfer("v", "S", "R", 0.09925, 9093.4, capacity=87503, budget=1.0239e6),
    )
    solution = ocp.solve(problem, time_limit=30)
    assert solution.stats["intervals"] < 1000
    assert ocp.crosscheck(problem, solution, time_limit=1).ok  # the sweep does not converge here
