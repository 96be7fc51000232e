"""The necessary conditions that pulses, decisions, a peak, restrictions and scenarios add to Pontryagin's."""

from __future__ import annotations

import math
from collections.abc import Iterator

import casadi as ca

from ocp.canonical.phases import time_modes
from ocp.derivation.system import OptimalitySystem
from ocp.io.names import latex_name
from ocp.modeling.sentences import Notation, Sentence, distinct_pulses, distinct_restrictions, firsts
from ocp.modeling.spec import Expression, Restriction
from ocp.numerics.batch import column, gradient

_ZERO = Notation("= 0", "= 0")
_JUMP_IN_H = Notation("H(t-) - H(t+)", "H(t^-) - H(t^+)")


def _costate(name: str, time: str = "") -> Notation:
    at = f"({time})" if time else ""
    return Notation(f"lambda_{name}{at}", rf"\lambda_{{{latex_name(name)}}}" + at.replace("-", "^-"))


def _derivative(of: str, name: str) -> Notation:
    return Notation(f"d{of}/d{name}", rf"\partial {of}/\partial {latex_name(name)}")


def added_conditions(conditions: OptimalitySystem) -> list[Sentence]:
    """Return those that apply to a problem."""
    spec, sentences = conditions.spec, [*_jumps(conditions), *_decisions(conditions), *_restrictions(conditions)]
    for shown, _ in firsts(conditions.model, spec.periodic):
        start, end = _costate(shown.text, "0"), _costate(shown.text, "T")
        sentences.append(Sentence(shown, ["is periodic, so", start, "is added to", end, "above"]))
    if spec.peak.numel():
        multiplier = Notation("mu_peak", r"\mu_{\mathrm{peak}}")
        words = "is not negative, is zero except where the peak is reached, and its integral is 1"
        sentences.append(Sentence(multiplier, [words]))
    if spec.scenarios:
        words = "is the weighted sum of those of the scenarios, each of which has its own states and costates"
        if spec.scenarios.level > 0:
            words += "; the weights are multipliers that add up to 1, and are zero outside the worst cases"
        sentences.append(Sentence(Notation.of("H"), [words]))
    return sentences


def _gain(conditions: OptimalitySystem, changes: dict[str, ca.SX]) -> ca.SX:
    """Return the worth of a pulse's changes, at the costates just after it."""
    return sum((conditions.model.states[name].costate * change for name, change in changes.items()), ca.SX(0))


def _jumps(conditions: OptimalitySystem) -> Iterator[Sentence]:
    for pulse in distinct_pulses(conditions.model):
        gain = _gain(conditions, pulse.changes)
        for name, state in conditions.model.states.items():
            if ca.depends_on(gain, state.symbol):
                before = state.costate + gradient(gain, state.symbol)
                yield Sentence(_costate(name, "t-"), ["at time", pulse.time, "is", before, "just after"])


def _decisions(conditions: OptimalitySystem) -> Iterator[Sentence]:
    model, form = conditions.model, conditions.form
    events = ca.vertcat(time_modes(form), *form.windows_from.values(), *(pulse.time for pulse in model.pulses))
    initial = column([state.initial for state in model.states.values()])
    for shown, name in firsts(model, list(conditions.spec.decided)):
        if name in model.states:
            yield Sentence(shown, [_costate(shown.text, "0"), _ZERO, "unless it is at a bound"])
            continue
        symbol = model.symbols[name]
        terms: list[list[str | Notation | Expression]] = []
        if not (slope := gradient(conditions.hamiltonian, symbol)).is_zero():
            terms.append(["the integral of", _derivative("H", name) if model.groups else slope])
        if not (slope := gradient(model.expand(conditions.final), symbol)).is_zero():
            terms.append([slope, "at the end"])
        if ca.depends_on(initial, symbol) and not conditions.spec.past:
            costates = column([state.costate for state in model.states.values()])
            terms.append([gradient(ca.dot(costates, initial), symbol), "at the start"])
        for pulse in model.pulses:
            if not (slope := gradient(_gain(conditions, pulse.changes), symbol)).is_zero():
                terms.append([slope, "at time", pulse.time])
        if ca.depends_on(events, symbol):
            terms.append([_JUMP_IN_H, "times", _derivative("t", name), "at each time that it moves"])
        summed = [part for term in terms for part in ("plus", *term)][1:] or [0.0]
        yield Sentence(Notation.of(name), [*summed, _ZERO, "unless it is at a bound"])


def _restrictions(conditions: OptimalitySystem) -> Iterator[Sentence]:
    for shown, item in distinct_restrictions(conditions.model, conditions.spec):
        slope, costate = _derivative("H", shown.text), _costate(shown.text)
        parts: list[str | Notation | Expression]
        if item.levels:
            parts = ["takes a level, by a discrete search"]
            parts += [] if item.hold else [";", _JUMP_IN_H, _ZERO, "at each switch that is free to move"]
        elif item.fall == item.rise == 0 and item.initial is not None:
            parts = ["stays at its initial value"]
        elif item.fall == item.rise == 0:
            parts = ["is constant, and the integral of", slope, _ZERO, "unless it is at a bound"]
        elif item.max_rate:
            parts = ["is a state, whose costate", costate, "falls at the rate", slope, "to 0 at the end"]
            parts += [_rate_law(item, conditions.spec.sign)]
        else:
            parts = ["the integral of", slope, "over each hold", _ZERO, "unless it is at a bound"]
        yield Sentence(shown, parts)


def _rate_law(item: Restriction, sign: float) -> str:
    """Say how a control with a largest rate moves, by the sign of its costate."""
    up, down = ("negative", "positive") if sign > 0 else ("positive", "negative")
    if item.fall == item.rise:
        moves = f"it rises at its largest rate where that is {up}, falls where it has the other sign"
    else:
        moves = f"{_one_way('rises', item.rise, up)}, {_one_way('falls', item.fall, down)}"
    return f"; {moves}, and follows its law only where it stays 0"


def _one_way(verb: str, rate: float, sign: str) -> str:
    if math.isinf(rate):
        return f"it {verb} freely so the costate is never {sign}"
    motion = f"{verb} at its largest rate" if rate else "stays level"
    return f"it {motion} where the costate is {sign}"
