"""Turn a problem on one mesh into a nonlinear programme, and its answer back into curves (Betts 2010, chapter 4).

The variables are the states at the nodes (for collocation, within the intervals too), three Bernstein points of each
control on each interval, and the times of the switches. A quadratic lies within the range of its Bernstein points, so
bounding those bounds the control at all times. The rows are the objective, the scheme's defects, the integral and
terminal constraints, and the path constraints at each check. The defects' multipliers are the costates.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical.evaluation import integral_bounds
from ocp.canonical.form import Canonical, limits, residuals
from ocp.canonical.policies import RATE
from ocp.canonical.structure import linear_controls
from ocp.direct.features.switches import SWITCH_RADIUS, rest_beside_switches, switching_controls
from ocp.direct.mesh import Mesh, Node
from ocp.direct.multiple.assembly import DROPPED, OBJECTIVE, Block
from ocp.direct.multiple.blocks import Intervals, Links, Regularisation, Terminal
from ocp.direct.multiple.coordinates import choose_coordinates, sampled
from ocp.direct.multiple.degeneracy import least_multipliers
from ocp.direct.multiple.iterates import Guess, Iterate, Setup
from ocp.direct.multiple.newton import ACTIVE_DISTANCE
from ocp.direct.multiple.nlp import Nlp, Outcome
from ocp.numerics.arrays import Array, inside
from ocp.numerics.curves import Curve
from ocp.simulation.estimates import Multipliers
from ocp.simulation.feasibility import excess

PROXIMAL = 1e-2  # the relative cost, in a proximal solve, of moving the controls across their whole range
HELD_DISTANCE = 1e-6  # a variable this near a bound is resting on it
SNAP_DISTANCE = 1e-3  # the furthest that a variable is moved onto an active bound
INACTIVE_ROOM = 1e-5  # a row with more room than this, and than its multiplier, is inactive
SWITCH_REACH = 0.45  # the longest move of a switch in one solve, as a share of the phase beside it


class _Numbering:
    """Hands out consecutive indices and keeps the scale of each."""

    def __init__(self) -> None:
        self.scales = np.empty(0)

    def add(self, scales: Array | float, shape: tuple[int, ...]) -> Array:
        first = len(self.scales)
        self.scales = np.append(self.scales, np.broadcast_to(scales, shape))
        return np.arange(first, len(self.scales)).reshape(shape)


class Transcription:
    """One nonlinear programme, in coordinates that suit a guess. It can be solved again for other values."""

    def __init__(self, setup: Setup, guess: Guess) -> None:
        self.setup = setup
        form, mesh, scales = setup.form, setup.mesh, setup.scales
        self._times = inside(mesh.nodes, setup.scheme.owned)
        points = form.points(
            self._times, sampled(guess.states, self._times, setup.positive), guess.controls(self._times)
        )
        # A change in a state that would alter the objective by more than itself is no unit to measure that state in.
        costates = np.abs(guess.multipliers.costates(self._times)) if guess.multipliers else np.zeros(1)
        with np.errstate(divide="ignore", over="ignore"):
            useful = setup.cost / costates
        implicit = len(setup.scheme.owned) > 1
        self._coordinates = own = choose_coordinates(form, points, setup.positive, scales, useful, implicit)
        self._intervals = intervals = Intervals(form, mesh, setup.scheme, setup.enforced, own.logs)
        count = mesh.size

        variables = _Numbering()
        first = variables.add(scales.states, (1, form.nx))
        self._owned = variables.add(own.scales, own.scales.shape)
        self._nodes = np.vstack([first, self._owned[:, -1]])
        slots = mesh.control_index(form)
        control_scales = np.empty(slots.max() + 1)
        control_scales[slots] = scales.controls
        self._controls = variables.add(control_scales, control_scales.shape)[slots]
        breakpoints, phase, _ = mesh.phases()
        self._breakpoints = variables.add(mesh.nodes[-1], (len(breakpoints) * mesh.moves,))
        around = self._breakpoints[np.column_stack([phase, phase + 1])] if mesh.moves else np.empty((count, 0), int)
        acting = form.phases.acting(mesh.nodes, len(form.jumps))
        self._pulsed, self._after, starts = self._after_pulses(acting, variables)
        parts = [starts, self._controls, around, self._owned]
        intervals.variables = np.hstack([part.reshape(count, -1) for part in parts])

        rows = _Numbering()
        rows.add(setup.cost * setup.tightening / count, (1,))
        self._defects = rows.add(own.defect_scales, self._owned.shape)
        self._integral = rows.add(scales.integral, scales.integral.shape)
        self._terminal = rows.add(scales.terminal, scales.terminal.shape)
        self._imposed = imposed = self._checks_imposed(acting)
        self._path_row = np.array(setup.enforced, dtype=int)[np.nonzero(imposed)[2]]
        self._path = rows.add(scales.path[self._path_row], self._path_row.shape)
        path = np.full(imposed.shape, DROPPED)
        path[imposed] = self._path
        totals = np.tile(np.append(OBJECTIVE, self._integral), (count, 1))
        intervals.rows = np.hstack([self._defects.reshape(count, -1), totals, path.reshape(count, -1)])

        has_end = form.terminal.rows or not form.terminal.cost.is_zero()
        self._ends = [Terminal(form, self._nodes[-1], self._terminal, own.logs[-1, -1])] if has_end else []
        self._links, self._link_rows = [], rows.add(variables.scales[self._after], (len(self._after),))
        for interval in np.unique(self._pulsed[0]):
            here, one = self._pulsed[0] == interval, slice(interval, interval + 1)
            before = self._nodes[one], intervals.scheme.first_logs[one]
            link = Links(form, self._pulsed[1][here], mesh.nodes[one], acting[one], *before, self._after[None, here])
            link.rows = self._link_rows[None, here]
            self._links.append(link)
        self._regularisation = self._regularise()
        blocks: list[Block] = [intervals, *self._ends, *self._links, *self._regularisation]
        self._variable_scales, self._row_scales = variables.scales, rows.scales
        self._nlp = Nlp(blocks, variables.scales, rows.scales)

    def _after_pulses(self, acting: Array, variables: _Numbering) -> tuple[tuple[Array, ...], Array, Array]:
        """Give each state that a pulse changes a further variable.

        Return their intervals and states, those variables, and the variables that each interval starts from.
        """
        form, starts = self.setup.form, self._nodes[:-1].copy()
        changed = np.zeros(starts.shape, dtype=bool)
        for index, jump in enumerate(form.jumps):
            changed[:, jump.states] |= acting[:, index, None] > 0
        where = np.nonzero(changed)
        starts[where] = after = variables.add(self.setup.scales.states[where[1]], where[1].shape)
        return where, after, starts

    def _regularise(self) -> list[Regularisation]:
        setup, mesh, switching = self.setup, self.setup.mesh, switching_controls(self.setup.form)
        self._unique_controls = slots = np.unique(self._controls)
        self._proximal = Regularisation(slots[:, None], np.ones(1), 0.0, np.zeros(len(slots)))
        terms = [self._proximal]
        if setup.smoothing and switching.any():
            pairs = np.stack([self._controls[:, :2, switching], self._controls[:, 1:, switching]], axis=-1)
            weights = setup.smoothing * setup.cost / setup.scales.controls[switching] ** 2
            weights = np.broadcast_to(weights, pairs.shape[:-1]).ravel()
            terms.append(Regularisation(pairs.reshape(-1, 2), np.array([1.0, -1.0]), 0.0, weights))
        switches = np.flatnonzero(mesh.kinds[mesh.kinds != Node.PLAIN] == Node.FREE)
        if switches.size:
            weights = np.full(len(switches), setup.holding * setup.cost / (SWITCH_RADIUS * mesh.nodes[-1]) ** 2)
            times = mesh.phases()[0][switches]
            terms.append(Regularisation(self._breakpoints[switches, None], np.ones(1), times, weights))
        return terms

    def _checks_imposed(self, acting: Array) -> Array:
        """Choose the checks (intervals, checks, rows), leaving out those that would repeat or overdetermine."""
        form, mesh, checks = self.setup.form, self.setup.mesh, len(self._intervals.scheme.checks)
        imposed = np.ones((mesh.size, checks, len(self.setup.enforced)), dtype=bool)
        jumps = mesh.kinds[:-1] >= Node.JUMP
        for index, row in enumerate(form.path[number] for number in self.setup.enforced):
            value = residuals([row])
            timed = ca.depends_on(value, form.t) & (np.arange(mesh.size) > 0)
            imposed[:, 0, index] = jumps & (ca.depends_on(value, form.u) | timed)
            # A row is imposed again after a jump that it feels, and at the start if a free initial value moves it.
            for jump, acts in zip(form.jumps, acting.T > 0, strict=True):
                imposed[:, 0, index] |= acts & ca.depends_on(value, form.x[jump.states])
            if form.free_initial.any() and not row.defines_slack:
                imposed[0, 0, index] |= ca.depends_on(value, form.x[np.flatnonzero(form.free_initial).tolist()])
            if row.lower == row.upper or row.defines_slack:  # a quadratic can meet these at three points only
                imposed[:, 1:-1, index] = np.arange(1, checks - 1) == checks // 2
            if row.state in form.control_states:
                imposed[..., index] &= self._where_control_may_turn(row.state, checks)
        return imposed

    def _where_control_may_turn(self, state: int, checks: int) -> Array:
        """Choose the checks (intervals, checks) at which a control that is a state may be at its highest or lowest.

        It is straight while its rate is held, and constant while that is fixed at 0. Bounds imposed in between would
        all be active together, and their multipliers would be arbitrary.
        """
        form, mesh = self.setup.form, self.setup.mesh
        rate = form.controls.index[RATE + form.states.names[state]]
        lower, upper = (bound[:, rate] for bound in form.control_bounds(mesh.middles))
        moves = (lower != 0) | (upper != 0)
        chosen = np.tile(moves[:, None], (1, checks))
        if form.holds[rate]:
            slots = self._controls[:, 0, rate]
            goes_on = np.append((slots[1:] == slots[:-1]) & moves[1:], False)
            chosen[:, :-1] = False
            chosen[goes_on] = False
        return chosen

    def stage_points(self) -> Array:
        """Return the points at which the equations were last evaluated, in order of time."""
        inputs = self._intervals.scheme.inputs.transpose(1, 0, 2)
        return np.delete(inputs.reshape(-1, inputs.shape[-1]), self.setup.form.layout.time + 1, axis=1)

    def use(self, form: Canonical) -> None:
        """Take the numbers of another form with the same expressions and phases."""
        self.setup = replace(self.setup, form=form)
        self._intervals.scheme.form = form
        for end in self._ends:
            end.form = form
        for link in self._links:
            link.form = form

    def solve(self, guess: Guess, options: dict[str, Any], relaxation: float, newton: bool) -> Iterate:
        """Run IPOPT with `options`, or first try `newton` steps.

        Inequalities are widened by `relaxation`, so that a tight one leaves the barrier some room.
        """
        bounds, row_bounds = self._bounds(guess), self._row_bounds(relaxation)
        variables, multipliers = self._variables(guess), self._multipliers(guess)
        slots = self._unique_controls
        weight = guess.proximal * PROXIMAL * self.setup.cost / len(slots)
        self._proximal.rest, self._proximal.weight = variables[slots], weight / self._variable_scales[slots] ** 2
        if guess.trust_radius < np.inf:
            slots = self._controls
            low, high, reach = bounds[0][slots], bounds[1][slots], guess.trust_radius * self._variable_scales[slots]
            centre = np.clip(variables[slots], low, high)
            bounds[0][slots], bounds[1][slots] = np.maximum(low, centre - reach), np.minimum(high, centre + reach)
        newton_bounds = self._newton_bounds(guess) if newton else None
        self._nlp.functions.forget()  # the weights above, or the form's values, may have changed
        outcome = self._nlp.solve(options, variables, multipliers, bounds, row_bounds, newton_bounds)
        with np.errstate(all="ignore"):
            return self._read(outcome)

    def finish(self, newton: Iterate, options: dict[str, Any]) -> Iterate:
        """Run IPOPT from the answer that Newton steps gave for this programme."""
        outcome = self._nlp.finish(options, newton.outcome)
        with np.errstate(all="ignore"):
            return self._read(outcome)

    def _newton_bounds(self, guess: Guess) -> Array | None:
        """Return the bounds that Newton steps may hold, or ``None`` to leave the programme to IPOPT.

        Active sets are unreliable where they are degenerate: on constrained and singular arcs.
        """
        form = self.setup.form
        if guess.multipliers is None or guess.multipliers.masses.any() or form.smoothed or linear_controls(form).any():
            return None
        rows = len(self._variable_scales) - 1 + np.append(self._integral, self._terminal)
        return np.concatenate([self._controls.ravel(), self._nodes[0], rows])

    def _variables(self, guess: Guess) -> Array:
        mesh, values = self.setup.mesh, np.zeros(len(self._variable_scales))
        values[self._nodes[0]] = guess.states.coefficients[0, 0]
        values[self._owned] = self._coordinates.of(sampled(guess.states, self._times, self.setup.positive))
        if self._links:
            values[self._after] = guess.states(inside(mesh.nodes, np.zeros(1))[:, 0])[self._pulsed]
        points, slots = guess.controls.control_points(mesh.nodes).ravel(), self._controls.ravel()
        values[slots] = np.bincount(slots, points)[slots] / np.bincount(slots)[slots]
        values[self._breakpoints] = mesh.phases()[0][: len(self._breakpoints)]
        return values

    def _multipliers(self, guess: Guess) -> Array | None:
        if (known := guess.multipliers) is None:
            return None
        values = np.zeros(len(self._row_scales))
        # The costate of a logarithm is the costate times the state. That product is the smooth one to interpolate.
        nodes, logs = known.costates.nodes, self._coordinates.logs
        products = Curve.linear(nodes, known.costates(nodes) * guess.states(nodes))
        costates = np.where(logs, products(self._times), known.costates(self._times))
        values[self._defects] = costates * self.setup.scheme.costate_weights[:, None]
        values[self._integral], values[self._terminal] = known.integral, known.terminal
        if self._links:
            values[self._link_rows] = known.costates(inside(self.setup.mesh.nodes, np.zeros(1))[:, 0])[self._pulsed]
        times = self._check_times(self.setup.mesh)
        for row in self.setup.enforced if known.times.size else ():
            own = self._path_row == row
            edges = np.concatenate([[-np.inf], (times[own][1:] + times[own][:-1]) / 2, [np.inf]])
            values[self._path[own]] = known.mass_between(row, edges)
        return values

    def _check_times(self, mesh: Mesh) -> Array:
        scheme = self._intervals.scheme
        times = inside(mesh.nodes, scheme.fractions[scheme.checks])
        return np.broadcast_to(times[..., None], self._imposed.shape)[self._imposed]

    def _bounds(self, guess: Guess) -> tuple[Array, Array]:
        form, mesh = self.setup.form, self.setup.mesh
        lower, upper = np.full((2, len(self._variable_scales)), [[-np.inf], [np.inf]])
        lower[self._nodes[0]] = np.where(form.free_initial, form.states.lower, form.initial)
        upper[self._nodes[0]] = np.where(form.free_initial, form.states.upper, form.initial)
        low, high = form.control_bounds(mesh.middles)
        if guess.sharp:
            low, high = rest_beside_switches(form, mesh, guess.controls, low, high, self.setup.scales.controls)
        np.maximum.at(lower, self._controls, np.broadcast_to(low[:, None], self._controls.shape))
        np.minimum.at(upper, self._controls, np.broadcast_to(high[:, None], self._controls.shape))
        if mesh.moves:
            times, free = mesh.phases()[0], (mesh.kinds[mesh.kinds != Node.PLAIN] == Node.FREE) & (not guess.frozen)
            room = np.minimum(SWITCH_REACH * np.diff(times), SWITCH_RADIUS * times[-1])
            lower[self._breakpoints] = times - free * np.append(0, room)
            upper[self._breakpoints] = times + free * np.append(room, 0)
        return lower, upper

    def _row_bounds(self, relaxation: float) -> tuple[Array, Array]:
        form = self.setup.form
        lower, upper = np.zeros((2, len(self._row_scales)))
        lower[self._integral], upper[self._integral] = integral_bounds(form)
        lower[self._terminal], upper[self._terminal] = limits(form.terminal.rows)
        low, high = limits(form.path)
        margins = np.minimum(self.setup.margins, (high - low) / 2)
        low, high = low + margins, high - margins
        lower[self._path], upper[self._path] = low[self._path_row], high[self._path_row]
        give = relaxation * self._row_scales * (lower < upper)
        ties_slack = np.array([row.defines_slack for row in form.path], dtype=bool)[self._path_row]  # which has room
        give[self._path] = relaxation * self._row_scales[self._path] * ~ties_slack
        return lower - give, upper + give

    def _complementary(self, outcome: Outcome) -> tuple[Array, Array]:
        """Return the variables and multipliers with complementarity made exact.

        An interior-point answer stops just short of its active bounds, and prices the inactive ones a little.
        """
        bounds, row_bounds = outcome.bounds, outcome.row_bounds
        cost, forces = self._row_scales[0], outcome.bound_multipliers
        nearest = np.where(forces > 0, bounds[1], bounds[0])
        distance = np.abs(outcome.variables - nearest) / self._variable_scales
        reach = ACTIVE_DISTANCE * np.abs(forces) * self._variable_scales / cost
        values = np.clip(np.where(distance < reach.clip(0, SNAP_DISTANCE), nearest, outcome.variables), *bounds)
        room = -excess(self._nlp.functions.values(outcome.scaled) * self._row_scales, *row_bounds) / self._row_scales
        inactive = room > np.maximum(np.abs(outcome.multipliers) * self._row_scales / cost, INACTIVE_ROOM)
        inactive[: 1 + self._defects.size] = False
        multipliers = np.where(inactive, 0, outcome.multipliers)
        if multipliers[(row_bounds[0] < row_bounds[1]) & (np.arange(len(room)) > self._defects.size)].any():
            held, fixed = np.zeros(len(values), dtype=bool), bounds[0] == bounds[1]
            held[self._controls], fixed[self._breakpoints] = (distance < HELD_DISTANCE)[self._controls], False
            functions = self._nlp.functions
            multipliers, felt = least_multipliers(functions, outcome, multipliers, row_bounds, held & ~fixed, fixed)
            values[felt] = nearest[felt]
        first = self._nodes[0, self.setup.form.free_initial]
        if self._breaches_terminal_rows(outcome, values[first] - outcome.variables[first], multipliers, room):
            values[first] = outcome.variables[first]  # it is a row that holds them, however near their bounds
        return values, multipliers

    def _breaches_terminal_rows(self, outcome: Outcome, moves: Array, multipliers: Array, room: Array) -> bool:
        """Tell whether moving the free initial values, which are constant states, would breach an active row."""
        if not moves.any() or not multipliers[self._terminal].any():
            return False
        last = outcome.variables[self._nodes[-1]]
        moved = last.copy()
        moved[self.setup.form.free_initial] += moves
        before, after = (self._ends[0].evaluate(point[None])[0, 1:] for point in (last, moved))
        self._ends[0].evaluate(last[None])
        pressed = np.sign(multipliers[self._terminal]) * (after - before) / self._row_scales[self._terminal]
        return bool((pressed > np.abs(room[self._terminal]) + tuning.NOISE_SHARE).any())

    def _read(self, outcome: Outcome) -> Iterate:
        form, scheme, mesh = self.setup.form, self._intervals.scheme, self.setup.mesh
        values, multipliers = self._complementary(outcome)
        gains = np.zeros(mesh.size + 1)
        if mesh.moves:
            times, earliest, latest = (item[self._breakpoints] for item in (values, *outcome.bounds))
            stopped = np.minimum(times - earliest, latest - times) < HELD_DISTANCE * times[-1]
            span = np.maximum(latest - earliest, np.diff(times, prepend=0)) * (earliest < latest)
            gains[mesh.kinds != Node.PLAIN] = stopped * outcome.bound_multipliers[self._breakpoints] * span
            mesh = mesh.moved(times)

        objective = self._nlp.functions.values(outcome.scaled)[0] * self._row_scales[0]
        added = [term.evaluate(outcome.variables[term.variables]).sum() for term in self._regularisation]
        self._nlp.functions.jacobians(outcome.scaled)
        states, costates = scheme.sampled(np.append(outcome.multipliers, 0)[self._intervals.rows])
        states[..., form.free_initial] += (values - outcome.variables)[self._nodes[0, form.free_initial]]
        times, when = np.unique(self._check_times(mesh), return_inverse=True)
        masses, by_interval = np.zeros((len(times), len(form.path))), np.zeros((mesh.size, len(form.path)))
        np.add.at(masses, (when, self._path_row), multipliers[self._path])
        np.add.at(by_interval, (np.nonzero(self._imposed)[0], self._path_row), np.abs(multipliers[self._path]))
        costate_curve = Curve.through(mesh.nodes, scheme.samples, costates)
        return Iterate(
            Curve.through(mesh.nodes, scheme.samples, states),
            Curve.bernstein(mesh.nodes, values[self._controls]),
            multipliers=Multipliers(
                costate_curve, multipliers[self._integral], multipliers[self._terminal], times, masses
            ),
            setup=self.setup,
            mesh=replace(mesh, stepped=None),
            objective=float(objective - sum(added)),
            proximal_cost=float(added[0]),
            integrated=Curve.bernstein(mesh.nodes, outcome.variables[self._controls]),
            totals=scheme.totals(),
            switch_gains=gains,
            path_multipliers=by_interval,
            outcome=outcome,
        )
