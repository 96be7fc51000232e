"""The next-generation matrix of a model at constant rates (van den Driessche and Watmough 2002)."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp.analysis import disease_free as finding
from ocp.analysis.disease_free import Given
from ocp.analysis.field import Field
from ocp.canonical.form import Canonical
from ocp.canonical.lowering import lowered
from ocp.errors import ModelError
from ocp.io.tables import Table, Tabular
from ocp.modeling import checks
from ocp.modeling.spec import Expression
from ocp.modeling.transmission import Transmission
from ocp.numerics.arrays import Array
from ocp.numerics.batch import Batch, column, dense

NewInfections = Mapping[str, Expression] | None


@dataclass(frozen=True, eq=False, repr=False)
class NextGeneration(Tabular):
    """R0 with its working. Made by `next_generation`.

    Attributes
    ----------
    r0 : float
        The spectral radius of ``F @ inv(V)``.
    F, V : numpy.ndarray
        The Jacobians of the new infections, and of all other net losses, in the order of `infected`.
    infected : tuple of str
        The infected states.
    disease_free : dict
        The state at which they were taken. A state that only counts, and grows for ever, is NaN.
    period : float or None
        The period of a seasonal model. Its R0 comes from the monodromy matrix, and the rest are means over a period.
    """

    r0: float
    F: Array
    V: Array
    infected: tuple[str, ...]
    disease_free: dict[str, float]
    period: float | None = None

    def table(self) -> Table:
        """Return the summary that is printed."""
        notes = (
            [f"From the monodromy matrix over a period of {self.period:g}. F and V are means."] if self.period else []
        )
        return Table(f"R0 = {self.r0:.10g}", ("state", "disease-free value"), list(self.disease_free.items()), notes)


def incidence(form: Canonical, found: Transmission, given: NewInfections) -> ca.SX:
    """Return the rate of new infections into each state."""
    model, rates = form.problem.model.spec, ca.SX.zeros(form.nx)
    if given is None:
        terms = [(flow.target, flow.rate) for flow in found.flows if flow.is_infection]
        if found.doubtful:
            raise ModelError(
                f"The equation of {found.doubtful[0]!r} has a gain that no other state loses, so the new infections "
                "are unclear: pass new_infections={state: rate}."
            )
    else:
        names = [checks.name_of(name, model, model.states, "state") for name in given]
        terms = [
            (name, checks.expression(rate, model, f"The new infections of {name!r}"))
            for name, rate in zip(names, given.values(), strict=True)
        ]
    if not terms:
        raise ModelError(
            f"{model.name!r} shows no new infections: state them with model.infection(...), "
            f"or pass new_infections={{state: rate}}."
        )
    for name, rate in terms:
        if name not in found.infected:
            raise ModelError(
                f"New infections enter {name!r}, which is not marked as infected: add it to mark_infected."
            )
        rates[form.states.names.index(str(name))] += rate
    return lowered(form, rates)


def spectral_radius(gains: Array, losses: Array) -> Array:
    """Return the spectral radius of ``F @ inv(V)``, for one pair of matrices or for stacks of them."""
    return np.abs(np.linalg.eigvals(np.linalg.solve(losses, gains))).max(axis=-1)


class Linearisation:
    """F and V at the disease-free state, as expressions and as numbers."""

    def __init__(self, field: Field, disease_free: Given, new_infections: NewInfections) -> None:
        self.field = field
        form, infected = field.form, field.infected.tolist()
        self.incidence = incidence(form, field.transmission, new_infections)
        new = field.fixed(self.incidence)
        self.gains = ca.jacobian(new[infected], form.x[infected])
        self.losses = ca.jacobian((new - field.rates)[infected], form.x[infected])
        self.names = tuple(field.names[index] for index in infected)
        self._matrices = Batch([form.x], form.p, [dense(self.gains.T), dense(self.losses.T)])
        self._given = disease_free
        self.evaluate()

    def with_values(self, values: Mapping[str, float]) -> Linearisation:
        """Return this for other values, without building it again."""
        twin = copy.copy(self)
        twin.field = self.field.with_values(values)
        twin.evaluate()
        return twin

    def evaluate(self) -> None:
        """Work out the disease-free state, F, V and R0 at the field's values."""
        names = self.names
        self.free = finding.find(self.field, self._given)
        self.state = np.nan_to_num(self.free.state)
        self.F, self.V = self._matrices_at(self.state)
        if not (np.isfinite(self.F).all() and np.isfinite(self.V).all()):
            raise ModelError("R0 is not defined: the equations have no finite derivative at the disease-free state.")
        if (-1e-12 * np.abs(self.F).max() > self.F).any():
            raise ModelError(
                f"R0 is not defined: the new infections of {names[self.F.min(axis=1).argmin()]!r} are negative."
            )
        values, vectors = np.linalg.eig(self.V)
        if values.real.min() <= 1e-13 * np.abs(self.V).max():
            name = names[np.abs(vectors[:, values.real.argmin()]).argmax()]
            raise ModelError(
                f"R0 is not defined: even without new infections, {name!r} never empties. "
                "Is a recovery missing, or an infection stated as a plain flow?"
            )
        self.r0 = float(spectral_radius(self.F, self.V))
        self.warnings = self.free.warnings + self._depends_on_size()

    def _matrices_at(self, state: Array) -> list[Array]:
        return [item.reshape(len(self.names), -1) for item in self._matrices(state[None], self.field.form.values)]

    def _depends_on_size(self) -> list[str]:
        """Warn where R0 was taken at the initial size of a population that does not keep it."""
        rates = self.field(self.state)[0] if self.free.held else np.empty(0)
        for members in self.free.held:
            larger = self.state.copy()
            larger[members] *= 2
            changes = abs(rates[members].sum()) > 1e-12 * np.abs(self.V).max() * self.state[members].sum()
            same = np.isclose(spectral_radius(*self._matrices_at(larger)), self.r0, rtol=1e-9)
            if changes and not (same and self.free.field.at_rest(larger, members, self.field.typical)):
                return [
                    f"The population with {self.field.names[members[0]]!r} does not keep its size, and R0 depends on "
                    "it. This is R0 at the initial size; for another, pass disease_free={...}."
                ]
        return []

    def working(self) -> NextGeneration:
        """Return R0 with F, V and the disease-free state."""
        state = dict(zip(self.field.names, self.free.state.tolist(), strict=True))
        return NextGeneration(self.r0, self.F, self.V, self.names, state, self.field.period)

    def sensitivity(self) -> dict[str, float]:
        """Return the normalised index of every parameter."""
        form, matrix = self.field.form, np.linalg.solve(self.V, self.F)
        if self.r0 == 0:
            raise ModelError("R0 is 0, so its relative sensitivity is not defined.")
        values, vectors = np.linalg.eig(matrix)
        if np.isclose(values, self.r0, rtol=1e-9, atol=0).sum() > 1:
            raise ModelError("R0 has no derivative here: two separate routes of infection give the same value.")
        right = vectors[:, values.real.argmax()].real
        values, vectors = np.linalg.eig(np.linalg.solve(self.V.T, self.F.T))
        left = vectors[:, values.real.argmax()].real
        change = ca.bilin(dense(self.gains - self.r0 * self.losses), ca.DM(left), ca.DM(right)) / float(
            left @ self.V @ right
        )
        direct, through_state = self.at_state([ca.jacobian(change, form.p), ca.jacobian(change, form.x)])
        through_state[:, self.field.infected] = 0
        indices = (direct + through_state @ self.state_derivative())[0] * form.values / self.r0
        return dict(
            zip(self.field.model.parameter_names, np.where(np.abs(indices) > 1e-13, indices, 0).tolist(), strict=True)
        )

    def at_state(self, matrices: list[ca.SX]) -> list[Array]:
        """Evaluate matrices at the disease-free state."""
        form = self.field.form
        values = Batch([form.x], form.p, [dense(item) for item in matrices])(self.state[None], form.values)
        return [value.reshape(item.shape, order="F") for value, item in zip(values, matrices, strict=True)]

    def state_derivative(self) -> Array:
        """Return how the disease-free state moves with each parameter, by the implicit function theorem."""
        found, field, free = self.free, self.free.field, self.free.free
        if not found.at_rest:
            return self.at_state([ca.jacobian(found.start, field.form.p)])[0]
        p, jacobian = field.form.p, field(self.state)[1][np.ix_(free, free)]
        # The kept totals can themselves depend on parameters, which matters if the state moved from its start.
        travelled = np.zeros(len(self.state))
        travelled[free] = np.linalg.lstsq(jacobian, (found.start_values - self.state)[free])[0]
        along = ca.jtimes(field.rates, field.form.x, column(travelled.tolist()))
        forcing, start, turning = self.at_state([ca.jacobian(item, p) for item in (field.rates, found.start, along)])
        matrix = np.vstack([jacobian, found.totals])
        heights = np.maximum(np.abs(matrix).max(axis=1, initial=0, keepdims=True), 1e-300)
        moves = np.zeros_like(start)
        moves[free] = np.linalg.lstsq(
            matrix / heights, np.vstack([-forcing[free], found.totals @ (start - turning)[free]]) / heights
        )[0]
        return moves
