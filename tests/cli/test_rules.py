import json

import pytest
from typer.testing import CliRunner

from ocp.cli import app

PROBLEM = """
import ocp
model = ocp.Model("queue")
waiting, = model.compartments(waiting=0)
u = model.control("u", 0, 1)
model.flow(None, waiting, (1 - u) * model.parameter("rate", 10))
problem = ocp.Problem(model, 4)
problem.minimize(u**2)
problem.path_constraint(waiting, upper=25)
"""


@pytest.fixture
def run(tmp_path):
    (path := tmp_path / "queue.py").write_text(PROBLEM)

    def run(name, *arguments):
        return json.loads(CliRunner().invoke(app, [name, str(path), "--json", *arguments]).stdout)

    return run


def test_a_rule_is_found_or_judged(run, tmp_path):
    rule = ["--control", "u", "--watch", "waiting", "--levels", "0,1", "--every", "1"]
    found = run("rule", *rule, "--out", str(tmp_path))
    assert (found["objective"], 10 < found["thresholds"][0] <= 20) == (pytest.approx(2), True)
    assert (tmp_path / "futures.png").exists()
    judged = run("rule", *rule, "--thresholds", "15", "--grid", "rate=5,14")
    assert judged["share_without_breach"] == 0.5
    assert "need scenarios" in run("rule", *rule, "--confidence", "0.9")["error"]


def test_a_robust_policy_takes_a_confidence(run):
    found = run("robust", "--grid", "rate=8,10,12.5,20", "--confidence", "0.75")
    assert (found["objective"], found["confidence"]) == (pytest.approx(1, rel=1e-5), 0.75)
    assert found["scenario_objectives"] == pytest.approx([1] * 4, rel=1e-5)


def test_a_policy_is_judged_by_chance(run):
    found = run("evaluate", "--control", "u=0.375", "--runs", "2000")
    assert found["share_without_breach"] == pytest.approx(0.5529, abs=0.035)  # Poisson(25) is at most 25
