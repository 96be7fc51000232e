"""The result of a fit."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from os import PathLike
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.analysis.linearisation import Linearisation
from ocp.analysis.reproduction import linearise
from ocp.errors import Error, ModelError, SolveError, warn
from ocp.fitting.encoding import encode, fit_arguments
from ocp.fitting.forecasting import Forecast, forecast, future_series
from ocp.fitting.likelihood import Evaluation, Likelihood
from ocp.fitting.notes import notes
from ocp.fitting.patience import Patience
from ocp.fitting.posterior import LEAST_DRAWS, Draws, sample
from ocp.fitting.profiles import Profile
from ocp.fitting.quantities import Quantity, Reproduction, Stated
from ocp.fitting.search import Searched
from ocp.io import storage
from ocp.io.progress import live_progress
from ocp.io.tables import Table, Tabular
from ocp.modeling import checks
from ocp.modeling.estimated import remember_estimates
from ocp.modeling.model import Model
from ocp.modeling.samples import limited
from ocp.modeling.values import number_or_date
from ocp.numerics.arrays import Array
from ocp.numerics.threads import one_blas_thread

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

QUANTILES = 0.025, 0.5, 0.975  # of a forecast

_MOST_PROFILED = 24  # estimated values, beyond which the table leaves their intervals to be asked for

_log = logging.getLogger("ocp")


class Fit(Tabular):
    """Estimates, and how far to trust them. Made by `fit` and `load`; it prints as a table.

    Attributes
    ----------
    values : mapping
        The estimates by name, for ``problem.with_values(**fit.values)``: the most likely values, or with priors the
        posterior's mode on the scale of the search.
    noise : mapping
        By series, the standard deviation or the negative binomial's ``k``, where that is estimated.
    model : Model
        With the estimates.
    log_likelihood, aic : float
        At the estimates, with all constants and without priors. The AIC counts the noise's parameters too.
    notes : tuple of str
        Estimates on a bound, values that the data cannot tell apart, starts that disagree, and what makes the intervals
        too narrow. What a profile or the sampler finds later is added.
    reached : tuple of float
        The log-likelihood, with any priors, at which each start ended.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        best: Evaluation,
        reached: Sequence[float],
        values: dict[str, float] | None = None,
        search: Searched | None = None,
    ) -> None:
        self.likelihood, self.best, self.reached = likelihood, best, tuple(reached)
        self.values: Mapping[str, float] = MappingProxyType(values or likelihood.values(best.point))
        own = zip(likelihood.series, best.scored, strict=True)
        self.noise: Mapping[str, float] = MappingProxyType(
            {item.name: scored.parameter for item, scored in own if math.isfinite(scored.parameter)}
        )
        self.model: Model = likelihood.problem.model.with_values(**self.values)
        remember_estimates(likelihood.problem.spec, [self.values])
        self.log_likelihood = float(best.value - likelihood.priors.density(best.point)[0])
        self.aic = 2 * (len(self.values) + len(self.noise) - self.log_likelihood)
        self._search, self.patience = search or Searched(), Patience()
        with np.errstate(all="ignore"):
            self.notes = notes(likelihood, best, reached, self._search)
        self._intervals: dict[tuple[str, float, bool], tuple[float, float]] = {}
        self._sampled: dict[tuple[int, int, float], Draws] = {}
        self._last: Draws | None = None
        self._later_notes: dict[str, str] = {}

    def interval(self, what: Any, level: float = 0.95, *, corrected: bool = True) -> tuple[float, float]:
        """Return a profile-likelihood interval, in which an end that the data do not bound is infinite.

        With priors, it is the central credible interval, from the chains behind `samples`.

        Parameters
        ----------
        what : str or expression
            A name, ``"R0"``, or an expression of parameters. In it, a state stands for its initial value.
        level : float
            The confidence level.
        corrected : bool
            Allow for a noise that is estimated from few values. False gives the plain profile. A credible interval
            always allows for it.
        """
        if not 0 < checks.number(level, "The level") < 1:
            raise ModelError(f"The level must lie between 0 and 1, such as 0.95, not {level:g}.")
        if isinstance(what, str) and (what, level, corrected) in self._intervals:
            return self._intervals[what, level, corrected]
        with np.errstate(all="ignore"):
            quantity = self._quantity(what)
            ends = (
                self._credible(quantity, level)
                if self.likelihood.priors
                else self._profiled(quantity, level, corrected)
            )
        if isinstance(what, str):
            self._intervals[what, level, corrected] = ends
        return ends

    def _credible(self, quantity: Quantity, level: float) -> tuple[float, float]:
        values = np.array([quantity(point) for point in self._draws().points])
        if np.isnan(values).any():
            raise ModelError(f"That quantity is not defined in {np.isnan(values).mean():.1%} of the posterior.")
        lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2])
        return float(lower), float(upper)

    def _profiled(self, quantity: Quantity, level: float, corrected: bool) -> tuple[float, float]:
        profile = Profile(self.likelihood, self._rough, self.best, quantity)
        deviance = profile.deviance(level, corrected)
        with one_blas_thread():
            ends = profile.interval(deviance, self._rivals)
        if better := profile.better:
            values = ", ".join(f"{name}={x:.6g}" for name, x in self.likelihood.values(better.point).items())
            self._warn(
                "profile",
                f"A profile found a better point than the estimates, so they and their intervals are wrong. Its "
                f"log-likelihood is {better.value:.6g}, at {values}. Fit again with more starts, or from a model with "
                "those values.",
            )
        return ends

    def _warn(self, subject: str, message: str) -> None:
        """Warn, and keep the latest message on a subject among the notes. An empty one takes it back."""
        earlier, self._later_notes[subject] = self._later_notes.get(subject), message
        self.notes = tuple(note for note in self.notes if note != earlier)
        if message:
            self.notes += (message,)
            warn(message)

    @cached_property
    def _linearisation(self) -> Linearisation:
        return linearise(self.model)

    @cached_property
    def _rough(self) -> Likelihood:
        return self.likelihood.rough(self.best)

    @property
    def _rivals(self) -> list[Array]:
        return [self.likelihood.coordinates.of(np.array(values)) for values in self._search.rivals]

    def _quantity(self, what: Any) -> Quantity:
        if isinstance(what, str) and what == "R0" and what not in self.model:
            return Reproduction(self.likelihood, self._linearisation)
        return Stated(self.likelihood, what)

    def samples(
        self, count: int, seed: int = 0, *, time_limit: float | None = None, progress: bool | None = None
    ) -> list[dict[str, float]]:
        """Draw sets of values from the posterior, for `scan` or `Problem.with_scenarios`.

        Where only bounds were given, the prior is flat within them on the scale of the search. Eight chains of
        Hamiltonian Monte Carlo run once for each seed. A warning names the values that have not mixed.

        Parameters
        ----------
        count, seed : int
            How many, and of which random numbers.
        time_limit, progress : optional
            In place of those given to `fit`.
        """
        patience = Patience.checked(
            self.patience.seconds if time_limit is None else time_limit,
            self.patience.progress if progress is None else progress,
        )
        count = limited(checks.count(count, "The number of samples"))
        points = self._draws(count, seed, patience).points
        if len(points) < count:
            raise SolveError(f"Only {len(points)} samples were drawn within {patience.seconds:g} s. Raise time_limit.")
        rows = [self.likelihood.values(point) for point in points[:count]]
        remember_estimates(self.likelihood.problem.spec, rows)
        return rows

    def sampled_points(self, count: int, seed: int) -> list[Array]:
        """Return the `samples` as coordinates."""
        return [self.likelihood.coordinates.of(np.array(list(row.values()))) for row in self.samples(count, seed)]

    def _draws(self, count: int = 0, seed: int = 0, patience: Patience | None = None) -> Draws:
        patience = patience or self.patience
        key = max(count, LEAST_DRAWS), checks.seed(seed), patience.seconds
        if key not in self._sampled:
            with np.errstate(all="ignore"), patience.kept("The sampling"), one_blas_thread():
                self._sampled[key] = sample(self._rough, self.best, self._rivals, *key)
        self._last = self._sampled[key]
        self._warn("mixing", self._last.doubt())
        return self._last

    @property
    def diagnostics(self) -> pd.DataFrame:
        """The ``ess`` and ``rhat`` of each value and each parameter of the noise, for the last `samples`.

        The effective sample size should be in the hundreds, and R-hat near 1. If nothing was sampled yet, this samples.
        """
        import pandas as pd

        draws = self._last or self._draws()
        return pd.DataFrame({"ess": draws.ess, "rhat": draws.rhat}, pd.Index(draws.names, name="name"))

    def forecast(self, until: Any, quantiles: Sequence[float] = QUANTILES, *, seed: int = 0) -> pd.DataFrame:
        """Forecast the data that follow, with their noise, from the chains behind `samples`.

        Each series goes on at its usual spacing. A `RandomWalk` goes on changing at its own, and controls stay at their
        baseline.

        Parameters
        ----------
        until : float or date
            The last time.
        quantiles : sequence of float
            Each between 0 and 1.
        seed : int
            As for `samples`.

        Returns
        -------
        pandas.DataFrame
            ``series``, ``time``, a column for each quantile under its number, and ``date`` if the model has dates. A
            count is for the period that ends at its time, and its date is the last day of that period.
        """
        return self._forecast(until, quantiles, seed).to_dataframe(self.likelihood.problem)

    def _forecast(self, until: Any, quantiles: Sequence[float], seed: int) -> Forecast:
        shares = [checks.number(share, "A quantile") for share in np.ravel(quantiles).tolist()]
        if not shares or not 0 < min(shares) <= max(shares) < 1:
            raise ModelError(f"The quantiles must lie between 0 and 1, such as {QUANTILES}, not {quantiles!r}.")
        series = future_series(self.likelihood, number_or_date(self.model.spec, until, "until"))
        with np.errstate(all="ignore"):
            return forecast(self._rough, self._draws(seed=seed), series, shares, seed)

    def plot(self, *, axes: Sequence[Axes] | None = None, until: Any = None) -> Figure:
        """Plot each series with the fit and a 95% band for new data, beside its residuals.

        With `until`, a time or a date, the `forecast` follows the data.
        """
        from ocp.fitting.plots import plot_fit

        future = None if until is None else self._forecast(until, QUANTILES, 0)
        return plot_fit(self.likelihood, self.best, future, axes)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a JSON file with the equations and the data, which `load` opens without the model's code."""
        storage.write_document(path, self._document(), storage.FIT_FORMAT)

    def table(self) -> Table:
        """Return the summary that is printed."""
        likelihood, estimates = self.likelihood, dict(self.values)
        with suppress(ModelError):
            estimates.setdefault("R0", self._quantity("R0")(self.best.point))
        has_intervals = bool(likelihood.priors) or len(self.values) <= _MOST_PROFILED
        described = self.model.spec.described()
        failures: list[str] = []
        rows: list[tuple[Any, ...]] = []
        with live_progress(self.patience.progress):
            for name, value in estimates.items():
                ends: tuple[Any, Any] = "", ""
                _log.debug("The interval of %s", name)
                try:
                    if has_intervals and math.isfinite(value) and not (likelihood.priors and failures):
                        ends = self.interval(name)
                except Error as error:
                    failures.append(f"{name!r} has no interval. {error}")
                rows.append((name, value, *ends, described.get(name, {}).get("label", "")))
        for number, item in enumerate(likelihood.series):
            if item.name in self.noise:
                rows.append((likelihood.noise_name(number), self.noise[item.name], "", "", f"{item.noise} noise"))
        summary = f"Log-likelihood {self.log_likelihood:.6f}, AIC {self.aic:.3f}, from {len(self.best.means)} values."
        if self.model.start_date:
            summary += f" Time 0 is {self.model.spec.start_date}."
        kind = "The estimates are the most likely values, with profile-likelihood confidence intervals."
        if likelihood.priors:
            kind = "The estimates are the posterior mode on the scale of the search, with credible intervals."
        header = ("name", "estimate", "95% from", "to", "")
        return Table(f"Fit of {self.model.name}", header, rows, [summary, kind, *failures, *self.notes])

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
        return results | encode(self.likelihood, self.best, self._search)


def decode(document: Mapping[str, Any]) -> Fit:
    """Return the fit that a document holds. Pickles name this function."""
    return Fit(*fit_arguments(document))
