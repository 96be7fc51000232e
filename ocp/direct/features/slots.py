"""The policies of one control that takes discrete levels on fixed slots of time: their rules, and ways to make them.

Sum-up rounding of a relaxed control u gives slot k, of length h[k], the level v[k] nearest to::

    u[k] + sum((u[j] - v[j]) h[j] for j < k) / h[k]

so that the integral of the rounding error stays within one slot's worth (after Sager, Bock and Diehl, Math. Program.
133, 2012).
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ocp import tuning
from ocp.canonical.form import Canonical
from ocp.canonical.policies import Steps, first_change
from ocp.modeling.spec import Restriction
from ocp.numerics.arrays import Array, inside, merge_times
from ocp.numerics.curves import Curve

DEFAULT_SWITCHES = 16  # the most for a control whose switches nothing else limits
MOST_MOVED_SWITCHES = 24  # with more than these, their times are not optimised
SLOTS = 96  # for a control that is not held
MEAN_SAMPLES = 8  # of the relaxed control in each slot
RULE_SLACK = 1e-9  # relative: rounding must not break a rule on steps or durations that is met exactly
ON_LEVEL = 5e-3  # of the levels' range: a mean this near a level is not rounded up or down past it
DRAWN_SWITCHES = 6  # the most in a policy that is drawn at random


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
        self._pinned &= rules.since is None or (self.is_held and first_change(form.start, form.holds[index], rules) > 0)
        self._largest_fall, self._largest_rise = rules.largest_steps((hold or 1) * (1 + RULE_SLACK))
        unlimited = rules.max_switches is None and not (hold or rules.min_duration)
        self.most_switches = DEFAULT_SWITCHES if unlimited else rules.max_switches

    def __len__(self) -> int:
        return len(self.nodes) - 1

    def allowed(self, policies: Array, finished: bool = True) -> Array:
        """Tell which policies keep to the rules. A window's edge is a switch if the level changes there.

        Unless they are `finished`, their last level may yet change, so the step to a window's end does not count.
        """
        rules, values = self._rules, self.levels[policies]
        if self._opens_later:
            before = self._rest
        elif self._earlier is None:
            before = values[:, :1]
        else:
            before = rules.initial or 0
        after = self._rest if self._closes_early and finished else values[:, -1:]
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

    def nearest(self, controls: Curve) -> Array:
        """Return the policy whose level is nearest to that of some controls in the middle of each slot."""
        values = controls((self.nodes[1:] + self.nodes[:-1]) / 2)[:, self.index]
        return np.asarray(np.abs(self.levels - values[:, None]).argmin(axis=1))

    def drawn(self, count: int, random: np.random.Generator) -> Array:
        """Return policies with a few switches at random times, between random levels. They may break a rule."""
        most = DRAWN_SWITCHES if self.most_switches is None else min(self.most_switches, DRAWN_SWITCHES)
        switches = random.integers(len(self) + 1, size=(count, most, 1))
        used = np.arange(most)[:, None] <= random.integers(max(most, 1), size=(count, 1, 1))
        periods = ((np.arange(len(self)) >= switches) & used).sum(axis=1)
        levels = random.integers(len(self.levels), size=(count, most + 1))
        if self._pinned:
            levels[:, 0] = np.abs(self.levels - (self._rules.initial or 0)).argmin()
        return np.take_along_axis(levels, periods, axis=1)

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


def steps_of(form: Canonical, index: int, controls: Curve) -> Steps:
    """Return the periods, within its window, of a control that takes levels. They may move unless it is held."""
    first, last = np.clip(form.windows[index], 0, controls.nodes[-1])
    nodes = merge_times(np.array([first, last]), controls.nodes.clip(first, last), tuning.SAME_TIME * last)
    levels = np.array(form.problem.spec.restrictions[form.controls.names[index]].levels)
    chosen = np.abs(levels - controls((nodes[1:] + nodes[:-1]) / 2)[:, [index]]).argmin(axis=1)
    firsts = np.flatnonzero(np.diff(chosen, prepend=-1))
    return Steps(nodes[[*firsts, -1]], levels[chosen[firsts]], not form.holds[index] and len(firsts) > 1)
