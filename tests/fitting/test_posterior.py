"""Intervals, priors, samples and forecasts, against the closed forms of linear models."""

import pickle
from functools import cache

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq
from typer.testing import CliRunner

import ocp
from ocp.cli import app
from ocp.cli.priors import bounds_or_prior
from ocp.fitting import search
from ocp.numerics.deadline import OutOfTimeError

pytestmark = pytest.mark.filterwarnings("error::ocp.ModelWarning")

TIMES = np.arange(1.0, 9)
VALUES = np.array([12.4, 13.1, 16.9, 17.2, 20.8, 21.1, 24.9, 25.2])
DESIGN = np.column_stack([np.ones(8), TIMES])
WIDE = {"a": (-100, 100), "b": (-100, 100)}


def line(**calendar):
    model = ocp.Model(**calendar)
    a, b = model.parameters(a=1, b=1)
    model.ode(model.state("x", a), b)
    return model


@cache
def regression():
    return ocp.fit(line(time_unit="days", start_date="2027-01-01"), ocp.Observed("x", TIMES, VALUES), WIDE)


def test_the_corrected_interval_of_a_line_is_students():
    exact = stats.linregress(TIMES, VALUES)
    assert regression().interval("b") == pytest.approx(stats.t.interval(0.95, 6, exact.slope, exact.stderr), rel=1e-4)
    half = exact.stderr * np.sqrt(6 * np.expm1(stats.chi2.ppf(0.95, 1) / 8))
    assert regression().interval("b", corrected=False) == pytest.approx(exact.slope + np.array([-half, half]), rel=1e-4)


def test_a_forecast_of_a_line_is_its_prediction_interval():
    fit, exact = regression(), stats.linregress(TIMES, VALUES)
    table = fit.forecast("2027-01-13")
    assert table["time"].tolist() == [9, 10, 11, 12]
    assert str(table["date"].iloc[-1].date()) == "2027-01-13"
    spread = exact.stderr * np.sqrt(42 * (1 + 1 / 8) + (12 - 4.5) ** 2)
    wanted = stats.t.ppf([0.025, 0.5, 0.975], 6, exact.intercept + 12 * exact.slope, spread)
    assert table[[0.025, 0.5, 0.975]].iloc[-1].tolist() == pytest.approx(wanted, abs=0.3 * spread)
    assert fit.diagnostics.index.tolist() == ["a", "b", "sigma of x"]
    assert list(fit.samples(1)[0]) == ["a", "b"]
    assert fit.plot(until=12).axes[0].get_xlim()[1] > fit.plot().axes[0].get_xlim()[1]
    with pytest.raises(ocp.ModelError, match="not its length"):
        fit.forecast(4)


@pytest.mark.parametrize("lowest", [10.0, 11.0])
def test_an_interval_is_finite_beside_an_estimate_on_or_near_its_bound(lowest):
    def squares(b):
        return ((VALUES - b * TIMES - max((VALUES - b * TIMES).mean(), lowest)) ** 2).sum()

    fit = ocp.fit(line(), ocp.Observed("x", TIMES, VALUES, sd=1), {"a": (lowest, 100), "b": (0.1, 10)})
    best = fit.values["b"]
    ends = [brentq(lambda b: squares(b) - squares(best) - stats.chi2.ppf(0.95, 1), best, far) for far in (0, 5)]
    assert fit.interval("b") == pytest.approx(ends, rel=1e-4)


@pytest.mark.parametrize("prior", [stats.norm(1, 0.1), stats.Normal(mu=1, sigma=0.1)])
@pytest.mark.slow
def test_a_normal_prior_and_known_deviations_give_the_conjugate_posterior(prior):
    sd = np.linspace(0.2, 0.5, 8)
    fit = ocp.fit(line(), ocp.Observed("x", TIMES, VALUES, sd=sd), WIDE | {"b": prior})
    covariance = np.linalg.inv(DESIGN.T / sd**2 @ DESIGN + np.diag([0, 100]))
    mean = covariance @ (DESIGN.T @ (VALUES / sd**2) + [0, 100])  # seven deviations from the prior's
    assert list(fit.values.values()) == pytest.approx(mean, rel=1e-4)
    assert fit.log_likelihood == pytest.approx(stats.norm.logpdf(VALUES, DESIGN @ mean, sd).sum(), abs=1e-2)
    deviation = np.sqrt(covariance[1, 1])
    assert fit.interval("b") == pytest.approx(stats.norm.interval(0.95, mean[1], deviation), abs=0.2 * deviation)
    assert "credible" in str(fit)
    assert not fit.noise


