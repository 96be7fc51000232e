"""Decided values, against grids that SciPy simulates."""

import math
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize_scalar

import ocp
from ocp.direct.features.decided_values import DecidingAttempt
from ocp.simulation.verification import AttemptError
from ocp.solving.box_search import BoxSearch

pytestmark = pytest.mark.slow


def dips(floor=None):
    """J is 1 less a wide dip of depth 0.5 at 20, and a narrow one of depth 0.8 at 83."""
    model = ocp.Model("dips")
    x, at = model.state("x", 0), model.parameter("at", 20)
    model.ode(x, 1 - 0.5 * ca.exp(-(((at - 20) / 10) ** 2)) - 0.8 * ca.exp(-(((at - 83) / 0.5) ** 2)))
    problem = ocp.Problem(model, 1)
    problem.minimize(terminal=x)
    problem.decide(at, 0, 100)
    if floor:
        problem.terminal_constraint(x, lower=floor, name="floor")
    return problem


def lockdown_peak(beta, start):
    y, top = [0.999, 0.001], 0.001
    for first, last, factor in ((0, start, 1), (start, start + 21, 0.3), (start + 21, 200, 1)):

        def rates(t, y, rate=beta * factor):
            return -rate * y[0] * y[1], rate * y[0] * y[1] - 0.2 * y[1]

        run = solve_ivp(rates, (first, last), y, "DOP853", rtol=1e-9, atol=1e-13, events=lambda t, y: rates(t, y)[1])
        y = run.y[:, -1]
        top = max(top, y[1], *(state[1] for state in run.y_events[0]))
    return top


def test_a_narrow_basin_is_found():
    solution = ocp.solve(dips())
    assert (solution.objective, solution.values["at"]) == pytest.approx((0.2, 83), rel=1e-5)
    assert solution.optimiser == "ipopt" and not solution.notes


def test_a_lockdown_against_the_peak_under_cvar():
    model = ocp.Model("lockdown")
    S, I = model.compartments(S=0.999, I=0.001)
    beta, start = model.parameters(beta=0.5, start=150)
    model.infection(S, I, beta * (1 - 0.7 * (model.t >= start) * (model.t < start + 21)) * S * I)
    model.flow(I, None, 0.2 * I)
    problem = ocp.Problem(model, 200)
    problem.minimize(peak=I)
    problem.decide(start, 1, 170)
    solution = ocp.solve(problem.with_scenarios(ocp.grid(beta=[0.4, 0.5, 0.6]), risk=0.5))

    def cvar(start):
        return np.sort([lockdown_peak(beta, start) for beta in (0.4, 0.5, 0.6)]) @ [0, 1 / 3, 2 / 3]

    best = min(range(2, 50, 3), key=cvar)
    expected = minimize_scalar(cvar, bounds=(best - 3, best + 3), options={"xatol": 1e-6})
    assert solution.objective == pytest.approx(expected.fun, rel=2e-6)


def test_the_day_of_a_yearly_round_is_judged_on_its_orbit():
    model = ocp.Model("yearly")
    x, day = model.state("x", 0.1), model.parameter("day", 0.5)
    model.ode(x, 1 - x)
    model.pulse(day, x, None, 0.6)
    problem = ocp.Problem(model, 1)
    problem.minimize(x * (1 + ca.cos(2 * np.pi * model.t) + 0.8 * ca.sin(4 * np.pi * model.t)))
    problem.periodic(x)
    problem.decide(day, 0.01, 0.99)
    after, since = 0.4 * (1 - 1 / np.e) / (1 - 0.4 / np.e), (np.arange(4000) + 0.5) / 4000
    angles = 2 * np.pi * (np.linspace(0.01, 0.99, 3000)[:, None] + since)
    costs = ((1 - (1 - after) * np.exp(-since)) * (1 + np.cos(angles) + 0.8 * np.sin(2 * angles))).mean(axis=1)
    assert ocp.solve(problem).objective == pytest.approx(costs.min(), rel=2e-6)


def fails(self):
    raise AttemptError("optimiser", "the optimiser stopped", None)


@pytest.mark.parametrize("floor", [None, 0.3])
def test_the_best_point_is_returned_if_ipopt_fails(monkeypatch, floor, tmp_path):
    monkeypatch.setattr(DecidingAttempt, "solve_roughly", fails)
    with pytest.warns(ocp.AccuracyWarning, match="search by simulation.*the optimiser stopped"):
        solution = ocp.solve(dips(floor), tol=1e-6)
    solution.save(tmp_path / "point.json")
    for found in (solution, ocp.load(tmp_path / "point.json")):
        assert (found.optimiser, found.decided, dict(found.violations)) == ("search", ("at",), {})
        assert (floor or 0.2) - 1e-6 <= found.objective < (floor or 0.2) + 5e-3
        assert found.objective == pytest.approx(1 - 0.8 * np.exp(-4 * (found.values["at"] - 83) ** 2), rel=1e-7)


