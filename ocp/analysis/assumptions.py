"""Say what R0 rests on where the disease-free state was a matter of choice, and refuse if it was a guess."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ocp.analysis import growth
from ocp.analysis.disease_free import GIVE_IT, DiseaseFree, from_start, given_scale
from ocp.analysis.field import downstream
from ocp.analysis.susceptible import doubtful_moves, passages
from ocp.errors import ModelError
from ocp.numerics.arrays import Array

SAME_R0 = 1e-9  # relative
_STEADY = 1e-12  # of its births and deaths: a smaller net change leaves a population's size as it is

R0At = Callable[[Array], float]


def checked_assumptions(found: DiseaseFree, r0: float, r0_at: R0At) -> list[str]:
    """Return the warnings about a disease-free state, given its R0 and a way to get that of other states.

    Raises
    ------
    ModelError
        If R0 depends on something that the equations leave open.
    """
    if not found.at_rest:
        return [_not_at_rest(found)]
    if found.given is None:
        _refuse_doubtful_members(found, r0, r0_at)
    return _emptied(found, r0, r0_at) + _depends_on_size(found, r0, r0_at)


def _differ(first: float, second: float) -> bool:
    return not abs(first - second) <= SAME_R0 * max(first, second)


def _not_at_rest(found: DiseaseFree) -> str:
    field, free = found.field, found.field.uninfected
    rates = np.nan_to_num(field.rates_at(found.state), nan=np.inf)
    worst = free[np.abs(rates / given_scale(found.state))[free].argmax()]
    return (
        f"The given disease-free state is not an equilibrium: {field.names[worst]!r} changes at the rate "
        f"{rates[worst]:.4g}. R0 is taken at that state, and holds only while the population stays near it."
    )


def _refuse_doubtful_members(found: DiseaseFree, r0: float, r0_at: R0At) -> None:
    """Refuse if R0 depends on whether a state holds people, who count towards the total, or bacteria, which do not."""
    field, index = found.field, found.field.form.states.index
    for flow in doubtful_moves(field):
        target = index[str(flow.target)]
        at_stake = downstream(passages(field).moves, np.array([target, *(index[name] for name in flow.rivals)]))
        if not (field.form.initial[at_stake].any() and (homes := passages(field).homes(target))):
            continue
        larger = found.start.copy()
        larger[homes] += field.form.initial[at_stake].sum()
        if _differ(r0_at(from_start(field, larger).state), r0):
            raise ModelError(
                f"The equations do not show whether those who leave {flow.source!r} become {flow.target!r} or only "
                "produce it, so the size of the population is unclear. State that term with model.flow(...), or "
                "pass disease_free={...}."
            )


def _emptied(found: DiseaseFree, r0: float, r0_at: R0At) -> list[str]:
    """Warn of a class that is open to infection and drains for good, however slowly, if that lowers R0."""
    drained = np.flatnonzero(passages(found.field).at_risk & (found.start > 0) & (found.state == 0))
    if not drained.size or r0_at(found.start) <= (1 + SAME_R0) * r0:
        return []
    return [
        f"Even without infection everyone leaves {found.field.names[drained[0]]!r} for good, as by death or by "
        "vaccination in a closed population, so this is the R0 of an extinct or fully vaccinated one. For R0 at the "
        "start, pass disease_free={...}."
    ]


def _depends_on_size(found: DiseaseFree, r0: float, r0_at: R0At) -> list[str]:
    """Warn where R0 was taken at the initial size of a population that does not keep it."""
    for members in found.held:
        rates, jacobian = found.field.without_infection()(found.state)
        if abs(rates[members].sum()) <= _STEADY * (np.abs(jacobian[members]) @ found.state).sum():
            continue
        larger = found.state.copy()
        larger[members] *= 2
        if _differ(r0_at(larger), r0) or not found.steady.at_rest(larger, members):
            _refuse_mixed_times(found, members, r0, r0_at)
            return [
                f"The population with {found.field.names[members[0]]!r} does not keep its size, and R0 depends on "
                "it. This is R0 at the initial size; for another, pass disease_free={...}."
            ]
    return []


def _refuse_mixed_times(found: DiseaseFree, members: Array, r0: float, r0_at: R0At) -> None:
    """Refuse a state that joins the start of a population which nothing checks with the distant limit of another."""
    field = found.field
    populations = growth.populations(field.without_infection(), found.start)
    if any(by_head and np.array_equal(members, group) for group, by_head in populations):
        return
    at_start = found.start.copy()
    at_start[members] = found.state[members]
    if _differ(r0_at(at_start), r0):
        name, rate = field.names[members[0]], field.rates_at(found.state)[members].sum()
        raise ModelError(
            f"There is no disease-free equilibrium, so R0 is not defined: without infection, {name!r} grows for ever, "
            f"at the rate {rate:.4g}, while other states settle. Is a death term missing from its equation? {GIVE_IT}"
        )
