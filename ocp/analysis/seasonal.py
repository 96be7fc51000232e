"""R0 of a model whose rates repeat, from the monodromy matrix (Wang and Zhao 2008).

R0 is the factor by which new infections must be divided for a small outbreak to neither grow nor shrink over a period.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import partial
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from ocp.analysis import growth
from ocp.analysis.disease_free import Given
from ocp.analysis.field import Controls, Field
from ocp.analysis.linearisation import Linearisation, NewInfections
from ocp.canonical.form import Canonical
from ocp.canonical.lowering import to_canonical
from ocp.errors import ModelError
from ocp.modeling.model import Model
from ocp.modeling.problem import Problem
from ocp.numerics.arrays import Array, inside, nearest, paired, subdivide
from ocp.numerics.batch import Batch, column, dense
from ocp.numerics.curves import Curve, gauss_rule
from ocp.numerics.graphs import walk
from ocp.numerics.integrator import IntegrationError, Integrator

_FIRST_CELLS, _MOST_CELLS = 64, 40_000
_TOL = 1e-8  # on R0, between two grids
_STEP = 1e-4  # relative, in central differences
_CORNER = 1e-2  # a larger relative difference between the slopes on the two sides
_MOST_CYCLES = 400  # of the shortest term, in a common period: a week and a year share 365
# The weights on two Gauss points of the fourth-order commutator-free Magnus method (Blanes and Moan 2006).
_MAGNUS = 0.25 + np.array([[1, -1], [-1, 1]]) * math.sqrt(3) / 6


def find_period(model: Model) -> float | None:
    """Return the common period of the sines, cosines and remainders of time, if the equations repeat with it."""
    form = to_canonical(Problem(model, 1.0), all_parameters=True)
    rates, periods = ca.substitute(form.rates, form.p, column(form.values.tolist())), []
    for node in walk(rates):
        if node.op() in (ca.OP_SIN, ca.OP_COS, ca.OP_FMOD, ca.OP_REMAINDER, ca.OP_FLOOR):
            cycle = {ca.OP_SIN: 2 * math.pi, ca.OP_COS: 2 * math.pi, ca.OP_FLOOR: 1}.get(node.op()) or node.dep(1)
            speed = ca.gradient(node.dep(0), form.t) / cycle
            if speed.is_constant() and not speed.is_zero():
                periods.append(1 / abs(float(speed)))
    if not periods or ca.depends_on(rates, form.w):
        return None
    longest = max(periods)
    ratios = [Fraction(longest / period).limit_denominator(_MOST_CYCLES) for period in periods]
    common = longest * math.lcm(*(ratio.denominator for ratio in ratios))
    return common if common <= _MOST_CYCLES * longest and _repeats(form, common) else None


def _repeats(form: Canonical, period: float) -> bool:
    """Tell whether the equations' own dependence on time repeats, over the first period and over much later ones."""
    random = np.random.default_rng(0)
    times = period * random.uniform(size=200)
    states = np.abs(form.initial).max() * random.uniform(0.2, 1, form.nx)
    first = form.points(times, states, np.clip(form.baseline + 0.1, form.controls.lower, form.controls.upper))
    later = first.copy()
    delays, pieces = period * random.integers(1, 20, len(times)), later[:, form.layout.inputs]
    later[:, form.layout.time] += delays
    pieces[:, 0::2] -= pieces[:, 1::2] * delays[:, None]  # inputs keep the values that they had
    now, then = form.evaluate("rates", lambda: [form.rates], np.stack([first, later]))[0]
    return bool((np.abs(now - then) <= 1e-7 * np.abs(now).max(axis=0)).all())


