import json
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from loky.backend.queues import Queue
from scipy import stats

import ocp
from ocp.studies import workers
from tests.examples import capped, vaccination

SAMPLES = ocp.latin_hypercube({"beta": (0.35, 0.65), "gamma": (0.2, 0.3), "v_weight": (100, 400)}, 24, seed=3)
ROOT = Path(__file__).parents[2]


@cache
def serial():
    return ocp.scan(vaccination(), SAMPLES, workers=1)


def assert_same(table):
    assert table["status"].tolist() == ["ok"] * len(SAMPLES)
    pd.testing.assert_frame_equal(
        table.drop(columns="error_estimate"), serial().drop(columns="error_estimate"), rtol=1e-6
    )


def test_rows_equal_separate_solves():
    table = serial()
    np.testing.assert_allclose(table["R0"], table["beta"] / table["gamma"])
    for index in (0, 23):
        assert table["objective"][index] == pytest.approx(
            ocp.solve(vaccination().with_values(**SAMPLES[index]), "sweep").objective, rel=2e-6
        )


def test_samples():
    assert ocp.grid(a=[1, 2], b=[3, 4]) == [{"a": 1, "b": 3}, {"a": 1, "b": 4}, {"a": 2, "b": 3}, {"a": 2, "b": 4}]
    assert sorted(int((row["beta"] - 0.35) / 0.3 * 24) for row in SAMPLES) == list(range(24))
    assert (
        ocp.latin_hypercube({"a": (0, 1)}, 5, seed=1)
        == ocp.latin_hypercube({"a": (0, 1)}, 5, seed=1)
        != ocp.latin_hypercube({"a": (0, 1)}, 5)
    )
    with pytest.raises(ocp.ModelError, match="too many"):
        ocp.grid(**dict.fromkeys("abcde", range(100)))


@pytest.mark.slow
def test_local_processes_leave_no_thread_to_race_with_the_exit(monkeypatch):
    feed, before = Queue._feed, set(threading.enumerate())
    monkeypatch.setattr(Queue, "_feed", staticmethod(lambda *arguments: feed(*arguments) or time.sleep(0.3)))
    ocp.scan(vaccination(), SAMPLES[:2], workers=2)
    assert not [thread for thread in set(threading.enumerate()) - before if thread.name == "QueueFeederThread"]


@pytest.mark.slow
def test_local_processes_need_no_main_guard_and_print_nothing(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import ocp\nfrom tests.examples import vaccination\n"
        f"ocp.scan(vaccination(), {SAMPLES}, workers=2).to_pickle('table')"
    )
    run = subprocess.run(
        [sys.executable, script],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT), "PATH": ""},  # a slim system has no pgrep
        capture_output=True,
        check=True,
    )
    assert (run.stdout, run.stderr) == (b"", b"")
    assert_same(pd.read_pickle(tmp_path / "table"))


@pytest.mark.parametrize("make", [lambda: ProcessPoolExecutor(2, get_context("spawn")), lambda: ThreadPoolExecutor(2)])
@pytest.mark.slow
def test_standard_executors(make):
    with make() as executor:
        assert_same(ocp.scan(vaccination(), SAMPLES, executor))


@pytest.mark.slow
def test_a_broken_pool_loses_no_row():
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        executor.submit(os._exit, 1)
        assert_same(ocp.scan(vaccination(), SAMPLES, executor))


@pytest.mark.slow
def test_a_dask_cluster_also_when_a_worker_dies(monkeypatch):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    with cluster, distributed.Client(cluster) as client:
        monkeypatch.setattr(workers, "run_in_pool", None)  # the cluster itself must do every row
        assert_same(ocp.scan(vaccination(), SAMPLES, client))
        victim, original = next(iter(client.run(os.getpid).values())), workers.run_on

        def killing(executor, job, tasks, report):
            def first_then_kill(index, record):
                if not done:
                    os.kill(victim, 9)
                done.append(index)
                report(index, record)

            return original(executor, job, tasks, first_then_kill)

        done = []
        monkeypatch.setattr(workers, "run_on", killing)
        assert_same(ocp.scan(vaccination(), SAMPLES, client))
        assert victim not in client.run(os.getpid).values()
        command = [
            sys.executable,
            "-m",
            "ocp",
            "scan",
            "zika",
            "--grid",
            "C1=1",
            "--json",
            "--scheduler",
            cluster.scheduler_address,
        ]
        rows = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["rows"]
        assert rows[0]["objective"] == pytest.approx(1596.109130, rel=1e-6)


def test_one_solver_is_built_for_all_rows():
    workers._worker_for.cache_clear()
    ocp.scan(vaccination(), SAMPLES[:4], workers=1)
    assert workers._worker_for.cache_info().misses == 1


def test_a_failed_row_has_its_reason_and_the_rest_go_on():
    table = ocp.scan(capped(), [{"I": 100}, {"beta": float("nan")}, {"bta": 1}, {"beta": 0.45}])
    assert table["status"].tolist() == ["failed", "failed", "failed", "ok"]
    for reason, part in zip(table["reason"], ["infeasible", "must be finite", "Did you mean 'beta'", ""], strict=True):
        assert part in reason
    assert table["objective"].isna().tolist() == [True, True, True, False]


def test_a_misspelt_column_stops_the_scan():
    with pytest.raises(ocp.ModelError, match="Did you mean 'beta'"):
        ocp.scan(vaccination(), ocp.grid(bta=[1, 2]))


