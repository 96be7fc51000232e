"""A supply of doses to share out, in the units that a planner orders."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import casadi as ca

from ocp.errors import ModelError
from ocp.io.names import split_name
from ocp.modeling import checks, groups
from ocp.modeling.interventions import Amount, state_column, state_names
from ocp.modeling.model import Named
from ocp.modeling.problem import Problem
from ocp.modeling.spec import Outcome

DOSES = "doses"  # what it delivers


@dataclass(frozen=True, eq=False)
class Doses:
    """Give out a supply. The control `name` is the number of doses in a unit of time, for each group of `source`.

    A solve never orders more than a group has. In a simulation, what is ordered for an empty group is not given. The
    quantity ``<name>_given`` is the doses given, and the flow ``<name>_flow`` those who are moved.

    Parameters
    ----------
    name : str
    source, target : state
        A target of ``None`` is outside the system.
    supply : float, expression or str
        The most in a unit of time, over all groups: the constraint ``<name>_supply``. It may be an input, or depend on
        time in any other way. A number becomes the parameter ``<name>_supply``.
    efficacy : float, vector, expression or str
        The share of the doses that move somebody; the others leave their recipients in `source`.
    cost : float, vector, expression or str
        Of each dose. It counts as effort.
    """

    name: str
    source: Named
    target: Named | None
    supply: Amount
    _: KW_ONLY
    efficacy: Amount = 1
    cost: Amount = 0

    def apply(self, problem: Problem) -> None:
        """Add the control, its flow, its cost and its limits to `problem`."""
        model, name = problem.model, checks.new_name(self.name, ())
        sources = state_names(problem, self.source)
        labels = tuple(str(split_name(item)[1]) for item in sources) if len(sources) > 1 else None
        supply = self._amount(problem, "supply", math.inf, None)
        efficacy, cost = self._amount(problem, "efficacy", 1, labels), self._amount(problem, "cost", math.inf, labels)
        none: Any = groups.Vector([0.0] * len(labels), labels) if labels else 0
        ordered = model.control(name, none)
        given = model.define(f"{name}_given", ordered)
        model.flow(self.source, self.target, efficacy * given, name=f"{name}_flow")
        model.spec.rationed |= dict(zip(model.spec.elements(f"{name}_given"), sources, strict=True))
        problem.path_constraint(ca.sum1(ordered), upper=supply, name=f"{name}_supply")
        if any(model.spec.states[item].lower < 0 for item in sources):
            problem.path_constraint(state_column(problem, self.source), lower=0, name=f"{name}_available")
        problem.add_effort(ca.sum1(cost * given))
        problem.spec.deliveries[name] = Outcome("total", given, DOSES)

    def _amount(self, problem: Problem, field: str, most: float, labels: groups.Labels | None) -> ca.SX:
        """Return a field as an expression. Numbers become a parameter."""
        value, model, what = getattr(self, field), problem.model, f"The {field} of {self.name!r}"
        value = model[value] if isinstance(value, str) else value
        vector = groups.as_vector(value, what)
        if vector and labels is None:
            reason = (
                "it is a total over the groups; for one that varies in time, use model.input"
                if field == "supply"
                else "its source has one"
            )
            raise ModelError(f"{what} has {len(vector.items)} elements, but {reason}.")
        items = groups.aligned(vector, what, labels, "its source") if vector and labels else [value]
        if isinstance(value, ca.SX):
            return checks.expressions(value, model.spec, what)
        numbers = [checks.within(checks.number(item, what), 0, most, what) for item in items]
        stated: Any = groups.Vector(numbers, labels) if vector else numbers[0]
        return model.parameter(f"{self.name}_{field}", stated)
