"""Simulate many members, and judge each as `simulate` would: its objective, its peaks and its breaches."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import lru_cache

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical.form import Canonical, limits
from ocp.canonical.lowering import past_form, past_names, past_values, to_canonical, with_values, without_rounding
from ocp.canonical.sizes import control_sizes
from ocp.ensembles.equations import Equations, Members
from ocp.ensembles.policies import Policies
from ocp.ensembles.stepping import TRIALS_A_MEMBER, Reached, Stepper
from ocp.ensembles.timing import Pieces, Timing
from ocp.ensembles.triggers import enacted, with_levels
from ocp.errors import AccuracyWarning, Error, warn
from ocp.io.names import split_name
from ocp.modeling import checks
from ocp.modeling.problem import Problem
from ocp.modeling.spec import Past
from ocp.numerics.arrays import Array, finite, sizes
from ocp.numerics.threads import one_blas_thread
from ocp.simulation.caveats import underflow
from ocp.simulation.feasibility import Feasibility, excess, row_reach, row_sizes
from ocp.simulation.trajectory import BreakdownError, Trajectory, followed, integrate, largest

MOST_MEMBERS, CHUNK_NUMBERS = 10_000, 200_000  # in a chunk; and in one of its arrays of states by members
TIGHTER_SHARE = 1e-2  # of the tolerance: for a second run, where errors grow on the way
REFERENCE_SHARE = 1e-2  # of the tolerance: that of the adaptive integrator
CHECKING_SHARE = 0.1  # of that again, when it checks a member which it may have run itself
# In operations on one member: what a step adds to each component, and costs however few the members are.
OPERATIONS_A_COMPONENT, STEP_OVERHEAD = 4, 1e5
SEARCH_OVERHEAD = 4e6  # of finding the phases of one member
ALONE_SLOWER = 100  # the adaptive integrator's operations, with its finer grid, over those side by side
PAST_TOL = 1e-9  # of the runs up to a late start, since an error in the first state can grow

_NO_TIMES = np.empty(0)


@dataclass(eq=False)
class Runs:
    """What became of some members, which lie along the last axis. All is NaN for one that broke down.

    Attributes
    ----------
    objective : array
        In the minimising sense.
    peak, shown : array
        The largest value of the objective's peak, and of what was to be shown; NaN if there is none.
    final, largest : array
        Of each state: its last value, and its largest magnitude.
    excess, sizes : array
        How far each path, terminal and integral row is beyond its bounds at worst, and what that is relative to.
    totals : array
        The integral of each budget.
    levels, seen : array
        As for `Reviews`.
    reasons : array of str
        Why a member broke down; else empty.
    trials : array
        The steps tried side by side.
    alone : array of bool
        Which were left to the adaptive integrator.
    """

    objective: Array
    effort: Array
    peak: Array
    shown: Array
    final: Array
    largest: Array
    excess: Array
    sizes: Array
    totals: Array
    levels: Array
    seen: Array
    reasons: Array
    trials: Array
    alone: Array

    def put(self, number: int, **values: object) -> None:
        """Set some of one member's results."""
        for name, value in values.items():
            getattr(self, name)[..., number] = value

    def fail(self, number: int, reason: str) -> None:
        """Mark a member that has no result."""
        self.put(number, **{name: np.nan for name, item in vars(self).items() if item.dtype == float}, reasons=reason)

    @classmethod
    def joined(cls, parts: Sequence[Runs]) -> Runs:
        """Put the members of several chunks side by side."""
        return cls(*(np.concatenate([getattr(part, item.name) for part in parts], axis=-1) for item in fields(cls)))


