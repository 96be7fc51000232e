import pickle

import casadi as ca
import numpy as np
import pytest

import ocp
from tests.examples import capped, distancing, scalar, sir, vaccination


def timed():
    """A problem with all that must carry over: time, an input, a window, a pulse and a budget."""
    problem = vaccination(window=(8, 45), budget=150).with_horizon(60)
    model = problem.model
    problem.multiply("beta", (1 + 0.2 * ca.sin(model.t / 9)) * model.input("rain", [0, 25, 60], [1, 1.2, 0.9]))
    model.pulse(20, "I", "R", 0.2)
    return problem


def limited(**limits):
    problem = distancing(horizon=60)
    problem.restrict("u", **limits)
    return problem


def test_the_closed_loop_under_a_wrong_model():
    solution = ocp.mpc(distancing(0.4), 10, plant={"beta": 0.6})
    assert solution.objective == pytest.approx(27.0314, rel=1e-5)
    assert [plan.t[0] for plan in solution.plans] == list(range(0, 100, 10))
    assert solution.plans[3]["I"][0] == pytest.approx(solution.sample("I", 30))
    assert ocp.simulate(distancing(0.6), solution.plans[0]).objective == pytest.approx(35.5867, rel=1e-4)
    assert len(pickle.loads(pickle.dumps(solution)).plot(["I"]).axes[0].lines) == 12


@pytest.mark.parametrize(
    "build",
    [
        timed,
        lambda: limited(max_rate=0.02, initial=0),
        lambda: limited(hold=7, max_rate=0.02, initial=0),
        lambda: limited(hold=5, levels=[0, 0.4], max_switches=2, min_duration=15),
        lambda: capped().with_horizon(60),
    ],
)
def test_with_the_true_model_it_reproduces_the_open_loop_optimum(build):
    solution = ocp.mpc(build(), 20)
    assert solution.objective == pytest.approx(ocp.solve(build()).objective, rel=2e-5)
    assert not solution.notes


def test_a_cap_that_cannot_be_met_gets_full_control_and_a_note():
    solution = ocp.mpc(capped().with_horizon(45), 15, 30, plant={"beta": 0.7})
    assert solution.violations["cap"] > 10
    assert [plan.method == "closest" for plan in solution.plans][:2] == [False, True]
    assert solution.sample("u", 16) == pytest.approx(1, abs=1e-3)
    assert "At t = 15 no policy" in solution.notes[0]


def test_the_planner_may_have_scenarios():
    problem = distancing(horizon=40).with_scenarios(ocp.grid(beta=[0.4, 0.6]))
    solution = ocp.mpc(problem, 20, plant=distancing(0.6, 40))
    assert [item["I"][0] for item in solution.plans[1].scenarios] == pytest.approx([solution.sample("I", 20)] * 2)


def test_a_problem_can_start_at_any_time():
    problem, x, u = scalar(lambda x, u: u)
    later = ocp.Problem(problem.model, 101, start=100)
    later.minimize(u**2 + (x - (later.model.t - 99)) ** 2)
    solution = ocp.solve(later)
    assert solution.objective == pytest.approx(1 - np.tanh(1), rel=1e-6)
    assert solution.t[[0, -1]].tolist() == [100, 101]
    assert ocp.crosscheck(later, solution).verdict == "passed"


def test_one_step_from_a_date_continues_the_optimum():
    whole = ocp.solve(timed())
    state = {name: whole.sample(name, 14) for name in "SIR"}
    with pytest.raises(ocp.ModelError, match="spent= needs a value for 'v_budget'"):
        ocp.replan(timed(), 14, state)
    plan = ocp.replan(timed(), "2026-01-15", state, start="2026-01-01", previous=whole)
    times = np.linspace(15, 44)
    assert plan.sample("v", times) == pytest.approx(whole.sample("v", times), abs=5e-3)
    assert not ocp.replan(timed(), 14, state, spent={"v_budget": 150})["v"].max() > 1e-4


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"plant": sir()}, "The plant has the state 'R'"),
        ({"plant": {"bta": 1}}, "Did you mean 'beta'"),
        ({"lookahead": 5}, "shorter than the time between plans"),
    ],
)
def test_a_bad_loop_is_refused_by_name(arguments, words):
    with pytest.raises(ocp.ModelError, match=words):
        ocp.mpc(distancing(), 10, **arguments)


@pytest.mark.parametrize("others", [[], [ocp.Removal("w", "I", 0.02, 1)]])
@pytest.mark.slow
def test_a_budget_that_only_lasts_for_the_way_down_still_gives_the_open_loop_optimum(others):
    problem = limited(max_rate=0.02).with_interventions(*others)
    problem.integral_constraint(problem.model["u"], upper=6, name="budget")
    loop = ocp.mpc(problem, 13)
    assert loop.objective == pytest.approx(ocp.solve(problem).objective, rel=1e-5)
    assert not loop.violations
    assert any("wind down" in note for plan in loop.plans for note in plan.notes)


