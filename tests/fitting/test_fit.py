import json
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import ocp

# Boys in bed on days 1 to 14 of an outbreak of influenza in a boarding school (British Medical Journal, 4 March 1978).
IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
DAYS, BOUNDS = np.arange(1, 15), {"beta": (0.05, 10), "gamma": (0.02, 5)}


def school():
    model = ocp.Model("school")
    S, I, R = model.compartments(S=762, I=1, R=0)
    beta, gamma = model.parameters(beta=1, gamma=1)
    model.infection(S, I, beta * S * I / 763, name="infection")
    model.flow(I, R, gamma * I)
    return model


@cache
def fitted(noise="normal"):
    return ocp.fit(school(), [ocp.Observed("I", DAYS, IN_BED, noise)], BOUNDS)


def decay():
    model = ocp.Model()
    x = model.state("x", 100)
    model.flow(x, None, model.parameter("k", 1) * x, name="loss")
    return model


@pytest.mark.parametrize(
    ("noise", "values", "log_likelihood", "r0"),
    [
        ("normal", [1.66923, 0.44345], -59.660295, (3.5346, 4.0068)),
        ("poisson", [1.68944, 0.47612], -76.289077, (3.3982, 3.7083)),
    ],
)
def test_the_boarding_school(noise, values, log_likelihood, r0):
    fit = fitted(noise)
    assert list(fit.values.values()) == pytest.approx(values, rel=2e-5)
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-5)
    assert fit.aic == pytest.approx(2 * (2 + (noise == "normal") - log_likelihood))
    assert fit.interval("R0", corrected=False) == pytest.approx(r0, rel=5e-5)
    assert fit.interval(fit.model["beta"] / fit.model["gamma"], corrected=False) == pytest.approx(r0, rel=5e-5)
    assert ["too dispersed" in note for note in fit.notes] == [True] * (noise == "poisson")


def test_two_series_with_gaps_a_reporting_fraction_and_an_initial_value_match_scipy():
    weeks, cases, times, shares = [3, 6, 9, 12], np.array([9, 131, 38, 14]), [2, 5, 8], [9, 170, 260]

    def log_likelihood(logs):
        beta, rho, seed, size, sigma = np.exp(logs)

        def rates(_, y):
            return [-beta * y[0] * y[1] / 763, beta * y[0] * y[1] / 763 - 0.45 * y[1]]

        S, I = solve_ivp(rates, (0, 12), [762, seed], "DOP853", np.arange(13), rtol=1e-10, atol=1e-10).y
        means = -rho * np.diff(S[::3])
        counted = stats.nbinom.logpmf(cases, size, size / (size + means)).sum()
        return counted + stats.lognorm.logpdf(shares, sigma, scale=I[times]).sum()

    model = school().with_values(gamma=0.45)
    reported = model.parameter("rho", 1) * model["infection"]
    data = [
        ocp.Observed(reported, weeks, cases, "negative_binomial", over=3, name="cases"),
        ocp.Observed("I", [*times, 11], [*shares, np.nan], "lognormal"),
    ]
    fit = ocp.fit(model, data, {"beta": (0.1, 5), "rho": (0, 1), "I": (0.01, 50)})
    ours = np.log([*fit.values.values(), *fit.noise.values()])
    assert fit.log_likelihood == pytest.approx(log_likelihood(ours), abs=1e-5)
    assert -minimize(lambda logs: -log_likelihood(logs), ours, method="BFGS", tol=1e-2).fun < fit.log_likelihood + 1e-5


def test_groups_are_matched_by_their_labels():
    model = ocp.Model()
    x = model.state("x", pd.Series({"young": 10.0, "old": 20.0}))
    model.ode(x, -model.parameter("k", [1, 1]) * x)
    table = pd.DataFrame({"old": 20 * np.exp(-0.1 * DAYS), "young": 10 * np.exp(-0.4 * DAYS)})
    fit = ocp.fit(model, [ocp.Observed("x", DAYS, table)], {"k": (0.01, 2)})
    assert dict(fit.values) == pytest.approx({"k[young]": 0.4, "k[old]": 0.1})


