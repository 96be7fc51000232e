"""A quantity that has an interval: a function of the estimated values, in their coordinates."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any

import casadi as ca
import numpy as np

from ocp.analysis.linearisation import Linearisation
from ocp.canonical.lowering import lowered
from ocp.errors import ModelError
from ocp.fitting.means import Means
from ocp.modeling import checks
from ocp.numerics.arrays import Array
from ocp.numerics.batch import Batch, dense, gradient

SLOPE_STEP = 1e-7**0.75  # in coordinates, of central differences; near the cube root of the rounding error


class Quantity(ABC):
    """A number for each point."""

    @abstractmethod
    def __call__(self, point: Array) -> float:
        """Return it at a point."""

    @abstractmethod
    def slopes(self, point: Array) -> Array:
        """Return its gradient."""


class Stated(Quantity):
    """A name, or an expression of parameters in which a state stands for its initial value."""

    def __init__(self, means: Means, what: Any) -> None:
        self._means, model, form = means, means.problem.model, means.form
        spec = model.spec
        if isinstance(what, str):
            what = model[checks.name_of(what, spec, ["R0", *spec.symbols], "name")]
        expression = checks.expression(what, spec, about := "The quantity")
        rule = "only parameters and initial values have intervals"
        checks.depends_only_on(expression, spec, {*spec.parameters, *spec.states}, about, rule)
        expression = dense(ca.substitute(lowered(form, expression), form.x, means.initial_states))
        self._batch = Batch([form.t], form.p, [expression, gradient(expression, means.estimated)])

    def __call__(self, point: Array) -> float:
        """Return it at a point."""
        return float(self._batch(np.zeros((1, 1)), self._means.parameters(point))[0].item())

    def slopes(self, point: Array) -> Array:
        """Return its gradient."""
        box = self._means.coordinates
        return self._batch(np.zeros((1, 1)), self._means.parameters(point))[1][0] * box.slopes(box.values(point))


class Reproduction(Quantity):
    """R0, which is NaN where it is not defined."""

    def __init__(self, means: Means, linearisation: Linearisation) -> None:
        self._means, self._linearisation = means, linearisation

    def __call__(self, point: Array) -> float:
        """Return it at a point."""
        try:
            return float(self._linearisation.with_values(self._means.values(point)).r0)
        except ModelError:
            return math.nan

    def slopes(self, point: Array) -> Array:
        """Return its gradient."""
        box, steps = self._means.coordinates, SLOPE_STEP * np.eye(len(point))
        lows, highs = np.clip([point - steps, point + steps], box.lower, box.upper)
        changes = [self(high) - self(low) for low, high in zip(lows, highs, strict=True)]
        return np.array(changes) / np.diag(highs - lows)
