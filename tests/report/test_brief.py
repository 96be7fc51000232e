import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ocp
from ocp.report import page
from ocp.report.brief import Brief
from ocp.report.courses import course
from ocp.report.sections import objective_in_words, prices
from ocp.report.subject import subject
from ocp.report.words import amount, share
from tests.examples import capped, scalar
from tests.modeling.test_doses import waiting


def wards():
    model = ocp.Model("wards", time_unit="days", start_date="2027-01-04")
    (H,), u = model.compartments(H=0), model.control("u", 0, 1)
    model.flow(None, H, (1 - u) * model.parameter("rate", 10))
    model.describe(H, "Beds in use")
    problem = ocp.Problem(model, 20)
    problem.minimize(u**2)
    problem.path_constraint(H, upper=150)
    return problem


RUN = ocp.simulate(wards())


def test_a_saved_allocation_is_reported_in_deaths_doses_and_dates_and_is_not_solved_again(tmp_path, monkeypatch):
    ocp.solve(problem := waiting(), hold=10).save(tmp_path / "plan.json")
    monkeypatch.setattr(page, "Solver", None)
    whole = ocp.write_report(problem, tmp_path, solution=ocp.load(tmp_path / "plan.json")).read_text()
    first = re.sub(r"\s*<[^>]*>\s*", " ", whole[whole.index("<h1") : whole.index("<nav")])
    assert "takes deaths from 450 to 180 (−60%)" in first
    assert "100 doses a day throughout" in first
    assert re.search("old +1,000 +4 January 2027 +14 January 2027 +young +2,000 +14 January 2027", first)
    assert not re.search(r"\bJ\b", first)
    assert ">Strategies<" not in whole


def test_a_cap_is_the_reason_to_act_and_is_drawn():
    brief = Brief(problem := wards(), ocp.solve(problem))
    assert "keeps to the cap on Beds in use" in brief.lead()
    assert brief.actions() == ["u: 0.25 throughout."]
    assert "reaches its cap of 150" in brief.limits()[0]
    assert "With no action it peaks at 200" in brief.limits()[0]
    assert [set(line.get_ydata()) for line in brief.figure().axes[1].lines if line.get_linestyle() == "--"] == [{150}]
    assert "After 24 January 2027" in next(brief.risks())


def test_ranges_and_the_confidence_are_those_of_the_scenarios():
    problem = wards().with_scenarios(ocp.grid(rate=np.linspace(5.1, 15, 100)), confidence=0.9)
    brief = Brief(problem, ocp.solve(problem, hold=20))
    assert "in 90% of 100 scenarios, against 25% with no action" in brief.lead()
    assert brief.outcomes().rows[0][1] == "201 (112 to 290)"
    assert "the cap on Beds in use is broken in 10% of the scenarios" in str(list(brief.risks()))
    assert "In the very worst one, it peaks at 161." in brief.limits()[0]


def test_a_campaign_is_told_by_its_day_and_its_doses():
    model = ocp.Model(time_unit="days")
    model.compartments(S=1000)
    problem = ocp.Problem(model, 60)
    problem.minimize(model["S"])
    problem = problem.with_interventions(ocp.Campaign("round", "S", None, [(10, 30)], coverage=(0, 0.4)))
    assert Brief(problem, ocp.solve(problem)).actions() == ["round: on day 10, reach 40%, or 400 individuals."]


def test_a_solution_of_another_problem_is_refused(tmp_path):
    with pytest.raises(ocp.ModelError, match="Pass the problem that it solved"):
        ocp.write_report(wards().with_scenarios([{"rate": 9}]), tmp_path, solution=ocp.simulate(wards()))


def test_a_late_start_shows_in_the_integral():
    assert r"\int_{5}^T" in wards().starting_at(5)._repr_latex_()


