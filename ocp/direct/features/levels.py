"""Search among the policies that take discrete levels on fixed slots of time.

It starts from roundings of the relaxed optimum, and from policies drawn at random. Each generation then changes some
parents in a few places, simulates all the results at once on a fixed grid, and keeps them. The parents are the best
policies so far, the best that are unlike those, and those that would be better still but for a slight breach. It is
seeded.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical.evaluation import integral_bounds, terminal_term
from ocp.canonical.form import Canonical, Row, built_once, limits
from ocp.canonical.policies import Steps, restricted
from ocp.direct.features.slots import Slots
from ocp.direct.single.integration import any_step, step_timing
from ocp.modeling.spec import Scenarios
from ocp.numerics.arrays import Array, merge_times, subdivide
from ocp.numerics.batch import column
from ocp.numerics.curves import Curve
from ocp.numerics.deadline import check_deadline
from ocp.numerics.vectorised import Vectorised
from ocp.simulation.feasibility import Scales, excess
from ocp.simulation.stiffness import Stiffness

LEAST_STEPS = 200  # of the fixed grid on which policies are simulated
MOST_SIDE_BY_SIDE = 4000  # policies times scenarios

# The search.
DRAWN = 4  # so many generations' worth of policies are drawn at random, to begin with
PARENTS = 16  # of each kind
RANKED = 3000  # the best policies, among which unlike parents are sought
UNLIKE = 0.08  # of the slots: in which such parents differ
LEAST_CHILDREN, MOST_CHILDREN = 400, 1000  # that a generation may simulate
GENERATION_WORK = 3e8  # operations, which set their number between those
SPLICED = 0.3  # of the children: those that begin as one parent and end as another
EDITS = 3  # the most changes that make a child
LEVEL_PATIENCE, LEAST_GAIN = 12, 2e-5  # the search ends after so many generations without such a relative gain
MOST_GENERATIONS = 100  # under each penalty
LEVEL_PENALTIES = (3, 300)  # on a relative breach: the first lets the search pass through infeasible policies
TEMPTING_GAIN = 2e-4  # relative: an infeasible policy that gains more than this is worth trying to mend
BROKEN_OUTCOME = 1e12  # the relative objective and breach of a policy under which the equations break down


class _Step(NamedTuple):
    """A step; what of it depends on the time and the parameters alone, and so on no policy; and its operations."""

    function: Vectorised
    common: Vectorised
    operations: int


@built_once
def _step_with_peak(form: Canonical, implicit: bool) -> _Step:
    rows = [Row("peak", value, ca.SX(0), -np.inf, np.inf) for value in form.peak.nonzeros()]
    form = replace(form, path=form.path + rows)
    data, following, outputs = any_step(form, tuple(range(len(form.path))), "implicit" if implicit else "explicit")
    whole, given = ca.vertcat(following, outputs), ca.vertcat(data[form.nu :, 0], form.p)
    rest, symbols, common = ca.extract_parametric(whole, given)
    return _Step(
        Vectorised([form.x, data, form.p, column(symbols)], rest),
        Vectorised([given], column(common)),
        Vectorised([form.x, data, form.p], whole).operations,
    )


def unseen(policies: Array, seen: set[bytes], most: int | None = None) -> Array:
    """Return the distinct policies that have not been `seen`, at `most` so many, and add them to those."""
    places = {policy.tobytes(): place for place, policy in enumerate(policies.astype(np.int16))}
    fresh = [key for key in places if key not in seen][:most]
    seen.update(fresh)
    return policies[[places[key] for key in fresh]]


def _parents(policies: Array, outcomes: Array, merits: Array) -> Array:
    """Return the best policies, the best that are unlike each other, and the least infeasible that cost less."""
    ranked = np.argsort(merits, kind="stable")[:RANKED]
    left = ranked
    unlike: list[int] = []
    while len(left) and len(unlike) < PARENTS:
        unlike.append(left[0])
        left = left[(policies[left] != policies[left[0]]).mean(axis=1) > UNLIKE]
    cheaper = np.flatnonzero(outcomes[:, 0] < outcomes[ranked[0], 0] - TEMPTING_GAIN)
    tempting = cheaper[np.argsort(outcomes[cheaper, 1], kind="stable")[:PARENTS]]
    return policies[np.concatenate([ranked[:PARENTS], unlike, tempting])]


class LevelSearch:
    """The search on some `forms`, one for each scenario. Other controls stay as they are in `controls`.

    `states` are those of each form under them, and `size` is the objective's.
    """

    def __init__(
        self, forms: Sequence[Canonical], states: Sequence[Curve], controls: Curve, size: float, risk: Scenarios | None
    ) -> None:
        self.risk = risk
        self.leader: Array | None = None  # the best policy so far, should time run out
        self._forms, self._controls, self._size = forms, controls, size
        end = controls.nodes[-1]
        self.slots = [Slots(forms[0], index, item, end) for index, item in restricted(forms[0]).items() if item.levels]
        self._splits = np.cumsum([len(item) for item in self.slots])[:-1]
        stiffness = [Stiffness(form, own, controls) for form, own in zip(forms, states, strict=True)]
        self._implicit = any(item.is_stiff for item in stiffness)
        steps = max(LEAST_STEPS, 0 if self._implicit else 4 * max(item.steps[-1] for item in stiffness))
        nodes = np.array([0, end])
        for times in (*(item.nodes for item in self.slots), *(form.phases.breakpoints for form in forms)):
            nodes = merge_times(nodes, times[times < end], tuning.SAME_TIME * end)
        self._grid = subdivide(nodes, np.ceil(np.diff(nodes) * steps / end - tuning.SAME_TIME).astype(int).clip(1))
        self.work_of_a_policy = work = (
            _step_with_peak(forms[0], self._implicit).operations * len(self._grid) * len(forms)
        )
        self._generation_size = int(np.clip(GENERATION_WORK / work, LEAST_CHILDREN, MOST_CHILDREN))
        self._scales = [
            Scales.along(form, form.points(own.nodes, own(own.nodes), controls(own.nodes)))
            for form, own in zip(forms, states, strict=True)
        ]

    def roundings(self) -> Array:
        """Return policies for all controls together, the most faithful rounding first."""
        own = [item.roundings(self._controls) for item in self.slots]
        count = max(map(len, own)) if all(map(len, own)) else 0
        return np.hstack([policies[np.arange(count) % max(len(policies), 1)] for policies in own])

    def parts(self, policies: Array) -> list[Array]:
        """Return each control's part of some policies."""
        return np.split(policies, self._splits, axis=1)

    def steps(self, policy: Array) -> dict[int, Steps]:
        """Return the periods of each control under a policy."""
        return {
            item.index: item.steps(own) for item, own in zip(self.slots, np.split(policy, self._splits), strict=True)
        }

    def best(self, policies: Array, margin: float) -> tuple[Array, Array, Array]:
        """Improve on `policies`, with a relative `margin` on the constraints.

        Return the best ones, their objectives, and the one that breaches least among those that would be better still.
        """
        random = np.random.default_rng(0)
        seen: set[bytes] = set()
        drawn = self.allowed([item.drawn(DRAWN * self._generation_size, random) for item in self.slots])
        policies = unseen(np.vstack([policies, drawn]), seen)
        outcomes = np.vstack(
            [
                self.outcomes(part, margin)
                for part in np.array_split(policies, 1 + len(policies) // self._generation_size)
            ]
        )
        for penalty in LEVEL_PENALTIES:
            least, waited = np.inf, 0
            for _ in range(MOST_GENERATIONS):
                self.leader = policies[np.lexsort(outcomes.T)[0]]
                merits = outcomes @ [1, penalty]
                if merits.min() < least - LEAST_GAIN:
                    least, waited = merits.min(), 0
                else:
                    waited += 1
                if waited == LEVEL_PATIENCE:
                    break
                born = unseen(self._children(_parents(policies, outcomes, merits), random), seen, self._generation_size)
                if len(born):
                    policies = np.vstack([policies, born])
                    outcomes = np.vstack([outcomes, self.outcomes(born, margin)])
            if not outcomes[np.argmin(outcomes @ [1, penalty]), 1]:
                break
        order = np.lexsort(outcomes.T)
        best = order[:PARENTS]
        tempting = order[outcomes[order, 0] < outcomes[order[0], 0] - TEMPTING_GAIN]
        return policies[best], outcomes[best, 0] * self._size, policies[tempting[:1]]

    def _children(self, parents: Array, random: np.random.Generator) -> Array:
        count, slots = (
            3 * self._generation_size,
            np.arange(parents.shape[1]),
        )  # many will break a rule, or have been seen
        first, second = parents[random.integers(len(parents), size=(2, count))]
        splices = np.where(random.uniform(size=(count, 1)) < SPLICED, random.choice(slots, (count, 1)), len(slots))
        parts = self.parts(np.where(slots < splices, first, second))
        edits = random.integers(1, EDITS + 1, count)
        for edit in range(EDITS):
            which = random.integers(len(parts), size=count)
            for place, item in enumerate(self.slots):
                parts[place] = item.changed(parts[place], (which == place) & (edit < edits), random)
        return self.allowed(parts)

    def allowed(self, parts: list[Array]) -> Array:
        """Return the policies, given for each control apart, that keep to the rules."""
        allowed = np.all([item.allowed(part) for item, part in zip(self.slots, parts, strict=True)], axis=0)
        return np.hstack(parts)[allowed]

    def outcomes(self, policies: Array, margin: float) -> Array:
        """Return the relative objective and the summed relative breaches of each policy."""
        middles = (self._grid[1:] + self._grid[:-1]) / 2
        controls = np.tile(self._controls(middles)[:, None], (1, len(policies), 1))
        for item, own in zip(self.slots, self.parts(policies), strict=True):
            controls[..., item.index] = item.values(own, middles).T
        # Scenarios with the same expressions run side by side, as many as keep the arrays in the cache.
        size = max(MOST_SIDE_BY_SIDE // len(policies), 1)
        batches = groupby(range(len(self._forms)), lambda number: (self._forms[number].built, number // size))
        shared = [[self._forms[number] for number in numbers] for _, numbers in batches]
        ends = [end for forms in shared for end in self._run(forms, controls)]
        runs = np.array([self._judged(*own, margin) for own in zip(self._forms, self._scales, ends, strict=True)])
        costs, breaches = runs[:, 0], runs[:, 1]
        cost = costs[0] if self.risk is None else self.risk.measures(costs)
        return np.nan_to_num(np.column_stack([cost / self._size, breaches.sum(axis=0)]), nan=BROKEN_OUTCOME)

    def _run(self, forms: list[Canonical], controls: Array) -> list[tuple[Array, ...]]:
        """Return for each form its final states, and the sum, least and largest of its outputs, as a row a policy."""
        step, nx = _step_with_peak(forms[0], self._implicit), forms[0].nx
        states, values = (
            np.transpose([getattr(form, key) for form in forms])[..., None] for key in ("initial", "values")
        )
        timing = np.stack([step_timing(form, self._grid) for form in forms], axis=2)[..., None]
        sums, lowest, highest = np.array([0, np.inf, -np.inf])[:, None, None, None]
        common = step.common.broadcast(timing.swapaxes(0, 1), values[:, None]).swapaxes(0, 1)
        for own, when, known in zip(controls, timing, common, strict=True):
            check_deadline()
            stepped = step.function.broadcast(states, np.ascontiguousarray(own.T)[:, None], when, values, known)
            states, outputs = stepped[:nx], stepped[nx:]
            sums = sums + outputs
            lowest, highest = np.minimum(lowest, outputs), np.maximum(highest, outputs)
        return list(zip(*(item.transpose(1, 2, 0) for item in (states, sums, lowest, highest)), strict=True))

    def _judged(self, form: Canonical, scales: Scales, run: tuple[Array, ...], margin: float) -> tuple[Array, Array]:
        states, sums, lowest, highest = run
        count, totals = len(states), 1 + len(form.integral)
        final = form.points(np.full(count, self._grid[-1]), states, form.baseline)
        (ends,) = form.evaluate("terminal term", lambda: [terminal_term(form)], final)
        rows = slice(totals, totals + len(form.path))
        path = np.maximum(*(excess(values[:, rows], *limits(form.path)) for values in (lowest, highest))) / scales.path
        stated = np.array([row.state is None for row in form.path], dtype=bool)
        terminal = excess(ends[:, 1:], *limits(form.terminal.rows)) / scales.terminal
        integral = excess(sums[:, 1:totals], *integral_bounds(form)) / scales.integral
        beyond = np.hstack([path + margin * stated, terminal + margin, integral + margin]) - tuning.NOISE_SHARE
        peak = highest[:, rows.stop :].max(axis=1) if form.peak.numel() else 0
        return sums[:, 0] + ends[:, 0] + peak, beyond.clip(0).sum(axis=1)