class Simulator:
    """Runs members of one form that differ in the parameters and initial values `names`, and in their `policies`.

    Besides the objective's own peak, it finds the largest value of any of the expressions `shown`.
    """

    def __init__(self, form: Canonical, names: Sequence[str], policies: Policies, shown: ca.SX | None = None) -> None:
        self.form, self.policies = form, policies
        self._shown = ca.SX(0, 1) if shown is None else shown
        self.equations = Equations(form, names, policies.powers, self._shown)
        self.timing = Timing(self.equations)
        self.rows = [*form.path, *form.terminal.rows, *form.integral]
        self._stated = np.array([row.state is None for row in self.rows], dtype=bool)
        scale = ca.SX.sym("scale", form.nx + form.nu)
        stated = [row for row in self.rows if row.state is None]
        self._reach = self.equations.along(row_reach(form, stated, scale), scale) if stated else None
        self._control_sizes = control_sizes(form) if stated else np.ones(form.nu)
        self._chunk = int(np.clip(CHUNK_NUMBERS // self.equations.rates.height, 1, MOST_MEMBERS))

    def members(self, table: Array, policy: Array | None = None) -> Members:
        """Return the members in the columns of a `table`. See `Equations.members`; by default all follow one policy."""
        policy = np.zeros(table.shape[1], dtype=int) if policy is None else policy
        with np.errstate(all="ignore"):
            members = self.equations.members(table, policy, self.policies.ends[policy], self.policies.reviews)
        if past := self.form.problem.spec.past:
            given = dict(
                zip((self.form.parameters.names[place] for place in self.equations.varied), members.values, strict=True)
            )
            given |= zip(self.form.states.names, members.initial, strict=True)
            places = [self.form.states.index[name] for name in past.model.states]
            members.initial[places] = first_states(self.form.problem, given)
        return members

    def chunks(self, count: int, most: int = MOST_MEMBERS) -> Iterator[slice]:
        """Divide so many members into chunks that are quick to run, and small in memory."""
        edges = np.linspace(0, count, 1 + -(-count // min(self._chunk, most))).astype(int)
        return map(slice, edges[:-1], edges[1:])

    def run(self, members: Members, tol: float, times: Array = _NO_TIMES, out: Array | None = None) -> Runs:
        """Simulate one chunk to a relative error of about `tol`.

        Each step is held to that too, which is enough as a rule: its error is estimated for a lower order than is kept.
        Its states at the sorted `times` go into `out` (members, times, states).
        """
        form, out = self.form, np.empty((len(members), 0, self.form.nx)) if out is None else out
        with np.errstate(all="ignore"), one_blas_thread():
            stepper = Stepper(pieces := self.pieces(members), times, out)
            stepper.run(tol)
            runs = self.judged(pieces, stepper.reached, stepper.trials)
        possible = (form.states.lower <= members.initial.T) & (form.states.upper >= members.initial.T)
        done = np.isfinite(runs.objective) & np.isfinite(runs.final).all(axis=0) & possible.all(axis=1)
        for number in np.flatnonzero(~done).tolist():
            out[number] = self._run_alone(runs, members, number, tol, times)
        if len(times) and members.end.min() < times[-1]:
            out[times > members.end[:, None] * (1 + tuning.ROUNDED_TIME)] = np.nan
        return runs

    def checked_run(
        self, members: Members, tol: float, times: Array = _NO_TIMES, out: Array | None = None
    ) -> tuple[Runs, float]:
        """`run`, more tightly if the adaptive integrator finds an error above `tol`. Also return that error."""
        for share in (1, TIGHTER_SHARE):
            runs = self.run(members, share * tol, times, out)
            if (error := self._error(members, runs, share * tol)) <= tol:
                break
        return runs, error

    def values(self, expressions: ca.SX, members: Members, times: Array, states: Array) -> Array:
        """Return `expressions` (members, times, expressions) along some `states`. After a jump, if one is at a time."""
        function, found = self.equations.along(expressions), np.empty((len(members), len(times), expressions.numel()))
        with np.errstate(all="ignore"):
            pieces, numbers = self.pieces(members), np.arange(len(members))
            for place, time in enumerate(times):
                within = np.minimum(time + 2 * pieces.same, members.end - 2 * pieces.same)
                data = pieces.at(numbers, np.full(len(members), time))[1]
                found[:, place] = function(states[:, place].T, within[None], data).T
        found[np.isnan(states[..., 0])] = np.nan
        return found

    def work(self, runs: Runs, overhead: bool = True) -> float:
        """Return about how many operations some runs took, with or without the `overhead` of each step.

        Limits on a search count these, and not seconds, so that its result is repeatable.
        """
        rates = self.equations.rates
        each = rates.operations + OPERATIONS_A_COMPONENT * rates.height
        together = runs.trials.sum() * each + overhead * runs.trials.max() * STEP_OVERHEAD
        together += self.timing.searches * len(runs.trials) * SEARCH_OVERHEAD
        return float(together + runs.alone.sum() * TRIALS_A_MEMBER * (STEP_OVERHEAD + ALONE_SLOWER * each))

    def pieces(self, members: Members) -> Pieces:
        """Return the stretches of time of some members."""
        return Pieces(self.equations, self.timing, self.policies, members)

    def _error(self, members: Members, runs: Runs, tol: float) -> float:
        """Run the member that took the most steps again, by the adaptive integrator, and return how far they differ."""
        if not (ran := runs.reasons == "").any():
            return 0.0
        number = int(np.where(ran, 1 + runs.trials * ~runs.alone, 0).argmax())
        again = Runs(*(item[..., [number]] for item in vars(runs).values()))
        # It takes the same levels, since two right runs can fall either side of a threshold.
        self._run_alone(again, replace(members, levels=runs.levels)[[number]], 0, CHECKING_SHARE * tol, _NO_TIMES)
        if again.reasons[0]:
            return np.inf
        # An objective whose terms cancel is measured by its effort, or by that of the other members.
        size = max(abs(again.objective[0]), abs(again.effort[0]), np.nanmedian(np.abs(runs.objective))) or 1.0
        states = np.abs(again.final[:, 0] - runs.final[:, number]) / sizes(again.largest.T)
        return float(max(abs(again.objective[0] - runs.objective[number]) / size, states.max()))

    def judged(self, pieces: Pieces, reached: Reached, trials: Array) -> Runs:
        """Return what became of some members, given where they have `reached` in so many steps."""
        form, equations, members, count = self.form, self.equations, pieces.members, len(trials)
        states, totals = reached.y[: form.nx], np.zeros((len(equations.integrated), count))
        totals[equations.integrated] = reached.y[form.nx :][: equations.integrated.sum()]
        cost, integrals, effort = totals[0], totals[1:-1], totals[-1]
        final = equations.final(states, reached.time[None], reached.data)
        final_effort, final_cost, terminal, budgets = np.split(final, np.cumsum([1, 1, len(form.terminal.rows)]))
        counts = [form.nx, len(equations.sides), form.peak.numel()]
        highest, bounded, peak, shown = np.split(reached.highest, np.cumsum(counts))
        peak, shown = (item.max(axis=0) if len(item) else np.full(count, np.nan) for item in (peak, shown))

        path = np.full((len(form.path), count), -np.inf)
        for (number, sign), values in zip(equations.sides, bounded, strict=True):
            row = form.path[number]
            path[number] = np.maximum(path[number], values - (row.upper if sign > 0 else -row.lower))
        for number, row in enumerate(form.path):
            if row.state is not None:
                path[number] = np.maximum(row.lower - reached.lowest[row.state], highest[row.state] - row.upper)
        beyond = [path, excess(terminal.T, *limits(form.terminal.rows)).T]
        beyond.append(excess((integrals - budgets).T, *limits(form.integral)).T)
        magnitudes = np.maximum(np.abs(reached.lowest), np.abs(highest))
        return Runs(
            objective=cost + final_cost[0] + (peak if form.peak.numel() else 0),
            effort=effort + final_effort[0],
            peak=peak,
            shown=shown,
            final=states,
            largest=magnitudes,
            excess=np.vstack(beyond),
            sizes=self._row_sizes(members, reached, magnitudes, budgets),
            reasons=np.full(count, "", dtype=object),
            totals=integrals,
            levels=pieces.reviews.levels,
            seen=pieces.reviews.seen,
            trials=trials,
            alone=np.zeros(count, dtype=bool),
        )

    def _row_sizes(self, members: Members, reached: Reached, magnitudes: Array, budgets: Array) -> Array:
        """Size the constraints as `Scales` does, but at three states only: the first, the last and the largest."""
        form, count = self.form, len(members)
        magnitudes = np.where(magnitudes > 0, magnitudes, 1.0)
        reach = magnitudes[[row.state or 0 for row in self.rows]]
        if self._reach:
            scale = np.vstack([magnitudes, np.repeat(self._control_sizes[:, None], count, axis=1)])
            points = members.initial, reached.y[: form.nx], magnitudes
            found = [finite(self._reach(states, reached.time[None], reached.data, scale)) for states in points]
            reach[self._stated] = sizes(np.array(found))
        bounds = np.repeat(np.array(limits(self.rows)).reshape(2, -1, 1), count, axis=2)
        integral = slice(len(self.rows) - len(form.integral), None)
        reach[integral] *= members.end
        bounds[:, integral] += budgets
        return row_sizes(reach, *bounds)

    def _run_alone(self, runs: Runs, members: Members, number: int, tol: float, times: Array) -> Array | float:
        """Put in what the adaptive integrator makes of one member, or why it fails. Return the states at `times`."""
        runs.alone[number] = True
        try:
            with np.errstate(all="ignore"):
                form, run = self._trajectory(runs, members, number, REFERENCE_SHARE * tol)
                found = Feasibility(form, run)
        except Error as error:
            runs.fail(number, str(error))
            return np.nan
        key = ("shown", str(self._shown))
        runs.put(
            number,
            objective=run.objective,
            effort=run.effort,
            totals=run.integrals,
            peak=np.nan if run.peak is None else run.peak,
            shown=largest(form, key, self._shown, run.states, run.controls) if self._shown.numel() else np.nan,
            final=run.final_point(form)[0, : form.nx],
            largest=np.abs(run.states(run.states.nodes)).max(axis=0),
            excess=np.concatenate([found.path.max(axis=0), found.terminal, found.integral]),
            sizes=np.concatenate([found.scales.path, found.scales.terminal, found.scales.integral]),
        )
        return run.states(times)

    def _trajectory(self, runs: Runs, members: Members, number: int, rtol: float) -> tuple[Canonical, Trajectory]:
        states, chosen = self.form.states, members.policy[number]
        if self.form.problem.spec.past and np.isnan(members.initial[:, number]).any():
            raise BreakdownError(
                f"There is no state to start from at t = {self.form.start:g}: an initial value is impossible, or the "
                "equations break down before then."
            )
        for place, value in enumerate(members.initial[:, number]):
            what = f"The initial value of {states.names[place]!r}"
            checks.within(checks.number(value, what), states.lower[place], states.upper[place], what)
        form = self.equations.form_of(members, number)
        rtol = max(rtol, tuning.TIGHTEST_RTOL)
        if (kind := self.policies.kinds[chosen]) < 0:
            policy = followed(form, self.policies.curves[chosen], members.end[number], self.policies.windowed[chosen])
        else:
            trigger, levels = self.policies.triggers[kind], members.levels[:, number]
            if np.isnan(levels[0]):
                levels, seen = enacted(form, trigger, self.policies.thresholds[chosen], rtol)
                runs.levels[: len(levels), number], runs.seen[: len(seen), number] = levels, seen
            policy = with_levels(form, trigger, levels)
        run = integrate(form, policy, rtol)
        if lost := underflow(form, run):
            raise BreakdownError(lost[0])
        return form, run


def first_states(problem: Problem, given: Mapping[str, Array]) -> Array:
    """Return a column of the states that a problem's past leads to, for each set of `given` values; NaN if it fails."""
    names = tuple(name for name in past_names(problem) if name in given)
    distinct, places = np.unique([given[name] for name in names], axis=1, return_inverse=True)
    return _reached(problem.spec.past, past_values(problem), names, distinct.tobytes())[:, places.ravel()]


@lru_cache(maxsize=2)  # a search asks for the same scenarios again and again
def _reached(past: Past, values: tuple[tuple[str, float], ...], names: tuple[str, ...], table: bytes) -> Array:
    form = with_values(past_form(past), dict(values))
    if any(split_name(name)[0] in form.fixed_matrices for name in names):
        form = to_canonical(form.problem, all_parameters=True)
    simulator = Simulator(form, names, Policies([past.policy.shifted(-form.start)], True))
    members, found = simulator.members(np.frombuffer(table).reshape(len(names), -1)), []
    simulator.timing.probe(members)
    for chunk in simulator.chunks(len(members)):
        runs, error = simulator.checked_run(members[chunk], PAST_TOL)
        if error > tuning.DEFAULT_TOL:
            warn(f"Errors grow on the way to the start: two integrators differ by {error:.0e}.", AccuracyWarning)
        found.append(without_rounding(form, runs.final.T, runs.largest.T))
    return np.vstack(found).T
