"""Find the disease-free state that an epidemiologist means."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp.analysis import growth
from ocp.analysis.field import Field, null_rows, reachable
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
    field : Field
        The field in which the state is at rest: the model's own, or the one in which `held` populations do not grow.
    at_rest : bool
        False for a state that the user gave and that is no equilibrium. It then depends on `start` alone.
    warnings : list of str
        Why this may not be the state that the user means.
    """

    state: Array
    start: ca.SX
    start_values: Array
    free: Array
    totals: Array
    field: Field
    held: list[Array]
    at_rest: bool
    warnings: list[str]


def _passages(field: Field) -> Array:
    """Return who can pass from one state (row) to another (column)."""
    moves, index = np.zeros((len(field.names),) * 2, dtype=bool), field.form.states.index
    for flow in field.transmission.flows:
        if flow.source is not None and flow.target is not None:
            moves[index[flow.source], index[flow.target]] = True
    return moves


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


def _settle(field: Field, start: Array, free: Array) -> tuple[Array, Array] | None:
    """Return the populated state that the uninfected end at, and the totals that they keep."""
    found = _relax(field, start, free)
    if found and free.size:
        jacobian = field(found[0])[1][np.ix_(free, free)]
        if np.linalg.eigvals(jacobian).real.max() > 1e-10 * np.abs(jacobian).max():
            nudged = found[0].copy()  # it began extinct, which is unstable
            nudged[free] += 1e-3 * field.typical[free] * (nudged[free] == 0)
            found = _relax(field, nudged, free)
    if found and free.size and not field.with_counters(found[0], start, field.typical).any():
        return None
    return found


def find(field: Field, given: Given = None) -> DiseaseFree:
    """Return the disease-free state, or refuse with the reason why there is none."""
    form = field.form
    start = everyone_susceptible(field) if given is None else _given_start(field, given)
    values = Batch([form.t], form.p, [start])(np.zeros((1, 1)), form.values)[0][0]
    free = np.setdiff1d(field.active, field.infected)
    _refuse_inflow(field, values)
    by_head, growing = growth.unregulated(field, values, free)
    for populations in [by_head] + [by_head + growing] * bool(growing and given is None):
        steady = field.with_rates(growth.held(field.rates, form.x, populations)) if populations else field
        found = _settle(steady, values, free) if given is None else _nearby(steady, values, free)
        if found:
            break
    if found:
        (state, totals), warnings = found, _emptied(field, values, *found, free)
        _refuse_inflow(field, state)
        if given is None and totals.size:
            _refuse_doubtful_members(field)
        state = field.with_counters(state, values, field.typical)
        return DiseaseFree(state, start, values, free, totals, steady, populations, True, warnings)
    if given is None:
        raise ModelError(
            f"No disease-free state was found: without infection, the population of {field.model.name!r} "
            f"dies out or never settles. {_GIVE_IT}"
        )
    rates = np.nan_to_num(field(values)[0], nan=np.inf)
    worst = free[np.abs(rates / _scale(values))[free].argmax()]
    warning = (
        f"The given disease-free state is not an equilibrium: {field.names[worst]!r} changes at the rate "
        f"{rates[worst]:.4g}. R0 is taken at that state, and holds only while the population stays near it."
    )
    return DiseaseFree(values, start, values, free, np.eye(len(free)), field, [], False, [warning])


def _scale(state: Array) -> Array:
    return np.maximum(np.abs(state), 1e-3 * np.abs(state).max() or 1.0)


def _nearby(field: Field, state: Array, free: Array) -> tuple[Array, Array] | None:
    """Return the equilibrium that a state is, to the few digits with which users give it."""
    found = polish(field, state, free, _scale(state))
    return found if found and (np.abs(found[0] - state) <= 1e-2 * _scale(state)).all() else None


def _emptied(field: Field, start: Array, state: Array, totals: Array, free: Array) -> list[str]:
    """Warn of a class that is open to infection and drains for good in a closed population, however slowly."""
    closed = free[totals.any(axis=0)]
    at_risk = closed[_passages(field)[np.ix_(closed, field.infected)].any(axis=1)]
    return [
        f"Even without infection everyone leaves {field.names[index]!r} for good, as by vaccination in a closed "
        "population, so this is the R0 of a fully vaccinated one. For R0 at the start, pass disease_free={...}."
        for index in at_risk
        if state[index] < 1e-9 * start[index]
    ][:1]


def _refuse_doubtful_members(field: Field) -> None:
    """Refuse where an infected class may hold either people, who count towards the total, or bacteria, which do not."""
    moves, index = _passages(field), field.form.states.index
    for flow in field.transmission.flows:
        target = index.get(str(flow.target))
        if not flow.certain and target in field.infected and field.form.initial[target] and not moves[target].any():
            raise ModelError(
                f"The equations do not show whether those who leave {flow.source!r} become {flow.target!r} or only "
                "produce it, so the size of the population is unclear. State that term with model.flow(...), or "
                "pass disease_free={...}."
            )


def _refuse_inflow(field: Field, state: Array) -> None:
    """Refuse infected classes that are fed from outside, or by a class that carries the infection unmarked."""
    inflow, jacobian = (finite(item) for item in field(state))
    if inflow[field.infected].any():
        worst = field.infected[np.abs(inflow[field.infected]).argmax()]
        feeding = np.setdiff1d(np.flatnonzero(jacobian[worst] > 0), field.infected)
        suspect = repr(field.names[feeding[0]]) if feeding.size else "a reservoir or another state"
        raise ModelError(
            f"There is no disease-free state, so R0 is not defined: the infected class {field.names[worst]!r} is fed "
            f"from outside, as by infected immigrants, at the rate {abs(inflow[worst]):.4g}. If {suspect} feeds it "
            "and carries the infection, mark that state as infected too."
        )
    refuse_unmarked(field.names, field.infected, jacobian)


def refuse_unmarked(names: list[str], infected: Array, jacobian: Array) -> None:
    """Name the other classes that the infected feed and are fed by, from the Jacobian in the absence of infection."""
    feeding = np.setdiff1d(np.flatnonzero((jacobian[infected] > 0).any(axis=0)), infected)
    if feeding.size and (fed := feeding[reachable(jacobian.T > 0)[np.ix_(infected, feeding)].any(axis=0)]).size:
        raise ModelError(
            f"The infection comes back, by transmission or relapse, through {', '.join(repr(names[i]) for i in fed)}, "
            "which is not marked as infected: add it to mark_infected."
        )
