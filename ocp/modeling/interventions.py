"""Builders that add an intervention to any problem."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias, cast

import casadi as ca

from ocp.errors import ModelError
from ocp.io.names import split_name
from ocp.modeling import checks, groups
from ocp.modeling.model import Named, Time, Values
from ocp.modeling.problem import Problem
from ocp.modeling.spec import Expression, Outcome
from ocp.numerics.batch import column

Amount: TypeAlias = Values | str


@dataclass(frozen=True, eq=False)
class Intervention(ABC):
    """A control in [0, 1] with a cost. Subclass it as a frozen dataclass with a `weight` field and an `effect`.

    Wherever an intervention takes a number, an expression or a name from the model will do. A number for a rate,
    efficacy, weight, capacity or budget becomes a parameter such as ``<name>_weight``, so it can be scanned.

    Parameters
    ----------
    name : str
        The name of the new control ``u``.
    cost : {"quadratic", "linear"}
        The effort is ``weight/2 * u**2`` or ``weight * u``.
    window : (start, end), optional
        The times between which the intervention is available: numbers or expressions of parameters.
    capacity : float, optional
        The most that it can deliver per unit of time: the constraint ``<name>_capacity``.
    budget : float, optional
        The most that it can deliver in all: the constraint ``<name>_budget``.
    shared : bool
        On vectors, there is a control for each group unless this is true. Each group bears the `weight` either way,
        and `capacity` and `budget` are totals over the groups.
    """

    name: str
    _: KW_ONLY
    cost: str = "quadratic"
    window: tuple[Time, Time] | None = None
    capacity: Amount | None = None
    budget: Amount | None = None
    shared: bool = False

    def __post_init__(self) -> None:
        checks.new_name(self.name, ())
        if self.cost not in ("quadratic", "linear"):
            raise ModelError(f"The cost of {self.name!r} must be 'quadratic' or 'linear', not {self.cost!r}.")
        for field in ("rate", "efficacy", "weight", "capacity", "budget"):
            value = getattr(self, field, None)
            if value is None or isinstance(value, ca.SX | str):
                continue
            vector = groups.as_vector(value, what := f"The {field} of {self.name!r}")
            if vector and field in ("capacity", "budget"):
                raise ModelError(f"{what} is a total over the groups, so it must be one number.")
            for item in vector.items if vector else [value]:
                checks.within(checks.number(item, what), 0, 1 if field == "efficacy" else float("inf"), what)

    @abstractmethod
    def effect(self, problem: Problem, u: ca.SX) -> Expression:
        """Make `u` act on `problem`, and return what it delivers per unit of time, such as doses a day."""

    def acts_on(self, problem: Problem) -> list[str]:
        """Return the states, flows or parameters that it acts on, which say whether it has a control for each group."""
        return []

    def amount(self, problem: Problem, field: str) -> ca.SX:
        """Return one of this intervention's fields as an expression of the problem's model."""
        value, model = getattr(self, field), problem.model
        if isinstance(value, str):
            return model[value]
        if isinstance(value, ca.SX):
            return checks.expressions(value, model.spec, f"The {field} of {self.name!r}")
        return model.parameter(f"{self.name}_{field}", value)

    def apply(self, problem: Problem) -> None:
        """Add the control, its effect, its effort and its limits to `problem`."""
        labels = self._labels(problem)
        for field in ("rate", "efficacy", "weight"):
            value, what = getattr(self, field, None), f"The {field} of {self.name!r}"
            vector = groups.as_vector(problem.model[value] if isinstance(value, str) else value, what)
            if vector and labels is None:
                raise ModelError(f"{what} has {len(vector.items)} elements, but what it acts on has 1.")
            if vector and labels:
                groups.aligned(vector, what, labels, repr(split_name(self.acts_on(problem)[0])[0]))
        each = None if self.shared or labels is None else groups.Vector([1.0] * len(labels), labels)
        u = problem.model.control(self.name, 0, cast("Any", each or 1), window=self.window)
        effect = ca.SX(self.effect(problem, u))
        delivered, problem.spec.deliveries[self.name] = ca.sum1(effect), self._delivery(problem, effect)
        weight, u = self.amount(problem, "weight"), ca.repmat(u, len(labels)) if labels and self.shared else u
        problem.add_effort(ca.sum1(weight * u if self.cost == "linear" else weight / 2 * u**2))
        for field, constrain in (("capacity", problem.path_constraint), ("budget", problem.integral_constraint)):
            if getattr(self, field) is not None:
                constrain(delivered, upper=self.amount(problem, field), name=f"{self.name}_{field}")

    def _delivery(self, problem: Problem, effect: ca.SX) -> Outcome:
        return Outcome("total", effect, "delivered")

    def _labels(self, problem: Problem) -> groups.Labels | None:
        names = self.acts_on(problem)
        if len(names) < 2:
            return None
        group = problem.model.spec.groups.get(split_name(names[0])[0])
        return group.labels if group and group.columns else tuple(str(split_name(name)[1]) for name in names)


@dataclass(frozen=True, eq=False)
class Transfer(Intervention):
    """Move ``rate*u*source`` to `target`: vaccination, treatment, isolation.

    The flow is named ``<name>_flow``; capacity and budget count the individuals moved. See `Intervention`.
    """

    source: Named
    target: Named
    rate: Amount
    weight: Amount

    def acts_on(self, problem: Problem) -> list[str]:
        """Return the source's elements."""
        return state_names(problem, self.source)

    def effect(self, problem: Problem, u: ca.SX) -> Expression:
        """Add the flow."""
        moved = self.amount(problem, "rate") * u * state_column(problem, self.source)
        return problem.model.flow(self.source, self.target, moved, name=f"{self.name}_flow")

    def _delivery(self, problem: Problem, effect: ca.SX) -> Outcome:
        return Outcome("total", effect, "individuals reached")


