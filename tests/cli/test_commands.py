import json
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from ocp.cli import app
from tests.sbml.files import sir

OWN = """
import ocp
print("chatter")
model = ocp.Model("[bold]own")
x, u = model.state("x", 1), model.control("u")
model.ode(x, u)
problem = ocp.Problem(model, 1)
problem.minimize(x**2 + u**2)
"""


def run(*arguments):
    result = CliRunner().invoke(app, [str(item) for item in arguments])
    assert result.exception is None or isinstance(result.exception, SystemExit), result.exception
    return result


def data(*arguments):
    result = run(*arguments, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout, parse_constant=pytest.fail)


@pytest.fixture
def own(tmp_path):
    def write(extra=""):
        (tmp_path / "own.py").write_text(OWN + extra)
        return tmp_path / "own.py"

    return write


def test_list():
    assert {entry["name"] for entry in data("list")} == {
        "zika",
        "zika-per-capita",
        "sir-immigration",
        "avian-influenza",
        "zika-host-vector",
    }


def test_solve_summarises_and_writes(tmp_path):
    result = run("solve", "zika", "--out", tmp_path)
    for text in ("1596.109", "13291.86145", "error estimate", "seconds"):
        assert text in result.stdout
    assert {path.name for path in tmp_path.iterdir()} == {"solution.csv", "solution.png", "solution.json"}


def test_a_users_file_and_only_json_on_stdout(own):
    assert data("solve", own(), "--set", "x=2")["objective"] == pytest.approx(4 * 0.7615941560, rel=1e-6)
    assert "[bold]own" in run("solve", own()).stdout


def test_set_wins_over_a_file(tmp_path):
    (tmp_path / "v.csv").write_text("θ;0,1\nC1;5", encoding="utf-8")
    values = data("simulate", "zika", "--values", tmp_path / "v.csv", "--set", "c1=1/4", "--control", "u1=0.5")[
        "values"
    ]
    assert (values["theta"], values["C1"]) == (0.1, 0.25)


def test_check_shows_both_audits_and_passes():
    found = data("check", "zika")
    assert found["ok"]
    assert found["findings"]["given laws on the swept solution"]["passed"]
    assert {name: audit["wrong"] for name, audit in found["audits"].items()} == {
        "formulas": [],
        "printed formulas": ["S_H", "A_H", "I_H", "R_H", "u3"],
    }


def test_check_fails_on_the_users_wrong_formula(own):
    result = run("check", own("formulas = lambda problem: {'adjoints': {'x': -x}}"))
    assert result.exit_code == 1
    assert "WRONG" in result.stdout


def test_the_other_commands(tmp_path):
    assert "u3 = min(1, max(0, theta*" in run("derive", "zika").stdout
    analysis = data("analyze", "avian-influenza")
    assert (analysis["r0"], analysis["formula"], len(analysis["equilibria"])) == (pytest.approx(2.25), "beta_3/mu_b", 2)
    assert data("strategies", "zika", "--strategy", "u2+u3")["strategies"][1]["objective"] == pytest.approx(
        1908.1886, rel=1e-6
    )
    assert len(data("scan", "sir-immigration", "--grid", "beta=0.7,0.8", "--grid", "A=50:100:3")["rows"]) == 6
    assert data("reproduce", "sir-immigration", "--out", tmp_path)["sir-immigration"][0]["agrees"]
    assert len(list(tmp_path.glob("sir-immigration/figure-*.png"))) == 4


def test_analyze_gives_thresholds_and_ranks_ranges(tmp_path):
    options = ["--plot-r0", "u1=0:0.05", "--range", "beta_3=0.03:0.06", "--range", "mu_b=0.01:0.03", "-n", 20]
    found = data("analyze", "avian-influenza", "--threshold", "u1", *options, "--out", tmp_path)
    assert [(item["parameter"], item["value"]) for item in found["thresholds"]] == [("u1", pytest.approx(0.025))]
    assert [item["r0"] for item in found["components"]] == [pytest.approx(2.25)]
    assert found["global_sensitivity"]["prcc"]["beta_3"] > 0.8 > -0.8 > found["global_sensitivity"]["prcc"]["mu_b"]
    assert "^{*} &= 0.025" in (tmp_path / "analysis.tex").read_text()
    assert {"r0.png", "global-sensitivity.png", "global-sensitivity.csv"} <= {path.name for path in tmp_path.iterdir()}
    assert "needs --range or --spread" in run("analyze", "avian-influenza", "--sobol").output


