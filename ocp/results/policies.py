"""Read each kind of policy for a form, and simulate it there."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ocp import tuning
from ocp.canonical.form import Canonical
from ocp.canonical.lowering import with_values
from ocp.canonical.phases import find_phases
from ocp.ensembles.policies import Policies
from ocp.ensembles.triggers import Trigger, enacted, with_levels
from ocp.errors import ModelError
from ocp.modeling.given_policy import Policy, policy_curve
from ocp.modeling.history import enacted_controls
from ocp.modeling.rules import Rule
from ocp.numerics.curves import Curve
from ocp.results.assembly import simulated
from ocp.results.solution import Solution
from ocp.simulation.trajectory import followed, split_at_breakpoints

AnyPolicy: TypeAlias = Policy | Rule | Solution | None

BREACH_ROOM = 2  # times a policy's tolerance: a smaller breach is the solver's own error


@dataclass(frozen=True, eq=False)
class Followed:
    """A policy as many members follow it. See `Policies` for `windowed`; `tol` is what it meets the constraints to."""

    curve: Curve
    windowed: bool
    decided: Mapping[str, float]
    tol: float = tuning.DEFAULT_TOL
    rule: tuple[Trigger, Sequence[float]] | None = None
    stated_rule: Rule | None = None

    @classmethod
    def of(cls, form: Canonical, policy: AnyPolicy) -> Followed:
        """Read the controls of `simulate`."""
        if isinstance(policy, Solution):
            known = form.problem.model.values
            decided = {name: policy.values[name] for name in policy.decided if name in known}
            tol = max(policy.stats["tol"], tuning.DEFAULT_TOL)
            return cls(policy_of(form, policy), bool(form.windows_from), decided, tol)
        if isinstance(policy, Rule):
            trigger = Trigger.of(form, policy)
            return cls(trigger.periods(form), True, {}, rule=(trigger, policy.thresholds), stated_rule=policy)
        unrestricted = form.with_numbers(windows=np.tile([-np.inf, np.inf], (form.nu, 1)))
        unrestricted = unrestricted.with_numbers(phases=find_phases(unrestricted))
        return cls(given_policy(unrestricted, policy), True, {})

    def simulated(self, form: Canonical) -> Solution:
        """Simulate one member alone."""
        decided = with_values(form, self.decided)
        if self.rule:
            levels = enacted(decided, self.rule[0], np.array(self.rule[1]), tuning.SIMULATION_RTOL)[0]
            return simulated(decided, with_levels(decided, self.rule[0], levels), form)
        return simulated(decided, followed(decided, self.curve, self.curve.nodes[-1], self.windowed), form)


def side_by_side(policies: Sequence[Followed]) -> Policies:
    """Return some policies for an ensemble."""
    return Policies(*zip(*((item.curve, item.windowed, item.rule) for item in policies), strict=True))


def outcome(form: Canonical, controls: AnyPolicy, scenario: int = 0) -> Solution:
    """Simulate one `scenario`. A solution brings the values that it decided."""
    if isinstance(controls, Rule):
        return Followed.of(form, controls).simulated(form)
    if not isinstance(controls, Solution):
        return simulated(form, given_policy(form, controls))
    decided = with_decisions_of(form, controls, scenario)
    return simulated(decided, policy_of(decided, controls), form)


def with_decisions_of(form: Canonical, solution: Solution, scenario: int = 0) -> Canonical:
    """Return the form with the values that a solution decided, as far as it has them."""
    has_own = isinstance(solution.scenarios, tuple) and scenario < len(solution.scenarios)  # such as its orbit
    own = solution.scenarios[scenario] if has_own else solution
    known = form.problem.model.values
    return with_values(form, {name: own.values[name] for name in solution.decided if name in known})


def given_policy(form: Canonical, controls: Policy | None) -> Curve:
    """Return numbers or functions of time, by the names of controls, as a policy."""
    nodes = split_at_breakpoints(form, np.array([0, form.horizon[1]]))
    return policy_curve(form.problem.model.spec, controls, form.start, nodes, form.control_bounds)


def policy_of(form: Canonical, solution: Solution) -> Curve:
    """Return a solution's controls as a policy for `form`, which may be another problem."""
    baselines = dict(zip(form.controls.names, form.baseline, strict=True))  # a lifted form has controls of its own
    source = enacted_controls(form.problem.model.spec, solution, baselines).shifted(-form.start)
    shortest, longest = form.horizon
    if abs(source.nodes[0]) > 1e-9 * longest:
        raise ModelError(f"The solution starts at t = {solution.t[0]:g}, but this problem at {form.start:g}.")
    source.nodes[0] = 0
    end = float(np.clip(source.nodes[-1], shortest, longest))
    if abs(end - source.nodes[-1]) > 1e-9 * end:
        raise ModelError(f"The solution ends at t = {solution.t[-1]:g}, which is not this problem's horizon.")
    return source
