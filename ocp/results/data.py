"""What a solution holds. Its plots, its schedule and its file are made from this, and `Solution` offers them."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from datetime import datetime
from functools import cached_property
from itertools import compress
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ocp.errors import ModelError, unknown_name
from ocp.io.calendar import Calendar, has_dates
from ocp.io.names import grouped, split_name
from ocp.modeling.history import History
from ocp.numerics.arrays import Array, read_only
from ocp.numerics.curves import Curve
from ocp.record import Record

if TYPE_CHECKING:
    from ocp.canonical.form import Canonical
    from ocp.canonical.policies import Steps
    from ocp.simulation.estimates import Multipliers
    from ocp.simulation.trajectory import Trajectory

# The smallest jump, as a share of a control's range, that counts as a switch rather than as discretisation error.
_SWITCH_SIZE = 1e-2

_Solution = TypeVar("_Solution", covariant=True)


@dataclass(frozen=True, eq=False)
class Series:
    """Named curves, and the bounds that their values are kept within. `exact` gives what the curves interpolate."""

    names: tuple[str, ...]
    curve: Curve
    lower: Array
    upper: Array
    exact: Callable[[Array], Array] | None = None

    @classmethod
    def unbounded(cls, names: Sequence[str], curve: Curve) -> Series:
        """Name curves that have no bounds."""
        return cls(tuple(names), curve, np.full(len(names), -np.inf), np.full(len(names), np.inf))

    @cached_property
    def places(self) -> dict[str, int | list[int]]:
        """The position of each name, and the positions of each group's elements."""
        own = {name: place for place, name in enumerate(self.names)}
        return {group: [own[name] for name in names] for group, names in grouped(self.names).items()} | own

    def sample(self, name: str, times: Array) -> Array:
        """Evaluate one curve, or a group's along a last axis. Clipping only removes rounding and tolerated error."""
        place = self.places[name]
        if self.exact:
            return self.exact(np.atleast_1d(times))[..., place].reshape((*times.shape, *np.shape(place)))[()]
        values = (
            self.curve.select(place)(times) if isinstance(place, list) else self.curve.select([place])(times)[..., 0]
        )
        return np.clip(values, self.lower[place], self.upper[place])


@dataclass(frozen=True, eq=False)
class Evidence:
    """An answer as the method found it: on the lifted form, at the decided values and with the `steps` that it had."""

    form: Canonical
    trajectory: Trajectory
    multipliers: Multipliers
    steps: Mapping[int, Steps]


@dataclass(frozen=True, eq=False)
class Extras(Generic[_Solution]):
    """The parts of a solution that are only worked out when asked for, and the evidence that a live one keeps."""

    quantities: Callable[[], Series]
    baseline: Callable[[], _Solution | None]
    sensitivity: Callable[[], dict[str, float] | None]
    form: Canonical | None = None
    multipliers: Multipliers | None = None
    evidence: Evidence | None = None
    cautions: Callable[[], tuple[str, ...]] = tuple
    outcomes: Callable[[], dict[str, float]] = dict


class LazyScenarios(Sequence[_Solution]):
    """The outcome in each of many scenarios, which is worked out when it is asked for."""

    def __getitem__(self, index: Any) -> Any:
        chosen = range(len(self))[index]
        return self.one(chosen) if isinstance(chosen, int) else tuple(map(self.one, chosen))

    @abstractmethod
    def one(self, number: int) -> _Solution:
        """Return that in one scenario."""

    @property
    @abstractmethod
    def met(self) -> Array:
        """In which of them the constraints hold."""

    @abstractmethod
    def sample(self, name: str, times: Array) -> Array:
        """Return the elements of a name at some rising times: an array (scenarios, times, elements)."""

    @abstractmethod
    def document(self, with_statement: bool) -> dict[str, Any] | None:
        """Return what they can be worked out from again, as plain data; ``None`` if no file can hold that."""

    @classmethod
    @abstractmethod
    def restored(cls, entry: Mapping[str, Any], solution: Any) -> Self:
        """Return those of a solution, from their `document` with its statement."""


