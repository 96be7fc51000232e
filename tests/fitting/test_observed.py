"""Data that are read with their dates and periods. The counts come from SciPy."""

import datetime
import functools
import json

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from typer.testing import CliRunner

import ocp
from ocp.cli import app

pytestmark = pytest.mark.filterwarnings("error::ocp.ModelWarning")

ZERO = datetime.date(2027, 1, 4)  # the Monday of the year's first week
TRUTH = {"beta_1": 0.5, "beta_2": 0.15, "I0": 20}
SOURCE = """
import ocp

def town(days=1, **calendar):
    model = ocp.Model("town", **calendar)
    I0 = model.parameter("I0", 5)
    S, I = model.compartments(S=1e7 - I0, I=I0)
    beta = model.stepwise("beta", [42 / days], [0.4, 0.2])
    model.define("infection", model.infection(S, I, days * beta * S * I / 1e7))
    model.flow(I, None, days * 0.25 * I)
    return model
"""
exec(SOURCE, scope := {})
town = scope["town"]


@functools.cache
def infected_by_day():
    def rates(t, y):
        new = (0.5 if t < 42 else 0.15) * y[0] * y[1] / 1e7
        return [-new, new - 0.25 * y[1], new]

    return solve_ivp(rates, (0, 130), [1e7 - 20, 20, 0], t_eval=range(131), rtol=1e-11, atol=1e-9, max_step=1).y


def day(number, form="%Y-%m-%d"):
    return (ZERO + datetime.timedelta(int(number))).strftime(form)


def weekly(heading, label):
    total = infected_by_day()[2]
    return f"{heading},cases\n" + "".join(f"{label(t)},{total[t + 7] - total[t]:.5f}\n" for t in range(7, 98, 7))


FILES = {
    "weeks": lambda: (weekly("week", lambda t: day(t, "%G-W%V")), {}),
    "two columns": lambda: (weekly("year,week", lambda t: day(t, "%G,%V")), {"weeks": "iso"}),
    "week ending": lambda: (weekly("week ending", lambda t: day(t + 6)), {}),
    "week starting": lambda: (weekly("WeekStart", day), {}),
    "plain": lambda: (weekly("date", lambda t: day(t + 6)), {"dated": "end"}),
    "totals": lambda: (
        "date,total\n"
        + "".join(f"{day(t)},{infected_by_day()[2][t + 1]:.5f}\n" for t in (2, 9, 11, 30, 41, 44, 60, 80)),
        {"cumulative": True},
    ),
}


@pytest.fixture
def file(tmp_path):
    def write(text):
        (path := tmp_path / "cases.csv").write_text(text)
        return path

    return write


def estimates(model, observed):
    return ocp.fit(model, observed, {"beta_1": (0.1, 1), "beta_2": (0.05, 1), "I0": (1, 1000)}, starts=2).values


@pytest.mark.parametrize("kind", FILES)
def test_each_count_has_its_own_period(file, kind):
    text, options = FILES[kind]()
    observed = ocp.Observed.read("infection", file(text), noise="lognormal", **options)
    assert estimates(town(start_date=ZERO), observed) == pytest.approx(TRUTH, rel=1e-4)


def test_a_model_in_weeks(file):
    observed = ocp.Observed.read("infection", file(FILES["weeks"]()[0]), noise="lognormal", start=ZERO)
    assert estimates(town(7, time_unit="weeks"), observed) == pytest.approx(TRUTH, rel=1e-4)