def test_a_gamma_prior_on_a_rate_of_counts_is_conjugate_and_is_saved():
    fit = ocp.fit(line(), ocp.Observed("b", [1, 2, 3], [2, 0, 3], "poisson"), {"b": stats.gamma(2, scale=0.5)})
    exact, twin = stats.gamma(7, scale=1 / 5), pickle.loads(pickle.dumps(fit))
    assert twin.values["b"] == pytest.approx(exact.mean(), rel=1e-3)  # the mode of the logarithm
    assert twin.log_likelihood == pytest.approx(fit.log_likelihood)
    assert twin.interval("b") == pytest.approx(exact.interval(0.95), rel=0.06)


def test_the_negative_binomials_posterior_is_that_on_a_grid():
    counts = np.array([3, 30, 11, 0, 7, 52, 14, 5, 21, 2, 9, 40])
    fit = ocp.fit(line(), ocp.Observed("b", range(1, 13), counts, "negative_binomial"), {"b": (1, 200)})
    means, sizes = np.geomspace(1, 200, 300)[:, None, None], np.geomspace(1e-2, 1e3, 200)[:, None]
    mass = np.exp(stats.nbinom.logpmf(counts, sizes, sizes / (sizes + means)).sum(axis=2)).sum(axis=1)
    wanted = np.interp([0.1, 0.5, 0.9], (mass.cumsum() - mass / 2) / mass.sum(), means.ravel())
    assert np.quantile([row["b"] for row in fit.samples(2000)], [0.1, 0.5, 0.9]) == pytest.approx(wanted, rel=0.06)


def test_a_random_walk_is_smoothed_and_goes_on_walking():
    model = line()
    model.stepwise("level", [1.5, 2.5, 3.5], [1] * 4)
    logs = np.array([0.0, 0.5, 0.3, 0.9])
    observed = ocp.Observed("level", [1, 2, 3, 4], np.exp(logs), "lognormal", sd=0.1)
    fit = ocp.fit(model, observed, {"level": ocp.RandomWalk(1e-3, 1e3, step=0.2)})
    changes = np.diff(np.eye(4), axis=0)
    covariance = np.linalg.inv(np.eye(4) / 0.1**2 + changes.T @ changes / 0.2**2)
    assert np.log(list(fit.values.values())) == pytest.approx(covariance @ logs / 0.1**2, abs=1e-4)
    band = np.log(fit.forecast(13, stats.norm.cdf([-1, 1])).iloc[:, 2:].to_numpy())
    assert np.diff(band).ravel() / 2 == pytest.approx(
        np.sqrt(covariance[3, 3] + 0.1**2 + 0.2**2 * np.arange(1, 10)), rel=0.12
    )


def test_two_modes_get_their_shares():
    """The prior makes b = 2 e times as likely as b = -2."""
    model = line()
    observed = ocp.Observed(model["b"] ** 2, TIMES, np.full(8, 4), sd=0.01)
    fit = ocp.fit(model, observed, {"b": stats.norm(1, 2)})
    assert np.mean([row["b"] > 0 for row in fit.samples(2000)]) == pytest.approx(np.e / (1 + np.e), abs=0.04)


def test_a_curved_ridge_is_sampled_from_end_to_end():
    model = line()
    observed = ocp.Observed(model["b"] - model["a"] ** 2, TIMES, np.zeros(8), sd=0.1)
    samples = ocp.fit(model, observed, {"a": stats.norm(0, 1), "b": (-100, 100)}).samples(2000)
    assert np.quantile([row["a"] for row in samples], [0.025, 0.975]) == pytest.approx([-1.96, 1.96], abs=0.2)


