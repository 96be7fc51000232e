"""Late starts, against SciPy's integration of the same equations."""

import pickle

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ocp
from tests.examples import by_age, distancing

ROWS = [{"beta": 0.4, "I": 0.02}, {"beta": 0.6}]


def reached(time, beta=0.5, u=lambda t: 0, start=0, S=0.99, I=0.01):
    def rates(t, y):
        infections = (1 - u(t)) * beta * y[0] * y[1]
        return [-infections, infections - 0.25 * y[1]]

    return solve_ivp(rates, (start, time), [S, I], "DOP853", rtol=1e-12, atol=1e-15).y[:, -1]


def first(solution):
    return np.array([solution["S"][0], solution["I"][0]])


def by_hand(time, **row):
    problem = distancing(row.get("beta", 0.5)).with_values(**dict(zip("SI", reached(time, **row), strict=True)))
    problem.spec.start = time
    return problem


def test_a_late_start_is_the_problem_from_the_state_reached():
    late = pickle.loads(pickle.dumps(distancing().starting_at(12)))
    solution = ocp.solve(late)
    assert solution.t[0] == 12
    assert first(solution) == pytest.approx(reached(12), rel=1e-9)
    assert solution.objective == pytest.approx(ocp.solve(by_hand(12)).objective, rel=2e-6)
    assert ocp.crosscheck(late, solution).verdict == "passed"
    assert "where the initial values lead from 0" in repr(late)


def test_each_set_of_values_starts_where_it_leads():
    late, expected = distancing().starting_at(12), np.array([reached(12, **row) for row in ROWS])
    assert [first(ocp.simulate(late.with_values(**row))) for row in ROWS] == pytest.approx(expected, rel=1e-9)
    robust = ocp.solve(late.with_scenarios(ROWS))
    assert [first(item) for item in robust.scenarios] == pytest.approx(expected, rel=1e-9)
    assert ocp.ensemble(late, robust, ROWS)["I"][:, 0] == pytest.approx(expected[:, 1], rel=1e-8)
    assert ocp.evaluate(late, robust, ROWS)["objective"].mean() == pytest.approx(robust.objective, rel=1e-6)
    optima = [ocp.solve(by_hand(12, **row)).objective for row in ROWS]
    assert list(ocp.scan(late, ROWS, workers=1)["objective"]) == pytest.approx(optima, rel=3e-6)


@pytest.mark.parametrize("rows", [[{}], [{"I": 0.02}, {"I": 0.005}]])
def test_a_sensitivity_counts_the_way_to_the_start(rows):
    def solved(beta):
        late = distancing(beta, 60).starting_at(12)
        return ocp.solve(late.with_scenarios(rows) if rows[0] else late, tol=1e-8)

    slope = (solved(0.501).objective - solved(0.499).objective) / 0.002
    assert solved(0.5).sensitivity()["beta"] == pytest.approx(slope, rel=2e-4)


def test_the_past_may_follow_functions_and_another_past():
    def ramp(t):
        return 0.03 * t

    late = distancing().starting_at(10, {"u": ramp}).starting_at(15, {"u": 0.2}).with_values(beta=0.45, I=0.02)
    S, I = reached(10, 0.45, ramp, I=0.02)
    expected = reached(15, 0.45, lambda t: 0.2, 10, S, I)
    assert first(ocp.simulate(late)) == pytest.approx(expected, rel=1e-9)
    assert ocp.ensemble(late, None, [{}, {"beta": 0.3}])["I"][0, 0] == pytest.approx(expected[1], rel=1e-8)


def test_what_is_left_of_an_optimum_is_optimal_from_there():
    problem = distancing(horizon=60)
    problem.integral_constraint(problem.model["u"], upper=8, name="budget")
    problem.restrict("u", hold=5, max_rate=0.02, initial=0)
    whole = ocp.solve(problem)
    rest = ocp.solve(problem.starting_at(17, whole))
    times = np.arange(17.5, 60)
    assert rest.sample("u", times) == pytest.approx(whole.sample("u", times), abs=1e-3)


def test_a_later_change_to_the_equations_leaves_the_past_alone():
    late = distancing().starting_at(12)
    late.multiply("beta", 2)
    assert first(ocp.simulate(late)) == pytest.approx(reached(12), rel=1e-9)


@pytest.mark.parametrize("day", [5, 10, 15])
def test_a_pulse_acts_once_wherever_a_sample_puts_it(day):
    model = ocp.Model()
    x, _ = model.compartments(x=1, y=0)
    model.pulse(model.parameter("day", 7), x, "y", 0.5)
    late = ocp.Problem(model, 20).starting_at(10)
    assert ocp.simulate(late.with_values(day=day))["x"][-1] == 0.5
    assert ocp.ensemble(late, None, [{"day": day}])["x"][0, -1] == 0.5


def test_a_value_that_is_decided_leaves_the_past_alone():
    problem = distancing(horizon=40)
    problem.decide("beta", 0.2, 0.5)
    problem.add_effort(terminal=50 * (0.5 - problem.model["beta"]) ** 2)
    solution = ocp.solve(problem.starting_at(12))
    assert solution.values["beta"] < 0.45
    assert first(solution) == pytest.approx(reached(12), rel=1e-9)


