"""Stop giving doses to a group that is empty.

An optimiser keeps each group from 0 up by a constraint, so its equations stay smooth. A simulation takes any policy and
any values, so there the doses stop by themselves. With a group S, its other net inflow b and the demand d on it, the
share of the ordered doses that is given is

    max(b, 0) / d + r |r|,  r = S / e - 1,  kept between 0 and 1.

So all are given until the group is down to 2 e, a tiny remainder, and then it gets what flows into it. S nears e like
1/t, which is neither stiff, as a linear cut-off would be, nor a jump.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace

import casadi as ca

from ocp import tuning
from ocp.io.names import split_name
from ocp.modeling.problem import Problem
from ocp.numerics.batch import column

REMAINDER = 1e-6  # e, as a share of the group's initial size


def rationed(problem: Problem) -> Problem:
    """Return a problem as it is simulated."""
    if not problem.model.spec.rationed:
        return problem
    twin = copy.copy(problem)
    model, idle = twin.model.spec, problem.model.spec.copy()
    for name in model.rationed:
        idle.quantities[name] = replace(idle.quantities[name], expression=ca.SX(0))
    rates, mean_size = model.rates(), sum(abs(item.value) for item in model.states.values()) / len(model.states) or 1.0
    changes = column([rates[source] for source in model.rationed.values()])
    without, with_doses = idle.expand(changes).nonzeros(), model.expand(changes).nonzeros()
    for (name, source), inflow, change in zip(model.rationed.items(), without, with_doses, strict=True):
        remainder = REMAINDER * (abs(model.states[source].value) or mean_size)
        above = model.symbols[source] / remainder - 1
        share = ca.fmax(inflow, 0) / ca.fmax(inflow - change, tuning.SMALLEST_VALUE) + above * ca.fabs(above)
        item = model.quantities[name]
        model.quantities[name] = replace(item, expression=item.expression * ca.fmin(ca.fmax(share, 0), 1))
    model.rationed = {}
    return twin


def emptied_groups(problem: Problem, prices: Mapping[str, float]) -> list[str]:
    """Say if an optimum over scenarios is held back by a group's size, as the `prices` of the constraints show."""
    sources = dict.fromkeys(problem.model.spec.rationed.values())
    if not problem.spec.scenarios or not (emptied := [name for name in sources if prices.get(name)]):
        return []
    state, group = split_name(emptied[0])
    return [
        f"The plan orders no more for {group or problem.model.spec.label(state)} than can be given in the scenario in "
        "which they run out first. Ordering more, and leaving some doses unused, may do better."
    ]
