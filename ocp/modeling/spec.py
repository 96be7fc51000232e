"""The plain records behind `Model` and `Problem`."""

from __future__ import annotations

import math
import weakref
from collections import ChainMap
from collections.abc import Iterable, Mapping
from dataclasses import MISSING, dataclass, field, fields
from datetime import datetime
from typing import Any, Self, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp.io.calendar import Calendar
from ocp.io.names import split_name
from ocp.numerics.arrays import Array
from ocp.numerics.batch import column
from ocp.numerics.curves import Curve

Expression: TypeAlias = ca.SX | float

_symbols: weakref.WeakValueDictionary[int, ca.SX] = weakref.WeakValueDictionary()  # of all models, by identity


@dataclass(frozen=True, eq=False)
class State:
    """A state, with the symbol of its costate; `value` is `initial` at the parameters' values."""

    symbol: ca.SX
    costate: ca.SX
    initial: Expression
    value: float
    lower: float
    upper: float


@dataclass(frozen=True, eq=False)
class Parameter:
    """A constant that stays symbolic."""

    symbol: ca.SX
    value: float


@dataclass(frozen=True, eq=False)
class Control:
    """A control; outside its window it stays at its baseline."""

    symbol: ca.SX
    lower: float
    upper: float
    baseline: float
    window: tuple[Expression, Expression] | None


@dataclass(frozen=True, eq=False)
class Input:
    """A known series, linear between its points."""

    symbol: ca.SX
    times: Array
    values: Array


@dataclass(frozen=True, eq=False)
class Quantity:
    """A symbol that stands for an expression: a definition, or the rate of a named flow."""

    symbol: ca.SX
    expression: ca.SX
    is_flow: bool = False


@dataclass(frozen=True, eq=False)
class Term:
    """A rate taken from `source` and added to `target`."""

    source: str | None
    target: str | None
    rate: ca.SX
    is_infection: bool = False


@dataclass(frozen=True, eq=False)
class Pulse:
    """Amounts that are added to some states at one time.

    Attributes
    ----------
    changes : dict
        By state, as expressions of the states just before.
    label : str
        What to call it.
    share : casadi.SX or None
        The share of its source that it moves, to which every change is proportional. An imported event has none.
    """

    time: ca.SX
    changes: dict[str, ca.SX]
    label: str
    share: ca.SX | None = None


