import json
import os
import pickle
from pathlib import Path

import numpy as np
import pytest

import ocp
from problems import zika
from tests.examples import capped, solved, vaccination

VERSION_1 = Path(__file__).with_name("solution-v1.json")


def test_values_by_name_and_as_a_frame():
    solution = solved("zika")
    frame = solution.to_dataframe()
    assert list(frame.columns[:10]) == ["t", *solution.state_names, *solution.control_names]
    np.testing.assert_allclose(frame["N_H"], frame[["S_H", "A_H", "I_H", "R_H"]].sum(axis=1))
    np.testing.assert_array_equal(frame["lambda_I_H"], solution.costate("I_H"))
    assert np.trapezoid(frame["I_H"], frame["t"]) + solution.effort == pytest.approx(solution.objective, rel=1e-3)
    assert np.shape(solution.sample("I_H", 3)) == ()
    assert solution.sample("I_H", [[1, 2]]).shape == (1, 2)


def test_a_solution_is_immutable_and_outlives_changes_to_its_problem():
    problem = vaccination()
    solution = ocp.solve(problem)
    problem.model.flow("R", "S", problem.model["R"])
    assert solution.baseline.objective == pytest.approx(ocp.simulate(vaccination()).objective)
    with pytest.raises(AttributeError):
        solution.objective = 0
    for array in (solution.t, solution["I"]):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda s: s["I_h"], "Did you mean 'I_H'"),
        (lambda s: s.sample("I_H", 101), "outside the horizon"),
        (lambda s: s.sample("I_H", np.nan), "outside the horizon"),
        (lambda s: s.costate("u1"), "Unknown state"),
        (lambda s: s.multiplier("beds"), "Unknown constraint"),
        (lambda s: s.baseline.costate("I_H"), "simulation has no costates"),
        (lambda s: s.baseline.sensitivity(), "simulation has no sensitivities"),
    ],
)
def test_bad_requests(ask, message):
    with pytest.raises(ocp.ModelError, match=message):
        ask(solved("zika"))


@pytest.mark.parametrize(
    "make", [lambda: ocp.solve(capped()), lambda: ocp.simulate(capped()), lambda: ocp.solve(vaccination(), hold=7)]
)
def test_a_round_trip_loses_nothing(make, tmp_path):
    solution = make()
    solution.save(tmp_path / "s.json")
    for twin in (ocp.load(tmp_path / "s.json"), pickle.loads(pickle.dumps(solution))):
        assert twin.to_dataframe().equals(solution.to_dataframe())
        assert str(twin) == str(solution)
        assert twin.sample("infection", 12.34) == solution.sample("infection", 12.34)


def test_a_loaded_solution_plots_warm_starts_and_can_be_checked(tmp_path):
    solved("zika").save(tmp_path / "s.json")
    loaded = ocp.load(tmp_path / "s.json")
    assert loaded.sensitivity() == solved("zika").sensitivity()
    assert len(loaded.plot().axes) == 9
    assert ocp.solve(zika.problem(), guess=loaded).objective == pytest.approx(loaded.objective, rel=1e-6)
    assert ocp.crosscheck(zika.problem(), loaded).ok


def test_a_version_1_file_always_opens():
    # The file holds x' = u with the cost x^2 + u^2 from x = 1, whose optimum is tanh(1). Never regenerate it.
    loaded = ocp.load(VERSION_1)
    assert loaded.objective == pytest.approx(np.tanh(1), rel=1e-6)
    assert loaded.sample("x", 0.37) == pytest.approx(np.cosh(0.63) / np.cosh(1), rel=1e-5)
    assert loaded.sample("square", 0.37) == pytest.approx((np.cosh(0.63) / np.cosh(1)) ** 2, rel=1e-5)
    assert loaded.costate("x")[0] == pytest.approx(2 * np.tanh(1), rel=1e-5)
    assert loaded.baseline.objective == pytest.approx(1)
    assert loaded.sensitivity() == {"weight": pytest.approx(loaded.effort, rel=1e-5)}
    assert loaded.multiplier("floor") == 0
    assert loaded.plot().axes[0].get_ylabel() == "x (metres)"


def edited(**changes):
    return json.dumps(json.loads(VERSION_1.read_text()) | changes).encode()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: VERSION_1.read_bytes()[:5000], "truncated"),
        (lambda: b"", "truncated"),
        (lambda: b'{"a": 1}', "not a saved ocp solution"),
        (lambda: pickle.dumps([1]), "not a saved ocp solution"),
        (lambda: b"[" * 100_000, "not a saved ocp solution"),
        (lambda: edited(version=999), "newer"),
        (lambda: edited(states=None), "damaged"),
        (lambda: edited(objective="big"), "'objective' is not a number"),
        (lambda: edited(t=[0, 2, 1]), "do not increase"),
        (lambda: b'{"format": "epi-ocp solution", "version": 1}', "'t' is missing"),
    ],
)
def test_bad_files_get_a_clear_error(content, message, tmp_path):
    (tmp_path / "s.json").write_bytes(content())
    with pytest.raises(ocp.ModelError, match=message):
        ocp.load(tmp_path / "s.json")


def test_a_failed_write_leaves_the_earlier_file_and_no_litter(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "s.json"
    path.write_text("earlier")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(ocp.ModelError, match="No space left"):
        solved("zika").save(path)
    assert [(item.name, item.read_text()) for item in tmp_path.iterdir()] == [("s.json", "earlier")]


def test_a_file_of_version_2_opens():
    # x' = u from (1, 2), with the cost of u^2 and of x(1)^2: the optimum goes half way. Never regenerate the file.
    saved = ocp.load(Path(__file__).with_name("solution-v2.json"))
    assert [saved.objective, *saved.record.optima] == pytest.approx([2.5, 2.5])
    assert (saved.labels("x"), saved.notes) == (["a", "b"], ())
    assert saved["x"][-1] == pytest.approx([0.5, 1], rel=1e-4)


def test_the_optimiser_is_saved_from_version_4_on(tmp_path):
    solved("zika").save(tmp_path / "saved.json")
    assert ocp.load(tmp_path / "saved.json").optimiser == "ipopt"
    assert ocp.load(Path(__file__).with_name("solution-v3.json")).optimiser is None
    # x' = u from 1, with the cost of u^2 and of x(1)^2: the optimum goes half way. Never regenerate the file.
    saved = ocp.load(Path(__file__).with_name("solution-v4.json"))
    assert (saved.optimiser, saved.objective) == ("ipopt", pytest.approx(0.5))


def test_a_file_of_version_4_with_many_scenarios_opens():
    solution = ocp.load(Path(__file__).parent / "solution-v4-many.json")
    assert (solution.objective, solution.confidence) == (pytest.approx(1.5**2, rel=1e-5), 0.75)
    assert solution.outcomes["left"] == pytest.approx(1.25 - 1.5, rel=1e-5)
    assert solution.scenarios[3].outcomes["left"] == pytest.approx(2 - 1.5, rel=1e-5)
