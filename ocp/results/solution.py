"""The answer that every method returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ocp.errors import ModelError, unknown_name
from ocp.io import storage
from ocp.io.names import grouped
from ocp.io.tables import Table, Tabular
from ocp.numerics.arrays import Array
from ocp.record import OPTIMISERS
from ocp.results.data import Evidence, Extras, LazyScenarios, Series, SolutionData
from ocp.results.encoding import decode_as, encode
from ocp.results.schedule import schedule

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


__all__ = ["Evidence", "Extras", "Series", "Solution"]

_MOST_ELEMENTS = 6


@dataclass(frozen=True, eq=False, repr=False)
class Solution(SolutionData, Tabular):
    """A policy and its outcome. Immutable; made by `solve`, `simulate` and `load`.

    Attributes
    ----------
    objective : float
        The objective of the returned controls under re-simulation, in the user's sign.
    effort : float
        The part of it that was stated with `Problem.add_effort`.
    error_estimate : float
        The estimated relative error of `objective`; for a simulation, of the states too.
    method : str
        ``"shooting"``, ``"collocation"``, ``"single-shooting"``, ``"sweep"`` or ``"simulation"``; ``"mpc"`` for a
        closed loop, ``"closest"`` for a plan that could not meet its constraints, and ``"kept"`` for the rest of the
        previous plan, where no other meets them.
    optimiser : str or None
        What finished the solve: ``"ipopt"``; ``"newton"`` in a `Solver`'s re-solve; ``"interior-point"`` or
        ``"l-bfgs-b"`` under single shooting; ``"sweep"``; or ``"search"`` if none confirmed it. ``None`` for a
        simulation, for a closed loop whose plans differ in it, and for a file that does not say.
    t : numpy.ndarray
        The times on which ``solution[name]`` is given. ``t[-1]`` is the final time.
    name : str
        The model's name.
    values : mapping
        The parameter and initial values that were used.
    violations : mapping
        By how much each breached constraint or state bound is breached. Empty for the answers of `solve`.
    stats : mapping
        ``tol``, ``iterations``, ``intervals``, ``seconds``, and the ``build_seconds`` among them spent on set-up.
    record : Record
        Every start, attempt and mesh of the solve, as a table or by ``to_dataframe()``, and the local ``optima`` found.
    notes : tuple of str
        Warnings about this result.
    decided : tuple of str
        The names in `values` that the solver chose.
    peak : float or None
        The largest value of the objective's `peak`, if it has one.
    totals : mapping
        The integral of each budget's expression.
    pulses : tuple
        The time, the name and the share of each pulse.
    events : tuple
        Each other decided time, with its formula.
    relaxed : Solution or None
        If some controls have levels, the optimum when they may take any value in between.
    scenarios : sequence of Solution
        The outcome in each scenario; of many, each is simulated when it is first asked for.
        This solution's own states are then their mean, by `weights`, and its objective is their `risk` measure.
    plans : tuple of Solution
        For a closed loop, each plan that was made.
    history : History or None
        For a plan from `replan` or `mpc`, what had happened by its start: the budgets ``spent``, the ``switches`` used,
        the ``controls`` in force and ``since`` when. The next `replan` goes on from it.
    """

    def costate(self, name: str, times: ArrayLike | None = None) -> Any:
        """Return d objective / d state, on `t` or at `times`, in the user's units and sign."""
        if self.costate_series is None:
            raise ModelError("A simulation has no costates; they belong to an optimum from ocp.solve.")
        if not isinstance(name, str) or name not in self.state_series.places:
            raise unknown_name(name, self.state_series.places, "state")
        return self.costate_series.sample(name, self.t if times is None else self.checked_times(times))

    def multiplier(self, name: str) -> Any:
        """Return the shadow price of a constraint, or of a state's bound: d objective / d bound, for each element."""
        if self.costate_series is None:
            raise ModelError("A simulation has no multipliers; they belong to an optimum from ocp.solve.")
        if name in self.multipliers:
            return self.multipliers[name]
        if name not in (groups := grouped(self.multipliers)):
            raise unknown_name(name, [*groups, *self.multipliers], "constraint")
        return np.array([self.multipliers[element] for element in groups[name]])

    def sensitivity(self) -> dict[str, float]:
        """Return d objective / d parameter for every parameter, from the multipliers and with no further solve."""
        derivatives = self.extras.sensitivity()
        if derivatives is None:
            raise ModelError("A simulation has no sensitivities; they belong to an optimum from ocp.solve.")
        return dict(derivatives)

    def schedule(self, start: date | str | None = None) -> pd.DataFrame:
        """Return the policy as a planner reads it: from when to when, which measure, at what level.

        Parameters
        ----------
        start : date or str, optional
            The date of time 0, if the model has no ``start_date``. With either, times become calendar dates, by the
            model's time unit: days unless it says otherwise.

        Returns
        -------
        pandas.DataFrame
            In order of time: ``start``, ``end``, ``measure``, ``level`` and ``note``. A pulse ends when it starts, and
            its level is the share that it moves. Where a control varies, its level is the mean, and the note says so.
            Any other decided time has a row with its formula as the measure, and no level.
        """
        return schedule(self, start)

    def to_dataframe(self) -> pd.DataFrame:
        """Return a row for each of `t`: time, states, controls, named quantities, costates (``lambda_<state>``).

        If the model has a start date, ``date`` follows ``t``.
        """
        import pandas as pd

        return pd.DataFrame(self.columns())

    def plot(self, names: Sequence[str] | None = None, *, axes: Sequence[Axes] | None = None) -> Figure:
        """Plot the states with and without control, and the controls with their bounds.

        Parameters
        ----------
        names : sequence of str, optional
            What to show, a panel each; all states and controls by default.
        axes : sequence of matplotlib.axes.Axes, optional
            Where to draw, one for each name.
        """
        from ocp.results.plots import plot_solution

        return plot_solution(self, names, axes)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a JSON file that `load` opens without the model's code. The write is atomic."""
        storage.write_document(path, encode(self))

    def columns(self) -> dict[str, Array]:
        """Return the columns of `to_dataframe`."""
        names = [*self.state_names, *self.control_names, *self.extras.quantities().names]
        columns = {"t": self.t.copy()}
        if self.start_date:
            columns["date of t" if "date" in names else "date"] = self.dates
        columns |= {name: self.sample(name, self.t) for name in names}
        for name in self.state_names if self.costate_series else ():
            heading = f"lambda_{name}"
            while heading in columns:  # the user may have a force of infection of this name
                heading += "_costate"
            columns[heading] = self.costate(name)
        return columns

    def table(self) -> Table:
        """Return the summary that is printed."""
        rows: list[tuple[str, Any]] = [("objective J", f"{self.objective:.10g}")]
        if self.method != "simulation":
            rows.append(("J without control", f"{self.baseline.objective:.10g}" if self.baseline else "not defined"))
        if self.scenarios:
            rows.append(("J is", f"the {self.risk} of {len(self.scenarios)} scenarios"))
            if self.confidence != 1 or any(name not in self.state_series.places for name in self.multipliers):
                rows.append(("the constraints hold in", f"{100 * (self.confidence or 0):.4g}% of them"))
        if self.relaxed:
            rows.append(("J if levels were not required", f"{self.relaxed.objective:.10g}"))
        if self.peak is not None:
            rows.append(("peak", f"{self.peak:.7g}"))
            rows += [("peak without control", f"{self.baseline.peak:.7g}")] if self.baseline else []
        for name, label in self.outcome_labels.items():
            idle = self.baseline if self.method != "simulation" else None
            without = f", against {idle.outcomes[name]:,.7g} without control" if idle else ""
            rows.append((label, f"{self.outcomes[name]:,.7g}{without}"))
        decided = _largest({name: self.values[name] for name in self.decided})
        times = {time for time, *_ in (*self.pulses, *self.events)}
        rows += [(f"decided {name}", self._dated(x) if x in times else x) for name, x in decided.items()]
        rows += [("effort within J", self.effort), ("relative error estimate", f"{self.error_estimate:.1e}")]
        rows += [("final time", self._dated(self.t[-1])), ("method", self.method)]
        if self.optimiser:
            rows.append(("optimiser", OPTIMISERS.get(self.optimiser, self.optimiser)))
        rows.append(("seconds", f"{self.stats['seconds']:.3g}"))
        prices = {
            name: price for name, price in self.multipliers.items() if price or name not in self.state_series.places
        }
        rows += [(f"shadow price of {name}", price) for name, price in _largest(prices).items()]
        rows += [(f"{name} is breached by", amount) for name, amount in _largest(self.violations).items()]
        notes = [*self.notes, *self.extras.cautions()]
        if others := self.record.optima[1:]:
            notes.append(f"Other local optima were found, with J about {', '.join(f'{J:.4g}' for J in others)}.")
        return Table(f"Solution of {self.name}", ("quantity", "value"), rows, notes)

    def _dated(self, time: float) -> float | str:
        return f"{time:.6g} ({self.calendar.text(time)})" if self.start_date else time

    def __reduce__(self) -> tuple[Any, ...]:
        kinds = (type(item.scenarios) for item in (self, *self.plans) if isinstance(item.scenarios, LazyScenarios))
        return decode_as, (type(self), encode(self), None, next(kinds, None))


def _largest(values: Mapping[str, float]) -> dict[str, float]:
    """Keep only the largest elements of each long vector, so that a summary stays short."""
    kept: dict[str, float] = {}
    for group, names in grouped(values).items():
        if len(names) <= _MOST_ELEMENTS:
            kept |= {name: values[name] for name in names}
        else:
            largest = max(names, key=lambda name: abs(values[name]))
            kept[f"{largest} (the largest of {len(names)} in {group})"] = values[largest]
    return kept