@pytest.mark.slow
def test_chains_on_a_thin_ring_are_said_not_to_have_mixed(monkeypatch):
    monkeypatch.setattr("ocp.fitting.posterior.GOALS", [(400, 0)])
    model = line()
    observed = ocp.Observed(model["a"] ** 2 + model["b"] ** 2, TIMES, np.full(8, 4), sd=1e-5)
    fit = ocp.fit(model, observed, {"a": (-5, 5), "b": (-5, 5)})
    with pytest.warns(ocp.ModelWarning, match="not mixed for '[ab]'"):
        fit.samples(10)
    assert fit.diagnostics["rhat"].max() > 1.05
    assert "not mixed" in str(fit.notes)


def test_more_starts_are_taken_where_they_are_cheap():
    assert len(regression().reached) == 64
    assert len(ocp.fit(line(), ocp.Observed("x", TIMES, VALUES), WIDE, starts=3).reached) == 3


def test_a_search_that_time_cuts_short_says_so(monkeypatch):
    climb, ends = search.maximise, []

    def two_climbs(*arguments):
        if len(ends) == 2:
            raise OutOfTimeError
        ends.append(climb(*arguments))
        return ends[-1]

    monkeypatch.setattr(search, "maximise", two_climbs)
    with pytest.warns(ocp.ModelWarning, match="time"):
        fit = ocp.fit(line(), ocp.Observed("x", TIMES, VALUES), WIDE, time_limit=60)
    assert len(fit.reached) == 2
    assert fit.values["b"] == pytest.approx(stats.linregress(TIMES, VALUES).slope)


def test_a_profile_that_finds_a_better_point_says_so():
    model = line().with_values(b=1)
    b = model["b"]
    observed = ocp.Observed(b**2 - 1, [1], [0], sd=2), ocp.Observed(b, [1], [-1], sd=3)
    found = ocp.fit(model, observed, {"b": (-3, 3)})
    lesser = found.likelihood(found.likelihood.coordinates.of(np.array([0.8])))
    with pytest.warns(ocp.ModelWarning, match="found a better point"):
        ocp.Fit(found.likelihood, lesser, [lesser.value]).interval("b")


def test_correlated_residuals_and_running_totals_are_noted():
    model, times = ocp.Model(), np.arange(1, 61)
    model.ode(model.state("x", 0), model.parameter("b", 1) ** 2)
    new = np.random.default_rng(0).poisson(20, 60)
    notes = " ".join(ocp.fit(model, ocp.Observed("x", times, new.cumsum()), {"b": (1, 10)}).notes)
    assert "running totals" in notes
    assert "correlated in time" in notes
    assert not ocp.fit(model, ocp.Observed(model["b"] ** 2, times, new, "poisson", over=1), {"b": (1, 10)}).notes


def test_no_time_is_an_error_that_says_so():
    with pytest.raises(ocp.SolveError, match="Raise time_limit"):
        ocp.fit(line(), ocp.Observed("x", TIMES, VALUES), WIDE, time_limit=1e-9)
    with pytest.raises(ocp.SolveError, match="Raise time_limit"):
        regression().samples(5, time_limit=1e-9)


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        (stats.poisson(3), "continuous"),
        (stats.norm, "with its parameters"),
        (stats.norm(0, -1), "scale must be positive"),
        (stats.norm([0, 1]), "arrays"),
        (ocp.RandomWalk(1, 2), "model.stepwise"),
    ],
)
def test_a_bad_prior_is_named(prior, words):
    with pytest.raises(ocp.ModelError, match=words):
        ocp.fit(line(), ocp.Observed("x", TIMES, VALUES), {"b": prior})


def test_the_command_takes_a_prior_and_writes_samples_and_a_forecast(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "line.py").write_text(
        "import ocp\nmodel = ocp.Model()\nmodel.ode(model.state('x', 10), model.parameter('b', 1))"
    )
    (tmp_path / "x.csv").write_text("t,x\n" + "".join(f"{t},{x}\n" for t, x in zip(TIMES, VALUES, strict=True)))
    command = ["fit", "line.py", "--data", "x.csv", "--observe", "x", "--out", "out", "--estimate"]
    result = CliRunner().invoke(app, [*command, "b=lognorm(0.5, scale=2)", "--samples", "5", "--forecast", "10"])
    assert "credible" in result.output
    assert len((tmp_path / "out/samples.csv").read_text().splitlines()) == 6
    last = (tmp_path / "out/forecast.csv").read_text().splitlines()[-1].split(",")
    assert float(last[3]) == pytest.approx(10 + 10 * TIMES @ (VALUES - 10) / (TIMES @ TIMES), abs=0.2)
    assert "needs a prior such as" in CliRunner().invoke(app, [*command, "b=lognorm(open('x'))"]).output


