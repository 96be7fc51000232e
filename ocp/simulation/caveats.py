"""Say where a trajectory is right as mathematics but should not be taken at its word."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical.form import Canonical
from ocp.modeling.transmission import infected_names
from ocp.numerics.arrays import Array, finite
from ocp.numerics.batch import Batch, dense
from ocp.simulation.trajectory import Trajectory

_NO_INFECTION = 1e-6  # of the stated infections: an orbit that starts with fewer is free of them
_NEAR_UNDERFLOW = 1e-250  # a state that vanishes from below this has underflowed
_REGROWTH_TIMES = 100  # at which the growth rate of such states is taken
_MOST_LOST = 100  # such states that are examined, since their Jacobian is dense
_LEAST_SHARE = 1e-9  # of a population that is not counted in individuals: less is no person
LEAST_POPULATION = 50  # a smaller total is taken to be in shares or thousands, not in individuals

RETURNING = "Infections fall to"  # how the note on an epidemic that returns from less than one person begins


def fraction_of_a_person(form: Canonical, trajectory: Trajectory) -> list[str]:
    """Describe infections that fall under one individual and come back."""
    states, population = trajectory.states.coefficients[:, 0], form.initial.sum()
    if not _dips(states / _one_person(population)).any():
        return []
    infected = infected_names(form.problem.model.spec)
    total = states[:, [form.states.index[name] for name in infected]].sum(axis=1)
    return returning_infections(form.start + trajectory.states.nodes[:-1], total, population)


def returning_infections(times: Array, infected: Array, population: float) -> list[str]:
    """Describe the `infected` at some times, if they fall under one individual of a `population` and come back."""
    if not (dips := _dips(infected / _one_person(population))).any():
        return []
    lowest = np.flatnonzero(dips)[infected[dips].argmin()]
    reason = "If the states count individuals, this" if population >= LEAST_POPULATION else "Even among a billion, this"
    return [
        f"{RETURNING} {infected[lowest]:.2g} at t = {times[lowest]:.4g} and come back. {reason} rests on a "
        "fraction of a person: a real outbreak would have ended, or needed an import. Add a small inflow of "
        "infections, or see the chance of extinction in ocp.ensemble(..., runs=)."
    ]


def _one_person(population: float) -> float:
    return 1.0 if population >= LEAST_POPULATION else _LEAST_SHARE * (population or 1.0)


def disease_free_orbit(stated: Canonical, decided: Canonical) -> list[str]:
    """Describe periodic states that were chosen to have no infection, where the stated ones have some."""
    if not (periodic := stated.problem.spec.periodic):
        return []
    places = [stated.states.index[name] for name in infected_names(stated.problem.model.spec) if name in periodic]
    if not decided.initial[places].sum() < _NO_INFECTION * stated.initial[places].sum():
        return []
    return [
        "This orbit is free of infection, so it repeats whether or not the policy would stop an imported case. To "
        "rule that out, add a small inflow of infections."
    ]


def _dips(values: Array) -> Array:
    """Tell where values are under 1, having been at least that before, and come back to it later."""
    before, after = np.maximum.accumulate(values), np.maximum.accumulate(values[::-1])[::-1]
    return (values < 1) & (values >= 0) & (before >= 1) & (after >= 1)


def underflow(form: Canonical, trajectory: Trajectory) -> list[str]:
    """Describe states that fell below the smallest float, where they would since have grown back."""
    times, states = trajectory.states.nodes[:-1], np.abs(trajectory.states.coefficients[:, 0])
    tiny = states < tuning.SMALLEST_VALUE
    # Only a state that was last seen just above the smallest float underflowed. Others ran out.
    lost = (tiny[1:] & ~tiny[:-1] & (states[:-1] < _NEAR_UNDERFLOW)).any(axis=0)
    if not lost.any():
        return []
    since = times[1:][(tiny[1:] & ~tiny[:-1])[:, lost].any(axis=1)][0]
    later = np.linspace(since, trajectory.end, _REGROWTH_TIMES)
    chosen = np.flatnonzero(lost)[:_MOST_LOST].tolist()
    batch = Batch([form.point], form.p, [dense(ca.jacobian(form.rates[chosen], form.x[chosen]))])
    block = finite(batch(trajectory.points(form, later), form.values)[0]).reshape(len(later), len(chosen), -1)
    if np.cumsum(np.linalg.eigvals(block).real.max(axis=1)).max() <= 0:
        return []
    return [
        f"The state {form.states.names[lost.argmax()]!r} falls below 1e-300, the smallest number that can be held, "
        f"near t = {since:.6g}. It would grow back later, which this result misses."
    ]
