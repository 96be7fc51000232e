"""Write a model as SBML Level 3 Version 2, with its controls at their baseline or following a solution."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from os import PathLike
from typing import Any

import casadi as ca
import numpy as np

from ocp.errors import ModelError
from ocp.io.calendar import SECONDS, unit_name
from ocp.io.names import spelled_out
from ocp.io.storage import write_atomically
from ocp.modeling.model import Model
from ocp.modeling.problem import Problem
from ocp.modeling.spec import Term
from ocp.modeling.values import evaluated
from ocp.numerics.curves import Curve
from ocp.numerics.graphs import fold, rewrite
from ocp.numerics.operations import call_name
from ocp.results.solution import Solution
from ocp.sbml.document import ANNOTATION, library

_NODES = {
    "add": "PLUS", "sub": "MINUS", "neg": "MINUS", "mul": "TIMES", "div": "DIVIDE", "pow": "POWER", "constpow": "POWER",
    "exp": "FUNCTION_EXP", "log": "FUNCTION_LN", "fabs": "FUNCTION_ABS", "floor": "FUNCTION_FLOOR",
    "ceil": "FUNCTION_CEILING", "lt": "RELATIONAL_LT", "le": "RELATIONAL_LEQ", "eq": "RELATIONAL_EQ",
    "ne": "RELATIONAL_NEQ", "and": "LOGICAL_AND", "or": "LOGICAL_OR", "not": "LOGICAL_NOT",
}  # fmt: skip
for _name in ("sin", "cos", "tan", "sinh", "cosh", "tanh"):
    _NODES |= {_name: f"FUNCTION_{_name.upper()}", f"a{_name}": f"FUNCTION_ARC{_name.upper()}"}
# Other operations in terms of those, which every SBML tool knows.
_REWRITTEN: dict[str, Callable[..., ca.SX]] = {
    "fmin": lambda a, b: ca.if_else(a < b, a, b),
    "fmax": lambda a, b: ca.if_else(a < b, b, a),
    "sign": lambda a: (a > 0) - (a < 0),
    "copysign": lambda a, b: ca.if_else(b < 0, -1, 1) * ca.fabs(a),
    "fmod": lambda a, b: a - b * ca.if_else(a / b < 0, ca.ceil(a / b), ca.floor(a / b)),
    "hypot": lambda a, b: ca.sqrt(a**2 + b**2),
    "log1p": lambda a: ca.log(1 + a),
    "expm1": lambda a: ca.exp(a) - 1,
}


def write_sbml(model: Model | Problem, path: str | PathLike[str], solution: Solution | None = None) -> None:
    """Write a model as SBML Level 3, for tools such as COPASI and Tellurium. It needs the extra ``epi-ocp[sbml]``.

    A name that is no valid id, such as ``I[65+]``, has its other characters replaced by underscores.

    Parameters
    ----------
    model : Model or Problem
        An objective and constraints have no place in SBML, and are not written.
    path : path
    solution : Solution, optional
        The controls follow it, and its decided values are used. By default they stay at their baseline.
    """
    start, model = (model.start, model.model) if isinstance(model, Problem) else (0.0, model)
    if not isinstance(model, Model) or not isinstance(solution, Solution | None):
        raise ModelError("write_sbml takes an ocp.Model or ocp.Problem, a path, and optionally a Solution.")
    if solution is not None:
        for name in set(solution.control_names) - set(model.control_names):
            raise ModelError(f"The solution has the control {name!r}, which the model lacks.")
        model, start = model.with_values(**{name: solution.values[name] for name in solution.decided}), solution.t[0]
    writer = _Writer(model, float(start))
    write_atomically(path, writer.text(solution).encode())


class _Writer:
    """SBML's time starts at 0, which is the model's `start`."""

    def __init__(self, model: Model, start: float) -> None:
        self._sbml, self._spec, self._start = library(), model.spec, start
        self._document = self._sbml.SBMLDocument(3, 2)
        self._model = self._document.createModel()
        valid = [name for name in self._spec.symbols if self._sbml.SyntaxChecker.isValidSBMLSId(name)]
        self._taken = set(valid)
        self._ids = {name: name if name in valid else self._new_id(name) for name in self._spec.symbols}

    def _new_id(self, name: str) -> str:
        found = re.sub(r"^(?=\d)|[^A-Za-z0-9_]", "_", spelled_out(name).removesuffix("]"))
        while found in self._taken:
            found += "_"
        self._taken.add(found)
        return found

    def text(self, solution: Solution | None) -> str:
        spec, model = self._spec, self._model
        model.setId(self._new_id(spec.name or "model"))
        model.setName(_printable(spec.name))
        self._set_time_unit()
        self._add_species()
        for name, parameter in spec.parameters.items():
            self._parameter(name, parameter.value)
        for name, control in spec.controls.items():
            if solution is not None and name in solution.control_names:
                self._rule(
                    name, self._curve(solution.control_series.curve.select([solution.control_names.index(name)]))
                )
            else:
                self._parameter(name, control.baseline)
        for name, item in spec.inputs.items():
            times, values = np.append(item.times, item.times[-1] + 1), np.append(item.values, item.values[-1])
            self._rule(name, self._curve(Curve.linear(times, values[:, None])))
        reactions = {self._add_reaction(number, term) for number, term in enumerate(spec.terms, 1)}
        for name, quantity in spec.quantities.items():
            if self._ids[name] not in reactions:
                self._rule(name, self._formula(quantity.expression))
        self._add_events()
        return str(self._sbml.writeSBMLToString(self._document))

    def _set_time_unit(self) -> None:
        if name := unit_name(self._spec.time_unit):
            definition = self._model.createUnitDefinition()
            definition.setId(name)
            unit = definition.createUnit()
            unit.initDefaults()
            unit.setKind(self._sbml.UNIT_KIND_SECOND)
            unit.setMultiplier(SECONDS[name])
            self._model.setTimeUnits(definition.getId())

    def _named(self, item: Any, name: str) -> None:
        item.setId(self._ids[name])
        description = self._spec.descriptions.get(name)
        item.setName(_printable(description.label if description and description.label else name))

    def _add_species(self) -> None:
        compartment = self._model.createCompartment()
        compartment.initDefaults()
        compartment.unsetUnits()
        compartment.setId(self._new_id("population"))
        compartment.setSize(1)
        for name, state in self._spec.states.items():
            self._named(species := self._model.createSpecies(), name)
            species.setCompartment(compartment.getId())
            species.setInitialAmount(state.value)
            species.setHasOnlySubstanceUnits(True)
            species.setBoundaryCondition(False)
            species.setConstant(False)
            if name in self._spec.infected:
                species.setAnnotation(f'<ocp:infected xmlns:ocp="{ANNOTATION}"/>')
            if isinstance(state.initial, ca.SX):
                assignment = self._model.createInitialAssignment()
                assignment.setSymbol(species.getId())
                assignment.setMath(self._formula(state.initial))

    def _parameter(self, name: str, value: float | None) -> None:
        self._named(parameter := self._model.createParameter(), name)
        parameter.setConstant(value is not None)
        if value is not None:
            parameter.setValue(value)

    def _rule(self, name: str, formula: Any) -> None:
        self._parameter(name, None)
        rule = self._model.createAssignmentRule()
        rule.setVariable(self._ids[name])
        rule.setMath(formula)

    def _add_reaction(self, number: int, term: Term) -> str:
        """Add a flow, under its own name if it has one, and return its id."""
        spec, reaction, rate = self._spec, self._model.createReaction(), term.rate
        named = spec.quantities.get(rate.name()) if rate.is_symbolic() else None
        if named and named.is_flow and self._model.getReaction(self._ids[rate.name()]) is None:
            self._named(reaction, rate.name())
            rate = named.expression
        else:
            reaction.setId(self._new_id(f"flow_{number}"))
        reaction.setReversible(term.source is None)  # a term of an equation may have either sign
        for name, create in ((term.source, reaction.createReactant), (term.target, reaction.createProduct)):
            if name is not None:
                reference = create()
                reference.setSpecies(self._ids[name])
                reference.setStoichiometry(1)
                reference.setConstant(True)
        for name in (symbol.name() for symbol in ca.symvar(rate)):
            if name in spec.states and name not in (term.source, term.target):
                reaction.createModifier().setSpecies(self._ids[name])
        if term.is_infection:
            reaction.setAnnotation(f'<ocp:infection xmlns:ocp="{ANNOTATION}"/>')
        reaction.createKineticLaw().setMath(self._formula(rate))
        return str(reaction.getId())

    def _add_events(self) -> None:
        spec = self._spec
        for number, pulse in enumerate(spec.pulses):
            if evaluated(spec, pulse.time) < self._start:
                continue
            event = self._model.createEvent()
            event.setId(self._new_id(f"pulse_{number + 1}"))
            event.setName(_printable(pulse.label))
            event.setUseValuesFromTriggerTime(False)
            event.createPriority().setMath(self._number(len(spec.pulses) - number))
            trigger = event.createTrigger()
            trigger.setInitialValue(False)
            trigger.setPersistent(True)
            trigger.setMath(self._formula(spec.t >= pulse.time, logical=True))
            for name, change in pulse.changes.items():
                assignment = event.createEventAssignment()
                assignment.setVariable(self._ids[name])
                assignment.setMath(self._formula(spec.symbols[name] + change))

    def _node(self, kind: str, children: Iterable[Any] = ()) -> Any:
        node = self._sbml.ASTNode(getattr(self._sbml, f"AST_{kind}"))
        for child in children:
            node.addChild(child.deepCopy())
        return node

    def _number(self, value: float) -> Any:
        node = self._node("REAL")
        node.setValue(float(value))
        return node

    def _curve(self, curve: Curve) -> Any:
        """Return a piecewise polynomial that keeps its end values beyond its ends."""
        t, parts = self._spec.t, []
        for start, end, powers in zip(curve.nodes, curve.nodes[1:], curve.coefficients[..., 0].tolist(), strict=False):
            value = ca.SX(0)
            for coefficient in reversed(powers):
                value = value * (t - start) / (end - start) + coefficient
            parts += [value, t < end]
        first, last = (ca.SX(value) for value in curve(curve.nodes[[0, -1]])[:, 0])
        parts = [first, t < curve.nodes[0], *parts, last]
        return self._node(
            "FUNCTION_PIECEWISE", (self._formula(part, place % 2 == 1) for place, part in enumerate(parts))
        )

    def _formula(self, expression: ca.SX, logical: bool = False) -> Any:
        """Return an expression as a tree whose value is a number or, if `logical`, a truth value."""

        def simpler(node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
            return _REWRITTEN[call_name(node)](*operands) if call_name(node) in _REWRITTEN else None

        expression = rewrite(ca.substitute(ca.SX(expression), self._spec.t, self._spec.t + self._start), simpler)
        return self._as(fold(expression, self._converted)[0], logical)

    def _as(self, node: Any, logical: bool) -> Any:
        if (node.isRelational() or node.isLogical()) == logical:
            return node
        if logical:
            return self._node("RELATIONAL_NEQ", [node, self._number(0)])
        return self._node("FUNCTION_PIECEWISE", [self._number(1), node, self._number(0)])

    def _converted(self, node: ca.SX, operands: list[Any]) -> Any:
        if node.is_constant():
            return self._number(float(node))
        if node.is_symbolic():
            symbol = self._node("NAME_TIME" if node.name() == "t" else "NAME")
            symbol.setName("time" if node.name() == "t" else self._ids[node.name()])
            return symbol
        name = call_name(node)
        if name == "if_else_zero":
            return self._node(
                "FUNCTION_PIECEWISE", [self._as(operands[1], False), self._as(operands[0], True), self._number(0)]
            )
        operands = [self._as(operand, name in ("and", "or", "not")) for operand in operands]
        if name in ("sq", "sqrt", "inv"):
            return self._node("POWER", [*operands, self._number({"sq": 2, "sqrt": 0.5, "inv": -1}[name])])
        if name == "twice":
            return self._node("TIMES", [self._number(2), *operands])
        if name not in _NODES:
            raise ModelError(f"SBML has no function {name!r}, which the model {self._spec.name!r} uses.")
        return self._node(_NODES[name], operands)


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)
