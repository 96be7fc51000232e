"""The model: states, parameters, controls and the flows between states."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date, datetime
from itertools import cycle
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp.errors import ModelError, unknown_name
from ocp.io.calendar import as_date, days_in, has_dates, iso
from ocp.io.names import element_name, split_name
from ocp.modeling import checks, groups, listing, operators, pickling, sentences, slips
from ocp.modeling.spec import (
    Control,
    Description,
    Expression,
    Group,
    Input,
    ModelSpec,
    Parameter,
    Pulse,
    Quantity,
    State,
    Term,
)
from ocp.modeling.substitution import replace_in_equations
from ocp.modeling.values import (
    checked_initial,
    checked_time,
    checked_window,
    evaluated,
    number_or_date,
    of_parameters,
    set_values,
)
from ocp.numerics.batch import column
from ocp.readers.tagged import meaning_of, warn_of_other_calendar

Named: TypeAlias = ca.SX | str
Values: TypeAlias = Expression | ArrayLike | date
Time: TypeAlias = Expression | date | str

operators.explain_operator_errors()


class Model:
    """A system of ordinary differential equations, stated by its flows.

    Symbols are plain ``casadi.SX``. Wherever a state is expected, its name will do. For age groups or regions, give an
    array or a pandas Series in place of a number: the symbol is then a column, and flows act element by element.

    Parameters
    ----------
    name : str
        Shown in messages and reports.
    time_unit : str
        Such as ``"days"``. It is shown on time axes, and dates are converted to it.
    start_date : date or str, optional
        The date of time 0, as ``"2020-02-24"``. A date then serves wherever a time does, and results show dates.
    """

    def __init__(self, name: str = "model", *, time_unit: str = "", start_date: date | str | None = None) -> None:
        self.spec = ModelSpec(str(name), str(time_unit), ca.SX())
        self.spec.t = self.spec.register("t")
        if start_date is not None:
            self.start_date = start_date

    @property
    def start_date(self) -> datetime | None:
        """The date of time 0, if any. A model that has none, such as one from SBML, can be given one."""
        return self.spec.calendar.start

    @start_date.setter
    def start_date(self, value: date | str) -> None:
        days_in(self.spec.time_unit)  # which refuses a unit that dates cannot be converted to
        self.spec.calendar.starting(start := as_date(value, "The start_date"))
        self.spec.start_date = iso(start)

    def time_of(self, dates: Any) -> Any:
        """Return the time of a date, or an array for several: for an expression such as ``model.t < ...``."""
        if not has_dates(dates):
            raise ModelError(f"time_of needs a date, such as 2026-01-31, not {dates!r}.")
        times = self.spec.calendar.times(dates, "The time")
        return times if times.ndim else float(times)

    def date_of(self, times: ArrayLike) -> Any:
        """Return the date of a time, such as a decided one, or an array of dates for several."""
        dates = self.spec.calendar.dates(np.asarray(times))
        return dates if dates.ndim else dates.item()

    @property
    def name(self) -> str:
        """The model's name."""
        return self.spec.name

    @property
    def t(self) -> ca.SX:
        """Time. In a terminal cost or constraint, the final time."""
        return self.spec.t

    @property
    def state_names(self) -> tuple[str, ...]:
        """The names of the states, in order."""
        return tuple(self.spec.states)

    @property
    def control_names(self) -> tuple[str, ...]:
        """The names of the controls, in order."""
        return tuple(self.spec.controls)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of the parameters, in order."""
        return tuple(self.spec.parameters)

    @property
    def values(self) -> dict[str, float]:
        """The parameter values and the initial values, by name."""
        values = {name: item.value for name, item in self.spec.parameters.items()}
        return values | {name: item.value for name, item in self.spec.states.items()}

    def state(self, name: str, initial: Values, lower: Values | None = None, upper: Values | None = None) -> ca.SX:
        """Add a state.

        Parameters
        ----------
        name : str
            Unique in the model.
        initial : float or expression of parameters
            The value at the start.
        lower, upper : float, optional
            Bounds that an optimal policy must respect.

        Returns
        -------
        casadi.SX
            The state's symbol.
        """
        return self._add_states({checks.new_name(name, self.spec.names): initial}, lower, upper)[0]

    def compartments(self, /, **initial: Values) -> tuple[ca.SX, ...]:
        """Add states that cannot be negative, and return their symbols in order. If one is a vector, all are."""
        return self._add_states(initial, 0.0, None)

    def parameter(self, name: str, value: ArrayLike) -> ca.SX:
        """Add a number, vector or matrix that stays symbolic, to be changed, scanned and differentiated."""
        return self.parameters(**{checks.new_name(name, self.spec.names): value})[0]

    def parameters(self, /, **values: ArrayLike) -> tuple[ca.SX, ...]:
        """Add several parameters, and return their symbols in order."""
        spec = self.spec.copy()  # nothing is added unless all are right, so that a corrected call can be repeated
        for name, value in values.items():
            checks.new_name(name, spec.names)
            if groups.is_matrix(value):
                matrix = groups.as_matrix(spec, name, value)
                symbol = ca.SX(matrix.sparsity, _add_parameters(spec, matrix.entries))
                spec.groups[name] = Group(symbol, tuple(matrix.entries), matrix.labels, matrix.columns)
            else:
                labels, (items,) = groups.broadcast(spec, {f"The parameter {name!r}": value})
                _add_parameters(spec, dict(zip(groups.element_names(name, labels), items, strict=True)))
                groups.joined(spec, name, labels)
        vars(self.spec).update(vars(spec))
        return tuple(self[name] for name in values)

    def control(
        self,
        name: str,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        baseline: ArrayLike | None = None,
        *,
        window: tuple[Time, Time] | None = None,
    ) -> ca.SX:
        """Add a control.

        Parameters
        ----------
        name : str
            Unique in the model.
        lower, upper : float, optional
            Its bounds; arrays give a control for each group. For a bound that depends on a parameter, a state or
            time, use a path constraint.
        baseline : float, optional
            The value that means "no intervention"; by default the value within the bounds nearest 0.
        window : (start, end), optional
            The times between which it can act: numbers, dates or expressions of parameters. Outside them it stays at
            its baseline.

        Returns
        -------
        casadi.SX
            The control's symbol.
        """
        given = {"lower bound": lower, "upper bound": upper, "baseline": baseline}
        labels, items = groups.broadcast(self.spec, {f"The {key} of {name!r}": item for key, item in given.items()})
        checked = {}
        for element, *limits, idle in zip(self._new_names(name, labels), *items, strict=True):
            (low, high), what = checks.bounds(limits[0], limits[1], element), f"The baseline of {element!r}"
            rest = min(max(0.0, low), high) if idle is None else checks.number(idle, what)
            checked[element] = low, high, checks.within(rest, low, high, what)
        if window is not None:
            window = checked_window(self.spec, window, name)
        for element, numbers in checked.items():
            self.spec.controls[element] = Control(self.spec.register(element), *numbers, window)
        return groups.joined(self.spec, name, labels)

    def input(self, name: str, times: ArrayLike, values: ArrayLike) -> ca.SX:
        """Add a known series, such as rainfall: linear between its points and constant beyond them."""
        checks.new_name(name, self.spec.names)
        warn_of_other_calendar(meaning_of(times), self.spec.calendar, f"The input {name!r}")
        series = checks.series(self.spec.calendar.times(times, f"A time of {name!r}"), values, name)
        symbol = self.spec.register(name)
        self.spec.inputs[name] = Input(symbol, *series)
        return symbol

    def stepwise(self, name: str, times: Sequence[Time], values: Sequence[float]) -> ca.SX:
        """Add a quantity that changes at given `times`, such as transmission before and after a lockdown.

        Its `values`, one more than the times, become the parameters ``<name>_1``, ``<name>_2`` and so on.
        """
        checks.new_name(name, self.spec.names)
        changes = [checked_time(self.spec, time, f"A time of {name!r}") for time in times]
        if len(values) != len(changes) + 1:
            raise ModelError(
                f"{name!r} changes {len(changes)} times, so it needs {len(changes) + 1} values, not {len(values)}."
            )
        if (np.diff([evaluated(self.spec, time) for time in changes]) <= 0).any():
            raise ModelError(f"The times of {name!r} must increase.")
        *earlier, value = self.parameters(**{f"{name}_{number}": item for number, item in enumerate(values, 1)})
        for time, before in zip(changes[::-1], earlier[::-1], strict=True):
            value = ca.if_else(self.t < time, before, value)
        return self.define(name, value)

    def define(self, name: str, expression: Expression) -> ca.SX:
        """Name a quantity such as ``N_H``. Formulas show it by name, and solutions sample it like a state."""
        return self._add_quantity(name, checks.expressions(expression, self.spec, f"The quantity {name!r}"), False)

    def ode(self, state: Named, expression: Expression) -> None:
        """Add `expression` to the derivative of `state`."""
        names = self._state_names(state)
        shown = _shown(names)
        terms = self._rates(expression, f"The equation of {shown!r}", names)
        if len(names) < terms.numel():
            raise ModelError(
                f"The equation of {shown!r} has {terms.numel()} elements, but a single state takes a single expression."
            )
        slips.note_statement(
            self.spec.stated, f"equation of {names}", terms, f"The same term in the equation of {shown!r}"
        )
        self.spec.terms += [Term(None, name, term) for name, term in zip(names, terms.nonzeros(), strict=True)]

    def flow(self, source: Named | None, target: Named | None, rate: Expression, name: str | None = None) -> ca.SX:
        """Move individuals from one state to another.

        Parameters
        ----------
        source, target : state or None
            ``None`` is outside the system: births and deaths.
        rate : expression
            The total moved per unit of time, not the rate per head.
        name : str, optional
            Lets interventions target the flow, and solutions sample it.

        Returns
        -------
        casadi.SX
            The rate, for use in costs and constraints.
        """
        return self._add_flow(source, target, rate, name, False)

    def infection(self, source: Named | None, target: Named, rate: Expression, name: str | None = None) -> ca.SX:
        """Add a `flow` that counts as new infections in R0."""
        self._state_names(target)
        return self._add_flow(source, target, rate, name, True)

    def pulse(
        self, time: Time, source: Named, target: Named | None, share: Values, name: str | None = None
    ) -> ca.SX | None:
        """Move a share of one state to another at once: a vaccination round or a cull.

        Pulses at the same time act in the order in which they were added.

        Parameters
        ----------
        time, share : float or expression of parameters
            When, and how much of `source`, from 0 to 1. Either may be decided.
        source, target : state
            A target of ``None`` is outside the system.
        name : str, optional
            Adds a state of this name that counts all that has been moved so far. Several pulses may share one.

        Returns
        -------
        casadi.SX or None
            The symbol of that state, for terminal costs and constraints.
        """
        spec, origins = self.spec, self._state_names(source)
        destinations = [] if target is None else self._state_names(target)
        what = f"The pulse {name!r}" if name else f"The pulse from {_shown(origins)} to {_shown(destinations)}"
        if origins == destinations:
            raise ModelError(f"{what} has the same source and target.")
        when = ca.SX(checked_time(spec, time, f"The time of t{what[1:]}"))
        shares = [
            ca.SX(of_parameters(spec, item, f"The share of t{what[1:]}"))
            for item in self._rates(share, what, origins, destinations).nonzeros()
        ]
        if len(shares) > len(origins):
            raise ModelError(f"{what} has {len(shares)} shares, but its source {_shown(origins)!r} is a single state.")
        for item in shares:
            checks.within(evaluated(spec, item), 0, 1, f"The share of t{what[1:]}")
        slips.note_statement(spec.stated, f"pulse {origins} to {destinations} at {when}", column(shares), what)
        if name is not None and name not in spec.counters:
            self.state(name, 0.0)
            spec.counters.append(name)
        for origin, destination, item in zip(origins, cycle(destinations or [None]), shares, strict=False):
            moved, label = item * spec.symbols[origin], split_name(origin)[1]
            changes = {origin: -moved} | {state: moved for state in (destination, name) if state is not None}
            shown = element_name(name, label) if name and label else name or f"{origin} to {destination or 'outside'}"
            spec.pulses.append(Pulse(when, changes, shown, item))
        return None if name is None else self[name]

    def mark_infected(self, *states: Named) -> None:
        """Say which states carry the infection, latent ones included."""
        names = [name for state in states for name in self._state_names(state)]
        self.spec.infected = list(dict.fromkeys([*self.spec.infected, *names]))

    def describe(
        self, item: Named, label: str | None = None, *, unit: str | None = None, source: str | None = None
    ) -> None:
        """Attach a label, a unit or the source of a value to a name, for plots and reports."""
        name = _shown(checks.names_of(item, self.spec, self.spec.symbols, "name"))
        given = {"label": label, "unit": unit, "source": source}
        changes = {key: str(value) for key, value in given.items() if value is not None}
        self.spec.descriptions[name] = replace(self.spec.descriptions.get(name, Description()), **changes)

    def with_values(self, /, **values: Values) -> Model:
        """Return a copy with other parameter or initial values. It shares this model's symbols."""
        twin = self.__copy__()
        set_values(twin.spec, values)
        return twin

    def frozen(self, time: float | date | str = 0.0) -> Model:
        """Return a copy whose equations stay as they are at `time`, for R0 and equilibria when they vary in time."""
        twin, time = self.__copy__(), number_or_date(self.spec, time, "The time")
        spec = twin.spec
        old = column([spec.t, *(item.symbol for item in spec.inputs.values())])
        new = column([time, *(float(np.interp(time, item.times, item.values)) for item in spec.inputs.values())])
        replace_in_equations(spec, old, new)
        spec.pulses = []
        return twin

    def __getitem__(self, name: str) -> ca.SX:
        """Return the symbol of a name."""
        if not isinstance(name, str) or name not in self.spec.names:
            raise unknown_name(name, [*self.spec.groups, *self.spec.symbols], "name")
        return ca.SX(self.spec.groups[name].symbol) if name in self.spec.groups else self.spec.symbols[name]

    def __contains__(self, name: object) -> bool:
        return name in self.spec.names

    def __repr__(self) -> str:
        pulses = [sentence.text() for sentence in sentences.about_model(self.spec)]
        return "\n".join([listing.model_text(self.spec), *listing.section("and", pulses)])

    def _repr_latex_(self) -> str:
        from ocp.modeling.vector_equations import typeset

        return typeset(self.spec).display()

    def __copy__(self, memo: Any = None) -> Model:
        twin = object.__new__(type(self))
        twin.spec = self.spec.copy()
        return twin

    __deepcopy__ = __copy__

    def __getstate__(self) -> tuple[bytes, str]:
        return pickling.pack(self.spec)

    def __setstate__(self, state: tuple[bytes, str]) -> None:
        self.spec = pickling.unpack(state)

    def _state_names(self, state: Named) -> list[str]:
        return checks.names_of(state, self.spec, self.spec.states, "state")

    def _new_names(self, name: str, labels: groups.Labels | None) -> list[str]:
        taken = self.spec.names
        return [checks.new_name(item, taken) for item in groups.element_names(checks.new_name(name, taken), labels)]

    def _add_states(self, initial: Mapping[str, Values], lower: Any, upper: Any) -> tuple[ca.SX, ...]:
        spec, first = self.spec, next(iter(initial), "")
        given = {f"The initial value of {name!r}": value for name, value in initial.items()}
        given |= {f"The lower bound of {first!r}": lower, f"The upper bound of {first!r}": upper}
        labels, (*starts, lowers, uppers) = groups.broadcast(spec, given)
        checked = {}  # all are checked before any is added, so that a corrected call can be repeated
        for name, values in zip(initial, starts, strict=True):
            for element, value, low, high in zip(self._new_names(name, labels), values, lowers, uppers, strict=True):
                limits = checks.bounds(low, high, element)
                checked[element] = *checked_initial(spec, element, value, *limits), *limits
        for element, numbers in checked.items():
            spec.states[element] = State(spec.register(element), ca.SX.sym(f"lambda_{element}"), *numbers)
        return tuple(groups.joined(spec, name, labels) for name in initial)

    def _add_quantity(self, name: str, expression: ca.SX, is_flow: bool, labels: groups.Labels | None = None) -> ca.SX:
        labels = labels or groups.broadcast(self.spec, {f"The quantity {name!r}": expression})[0]
        for element, item in zip(self._new_names(name, labels), expression.nonzeros(), strict=True):
            self.spec.quantities[element] = Quantity(self.spec.register(element), item, is_flow)
        return groups.joined(self.spec, name, labels)

    def _rates(self, rate: Values, what: str, *ends: list[str]) -> ca.SX:
        """Return a rate for each element of the states at its `ends`. A single state gives to, or takes from, all."""
        spec, longest = self.spec, max(ends, key=len)
        rates = checks.expressions(rate, spec, what)
        count = len(longest) if len(longest) > 1 else rates.numel()
        for names in ends:
            if len(names) not in (0, 1, count):
                raise ModelError(
                    f"{what} joins {_shown(longest)!r}, of {count} elements, to {_shown(names)!r}, of {len(names)}."
                )
        if rates.numel() not in (1, count):
            raise ModelError(f"{what} has {rates.numel()} elements, but {_shown(longest)!r} has {count}.")
        if count > 1:
            whole = [_shown(names) for names in ends if names and spec.elements(_shown(names)) == tuple(names)]
            paired = [name for name in whole if name in spec.groups] + groups.elementwise(spec, rates.nonzeros())
            if paired:  # which refuses a Series with other labels
                groups.aligned(rate, what, spec.groups[paired[0]].labels, repr(paired[0]))
            groups.require_same_labels(spec, paired, what)
        return rates if rates.numel() == count else ca.repmat(rates, count)

    def _add_flow(
        self, source: Named | None, target: Named | None, rate: Values, name: str | None, is_infection: bool
    ) -> ca.SX:
        origins, destinations = ([] if end is None else self._state_names(end) for end in (source, target))
        what = f"The flow {name!r}" if name else f"The flow from {_shown(origins)} to {_shown(destinations)}"
        if origins == destinations:
            raise ModelError(f"{what} has the same source and target.")
        rates = self._rates(rate, what, origins, destinations)
        if name is None:
            slips.note_statement(self.spec.stated, f"{origins} to {destinations}", rates, what)
        else:
            labels = tuple(str(split_name(item)[1]) for item in max(origins, destinations, key=len))
            rates = self._add_quantity(name, rates, True, labels if len(set(labels)) == rates.numel() > 1 else None)
        ends = (cycle(names or [None]) for names in (origins, destinations))
        self.spec.terms += [
            Term(start, end, item, is_infection) for item, start, end in zip(rates.nonzeros(), *ends, strict=False)
        ]
        return rates


def _add_parameters(spec: ModelSpec, values: Mapping[str, Any]) -> ca.SX:
    taken = spec.names
    for name, value in values.items():
        number = number_or_date(spec, value, f"The parameter {checks.new_name(name, taken)!r}")
        spec.parameters[name] = Parameter(spec.register(name), number)
    return column([spec.symbols[name] for name in values])


def _shown(names: list[str]) -> str:
    """Return what to call a state, or the elements of a group."""
    return "outside" if not names else names[0] if len(names) == 1 else split_name(names[0])[0]
