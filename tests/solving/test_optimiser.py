import casadi as ca
import numpy as np
import pytest

import ocp
from benchmarks.cases import PAPERS
from ocp.direct.multiple.ipopt import Ipopt
from tests.examples import capped, solved, vaccination


@pytest.mark.parametrize("name", PAPERS)
def test_no_paper_is_solved_without_ipopt(name, monkeypatch):
    def absent(*arguments):
        raise ImportError("no IPOPT")

    monkeypatch.setattr(ca, "nlpsol", absent)
    with pytest.raises(ImportError, match="no IPOPT"):
        ocp.solve(PAPERS[name].build())


@pytest.mark.parametrize("options", [{}, {"method": "collocation"}, {"intervals": 30}, {"hold": 10}])
def test_the_answer_is_where_ipopt_ended(options, monkeypatch):
    ends, run = [], Ipopt.__call__

    def watched(self, settings, x, *rest):
        report = run(self, settings, x, *rest)
        ends.append(x * self._evaluator._functions.variable_scale)
        return report

    monkeypatch.setattr(Ipopt, "__call__", watched)
    solution = ocp.solve(vaccination(), **options)
    assert solution.optimiser == "ipopt"
    at_nodes = solution.control_series.curve.coefficients[:, 0, 0]
    inner = at_nodes[(at_nodes > 1e-4) & (at_nodes < 0.99 * solution.control_series.upper[0])]
    assert len(inner) > 3
    assert np.abs(inner[:, None] - ends[-1]).min(axis=1).max() < 1e-15


@pytest.mark.parametrize("name", PAPERS)
def test_newton_steps_leave_ipopt_at_most_two_iterations(name):
    *_, newton, ipopt, _ = solved(name).record.steps
    assert (newton.outcome, ipopt.outcome) == ("shooting by Newton steps", "shooting by IPOPT")
    assert ipopt.intervals == newton.intervals
    assert ipopt.iterations <= 2


def test_a_re_solve_may_end_with_newton_steps_and_says_so():
    solver = ocp.Solver(vaccination())
    first, second = solver.solve(), solver.solve(beta=1.01 * vaccination().model.values["beta"])
    assert (first.optimiser, second.optimiser) == ("ipopt", "newton")
    assert "IPOPT" in repr(first)
    assert "Newton steps" in repr(second)


def test_each_other_way_to_finish_is_named():
    assert solved("zika", "single-shooting").optimiser == "l-bfgs-b"
    assert solved("zika", "sweep").optimiser == "sweep"
    assert ocp.solve(capped(), "single-shooting", tol=1e-3).optimiser == "interior-point"
    assert ocp.mpc(vaccination(), 50).optimiser == "ipopt"
    assert solved("zika").baseline.optimiser is None
