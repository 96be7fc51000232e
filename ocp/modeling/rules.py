"""A policy that reacts to what it sees, as alert systems do (Yang et al., Nat. Commun. 12, 3767, 2021)."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from ocp.errors import ModelError
from ocp.io.names import split_name
from ocp.modeling import checks


@dataclass(frozen=True, repr=False)
class Rule:
    """A trigger rule: a policy for `simulate`, `evaluate` and `ensemble`. It prints as sentences.

    At the start and at each multiple of `every` from time 0, the control takes ``levels[k]``, where `watch` has
    reached k of the thresholds. It keeps to the control's window, and to the `min_duration` and `initial` of
    `Problem.restrict`. Other controls stay at their baseline.

    Parameters
    ----------
    control : symbol or str
        Of a vector, all elements take the level.
    watch : symbol or str
        A state, a named flow or any other name; of a vector, its total. It is seen under the level in force until then.
    thresholds : sequence of float
        In rising order.
    levels : sequence of float
        One more than the thresholds.
    every : float
        The time between reviews.

    Attributes
    ----------
    objective, confidence : float or None
        From `best_rule`: J, and the share of the scenarios in which the constraints hold.
    """

    control: Any
    watch: Any
    thresholds: Any
    levels: Any
    every: float
    _: KW_ONLY
    objective: float | None = field(default=None, compare=False)
    confidence: float | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        checked = {
            "control": _name(self.control, "control"),
            "watch": _name(self.watch, "watch"),
            "thresholds": _numbers(self.thresholds, "Each threshold"),
            "levels": _numbers(self.levels, "Each level"),
            "every": checks.positive(self.every, "every"),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if len(self.levels) != len(self.thresholds) + 1:
            raise ModelError(
                f"A rule needs one more level than thresholds, but has {len(self.levels)} and {len(self.thresholds)}. "
                "The first level is for below all thresholds."
            )
        if any(low > high for low, high in pairwise(self.thresholds)):
            raise ModelError(f"The thresholds must rise, unlike {', '.join(map(_shown, self.thresholds))}.")

    def sentences(self, control: str = "", watch: str = "", unit: str = "", least: float = -np.inf) -> list[str]:
        """Return the rule in words, with any labels and the `unit` of time. What it watches is at `least` so much."""
        control, watch = control or self.control, watch or self.watch
        limits = [_shown(value) for value in self.thresholds if value > least]
        ranges = [f"under {limits[0]}"] if limits else ["anything"]
        ranges += [f"from {low} to under {high}" if low != high else "" for low, high in pairwise(limits)]
        ranges += [f"{limit} or more" for limit in limits[-1:]]
        cases = [(words, level) for words, level in zip(ranges, self.levels[-len(ranges) :], strict=True) if words]
        return [
            f"Every {self.every:g} {unit or 'units of time'}, look at {watch}.",
            *(f"If it is {words}, set {control} to {_shown(level)}." for words, level in cases),
        ]

    def __repr__(self) -> str:
        return "\n".join(self.sentences())


def _name(given: Any, what: str) -> str:
    if isinstance(given, str):
        return given
    if isinstance(given, ca.SX) and given.numel() and given.is_symbolic():
        names = [symbol.name() for symbol in given.nonzeros()]
        if len(names) == 1:
            return str(names[0])
        if len({split_name(name)[0] for name in names}) == 1:
            return split_name(names[0])[0]
    raise ModelError(f"A rule's {what} must be a name of the model. Name an expression with model.define first.")


def _numbers(given: Any, what: str) -> tuple[float, ...]:
    return tuple(checks.number(item, what) for item in np.ravel(np.asarray(given, dtype=object)))


def _shown(value: float) -> str:
    return f"{value:,.10g}"
