from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import ocp
from ocp.studies import scans
from tests.examples import by_age, capped, distanced_sir, distancing, reference_run, scalar, sir

BETAS = ocp.grid(beta=[0.4, 0.5, 0.6])


def test_the_table_is_that_of_evaluate_and_any_name_has_a_curve():
    problem = capped()
    solution = ocp.solve(problem)
    found = ocp.ensemble(problem, solution, BETAS)
    table = found.to_dataframe()
    evaluated = ocp.evaluate(problem, solution, BETAS)
    assert list(table) == [*evaluated, *solution.outcomes]
    pd.testing.assert_frame_equal(table[list(evaluated)], evaluated, rtol=1e-6)
    assert [bool(names) for names in table["breached"]] == [False, False, True]
    assert found.t.tolist() == list(range(101)) and len(found) == 3
    S, I = reference_run(distanced_sir, [990, 10], solution, found.t)
    u = solution.sample("u", found.t)
    np.testing.assert_allclose(found["u"], [u] * 3, atol=1e-9)
    np.testing.assert_allclose(found["infection"][1], 0.5 * (1 - 0.8 * u) * S * I / 1000, rtol=2e-6)
    assert found["beta"][:, 7].tolist() == [0.4, 0.5, 0.6]


def test_a_problems_scenarios_are_the_members_with_their_weights():
    found = ocp.ensemble(distancing().with_scenarios(BETAS, [1, 1, 8]), {"u": 0.1})
    objectives = found.to_dataframe()["objective"]
    assert found.weights == pytest.approx([0.1, 0.1, 0.8])
    assert found.table().rows[0][1:4] == pytest.approx([objectives @ found.weights, objectives[0], objectives[2]])
    assert np.array_equal(found.plot("I").axes[0].lines[0].get_ydata(), np.median(found["I"][[0, 1, *[2] * 8]], axis=0))


def test_each_policy_brings_its_decided_values_and_its_final_time():
    solutions = []
    for target in (1.0, 2.0):
        problem, x, _ = scalar(lambda x, u: u, horizon=ocp.Free(0.1, 5), initial=0.0, lower=0, upper=1)
        problem.decide("x", 0, target / 4)
        problem.minimize(1)
        problem.terminal_constraint(x, lower=target)
        solutions.append(ocp.solve(problem))
    found = ocp.ensemble(problem, solutions, times=[0, 0.5, 1])
    np.testing.assert_allclose(found["x"], [[0.25, 0.75, np.nan], [0.5, 1, 1.5]], rtol=1e-5)
    assert found.to_dataframe()["objective"].tolist() == pytest.approx([0.75, 1.5], rel=1e-5)


@pytest.mark.parametrize(("start", "end", "second", "count"), [(0, 365, 3, 123), (10.5, 70, 11, 61), (0, 1, 0.01, 101)])
def test_the_default_times_are_round(start, end, second, count):
    times = ocp.ensemble(ocp.Problem(sir().model, end, start=start)).t
    assert (times[0], times[1], times[-1], len(times)) == (start, pytest.approx(second), end, count)


def test_the_plot_has_bands_and_totals_a_vector():
    found = ocp.ensemble(by_age(), None, [{"beta": beta} for beta in (0.04, 0.05, 0.06, np.inf)])
    figure = found.plot()
    assert [(axes.get_ylabel(), len(axes.collections)) for axes in figure.axes] == [(name, 2) for name in "SIRv"]
    assert figure.axes[0].lines[0].get_ydata() == pytest.approx(found["S"][1].sum(axis=1))
    assert figure.legends[0].get_texts()[-1].get_text() == "1 of 4 failed"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ocp.ensemble(sir(), times=[0, 101]), "101 is outside the horizon"),
        (lambda: ocp.ensemble(sir(), times=[2, 1]), "increases"),
        (lambda: ocp.ensemble(sir(), samples=[]), "nothing to simulate"),
        (lambda: ocp.ensemble(sir(), [None, None], BETAS), "2 policies for 3 samples"),
        (lambda: ocp.ensemble(sir(), samples=[{"bta": 1}]), "Did you mean 'beta'"),
        (lambda: ocp.ensemble(sir())["peak"], "Unknown name 'peak'"),
        (lambda: ocp.ensemble(sir(), samples=[{}] * 10**5, times=np.linspace(0, 100, 10**6)), "fewer times"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ocp.ModelError, match=message):
        call()


@pytest.mark.slow
def test_evaluate_sends_chunks_to_an_executor_and_resumes_them(tmp_path, monkeypatch):
    class Counting(ThreadPoolExecutor):
        def submit(self, job, rows):
            sizes.append(len(rows))
            return super().submit(job, rows)

    sizes, samples, path = [], ocp.grid(beta=np.linspace(0.3, 0.6, 500)), tmp_path / "rows.jsonl"
    with Counting(2) as executor:
        first = ocp.evaluate(distancing(), {"u": 0.2}, samples[:450], executor, path)
        again = ocp.evaluate(distancing(), {"u": 0.2}, samples, executor, path)
    assert sizes == [40, 320, 90, 40, 10] and again[:450].equals(first)
    monkeypatch.setattr(scans, "_SECONDS_WORTH_A_PROCESS", 0)
    pd.testing.assert_frame_equal(ocp.evaluate(distancing(), {"u": 0.2}, samples), again, rtol=1e-9)


def test_a_sample_that_moves_a_decided_window_cuts_the_solution_and_the_table_shows_what_was_used():
    model = ocp.Model()
    x, opens = model.state("x", 0), model.parameter("opens", 0)
    model.ode(x, model.t * model.control("u", 0, 1, window=(opens, opens + 2)))
    problem = ocp.Problem(model, 10)
    problem.maximize(terminal=x)
    problem.decide(opens, 0, 6)
    solution, samples = ocp.solve(problem, starts=2), [{"x": 0}, {"opens": 5}]
    for table in (ocp.evaluate(problem, solution, samples), ocp.ensemble(problem, solution, samples).to_dataframe()):
        assert table["opens"].tolist() == pytest.approx([6, 5])
        assert table["objective"].tolist() == pytest.approx([14, 6.5], rel=1e-5)


def test_impossible_pulses_fail_and_the_stated_values_need_not_run():
    model = ocp.Model()
    y, (growth, day, share) = model.state("y", 1), model.parameters(growth=1, day=5, share=0)
    model.ode(y, growth * y**2)
    model.pulse(day, y, None, share)
    samples = [{"growth": 0.05} | row for row in ({}, {"share": 1.5}, {"day": 11}, {"day": -1})]
    table = ocp.evaluate(ocp.Problem(model, 10), None, samples, peak="y")
    assert table["status"].tolist() == ["ok", "failed", "failed", "failed"] and table["peak"][0] == pytest.approx(2)
    assert "a share of 1.5 at t = 5" in table["reason"][1]
