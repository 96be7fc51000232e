"""Check a solution that has decided values, a peak, restrictions or scenarios."""

from __future__ import annotations

import numpy as np

from ocp import tuning
from ocp.canonical.decisions import deciding
from ocp.canonical.form import Canonical
from ocp.canonical.policies import JUMP_SHARE, ramps_for_jumps, restricted
from ocp.canonical.scenarios import scenario_forms
from ocp.canonical.sizes import control_sizes
from ocp.modeling.spec import Restriction
from ocp.numerics.arrays import Array, inside
from ocp.numerics.curves import Curve
from ocp.options import Options
from ocp.record import Recorder
from ocp.results.assembly import assemble
from ocp.results.policies import policy_of, with_decisions_of
from ocp.results.solution import Solution
from ocp.simulation.feasibility import Feasibility
from ocp.simulation.trajectory import integrate
from ocp.solving.lifting import Lifting
from ocp.verify.findings import Finding
from ocp.verify.ledger import Ledger
from ocp.verify.optimality import Check, row_names, tolerance_of
from ocp.verify.statement import Statement

LEAST_SWITCH = 1e-5  # of a control's size: a smaller jump is the optimiser's noise


class PolicyCheck:
    """Simulates each scenario as stated, and tests the conditions on the lifted form that was solved."""

    def __init__(self, form: Canonical, solution: Solution, ledger: Ledger) -> None:
        self._form, self._solution, self._ledger = form, solution, ledger
        self._tol, self._findings, self._notes = tolerance_of(solution), ledger.findings, ledger.notes
        self.size = max(abs(solution.objective), abs(solution.effort), abs(solution.peak or 0)) or 1.0
        self.objective = form.sign * solution.objective
        self.singular_controls: list[str] = []

    def as_stated(self) -> None:
        """Test that the solution simulates as it reports, and keeps to its constraints and restrictions."""
        self._as_stated()
        self._restrictions()

    def conditions(self) -> float | None:
        """Test Pontryagin's conditions, and return the gap in the laws."""
        if (check := self._lifted_check()) is None:
            reason = "only an optimum that has not been saved keeps the multipliers of the added conditions"
            self._ledger.skipped["optimality conditions"] = reason
            return None
        self.singular_controls = check.singular_controls
        return check.conditions()

    def _as_stated(self) -> None:
        form, solution, scenarios = self._form, self._solution, self._form.problem.spec.scenarios
        costs, breaches, gaps = [], [0.0], [0.0]
        for number, member in enumerate(scenario_forms(form)):
            member = with_decisions_of(member, solution, number)
            run = integrate(member, policy_of(member, solution), tuning.SIMULATION_RTOL)
            stated = Statement(member.problem, run.states.shifted(form.start), run.controls.shifted(form.start))
            costs.append((run.objective, form.sign * stated.objective))
            violations = Feasibility(member, run).violations
            breaches += [item.relative for item in violations]
            if form.problem.spec.constraints:
                breaches.append(stated.breach())
            self._notes += [
                f"The policy is infeasible: {item}." for item in violations[:1] if item.relative > 2 * self._tol
            ]
            gaps.append(stated.equation_gaps().max())
        for name, own in zip(("re-simulation", "statement"), np.transpose(costs), strict=True):
            objective = form.sign * (scenarios.measure(own) if scenarios else own[0])
            self.objective = form.sign * objective if name == "re-simulation" else self.objective
            self._findings[f"{name}: objective"] = Finding(
                abs(objective - solution.objective) / self.size, 2 * self._tol
            )
        self._findings["statement: equations"] = Finding(float(max(gaps)), np.sqrt(self._tol) / 10)
        self._findings["bounds and constraints"] = Finding(float(max(breaches)), 2 * max(self._tol, 1e-8))

    def _restrictions(self) -> None:
        form, solution = self._form, self._solution
        if (finding := kept_restrictions(form, solution, self._tol)) is not None:
            self._findings["restrictions and windows"] = finding
        if solution.relaxed:
            gain = form.sign * (solution.relaxed.objective - solution.objective) / self.size
            tolerance = 2 * solution.relaxed.stats["tol"]
            if any(ramps_for_jumps(form, index, item) for index, item in restricted(form).items()):
                tolerance += JUMP_SHARE  # the relaxed policy pays for ramps where the levels jump
            # The relaxed optimum is a local one too, so a policy on the levels that beats it is none the worse.
            self._ledger.add("relaxed optimum no worse", max(gain, 0), tolerance, hint=True)

    def _lifted_check(self) -> Check | None:
        """Return the check of the answer as the method found it, if the solution still has that and it fits."""
        if (known := self._solution.extras.evidence) is None:
            return None
        try:
            form = Lifting(self._form, self._tol, known.steps).form
        except (KeyError, IndexError):  # the steps are those of another problem's controls
            return None
        theirs = known.form
        if any(
            describe(form) != describe(theirs)
            for describe in (row_names, lambda item: (item.states.names, item.controls.names, item.decided))
        ):
            return None
        form = deciding(form, theirs.values[theirs.decided])
        options = Options(self._solution.method, self._tol)
        lifted = assemble(form, known.trajectory, options, 0, Recorder(), known.multipliers)
        return Check(form, lifted, self._ledger, lambda: lifted)


