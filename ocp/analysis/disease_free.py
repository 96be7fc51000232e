"""Find the disease-free state that an epidemiologist means."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp.analysis.field import Field, null_rows
from ocp.errors import ModelError
from ocp.modeling import checks
from ocp.modeling.spec import Expression
from ocp.numerics.arrays import Array, finite
from ocp.numerics.batch import Batch, column
from ocp.numerics.curves import Curve
from ocp.numerics.integrator import IntegrationError, Integrator

Given = Mapping[str, Expression] | None

_GIVE_IT = "If you know the state to use, pass it as disease_free={...}."


@dataclass(frozen=True, eq=False)
class DiseaseFree:
    """The state, and how it was pinned down.

    Attributes
    ----------
    start : casadi.SX
        Where the search began, as a function of the parameters.
    free : array of int
        The uninfected states that were solved for.
    totals : array
        Weights on those of the totals that keep their value at `start`.
    """

    state: Array
    start: ca.SX
    start_values: Array
    free: Array
    totals: Array


def _passages(field: Field) -> Array:
    """Return who can pass from one state (row) to another (column), read from the flows or else from the Jacobian."""
    moves = np.zeros((len(field.names),) * 2, dtype=bool)
    for term in field.model.spec.terms:
        if term.source is not None and term.target is not None:
            moves[field.names.index(term.source), field.names.index(term.target)] = True
    if moves[:, field.infected].any():
        return moves
    jacobians = np.nan_to_num(field(field.samples)[1])
    infected = np.isin(np.arange(len(moves)), field.infected)
    # An infected class that feeds another in proportion to some third state is infecting it, not joining it.
    infects = (np.ptp(jacobians, axis=0) > 0).T & infected[:, None] & infected
    return moves | ((jacobians > 0).all(axis=0).T & ~infects)


def reachable(moves: Array) -> Array:
    """Return which states can be reached from which, in one move or more."""
    reach = moves.copy()
    while (wider := reach | (reach.astype(float) @ reach > 0)).sum() > reach.sum():
        reach = wider
    return reach


def everyone_susceptible(field: Field) -> ca.SX:
    """Return the initial state with the infected and the recovered put back where they were infected from."""
    moves, count = _passages(field), len(field.names)
    infected = np.isin(np.arange(count), field.infected)
    later = reachable(moves)[infected].any(axis=0) | infected
    sources = moves[:, infected].any(axis=1) & ~infected
    initial = [ca.SX(state.initial) for state in field.model.spec.states.values()]
    start = list(initial)
    for index in np.flatnonzero(later).tolist():
        # A class that is open to reinfection is a home only if there is no class of the never infected.
        homes = _nearest(moves, index, sources & ~later)
        homes = homes if homes.size or sources[index] else _nearest(moves, index, sources)
        if homes.size or infected[index]:
            start[index] = start[index] - initial[index]
        weights = [initial[home] if field.form.initial[homes].sum() else 1 for home in homes]
        for home, weight in zip(homes, weights, strict=True):
            start[home] = start[home] + initial[index] * (weight / sum(weights) if len(homes) > 1 else 1)
    return column(start)


def _nearest(moves: Array, index: int, wanted: Array) -> Array:
    """Return the `wanted` states that are the fewest moves upstream."""
    upstream = moves[:, index].copy()
    while not (upstream & wanted).any() and (wider := upstream | moves[:, upstream].any(axis=1)).sum() > upstream.sum():
        upstream = wider
    return np.flatnonzero(upstream & wanted)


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


def polish(field: Field, state: Array, free: Array, scale: Array) -> tuple[Array, Array] | None:
    """Finish by Newton's method, without moving along a line of equilibria. Return the state and the totals kept."""
    state = state.copy()
    for _ in range(30):
        rates, jacobian = field(state)
        rates, jacobian = rates[free], jacobian[np.ix_(free, free)]
        if not (np.isfinite(jacobian).all() and np.isfinite(rates).all()):
            return None
        totals = null_rows(jacobian, 1e-12)
        matrix = np.vstack([jacobian, totals]) * scale[free]
        heights = np.maximum(np.abs(matrix).max(axis=1, initial=0), 1e-300)
        step = np.linalg.lstsq(matrix / heights[:, None], np.append(-rates, np.zeros(len(totals))) / heights)[0]
        state[free] += step * scale[free]
        if np.abs(step).max(initial=0) < 1e-14:
            break
    state[np.abs(state) < 1e-13 * scale] = 0
    return (state, totals) if field.at_rest(state, free, scale) else None


