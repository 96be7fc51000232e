"""Derive Pontryagin's conditions for whole vectors, so that each is shown once and not for each group."""

from __future__ import annotations

import sympy as sp

from ocp.derivation.system import OptimalitySystem
from ocp.io.equations import Equation, Equations
from ocp.io.names import latex_name
from ocp.modeling.formulas import dotted
from ocp.modeling.vector_equations import VectorEquations, VectorPrinter, definitions, plain
from ocp.modeling.vector_form import Total


class VectorConditions:
    """The conditions as SymPy terms. They are right only if `is_whole`: the groups all have equations of one form."""

    def __init__(self, conditions: OptimalitySystem) -> None:
        model, spec = conditions.model, conditions.spec
        self._conditions, self._shown = conditions, VectorEquations(model)
        shown, self._printer = self._shown, VectorPrinter(model)
        self.costates = {
            name: self._symbol("lambda", name, name in model.groups) for name in shown.model.by_group(model.states)
        }
        one = sp.Integer(1)
        self._running = [(one, shown.fold(spec.running + spec.sign * spec.effort))]
        self._final = [(one, shown.fold(spec.terminal + spec.sign * spec.final_effort))]
        if count := spec.peak.numel():
            self._running.append((self._symbol("mu", "peak", count > 1), shown.fold(spec.peak.nonzeros())))
        for name, kind, (lower, value, upper) in shown.constraints(spec):
            multiplier = self._symbol("mu" if kind == "path" else "nu", name, name not in spec.constraints)
            moving = [bound for bound in (lower, upper) if bound.free_symbols]
            priced = value - moving[0] if len(moving) == 1 and kind != "integral" else value
            (self._final if kind == "terminal" else self._running).append((multiplier, priced))
        for source, target, rate in shown.flows:
            self._running.append((self.costates.get(str(target), 0) - self.costates.get(str(source), 0), rate))
        used = set().union(
            *(value.free_symbols for _, value in (*self._running, *self._final, *shown.meanings.items()))
        )
        singled_out = any(symbol.name in model.symbols and "[" in symbol.name for symbol in used)
        self._printer.special |= {
            f"dH/d{name}": rf"\partial H/\partial {latex_name(name)}" for name in model.by_group(model.controls)
        }
        self.is_whole = shown.is_whole and not singled_out

    def _symbol(self, letter: str, name: str, is_vector: bool) -> sp.Symbol:
        label = f"{letter}_{name}"
        symbol = sp.Symbol(f"costate_{name}" if label in self._shown.model.names else label)
        self._printer.special[symbol.name] = rf"\{letter}_{{{latex_name(name)}}}"
        self._shown.fold.vectors |= {symbol} if is_vector else set()
        return symbol

    def _slope(self, terms: list[tuple[sp.Expr, sp.Expr]], name: str, sign: int = 1) -> list[sp.Expr]:
        fold, meanings = self._shown.fold, self._shown.meanings
        return [sign * fold.gradient(value, weight, sp.Symbol(name), meanings) for weight, value in terms]

    def sections(self) -> dict[str, list[tuple[str, str, list[sp.Expr]]]]:
        """Return the left side as text and as LaTeX, and the terms of the right side, of each equation."""
        shown, latex = self._shown, self._printer.doprint
        terms = [weight * value for weight, value in self._running]
        ends = [
            (f"{costate}(T)", f"{latex(costate)}(T)", self._slope(self._final, name))
            for name, costate in self.costates.items()
        ]
        if self._conditions.form.is_free:
            ends.append(("H(T)", "H(T)", self._slope(self._final, "t", -1)))
        laws = []
        for name, elements in shown.model.by_group(shown.model.controls).items():
            slope, symbol = self._slope(self._running, name), sp.Symbol(name)
            laws.append((f"dH/d{name}", rf"\partial H/\partial {latex_name(name)}", slope))
            low, high = (
                shown.fold([getattr(shown.model.controls[item], side) for item in elements])
                for side in ("lower", "upper")
            )
            laws.append(
                (name, f"{latex_name(name)}^{{*}}", [self._law(symbol, sp.Add(*slope), elements[0], low, high)])
            )
        return {
            "Hamiltonian": [("H", "H", [Total(term) if shown.fold.is_vector(term) else term for term in terms])],
            "Costate equations": [
                (f"{costate}'", dotted(latex(costate)), self._slope(self._running, name, -1))
                for name, costate in self.costates.items()
            ],
            "Transversality conditions": ends,
            "Control laws": laws,
        }

    def _law(self, control: sp.Symbol, slope: sp.Expr, first: str, low: sp.Expr, high: sp.Expr) -> sp.Expr:
        """Return the projected root of dH/du where that has a closed form, and otherwise H's extremiser."""
        hidden = any(item.has(control) for item in slope.atoms(sp.Function)) or slope.has(*self._dependants(control))
        if not hidden and self._conditions.kind(first) == "projection":
            return sp.Function("clip")(sp.factor_terms(-slope.subs(control, 0)) / slope.diff(control), low, high)
        if self._conditions.kind(first) == "switching":
            ends = (high, low) if self._conditions.spec.sign > 0 else (low, high)
            return sp.Function("where")(sp.Symbol(f"dH/d{control}") < 0, *ends)
        return sp.Function("argmin" if self._conditions.spec.sign > 0 else "argmax")(sp.Symbol("H"), low, high)

    def _dependants(self, control: sp.Symbol) -> list[sp.Symbol]:
        found: list[sp.Symbol] = []
        for symbol, meaning in self._shown.meanings.items():
            if meaning.has(control, *found):
                found.append(symbol)
        return found

    def equations(self) -> Equations:
        """Typeset the conditions."""
        printer = self._printer
        groups = {
            title: [Equation(left, printer.pieces(terms)) for _, left, terms in rows]
            for title, rows in self.sections().items()
        }
        return Equations(groups | {"Named quantities": definitions(self._shown, printer)})

    def text(self) -> str:
        """Write the conditions for a terminal."""
        lines = ["Products and quotients act element by element; @ is a matrix product."]
        for title, rows in self.sections().items():
            lines += [title, *(f"  {left} = {plain(terms)}" for left, _, terms in rows)]
        named = [f"  {name} = {plain(terms)}" for name, terms in self._shown.quantities()]
        named += [f"  {symbol} is {meaning}" for symbol, meaning in self._shown.fold.numbers.items()]
        if named:
            lines += ["where", *named]
        return "\n".join(lines)