def test_replanning_says_that_it_keeps_decided_values_and_refuses_an_impossible_control():
    problem = sir().with_interventions(ocp.Campaign("round", "S", "R", [5, 30], coverage=[0.1, (0, 0.3)], cost=1))
    first, state = ocp.solve(problem), {"S": 700, "I": 50, "R": 250}
    plan = ocp.replan(problem, 20, state, previous=first)
    assert (first.pulses[0][2], plan.pulses) == (0.1, first.pulses[1:])
    assert "kept from the previous plan" in plan.notes[0]
    with pytest.raises(ocp.ModelError, match="current value of 'u'"):
        ocp.replan(limited(max_rate=0.02), 20, {"S": 0.8, "I": 0.05}, current={"u": 0.9})


@pytest.mark.parametrize("budget", [None, 30])
@pytest.mark.slow
def test_a_chain_of_plans_keeps_its_switches_and_its_budget_through_saved_files(budget, tmp_path):
    model = ocp.Model()
    S, I = model.compartments(S=0.999, I=0.001)
    u = model.control("u", 0, 0.6)
    model.infection(S, I, 0.44 * (1 - u) * S * I)
    model.flow(I, None, 0.2 * I)
    problem = ocp.Problem(model, 140)
    problem.minimize(100 * I**2 + 0.5 * u**2)
    problem.restrict(u, levels=[0, 0.3, 0.6], hold=14, max_switches=2)
    if budget:
        problem.integral_constraint(u, upper=budget, name="budget")
    plan = ocp.solve(problem)
    days = np.arange(7, 140, 14)
    enacted = plan.sample("u", days)
    for day in (28, 56, 84):
        plan.save(tmp_path / "plan.json")
        state = {"S": plan.sample("S", day), "I": 0.15 if day == 84 else plan.sample("I", day)}
        plan = ocp.replan(problem, day, state, previous=ocp.load(tmp_path / "plan.json"))
        enacted[days > day] = plan.sample("u", days[days > day])
    assert plan.history.switches["u"] == np.count_nonzero(np.diff(enacted[days < 84]))
    assert np.count_nonzero(np.diff(enacted)) <= 2
    assert 14 * enacted.sum() <= (budget or np.inf)


@pytest.mark.parametrize("scenarios", [None, ocp.grid(beta=[0.45, 0.55])])
def test_a_budget_that_runs_out_within_a_hold_lets_that_hold_end(scenarios):
    problem = distancing(horizon=40)
    problem.integral_constraint(problem.model["u"], upper=3, name="budget")
    problem = problem.with_scenarios(scenarios) if scenarios is not None else problem
    followed = ocp.simulate(problem, {"u": lambda t: 0.15 * (t < 20)})
    plan = ocp.replan(problem, 17, previous=followed, hold=10)
    assert plan.sample("u", [18, 21, 35]) == pytest.approx([0.15, 0, 0], abs=1e-9)
    assert "only lets its controls wind down" in plan.notes[0]
    assert ocp.crosscheck(problem, plan, time_limit=1).ok


def test_a_plan_that_has_used_up_its_tolerance_is_kept():
    """x' = 1 - u from 0, with x <= 4 until t = 10 and a budget of 6: every feasible policy spends it all."""
    problem, x, u = scalar(lambda x, u: 1 - u, horizon=10, initial=0, lower=0, upper=1)
    problem.minimize(u**2)
    problem.integral_constraint(u, upper=6, name="budget")
    loose = problem.with_horizon(10)
    problem.path_constraint(x, upper=4 - 6e-4, name="cap")
    loose.path_constraint(x, upper=4, name="cap")
    previous = ocp.solve(loose, hold=5, tol=1e-4)
    with pytest.warns(ocp.ModelWarning, match="previous plan is kept"):
        plan = ocp.replan(problem, 5, previous=previous, hold=5, time_limit=2)
    assert (plan.method, dict(plan.violations)) == ("kept", {})
    assert plan.sample("u", 7) == pytest.approx(0.6, abs=1e-3)


def test_a_state_that_was_given_overrules_the_initial_values_of_later_samples():
    problem, rows = distancing(horizon=40), [{"beta": 0.45, "I": 0.004}, {"beta": 0.55, "I": 0.005}]
    plan = ocp.replan(problem.with_scenarios(rows), 20, {"S": 0.8, "I": 0.06}, hold=10)
    assert ocp.ensemble(problem, plan, rows)["I"][:, 0] == pytest.approx([0.06, 0.06])
    judged = ocp.evaluate(problem, plan, rows, workers=1)["objective"]
    assert list(judged) == pytest.approx([item.objective for item in plan.scenarios], rel=1e-6)