def test_a_deviation_that_is_too_small_and_totals_fitted_as_counts_are_noted():
    fit = ocp.fit(line(), ocp.Observed("x", TIMES, VALUES, sd=0.02), WIDE)
    assert "times as much as their sd" in str(fit.notes)
    with pytest.raises(ocp.ModelError, match="the data end at t = 8"):
        fit.forecast(4)
    model = line()
    totals = ocp.Observed(model["a"] * model.t, TIMES, np.cumsum([9, 40, 288, 930, 540, 120, 50, 20]), over=1)
    assert "cumulative=True" in str(ocp.fit(model, totals, {"a": (1, 1e4)}).notes)


def test_a_prior_on_the_command_line_names_its_scale():
    assert bounds_or_prior("gamma(2, scale=10)").mean() == 20
    with pytest.raises(ocp.ModelError, match="by name"):
        bounds_or_prior("gamma(2, 10)")


def test_a_forecast_dates_a_daily_count_as_its_file_would(tmp_path):
    (tmp_path / "cases.csv").write_text(
        "date,n\n" + "".join(f"2027-01-0{t:g},{x}\n" for t, x in zip(TIMES, VALUES, strict=True))
    )
    model = line(time_unit="days", start_date="2027-01-01")
    cases = model.flow(None, model.state("all", 0), model["x"], name="cases")
    table = ocp.fit(model, ocp.Observed.read(cases, tmp_path / "cases.csv"), WIDE).forecast("2027-01-11")
    assert table["time"].tolist() == [9, 10]
    assert table["date"].astype(str).tolist() == ["2027-01-09", "2027-01-10"]


def test_an_interval_spans_two_maxima_that_are_as_likely_and_a_note_names_the_other():
    model = ocp.Model()
    model.ode(model.state("x", 0), 0)
    model.define("square", model.parameter("root", 1) ** 2)
    fit = ocp.fit(model, ocp.Observed("square", [1], [4], sd=0.1), {"root": (-3, 3)})
    end = np.sqrt(4 + 0.1 * stats.norm.isf(0.025))
    assert fit.interval("root") == pytest.approx((-end, end), rel=1e-4)
    assert f"fit about as well: root={-fit.values['root']:.4g}" in fit.notes[0]


def test_a_value_that_is_known_to_be_near_zero_is_not_called_unknown():
    model = ocp.Model()
    model.ode(model.state("x", 0), model.parameter("rate", 1))
    fit = ocp.fit(model, ocp.Observed("x", [1], [-0.1], sd=0.5), {"rate": (0, 50)})
    assert [note for note in fit.notes if "bound" not in note] == []


def test_monthly_counts_are_forecast_by_calendar_months(tmp_path):
    model = ocp.Model(start_date="2026-10-01")
    model.flow(None, model.state("x", 0), model.parameter("rate", 1), name="cases")
    (tmp_path / "months.csv").write_text("month,cases\n2026-10,31000\n2026-11,30000\n2026-12,31000\n2027-01,31000\n")
    fit = ocp.fit(model, ocp.Observed.read("cases", tmp_path / "months.csv", "cases", "poisson"), {"rate": (1, 1e4)})
    table = fit.forecast("2027-05-01")
    assert list(table["date"].astype(str)) == ["2027-02-28", "2027-03-31", "2027-04-30"]
    assert list(table[0.5]) == pytest.approx([28_000, 31_000, 30_000], rel=2e-3)


def test_a_few_samples_are_spread_evenly_along_the_ridge():
    slopes = np.array([row["b"] for row in regression().samples(800)])
    assert abs(slopes[:50].mean() - slopes.mean()) < slopes.std() / 15