def test_the_best_point_is_returned_if_ipopt_ends_worse(monkeypatch):
    original = DecidingAttempt.__init__

    def in_the_wide_dip(self, form, method, recorder, candidate):
        original(self, replace(form, statics={0: (0, 50)}), method, recorder, candidate)

    monkeypatch.setattr(DecidingAttempt, "__init__", in_the_wide_dip)
    with pytest.warns(ocp.AccuracyWarning, match="J = 0.5, is worse"):
        solution = ocp.solve(dips())
    assert solution.optimiser == "search" and solution.objective == pytest.approx(0.2, abs=1e-3)


def test_a_guess_turns_the_search_of_the_box_off(monkeypatch):
    monkeypatch.setattr(BoxSearch, "__init__", None)
    assert ocp.solve(dips(), guess={"at": 25}).objective == pytest.approx(0.5)


def within_a_cap():
    """log(1 + x/10) rises at the rate (1 - 2u)/10, so only the total time at u = 1 matters at the end."""
    model = ocp.Model("cap")
    x, u = model.state("x", 0), model.control("u", 0, 1)
    model.ode(x, (1 - 2 * u) * (1 + x / 10))
    problem = ocp.Problem(model, 10)
    problem.minimize(u)
    problem.path_constraint(x, upper=3)
    problem.restrict(u, levels=[0, 1], max_switches=2)
    return problem


def test_switches_move_to_their_best_times_under_a_cap():
    shortest = brentq(lambda length: 10 * np.expm1((10 - 2 * length) / 10) - 3, 0, 10)
    solution = ocp.solve(within_a_cap())
    assert solution.objective == pytest.approx(shortest, rel=2e-6) and len(solution.notes) == 1


def test_switches_that_could_not_be_moved_leave_a_note_and_a_warning(monkeypatch):
    monkeypatch.setattr(DecidingAttempt, "solve_roughly", fails)
    with pytest.warns(ocp.AccuracyWarning, match="could not be moved.*the optimiser stopped"):
        solution = ocp.solve(within_a_cap())
    assert "coarse grid" in solution.notes[0] and not solution.violations


def test_the_schedule_lists_every_decided_time(tmp_path):
    model = ocp.Model("times")
    x, (start, opens, ramp, slope) = model.state("x", 0), model.parameters(start=11, opens=11, ramp=11, slope=0)
    t, u = model.t, model.control("u", 0, 1, window=(opens, opens + 50))
    model.ode(x, (t >= start) * (t < start + 2) + ca.tanh(t - ramp) + (1 - slope * t) + u)
    problem = ocp.Problem(model, 20, start=10)
    problem.minimize(u, (start - 13) ** 2 + (opens - 14) ** 2 + (ramp - 25) ** 2 + (slope - 0.08) ** 2 + 1)
    for name in ("start", "opens", "ramp", "slope"):
        problem.decide(name, 0, 30)
    ocp.solve(problem, starts=2).save(tmp_path / "times.json")
    rows = ocp.load(tmp_path / "times.json").schedule().query("note == 'a decided time'")
    assert rows["measure"].tolist() == ["start", "opens", "start + 2", "ramp"]
    assert rows["start"].tolist() == pytest.approx([13, 14, 15, 25], abs=2e-3)


def with_lockdowns(count, upper, horizon=100):
    model = ocp.Model("lockdowns")
    S, I = model.compartments(S=0.99, I=0.01)
    starts = [model.parameter(f"start_{number}", 0) for number in range(count)]
    locked = [(model.t >= start) * (model.t < start + 10) for start in starts]
    model.infection(S, I, 0.5 * math.prod(1 - 0.6 * item for item in locked) * S * I)
    model.flow(I, None, 0.2 * I)
    problem = ocp.Problem(model, horizon)
    for start in starts:
        problem.decide(start, 0, upper)
    return problem, I, sum(locked)


@pytest.mark.parametrize("upper", [None, 1e6])
def test_a_time_with_no_useful_bound_is_sought_near_the_horizon(upper):
    problem, I, locked = with_lockdowns(1, upper)
    problem.minimize(I + locked)  # too dear, so it had best not happen
    solution = ocp.solve(problem)
    assert solution.objective == pytest.approx(4.470510884, rel=1e-6)  # SciPy's, with no lockdown
    assert 100 <= solution.values["start_0"] < 200


def test_all_of_several_like_events_are_put_to_use():
    problem, I, _ = with_lockdowns(4, 200, 200)
    problem.minimize(peak=I)
    assert ocp.solve(problem).objective < 0.04953  # SciPy gives that for days 5.67, 16.77, 29.26 and 44.35


def test_later_plans_list_the_decided_times():
    problem, I, _ = with_lockdowns(1, 60)
    problem.minimize(peak=I)
    loop = ocp.mpc(problem, 50)
    later = ocp.replan(problem, 2, {"S": 0.97, "I": 0.02}, previous=loop)
    start = loop.values["start_0"]
    assert loop.schedule()["start"].tolist() == later.schedule()["start"].tolist() == [start, start + 10]
