"""Choose, of many scenarios, the few that a programme needs near a policy: for the constraints, and for the cost.

The scenarios are ranked by their worst breach. The worst are given up, as far as the confidence allows (Campi and
Garatti, J. Optim. Theory Appl. 148, 2011), and of the rest those near or beyond a bound are kept.
"""

from __future__ import annotations

import copy
import math
from dataclasses import replace

import casadi as ca
import numpy as np

from ocp.canonical.form import Canonical
from ocp.modeling.policies import uncertain_constraints
from ocp.modeling.problem import Problem
from ocp.modeling.spec import Constraint, Parameter, Scenarios
from ocp.numerics.arrays import Array, sizes
from ocp.options import Options
from ocp.results.judging import WEIGHT_ROUNDING
from ocp.results.many import ManyScenarios
from ocp.solving.failures import InfeasibleError, refuse_breach_at_start
from ocp.solving.representatives import Representatives

ADDED_AT_ONCE = 3  # scenarios that breach; and one more for each constraint that those do not breach most
MOST_GUARDS = 8  # with more scenarios for the constraints, those that are far from every bound make way
FAR = 0.05  # relative: a scenario with so much room under every bound
ALIKE = 1e-9  # relative: a constraint that differs no more between the scenarios says nothing of any one

_COUNTED = " counted"  # 0 in a scenario that stands for a cost alone


class Selection:
    """The scenarios of a `form` that have been chosen so far.

    Attributes
    ----------
    guards : set of int
        Those whose constraints are in the programme.
    dropped : array of bool
        Those that have been given up.
    """

    def __init__(self, form: Canonical, options: Options) -> None:
        assert form.problem.spec.scenarios is not None
        self._form, self._options, self._scenarios = form, options, form.problem.spec.scenarios
        self._weights = np.array(self._scenarios.weights)
        self.costs = Representatives(form, self._scenarios)
        self.guards: set[int] = set()
        self.dropped = np.zeros(len(self._weights), dtype=bool)
        self._lost: list[int] = []  # those that start in breach
        self._can_start: set[int] = set()

    def breaches(self, judged: ManyScenarios) -> Array:
        """Return each scenario's relative breach (rows, scenarios) of the constraints that tell them apart."""
        runs = judged.judgement.runs
        relative = runs.excess / np.median(runs.sizes, axis=1, keepdims=True)
        is_stated = np.array([row.state is None for row in judged.judge.simulator.rows], dtype=bool)
        counts = (is_stated | (relative > self._options.feasibility).any(axis=1)) & (np.ptp(relative, axis=1) > ALIKE)
        return relative[counts] if counts.any() else np.full((1, len(self._weights)), -1.0)

    def update(self, judged: ManyScenarios, reranks: bool = True) -> bool:
        """Choose anew for a policy. Tell whether that changes the constraints that matter."""
        breaches = self.breaches(judged)
        worst, before = breaches.max(axis=0), set(self.guards)
        if reranks:
            self._drop(worst)
        kept = np.flatnonzero(~self.dropped)
        added = self._worst_and_unlike(judged, kept[~judged.met[kept]], worst)
        if np.ptp(breaches):
            added |= {int(kept[row[kept].argmax()]) for row in breaches if row[kept].max() > -FAR or not before}
        for number in added - self._can_start:
            try:
                refuse_breach_at_start(judged.form_of(number), self._options)
            except InfeasibleError as error:
                self._give_up(number, error)
                return self.update(judged) or True
            self._can_start.add(number)
        guards = {number for number in before if not self.dropped[number]}
        # A policy on levels may stay far from a bound that holds it back.
        has_levels = any(item.levels for item in self._form.problem.spec.restrictions.values())
        released = any(has_levels or worst[number] > -FAR for number in before - guards)
        if len(guards | added) > MOST_GUARDS:
            guards = {number for number in guards if worst[number] > -FAR}
        self.guards = guards | added
        return released or not judged.met[kept].all()

    def _drop(self, worst: Array) -> None:
        ranks = worst.copy()
        ranks[self._lost] = math.inf
        self.dropped = np.zeros(len(worst), dtype=bool)
        if self._scenarios.confidence is None or not np.ptp(worst):
            return
        left = 1 - self._scenarios.confidence + WEIGHT_ROUNDING
        for number in np.argsort(-ranks, kind="stable")[:-1]:
            if self._weights[number] <= left:
                self.dropped[number], left = True, left - self._weights[number]

    def _give_up(self, number: int, error: InfeasibleError) -> None:
        """Rank first a scenario that starts in breach, if the confidence has room for it."""
        self._lost.append(number)
        if (asked := self._scenarios.confidence) is None:
            raise InfeasibleError(f"{error} That is in scenario {number + 1}; with confidence= it could be given up.")
        if self._weights[self._lost].sum() > 1 - asked + WEIGHT_ROUNDING:
            raise InfeasibleError(f"{error} So it is in too many scenarios for a confidence of {asked:g}.")

    def _worst_and_unlike(self, judged: ManyScenarios, breaching: Array, worst: Array) -> set[int]:
        """Return the scenario that breaches most, and others that breach much and end otherwise, as at other times."""
        runs = judged.judgement.runs
        traits = np.vstack([runs.final, runs.largest])[:, breaching].T
        chosen, distances = set(), np.ones(len(breaching))
        for _ in range(min(ADDED_AT_ONCE, len(breaching))):
            place = (worst[breaching] * distances).argmax()
            chosen.add(int(breaching[place]))
            distances = np.minimum(distances, np.abs((traits - traits[place]) / sizes(traits)).max(axis=1))
        return chosen

    def programme(self, judged: ManyScenarios, tol: float) -> Problem:
        """Return the problem for the guards, and for the scenarios that stand for the cost of all near a policy."""
        weights = self.costs.weights(judged.policy, judged.judgement.runs.objective, tol, self.guards)
        numbers, total = sorted(self.guards | weights.keys()), sum(weights.values())
        problem = copy.copy(self._form.problem)
        samples = [self._scenarios.samples[number] for number in numbers]
        if self.dropped[numbers].any():
            _make_optional(problem)
            samples = [row | {_COUNTED: float(not self.dropped[k])} for k, row in zip(numbers, samples, strict=True)]
        is_mean = self.costs.are_alike or not self._scenarios.level
        level = 0.0 if is_mean else max(1 - (1 - self._scenarios.level) / total, 0.0)
        shares = tuple(weights.get(number, 0.0) / total for number in numbers)
        problem.spec.scenarios = Scenarios(tuple(samples), shares, level)
        return problem


def _make_optional(problem: Problem) -> None:
    """Let a parameter turn the uncertain constraints into ones that always hold."""
    model, names = problem.model.spec, uncertain_constraints(problem.model.spec, problem.spec)
    model.parameters[_COUNTED] = Parameter(counted := model.register(_COUNTED), 1.0)
    for name in names:
        item = problem.spec.constraints[name]
        expression = counted * item.expression + (1 - counted) * _inside(item)
        problem.spec.constraints[name] = replace(item, expression=expression)


def _inside(item: Constraint) -> ca.SX | float:
    has_lower, has_upper = (not isinstance(side, float) or math.isfinite(side) for side in (item.lower, item.upper))
    if has_lower and has_upper:
        return (item.lower + item.upper) / 2
    bound, sign = (item.lower, 1) if has_lower else (item.upper, -1)
    return bound + sign * (abs(bound) / 2 or 1.0 if isinstance(bound, float) else 1.0)
