"""Different limits on how fast a control may fall and rise. Most problems track a target, with J = ∫ (u - target)²."""

import math
import pickle

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint, minimize

import ocp
from ocp.direct.multiple.nlp import Nlp
from tests.examples import by_age


def tracking(target, end=1.0, start=0.0, window=None, **limits):
    model = ocp.Model("tracking")
    x, u = model.state("x", 0), model.control("u", 0, 1, window=window)
    model.ode(x, u)
    problem = ocp.Problem(model, end, start=start)
    problem.minimize((u - target(model.t)) ** 2)
    if limits:
        problem.restrict("u", **limits)
    return problem


def checked(problem):
    solution = ocp.solve(problem, starts=2)
    check = ocp.crosscheck(problem, solution, time_limit=0.05)
    assert check.ok, check
    return solution


def bump(t):
    return (t >= 2) * (t < 4)


@pytest.mark.parametrize(
    ("target", "limits", "objective", "ends"),
    [
        (lambda t: t, {"max_rate": (0, 0)}, 1 / 12, [0.5, 0.5]),
        (lambda t: t, {"max_rate": (0, 0), "initial": 0}, 1 / 3, [0, 0]),
        (lambda t: t, {"max_rate": (None, 0)}, 1 / 12, [0.5, 0.5]),
        (lambda t: t, {"max_rate": (2, 0.5)}, 1 / 48, [0.25, 0.75]),
        (lambda t: 1 - t, {"max_rate": (0.5, 0)}, 1 / 48, [0.75, 0.25]),
        (lambda t: 1 - t, {"max_rate": (0.5, math.inf), "initial": 0}, 1 / 48, [0.75, 0.25]),
        (lambda t: 1 - t, {"max_rate": (0, None), "initial": 0.75}, 7 / 48, [0.75, 0.75]),
    ],
)
def test_a_straight_target_is_followed_as_far_as_each_direction_allows(target, limits, objective, ends):
    solution = checked(tracking(target, **limits))
    assert solution.objective == pytest.approx(objective, rel=1e-5)
    assert solution.sample("u", [0, 1]) == pytest.approx(ends, abs=2e-3)
    assert not solution.notes


def test_a_jump_inside_the_horizon_is_a_short_ramp():
    # It jumps to 1 at t = 1/2 and stays. A ramp of width w about that time costs w²/12 more.
    problem = tracking(lambda t: 0, max_rate=(0, None))
    problem.minimize(1 + (1 - 2 * problem.model.t) * problem.model["u"])
    solution = checked(problem)
    assert solution.objective == pytest.approx(0.75, rel=2e-6)
    assert solution.sample("u", [0.49, 0.51]) == pytest.approx([0, 1], abs=1e-3)
    assert "steep ramp" in solution.notes[0]


@pytest.mark.slow
def test_it_jumps_at_the_end_of_a_window_only_in_the_free_direction():
    # Each is 1 for one unit of time, and on a ramp for the other, which costs 1/3.
    eased, imposed = (tracking(lambda t: 1, 4, window=(1, 3), max_rate=pair) for pair in ((1, None), (None, 1)))
    for problem, values in ((eased, [0, 1, 0.5, 0]), (imposed, [0, 0.01, 1, 0])):
        solution = checked(problem)
        assert solution.objective == pytest.approx(2 + 1 / 3, rel=1e-5)
        assert solution.sample("u", [0.99, 1.01, 2.5, 3.01]) == pytest.approx(values, abs=2e-3)


def best_steps(edges, fall, rise, closed):
    """Return the least J of steps between `edges` that track `bump`, from and to 0 if the ends are `closed`."""
    widths, high = np.diff(edges), np.diff(np.clip(edges, 2, 4))
    changes = np.diff(np.eye(len(widths) + 2)[:, 1:-1] if closed else np.eye(len(widths)), axis=0)
    return minimize(
        lambda u: high @ (u - 1) ** 2 + (widths - high) @ u**2,
        np.zeros(len(widths)),
        method="SLSQP",
        bounds=[(0, 1)] * len(widths),
        constraints=LinearConstraint(changes, -fall, rise),
        tol=1e-12,
    ).fun


@pytest.mark.parametrize(
    ("pair", "start", "window", "edges"),
    [
        ((0.2, 0.5), 0, None, [0, 1, 2, 3, 4, 5, 6]),
        ((0.2, math.inf), 0.5, None, [0.5, 1, 2, 3, 4, 5, 6]),
        ((math.inf, 0), 0, None, [0, 1, 2, 3, 4, 5, 6]),
        ((0.2, 0.5), 0, (0.5, 4.5), [1, 2, 3, 4]),  # a hold that the window cuts stays at the baseline
        ((0.3, 0.3), 0, (1, 4), [1, 2, 3, 4]),
    ],
)
def test_held_steps_match_a_quadratic_programme(pair, start, window, edges):
    solution = checked(tracking(bump, 6, start, window, max_rate=pair, hold=1))
    assert solution.objective == pytest.approx(best_steps(edges, *pair, bool(window)), rel=1e-5)


@pytest.mark.parametrize("end", [1.25, ocp.Free(1.25, 1.5)])
def test_a_held_control_keeps_its_bounds_in_a_last_hold_that_is_cut_short(end):
    solution = ocp.solve(tracking(lambda t: 1 - 2 * (t >= 1), end, max_rate=(4, 1), hold=1), starts=2)
    assert solution.objective == pytest.approx(0.25, rel=1e-5)


