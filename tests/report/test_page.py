import re

import casadi as ca

import ocp
from problems import sir_immigration
from tests.analysis.models import saturated_treatment
from tests.examples import capped


def test_a_full_report_is_self_contained(tmp_path):
    page = ocp.write_report(sir_immigration.problem(), tmp_path).read_text()
    for text in (
        "R₀ = 0.58934",
        "71.1704",
        "103.6186764",
        "passed",
        "assumed",
        "u₁ + u₂ + u₃",
        "casadi",
        "Costate equations",
    ):
        assert text in page
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)', page))
    assert "<code>" not in page  # every formula was typeset
    assert "Does not apply" not in page
    order = ["The best policy found", "What it changes", "Cross-check: passed", "Policy in detail", "Costate equations"]
    assert sorted(order, key=page.index) == order
    assert "mu_1<" not in page
    assert all(path.read_bytes().startswith(b"%PDF") for path in tmp_path.glob("*.pdf"))
    written = {path.name for path in tmp_path.iterdir()}
    assert written >= {
        "equations.tex",
        "solution.csv",
        "strategies.csv",
        "solution.pdf",
        "solution.svg",
        "frontier.pdf",
        "flows.pdf",
        "policy.svg",
    }


def test_users_text_stays_text_and_sections_say_why_they_do_not_apply(tmp_path):
    model = ocp.Model("<script>alert(1)</script>")
    x = model.state('"><b>&', 1)
    model.ode(x, -model.parameter("=cmd|$", 1) * x * ca.if_else(model.t > 0.5, 1, ca.exp(-x)))
    model.describe(x, "<i>$", source="=HYPERLINK()")
    page = ocp.write_report(ocp.Problem(model, 1), tmp_path).read_text()
    assert not re.search("<script|<b>|<i>", page)
    assert "&lt;script&gt;" in page
    for reason in ("marked as infected", "no objective", "There is no optimal policy"):
        assert reason in page
    assert "'=cmd|$" in (tmp_path / "values.csv").read_text()


def test_a_failed_solve_is_shown_as_a_failure(tmp_path):
    page = ocp.write_report(capped(cap=5), tmp_path).read_text()
    assert '<p class="warning">The problem is infeasible' in page


def test_a_backward_bifurcation_is_on_the_first_screen_and_in_the_latex(tmp_path):
    ranges = {"beta": (0.005, 0.02), "k": (0.1, 0.3)}
    page = ocp.write_report(ocp.Problem(saturated_treatment(0.2), 10), tmp_path, ranges=ranges).read_text()
    assert page.index("is backward, so bringing") < page.rindex("Policy in detail")
    assert "<code>" not in page
    assert "within the given ranges" in page
    latex = (tmp_path / "equations.tex").read_text()
    for text in (
        r"{\beta}^{*} &= 0.007",
        "a &= 0.102",
        r"{\beta}^{\mathrm{fold}} &= 0.00571429",
        r"PRCC}_{\beta} &= 1",
    ):
        assert text in latex
    assert {"r0.pdf", "r0-prcc.pdf", "r0-prcc.csv"} <= {path.name for path in tmp_path.iterdir()}
