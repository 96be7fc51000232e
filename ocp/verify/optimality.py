"""Check a solution of one form: by simulation, and against Pontryagin's conditions."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical.decisions import static_bounds
from ocp.canonical.form import Canonical
from ocp.canonical.lowering import lowered
from ocp.canonical.structure import linear_controls
from ocp.errors import SolveError
from ocp.modeling import checks
from ocp.modeling.spec import Expression
from ocp.numerics.arrays import Array, finite, sizes
from ocp.numerics.batch import Batch, column
from ocp.results.policies import policy_of
from ocp.results.sensitivity import lagrangian_derivatives
from ocp.results.solution import Solution
from ocp.simulation.estimates import Multipliers
from ocp.simulation.feasibility import Feasibility
from ocp.simulation.trajectory import integrate
from ocp.verify.findings import UNCONVERGED
from ocp.verify.ledger import Ledger
from ocp.verify.residuals import Residuals
from ocp.verify.statement import Statement

# A path constraint's multiplier is known only as masses at mesh points, which blurs what depends on it.
_BLURRED = 5e-2
_GROSS = 0.25  # a gap in the costates that this blur does not explain


def row_names(form: Canonical) -> list[list[str]]:
    """Return the names of a form's path, terminal and integral rows."""
    return [[row.name for row in rows] for rows in (form.path, form.terminal.rows, form.integral)]


def tolerance_of(solution: Solution) -> float:
    """Return the tolerance to which a solution is checked. A simulation's own is that of its integrator."""
    return tuning.DEFAULT_TOL if solution.method == "simulation" else solution.stats.get("tol", tuning.DEFAULT_TOL)


