"""What a release offered or wrote keeps working. Each file here was made by the commit in its folder's name."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import ocp
from ocp.studies import workers
from tests.released.interface import describe
from tests.released.problems import everything, planned, town, town_fit, town_scenarios, with_pulse

FIRST, SECOND = Path(__file__).with_name("ec1d6cc"), Path(__file__).with_name("40ca03c")
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@pytest.fixture(params=[FIRST, SECOND], ids=lambda folder: folder.name)
def released(request):
    return json.loads((request.param / "interface.json").read_text())


@pytest.mark.parametrize("kind", ["attributes", "flags"])
def test_released_names_remain(released, kind):
    today = describe()[kind]
    assert {owner: set(names) - set(today[owner]) for owner, names in released[kind].items()} == {
        owner: set() for owner in released[kind]
    }


def test_released_calls_still_bind(released):
    today = describe()["calls"]
    for call, then in released["calls"].items():
        now = {name: (position, kind, default) for position, (name, kind, default) in enumerate(today[call])}
        for position, (name, kind, default) in enumerate(then):
            place, kind_now, default_now = now.pop(name)
            assert kind_now == kind, (call, name)
            assert kind not in POSITIONAL or place == position, (call, name)
            assert default in (None, default_now) or (name, default_now) == ("tol", "None"), (call, name)
        assert all(default or kind.startswith("VAR") for _, kind, default in now.values()), call


def test_the_default_tolerance_is_the_released_one():
    assert ocp.solve(with_pulse()).stats["tol"] == 1e-6


@pytest.mark.parametrize("file", ["solution.json", "solution.pickle"])
def test_a_saved_solution_opens_whole(file):
    saved = ocp.load(FIRST / file) if file.endswith("json") else pickle.loads((FIRST / file).read_bytes())
    fresh = ocp.solve(everything())
    assert saved.objective == pytest.approx(fresh.objective, rel=1e-3)
    assert saved.baseline.objective == pytest.approx(fresh.baseline.objective, rel=1e-8)
    assert saved.multiplier("v_budget") == pytest.approx(fresh.multiplier("v_budget"), rel=2e-2)
    assert saved.sensitivity()["beta"] == pytest.approx(fresh.sensitivity()["beta"], rel=2e-2)
    assert saved.costate("S")[0] == pytest.approx(fresh.costate("S")[0], rel=2e-2)
    np.testing.assert_allclose(saved["N"], 1000)
    assert ocp.simulate(everything(), saved).objective == pytest.approx(saved.objective, rel=1e-5)
    assert "objective J" in repr(saved)


def test_pickled_models_and_problems_open_and_solve():
    problem, model = (pickle.loads((FIRST / f"{name}.pickle").read_bytes()) for name in ("problem", "model"))
    assert repr(problem) == repr(everything())
    assert ocp.r0(model.with_values(beta=0.75)) == pytest.approx(3)
    assert ocp.solve(problem).objective == pytest.approx(ocp.solve(everything()).objective, rel=1e-9)
    problem.path_constraint(problem.model["S"], lower=1)
    assert pickle.loads(pickle.dumps(problem.with_values(seed=20))).model.values["S"] == 980


@pytest.mark.parametrize(
    ("file", "build", "options"),
    [("pulse.jsonl", with_pulse, {}), ("everything.jsonl", everything, {"tol": 1e-4, "hold": 5})],
)
def test_a_checkpoint_resumes(file, build, options, tmp_path, monkeypatch):
    checkpoint = shutil.copy(FIRST / file, tmp_path)
    expected = ocp.solve(build().with_values(beta=0.45), **options).objective
    with monkeypatch.context() as patch:
        patch.setattr(workers, "solve_row", None)
        table = ocp.scan(build(), [{"beta": 0.45}], checkpoint=checkpoint, **options)
    assert table["objective"][0] == pytest.approx(expected, rel=1e-4)
    extended = ocp.scan(build(), [{"beta": 0.45}, {"beta": 0.46}], checkpoint=checkpoint, **options)
    assert list(extended["status"]) == ["ok", "ok"]


def test_a_checkpoint_is_refused_for_a_problem_with_another_pulse(tmp_path):
    with pytest.raises(ocp.ModelError, match="another problem"):
        ocp.scan(with_pulse(0.1), [{"beta": 0.45}], checkpoint=shutil.copy(FIRST / "pulse.jsonl", tmp_path))


@pytest.mark.parametrize("file", ["fit.json", "fit.pickle"])
def test_a_saved_fit_opens_whole(file):
    saved = ocp.load(SECOND / file) if file.endswith("json") else pickle.loads((SECOND / file).read_bytes())
    fresh = town_fit()
    assert dict(saved.values) == pytest.approx(dict(fresh.values), rel=1e-4)
    assert saved.interval("R0") == pytest.approx((1.84215, 2.24638), rel=1e-3)
    assert saved.samples(2)[0].keys() == {"beta", "gamma"}
    assert "Log-likelihood -19.0273" in repr(saved)


def test_a_saved_solution_keeps_its_scenarios():
    saved = ocp.load(SECOND / "scenarios.json")
    assert (saved.weights, saved.risk) == ((0.75, 0.25), "mean")
    assert [item.values["beta"] for item in saved.scenarios] == [0.4, 0.6]
    again = ocp.simulate(town_scenarios(), saved)
    for then, now in zip((saved, *saved.scenarios), (again, *again.scenarios), strict=True):
        assert then.objective == pytest.approx(now.objective, rel=1e-7)
        assert then.baseline.objective == pytest.approx(now.baseline.objective, rel=1e-7)


def test_a_saved_closed_loop_keeps_its_plans():
    saved = ocp.load(SECOND / "plans.json")
    assert [(plan.t[0], plan.t[-1]) for plan in saved.plans] == [(0, 6), (6, 12)]
    assert saved.plans[1]["I"][0] == pytest.approx(saved.sample("I", 6))
    assert ocp.simulate(town(), saved).objective == pytest.approx(saved.objective, rel=1e-7)


def test_pickles_keep_their_groups_restrictions_and_campaign():
    problem, model = (pickle.loads((SECOND / f"{name}.pickle").read_bytes()) for name in ("problem", "model"))
    assert repr(problem) == repr(planned())
    assert repr(model) == repr(planned().model)
    assert ocp.solve(problem, starts=1).objective == pytest.approx(10.70104836, rel=2e-6)


def test_a_checkpoint_with_restrictions_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "solve_row", None)
    table = ocp.scan(planned(), [{"beta": 0.5}], checkpoint=shutil.copy(SECOND / "planned.jsonl", tmp_path))
    assert table["objective"][0] == pytest.approx(17.027326)
