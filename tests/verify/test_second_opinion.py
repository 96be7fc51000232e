"""Each kind of policy gets a second method, and fails only if a better one is shown."""

from dataclasses import replace
from functools import cache
from itertools import product

import casadi as ca
import numpy as np
import pytest

import ocp
from ocp.canonical.lowering import to_canonical
from ocp.solving.levels import search_near
from ocp.verify import enumeration, second_opinion
from problems import zika
from tests.examples import capped, distancing, scalar, solved
from tests.solving.test_box_search import dips, within_a_cap

TARGETS = np.array([0.1, 0.9, 0.8, 0.4, 0.6, 0.05])


def on_levels(**rules):
    """Track a step function with levels: J is the sum of the squared misses, plus 1."""
    model = ocp.Model("levels")
    x, u = model.state("x", 1), model.control("u", 0, 1)
    model.ode(x, (u - model.stepwise("target", range(1, 6), TARGETS)) ** 2)
    problem = ocp.Problem(model, 6)
    problem.minimize(terminal=x)
    problem.restrict(u, levels=[0, 0.5, 1], hold=1, **rules)
    return problem


def simulated_as_solved(problem, policy):
    """Return a policy as if a solve had returned it, so that no new solve is set against it."""
    stats = {"tol": 1e-6, "seconds": 20}
    return replace(ocp.simulate(problem, policy), method="shooting", stats=stats, record=solved("zika").record)


@pytest.mark.parametrize(
    ("build", "method"),
    [
        (dips, "differential evolution"),
        (within_a_cap, "differential evolution"),
        (lambda: on_levels(max_switches=2), "enumeration"),
        (lambda: (problem := capped()).restrict("u", hold=10) or problem, "collocation"),
    ],
)
@pytest.mark.slow
def test_the_second_method_is_named(build, method):
    check = ocp.crosscheck(build(), time_limit=60)
    assert (check.verdict, check.second_method) == ("passed", method)
    assert f"second method: {method}" in str(check) and check.objective_gap < 2e-4


def test_enumeration_counts_every_policy_that_keeps_to_the_rules():
    policies = [np.array(levels) for levels in product([0, 0.5, 1], repeat=6) if np.count_nonzero(np.diff(levels)) <= 2]
    check = ocp.crosscheck(on_levels(max_switches=2), time_limit=60)
    assert check.other.objective == pytest.approx(1 + min(((levels - TARGETS) ** 2).sum() for levels in policies))
    assert f"among all {len(policies)} policies" in check.notes[0]


def test_the_neighbours_are_every_change_of_one_or_two_periods_and_every_shift():
    problem = on_levels()
    solution = ocp.simulate(problem, {"u": lambda t: 1.0 * (1 <= t < 4)})
    found = enumeration._neighbours(search_near(to_canonical(problem), solution), solution.control_series.curve)
    found, own = set(map(tuple, np.vstack(list(found)).tolist())), (0, 2, 2, 2, 0, 0)
    near = {policy for policy in product(range(3), repeat=6) if np.count_nonzero(np.subtract(policy, own)) <= 2}
    assert near | {(0, 0, 0, 2, 2, 2), (0, 1, 1, 1, 0, 0), (0, 1, 1, 1, 2, 2)} <= found


def test_a_neighbourhood_alone_is_partial_and_can_refute(monkeypatch):
    monkeypatch.setattr(enumeration, "MOST_WORK", 0)
    check = ocp.crosscheck(on_levels(), time_limit=60)
    assert (check.verdict, check.second_method) == ("partial", None) and "a local optimum" in check.notes[0]
    worse = ocp.crosscheck(
        on_levels(), simulated_as_solved(on_levels(), {"u": lambda t: [0, 1, 0.5, 0.5, 0.5, 0][min(int(t), 5)]})
    )
    assert worse.verdict == "failed" and worse.other.objective == pytest.approx(check.solution.objective)


def test_a_saved_local_optimum_is_failed_with_the_better_day(tmp_path):
    ocp.solve(dips(), guess={"at": 25}).save(tmp_path / "local.json")
    check = ocp.crosscheck(dips(), ocp.load(tmp_path / "local.json"), time_limit=60)
    assert check.verdict == "failed" and check.other.values["at"] == pytest.approx(83, abs=0.1)
    assert ocp.simulate(dips(), check.other).objective == pytest.approx(check.other.objective)


def test_a_simulation_is_judged_at_the_values_that_it_ran_with():
    check = ocp.crosscheck(dips(), ocp.simulate(dips().with_values(at=83.025)))
    assert [name for name, finding in check.findings.items() if not finding.passed] == [
        "objective no worse than the direct solution's"
    ]
    assert check.other.objective == pytest.approx(0.2)


@cache
def held():
    return ocp.solve(distancing(), hold=10)


