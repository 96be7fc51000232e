"""Show CasADi expressions as formulas, through SymPy. No number that ocp computes passes through here."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable
from fractions import Fraction
from functools import partial
from typing import Any

import casadi as ca
import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.printing.latex import LatexPrinter

from ocp.io.equations import LINE_WIDTH, Equation, Equations, width
from ocp.io.names import latex_name, split_name
from ocp.modeling.spec import Expression, ModelSpec, ProblemSpec
from ocp.numerics.graphs import fold
from ocp.numerics.operations import BOOLEAN, call_name

_RELATIONS = {"less": "<", "at_most": r"\leq", "equal": "=", "unequal": r"\neq"}


def _relation(name: str, holds: Callable[[Any, Any], Any]) -> Any:
    """Return a function that is 1 where a relation holds and 0 elsewhere, and stays as it is on symbols."""

    def on_numbers(_: Any, first: sp.Expr, second: sp.Expr) -> sp.Expr | None:
        return sp.Integer(bool(holds(float(first), float(second)))) if first.is_number and second.is_number else None

    return type(name, (sp.Function,), {"eval": classmethod(on_numbers)})


_LESS, _AT_MOST, _EQUAL, _UNEQUAL = map(_relation, _RELATIONS, (operator.lt, operator.le, operator.eq, operator.ne))
_CONDITIONS = {ca.OP_NOT: 1, ca.OP_IF_ELSE_ZERO: 1, ca.OP_AND: 2, ca.OP_OR: 2}  # how many leading operands are
_OPERATIONS: dict[int, Callable[..., Any]] = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_POW: operator.pow,
    ca.OP_CONSTPOW: operator.pow,
    ca.OP_SQ: lambda a: a**2,
    ca.OP_TWICE: lambda a: 2 * a,
    ca.OP_INV: lambda a: 1 / a,
    ca.OP_FABS: sp.Abs,
    ca.OP_FMIN: sp.Min,
    ca.OP_FMAX: sp.Max,
    ca.OP_CEIL: sp.ceiling,
    ca.OP_LT: _LESS,
    ca.OP_LE: _AT_MOST,
    ca.OP_EQ: _EQUAL,
    ca.OP_NE: _UNEQUAL,
    ca.OP_OR: sp.Max,
    ca.OP_NOT: lambda a: 1 - a,
    ca.OP_AND: operator.mul,
    ca.OP_IF_ELSE_ZERO: operator.mul,
}


def to_sympy(value: Expression, *, exact: bool = False) -> sp.Expr:
    """Convert an expression, symbol by name. If `exact`, decimals become fractions so that terms cancel."""
    return fold(ca.SX(value), partial(converted, exact=exact))[0]


def converted(node: ca.SX, operands: list[sp.Expr], exact: bool = False) -> sp.Expr:
    """Apply one node's operation to SymPy operands."""
    if node.is_symbolic():
        return sp.Symbol(node.name())
    if node.is_constant():
        number = float(node)
        if not math.isfinite(number):
            return sp.sympify(number)
        simple = Fraction(number).limit_denominator(10**6 if exact else 3)
        if math.isclose(simple, number, rel_tol=1e-14):
            return sp.Rational(simple.numerator, simple.denominator)
        return sp.Rational(f"{number:.14g}") if exact else sp.Float(number)
    if node.is_output():
        return operands[0]
    if node.is_call():
        return sp.Function(call_name(node))(*operands)
    for index in range(_CONDITIONS.get(node.op(), 0)):
        if node.dep(index).op() not in BOOLEAN:  # CasADi takes any value but zero as true
            operands[index] = _UNEQUAL(operands[index], 0)
    name = call_name(node)
    return (_OPERATIONS.get(node.op()) or getattr(sp, name, None) or sp.Function(name))(*operands)


def _is_open(factor: sp.Expr) -> bool:
    """Tell whether a factor is a sum, or a positive power of one."""
    base, power = factor.as_base_exp()
    return bool(base.is_Add and power.is_Rational and power > 0)


