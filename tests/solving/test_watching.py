import sys
import threading

import pytest

import ocp
from benchmarks import epidemics
from ocp.numerics import deadline
from ocp.numerics.silence import silenced
from ocp.solving import solver
from tests.examples import capped, scalar, vaccination


def test_the_record_has_every_start_and_mesh_and_is_saved(tmp_path):
    solution = ocp.solve(vaccination(), starts=14)
    table = solution.record.to_dataframe()
    assert list(table["stage"]).count("search") == 14
    assert list(table.iloc[-1][["stage", "outcome", "objective"]]) == ["verify", "accepted", solution.objective]
    assert table["iterations"].sum() == solution.stats["iterations"]
    assert solution.record.optima == [solution.objective]
    solution.save(tmp_path / "saved.json")
    assert repr(ocp.load(tmp_path / "saved.json").record) == repr(solution.record)


def test_starts_that_agree_end_the_search():
    assert [step.stage for step in ocp.solve(vaccination()).record.steps].count("search") == 2


def test_optima_are_in_the_users_sign():
    problem = epidemics.known()[14].problem()
    problem.maximize(-problem.model["I"] / 1e6)
    best, other, *_ = ocp.solve(problem).record.optima
    assert other < best < 0


def test_verbose_prints_each_step(capsys):
    solution = ocp.solve(vaccination(), verbose=True)
    assert capsys.readouterr().err.splitlines() == list(map(str, solution.record.steps))


def test_ipopt_options_take_effect(capfd):
    ocp.solve(vaccination(), ipopt={"print_level": 3})
    assert "Optimal Solution Found" in capfd.readouterr().out
    with pytest.raises(ocp.SolveError, match="maximum iterations"):
        ocp.solve(capped(), ipopt={"max_iter": 1})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ipopt": {"max_itr": 5}}, "no option 'max_itr'"),
        ({"ipopt": {"mu_strategy": "fast"}}, "value 'fast'"),
        ({"ipopt": "tol=1"}, "must be a dict"),
        ({"ipopt": {"tol": 1e-3}, "method": "sweep"}, "does not use IPOPT"),
        ({"starts": 0}, "starts must be positive"),
        ({"starts": 10**9}, "too many"),
    ],
)
def test_bad_options(options, message, capfd):
    with pytest.raises(ocp.ModelError, match=message):
        ocp.Solver(vaccination(), **options)
    assert capfd.readouterr() == ("", "")


def test_running_out_of_time_reports_the_best_verified_policy(monkeypatch):
    def add(self, stage, *arguments):
        original(self, stage, *arguments)
        if stage == "solve":
            deadline._deadline.set(0)

    original = solver.Recorder.add
    monkeypatch.setattr(solver.Recorder, "add", add)
    with pytest.raises(ocp.SolveError, match=r"time limit.*best verified J so far is .*estimated error of") as caught:
        ocp.solve(vaccination())
    assert f"{caught.value.solution.objective:.7g}" in str(caught.value)
    assert caught.value.solution.objective == pytest.approx(
        ocp.simulate(vaccination(), caught.value.solution).objective
    )


def test_the_deadline_reaches_into_an_integration():
    problem, _, _ = scalar(lambda x, u: -1e6 * x + u)
    with pytest.raises(deadline.OutOfTimeError), deadline.limited_to(-1):
        ocp.simulate(problem)


def test_threads_that_leave_out_of_order_restore_standard_error(capsys):
    before, inside, leave = sys.stderr, threading.Event(), threading.Event()

    def work():
        with silenced():
            inside.set()
            leave.wait()
            print("hidden", file=sys.stderr)

    with silenced():
        (thread := threading.Thread(target=work)).start()
        inside.wait()
    print("shown", file=sys.stderr)
    leave.set()
    thread.join()
    assert sys.stderr is before
    assert capsys.readouterr().err == "shown\n"
