"""What is known of the estimated values before the data: bounds, distributions and random walks."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import special
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicHermiteSpline

from ocp.errors import ModelError
from ocp.fitting.coordinates import Coordinates
from ocp.modeling import checks, policies
from ocp.modeling.problem import Problem
from ocp.modeling.spec import ModelSpec
from ocp.modeling.values import evaluated
from ocp.numerics.arrays import Array
from ocp.numerics.graphs import walk

# Data can pull a value far into a prior's tail, so its range is much wider than its mass.
TAIL = 1e-9  # the probability beyond the outermost quantiles that are tabulated
BEYOND = 1e3  # the range of a positive value goes past those by this factor; another's is so many interquartile ranges
KNOTS = 200  # at quantiles, and as many again evenly over the range
SLOPE_SHARE = 1e-3  # of the distance to the nearest knot: the step of the central difference there


@dataclass(frozen=True)
class RandomWalk:
    """A prior for a `Model.stepwise` value: it changes little from one period to the next.

    Parameters
    ----------
    lower, upper : float
        The bounds of every period's value; positive.
    step : float
        The standard deviation of each change in its logarithm: 0.2 is about 20%.
    """

    lower: float
    upper: float
    step: float = 0.2

    def __post_init__(self) -> None:
        checks.positive(self.step, "The step of a random walk")
        lower = checks.positive(self.lower, "A random walk moves in the logarithm, so its lower bound")
        if not lower < checks.number(self.upper, "The upper bound of a random walk"):
            raise ModelError(f"The bounds of a random walk must be apart, not {self.lower:g} and {self.upper:g}.")


class Priors:
    """The log-density of a problem's decided values, in their `coordinates`. It is flat where only bounds are given.

    A distribution is kept as a cubic spline, so that any can be differentiated quickly, and saved as numbers.

    Attributes
    ----------
    tables : dict
        By name: the coordinate's ``unit``, the ``knots``, and the log-density's ``values`` and ``slopes`` at them.
    walks : dict
        By stepwise value: the ``names`` of its parameters, the ``times`` of its changes, and its ``step``.
    """

    def __init__(self, problem: Problem, tables: Mapping[str, Any], walks: Mapping[str, Any]) -> None:
        self.tables, self.walks, names = dict(tables), dict(walks), list(problem.spec.decided)
        self.units = np.array([tables[name]["unit"] if name in tables else np.nan for name in names])
        lower, upper = np.transpose(list(problem.spec.decided.values()))
        self.coordinates = Coordinates(lower, upper, self.units)
        self._splines = {
            names.index(name): CubicHermiteSpline(item["knots"], item["values"], item["slopes"])
            for name, item in tables.items()
        }
        self._walking = [[names.index(name) for name in item["names"]] for item in walks.values()]
        self._precision = np.zeros((len(names), len(names)))
        for places, item in zip(self._walking, walks.values(), strict=True):
            changes = np.diff(np.eye(len(places)), axis=0) / item["step"]
            self._precision[np.ix_(places, places)] = changes.T @ changes

    def __bool__(self) -> bool:
        return bool(self.tables or self.walks)

    def density(self, points: Array) -> tuple[Array, Array]:
        """Return the log-density, up to a constant, and its gradient. The coordinates are along the last axis."""
        slopes = -points @ self._precision
        total = (points * slopes).sum(axis=-1) / 2
        for place, spline in self._splines.items():
            total = total + spline(points[..., place])
            slopes[..., place] += spline(points[..., place], 1)
        return total, slopes

    def information(self, point: Array) -> Array:
        """Return the negative Hessian of the log-density, without what would make it indefinite."""
        found = self._precision.copy()
        for place, spline in self._splines.items():
            found[place, place] += max(-spline(point[place], 2), 0)
        return found

    def spread(self, shares: Array) -> Array:
        """Return points to start from, for rows of `shares` of each prior's mass. A random walk starts level."""
        box = self.coordinates
        points = box.lower + shares * (box.upper - box.lower)
        for place, spline in self._splines.items():
            logs = spline(spline.x)
            mass = cumulative_trapezoid(np.exp(logs - logs.max()), spline.x, initial=0)
            points[:, place] = np.interp(shares[:, place] * mass[-1], mass, spline.x)
        for places in self._walking:
            points[:, places] = points[:, places[:1]]
        return points.clip(box.lower, box.upper)


