"""Read a policy that is given as numbers or functions of time."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ocp.errors import ModelError, unknown_name
from ocp.modeling import checks, groups
from ocp.modeling.spec import ModelSpec
from ocp.numerics.arrays import Array, inside, merge_times, sizes, subdivide
from ocp.numerics.curves import CUBIC_FRACTIONS, Curve

Policy = Mapping[str, float | Callable[[float], float]]

_FIRST_PIECES = 500  # cubic ones that follow a control which is given as a function
_MOST_PIECES = 100_000  # that refinement may split them into
_TEST_FRACTIONS = np.array([0.15, 0.5, 0.85])  # of a piece: where its cubic is compared with the function


def control_index(model: ModelSpec, name: str) -> int:
    """Return a control's place among the model's."""
    if name not in model.controls:
        raise unknown_name(name, model.controls, "control")
    return list(model.controls).index(name)


def constant_controls(model: ModelSpec, given: Mapping[str, object] | None) -> Array:
    """Return the baseline with the `given` values in place, checked against the bounds."""
    values = {name: item.baseline for name, item in model.controls.items()}
    for name, value in groups.by_element(model, given or {}).items():
        if name not in values:
            raise unknown_name(name, values, "control")
        control, what = model.controls[name], f"The control {name!r}"
        values[name] = checks.within(checks.number(value, what), control.lower, control.upper, what)
    return np.array(list(values.values()))


def policy_curve(
    model: ModelSpec,
    controls: Any,
    start: float,
    nodes: Array,
    bounds: Callable[[Array], tuple[Array, Array]] | None = None,
) -> Curve:
    """Return a `Policy` as a curve in the time since `start`, with all `nodes` and within any `bounds`."""
    if controls is not None and not isinstance(controls, Mapping):
        raise ModelError(f"controls must be a dict of numbers or functions by name, not {type(controls).__name__}.")
    functions: dict[str, Callable[[float], float]] = {}
    for name, value in (controls or {}).items():
        if callable(value):
            functions |= groups.functions_by_element(model, name, value)
    constants = constant_controls(model, {name: x for name, x in (controls or {}).items() if not callable(x)})
    places = [control_index(model, name) for name in functions]

    def policy(times: Array) -> Array:
        values = np.tile(constants, (*times.shape, 1))
        for place, (name, function) in zip(places, functions.items(), strict=True):
            values[..., place] = _checked_values(model, name, function, start + times)
        return np.clip(values, *bounds(times)) if bounds else values

    if not functions:
        return Curve.steps(nodes, policy((nodes[1:] + nodes[:-1]) / 2))
    if (curve := _following(model, policy, nodes)) is None:
        raise ModelError(f"The functions given for {', '.join(functions)} are too rough, or random, to follow.")
    return curve


def _checked_values(model: ModelSpec, name: str, function: Callable[[float], float], times: Array) -> Array:
    control = model.controls[name]
    given = np.array([checks.number(function(t), f"The control {name!r} at t = {t:g}") for t in times.ravel().tolist()])
    allowed = np.clip(given, control.lower, control.upper)
    worst = np.abs(given - allowed).argmax()
    if abs(given[worst] - allowed[worst]) > 1e-9 * np.abs(given).max():
        what = f"The control {name!r} at t = {times.flat[worst]:g}"
        checks.within(given[worst], control.lower, control.upper, what)
    return allowed.reshape(times.shape)


def _following(model: ModelSpec, policy: Callable[[Array], Array], nodes: Array) -> Curve | None:
    """Fit cubics to a policy, bisecting until they follow it and pin down its jumps; ``None`` if they never do."""
    end = nodes[-1]
    lower, upper = np.transpose([(item.lower, item.upper) for item in model.controls.values()])
    nodes = merge_times(nodes, np.linspace(0, end, _FIRST_PIECES + 1), 1e-9 * end)
    fractions = np.append(CUBIC_FRACTIONS, _TEST_FRACTIONS)
    values = policy(inside(nodes, fractions))
    scale = sizes(values.reshape(-1, len(lower)))
    while True:
        curve = Curve.through(nodes, CUBIC_FRACTIONS, values[:, :4])
        misfit = (np.abs(curve.at(_TEST_FRACTIONS) - values[:, 4:]) / scale).max(axis=(1, 2))
        rough = (misfit * np.diff(nodes) > 1e-12 * end) & (np.diff(nodes) > 1e-11 * end)
        if not rough.any():
            # A cubic across a jump or a corner overshoots. Such a piece is by now too short for its shape to matter.
            sampled = curve.at(np.linspace(0, 1, 13))
            beyond = np.maximum(lower - sampled, sampled - upper).max(axis=1) > 1e-9 * scale
            curve.coefficients[:, 1:] *= ~beyond[:, None]
            return curve
        if len(nodes) > _MOST_PIECES:
            return None
        nodes, fresh = subdivide(nodes, 1 + rough), np.repeat(rough, 1 + rough)
        values = np.repeat(values, 1 + rough, axis=0)
        values[fresh] = policy(inside(nodes, fractions)[fresh])
