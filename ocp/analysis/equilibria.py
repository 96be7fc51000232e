"""Disease-free and endemic equilibria, with their local stability."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ocp.analysis import disease_free
from ocp.analysis.field import Controls, Field, as_model, implied_equations, reachable
from ocp.errors import ModelError
from ocp.modeling import slips
from ocp.modeling.model import Model
from ocp.modeling.problem import Problem
from ocp.numerics.arrays import Array, finite

_NEWTON_STEPS = 70
_MOST_STATES = 1000


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A state at which nothing changes.

    Attributes
    ----------
    state : dict
        By name. A state that only counts, and grows for ever, is NaN.
    kind : {"disease-free", "endemic"}
    stable : bool
        Whether every small disturbance that keeps the conserved totals dies away, or settles on the same line.
    eigenvalues : numpy.ndarray
        Of the Jacobian within the conserved totals, largest real part first.
    dimension : int
        0 if it is isolated, 1 if it is one point of a line of equilibria, and so on. That many eigenvalues are 0.
    """

    state: dict[str, float]
    kind: str
    stable: bool
    eigenvalues: Array
    dimension: int


def _solve_all(matrices: Array, right: Array) -> Array:
    """Solve a stack of linear systems, of which some may be singular."""
    try:
        return np.nan_to_num(np.linalg.solve(matrices, right[..., None])[..., 0])
    except np.linalg.LinAlgError:
        return np.nan_to_num((np.linalg.pinv(matrices) @ right[..., None])[..., 0])


class _Search:
    """Newton's method from many seeded starts, on the active states and within their conserved totals."""

    def __init__(self, field: Field) -> None:
        self.field, self.active = field, field.active
        self.totals = field.conserved(field.active)
        self.start, self.scale = field.form.initial, field.typical
        self.infected = np.isin(field.active, field.infected)
        self.disease_free: Array | None = None
        with suppress(ModelError):
            found = disease_free.find(field)
            if not found.held or field.at_rest(np.nan_to_num(found.state), field.active, self.scale):
                self.disease_free = found.state

    def _seeds(self, count: int) -> tuple[Array, Array]:
        """Return starting states, and which infected states each holds at zero."""
        field, random = self.field, np.random.default_rng(0)
        references = [field.typical, np.full(len(field.names), np.abs(self.start).sum() or 1.0)]
        if self.disease_free is not None and (resting := np.nan_to_num(self.disease_free)).any():
            references += [np.where(resting > 0, resting, size) for size in (resting.max(), resting[resting > 0].min())]
        depth = np.where(np.isin(np.arange(len(field.names)), field.infected), 5.0, 1.5) * random.uniform(
            0.1, 1, (count, 1)
        )
        states = np.array(references)[np.arange(count) % len(references)] * 10 ** (
            -depth * random.uniform(0.5, 1, depth.shape)
        )
        # Strains that do not feed one another can be absent, so some starts leave whole strains out.
        feeds = reachable(
            field.pattern.mask()[np.ix_(field.infected, field.infected)] | np.eye(len(field.infected), dtype=bool)
        )
        present = (
            random.uniform(size=(count, len(feeds))) < random.choice([1.0, 1.0, 1.0, 1.2 / len(feeds)], (count, 1))
        ) @ feeds.T
        absent = np.zeros(states.shape, dtype=bool)
        absent[:, field.infected] = ~present
        return np.where(absent, 0, np.clip(states, field.form.states.lower, field.form.states.upper)), absent[
            :, self.active
        ]

    def candidates(self) -> Array:
        """Return the states that Newton's method ends at. Infected classes are solved per head, to steer clear of 0."""
        field, active, size = self.field, self.active, len(self.active)
        states, absent = self._seeds(int(np.clip(2e6 / size**3, 24, 240)))
        per_head, identity = self.infected & ~absent, np.eye(size)
        signed = field.form.states.lower[active] < 0 if (self.start < 0).any() else np.zeros(size, dtype=bool)
        implied = implied_equations(self.totals)
        wanted = self.totals @ self.start[active]
        for _ in range(_NEWTON_STEPS):
            rates, jacobians = field(states)
            x, rates, jacobians = states[:, active], rates[:, active], jacobians[:, active][:, :, active]
            jacobians = jacobians - identity * np.where(per_head, rates / x, 0)[:, None]
            rates, jacobians = np.where(absent, 0, rates), np.where(absent[..., None], identity, jacobians)
            rates[:, implied], jacobians[:, implied] = x @ self.totals.T - wanted, self.totals
            units = np.where(per_head, x, np.maximum(np.abs(x), 1e-9 * self.scale[active]))
            matrices = finite(jacobians * units[:, None])
            heights = np.maximum(np.abs(matrices).max(axis=2, keepdims=True), 1e-300)
            steps = _solve_all(matrices / heights + 1e-14 * identity, -rates / heights[..., 0])
            moved = x + units * np.clip(steps, -1e3, 1e3)
            states[:, active] = np.where(
                absent, 0, np.where(signed, moved, np.clip(moved, 0.1 * x, 10 * x + 1e-9 * self.scale[active]))
            )
        settled = ((np.abs(steps) < 1e-6) | ~per_head).all(axis=1) & np.isclose(
            states[:, active] @ self.totals.T, wanted, rtol=1e-8
        ).all(axis=1)
        states = states[settled]
        states[np.abs(states) < 1e-25 * self.scale] = 0
        admissible = (
            (states >= field.form.states.lower) & (states <= field.form.states.upper) & (states < 1e15 * self.scale)
        )[:, active].all(axis=1)
        return states[admissible & field.at_rest(states, active, 1e-6 * self.scale)]

    def describe(self, state: Array) -> Equilibrium | None:
        """Judge an equilibrium; ``None`` if the equations have no derivative there."""
        field, active = self.field, self.active
        point = np.nan_to_num(state)
        units = np.maximum(np.abs(point), 1e-3 * np.abs(point[active]).max() or 1.0)
        jacobian = field(point)[1][np.ix_(active, active)] * units[active] / units[active, None]
        if not np.isfinite(jacobian).all():
            return None
        within = np.linalg.svd(self.totals * units[active])[2][len(self.totals) :].T
        reduced = within.T @ jacobian @ within
        eigenvalues = np.linalg.eigvals(reduced).astype(complex)
        noise = 1e-11 * np.abs(eigenvalues).max(initial=0)
        flat = np.linalg.svd(reduced)[2][len(reduced) - int((np.abs(eigenvalues) <= noise).sum()) :]
        dimension = sum(self._continues(point, within @ direction, units) for direction in flat)
        by_size = eigenvalues[np.argsort(np.abs(eigenvalues))]
        by_size[:dimension] = 0
        return Equilibrium(
            dict(zip(field.names, state.tolist(), strict=True)),
            "endemic" if point[field.infected].any() else "disease-free",
            bool((by_size[dimension:].real < -noise).all()),
            np.real_if_close(by_size[np.argsort(-by_size.real, kind="stable")]),
            dimension,
        )

    def on_one_line(self, first: Equilibrium, second: Equilibrium) -> bool:
        """Tell whether two points, such as the ends where one of two equal strains is absent, share a line."""
        if not (first.dimension and second.dimension and first.kind == second.kind):
            return False
        middle = np.nan_to_num(np.mean([list(point.state.values()) for point in (first, second)], axis=0))
        return bool(self.field.at_rest(middle, self.active, 1e-6 * self.scale))

    def _continues(self, state: Array, direction: Array, units: Array) -> bool:
        """Tell a line of equilibria from a bifurcation point, by looking for another one a short way along it."""
        moved = state.copy()
        moved[self.active] += 1e-2 * direction * units[self.active]
        if self.field.at_rest(moved, self.active, units):
            return True
        found = disease_free.polish(self.field, moved, self.active, units)
        return found is not None and bool(np.abs((found[0] - state) / units).max() > 1e-3)


