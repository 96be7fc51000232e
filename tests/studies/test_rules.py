"""Trigger rules, against a loop of SciPy's integrator."""

import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ocp

BETAS, LEVELS = [0.4, 0.5, 0.6], [0, 0.3, 0.6]
RULE = ocp.Rule("u", "I", [0.03, 0.07], LEVELS, 7)


def outbreak():
    model = ocp.Model("outbreak", time_unit="days")
    (S, I), u = model.compartments(S=0.99, I=0.01), model.control("u", 0, 0.6)
    model.infection(S, I, (1 - u) * model.parameter("beta", 0.5) * S * I, name="cases")
    model.flow(I, None, 0.25 * I)
    problem = ocp.Problem(model, 70)
    problem.minimize(u**2)
    problem.path_constraint(I, upper=0.12, name="cap")
    return problem


def by_hand(beta, thresholds, levels=LEVELS, kept=0, of_cases=False):
    """Return J, the peak and the weekly levels."""
    state, peak, taken, since = [0.99, 0.01], 0, [], 0
    for day in range(0, 70, 7):
        seen = (1 - (taken or [0])[-1]) * beta * state[0] * state[1] if of_cases else state[1]
        level = levels[sum(seen >= threshold for threshold in thresholds)]
        if taken and min(day - since, 70 - day) < kept:
            level = taken[-1]
        since = since if taken and level == taken[-1] else day
        taken.append(level)

        def rates(_, y, rate=(1 - level) * beta):
            return [-rate * y[0] * y[1], rate * y[0] * y[1] - 0.25 * y[1]]

        run = solve_ivp(rates, (0, 7), state, rtol=1e-9, atol=1e-12, t_eval=np.linspace(0, 7, 71))
        state, peak = run.y[:, -1], max(peak, run.y[1].max())
    return 7 * np.square(taken).sum(), peak, taken


def test_every_simulator_follows_a_rule_alike():
    problem, samples = outbreak(), ocp.grid(beta=BETAS)
    costs, peaks, levels = zip(*(by_hand(beta, RULE.thresholds) for beta in BETAS), strict=True)
    assert ocp.simulate(problem, RULE).sample("u", np.arange(3, 70, 7)) == pytest.approx(levels[1])
    table = ocp.evaluate(problem, RULE, samples, peak="I", workers=1)
    assert (list(table["objective"]), list(table["peak"])) == (pytest.approx(costs), pytest.approx(peaks, rel=1e-4))
    assert ocp.ensemble(problem, RULE, samples, times=np.arange(3, 70, 7))["u"] == pytest.approx(np.array(levels))
    assert ocp.simulate(problem.with_scenarios(samples), RULE).objective == pytest.approx(np.mean(costs))


def test_a_rule_watches_a_flow_and_keeps_a_level_for_long_enough():
    problem, rule = outbreak(), ocp.Rule("u", "cases", [0.012, 0.02], LEVELS, 7)
    problem.restrict("u", levels=LEVELS, min_duration=14)
    levels = by_hand(0.5, rule.thresholds, kept=14, of_cases=True)[2]
    assert levels != by_hand(0.5, rule.thresholds, of_cases=True)[2]
    assert ocp.simulate(problem, rule).sample("u", np.arange(3, 70, 7)) == pytest.approx(levels)
    assert ocp.ensemble(problem, rule, times=np.arange(3, 70, 7))["u"][0] == pytest.approx(levels)


def test_a_rule_prints_as_sentences_and_refuses_nonsense():
    assert "If it is from 0.03 to under 0.07, set u to 0.3." in str(RULE)
    with pytest.raises(ocp.ModelError, match="one more level"):
        ocp.Rule("u", "I", [1], LEVELS, 7)
    with pytest.raises(ocp.ModelError, match="must rise"):
        ocp.Rule("u", "I", [2, 1], LEVELS, 7)
    with pytest.raises(ocp.ModelError, match="A level of 'u'"):
        ocp.simulate(outbreak(), ocp.Rule("u", "I", [1], [0, 0.9], 7))


@pytest.mark.parametrize(("confidence", "needed"), [(None, 3), (0.6, 2)])
def test_no_threshold_of_a_grid_beats_the_best_rule(confidence, needed):
    def judged(threshold):
        costs, peaks, _ = zip(*(by_hand(beta, [threshold], [0, 0.6]) for beta in BETAS), strict=True)
        return np.mean(costs) if np.less_equal(peaks, 0.12).sum() >= needed else np.inf

    problem = outbreak().with_scenarios(ocp.grid(beta=BETAS), confidence=confidence)
    rule = ocp.best_rule(problem, "u", "I", [0, 0.6], 7)
    assert rule.objective == pytest.approx(judged(*rule.thresholds))
    assert rule.objective <= min(map(judged, np.geomspace(0.005, 0.12, 15))) + 1e-9
    assert rule.confidence >= needed / 3 - 1e-9
    assert len(rule.plot().axes) == 3


def test_the_best_rule_needs_no_scenarios_and_says_when_there_is_none():
    rule = ocp.best_rule(outbreak(), "u", "I", LEVELS, 7)
    runs = [by_hand(0.5, pair) for pair in itertools.combinations([0.02, 0.04, 0.06, 0.1, 0.2], 2)]
    assert rule.objective == pytest.approx(by_hand(0.5, rule.thresholds)[0])
    assert rule.objective <= min(cost for cost, peak, _ in runs if peak <= 0.12) + 1e-9
    with pytest.raises(ocp.SolveError, match="stronger level"):
        ocp.best_rule(outbreak(), "u", "I", [0, 0.01], 7)


@pytest.mark.parametrize("confidence", [None, 0.6])
def test_the_mean_of_a_rules_controls_is_no_policy(confidence):
    problem = outbreak().with_scenarios(ocp.grid(beta=BETAS), confidence=confidence)
    run = ocp.simulate(problem, RULE)
    for use in (ocp.simulate, ocp.aftermath, lambda problem, past: problem.starting_at(21, past)):
        with pytest.raises(ocp.ModelError, match="their mean is no policy"):
            use(problem, run)


def test_the_best_rule_names_its_reviews_after_a_late_start_and_the_controls_that_it_leaves():
    problem = outbreak()
    problem.model.start_date = "2027-01-04"
    problem.model.flow("S", None, problem.model.control("vaccine", 0, 0.01) * problem.model["S"])
    rule = ocp.best_rule(problem.starting_at(3), "u", "I", [0, 0.6], 7)
    assert "reviews are on 7 January 2027, 11 January 2027, 18 January 2027 and so on" in str(rule)
    assert "Keep vaccine at the baseline." in str(rule)
