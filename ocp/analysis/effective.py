"""The effective reproduction number along a solution."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp import tuning
from ocp.analysis.disease_free import refuse_unmarked
from ocp.analysis.field import as_model, infected_states
from ocp.analysis.linearisation import NewInfections, incidence, spectral_radius
from ocp.canonical.form import Canonical
from ocp.canonical.lowering import to_canonical
from ocp.errors import ModelError
from ocp.modeling.model import Model
from ocp.modeling.problem import Problem
from ocp.modeling.totals import name_totals
from ocp.modeling.transmission import transmission
from ocp.numerics.arrays import Array, finite
from ocp.numerics.batch import Batch, dense
from ocp.numerics.curves import gauss_rule
from ocp.results.policies import policy_of
from ocp.results.solution import Solution
from ocp.simulation.stiffness import state_jacobians

_RAY_POINTS = 8
_NEGLIGIBLE = 1e-3  # the share of the population whose rates set the rounding error


def effective_r(
    solution: Solution,
    times: ArrayLike | None = None,
    *,
    model: Model | Problem | None = None,
    new_infections: NewInfections = None,
) -> Any:
    """Return the effective reproduction number along a solution: R0's formula at the states and controls of the day.

    Rates are taken per infective, so it is 1 at an endemic equilibrium under nonlinear incidence too. Population totals
    in denominators are held at their current value, so SIR gives ``beta*S/(gamma*N)``.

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
        form = to_canonical(
            Problem(as_model(model).with_values(**solution.values), solution.t[-1], start=solution.t[0])
        )
    if form is None:
        raise ModelError("A loaded solution does not hold its equations: pass model= as well.")
    if form.nx >= tuning.MANY_STATES:
        form = to_canonical(form.problem, all_parameters=True)
    when = solution.t if times is None else solution.checked_times(times)
    flat = when.ravel()
    points = form.points(own := flat - form.start, solution.state_series.curve(flat), policy_of(form, solution)(own))
    with np.errstate(all="ignore"):
        gains, losses = _per_infective(form, points, new_infections)
    defined = np.isfinite(gains + losses).all(axis=(1, 2))
    defined[defined] = np.linalg.eigvals(losses[defined]).real.min(axis=1) > 0
    values = np.full(len(flat), np.nan)
    values[defined] = spectral_radius(gains[defined], losses[defined])
    return values.reshape(when.shape)[()]


def _per_infective(form: Canonical, points: Array, given: NewInfections) -> list[Array]:
    """Return F and V at each point, such that each times the infected states gives the rates that they cause."""
    model = form.problem.model
    found, totals = transmission(model.spec), model.spec.copy()
    infected, share = infected_states(model, found), ca.SX.sym("share")
    uninfected = points[:1].copy()
    uninfected[:, infected] = 0
    if not form.evaluate("rates", lambda: [form.rates], uninfected)[0][0, infected].any():
        refuse_unmarked(form.states.names, np.array(infected), finite(state_jacobians(form, uninfected)[0]))
    totals.quantities.clear()
    new, rates = ca.vertsplit(name_totals(totals, ca.vertcat(incidence(form, found, given), form.rates)), form.nx)
    states, (shares, weights) = form.x[infected], gauss_rule(_RAY_POINTS)

    def scaled(expression: ca.SX, factor: ca.SX | float) -> ca.SX:
        return totals.expand(ca.substitute(dense(expression), states, factor * states))

    matrices, sizes = [], points[:, infected, None]
    for terms in (new[infected], (new - rates)[infected]):
        # The mean of the Jacobian along the ray from no infection has this property, but for its quadrature error.
        outputs = [scaled(ca.jacobian(terms, states).T, share), dense(scaled(terms, 1) - scaled(terms, 0))]
        along, caused = Batch([form.point, share], form.p, outputs)(
            np.repeat(points[:, None], _RAY_POINTS, axis=1), np.tile(shares[:, None], (len(points), 1, 1)), form.values
        )
        mean = (weights @ along).reshape(len(points), len(infected), -1)
        error, total = caused[:, 0, :, None] - mean @ sizes, np.abs(mean) @ np.abs(sizes)
        significant = np.abs(error) > 1e-12 * (total + np.abs(mean).max() * _NEGLIGIBLE * np.abs(form.initial).max())
        matrices.append(mean + np.abs(mean) * np.where(significant & (total > 0), error / total, 0))
    return matrices
