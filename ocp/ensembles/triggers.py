"""A `Rule` on a form: the level that it takes at each review."""

from __future__ import annotations

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical.form import Canonical
from ocp.canonical.lowering import lowered
from ocp.errors import ModelError
from ocp.modeling import checks
from ocp.modeling.rules import Rule
from ocp.modeling.spec import Restriction
from ocp.numerics.arrays import Array, inside, merge_times
from ocp.numerics.batch import column
from ocp.numerics.curves import Curve
from ocp.simulation.trajectory import followed, integrate

MOST_REVIEWS = 5000


@dataclass(frozen=True)
class Trigger:
    """All of a rule but its thresholds, so that rules which differ only in those are run together.

    Attributes
    ----------
    places : tuple of int
        Of the controls that it sets.
    watch : tuple of str
        The names whose total it looks at.
    initial, since : float or None
        As for a `Restriction`, in the form's time.
    """

    places: tuple[int, ...]
    watch: tuple[str, ...]
    levels: tuple[float, ...]
    every: float
    min_duration: float
    initial: float | None
    since: float | None

    @classmethod
    def of(cls, form: Canonical, rule: Rule) -> Trigger:
        """Check a rule against a form's problem."""
        model, spec = form.problem.model.spec, form.problem.spec
        controls = checks.names_of(rule.control, model, model.controls, "control")
        watch = checks.names_of(rule.watch, model, model.symbols, "name to watch")
        for name in controls:
            for level in rule.levels:
                checks.within(level, model.controls[name].lower, model.controls[name].upper, f"A level of {name!r}")
        if (count := form.horizon[1] / rule.every) > MOST_REVIEWS:
            raise ModelError(f"{count:,.0f} reviews are too many: the limit is {MOST_REVIEWS:,}. Review less often.")
        limits = spec.restrictions.get(controls[0], Restriction())
        since = None if limits.since is None else limits.since - form.start
        places = tuple(form.controls.index[name] for name in controls)
        return cls(places, tuple(watch), rule.levels, rule.every, limits.min_duration or 0, limits.initial, since)

    def periods(self, form: Canonical) -> Curve:
        """Return the baseline, with a piece from each review to the next."""
        end = form.horizon[1]
        reviews = self.every * np.arange(math.ceil(form.start / self.every), (form.start + end) / self.every)
        nodes = merge_times(np.array([0, end]), (reviews - form.start).clip(0, end), tuning.NEGLIGIBLE_TIME * end)
        return Curve.steps(nodes, np.tile(form.baseline, (len(nodes) - 1, 1)))

    def watched(self, form: Canonical) -> ca.SX:
        """Return what it looks at."""
        return lowered(form, ca.sum1(column([form.problem.model.spec.symbols[name] for name in self.watch])))

    def decide(self, thresholds: Array, seen: Array, time: Array, end: Array, level: Array, since: Array) -> Array:
        """Return the levels after a review, for rows of `thresholds`. The `level` in force is NaN if there is none."""
        wanted = np.array(self.levels)[(thresholds <= seen[:, None]).sum(axis=1)]
        is_free = np.minimum(time - since, end - time) >= self.min_duration * (1 - tuning.NEGLIGIBLE_TIME)
        is_pinned = (time == 0) & (self.initial is not None and self.since is None)
        return np.where(np.isnan(level) | (is_free & ~is_pinned), wanted, level)

    @property
    def first(self) -> tuple[float, float]:
        """The level in force at the start, and since when."""
        return math.nan if self.initial is None else self.initial, 0.0 if self.since is None else self.since


def enacted(form: Canonical, trigger: Trigger, thresholds: Array, rtol: float) -> tuple[Array, Array]:
    """Return a rule's level in each period, and what it saw, by the adaptive integrator: one run for each switch."""
    nodes = trigger.periods(form).nodes
    (level, since), count = trigger.first, len(nodes) - 1
    levels, seen = np.full(count, level), np.empty(count)
    is_current = False
    for period, time in enumerate(nodes[:-1]):
        if not is_current:
            controls = with_levels(form, trigger, levels)
            states = integrate(form, controls, rtol, dense=False).states
            before = np.vstack([controls(nodes[:1]), controls(inside(nodes[:-1], np.ones(1))[:, 0])])
            points = form.points(inside(nodes, np.zeros(1))[:, 0], states(nodes[:-1]), before)
            values = form.evaluate(("watch", trigger.watch), lambda: [trigger.watched(form)], points)[0][:, 0]
        seen[period] = values[period]
        arguments = (np.array([item]) for item in (thresholds, values[period], time, nodes[-1], level, since))
        chosen = trigger.decide(*arguments).item()
        if not (is_current := chosen == level):
            level, since, levels[period:] = chosen, time, chosen
    return levels, seen


def with_levels(form: Canonical, trigger: Trigger, levels: Array) -> Curve:
    """Return the policy that has a rule's `levels`, within the form's windows. NaN stands for the baseline."""
    policy = trigger.periods(form)
    own = levels[: len(policy.nodes) - 1]
    for place in trigger.places:
        np.copyto(policy.coefficients[:, 0, place], own, where=~np.isnan(own))
    return followed(form, policy, policy.nodes[-1], windowed=True)