class Seasonal(Linearisation):
    """A linearisation about the disease-free cycle. The model at its mean rates gives the start for each search."""

    def __init__(
        self, model: Model, controls: Controls, disease_free: Given, new_infections: NewInfections, period: float | None
    ) -> None:
        self._arguments = controls, disease_free, new_infections, period
        super().__init__(Field(model, controls, period or find_period(model)), disease_free, new_infections)

    def with_values(self, values: Mapping[str, Any]) -> Seasonal:
        """Return this for other values, of controls too."""
        model, (controls, disease_free, new_infections, period) = self.field.model, self._arguments
        acting = {name: value for name, value in values.items() if model.spec.elements(name)[0] in model.spec.controls}
        rest = {name: value for name, value in values.items() if name not in acting}
        return Seasonal(model.with_values(**rest), {**(controls or {}), **acting}, disease_free, new_infections, period)

    def evaluate(self) -> None:
        """Work out R0 on finer and finer grids, until two agree."""
        super().evaluate()
        field, form, infected = self.field, self.field.form, self.field.infected.tolist()
        period, new = form.horizon[1], self.incidence[infected]
        if not _repeats(form, period):
            self.warnings.append(f"The equations do not repeat after {period:g}. R0 is for the first period, repeated.")
        matrices = [ca.jacobian(item, form.x[infected]).T for item in (new, new - form.rates[infected])]
        batch = Batch([form.point], form.p, [dense(item) for item in matrices])
        nodes = np.union1d(np.linspace(0, period, _FIRST_CELLS + 1), form.phases.breakpoints)
        cycle, before = self._cycle(subdivide(nodes, 8)), None
        guesses = {block.tobytes(): number for block, number in self.strains}
        while before is None or any(abs(n - before.get(key, math.inf)) > _TOL * n for key, n in guesses.items()):
            if len(nodes) > _MOST_CELLS:
                raise ModelError("R0 could not be worked out: the rates change too quickly within a period.")
            nodes = subdivide(nodes, 2)
            times, widths = inside(nodes, gauss_rule(2)[0]), np.diff(nodes)
            values = batch(form.points(times, cycle(times), field.controls), form.values)
            gains, losses = (item.reshape(*times.shape, len(infected), -1) for item in values)
            self.strains = []
            for block in self.blocks(*(np.abs(item).max(axis=(0, 1)) for item in (gains, losses))):
                own, guess = (..., block[:, None], block), guesses.get(block.tobytes()) or 1.0
                self.strains.append((block, _threshold(gains[own], losses[own], widths, guess)))
            before, guesses = guesses, {block.tobytes(): number for block, number in self.strains}
        self.r0 = max(guesses.values(), default=0.0)
        self.F, self.V = (np.einsum("c,cgij->ij", widths / (2 * period), item) for item in (gains, losses))

    def _pulses(self) -> list[tuple[float, Callable[[Array], Array]]]:
        """Return each pulse that repeats, as its time and a function from the state before it to the state after."""
        field, form = self.field, self.field.form
        found: list[tuple[float, Callable[[Array], Array]]] = []
        for jump in form.jumps if self._arguments[-1] else ():
            time, changes = field.evaluate(jump.time, self.state).item(), ca.SX.zeros(form.nx)
            changes[jump.states] = jump.changes
            if not 0 <= time <= form.horizon[1] or not changes[field.infected.tolist()].is_zero():
                reason = "moves infected people" if 0 <= time <= form.horizon[1] else "lies outside the first period"
                raise ModelError(f"R0 over a period is not worked out here: the pulse at t = {time:g} {reason}.")
            batch = Batch([form.x], form.p, [dense(form.x + field.fixed(changes))])
            found.append((time, partial(_after, batch, form.values)))
        return found

    def _cycle(self, nodes: Array) -> Curve:
        """Return the uninfected population over a period, by Newton's method on its return to where it began."""
        field, form, free, pulses = self.field, self.field.form, self.field.uninfected, self._pulses()
        rates = ca.SX.zeros(form.nx)
        rates[free.tolist()] = growth.held(field.controlled(form.rates), form.x, self.free.held)[free.tolist(), 0]
        rates = field.uninfected_part(rates)
        if not (self.free.at_rest and (pulses or ca.depends_on(rates, ca.vertcat(form.t, form.w)))):
            return Curve.steps(nodes[[0, -1]], self.state[None])
        integrator = Integrator(form.t, form.x, form.w, form.p, rates)
        inputs = Curve.steps(nodes, form.input_pieces((nodes[1:] + nodes[:-1]) / 2))
        scale = np.maximum(np.abs(self.state), 1e-3 * np.abs(self.state).max())
        places = nearest(nodes, np.array([time for time, _ in pulses])).tolist()

        def after_pulses(state: Array, place: int) -> Array:
            for own, (_, apply) in zip(places, pulses, strict=True):
                state = apply(state) if own == place else state
            return state

        def path(state: Array) -> tuple[Array, Array]:
            """Return the states at both ends of each cell, and that with which the next period begins."""
            cells: list[Array] = []
            for first, last in pairwise(sorted({0, *places, len(nodes) - 1})):
                states = integrator(
                    after_pulses(state, first), inputs, nodes[first : last + 1], form.values, scale, 1e-11
                )
                cells, state = [*cells, paired(states)], states[-1]
            return np.concatenate(cells), after_pulses(state, len(nodes) - 1)

        try:
            state = path(self.state)[1]
            for _ in range(20):
                cells, end = path(state)
                gap = ((end - state) / scale)[free]
                if np.abs(gap).max() < _TOL:
                    return _through(form, rates, nodes, cells, inputs)
                moved = np.array([path(state + 1e-5 * scale * np.eye(form.nx)[index])[1] for index in free])
                slopes = ((moved - end) / scale)[:, free].T / 1e-5 - np.eye(len(free))
                matrix = np.vstack([slopes, self.free.totals * scale[free] / scale.max()])
                state[free] -= (
                    scale[free] * np.linalg.lstsq(matrix, np.append(gap, np.zeros(len(matrix) - len(gap))))[0]
                )
        except IntegrationError:
            pass
        raise ModelError("R0 is not defined: without infection, the population does not settle into a cycle.")

    def differenced_indices(self) -> dict[str, float]:
        """Return the normalised index of every parameter, by central differences."""
        indices = {}
        for name, value in zip(self.field.model.parameter_names, self.field.form.values.tolist(), strict=True):
            above, below = (self.with_values({name: value * (1 + step)}).r0 for step in (_STEP, -_STEP))
            if abs(above - 2 * self.r0 + below) > _CORNER * _STEP * max(self.r0, abs(above - below) / _STEP):
                raise ModelError(f"R0 has no derivative in {name!r} here: its slopes on the two sides differ.")
            indices[name] = round((above - below) / (2 * _STEP * self.r0), 7) + 0.0
        return indices