@pytest.mark.parametrize("day", [6, "estimated"])
def test_a_rate_that_changes_on_a_day(day):
    model = ocp.Model()
    x, change = model.state("x", 100), model.parameter("day", 6 if day == 6 else 3)
    model.ode(x, -model.stepwise("k", [change], [1, 1]) * x)
    values = 100 * np.exp(-0.1 * np.minimum(DAYS, 6) - 0.3 * np.maximum(DAYS - 6, 0))
    bounds = {"k_1": (0.01, 2), "k_2": (0.01, 2)} | ({} if day == 6 else {"day": (1, 13)})
    fit = ocp.fit(model, ocp.Observed(x, DAYS, values + 0.001 * (-1) ** DAYS), bounds, starts=1)
    assert list(fit.values.values()) == pytest.approx([0.1, 0.3, 6][: len(bounds)], rel=1e-3)


def test_a_stiff_model():
    model = ocp.Model()
    x, y = model.state("x", 100), model.state("y", 100)
    model.ode(x, -model.parameter("k", 1) * y)
    model.ode(y, 1e5 * (x - y))
    fit = ocp.fit(
        model, ocp.Observed(x, DAYS, 100 * np.exp(-0.2 * DAYS) + 0.1 * (-1) ** DAYS), {"k": (0.01, 2)}, starts=1
    )
    assert fit.values["k"] == pytest.approx(0.2, rel=1e-3)


def test_a_product_is_flagged_and_only_the_product_has_an_interval():
    model = school()
    rho, size = model.parameters(rho=0.5, size=2)
    fit = ocp.fit(
        model, ocp.Observed(rho * size * model["I"], DAYS, IN_BED), BOUNDS | {"rho": (0, 1), "size": (0.1, 100)}
    )
    assert any("cannot tell 'rho' and 'size' apart" in note for note in fit.notes)
    assert fit.interval("size") == (-np.inf, np.inf)
    assert np.isfinite(fit.interval(rho * size)).all()


def test_an_end_that_the_data_do_not_bound_is_infinite():
    # Nothing is left at the first count, whose mean is 100 exp(-k). So the deviance is twice that.
    fit = ocp.fit(decay(), ocp.Observed("x", [1], [0], "poisson"), {"k": (0.1, 25)})
    assert fit.interval("k") == pytest.approx((np.log(200 / stats.chi2.ppf(0.95, 1)), np.inf), rel=1e-3)


@pytest.mark.slow
def test_a_bound_and_starts_that_disagree_are_noted():
    fit = ocp.fit(school(), ocp.Observed("I", DAYS, IN_BED), BOUNDS | {"beta": (0.05, 1.5)})
    assert fit.notes[0] == "'beta' sits on its upper bound, 1.5, so the bound sets it and not the data."
    assert ["correlated in time" in note for note in fit.notes[1:]] == [True]  # the bound keeps the curve off the data
    model = ocp.Model()
    x, v = model.state("x", 0), model.state("v", 1)
    model.ode(x, v)
    model.ode(v, -(model.parameter("w", 1) ** 2) * x)
    times = np.linspace(1, 40, 90)
    fit = ocp.fit(model, ocp.Observed(v, times, np.cos(2 * times) + 0.01 * np.sin(7 * times)), {"w": (0.5, 5)})
    assert "The starts disagree" in fit.notes[0]


@pytest.mark.slow
def test_samples_have_the_spread_of_the_interval_and_go_into_a_scan():
    fit = fitted("poisson")
    samples = fit.samples(400)
    assert np.quantile([row["beta"] for row in samples], [0.025, 0.975]) == pytest.approx(
        fit.interval("beta"), abs=0.008
    )
    assert samples[:3] == fit.samples(3) != fit.samples(3, seed=1)
    problem = ocp.Problem(fit.model, 14).with_interventions(ocp.Reduction("u", of="infection", efficacy=0.3, weight=99))
    problem.minimize(problem.model["I"])
    assert (ocp.scan(problem, samples[:2])["status"] == "ok").all()


