from dataclasses import replace

import numpy as np
import pytest

import ocp
from benchmarks import epidemics, outside
from benchmarks.cases import CASES, PAPERS
from ocp.canonical.lowering import to_canonical
from ocp.solving.solver import solved_with
from ocp.verify import second_opinion
from problems import zika
from tests.examples import capped, sir, solved, vaccination


@pytest.mark.parametrize(("tol", "law_gap"), [(1e-6, 1e-2), (1e-8, 1e-3)])
@pytest.mark.parametrize("name", [*PAPERS, "tuberculosis"])
def test_methods_and_laws_agree(name, tol, law_gap):
    check = ocp.crosscheck(CASES[name].build(), solved(name, tol=tol))
    assert check.verdict == "passed"
    assert not check.skipped
    assert check.objective_gap < 2 * tol
    assert max(check.law_gap, check.control_gap, check.costate_gap, check.state_gap) < law_gap
    assert CASES[name].error(check.other.objective) < CASES[name].tolerance


def policy(solution, **factors):
    return {u: lambda t, u=u: factors.get(u, 1) * solution.sample(u, t) for u in solution.control_names}


def test_the_same_policy_passes_when_it_is_only_simulated():
    check = ocp.crosscheck(zika.problem(), ocp.simulate(zika.problem(), policy(solved("zika"))))
    assert check.ok
    assert list(check.skipped) == ["costate equations"]


@pytest.mark.parametrize(
    "impostor",
    [
        lambda: ocp.simulate(zika.problem()),
        lambda: ocp.simulate(zika.problem(), policy(solved("zika"), u1=0.9)),
        lambda: ocp.solve(zika.problem().with_values(beta_1=0.404)),
        lambda: ocp.simulate(zika.problem(), ocp.solve(zika.problem().with_values(C2=2.2))),
    ],
    ids=["baseline", "scaled control", "other parameters", "the policy of other parameters"],
)
def test_what_is_not_optimal_is_rejected(impostor):
    check = ocp.crosscheck(zika.problem(), impostor())
    assert not check.ok
    assert any(not finding.passed for name, finding in check.findings.items() if not name.startswith("sweep"))
    assert "FAIL" in str(check)


@pytest.mark.parametrize(
    ("problem", "feasible"),
    [
        (capped(), lambda: ocp.solve(capped(cap=49))),
        (capped(), lambda: ocp.simulate(capped(), {"u": 0.6})),
        (capped(cost="linear"), lambda: ocp.simulate(capped(), ocp.solve(capped()))),
        (outside.lockdown(), lambda: ocp.simulate(outside.lockdown(), {"u": lambda t: 0.5 * (15 <= t < 35)})),
        (outside.fishing(), lambda: ocp.simulate(outside.fishing(), policy(solved("fishing"), u=0.97))),
        (outside.tumour(), lambda: ocp.solve(outside.tumour().with_horizon(1.0))),
    ],
)
@pytest.mark.slow
def test_a_feasible_policy_that_is_not_optimal_is_rejected(problem, feasible):
    check = ocp.crosscheck(problem, feasible(), time_limit=1)
    assert check.findings["bounds and constraints"].passed
    assert not check.ok and not check.other.violations
    assert problem.spec.sign * (ocp.simulate(problem, check.solution).objective - check.other.objective) > 0


def test_an_infeasible_policy_is_named():
    assert "infeasible: the constraint 'cap'" in str(ocp.crosscheck(capped(), ocp.simulate(capped())))


def test_a_hospital_cap_is_confirmed_by_the_sweep():
    check = ocp.crosscheck(capped(), time_limit=60)
    assert (check.verdict, check.second_method, check.other.method) == ("passed", "sweep", "sweep")
    assert "tolerance of 0.001" in str(check)


def test_skipped_checks_have_reasons_and_no_figures():
    check = ocp.crosscheck(outside.tumour(), solved("tumour"), time_limit=1e-9)
    assert (check.ok, check.verdict, check.objective_gap, check.second_method) == (True, "partial", None, None)
    assert check.skipped["sweep"] == "does not apply: the sweep cannot treat a free horizon."
    assert "passed" not in str(check)
    assert not set(check.skipped) & set(check.findings)