def test_a_residual_that_is_worth_nothing_fails_nothing(monkeypatch):
    monkeypatch.setattr("ocp.verify.residuals.Residuals.averaged_stationarity", lambda self: 0.5)
    check = ocp.crosscheck(distancing(), held(), time_limit=60)
    assert check.verdict == "passed"
    assert check.skipped["dH/du averaged over each hold"].startswith("inconclusive")


def test_a_residual_that_is_worth_something_is_shown_by_a_better_policy():
    steps = {"u": lambda t: 0.9 * held().sample("u", t)}
    worse = replace(simulated_as_solved(distancing(), steps), hold=10)
    check = ocp.crosscheck(distancing(), worse, time_limit=1e-9)
    assert not check.findings["dH/du averaged over each hold"].passed
    assert check.other.objective == pytest.approx(held().objective, rel=2e-6)


@pytest.mark.parametrize("problem", [zika.problem, capped])
@pytest.mark.slow
def test_wrong_costates_fail_though_the_policy_is_right(problem):
    solution = solved("zika") if problem is zika.problem else ocp.solve(problem())
    wrong = replace(solution.costate_series, curve=solution.costate_series.curve.scaled(-1))
    check = ocp.crosscheck(problem(), replace(solution, costate_series=wrong), time_limit=1e-9)
    assert not check.findings["costate equations"].passed


def test_a_sweep_that_does_not_converge_quickly_makes_way(monkeypatch):
    monkeypatch.setattr(second_opinion, "MOST_SWEEPS", 50)
    check = ocp.crosscheck(capped(), time_limit=60)
    assert "after 50 sweeps" in check.skipped["sweep"] and check.second_method == "collocation"


@pytest.mark.parametrize("hold", [None, 10])
def test_an_optimum_of_nothing_is_not_failed_for_its_rounding(hold):
    problem = distancing()
    problem.minimize(terminal=(problem.model["S"] - 0.5) ** 2)
    assert ocp.crosscheck(problem, ocp.solve(problem, hold=hold), time_limit=60).verdict == "passed"


def test_a_local_optimum_from_a_guess_fails_though_the_sweep_reaches_it_too():
    problem, x, u = scalar(lambda x, u: u, horizon=2.0, initial=0.0, lower=-2, upper=2)
    problem.minimize(0.1 * u**2 + (x**2 - 1) ** 2 + 0.02 * x + 1)
    check = ocp.crosscheck(problem, ocp.solve(problem, guess={"u": 0.5}))
    assert check.verdict == "failed" and check.other["x"][-1] < 0


@pytest.mark.slow
def test_levels_in_too_few_blocks_do_not_pass():
    def blocks(most):
        problem, _, u = scalar(lambda x, u: u, horizon=30.0, lower=0, upper=1)
        problem.minimize(u * (1 + 0.9 * ca.cos(np.pi * problem.model.t / 5)))
        problem.integral_constraint(u, lower=7)
        problem.restrict(u, levels=[0, 1], max_switches=most)
        return problem

    worse = ocp.solve(blocks(4))
    check = ocp.crosscheck(blocks(6), replace(worse, stats=dict(worse.stats) | {"seconds": 20}))
    assert check.verdict == "failed"
    assert check.other.objective == pytest.approx(7 - 27 / np.pi * np.sin(0.7 * np.pi / 3), rel=1e-5)


def test_the_neighbours_of_daily_levels_come_in_chunks():
    problem = distancing()
    problem.restrict("u", levels=np.linspace(0, 0.5, 5), hold=1)
    solution = ocp.simulate(problem, {"u": 0.25})
    search = search_near(to_canonical(problem), solution)
    assert enumeration._all_policies(search.slots, 10_000) is None
    assert len(next(enumeration._neighbours(search, solution.control_series.curve))) < 2 * enumeration.CHUNK


def test_a_check_without_controls_plots_the_states():
    assert [axes.get_ylabel() for axes in ocp.crosscheck(dips(), time_limit=1e-9).plot().axes] == ["x"]


def test_an_unfinished_solve_that_breaks_a_limit_on_a_rate_refutes_nothing(monkeypatch):
    model = ocp.Model("tracking")
    x, u = model.state("x", 0), model.control("u", 0, 1)
    model.ode(x, u)
    problem = ocp.Problem(model, 2)
    problem.minimize((u - 1) ** 2)
    too_fast = ocp.simulate(problem, {"u": lambda t: min(10 * t, 1)})
    problem.restrict("u", max_rate=1, initial=0)
    solution = ocp.solve(problem)
    assert too_fast.objective < solution.objective == pytest.approx(1 / 3, rel=1e-5)

    def unfinished(*_):
        error = ocp.SolveError("the time ran out.")
        error.solution = too_fast
        raise error

    monkeypatch.setattr("ocp.verify.second_opinion.solved_with", unfinished)
    assert ocp.crosscheck(problem, solution).verdict == "partial"
