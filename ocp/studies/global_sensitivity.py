"""Which values matter over their whole ranges, to R0 or to a simulation under one policy."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ocp import tuning
from ocp.analysis.field import as_model
from ocp.analysis.reproduction import linearise
from ocp.canonical.lowering import to_canonical
from ocp.errors import ModelError, unknown_name
from ocp.io.tables import Table
from ocp.modeling import checks, policies, slips
from ocp.modeling.model import Model
from ocp.modeling.outcomes import outcomes_of
from ocp.modeling.problem import Problem, as_problem, without_scenarios
from ocp.modeling.samples import limited
from ocp.modeling.spec import ModelSpec, Outcome
from ocp.numerics.arrays import Array
from ocp.results.policies import AnyPolicy, Followed
from ocp.results.solution import Solution
from ocp.studies.correlations import SPARE_ROWS, p_values, partial_rank_correlations
from ocp.studies.futures import UNSURE, Futures, name_peak
from ocp.studies.sampling import Quantiles, at_shares, quantile_function, unit_hypercube

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SAME_R0 = 1e-10  # relative: a smaller spread over all samples is rounding error
ROUGH_INDEX = 0.2  # a Sobol index with a wider 95% margin gets a warning
RESAMPLINGS = 50  # for that margin, which treats the samples as independent and so overstates it


class _Output(ABC):
    """One number as a function of rows of values. It is NaN for a row that has none, and `failures` has the reasons.

    Attributes
    ----------
    resolution : float
        The relative spread below which its values count as one.
    """

    resolution: float

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self.failures: list[str] = []
        self.notes: list[str] = []

    def __call__(self, points: Array) -> Array:
        """Return the number for each row of `points`."""
        return self._of_rows([dict(zip(self._names, point, strict=True)) for point in points.tolist()])

    @abstractmethod
    def _of_rows(self, rows: list[dict[str, float]]) -> Array: ...

    def _fail(self, row: dict[str, float], reason: str) -> float:
        values = ", ".join(f"{name} = {value:.4g}" for name, value in list(row.items())[: tuning.MOST_LISTED])
        self.failures.append(f"At {values}{', ...' * (len(row) > tuning.MOST_LISTED)}: {reason}")
        return math.nan


class _R0(_Output):
    resolution = SAME_R0

    def __init__(self, model: Model | Problem, names: Sequence[str], policy: Any, **options: Any) -> None:
        super().__init__(names)
        if not (policy is None or isinstance(policy, Mapping)):
            raise ModelError("R0 is for constant controls, so its policy must be a dict of numbers by name.")
        self._found = linearise(model, policy, varied=names, **options)
        self.notes += self._found.warnings

    def _of_rows(self, rows: list[dict[str, float]]) -> Array:
        return np.array([self._of_row(row) for row in rows])

    def _of_row(self, row: dict[str, float]) -> float:
        try:
            found = self._found.with_values(row)
        except ModelError as error:
            return self._fail(row, str(error))
        self.notes = self.notes or found.warnings
        return found.r0


def _outcomes(problem: Problem) -> dict[str, Outcome]:
    """Return the named outcomes, or else those inferred ones whose names do not already stand for a peak."""
    model, spec = problem.model.spec, problem.spec
    return spec.outcomes or {name: item for name, item in outcomes_of(model, spec).items() if name not in model.names}


class _Simulated(_Output):
    resolution = UNSURE * tuning.DEFAULT_TOL

    def __init__(self, problem: Problem, names: Sequence[str], policy: AnyPolicy, of: str) -> None:
        super().__init__(names)
        problem = without_scenarios(problem)
        model, outcomes = problem.model, _outcomes(problem)
        problem.spec.outcomes = {of: outcomes[of]} if of in outcomes else {}
        is_named = of not in ("objective", *outcomes) and of in model.spec.names
        if not is_named and of not in ("objective", "peak", *outcomes):
            raise unknown_name(of, ["R0", "objective", "peak", *outcomes, *model.spec.names], "output")
        if acting := [name for name in names if model.spec.elements(name)[0] in model.spec.controls]:
            raise ModelError(f"{acting[0]!r} is a control, which can have a range only for R0. Set it by policy=.")
        if of == "objective" and not problem.spec.has_objective:
            raise ModelError("The problem has no objective: call problem.minimize(...), or choose another of=.")
        if not isinstance(policy, Solution):
            policies.require_possible_pulses(model.spec, problem.spec)
        peak = name_peak(problem, sum(model[item] for item in model.spec.elements(of)) if is_named else None)
        if of == "peak" and peak not in model:
            raise ModelError("No state is marked as infected, so name the one whose peak you mean, as in of='I'.")
        self._column = of if of in ("objective", *outcomes) else "peak"
        self._futures = Futures(problem, [Followed.of(to_canonical(problem), policy)], names, peak, tuning.DEFAULT_TOL)

    def _of_rows(self, rows: list[dict[str, float]]) -> Array:
        found = []
        for row, record in zip(rows, self._futures.records(rows), strict=True):
            if record["status"] == "ok":
                found.append(record[self._column])
                self.notes = self.notes or [*filter(None, [record["reason"]])]
            else:
                found.append(self._fail(row, record["reason"]))
        return np.array(found)


def _varying(values: Array, output: _Output, of: str) -> Array:
    if np.nanmax(values) - np.nanmin(values) <= output.resolution * np.nanmax(np.abs(values)):
        raise ModelError(f"{of} is {np.nanmax(values):.6g} in every sample, so none of these values matters to it.")
    return values


def _prcc(output: _Output, quantiles: list[Quantiles], of: str, count: int, seed: int) -> dict[str, Array]:
    if count < (least := len(quantiles) + SPARE_ROWS):
        raise ModelError(f"Partial rank correlations of {len(quantiles)} values need a count of at least {least}.")
    points = at_shares(quantiles, unit_hypercube(len(quantiles), count, seed))
    kept = np.isfinite(values := output(points))
    if kept.sum() < least:
        raise ModelError(f"Only {kept.sum()} of {count} samples have a value of {of}. {output.failures[0]}")
    if output.failures:
        output.notes = [
            *output.notes,
            f"{len(output.failures)} of {count} samples have no value of {of} and are left out. If they lie in one "
            f"part of the ranges, the result is biased. {output.failures[0]}",
        ]
    correlations = partial_rank_correlations(points[kept], _varying(values[kept], output, of))
    return {"prcc": correlations, "p_value": p_values(correlations, int(kept.sum()))}


def _sobol(output: _Output, quantiles: list[Quantiles], of: str, count: int, seed: int) -> dict[str, Array]:
    """Use SciPy's estimator (Saltelli et al. 2010), on two Sobol samples A and B and on A with each column of B."""
    from scipy.stats import qmc, sobol_indices

    size, width = 2 ** max(math.ceil(math.log2(count)), 1), len(quantiles)
    limited(size * (width + 2))
    first, second = np.hsplit(qmc.Sobol(2 * width, rng=seed).random(size), 2)
    shares = np.vstack([first, second, *(np.where(column, second, first) for column in np.eye(width, dtype=bool))])
    values = output(at_shares(quantiles, shares))
    if output.failures:
        raise ModelError(f"Sobol indices need {of} over the whole of the ranges. {output.failures[0]}")
    values = _varying(values, output, of).reshape(width + 2, 1, size)

    def indices(rows: Array) -> Array:
        runs = values[..., rows]
        # SciPy takes the results of one value and one output for a scalar, so it is given that output twice.
        runs = np.repeat(runs, 2, axis=1)
        found = sobol_indices(func={"f_A": runs[0], "f_B": runs[1], "f_AB": runs[2:]}, n=size)
        return np.array([found.first_order[0], found.total_order[0]]).reshape(2, width)

    resampled = [indices(rows) for rows in np.random.default_rng(seed).integers(size, size=(RESAMPLINGS, size))]
    if (margin := 2 * np.std(resampled, axis=0).max()) > ROUGH_INDEX:
        output.notes = [*output.notes, f"The Sobol indices may be off by {margin:.2f}. Raise count for better ones."]
    return dict(zip(("first", "total"), indices(np.arange(size)), strict=True))


