"""Take a stated form to one that the methods solve, and their answers back.

A peak, scenarios, limits on rates and given levels become static variables, states and rows. Decided variables stay
among the parameters.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical import policies
from ocp.canonical.decisions import deciding, values_with, with_parameters
from ocp.canonical.form import Canonical
from ocp.canonical.lowering import INITIAL, with_values
from ocp.canonical.scenarios import copy_name, scenario_forms, stacked
from ocp.canonical.time_ranges import with_time_ranges
from ocp.canonical.transforms import with_controls
from ocp.errors import SolveError
from ocp.modeling.transmission import infected_names
from ocp.numerics.arrays import Array, inside, merge_times
from ocp.numerics.curves import Curve
from ocp.options import Options
from ocp.record import Record, Recorder
from ocp.results.assembly import assemble, combined, inspectable, shadow_prices
from ocp.results.sensitivity import parameter_derivatives
from ocp.results.solution import Evidence, Series, Solution
from ocp.simulation.candidate import Candidate, Start
from ocp.simulation.feasibility import Feasibility
from ocp.simulation.orbits import idle_orbit
from ocp.simulation.trajectory import BreakdownError, integrate, split_at_breakpoints
from ocp.simulation.verification import Answer

LIFTED_ROOM = 2  # times the tolerance: how far an answer may be out when it is simulated as stated
TIE_BREAK = 2  # times the tolerance: the share of a peak that full use of all controls throughout is charged
START_PIECES = 96  # on which a control with a largest rate follows a start
ORBIT_CHANGE = 1e-2  # relative: states that move less in a period are near enough their orbit to start from
MOST_ORBIT_PERIODS = 30  # that are run to get that near
UNEQUAL_ENDS = 0.5  # relative: infections that change by more over a period do not truly repeat
VANISHING_SHARE = 1e-3  # of the infections on the orbit without control: fewer are vanishing
STEEP_RAMP = 0.1  # of the rate that stands in for no limit: a ramp this steep is a jump

_RAMP = (
    "{!r} jumps, which the policy shows as a steep ramp. A true jump could improve J by up to about {:g} of its size, "
    "which the error estimate leaves out."
)


def needs_lifting(form: Canonical) -> bool:
    """Tell whether a form has anything that the methods do not take as it is."""
    spec = form.problem.spec
    limited = any(item.max_rate or item.levels or item.initial is not None for item in spec.restrictions.values())
    return bool(form.decided or form.peak.numel() or spec.scenarios or limited or (form.jumps and form.is_free))


class Lifting:
    """A `stated` form and the `form` that is solved for it. Controls with levels are relaxed, or follow `steps`.

    Attributes
    ----------
    unlifted : Canonical
        The form with its levels treated so, but with its peak, its scenarios and its limits on rates as stated.
    """

    def __init__(self, stated: Canonical, tol: float, steps: Mapping[int, policies.Steps] | None = None) -> None:
        self.stated = self.form = self.unlifted = stated
        self._steps = dict(steps or {})
        self._tie_break = TIE_BREAK * min(tol, tuning.DEFAULT_TOL)
        self.is_plain = not needs_lifting(stated)
        if self.is_plain:
            return
        values, statics = stated.values.copy(), dict(with_time_ranges(stated).statics)
        for position in stated.decided:
            values[position] = np.clip(values[position], *statics[position])
            if statics[position][0] == statics[position][1]:
                del statics[position]
        form = policies.with_relaxed_levels(replace(stated, values=values, statics=statics))
        self._relaxed = form
        form, stepped = policies.with_steps(form, self._steps)
        self.unlifted = form
        form = stacked(policies.with_peak_variable(form, self._tie_break))
        limits = {index: item for index, item in policies.restricted(stated).items() if index not in self._steps}
        form, limited = policies.with_limited_rates(form, limits)
        self._controls = ca.substitute(stepped, stated.u, limited)
        if not form.nu:  # one that cannot move spares every method a special case
            form = with_controls(form, [ca.SX.sym(" no control")], 0.0, 0.0)
        values = form.values.copy()
        for name, value in self.orbit.items():
            values[form.parameters.index[INITIAL + name]] = value
        self.form = with_parameters(form, values)

    @property
    def relaxed(self) -> Canonical:
        """The stated form, with the bounds within which its controls are sought."""
        return self.stated if self.is_plain else self._relaxed

    @property
    def has_free_controls(self) -> bool:
        """Whether any control is left to choose, besides the decided values."""
        return bool((self.form.controls.lower < self.form.controls.upper).any())

    @property
    def has_box(self) -> bool:
        """Whether the user has left any value to decide, other than the start of an orbit."""
        form, periodic = self.unlifted, {INITIAL + name for name in self.stated.problem.spec.periodic}
        return any(form.parameters.names[position] not in periodic for position in form.decided)

    @cached_property
    def orbit(self) -> dict[str, Any]:
        """Where the orbit without control starts. From the stated values, a search could end on an unstable orbit."""
        forms = scenario_forms(self.stated) if self.stated.problem.spec.periodic else []
        return {
            copy_name(name, number): value
            for number, form in enumerate(forms)
            for name, value in idle_orbit(form, ORBIT_CHANGE, MOST_ORBIT_PERIODS).items()
        }

    def is_disease_free(self, candidate: Candidate) -> bool:
        """Tell whether a candidate's periodic infections are vanishing, where they persist if nothing is done.

        With no infection to begin with, every policy gives a periodic orbit, which one case would upset.
        """
        if not self.stated.problem.spec.periodic:
            return False
        names = [name for name in infected_names(self.stated.problem.model.spec) if name in self.orbit]
        states = candidate.states(candidate.states.nodes)
        infected = states[:, [self.form.states.index[name] for name in names]].sum(axis=1)
        first, last = infected[[0, -1]]
        # On the way there, they repeat to within the search's tolerance merely by being few.
        unequal = abs(last - first) > UNEQUAL_ENDS * min(first, last)
        return bool(unequal or infected.max() < VANISHING_SHARE * sum(self.orbit[name] for name in names))

    def start(self, start: Start, values: Mapping[str, float] | None = None) -> Start:
        """Return a start of the stated form as one of the lifted. `values` are those of decided variables."""
        if self.is_plain:
            return start
        form = self.form
        stated = self.stated
        given = dict(values or {})
        nodes = np.union1d(start.controls.nodes, np.linspace(0, start.controls.nodes[-1], START_PIECES + 1))
        middles = inside(nodes, np.array([0.5]))[:, 0]
        controls = np.zeros((len(middles), form.nu))
        controls[:, : stated.nu] = start.controls(middles)
        for index, name in enumerate(stated.controls.names):
            if name in form.states.index:  # its rate follows the start as fast as it may
                given[name], controls[:, index] = self._following(index, nodes, controls[:, index])
        names = [form.parameters.names[position].removeprefix(INITIAL) for position in form.decided]
        statics = [given.get(name, value) for name, value in zip(names, form.values[form.decided], strict=True)]
        policy = Curve.steps(nodes, np.clip(controls, form.controls.lower, form.controls.upper))
        return Start(start.name, policy, np.array(statics) if statics else None)

    def _following(self, index: int, nodes: Array, wanted: Array) -> tuple[float, Array]:
        """Return the first value and the rates with which a control that is a state stays nearest to `wanted`."""
        form, name = self.form, self.stated.controls.names[index]
        first = form.initial[form.states.index[name]]
        if INITIAL + name in form.parameters.index:
            first = np.clip(wanted[0], *form.statics[form.parameters.index[INITIAL + name]])
        lowest, highest = form.controls.lower[index], form.controls.upper[index]
        value = first
        rates = np.empty(len(wanted))
        for piece, width in enumerate(np.diff(nodes)):
            rates[piece] = np.clip((wanted[piece] - value) / width, lowest, highest)
            value = value + rates[piece] * width
        return first, rates

    def decided_values(self, statics: Array | None, scenario: int = 0) -> dict[str, float]:
        """Return the values that were decided, by the user's names."""
        form, spec = self.form, self.stated.problem.spec
        values = form.values if statics is None else values_with(form, statics)
        found = {}
        for name in dict.fromkeys([*spec.decided, *spec.periodic]):
            own = name if name in spec.decided else copy_name(name, scenario)
            found[name] = float(values[form.parameters.index[own if name in form.parameters.index else INITIAL + own]])
        return found

    def stated_controls(self, statics: Array | None, states: Curve, controls: Curve) -> Curve:
        """Return the policy that curves of the lifted form stand for."""
        form = deciding(self.form, statics)
        end = controls.nodes[-1]
        edges = split_at_breakpoints(form, np.array([0, end]))
        nodes = merge_times(edges, controls.nodes, tuning.NEGLIGIBLE_TIME * end)
        if not self.stated.nu:
            return Curve.steps(edges, np.empty((len(edges) - 1, 0)))

        def values(times: Array) -> Array:
            # A node of the lifted controls may be a rounding error away from a breakpoint.
            margin = np.minimum(tuning.ROUNDED_TIME * end, np.diff(nodes)[:, None] / 4)
            times = np.clip(times, nodes[:-1, None] + margin, nodes[1:, None] - margin)
            points = form.points(times, states(times), controls(times))
            return form.evaluate("stated controls", lambda: [self._controls], points)[0]

        curve = Curve.fit(nodes, values)
        curve.coefficients[:, 1:, self.stated.holds > 0] = 0
        return curve

    def inspectable(self, options: Options, candidate: Candidate, recorder: Recorder) -> Solution:
        """Package a policy of the lifted form that is no answer."""
        if self.is_plain:
            return inspectable(self.stated, options, candidate, recorder)
        # A control that is a state is only as right as that state, which the search has on its coarse grid alone.
        lifted, broken = deciding(self.form, candidate.statics), {}
        with suppress(BreakdownError):
            run = integrate(lifted, candidate.controls, options.rtol)
            candidate = replace(candidate, states=run.states)
            violations = Feasibility(lifted, run).beyond(options.feasibility)
            broken = {item.row.name: item.amount for item in violations if not item.row.name.startswith(" ")}
        controls = self.stated_controls(candidate.statics, candidate.states, candidate.controls)
        if lifted.control_states:  # on the way to an answer, those can leave their bounds
            points = controls.control_points(controls.nodes)
            allowed = np.clip(points, self.stated.controls.lower, self.stated.controls.upper)
            controls = controls if np.array_equal(points, allowed) else Curve.bernstein(controls.nodes, allowed)
        solutions = []
        for number, (form, idle) in enumerate(
            zip(self._members(candidate.statics), scenario_forms(self.stated), strict=True)
        ):
            states = candidate.states.select(list(range(number * form.nx, (number + 1) * form.nx)))
            own = replace(candidate, states=states, controls=controls, multipliers=None)
            solutions.append(inspectable(form, options, own, recorder, idle))
        solution = combined(self.stated, solutions)
        return replace(solution, violations=solution.violations or broken)

    def _ramp_notes(self, controls: Curve) -> Iterator[str]:
        """Name each control that would jump, as far as the lifted `controls` show."""
        for index, item in policies.restricted(self.stated).items():
            if index not in self._steps and policies.ramps_for_jumps(self.stated, index, item):
                rates, limits = controls.means()[:, index], self.form.controls
                falls = -limits.lower[index] < item.fall and rates.min() < STEEP_RAMP * limits.lower[index]
                rises = limits.upper[index] < item.rise and rates.max() > STEEP_RAMP * limits.upper[index]
                if falls or rises:
                    yield _RAMP.format(self.stated.controls.names[index], policies.JUMP_SHARE)

    def _members(self, statics: Array | None) -> list[Canonical]:
        forms = scenario_forms(self.stated)
        return [with_values(form, self.decided_values(statics, number)) for number, form in enumerate(forms)]

    def solution(self, answer: Answer, options: Options, recorder: Recorder, optima: list[float]) -> Solution:
        """Package an answer. That of a lifted form is simulated once more, as stated, and refused if it differs."""
        stated, found, known = self.stated, answer.trajectory, answer.multipliers
        if self.is_plain:
            return assemble(stated, found, options, answer.error, recorder, known, (), optima, answer.notes)
        controls = self.stated_controls(answer.statics, found.states, found.controls)
        solutions = []
        for form, idle in zip(self._members(answer.statics), scenario_forms(stated), strict=True):
            trajectory = integrate(form, controls, options.rtol)
            violations = Feasibility(form, trajectory).beyond(LIFTED_ROOM * options.feasibility)
            solutions.append(assemble(form, trajectory, options, answer.error, recorder, None, violations, idle=idle))
            if violations:
                raise SolveError(f"The answer does not hold up: {violations[0]}.", solutions[-1])
        solution = combined(stated, solutions)
        objective = stated.sign * solution.objective
        size = max(abs(objective), abs(solution.peak or 0), abs(solution.effort), answer.size)
        gap = max(abs(objective - found.objective) - self._tie_break * abs(solution.peak or 0), 0) / size
        if gap > LIFTED_ROOM * max(answer.tol, answer.error):
            raise SolveError(f"The answer does not hold up: as stated, its objective differs by {gap:.1e}.", solution)
        form = deciding(self.form, answer.statics)
        count = len(solutions)
        costates = known.costates.coefficients[..., : count * stated.nx]
        costates = stated.sign * costates.reshape(*costates.shape[:2], count, -1).sum(axis=2)
        names = {*stated.problem.spec.constraints, *(row.name for row in stated.path)}
        return replace(
            solution,
            costate_series=Series.unbounded(stated.states.names, Curve(known.costates.nodes + stated.start, costates)),
            multipliers={name: price for name, price in shadow_prices(form, known).items() if name in names},
            record=Record(tuple(recorder.steps), [solution.objective, *(stated.sign * J for J in optima[1:])]),
            notes=tuple(dict.fromkeys([*answer.notes, *solution.notes, *self._ramp_notes(found.controls)])),
            stats=dict(solution.stats) | {"seconds": recorder.seconds},
            extras=replace(
                solution.extras,
                sensitivity=cache(lambda: parameter_derivatives(form, found, known, lifted=True)),
                evidence=Evidence(form, found, known, self._steps),
            ),
        )
