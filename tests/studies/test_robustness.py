import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

import ocp
from ocp.report.page import Report
from tests.examples import capped, distancing

BETAS = ocp.grid(beta=[0.35, 0.5, 0.65])


@cache
def robust(risk):
    return ocp.solve(distancing().with_scenarios(BETAS, risk=risk))


@pytest.mark.parametrize(("risk", "objective"), [("mean", 18.28657), ("worst", 26.12369)])
def test_the_mean_and_the_worst_case(risk, objective):
    solution = robust(risk)
    assert solution.objective == pytest.approx(objective, rel=3e-6)
    assert [item.values["beta"] for item in solution.scenarios] == [0.35, 0.5, 0.65]
    check = ocp.crosscheck(distancing().with_scenarios(BETAS, risk=risk), solution, time_limit=60)
    assert check.second_method == {"mean": "sweep", "worst": "collocation"}[risk]


def test_cvar_runs_from_the_mean_to_the_worst_case():
    mean, low, middle, high, worst = (robust(risk).objective for risk in ("mean", 1e-7, 0.5, 0.9, "worst"))
    assert (low, high) == pytest.approx((mean, worst), rel=3e-6)
    costs = [item.objective for item in robust(0.5).scenarios]
    assert mean < middle == pytest.approx((2 * costs[2] + costs[1]) / 3)
    assert middle < worst


def test_one_scenario_is_the_plain_solve_and_weights_count():
    plain = ocp.solve(distancing(0.65)).objective
    assert ocp.solve(distancing().with_scenarios(BETAS[2:])).objective == pytest.approx(plain, rel=1e-6)
    assert ocp.solve(distancing().with_scenarios(BETAS, [0, 0, 5])).objective == pytest.approx(plain, rel=1e-6)


@pytest.mark.parametrize("risk", ["mean", "worst"])
def test_many_scenarios_agree_with_few(risk):
    solution = ocp.solve(distancing().with_scenarios(BETAS * 8, risk=risk))
    assert solution.method == "single-shooting"
    assert solution.objective == pytest.approx(robust(risk).objective, rel=3e-6)


def test_a_cap_holds_in_every_scenario_but_not_beyond():
    solution = ocp.solve(capped().with_scenarios(ocp.grid(beta=[0.45, 0.5])))
    assert max(item["I"].max() for item in solution.scenarios) == pytest.approx(50, rel=1e-5)
    table = ocp.evaluate(capped(), solution, ocp.grid(beta=[0.5, 0.6]))
    assert table["breached"].tolist() == ["", "cap"]
    assert table["peak"].tolist() == pytest.approx([50, 50 + table["worst_breach"][1]], rel=1e-4)


def test_scenarios_are_saved_and_plotted_as_bands():
    twin = pickle.loads(pickle.dumps(solution := robust("mean")))
    assert twin.scenarios[2].baseline.objective == solution.scenarios[2].baseline.objective
    assert twin["I"] == pytest.approx(np.mean([item.sample("I", twin.t) for item in twin.scenarios], axis=0), abs=1e-7)
    assert len(twin.plot(["I"]).axes[0].collections) == 2


def test_an_evaluation_resumes_from_its_own_checkpoint_alone(tmp_path):
    path = tmp_path / "rows.jsonl"
    with ThreadPoolExecutor(2) as executor:
        first = ocp.evaluate(distancing(), robust("mean"), BETAS, executor, path)
    assert first["objective"].mean() == pytest.approx(18.28657, rel=3e-6)
    assert ocp.evaluate(distancing(), robust("mean"), BETAS, checkpoint=path).equals(first)
    assert len(path.read_text().splitlines()) == 4
    with pytest.raises(ocp.ModelError, match="another problem"):
        ocp.evaluate(distancing(), {"u": 0.1}, BETAS, checkpoint=path)


def test_what_uncertainty_costs():
    cost = ocp.cost_of_uncertainty(distancing().with_scenarios(BETAS), robust("mean"))
    informed = np.mean([ocp.solve(distancing(**row)).objective for row in BETAS])
    planned = np.mean([ocp.simulate(distancing(**row), ocp.solve(distancing())).objective for row in BETAS])
    assert (cost.perfect_information, cost.robust, cost.mean_plan) == pytest.approx(
        (informed, 18.28657, planned), rel=1e-5
    )
    assert min(cost.gain_over_mean_plan, cost.value_of_information) > 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((BETAS, [1, -1, 1]), "weights cannot be negative, but that of scenario 2"),
        ((BETAS, [1, 1]), "weights needs 3 numbers"),
        ((BETAS, None, "best"), "risk must be"),
        (([],), "no scenarios"),
        (([{"S": -1}],), "Scenario 1: The initial value of 'S'"),
        (([{"bta": 1}],), "Did you mean 'beta'"),
    ],
)
def test_bad_scenarios_are_named(arguments, words):
    with pytest.raises(ocp.ModelError, match=words):
        distancing().with_scenarios(*arguments)


@pytest.mark.slow
def test_pulses_beat_the_smooth_arc_under_five_caps():
    # After the example of InfiniteOpt.jl. The smooth arc costs 63.955; a separate solve of the switch times, 63.7.
    model = ocp.Model()
    S, E, I, R = model.compartments(S=1 - 1e-5, E=1e-5, I=0, R=0)
    u = model.control("u", 0, 0.8)
    model.infection(S, E, 0.727 * (1 - u) * S * I)
    model.flow(E, I, model.parameter("sigma", 0.3) * E)
    model.flow(I, R, 0.303 * I)
    problem = ocp.Problem(model, 200)
    problem.minimize(u)
    problem.path_constraint(I, upper=0.02)
    solution = ocp.solve(problem.with_scenarios(ocp.grid(sigma=np.linspace(0.1, 0.6, 5))), tol=1e-3, starts=3)
    assert solution.objective < 63.8
    assert max(item["I"].max() for item in solution.scenarios) < 0.02 * (1 + 1e-3)


def test_a_value_that_every_scenario_overrides_is_warned_of():
    problem = distancing().with_scenarios([{"beta": 0.4, "I": 0.02}, {"beta": 0.6}])
    with pytest.warns(ocp.ModelWarning, match="Every scenario sets 'beta'"):
        assert problem.with_values(beta=0.9).model.values["beta"] == 0.9
    with warnings.catch_warnings(action="error"):
        problem.with_values(I=0.03)
        Report(problem, "unused", {}, SimpleNamespace(log_likelihood=0, values={"beta": 0.9}))
