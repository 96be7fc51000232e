"""What follows the horizon, and the notes on optima that rest on an artefact."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ocp
from ocp.solving import solver


def outbreak(horizon, weight=0.02, size=1.0):
    model = ocp.Model("outbreak")
    (S, I), u = model.compartments(S=0.999 * size, I=0.001 * size), model.control("u", 0, 0.9)
    model.infection(S, I, (1 - u) * 0.6 * S * I / size)
    model.flow(I, None, 0.2 * I)
    problem = ocp.Problem(model, horizon)
    problem.minimize(I / size + weight * u**2)
    return problem


def test_the_run_goes_on_at_the_baseline():
    problem = outbreak(60)
    later = ocp.aftermath(problem, ocp.simulate(problem, {"u": 0.5}), 30)
    state = [0.999, 0.001, 0]
    for length, u in ((60, 0.5), (30, 0)):

        def rates(_, y, u=u):
            cases = (1 - u) * 0.6 * y[0] * y[1]
            return [-cases, cases - 0.2 * y[1], y[1] + 0.02 * u**2]

        state = solve_ivp(rates, (0, length), state, rtol=1e-11, atol=1e-14).y[:, -1]
    assert [later["S"][-1], later["I"][-1], later.objective] == pytest.approx(state, rel=1e-7)
    assert (later.t[-1], ocp.aftermath(problem, ocp.simulate(problem)).t[-1]) == (90, 120)


def test_a_postponed_epidemic_is_noted_wherever_the_answer_shows(tmp_path):
    problem = outbreak(80)
    solution = ocp.solve(problem)
    solution.save(tmp_path / "solution.json")
    for shown in (solution, ocp.load(tmp_path / "solution.json"), ocp.crosscheck(problem, solution).notes):
        assert "postpones the infections" in str(shown)
    later = ocp.aftermath(problem, solution)
    share = 1 - (0.999 - later["S"][-1]) / (0.999 - later.baseline["S"][-1])
    assert f"only {share:.0%}" in str(solution) or (share < 0.005 and "but none" in str(solution))


def test_a_lasting_gain_is_not():
    assert "horizon" not in str(ocp.solve(outbreak(200, weight=1)))


def test_a_cap_that_is_breached_after_the_end_is_noted():
    problem = outbreak(30, weight=100)
    problem.path_constraint(problem.model["I"], upper=0.05, name="beds")
    assert "After the horizon, 'beds' is breached from" in str(ocp.solve(problem))


def test_a_plain_solve_does_not_look_past_the_horizon(monkeypatch):
    looks = []
    monkeypatch.setattr(solver, "horizon_cautions", lambda *_: looks.append(1) or ())
    solution = ocp.solve(outbreak(80))
    assert not looks
    assert str(solution) == str(solution)
    assert len(looks) == 1


@pytest.mark.parametrize(("size", "stop"), [(1e4, 40), (1, 120)])
def test_an_epidemic_that_returns_from_less_than_one_person_is_noted(size, stop):
    run = ocp.simulate(outbreak(250, size=size), {"u": lambda t: 0.9 * (t < stop)})
    least = float(run.notes[0].removeprefix("Infections fall to ").split()[0])
    assert least == pytest.approx(0.001 * size * np.exp(-0.14 * stop), rel=0.03)


def test_an_epidemic_that_comes_long_after_a_short_horizon_is_noted():
    assert "by t = 80 if nothing more is done" in str(ocp.solve(outbreak(20, weight=1e-5)))


def test_a_later_plan_goes_on_from_its_own_state():
    problem = outbreak(60)
    plan = ocp.replan(problem, 20, {"S": 0.8, "I": 0.05})
    assert ocp.aftermath(problem, plan).sample("I", [20, 60]) == pytest.approx(plan.sample("I", [20, 60]), rel=1e-6)
    assert ocp.ensemble(problem, plan).to_dataframe()["objective"][0] == pytest.approx(plan.objective, rel=1e-5)
    assert ocp.crosscheck(problem, plan).ok
    assert ocp.crosscheck(problem, ocp.mpc(problem, 30, plant={"I": 0.002}).plans[1]).ok


def test_a_closed_loop_goes_on_in_its_plant_and_is_warned_of_what_follows(tmp_path):
    def filling(rate):
        model = ocp.Model("filling")
        (H,), u = model.compartments(H=0), model.control("u", 0, 1)
        model.flow(None, H, (1 - u) * rate(model))
        problem = ocp.Problem(model, 20)
        problem.minimize(u**2)
        problem.path_constraint(H, upper=150, name="beds")
        return problem

    problem = filling(lambda model: model.parameter("rate", 10))
    loop = ocp.mpc(problem, 10, plant={"rate": 9})
    assert "After the horizon, 'beds' is breached" in str(loop)
    loop.save(tmp_path / "loop.json")
    for item in (loop, ocp.load(tmp_path / "loop.json")):
        assert ocp.aftermath(problem, item)["H"][-1] == pytest.approx(loop["H"][-1] + 9 * 20)
    ocp.mpc(problem, 10, plant=filling(lambda model: 9)).save(tmp_path / "other.json")
    with pytest.warns(ocp.ModelWarning, match="Pass its plant"):
        ocp.aftermath(problem, ocp.load(tmp_path / "other.json"))


def test_scenarios_that_were_given_up_count_in_a_later_breach():
    model = ocp.Model()
    (H,), u = model.compartments(H=0), model.control("u", 0, 1)
    model.flow(None, H, (1 - u) * model.parameter("rate", 1))
    problem = ocp.Problem(model, 10)
    problem.minimize(u**2)
    problem.path_constraint(H, upper=100, name="beds")
    solution = ocp.solve(problem.with_scenarios(ocp.grid(rate=[1, 2, 8, 50]), confidence=0.75), hold=10)
    assert "in 50% of the scenarios" in str(solution)
    assert "at worst by 900%" in str(solution)
