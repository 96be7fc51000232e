"""Doses for groups that die at constant rates. The best order is by that rate."""

import numpy as np
import pandas as pd
import pytest

import ocp


def waiting(supply=100, **options):
    model = ocp.Model("waiting", time_unit="days", start_date="2027-01-04")
    S, V = model.compartments(S=pd.Series({"young": 5000.0, "old": 1000.0}), V=0)
    problem = ocp.Problem(model, 30)
    problem.minimize(model.define("deaths", 0.001 * S[0] + 0.01 * S[1]))
    supply = supply(model) if callable(supply) else supply
    return problem.with_interventions(ocp.Doses("vaccine", S, V, supply, **options))


def test_the_supply_goes_to_those_at_most_risk_until_none_is_left():
    solution = ocp.solve(waiting(), hold=10)
    assert solution.sample("vaccine", [5, 15, 25]) == pytest.approx(np.array([[0, 100], [100, 0], [100, 0]]), abs=0.01)
    assert solution.objective == pytest.approx(0.01 * 1000 * 5 + 0.001 * (5000 * 30 - 100 * 20**2 / 2), rel=1e-5)
    assert solution.outcomes["vaccine"] == pytest.approx(3000, rel=1e-5)


def test_the_supply_may_change_and_doses_may_fail_and_cost():
    problem = waiting(lambda model: model.stepwise("supply", [10], [50, 200]), efficacy=0.5, cost=1e-6)
    solution = ocp.solve(problem, hold=10)
    assert solution.sample("vaccine", [5, 15, 25]).sum(axis=1) == pytest.approx([50, 200, 200], rel=1e-4)
    assert (solution["V"][-1].sum(), solution.effort) == pytest.approx((2250, 4500e-6), rel=1e-4)


def test_a_simulation_gives_no_more_than_a_group_has():
    problem, ordered = waiting(), {"vaccine": [0, 100]}
    run = ocp.simulate(problem, ordered)
    assert (run["S"].min() >= 0, dict(run.violations)) == (True, {})
    assert run.outcomes["vaccine"] == pytest.approx(1000, rel=1e-5)
    table = ocp.ensemble(problem, ordered, ocp.grid(**{"S[old]": [500, 4000]})).to_dataframe()
    assert table["vaccine"].tolist() == pytest.approx([500, 3000], rel=1e-5)
    assert ocp.simulate(problem.starting_at(20, ordered))["V"][0, 1] == pytest.approx(1000, rel=1e-5)


def test_an_empty_group_gets_what_flows_into_it():
    model = ocp.Model()
    model.flow(None, S := model.compartments(S=100)[0], 5)
    run = ocp.simulate(ocp.Problem(model, 20).with_interventions(ocp.Doses("v", S, None, 50)), {"v": 50})
    assert run.outcomes["v"] == pytest.approx(200, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"supply": [1, 2]}, "total over the groups"), ({"supply": -1}, "supply"), ({"efficacy": 1.2}, "efficacy")],
)
def test_bad_amounts_are_refused(options, message):
    with pytest.raises(ocp.ModelError, match=message):
        waiting(**options)


def test_a_plan_that_one_scenarios_group_holds_back_says_so():
    with pytest.warns(ocp.AccuracyWarning, match="run out first"):
        ocp.solve(waiting().with_scenarios(ocp.grid(**{"S[old]": [500, 2000]})), hold=10)


@pytest.mark.parametrize("method", ["auto", "single-shooting"])
def test_a_group_that_is_empty_from_the_start_gets_none(method):
    problem = waiting().with_values(S=[5000, 0])
    solution = ocp.solve(problem, method, hold=10, tol=1e-4, time_limit=30)
    assert solution.objective == pytest.approx(0.001 * (5000 * 30 - 100 * 30**2 / 2), rel=1e-4)
    assert solution.stats["intervals"] < 200
    assert ocp.crosscheck(problem, solution).ok