@dataclass(frozen=True)
class Restriction:
    """Limits on one control; see `Problem.restrict`.

    `since` is set if `initial` has been in force from that earlier time, so that it need not be the first value.
    `max_rate` is one positive number, or else ``(fall, rise)`` with ``inf`` for no limit. So it is true whenever set.
    """

    max_rate: float | tuple[float, float] | None = None
    initial: float | None = None
    levels: tuple[float, ...] | None = None
    hold: float | None = None
    min_duration: float | None = None
    max_switches: int | None = None
    since: float | None = None

    @property
    def fall(self) -> float:
        """The largest rate at which the control may go down; infinite if it may jump."""
        return self.max_rate[0] if isinstance(self.max_rate, tuple) else self.max_rate or math.inf

    @property
    def rise(self) -> float:
        """The largest rate at which the control may go up; infinite if it may jump."""
        return self.max_rate[1] if isinstance(self.max_rate, tuple) else self.max_rate or math.inf

    def largest_steps(self, duration: float) -> tuple[float, float]:
        """Return how far the control may fall and rise in a time. Without a limit, it needs no time."""
        fall, rise = (rate if math.isinf(rate) else rate * duration for rate in (self.fall, self.rise))
        return fall, rise


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Sets of values, their probabilities, and the `level` of the CVaR over them: 0 is the mean, 1 the worst case.

    The constraints must hold in all of them, or in a share that is at least the `confidence`.
    """

    samples: tuple[dict[str, float], ...]
    weights: tuple[float, ...]
    level: float
    confidence: float | None = None

    @property
    def names(self) -> list[str]:
        """Every name that a sample sets."""
        return list(dict.fromkeys(name for sample in self.samples for name in sample))

    @property
    def risk(self) -> str:
        """The risk measure in words."""
        return {0.0: "mean", 1.0: "worst case"}.get(self.level, f"CVaR at {self.level:g}")

    def measure(self, costs: ArrayLike) -> float:
        """Return the mean of the highest `costs` that make up the probability ``1 - level``."""
        return float(self.measures(np.reshape(costs, (-1, 1)))[0])

    def measures(self, costs: Array) -> Array:
        """Return the `measure` of each column of `costs`."""
        weights, tail = np.array(self.weights), 1 - self.level
        costs, weights = costs[weights > 0], weights[weights > 0]
        if not tail:
            return np.asarray(costs.max(axis=0))
        order = np.argsort(costs, axis=0)[::-1]
        taken = np.diff(np.minimum(np.cumsum(weights[order], axis=0), tail), axis=0, prepend=0)
        return np.asarray((taken * np.take_along_axis(costs, order, axis=0)).sum(axis=0) / tail)


@dataclass(frozen=True, eq=False)
class Group:
    """A vector or matrix of symbols. Each element is an ordinary state, parameter, control or quantity.

    Attributes
    ----------
    elements : tuple of str
        The names of the symbol's nonzeros, such as ``I[65+]`` or ``C[0-4,65+]``.
    labels, columns : tuple of str
        Along each axis. A vector has no `columns`.
    """

    symbol: ca.SX
    elements: tuple[str, ...]
    labels: tuple[str, ...]
    columns: tuple[str, ...] = ()


@dataclass(frozen=True)
class Description:
    """What a name means, for plots and reports."""

    label: str = ""
    unit: str = ""
    source: str = ""


@dataclass(frozen=True, eq=False)
class Constraint:
    """A named path, terminal or integral constraint. A missing bound is infinite."""

    kind: str
    expression: ca.SX
    lower: Expression
    upper: Expression
    multiplier: ca.SX


@dataclass(frozen=True, eq=False)
class Outcome:
    """A number that people care about: the "total" over time, the "peak" or the "final" value of an expression.

    Of a column of expressions, it is the sum; for a peak, the largest.
    """

    kind: str
    expression: ca.SX
    label: str
    unit: str = ""

    @property
    def caption(self) -> str:
        """The label with any unit."""
        return f"{self.label} ({self.unit})" if self.unit else self.label


@dataclass(eq=False)
class _Record:
    def copy(self) -> Self:
        """Copy the containers; their items are immutable and stay shared."""
        twin = object.__new__(type(self))
        for name, value in vars(self).items():
            setattr(twin, name, value.copy() if isinstance(value, (dict, list)) else value)
        return twin

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An earlier release's pickle lacks the fields that have been added since. Each of those has a default.
        factories = {item.name: item.default_factory for item in fields(self) if item.name not in state}
        vars(self).update(state, **{name: make() for name, make in factories.items() if make is not MISSING})


@dataclass(eq=False)
class ModelSpec(_Record):
    """Everything that was stated about a model."""

    name: str
    time_unit: str
    t: ca.SX
    states: dict[str, State] = field(default_factory=dict)
    parameters: dict[str, Parameter] = field(default_factory=dict)
    controls: dict[str, Control] = field(default_factory=dict)
    inputs: dict[str, Input] = field(default_factory=dict)
    quantities: dict[str, Quantity] = field(default_factory=dict)
    terms: list[Term] = field(default_factory=list)
    infected: list[str] = field(default_factory=list)
    descriptions: dict[str, Description] = field(default_factory=dict)
    symbols: dict[str, ca.SX] = field(default_factory=dict)
    identities: dict[str, int] = field(default_factory=dict)
    stated: dict[str, ca.SX] = field(default_factory=dict)  # to notice what is stated twice
    groups: dict[str, Group] = field(default_factory=dict)
    pulses: list[Pulse] = field(default_factory=list)
    exact_at_jumps: bool = False  # whether a quantity keeps its own value at a jump, not the one that starts there
    counters: list[str] = field(default_factory=list)  # the states that add up what named pulses have moved
    start_date: str = ""  # of time 0, in ISO 8601
    rationed: dict[str, str] = field(default_factory=dict)  # quantities of doses, each with the state that it draws on

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self.t.element_hash() not in _symbols:  # it comes from a pickle, and is not a copy
            self.identify_symbols()

    def identify_symbols(self) -> None:
        """Note the identities of its symbols, which are new once it has been read back."""
        self.identities = {name: symbol.element_hash() for name, symbol in self.symbols.items()}
        _symbols.update(zip(self.identities.values(), self.symbols.values(), strict=True))

    @property
    def calendar(self) -> Calendar:
        """What turns dates into the model's times, and back."""
        return Calendar(datetime.fromisoformat(self.start_date) if self.start_date else None, self.time_unit)

    @property
    def names(self) -> Mapping[str, Any]:
        """Every name that is in use: those of the symbols, and those of their groups."""
        return ChainMap[str, Any](self.symbols, self.groups)

    def elements(self, name: str) -> tuple[str, ...]:
        """Return the elements of a group, or else the name itself."""
        return self.groups[name].elements if name in self.groups else (name,)

    def by_group(self, names: Iterable[str]) -> dict[str, list[str]]:
        """Return the elements of each group among `names`. Any other name stands for itself."""
        found: dict[str, list[str]] = {}
        for name in names:
            found.setdefault(group if (group := split_name(name)[0]) in self.groups else name, []).append(name)
        return found

    def register(self, name: str) -> ca.SX:
        """Make the symbol for a new name."""
        symbol = self.symbols[name] = ca.SX.sym(name)
        identity = self.identities[name] = symbol.element_hash()
        _symbols[identity] = symbol
        return symbol

    def owns(self, symbol: ca.SX) -> bool:
        """Tell whether `symbol` is this model's own, and not just of the same name."""
        return bool(self.identities.get(symbol.name()) == symbol.element_hash())

    def described(self) -> dict[str, dict[str, str]]:
        """Return the label, unit and source of each described name, time included, as plain data."""
        own = {name: dict(vars(item)) for name, item in self.descriptions.items()}
        described = {element: own[name] for name in own for element in self.elements(name)} | own
        time = vars(Description("Time", self.time_unit)) | described.get("t", {})
        if self.start_date:
            time |= {"unit": self.time_unit, "start": self.start_date}
        return {"t": time} | {name: item for name, item in described.items() if name != "t"}

    def label(self, name: str) -> str:
        """Return what to call a name in a sentence."""
        return self.descriptions.get(name, Description()).label or name

    def labels(self, names: Iterable[str]) -> dict[str, str]:
        """Return the labels of those of some names that have one."""
        return {name: label for name in names if (label := self.label(name)) != name}

    def rates(self) -> dict[str, ca.SX]:
        """Return each state's derivative, with named quantities kept."""
        rates = {name: ca.SX(0) for name in self.states}
        for term in self.terms:
            if term.source is not None:
                rates[term.source] -= term.rate
            if term.target is not None:
                rates[term.target] += term.rate
        return rates

    def expand(self, expression: ca.SX, *, flows_only: bool = False) -> ca.SX:
        """Replace named quantities by what they stand for."""
        chosen = [item for item in self.quantities.values() if item.is_flow or not flows_only]
        if not chosen:
            return expression
        symbols, meanings = column([item.symbol for item in chosen]), column([item.expression for item in chosen])
        # `casadi.substitute_inplace` would do this in one pass, but it crashes on an interpolant.
        while ca.depends_on(expression, symbols):
            expression = ca.substitute(expression, symbols, meanings)
        return expression


