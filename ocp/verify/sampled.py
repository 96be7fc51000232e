"""Check a policy for hundreds of scenarios: as stated in all, and as an optimum of the few that a programme kept."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ocp import tuning
from ocp.canonical.form import Canonical
from ocp.canonical.lowering import to_canonical
from ocp.canonical.sharing import are_alike
from ocp.errors import ModelWarning, SolveError
from ocp.options import Options
from ocp.results.judging import WEIGHT_ROUNDING
from ocp.results.many import ManyScenarios
from ocp.results.policies import Followed, policy_of, with_decisions_of
from ocp.results.solution import Solution
from ocp.simulation.feasibility import Feasibility
from ocp.simulation.trajectory import integrate
from ocp.solving.solver import solved_with
from ocp.verify.findings import BETTER, UNCONFIRMED, UNCONVERGED, CrossCheck
from ocp.verify.ledger import Ledger
from ocp.verify.optimality import tolerance_of
from ocp.verify.policies import kept_restrictions
from ocp.verify.second_opinion import SOLVE_SECONDS, allowed_seconds
from ocp.verify.statement import Statement

RUN_AGAIN = 6  # scenarios, of those that come nearest to a bound; and as many over the range of the costs

CheckFew = Callable[[Canonical, Solution], CrossCheck]

_NEW_SOLVE = "a new solve"
_FEW = "The checks of the programme are those of the {} scenarios that stood for all {:,}."
_GIVEN_UP = " They do not show that no other choice of the scenarios to give up is better."


class SampledCheck:
    """The cross-check of a `solution` of a sampled `form`. `check_few` checks a problem with few scenarios."""

    def __init__(self, form: Canonical, solution: Solution, limit: float | None, check_few: CheckFew) -> None:
        self._form, self._solution, self._limit, self._check_few = form, solution, limit, check_few
        self._started, self._ledger = time.perf_counter(), Ledger()
        self._tol = tolerance_of(solution)
        self._size = max(abs(solution.objective), abs(solution.effort), abs(solution.peak or 0)) or 1.0
        self._judged = ManyScenarios(form, Followed.of(form, solution))
        self._other: Solution | None = None

    def result(self) -> CrossCheck:
        """Make all the checks."""
        self._in_all()
        self._in_some()
        ledger, solution, method = self._ledger, self._solution, None
        few = _programme(self._form, solution) if ledger.is_sound else None
        few = few or self._programme_of_new_solve()
        if few is not None and ledger.is_sound:
            method = self._as_optimum(few)
        gap = abs(self._gain(self._other)) if self._other else None
        method = method if all(finding.passed for finding in ledger.findings.values()) else None
        gaps = gap, None, None, None, None
        return CrossCheck(
            ledger.findings, ledger.skipped, ledger.notes, solution, self._other, *gaps, (solution.t, {}), method
        )

    def _in_all(self) -> None:
        """Test J and the share in which the constraints hold, by the ensemble integrator."""
        form, solution, judged, ledger = self._form, self._solution, self._judged, self._ledger
        ledger.add("re-simulation: objective", abs(self._gain(solution)), 2 * self._tol)
        share, asked = float(np.dot(judged.stated.weights, judged.met)), judged.stated.confidence or 1.0
        ledger.add("share of the scenarios that meet the constraints", max(asked - share, 0), WEIGHT_ROUNDING)
        if share < asked - WEIGHT_ROUNDING:
            ledger.notes.append(f"The constraints hold in {share:.1%} of the scenarios, not in {asked:.1%}.")
        if (finding := kept_restrictions(form, solution, self._tol)) is not None:
            ledger.findings["restrictions and windows"] = finding

    def _in_some(self) -> None:
        """Test those runs by the adaptive integrator, and against the user's own expressions."""
        form, judged, runs = self._form, self._judged, self._judged.judgement.runs
        met = np.flatnonzero(judged.met)
        nearness = (runs.excess / runs.sizes).max(axis=0, initial=-np.inf)
        spread = np.argsort(runs.objective)[np.linspace(0, len(judged) - 1, RUN_AGAIN).astype(int)]
        costs, equations, breaches = [], [], [0.0]
        for number in np.union1d(met[np.argsort(nearness[met])[-RUN_AGAIN:]], spread):
            member = with_decisions_of(judged.form_of(number), self._solution)
            run = integrate(member, policy_of(member, self._solution), tuning.SIMULATION_RTOL)
            stated = Statement(member.problem, run.states.shifted(form.start), run.controls.shifted(form.start))
            size = max(self._size, abs(run.objective))
            costs.append(abs(form.sign * stated.objective - runs.objective[number]) / size)
            equations.append(stated.equation_gaps().max())
            if judged.met[number]:
                breaches += [item.relative for item in Feasibility(member, run).violations]
                breaches += [stated.breach()] if form.problem.spec.constraints else []
        self._ledger.add("statement: objective", np.array(costs), 2 * max(self._tol, tuning.DEFAULT_TOL))
        self._ledger.add("statement: equations", np.array(equations), np.sqrt(self._tol) / 10)
        self._ledger.add("bounds and constraints", np.array(breaches), 2 * judged.policy.tol)

    def _gain(self, other: Solution) -> float:
        return (self._judged.cost - self._form.sign * other.objective) / self._size

    def _allowed(self, other: Solution) -> float:
        """Return the relative difference in J that the two's own errors explain."""
        own = self._solution.error_estimate if self._solution.method != "simulation" else 0.0
        return 2 * max(self._tol, own, other.error_estimate)

    def _solved(self, guess: Solution | None) -> Solution | None:
        solution = self._solution
        seconds = allowed_seconds(solution.stats.get("seconds", 0.0)) - (time.perf_counter() - self._started)
        seconds = SOLVE_SECONDS if solution.method == "simulation" else self._limit or seconds
        options = Options("auto", self._tol, self._tol != tuning.DEFAULT_TOL, hold=solution.hold)
        try:
            with warnings.catch_warnings(action="ignore", category=ModelWarning):
                return solved_with(self._form.problem, options, max(seconds, 1e-3), guess)
        except SolveError as error:
            self._ledger.skipped[_NEW_SOLVE] = f"{UNCONVERGED}: {error}"
            return None

    def _is_refuted_by(self, other: Solution, whose: str) -> bool:
        gain, allowed = self._gain(other), self._allowed(other)
        self._ledger.add(f"objective no worse than {whose}", max(gain, 0), allowed)
        if gain > allowed:
            self._other = other
            self._ledger.notes.insert(
                0,
                f"{BETTER[0]}: J = {self._form.sign * self._judged.cost:.9g} here and {other.objective:.9g} "
                f"there, better by {100 * gain:.2g}%. It is check.other; pass that as guess= to start from it.",
            )
        return gain > allowed

    def _programme_of_new_solve(self) -> Solution | None:
        """Return the programme of a solve that reaches the same J, for a solution that has none of its own."""
        self._other = other = self._solved(None)
        if other is None or self._is_refuted_by(other, "that of a new solve"):
            return None
        if -self._gain(other) > self._allowed(other):
            self._ledger.skipped[_NEW_SOLVE] = f"{UNCONFIRMED}: it stopped at a worse J, {other.objective:.9g}."
            return None
        return _programme(self._form, other)

    def _as_optimum(self, few: Solution) -> str | None:
        """Check the programme, and return the method that confirms it. Only a gain in all the scenarios refutes."""
        form, ledger, solution, own = self._form, self._ledger, self._solution, few.extras.form
        assert own is not None
        # The check of the few has what is left of the time of the whole.
        seconds = solution.stats.get("seconds", 0.0) - (time.perf_counter() - self._started)
        few = replace(few, stats=dict(few.stats) | {"seconds": max(seconds, few.stats["seconds"])})
        inner = self._check_few(to_canonical(own.problem, few.hold), few)
        gives_up = (self._judged.stated.confidence or 1) < 1
        ledger.notes.append(_FEW.format(len(few.scenarios), len(self._judged)) + _GIVEN_UP * gives_up)
        ledger.skipped |= inner.skipped
        findings = {f"programme, {name}": finding for name, finding in inner.findings.items()}
        ledger.findings |= findings
        if inner.other and not inner.ok and form.sign * inner.other.objective < form.sign * few.objective:
            if not self._leads_to_better(inner.other):
                ledger.hints |= set(findings)
                ledger.set_hints_aside("the policy that is better for those few led to none that is better for all")
            return None
        ledger.notes += inner.notes
        if inner.other:
            self._other = ManyScenarios(form, Followed.of(form, inner.other)).solution(inner.other)
        return inner.second_method

    def _leads_to_better(self, policy: Solution) -> bool:
        """Tell whether a policy for the few, or else a solve from it, is better in all the scenarios."""
        judged = ManyScenarios(self._form, Followed.of(self._form, policy))
        found = judged.solution(policy) if judged.is_feasible else None
        if found is None or self._gain(found) <= self._allowed(found):
            found = self._solved(policy)
        return found is not None and self._is_refuted_by(found, "that from a better policy for the few")


def _programme(form: Canonical, solution: Solution) -> Solution | None:
    """Return a solution's answer for the few, if it still has that, and if it was solved for this very problem."""
    many = solution.scenarios
    return many.programme if isinstance(many, ManyScenarios) and are_alike(many.form, form) else None
