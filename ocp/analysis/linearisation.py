"""The next-generation matrix of a model at constant rates (van den Driessche and Watmough 2002)."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocp.analysis import disease_free as finding
from ocp.analysis.assumptions import checked_assumptions
from ocp.analysis.disease_free import Given
from ocp.analysis.field import Field, by_name, strong_components
from ocp.canonical.form import Canonical
from ocp.canonical.lowering import lowered
from ocp.errors import ModelError
from ocp.io.tables import Table, Tabular
from ocp.modeling import checks
from ocp.modeling.spec import Expression
from ocp.modeling.transmission import Transmission
from ocp.numerics.arrays import Array
from ocp.numerics.batch import Batch, column

NewInfections = Mapping[str, Expression] | None

_ROUNDING = 1e-13  # of the largest rate
_AT_THRESHOLD = 1e-7  # so near 1, the sign of the growth rate may be rounding error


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
    given = by_name(given, "new_infections", "rates")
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
    """F and V at the disease-free state, and R0 once it has been checked.

    Attributes
    ----------
    names : tuple of str
        The infected states, in the order of F and V.
    strains : list of (array, float)
        The positions in `names` of each set of classes that all infect one another, and its own number.
    warnings : list of str
        What R0 rests on.
    """

    def __init__(self, field: Field, disease_free: Given, new_infections: NewInfections) -> None:
        self.field, self._given = field, by_name(disease_free, "disease_free", "values")
        form, infected = field.form, field.infected.tolist()
        self.incidence = field.factor * incidence(form, field.transmission, new_infections)
        self.names = tuple(field.names[index] for index in infected)
        self._rates = ca.vertcat(field.fixed(self.incidence)[infected], field.rates[infected])
        # Products with one direction at a time are far quicker to build than the Jacobians of a large model.
        self._direction = ca.SX.sym("direction", len(infected))
        self._products = field.uninfected_part(ca.jtimes(self._rates, form.x[infected], self._direction))
        self._columns = Batch([self._direction], ca.vertcat(form.x, form.p), [self._products])
        self.evaluate()

    def with_values(self, values: Mapping[str, Any]) -> Linearisation:
        """Return this for other values, without building it again."""
        twin = copy.copy(self)
        twin.field = self.field.with_values(values)
        twin.evaluate()
        return twin

    def evaluate(self) -> None:
        """Work out the disease-free state, F, V and R0 at the field's values, and check them."""
        self.free = finding.find(self.field, self._given)
        self.state = self.free.state
        self.F, self.V = self.matrices_at(self.state, self.field.form.values)
        self._check_matrices()
        self.strains = [(block, strain_number(self.F, self.V, block)) for block in self.blocks(self.F, self.V)]
        self.r0 = max((number for _, number in self.strains), default=0.0)
        self._check_threshold()
        self.warnings = checked_assumptions(self.free, self.r0, self._r0_at)

    def matrices_at(self, state: Array, values: Array) -> tuple[Array, Array]:
        """Return F and V at any state without infection, and any parameter values."""
        count = len(self.names)
        both = self._columns(np.eye(count), np.concatenate([state, values]))[0].T
        with np.errstate(invalid="ignore"):
            return both[:count], both[:count] - both[count:]

    def blocks(self, gains: Array, losses: Array) -> list[Array]:
        """Return the sets of classes that all infect one another. The matrices are triangular in those blocks."""
        infects, links = gains != 0, (gains != 0) | (losses != 0)

        def find() -> list[Array]:
            return [block for block in strong_components(links) if infects[np.ix_(block, block)].any()]

        return self.field.built(("blocks", infects.tobytes(), links.tobytes()), find)

    def _r0_at(self, state: Array) -> float:
        gains, losses = self.matrices_at(state, self.field.form.values)
        return max((strain_number(gains, losses, block) for block in self.blocks(gains, losses)), default=0.0)

    def number_at(self, values: Array, block: Array) -> float:
        """Return one strain's number at other parameter values, unchecked. It is NaN if there is none."""
        try:
            state = finding.locate(self.field.with_numbers(values), self._given).state
        except ModelError:
            return math.nan
        return strain_number(*self.matrices_at(state, values), block)

    def _check_matrices(self) -> None:
        if not (np.isfinite(self.F).all() and np.isfinite(self.V).all()):
            raise ModelError("R0 is not defined: the equations have no finite derivative at the disease-free state.")
        if self.F.min() < -_ROUNDING * np.abs(self.F).max():
            name = self.names[self.F.min(axis=1).argmin()]
            raise ModelError(f"R0 is not defined: the new infections of {name!r} are negative.")
        if np.linalg.eigvals(self.V).real.min() <= _ROUNDING * np.abs(np.diag(self.V)).max():
            values, vectors = np.linalg.eig(self.V)
            name = self.names[np.abs(vectors[:, values.real.argmin()]).argmax()]
            raise ModelError(
                f"R0 is not defined: even without new infections, {name!r} never empties. "
                "Is a recovery missing, or an infection stated as a plain flow?"
            )

    def _check_threshold(self) -> None:
        """Refuse an R0 that is on the wrong side of 1, by the growth rate of a small outbreak."""
        jacobian = self.F - self.V
        rates = [np.linalg.eigvals(jacobian[block[:, None], block]).real.max() for block, _ in self.strains]
        rate = max(rates, default=-math.inf)
        if abs(self.r0 - 1) > _AT_THRESHOLD and (rate > 0) != (self.r0 > 1):
            hindering = self.V - np.diag(np.diag(self.V))
            victim, culprit = (self.names[i] for i in np.unravel_index(hindering.argmax(), hindering.shape))
            cause = f" It needs every gain to be positive, but {culprit!r} lowers {victim!r}."
            raise ModelError(
                f"R0 is no threshold here: the next-generation matrix gives {self.r0:.6g}, yet a small outbreak "
                f"{'grows' if rate > 0 else 'dies out'}, at the rate {abs(rate):.4g}."
                + (cause if hindering.max() > 0 else "")
            )

    def working(self) -> NextGeneration:
        """Return R0 with F, V and the disease-free state."""
        state = dict(zip(self.field.names, self.free.with_counters().tolist(), strict=True))
        return NextGeneration(self.r0, self.F, self.V, self.names, state, self.field.period)

    def symbolic_matrices(self) -> tuple[ca.SX, ca.SX]:
        """Return F and V as expressions."""
        count, states = len(self.names), self.field.form.x[self.field.infected.tolist()]
        new, net = self._rates[:count], self._rates[count:]
        return ca.jacobian(new, states), ca.jacobian(new - net, states)

    def applied_to(self, direction: Array) -> tuple[ca.SX, ca.SX]:
        """Return ``F @ direction`` and ``(F - V) @ direction``, in the uninfected states and the parameters."""
        both = ca.substitute(self._products, self._direction, column(direction.tolist()))
        return both[: len(self.names)], both[len(self.names) :]

    def total_derivative(self, number: ca.SX) -> Array:
        """Return the derivative of an expression in each parameter, as the disease-free state moves with that."""
        form = self.field.form
        slopes = self.field.evaluate(ca.gradient(number, ca.vertcat(form.x, form.p)), self.state)
        return slopes[form.nx :] + self.free.gradient(slopes[: form.nx])


def strain_number(gains: Array, losses: Array, block: Array) -> float:
    """Return the spectral radius of one block of the next-generation matrix, or NaN."""
    gains, losses = gains[block[:, None], block], losses[block[:, None], block]
    entered = gains.any(axis=1)
    try:  # only the classes that new infections enter add to the spectrum (Diekmann, Heesterbeek and Roberts 2010)
        reduced = np.linalg.solve(losses.T, gains[entered].T)[entered]
        return float(np.abs(np.linalg.eigvals(reduced)).max(initial=0))
    except np.linalg.LinAlgError:
        return math.nan