@dataclass(frozen=True, eq=False, repr=False)
class SolutionData:
    """The fields of a `Solution`, which describes them, and the reading of its curves."""

    objective: float
    effort: float
    error_estimate: float
    method: str
    t: Array
    name: str
    values: Mapping[str, float]
    violations: Mapping[str, float]
    stats: Mapping[str, float]
    state_series: Series
    control_series: Series
    costate_series: Series | None
    multipliers: Mapping[str, float]
    descriptions: Mapping[str, Mapping[str, str]]
    hold: float | None
    record: Record
    notes: tuple[str, ...]
    _: KW_ONLY
    extras: Extras[Self]
    decided: tuple[str, ...] = ()
    peak: float | None = None
    totals: Mapping[str, float] = field(default_factory=dict)
    pulses: tuple[tuple[float, str, float], ...] = ()
    events: tuple[tuple[float, str], ...] = ()
    relaxed: Self | None = None
    scenarios: Sequence[Self] = ()
    weights: tuple[float, ...] = ()
    risk: str = ""
    plans: tuple[Self, ...] = ()
    optimiser: str | None = None
    history: History | None = None
    outcome_labels: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "t", read_only(self.t))
        for name in ("values", "violations", "stats", "multipliers", "totals", "outcome_labels"):
            object.__setattr__(self, name, MappingProxyType(dict(getattr(self, name))))

    @property
    def state_names(self) -> tuple[str, ...]:
        """The names of the states."""
        return self.state_series.names

    @property
    def control_names(self) -> tuple[str, ...]:
        """The names of the controls."""
        return self.control_series.names

    @property
    def calendar(self) -> Calendar:
        """What turns dates into times, and back."""
        return Calendar.of(self.descriptions)

    @property
    def start_date(self) -> datetime | None:
        """The date of time 0, if the model has one."""
        return self.calendar.start

    @property
    def dates(self) -> Array:
        """The date of each of `t`, if the model has a start date."""
        return self.calendar.dates(self.t)

    @property
    def confidence(self) -> float | None:
        """The share of the scenarios, by weight, in which all constraints hold; ``None`` if there are no scenarios."""
        if not (scenarios := self.scenarios):
            return None
        met = scenarios.met if isinstance(scenarios, LazyScenarios) else [not item.violations for item in scenarios]
        return round(math.fsum(compress(self.weights, met)), 12)

    @property
    def outcomes(self) -> Mapping[str, float]:
        """The numbers named by `Problem.outcome`, or else the inferred ones. Over scenarios, their means."""
        return MappingProxyType(self.extras.outcomes())

    @property
    def baseline(self) -> Self | None:
        """The outcome with no intervention over the same horizon, or ``None`` if that cannot be simulated."""
        return self.extras.baseline()

    def __getitem__(self, name: str) -> Array:
        """Return the `sample` on `t`: ``solution["I"]``, or for one group ``solution["I[65+]"]``."""
        return read_only(self.sample(name, self.t))

    def sample(self, name: str, times: ArrayLike) -> Any:
        """Return a state, control, input, parameter, named quantity or named flow at any times or dates in the horizon.

        At a jump, the value is the one that starts there.

        Returns
        -------
        numpy.ndarray or float
            In the shape of `times`, with a last axis over the groups for a vector.
        """
        return self._series(name).sample(name, self.checked_times(times))

    def labels(self, name: str) -> list[str]:
        """Return the labels of a vector's groups, in the order of its last axis."""
        series = self._series(name)
        return [str(split_name(element)[1]) for element in grouped(series.names).get(name, ()) if element != name]

    def switching_times(self, name: str) -> Array:
        """Return the times at which a control, or any element of a vector, jumps, reaches a bound or leaves one."""
        if isinstance(self.control_series.places.get(name), list):
            elements = grouped(self.control_names)[name]
            return np.unique(np.concatenate([self.switching_times(element) for element in elements]))
        if name not in self.control_names:
            raise unknown_name(name, self.control_names, "control")
        index = self.control_names.index(name)
        curve = self.control_series.curve.select([index])
        values = curve.at(np.linspace(0, 1, 4))[..., 0]
        lower, upper = self.control_series.lower[index], self.control_series.upper[index]
        span = upper - lower if np.isfinite(upper - lower) else np.ptp(values)
        distances = np.array([np.abs(values - bound).max(axis=1) for bound in (lower, upper)])
        side = np.where(distances.min(axis=0) <= 1e-9 * span, distances.argmin(axis=0), -1)
        jumps = np.abs(curve.jumps()[:, 0]) > _SWITCH_SIZE * span
        for arc in np.split(np.arange(len(side)), np.flatnonzero(jumps | (np.diff(side) != 0)) + 1):
            furthest = distances[:, arc].max(axis=1)
            if furthest.min() < _SWITCH_SIZE * span:  # an arc that barely leaves a bound is resting on it
                side[arc] = furthest.argmin()
        return curve.nodes[1:-1][jumps | (np.diff(side) != 0)]

    def _series(self, name: str) -> Series:
        if not isinstance(name, str):
            raise ModelError(f"Ask for a value by its name, such as {self.state_names[0]!r}, not by {name!r}.")
        for series in (self.state_series, self.control_series):
            if name in series.places:
                return series
        quantities = self.extras.quantities()
        if name in quantities.places:
            return quantities
        constants = Series.unbounded(
            list(self.values), Curve.steps(self.t[[0, -1]], np.array([list(self.values.values())]))
        )
        if name not in constants.places:
            known = [*self.state_series.places, *self.control_series.places, *quantities.places, *constants.places]
            raise unknown_name(name, dict.fromkeys(known), "name")
        return constants

    def checked_times(self, times: ArrayLike) -> Array:
        """Return `times` as an array, if they lie within the horizon. Dates become times."""
        calendar, given = self.calendar, times
        times = calendar.times(times, "The time")
        try:
            times = np.asarray(times, dtype=float)
        except (TypeError, ValueError):
            raise ModelError(f"Times must be numbers, or dates such as 2026-01-31, not {times!r}.") from None
        start, end = self.t[[0, -1]]
        if not (valid := np.abs(times - (start + end) / 2) <= (0.5 + 1e-9) * (end - start)).all():
            if has_dates(given):
                shown = [calendar.text(time) for time in (times[~valid].flat[0], start, end)]
                raise ModelError("The date {} is outside the horizon, which runs from {} to {}.".format(*shown))
            raise ModelError(f"The time {times[~valid].flat[0]:g} is outside the horizon [{start:g}, {end:g}].")
        return times
