"""Search among the policies that take discrete levels on fixed slots of time.

It starts from roundings of the relaxed optimum u. Sum-up rounding gives slot k, of length h[k], the level v[k] nearest
to::

    u[k] + sum((u[j] - v[j]) h[j] for j < k) / h[k]

so that the integral of the rounding error stays within one slot's worth (after Sager, Bock and Diehl, Math. Program.
133, 2012). Each generation then changes the best policies so far in a few places, simulates all the results at once,
and keeps the best. It is seeded.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical.evaluation import integral_bounds, terminal_term
from ocp.canonical.form import Canonical, Row, built_once, limits
from ocp.canonical.policies import Steps, first_change, restricted
from ocp.direct.single.integration import any_step, step_timing
from ocp.modeling.spec import Restriction, Scenarios
from ocp.numerics.arrays import Array, inside, merge_times, subdivide
from ocp.numerics.batch import Batch, dense
from ocp.numerics.curves import Curve
from ocp.numerics.deadline import check_deadline
from ocp.simulation.feasibility import Scales, excess
from ocp.simulation.stiffness import Stiffness

DEFAULT_SWITCHES = 16  # the most for a control whose switches nothing else limits
MOST_MOVED_SWITCHES = 24  # with more than these, their times are not optimised
SLOTS = 96  # for a control that is not held
LEAST_STEPS = 200  # of the fixed grid on which policies are simulated
MEAN_SAMPLES = 8  # of the relaxed control in each slot
RULE_SLACK = 1e-9  # relative: rounding must not break a rule on steps or durations that is met exactly
ON_LEVEL = 5e-3  # of the levels' range: a mean this near a level is not rounded up or down past it

# The search.
PARENTS = 16  # the best policies so far, from which a generation is made
CHILDREN = 400  # the most that a generation simulates
EDITS = 3  # the most changes that make a child
LEVEL_PATIENCE = 15  # generations without a gain, after which the search ends
MOST_GENERATIONS = 300  # under each penalty
LEVEL_PENALTIES = (3, 300)  # on a relative breach: the first lets the search pass through infeasible policies
TEMPTING_GAIN = 2e-4  # relative: an infeasible policy that gains more than this is worth trying to mend
BROKEN_OUTCOME = 1e12  # the relative objective and breach of a policy under which the equations break down


class Slots:
    """The slots of one control, and the rules on it. A policy is a row of indices into its levels."""

    def __init__(self, form: Canonical, index: int, rules: Restriction, end: float) -> None:
        self.index = index
        self._rules = rules
        self.levels = np.array(rules.levels)
        hold = form.holds[index]
        self.is_held = bool(hold)
        self._rest = form.baseline[index]
        self._edges = first, last = np.clip(form.windows[index], 0, end)
        inner = np.linspace(first, last, SLOTS + 1)
        if hold:
            inner = hold * np.arange(form.start // hold, (form.start + end) // hold + 1) - form.start
        inner = inner[(inner > first) & (inner < last)]
        self.nodes = merge_times(
            np.array([first, max(last, first + tuning.SAME_TIME * end)]), inner, tuning.SAME_TIME * end
        )
        self._opens_later, self._closes_early = first > 0, last < end
        # For how long the initial level has been in force, if a plan continues another.
        self._earlier = None if rules.since is None or first > 0 else form.start - rules.since
        self._pinned = rules.initial is not None and not first > 0
        self._pinned &= rules.since is None or (self.is_held and first_change(form, index, rules) > 0)
        self._largest_fall, self._largest_rise = rules.largest_steps((hold or 1) * (1 + RULE_SLACK))
        unlimited = rules.max_switches is None and not (hold or rules.min_duration)
        self.most_switches = DEFAULT_SWITCHES if unlimited else rules.max_switches

    def __len__(self) -> int:
        return len(self.nodes) - 1

    def allowed(self, policies: Array) -> Array:
        """Tell which policies keep to the rules. A window's edge is a switch if the level changes there."""
        rules, values = self._rules, self.levels[policies]
        if self._opens_later:
            before = self._rest
        elif self._earlier is None:
            before = values[:, :1]
        else:
            before = rules.initial or 0
        after = self._rest if self._closes_early else values[:, -1:]
        jumps = np.diff(values, axis=1, prepend=before, append=after)
        allowed = np.asarray(((jumps >= -self._largest_fall) & (jumps <= self._largest_rise)).all(axis=1))
        if self._pinned:
            allowed &= values[:, 0] == rules.initial
        if self.most_switches is not None:
            allowed &= np.count_nonzero(jumps, axis=1) <= self.most_switches
        if rules.min_duration:
            ends = jumps != 0
            ends[:, -1] |= not self._closes_early
            origin = -np.inf if self._opens_later else -(self._earlier or 0)
            began = np.maximum.accumulate(np.where(ends, self.nodes, origin), axis=1)
            lasted = self.nodes - np.column_stack([np.full(len(ends), origin), began[:, :-1]])
            allowed &= ~(ends & (lasted < rules.min_duration * (1 - RULE_SLACK))).any(axis=1)
        return allowed

    def roundings(self, relaxed: Curve) -> Array:
        """Return roundings of a relaxed control, on single slots and on blocks as long as the rules call for."""
        widths = np.diff(self.nodes)
        count = len(self)
        means = relaxed(inside(self.nodes, (np.arange(MEAN_SAMPLES) + 0.5) / MEAN_SAMPLES))[..., self.index].mean(
            axis=1
        )
        shortest = math.ceil((self._rules.min_duration or 0) / np.median(widths) - RULE_SLACK)
        lengths = {1, shortest or 1}
        most_periods = 1 + (count if self.most_switches is None else self.most_switches)
        lengths.add(math.ceil(count / most_periods))
        found = []
        for length in sorted(lengths):
            blocks = np.minimum(np.arange(count) // length, max(count // length - 1, 0))
            spans = np.bincount(blocks, widths)
            found += [policy[blocks] for policy in self._rounded(np.bincount(blocks, means * widths) / spans, spans)]
        found += [np.full(count, level) for level in range(len(self.levels))]
        policies = np.array(found)
        if self._rules.initial is not None:  # also start at the initial level, and stay there for a while or for good
            first = np.abs(self.levels - self._rules.initial).argmin()
            kept = [np.where(np.arange(count) < length, first, policies) for length in (*lengths, count)]
            policies = np.vstack([policies, *kept])
        return policies[self.allowed(policies)]

    def _rounded(self, means: Array, spans: Array) -> Iterator[Array]:
        """Yield the sum-up rounding of `means`, then their roundings to the nearest level, upwards and downwards."""
        owed, summed = 0.0, []
        for mean, span in zip(means, spans, strict=True):
            summed.append(np.abs(self.levels - mean - owed / span).argmin())
            owed += (mean - self.levels[summed[-1]]) * span
        yield np.array(summed)
        yield np.abs(self.levels - means[:, None]).argmin(axis=1)
        slack = ON_LEVEL * np.ptp(self.levels)
        yield np.searchsorted(self.levels, means - slack).clip(0, len(self.levels) - 1)
        yield (np.searchsorted(self.levels, means + slack) - 1).clip(0)

    def changed(self, policies: Array, chosen: Array, random: np.random.Generator) -> Array:
        """Change a random block of each `chosen` policy: to one level, up or down a level, or shifted in time."""
        count, slots = len(policies), np.arange(len(self))

        def lengths() -> Array:
            return np.floor((len(self) + 1) ** (random.uniform(size=(count, 1)) ** 2)).astype(int)

        length = lengths()
        sign = random.choice([-1, 1], (count, 1))
        first = random.integers(1 - length, len(self))
        shifted = np.take_along_axis(policies, (slots + sign * np.minimum(lengths(), length)).clip(0, slots[-1]), 1)
        options = [random.integers(len(self.levels), size=(count, 1)), policies + sign, shifted]
        edited = np.choose(random.integers(len(options), size=(count, 1)), options).clip(0, len(self.levels) - 1)
        return np.where(chosen[:, None] & (slots >= first) & (slots < first + length), edited, policies)

    def values(self, policies: Array, times: Array) -> Array:
        """Return the control of each policy at `times`."""
        inner = self.levels[policies[:, np.searchsorted(self.nodes[1:-1], times)]]
        return np.where((times > self._edges[0]) & (times < self._edges[1]), inner, self._rest)

    def steps(self, policy: Array) -> Steps:
        """Return a policy as its distinct periods."""
        firsts = np.flatnonzero(np.diff(policy, prepend=-1))
        moving = not self.is_held and 1 < len(firsts) <= MOST_MOVED_SWITCHES + 1
        return Steps(self.nodes[[*firsts, -1]], self.levels[policy[firsts]], moving)


@built_once
def _step_with_peak(form: Canonical, implicit: bool) -> Batch:
    rows = [Row("peak", value, ca.SX(0), -np.inf, np.inf) for value in form.peak.nonzeros()]
    form = replace(form, path=form.path + rows)
    data, following, outputs = any_step(form, tuple(range(len(form.path))), "implicit" if implicit else "explicit")
    return Batch([form.x, data], form.p, [dense(following), dense(outputs)])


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
        self._scales = [
            Scales.along(form, form.points(own.nodes, own(own.nodes), controls(own.nodes)))
            for form, own in zip(forms, states, strict=True)
        ]

    def roundings(self) -> Array:
        """Return policies for all controls together, the most faithful rounding first."""
        own = [item.roundings(self._controls) for item in self.slots]
        count = max(map(len, own)) if all(map(len, own)) else 0
        return np.hstack([policies[np.arange(count) % max(len(policies), 1)] for policies in own])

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
        seen = {policy.tobytes() for policy in policies}
        outcomes = self._outcomes(policies, margin)
        for penalty in LEVEL_PENALTIES:
            least, waited = np.inf, 0
            for _ in range(MOST_GENERATIONS):
                self.leader = policies[np.lexsort(outcomes.T)[0]]
                merits = outcomes @ [1, penalty]
                parents = policies[np.argsort(merits, kind="stable")[:PARENTS]]
                if merits.min() < least:
                    least, waited = merits.min(), 0
                else:
                    waited += 1
                if waited == LEVEL_PATIENCE:
                    break
                children = {child.tobytes(): child for child in self._children(parents, random)}
                fresh = [key for key in children if key not in seen][:CHILDREN]
                if fresh:
                    seen.update(fresh)
                    born = np.array([children[key] for key in fresh])
                    policies = np.vstack([policies, born])
                    outcomes = np.vstack([outcomes, self._outcomes(born, margin)])
            if not outcomes[np.argmin(outcomes @ [1, penalty]), 1]:
                break
        order = np.lexsort(outcomes.T)
        best = order[:PARENTS]
        tempting = order[outcomes[order, 0] < outcomes[order[0], 0] - TEMPTING_GAIN]
        return policies[best], outcomes[best, 0] * self._size, policies[tempting[:1]]

    def _children(self, parents: Array, random: np.random.Generator) -> Array:
        count = 4 * CHILDREN  # many will break a rule, or have been seen
        parts = np.split(parents[(len(parents) * random.uniform(size=count) ** 2).astype(int)], self._splits, axis=1)
        edits = random.integers(1, EDITS + 1, count)
        for edit in range(EDITS):
            which = random.integers(len(parts), size=count)
            for place, item in enumerate(self.slots):
                parts[place] = item.changed(parts[place], (which == place) & (edit < edits), random)
        allowed = np.all([item.allowed(part) for item, part in zip(self.slots, parts, strict=True)], axis=0)
        return np.hstack(parts)[allowed]

    def _outcomes(self, policies: Array, margin: float) -> Array:
        """Return the relative objective and the summed relative breaches of each policy."""
        middles = (self._grid[1:] + self._grid[:-1]) / 2
        controls = np.tile(self._controls(middles)[:, None], (1, len(policies), 1))
        for item, own in zip(self.slots, np.split(policies, self._splits, axis=1), strict=True):
            controls[..., item.index] = item.values(own, middles).T
        scenarios = zip(self._forms, self._scales, strict=True)
        runs = np.array([self._run(form, scales, controls, margin) for form, scales in scenarios])
        costs, breaches = runs[:, 0], runs[:, 1]
        cost = costs[0] if self.risk is None else self.risk.measures(costs)
        return np.nan_to_num(np.column_stack([cost / self._size, breaches.sum(axis=0)]), nan=BROKEN_OUTCOME)

    def _run(self, form: Canonical, scales: Scales, controls: Array, margin: float) -> tuple[Array, Array]:
        check_deadline()
        step = _step_with_peak(form, self._implicit)
        count = controls.shape[1]
        totals = 1 + len(form.integral)
        timing = step_timing(form, self._grid)
        states = np.tile(form.initial, (count, 1))
        data = np.empty((count, form.nu + timing.shape[1]))
        sums, lowest, highest = np.array([0, np.inf, -np.inf])[:, None, None]
        for own, when in zip(controls, timing, strict=True):
            data[:, : form.nu], data[:, form.nu :] = own, when
            states, outputs = step(states, data, form.values)
            sums = sums + outputs
            lowest, highest = np.minimum(lowest, outputs), np.maximum(highest, outputs)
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