@dataclass(frozen=True, eq=False)
class Removal(Intervention):
    """Remove ``rate*u*x`` from each state ``x`` of `sources`: culling, spraying.

    The total is named ``<name>_flow``; capacity and budget count the individuals removed. See `Intervention`.
    """

    sources: Named | Sequence[Named]
    rate: Amount
    weight: Amount

    def acts_on(self, problem: Problem) -> list[str]:
        """Return the elements of the sources."""
        return _alike([state_names(problem, item) for item in _listed(self.sources, self.name)], self.name)

    def effect(self, problem: Problem, u: ca.SX) -> Expression:
        """Add a flow out of each source."""
        rate, model = self.amount(problem, "rate"), problem.model
        removed = [
            model.flow(item, None, rate * u * state_column(problem, item)) for item in _listed(self.sources, self.name)
        ]
        return model.define(f"{self.name}_flow", sum(removed))

    def _delivery(self, problem: Problem, effect: ca.SX) -> Outcome:
        return Outcome("total", effect, "individuals removed")


@dataclass(frozen=True, eq=False)
class Reduction(Intervention):
    """Multiply the flows, quantities or parameters `of` by ``1 - efficacy*u``: distancing, nets, condoms.

    Capacity bounds ``u`` itself, and budget its integral, such as days of full lockdown. See `Intervention`.
    """

    of: Named | Sequence[Named]
    efficacy: Amount
    weight: Amount

    def acts_on(self, problem: Problem) -> list[str]:
        """Return the elements of the targets."""
        model = problem.model.spec
        options = {*model.quantities, *model.parameters}
        listed = [checks.names_of(item, model, options, "flow or parameter") for item in _listed(self.of, self.name)]
        return listed[0] if self.shared else _alike(listed, self.name)

    def effect(self, problem: Problem, u: ca.SX) -> Expression:
        """Scale each target."""
        factor = 1 - self.amount(problem, "efficacy") * u
        for target in _listed(self.of, self.name):
            problem.multiply(target, factor)
        return u

    def _delivery(self, problem: Problem, effect: ca.SX) -> Outcome:
        summed = ", added up over the groups" * (effect.numel() > 1)
        return Outcome("total", effect, f"{problem.model.spec.time_unit or 'time'} at full strength{summed}")


