import pickle
from functools import cache
from itertools import product
from pathlib import Path

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import ocp
from tests.examples import by_age, capped, distancing, scalar, sir, vaccination


def lowest_peak(kind):
    """The SIR model of Morris et al. 2021, with a control throughout, one in a window, or a constant in a window."""
    model = ocp.Model("peak", time_unit="days")
    S, I = model.compartments(S=1 - 1e-6, I=1e-6)
    start, level = model.parameters(start=50, level=0)
    if kind == "constant":
        u = level * (model.t >= start) * (model.t < start + 28)
    else:
        u = model.control("u", 0, 1, window=(start, start + 28) if kind == "window" else None)
    model.infection(S, I, (1 - u) * 3 / 14 * S * I)
    model.flow(I, None, I / 14)
    problem = ocp.Problem(model, 400)
    problem.minimize(peak=I)
    if kind == "budget":
        problem.integral_constraint(u, upper=28, name="days")
    else:
        problem.decide(start, 0, 300)
    if kind == "constant":
        problem.decide(level, 0, 1)
    return problem


def rounds():
    model = ocp.Model("rounds", time_unit="days")
    S, I = model.compartments(S=0.99, I=0.01)
    beta, last = model.parameters(beta=0.5, last=25)
    model.infection(S, I, beta * S * I)
    model.flow(I, None, 0.25 * I)
    shares = model.parameter("p", np.zeros(3))
    for day, share in zip((5, 15, last), shares.nonzeros(), strict=True):
        model.pulse(day, S, None, share)
    problem = ocp.Problem(model, 100)
    problem.minimize(I, terminal=10 * ca.sumsqr(shares))
    problem.decide("p", 0, 1)
    return problem


@cache
def solved_rounds():
    return ocp.solve(rounds())


def restricted(problem, control="u", **limits):
    problem.restrict(control, **limits)
    return problem


def checked(problem, **options):
    solution = ocp.solve(problem, **options)
    check = ocp.crosscheck(problem, solution, time_limit=0.5)
    assert check.ok, check
    return solution


@pytest.mark.slow
def test_the_least_peak_on_a_budget_is_molina_and_rapaports():
    # With Q days of control, the peak is that without any, divided by 1 + Q beta S_h.
    uncontrolled = 1 - (1 + np.log(3 * (1 - 1e-6))) / 3
    solution = checked(lowest_peak("budget"))
    assert solution.objective == solution.peak == pytest.approx(uncontrolled / 3, rel=1e-5)
    assert solution.baseline.peak == pytest.approx(uncontrolled, rel=1e-7)
    assert solution.multiplier("days") == pytest.approx(-uncontrolled / 14 / 9, rel=1e-3)


@pytest.mark.parametrize(
    ("kind", "peak", "values"),
    [("window", 0.1383064, {"start": 85.585}), ("constant", 0.1497203, {"start": 86.436, "level": 0.60877})],
)
@pytest.mark.slow
def test_the_best_start_day_is_that_of_morris(kind, peak, values):
    solution = checked(problem := lowest_peak(kind))
    assert solution.objective == pytest.approx(peak, rel=1e-5)
    assert {name: solution.values[name] for name in solution.decided} == pytest.approx(
        values, rel=1e-3
    )  # about the root of J's tolerance
    assert ocp.simulate(problem, solution).objective == pytest.approx(solution.objective, rel=1e-7)


@pytest.mark.slow
def test_of_the_policies_with_the_least_peak_the_one_with_least_effort_is_returned():
    # The peak is the initial value. Holding I there takes u = 1 - gamma/(beta S), while S falls by gamma I a day.
    problem = distancing(0.4)
    problem.minimize(peak=problem.model["I"])
    solution, times = checked(problem), np.linspace(5, 95, 19)
    assert solution.sample("u", times) == pytest.approx(1 - 0.25 / 0.4 / (0.99 - 0.0025 * times), abs=5e-3)


@pytest.mark.slow
def test_the_peak_of_a_vector_is_its_largest_element():
    problem = by_age()
    problem.minimize(peak=problem.model["I"])
    solution = checked(problem)
    assert solution.peak == pytest.approx(solution["I"].max(), rel=1e-4)


def test_a_decided_initial_value_meets_its_transversality_condition():
    problem, x, u = scalar(lambda x, u: u)
    problem.minimize(u**2 + (x - problem.model.t) ** 2)
    problem.decide(x, -5, 5)
    assert checked(problem).values["x"] == pytest.approx(np.tanh(0.5), abs=1e-4)


