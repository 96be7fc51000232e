"""Search for equilibria by Newton's method from many starts, and keep those that stand up to a check.

The infected classes are solved per head, ``f_i / x_i = 0``, which steers clear of the disease-free state. Each
conserved total takes the place of one equation.
"""

from __future__ import annotations

from contextlib import suppress
from itertools import pairwise

import numpy as np

from ocp.analysis import disease_free
from ocp.analysis.centre_manifold import onset
from ocp.analysis.continuation import Branch, BranchLostError, Point
from ocp.analysis.field import AT_REST, TRANSMISSION, Field, implied_equations
from ocp.analysis.linearisation import Linearisation
from ocp.errors import ModelError
from ocp.numerics.arrays import Array, finite

NEWTON_STEPS = 70
LEAST_STARTS, MOST_STARTS, WORK = 24, 240, 2e6  # the starts are the work over the cube of the number of states
DECADES = 5.0, 1.5  # below their reference, down to which the infected and the other states are drawn
LARGEST_FACTOR = 10  # by which one step may change a state
FLOOR = 1e-9  # of its typical size: the least by which a state is measured
SETTLED = 1e-6  # relative: the last step of an infected state
VANISHED, UNBOUNDED = 1e-25, 1e15  # of its typical size: a state that is on its way to 0, or to infinity
SAME_STATE = 1e-5  # relative
MOST_BRANCHES = 8  # strains that are followed alone, largest number first
BEYOND = 3  # a branch is followed until transmission is so many times its stated and its critical value


def is_same(state: Array, other: Array) -> bool:
    """Tell whether two equilibria are one."""
    return bool(np.allclose(state, other, rtol=SAME_STATE, atol=0))


def _solve_all(matrices: Array, right: Array) -> Array:
    """Solve a stack of linear systems, of which some may be singular."""
    try:
        return np.nan_to_num(np.linalg.solve(matrices, right[..., None])[..., 0])
    except np.linalg.LinAlgError:
        return np.nan_to_num((np.linalg.pinv(matrices) @ right[..., None])[..., 0])


