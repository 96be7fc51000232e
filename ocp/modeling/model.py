"""The model: states, parameters, controls and the flows between states."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import casadi as ca
from numpy.typing import ArrayLike

from ocp.errors import ModelError, unknown_name
from ocp.modeling import checks, pickling, text
from ocp.modeling.spec import Control, Description, Expression, Input, ModelSpec, Parameter, Quantity, State, Term
from ocp.numerics.batch import column

Named: TypeAlias = ca.SX | str

checks.explain_truth_value_errors()


class Model:
    """A system of ordinary differential equations, stated by its flows.

    Symbols are plain ``casadi.SX``. Wherever a state is expected, its name will do.

    Parameters
    ----------
    name : str
        Shown in messages and reports.
    time_unit : str
        Shown on time axes, such as ``"days"``.
    """

    def __init__(self, name: str = "model", *, time_unit: str = "") -> None:
        self._spec = ModelSpec(str(name), str(time_unit), ca.SX())
        self._spec.t = self._spec.register("t")

    @property
    def name(self) -> str:
        """The model's name."""
        return self._spec.name

    @property
    def t(self) -> ca.SX:
        """Time. In a terminal cost or constraint, the final time."""
        return self._spec.t

    @property
    def state_names(self) -> tuple[str, ...]:
        """The names of the states, in order."""
        return tuple(self._spec.states)

    @property
    def control_names(self) -> tuple[str, ...]:
        """The names of the controls, in order."""
        return tuple(self._spec.controls)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of the parameters, in order."""
        return tuple(self._spec.parameters)

    @property
    def values(self) -> dict[str, float]:
        """The parameter values and the initial values, by name."""
        values = {name: item.value for name, item in self._spec.parameters.items()}
        return values | {name: item.value for name, item in self._spec.states.items()}

    def state(self, name: str, initial: Expression, lower: float | None = None, upper: float | None = None) -> ca.SX:
        """Add a state.

        Parameters
        ----------
        name : str
            Unique in the model.
        initial : float or expression of parameters
            The value at time 0.
        lower, upper : float, optional
            Bounds that an optimal policy must respect.

        Returns
        -------
        casadi.SX
            The state's symbol.
        """
        checks.new_name(name, self._spec.symbols)
        low, high = checks.bounds(lower, upper, name)
        return self._add_state(name, *self._checked_initial(name, initial, low, high), low, high)

    def compartments(self, /, **initial: Expression) -> tuple[ca.SX, ...]:
        """Add states that cannot be negative, and return their symbols in order."""
        # All are checked before any is added, so that a corrected call can be repeated.
        checked = {
            name: self._checked_initial(checks.new_name(name, self._spec.symbols), value, 0, math.inf)
            for name, value in initial.items()
        }
        return tuple(self._add_state(name, *values, 0.0, math.inf) for name, values in checked.items())

    def parameter(self, name: str, value: float) -> ca.SX:
        """Add a constant that stays symbolic, so that it can be changed, scanned and differentiated."""
        return self.parameters(**{checks.new_name(name, self._spec.symbols): value})[0]

    def parameters(self, /, **values: float) -> tuple[ca.SX, ...]:
        """Add several parameters, and return their symbols in order."""
        checked = {
            checks.new_name(name, self._spec.symbols): checks.number(value, f"The parameter {name!r}")
            for name, value in values.items()
        }
        for name, value in checked.items():
            self._spec.parameters[name] = Parameter(self._spec.register(name), value)
        return tuple(self._spec.symbols[name] for name in checked)

    def control(
        self,
        name: str,
        lower: float | None = None,
        upper: float | None = None,
        baseline: float | None = None,
        *,
        window: tuple[float, float] | None = None,
    ) -> ca.SX:
        """Add a control.

        Parameters
        ----------
        name : str
            Unique in the model.
        lower, upper : float, optional
            Its bounds. For a bound that depends on a parameter, a state or time, use a path constraint.
        baseline : float, optional
            The value that means "no intervention"; by default the value within the bounds nearest 0.
        window : (float, float), optional
            The times between which it can act. Outside them it stays at its baseline.

        Returns
        -------
        casadi.SX
            The control's symbol.
        """
        checks.new_name(name, self._spec.symbols)
        low, high = checks.bounds(lower, upper, name)
        what = f"The baseline of {name!r}"
        rest = min(max(0.0, low), high) if baseline is None else checks.number(baseline, what)
        checks.within(rest, low, high, what)
        if window is not None:
            if not isinstance(window, tuple | list) or len(window) != 2:
                raise ModelError(f"The window of {name!r} must be a pair (start, end), not {window!r}.")
            window = checks.bounds(*window, f"the window of {name}")
            if window[0] == window[1]:
                raise ModelError(f"The window of {name!r} is empty: it starts and ends at {window[0]:g}.")
        symbol = self._spec.register(name)
        self._spec.controls[name] = Control(symbol, low, high, rest, window)
        return symbol

    def input(self, name: str, times: ArrayLike, values: ArrayLike) -> ca.SX:
        """Add a known series, such as rainfall: linear between its points and constant beyond them."""
        checks.new_name(name, self._spec.symbols)
        series = checks.series(times, values, name)
        symbol = self._spec.register(name)
        self._spec.inputs[name] = Input(symbol, *series)
        return symbol

    def define(self, name: str, expression: Expression) -> ca.SX:
        """Name a quantity such as ``N_H``. Formulas show it by name, and solutions sample it like a state."""
        return self._add_quantity(name, checks.expression(expression, self._spec, f"The quantity {name!r}"), False)

    def ode(self, state: Named, expression: Expression) -> None:
        """Add `expression` to the derivative of `state`."""
        name = self._state_name(state)
        self._spec.terms.append(
            Term(None, name, checks.expression(expression, self._spec, f"The equation of {name!r}"))
        )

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
        self._state_name(target)
        return self._add_flow(source, target, rate, name, True)

    def mark_infected(self, *states: Named) -> None:
        """Say which states carry the infection, latent ones included."""
        names = [self._state_name(state) for state in states]
        self._spec.infected = list(dict.fromkeys([*self._spec.infected, *names]))

    def describe(
        self, item: Named, label: str | None = None, *, unit: str | None = None, source: str | None = None
    ) -> None:
        """Attach a label, a unit or the source of a value to a name, for plots and reports."""
        name = checks.name_of(item, self._spec, self._spec.symbols, "name")
        given = {"label": label, "unit": unit, "source": source}
        changes = {key: str(value) for key, value in given.items() if value is not None}
        self._spec.descriptions[name] = replace(self._spec.descriptions.get(name, Description()), **changes)

    def with_values(self, /, **values: Expression) -> Model:
        """Return a copy with other parameter or initial values. It shares this model's symbols."""
        twin = self.__copy__()
        twin._set_values(values)
        return twin

    def __getitem__(self, name: str) -> ca.SX:
        if not isinstance(name, str) or name not in self._spec.symbols:
            raise unknown_name(name, self._spec.symbols, "name")
        return self._spec.symbols[name]

    def __contains__(self, name: object) -> bool:
        return name in self._spec.symbols

    def __repr__(self) -> str:
        return text.model_text(self._spec)

    def _repr_latex_(self) -> str:
        from ocp.modeling.formulas import model_equations

        return model_equations(self._spec).display()

    def __copy__(self, memo: Any = None) -> Model:
        twin = object.__new__(type(self))
        twin._spec = self._spec.copy()
        return twin

    __deepcopy__ = __copy__

    def __getstate__(self) -> tuple[bytes, str]:
        return pickling.pack(self._spec)

    def __setstate__(self, state: tuple[bytes, str]) -> None:
        self._spec = pickling.unpack(state)

    def _set_values(self, values: Mapping[str, Expression]) -> None:
        spec = self._spec
        for name, value in values.items():
            if name in spec.parameters:
                checked = checks.number(value, f"The parameter {name!r}")
                spec.parameters[name] = replace(spec.parameters[name], value=checked)
            elif name not in spec.states:
                raise unknown_name(name, [*spec.parameters, *spec.states], "parameter or state")
            if name in spec.descriptions and spec.descriptions[name].source:  # it no longer vouches for the value
                spec.descriptions[name] = replace(spec.descriptions[name], source="set by the user")
        for name, state in spec.states.items():
            if name in values or (values and isinstance(state.initial, ca.SX)):
                initial, value = self._checked_initial(name, values.get(name, state.initial), state.lower, state.upper)
                spec.states[name] = replace(state, initial=initial, value=value)

    def _state_name(self, state: Named) -> str:
        return checks.name_of(state, self._spec, self._spec.states, "state")

    def _checked_initial(self, name: str, initial: Expression, lower: float, upper: float) -> tuple[Expression, float]:
        what = f"The initial value of {name!r}"
        if isinstance(initial, ca.SX) and not initial.is_constant():
            if name not in self._spec.states or initial is not self._spec.states[name].initial:
                initial = self._spec.expand(checks.expression(initial, self._spec, what))
                checks.depends_only_on(initial, self._spec, self._spec.parameters, what, "only parameters may set it")
        else:
            initial = checks.number(initial, what)
        return initial, checks.within(checks.number(self._evaluate(initial), what), lower, upper, what)

    def _evaluate(self, value: Expression) -> float:
        if not isinstance(value, ca.SX):
            return value
        symbols = ca.symvar(value)
        numbers = [self._spec.parameters[symbol.name()].value for symbol in symbols]
        return float(ca.evalf(ca.substitute(value, column(symbols), column(numbers))))

    def _add_state(self, name: str, initial: Expression, value: float, lower: float, upper: float) -> ca.SX:
        symbol = self._spec.register(name)
        self._spec.states[name] = State(symbol, ca.SX.sym(f"lambda_{name}"), initial, value, lower, upper)
        return symbol

    def _add_quantity(self, name: str, expression: ca.SX, is_flow: bool) -> ca.SX:
        symbol = self._spec.register(checks.new_name(name, self._spec.symbols))
        self._spec.quantities[name] = Quantity(symbol, expression, is_flow)
        return symbol

    def _add_flow(
        self, source: Named | None, target: Named | None, rate: Expression, name: str | None, is_infection: bool
    ) -> ca.SX:
        origin, destination = (None if end is None else self._state_name(end) for end in (source, target))
        what = f"The flow {name!r}" if name else f"The flow from {origin or 'outside'} to {destination or 'outside'}"
        if origin == destination:
            raise ModelError(f"{what} has the same source and target.")
        rate = checks.expression(rate, self._spec, what)
        if name is not None:
            rate = self._add_quantity(name, rate, True)
        self._spec.terms.append(Term(origin, destination, rate, is_infection))
        return rate
