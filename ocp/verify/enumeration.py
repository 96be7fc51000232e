"""Try every policy on held levels if those are few, and else every small change to one policy."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement, pairwise, product

import numpy as np

from ocp.canonical.form import Canonical
from ocp.canonical.scenarios import scenario_forms
from ocp.direct.features.levels import LevelSearch, unseen
from ocp.direct.features.slots import Slots
from ocp.numerics.arrays import Array
from ocp.numerics.curves import Curve
from ocp.numerics.deadline import OutOfTimeError, check_deadline, limited_to
from ocp.results.assembly import combined, simulated
from ocp.results.policies import policy_of, with_decisions_of
from ocp.results.solution import Solution
from ocp.simulation.trajectory import BreakdownError, split_at_breakpoints
from ocp.solving.levels import search_near

MOST_WORK = 6e9  # operations: about 80,000 policies of a small model, or some seconds
CHUNK = 5000  # policies that are simulated together
SIMULATED = 6  # the best on the fixed grid, which are simulated accurately until one holds up


@dataclass(frozen=True)
class Tried:
    """The `best` feasible policy among so many, if any. They were all that there are, or else `neighbours`."""

    best: Solution | None
    count: int
    neighbours: bool
    finished: bool


def try_levels(form: Canonical, solution: Solution, seconds: float) -> Tried:
    """Try other policies on the levels, with any other control and any decided value as a `solution` has them."""
    search, everything = search_near(form, solution), None
    best, objectives = np.empty((0, sum(map(len, search.slots))), dtype=np.int16), np.empty(0)
    count, finished = 0, False
    with suppress(OutOfTimeError), limited_to(seconds):
        everything = _all_policies(search.slots, int(MOST_WORK / search.work_of_a_policy))
        if everything is None:
            chunks = _neighbours(search, policy_of(form, solution))
        else:
            chunks = iter(np.array_split(everything, 1 + len(everything) // CHUNK))
        for policies in filter(len, chunks):
            costs, breaches = search.outcomes(policies, 0.0).T
            best, objectives = np.vstack([best, policies[breaches == 0]]), np.append(objectives, costs[breaches == 0])
            kept = np.argsort(objectives, kind="stable")[:SIMULATED]
            best, objectives, count = best[kept], objectives[kept], count + len(policies)
        finished = True
    found = (_simulated(form, solution, search, policy) for policy in best)
    sound = next((item for item in found if item and not item.violations), None)
    name = "neighbourhood" if everything is None else "enumeration"
    return Tried(sound and replace(sound, method=name), count, everything is None, finished)


def _all_policies(slots: list[Slots], most: int) -> Array | None:
    """Return every policy that keeps to the rules; ``None`` if there are more than `most`."""
    each = []
    for item in slots:
        if (policies := _all_of(item, most)) is None:
            return None
        each.append(policies)
    if math.prod(map(len, each)) > most:
        return None
    chosen = np.indices([len(policies) for policies in each]).reshape(len(each), -1)
    return np.hstack([policies[rows] for policies, rows in zip(each, chosen, strict=True)])


def _all_of(slots: Slots, most: int) -> Array | None:
    """Go from slot to slot, and add each policy so far with a switch there to each other level."""
    levels = np.arange(len(slots.levels), dtype=np.int16)
    policies = np.repeat(levels[:, None], len(slots), axis=1)
    policies = policies[slots.allowed(policies, finished=False)]
    switches = np.zeros(len(policies), dtype=int)
    for slot in range(1, len(slots)):
        parents = np.flatnonzero(switches < (np.inf if slots.most_switches is None else slots.most_switches))
        for chunk, rise in product(np.array_split(parents, 1 + len(parents) // CHUNK), levels[1:]):
            check_deadline()
            changed = policies[chunk]
            changed[:, slot:] = (changed[:, slot:] + rise) % len(levels)
            allowed = slots.allowed(changed, finished=False)
            policies, switches = (
                np.vstack([policies, changed[allowed]]),
                np.append(switches, switches[chunk[allowed]] + 1),
            )
            if len(policies) > most:
                return None
    return np.asarray(policies[slots.allowed(policies)])


def _neighbours(search: LevelSearch, controls: Curve) -> Iterator[Array]:
    """Yield chunks of the policies that differ from some controls in one or two periods, or by the shift of a block.

    A period is a slot, or a whole stretch on one level. Those with two changes come last.
    """
    own = [item.nearest(controls) for item in search.slots]
    policy, firsts = np.concatenate(own).astype(np.int16), np.cumsum([0, *map(len, own)])
    changes, shifts = [], [policy]  # the changes have -1 where the policy stays
    for item, levels, first in zip(search.slots, own, firsts, strict=False):
        edges = np.flatnonzero(np.diff(levels, prepend=-1, append=-1))
        periods = {*pairwise(edges.tolist()), *((slot, slot + 1) for slot in range(len(levels)))}
        for start, stop in sorted(periods):
            for level in np.delete(np.arange(len(item.levels)), levels[start]):
                changes.append(row := np.full(len(policy), -1, dtype=np.int16))
                row[first + start : first + stop] = level
        for shifted in _shifted(levels, edges):
            shifts.append(row := policy.copy())
            row[first : first + len(levels)] = shifted
    edits = np.array(changes, dtype=np.int16).reshape(-1, len(policy))
    singles, seen = np.where(edits < 0, policy, edits), set[bytes]()
    waiting = [np.array(shifts), singles]
    for number, edit in enumerate(edits):
        waiting.append(np.where(edit < 0, singles[:number], edit))
        if sum(map(len, waiting)) > CHUNK:
            yield unseen(search.allowed(search.parts(np.vstack(waiting))), seen)
            waiting = [singles[:0]]
    yield unseen(search.allowed(search.parts(np.vstack(waiting))), seen)


def _shifted(levels: Array, edges: Array) -> Iterator[Array]:
    """Yield a policy with each block of consecutive switches moved, by each amount that there is room for."""
    for first, last in combinations_with_replacement(range(1, len(edges) - 1), 2):
        check_deadline()
        for shift in range(edges[first - 1] - edges[first], edges[last + 1] - edges[last] + 1):
            moved = edges.copy()
            moved[first : last + 1] += shift
            yield np.repeat(levels[edges[:-1]], np.diff(moved))


def _simulated(form: Canonical, near: Solution, search: LevelSearch, policy: Array) -> Solution | None:
    members = []
    for number, idle in enumerate(scenario_forms(form)):
        member = with_decisions_of(idle, near, number)
        others = policy_of(member, near)
        nodes = np.unique(
            np.concatenate([others.nodes, *(item.nodes.clip(0, others.nodes[-1]) for item in search.slots)])
        )
        nodes = split_at_breakpoints(member, nodes)
        controls = Curve.fit(nodes, others)
        for item, own in zip(search.slots, search.parts(policy[None]), strict=True):
            controls.coefficients[..., item.index] = 0
            controls.coefficients[:, 0, item.index] = item.values(own, (nodes[1:] + nodes[:-1]) / 2)[0]
        try:
            members.append(simulated(member, controls, idle))
        except BreakdownError:
            return None
    return combined(form, members)
