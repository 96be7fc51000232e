"""Turn a problem on one mesh into a nonlinear programme, and its answer back into curves."""

from __future__ import annotations

import time
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np

from ocp.direct.blocks import Intervals, Slacks, Springs, Terminal
from ocp.direct.degeneracy import least_prices
from ocp.direct.mesh import Mesh, Node
from ocp.direct.nlp import DROPPED, OBJECTIVE, Block, Nlp, Outcome
from ocp.direct.stages import Scheme
from ocp.direct.switches import rest_beside_switches
from ocp.modeling.system import System, limits, residuals
from ocp.numerics.arrays import Array, inside
from ocp.numerics.curves import Curve
from ocp.results.accuracy import Duals
from ocp.results.assembly import Work
from ocp.results.feasibility import Scales, excess
from ocp.results.trajectory import Trajectory

_REACH = 0.45  # how far a switch may move into the phases beside it in one solve
_STRIDE = 0.03  # and no further than this share of the horizon
_SLACK_PRICE = 1e4


@dataclass(frozen=True, eq=False)
class Start:
    """Curves to start from.

    `duals` make it a warm start. `sharp` keeps jumps from turning into ramps, and `frozen` keeps them where they are.
    The controls may move by `stride` times their size.
    """

    states: Curve
    controls: Curve
    duals: Duals | None = None
    sharp: bool = field(default=False, kw_only=True)
    frozen: bool = field(default=False, kw_only=True)
    stride: float = field(default=np.inf, kw_only=True)


@dataclass(frozen=True, eq=False)
class Setup:
    """Everything but the values that decides a programme.

    Attributes
    ----------
    cost : float
        The size of the objective.
    enforced : tuple of int
        The system's path rows that are imposed at every check. Other state bounds only bind the nodes.
    guard : array
        How far past its bounds each state may go at the nodes, as a share of its size.
    longest : float
        The latest final time.
    widths : array
        Over which each corner in the equations is rounded.
    smoothing, holding : float
        The strength of the `Springs` on linear controls and on switch times, relative to `cost`.
    elastic : bool
        Whether to minimise the constraints' violation instead.
    """

    scheme: type[Scheme]
    mesh: Mesh
    scales: Scales
    cost: float
    enforced: tuple[int, ...]
    guard: Array
    longest: float
    widths: Array
    smoothing: float = 0.0
    holding: float = 0.0
    elastic: bool = False


@dataclass(frozen=True, eq=False)
class Iterate(Start):
    """The answer on one mesh.

    Attributes
    ----------
    totals : array (intervals, integrands)
        The scheme's own integrals.
    pressure : array
        For each node, what the objective could gain if its time were not held back by a limit of ours. It is
        negative if the node wants to be earlier.
    priced : array (intervals, path rows)
        The size of the path multipliers in each interval.
    """

    duals: Duals = field()
    mesh: Mesh = field(kw_only=True)
    objective: float = field(kw_only=True)
    totals: Array = field(kw_only=True)
    pressure: Array = field(kw_only=True)
    priced: Array = field(kw_only=True)
    outcome: Outcome = field(kw_only=True)

    def trajectory(self) -> Trajectory:
        """Return the programme's own, unverified account of the policy."""
        return Trajectory(self.states, self.controls, self.objective, np.nan, self.totals.sum(axis=0)[1:])


class _Numbering:
    """Hands out consecutive indices and keeps the scale of each."""

    def __init__(self) -> None:
        self.scales = np.empty(0)

    def add(self, scales: Array | float, shape: tuple[int, ...]) -> Array:
        first = len(self.scales)
        self.scales = np.append(self.scales, np.broadcast_to(scales, shape))
        return np.arange(first, len(self.scales)).reshape(shape)