def kept_restrictions(form: Canonical, solution: Solution, tol: float) -> Finding | None:
    """Measure by how much the controls and the decided values break their limits, relative to those, if any."""
    spec = form.problem.spec
    decided = with_decisions_of(form, solution)
    values = decided.problem.model.values
    beyond = [
        max(low - values[name], values[name] - high) / (abs(values[name]) or 1.0)
        for name, (low, high) in spec.decided.items()
    ]
    policy = policy_of(decided, solution)
    times = inside(policy.nodes, np.array([0.01, 0.5, 0.99]))
    lower, upper = decided.control_bounds(times)
    beyond += (np.maximum(lower - policy(times), policy(times) - upper) / control_sizes(form)).ravel().tolist()
    for index, item in restricted(form).items():
        beyond += _breaches(decided, index, item, policy.select([index]))
    return Finding(max(0, *beyond), 10 * max(tol, 1e-8)) if beyond else None


def _breaches(form: Canonical, index: int, rules: Restriction, control: Curve) -> list[float]:
    """Return by how much one control breaks each of its rules: relatively, or as a count."""
    size, hold, nodes = control_sizes(form)[index], form.holds[index], control.nodes
    values, jumps = control.at(np.linspace(0, 1, 4))[..., 0], control.jumps()[:, 0]
    switches, found = nodes[1:-1][np.abs(jumps) > LEAST_SWITCH * size], []

    def beyond(changes: Array, duration: float) -> float:
        fall, rise = rules.largest_steps(duration)
        return float(np.maximum(-changes - fall, changes - rise).max(initial=0) / size)

    if rules.initial is not None and rules.since is None:
        first = values[0, :1] - rules.initial
        may_jump = rules.max_rate and not (hold or rules.levels)
        found.append(beyond(first, 0) if may_jump else abs(first[0]) / size)
    if hold:
        edges = np.append(form.windows[index], (np.round((switches + form.start) / hold) * hold - form.start))
        found += [np.abs(edges - time).min() / hold for time in switches] + [np.ptp(values, axis=1).max() / size]
    if rules.max_rate:
        found += [beyond(np.diff(own), hold or width / 3) for own, width in zip(values, np.diff(nodes), strict=True)]
        found.append(beyond(jumps, hold))
    if rules.levels:
        allowed = (
            np.append(rules.levels, form.baseline[index]) if np.isfinite(form.windows[index]).any() else rules.levels
        )
        found.append(np.abs(values[..., None] - allowed).min(axis=-1).max() / size)
    if rules.max_switches is not None:
        found.append(len(switches) - rules.max_switches)
    if rules.min_duration:
        lengths = np.diff([nodes[0], *switches, nodes[-1]])
        inner = slice(
            int(rules.since is not None or form.windows[index, 0] > 0),
            -1 if form.windows[index, 1] < nodes[-1] else None,
        )
        found.append(1 - lengths[inner].min(initial=np.inf) / rules.min_duration)
    return found
