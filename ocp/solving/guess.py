"""The user's own first guess, checked and turned into curves."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ocp.canonical.form import Canonical
from ocp.errors import ModelError, unknown_name
from ocp.modeling import checks, groups
from ocp.modeling.spec import ModelSpec
from ocp.numerics.arrays import Array, merge_times
from ocp.numerics.curves import Curve
from ocp.results.solution import Solution
from ocp.simulation.candidate import GUESS, Candidate, Start
from ocp.simulation.trajectory import BreakdownError, integrate, split_at_breakpoints
from ocp.solving.starts import imposed, middle_policy, standing_still

GuessLike = Solution | Mapping[str, ArrayLike | Callable[[float], float]]

GUESS_RTOL = 1e-4  # of the simulation of the guess
SAME_FRACTION = 1e-4  # of the horizon: an even node that is nearer to one of the guess's own makes way

_EVEN = np.linspace(0, 1, 49)


@dataclass(frozen=True, eq=False)
class UserGuess:
    """Functions of ``(times, final time)`` by name, the fractions of the horizon where they bend, and a final time.

    `values` are those of decided variables.
    """

    shapes: Mapping[str, Callable[[Array, float], Array]]
    fractions: Array
    end: float | None
    values: Mapping[str, float]

    @classmethod
    def of(cls, form: Canonical, guess: GuessLike) -> UserGuess:
        """Read an earlier solution, or numbers, evenly spread values or functions of time by name."""
        names = form.states.index | form.controls.index
        if isinstance(guess, Solution):
            shared = [name for name in (*guess.state_names, *guess.control_names) if name in names]
            values = {name: guess.values[name] for name in guess.decided}
            if not shared:
                raise ModelError(
                    f"The guess, a solution of {guess.name!r}, shares no state or control with this problem."
                )
            nodes = guess.control_series.curve.nodes - guess.t[0]
            return cls({name: _stretched(guess, name) for name in shared}, nodes / nodes[-1], float(nodes[-1]), values)
        if not isinstance(guess, Mapping):
            raise ModelError(f"guess must be a Solution or a dict by name, not {type(guess).__name__}.")
        guess = _by_element(form.problem.model.spec, guess)
        decided = guess.keys() & (form.problem.spec.decided.keys() - names.keys())
        values = {name: checks.number(guess.pop(name), f"The guess for {name!r}") for name in decided}
        for name in guess:
            if name not in names:
                raise unknown_name(name, names, "state or control")
        return cls({name: _shape(name, value, form.start) for name, value in guess.items()}, _EVEN, None, values)

    def has_states(self, form: Canonical) -> bool:
        """Tell whether any state was given."""
        return any(name in self.shapes for name in form.states.names)

    def start(self, form: Canonical) -> Start:
        """Return the given controls within their bounds, and a middling policy for the others."""
        end = None if self.end is None else float(np.clip(self.end, *form.horizon))
        controls = self.overlay(form.controls.names, middle_policy(form, end))
        nodes = split_at_breakpoints(form, controls.nodes)
        bounds = form.control_bounds((nodes[1:] + nodes[:-1])[:, None] / 2)
        if form.decided and form.windows_from:  # the windows may yet move
            bounds = form.controls.lower, form.controls.upper
        return Start(GUESS, Curve.bernstein(nodes, np.clip(controls.control_points(nodes), *bounds)))

    def candidate(self, form: Canonical, least_size: float) -> Candidate:
        """Simulate the controls, and put in the given states unless they are an earlier solution's."""
        controls = self.start(form).controls
        try:
            simulated = Candidate.of(GUESS, integrate(form, controls, GUESS_RTOL, dense=False), least_size)
        except BreakdownError:
            simulated = standing_still(form)
        if self.end is not None and simulated.consistent and self.shapes.keys() >= set(form.controls.names):
            return simulated
        states = self.overlay(form.states.names, simulated.states.stretched(controls.nodes[-1]))
        return replace(imposed(form, GUESS, states, controls), least_size=least_size)

    def overlay(self, names: Sequence[str], curve: Curve) -> Curve:
        """Replace the components of `curve` that were given."""
        end = float(curve.nodes[-1])

        def values(times: Array) -> Array:
            result = curve(times)
            for index, name in enumerate(names):
                if name in self.shapes:
                    result[..., index] = self.shapes[name](times, end)
            return result

        return Curve.fit(merge_times(self.fractions, _EVEN, SAME_FRACTION) * end, values)


def _by_element(model: ModelSpec, guess: Mapping[str, Any]) -> dict[str, Any]:
    """Split the guess for a group: one number, one for each element, a row of those for each time, or a function."""
    spread: dict[str, Any] = {}
    for name, value in guess.items():
        if callable(value):
            spread |= groups.functions_by_element(model, name, value)
        elif name in model.groups and groups.is_matrix(value):
            rows = [groups.by_element(model, {name: row}) for row in np.asarray(value)]
            spread |= {element: [row[element] for row in rows] for element in model.elements(name)}
        else:
            spread |= groups.by_element(model, {name: value})
    return spread


def _stretched(solution: Solution, name: str) -> Callable[[Array, float], Array]:
    return lambda times, end: solution.sample(name, solution.t[0] + times * (np.ptp(solution.t) / end))


def _shape(name: str, value: ArrayLike | Callable[[float], float], start: float) -> Callable[[Array, float], Array]:
    what = f"The guess for {name!r}"
    if callable(value):
        return lambda times, _: np.reshape(
            [checks.number(value(start + t), what) for t in times.ravel().tolist()], times.shape
        )
    values = [checks.number(item, what) for item in np.ravel(np.asarray(value, dtype=object))]
    if not values:
        raise ModelError(f"{what} is empty.")
    return lambda times, end: np.interp(times, np.linspace(0, end, len(values)), values)
