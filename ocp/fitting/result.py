"""The result of a fit."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from os import PathLike
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from ocp.analysis.linearisation import Linearisation
from ocp.analysis.reproduction import linearise
from ocp.canonical.lowering import lowered
from ocp.errors import ModelError
from ocp.fitting.encoding import encode, fit_arguments
from ocp.fitting.likelihood import Evaluation, Likelihood
from ocp.fitting.notes import notes
from ocp.fitting.profiles import Profile, covariance
from ocp.io import storage
from ocp.io.tables import Table, Tabular
from ocp.modeling import checks
from ocp.modeling.model import Model
from ocp.modeling.samples import limited
from ocp.numerics.arrays import Array
from ocp.numerics.batch import Batch

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

THINNING = 5  # steps of the chain between two samples, for each estimated value
BURN_IN = 5  # samples that are dropped; few, since the chain starts at the maximum
BAND_SAMPLES = 200  # sets of values behind a plot's band

_MOST_PROFILED = 24  # estimated values, beyond which the table leaves their intervals to be asked for


class Fit(Tabular):
    """Maximum-likelihood estimates, and how far to trust them. Made by `fit` and `load`; it prints as a table.

    Attributes
    ----------
    values : mapping
        The estimates by name, for ``problem.with_values(**fit.values)``.
    noise : mapping
        By series, the standard deviation or the negative binomial's ``k``. Poisson series have neither.
    model : Model
        With the estimates.
    log_likelihood, aic : float
        With all constants. The AIC counts the noise's parameters too.
    notes : tuple of str
        Estimates on a bound, values that the data cannot tell apart, starts that disagree, and overdispersion.
    reached : tuple of float
        The log-likelihood at which each start ended.
    """

    def __init__(
        self, likelihood: Likelihood, best: Evaluation, reached: Sequence[float], values: dict[str, float] | None = None
    ) -> None:
        self.likelihood, self.best, self.reached = likelihood, best, tuple(reached)
        self.values: Mapping[str, float] = MappingProxyType(values or likelihood.values(best.point))
        own = zip(likelihood.series, best.scored, strict=True)
        self.noise: Mapping[str, float] = MappingProxyType(
            {item.name: scored.parameter for item, scored in own if math.isfinite(scored.parameter)}
        )
        self.model: Model = likelihood.problem.model.with_values(**self.values)
        self.log_likelihood = float(best.value)
        self.aic = 2 * (len(self.values) + len(self.noise) - self.log_likelihood)
        self.notes = notes(likelihood, best, reached)
        self._intervals: dict[tuple[str, float], tuple[float, float]] = {}

    def interval(self, what: Any, level: float = 0.95) -> tuple[float, float]:
        """Return a profile-likelihood interval. An end that the data do not bound is infinite.

        Parameters
        ----------
        what : str or expression
            A name, ``"R0"``, or an expression of parameters. In it, a state stands for its initial value.
        level : float
            The confidence level.
        """
        if not 0 < checks.number(level, "The level") < 1:
            raise ModelError(f"The level must lie between 0 and 1, such as 0.95, not {level:g}.")
        if isinstance(what, str) and (what, level) in self._intervals:
            return self._intervals[what, level]
        with np.errstate(all="ignore"):
            profile = Profile(self.likelihood, self.best, self._function(what))
            ends = float(profile.end(-1, level)), float(profile.end(1, level))
        if isinstance(what, str):
            self._intervals[what, level] = ends
        return ends

    @cached_property
    def _linearisation(self) -> Linearisation:
        return linearise(self.model)

    def _function(self, what: Any) -> Callable[[Array], float]:
        """Return a quantity as a function of the coordinates."""
        model, likelihood = self.model.spec, self.likelihood
        if isinstance(what, str) and what == "R0" and what not in self.model:
            linearisation = self._linearisation

            def r0(point: Array) -> float:
                try:
                    return float(linearisation.with_values(likelihood.values(point)).r0)
                except ModelError:
                    return math.nan

            return r0
        if isinstance(what, str):
            what = self.model[checks.name_of(what, model, ["R0", *model.symbols], "name")]
        expression = checks.expression(what, model, about := "The quantity")
        rule = "only parameters and initial values have intervals"
        checks.depends_only_on(expression, model, {*model.parameters, *model.states}, about, rule)
        form = likelihood.form
        batch = Batch([form.t], form.p, [ca.substitute(lowered(form, expression), form.x, likelihood.initial_states)])
        return lambda point: batch(np.zeros((1, 1)), likelihood.parameters(point))[0].item()

    def samples(self, count: int, seed: int = 0) -> list[dict[str, float]]:
        """Draw sets of values in proportion to their likelihood, for `scan` or `Problem.with_scenarios`.

        They come from a thinned Metropolis chain, with a flat prior within the bounds on the scale of the search.
        """
        return [self.likelihood.values(point) for point in self.sampled_points(count, seed)]

    def sampled_points(self, count: int, seed: int) -> list[Array]:
        """Return the `samples` as coordinates, by random-walk Metropolis.

        A normal step is taken with the probability ``min(1, likelihood there / likelihood here)``. Its covariance is
        that of the n estimates times ``2.38**2 / n``, the best for a normal target (Roberts, Gelman and Gilks, Ann.
        Appl. Probab. 7, 1997).
        """
        likelihood, box, size = self.likelihood, self.likelihood.coordinates, len(self.values)
        count, random = limited(checks.count(count, "The number of samples")), np.random.default_rng(checks.seed(seed))
        spread = np.linalg.cholesky(covariance(likelihood, self.best)) * 2.38 / math.sqrt(size)
        point, found = self.best.point, []
        with np.errstate(all="ignore"):
            value = likelihood.value(point)
            for _ in range(BURN_IN + count):
                for _ in range(THINNING * size):
                    trial = point + spread @ random.normal(size=size)
                    inside = (box.lower <= trial).all() and (trial <= box.upper).all()
                    if inside and (other := likelihood.value(trial)) - value > math.log(1 - random.uniform()):
                        point, value = trial, other
                found.append(point)
        return found[BURN_IN:]

    def plot(self, *, axes: Sequence[Axes] | None = None) -> Figure:
        """Plot each series with the fit and a 95% band for new data, beside its residuals."""
        from ocp.fitting.plots import plot_fit

        return plot_fit(self.likelihood, self.best, self.sampled_points(BAND_SAMPLES, 0), axes)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a JSON file with the equations and the data, which `load` opens without the model's code."""
        storage.write_document(path, self._document(), storage.FIT_FORMAT)

    def table(self) -> Table:
        """Return the summary that is printed."""
        estimates = dict(self.values)
        with suppress(ModelError):
            estimates.setdefault("R0", self._function("R0")(self.best.point))
        few, described = len(self.values) <= _MOST_PROFILED, self.model.spec.described()
        rows: list[tuple[Any, ...]] = [
            (
                name,
                value,
                *(self.interval(name) if few and math.isfinite(value) else ("", "")),
                described.get(name, {}).get("label", ""),
            )
            for name, value in estimates.items()
        ]
        for item, noise in zip(self.likelihood.series, self.likelihood.noises, strict=True):
            rows += (
                [(f"{noise.symbol} of {item.name}", self.noise[item.name], "", "", f"{item.noise} noise")]
                if noise.symbol
                else []
            )
        summary = f"Log-likelihood {self.log_likelihood:.6f}, AIC {self.aic:.3f}, from {len(self.best.means)} values."
        if self.model.start_date:
            summary += f" Time 0 is {self.model.spec.start_date}."
        header = ("name", "estimate", "95% from", "to", "")
        return Table(f"Fit of {self.model.name}", header, rows, [summary, *self.notes])

    def __reduce__(self) -> tuple[Any, ...]:
        return decode, (self._document(),)

    def _document(self) -> dict[str, Any]:
        results = {
            "name": self.model.name,
            "values": dict(self.values),
            "noise": dict(self.noise),
            "log_likelihood": self.log_likelihood,
            "aic": self.aic,
            "notes": list(self.notes),
            "reached": list(self.reached),
        }
        return results | encode(self.likelihood, self.best)


def decode(document: Mapping[str, Any]) -> Fit:
    """Return the fit that a document holds. Pickles name this function."""
    return Fit(*fit_arguments(document))
