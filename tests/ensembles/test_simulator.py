"""The ensemble integrator, through `ocp.ensemble`, against closed forms and SciPy."""

from itertools import pairwise

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.special import erf

import ocp
from ocp.ensembles import simulator
from tests.examples import CONTACTS, SIZES, by_age, scalar


def by_scipy(rates, initial, edges, pulses=None):
    """Return a function of time for the solution of ``rates(t, y, middle of the phase)``."""
    y, parts = np.array(initial, dtype=float), []
    for start, end in pairwise(edges := np.unique(edges)):
        y = (pulses or {}).get(start, np.copy)(y)
        options = {"args": [(start + end) / 2], "rtol": 1e-11, "atol": 1e-100, "first_step": 1e-3 * (end - start)}
        run = solve_ivp(rates, (start, end), y, "DOP853", dense_output=True, **options)
        y = run.y[:, -1]
        parts.append(run.sol)

    def exact(times):
        phases = np.searchsorted(edges[1:-1], times, side="right")
        return np.array([part(np.clip(times, part.t_min, part.t_max)) for part in parts])[phases, :, range(len(phases))]

    return exact


def everything(start=0.0):
    """An SIR model with an input, a lockdown, a window and a pulse, whose times are all parameters."""
    model = ocp.Model("everything")
    beta, lock, opens, day, seed = model.parameters(beta=0.5, lock=20, opens=30, day=25, seed=10)
    S, I = model.compartments(S=1000 - seed, I=seed)
    season, u = model.input("season", [0, 40, 90], [1, 1.3, 0.8]), model.control("u", 0, 1, window=(opens, opens + 20))
    locked = (model.t >= lock) * (model.t < lock + 14)
    model.infection(S, I, beta * season * (1 - 0.6 * locked) * (1 - u) * S * I / 1000, name="new")
    model.flow(I, None, 0.2 * I)
    model.pulse(day, S, None, 0.3)
    problem = ocp.Problem(model, 90, start=start)
    problem.minimize(I, 2 * S, peak=5 * I)
    problem.add_effort(7 * u**2)
    return problem


def everything_by_scipy(row, start):
    def rates(t, y, middle):
        u = (0.2 + t / 200) * (row["opens"] < middle < row["opens"] + 20)
        factor = np.interp(t, [0, 40, 90], [1, 1.3, 0.8]) * (1 - 0.6 * (row["lock"] < middle < row["lock"] + 14))
        new = row["beta"] * factor * (1 - u) * y[0] * y[1] / 1000
        return -new, new - 0.2 * y[1], y[1] + 7 * u**2

    times = [start, 90, 40, row["lock"], row["lock"] + 14, row["opens"], row["opens"] + 20, row["day"]]
    pulses = {row["day"]: lambda y: y * [0.7, 1, 1]} if row["day"] >= start else {}
    edges = np.clip(times, start, 90)
    return by_scipy(rates, [1000 - row["seed"], row["seed"], 1e-9], edges, pulses), edges


@settings(max_examples=4)
@given(st.integers(0, 10**6), st.sampled_from([0.0, 12.0]), st.sampled_from([3, 150]))
@pytest.mark.slow
def test_members_with_times_of_their_own_agree_with_scipy(seed, start, count):
    ranges = {"beta": (0.3, 0.9), "lock": (0, 85), "opens": (0, 85), "day": (0, 89), "seed": (1, 50)}
    random = np.random.default_rng(seed)
    samples = pd.DataFrame({name: random.uniform(*ends, count) for name, ends in ranges.items()})
    samples.loc[0, ["lock", "opens", "day"]] = 40.0  # with the input's corner, and on a time that is kept
    found = ocp.ensemble(everything(start), {"u": lambda t: 0.2 + t / 200}, samples)
    table = found.to_dataframe()
    for number in range(2):
        exact, edges = everything_by_scipy(samples.iloc[number], start)
        np.testing.assert_allclose(np.stack([found["S"], found["I"]], -1)[number], exact(found.t)[:, :2], rtol=3e-6)
        peak, (S, _, cost) = exact(np.append(np.linspace(start, 90, 9001), edges))[:, 1].max(), exact([90])[0]
        assert table["peak"][number] == pytest.approx(5 * peak, rel=2e-6)
        assert table["objective"][number] == pytest.approx(cost + 2 * S + 5 * peak, rel=1e-6)


@pytest.mark.parametrize("kind", ["bump", "repeating"])
def test_times_that_have_no_formula_are_found_for_each_member(kind):
    model = ocp.Model()
    x, at, t = model.state("x", 1), model.parameter("at", 3), model.t
    model.ode(x, ca.exp(-(((t - at) / 0.01) ** 2)) if kind == "bump" else 1.0 * (ca.fmod(t, 25) < at / 1000))
    places = np.array([11.3, 47.9, 80.1])
    found = ocp.ensemble(ocp.Problem(model, 100), None, [{"at": place} for place in places], times=[100])
    gained = np.full(3, 0.01 * np.sqrt(np.pi) * erf(10)) if kind == "bump" else 4 * places / 1000
    assert found["x"][:, 0] == pytest.approx(1 + gained, rel=1e-6)


def test_a_state_that_falls_very_low_comes_back_in_time():
    model = ocp.Model()
    x, rate = model.state("x", 1), model.parameter("rate", 1)
    model.ode(x, rate * ca.if_else(model.t < 50, -1, 1) * x)
    found = ocp.ensemble(ocp.Problem(model, 100), None, ocp.grid(rate=[0.5, 2, 4]), times=[50, 100])
    np.testing.assert_allclose(found["x"], np.exp(np.outer([0.5, 2, 4], [-50, 0])), rtol=2e-6)