def _after(pulse: Batch, values: Array, state: Array) -> Array:
    return pulse(state[None], values)[0][0]


def _through(form: Canonical, rates: ca.SX, nodes: Array, cells: Array, inputs: Curve) -> Curve:
    """Interpolate the states at both ends of each cell, with their derivatives."""
    batch = Batch([form.x, form.t, form.w], form.p, [dense(rates)])
    slopes = batch(cells, paired(nodes[:, None]), paired(inputs(nodes)), form.values)[0]
    return Curve.hermite(nodes, cells, slopes)


def _threshold(gains: Array, losses: Array, widths: Array, guess: float) -> float:
    """Return the divisor of `gains` at which the monodromy matrix has a spectral radius of 1."""
    from scipy.linalg import expm
    from scipy.optimize import brentq

    def growth_at(logarithm: float) -> float:
        rates = gains / math.exp(logarithm) - losses
        steps = np.einsum("c,sg,cgij->csij", widths, _MAGNUS, rates).reshape(-1, *rates.shape[2:])
        shifts = np.linalg.eigvals(steps).real.max(axis=1)  # taken out, so that nothing overflows
        factors, total = expm(steps - shifts[:, None, None] * np.eye(steps.shape[1])), shifts.sum()
        while len(factors) > 1:
            pairs = len(factors) // 2 * 2
            factors = np.concatenate([factors[1:pairs:2] @ factors[:pairs:2], factors[pairs:]])
            sizes = np.abs(factors).max(axis=(1, 2), keepdims=True)
            factors, total = factors / sizes, total + np.log(sizes).sum()
        return float(total + np.log(np.abs(np.linalg.eigvals(factors[0])).max()))

    centre = math.log(guess)
    for reach in 1e-4 * 4.0 ** np.arange(10):
        if growth_at(centre - reach) > 0 > growth_at(centre + reach):
            return math.exp(brentq(growth_at, centre - reach, centre + reach, xtol=1e-13))
    return 0.0  # however many new infections there are, they lead to no others