@pytest.mark.parametrize(
    ("limits", "objective"),
    [
        ({"max_rate": (0.5, 1), "hold": 1}, 0.25),  # 0, 0, 1, 1, 0.5, 0
        ({"max_rate": (None, 0), "hold": 1}, 1),  # 0.5 until t = 4
        ({"max_rate": (0, None)}, 1),  # 0.5 from t = 2
    ],
)
@pytest.mark.slow
def test_levels_keep_to_each_direction(limits, objective):
    assert checked(tracking(bump, 6, levels=[0, 0.5, 1], **limits)).objective == pytest.approx(objective, rel=1e-5)


def test_scenarios_share_a_control_that_may_only_fall():
    problem = tracking(lambda t: 0, max_rate=(1, 0))
    problem.minimize((problem.model["u"] - problem.model.parameter("slope", 1) * problem.model.t) ** 2)
    solution = checked(pickle.loads(pickle.dumps(problem.with_scenarios(ocp.grid(slope=[0.5, 1])))))
    assert solution.objective == pytest.approx((0.25 + 1) / 6 - 0.375**2, rel=1e-5)


def test_the_check_tells_the_directions_apart():
    falling = ocp.solve(tracking(lambda t: 1 - t, max_rate=(0.5, 0)), starts=2)
    check = ocp.crosscheck(tracking(lambda t: 1 - t, max_rate=(0, 0.5)), falling, time_limit=0.05)
    assert check.findings["restrictions and windows"].value > 1e-4


@pytest.mark.parametrize(
    ("target", "pair", "objective"), [(lambda t: t, (None, 0), 1 / 12), (lambda t: 1 - t, (0.5, None), 1 / 48)]
)
def test_the_closed_loop_carries_the_limits_over(target, pair, objective):
    assert ocp.mpc(tracking(target, max_rate=pair), 0.5, starts=2).objective == pytest.approx(objective, rel=1e-4)


@pytest.mark.parametrize(
    ("pair", "left", "objective"), [((1, 0), 0.125, 19 / 24), ((0, 1), 0.5, 0.25), ((None, 1), 0, 1)]
)
def test_a_budget_that_leaves_one_policy_winds_down_at_the_rate_of_fall(pair, left, objective):
    problem = tracking(lambda t: 1, 2, max_rate=pair)
    problem.integral_constraint(problem.model["u"], upper=1, name="budget")
    plan = ocp.replan(problem, 1, {"x": 0}, spent={"budget": 1 - left}, current={"u": 0.5}, starts=2)
    assert plan.objective == pytest.approx(objective, rel=1e-6)
    assert "wind down" in plan.notes[0]


def test_the_limits_are_put_into_words():
    problem = by_age()
    problem.restrict("v", max_rate=(0.1, 0))
    assert "v: falls at a rate of at most 0.1; never rises" in repr(problem)
    assert "it stays level where the costate is negative" in str(ocp.pontryagin(problem))
    problem.restrict("v[65+]", max_rate=(0, None))
    problem.restrict("v[0-19]", max_rate=(math.inf, 0.2))
    assert "v[65+]: stays constant" in repr(problem)
    assert "v[0-19]: rises at a rate of at most 0.2\n" in repr(problem)
    assert "never" in problem._repr_latex_()
    assert repr(tracking(ca.sin, max_rate=(2, 2))) == repr(tracking(ca.sin, max_rate=2))


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ({"max_rate": 0}, r"give \(0, 0\)"),
        ({"max_rate": (-1, 1)}, "fall .* is a magnitude"),
        ({"max_rate": (1, math.nan)}, "rise .* must be finite"),
        ({"max_rate": (True, 1)}, "must be a number"),
        ({"max_rate": (1, 2, 3)}, r"tuple \(fall, rise\)"),
        ({"max_rate": pd.Series([1, 2])}, r"tuple \(fall, rise\)"),
        ({"max_rate": (None, math.inf)}, "neither direction"),
        ({"max_rate": (1, 0), "levels": [0, 1]}, "needs a hold"),
        ({"max_rate": (0, 1), "initial": 0.5, "window": (0, 0.5)}, "forbids it to fall"),
        ({"max_rate": (0.5, 1), "initial": 0.5, "window": (0, 0.5)}, "fall by at most 0.25"),
        ({"max_rate": (1, 0), "window": (0.5, 2)}, "never leave its baseline"),
        ({"max_rate": (0, 1), "window": (0, 0.5)}, "never leave its baseline"),
    ],
)
def test_bad_or_impossible_limits_are_named(limits, words):
    with pytest.raises(ocp.ModelError, match=words):
        ocp.solve(tracking(ca.sin, **limits))


def test_a_list_for_two_groups_is_not_taken_for_a_pair():
    model = ocp.Model()
    model.control("u", [0, 0], [1, 1])
    with pytest.raises(ocp.ModelError, match="differ by group"):
        ocp.Problem(model, 1).restrict("u", max_rate=[0.1, 0.2])


def test_a_held_control_that_rests_on_its_bound_is_not_bounded_at_every_check(monkeypatch):
    # Such rows are degenerate. Their arbitrary multipliers drove refinement on, until IPOPT's factorisation stalled.
    solve, inequalities = Nlp.solve, []

    def counting(self, options, start, multipliers, bounds, row_bounds, newton_bounds):
        inequalities.append(np.count_nonzero(row_bounds[0] < row_bounds[1]))
        return solve(self, options, start, multipliers, bounds, row_bounds, newton_bounds)

    monkeypatch.setattr(Nlp, "solve", counting)
    problem = tracking(lambda t: t - 2, end=4, max_rate=2, hold=1, initial=0)
    solution = ocp.solve(problem, starts=1, intervals=40)
    # It takes 0, 0, 1/2 and 1: the target's means, within the bounds.
    assert solution.objective == pytest.approx(4 / 12 + 1.5**2 + 0.5**2 + 0.5**2, rel=1e-6)
    assert set(inequalities) == {3}  # one for each hold in which it can move
