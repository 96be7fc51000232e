"""A policy's outcome over hundreds of scenarios. Each one's own `Solution` is only simulated when it is asked for."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical.form import Canonical
from ocp.canonical.lowering import lowered, to_canonical, with_values
from ocp.errors import ModelError
from ocp.modeling.documents import from_document, to_document
from ocp.modeling.history import MEAN_POLICY
from ocp.modeling.model import Model
from ocp.modeling.outcomes import MEASURING, measuring_constraints, outcomes_of
from ocp.modeling.problem import Problem, without_scenarios
from ocp.modeling.rules import Rule
from ocp.modeling.spec import Outcome, ProblemSpec, Scenarios
from ocp.numerics.arrays import Array, merge_times
from ocp.numerics.batch import column
from ocp.numerics.curves import Curve
from ocp.results.data import Extras, LazyScenarios, Series
from ocp.results.judging import JUDGING_TOL, WEIGHT_ROUNDING, Judge, Judgement, are_met
from ocp.results.policies import Followed
from ocp.results.solution import Solution
from ocp.simulation.trajectory import BreakdownError

MANY_SCENARIOS = 40  # more are simulated side by side
_FRACTIONS = np.array([0, 1 / 3, 2 / 3, 1 - 1e-4])  # of a piece of a mean curve; at its very end, a pulse has acted


def are_many(spec: ProblemSpec) -> bool:
    """Tell whether a problem's scenarios are judged side by side. Periodic ones each need an orbit of their own."""
    scenarios = spec.scenarios
    if scenarios is None or spec.periodic:
        return False
    return scenarios.confidence is not None or len(scenarios.samples) > MANY_SCENARIOS