def equilibria(model: Model | Problem, controls: Controls = None) -> list[Equilibrium]:
    """Find the equilibria that share the initial state's conserved totals.

    The search is a seeded Newton iteration from many starts. It can miss an equilibrium, but each one that it
    returns has been verified.

    Parameters
    ----------
    model : Model or Problem
        Its infected states are those that are marked, or else those that its equations show.
    controls : dict, optional
        Constant values by name; the rest are at their baseline.

    Returns
    -------
    list of Equilibrium
        First the disease-free state that R0 is taken at, then any others, then the endemic ones by rising infection.
        A line of equilibria appears once.
    """
    if (count := len(as_model(model).state_names)) > _MOST_STATES:
        raise ModelError(f"Equilibria are sought for at most {_MOST_STATES} states, and this model has {count:,}.")
    field = Field(model, controls)
    slips.warn_of_states_without_equation(field.model.spec)
    with np.errstate(all="ignore"):
        search = _Search(field)
        first = None if search.disease_free is None else search.describe(search.disease_free)
        found = [first] if first else []
        seen = [search.disease_free] if first and search.disease_free is not None else []
        lines = {(False,) * len(field.infected)} if first and first.dimension else set()
        candidates = search.candidates()
        for state in candidates[np.argsort(candidates[:, field.infected].sum(axis=1), kind="stable")]:
            support = tuple(state[field.infected] > 0)
            known = any(
                np.allclose(state[field.active], other[field.active], rtol=1e-5, atol=1e-10 * np.nanmax(np.abs(other)))
                for other in seen
            )
            if known or support in lines:
                continue
            seen.append(state)
            if described := search.describe(field.with_counters(state, search.start, search.scale)):
                lines |= {support} if described.dimension else set()
                if not any(search.on_one_line(described, other) for other in found):
                    found.append(described)
    return found
