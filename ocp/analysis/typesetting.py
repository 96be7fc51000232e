"""The analysis of a model as equations for a paper."""

from __future__ import annotations

import math
from collections.abc import Mapping

import sympy as sp

from ocp.analysis.field import TRANSMISSION
from ocp.analysis.summary import Summary
from ocp.analysis.thresholds import Threshold
from ocp.io.equations import Equation, Equations
from ocp.io.names import latex_name
from ocp.modeling.formulas import Printer
from ocp.modeling.spec import ModelSpec

MOST_ENTRIES = 30  # of a list of states or indices; a longer one belongs in a table


class _Typesetter:
    def __init__(self, model: ModelSpec) -> None:
        self.printer = Printer(model)

    def number(self, value: float) -> str:
        if not math.isfinite(value):
            return r"\mathrm{undefined}" if math.isnan(value) else r"-\infty" if value < 0 else r"\infty"
        return str(self.printer.doprint(sp.Float(f"{value:.6g}"))) if value else "0"

    def equation(self, left: str, value: float) -> Equation:
        return Equation(left, [self.number(value)])

    def listed(self, left: str, items: list[str]) -> Equation:
        pieces = [f"{item}," for item in items[:-1]] + items[-1:]
        pieces[0] = rf"\bigl( {pieces[0]}"
        return Equation(left, [*pieces[:-1], rf"{pieces[-1]} \bigr)"])

    def reproduction(self, summary: Summary) -> list[Equation]:
        formulas = summary.formulas or {}
        if len(formulas) == 1:
            return [Equation("R_0", self.printer.pieces(formulas.values()))]
        if not formulas:
            return [self.equation("R_0", summary.generation.r0)] if summary.generation else []
        names = [f"R_{{{','.join(map(latex_name, classes))}}}" for classes in formulas]
        largest = self.listed("R_0", names)
        own = [Equation(name, self.printer.pieces([item])) for name, item in zip(names, formulas.values(), strict=True)]
        return [Equation("R_0", [r"\max", *largest.pieces]), *own]

    def threshold(self, found: Threshold) -> list[Equation]:
        symbol = r"\kappa" if found.parameter == TRANSMISSION else f"{{{latex_name(found.parameter)}}}"
        equations = [self.equation(f"{symbol}^{{*}}", found.value)]
        if found.direction:
            equations += [self.equation("a", found.a), self.equation("b", found.b)]
        if found.fold is not None:
            equations.append(self.equation(rf"{symbol}^{{\mathrm{{fold}}}}", found.fold))
        return equations


def threshold_equations(model: ModelSpec, summary: Summary) -> Equations:
    """Typeset R0, each strain's number, and the first threshold with its coefficients."""
    typesetter = _Typesetter(model)
    groups = {"Basic reproduction number": typesetter.reproduction(summary)}
    for found in summary.thresholds[:1]:
        groups["Bifurcation at R0 = 1"] = typesetter.threshold(found)
    return Equations(groups)


def numeric_equations(model: ModelSpec, summary: Summary, ranked: Mapping[str, Mapping[str, float]]) -> Equations:
    """Typeset the other thresholds, the indices, the equilibria, and the columns of a global sensitivity's table."""
    typesetter, groups = _Typesetter(model), {}
    groups["Other thresholds"] = [line for found in summary.thresholds[1:] for line in typesetter.threshold(found)]
    marks = {"prcc": r"\mathrm{{PRCC}}_{{{}}}", "first": "S_{{{}}}", "total": "S^{{T}}_{{{}}}"}
    lists: list[tuple[str, str, Mapping[str, float]]] = [
        ("Sensitivity indices of R0", r"\Upsilon_{{{}}}", summary.indices or {})
    ]
    lists += [(f"Global sensitivity: {key}", marks[key], values) for key, values in ranked.items() if key in marks]
    for title, mark, values in lists:
        largest = sorted((name for name in values if abs(values[name]) > 0), key=lambda name: -abs(values[name]))
        groups[title] = [
            typesetter.equation(mark.format(latex_name(name)), values[name]) for name in largest[:MOST_ENTRIES]
        ]
    if summary.equilibria and len(model.states) <= MOST_ENTRIES:
        groups["Equilibria"] = [typesetter.listed("x", [latex_name(name) for name in model.states])]
        for number, point in enumerate(summary.equilibria):
            values_there = [typesetter.number(value) for value in point.state.values()]
            groups["Equilibria"].append(typesetter.listed(f"x^{{*}}_{{{number}}}", values_there))
    return Equations(groups)
