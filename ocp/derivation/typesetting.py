"""Show Pontryagin's conditions as a paper would: a term for each flow, with its difference of costates."""

from __future__ import annotations

import math
from collections.abc import Callable

import casadi as ca
import sympy as sp

from ocp import tuning
from ocp.canonical.structure import linear_controls
from ocp.derivation.system import OptimalitySystem, derivative_parts, total_derivative
from ocp.derivation.vector_conditions import VectorConditions
from ocp.errors import ModelError
from ocp.io.equations import Equation, Equations
from ocp.io.names import latex_name
from ocp.modeling.formulas import Printer, definitions, dotted, to_sympy
from ocp.numerics.batch import column, dense


class Formulas:
    """The conditions as lists of SymPy terms. A difference of costates is one symbol, so that it stays together.

    Attributes
    ----------
    differences : dict
        What each such symbol stands for.
    """

    def __init__(self, conditions: OptimalitySystem) -> None:
        self._conditions, self._model = conditions, conditions.model
        model, multipliers = self._model, conditions.spec.constraints.items()
        special = {item.costate.name(): rf"\lambda_{{{latex_name(name)}}}" for name, item in model.states.items()}
        special |= {
            item.multiplier.name(): rf"\{item.multiplier.name()[:2]}_{{{latex_name(name)}}}"
            for name, item in multipliers
        }
        self.printer = Printer(model, {name: latex for name, latex in special.items() if name not in model.symbols})
        self.differences: dict[sp.Symbol, sp.Expr] = {}
        groups: dict[tuple[str | None, str | None], ca.SX] = {}
        for term in model.terms:
            groups[term.source, term.target] = groups.get((term.source, term.target), 0) + term.rate
        self._ends, self._rates = list(groups), column([conditions.running, *groups.values()])

    def costate(self, name: str) -> sp.Symbol:
        """Return a costate's symbol, renamed if the user has a quantity of its name, such as a force of infection."""
        label = self._model.states[name].costate.name()
        if label in self._model.symbols:
            label = f"costate_{name}"
            self.printer.special[label] = rf"\Lambda^{{*}}_{{{latex_name(name)}}}"
        return sp.Symbol(label)

    def _difference(self, plus: str | None, minus: str | None) -> sp.Expr:
        if plus is None or minus is None:
            return (self.costate(plus) if plus else 0) - (self.costate(minus) if minus else 0)
        first, second = self.costate(plus), self.costate(minus)
        symbol = sp.Symbol(f"({first} - {second})")
        self.differences[symbol] = first - second
        self.printer.special[symbol.name] = f"({self.printer.doprint(first)} - {self.printer.doprint(second)})"
        return symbol

    def _terms(self, values: ca.SX) -> list[sp.Expr]:
        """Combine a value for the running cost with one for each flow."""
        terms = [to_sympy(values[0])]
        for (source, target), value in zip(self._ends, values.nonzeros()[1:], strict=True):
            if not value.is_zero():
                factor = sp.factor_terms(to_sympy(value))
                flipped = factor.could_extract_minus_sign()
                terms.append(
                    -factor * self._difference(source, target) if flipped else factor * self._difference(target, source)
                )
        return [term for term in terms if term != 0]

    def _slopes(self, name: str) -> ca.SX:
        return total_derivative(self._model, self._rates, self._model.symbols[name])

    def hamiltonian(self) -> list[sp.Expr]:
        """Return the terms of H."""
        return self._terms(dense(self._model.expand(self._rates, flows_only=True)))

    def adjoint(self, name: str) -> list[sp.Expr]:
        """Return the terms of a costate's derivative."""
        parts = derivative_parts(self._model, -self._rates, self._model.symbols[name])
        return [term for part in parts for term in self._terms(part)]

    def final_slope(self, symbol: ca.SX) -> sp.Expr:
        """Return a derivative of the terminal cost and constraints."""
        return to_sympy(total_derivative(self._model, self._conditions.final, symbol))

    def slope(self, name: str) -> list[sp.Expr]:
        """Return the terms of dH/du."""
        return self._terms(self._slopes(name))

    def unbounded_law(self, name: str) -> sp.Expr | None:
        """Return the root of dH/du, if H is quadratic and convex in the control."""
        conditions, control = self._conditions, self._model.symbols[name]
        index = conditions.control_index(name)
        if conditions.parts(index) is None or linear_controls(conditions.form)[index]:
            return None
        slopes = self._slopes(name)
        hidden = [
            item.symbol
            for item in self._model.quantities.values()
            if ca.depends_on(self._model.expand(item.symbol), control)
        ]
        if ca.depends_on(slopes, column(hidden)):
            slopes = self._model.expand(slopes)
        offset, bend = -ca.substitute(slopes, control, ca.SX(0)), total_derivative(self._model, slopes, control)
        return sp.factor_terms(sp.Add(*self._terms(dense(offset)))) / sp.Add(*self._terms(bend))


