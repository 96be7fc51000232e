"""The model: states, parameters, controls and the flows between states."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, TypeAlias

import casadi as ca
from numpy.typing import ArrayLike

from ocp.errors import ModelError, unknown_name
from ocp.modeling import checks, pickling, slips, text
from ocp.modeling.spec import Control, Description, Expression, Input, ModelSpec, Parameter, Quantity, State, Term
from ocp.modeling.values import checked_initial, set_values

Named: TypeAlias = ca.SX | str

checks.explain_operator_errors()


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
        self.spec = ModelSpec(str(name), str(time_unit), ca.SX())
        self.spec.t = self.spec.register("t")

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
        checks.new_name(name, self.spec.symbols)
        low, high = checks.bounds(lower, upper, name)
        return self._add_state(name, *checked_initial(self.spec, name, initial, low, high), low, high)

    def compartments(self, /, **initial: Expression) -> tuple[ca.SX, ...]:
        """Add states that cannot be negative, and return their symbols in order."""
        # All are checked before any is added, so that a corrected call can be repeated.
        checked = {
            name: checked_initial(self.spec, checks.new_name(name, self.spec.symbols), value, 0, math.inf)
            for name, value in initial.items()
        }
        return tuple(self._add_state(name, *values, 0.0, math.inf) for name, values in checked.items())

    def parameter(self, name: str, value: float) -> ca.SX:
        """Add a constant that stays symbolic, so that it can be changed, scanned and differentiated."""
        return self.parameters(**{checks.new_name(name, self.spec.symbols): value})[0]

    def parameters(self, /, **values: float) -> tuple[ca.SX, ...]:
        """Add several parameters, and return their symbols in order."""
        checked = {
            checks.new_name(name, self.spec.symbols): checks.number(value, f"The parameter {name!r}")
            for name, value in values.items()
        }
        for name, value in checked.items():
            self.spec.parameters[name] = Parameter(self.spec.register(name), value)
        return tuple(self.spec.symbols[name] for name in checked)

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
        checks.new_name(name, self.spec.symbols)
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
        symbol = self.spec.register(name)
        self.spec.controls[name] = Control(symbol, low, high, rest, window)
        return symbol

    def input(self, name: str, times: ArrayLike, values: ArrayLike) -> ca.SX:
        """Add a known series, such as rainfall: linear between its points and constant beyond them."""
        checks.new_name(name, self.spec.symbols)
        series = checks.series(times, values, name)
        symbol = self.spec.register(name)
        self.spec.inputs[name] = Input(symbol, *series)
        return symbol

    def define(self, name: str, expression: Expression) -> ca.SX:
        """Name a quantity such as ``N_H``. Formulas show it by name, and solutions sample it like a state."""
        return self._add_quantity(name, checks.expression(expression, self.spec, f"The quantity {name!r}"), False)

    def ode(self, state: Named, expression: Expression) -> None:
        """Add `expression` to the derivative of `state`."""
        name = self._state_name(state)
        term = checks.expression(expression, self.spec, f"The equation of {name!r}")
        slips.note_statement(
            self.spec.stated, f"equation of {name}", term, f"The same term in the equation of {name!r}"
        )
        self.spec.terms.append(Term(None, name, term))

    def flow(self, source: Named | None, target: Named | None, rate: Expression, name: str | None = None) -> ca.SX:
        """Move individuals from one state to another.

        Parameters
        ----------
        source, target : state or None
            ``None`` is outside the form: births and deaths.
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
        self.spec.infected = list(dict.fromkeys([*self.spec.infected, *names]))

    def describe(
        self, item: Named, label: str | None = None, *, unit: str | None = None, source: str | None = None
    ) -> None:
        """Attach a label, a unit or the source of a value to a name, for plots and reports."""
        name = checks.name_of(item, self.spec, self.spec.symbols, "name")
        given = {"label": label, "unit": unit, "source": source}
        changes = {key: str(value) for key, value in given.items() if value is not None}
        self.spec.descriptions[name] = replace(self.spec.descriptions.get(name, Description()), **changes)

    def with_values(self, /, **values: Expression) -> Model:
        """Return a copy with other parameter or initial values. It shares this model's symbols."""
        twin = self.__copy__()
        set_values(twin.spec, values)
        return twin

    def __getitem__(self, name: str) -> ca.SX:
        if not isinstance(name, str) or name not in self.spec.symbols:
            raise unknown_name(name, self.spec.symbols, "name")
        return self.spec.symbols[name]

    def __contains__(self, name: object) -> bool:
        return name in self.spec.symbols

    def __repr__(self) -> str:
        return text.model_text(self.spec)

    def _repr_latex_(self) -> str:
        from ocp.modeling.formulas import model_equations

        return model_equations(self.spec).display()

    def __copy__(self, memo: Any = None) -> Model:
        twin = object.__new__(type(self))
        twin.spec = self.spec.copy()
        return twin

    __deepcopy__ = __copy__

    def __getstate__(self) -> tuple[bytes, str]:
        return pickling.pack(self.spec)

    def __setstate__(self, state: tuple[bytes, str]) -> None:
        self.spec = pickling.unpack(state)

    def _state_name(self, state: Named) -> str:
        return checks.name_of(state, self.spec, self.spec.states, "state")

    def _add_state(self, name: str, initial: Expression, value: float, lower: float, upper: float) -> ca.SX:
        symbol = self.spec.register(name)
        self.spec.states[name] = State(symbol, ca.SX.sym(f"lambda_{name}"), initial, value, lower, upper)
        return symbol

    def _add_quantity(self, name: str, expression: ca.SX, is_flow: bool) -> ca.SX:
        symbol = self.spec.register(checks.new_name(name, self.spec.symbols))
        self.spec.quantities[name] = Quantity(symbol, expression, is_flow)
        return symbol

    def _add_flow(
        self, source: Named | None, target: Named | None, rate: Expression, name: str | None, is_infection: bool
    ) -> ca.SX:
        origin, destination = (None if end is None else self._state_name(end) for end in (source, target))
        what = f"The flow {name!r}" if name else f"The flow from {origin or 'outside'} to {destination or 'outside'}"
        if origin == destination:
            raise ModelError(f"{what} has the same source and target.")
        rate = checks.expression(rate, self.spec, what)
        if name is None:
            slips.note_statement(self.spec.stated, what, rate, what)
        else:
            rate = self._add_quantity(name, rate, True)
        self.spec.terms.append(Term(origin, destination, rate, is_infection))
        return rate