def test_a_state_that_grows_from_nothing_keeps_its_relative_accuracy():
    model = ocp.Model()
    _, I = model.state("S", 1e6), model.state("I", 0)
    model.ode(I, model.parameter("imports", 1e-30) + I)
    found = ocp.ensemble(ocp.Problem(model, 30), None, ocp.grid(imports=[1e-30, 1e-20]), times=[1, 30])
    np.testing.assert_allclose(found["I"], np.outer([1e-30, 1e-20], np.expm1([1, 30])), rtol=2e-6)


@pytest.mark.parametrize("count", [2, 120])
def test_groups_and_their_matrix_vary(count):
    problem, scales = by_age(), np.linspace(0.8, 1.3, count)
    found = ocp.ensemble(problem, None, [{"C": scale * CONTACTS, "I": 5.0} for scale in scales])

    def rates(t, y, _):
        S, I = y.reshape(2, -1)
        new = 0.05 * S * (1.3 * CONTACTS.to_numpy() @ (I / SIZES.to_numpy()))
        return np.append(-new, new - 0.25 * I)

    exact = by_scipy(rates, np.append(SIZES - 10, [5.0] * len(SIZES)), [0, 60])(found.t)
    np.testing.assert_allclose(found["I"][-1], exact[:, len(SIZES) :], rtol=3e-6)
    assert np.array_equal(found[f"I[{SIZES.index[1]}]"], found["I"][..., 1])


@pytest.mark.slow
def test_a_stiff_member_is_handed_over_and_one_that_breaks_down_is_marked(monkeypatch):
    model = ocp.Model()
    x, y, (fast, growth) = model.state("x", 1), model.state("y", 1, 0), model.parameters(fast=1, growth=0)
    model.ode(x, fast * (ca.cos(model.t) + 2 - x) - ca.sin(model.t))
    model.ode(y, growth * y**2)
    alone, original = [], simulator.Simulator._run_alone

    def noting(self, runs, members, number, *others):
        alone.extend([number] if len(members) > 1 else [])
        return original(self, runs, members, number, *others)

    monkeypatch.setattr(simulator.Simulator, "_run_alone", noting)
    samples = [{"fast": 2}, {"fast": 1e7}, {"growth": 1}, {"y": -1}, {"fast": np.nan}, {"growth": 0.05}]
    found = ocp.ensemble(ocp.Problem(model, 10), None, samples, times=[10])
    table = found.to_dataframe()
    assert alone == [1, 2, 3]
    assert table["status"].tolist() == ["ok", "ok", "failed", "failed", "failed", "ok"]
    assert "outside its bounds" in table["reason"][3] and "must be finite" in table["reason"][4]
    assert found["x"][:2, 0] == pytest.approx(np.cos(10) + 2 - 2 * np.exp([-20, -np.inf]), rel=1e-6)
    assert found["y"][:, 0] == pytest.approx([1, 1, np.nan, np.nan, np.nan, 2], rel=1e-6, nan_ok=True)
    assert np.isnan(found["fast"][2:5]).all() and "3 failed" in str(found)


def test_chunks_change_nothing(monkeypatch):
    samples = ocp.latin_hypercube({"beta": (0.3, 0.9), "day": (0, 80)}, 7)
    whole = ocp.ensemble(everything(), {"u": 0.3}, samples)
    monkeypatch.setattr(simulator, "MOST_MEMBERS", 3)
    parts = ocp.ensemble(everything(), {"u": 0.3}, samples)
    np.testing.assert_allclose(parts["I"], whole["I"], rtol=1e-10)
    pd.testing.assert_frame_equal(parts.to_dataframe(), whole.to_dataframe(), rtol=1e-10)


@pytest.mark.slow
def test_errors_that_grow_are_measured_and_told():
    model = ocp.Model()
    x, y, z = (model.state(name, 1) for name in "xyz")
    for state, rate in ((x, 10 * (y - x)), (y, x * (28 - z) - y), (z, x * y - 8 / 3 * z)):
        model.ode(state, rate)
    with pytest.warns(ocp.AccuracyWarning, match="two integrators differ"):
        found = ocp.ensemble(ocp.Problem(model, 45), times=[])
    assert found.error_estimate > 1e-5 and "differ" in found.to_dataframe()["reason"][0]


def test_breaches_are_named_worst_first_with_bounds_that_differ_between_members():
    problem, x, u = scalar(lambda x, u: u, horizon=2.0, initial=0.0)
    room = problem.model.parameter("room", 1)
    problem.path_constraint(ca.sin(x), upper=room, name="cap")
    problem.path_constraint(x, lower=-0.5, name="floor")
    problem.integral_constraint(u, upper=3 * room, name="budget")
    problem.terminal_constraint(x, upper=1.9, name="end")
    samples, policies = ocp.grid(room=[1.01, 0.99, 0.5, 1]), [{"u": 0.9}, {"u": 0.9}, {"u": 1}, {"u": -1}]
    table = ocp.ensemble(problem, policies, samples).to_dataframe()
    assert table["breached"].tolist() == ["", "cap", "cap, budget, end", "floor"]
    assert table["worst_breach"].tolist() == pytest.approx([0, 0.01, 0.5, 1.5], abs=1e-6)