class Search:
    """A search on the active states of a field that varies `TRANSMISSION`.

    Attributes
    ----------
    totals : array
        The weights, on the active states, of the totals that keep their initial value.
    disease_free : array or None
        The state that R0 is taken at, if that is an equilibrium.
    """

    def __init__(self, field: Field) -> None:
        self.field, self.totals = field, field.conserved(field.active)
        self._wanted = self.totals @ field.form.initial[field.active]
        self._count = int(np.clip(WORK / len(field.active) ** 3, LEAST_STARTS, MOST_STARTS))
        self.disease_free: Array | None = None
        self._linearisation: Linearisation | None = None
        self._has_births = False
        with suppress(ModelError):  # there may be equilibria where R0 is not defined
            found = disease_free.find(field)
            if field.without_infection().at_rest(found.state, field.uninfected):
                self.disease_free = found.with_counters()
                self._linearisation = Linearisation(field, None, None)

    def r0_with_births(self) -> float:
        """Return R0 if the search has seen endemic states branch off the disease-free one, and else 0."""
        return self._linearisation.r0 if self._linearisation and self._has_births else 0.0

    def candidates(self) -> Array:
        """Return checked equilibria, a row each, with repeats."""
        found = self._solved(np.vstack([self._drawn_starts(), *self._starts_on_branches()]))
        return np.vstack([found, self._solved(self._mixed_starts(found))])

    def _drawn_starts(self) -> Array:
        field, count, random = self.field, self._count, np.random.default_rng(0)
        references = [field.typical, np.full(len(field.names), np.abs(field.form.initial).sum() or 1.0)]
        if self.disease_free is not None and (resting := np.nan_to_num(self.disease_free)).any():
            references += [np.where(resting > 0, resting, size) for size in (resting.max(), resting[resting > 0].min())]
        is_infected = np.isin(np.arange(len(field.names)), field.infected)
        depth = np.where(is_infected, *DECADES) * random.uniform(0.1, 1, (count, 1))
        shares = 10 ** (-depth * random.uniform(0.5, 1, depth.shape))
        states = np.array(references)[np.arange(count) % len(references)] * shares
        states = np.clip(states, field.form.states.lower, field.form.states.upper)
        # Strains that do not feed one another can be absent, so a quarter of the starts leave most classes out.
        for state in states[::4]:
            seeded = state.copy()
            seeded[field.infected] *= random.uniform(size=len(field.infected)) < 1.2 / len(field.infected)
            state[np.setdiff1d(field.infected, field.present(seeded, field.infected))] = 0
        for state in states[1::8]:  # and so can a whole population, such as a predator
            state[field.uninfected] *= random.uniform(size=len(field.uninfected)) < 0.7
            state[field.infected] *= random.uniform() < 0.5
        states[0, field.infected] = 0
        return states

    def _starts_on_branches(self) -> list[Array]:
        """Follow each strain alone from its threshold, by a factor on transmission, to where that passes 1."""
        if self._linearisation is None:
            return []
        starts, varied = [], [self.field.form.parameters.index[TRANSMISSION]]
        for block, number in sorted(self._linearisation.strains, key=lambda strain: -strain[1])[:MOST_BRANCHES]:
            points: list[Point] = []
            # The drawn starts remain, and the user is told if they find nothing either.
            with suppress(ModelError, BranchLostError, ZeroDivisionError):
                start = onset(self._linearisation.with_values({TRANSMISSION: 1 / number}), block, varied)
                if start is None or not start.is_isolated:
                    continue
                self._has_births = True
                for point in Branch(start, varied).points():
                    points.append(point)
                    if not point.value / min(1, 1 / number) > 1 / BEYOND or point.value > BEYOND * max(1, 1 / number):
                        break
            for before, after in pairwise(points):
                if (before.value > 1) != (after.value > 1):
                    share = (1 - before.value) / (after.value - before.value)
                    starts += [before.state, after.state, before.state + share * (after.state - before.state)]
        return starts

    def _mixed_starts(self, found: Array) -> Array:
        """Return states between equilibria that have different strains, near which those may coexist."""
        infected, random = self.field.infected, np.random.default_rng(0)
        kinds = found[np.unique(found[:, infected] > 0, axis=0, return_index=True)[1]]
        kinds = kinds[kinds[:, infected].any(axis=1)]
        if len(kinds) < 2:
            return found[:0]
        weights = 10 ** random.uniform(-3, 0, (self._count, len(kinds)))
        weights[::2] *= random.permuted(np.tile(np.arange(len(kinds)) < 2, (len(weights[::2]), 1)), axis=1)
        states = weights @ kinds / weights.sum(axis=1, keepdims=True)
        for state in states:  # classes that only two strains together feed
            fed = self.field.present(state, infected)
            state[fed] = np.where(state[fed] > 0, state[fed], SETTLED * state[infected].max())
        return states

    def _solved(self, states: Array) -> Array:
        """Run Newton's method from each row, keeping its absent infected classes at 0. Return those that pass."""
        if not len(states):
            return states
        field, active, identity = self.field, self.field.active, np.eye(len(self.field.active))
        is_infected, floor = np.isin(active, field.infected), FLOOR * field.typical[active]
        absent = is_infected & (states[:, active] == 0)
        per_head, implied = is_infected & ~absent, implied_equations(self.totals)
        signed = (field.form.states.lower[active] < 0) & (field.form.initial < 0).any()
        for _ in range(NEWTON_STEPS):
            rates, jacobians = field(states)
            x, rates, jacobians = states[:, active], rates[:, active], jacobians[:, active][:, :, active]
            jacobians = jacobians - identity * np.where(per_head, rates / x, 0)[:, None]
            rates, jacobians = np.where(absent, 0, rates), np.where(absent[..., None], identity, jacobians)
            rates[:, implied], jacobians[:, implied] = x @ self.totals.T - self._wanted, self.totals
            units = np.where(per_head, x, np.maximum(np.abs(x), floor))
            matrices = finite(jacobians * units[:, None])
            heights = np.maximum(np.abs(matrices).max(axis=2, keepdims=True), 1e-300)
            steps = _solve_all(matrices / heights + 1e-14 * identity, -rates / heights[..., 0])
            moved = x + units * np.clip(steps, -1e3, 1e3)
            limited = np.clip(moved, x / LARGEST_FACTOR, LARGEST_FACTOR * x + floor)
            states[:, active] = np.where(absent, 0, np.where(signed, moved, limited))
        return self._checked(states[((np.abs(steps) < SETTLED) | ~per_head).all(axis=1)])

    def _checked(self, states: Array) -> Array:
        field, bounds = self.field, self.field.form.states
        states[np.abs(states) < VANISHED * field.typical] = 0
        within = (states >= bounds.lower) & (states <= bounds.upper) & (states < UNBOUNDED * field.typical)
        states = states[within[:, field.active].all(axis=1) & self._is_equilibrium(states)]
        # Infection persists only if its amount matters. A trace that rounding hides is a disease-free state.
        halved = states.copy()
        halved[:, field.infected] /= 2
        return states[~(states[:, field.infected].any(axis=1) & self._is_equilibrium(halved))]

    def _is_equilibrium(self, states: Array) -> Array:
        x = states[:, self.field.active]
        keeps_totals = np.abs(x @ self.totals.T - self._wanted) <= AT_REST * np.abs(x) @ np.abs(self.totals.T)
        return keeps_totals.all(axis=1) & self.field.at_rest(states, self.field.active)