def test_running_out_of_time_is_not_a_pass():
    check = ocp.crosscheck(zika.problem(), solved("zika"), time_limit=1e-9)
    assert check.verdict == "partial"
    assert check.skipped["sweep"].startswith("did not converge")


@pytest.mark.parametrize(
    ("corrupt", "finding"),
    [
        (lambda form: {"running_cost": form.running_cost + form.effort}, "objective and effort"),
        (lambda form: {"rates": 1.01 * form.rates}, "equations"),
        (lambda form: {"path": [replace(row, upper=1.1 * row.upper) for row in form.path]}, "constraints"),
    ],
)
def test_a_fault_in_the_form_that_both_methods_share_is_caught(corrupt, finding, monkeypatch):
    def corrupted(*arguments):
        form = to_canonical(*arguments)
        return replace(form, **corrupt(form))

    for module in ("ocp.solving.solver", "ocp.verify.crosschecking"):
        monkeypatch.setattr(f"{module}.to_canonical", corrupted)
    problem = capped() if finding == "constraints" else vaccination()
    assert not ocp.crosscheck(problem).findings[f"statement: {finding}"].passed


def test_a_better_answer_than_the_other_methods_does_not_fail(monkeypatch):
    problem = two_optima()
    best = ocp.solve(problem)
    monkeypatch.setattr(second_opinion, "solved_with", lambda *given: solved_with(*given[:3], {"u": 0.05}))
    check = ocp.crosscheck(problem, best, time_limit=60)
    assert check.verdict == "partial"
    assert [check.skipped[name][:15] for name in ("sweep", "collocation")] == ["did not confirm"] * 2


@pytest.mark.parametrize("number", [4, 22, 35])
@pytest.mark.slow
def test_switches_are_not_taken_for_singular_arcs(number):
    assert ocp.crosscheck(epidemics.known()[number].problem(), time_limit=60).verdict == "passed"


@pytest.mark.slow
def test_a_long_singular_arc_does_not_fail():
    assert ocp.crosscheck(epidemics.known()[30].problem(), time_limit=0.01).verdict == "partial"


def test_held_controls_are_checked_on_average():
    problem = vaccination()
    assert ocp.crosscheck(problem, ocp.solve(problem, hold=7)).ok
    other = ocp.crosscheck(problem, ocp.solve(problem.with_values(v_weight=220), hold=7))
    assert not other.findings["dH/du averaged over each hold"].passed


def two_optima():
    problem = sir(horizon=120).with_values(beta=0.3, gamma=0.1)
    return problem.with_interventions(ocp.Reduction("u", "infection", 0.6, 100))


@pytest.mark.parametrize("idle_cap", [False, True])
def test_different_local_optima_are_reported_with_the_better_one(idle_cap):
    problem = two_optima()
    if idle_cap:
        problem.path_constraint(problem.model["I"], upper=900)
    check = ocp.crosscheck(problem, ocp.solve(problem, guess={"u": 0.05}))
    assert not check.ok
    assert "different local optima" in check.notes[0]
    assert "the sweep's answer is better" in check.notes[0]


def test_a_swept_solution_is_compared_with_the_direct_method():
    check = ocp.crosscheck(zika.problem(), solved("zika", "sweep"))
    assert check.ok
    assert check.other.method == "shooting"


def test_given_laws_are_compared_with_both_methods():
    problem = zika.problem()
    right, printed = (
        ocp.crosscheck(problem, solved("zika"), laws=zika.formulas(problem, fixed)["laws"]) for fixed in (True, False)
    )
    names = ["given laws on the direct solution", "given laws on the swept solution"]
    assert [right.findings[name].passed for name in names] == [True, True]
    assert [printed.findings[name].passed for name in names] == [False, False]


def test_the_overlay_shows_both_methods_and_the_law():
    figure = ocp.crosscheck(zika.problem(), solved("zika")).plot()
    assert [text.get_text() for text in figure.legends[0].texts] == ["shooting", "sweep", "control law", "bounds"]
    times, law = figure.axes[0].lines[2].get_data()
    np.testing.assert_allclose(law, solved("zika").sample("u1", times), atol=1e-2)


def test_a_solution_of_another_model_is_refused():
    with pytest.raises(ocp.ModelError, match="not this problem's"):
        ocp.crosscheck(vaccination(), solved("zika"))