def measured(observed, start="2024-01-01", unit="days"):
    model = ocp.Model(time_unit=unit, start_date=start)
    model.define("x", model.state("y", 1))
    found = observed.on(model, "x", 0)
    return None if found.begins is None else found.begins.tolist(), found.times.tolist()


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("date,n\n2024-01-01T18:00,1\n2024-01-02T17:00,2\n2024-01-04,3", {}, ([0, 1, 3], [1, 2, 4])),
        ("date,n\n2024-01-01T18:00,1\n2024-01-03,2", {"counts": False}, (None, [0.75, 2])),
        ("week,n\n2024-W01,1\n2024-W03,2", {"counts": False}, (None, [3.5, 17.5])),
        ("week,n\n2024-W01,1\n2024-W03,5", {"cumulative": True}, ([7], [21])),
        ("month,n\nJan 2024,1\nFeb 2024,2", {}, ([0, 31], [31, 60])),
        ("date,n\n2024-01-01,1\n2024-02-01,2\n2024-03-01,2", {}, ([0, 31, 60], [31, 60, 91])),
        ("date,n\n2024-01-31,1\n2024-02-29,2\n2024-03-31,2", {}, ([0, 31, 60], [31, 60, 91])),
        ("TIME_PERIOD,n\n2024,1\n2025,2\n2026,3", {"end": 2025}, ([0, 366], [366, 731])),
        ("weekendingdate,n\n2024-01-07,1\n2024-01-14,2", {}, ([0, 7], [7, 14])),
        ("week ending,n\n2024-01-07,1\n2024-01-21,2", {}, ([0, 14], [7, 21])),
        ("id,week_start\na,2024-01-01\nb,2024-01-15", {"line_list": True}, ([0, 7, 14], [7, 14, 21])),
        ("year,n\n2024,1\n2025,2", {}, ([0, 366], [366, 731])),
        ("date,n\n2024-01-01,1\n2024-01-08,2\n2024-01-22,2", {"dated": "start"}, ([0, 7, 21], [7, 14, 28])),
        ("week,n\n1,4\n2,5", {}, ([0, 7], [7, 14])),
        ("onset\n2024-01-01\n2024-01-03\n2024-01-03", {"line_list": True}, ([0, 1, 2], [1, 2, 3])),
        (
            "date,n\n2023-12-31,1\n2024-01-01,2\n2024-01-02,4",
            {"cumulative": True, "start": "2024-01-01"},
            ([0, 1], [1, 2]),
        ),
    ],
)
def test_periods(file, text, options, expected):
    assert measured(ocp.Observed.read("x", file(text), **options)) == expected


def test_a_plain_weekly_date_could_be_either_end(file):
    with pytest.raises(ocp.ModelError, match=r"7 days apart.*dated='end'"):
        ocp.Observed.read("x", file("date,n\n2024-01-07,1\n2024-01-14,2"))


def test_daily_counts_that_become_weekly(file):
    path = file("date,n\n" + "".join(f"2024-01-{number:02},1\n" for number in (1, 2, 3, 4, 5, 6, 7, 14, 21, 28)))
    with pytest.raises(ocp.ModelError, match=r"from 1 to 7 days apart.*dated='end'"):
        ocp.Observed.read("x", path)
    with pytest.warns(ocp.ModelWarning, match="That of 2024-01-01 has no known period"):
        assert ocp.Observed.read("x", path, dated="end").over.tolist() == [1] * 6 + [7] * 3
    assert ocp.Observed.read("x", path, end="2024-01-07").over.tolist() == [1] * 7


def test_data_from_before_the_model_name_the_start_that_leaves_them_out(file):
    path = file("week,n\n2023-W52,1\n2024-W01,2")
    with pytest.raises(ocp.ModelError, match=r"on 2023-12-25, before .* start='2024-01-01'"):
        measured(ocp.Observed.read("x", path))
    assert measured(ocp.Observed.read("x", path, start="2024-01-01")) == ([0], [7])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("date,n\n2024-01-01,5\n2024-01-02,-2\n2024-01-03,3", {"noise": "poisson"}, "left out: -2 on 2024-01-02"),
        ("date,cumulative_n\n2024-01-01,5\n2024-01-02,6\n2024-01-03,9", {}, "cumulative=True"),
        ("date,n\n" + "".join(f"2024-01-{k:02},1\n" for k in range(1, 30) if k % 7), {}, "some days of the week"),
        ("year,week,n\n2024,1,5\n2024,2,6", {}, "taken as ISO's"),
    ],
)
def test_what_may_mislead_gets_a_warning(file, text, options, message):
    with pytest.warns(ocp.ModelWarning, match=message):
        ocp.Observed.read("x", file(text), **options)


