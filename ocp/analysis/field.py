"""A model at constant controls, as an autonomous vector field."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocp.canonical.form import Cache, Canonical
from ocp.canonical.lowering import lowered, to_canonical
from ocp.canonical.structure import typical_states
from ocp.errors import ModelError
from ocp.modeling import checks, groups
from ocp.modeling.given_policy import constant_controls
from ocp.modeling.model import Model
from ocp.modeling.problem import Problem
from ocp.modeling.transmission import Transmission, transmission
from ocp.numerics.arrays import Array
from ocp.numerics.batch import Batch, Pattern, column, dense

Controls = Mapping[str, float] | None

TRANSMISSION = " transmission"  # a factor on all new infections; no name of a user's starts with a space
AT_REST = 1e-10  # a derivative this small beside its terms is rounding error

_SAMPLED_DECADES = (2, 8)  # that the states span, in a test of which totals are conserved
_SEASONS = 24  # times at which a periodic model is averaged, which only gives its analysis a start


class TimeVaryingError(ModelError):
    """The equations depend on time."""


def as_model(model: Model | Problem) -> Model:
    """Return a model, or a problem's model."""
    if isinstance(model, Problem):
        return model.model
    if not isinstance(model, Model):
        raise ModelError(f"Expected an ocp.Model, not a {type(model).__name__}.")
    return model


def by_name(given: Any, argument: str, what: str) -> Any:
    """Return an optional argument if it is a dict."""
    if given is not None and not hasattr(given, "items"):
        raise ModelError(f"{argument} must be a dict of {what} by name, not a {type(given).__name__}.")
    return given


def infected_states(model: Model, found: Transmission) -> list[int]:
    """Return the positions of the infected states."""
    if not found.infected:
        raise ModelError(
            f"No state of {model.name!r} is marked as infected, and its equations do not show which are: "
            "call model.mark_infected(...)."
        )
    if found.unclear:
        raise ModelError(
            f"The equations do not show which of {', '.join(map(repr, found.infected[:8]))} are infected, since "
            f"{found.unclear[-1]!r} may only feed on the others: call model.mark_infected(...)."
        )
    return [index for index, name in enumerate(model.state_names) if name in found.infected]


def downstream(moves: Array, origins: Array) -> Array:
    """Return which states are among the `origins`, or can be reached from one."""
    found = np.zeros(len(moves), dtype=bool)
    found[origins] = True
    latest = found
    while (latest := moves[latest].any(axis=0) & ~found).any():
        found = found | latest
    return found


