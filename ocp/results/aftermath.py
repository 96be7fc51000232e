"""Carry a run on past its horizon, and say where an optimum rests on that horizon."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical.form import Canonical, Row, residuals
from ocp.canonical.lowering import lowered, to_canonical
from ocp.canonical.sharing import are_alike
from ocp.errors import Error, ModelError, warn
from ocp.io.calendar import unit_name
from ocp.modeling import checks
from ocp.modeling.problem import Problem, as_problem, as_solved, changed, without_scenarios
from ocp.modeling.transmission import transmission
from ocp.numerics.arrays import Array
from ocp.numerics.batch import column
from ocp.numerics.curves import Curve
from ocp.results.judging import Judge
from ocp.results.policies import Followed, policy_of
from ocp.results.simulation import simulate
from ocp.results.solution import Solution
from ocp.simulation.caveats import returning_infections

GIVEN_BACK = 1 / 3  # of what is averted by the horizon: the loss of so much is noted
LOOKS_AHEAD = (2, 4, 8)  # horizons; the later ones only while the burden under the policy still triples
LEAST_GAIN = 0.05  # of the burden without control: less that is averted is no gain to lose
CLEAR_BREACH = 0.02  # relative, of a cap
MORE_BREACHES = 0.05  # of the scenarios: those that must newly breach a cap, if some may do so anyway
LOOKING_TOL, LOOKS = 1e-5, 200  # of the runs; and the times after the horizon at which caps are looked at
MOST_LOOKED_AT = 400  # scenarios
SAME_STATE, JUST_BEFORE = 1e-3, 1e-6  # of a state's size; and of the horizon, since a pulse may act at its end

GIVEN_BACK_NOTE = "Much of the gain is given back after the horizon"
LATE_BREACH_NOTE = "After the horizon"
REMEDY = (
    "Lengthen the horizon, and give the control a window if it must end sooner; or add a terminal cost or constraint "
    "on those still infected or susceptible. ocp.aftermath shows the run."
)


def aftermath(problem: Problem, solution: Solution, duration: float | None = None) -> Solution:
    """Carry a solution on past its horizon, with the controls at their baseline.

    Parameters
    ----------
    problem : Problem
        What the solution is for. Its terminal constraints are left out, and an input keeps its last value.
    solution : Solution
        Its decided values stay. A closed loop goes on in its plant.
    duration : float, optional
        For how long; by default as long again.

    Returns
    -------
    Solution
        A simulation from the same start, whose J, `violations` and `baseline` are those of the whole time.
    """
    if not isinstance(solution, Solution):
        raise ModelError(f"Expected a Solution to carry on, not a {type(solution).__name__}.")
    duration = float(np.ptp(solution.t)) if duration is None else checks.positive(duration, "The duration")
    problem = as_solved(as_problem(problem), solution)
    form = to_canonical(_plant(problem, solution) if solution.plans else problem)
    longer = _longer(form, solution.t[-1] + duration)
    policy = _carried_on(form, policy_of(form, solution), duration).shifted(form.start)
    names = tuple(form.controls.names)
    controls = replace(solution.control_series, names=names, curve=policy)
    found = simulate(longer, replace(solution, control_series=controls))
    if solution.plans and not _passes_through(found, solution):
        warn("This run does not pass through the closed loop's last state. Pass its plant as the problem.")
    return found


def _plant(problem: Problem, loop: Solution) -> Problem:
    """Return the truth of a closed loop. A saved one knows only its values."""
    if loop.extras.form is not None:
        return loop.extras.form.problem
    twin = without_scenarios(problem)
    return changed(twin, {name: x for name, x in loop.values.items() if twin.model.values.get(name, x) != x})


def _passes_through(run: Solution, other: Solution) -> bool:
    end = other.t[-1] - JUST_BEFORE * np.ptp(other.t)
    return all(
        abs(run.sample(name, end) - other.sample(name, end)) <= SAME_STATE * np.abs(other[name]).max()
        for name in other.state_names
    )


def _longer(form: Canonical, end: float) -> Problem:
    twin = form.problem.with_horizon(end)
    twin.spec.constraints = {name: item for name, item in twin.spec.constraints.items() if item.kind != "terminal"}
    twin.spec.periodic = []
    return twin


def _carried_on(form: Canonical, policy: Curve, duration: float) -> Curve:
    return Curve.joined([policy, Curve.steps(policy.nodes[-1] + np.array([0, duration]), form.baseline[None])])


def cautions_of(form: Canonical, solution: Solution) -> tuple[str, ...]:
    """Return the `horizon_cautions`: those that a solution has of its own, if it was solved for this very form."""
    own = solution.extras.form
    if own is not None and solution.extras.cautions is not tuple and are_alike(own, form):
        return solution.extras.cautions()
    return horizon_cautions(form, solution)


def horizon_cautions(form: Canonical, solution: Solution) -> tuple[str, ...]:
    """Say what goes wrong once a policy stops. A periodic one never does."""
    if form.problem.spec.periodic:
        return ()
    try:
        with np.errstate(all="ignore"):
            found = _Look(form, solution).cautions()
    except Error as error:
        return (f"What follows the horizon could not be simulated. {error}",)
    return (*found, REMEDY) if found else ()


class _Look:
    """A policy and the baseline, to the horizon and as long again."""

    def __init__(self, form: Canonical, solution: Solution) -> None:
        self._solution, self._end = solution, float(np.ptp(solution.t))
        problem = _longer(form, solution.t[0] + LOOKS_AHEAD[-1] * self._end)
        model, spec = problem.model.spec, problem.spec
        self._weights = np.ones(1)
        if many := spec.scenarios:
            stride = -(-len(many.samples) // MOST_LOOKED_AT)
            spec.scenarios = replace(many, samples=many.samples[::stride], weights=many.weights[::stride])
            self._weights = np.array(many.weights[::stride]) / sum(many.weights[::stride])
        spread = transmission(model)
        self._infected = spread.infected
        new = [flow.rate for flow in spread.flows if flow.is_infection]
        long = to_canonical(problem)
        self._caps = [row for row in long.stated_path if ca.depends_on(row.expression, long.x)]
        self._burden = "infections" if new else "cost apart from the controls"
        rate = lowered(long, ca.sum1(column(new))) if new else ca.substitute(long.running_cost, long.u, long.baseline)
        self._form = replace(
            long, running_cost=rate, peak=ca.SX(0, 1), terminal=replace(long.terminal, cost=ca.SX(0)), integral=[]
        )
        own, idle = Followed.of(form, solution), Followed.of(long, None)
        self._policy, self._idle = (
            replace(own, curve=_carried_on(form, own.curve, (LOOKS_AHEAD[-1] - 1) * self._end)),
            idle,
        )

    def cautions(self) -> list[str]:
        times = self._end * (1 + np.linspace(0, 1, LOOKS + 1))
        judge = Judge(self._form, [replace(self._policy, curve=self._policy.curve.between(0, times[-1]))])
        infected = ca.sum1(self._form.x[[self._form.states.index[name] for name in self._infected], 0])
        shown = ca.vertcat(infected, residuals(self._caps))
        values = np.vstack([part for _, part in judge.values(shown, times)])
        found = [*self._given_back(), *self._breaches(times, values[..., 1:])]
        if self._infected and len(values) == 1:
            initial = self._form.initial
            infections = np.append(
                max(initial[self._form.states.index[name]] for name in self._infected), values[0, :, 0]
            )
            found += returning_infections(np.append(0, times) + self._form.start, infections, initial.sum())
        return found

    def _total(self, policy: Followed, end: float) -> float:
        runs = Judge(self._form, [replace(policy, curve=policy.curve.between(0, end))]).runs(LOOKING_TOL)
        if reasons := [reason for reason in runs.reasons if reason]:
            raise ModelError(reasons[0])
        return float(self._weights @ runs.objective)

    def _given_back(self) -> list[str]:
        idle, own = (self._total(policy, self._end) for policy in (self._idle, self._policy))
        if not idle - own > LEAST_GAIN * idle > 0:
            return []
        later = own
        for factor in LOOKS_AHEAD:
            before = later
            later_idle, later = (self._total(policy, factor * self._end) for policy in (self._idle, self._policy))
            if later_idle - later <= (1 - GIVEN_BACK) * (idle - own):
                break
            if later - before <= 2 * before or factor == LOOKS_AHEAD[-1]:
                return []
        share = 1 - later / later_idle
        left = f"only {share:.0%}" if share >= 0.005 else "none"
        return [
            f"{GIVEN_BACK_NOTE}: the policy postpones the {self._burden} more than it "
            f"prevents. It averts {1 - own / idle:.0%} by {self._when(self._end)}, but {left} by "
            f"{self._when(factor * self._end)} if nothing more is done."
        ]

    def _breaches(self, times: Array, values: Array) -> list[str]:
        found: dict[str, str] = {}
        for row, own in zip(self._caps, values.transpose(2, 0, 1), strict=True):
            beyond = np.maximum(row.lower - own, own - row.upper) / _size(row, own)
            is_breached = beyond > CLEAR_BREACH
            is_new = is_breached & ~is_breached[:, :1]  # one that is breached at the horizon already is no news
            if self._weights @ is_new.any(axis=1) > (MORE_BREACHES if len(own) > 1 / MORE_BREACHES else 0):
                share, worst = float(self._weights @ is_breached.any(axis=1)), beyond[is_breached].max()
                first = self._when(times[is_breached.any(axis=0).argmax()])
                how = f"from {first}, by up to {worst:,.0%}"
                if len(own) > 1:
                    since = "" if is_breached[:, 0].any() else f" at the earliest from {first}, and"
                    how = f"in {share:.0%} of the scenarios:{since} at worst by {worst:,.0%} of the limit"
                text = f"{LATE_BREACH_NOTE}, {row.name!r} is breached {how}."
                found.setdefault(row.name.partition("[")[0], text)
        return list(found.values())[: tuning.MOST_LISTED]

    def _when(self, time: float) -> str:
        time += self._form.start
        if (calendar := self._solution.calendar).start:
            return calendar.text(time)
        return f"{(unit_name(calendar.unit) or 't =').removesuffix('s')} {time:.4g}"


def _size(row: Row, values: Array) -> float:
    bounds = [abs(bound) for bound in (row.lower, row.upper) if np.isfinite(bound)]
    return max(bounds) or float(np.abs(values).max()) or 1.0
