"""Stochastic runs, against exact distributions."""

import numpy as np
import pytest
from scipy import stats

import ocp


def sir(susceptible=998, infected=2, typed=False):
    model, size = ocp.Model(), susceptible + infected
    (S, I), u = model.compartments(S=susceptible, I=infected), model.control("u", 0, 1)
    cases = (1 - u) * 0.5 * S * I / size
    if typed:
        model.ode(S, -cases)
        model.ode(I, cases - 0.25 * I)
    else:
        cases = model.infection(S, I, cases, name="cases")
        model.flow(I, None, 0.25 * I)
    problem = ocp.Problem(model, 400)
    problem.minimize(cases)
    return problem


def final_sizes(susceptible, infected):
    """Return the chance of each number of infections, from the embedded jump chain."""
    size, sizes = susceptible + infected, []
    reached = np.eye(size + 2)[infected]
    for left in range(susceptible, -1, -1):
        spreads = 0.5 * left / (0.5 * left + 0.25 * size)
        for count in range(size, 0, -1):
            reached[count - 1] += (1 - spreads) * reached[count]
        sizes.append(reached[0])
        reached = np.concatenate([[0, 0], spreads * reached[1:-1]])
    return np.array(sizes)


@pytest.mark.parametrize(("susceptible", "typed"), [(30, True), (998, False)])
def test_final_sizes_have_the_exact_distribution(susceptible, typed):
    runs = ocp.ensemble(sir(susceptible, typed=typed), runs=4000, seed=1, times=[400])
    sizes, exact = (susceptible - runs["S"][:, -1]).astype(int), final_sizes(susceptible, 2).cumsum()
    found = np.bincount(sizes, minlength=len(exact)).cumsum() / len(sizes)
    assert np.abs(found - exact).max() < stats.kstwo.isf(0.001, len(sizes))
    assert runs.extinction == 1
    assert runs.to_dataframe()["objective"].to_numpy() == pytest.approx(sizes, abs=1e-6)


def test_large_counts_leap_to_the_right_mean_and_spread():
    model = ocp.Model()
    model.flow(A := model.compartments(A=1e6)[0], None, 0.1 * A)
    left = ocp.ensemble(ocp.Problem(model, 150), runs=2000, times=[20, 150])["A"]
    exact = stats.binom(10**6, np.exp(-0.1 * np.array([20, 150])))
    assert left.mean(axis=0) == pytest.approx(exact.mean(), rel=3e-4, abs=0.05)
    assert left.std(axis=0) == pytest.approx(exact.std(), rel=0.08)
    assert (left >= 0).all()
    assert (left == left.round()).all()


@pytest.mark.slow
def test_runs_are_seeded_and_follow_a_rule():
    problem, rule = sir(), ocp.Rule("u", "I", [20], [0, 1], 5)
    problem.path_constraint(problem.model["I"], upper=100)
    first, again, other = (ocp.ensemble(problem, rule, runs=50, seed=seed, times=[15, 16]) for seed in (1, 1, 2))
    assert np.array_equal(first["I"], again["I"])
    assert not np.array_equal(first["I"], other["I"])
    assert np.array_equal(first["u"][:, 1], first["I"][:, 0] >= 20)
    assert first.confidence > 0.9 > 0.5 > ocp.ensemble(problem, runs=50).confidence


def test_shares_and_unclear_flows_are_refused():
    with pytest.raises(ocp.ModelError, match="whole individuals"):
        ocp.ensemble(sir(0.99, 0.01), runs=2)
    model = ocp.Model()
    model.ode(model.state("x", 100), -2)
    with pytest.raises(ocp.ModelError, match="does not stop when"):
        ocp.ensemble(ocp.Problem(model, 10), runs=2)


def test_an_inflow_that_starts_late_happens():
    model = ocp.Model()
    model.flow(None, model.compartments(A=0)[0], 0.1 * (model.t > 100))
    arrived = ocp.ensemble(ocp.Problem(model, 365), runs=1000, times=[365])["A"]
    assert (arrived.mean(), arrived.var()) == (pytest.approx(26.5, abs=0.6), pytest.approx(26.5, rel=0.15))


def test_a_counter_that_stops_counts_no_later_events():
    model = ocp.Model()
    A, counted = model.compartments(A=1000, counted=0)
    model.flow(None, counted, model.flow(A, None, 0.01 * A) * (model.t < 50))
    runs = ocp.ensemble(ocp.Problem(model, 100), runs=200, times=[100])
    assert runs["counted"].mean() == pytest.approx(1000 * (1 - np.exp(-0.5)), rel=0.015)


def test_a_net_rate_of_growth_is_refused():
    model = ocp.Model()
    births, deaths = model.parameters(births=0.3, deaths=0.25)
    model.ode(x := model.state("x", 100), (births - deaths) * x)
    with pytest.raises(ocp.ModelError, match="balance of births and deaths"):
        ocp.ensemble(ocp.Problem(model, 10), runs=2)


def test_a_pulse_takes_each_individual_by_chance():
    model = ocp.Model()
    A, B = model.compartments(A=5, B=0)
    model.flow(B, None, 1e-9 * B)
    model.pulse(1, A, B, 0.8)
    runs = ocp.ensemble(ocp.Problem(model, 2), runs=4000, times=[2])
    assert (runs["A"] == 0).mean() == pytest.approx(0.8**5, abs=0.025)
    assert (runs["A"] + runs["B"] == 5).all()


def test_leaps_keep_the_variance_of_a_balance():
    model = ocp.Model()
    model.flow(None, A := model.compartments(A=10_000)[0], 1000)
    model.flow(A, None, 0.1 * A)
    assert ocp.ensemble(ocp.Problem(model, 60), runs=10_000, times=[60])["A"].var() == pytest.approx(1e4, rel=0.045)


def test_a_cap_is_also_breached_within_a_leap():
    """Arrivals and departures at the same rate walk at random. By reflection, P(top >= k) = P(|end + 1/2| > k)."""
    model = ocp.Model()
    (A,) = model.compartments(A=100_000)
    model.flow(None, A, 500)
    model.flow(A, None, 500 * A / (A + 1e-9))
    problem = ocp.Problem(model, 10)
    problem.path_constraint(A, upper=100_099.5)
    end = stats.skellam(5000, 5000)
    runs = ocp.ensemble(problem, runs=4000, times=[10])
    assert 1 - runs.confidence == pytest.approx(end.sf(99) + end.sf(100), abs=0.025)


def test_an_average_follows_its_equation_between_the_events():
    model = ocp.Model()
    I, _ = model.compartments(I=1, R=0)
    model.flow(I, "R", 0.5 * I)
    model.ode(average := model.state("average", -0.5), (I - average) / 2)
    model.mark_infected(I)
    runs = ocp.ensemble(ocp.Problem(model, 4), runs=200, times=[4])
    ended = runs.to_dataframe()["extinction_time"].fillna(4).to_numpy()
    assert runs["average"][:, 0] == pytest.approx((1 - 1.5 * np.exp(-ended / 2)) * np.exp(-(4 - ended) / 2))


def test_time_spent_in_a_state_is_no_count_of_those_who_leave_it_at_the_rate_1():
    model = ocp.Model()
    model.flow(I := model.compartments(I=100)[0], None, 1 * I)
    problem = ocp.Problem(model, 30)
    problem.minimize(I)
    assert ocp.ensemble(problem, runs=1000, times=[30]).to_dataframe()["objective"].std() == pytest.approx(10, rel=0.1)
