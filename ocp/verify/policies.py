"""Check a solution that has decided values, a peak, restrictions or scenarios."""

from __future__ import annotations

import warnings

import numpy as np

from ocp import tuning
from ocp.canonical.decisions import deciding
from ocp.canonical.form import Canonical
from ocp.canonical.policies import JUMP_SHARE, ramps_for_jumps, restricted
from ocp.canonical.scenarios import scenario_forms
from ocp.canonical.sizes import control_sizes
from ocp.errors import ModelWarning, SolveError
from ocp.indirect.sweep import NotSweepableError
from ocp.modeling.spec import Restriction
from ocp.numerics.arrays import Array, inside
from ocp.numerics.curves import Curve
from ocp.options import Options
from ocp.record import Recorder
from ocp.results.assembly import assemble
from ocp.results.simulation import policy_of, with_decisions_of
from ocp.results.solution import Solution
from ocp.simulation.feasibility import Feasibility
from ocp.simulation.trajectory import integrate
from ocp.solving.lifting import Lifting
from ocp.solving.solver import Solver
from ocp.verify.findings import INAPPLICABLE, UNCONFIRMED, UNCONVERGED, CrossCheck, Finding
from ocp.verify.optimality import Check, row_names, tolerance_of
from ocp.verify.statement import Statement

LEAST_SWITCH = 1e-5  # of a control's size: a smaller jump is the optimiser's noise


class PolicyCheck:
    """Simulates each scenario as stated, and tests the conditions on the lifted form that was solved."""

    def __init__(self, form: Canonical, solution: Solution, seconds: float) -> None:
        self._form, self._solution, self._seconds = form, solution, seconds
        self._tol = tolerance_of(solution)
        self._size = max(abs(solution.objective), abs(solution.effort), abs(solution.peak or 0)) or 1.0
        self._findings: dict[str, Finding] = {}
        self._skipped: dict[str, str] = {}
        self._notes: list[str] = []

    def run(self, has_laws: bool) -> CrossCheck:
        """Make every check."""
        self._as_stated()
        self._restrictions()
        law_gap, other, gap = None, None, None
        if (check := self._lifted_check()) is not None:
            findings, skipped, law_gap = check.conditions()
            self._findings, self._skipped = self._findings | findings, self._skipped | skipped
        else:
            self._against_a_solve()
        if has_laws:
            self._skipped["given laws"] = "they leave out the conditions that this problem adds"
        if check and check.singular_controls:
            self._skipped["sweep"] = f"{INAPPLICABLE}: the sweep cannot treat a singular or constrained arc."
        elif other := self._other_method():
            gap = abs(other.objective - self._solution.objective) / self._size
        gaps = gap, None, None, None, law_gap
        return CrossCheck(
            self._findings, self._skipped, self._notes, self._solution, other, *gaps, (self._solution.t, {})
        )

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
            self._findings[f"{name}: objective"] = Finding(
                abs(objective - solution.objective) / self._size, 2 * self._tol
            )
        self._findings["statement: equations"] = Finding(float(max(gaps)), np.sqrt(self._tol) / 10)
        self._findings["bounds and constraints"] = Finding(float(max(breaches)), 2 * max(self._tol, 1e-8))

    def _restrictions(self) -> None:
        """Measure by how much the controls and the decided values break their limits, relative to those."""
        form, solution, spec = self._form, self._solution, self._form.problem.spec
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
        if beyond:
            self._findings["restrictions and windows"] = Finding(max(0, *beyond), 10 * max(self._tol, 1e-8))
        if solution.relaxed:
            gain = form.sign * (solution.relaxed.objective - solution.objective) / self._size
            tolerance = 2 * solution.relaxed.stats["tol"]
            if any(ramps_for_jumps(form, index, item) for index, item in restricted(form).items()):
                tolerance += JUMP_SHARE  # the relaxed policy pays for ramps where the levels jump
            self._findings["relaxed optimum no worse"] = Finding(max(gain, 0), tolerance)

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
        return Check(form, assemble(form, known.trajectory, options, 0, Recorder(), known.multipliers), self._seconds)

    def _solve(self, method: str) -> Solution:
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            tol = None if self._tol == tuning.DEFAULT_TOL else self._tol
            return Solver(self._form.problem, method, tol, hold=self._solution.hold, time_limit=self._seconds).run({})

    def _shortfall(self, other: Solution) -> float:
        return self._form.sign * (self._solution.objective - other.objective) / self._size

    def _against_a_solve(self) -> None:
        reason = "a loaded or simulated policy lacks the multipliers of the added conditions"
        try:
            other = self._solve("auto")
        except SolveError as error:
            self._skipped["optimality conditions"] = f"{UNCONVERGED}: {reason}, and a solve failed. {error}"
            return
        self._skipped["optimality conditions"] = f"{reason}, so it is compared with a new solve"
        finding = Finding(max(self._shortfall(other), 0), 2 * max(self._tol, other.stats["tol"]))
        self._findings["objective no worse than the direct solution's"] = finding

    def _other_method(self) -> Solution | None:
        method, label = ("auto", "direct method") if self._solution.method == "sweep" else ("sweep", "sweep")
        try:
            other = self._solve(method)
        except NotSweepableError as error:
            self._skipped[label] = f"{INAPPLICABLE}: the sweep cannot treat {error.feature}."
            return None
        except SolveError as error:
            self._skipped[label] = f"{UNCONVERGED}: {error}"
            return None
        shortfall, tolerance = self._shortfall(other), 2 * max(self._tol, other.stats["tol"])
        if shortfall < -tolerance:
            self._skipped[label] = f"{UNCONFIRMED}: it stopped at a worse local optimum, J = {other.objective:.9g}."
        else:
            self._findings[f"{label}: objective"] = Finding(abs(shortfall), tolerance)
        return other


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