class Check:
    """The checks of a solution whose states and controls are those of `form`.

    If it has no multipliers, `solve` gives a solution that has.

    Attributes
    ----------
    objective, size : float
        Under re-simulation, in the minimising sense; and what differences in it are relative to.
    """

    def __init__(self, form: Canonical, solution: Solution, ledger: Ledger, solve: Callable[[], Solution]) -> None:
        self._form, self._solution, self._ledger, self._solve = form, solution, ledger, solve
        self._tol = tolerance_of(solution)
        self._shape_tol = 10 * np.sqrt(self._tol)  # curves are accurate to the root of the objective's error
        self._add, self._skipped = ledger.add, ledger.skipped
        self._trajectory = integrate(form, policy_of(form, solution), float(np.clip(1e-4 * self._tol, 1e-13, 1e-10)))
        own = None
        if solution.costate_series is not None and (self._own_multipliers() or not self._needs_multipliers()):
            own = solution.costate_series.curve.scaled(form.sign).shifted(-form.start)
        self._has_costates = own is not None
        self._multipliers = self._own_multipliers() or self._borrowed_multipliers()
        self._residuals = Residuals(form, self._trajectory, self._multipliers, own)
        self.objective, self.size = self._trajectory.objective, self._residuals.size

    def _own_multipliers(self) -> Multipliers | None:
        theirs, form = self._solution.extras.form, self._form
        same = theirs is not None and row_names(theirs) == row_names(form)
        return self._solution.extras.multipliers if same else None

    def _needs_multipliers(self) -> bool:
        return bool(self._form.problem.spec.constraints) or any(self._solution.multipliers.values())

    def _borrowed_multipliers(self) -> Multipliers:
        """Take the multipliers from a direct solve, for a policy that has none; an optimum shares them."""
        form = self._form
        if self._needs_multipliers() or self._rests_on_a_bound():
            try:
                if (found := self._solve().extras.multipliers) is not None:
                    return found
                raise SolveError("It ended without any.")
            except SolveError as error:
                self._skipped["optimality conditions"] = (
                    f"{UNCONVERGED}: a direct solve gives their multipliers. {error}"
                )
        return Multipliers(
            self._trajectory.states,
            integral=np.zeros(len(form.integral)),
            terminal=np.zeros(len(form.terminal.rows)),
            times=np.empty(0),
            masses=np.empty((0, len(form.path))),
        )

    def _rests_on_a_bound(self) -> bool:
        states = self._trajectory.states.coefficients[1:, 0]
        return bool(
            (
                np.minimum(states - self._form.states.lower, self._form.states.upper - states) < 1e-6 * sizes(states)
            ).any()
        )

    def conditions(self) -> float | None:
        """Test Pontryagin's conditions, and return the gap in the laws."""
        if "optimality conditions" in self._skipped:
            return None
        form, residuals, law_gap = self._form, self._residuals, self._conditions()
        if form.decided:
            (lower, upper), values = static_bounds(form), form.values[form.decided]
            units = sizes((upper - lower)[None], sizes(values[None]))
            below, above = lagrangian_derivatives(form, self._trajectory, self._multipliers, form.decided, units)
            # What a move within the bounds would gain, to first order.
            gains = np.fmax(below * np.minimum(values - lower, units), -above * np.minimum(upper - values, units))
            tolerance = max(self._shape_tol, _BLURRED * (not residuals.free.all()))
            self._hint("stationarity in the decided values", finite(gains).clip(0) / self.size, tolerance)
            if np.isnan(gains).any():
                self._skipped["stationarity in a decided time"] = "it coincides with another event, which makes a kink"
        return law_gap

    def _hint(self, name: str, values: Array | float, tolerances: Array | float) -> float:
        return self._add(name, values, tolerances, hint=True)

    @property
    def singular_controls(self) -> list[str]:
        """The linear controls that an optimum keeps between their bounds for a fair part of the time."""
        return self._residuals.singular_controls() if self._has_costates else []

    def law_curves(self) -> tuple[Array, dict[str, Array]]:
        """Return some times, and each control's law there; NaN where it does not apply."""
        form, residuals = self._form, self._residuals
        shown = np.where(residuals.free[:, None] & ~linear_controls(form), residuals.laws, np.nan)
        laws = {} if form.holds.any() else dict(zip(form.controls.names, shown.T, strict=True))
        return form.start + residuals.times, laws

    def as_stated(self) -> None:
        """Test that the solution simulates as it reports, and meets its constraints."""
        self._resimulation()
        self._statement()

    def _resimulation(self) -> None:
        form, solution, residuals = self._form, self._solution, self._residuals
        error = abs(form.sign * self._trajectory.objective - solution.objective) / self.size
        self._add("re-simulation: objective", error, self._tol)
        drift = residuals.rms(
            solution.state_series.curve(form.start + residuals.times) - residuals.points[:, : form.nx]
        )
        self._add("re-simulation: states", drift / residuals.scales.states, self._shape_tol / 100)
        violations = Feasibility(form, self._trajectory).violations
        beyond = np.maximum(residuals.bounds[0] - residuals.controls, residuals.controls - residuals.bounds[1])
        worst = max(violations[0].relative if violations else 0, (beyond / residuals.scales.controls).max(), 0)
        self._add("bounds and constraints", worst, 2 * max(self._tol, 1e-9))
        if violations and violations[0].relative > 2 * max(self._tol, 1e-9):
            self._ledger.notes.append(f"The policy is infeasible: {violations[0]}.")

    def _statement(self) -> None:
        solution, run, start = self._solution, self._trajectory, self._form.start
        stated = Statement(self._form.problem, run.states.shifted(start), run.controls.shifted(start))
        gaps = np.abs([stated.objective - solution.objective, stated.effort - solution.effort])
        self._add(
            "statement: objective and effort", gaps / max(self.size, abs(stated.effort)), max(2 * self._tol, 1e-7)
        )
        self._add("statement: equations", stated.equation_gaps(), self._shape_tol / 100)
        if self._form.problem.spec.constraints:
            self._add("statement: constraints", stated.breach(), 2 * max(self._tol, 1e-8))

    def _control_tolerances(self, tol: float | None = None) -> Array:
        """Allow more for a control so cheap that a larger change hides within the objective's tolerance."""
        residuals, tol = self._residuals, tol or self._tol
        bend = np.quantile(np.nan_to_num(residuals.curvature), 0.25, axis=0).clip(1e-300) * residuals.scales.controls**2
        least = 10 * np.sqrt(tol)
        return np.clip(np.sqrt(4 * tol * self.size / (bend * self._trajectory.end)), least, max(0.2, least))

    def _conditions(self) -> float | None:
        form, residuals, hold = self._form, self._residuals, bool(self._form.holds.any())
        blurred, law_gap = not residuals.free.all(), None
        shape_tol = max(self._shape_tol, _BLURRED * blurred)
        if residuals.rides_a_corner():
            self._skipped["costate equations"] = "the states ride a corner of the equations, which has no derivative"
        elif self._has_costates:
            gaps = residuals.costate_gaps(residuals.integrated)
            # Where multipliers are degenerate, they can be far off with no effect on the costates that matter.
            doubtful = blurred and gaps.max() < _GROSS
            self._add("costate equations", gaps, shape_tol if blurred else shape_tol / 10, hint=doubtful)
        else:
            self._skipped["costate equations"] = (
                "the solution brings no costates of its own, so they were integrated along it"
            )

        curved, linear = ~linear_controls(form), linear_controls(form).any()
        minimum = "sign of the switching function" if linear else "Hamiltonian above its minimum"
        if not (movable := (form.controls.lower < form.controls.upper).any()):
            self._skipped["control laws"] = "no control is free to vary"
        elif hold or not residuals.free.any():
            reason = "held controls obey the laws only on average" if hold else "a path constraint is active throughout"
            self._skipped |= {"control laws": reason, minimum: reason}
        else:
            self._hint(minimum, residuals.excess(), 10 * self._tol)
            if curved.any():
                gaps = residuals.rms(residuals.controls - residuals.laws, residuals.free) / residuals.scales.controls
                law_gap = self._hint("control laws", gaps[curved], self._control_tolerances()[curved])
            else:
                self._skipped["control laws"] = "H is linear in every control, so the switching function stands in"
        if movable and (hold or blurred):
            where = "each hold" if hold else "constrained arcs"
            self._hint(
                f"dH/du averaged over {where}",
                residuals.averaged_stationarity(),
                shape_tol if blurred else shape_tol / 10,
            )
        if form.problem.spec.constraints or blurred:
            self._hint("multipliers: sign and slackness", residuals.slackness(), 10 * self._tol)

        autonomous = not (hold or form.phases.breakpoints.size or ca.depends_on(form.timed, form.t))
        if autonomous:
            self._hint("drift of the Hamiltonian", residuals.drift(), shape_tol / 5)
        else:
            self._skipped["drift of the Hamiltonian"] = (
                "held controls make H jump" if hold else "the problem depends on time"
            )
        if form.is_free and np.isclose(form.phases.breakpoints, self._trajectory.end, rtol=1e-5).any():
            self._skipped["final time"] = "it falls on a kink in the equations"
        elif form.is_free:
            self._hint("final time", residuals.final_time(autonomous), shape_tol)
        return law_gap

    def compare(self, other: Solution, label: str | None) -> tuple[float, float, float | None]:
        """Return how far the controls, states and costates are from `other`'s. A `label` makes them findings."""
        form, residuals, times = self._form, self._residuals, self._form.start + self._residuals.times
        scales, tolerances = residuals.scales, self._control_tolerances(max(self._tol, other.stats["tol"]))
        controls = residuals.rms(other.control_series.curve(times) - residuals.controls) / scales.controls
        states = residuals.rms(other.state_series.curve(times) - residuals.points[:, : form.nx]) / scales.states
        # States and costates follow the controls, so they are only as well determined.
        compared = {"controls": (controls, 1.5 * tolerances), "states": (states, tolerances.max())}
        if other.costate_series is not None:
            gaps = residuals.costate_gaps(form.sign * other.costate_series.curve(times))
            compared["costates"] = gaps, tolerances.max()
        if label and all((values <= limits).all() for values, limits in compared.values()):
            for name, (values, limits) in compared.items():
                self._add(f"{label}: {name}", values, limits)
        elif label:
            self._skipped[f"{label}: curves"] = "different curves are equally good, so the optimum is not unique"
        costates = float(compared["costates"][0].max()) if "costates" in compared else None
        return float(controls.max(initial=0)), float(states.max()), costates

    def given_laws(self, laws: Mapping[str, Expression], solution: Solution | None) -> None:
        """Compare the user's own laws with a solution's controls, on its states and costates."""
        if solution is None or solution.costate_series is None:
            self._skipped["given laws"] = "one of the two answers has no costates to evaluate them on"
            return
        form, times, model = self._form, self._residuals.times, self._form.problem.model.spec
        symbols = [state.costate for state in model.states.values()]
        symbols += [item.multiplier for item in form.problem.spec.constraints.values()]
        names = [checks.name_of(name, model, model.controls, "control") for name in laws]
        formulas = [
            checks.expression(law, model, f"The law for {name!r}", symbols)
            for name, law in zip(names, laws.values(), strict=True)
        ]
        controls = policy_of(form, solution)(times)
        prices = [
            0 if item.kind == "path" else -solution.multipliers.get(name, 0)
            for name, item in form.problem.spec.constraints.items()
        ]
        weights = np.hstack([solution.costate_series.curve(form.start + times), np.tile(prices, (len(times), 1))])
        points = form.points(times, solution.state_series.curve(form.start + times), controls)
        (values,) = Batch([form.point, column(symbols)], form.p, [lowered(form, column(formulas))])(
            points, weights, form.values
        )
        chosen = [form.controls.names.index(name) for name in names]
        gaps = (
            self._residuals.rms(values - controls[:, chosen], self._residuals.free)
            / self._residuals.scales.controls[chosen]
        )
        self._add(
            f"given laws on the {'swept' if solution.method == 'sweep' else 'direct'} solution",
            gaps,
            self._control_tolerances()[chosen],
        )