def test_a_failed_solve_exits_with_1(own):
    result = run("solve", own("problem.path_constraint(x, upper=0, name='low')"), "--json")
    assert result.exit_code == 1
    assert "'low'" in json.loads(result.stdout)["error"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve zikka", "Did you mean 'zika'"),
        ("solve missing.py", "no file missing.py"),
        ("solve zika --set beta_1", "NAME=VALUE"),
        ("solve zika --set beta_1=x", "'x' is not a number"),
        ("solve zika --set S_H=1,000", "ambiguous"),
        ("solve zika --set S_H=-1", "outside its bounds"),
        ("solve zika --set tau=1 --set tau=2", "twice"),
        ("solve zika --values missing.csv", "Cannot read"),
        ("solve zika --tol nan", "must be finite"),
        ("solve zika --method fast", "Unknown method"),
        ("simulate zika --control u1=7", "outside its bounds"),
        ("scan zika", "Say what to scan"),
        ("scan zika --range tau=2:1", "crossed"),
        ("solve zika --set u1=0.5", "'u1' is a control"),
        ("reproduce measles", "Unknown paper"),
    ],
)
def test_bad_input_exits_with_2_and_one_line(arguments, message):
    result = run(*arguments.split())
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert message in result.stderr


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("1/0", "line 9: ZeroDivisionError"),
        ("max(x, 0)", "line 9: Cannot compute"),
        ("def (", "line 9: SyntaxError"),
        ("del problem", "must define 'problem'"),
    ],
)
def test_errors_in_the_users_file_give_the_line(own, extra, message):
    result = run("solve", own(extra))
    assert result.exit_code == 2
    assert message in result.stderr


def test_a_file_named_without_its_suffix_is_suggested(own):
    path = own("")
    result = run("solve", str(path).removesuffix(".py"))
    assert (result.exit_code, "Did you mean the file" in result.stderr) == (2, True)


@pytest.mark.parametrize(
    ("arguments", "also"), [(["--help"], {"casadi", "numpy", "scipy"}), (["solve", "zika"], set())]
)
def test_commands_import_only_what_they_use(arguments, also):
    imports = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "ocp", *arguments], capture_output=True, text=True, check=True
    ).stderr
    loaded = {line.split("|")[-1].strip().split(".")[0] for line in imports.splitlines()}
    assert "typer" in loaded
    assert not loaded & ({"sympy", "pandas", "matplotlib", "jinja2", "openpyxl"} | also)


def test_the_search_can_be_steered_and_watched():
    result = run("solve", "zika", "--starts", "4", "--verbose", "--ipopt", "max_iter=90", "--record")
    assert (result.exit_code, result.stderr.count(" search "), "Record of the solve" in result.stdout) == (0, 4, True)
    assert run("solve", "zika", "--ipopt", "max_itr=9").exit_code == 2


def test_a_long_solve_shows_its_progress_on_a_terminal(monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("ocp.io.progress.QUIET_SECONDS", 0)
    assert "verify" in run("solve", "zika").stderr


def test_a_stepped_policy_is_printed_as_a_schedule_in_dates(tmp_path):
    (target := tmp_path / "own.py").write_text(OWN + "problem.restrict(u, hold=0.5)")
    assert "Schedule" in run("solve", target).stdout
    assert data("solve", target, "--start-date", "2026-03-02")["schedule"][0]["start"] == "2026-03-02"


def test_planning_under_uncertainty(tmp_path):
    (target := tmp_path / "own.py").write_text(OWN)
    robust = data("robust", target, "--grid", "x=1,2", "--risk", "worst", "--compare", "--out", tmp_path)
    assert robust["objective"] == pytest.approx(4 * 0.76159416)  # x(0)^2 tanh(T)
    assert robust["uncertainty"]["gain_over_mean_plan"] > 0
    rows = data("evaluate", target, "--policy", tmp_path / "solution.json", "--grid", "x=2")["rows"]
    assert rows[0]["objective"] == pytest.approx(robust["objective"])
    assert data("mpc", target, "--every", 0.5, "--true", "x=2")["objective"] == pytest.approx(robust["objective"])
    assert data("replan", target, "--today", 0.5, "--state", "x=1")["objective"] == pytest.approx(0.46211716)
    assert run("robust", target, "--grid", "x=1,2", "--weights", "1,-1").exit_code == 2


@pytest.mark.slow
def test_from_an_sbml_file_and_data_to_values_that_solve_reads(tmp_path):
    (target := tmp_path / "sir.sbml").write_text(sir())
    assert data("analyze", target, "--infected", "I")["r0"] == pytest.approx(2)
    final = [
        data("simulate", target, "--set", "lambda=0.6", "--horizon", day)["final_state"]["S"] for day in (7, 14, 21)
    ]
    weekly = [round(2 * (before - after)) for before, after in zip([990, *final], final, strict=False)]
    (cases := tmp_path / "cases.csv").write_text(
        "week,n\n" + "".join(f"2024-W0{k + 1},{n}\n" for k, n in enumerate(weekly))
    )
    options = ["--observe", "infection", "--over", 7, "--noise", "poisson", "--estimate", "lambda=0.1:5"]
    fit = data("fit", target, "--data", cases, *options, "--out", tmp_path)
    assert fit["values"]["lambda"] == pytest.approx(0.6, rel=2e-3)
    assert "--over for each of the 2" in run("fit", target, "--data", cases, *options, "--observe", "I").output
    (own := tmp_path / "own.py").write_text(
        f"import ocp\nproblem = ocp.Problem(ocp.read_sbml({str(target)!r}), 20)\nproblem.minimize(problem.model['I'])\n"
        "problem = problem.with_interventions(ocp.Removal('u', 'I', 0.1, 99))"
    )
    assert data("solve", own, "--values", tmp_path / "values.csv")["values"]["lambda"] == fit["values"]["lambda"]
    assert "Fit to the data" in Path(
        data("report", own, "--fit", tmp_path / "fit.json", "--out", tmp_path)["report"]
    ).read_text("utf-8")
