"""The user's own first guess, checked and turned into curves."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ocp.errors import ModelError, unknown_name
from ocp.modeling import checks
from ocp.modeling.system import System
from ocp.numerics.arrays import Array, merge_times
from ocp.numerics.curves import Curve
from ocp.results.solution import Solution

GuessLike = Solution | Mapping[str, ArrayLike | Callable[[float], float]]


@dataclass(frozen=True, eq=False)
class UserGuess:
    """Functions of ``(times, final time)`` by name, the fractions of the horizon where they bend, and a final time."""

    shapes: Mapping[str, Callable[[Array, float], Array]]
    fractions: Array
    end: float | None

    @classmethod
    def of(cls, system: System, guess: GuessLike) -> UserGuess:
        """Read an earlier solution, or numbers, evenly spread values or functions of time by name."""
        names = [*system.state_names, *system.control_names]
        if isinstance(guess, Solution):
            shared = [name for name in (*guess.state_names, *guess.control_names) if name in names]
            if not shared:
                raise ModelError(
                    f"The guess, a solution of {guess.name!r}, shares no state or control with this problem."
                )
            nodes = guess.control_series.curve.nodes
            return cls({name: _stretched(guess, name) for name in shared}, nodes / nodes[-1], float(nodes[-1]))
        if not isinstance(guess, Mapping):
            raise ModelError(f"guess must be a Solution or a dict by name, not {type(guess).__name__}.")
        for name in guess:
            if name not in names:
                raise unknown_name(name, names, "state or control")
        return cls({name: _shape(name, value) for name, value in guess.items()}, np.linspace(0, 1, 33), None)

    def covers(self, names: Sequence[str]) -> bool:
        """Tell whether any of `names` was given."""
        return any(name in self.shapes for name in names)

    def policy(self, system: System, rest: Curve) -> Curve:
        """Return the given controls within their bounds, and `rest` for the others."""
        controls = self.overlay(system.control_names, rest)
        return Curve.bernstein(
            controls.nodes, np.clip(controls.control_points(controls.nodes), system.u_lower, system.u_upper)
        )

    def overlay(self, names: Sequence[str], curve: Curve) -> Curve:
        """Replace the components of `curve` that were given."""
        end = float(curve.nodes[-1])

        def values(times: Array) -> Array:
            result = curve(times)
            for index, name in enumerate(names):
                if name in self.shapes:
                    result[..., index] = self.shapes[name](times, end)
            return result

        return Curve.fit(merge_times(self.fractions, np.linspace(0, 1, 33), 1e-3) * end, values)


def _stretched(solution: Solution, name: str) -> Callable[[Array, float], Array]:
    return lambda times, end: solution.sample(name, times * (solution.t[-1] / end))


def _shape(name: str, value: ArrayLike | Callable[[float], float]) -> Callable[[Array, float], Array]:
    what = f"The guess for {name!r}"
    if callable(value):
        return lambda times, _: np.reshape([checks.number(value(t), what) for t in times.ravel().tolist()], times.shape)
    values = [checks.number(item, what) for item in np.ravel(np.asarray(value, dtype=object))]
    if not values:
        raise ModelError(f"{what} is empty.")
    return lambda times, end: np.interp(times, np.linspace(0, end, len(values)), values)
