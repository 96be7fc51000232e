"""Pulses, decisions and restrictions as short sentences, which show both as plain text and as LaTeX."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ocp.io.equations import Equation
from ocp.io.names import latex_name, split_name
from ocp.modeling.spec import Expression, ModelSpec, ProblemSpec, Pulse, Restriction
from ocp.modeling.text import expression_text


@dataclass(frozen=True)
class Notation:
    """A piece of mathematics in both forms."""

    text: str
    latex: str

    @classmethod
    def of(cls, name: str) -> Notation:
        """Return a name's notation."""
        return cls(name, latex_name(name))


@dataclass(frozen=True, eq=False)
class Sentence:
    """What is said about a `subject`. A plain string among its `parts` is our own words, never the user's."""

    subject: Notation
    parts: Sequence[str | Notation | Expression]

    def text(self) -> str:
        """Return it as plain text."""
        parts = [
            part if isinstance(part, str) else part.text if isinstance(part, Notation) else expression_text(part)
            for part in self.parts
        ]
        return f"{self.subject.text}: {' '.join(parts)}".replace(" ,", ",").replace(" ;", ";")

    def equation(self, model: ModelSpec, special: dict[str, str] | None = None) -> Equation:
        """Return it typeset. `special` is as for the `Printer`."""
        from ocp.modeling.formulas import Printer, to_sympy

        printer, pieces = Printer(model, special), []
        for part in self.parts:
            if isinstance(part, str):
                pieces += [word if word in ",;" else rf"\ \mathrm{{{word}}}" for word in part.split()]
            else:
                first, *rest = [part.latex] if isinstance(part, Notation) else printer.pieces([to_sympy(part)])
                pieces += [rf"\ {first}", *rest]
        return Equation(self.subject.latex, pieces, ":")


def firsts(model: ModelSpec, names: Sequence[str]) -> Iterator[tuple[Notation, str]]:
    """Yield what to call each name or whole vector, and its first element."""
    for group, elements in model.by_group(names).items():
        whole = tuple(elements) == model.elements(group)
        yield from [(Notation.of(group), elements[0])] if whole else ((Notation.of(name), name) for name in elements)


def distinct_pulses(model: ModelSpec) -> list[Pulse]:
    """Return the pulses, with one element standing for each of those on a vector."""
    found: dict[str, Pulse] = {}
    for pulse in model.pulses:
        found.setdefault(f"{pulse.time} {[split_name(name)[0] for name in pulse.changes]}", pulse)
    return list(found.values())


def distinct_restrictions(model: ModelSpec, problem: ProblemSpec) -> Iterator[tuple[Notation, Restriction]]:
    """Yield each restriction and what to call its control. A vector's is given once if its elements share it."""
    for elements in model.by_group(problem.restrictions).values():
        own = {name: problem.restrictions[name] for name in elements}
        if len(set(own.values())) == 1:
            yield from ((shown, own[name]) for shown, name in firsts(model, elements))
        else:
            yield from ((Notation.of(name), item) for name, item in own.items())


def _rate_words(item: Restriction) -> str | None:
    if not item.max_rate:
        return None
    if item.fall == item.rise:
        return f"changes at a rate of at most {item.rise:g}" if item.rise else "stays constant"
    limits = [(verb, rate) for verb, rate in (("falls", item.fall), ("rises", item.rise)) if math.isfinite(rate)]
    return "; ".join(f"{verb} at a rate of at most {rate:g}" if rate else f"never {verb}" for verb, rate in limits)


def about_model(model: ModelSpec) -> list[Sentence]:
    """Describe a model's start date and its pulses."""
    sentences = [Sentence(Notation.of("t"), [f"is 0 on {model.start_date}"])] if model.start_date else []
    for pulse in distinct_pulses(model):
        parts: list[str | Notation | Expression] = ["at time", pulse.time]
        for name, change in pulse.changes.items():
            parts += [",", Notation.of(name), "becomes", model.symbols[name] + change]
        alike = any(split_name(name)[0] in model.groups for name in pulse.changes)
        sentences.append(Sentence(Notation("pulse", r"\mathrm{pulse}"), parts + [", and so in each group"] * alike))
    return sentences


def about_problem(model: ModelSpec, problem: ProblemSpec) -> list[Sentence]:
    """Describe what a problem has besides its running and terminal costs and its constraints."""
    cost, sentences = Notation.of("J"), []
    if problem.start or problem.past:
        since: list[str | float] = ["where the initial values lead from", problem.origin] if problem.past else []
        sentences.append(Sentence(Notation.of("t"), ["starts at", problem.start, *since]))
    if problem.peak.numel():
        more = ["or of the other elements"] * (problem.peak.numel() > 1)
        sentences.append(Sentence(cost, ["includes the largest value over time of", problem.peak[0], *more]))
    if not problem.final_effort.is_zero():
        sentences.append(Sentence(cost, ["includes the final effort", problem.final_effort]))
    if scenarios := problem.scenarios:
        sentences.append(Sentence(cost, [f"is the {scenarios.risk} of {len(scenarios.samples)} scenarios"]))
        if scenarios.confidence is not None:
            sentences.append(
                Sentence(cost, [f"is optimised with the constraints met in a share {scenarios.confidence:g}"])
            )
    for shown, name in firsts(model, list(problem.decided)):
        low, high = problem.decided[name]
        what = "its initial value is decided" if name in model.states else "is decided"
        sentences.append(Sentence(shown, [f"{what} between", low, "and", high]))
    sentences += [Sentence(shown, ["ends where it starts"]) for shown, _ in firsts(model, problem.periodic)]
    for shown, item in distinct_restrictions(model, problem):
        limits = {
            "starts at {:g}": item.initial,
            "{}": _rate_words(item),
            "is held for {:g}": item.hold,
            "takes the levels {}": item.levels and ", ".join(f"{level:g}" for level in item.levels),
            "keeps each for at least {:g}": item.min_duration,
            "switches at most {} times": item.max_switches,
        }
        sentences.append(Sentence(shown, ["; ".join(key.format(x) for key, x in limits.items() if x is not None)]))
    return sentences