def test_a_fit_is_saved_whole(tmp_path):
    fit = fitted()
    fit.save(path := tmp_path / "fit.json")
    for twin in (ocp.load(path), pickle.loads(pickle.dumps(fit)), ocp.load(Path(__file__).with_name("fit-v1.json"))):
        assert dict(twin.values) == pytest.approx(dict(fit.values))
        assert twin.interval("R0", 0.5) == pytest.approx(fit.interval("R0", 0.5), rel=1e-4)
    assert len(twin.plot().axes) == 2
    path.write_text(json.dumps(json.loads(path.read_text()) | {"values": {"beta": 1, "gamma": 1}}))
    with pytest.raises(ocp.ModelError, match="is damaged"):
        ocp.load(path)


@pytest.mark.parametrize(
    ("data", "bounds", "words"),
    [
        (lambda: ocp.Observed("loss", [0, 1], [1, 2], over=1), {"k": (0, 1)}, "Add 1 to the times"),
        (lambda: ocp.Observed("x", [1, 2], [1, 2.5], "poisson"), {"k": (0, 1)}, "2.5 at t = 2"),
        (lambda: ocp.Observed("x", [1, 2], [1, 0], "lognormal"), {"k": (0, 1)}, "0 at t = 2"),
        (lambda: ocp.Observed("x", [1, 2], [1]), {"k": (0, 1)}, "2 times"),
        (lambda: ocp.Observed("x", [1], [1], "poison"), {"k": (0, 1)}, "Did you mean 'poisson'"),
        (lambda: ocp.Observed("x", [1], [1]), {"kk": (0, 1)}, "Did you mean 'k'"),
        (lambda: ocp.Observed("x", [1], [1]), {"k": (0, np.inf)}, "must be finite"),
    ],
)
def test_bad_input_is_named(data, bounds, words):
    with pytest.raises(ocp.ModelError, match=words):
        ocp.fit(decay(), [data()], bounds)


def test_data_that_cannot_mean_what_they_say_are_refused_or_warned_of():
    with pytest.raises(ocp.ModelError, match="too few"):
        ocp.fit(school(), [ocp.Observed("I", [1, 2], [3, 8])], BOUNDS)
    with pytest.raises(ocp.ModelError, match="must be numbers"):
        ocp.Observed("I", pd.to_timedelta(DAYS, unit="D"), IN_BED)
    with pytest.raises(ocp.ModelError, match="nothing for 'R' at t = 0, where the data have 2"):
        ocp.fit(school(), [ocp.Observed("R", [0, 3, 6, 9], [2, 10, 200, 600], "poisson")], BOUNDS)
    with pytest.warns(ocp.ModelWarning, match="integral of a state"):
        ocp.fit(school(), [ocp.Observed("I", DAYS, IN_BED, over=1)], BOUNDS, starts=1)


@pytest.mark.slow
def test_a_report_keeps_the_state_of_a_late_start(tmp_path):
    model = decay()
    model.flow("x", None, model.control("u", 0, 1e-9) * model["x"])
    fit = ocp.fit(model, ocp.Observed("x", DAYS, 80 * np.exp(-0.1 * DAYS), sd=1), {"k": (0.01, 2), "x": (1, 500)})
    problem = ocp.Problem(model.with_values(x=30), 20, start=10)
    problem.minimize(problem.model["x"] + problem.model["u"] ** 2)
    ocp.write_report(problem, tmp_path, fit=fit)
    states = pd.read_csv(tmp_path / "solution.csv")["x"]
    assert states.iloc[[0, -1]].tolist() == pytest.approx([30, 30 / np.e], rel=1e-4)


@pytest.mark.parametrize("kind", ["pulse", "square"])
def test_the_day_of_a_pulse_or_of_any_comparison_is_estimated(kind):
    model = ocp.Model()
    x, y, day = model.state("x", 100), model.state("y", 0), model.parameter("day", 3)
    if kind == "pulse":
        model.pulse(day, x, y, 0.01)
        model.ode(model.state("z", 0), y)
    else:
        model.ode(model.state("z", 0), model.t**2 > day**2)
    fit = ocp.fit(model, ocp.Observed("z", DAYS, np.maximum(DAYS - 6.4, 0), sd=0.1), {"day": (1, 13)}, starts=1)
    assert fit.values["day"] == pytest.approx(6.4, rel=1e-5)
