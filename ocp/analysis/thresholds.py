"""Where R0 is 1, and whether bringing it below that is enough."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ocp.analysis.centre_manifold import Onset, onset
from ocp.analysis.continuation import FIRST_AMOUNT, PARAMETER_UNIT, Branch, BranchLostError, Point
from ocp.analysis.crossing import AT_ONE, critical_value
from ocp.analysis.disease_free import Given
from ocp.analysis.field import TRANSMISSION, Controls, as_model
from ocp.analysis.linearisation import Linearisation, NewInfections
from ocp.analysis.reproduction import announced, linearise
from ocp.errors import ModelError
from ocp.io.tables import Table, Tabular
from ocp.modeling import checks
from ocp.modeling.model import Model
from ocp.modeling.problem import Problem

# The factors on a parameter to which the branch is followed, where R0 is above 1 and where it is below.
FAR_ABOVE, FAR_BELOW = 10, 1e6
SLOPE_AGREEMENT = 1e-2  # relative: between the branch's first slope and -a / (2 b)
SLOPE_NOISE = 1e-3 * FIRST_AMOUNT  # of the parameter


@dataclass(frozen=True, eq=False, repr=False)
class Threshold(Tabular):
    """The result of `threshold`; it prints as a table.

    Attributes
    ----------
    parameter : str
    value : float
        Where R0 is 1.
    direction : {"forward", "backward", None}
        If backward, endemic states exist where R0 is below 1. ``None`` if the disease-free state is no equilibrium,
        as in a seasonal model.
    a, b : float
        Castillo-Chavez and Song's coefficients. It is backward if `a` is positive. `b` is negative for a parameter that
        lowers R0.
    fold : float or None
        The value beyond which no endemic state is left, if that is not `value` itself.
    r0_at_fold : float or None
    notes : tuple of str
    """

    parameter: str
    value: float
    direction: str | None
    a: float = math.nan
    b: float = math.nan
    fold: float | None = None
    r0_at_fold: float | None = None
    notes: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        """What was varied, in words."""
        return "a factor on all new infections" if self.parameter == TRANSMISSION else self.parameter

    @property
    def warning(self) -> str:
        """Why R0 < 1 is not enough, if it is not."""
        if self.direction != "backward" and self.fold is None:
            return ""
        kind = (
            "The bifurcation at R0 = 1 is backward" if self.direction == "backward" else "The endemic states fold back"
        )
        text = f"{kind}, so bringing R0 below 1 is not enough to end an established epidemic."
        if self.fold is not None:
            r0 = "" if self.r0_at_fold is None else f", where R0 is {self.r0_at_fold:.4g}"
            text += f" That takes {self.label} {'below' if self.fold < self.value else 'above'} {self.fold:.6g}{r0}."
        return text

    def table(self) -> Table:
        """Return the summary that is printed."""
        rows: list[tuple[str, Any]] = [("R0 is 1 at", self.value)]
        if self.direction:
            rows += [("direction", self.direction), ("a", self.a), ("b", self.b)]
        if self.fold is not None:
            rows += [("fold at", self.fold), ("R0 at the fold", self.r0_at_fold)]
        return Table(f"Threshold of {self.label}", ("", "value"), rows, [*filter(None, [self.warning]), *self.notes])


def threshold(
    model: Model | Problem,
    parameter: str,
    controls: Controls = None,
    *,
    disease_free: Given = None,
    new_infections: NewInfections = None,
    period: float | None = None,
) -> Threshold:
    """Find the value of a parameter, or of a constant control, at which R0 is 1, and the bifurcation there.

    Of several such values, the one nearest to the present one is taken. The direction comes from Castillo-Chavez and
    Song's coefficients, and is checked by following the endemic states, which also gives the fold.

    Parameters
    ----------
    model : Model or Problem
    parameter : str
        A parameter keeps its sign, and a control its bounds. A vector whose elements are equal is varied as one.
    controls, disease_free, new_infections, period
        As for `r0`.

    Raises
    ------
    ModelError
        If R0 is 1 at no value, with the nearest that it comes.
    """
    spec = as_model(model).spec
    names = checks.names_of(parameter, spec, [*spec.parameters, *spec.controls], "parameter or control")
    (name,) = spec.by_group(names) if len(names) > 1 else names
    found = linearise(model, controls, disease_free, new_infections, period, varied=[name])
    at_threshold, result = threshold_of(found, name)
    announced(at_threshold)
    return result


def threshold_of(found: Linearisation, name: str) -> tuple[Linearisation, Threshold]:
    """Return the threshold of a name that a linearisation can vary, after the linearisation there."""
    field, spec = found.field, found.field.model.spec
    elements = spec.elements(name)
    if (stated := field.value(name)) is None:
        raise ModelError(
            f"The elements of {name!r} differ, so they have no one threshold. Name one, such as {elements[0]!r}, or "
            "multiply the vector by a parameter of its own."
        )
    bounds = None
    if elements[0] in spec.controls:
        own = [spec.controls[element] for element in elements]
        bounds = max(item.lower for item in own), min(item.upper for item in own)
    value = critical_value(lambda x: found.with_values({name: x}).r0, name.strip(), stated, bounds)
    found = found.with_values({name: value})
    if reason := _why_no_bifurcation(found):
        return found, Threshold(name, value, None, notes=(f"The direction is not worked out: {reason}.",))

    varied = [found.field.form.parameters.index[element] for element in elements]
    onsets = filter(None, (onset(found, block, varied) for block, number in found.strains if number > 1 - 2 * AT_ONE))
    results = [_bifurcation(item, Threshold(name, value, None, item.a, item.b), varied, bounds) for item in onsets]
    if not results:
        return found, Threshold(
            name, value, None, notes=("The direction is not worked out: two strains reach 1 together.",)
        )
    # Of strains that reach 1 together, the one that persists furthest decides what is enough.
    return found, max(results, key=lambda item: (item.direction == "backward", abs((item.fold or value) - value)))


def _why_no_bifurcation(found: Linearisation) -> str:
    if found.field.period:
        return "the model is seasonal"
    if not found.field.without_infection().at_rest(found.state, found.field.uninfected):
        return "the disease-free state is no equilibrium"
    return ""


def _bifurcation(start: Onset, result: Threshold, varied: list[int], bounds: tuple[float, float] | None) -> Threshold:
    """Add the direction and the fold to a `result` that has the coefficients."""
    if not start.is_isolated:
        note = "No endemic state branches off, since nothing restores the population after an outbreak."
        return replace(result, direction="backward" if start.a > 0 else "forward", notes=(note,))
    span = None if bounds is None else bounds[1] - bounds[0] if math.isfinite(bounds[1] - bounds[0]) else result.value
    branch, points, notes = Branch(start, varied, span), [], []
    try:
        for point in branch.points():
            points.append(point)
            if _is_far(point, start, result.value, bounds):
                break
    except BranchLostError:
        if not points:
            raise ModelError(
                f"R0 is 1 at {result.label} = {result.value:.10g}, but no endemic states could be followed from there, "
                "so the direction is unknown. That value may make no sense in the model, as a share above 1 does not; "
                "or the equations may have no second derivative without infection."
            ) from None
        notes.append(f"The endemic states could be followed only as far as {result.label} = {points[-1].value:.6g}.")
    _check_coefficients(branch, points[0], start)

    def depth(point: Point) -> float:
        """Return how far the point is into the values at which R0 is below 1."""
        return (result.value - point.value) * math.copysign(1, start.b)

    departed = next((point for point in points if abs(point.coordinates[-1]) > FIRST_AMOUNT), None)
    direction = "backward" if departed is not None and depth(departed) > 0 else "forward"
    inside = [point for point in points if bounds is None or bounds[0] <= point.value <= bounds[1]]
    deepest = max(inside, key=depth, default=points[0])
    if deepest.is_fold and depth(deepest) > 0:
        fold = _checked_fold(branch, deepest, start)
        return replace(result, direction=direction, fold=fold, r0_at_fold=_r0_at(start, result.parameter, fold))
    if direction == "forward":
        return replace(result, direction=direction)
    reach = "at every value within its bounds" if bounds else f"at least as far as {deepest.value:.3g}"
    notes = notes or [f"No fold was found in {result.label}: endemic states persist {reach}."]
    return replace(result, direction=direction, notes=tuple(notes))


def _is_far(point: Point, start: Onset, critical: float, bounds: tuple[float, float] | None) -> bool:
    if bounds is not None and not bounds[0] <= point.value <= bounds[1]:
        return abs(point.coordinates[-1]) > FIRST_AMOUNT
    is_above = (point.value - critical) * start.b > 0
    return bool(PARAMETER_UNIT * abs(point.coordinates[-1]) > math.log(FAR_ABOVE if is_above else FAR_BELOW))


def _check_coefficients(branch: Branch, first: Point, start: Onset) -> None:
    """Compare ``phi = -a c / (2 b)`` with the branch's own slope."""
    if not (math.isfinite(start.a) and start.b):
        return
    expected = -start.a * first.state[start.found.field.infected].sum() / (2 * start.b)
    allowed = SLOPE_AGREEMENT * abs(expected) + SLOPE_NOISE * (abs(branch.critical) or 1)
    if not abs(branch.slope(first) - expected) <= allowed:
        raise ModelError(
            f"R0 is 1 at {branch.critical:.10g}, but the endemic states do not leave as the coefficients a = "
            f"{start.a:.4g} and b = {start.b:.4g} say, so the direction is unknown. The equations may have a corner "
            "where there is no infection."
        )


def _checked_fold(branch: Branch, fold: Point, start: Onset) -> float:
    """Return the value at a fold, once its state is seen to be at rest under the equations as they were stated."""
    rates, jacobian = branch.field_at(fold.value)(fold.state)
    if not (np.abs(rates) <= AT_ONE * np.abs(jacobian) @ np.abs(fold.state))[start.members].all():
        raise ModelError(f"The endemic states turn near {fold.value:.6g}, but the state there is no equilibrium.")
    return fold.value


def _r0_at(start: Onset, name: str, value: float) -> float | None:
    try:
        return start.found.with_values({name: value}).r0
    except ModelError:
        return None
