"""Find the disease-free state that an epidemiologist means, and check it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np

from ocp.analysis import growth
from ocp.analysis.field import Field, downstream
from ocp.analysis.settling import growth_rate, kept_totals, polish, settle, solve_balanced
from ocp.analysis.susceptible import everyone_susceptible, passages
from ocp.errors import ModelError
from ocp.modeling import checks
from ocp.modeling.spec import Expression
from ocp.numerics.arrays import Array, finite
from ocp.numerics.batch import Batch, column

Given = Mapping[str, Expression] | None

GIVE_IT = "If you know the state to use, pass it as disease_free={...}."

_FOUNDERS = 1e-6  # of the largest initial value: those who are added to a population that began extinct
_GIVEN_DIGITS = 1e-2  # relative: a given state that is this near an equilibrium stands for it
_SMALL_CLASS = 1e-3  # of the largest: the least by which a given value is measured


@dataclass(frozen=True, eq=False)
class DiseaseFree:
    """The state, and how it was pinned down.

    Attributes
    ----------
    state : array
        The states that only count are as at the `start`; see `with_counters`.
    start : array
        Where the search began.
    field : Field
        The model's own.
    held : list of array
        The populations that were kept from growing.
    at_rest : bool
        False for a state that the user gave and that is no equilibrium. It then depends on `start` alone.
    absent : tuple of int
        The states that die out and are nobody's class, and so were left out of the `start`.
    """

    state: Array
    start: Array
    field: Field
    held: list[Array]
    given: Given = None
    at_rest: bool = True
    absent: tuple[int, ...] = ()

    @property
    def steady(self) -> Field:
        """The field in which the state is at rest: without infection, and with the `held` populations constant."""
        return growth.holding(self.field.without_infection(), self.held)

    @cached_property
    def totals(self) -> Array:
        """Weights, on the uninfected states, of the totals that keep their value at the `start`."""
        free = self.field.uninfected
        return kept_totals(self.steady(self.state)[1][np.ix_(free, free)]) if self.at_rest else np.eye(len(free))

    @cached_property
    def start_expression(self) -> ca.SX:
        """The `start` as a function of the parameters."""
        if self.given is not None:
            return _given_start(self.field, self.given)
        form = self.field.form
        initial = [form.initial_from.get(index, value) for index, value in enumerate(form.initial.tolist())]
        return column(everyone_susceptible(self.field, initial, self.absent))

    def with_counters(self) -> Array:
        """Return the state with those that only count filled in; NaN if they grow for ever."""
        return self.field.without_infection().with_counters(self.state, self.start) if self.at_rest else self.state

    def gradient(self, slopes: Array) -> Array:
        """Return how a number moves with each parameter through the state, given its `slopes` in the states.

        By the implicit function theorem, ``J dx = -df/dp``, while each total moves as it does at the start.
        """
        steady, form, free = self.steady, self.field.form, self.field.uninfected.tolist()
        if not self.at_rest:
            followed = ca.dot(ca.DM(slopes[free]), self.start_expression[free, 0])
            return self.field.evaluate(ca.gradient(followed, form.p), self.state)
        jacobian = steady(self.state)[1][np.ix_(free, free)]
        matrix = np.vstack([jacobian, self.totals])
        weights = slopes[free] @ solve_balanced(matrix, np.eye(len(matrix)))
        # The totals can themselves depend on parameters, which matters if the state moved from its start.
        travelled = np.zeros(form.nx)
        travelled[free] = solve_balanced(jacobian, (self.start - self.state)[free])
        kept = self.start_expression - ca.jtimes(steady.rates, form.x, column(travelled.tolist()))
        followed = ca.dot(ca.DM(weights[len(free) :] @ self.totals), kept[free, 0])
        followed -= ca.dot(ca.DM(weights[: len(free)]), steady.rates[free, 0])
        return self.field.evaluate(ca.gradient(followed, form.p), self.state)


def find(field: Field, given: Given = None) -> DiseaseFree:
    """Return the disease-free state once it is checked, or refuse with the reason why there is none."""
    start = start_of(field, given)
    _refuse_inflow(field, start)
    found = locate(field, given, start)
    if found.state is not start:
        _refuse_inflow(field, found.state)
    if negative := field.negative(found.state):
        value = found.state[field.form.states.index[negative[0]]]
        raise ModelError(
            f"There is no disease-free state, so R0 is not defined: without infection, {negative[0]!r} would be "
            f"{value:.4g}, which is negative. Check the signs in its equation."
        )
    return found


def locate(field: Field, given: Given = None, start: Array | None = None) -> DiseaseFree:
    """Return the state at which the uninfected are at rest, whether or not it makes sense."""
    start = start_of(field, given) if start is None else start
    if given is not None:
        return _near(field, start, given)
    found = from_start(field, start)
    has_died = (start != 0) & (found.state == 0)
    died = np.flatnonzero(has_died & ~passages(field).joined_to(found.state != 0)).tolist() if has_died.any() else []
    if not died:
        return found
    # While it lasted, such a state may have moved people for good, as a scare does.
    return replace(from_start(field, start_of(field, None, tuple(died))), absent=tuple(died))


def start_of(field: Field, given: Given, absent: tuple[int, ...] = ()) -> Array:
    """Return where the search begins."""
    if given is None:
        return np.array(everyone_susceptible(field, field.form.initial.tolist(), absent))
    form = field.form
    batch = field.built("given start", lambda: Batch([form.t], form.p, [_given_start(field, given)]))
    return batch(np.zeros((1, 1)), form.values)[0][0]


def _given_start(field: Field, given: Mapping[str, Expression]) -> ca.SX:
    model, start = field.model.spec, ca.SX.zeros(len(field.names))
    for key, value in given.items():
        name = checks.name_of(key, model, model.states, "state")
        what = f"The disease-free value of {name!r}"
        start[field.names.index(name)] = value = model.expand(checks.expression(value, model, what))
        checks.depends_only_on(value, model, model.parameters, what, "only parameters may set it")
        if name in model.infected and not value.is_zero():
            raise ModelError(f"{what} must be 0, since it is marked as infected.")
    return start


def from_start(field: Field, start: Array) -> DiseaseFree:
    """Follow the uninfected until they settle. A population that has no size to settle at keeps the one that it has."""
    healthy = field.without_infection()
    populations = growth.populations(healthy, start)
    held = [members for members, by_head in populations if by_head]
    state = _populated(growth.holding(healthy, held), start)
    if state is None:
        growing = [group for group, by_head in populations if not by_head and growth.is_growing(healthy, start, group)]
        held = held + growing
        state = _populated(growth.holding(healthy, held), start) if growing else None
    if state is None:
        raise ModelError(
            f"No disease-free state was found: without infection, the population of {field.model.name!r} "
            f"dies out or never settles. {GIVE_IT}"
        )
    return DiseaseFree(state, start, field, held)


def _populated(steady: Field, start: Array) -> Array | None:
    """Return the state that the uninfected settle at, rather than an extinct one that a few founders would leave."""
    free = steady.uninfected
    state = settle(steady, start, free)
    if state is None or not free.size:
        return state
    empty = free[state[free] == 0]
    if empty.size and growth_rate(jacobian := finite(steady(state)[1][np.ix_(empty, empty)])):
        values, vectors = np.linalg.eig(jacobian)
        state = state.copy()
        state[empty] = _FOUNDERS * steady.typical.max() * np.abs(vectors[:, values.real.argmax()])
        state = settle(steady, state, free)
    if state is None or not (state[free].any() or steady.with_counters(state, start).any()):
        return None
    return state


def _near(field: Field, start: Array, given: Given) -> DiseaseFree:
    """Return the equilibrium that a state is, to the few digits with which users give it; or else that state."""
    healthy = field.without_infection()
    held = [members for members, by_head in growth.populations(healthy, start) if by_head]
    state = polish(growth.holding(healthy, held), start, field.uninfected, scale := given_scale(start))
    if state is not None and (np.abs(state - start) <= _GIVEN_DIGITS * scale).all():
        return DiseaseFree(state, start, field, held, given)
    return DiseaseFree(start, start, field, [], given, at_rest=False)


def given_scale(state: Array) -> Array:
    """Return what each value of a given state is measured by."""
    return np.maximum(np.abs(state), _SMALL_CLASS * np.abs(state).max() or 1.0)


def _refuse_inflow(field: Field, state: Array) -> None:
    """Refuse infected classes that are fed from outside, or by a class that carries the infection unmarked."""
    healthy = field.without_infection()
    if healthy.built("never fed", lambda: healthy.rates[field.infected.tolist()].is_zero()):
        return
    inflow, jacobian = (item[field.infected] for item in healthy(state))
    if not (inflow.any() or jacobian.any()):
        return
    inflow, jacobian = finite(inflow), finite(jacobian)
    if inflow.any():
        worst = np.abs(inflow).argmax()
        feeding = np.flatnonzero((jacobian[worst] > 0) & ~passages(field).at_risk)
        suspect = repr(field.names[feeding[0]]) if feeding.size else "a reservoir or another state"
        raise ModelError(
            "There is no disease-free state, so R0 is not defined: the infected class "
            f"{field.names[field.infected[worst]]!r} is fed from outside, as by infected immigrants, at the rate "
            f"{abs(inflow[worst]):.4g}. If {suspect} feeds it and carries the infection, mark that state as "
            "infected too."
        )
    refuse_unmarked(field.names, field.infected, finite(field(state)[1]))


def refuse_unmarked(names: list[str], infected: Array, jacobian: Array) -> None:
    """Name the other classes that the infected feed and are fed by, from the Jacobian in the absence of infection."""
    feeding = np.setdiff1d(np.flatnonzero((jacobian[infected] > 0).any(axis=0)), infected)
    if feeding.size and (fed := feeding[downstream(jacobian.T > 0, infected)[feeding]]).size:
        raise ModelError(
            f"The infection comes back, by transmission or relapse, through {', '.join(repr(names[i]) for i in fed)}, "
            "which is not marked as infected: add it to mark_infected."
        )
