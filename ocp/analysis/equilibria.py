"""Disease-free and endemic equilibria, with their local stability."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp.analysis.endemic import Search, is_same
from ocp.analysis.field import TRANSMISSION, Controls, Field, as_model
from ocp.analysis.settling import polish
from ocp.errors import ModelError
from ocp.modeling import slips
from ocp.modeling.model import Model
from ocp.modeling.problem import Problem
from ocp.numerics.arrays import Array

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


class _Judge:
    """Tells what kind of equilibrium a state is, within the conserved `totals` of the active states."""

    def __init__(self, field: Field, totals: Array) -> None:
        self.field, self.active, self.totals = field, field.active, totals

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
        return bool(self.field.at_rest(middle, self.active))

    def _continues(self, state: Array, direction: Array, units: Array) -> bool:
        """Tell a line of equilibria from a bifurcation point, by looking for another one a short way along it."""
        moved = state.copy()
        moved[self.active] += 1e-2 * direction * units[self.active]
        if self.field.at_rest(moved, self.active):
            return True
        found = polish(self.field, moved, self.active, units)
        return found is not None and bool(np.abs((found - state) / units).max() > 1e-3)


def equilibria(model: Model | Problem, controls: Controls = None) -> list[Equilibrium]:
    """Find the equilibria that share the initial state's conserved totals.

    Newton's method starts from many seeded states, and from each strain's branch of endemic states. Each equilibrium
    that it returns has been verified. It can miss one, and warns if R0 shows that it may have.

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
    found, missing = search_equilibria(model, controls)
    slips.warn_of_states_without_equation(as_model(model).spec)
    for message in missing:
        slips.warn(message)
    return found


def search_equilibria(model: Model | Problem, controls: Controls = None) -> tuple[list[Equilibrium], list[str]]:
    """Return the `equilibria`, and a sentence if one is missing."""
    if (count := len(as_model(model).state_names)) > _MOST_STATES:
        raise ModelError(f"Equilibria are sought for at most {_MOST_STATES} states, and this model has {count:,}.")
    with np.errstate(all="ignore"):
        search = Search(Field(model, controls, varied=[TRANSMISSION]))
        found = _distinct(search)
    if any(item.kind == "endemic" for item in found) or not (r0 := search.r0_with_births()) > 1:
        return found, []
    return found, [
        f"An endemic equilibrium is missing: R0 is {r0:.6g} and the population renews itself, but none was found. "
        "There may be none if the disease wipes the population out, or if some state grows for ever."
    ]


def _distinct(search: Search) -> list[Equilibrium]:
    """Describe each equilibrium that a search ends at, once."""
    field, judge = search.field, _Judge(search.field, search.totals)
    first = None if search.disease_free is None else judge.describe(search.disease_free)
    found = [first] if first else []
    seen = [search.disease_free] if first and search.disease_free is not None else []
    lines = {(False,) * len(field.infected)} if first and first.dimension else set()
    candidates = search.candidates()
    for state in candidates[np.argsort(candidates[:, field.infected].sum(axis=1), kind="stable")]:
        support = tuple(state[field.infected] > 0)
        if support in lines or any(is_same(state[field.active], other[field.active]) for other in seen):
            continue
        seen.append(state)
        whole = field.with_counters(state, field.form.initial)
        if not field.negative(whole) and (described := judge.describe(whole)):
            lines |= {support} if described.dimension else set()
            if not any(judge.on_one_line(described, other) for other in found):
                found.append(described)
    return found
