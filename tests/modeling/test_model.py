import copy
import math
import pickle

import casadi as ca
import numpy as np
import pytest

import ocp
from tests.examples import sir, sir_model, vaccination

FAULTS = {
    "duplicate": (lambda m: m.parameter("beta", 1), "'beta' is already"),
    "time as a name": (lambda m: m.state("t", 1), "it is time"),
    "empty name": (lambda m: m.control(""), "must be text"),
    "unknown": (lambda m: m["betta"], "Did you mean 'beta'"),
    "unknown state": (lambda m: m.flow("s", "I", 1), "Did you mean 'S'"),
    "unknown value": (lambda m: m.with_values(gama=1), "Did you mean 'gamma'"),
    "foreign symbol": (
        lambda m: m.ode("S", sir_model()["beta"]),
        r"'beta', which belongs to another model.*model\['beta'\]",
    ),
    "foreign state": (lambda m: m.flow(sir_model()["S"], None, 1), "'S' belongs to another model"),
    "crossed": (lambda m: m.control("u", 1, 0), "bounds of 'u' are crossed"),
    "nan": (lambda m: m.parameter("k", math.nan), "'k' must be finite"),
    "infinite": (lambda m: m.state("X", math.inf), "'X' must be finite"),
    "nan bound": (lambda m: m.control("u", math.nan), "lower bound of 'u'"),
    "text": (lambda m: m.parameter("k", "0.1"), "'k' must be a number"),
    "out of bounds": (lambda m: m.compartments(X=-1), "'X' is -1, outside"),
    "moved out of bounds": (lambda m: m.with_values(I=-1), "'I' is -1, outside"),
    "baseline": (lambda m: m.control("u", 0, 1, baseline=2), "baseline of 'u' is 2"),
    "initial from a state": (lambda m: m.state("X", m["S"]), "depends on 'S'"),
    "vector": (lambda m: m.ode("S", ca.vertcat(1, m["S"])), "single expression"),
    "loop": (lambda m: m.flow("S", "S", 1), "same source and target"),
    "math.exp": (lambda m: m.ode("S", m["S"] * math.exp(m["I"])), "casadi.exp"),
    "max": (lambda m: max(m["S"], 0), "casadi.fmax"),
    "if": (lambda m: 1 if m["S"] > 0 else 0, "casadi.if_else"),
    "input order": (lambda m: m.input("rain", [0, 2, 1], [1, 1, 1]), "1 follows 2"),
    "input length": (lambda m: m.input("rain", [0, 1], [1]), "2 times and 1 values"),
    "input nan": (lambda m: m.input("rain", [0, 1], [1, math.nan]), "Point 2 of 'rain'"),
    "horizon": (lambda m: ocp.Problem(m, 0), "horizon must be positive"),
    "free horizon": (lambda m: ocp.Free(5, 1), "crossed"),
    "no objective": (lambda m: (m.control("u"), ocp.solve(ocp.Problem(m, 1))), "no objective"),
    "no bounds": (lambda m: ocp.Problem(m, 1).path_constraint(m["I"]), "needs a lower or an upper"),
    "comparison": (lambda m: ocp.Problem(m, 1).path_constraint(m["I"] <= 5, upper=1), "is a comparison"),
    "terminal control": (lambda m: ocp.Problem(m, 1).minimize(terminal=m.control("u")), "depends on 'u'"),
    "model for problem": (lambda m: ocp.simulate(m), r"ocp.Problem\(model, horizon\)"),
}


@pytest.mark.parametrize(("fault", "message"), FAULTS.values(), ids=FAULTS)
def test_errors_name_the_culprit(fault, message):
    with pytest.raises(ocp.ModelError, match=message):
        fault(sir_model())


def test_a_refused_call_adds_nothing():
    model = sir_model()
    with pytest.raises(ocp.ModelError):
        model.compartments(E=1, V=-1)
    assert "E" not in model


def test_casadi_truth_values_are_otherwise_unchanged():
    assert bool(ca.SX(1))
    with pytest.raises(RuntimeError):
        bool(ca.SX.sym("x") > 0)


def test_default_baseline_is_nearest_zero():
    model = sir_model()
    for name, bounds in {"a": (1, 2), "b": (-2, -1), "c": (None, None)}.items():
        model.control(name, *bounds)
    run = ocp.simulate(ocp.Problem(model, 1))
    assert [run[name][0] for name in "abc"] == [1, -1, 0]


def test_initial_values_follow_their_parameters():
    model = ocp.Model()
    N = model.parameter("N", 100)
    model.compartments(S=N - 1)
    assert model.with_values(N=50).values["S"] == 49
    assert model.with_values(S=7).with_values(N=50).values["S"] == 7
    with pytest.raises(ocp.ModelError, match="'S' is -1"):
        model.with_values(N=0)


def test_copies_leave_the_original_alone():
    problem = sir()
    before = str(problem)
    problem.with_values(beta=1).model.flow("R", "S", 1)
    problem.with_horizon(5).add_effort(1)
    copy.deepcopy(problem).path_constraint(problem.model["I"], upper=1)
    assert str(problem) == before


def test_printing_reads_like_the_equations():
    text = str(vaccination(budget=300))
    for line in ("infection = beta*S*I/(S + I + R)", "I' = infection - recovery", "v_flow <= v_budget", "0 <= v <= 1"):
        assert line in text


def test_a_pickled_problem_can_be_extended_and_solved():
    problem = vaccination(window=(5, 50))
    problem.model.input("rain", [0, 1], [1, 2])
    twin = pickle.loads(pickle.dumps(problem))
    twin.add_effort(0 * twin.model["beta"] + twin.model["rain"] - twin.model["rain"])
    assert str(twin.model) == str(pickle.loads(pickle.dumps(problem.model)))
    np.testing.assert_allclose(ocp.solve(twin).objective, ocp.solve(problem).objective, rtol=1e-9)


def test_a_changed_value_loses_its_source():
    model = sir_model()
    model.describe("beta", source="Table 2")
    assert model.with_values(beta=1).spec.described()["beta"]["source"] == "set by the user"
