import datetime
import pickle

import numpy as np
import pandas as pd
import pytest

import ocp


def planned(at, **calendar):
    """Return a problem with every kind of time. `at` writes a number of days since 2024-02-26."""
    model = ocp.Model("dated", **calendar)
    S, I, R = model.compartments(S=0.99, I=0.01, R=0)
    days = 7 if calendar.get("time_unit") == "weeks" else 1
    closure = model.parameter("closure", at(10))
    u = model.control("u", 0, 0.5, window=(at(7), at(49)))
    beta = model.stepwise("beta", [at(21)], [0.5, 0.4]) * model.input("season", [at(0), at(70)], [1, 0.9])
    model.infection(S, I, days * beta * (1 - u) * (1 - 0.2 * (model.t > closure)) * S * I)
    model.flow(I, R, days * 0.2 * I)
    model.pulse(at(14), S, R, 0.05)
    problem = ocp.Problem(model, at(70), start=at(3))
    problem.minimize(days * (I + 0.2 * u**2))
    problem.decide(closure, at(5), at(30))
    return problem.with_interventions(ocp.Campaign("round", S, R, [at(28), (at(35), at(42))], coverage=0.1))


def text(days):
    return str(datetime.date(2024, 2, 26) + datetime.timedelta(days))


@pytest.mark.parametrize("unit", ["", "weeks"])
@pytest.mark.parametrize("kind", [str, datetime.date.fromisoformat, pd.Timestamp, np.datetime64])
def test_a_date_serves_wherever_a_time_does(kind, unit):
    def at(days):
        return kind(text(days))

    dated, plain, length = planned(at, time_unit=unit, start_date=at(0)), planned(float), 7 if unit else 1
    assert {name: np.multiply(ends, length).tolist() for name, ends in dated.spec.decided.items()} == {
        name: pytest.approx(ends) for name, ends in plain.spec.decided.items()
    }
    own = ocp.simulate(dated.with_values(closure=at(12)), {"u": 0.3})
    expected = ocp.simulate(plain.with_values(closure=12), {"u": 0.3})
    assert own.objective == pytest.approx(expected.objective, rel=1e-8)
    assert own.sample("I", [at(20), at(60)]) == pytest.approx(expected.sample("I", [20, 60]), rel=1e-7)
    assert own.sample("I", at(20)) == pytest.approx(expected.sample("I", 20), rel=1e-7)
    members = ocp.ensemble(dated, {"u": 0.3}, ocp.grid(closure=[at(12)]), times=[at(20)])
    assert members["I"].item() == pytest.approx(expected.sample("I", 20), rel=1e-5)
    assert dated.with_horizon(ocp.Free(at(49), at(56))).horizon == ocp.Free(49 / length, 56 / length)
    assert dated.model.date_of(dated.model.time_of(at(12))) == datetime.datetime(2024, 3, 9)


def test_results_show_dates_and_keep_them_when_saved(tmp_path):
    problem = pickle.loads(pickle.dumps(planned(text, time_unit="weeks", start_date="2024-02-26")))
    ocp.simulate(problem, {"u": 0.3}).save(tmp_path / "run.json")
    run = ocp.load(tmp_path / "run.json")
    assert run.start_date == datetime.datetime(2024, 2, 26)
    assert run.to_dataframe()["date"].iloc[[0, -1]].tolist() == [pd.Timestamp(text(3)), pd.Timestamp(text(70))]
    acting = run.schedule().query("measure == 'u' and level > 0")
    assert (
        acting[["start", "end"]].to_numpy().ravel().tolist() == pd.to_datetime([text(7), text(49)]).to_numpy().tolist()
    )
    assert "(6 May 2024)" in str(run)
    (axes,) = run.plot("I").axes
    axes.figure.canvas.draw()
    labels = dict(zip((label.get_text() for label in axes.get_xticklabels()), axes.get_xticks(), strict=True))
    assert (axes.get_xlabel(), labels["Mar\n2024"], labels["Apr"]) == (
        "Date",
        pytest.approx(4 / 7),
        pytest.approx(5),
    )


@pytest.mark.slow
def test_the_report_and_a_new_plan_speak_in_dates(tmp_path):
    model = ocp.Model(start_date="2024-02-26")
    x, u = model.state("x", 1), model.control("u", 0, 1, window=(None, "2024-03-04"))
    model.ode(x, -0.1 * u * x)
    problem = ocp.Problem(model, "2024-03-11")
    problem.minimize(x)
    assert "until 4 March 2024" in ocp.write_report(problem, tmp_path).read_text()
    assert (tmp_path / "solution.csv").read_text().splitlines()[1].startswith("0.0,2024-02-26 00:00:00,")
    assert ocp.replan(problem, "2024-03-01", {"x": 0.9}).t[0] == 4


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (lambda: planned(text), "has no start_date"),
        (lambda: ocp.Model(start_date="26/02/2024"), "such as 2026-01-31"),
        (lambda: ocp.Model(time_unit="generations", start_date="2024-02-26"), "time unit"),
        (lambda: ocp.Problem(ocp.Model(start_date="2024-02-26"), "2024-02-01"), "after the start, 26 February 2024"),
        (lambda: ocp.Problem(ocp.Model(start_date="2024-02-26"), "1 May"), "a number, or a date"),
        (lambda: setattr(ocp.Model(start_date="2024-02-26"), "start_date", "2024-03-01"), "Time 0 is 2024-02-26"),
        (lambda: ocp.simulate(planned(text, start_date=text(0))).sample("I", text(0)), "runs from 29 February 2024"),
        (lambda: ocp.simulate(planned(text, start_date=text(0))).schedule(text(1)), "Time 0 is 2024-02-26"),
    ],
)
def test_bad_dates(state, message):
    with pytest.raises(ocp.ModelError, match=message):
        state()