def model_symbols(expression: ca.SX) -> list[str]:
    """Return the names of an expression's symbols that belong to some model, as against to other CasADi code."""
    return [symbol.name() for symbol in ca.symvar(expression) if symbol.element_hash() in _symbols]


@dataclass(frozen=True, eq=False)
class Past:
    """What leads from the stated initial values to a late start.

    Attributes
    ----------
    model : ModelSpec
        A snapshot, so that a later change to the equations acts from the late start on. It takes the problem's values,
        but for those that are `kept` or are to be decided.
    policy : Curve
        Its controls, from its own start to the late one. Each acts within its window.
    earlier : Past or None
        What led to its own start.
    """

    model: ModelSpec
    policy: Curve
    earlier: Past | None = None
    kept: tuple[str, ...] = ()


@dataclass(eq=False)
class ProblemSpec(_Record):
    """Everything that was stated about a problem, apart from its model."""

    horizon: tuple[float, float]
    sign: float = 1.0
    has_objective: bool = False
    running: ca.SX = field(default_factory=lambda: ca.SX(0))
    terminal: ca.SX = field(default_factory=lambda: ca.SX(0))
    effort: ca.SX = field(default_factory=lambda: ca.SX(0))
    constraints: dict[str, Constraint] = field(default_factory=dict)
    start: float = 0.0
    scenarios: Scenarios | None = None
    final_effort: ca.SX = field(default_factory=lambda: ca.SX(0))
    peak: ca.SX = field(default_factory=lambda: ca.SX(0, 1))
    decided: dict[str, tuple[float, float]] = field(default_factory=dict)
    periodic: list[str] = field(default_factory=list)
    restrictions: dict[str, Restriction] = field(default_factory=dict)
    stated: dict[str, ca.SX] = field(default_factory=dict)
    past: Past | None = None
    outcomes: dict[str, Outcome] = field(default_factory=dict)
    deliveries: dict[str, Outcome] = field(default_factory=dict)  # by builder; its label names what is counted

    @property
    def origin(self) -> float:
        """The time at which the stated initial values hold."""
        time, past = self.start, self.past
        while past:
            time, past = float(past.policy.nodes[0]), past.earlier
        return time
