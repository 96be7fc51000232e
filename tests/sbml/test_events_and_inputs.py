import numpy as np
import pytest

import ocp
from tests.sbml.files import document, math, parameter


def event(name, day, priority, **assignments):
    listed = "".join(f'<eventAssignment variable="{key}">{math(x)}</eventAssignment>' for key, x in assignments.items())
    return (
        f'<event id="{name}" useValuesFromTriggerTime="false"><trigger initialValue="true" persistent="true">'
        f"{math(f'time >= {day}')}</trigger><priority>{math(str(priority))}</priority>"
        f"<listOfEventAssignments>{listed}</listOfEventAssignments></event>"
    )


def last_values(tmp_path, day, *events):
    parameters = [parameter("beta", 0.5), parameter("saved", 0), parameter("day", day)]
    (path := tmp_path / "model.xml").write_text(document(Parameters=parameters, Events=events))
    run = ocp.simulate(ocp.Problem(ocp.read_sbml(path).with_values(day=30), 50))
    return run["saved"][-1], run["beta"][-1]


@pytest.mark.parametrize("day", [20, 30, 40])
@pytest.mark.parametrize(("priority", "saved"), [(3, 0.5), (1, 0.1)])
def test_events_at_one_time_act_by_priority_whatever_their_stated_times(day, priority, saved, tmp_path):
    lockdown = event("lockdown", 30, 2, beta="0.1")
    assert last_values(tmp_path, day, lockdown, event("save", "day", priority, saved="beta")) == (saved, 0.1)
    assert last_values(tmp_path, day, lockdown, event("other", "day", priority, beta="0.3"))[1] == (
        0.1 if priority > 2 else 0.3
    )
    doubling, adding = event("double", 30, 2, saved="2 * saved"), event("add", "day", priority, saved="saved + 1")
    assert last_values(tmp_path, day, doubling, adding)[0] == (2 if priority > 2 else 1)


def test_a_long_input_comes_back_as_one(tmp_path):
    model, times = ocp.Model(), np.arange(150.0)
    model.ode(model.state("x", 0), model.input("rate", times, values := 2 + np.sin(times)))
    ocp.write_sbml(model, tmp_path / "model.xml")
    again = ocp.read_sbml(tmp_path / "model.xml")
    assert list(again.spec.inputs) == ["rate"]
    assert ocp.simulate(ocp.Problem(again, 149))["x"][-1] == pytest.approx(np.trapezoid(values), rel=1e-9)