_METHODS: dict[str, Callable[[_Output, list[Quantiles], str, int, int], dict[str, Array]]] = {
    "prcc": _prcc,
    "sobol": _sobol,
}


def checked_ranges(spec: ModelSpec, ranges: Mapping[str, Any]) -> tuple[list[str], list[Quantiles]]:
    """Return the names that have ranges, and the quantiles of each."""
    if not isinstance(ranges, Mapping) or not ranges:
        raise ModelError("ranges must be a dict that gives at least one name a pair (low, high).")
    names, quantiles = [str(name) for name in ranges], []
    for name, spread in zip(names, ranges.values(), strict=True):
        checks.names_of(name, spec, [*spec.parameters, *spec.states, *spec.controls], "parameter or state")
        quantiles.append(quantile_function(name, spread))
        if not np.ptp(quantiles[-1](np.array([0.01, 0.99]))):
            raise ModelError(f"The range of {name!r} has no width. Leave it out, and set it by with_values.")
    return names, quantiles


def sensitivity_table(
    problem: Problem | Model,
    ranges: Mapping[str, Any],
    of: str = "R0",
    method: str = "prcc",
    count: int = 1000,
    seed: int = 0,
    policy: AnyPolicy = None,
    **options: Any,
) -> tuple[pd.DataFrame, list[str]]:
    """Return the table of `global_sensitivity`, and its warnings."""
    spec = as_model(problem).spec
    if not isinstance(method, str) or method not in _METHODS:
        raise unknown_name(str(method), _METHODS, "method")
    if not isinstance(of, str):
        raise ModelError(f"of= takes a name, such as 'R0', 'objective' or a state's, not {of!r}.")
    names, quantiles = checked_ranges(spec, ranges)
    count, seed = limited(checks.count(count, "The number of samples")), checks.seed(seed)
    if of != "R0" and any(value is not None for value in options.values()):
        raise ModelError(f"{' and '.join(options)} serve R0 alone.")
    output = (
        _R0(problem, names, policy, **options) if of == "R0" else _Simulated(as_problem(problem), names, policy, of)
    )
    table = pd.DataFrame(_METHODS[method](output, quantiles, of, count, seed), index=pd.Index(names, name="name"))
    model = as_model(problem).spec
    table.attrs["labels"] = model.labels(names)
    if of in ("R0", "objective", "peak"):
        table.attrs["of"] = of
    else:
        outcome = _outcomes(as_problem(problem)).get(of)
        table.attrs["of"] = outcome.label if outcome else f"the peak of {model.label(of)}"
    return table, output.notes


