"""Build a `Model` from an SBML file."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import combinations, product
from os import PathLike
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from ocp.errors import ModelError
from ocp.io.calendar import SECONDS
from ocp.modeling import slips
from ocp.modeling.model import Model
from ocp.modeling.spec import Pulse, Term
from ocp.modeling.values import evaluated
from ocp.sbml.document import ANNOTATION, opened
from ocp.sbml.elements import Elements
from ocp.sbml.inputs import interpolated_points
from ocp.sbml.mathml import LocalParameters
from ocp.sbml.triggers import Firing, firings

_UNITS = {seconds: name for name, seconds in SECONDS.items()}


def read_sbml(path: str | PathLike[str]) -> Model:
    """Read a model from an SBML file of Level 2 or 3. It needs the extra ``epi-ocp[sbml]``.

    Species become states, constants become parameters, reactions become named flows, and events that time triggers
    become steps and pulses. Every name is the file's id, and means what it does in the file's mathematics.

    Raises
    ------
    ModelError
        Naming the element, for delays, algebraic rules, fast reactions, required packages, and events that states
        trigger and that change the dynamics.
    """
    document = opened(path)
    try:
        return _Builder(Elements(document.getModel(), path)).build()
    except RecursionError:
        raise ModelError(f"{path}: its rules or functions are nested too deeply, or call themselves.") from None


class _Scope:
    """The meaning of ids, at time 0 or while the model runs. Each is worked out once, when first needed."""

    def __init__(
        self, elements: Elements, time: ca.SX, meaning: Callable[[str], ca.SX], rate: Callable[[str, _Scope], ca.SX]
    ) -> None:
        self.time, self._elements, self._meaning, self._rate = time, elements, meaning, rate
        self._known: dict[str, ca.SX | None] = {}

    def value(self, name: str) -> ca.SX:
        if name not in self._known:
            if name not in self._elements.items:
                raise ModelError(f"the id {name!r} is not defined")
            self._known[name] = None
            with self._elements.within(repr(name)):
                self._known[name] = self._meaning(name)
        if (found := self._known[name]) is None:
            raise ModelError(f"{name!r} is defined by itself, in a loop")
        return found

    def rate(self, name: str) -> ca.SX:
        return self._rate(name, self)


class _Builder:
    def __init__(self, elements: Elements) -> None:
        self._elements, source = elements, elements.model
        name = source.getName() or source.getId() or Path(elements.path).stem
        self._model = Model(
            name, time_unit=self._unit(source.getTimeUnits() or "time" * bool(source.getUnitDefinition("time")))
        )
        self._start = _Scope(elements, ca.SX(0), self._initial_meaning, self._rate)
        self._now = _Scope(elements, self._model.t, self._meaning, self._rate)
        self._locals: dict[str, LocalParameters] = {}
        self._states: dict[str, ca.SX] = {}
        changing = {*elements.rated, *elements.uses, *elements.targets}
        # A variable that events set from constants alone is a step function of time, and needs no state.
        self._pulsed = elements.targets & (
            elements.species.keys() | elements.rated.keys() | elements.compartments.keys()
        )
        for event in elements.events:
            for target, formula in elements.assignments(event).items():
                self._pulsed |= {target} if elements.upstream(elements.formulas.names(formula)) & changing else set()
        self._varying = changing | elements.assigned.keys()

    def build(self) -> Model:
        elements, model = self._elements, self._model
        model.spec.exact_at_jumps = True
        if "t" in elements.items:
            slips.warn(f"{elements.path}: the id 't' is called {self._name('t')!r}, since 't' is time.")
        kept = [name for name in elements.items if name not in elements.dropped]
        for name in filter(self._is_state, kept):
            with elements.within(repr(name)):
                self._add_state(name)
        for name in kept:
            self._now.value(name)
            item = elements.items[name]
            unit = getattr(item, "getSubstanceUnits", getattr(item, "getUnits", str))()
            label = item.getName() if item.getName() != name else ""
            model.describe(self._name(name), label, unit=self._unit(unit) if self._is_amount(name) else "")
        for name in filter(elements.reactions.__contains__, kept):
            self._add_flows(name)
        moved = {end for term in model.spec.terms for end in (term.source, term.target)}
        for name, state in self._states.items():
            if state.name() not in moved:
                with elements.within(f"the rate rule for {name!r}"):
                    model.ode(state, 0 if name in elements.uses else self._state_rate(name, self._now))
        self._add_pulses()
        model.mark_infected(*(state for name, state in self._states.items() if _is_marked(elements.items[name])))
        if not self._states:  # the model is all rules, but a simulation needs a state
            model.ode(model.state(self._unused("elapsed"), 0), 1)
        return model

    def _name(self, given: str) -> str:
        name = given
        while name == "t" or (name != given and name in self._elements.items):
            name += "_"
        return name

    def _unused(self, name: str) -> str:
        while name in self._elements.items or name in self._model:
            name += "_"
        return name

    def _unit(self, name: str) -> str:
        if (definition := self._elements.model.getUnitDefinition(name)) is None:
            return "" if name == "dimensionless" else name
        if (
            definition.getNumUnits() == 1
            and (unit := definition.getUnit(0)).isSecond()
            and unit.getExponentAsDouble() == 1
        ):
            return _UNITS.get(unit.getMultiplier() * 10 ** unit.getScale()) or definition.getName() or name
        return str(definition.getName() or name) if name not in ("substance", "volume") else ""

    def _is_amount(self, name: str) -> bool:
        """Tell whether an id means anything but a concentration."""
        if (species := self._elements.species.get(name)) is None or species.getHasOnlySubstanceUnits():
            return True
        compartment = self._elements.compartments.get(species.getCompartment())
        return compartment is not None and compartment.getSpatialDimensionsAsDouble() == 0

    def _is_diluted(self, name: str) -> bool:
        """Tell whether a concentration changes with its compartment, so that its amount is the state."""
        elements = self._elements
        ruled = name in elements.assigned or name in elements.rated
        return not (self._is_amount(name) or ruled) and elements.species[name].getCompartment() in self._varying

    def _is_state(self, name: str) -> bool:
        elements, species = self._elements, self._elements.species.get(name)
        if name in elements.assigned:
            return False
        is_free = species is not None and not (species.getBoundaryCondition() or species.getConstant())
        return (
            is_free or name in elements.rated or name in elements.uses or name in self._pulsed or self._is_diluted(name)
        )

    def _size(self, name: str, scope: _Scope) -> ca.SX:
        return scope.value(self._elements.species[name].getCompartment())

    def _add_state(self, name: str) -> None:
        model, initial, own = self._model, self._start.value(name), self._name(name)
        if self._is_diluted(name):
            initial, own = initial * self._size(name, self._start), self._unused(f"{name}_amount")
        is_count = name in self._elements.uses and evaluated(model.spec, initial) >= 0
        self._states[name] = model.state(own, initial, 0 if is_count else None)

    def _stated(self, name: str) -> ca.SX:
        """Return the value that an element's own attributes give it."""
        elements, item = self._elements, self._elements.items[name]
        if name in elements.species:
            if item.isSetInitialAmount():
                return ca.SX(item.getInitialAmount()) / (1 if self._is_amount(name) else self._size(name, self._start))
            if item.isSetInitialConcentration():
                return item.getInitialConcentration() * (
                    self._size(name, self._start) if self._is_amount(name) else ca.SX(1)
                )
        elif name in elements.compartments:
            if not item.isSetSize() and item.getSpatialDimensionsAsDouble() != 0:
                slips.warn(f"{elements.path}: the compartment {name!r} has no size, which is taken to be 1.")
            return ca.SX(item.getSize() if item.isSetSize() else 1)
        elif hasattr(item, "getStoichiometry"):
            return ca.SX(item.getStoichiometry())
        elif item.isSetValue():
            return ca.SX(item.getValue())
        raise ModelError("there is no value, initial assignment or rule")

    def _initial_meaning(self, name: str) -> ca.SX:
        """Return an id at time 0, in terms of parameters. A constant that is a plain number becomes one of those."""
        elements = self._elements
        if name in elements.reactions:
            return self._law(name, self._start)
        formula = elements.assigned.get(name, elements.initial.get(name))
        value = self._stated(name) if formula is None else elements.formulas(formula, self._start)
        if name in elements.assigned or self._is_state(name):
            return value
        if not value.is_constant():
            return value
        return self._model.parameter(
            self._unused(f"{name}_initial") if name in elements.targets else self._name(name), value
        )

    def _meaning(self, name: str) -> ca.SX:
        elements, model = self._elements, self._model
        if name in self._states and not self._is_diluted(name):
            return self._states[name]
        if name in self._states:
            value = self._states[name] / self._size(name, self._now)
        elif name in elements.reactions:
            value = self._law(name, self._now)
        elif name in elements.assigned:
            value = elements.formulas(elements.assigned[name], self._now)
            if points := interpolated_points(value, model.t):
                return model.input(self._name(name), *points)
        elif name in elements.targets:
            value = self._steps(name)
        elif (value := self._start.value(name)).is_symbolic() and value.name() == self._name(name):
            return value
        symbol = model.define(self._name(name), value)
        if name in elements.reactions:
            model.spec.quantities[symbol.name()] = replace(model.spec.quantities[symbol.name()], is_flow=True)
        return symbol

    def _law(self, name: str, scope: _Scope) -> ca.SX:
        law = self._elements.reactions[name].getKineticLaw()
        if law is None or not law.isSetMath():
            raise ModelError("there is no kinetic law")
        if name not in self._locals:
            self._locals[name] = LocalParameters()
            for item in law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters():
                value = item.getValue() if item.isSetValue() else math.nan
                self._locals[name][item.getId()] = self._model.parameter(self._unused(f"{name}_{item.getId()}"), value)
        return self._elements.formulas(law.getMath(), scope, self._locals[name])

    def _coefficient(self, reference: Any, scope: _Scope) -> ca.SX:
        if reference.isSetStoichiometryMath():
            return self._elements.formulas(reference.getStoichiometryMath().getMath(), scope)
        if reference.getId() in self._elements.items:
            return scope.value(reference.getId())
        if math.isnan(value := reference.getStoichiometry() / reference.getDenominator()):
            raise ModelError(f"{reference.getSpecies()!r} has no stoichiometry")
        return ca.SX(value)

    def _per_extent(self, name: str, scope: _Scope) -> ca.SX:
        """Return the change in a species' state for one unit of reaction."""
        species, source = self._elements.species[name], self._elements.model
        factor = species.getConversionFactor() or source.getConversionFactor()
        size = 1 if self._is_amount(name) or self._is_diluted(name) else self._size(name, scope)
        return (scope.value(factor) if factor else ca.SX(1)) / size

    def _state_rate(self, name: str, scope: _Scope) -> ca.SX:
        elements = self._elements
        if name in elements.rated:
            return elements.formulas(elements.rated[name], scope)
        uses = elements.uses.get(name, ())
        total = sum(sign * self._coefficient(item, scope) * scope.value(reaction) for reaction, item, sign in uses)
        return total * self._per_extent(name, scope) if uses else ca.SX(0)

    def _rate(self, name: str, scope: _Scope) -> ca.SX:
        if name in self._elements.assigned or name in self._elements.reactions:
            raise ModelError(f"it takes the rateOf {name!r}, which a rule defines")
        value, rate = scope.value(name), self._state_rate(name, scope)
        if not self._is_diluted(name):
            return rate
        return (rate - value * scope.rate(self._elements.species[name].getCompartment())) / self._size(name, scope)

    def _add_flows(self, name: str) -> None:
        """Add a reaction as flows from what it uses up to what it makes, as far as those match."""
        elements, reaction = self._elements, self._elements.reactions[name]
        net: dict[str, ca.SX] = {}
        with elements.within(f"the reaction {name!r}"):
            for sign, references in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
                for item in (item for item in references if item.getSpecies() in elements.uses):
                    net[item.getSpecies()] = net.get(item.getSpecies(), 0) + sign * self._coefficient(item, self._now)
            factors = {species: self._per_extent(species, self._now) for species in net}

        def add(source: str | None, target: str | None, amount: ca.SX) -> None:
            ends = (end and self._states[end].name() for end in (source, target))
            rate = amount * self._now.value(name) * factors[source or target or ""]
            self._model.spec.terms.append(Term(next(ends), next(ends), rate, _is_marked(reaction)))

        left = {species: float(value) for species, value in net.items() if value.is_constant()}
        for source, target in product(left, repeat=2):
            if left[source] < 0 < left[target] and ca.is_equal(factors[source], factors[target], 2):
                add(source, target, ca.SX(amount := min(-left[source], left[target])))
                left[source], left[target] = left[source] + amount, left[target] - amount
        for species, value in net.items():
            if left.get(species, 0) < 0:
                add(species, None, ca.SX(-left[species]))
            elif species not in left or left[species]:
                add(None, species, ca.SX(left.get(species, value)))

    @cached_property
    def _firings(self) -> list[tuple[Any, Firing]]:
        """Each event's possible firings, in order of their time at the stated values and of their priority."""
        elements, spec, found = self._elements, self._model.spec, []
        for event in elements.events:
            with elements.within(elements.describe(event)):
                delay = event.getDelay().getMath() if event.isSetDelay() else None
                if delay is not None and not elements.formulas(delay, self._now).is_zero():
                    raise ModelError("there is a delay, which is not supported")
                trigger = spec.expand(elements.formulas(event.getTrigger().getMath(), self._now))
                found += [(event, item) for item in firings(trigger, spec.t, event.getTrigger().getInitialValue())]
        found.sort(key=lambda pair: (evaluated(spec, pair[1].time), -np.nan_to_num(self._priority(pair[0]))))
        happening = [(event, evaluated(spec, item.time)) for event, item in found if evaluated(spec, item.happens)]
        for (first, time), (second, other) in combinations(happening, 2):
            if time == other and first is not second:
                self._refuse_race(first, second, time)
        return found

    def _priority(self, event: Any) -> float:
        formula = event.getPriority().getMath() if event.isSetPriority() else None
        value = ca.SX(0) if formula is None else self._elements.formulas(formula, self._now)
        return float(value) if value.is_constant() else math.nan

    def _refuse_race(self, first: Any, second: Any, time: float) -> None:
        """Refuse two events at one time unless acting one after the other is what the file says."""
        elements, pair = self._elements, (first, second)
        sets = [elements.assignments(event).keys() for event in pair]
        reads = [
            elements.upstream({n for f in elements.assignments(e).values() for n in elements.formulas.names(f)})
            for e in pair
        ]
        ordered = all(event.isSetPriority() for event in pair) and self._priority(first) > self._priority(second)
        stale = sets[0] & reads[1] and second.getUseValuesFromTriggerTime()
        if stale or (not ordered and (sets[0] & sets[1] or sets[0] & reads[1] or sets[1] & reads[0])):
            raise ModelError(
                f"{elements.path}: {elements.describe(first)} and {elements.describe(second)} fire together at "
                f"t = {time:g}, and the result depends on their order, which is not supported."
            )

    @property
    def _by_priority(self) -> list[tuple[Any, Firing]]:
        """The firings in the order in which they act if their times are equal, as other values may make them."""
        return sorted(self._firings, key=lambda pair: -np.nan_to_num(self._priority(pair[0])))

    def _steps(self, name: str, reader: tuple[Any, Firing] | None = None) -> ca.SX:
        """Return a variable that events set: the value that the latest of them gave it, or that a `reader` sees."""
        spec, value, since = self._model.spec, self._start.value(name), ca.SX(-1)
        own = [(event, item) for event, item in self._firings if name in self._elements.assignments(event)]
        if not (in_order := all(item.time.is_constant() for _, item in own)):
            own.sort(key=self._by_priority.index)
        for event, item in own:
            new = spec.expand(self._elements.formulas(self._elements.assignments(event)[name], self._now))
            acts = spec.t >= item.time
            if reader:
                is_first = (
                    self._priority(event) > self._priority(reader[0]) and not reader[0].getUseValuesFromTriggerTime()
                )
                acts = item.time <= reader[1].time if is_first else item.time < reader[1].time
            acts = acts if item.happens.is_one() else ca.logic_and(item.happens, acts)
            if not in_order:
                acts = ca.logic_and(acts, item.time >= since)
                since = ca.if_else(acts, item.time, since)
            value = ca.if_else(acts, ca.substitute(new, spec.t, item.time), value)
        return value

    def _as_read(self, formula: Any, reader: tuple[Any, Firing]) -> ca.SX:
        """Return a formula as a firing sees it: before the steps that events of lower priority make at that time."""
        elements, value = self._elements, self._elements.formulas(formula, self._now)
        stepped = elements.upstream(elements.formulas.names(formula)) & (elements.targets - self._pulsed)
        if not stepped:
            return value
        earlier = self._model.spec.copy()
        for name in stepped:
            own = earlier.quantities[self._name(name)]
            earlier.quantities[self._name(name)] = replace(own, expression=self._steps(name, reader))
        return earlier.expand(value)

    def _add_pulses(self) -> None:
        elements, spec = self._elements, self._model.spec
        for event, item in self._by_priority:
            assigned, changes = elements.assignments(event), {}
            with elements.within(elements.describe(event)):
                for name in (name for name in assigned if name in self._states):
                    new = self._as_read(assigned[name], (event, item))
                    inside = [key for key, species in elements.species.items() if species.getCompartment() == name]
                    if any(not self._is_amount(key) and (key in assigned or key in elements.rated) for key in inside):
                        raise ModelError(
                            f"the compartment {name!r} is resized under a set concentration, which is not supported"
                        )
                    new = new * self._size(name, self._now) if self._is_diluted(name) else new
                    changes[self._states[name].name()] = item.happens * (new - self._states[name])
            if changes:
                spec.pulses.append(Pulse(item.time, changes, event.getId() or "event"))


def _is_marked(item: Any) -> bool:
    return item.isSetAnnotation() and ANNOTATION in item.getAnnotationString()