@pytest.mark.slow
def test_a_killed_scan_resumes_without_redoing_or_losing_rows(tmp_path, monkeypatch):
    path = tmp_path / "scan.jsonl"
    stalls = "import time; from ocp.studies import workers as w; go, n = w.solve_row, iter(range(99))\n"
    stalls += "w.solve_row = lambda *a: go(*a) if next(n) < 5 else time.sleep(60)\n"
    script = f"{stalls}import ocp; from tests.examples import vaccination\n"
    script += f"ocp.scan(vaccination(), {SAMPLES}, None, {str(path)!r}, workers=1)"
    with subprocess.Popen([sys.executable, "-c", script], cwd=ROOT) as process:
        while process.poll() is None and not (path.exists() and path.read_text().count("\n") == 6):
            time.sleep(0.05)
        process.kill()
    with path.open("a") as stream:
        stream.write('{"key": "cut sh')
    serial()
    solved, original = [], workers.solve_row
    monkeypatch.setattr(workers, "solve_row", lambda job, values: solved.append(values) or original(job, values))
    for _ in range(2):
        table = ocp.scan(vaccination(), SAMPLES, checkpoint=path, workers=1)
        assert_same(table)
        assert solved == SAMPLES[5:]
    pd.testing.assert_frame_equal(ocp.control_bands(table), ocp.control_bands(serial()), atol=1e-5)


def rewired():
    problem = vaccination()
    problem.model.flow("R", "S", 1e-3 * problem.model["R"])
    return problem


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (vaccination(201), {}),
        (vaccination().with_horizon(99), {}),
        (rewired(), {}),
        (vaccination(window=(0, 9)), {}),
        (vaccination(), {"hold": 7}),
    ],
)
def test_a_checkpoint_of_another_problem_is_refused_and_kept(problem, options, tmp_path):
    ocp.scan(vaccination(), SAMPLES[:1], checkpoint=tmp_path / "c")
    before = (tmp_path / "c").read_bytes()
    with pytest.raises(ocp.ModelError, match="another problem"):
        ocp.scan(problem, SAMPLES[:1], checkpoint=tmp_path / "c", **options)
    assert (tmp_path / "c").read_bytes() == before


def test_a_file_that_is_no_checkpoint_is_left_alone(tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(ocp.ModelError, match="not a scan checkpoint"):
        ocp.scan(vaccination(), SAMPLES, checkpoint=tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "mine"


def test_a_version_1_checkpoint_always_resumes(tmp_path, monkeypatch):
    (tmp_path / "c").write_bytes(Path(__file__).with_name("checkpoint-v1.jsonl").read_bytes())  # never regenerate it
    expected = ocp.solve(vaccination().with_values(beta=0.4)).objective
    monkeypatch.setattr(workers, "solve_row", None)
    table = ocp.scan(vaccination(), [{"beta": 0.4}], checkpoint=tmp_path / "c")
    assert table["objective"][0] == pytest.approx(expected, rel=2e-6)
    assert len(ocp.control_bands(table)) == 101


def test_prcc_equals_the_inverse_correlation_formula():
    table, names = serial(), ["beta", "gamma", "v_weight"]
    for output in ("objective", "R0"):
        precision = np.linalg.inv(stats.spearmanr(table[[*names, output]]).statistic)
        expected = -precision[:3, 3] / np.sqrt(precision.diagonal()[:3] * precision[3, 3])
        np.testing.assert_allclose(ocp.prcc(table).loc[names, output], expected)


def test_bands_are_quantiles_of_the_selected_rows():
    chosen = serial().iloc[[7, 2, 11]].reset_index(drop=True)
    bands = ocp.control_bands(chosen, (0, 0.5, 1))
    controls = np.sort(
        [ocp.solve(vaccination().with_values(**SAMPLES[index])).sample("v", bands.index) for index in (7, 2, 11)],
        axis=0,
    )
    np.testing.assert_allclose(bands["v"].to_numpy().T, controls, atol=1e-2)
    assert len(ocp.plot_bands(serial()).axes[0].collections) == 2


def test_prcc_says_that_it_drops_failed_rows():
    table = ocp.scan(vaccination(), ocp.latin_hypercube({"beta": (0.4, 0.6), "gamma": (0.2, 0.3)}, 8))
    table.loc[0, "status"] = "failed"
    with pytest.warns(UserWarning, match="1 of"):
        ocp.prcc(table)


@pytest.mark.slow
def test_an_executor_that_cancels_its_work_does_not_hang_the_scan():
    class Closing(ThreadPoolExecutor):
        def submit(self, *arguments):
            future = Future()
            threading.Timer(0.01, future.cancel).start()
            return future

    with Closing() as executor:
        table = ocp.scan(vaccination(), ocp.grid(beta=[0.4, 0.5]), executor)
    assert table["beta"].tolist() == [0.4, 0.5]


def test_a_checkpoint_of_version_2_resumes(tmp_path, monkeypatch):
    (tmp_path / "c").write_bytes(Path(__file__).with_name("checkpoint-v2.jsonl").read_bytes())  # never regenerate it
    monkeypatch.setattr("ocp.studies.workers.solve_row", None)
    table = ocp.scan(vaccination(), [{"beta": 0.45}], checkpoint=tmp_path / "c")
    assert table["objective"][0] == pytest.approx(ocp.solve(vaccination().with_values(beta=0.45)).objective, rel=2e-6)