def test_a_decided_switch_with_a_free_horizon_is_the_bang_bang_one():
    model = ocp.Model()
    x, v, switch = model.state("x", 0), model.state("v", 0), model.parameter("switch", 0.5)
    model.ode(x, v)
    model.ode(v, ca.if_else(model.t < switch, 1, -1))
    problem = ocp.Problem(model, ocp.Free(0.5, 5))
    problem.minimize(1)
    problem.terminal_constraint(x, 1, 1)
    problem.terminal_constraint(v, 0, 0)
    problem.decide(switch, 0, 3)
    solution = checked(problem)
    assert (solution.objective, solution.values["switch"]) == pytest.approx((2, 1))


def test_a_decided_time_passes_other_events():
    model = ocp.Model()
    x, start = model.state("x", 0), model.parameter("start", 1)
    corners = np.linspace(0, 10, 201)
    model.ode(x, model.input("price", corners, np.abs(corners - 6)) * (model.t > start) * (model.t < start + 1.33))
    problem = ocp.Problem(model, 10)
    problem.minimize(terminal=x)
    problem.decide(start, 0, 12 - 4)
    assert ocp.solve(problem, guess={"start": 3}).values["start"] == pytest.approx(6 - 0.665, abs=1e-3)


def test_a_limit_on_the_rate():
    solution = checked(restricted(distancing(), initial=0, max_rate=0.01))
    assert solution.objective == pytest.approx(22.97279, rel=1e-5)
    assert solution.sample("u", [0, 10]) == pytest.approx([0, 0.1], abs=1e-6)
    assert solution.control_names == ("u",)


def test_a_held_control_steps_by_its_rate_times_its_hold():
    levels = checked(restricted(distancing(), initial=0, max_rate=0.01, hold=7)).schedule()
    assert levels["start"][:3].tolist() == [0, 7, 14]
    assert levels["level"][:3].tolist() == pytest.approx([0, 0.07, 0.14], abs=1e-6)


def test_a_hold_applies_to_its_own_control_alone():
    problem = vaccination().with_interventions(ocp.Reduction("u", of="infection", efficacy=0.5, weight=100))
    solution = checked(restricted(problem, hold=14, initial=0.25))
    assert solution.sample("u", [0, 13.9]).tolist() == [0.25, 0.25]
    assert (
        np.ptp(solution.sample("u", np.linspace(14, 27.9))) == 0 < np.ptp(solution.sample("v", np.linspace(14, 27.9)))
    )


@pytest.mark.slow
def test_weekly_levels_are_the_best_of_all():
    solution = checked(restricted(distancing(horizon=70, linear=True), levels=[0, 0.25, 0.5], hold=7))
    assert solution.objective == pytest.approx(14.26277, rel=1e-6)
    assert set(solution["u"]) <= {0, 0.25, 0.5}
    assert solution.relaxed.objective < solution.objective
    assert solution.schedule("2026-03-02")["start"].dt.day_name().unique().tolist() == ["Monday"]