def _relax(field: Field, start: Array, free: Array) -> tuple[Array, Array] | None:
    """Follow the uninfected states until they settle, which finds the populated state rather than the extinct one."""
    form, block = field.form, np.ix_(free, free)
    found, slopes = polish(field, start, free, field.typical), field(start)[1][block]
    if (
        found
        and np.allclose(field(found[0])[1][block], slopes, rtol=1e-12, atol=0)
        and (np.linalg.eigvals(slopes).real <= 0).all()
    ):
        return found  # linear and stable, as most are: it can end nowhere else
    moving = ca.SX.zeros(form.nx)
    moving[free.tolist()] = field.rates[free.tolist(), 0]
    integrator = Integrator(ca.SX.sym("t"), form.x, ca.SX(0, 1), form.p, moving)
    speed = np.abs(finite(field(start)[1])).max() or 1.0
    grid = np.append(0, 10.0 ** np.arange(-1, 10.5, 0.5) / speed)
    try:
        path = integrator(start, Curve.steps(grid[[0, -1]], np.empty((1, 0))), grid, form.values, field.typical, 1e-9)
    except IntegrationError as failure:
        path = failure.values
    path[:, field.infected] = 0
    for state in path:
        scale = np.maximum(np.abs(state), max(1e-3 * np.abs(state).max(), 1e-6 * field.typical.min()))
        if (found := polish(field, state, free, scale)) and (np.abs(found[0] - state) <= 1e-6 * scale).all():
            return found
    return None


def find(field: Field, given: Given = None) -> DiseaseFree:
    """Return the disease-free state, or refuse with the reason why there is none."""
    form = field.form
    start = everyone_susceptible(field) if given is None else _given_start(field, given)
    values = Batch([form.t], form.p, [start])(np.zeros((1, 1)), form.values)[0][0]
    free = np.setdiff1d(field.active, field.infected)
    _refuse_inflow(field, values)
    if given is not None:
        scale = np.maximum(np.abs(values), 1e-3 * np.abs(values).max() or 1.0)
        found = polish(field, values, free, scale)
        if found is None or (np.abs(found[0] - values) > 1e-2 * scale).any():
            rates = np.nan_to_num(field(values)[0], nan=np.inf)
            worst = free[np.abs(rates / scale)[free].argmax()]
            raise ModelError(
                "The given disease-free state is not an equilibrium: "
                f"{field.names[worst]!r} changes at the rate {rates[worst]:.4g}."
            )
    else:
        found = _relax(field, values, free)
        if (
            found
            and free.size
            and np.linalg.eigvals(jacobian := field(found[0])[1][np.ix_(free, free)]).real.max()
            > 1e-10 * np.abs(jacobian).max()
        ):
            nudged = found[0].copy()  # it began extinct, which is unstable
            nudged[free] += 1e-3 * field.typical[free] * (nudged[free] == 0)
            found = _relax(field, nudged, free)
        if found is None or (free.size and not field.with_counters(found[0], values, field.typical).any()):
            raise ModelError(
                f"No disease-free state was found: without infection, the population of {field.model.name!r} "
                f"dies out, grows without limit or never settles. {_GIVE_IT}"
            )
    state, totals = found
    _refuse_inflow(field, state)
    return DiseaseFree(field.with_counters(state, values, field.typical), start, values, free, totals)


def _refuse_inflow(field: Field, state: Array) -> None:
    inflow = np.nan_to_num(field(state)[0][field.infected])
    if inflow.any():
        name = field.names[field.infected[np.abs(inflow).argmax()]]
        raise ModelError(
            f"There is no disease-free state, so R0 is not defined: the infected class {name!r} is fed from outside, "
            f"as by infected immigrants, at the rate {np.abs(inflow).max():.4g}. If it is fed by a reservoir or "
            "another state that carries the infection, mark that state as infected too."
        )