@dataclass(frozen=True, eq=False)
class Campaign:
    """Rounds that each move a share of `source` to `target` at once: vaccination days or culls.

    Round k has the parameters ``<name>_day_k`` and ``<name>_coverage_k``. The state ``<name>_doses`` counts the
    individuals moved so far. A decided coverage is stated as 0, so the baseline has no campaign.

    Parameters
    ----------
    name : str
    source, target : state
        A target of ``None`` is outside the system.
    days : sequence
        For each round its time or date, or a pair ``(earliest, latest)`` for the solver to choose from.
    coverage : float, tuple or list
        The share that each round moves, or a tuple ``(least, most)`` for the solver to choose from; or a list with
        one of those for each round.
    cost : float, optional
        Of each individual moved: the parameter ``<name>_cost``. It counts as effort.
    stock : float, optional
        The most individuals moved in all: the parameter and the constraint ``<name>_stock``.
    shared : bool
        On vectors, each group has a coverage of its own unless this is true.
    """

    name: str
    source: Named
    target: Named | None
    days: Sequence[Time | tuple[Time, Time]]
    _: KW_ONLY
    coverage: float | tuple[float, float] | list[float | tuple[float, float]] = (0.0, 1.0)
    cost: float | None = None
    stock: float | None = None
    shared: bool = False

    def apply(self, problem: Problem) -> None:
        """Add the pulses, their decisions, their cost and their stock to `problem`."""
        model, name = problem.model, checks.new_name(self.name, ())
        if isinstance(self.days, str) or not isinstance(self.days, Iterable) or not (days := list(self.days)):
            raise ModelError(f"The days of {name!r} must be a list with an entry for each round, not {self.days!r}.")
        labels = tuple(str(split_name(item)[1]) for item in state_names(problem, self.source))
        shares = self.coverage if isinstance(self.coverage, list) else [self.coverage] * len(days)
        if len(shares) != len(days):
            raise ModelError(f"{name!r} has {len(days)} rounds, but {len(shares)} coverages. For bounds, use a tuple.")
        for number, (entry, share) in enumerate(zip(days, shares, strict=True), 1):
            what = f"The coverage of {name!r}"
            lowest, highest = (checks.within(end, 0, 1, what) for end in _range(share, what))
            stated: Any = 0.0 if lowest < highest else lowest
            if len(labels) > 1 and not self.shared:
                stated = groups.Vector([stated] * len(labels), labels)
            earliest, latest = _range(_in_time(problem, entry, f"A day of {name!r}"), f"A day of {name!r}")
            day = model.parameter(f"{name}_day_{number}", (earliest + latest) / 2)
            coverage = model.parameter(f"{name}_coverage_{number}", stated)
            doses = model.pulse(day, self.source, self.target, coverage, name=f"{name}_doses")
            for symbol, bounds in ((day, (earliest, latest)), (coverage, (lowest, highest))):
                if bounds[0] < bounds[1]:
                    problem.decide(symbol, *bounds)
        problem.spec.deliveries[name] = Outcome("final", doses, "individuals reached")
        for key, value in (("cost", self.cost), ("stock", self.stock)):
            if value is not None:
                what = f"The {key} of {name!r}"
                model.parameter(f"{name}_{key}", checks.within(checks.number(value, what), 0, float("inf"), what))
        if self.cost is not None:
            problem.add_effort(terminal=model[f"{name}_cost"] * doses)
        if self.stock is not None:
            problem.terminal_constraint(doses, upper=model[f"{name}_stock"], name=f"{name}_stock")


def _in_time(problem: Problem, value: Any, what: str) -> Any:
    """Turn a date, or each of a pair, into the model's time."""
    time = problem.model.spec.calendar.time
    return tuple(time(end, what) for end in value) if isinstance(value, tuple | list) else time(value, what)


def _range(value: Any, what: str) -> tuple[float, float]:
    """Return a pair of ordered numbers, or one number twice."""
    ends = value if isinstance(value, tuple | list) and len(value) == 2 else (value, value)
    low, high = (checks.number(end, what) for end in ends)
    if low > high:
        raise ModelError(f"{what} runs from {low:g} back to {high:g}.")
    return low, high


def state_names(problem: Problem, item: Named) -> list[str]:
    """Return the elements of a state."""
    return checks.names_of(item, problem.model.spec, problem.model.spec.states, "state")


def state_column(problem: Problem, item: Named) -> ca.SX:
    """Return their symbols."""
    return column([problem.model[name] for name in state_names(problem, item)])


def _alike(targets: list[list[str]], name: str) -> list[str]:
    """Return the elements of the first target, if all have as many."""
    for other in targets:
        if len(other) != len(targets[0]):
            first, second = (f"{split_name(names[0])[0]!r}, of size {len(names)}" for names in (targets[0], other))
            raise ModelError(f"The intervention {name!r} acts on {first}, and on {second}. Give each its own.")
    return targets[0]


def _listed(items: Named | Sequence[Named], name: str) -> list[Named]:
    listed = [items] if isinstance(items, str | ca.SX) else list(items)
    if not listed or len({str(item) for item in listed}) < len(listed):
        raise ModelError(f"The intervention {name!r} needs at least one target, each given once; got {listed}.")
    return listed
