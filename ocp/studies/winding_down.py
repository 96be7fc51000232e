"""Controls whose budget lasts only for what they are bound to: a hold under way, or their way back at a largest rate.

One policy is then left for them. An optimiser cannot work in a feasible set without an interior, so they are taken out.
"""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical.policies import first_change
from ocp.modeling.history import History
from ocp.modeling.problem import Problem
from ocp.modeling.remaining import BUDGET_TOLERANCE
from ocp.modeling.spec import Restriction
from ocp.modeling.substitution import replace_while_running
from ocp.modeling.values import evaluated
from ocp.numerics.arrays import Array, merge_times
from ocp.numerics.batch import column
from ocp.numerics.curves import Curve
from ocp.results.simulation import simulate
from ocp.results.solution import Solution
from ocp.solving.receding import with_constant


class WindingDown:
    """Splits `rest`, the problem that remains after `history`, into such controls and a `problem` for the others."""

    def __init__(self, rest: Problem, history: History, hold: float | None) -> None:
        self._rest = self.problem = rest
        self._cost, self._hold = history.cost, hold
        self._ends: dict[str, float] = {}
        self._budgets = []
        for name, spent in history.spent.items():
            if ends := self._forced_by(name, spent):
                self._ends |= ends
                self._budgets.append(name)
        if self._ends:
            self.problem = self._without_them()

    def _forced_by(self, name: str, spent: float) -> dict[str, float]:
        """Return when each control that a budget pays for is back at its baseline, if it allows nothing else."""
        model, spec = self._rest.model.spec, self._rest.spec
        if (budget := spec.constraints.get(name)) is None or evaluated(model, budget.lower) > -math.inf:
            return {}
        use = model.expand(budget.expression)
        paid = {key: item for key, item in model.controls.items() if ca.depends_on(use, item.symbol)}
        limits = {key: item for key, item in spec.restrictions.items() if key in paid}
        ramps = [item for item in limits.values() if item.max_rate]
        if any(item.levels for item in limits.values()) or any(
            item.hold or self._hold or item.initial is None for item in ramps
        ):
            return {}
        if not (limits := {key: item for key, item in limits.items() if item.initial is not None}):
            return {}
        symbols, baselines = column([item.symbol for item in paid.values()]), [item.baseline for item in paid.values()]
        costs_nothing = ca.substitute(use, symbols, column(baselines)).is_zero()
        if not costs_nothing or any(item.baseline != item.lower for item in paid.values()):
            return {}
        ends = dict.fromkeys(paid, spec.start)
        for key, item in limits.items():
            if (above := (item.initial or 0) - paid[key].baseline) > 0:
                ends[key] += self._way_back(item, above)
        least = simulate(self._rest, {key: partial(self._ramp, key, end) for key, end in ends.items()})
        left = evaluated(model, budget.upper)
        if left - least.totals[name] > BUDGET_TOLERANCE * (left + spent):
            return {}
        trials = ({key: min(item.upper, item.baseline + 1)} for key, item in paid.items())
        return ends if all(simulate(self._rest, trial).totals[name] > 0 for trial in trials) else {}

    def _way_back(self, item: Restriction, above: float) -> float:
        """Return the least time that a control needs to reach its baseline."""
        if item.max_rate:
            return above / item.fall if item.fall else math.inf
        hold = item.hold or self._hold
        return first_change(self._rest.start, hold, item) if hold else 0.0

    def _ramp(self, name: str, end: float, t: Any) -> Any:
        item = self._rest.spec.restrictions.get(name, Restriction())
        baseline = self._rest.model.spec.controls[name].baseline
        if not item.max_rate:
            return baseline + (t < end) * (0.0 if item.initial is None else item.initial - baseline)
        if math.isinf(end):  # it may not fall
            return item.initial + 0 * t
        rate = item.fall if math.isfinite(item.fall) else 0  # with no limit, it is at its baseline from the start
        ahead = ca.fmax(end - t, 0) if isinstance(t, ca.SX) else np.maximum(end - t, 0)
        return baseline + rate * ahead

    def _without_them(self) -> Problem:
        twin = copy.copy(self._rest)
        model, spec = twin.model.spec, twin.spec
        spec.constraints = {name: item for name, item in spec.constraints.items() if name not in self._budgets}
        symbols = column([model.controls[name].symbol for name in self._ends])
        replace_while_running(model, spec, symbols, column([self._ramp(*pair, model.t) for pair in self._ends.items()]))
        for name in self._ends:
            control = model.controls[name]
            model.controls[name] = replace(control, upper=control.baseline)
            spec.restrictions.pop(name, None)
        return twin

    def completed(self, plan: Solution) -> Solution:
        """Return a solution of `problem` as one of the whole."""
        if not self._ends:
            return plan
        own, ends = plan.control_series.curve, np.array(list(self._ends.values()))

        def controls(times: Array) -> Array:
            values = own(times)
            for name, end in self._ends.items():
                values[..., plan.control_names.index(name)] = self._ramp(name, end, times)
            return values

        nodes = merge_times(own.nodes, ends[ends < own.nodes[-1]], tuning.ROUNDED_TIME * np.ptp(own.nodes))
        policy = replace(plan.control_series, curve=Curve.fit(nodes, controls))
        whole = simulate(with_constant(self._rest, self._cost), replace(plan, control_series=policy))
        note = f"What is left of {', '.join(map(repr, self._budgets))} only lets its controls wind down."
        return replace(
            whole,
            method=plan.method,
            optimiser=plan.optimiser,
            notes=(note, *plan.notes),
            record=plan.record,
            hold=self._hold,
            stats=plan.stats,
        )