class Printer(LatexPrinter):
    """LaTeX in the user's names. `special` gives the LaTeX of symbols that are not the user's, by name.

    A product has its rate constants first, then controls, then states in the `model`'s order, then costates.
    """

    def __init__(self, model: ModelSpec, special: dict[str, str] | None = None) -> None:
        super().__init__()
        self.special = special or {}
        kinds = (model.parameters, ["t", *model.inputs], model.controls, model.states, model.quantities)
        names = [shown for kind in kinds for name in kind for shown in (split_name(name)[0], name)]
        self._ranks = {name: rank for rank, name in enumerate(dict.fromkeys(names))}

    def _rank(self, factor: sp.Expr) -> int:
        return max((self._ranks.get(symbol.name, len(self._ranks)) for symbol in factor.free_symbols), default=-1)

    def _product(self, product: sp.Expr) -> str:
        factors = sorted(sp.Mul.make_args(product), key=self._rank)
        if len(factors) == 1:
            return str(self._print(product))
        texts = [rf"\left({self._print(item)}\right)" if item.is_Add else self._print(item) for item in factors]
        return " ".join(rf"\cdot {text}" if place and text[0].isdigit() else text for place, text in enumerate(texts))

    def _print_Mul(self, product: sp.Mul) -> str:
        if product.could_extract_minus_sign():
            return f"- {self._print(-product)}" if not (-product).is_Add else str(super()._print_Mul(product))
        above, below = sp.fraction(product, exact=True)
        return self._product(above) if below == 1 else rf"\frac{{{self._product(above)}}}{{{self._product(below)}}}"

    def _as_ordered_terms(self, total: sp.Expr, order: str | None = None) -> list[sp.Expr]:
        return sorted(total.as_ordered_terms(), key=lambda term: (term.could_extract_minus_sign(), self._rank(term)))

    def _print_Symbol(self, symbol: sp.Symbol, style: str = "plain") -> str:
        return self.special.get(symbol.name) or latex_name(symbol.name)

    def _print_Float(self, number: sp.Float) -> str:
        mantissa, _, exponent = f"{float(number):.8g}".partition("e")
        return rf"{mantissa} \cdot 10^{{{int(exponent)}}}" if exponent else mantissa

    def _print_Function(self, call: sp.Function, exp: str | None = None) -> str:
        if relation := _RELATIONS.get(call.func.__name__):
            return rf"\mathbf{{1}}\left[{self._print(call.args[0])} {relation} {self._print(call.args[1])}\right]"
        if isinstance(call, AppliedUndef):  # its name may be the user's
            shown = rf"{latex_name(call.func.__name__)}\left({', '.join(map(self._print, call.args))}\right)"
            return f"{shown}^{{{exp}}}" if exp else shown
        return str(super()._print_Function(call, exp))

    def pieces(self, terms: Iterable[sp.Expr]) -> list[str]:
        """Typeset the terms of a sum, each with its sign, in the order given."""
        pieces: list[str] = []
        for term in (part for item in terms for part in sp.sympify(item).as_ordered_terms() if part != 0):
            negative = term.could_extract_minus_sign()
            first, *rest = self._broken(-term if negative else term)
            pieces += [("- " if negative else "+ " if pieces else "") + first, *rest]
        return pieces or ["0"]

    def _broken(self, term: sp.Expr) -> list[str]:
        """Typeset a term. One that is too wide for a line opens up the widest sum among its factors."""
        whole, sums = self.doprint(term), [item for item in sp.Mul.make_args(term) if _is_open(item)]
        if width(whole) < LINE_WIDTH - 4 or not sums:
            return [whole]
        widest = max(sums, key=lambda item: width(self.doprint(item)))
        inner, power = widest.as_base_exp()
        pieces, rest = self.pieces(self._as_ordered_terms(inner)), term / widest
        pieces[0] = rf"\bigl( {pieces[0]}"
        pieces[-1] += r" \bigr)" + (f"^{{{power}}}" if power != 1 else "")
        if rest == 1:
            return pieces
        if rest.is_Add:
            return [rf"\left({self.doprint(rest)}\right)", *pieces]
        return [*self._broken(rest), *pieces]

    def of(self, value: Expression) -> str:
        """Typeset a CasADi expression."""
        return " ".join(self.pieces([to_sympy(value)]))