@given(st.lists(st.sampled_from([0, 0.3, 0.9995, 1]), min_size=2, max_size=30), st.booleans())
def test_no_sentence_tells_the_same_level_twice_in_a_row(knots, is_smooth):
    times = np.linspace(0, len(knots) - 1, 300)
    values = np.interp(times if is_smooth else times // 1, range(len(knots)), knots)
    words = course(RUN, np.linspace(0, 20, 301), values, lambda value: f"{value:.2f}")
    phrases = [re.split(" until | by | to the end| throughout", item)[0] for item in words.split("; then ")]
    assert len(phrases) <= (6 if is_smooth else 9)
    assert all(first != second for first, second in zip(phrases, [*phrases[1:], ""], strict=True))
    assert not re.search(r"from (\S+) to \1", words)


def test_numbers_are_not_rounded_into_certainty():
    assert [share(value) for value in (0, 0.0002, 0.95, 0.9996, 1)] == ["0%", "0.1%", "95%", "99.9%", "100%"]
    assert [amount(value) for value in (0.1234, 63504.2, 999_800, 21.69e6)] == [
        "0.123",
        "63,504",
        "1 million",
        "21.7 million",
    ]


def test_infections_are_what_the_susceptibles_lose_and_a_binding_cap_has_its_price():
    solution = ocp.solve(problem := capped())
    (_, without, controlled, _), (_, _, peak, _) = Brief(problem, solution).outcomes().rows[:2]
    for shown, run in ((without, solution.baseline), (controlled, solution)):
        assert shown == amount(run["S"][0] - run["S"][-1])
    assert float(peak) == pytest.approx(solution["I"].max(), rel=1e-3)
    ((name, price),) = prices(problem, solution).rows
    assert price == solution.multipliers[name]
    assert "Doing nothing breaches" in objective_in_words(solution)


def test_a_bang_bang_policy_is_told_with_its_switch():
    model = ocp.Model("decay", time_unit="days")
    x, u = model.state("x", 10), model.control("u", 0, 1)
    model.describe(u, "Spraying")
    model.ode(x, -u)
    problem = ocp.Problem(model, 5)
    problem.minimize(running=x + 2 * u)  # a unit of u at time t saves 5 - t, and costs 2
    assert Brief(problem, ocp.solve(problem)).actions() == [
        "Spraying: its maximum of 1 until day 3; then none to the end."
    ]


def test_a_dip_is_told_and_a_free_horizon_is_not_compared_with_a_baseline_cut_short():
    problem, x, u = scalar(lambda x, u: u - x, 2, lower=-5, upper=5)
    problem.minimize(running=(u - (problem.model.t - 1) ** 2) ** 2)
    (words,) = Brief(problem, ocp.solve(problem)).actions()
    assert re.fullmatch(r"u: falling.* to none by t = (1|0\.9)\S*; then rising.* to (1|0\.99) by the end\.", words)
    race, x, u = scalar(lambda x, u: -1 - u, ocp.Free(0.1, 2), lower=0, upper=1)
    race.minimize(terminal=race.model.t)
    race.terminal_constraint(x, upper=0)
    assert objective_in_words(ocp.solve(race)) == "The policy has the objective J = 0.5."


def test_a_policy_that_goes_on_and_off_is_never_told_as_a_ramp():
    nodes = np.linspace(0, 20, 301)
    days = (nodes[1:] + nodes[:-1]) / 2 // 1
    words = course(RUN, nodes, np.isin(days, [3, 4, 6, 8]).astype(float), lambda value: "on" if value else "off")
    assert words == (
        "on from 7 January 2027 to 9 January 2027, from 10 January 2027 to 11 January 2027 and from 12 January 2027 "
        "to 13 January 2027; otherwise off"
    )
    assert course(RUN, nodes, days % 2, str).startswith("goes up and down between 0.0 and 1.0")


def test_no_step_and_no_peak_is_left_out():
    levels = [0.3, 0.35, 0.62, 0.5, 0.45, 0.3, 0.2, 0.1]
    words = course(RUN, np.linspace(0, 20, 9), np.array(levels), str)
    assert [float(phrase.split()[0]) for phrase in words.split("; then ")] == levels
    ramp = np.linspace(1, 0.5, 400)
    ramp[10] = 1.15
    assert "1.15" in course(RUN, np.linspace(0, 20, 401), ramp, "{:.2f}".format)


def test_estimates_are_marked_as_fitted_beside_a_solution_that_has_them():
    fit = ocp.fit(wards().model, ocp.Observed("H", [1, 2, 3], [9, 19, 27]), {"rate": (1, 20)})
    problem = wards().with_values(**fit.values)
    assert subject(problem, fit, ocp.simulate(problem)).model.spec.descriptions["rate"].source == "fitted"
    assert "rate" not in subject(wards(), fit, RUN).model.spec.descriptions
    assert "rate" not in problem.model.spec.descriptions


def test_doses_are_told_as_given_and_not_as_ordered():
    run = ocp.simulate(problem := waiting(), {"vaccine": [0, 100]})
    assert Brief(problem, run).actions() == [
        "vaccine: 100 doses a day until 14 January 2027; then none to the end. That is 1,000 doses in all."
    ]
    assert ocp.crosscheck(problem, run).findings["re-simulation: objective"].passed


def test_a_solution_for_other_values_is_refused(tmp_path):
    with pytest.raises(ocp.ModelError, match="is for rate = 10, but this problem has 9"):
        ocp.write_report(wards().with_values(rate=9), tmp_path, solution=RUN)


def uncertain_wards(rates, weights=None, confidence=None):
    return wards().with_scenarios(ocp.grid(rate=rates), weights, confidence=confidence)


@pytest.mark.parametrize("confidence", [None, 0.5])
def test_a_solution_for_other_scenarios_is_refused(confidence):
    solution = ocp.simulate(uncertain_wards([9, 10], confidence=confidence))
    for other in (uncertain_wards([9, 11], confidence=confidence), uncertain_wards([9, 10], [1, 3], confidence)):
        with pytest.raises(ocp.ModelError, match="other values or weights"):
            subject(other, None, solution)


def test_a_saved_answer_at_a_confidence_is_told_as_it_was(tmp_path):
    problem = uncertain_wards([8, 9, 10, 12], confidence=0.75)
    (solution := ocp.solve(problem, hold=10)).save(tmp_path / "plan.json")
    told = Brief(problem, ocp.load(tmp_path / "plan.json")).limits()
    assert told == Brief(problem, solution).limits()
    assert "in 75% of the scenarios. In the very worst one, it peaks at 180" in told[0]


def test_a_label_that_is_added_later_needs_no_new_solve(monkeypatch):
    solution = ocp.solve(problem := uncertain_wards([8, 9, 10, 12], confidence=0.75), hold=10)
    problem.model.describe("rate", source="fitted")
    monkeypatch.setattr("ocp.verify.sampled.solved_with", None)
    assert ocp.crosscheck(problem, solution).ok


def test_a_measure_for_groups_is_told_for_each_with_its_end():
    problem = waiting().with_interventions(ocp.Reduction("closure", of="vaccine_flow", efficacy=0.5, weight=1))
    solution = ocp.simulate(problem, {"closure": lambda t: [1.0 * (10 <= t < 20), 0.5 * (t < 20)]})
    brief = Brief(problem, solution)
    assert brief.actions()[1] == (
        "closure: for young, none until 14 January 2027; then full strength until 24 January 2027; then none to the "
        "end. For old, 50% until 24 January 2027; then none to the end."
    )
    assert "closure: days at full strength, added up over the groups" in [row[0] for row in brief.outcomes().rows]


def test_a_jump_of_two_functions_is_one_step_and_a_group_is_done_with_its_last_dose():
    policy = {
        "vaccine[young]": lambda t: 10 if t < 8 else 50,
        "vaccine[old]": lambda t: 80 if t < 8 else 0.2 * (t < 12),
    }
    brief = Brief(problem := waiting(), ocp.simulate(problem, policy))
    assert brief.actions()[0].startswith("vaccine: 90 doses a day until 12 January 2027; then 50.2 doses a day until")
    assert brief.allocations()[0].rows[0] == ("old", "641", "4 January 2027", "16 January 2027")


def test_a_transfer_is_told_in_those_reached_and_a_target_among_the_limits():
    model = ocp.Model("town", time_unit="days")
    (S,) = model.compartments(S=100_000)
    model.describe(S, "unprotected")
    problem = ocp.Problem(model, 10).with_interventions(ocp.Transfer("visits", S, None, rate=0.5, weight=1))
    problem.terminal_constraint(S, upper=1000)
    brief = Brief(problem, ocp.simulate(problem, {"visits": 1}))
    assert f"That is {1e5 * (1 - np.exp(-5)):,.0f} individuals reached in all, and at most 49,600" in brief.actions()[0]
    assert brief.limits() == ["unprotected: ends at 674, and must then be at most 1,000."]


def test_a_later_breach_is_told_by_its_label():
    risks = list(Brief(problem := wards(), ocp.solve(problem)).risks())
    assert "the cap on Beds in use is breached" in risks[0]


def test_a_limit_without_a_telling_name_goes_by_its_quantity():
    problem, x, _ = scalar(lambda x, u: u, lower=0, upper=1)
    problem.path_constraint(x, upper=3, name="cap")
    problem.terminal_constraint(x**2, lower=1)
    assert [line.partition(":")[0] for line in Brief(problem, ocp.simulate(problem)).limits()] == ["x", "x^2"]