def test_levels_under_a_cap_match_an_enumeration():
    problem = restricted(capped(60).with_horizon(60), levels=[0, 0.5], hold=12)

    def cost(levels):
        def rates(t, y):
            infection = 0.5 * (1 - 0.8 * levels[min(int(t // 12), 4)]) * y[0] * y[1] / 1000
            return [-infection, infection - 0.25 * y[1]]

        peak = solve_ivp(rates, (0, 60), [990, 10], max_step=1).y[1].max()
        return 6 * np.sum(np.square(levels)) if peak <= 60 else np.inf

    assert checked(problem).objective == pytest.approx(min(map(cost, product([0, 0.5], repeat=5))))


@pytest.mark.slow
def test_two_switches_in_the_fishing_problem_are_those_of_mintoc():
    model = ocp.Model("fishing")
    x, y, u = model.state("x", 0.5), model.state("y", 0.7), model.control("u", 0, 1)
    model.ode(x, x - x * y - 0.4 * x * u)
    model.ode(y, -y + x * y - 0.2 * y * u)
    problem = ocp.Problem(model, 12)
    problem.minimize((x - 1) ** 2 + (y - 1) ** 2)
    solution = checked(restricted(problem, levels=[0, 1], max_switches=2))
    assert solution.objective == pytest.approx(1.38276, rel=1e-5)
    assert solution.switching_times("u") == pytest.approx([2.612, 4.341], abs=2e-3)


@pytest.mark.slow
def test_each_level_lasts_its_least_duration():
    table = checked(restricted(capped(), levels=[0, 0.3, 0.6], min_duration=10)).schedule()
    assert (table["end"] - table["start"]).min() >= 10
    assert set(table["level"]) <= {0, 0.3, 0.6}


def test_levels_that_cannot_meet_a_budget_and_a_cap_are_refused():
    problem = restricted(capped(), levels=[0, 1], hold=50)
    problem.integral_constraint(problem.model["u"], upper=45)
    with pytest.raises(ocp.SolveError, match="No policy on the levels"):
        ocp.solve(problem)


def test_shares_on_given_days():
    solution = solved_rounds()
    assert solution.objective == pytest.approx(2.392744, rel=1e-6)
    assert solution.schedule()["level"].tolist() == pytest.approx([0.24321, 0.10513, 0.03706], abs=2e-5)
    assert solution.baseline.pulses[0][2] == 0
    check = ocp.crosscheck(rounds(), solution)
    assert check.ok
    assert {"stationarity in the decided values", "costate equations"} <= set(check.findings)


def test_the_cross_check_fails_decisions_that_suit_another_problem():
    other = rounds()
    other.minimize(other.model["I"], terminal=5 * ca.sumsqr(other.model["p"]))
    assert not ocp.crosscheck(other, solved_rounds()).findings["stationarity in the decided values"].passed


@pytest.mark.parametrize(("name", "value"), [("beta", 0.5), ("last", 25)])
def test_sensitivities_across_pulses_match_finite_differences(name, value):
    solver = ocp.Solver(rounds(), tol=1e-8)
    low, high = (solver.solve(**{name: value * factor}).objective for factor in (0.998, 1.002))
    assert solved_rounds().sensitivity()[name] == pytest.approx((high - low) / (0.004 * value), rel=2e-3)


@pytest.mark.slow
def test_periodic_pulses_have_a_closed_form():
    model = ocp.Model()
    S, share = model.state("S", 0.5, 0), model.parameter("share", 0.3)
    model.ode(S, 0.02 * (1 - S))
    model.pulse(1, S, None, share)
    problem = ocp.Problem(model, 2)
    problem.periodic(S)
    problem.decide(share, 0, 1)
    problem.minimize(terminal=share)
    problem.integral_constraint(S, upper=2 * 100.02 / 1800)
    kept = np.exp(-0.04)
    least = brentq(lambda p: 2 - p / (1 - (1 - p) * kept) * (1 - kept) / 0.02 - 2 * 100.02 / 1800, 0.01, 1)
    solution = checked(problem)
    assert solution.objective == pytest.approx(least, rel=1e-6)
    assert solution["S"][0] == pytest.approx(solution["S"][-1], rel=1e-6)


def test_a_closed_periodic_population_keeps_its_size():
    problem = vaccination()
    problem.model.flow("R", "S", 0.05 * problem.model["R"])
    problem.model.flow("S", "I", 1e-3 * problem.model["S"])
    problem.periodic()
    solution = checked(problem)
    assert sum(solution.values[name] for name in "SIR") == pytest.approx(1000)


def test_a_campaign_uses_its_stock_as_early_as_it_may():
    problem = sir().with_interventions(ocp.Campaign("c", "S", "R", [(0, 20), (20, 60)], coverage=(0, 0.3), stock=400))
    solution = checked(problem)
    assert [solution.values[f"c_{key}"] for key in ("day_1", "coverage_1", "day_2")] == pytest.approx(
        [0, 0.3, 20], abs=1e-4
    )
    assert solution["c_doses"][-1] == pytest.approx(400, rel=1e-5)
    more = ocp.solve(problem.with_values(c_stock=401)).objective - solution.objective
    assert solution.multiplier("c_stock") == pytest.approx(more, rel=5e-3)


def test_pulses_at_either_end_and_at_one_time_act_in_order():
    model = ocp.Model()
    A, B = model.compartments(A=1, B=0)
    for time, source, target in ((0, A, B), (0, B, None), (1, A, B)):
        model.pulse(time, source, target, 0.5)
    run = ocp.simulate(ocp.Problem(model, 1))
    assert run.sample("B", [0, 0.5, 1]) == pytest.approx([0.25, 0.25, 0.5])


@pytest.mark.parametrize("method", ["collocation", "single-shooting"])
def test_every_direct_method_takes_pulses_and_decisions(method):
    assert ocp.solve(rounds(), method).objective == pytest.approx(2.392744, rel=2e-6)


@pytest.mark.slow
def test_decisions_are_saved_pickled_scanned_and_reported(tmp_path):
    solution = solved_rounds()
    solution.save(tmp_path / "saved.json")
    for twin in (ocp.load(tmp_path / "saved.json"), ocp.load(Path(__file__).parents[1] / "results/solution-v3.json")):
        pd.testing.assert_frame_equal(twin.schedule(), solution.schedule(), rtol=1e-3)
        assert twin.decided == solution.decided
    assert ocp.crosscheck(pickle.loads(pickle.dumps(rounds())), twin).ok
    table = ocp.scan(rounds(), [{"beta": 0.5}], checkpoint=tmp_path / "scan.jsonl")
    assert table.loc[0, ["objective", "R0", "p[0]"]].tolist() == pytest.approx([2.392744, 2, 0.24321], rel=1e-3)
    page = ocp.write_report(rounds(), tmp_path).read_text(encoding="utf-8")
    assert "Schedule" in page
    assert "Added conditions" in page


def test_the_added_conditions_are_printed():
    assert "lambda_S(t-): at time 5 is lambda_S - p[0]*lambda_S just after" in str(ocp.pontryagin(rounds()))
    assert "start: H(t-) - H(t+)" in str(ocp.pontryagin(lowest_peak("window")))


@pytest.mark.parametrize(
    ("state", "words"),
    [
        (lambda p: p.restrict("u", levels=[0, 0.7]), "A level of 'u' is 0.7"),
        (lambda p: p.restrict("u", levels=[0, 0.5], initial=0.2), "none of its levels"),
        (lambda p: p.restrict("u", max_switches=2), "Give levels"),
        (lambda p: p.restrict("u", initial=0), "has no effect"),
        (lambda p: p.restrict("u", max_rate=-1), "must be positive"),
        (lambda p: p.model.pulse(101, "S", None, 0.1), "outside the horizon"),
        (lambda p: p.model.pulse(1, "S", None, 1.5), "share of the pulse"),
        (lambda p: p.model.pulse(1, "S", None, p.model["I"]), "only parameters"),
        (lambda p: (p.model.pulse(1, "S", None, p.model["beta"]), p.decide("beta", 0, 2)), "share of the pulse"),
        (lambda p: p.decide("u", 0, 1), "is a control"),
        (lambda p: p.decide("S", -1, 1), "initial value of 'S'"),
        (lambda p: (p.add_effort(ca.floor(p.model["beta"])), p.decide("beta", 0, 2)), "compared with time"),
    ],
)
def test_a_contradiction_is_named(state, words):
    problem = distancing()
    with pytest.raises(ocp.ModelError, match=words):
        state(problem)
        ocp.solve(problem)


@pytest.mark.parametrize("susceptible, infected", [(0.6, 1e-6), (0.99, 0.01)])
def test_the_periodic_policy_and_its_baseline_do_not_depend_on_the_stated_start(susceptible, infected):
    model = ocp.Model()
    S, I, R = model.compartments(S=susceptible, I=infected, R=1 - susceptible - infected)
    u = model.control("u", 0, 0.01)
    model.infection(S, I, 0.4 * S * I)
    for source, target, rate in ((I, R, 0.2), (R, S, 0.01), (S, R, u)):
        model.flow(source, target, rate * source)
    problem = ocp.Problem(model, 100)
    problem.periodic()
    problem.minimize(I + 1000 * u**2)
    solution = ocp.solve(problem)
    # At equilibrium S = 1/2 and I = (1 - 100 u) / 42, which is best at u = 1/840.
    assert solution.baseline.objective == pytest.approx(100 / 42, rel=1e-5)
    assert solution.objective == pytest.approx(100 * (1 / 42 - 1000 / 840**2), rel=1e-5)


@pytest.mark.slow
def test_a_control_that_starts_at_its_bound_and_waits_before_it_rises():
    objectives = []
    for initial in (0, None):  # it starts at 0 even if it need not
        problem = distancing(horizon=60)
        problem.restrict("u", max_rate=0.02, initial=initial)
        problem.integral_constraint(problem.model["u"], upper=6)
        objectives.append(ocp.solve(problem).objective)
    assert objectives[0] == pytest.approx(objectives[1], rel=2e-6)