def global_sensitivity(
    problem: Problem | Model,
    ranges: Mapping[str, Any],
    of: str = "R0",
    *,
    method: str = "prcc",
    count: int = 1000,
    seed: int = 0,
    policy: AnyPolicy = None,
    disease_free: Mapping[str, Any] | None = None,
    new_infections: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Rank values by how much they matter over their whole ranges. No optimal policy is sought for any sample.

    Parameters
    ----------
    problem : Problem or Model
        A model will do for R0. A problem's own scenarios are set aside.
    ranges : dict
        A pair ``(low, high)`` or a SciPy distribution for each parameter or initial value; for R0, a control too. The
        elements of a vector take one value together.
    of : str
        ``"R0"``, ``"objective"``, ``"peak"`` as in `evaluate`, an outcome, or any other name for its peak. For a
        vector, that is the peak of its total.
    method : {"prcc", "sobol"}
        Partial rank correlations suit an output that moves one way with each value. Sobol indices suit any.
    count : int
        The size of the Latin hypercube. For Sobol indices it is rounded up to a power of 2, and n values take n + 2
        times as many runs.
    seed : int
    policy : Solution or dict, optional
        The controls, as for `simulate`; for R0, constant ones. By default they are at their baseline.
    disease_free, new_infections : dict, optional
        As for `r0`.

    Returns
    -------
    pandas.DataFrame
        Indexed by name: ``prcc`` and its ``p_value``; or the share of the variance that each value causes alone,
        ``first``, and with others, ``total``. `plot_tornado` draws it.
    """
    options = {"disease_free": disease_free, "new_infections": new_infections}
    table, notes = sensitivity_table(problem, ranges, of, method, count, seed, policy, **options)
    slips.warn_of_states_without_equation(as_model(problem).spec)
    for note in notes:
        slips.warn(note)
    return table


def ranked_table(table: pd.DataFrame, notes: Sequence[str] = ()) -> Table:
    """Return the table of `global_sensitivity` for reading, largest first."""
    ranked = table.sort_values("prcc" if "prcc" in table else "total", key=abs, ascending=False)
    kind = "Partial rank correlations" if "prcc" in table else "Sobol indices"
    return Table.of_frame(
        f"{kind} of {table.attrs['of']}", ranked.map(lambda x: float(f"{x:.3g}")).reset_index(), notes
    )


def plot_tornado(table: pd.DataFrame | pd.Series, *, axes: Axes | None = None) -> Figure:
    """Draw the table of `global_sensitivity`, or one column of that of `prcc`, as bars."""
    from ocp.analysis.plots import tornado

    if isinstance(table, pd.Series):
        return tornado(table.dropna().to_dict(), f"Partial rank correlation with {table.name}", axes)
    columns, known = set(getattr(table, "columns", ())), getattr(table, "attrs", {})
    of, labels = known.get("of", "the output"), known.get("labels")
    if "prcc" in columns:
        return tornado(table["prcc"].dropna().to_dict(), f"Partial rank correlation with {of}", axes, labels=labels)
    if {"first", "total"} <= columns:
        return tornado(
            table["total"].to_dict(), f"Share of the variance of {of}", axes, table["first"].to_dict(), labels
        )
    raise ModelError("Expected the table of ocp.global_sensitivity, or a column such as ocp.prcc(...)['objective'].")
