"""A solution's scenarios, or its one run, as arrays."""

from __future__ import annotations

from collections.abc import Mapping

import casadi as ca
import numpy as np

from ocp.canonical.form import Canonical
from ocp.canonical.lowering import lowered
from ocp.modeling.spec import Outcome
from ocp.numerics.arrays import Array
from ocp.numerics.curves import Curve
from ocp.results.data import LazyScenarios
from ocp.results.many import ManyScenarios
from ocp.results.outcomes import measured
from ocp.results.policies import Followed, policy_of
from ocp.results.solution import Solution


class Runs:
    """Evaluates the expressions of a `form`'s problem along a `solution`, which may come from a file."""

    def __init__(self, form: Canonical, solution: Solution) -> None:
        self.solution, self._form = solution, form
        self._many: ManyScenarios | None = None
        self.weights = np.array(solution.weights or [1.0])
        self._members: list[tuple[Canonical, Curve, Curve]] = []
        if isinstance(scenarios := solution.scenarios, LazyScenarios):
            self._many = ManyScenarios(form, Followed.of(form, solution))
            return
        for member in scenarios or [solution]:
            values = [member.values.get(*pair) for pair in zip(form.parameters.names, form.values, strict=True)]
            states = member.state_series.curve.shifted(-form.start)
            self._members.append((form.with_numbers(values=np.array(values)), states, policy_of(form, member)))

    def __len__(self) -> int:
        return len(self.weights)

    def outcomes(self, outcomes: Mapping[str, Outcome]) -> dict[str, Array]:
        """Return each outcome in each scenario."""
        if self._many:
            return self._many.measured(outcomes)
        each = [measured(form, outcomes, states, controls) for form, states, controls in self._members]
        return {name: np.array([own[name] for own in each]) for name in outcomes}

    def values(self, expressions: ca.SX, times: Array) -> Array:
        """Return a column of expressions at some rising times, as (scenarios, times, expressions)."""
        expressions, times = lowered(self._form, expressions), times - self._form.start
        if self._many:
            return np.vstack([part for _, part in self._many.judge.values(expressions, times)])
        key = object()
        return np.array(
            [
                form.evaluate(key, lambda: [expressions], form.points(times, states(times), controls(times)))[0]
                for form, states, controls in self._members
            ]
        )

    def mean(self, values: Array) -> Array:
        """Return the mean over the scenarios, which lie along the first axis."""
        return np.tensordot(self.weights, values, 1)

    def spread(self, values: Array) -> Array:
        """Return the ends of the range over the scenarios: of their middle 90%, if they are many."""
        return np.quantile(
            values, (0.05, 0.95) if self.are_many else (0, 1), axis=0, weights=self.weights, method="inverted_cdf"
        )

    @property
    def are_many(self) -> bool:
        """Whether a twentieth of the scenarios is at least one."""
        return len(self) >= 20