def dotted(latex: str) -> str:
    """Put a time derivative's dot on a symbol, above its letter rather than its subscript."""
    head, mark, script = latex.partition("_{")
    return rf"\dot{{{head}}}{mark}{script}"


def definitions(model: ModelSpec, printer: Printer, shown: Iterable[ca.SX]) -> list[Equation]:
    """Define the named quantities that the `shown` expressions use."""
    needed = {symbol.name() for item in shown for symbol in ca.symvar(model.expand(item, flows_only=True))}
    equations = []
    for name, item in reversed(model.quantities.items()):
        if name in needed and not item.is_flow:
            meaning = model.expand(item.expression, flows_only=True)
            needed |= {symbol.name() for symbol in ca.symvar(meaning)}
            equations.append(Equation(latex_name(name), printer.pieces([to_sympy(meaning)])))
    return equations[::-1]


def model_equations(model: ModelSpec, also_shown: Iterable[ca.SX] = ()) -> Equations:
    """Return the state equations, a term for each flow."""
    printer = Printer(model)
    terms: dict[str | None, list[sp.Expr]] = {name: [] for name in (*model.states, None)}
    for term in model.terms:
        rate = to_sympy(model.expand(term.rate, flows_only=True))
        terms[term.target].append(rate)
        terms[term.source].append(-rate)
    equations = [Equation(dotted(latex_name(name)), printer.pieces(terms[name])) for name in model.states]
    shown = [*(term.rate for term in model.terms), *also_shown]
    return Equations({"State equations": equations, "Named quantities": definitions(model, printer, shown)})


def problem_equations(model: ModelSpec, problem: ProblemSpec) -> Equations:
    """Return the objective, the state equations, and the bounds and constraints."""
    printer = Printer(model)

    def shown(value: Expression) -> str:
        return printer.of(model.expand(ca.SX(value), flows_only=True))

    def bounded(left: str, lower: Expression, upper: Expression) -> Equation:
        low, high = (
            None if isinstance(bound, float) and math.isinf(bound) else shown(bound) for bound in (lower, upper)
        )
        if low and high:
            return (
                Equation(left, [low], "=") if low == high else Equation(left, [rf"\left[{low},\ {high}\right]"], r"\in")
            )
        return Equation(left, [low or high or r"\infty"], r"\geq" if low else r"\leq" if high else "<")

    running = problem.running + problem.sign * problem.effort
    pieces = []
    if not running.is_zero():
        pieces = printer.pieces([to_sympy(model.expand(running, flows_only=True))])
        pieces[0] = integral_sign(problem) + " (" + pieces[0]
        pieces[-1] += r")\,dt"
    if not problem.terminal.is_zero():
        pieces.append(rf"{'+ ' if pieces else ''}\left[{shown(problem.terminal)}\right]_{{t=T}}")
    forms = {"path": "{}", "terminal": r"\left[{}\right]_{{t=T}}", "integral": integral_form(problem)}
    limits = [bounded("T", *problem.horizon)]
    limits += [bounded(latex_name(name), item.lower, item.upper) for name, item in model.controls.items()]
    limits += [
        bounded(forms[item.kind].format(shown(item.expression)), item.lower, item.upper)
        for item in problem.constraints.values()
    ]
    objective = [Equation(rf"\{'min' if problem.sign > 0 else 'max'}\ J", pieces)] if pieces else []
    others = [running, problem.terminal, *(item.expression for item in problem.constraints.values())]
    return Equations(
        {"Objective": objective, **model_equations(model, others).groups, "Bounds and constraints": limits}
    )


def integral_sign(problem: ProblemSpec) -> str:
    """Return the LaTeX of an integral from a problem's start to its final time."""
    return rf"\int_{{{problem.start:g}}}^T" if problem.start else r"\int_0^T"


def integral_form(problem: ProblemSpec) -> str:
    """Return that as a template for `str.format`, with a place for the integrand."""
    return integral_sign(problem).replace("{", "{{").replace("}", "}}") + r" \left({}\right) dt"