def test_groups_and_an_initial_value_made_of_parameters():
    problem = by_age()
    whole, late = ocp.simulate(problem), ocp.simulate(problem.starting_at(20))
    assert late["I"][0] == pytest.approx(whole.sample("I", 20), rel=1e-7)
    model = ocp.Model(start_date="2027-01-01")
    x = model.state("x", model.parameter("x0", 2))
    model.ode(x, ca.if_else(model.t < 3, 0.1, -0.2) * x)
    late = ocp.Problem(model, 10).starting_at("2027-01-06")
    assert ocp.simulate(late.with_values(x0=5))["x"][0] == pytest.approx(5 * np.exp(-0.1))
    assert ocp.ensemble(late, None, [{"x0": 3}])["x"][0, 0] == pytest.approx(3 * np.exp(-0.1))


def test_a_row_with_no_past_fails_alone():
    table = ocp.evaluate(distancing().starting_at(12), None, [{"I": -1.0}, {}])
    assert list(table["status"]) == ["failed", "ok"]
    assert "no state to start from" in table["reason"][0]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda p: p.starting_at(100), "outside the horizon"),
        (lambda p: p.starting_at(10, 0.3), "solution or a dict"),
        (lambda p: p.starting_at(10, {"u": 2}), "The control 'u'"),
        (lambda p: p.starting_at(50, ocp.simulate(p.with_horizon(30))), "runs from 0 to 30"),
        (lambda p: p.starting_at(50, ocp.simulate(p.starting_at(30))), "runs from 30 to 100"),
        (lambda p: ocp.fit(p.starting_at(5), ocp.Observed("I", [6, 7], [0, 0]), {"beta": (0, 1)}), "first stated"),
        (lambda p: ocp.mpc(p.starting_at(5), 50, plant=p), "starting_at on both"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(ocp.ModelError, match=message):
        make(distancing())


def test_a_closed_loop_starts_where_the_plant_has_got_to():
    loop = ocp.mpc(distancing(horizon=40).starting_at(10), 15, plant={"beta": 0.6})
    assert first(loop) == pytest.approx(reached(10, 0.6), rel=1e-9)
    assert first(loop.plans[0]) == pytest.approx(reached(10, 0.6), rel=1e-9)


def test_replanning_without_a_state_follows_each_scenario_through_all_plans(tmp_path):
    problem = distancing(horizon=60).with_scenarios(ROWS)
    earlier = ocp.replan(problem, 6, hold=6)
    assert first(earlier.scenarios[0]) == pytest.approx(reached(6, **ROWS[0]), rel=1e-9)
    earlier.save(tmp_path / "plan.json")
    later = ocp.replan(problem, 12, previous=ocp.load(tmp_path / "plan.json"), hold=6)
    for row, own in zip(ROWS, later.scenarios, strict=True):
        S, I = reached(6, **row)
        assert first(own) == pytest.approx(reached(12, row["beta"], lambda t: earlier["u"][0], 6, S, I), rel=1e-9)


def test_replanning_without_a_state_goes_on_from_the_last_one_given():
    earlier = ocp.replan(distancing(horizon=60), 6, {"S": 0.9, "I": 0.05}, hold=6)
    later = ocp.replan(distancing(0.6, 60), 12, previous=earlier, hold=6)
    assert first(later) == pytest.approx(reached(12, 0.6, lambda t: earlier["u"][0], 6, 0.9, 0.05), rel=1e-9)


def test_a_sensitivity_counts_a_parameter_of_the_initial_values():
    def solved(seed):
        problem = distancing(horizon=60)
        first = problem.model.parameter("seed", seed)
        return ocp.solve(problem.with_values(S=1 - first, I=first).starting_at(12), tol=1e-8)

    slope = (solved(0.01005).objective - solved(0.00995).objective) / 1e-4
    assert solved(0.01).sensitivity()["seed"] == pytest.approx(slope, rel=1e-3)


def test_no_scenario_overspends_a_budget_that_depends_on_its_states():
    problem = distancing(horizon=40).with_scenarios(ocp.grid(beta=[0.35, 0.8]))
    problem.integral_constraint(problem.model["u"] * problem.model["S"], upper=3, name="budget")
    earlier = ocp.solve(problem, hold=5)
    later = ocp.replan(problem, 10, previous=earlier, hold=5)
    whole = ocp.simulate(problem, {"u": lambda t: (earlier if t < 10 else later).sample("u", t)})
    assert whole.totals["budget"] == pytest.approx(3, rel=1e-4)


def test_nothing_is_decided_for_a_day_that_has_gone():
    campaign = ocp.Campaign("c", "S", None, days=[5, (10, 40)], coverage=(0, 0.2), stock=0.3)
    late = distancing(horizon=50).with_interventions(campaign).starting_at(15)
    assert late.spec.decided == {"c_day_2": (15, 40), "c_coverage_2": (0, 0.2)}
