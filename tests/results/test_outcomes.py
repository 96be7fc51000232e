"""Outcomes of x' = -(k + u) x, whose integral, peak and last value have closed forms."""

import pickle

import casadi as ca
import numpy as np
import pytest

import ocp

NAMES = ["burden", "most", "left"]


def decay(named=True):
    model = ocp.Model("decay", time_unit="days")
    (x,), u, k = model.compartments(x=10), model.control("u", 0, 1), model.parameter("k", 0.2)
    model.flow(x, None, (k + u) * x)
    problem = ocp.Problem(model, 10)
    problem.minimize(x)
    problem.add_effort(1e-3 * u**2)
    if named:
        problem.outcome("burden", total="x", label="Days ill", unit="days")
        problem.outcome("most", peak=model.t * x)
        problem.outcome("left", final=x)
    return problem


def exact(rate):
    return np.array([10 * (1 - np.exp(-10 * rate)) / rate, 10 / rate / np.e, 10 * np.exp(-10 * rate)])


def test_a_solution_and_its_baseline_have_them_also_when_saved(tmp_path):
    run = ocp.simulate(pickle.loads(pickle.dumps(decay())), {"u": 0.3})
    run.save(tmp_path / "run.json")
    for own in (run, ocp.load(tmp_path / "run.json"), pickle.loads(pickle.dumps(run))):
        assert list(own.outcomes) == NAMES
        assert list(own.outcomes.values()) == pytest.approx(exact(0.5), rel=1e-7)
        assert list(own.baseline.outcomes.values()) == pytest.approx(exact(0.2), rel=1e-7)
        assert "Days ill (days)" in str(own)


def test_a_jump_in_an_outcome_alone_is_resolved():
    problem = decay(named=False)
    x, t = problem.model["x"], problem.model.t
    problem.outcome("above", total=x > 5)
    problem.outcome("early", total=ca.if_else(t < 3.21, 1, 0))
    right = [np.log(2) / 0.2, 3.21]
    assert list(ocp.simulate(problem).outcomes.values()) == pytest.approx(right, rel=1e-6)
    assert ocp.ensemble(problem).to_dataframe().iloc[0, -2:].tolist() == pytest.approx(right, rel=1e-4)


@pytest.mark.parametrize("count", [3, 50])
def test_over_scenarios_they_are_means(count):
    rates = np.linspace(0.2, 0.5, count)
    run = ocp.simulate(decay().with_scenarios(ocp.grid(k=rates), weights=rates, risk="worst"))
    assert list(run.outcomes.values()) == pytest.approx(np.average(exact(rates), 1, rates), rel=1e-6)


def test_they_are_the_last_columns_of_each_table():
    problem, samples, rates = decay(), ocp.grid(k=[0.2, 0.4]), np.array([0.2, 0.4])
    for table, acting in (
        (ocp.evaluate(problem, {"u": 0.1}, samples, workers=1), rates + 0.1),
        (ocp.ensemble(problem, {"u": 0.1}, samples).to_dataframe(), rates + 0.1),
        (ocp.scan(problem.with_values(x=10), samples, workers=1, hold=10), rates + 1),
        (ocp.compare_strategies(problem, hold=10), np.array([0.2, 1.2])),
    ):
        assert list(table)[-3:] == NAMES
        assert pytest.approx(exact(acting), rel=1e-4) == table[NAMES].to_numpy().T
    averted = ocp.compare_strategies(problem, averted="left", hold=10)["averted"][1]
    assert averted == pytest.approx(exact(0.2)[2] - exact(1.2)[2], rel=1e-4)
    assert ocp.evaluate(problem, None, samples, workers=1)["breached"].tolist() == ["", ""]


def test_a_checkpoint_of_other_outcomes_is_not_resumed(tmp_path):
    ocp.evaluate(decay(named=False), None, [{"k": 0.3}], checkpoint=tmp_path / "rows")
    with pytest.raises(ocp.ModelError):
        ocp.evaluate(decay(), None, [{"k": 0.3}], checkpoint=tmp_path / "rows")


def test_global_sensitivity_takes_one():
    table = ocp.global_sensitivity(decay(), {"k": (0.1, 0.5), "x": (5, 10)}, "left", count=50)
    assert (table["prcc"]["k"] < -0.9, table["prcc"]["x"] > 0.5) == (True, True)


def test_an_intervention_on_a_parameter_acts_in_them():
    problem = decay(named=False)
    problem.outcome("losses", total=problem.model["k"] * problem.model["x"])
    run = ocp.simulate(problem.with_interventions(ocp.Reduction("care", "k", 0.5, 1)), {"care": 1})
    assert run.outcomes["losses"] == pytest.approx(10 * (1 - np.exp(-1)))


@pytest.mark.parametrize(
    ("name", "given", "message"),
    [
        ("peak", {"peak": "x"}, "clash"),
        ("k", {"peak": "x"}, "clash"),
        ("left", {"final": "x"}, "already in use"),
        ("new", {}, "exactly one"),
        ("new", {"total": "x", "final": "x"}, "exactly one"),
        ("new", {"final": "u"}, "final instant"),
        ("new", {"total": "y"}, "Unknown"),
    ],
)
def test_bad_ones_are_refused(name, given, message):
    with pytest.raises(ocp.ModelError, match=message):
        decay().outcome(name, **given)


def test_one_may_take_a_states_name_unless_that_is_a_column():
    problem = decay(named=False)
    problem.outcome("x", final="x")
    with pytest.raises(ocp.ModelError, match="clashes"):
        ocp.evaluate(problem, None, [{"x": 5}])


def test_inferred_ones_leave_released_tables_as_they_are():
    model = ocp.Model()
    S, I, R = model.compartments(S=990, I=10, R=0)
    model.infection(S, I, model.parameter("beta", 0.5) * S * I / model.define("N", S + I + R))
    model.flow(I, R, 0.25 * I)
    problem = ocp.Problem(model, 100)
    problem.minimize(model.define("deaths", 0.0025 * I) / model["N"])
    problem.path_constraint(I, upper=100)
    problem = problem.with_interventions(ocp.Transfer("vaccine", S, R, 0.01, 1, capacity=20))
    run = ocp.simulate(problem, {"vaccine": 0.5})
    found = run.outcomes
    assert list(found) == ["deaths", "infections", "peak_I", "vaccine"]
    assert found["infections"] + found["vaccine"] == pytest.approx(990 - run["S"][-1])
    assert 100 * found["deaths"] == pytest.approx(10 + found["infections"] - run["I"][-1])
    assert ocp.ensemble(problem, run).to_dataframe().iloc[0, -4:].tolist() == pytest.approx(list(found.values()), 1e-5)
    assert list(ocp.evaluate(problem, run, [{"beta": 0.4}]))[-1] == "reason"
    assert "deaths" not in str(run)