class ManyScenarios(LazyScenarios[Solution]):
    """The scenarios of a `form` under a `policy`.

    Attributes
    ----------
    programme : Solution or None
        The answer for the few scenarios that stood for all, if this has been solved for and not saved.
    """

    def __init__(self, form: Canonical, policy: Followed, met: Array | None = None) -> None:
        self.form, self.policy, self._met = form, policy, met
        assert form.problem.spec.scenarios is not None
        self.stated: Scenarios = form.problem.spec.scenarios
        self.programme: Solution | None = None
        self._simulated: dict[int, Solution] = {}

    def __len__(self) -> int:
        return len(self.stated.samples)

    def one(self, number: int) -> Solution:
        """See `LazyScenarios.one`."""
        if number not in self._simulated:
            self._simulated[number] = self.policy.simulated(self.form_of(number))
        return self._simulated[number]

    def form_of(self, number: int) -> Canonical:
        """Return the form of one scenario alone."""
        problem = without_scenarios(self.form.problem)
        return with_values(self.form.with_numbers(problem=problem), self.stated.samples[number])

    @cached_property
    def judge(self) -> Judge:
        """What runs them."""
        return Judge(self.form, [self.policy])

    @cached_property
    def judgement(self) -> Judgement:
        """What becomes of each."""
        return self.judge.judgement()

    @property
    def met(self) -> Array:
        """See `LazyScenarios.met`."""
        return self.judgement.met if self._met is None else self._met

    @property
    def is_feasible(self) -> bool:
        """Whether the constraints hold in as many as was asked."""
        if self.stated.confidence is None:
            return bool(self.met.all())
        return bool(np.dot(self.stated.weights, self.met) >= self.stated.confidence - WEIGHT_ROUNDING)

    @property
    def cost(self) -> float:
        """The risk measure of J, in the minimising sense."""
        return self.stated.measure(self.judgement.runs.objective)

    def sample(self, name: str, times: Array) -> Array:
        """See `LazyScenarios.sample`."""
        model = self.form.problem.model.spec
        expressions = lowered(self.form, column([model.symbols[element] for element in model.elements(name)]))
        return np.vstack([values for _, values in self.judge.values(expressions, times - self.form.start)])

    def measured(self, outcomes: Mapping[str, Outcome]) -> dict[str, Array]:
        """Return the value of some outcomes in each scenario."""
        if not outcomes:
            return {}
        problem = copy.copy(self.form.problem)
        problem.spec.constraints = measuring_constraints(outcomes)
        judge = Judge(to_canonical(problem), [self.policy])
        values = dict(zip((row.name for row in judge.simulator.rows), judge.judgement().runs.excess, strict=True))
        return {name: values[MEASURING + name] for name in outcomes}

    @cached_property
    def outcomes(self) -> dict[str, Array]:
        """The value of the problem's outcomes in each scenario."""
        return self.measured(outcomes_of(self.form.problem.model.spec, self.form.problem.spec))

    def solution(self, like: Solution | None = None) -> Solution:
        """Return the outcome over all: mean curves, and the risk measure of J. The rest is `like` that of a few."""
        form, runs, weights = self.form, self.judgement.runs, np.array(self.stated.weights)
        like = like or self.one(int(np.argsort(runs.trials)[-1]))
        model, rows = form.problem.model, self.judge.simulator.rows
        nodes = like.state_series.curve.nodes[::2] - form.start
        fixed = np.union1d(self.policy.curve.nodes, form.phases.breakpoints.clip(max=self.policy.curve.nodes[-1]))
        nodes = merge_times(fixed, nodes, tuning.DISTINCT_TIME * fixed[-1])

        def mean(expressions: ca.SX | None, nodes: Array = nodes) -> Curve:
            times = (nodes[:-1, None] + np.diff(nodes)[:, None] * _FRACTIONS).ravel()
            total = sum(np.tensordot(weights[own], values, 1) for own, values in self.judge.values(expressions, times))
            return Curve.through(nodes + form.start, _FRACTIONS, np.reshape(total, (len(nodes) - 1, 4, -1)))

        def quantities() -> Series:
            names = [*model.spec.inputs, *model.spec.quantities]
            return Series.unbounded(names, mean(lowered(form, column([model[name] for name in names]))))

        def outcomes() -> dict[str, float]:
            return {name: float(weights @ values) for name, values in self.outcomes.items()}

        controls = like.control_series
        if self.policy.rule:
            controls = replace(controls, curve=mean(form.u, fixed))
        breached = np.flatnonzero(~are_met(runs, self.policy.tol).all(axis=1) & (not self.is_feasible))
        own = form.problem.model.values
        return replace(
            like,
            objective=form.sign * self.cost + 0.0,
            effort=float(weights @ runs.effort),
            error_estimate=max(like.error_estimate, self.judgement.error, JUDGING_TOL),
            values=own | {name: like.values[name] for name in like.decided},
            violations={rows[row].name: float(runs.excess[row].max()) for row in breached},
            state_series=Series.unbounded(form.states.names, mean(None)),
            control_series=controls,
            stats=dict(like.stats) | ({MEAN_POLICY: 1} if self.policy.rule else {}),
            extras=Extras(cache(quantities), cache(self._baseline), like.extras.sensitivity, form, outcomes=outcomes),
            peak=None if like.peak is None else self.stated.measure(runs.peak),
            totals={row.name: float(own.max()) for row, own in zip(form.integral, runs.totals, strict=True)},
            scenarios=self,
            weights=self.stated.weights,
            risk=self.stated.risk,
        )

    def _baseline(self) -> Solution | None:
        idle, policy = Followed.of(self.form, None), self.policy
        moves = (policy.curve.coefficients[:, 0] != self.form.baseline).any() or policy.curve.coefficients[:, 1:].any()
        if not (moves or policy.rule or policy.decided):
            return None
        end = policy.curve.nodes[-1]
        try:
            return ManyScenarios(self.form, replace(idle, curve=idle.curve.between(0, end))).solution()
        except BreakdownError:
            return None

    def document(self, with_statement: bool) -> dict[str, Any] | None:
        """See `LazyScenarios.document`."""
        problem, rule = self.form.problem, self.policy.stated_rule
        try:
            statement = to_document({"model": problem.model.spec, "problem": problem.spec})
        except ModelError:  # it calls a function that no file can hold
            return None
        return {
            "statement": statement if with_statement else None,
            "breached": np.flatnonzero(~self.met).tolist(),
            "rule": rule and [rule.control, rule.watch, list(rule.thresholds), list(rule.levels), rule.every],
        }

    @classmethod
    def restored(cls, entry: Mapping[str, Any], solution: Solution) -> ManyScenarios:
        """See `LazyScenarios.restored`."""
        stated, problem = from_document(entry["statement"]), Problem(Model(), 1.0)
        problem.model.spec, problem.spec = stated["model"], stated["problem"]
        form, met = to_canonical(problem), np.ones(len(solution.weights), dtype=bool)
        met[entry["breached"]] = False
        return cls(form, Followed.of(form, Rule(*entry["rule"]) if entry["rule"] else solution), met)
