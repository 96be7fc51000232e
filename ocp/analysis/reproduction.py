"""The basic reproduction number and its sensitivity."""

from __future__ import annotations

from collections.abc import Sequence

from ocp.analysis.disease_free import Given
from ocp.analysis.field import Controls, Field, TimeVaryingError, as_model
from ocp.analysis.indices import sensitivity_indices
from ocp.analysis.linearisation import Linearisation, NewInfections, NextGeneration
from ocp.analysis.seasonal import Seasonal, find_period
from ocp.analysis.strains import components
from ocp.modeling import checks, slips
from ocp.modeling.model import Model
from ocp.modeling.problem import Problem


def linearise(
    model: Model | Problem,
    controls: Controls = None,
    disease_free: Given = None,
    new_infections: NewInfections = None,
    period: float | None = None,
    varied: Sequence[str] = (),
) -> Linearisation:
    """Linearise about the disease-free state, or about the disease-free cycle of a seasonal model.

    Its `with_values` can change parameters, initial values, and the controls that are among `varied`.
    """
    period = None if period is None else checks.positive(period, "period")
    if as_model(model).spec.pulses:
        if period is None and isinstance(model, Problem) and model.spec.periodic:
            period = model.spec.horizon[1] - model.start
        if period:  # the pulses repeat too
            return Seasonal(as_model(model), controls, disease_free, new_infections, period)
    try:
        return Linearisation(Field(model, controls, varied=varied), disease_free, new_infections)
    except TimeVaryingError:
        if not (period or find_period(as_model(model))):
            raise
    return Seasonal(as_model(model), controls, disease_free, new_infections, period)


def announced(found: Linearisation) -> Linearisation:
    """Issue the warnings of a linearisation, and return it."""
    slips.warn_of_states_without_equation(found.field.model.spec)
    for warning in found.warnings:
        slips.warn(warning)
    return found


def next_generation(
    model: Model | Problem,
    controls: Controls = None,
    *,
    disease_free: Given = None,
    new_infections: NewInfections = None,
    period: float | None = None,
) -> NextGeneration:
    """Compute R0 and show its working: F, V and the disease-free state. The arguments are those of `r0`."""
    return announced(linearise(model, controls, disease_free, new_infections, period)).working()


def r0(
    model: Model | Problem,
    controls: Controls = None,
    *,
    disease_free: Given = None,
    new_infections: NewInfections = None,
    period: float | None = None,
) -> float:
    """Compute the basic reproduction number.

    Parameters
    ----------
    model : Model or Problem
        Its infected states are those that are marked, or else those that its equations show.
    controls : dict, optional
        Constant values by name, in force whatever their windows; the rest are at their baseline.
    disease_free : dict, optional
        The disease-free state, as numbers or expressions of parameters; states left out are 0. By default everyone
        infected or recovered is made susceptible, and the population is followed until it settles.
    new_infections : dict, optional
        The rate of new infections into each infected state, where the equations leave it in doubt.
    period : float, optional
        The time after which a seasonal model repeats. By default it is read from its sines, cosines and remainders.
        If it is given, or the problem is periodic, any pulses repeat with it. Otherwise R0 is that before them.

    Raises
    ------
    ModelError
        With the reason, where R0 is not defined.
    """
    return announced(linearise(model, controls, disease_free, new_infections, period)).r0


def r0_components(
    model: Model | Problem,
    controls: Controls = None,
    *,
    disease_free: Given = None,
    new_infections: NewInfections = None,
    period: float | None = None,
) -> dict[tuple[str, ...], float]:
    """Return the reproduction number of each strain or disease, by its infected classes. R0 is the largest.

    Classes belong together if, in a small outbreak, each leads to infections in all the others. So two patches that are
    linked one way only have a number each. The arguments are those of `r0`.
    """
    return components(announced(linearise(model, controls, disease_free, new_infections, period)))


def r0_sensitivity(
    model: Model | Problem,
    controls: Controls = None,
    *,
    disease_free: Given = None,
    new_infections: NewInfections = None,
    period: float | None = None,
) -> dict[str, float]:
    """Return the index ``(p/R0) * dR0/dp`` of every parameter.

    The disease-free state moves with the parameter. Derivatives are exact, except for a seasonal model, where they are
    central differences. The arguments are those of `r0`.

    Raises
    ------
    ModelError
        If R0 has no derivative in some parameter, which it names.
    """
    return sensitivity_indices(announced(linearise(model, controls, disease_free, new_infections, period)))
