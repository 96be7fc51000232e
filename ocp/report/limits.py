"""How near a policy comes to each cap, target and budget, against doing nothing."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.modeling.outcomes import caps, name_of
from ocp.modeling.problem import Problem
from ocp.modeling.spec import Constraint, ModelSpec, Outcome
from ocp.modeling.text import expression_text
from ocp.modeling.values import evaluated
from ocp.numerics.arrays import Array
from ocp.numerics.batch import column
from ocp.report.runs import Runs
from ocp.report.words import amount, share
from ocp.results.policies import BREACH_ROOM
from ocp.results.solution import Solution

MOST_CAPS, MOST_TARGETS, MOST_BUDGETS = 6, 3, 3  # that a brief shows
AT_BOUND = 1e-3  # relative: so near is told as reaching it
LONGEST_FORMULA = 40  # characters, of one that stands for a label

_NO_NAME = re.compile(r"(path|terminal)_\d+(\[.*\])?|cap|floor|limit")


@dataclass(frozen=True, eq=False)
class Cap:
    """One side of a path constraint: its `quantities` and `bounds`, by group. The `sign` is -1 for a floor."""

    name: str
    label: str
    groups: list[str]
    quantities: ca.SX
    bounds: ca.SX
    sign: int

    @property
    def kind(self) -> str:
        """What to call it."""
        return "cap" if self.sign > 0 else "floor"

    def outcomes(self) -> dict[str, Outcome]:
        """Return what must be measured of it: for each group its extreme, and how far that is beyond the bound."""
        parts = {"extreme": self.sign * self.quantities, "excess": self.sign * (self.quantities - self.bounds)}
        return {
            self._key(part, place): Outcome("peak", item, "")
            for part, items in parts.items()
            for place, item in enumerate(items.nonzeros())
        }

    def _key(self, part: str, place: int) -> str:
        return f" {part} {self.sign} {self.name} {place}"

    def measures(self, measured: Mapping[str, Array]) -> tuple[Array, Array]:
        """Return the extremes, and the excesses relative to the bound, each as (groups, scenarios)."""
        extremes, excesses = (
            np.array([measured[self._key(part, place)] for place in range(len(self.groups))])
            for part in ("extreme", "excess")
        )
        sizes = np.abs(extremes - excesses)
        return self.sign * extremes, excesses / np.where(sizes > 0, sizes, np.abs(extremes).max() or 1.0)


def stated_caps(problem: Problem) -> list[Cap]:
    """Return the caps and floors on the epidemic."""
    model, found = problem.model.spec, []
    for name, items in caps(model, problem.spec).items():
        for sign, side in ((1, "upper"), (-1, "lower")):
            own = {key: item for key, item in items.items() if not _is_missing(getattr(item, side))}
            if own:
                quantities = column([item.expression for item in own.values()])
                label = _label(model, name, quantities)
                groups = [key.removeprefix(name).strip("[]") for key in own]
                found.append(
                    Cap(name, label, groups, quantities, column([getattr(x, side) for x in own.values()]), sign)
                )
    return found[:MOST_CAPS]


def _label(model: ModelSpec, constraint: str, expressions: ca.SX) -> str:
    """Return what to call the quantities that a constraint bounds. A name such as "cap" does not say."""
    is_named = not _NO_NAME.fullmatch(constraint)
    quantity = expressions.name() if expressions.is_scalar() and expressions.is_symbolic() else name_of(expressions)
    if quantity is None:
        formula = expression_text(expressions[0]) if not is_named and expressions.is_scalar() else constraint
        return formula if len(formula) <= LONGEST_FORMULA else constraint
    if is_named and model.label(quantity) == quantity != constraint:
        return f"{constraint} ({quantity})"
    return model.label(quantity)


def _is_missing(bound: ca.SX | float) -> bool:
    return isinstance(bound, float) and math.isinf(bound)


class Approach:
    """How near the `runs` of a policy come to a `cap`.

    Attributes
    ----------
    group : int
        The one that comes nearest, unless one is given.
    held : float
        The share of the scenarios in which the cap holds, in all groups.
    extremes : array
        Of that group, in each scenario.
    worst : float
        The largest excess of any, relative to the bound.
    """

    def __init__(self, cap: Cap, runs: Runs, measured: Mapping[str, Array], group: int | None = None) -> None:
        extremes, excesses = cap.measures(measured)
        allowed = BREACH_ROOM * max(runs.solution.stats["tol"], tuning.DEFAULT_TOL)
        self.group = int((excesses @ runs.weights).argmax()) if group is None else group
        self.held = round(float(runs.weights @ (excesses <= allowed).all(axis=0)), 9)
        self.extremes, self.worst = extremes[self.group], float(excesses.max())


def cap_in_words(cap: Cap, bounds: Array, own: Approach, idle: Approach | None, count: int) -> str:
    """Say how near a policy comes to a cap, which has these `bounds`, in `count` scenarios."""
    kind, (extreme, side) = cap.kind, ("peaks at", "over") if cap.sign > 0 else ("falls to", "under")
    bound = f"its {kind} of {amount(bounds.flat[0])}" if not np.ptp(bounds) else f"its {kind}, which varies"
    title = cap.label + (f", nearest in {cap.groups[own.group]}" if cap.groups[own.group] else "")
    if count > 1:
        worst = own.extremes.max() if cap.sign > 0 else own.extremes.min()
        text = f"{title}: keeps to {bound}{',' * bool(np.ptp(bounds))} in {share(own.held)} of the scenarios. "
        text += f"In the very worst one, it {extreme} {amount(worst)}."
        return text + (f" With no action, the {kind} holds in {share(idle.held)}." if idle else "")
    if np.ptp(bounds):  # its extreme may then come at another time than its nearest approach
        nearest = "is broken" if not own.held else "is reached" if own.worst > -AT_BOUND else "is never reached"
        text = f"{title}: {extreme} {amount(own.extremes[0])}. Its {kind}, which varies, {nearest}."
    elif not own.held:
        text = f"{title}: {extreme} {amount(own.extremes[0])}, which is {own.worst:.1%} {side} {bound}."
    elif own.worst > -AT_BOUND:
        text = f"{title}: reaches {bound}, and goes no further. There is no room to spare."
    else:
        text = f"{title}: {extreme} {amount(own.extremes[0])}, which is {share(min(-own.worst, 1))} clear of {bound}."
    if idle:
        text += (
            f" With no action it {extreme} {amount(idle.extremes[0])}"
            + f", and breaks the {kind}" * (not idle.held)
            + "."
        )
    return text


@dataclass(frozen=True, eq=False)
class Target:
    """A terminal constraint."""

    label: str
    constraint: Constraint

    def outcomes(self) -> dict[str, Outcome]:
        """Return what must be measured of it: its last value, and its bounds then."""
        parts = {part: getattr(self.constraint, part) for part in ("expression", "lower", "upper")}
        return {self._key(part): Outcome("final", ca.SX(x), "") for part, x in parts.items() if not _is_missing(x)}

    def _key(self, part: str) -> str:
        return f" final {part} {id(self)}"

    def in_words(self, runs: Runs, measured: Mapping[str, Array]) -> str:
        """Say where it ends."""
        ends = measured[self._key("expression")]
        value = " to ".join(dict.fromkeys(map(amount, (ends.min(), ends.max()))))
        wanted = [
            f"{words} {amount(runs.mean(measured[key]).item())}"
            for part, words in (("lower", "at least"), ("upper", "at most"))
            if (key := self._key(part)) in measured
        ]
        where = " over the scenarios" * (len(runs) > 1)
        return f"{self.label}: ends at {value}{where}, and must then be {' and '.join(wanted)}."


def stated_targets(problem: Problem) -> list[Target]:
    """Return the first few terminal constraints."""
    model, found = problem.model.spec, []
    for name, item in problem.spec.constraints.items():
        if item.kind == "terminal":
            found.append(Target(_label(model, name, item.expression), item))
    return found[:MOST_TARGETS]


def budgets_in_words(problem: Problem, solution: Solution) -> Iterator[str]:
    """Say how much of each budget is used."""
    model = problem.model.spec
    limited = {
        name: evaluated(model, item.upper) for name, item in problem.spec.constraints.items() if name in solution.totals
    }
    for name, most in [pair for pair in limited.items() if math.isfinite(pair[1])][:MOST_BUDGETS]:
        where = ", in the scenario that uses most" * bool(solution.scenarios)
        yield f"{model.label(name)}: uses {amount(solution.totals[name])} of {amount(most)}{where}."