class Transcription:
    """One nonlinear programme. It can be solved again for other parameter and initial values."""

    def __init__(self, system: System, setup: Setup, work: Work) -> None:
        started, built = time.perf_counter(), system.build_seconds
        self.setup, mesh, scales = setup, setup.mesh, setup.scales
        self._intervals = intervals = Intervals(system, mesh, setup.scheme, setup.enforced)
        scheme, count, nx = intervals.scheme, mesh.size, system.nx

        variables = _Numbering()
        first = variables.add(scales.states, (1, nx))
        self._owned = variables.add(scales.states, (count, len(scheme.owned), nx))
        self._nodes = np.vstack([first, self._owned[:, -1]])
        slots = mesh.control_index(system.nu)
        control_scales = np.empty(slots.max() + 1)
        control_scales[slots] = scales.controls
        self._controls = variables.add(control_scales, control_scales.shape)[slots]
        anchors, phase, _ = mesh.phases()
        self._anchors = variables.add(mesh.nodes[-1], (len(anchors) * mesh.moves,))
        around = self._anchors[np.column_stack([phase, phase + 1])] if mesh.moves else np.empty((count, 0), dtype=int)
        parts = [self._nodes[:-1], self._controls, around, self._owned]
        intervals.variables = np.hstack([part.reshape(count, -1) for part in parts])

        rows = _Numbering()
        rows.add(setup.cost / count * (100 if setup.elastic else 1), (1,))
        self._defects = rows.add(scales.states, self._owned.shape)
        self._integral = rows.add(scales.integral, scales.integral.shape)
        self._terminal = rows.add(scales.terminal, scales.terminal.shape)
        self._imposed = imposed = self._checks_imposed(system)
        self._path_row = np.array(setup.enforced, dtype=int)[np.nonzero(imposed)[2]]
        self._path = rows.add(scales.path[self._path_row], self._path_row.shape)
        path = np.full(imposed.shape, DROPPED)
        path[imposed] = self._path
        totals = np.tile(np.append(OBJECTIVE, self._integral), (count, 1))
        intervals.rows = np.hstack([self._defects.reshape(count, -1), totals, path.reshape(count, -1)])

        final = np.append(self._nodes[-1], self._anchors[-1:])
        has_end = system.terminal or not system.terminal_cost.is_zero()
        self._ends = [Terminal(system, mesh, final, self._terminal)] if has_end else []
        self._springs = self._make_springs(system)
        blocks: list[Block] = [intervals, *self._ends, *self._springs]
        if setup.elastic:
            single = np.append(self._integral, self._terminal)
            used, group = np.unique(self._path_row, return_inverse=True)
            slacks = np.append(variables.add(1.0, single.shape), variables.add(1.0, used.shape)[group])
            shifted = np.append(single, self._path)
            blocks.append(Slacks(slacks, shifted, rows.scales[shifted], _SLACK_PRICE * setup.cost))
        self._variable_scales, self._row_scales = variables.scales, rows.scales
        self._nlp = Nlp(blocks, variables.scales, rows.scales)
        work.build_seconds += time.perf_counter() - started - (system.build_seconds - built)

    def _make_springs(self, system: System) -> list[Springs]:
        setup, mesh, linear = self.setup, self.setup.mesh, system.linear_controls
        springs = []
        if setup.smoothing and linear.any() and not mesh.held:
            pairs = np.stack([self._controls[:, :2, linear], self._controls[:, 1:, linear]], axis=-1)
            stiffness = np.broadcast_to(
                setup.smoothing * setup.cost / setup.scales.controls[linear] ** 2, pairs.shape[:-1]
            )
            springs.append(Springs(pairs.reshape(-1, 2), np.array([1.0, -1.0]), 0.0, stiffness.ravel()))
        switches = np.flatnonzero(mesh.kinds[mesh.kinds != Node.PLAIN][:-1] == Node.FREE)
        if switches.size:
            stiffness = np.full(len(switches), setup.holding * setup.cost / (_STRIDE * mesh.nodes[-1]) ** 2)
            springs.append(Springs(self._anchors[switches, None], np.ones(1), mesh.phases()[0][switches], stiffness))
        return springs

    def _checks_imposed(self, system: System) -> Array:
        """Choose the checks (intervals, checks, rows), leaving out those that would repeat or overdetermine."""
        mesh, checks = self.setup.mesh, len(self._intervals.scheme.checks)
        imposed = np.ones((mesh.size, checks, len(self.setup.enforced)), dtype=bool)
        jumps = mesh.kinds[:-1] >= Node.JUMP
        for index, row in enumerate(system.path[number] for number in self.setup.enforced):
            value = residuals([row])
            timed = ca.depends_on(value, system.t) & (np.arange(mesh.size) > 0)
            imposed[:, 0, index] = jumps & (ca.depends_on(value, system.u) | timed)
            if row.lower == row.upper:
                imposed[:, 1:-1, index] = np.arange(1, checks - 1) == checks // 2
        return imposed

    def stage_points(self, system: System) -> Array:
        """Return the points at which the equations were last evaluated, in order of time."""
        inputs = self._intervals.scheme.inputs.transpose(1, 0, 2)
        return np.delete(inputs.reshape(-1, inputs.shape[-1]), system.nx + system.nu + 1, axis=1)

    def solve(self, system: System, start: Start, options: dict[str, Any], leeway: float, work: Work) -> Iterate:
        """Run IPOPT with `options`. Path rows get `leeway`, so that a tight one leaves the barrier some room."""
        self._intervals.scheme.system = system
        for end in self._ends:
            end.system = system
        bounds, row_bounds = self._bounds(system, start), self._row_bounds(system, leeway)
        variables, multipliers = self._variables(start), self._multipliers(start.duals)
        if start.stride < np.inf:
            slots = self._controls
            low, high, reach = bounds[0][slots], bounds[1][slots], start.stride * self._variable_scales[slots]
            centre = np.clip(variables[slots], low, high)
            bounds[0][slots], bounds[1][slots] = np.maximum(low, centre - reach), np.minimum(high, centre + reach)
        if multipliers is None:  # a cold start jams if it begins against a bound
            low, high = (bound[self._controls] for bound in bounds)
            margin = np.minimum(0.02 * self._variable_scales[self._controls], (high - low) / 2)
            variables[self._controls] = np.clip(variables[self._controls], low + margin, high - margin)
        outcome = self._nlp.solve(
            options,
            variables,
            multipliers,
            bounds,
            row_bounds,
            lambda: work.expired,
            self._shortcut(system, start) if "warm_start_init_point" in options else None,
        )
        work.iterations += outcome.iterations
        with np.errstate(all="ignore"):
            return self._read(system, outcome, bounds, row_bounds)

    def _shortcut(self, system: System, start: Start) -> Array | None:
        """Return the bounds that Newton steps may hold, or ``None`` to leave the programme to IPOPT.

        Active sets are unreliable where they are degenerate: on constrained and singular arcs.
        """
        setup = self.setup
        on_arc = start.duals is None or start.duals.masses.any()
        if on_arc or self._springs or setup.widths.size or setup.mesh.moves or system.linear_controls.any():
            return None
        return np.append(self._controls, len(self._variable_scales) - 1 + np.append(self._integral, self._terminal))

    def _variables(self, start: Start) -> Array:
        mesh, values = self.setup.mesh, np.zeros(len(self._variable_scales))
        values[self._owned] = start.states(inside(mesh.nodes, self._intervals.scheme.owned))
        points, slots = start.controls.control_points(mesh.nodes).ravel(), self._controls.ravel()
        values[slots] = np.bincount(slots, points)[slots] / np.bincount(slots)[slots]
        values[self._anchors] = mesh.phases()[0][: len(self._anchors)]
        return values

    def _multipliers(self, duals: Duals | None) -> Array | None:
        if duals is None:
            return None
        scheme, values = self._intervals.scheme, np.zeros(len(self._row_scales))
        costates = duals.costates(inside(self.setup.mesh.nodes, scheme.owned))
        values[self._defects] = costates * scheme.costate_weights[:, None]
        values[self._integral], values[self._terminal] = duals.integral, duals.terminal
        times = self._check_times(self.setup.mesh)
        for row in self.setup.enforced if duals.times.size else ():
            own = self._path_row == row
            edges = np.concatenate([[-np.inf], (times[own][1:] + times[own][:-1]) / 2, [np.inf]])
            values[self._path[own]] = duals.mass_between(row, edges)
        return values

    def _check_times(self, mesh: Mesh) -> Array:
        scheme = self._intervals.scheme
        return np.broadcast_to(inside(mesh.nodes, scheme.fractions[scheme.checks])[..., None], self._imposed.shape)[
            self._imposed
        ]

    def _bounds(self, system: System, start: Start) -> tuple[Array, Array]:
        setup, mesh = self.setup, self.setup.mesh
        lower, upper = np.full((2, len(self._variable_scales)), [[-np.inf], [np.inf]])
        margin = setup.guard * setup.scales.states
        if len(self._intervals.scheme.owned) > 1:  # collocation overshoots a decay that it does not resolve
            recent = np.abs(start.states(mesh.nodes[np.maximum(np.arange(mesh.size)[:, None] - np.arange(4), 0)]))
            margin = margin + (setup.guard > 1e-6) * 0.2 * recent.max(axis=1, keepdims=True)
        lower[self._owned], upper[self._owned] = system.x_lower - margin, system.x_upper + margin
        lower[self._nodes[0]] = upper[self._nodes[0]] = system.initial
        low, high = system.control_bounds((mesh.nodes[1:] + mesh.nodes[:-1]) / 2)
        if start.sharp:
            low, high = rest_beside_switches(system, mesh, start.controls, low, high, setup.scales.controls)
        np.maximum.at(lower, self._controls, np.broadcast_to(low[:, None], self._controls.shape))
        np.minimum.at(upper, self._controls, np.broadcast_to(high[:, None], self._controls.shape))
        if mesh.moves:
            anchors, free = mesh.phases()[0], mesh.kinds[mesh.kinds != Node.PLAIN] == Node.FREE
            room = np.minimum(_REACH * np.diff(anchors), _STRIDE * anchors[-1]) * (not start.frozen)
            earliest, latest = anchors - free * np.append(0, room), anchors + free * np.append(room, 0)
            if free[-1]:
                earliest[-1] = min(max(system.horizon[0], latest[-2] + 1e-8 * anchors[-1]), anchors[-1])
                latest[-1] = setup.longest
            lower[self._anchors], upper[self._anchors] = earliest, latest
        return lower, upper

    def _row_bounds(self, system: System, leeway: float) -> tuple[Array, Array]:
        lower, upper = np.zeros((2, len(self._row_scales)))
        lower[self._integral], upper[self._integral] = system.integral_bounds()
        lower[self._terminal], upper[self._terminal] = limits(system.terminal)
        low, high = limits(system.path)
        lower[self._path], upper[self._path] = low[self._path_row], high[self._path_row]
        give = leeway * self._row_scales * (lower < upper)
        give[self._path] = leeway * self._row_scales[self._path]
        return lower - give, upper + give

    def _read(
        self, system: System, outcome: Outcome, bounds: tuple[Array, Array], row_bounds: tuple[Array, Array]
    ) -> Iterate:
        scheme, mesh, values = self._intervals.scheme, self.setup.mesh, outcome.variables
        cost, pushes = self._row_scales[0], outcome.bound_multipliers
        # An interior-point answer stops just short of its active bounds, and prices the inactive ones a little.
        nearest = np.where(pushes > 0, bounds[1], bounds[0])
        distance = np.abs(values - nearest) / self._variable_scales
        active = distance < np.minimum(1e-2 * np.abs(pushes) * self._variable_scales / cost, 1e-3)
        values = np.clip(np.where(active, nearest, values), *bounds)
        row_values = self._nlp.functions.values(outcome.scaled) * self._row_scales
        room = -excess(row_values, *row_bounds) / self._row_scales
        slack = room > np.maximum(np.abs(outcome.multipliers) * self._row_scales / cost, 1e-5)
        slack[: 1 + self._defects.size] = False
        multipliers = np.where(slack, 0, outcome.multipliers)
        if multipliers[(row_bounds[0] < row_bounds[1]) & (np.arange(len(slack)) > self._defects.size)].any():
            held, fixed = np.zeros(len(values), dtype=bool), bounds[0] == bounds[1]
            held[self._controls], fixed[self._anchors] = (distance < 1e-6)[self._controls], False
            multipliers, felt = least_prices(
                self._nlp.functions, outcome, multipliers, row_bounds, held & ~fixed, fixed
            )
            values[felt] = nearest[felt]

        pressure = np.zeros(mesh.size + 1)
        if mesh.moves:
            times, anchored = values[self._anchors], mesh.kinds != Node.PLAIN
            ours = (bounds[0] < bounds[1])[self._anchors] & (distance[self._anchors] < 1e-6)
            ours[-1] &= not np.isclose(times[-1], system.horizon, rtol=1e-5, atol=0).any()
            span = np.maximum((bounds[1] - bounds[0])[self._anchors], np.diff(times, prepend=0))
            pressure[anchored] = ours * pushes[self._anchors] * span
            mesh = mesh.moved(times)

        self._nlp.functions.jacobians(outcome.scaled)
        states, costates = scheme.sampled(np.append(outcome.multipliers, 0)[self._intervals.rows])
        times, when = np.unique(self._check_times(mesh), return_inverse=True)
        masses, priced = np.zeros((len(times), len(system.path))), np.zeros((mesh.size, len(system.path)))
        np.add.at(masses, (when, self._path_row), multipliers[self._path])
        np.add.at(priced, (np.nonzero(self._imposed)[0], self._path_row), np.abs(multipliers[self._path]))
        costate_curve = Curve.through(mesh.nodes, scheme.samples, costates)
        return Iterate(
            Curve.through(mesh.nodes, scheme.samples, states),
            Curve.bernstein(mesh.nodes, values[self._controls]),
            Duals(costate_curve, multipliers[self._integral], multipliers[self._terminal], times, masses),
            mesh=replace(mesh, stepped=None),
            objective=float(
                row_values[0] - sum(s.evaluate(outcome.variables[s.variables]).sum() for s in self._springs)
            ),
            totals=scheme.totals(),
            pressure=pressure,
            priced=priced,
            outcome=outcome,
        )
