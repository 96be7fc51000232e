"""Show a model with groups in vector form, as text or as LaTeX. Products and quotients act element by element."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import groupby

import sympy as sp
from sympy.printing.str import StrPrinter

from ocp.io.equations import Equation, Equations
from ocp.io.names import grouped, latex_name, split_name
from ocp.modeling.formulas import Printer, dotted, integral_form, model_equations, problem_equations
from ocp.modeling.sentences import about_model, about_problem
from ocp.modeling.spec import Expression, ModelSpec, ProblemSpec, Term
from ocp.modeling.vector_form import Product, Total, Transposed, UnlikeError, VectorForm

Line = tuple[str, list[sp.Expr]]  # a name, and the terms of a sum
_SHOWN = 3  # elements of a vector that has no common form


class VectorPrinter(Printer):
    """LaTeX in which sums over the groups are written with indices."""

    def _print_Function(self, call: sp.Function, exp: str | None = None) -> str:
        if call.func not in (Total, Product, Transposed):
            return super()._print_Function(call, exp)
        first, last = self._print(call.args[0]), self._print(call.args[-1])
        forms = {
            Total: rf"\left(\sum_i \left({last}\right)_i\right)",
            Product: rf"\left(\sum_j {{{first}}}_{{ij}} \left({last}\right)_j\right)",
            Transposed: rf"({first}^{{\top}})",
        }
        return forms[call.func] + (f"^{{{exp}}}" if exp else "")


class _Text(StrPrinter):
    def _print_Float(self, number: sp.Float) -> str:
        return f"{float(number):.10g}"

    def _print_Function(self, call: sp.Function) -> str:
        first, last = self._print(call.args[0]), self._print(call.args[-1])
        last = last if call.args[-1].is_Atom or call.func == Total else f"({last})"
        forms = {Total: f"sum({last})", Product: f"({first} @ {last})", Transposed: f"{first}.T"}
        return forms.get(call.func) or str(super()._print_Function(call))


def plain(terms: Iterable[sp.Expr]) -> str:
    """Write the terms of a sum as Python would have them."""
    texts = [_Text().doprint(term) for term in terms if term != 0]
    return " + ".join(texts).replace("+ -", "- ") or "0"


class VectorEquations:
    """A model's statements, each folded over its groups where the elements are alike.

    Attributes
    ----------
    flows : list of tuple
        The source, target and rate of each flow. An end is a group, a single state or ``None``.
    meanings : dict
        What each named quantity stands for.
    is_whole : bool
        Whether everything so far had a common form.
    """

    def __init__(self, model: ModelSpec) -> None:
        self.model, self.fold, self.is_whole = model, VectorForm(model), True
        self.meanings = {
            sp.Symbol(name): value
            for group, names in grouped(model.quantities).items()
            for name, value in self.folded(group, names, [model.quantities[name].expression for name in names])
        }
        self.flows = [flow for terms in self._statements() for flow in self._flows(terms)]

    def folded(self, group: str, names: Sequence[str], values: Sequence[Expression]) -> list[tuple[str, sp.Expr]]:
        """Return a group's name and common expression, or else each element's own."""
        try:
            return [(group if names[1:] else names[0], self.fold(values))]
        except UnlikeError:
            self.is_whole = False
            return [(name, self.fold([value])) for name, value in zip(names, values, strict=True)]

    def _statements(self) -> Iterable[list[Term]]:
        def ends(term: Term) -> list[str | None]:
            return [name and split_name(name)[0] for name in (term.source, term.target)]

        for key, run in groupby(self.model.terms, ends):
            terms, size = list(run), max(len(self.model.elements(name)) for name in key if name)
            yield from (terms[start : start + size] for start in range(0, len(terms), size))

    def _flows(self, terms: list[Term]) -> list[tuple[str | None, str | None, sp.Expr]]:
        ends = []
        for names in zip(*((term.source, term.target) for term in terms), strict=True):
            whole = names[0] and split_name(names[0])[0]
            ends.append(
                whole if whole and self.model.elements(whole) == names else names[0] if len(set(names)) == 1 else ""
            )
        try:
            if "" not in ends and (
                terms[1:] or not any(name and split_name(name)[0] in self.model.groups for name in ends)
            ):
                return [(ends[0], ends[1], self.fold([term.rate for term in terms]))]
        except UnlikeError:
            pass
        self.is_whole = False
        return [(term.source, term.target, self.fold([term.rate])) for term in terms]

    def states(self) -> list[Line]:
        """Return the terms of each derivative. Terms that single elements have besides follow under their names."""
        terms: dict[str, list[sp.Expr]] = {name: [] for name in self.model.by_group(self.model.states)}
        for source, target, rate in self.flows:
            spread = source in self.model.groups or target in self.model.groups
            for name, sign in ((source, -1), (target, 1)):
                if name is not None:
                    terms.setdefault(name, []).append(
                        sign * (Total(rate) if spread and name not in self.model.groups else rate)
                    )
        return list(terms.items())

    def quantities(self) -> list[Line]:
        """Return what each named quantity stands for."""
        return [(symbol.name, [value]) for symbol, value in self.meanings.items()]

    def constraints(self, problem: ProblemSpec) -> list[tuple[str, str, list[sp.Expr]]]:
        """Return the name and kind of each constraint, with its lower bound, expression and upper bound."""
        found = []
        for group, names in grouped(problem.constraints).items():
            items = [problem.constraints[name] for name in names]
            sides = [[getattr(item, side) for item in items] for side in ("lower", "expression", "upper")]
            try:
                found.append((group, items[0].kind, [self.fold(side) for side in sides]))
            except UnlikeError:
                self.is_whole = False
                found += [
                    (name, items[0].kind, [self.fold([side[at]]) for side in sides]) for at, name in enumerate(names)
                ]
        return found


def abridged(lines: list[Line]) -> list[Line]:
    """Keep only the first few lines about single elements of each vector."""
    kept = {name for names in grouped(name for name, _ in lines).values() for name in names[: _SHOWN + 1]}
    more = sp.Symbol("...")
    last = {names[_SHOWN] for names in grouped(name for name, _ in lines).values() if names[_SHOWN + 1 :]}
    return [(name, [more] if name in last else terms) for name, terms in lines if name in kept]


def _relation(model: ModelSpec, name: str) -> str:
    return "+=" if name not in model.groups and split_name(name)[0] in model.groups else "="


def _span(values: Sequence[float]) -> str:
    return f"{min(values):g}" if min(values) == max(values) else f"{min(values):g} to {max(values):g}"


def vector_text(model: ModelSpec, problem: ProblemSpec | None = None) -> dict[str, list[str]]:
    """Return the lines of each section of a model's or a problem's text."""
    shown = VectorEquations(model)

    def listed(items: dict, line: str, *fields: str) -> list[str]:
        lines = []
        for name, elements in shown.model.by_group(items).items():
            spans = [_span([getattr(items[element], field) for element in elements]) for field in fields]
            label, group = model.descriptions[name].label if name in model.descriptions else "", model.groups.get(name)
            size = f"{len(group.labels)}{f' by {len(group.columns)}' * bool(group.columns)} groups" if group else ""
            remark = ", ".join(filter(None, (label, size)))
            lines.append(line.format(*spans, name=name) + f"  ({remark})" * bool(remark))
        return lines

    sections = {
        "states": listed(model.states, "{name}(0) = {}", "value"),
        "controls": listed(model.controls, "{} <= {name} <= {}, baseline {}", "lower", "upper", "baseline"),
        "parameters": listed(model.parameters, "{name} = {}", "value"),
        "inputs": [f"{name}: {len(item.times)} points" for name, item in model.inputs.items()],
        "equations": [f"{name}' {_relation(model, name)} {plain(terms)}" for name, terms in abridged(shown.states())],
        "where": [f"{name} = {plain(terms)}" for name, terms in abridged(shown.quantities())],
        "infected": [", ".join(shown.model.by_group(model.infected))] * bool(model.infected),
    }
    if problem is not None:
        costs = {"running": problem.running, "terminal": problem.terminal, "effort": problem.effort}
        sections["horizon"] = [_span(problem.horizon)]
        sections["minimize" if problem.sign > 0 else "maximize"] = [
            f"{kind}: {plain([shown.fold(cost)])}" for kind, cost in costs.items() if not cost.is_zero()
        ]
        sections["subject to"] = [
            f"{name} ({kind}): " + " <= ".join(plain([side]) for side in sides if not side.is_infinite)
            for name, kind, sides in shown.constraints(problem)
        ]
    sections["where"] += [f"{symbol} is {meaning}" for symbol, meaning in shown.fold.numbers.items()]
    return sections


def definitions(shown: VectorEquations, printer: Printer) -> list[Equation]:
    """Define the named quantities, and the symbols that stand for plain numbers."""
    named = [Equation(latex_name(name), printer.pieces(terms)) for name, terms in abridged(shown.quantities())]
    words = {symbol.name: meaning.replace(" ", r"\ ") for symbol, meaning in shown.fold.numbers.items()}
    return named + [Equation(latex_name(name), [rf"\mathrm{{{text}}}"], ":") for name, text in words.items()]


def vector_equations(model: ModelSpec, problem: ProblemSpec | None = None) -> Equations:
    """Typeset a model's equations, and a problem's objective and constraints."""
    shown, printer = VectorEquations(model), VectorPrinter(model)
    states = [
        Equation(dotted(latex_name(name)), printer.pieces(terms), _relation(model, name))
        for name, terms in abridged(shown.states())
    ]
    objective, limits = [], []
    if problem is not None:
        running, terminal = (
            printer.doprint(shown.fold(cost))
            for cost in (problem.running + problem.sign * problem.effort, problem.terminal)
        )
        integral = integral_form(problem)
        pieces = [integral.format(running)] + [rf"+ \left[{terminal}\right]_{{t=T}}"] * (terminal != "0")
        objective = [Equation(rf"\{'min' if problem.sign > 0 else 'max'}\ J", pieces)]
        forms = {"path": "{}", "terminal": r"\left[{}\right]_{{t=T}}", "integral": integral}
        rows = [("path", [sp.Float(problem.horizon[0]), sp.Symbol("T"), sp.Float(problem.horizon[1])])]
        for name, elements in shown.model.by_group(model.controls).items():
            low, high = (
                shown.fold([getattr(model.controls[item], side) for item in elements]) for side in ("lower", "upper")
            )
            rows.append(("path", [low, sp.Symbol(name), high]))
        for kind, sides in rows + [row[1:] for row in shown.constraints(problem)]:
            low, middle, high = map(printer.doprint, sides)
            piece, relation = (low, "=") if low == high else (rf"\left[{low},\ {high}\right]", r"\in")
            limits.append(Equation(forms[kind].format(middle), [piece], relation))
    named = definitions(shown, printer)
    return Equations(
        {"Objective": objective, "State equations": states, "Named quantities": named, "Bounds and constraints": limits}
    )


def typeset(model: ModelSpec, problem: ProblemSpec | None = None) -> Equations:
    """Typeset any model or problem: in vector form if it has groups."""
    if model.groups:
        equations = vector_equations(model, problem)
    else:
        equations = model_equations(model) if problem is None else problem_equations(model, problem)
    further = [*about_model(model), *(about_problem(model, problem) if problem else ())]
    return Equations(
        equations.groups | {"Pulses, decisions and restrictions": [item.equation(model) for item in further]}
    )