def test_a_model_without_a_start_date_begins_with_its_data(file):
    observed = ocp.Observed.read("infection", file(FILES["weeks"]()[0]), noise="lognormal")
    with pytest.warns(ocp.ModelWarning, match="time 0 is taken as 2027-01-11"):
        fit = ocp.fit(model := town(), observed, {"I0": (1, 1000)}, starts=1)
    assert (fit.model.start_date, model.start_date) == (datetime.datetime(2027, 1, 11), None)


def test_read_series_keeps_its_times_and_the_mismatch_is_named(file):
    times, values = ocp.read_series(file(FILES["weeks"]()[0]), start=ZERO)
    assert times.tolist() == list(range(7, 98, 7))
    for early in (times, times[:], times / 7):
        with pytest.warns(ocp.ModelWarning, match=r"one week early. Use ocp.Observed.read"):
            ocp.Observed("infection", early, values, over=7)
    mended = ocp.Observed("infection", times + 7, values, over=7)
    mended.on(town(time_unit="days"), "x", 0)
    in_weeks = town(7, time_unit="weeks")
    with pytest.warns(ocp.ModelWarning, match="in days, but the model's unit is weeks. Divide them by 7"):
        mended.on(in_weeks, "x", 0)
    ocp.Observed("infection", (times + 7) / 7, values, over=1).on(in_weeks, "x", 0)
    with pytest.warns(ocp.ModelWarning, match="Divide them by 7"):
        in_weeks.input("rain", times, values)
    with pytest.warns(ocp.ModelWarning, match="start='2027-01-01'"):
        town(start_date="2027-01-01").input("rain", times, values)


def test_dates_as_times():
    dates = np.array(["2024-01-08", "2024-01-15"], dtype="datetime64[D]")
    assert measured(ocp.Observed("x", dates, [1, 2], over=1), unit="weeks") == ([0, 1], [1, 2])
    with pytest.raises(ocp.ModelError, match="not the duration 7 days"):
        ocp.Observed("x", dates, [1, 2], over=np.timedelta64(7, "D"))


@pytest.mark.parametrize(
    ("kind", "model", "options"),
    [
        ("weeks", "town()", ["--start-date", day(0), "--over", "7"]),
        ("plain", f"town(7, time_unit='weeks', start_date='{ZERO}')", ["--dated", "end"]),
        ("plain", "town(7, time_unit='weeks')", ["--start-date", day(-1), "--over", "1"]),
    ],
)
def test_the_command(file, tmp_path, kind, model, options):
    (target := tmp_path / "town.py").write_text(f"{SOURCE}\nmodel = {model}")
    bounds = [f"--estimate={item}" for item in ("beta_1=0.1:1", "beta_2=0.05:1", "I0=1:1000")]
    common = ["--observe", "infection", "--noise", "lognormal", "--starts", "2", "--json", *bounds]
    result = CliRunner().invoke(app, ["fit", str(target), "--data", str(file(FILES[kind]()[0])), *common, *options])
    assert json.loads(result.stdout)["values"] == pytest.approx(TRUTH, rel=1e-4)


def test_a_state_read_as_counts_is_warned_of_with_advice_that_works(file):
    path = file("date,ill\n" + "".join(f"{day(t)},{infected_by_day()[1][t]:.5f}\n" for t in range(1, 90)))
    with pytest.warns(ocp.ModelWarning, match="was read as counts.*give counts=False"):
        estimates(town(start_date=ZERO), ocp.Observed.read("I", path, noise="lognormal"))
    observed = ocp.Observed.read("I", path, noise="lognormal", counts=False)
    assert estimates(town(start_date=ZERO), observed) == pytest.approx(TRUTH, rel=1e-4)