def _law(
    conditions: OptimalitySystem, formulas: Formulas, name: str, latex: bool
) -> tuple[list[str], list[sp.Expr] | None]:
    """Return a control's law in pieces, and the terms of dH/du if the law refers to it."""
    control, minimising = conditions.model.controls[name], conditions.spec.sign > 0
    show: Callable[[sp.Expr], str] = formulas.printer.doprint if latex else _plain
    low, high = (show(to_sympy(bound)) for bound in (control.lower, control.upper))

    def words(text: str) -> str:
        return r"\ \mathrm{" + text.replace(" ", r"\ ") + r"}\ " if latex else text

    slope = None
    if (root := formulas.unbounded_law(name)) is not None:
        pieces = formulas.printer.pieces([root]) if latex else [show(root)]
        for operation, bound, text in (("max", control.lower, low), ("min", control.upper, high)):
            if math.isfinite(bound) and latex:
                pieces = [rf"\{operation}\bigl({text},\,", *pieces[:-1], pieces[-1] + r"\bigr)"]
            elif math.isfinite(bound):
                pieces = [f"{operation}({text}, {pieces[0]})"]
    elif conditions.kind(name) == "switching":
        slope, function = formulas.slope(name), rf"\partial H/\partial {latex_name(name)}" if latex else f"dH/d{name}"
        first, second = (high, low) if minimising else (low, high)
        pieces = [f"{first} {words('if')} {function} < 0,", f"{words('or')} {second} {words('if')} {function} > 0,"]
        pieces.append(words("else singular"))
    else:
        slope, best = formulas.slope(name), "min" if minimising else "max"
        pieces = [rf"\mathrm{{arg}}\,\{best}_{{[{low},\ {high}]}} H" if latex else f"arg{best} of H on [{low}, {high}]"]
    if control.window is not None:
        start, end = (show(to_sympy(edge)) for edge in control.window)
        pieces.append(f"{words('from')} t = {start} {words('to')} {end}, {words('else')} {control.baseline:g}")
    return pieces, slope


def _plain(value: sp.Expr) -> str:
    return str(sp.sstr(value, full_prec=False))


def _for_vectors(conditions: OptimalitySystem) -> VectorConditions | None:
    """Return the conditions in vector form, if the model has groups and they are alike."""
    if not conditions.model.groups:
        return None
    vectors = VectorConditions(conditions)
    if not vectors.is_whole and conditions.form.nx > tuning.MANY_STATES:
        raise ModelError(
            "The groups have equations of different forms, and are too many to print one by one. Declare arrays as "
            "parameters, or ask for one element, as in conditions.adjoint(name)."
        )
    return vectors if vectors.is_whole else None


def equations(conditions: OptimalitySystem) -> Equations:
    """Typeset the conditions."""
    if vectors := _for_vectors(conditions):
        return vectors.equations()
    formulas, model = Formulas(conditions), conditions.model
    printer = formulas.printer
    costates = {name: printer.doprint(formulas.costate(name)) for name in model.states}
    ends = [
        Equation(f"{costates[name]}(T)", printer.pieces([formulas.final_slope(item.symbol)]))
        for name, item in model.states.items()
    ]
    if conditions.form.is_free:
        ends.append(Equation("H(T)", printer.pieces([-formulas.final_slope(model.t)])))
    controls = []
    for name in model.controls:
        law, slope = _law(conditions, formulas, name, latex=True)
        controls.append(Equation(f"{latex_name(name)}^{{*}}", law))
        if slope is not None:
            controls.append(Equation(rf"\partial H/\partial {latex_name(name)}", printer.pieces(slope)))
    return Equations(
        {
            "Hamiltonian": [Equation("H", printer.pieces(formulas.hamiltonian()))],
            "Named quantities": definitions(model, printer, [conditions.named_hamiltonian, conditions.final]),
            "Costate equations": [
                Equation(dotted(costates[name]), printer.pieces(formulas.adjoint(name))) for name in model.states
            ],
            "Transversality conditions": ends,
            "Control laws": controls,
        }
    )


def plain_text(conditions: OptimalitySystem) -> str:
    """Write the conditions for a terminal."""
    if vectors := _for_vectors(conditions):
        return vectors.text()
    formulas, model = Formulas(conditions), conditions.model

    def summed(left: str, terms: list[sp.Expr]) -> str:
        lines = [
            f"- {_plain(-term)}" if term.could_extract_minus_sign() and not term.is_Add else f"+ {_plain(term)}"
            for term in terms
        ]
        return f"  {left} = " + ("\n      ".join(lines).removeprefix("+ ").replace("+ -", "- ") or "0")

    lines = ["Hamiltonian", summed("H", formulas.hamiltonian()), "Costate equations"]
    lines += [summed(f"{formulas.costate(name)}'", formulas.adjoint(name)) for name in model.states]
    lines.append("Transversality conditions")
    lines += [
        f"  {formulas.costate(name)}(T) = {_plain(formulas.final_slope(item.symbol))}"
        for name, item in model.states.items()
    ]
    if conditions.form.is_free:
        lines.append(f"  H(T) = {_plain(-formulas.final_slope(model.t))}, unless T is at a bound")
    lines.append("Control laws")
    for name in model.controls:
        law, slope = _law(conditions, formulas, name, latex=False)
        lines += [f"  {name} = {' '.join(law)}"] + ([] if slope is None else [summed(f"dH/d{name}", slope)])
    return "\n".join(lines)
