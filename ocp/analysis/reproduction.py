"""Reproduction numbers by the next-generation matrix."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp.analysis import disease_free as finding
from ocp.analysis.disease_free import Given
from ocp.analysis.field import Controls, Field, as_model, infected_states
from ocp.canonical.form import Canonical
from ocp.canonical.lowering import lowered, to_canonical
from ocp.errors import ModelError
from ocp.io.tables import Table, Tabular
from ocp.modeling import checks
from ocp.modeling.model import Model
from ocp.modeling.problem import Problem
from ocp.modeling.spec import Expression
from ocp.modeling.totals import name_totals
from ocp.numerics.arrays import Array
from ocp.numerics.batch import Batch, column, dense
from ocp.results.simulation import policy_of
from ocp.results.solution import Solution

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
    """

    r0: float
    F: Array
    V: Array
    infected: tuple[str, ...]
    disease_free: dict[str, float]

    def table(self) -> Table:
        """Return the summary that is printed."""
        return Table(f"R0 = {self.r0:.10g}", ("state", "disease-free value"), list(self.disease_free.items()))


def _new_infections(form: Canonical, given: NewInfections) -> ca.SX:
    """Return the rate of new infections into each state."""
    model, rates = form.problem.model.spec, ca.SX.zeros(form.nx)
    if given is None:
        terms = [(term.target, term.rate) for term in model.terms if term.is_infection]
    else:
        names = [checks.name_of(name, model, model.states, "state") for name in given]
        terms = [
            (name, checks.expression(rate, model, f"The new infections of {name!r}"))
            for name, rate in zip(names, given.values(), strict=True)
        ]
    if not terms:
        raise ModelError(
            f"{model.name!r} has no new infections: state them with model.infection(...), "
            f"or pass new_infections={{state: rate}}."
        )
    for name, rate in terms:
        if name not in model.infected:
            raise ModelError(
                f"New infections enter {name!r}, which is not marked as infected: add it to mark_infected."
            )
        rates[form.states.names.index(str(name))] += rate
    return lowered(form, rates)


class Linearisation:
    """F and V at the disease-free state, as expressions and as numbers."""

    def __init__(
        self, model: Model | Problem, controls: Controls, disease_free: Given, new_infections: NewInfections
    ) -> None:
        self.field = field = Field(model, controls)
        form, infected = field.form, field.infected.tolist()
        new = field.fixed(_new_infections(form, new_infections))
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
        self.F, self.V = (
            item.reshape(len(names), -1) for item in self._matrices(self.state[None], self.field.form.values)
        )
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
        self.r0 = float(np.abs(np.linalg.eigvals(np.linalg.solve(self.V, self.F))).max())

    def working(self) -> NextGeneration:
        """Return R0 with F, V and the disease-free state."""
        state = dict(zip(self.field.names, self.free.state.tolist(), strict=True))
        return NextGeneration(self.r0, self.F, self.V, self.names, state)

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
        field, found, free = self.field, self.free, self.free.free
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


def next_generation(
    model: Model | Problem,
    controls: Controls = None,
    *,
    disease_free: Given = None,
    new_infections: NewInfections = None,
) -> NextGeneration:
    """Compute R0 and show its working: F, V and the disease-free state. The arguments are those of `r0`."""
    return Linearisation(model, controls, disease_free, new_infections).working()


def r0(
    model: Model | Problem,
    controls: Controls = None,
    *,
    disease_free: Given = None,
    new_infections: NewInfections = None,
) -> float:
    """Compute the basic reproduction number.

    Parameters
    ----------
    model : Model or Problem
        With its infected states marked.
    controls : dict, optional
        Constant values by name, in force whatever their windows; the rest are at their baseline.
    disease_free : dict, optional
        The disease-free state, as numbers or expressions of parameters; states left out are 0. By default everyone
        infected or recovered is made susceptible, and the population is followed until it settles.
    new_infections : dict, optional
        The rate of new infections into each infected state, for a model written with `Model.ode` alone.

    Raises
    ------
    ModelError
        With the reason, where R0 is not defined.
    """
    return Linearisation(model, controls, disease_free, new_infections).r0


def r0_sensitivity(
    model: Model | Problem,
    controls: Controls = None,
    *,
    disease_free: Given = None,
    new_infections: NewInfections = None,
) -> dict[str, float]:
    """Return the index ``(p/R0) * dR0/dp`` of every parameter, by exact derivatives.

    The disease-free state moves with the parameter. The arguments are those of `r0`.
    """
    return Linearisation(model, controls, disease_free, new_infections).sensitivity()


def effective_r(
    solution: Solution,
    times: ArrayLike | None = None,
    *,
    model: Model | Problem | None = None,
    new_infections: NewInfections = None,
) -> Any:
    """Return the effective reproduction number along a solution: R0's formula at the states and controls of the day.

    Population totals in denominators are held at their current value, so SIR gives ``beta*S/(gamma*N)``.

    Parameters
    ----------
    solution : Solution
        From `solve` or `simulate`.
    times : array, optional
        By default ``solution.t``.
    model : Model or Problem, optional
        Needed for a solution that was loaded from a file.
    new_infections : dict, optional
        As for `r0`.
    """
    form = solution.extras.form
    if model is not None:
        form = to_canonical(Problem(as_model(model).with_values(**solution.values), solution.t[-1]))
    if form is None:
        raise ModelError("A loaded solution does not hold its equations: pass model= as well.")
    when = solution.t if times is None else solution.checked_times(times)
    infected, totals = infected_states(form.problem.model), form.problem.model.spec.copy()
    totals.quantities.clear()
    new, rates = ca.vertsplit(
        name_totals(totals, ca.vertcat(_new_infections(form, new_infections), form.rates)), form.nx
    )
    matrices = [totals.expand(dense(ca.jacobian(item[infected], form.x[infected]))) for item in (new, new - rates)]
    flat = when.ravel()
    points = form.points(flat, solution.state_series.curve(flat), policy_of(form, solution)(flat))
    gains, losses = (
        item.reshape(len(flat), len(infected), -1)
        for item in Batch([form.point], form.p, matrices)(points, form.values)
    )
    defined = np.isfinite(gains + losses).all(axis=(1, 2))
    defined[defined] = np.linalg.eigvals(losses[defined]).real.min(axis=1) > 0
    values = np.full(len(flat), np.nan)
    values[defined] = np.abs(np.linalg.eigvals(np.linalg.solve(losses[defined], gains[defined]))).max(axis=1)
    return values.reshape(when.shape)[()]