def strong_components(links: Array) -> list[Array]:
    """Return the sets of states that can all be reached from one another, in the order of their first."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(csr_array(links), connection="strong")[1]
    return [np.flatnonzero(labels == label) for label in dict.fromkeys(labels.tolist())]


def null_rows(matrix: Array, tolerance: float = 1e-10) -> Array:
    """Return, in reduced echelon form, the row vectors that `matrix` sends to zero from the left."""
    heights = np.abs(matrix).max(axis=1, initial=0)
    heights = np.where(heights > 0, heights, 1)
    balanced = matrix / heights[:, None]
    balanced = balanced / np.maximum(np.abs(balanced).max(axis=0, initial=0), 1e-300)
    vectors, strengths, _ = np.linalg.svd(balanced)
    rows, pivots = vectors[:, int((strengths > tolerance).sum()) :].T.copy(), []
    for index in range(len(rows)):
        pivots.append(pivot := int(np.abs(rows[index]).argmax()))
        rows[index] /= rows[index, pivot]
        rows -= np.outer(rows[:, pivot] * (np.arange(len(rows)) != index), rows[index])
    rows = np.where(np.abs(rows) > 1e-9, rows, 0) / heights
    return rows * heights[pivots, None]


def implied_equations(totals: Array) -> list[int]:
    """Choose for each conserved total a member of it alone, whose equation the others imply."""
    alone = (totals != 0).sum(axis=0) == 1
    return [int(np.argmax((row != 0) & alone)) for row in totals]


class _Compiled:
    """The rates of a field, with what has been built from them. Fields that differ in their values alone share it."""

    def __init__(self, form: Canonical, rates: ca.SX) -> None:
        self._form, self.rates, self.built = form, rates, Cache()

    @cached_property
    def values(self) -> Batch:
        return Batch([self._form.x], self._form.p, [dense(self.rates)])

    @cached_property
    def derivatives(self) -> tuple[Batch, Pattern]:
        jacobian = ca.jacobian(self.rates, self._form.x)
        return Batch([self._form.x], self._form.p, [dense(self.rates), jacobian]), Pattern(jacobian)


class Field:
    """The derivative of the states and its Jacobian, at many states at once.

    The controls that are named in `varied` become parameters of the form. So does `TRANSMISSION`, if it is named.

    Attributes
    ----------
    infected, active : array of int
        The infected states, and those that some derivative depends on. The rest only count, like cumulative cases.
    uninfected : array of int
        The other active states.
    depends : array of bool
        Whether each derivative (row) depends on each state (column).
    factor : casadi.SX
        What all new infections are multiplied by.
    """

    def __init__(
        self, model: Model | Problem, controls: Controls = None, period: float | None = None, varied: Sequence[str] = ()
    ) -> None:
        self.model, self.period = as_model(model), period
        form = to_canonical(Problem(self.model, period or 1.0), all_parameters=True)
        self.transmission = transmission(self.model.spec)
        self.names, self.infected = form.states.names, np.array(infected_states(self.model, self.transmission))
        self.controls = constant_controls(form.problem.model.spec, by_name(controls, "controls", "constant values"))
        self.factor = ca.SX.sym(TRANSMISSION) if TRANSMISSION in varied else ca.SX(1)
        self.form = self._with_varied(form, varied)
        self._varies_in_time = ca.depends_on(form.rates, ca.vertcat(form.t, form.w))
        self._compiled = _Compiled(self.form, self.fixed(self.form.rates))
        self.depends = np.zeros((form.nx, form.nx), dtype=bool)
        self.depends[ca.jacobian_sparsity(self.rates, form.x).get_triplet()] = True
        self.active = np.union1d(np.flatnonzero(self.depends.any(axis=0)), self.infected)
        self.uninfected = np.setdiff1d(self.active, self.infected)

    def _with_varied(self, form: Canonical, varied: Sequence[str]) -> Canonical:
        parameters, values, rates = form.parameters, form.values, ca.SX(form.rates)
        for name in dict.fromkeys(element for group in varied for element in self.model.spec.elements(group)):
            if (index := form.controls.index.get(name)) is not None:
                bounds = form.controls.lower[index], form.controls.upper[index]
                parameters = parameters.extended([name], form.u[index], *bounds)
                values = np.append(values, self.controls[index])
        if TRANSMISSION in varied:
            parameters, values = parameters.extended([TRANSMISSION], self.factor), np.append(values, 1)
            for flow in (flow for flow in self.transmission.flows if flow.is_infection):
                added = (self.factor - 1) * lowered(form, flow.rate)
                rates[form.states.index[str(flow.target)]] += added
                if flow.source is not None:
                    rates[form.states.index[flow.source]] -= added
        return replace(form, parameters=parameters, values=values, rates=rates)

    @property
    def rates(self) -> ca.SX:
        """The derivatives, in the states and parameters alone."""
        return self._compiled.rates

    @property
    def built(self) -> Cache:
        """Keeps what is built from the rates, for fields at other values too."""
        return self._compiled.built

    def with_rates(self, key: Hashable, build: Callable[[], ca.SX]) -> Field:
        """Return a field of the same states with other derivatives, which are built once for each `key`."""
        twin = copy.copy(self)
        twin._compiled = self.built(key, lambda: _Compiled(self.form, build()))  # noqa: SLF001
        return twin

    def without_infection(self) -> Field:
        """Return the field with every infected state put at 0. For a large model, that is far cheaper."""
        return self.with_rates("without infection", lambda: self.uninfected_part(self.rates))

    def uninfected_part(self, expressions: ca.SX) -> ca.SX:
        """Put every infected state at 0."""
        return dense(ca.substitute(expressions, self.form.x[self.infected.tolist()], ca.SX.zeros(len(self.infected))))

    def with_values(self, values: Mapping[str, Any]) -> Field:
        """Return this field for other values of parameters, varied controls or initial states. Its `model` stays."""
        form, spec = self.form, self.model.spec
        numbers, initial = form.values.copy(), {}
        for name, value in groups.by_element(spec, values).items():
            if name in form.parameters.index:
                index, what = form.parameters.index[name], f"The value of {name!r}"
                lower, upper = form.parameters.lower[index], form.parameters.upper[index]
                numbers[index] = checks.within(checks.number(value, what), lower, upper, what)
            else:
                index = form.states.index[checks.name_of(name, spec, spec.states, "parameter or state")]
                initial[index] = checks.number(value, f"The initial value of {name!r}")
        twin = self.with_numbers(numbers, initial)
        start, lower, upper = twin.form.initial, form.states.lower, form.states.upper
        for index in np.flatnonzero(~((lower <= start) & (start <= upper))).tolist():
            checks.within(start[index], lower[index], upper[index], f"The initial value of {self.names[index]!r}")
        return twin

    def value(self, name: str) -> float | None:
        """Return the value of a parameter, a control or an initial state; for a vector, if its elements share one."""
        form = self.form
        kinds = (form.parameters, form.values), (form.controls, self.controls), (form.states, form.initial)
        elements = self.model.spec.elements(name)
        index, values = next((kind.index, values) for kind, values in kinds if elements[0] in kind.index)
        own = {float(values[index[element]]) for element in elements}
        return own.pop() if len(own) == 1 else None

    def with_numbers(self, values: Array, given: Mapping[int, float] | None = None) -> Field:
        """Return this field at other parameter `values`, and with the initial values that are `given` by position."""
        form, given, twin = self.form, given or {}, copy.copy(self)
        initial, stated = (
            form.initial.copy(),
            {key: item for key, item in form.initial_from.items() if key not in given},
        )
        if stated:
            batch = self.built(("initial", *stated), lambda: Batch([form.t], form.p, [column([*stated.values()])]))
            initial[list(stated)] = batch(np.zeros((1, 1)), values)[0][0]
        initial[list(given)] = list(given.values())
        twin.form = form.with_numbers(values=values, initial=initial, initial_from=stated)
        vars(twin).pop("typical", None)
        if self._varies_in_time:
            twin.fixed(form.rates)
        return twin

    @cached_property
    def typical(self) -> Array:
        """A size for each state."""
        return np.abs(typical_states(self.form))

    def controlled(self, expressions: ca.SX) -> ca.SX:
        """Put in the controls that are not varied."""
        form = self.form
        held = [index for index, name in enumerate(form.controls.names) if name not in form.parameters.index]
        return dense(ca.substitute(expressions, form.u[held, 0], column(self.controls[held].tolist())))

    def fixed(self, expressions: ca.SX) -> ca.SX:
        """Put in the controls. What depends on time is averaged over the period, or refused if there is none."""
        form, expressions = self.form, self.controlled(expressions)
        clock = ca.vertcat(form.t, form.w)
        if not ca.depends_on(expressions, clock):
            return expressions
        if self.period:
            times = (np.arange(_SEASONS) + 0.5) * self.period / _SEASONS
            moments = np.column_stack([times, form.input_pieces(times)]).tolist()
            return sum(ca.substitute(expressions, clock, column(moment)) for moment in moments) / _SEASONS
        numeric = ca.substitute(expressions, form.p, column(form.values.tolist()))  # a zero amplitude drops out
        for name, value in zip(self.names, numeric.nonzeros(), strict=False):
            if ca.depends_on(value, clock):
                raise TimeVaryingError(
                    f"The equation of {name!r} is time-varying, so there are no equilibria, and R0 is defined only "
                    "if it repeats: then pass period= to ocp.r0. Otherwise analyse model.frozen(time), or "
                    "use ocp.effective_r along a solution."
                )
        return ca.substitute(expressions, clock, ca.SX.zeros(clock.numel()))

    def __call__(self, states: Array) -> tuple[Array, Array]:
        """Return the derivatives and the Jacobians at rows of states, or at one state."""
        batch, pattern = self._compiled.derivatives
        rates, nonzeros = batch(states[None], self.form.values)
        return rates[0], pattern.dense(nonzeros[0])

    def rates_at(self, states: Array, values: Array | None = None) -> Array:
        """Return the derivatives alone at rows of states or at one, for the field's own or any parameter `values`."""
        return self._compiled.values(states[None], self.form.values if values is None else values)[0][0]

    def evaluate(self, expressions: ca.SX, state: Array) -> Array:
        """Return a column of expressions in the states and parameters, at one state."""
        return Batch([self.form.x], self.form.p, [dense(expressions)])(state[None], self.form.values)[0][0]

    def resting(self, states: Array) -> Array:
        """Tell for each derivative whether it vanishes beside the terms that make it up, however small those are."""
        rates, jacobians = self(states)
        with np.errstate(invalid="ignore"):
            terms = np.abs(jacobians * states[..., None, :])
            return np.abs(rates) <= AT_REST * np.where(np.isnan(terms), 0, terms).sum(axis=-1)

    def at_rest(self, states: Array, among: Array) -> Array:
        """Tell whether the derivatives `among` all vanish."""
        return np.asarray(self.resting(states)[..., among].all(axis=-1))

    def present(self, state: Array, among: Array, values: Array | None = None) -> Array:
        """Return those `among` that are not 0, or that come to be fed. The others stay at exactly 0."""
        shares = self.built("shares", lambda: np.random.default_rng(0).uniform(0.2, 1, len(state)))
        found = state != 0
        while not found[among].all():
            fed = (self.rates_at(found * shares * self.typical, values) != 0) & ~found
            if not fed[among].any():
                break
            found[among] |= fed[among]
        return among[found[among]]

    def conserved(self, among: Array) -> Array:
        """Return the weights, over the states `among`, of the totals that never change while the others are absent."""
        form, random = self.form, np.random.default_rng(0)
        # States of very different sizes let a slow term show beside a fast one.
        depths = random.choice(_SAMPLED_DECADES, (2 * len(among) + 20, 1))
        states = np.zeros((len(depths), form.nx))
        states[:, among] = self.typical.mean() * 10 ** (-depths * random.uniform(size=(len(depths), len(among))))
        rates = self.rates_at(np.clip(states, form.states.lower, form.states.upper))[:, among]
        return null_rows(rates[np.isfinite(rates).all(axis=1)].T)

    def with_counters(self, state: Array, start: Array) -> Array:
        """Fill in the states that only count: from the totals at `start`, or NaN if they grow for ever."""
        state, everything = state.copy(), np.arange(len(state))
        passive = np.setdiff1d(everything, self.active)
        state[passive] = start[passive]
        if passive.size and not np.array_equal(state, start):
            totals = self.conserved(everything)
            state[passive] += np.linalg.lstsq(totals[:, passive], totals @ (start - state))[0]
            state[passive] *= np.abs(state[passive]) > AT_REST * np.abs(start).max()
        if passive.size:
            state[passive] = np.where(self.resting(state)[passive], state[passive], np.nan)
        return state

    def negative(self, state: Array) -> list[str]:
        """Return the compartments that are below 0. An unbounded state counts as one if people move through it."""
        below = [self.names[index] for index in np.flatnonzero(state < 0)]
        moves = [flow for flow in self.transmission.flows if flow.source and flow.target] if below else []
        populated = {name for flow in moves for name in (flow.source, flow.target)}
        return [name for name in below if name in populated or self.model.spec.states[name].lower >= 0]