def stated_priors(problem: Problem, estimate: Mapping[Any, Any]) -> Priors:
    """Have a problem decide what `fit` is asked to `estimate`, and return the priors."""
    model, tables, walks = problem.model.spec, {}, {}
    for key, prior in estimate.items():
        if isinstance(prior, RandomWalk):
            walks[str(key)] = _walk(model, str(key), prior)
            bounds = dict.fromkeys(walks[str(key)]["names"], (prior.lower, prior.upper))
        elif hasattr(prior, "logpdf") or hasattr(prior, "logpmf"):
            bounds = {}
            for name, limits in policies.decision_bounds(model, key, None, None).items():
                bounds[name], tables[name] = _tabulated(name, prior, limits)
        elif isinstance(prior, Sequence | np.ndarray) and not isinstance(prior, str) and len(prior) == 2:
            bounds = policies.decision_bounds(model, key, *prior)
        else:
            raise ModelError(
                f"The bounds of {str(key)!r} must be a pair (lower, upper), not {prior!r}. A prior is a SciPy "
                "distribution or an ocp.RandomWalk."
            )
        for name, (lower, upper) in bounds.items():
            if name in problem.spec.decided and (
                name in tables or any(name in item["names"] for item in walks.values())
            ):
                raise ModelError(f"{name!r} has a prior, and is also in another entry of estimate. Keep one of them.")
            if not 0 < upper - lower < math.inf:
                raise ModelError(
                    f"The bounds of {name!r} must be finite and apart, not {lower:g} and {upper:g}. Wide ones will do."
                )
            problem.decide(name, lower, upper)
    return Priors(problem, tables, walks)


def _walk(model: ModelSpec, name: str, prior: RandomWalk) -> dict[str, Any]:
    names: list[str] = []
    while (following := f"{name}_{len(names) + 1}") in model.parameters:
        names.append(following)
    if name not in model.quantities or len(names) < 2:
        raise ModelError(
            f"A RandomWalk is for a value that changes, but {name!r} is not one. State it with "
            f"model.stepwise({name!r}, times, values), with at least one time."
        )
    tests = [node for node in walk(model.quantities[name].expression) if node.is_op(ca.OP_LT)]
    times = sorted(evaluated(model, node.dep(1)) for node in tests if ca.is_equal(node.dep(0), model.t))
    return {"names": names, "times": times, "step": float(prior.step)}


def _tabulated(name: str, prior: Any, limits: tuple[float, float]) -> tuple[tuple[float, float], dict[str, Any]]:
    """Return the range of a value with a distribution and `limits`, and its entry in `Priors.tables`."""
    shares = special.expit(np.linspace(special.logit(TAIL), -special.logit(TAIL), KNOTS))
    quantile, quartiles = _checked_quantile(name, prior)
    lower, upper = max(prior.support()[0], limits[0]), min(prior.support()[1], limits[1])
    quantiles, unit = quantile(shares), float(quartiles[2] - quartiles[0])
    quantiles = quantiles[(lower < quantiles) & (quantiles < upper)]
    if not quantiles.size:
        raise ModelError(f"The prior of {name!r} lies outside its limits, {limits[0]:g} and {limits[1]:g}.")
    if lower >= 0:
        lower, upper = max(lower, quantiles[0] / BEYOND), min(upper, quantiles[-1] * BEYOND)
    else:
        lower, upper = max(lower, quartiles[1] - BEYOND * unit), min(upper, quartiles[1] + BEYOND * unit)
    scale = Coordinates(np.array([lower]), np.array([upper]), unit)

    def density(points: Array) -> Array:
        values = scale.values(points)
        return np.asarray(prior.logpdf(values) + np.log(scale.slopes(values)))

    # A density may fall to 0, or grow without bound, at an end of its support. Knots crowd there, and stop just short.
    width = scale.upper - scale.lower
    even = scale.lower + width * np.append(np.linspace(0, 1, KNOTS)[1:-1], shares[::4])
    knots = np.unique(np.append(even, scale.of(quantiles)).clip(even.min(), scale.upper - TAIL * width))
    knots = knots[np.diff(knots, prepend=-np.inf) > TAIL * width / 10]
    steps = SLOPE_SHARE * np.minimum(np.diff(knots, prepend=scale.lower), np.diff(knots, append=scale.upper))
    values, slopes = density(knots), (density(knots + steps) - density(knots - steps)) / (2 * steps)
    is_finite = np.isfinite(values + slopes)
    first, last = np.flatnonzero(is_finite)[[0, -1]]
    if not is_finite[first:last].all():
        raise ModelError(f"The prior of {name!r} is zero between its ends. Give one whose values are in one piece.")
    table = {"knots": knots[is_finite], "values": values[is_finite], "slopes": slopes[is_finite]}
    lower, upper = scale.values(knots[[first, last]]).tolist()
    return (lower, upper), {"unit": unit} | {key: item.tolist() for key, item in table.items()}


def _checked_quantile(name: str, prior: Any) -> tuple[Any, Array]:
    """Return the quantile function of either of SciPy's kinds of distribution, and the quartiles."""
    what, example = f"The prior of {name!r}", "such as scipy.stats.lognorm(0.3, scale=0.2)"
    quantile = getattr(prior, "ppf", None) or getattr(prior, "icdf", None)
    if quantile is None or hasattr(prior, "freeze") or not hasattr(getattr(prior, "dist", prior), "logpdf"):
        raise ModelError(f"{what} must be a continuous distribution of one value, with its parameters, {example}.")
    if np.ndim(quantile(0.5)):
        raise ModelError(f"{what} has arrays as parameters. Give each element its own prior, {example}.")
    quartiles = quantile(np.array([0.25, 0.5, 0.75]))
    if not (np.diff(quartiles) > 0).all():
        raise ModelError(f"{what} has impossible parameters, or no spread. Its scale must be positive.")
    return quantile, quartiles
