import os
import re
import signal
import sys

import casadi as ca
import numpy as np
import pytest

import ocp
from benchmarks import outside
from ocp.direct.multiple.ipopt import Evaluator
from problems import zika
from tests.examples import capped, scalar, sir, vaccination


def test_an_infeasible_cap_is_named_with_when_and_how_much():
    with pytest.raises(ocp.SolveError, match="infeasible") as caught:
        ocp.solve(capped(cap=20, efficacy=0.2))
    amount, time = map(
        float, re.search(r"'cap' is above its upper bound by (\S+) at t = ([\d.]*\d)", str(caught.value)).groups()
    )
    strongest = ocp.simulate(capped(efficacy=0.2), {"u": 1})
    assert amount == pytest.approx(strongest["I"].max() - 20, rel=0.02)
    assert 15 < time < 35
    assert caught.value.solution.violations["cap"] == pytest.approx(amount, rel=0.02)
    assert caught.value.solution.error_estimate == np.inf


def test_an_infeasible_target():
    problem = vaccination()
    problem.terminal_constraint(problem.model["S"], lower=995, name="spared")
    with pytest.raises(ocp.SolveError, match=r"infeasible.*'spared' is below its lower bound by .* at t = 100"):
        ocp.solve(problem)


def test_a_cap_below_the_initial_value():
    with pytest.raises(ocp.SolveError, match="'cap' is above its upper bound by 5 at t = 0, before any control"):
        ocp.solve(capped(cap=5))


@pytest.mark.parametrize("run", [ocp.solve, ocp.simulate, lambda problem: ocp.solve(problem, "sweep")])
def test_nan_names_the_equation_the_time_and_the_values(run):
    problem = vaccination()
    problem.model.ode("R", ca.sqrt(50 - problem.model.t) * problem.model["I"])
    with pytest.raises(ocp.SolveError, match=r"equation of 'R' is NaN or infinite at t = 50\b.*I = "):
        run(problem)


def test_nan_in_the_cost_from_the_start():
    problem = vaccination()
    problem.minimize(ca.log(problem.model["R"]))
    with pytest.raises(ocp.SolveError, match=r"running cost is NaN or infinite at t = 0, where R = 0"):
        ocp.solve(problem)


def test_blow_up_is_located():
    with pytest.raises(ocp.SolveError, match=r"'x' blows up near t = (0\.99|1\b)"):
        ocp.simulate(scalar(lambda x, u: x**2, horizon=2)[0])


def test_unbounded():
    problem, x, _ = scalar(lambda x, u: u)
    problem.minimize(x)
    with pytest.raises(ocp.SolveError, match=r"unbounded.*the control 'u'"):
        ocp.solve(problem)


@pytest.mark.slow
def test_a_mesh_too_coarse_to_trust_says_what_was_reached():
    with pytest.raises(
        ocp.SolveError, match=r"tolerance 1e-06 was not reached. The best estimated error was \d.*more intervals"
    ) as caught:
        ocp.solve(outside.hypersensitive(), intervals=20)
    assert caught.value.solution.t[-1] == 10000


def test_a_jump_on_the_states_is_refused_rather_than_missed():
    problem, x, u = scalar(lambda x, u: -ca.if_else(x > 0.5, 1, 1.01) + u)
    problem.minimize(x + 1 + u**2)
    with pytest.raises(ocp.SolveError, match=r"equations jump at t = .*0.5 < x"):
        ocp.solve(problem, tol=1e-3)


def test_the_time_limit():
    with pytest.raises(ocp.SolveError, match=r"time limit of 0\.001 s"):
        ocp.solve(outside.algae(), time_limit=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"intervals": 10**9}, "too large.*limit"),
        ({"hold": 1e-9}, "too large.*limit"),
        ({"intervals": 10**9, "method": "sweep"}, "too large"),
        ({"intervals": 2.5}, "whole number"),
        ({"tol": 0}, "tol must be positive"),
        ({"hold": -1}, "hold must be positive"),
        ({"method": "shoting"}, "Did you mean 'shooting'"),
        ({"guess": {"u11": 1}}, "Did you mean 'u1'"),
        ({"guess": {"u1": float("nan")}}, "guess for 'u1' must be finite"),
    ],
)
def test_bad_options_are_refused_at_once(options, message):
    with pytest.raises(ocp.ModelError, match=message):
        ocp.Solver(zika.problem(), **options)


def test_nothing_to_optimise():
    with pytest.raises(ocp.ModelError, match=r"no control.*simulate"):
        ocp.solve(sir())


@pytest.mark.skipif(sys.platform == "win32", reason="sends itself a POSIX signal")
def test_ctrl_c_stops_ipopt_at_once_and_nothing_else_starts(monkeypatch):
    original, calls = Evaluator.fill_hessian, []

    def interrupting(self, *arguments):
        calls.append(1)
        if len(calls) == 3:
            os.kill(os.getpid(), signal.SIGINT)
        original(self, *arguments)

    monkeypatch.setattr(Evaluator, "fill_hessian", interrupting)
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            ocp.solve(capped())
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, earlier)
    assert len(calls) == 3


def test_the_library_prints_nothing(capfd):
    ocp.crosscheck(zika.problem())
    with pytest.raises(ocp.SolveError):
        ocp.solve(outside.bryson_denham(), hold=5)  # more equalities than variables, which CasADi warns of
    assert capfd.readouterr() == ("", "")


def test_a_cap_far_out_of_reach_of_a_budget_is_infeasible():
    problem = vaccination(budget=20)
    problem.path_constraint(problem.model["I"], upper=11, name="beds")
    with pytest.raises(ocp.SolveError, match=r"infeasible.*'beds'"):
        ocp.solve(problem)
