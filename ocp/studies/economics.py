"""Cost-effectiveness as health economists report it.

With a willingness to pay w for each unit of harm averted, a strategy's net benefit is ``w * averted - extra cost``
against the baseline. Its acceptability is the share of the samples in which that is the largest. The expected value of
perfect information is the mean of the largest net benefit, less the largest mean (Briggs, Claxton and Sculpher,
Decision Modelling for Health Economic Evaluation, 2006).
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ocp.errors import ModelError, SolveError
from ocp.io.tables import Table, Tabular
from ocp.modeling import checks
from ocp.modeling.outcomes import chosen_outcome, outcomes_of
from ocp.modeling.problem import Problem, as_problem
from ocp.modeling.samples import sample_rows
from ocp.numerics.arrays import Array
from ocp.studies.ensembles import ensemble
from ocp.studies.strategies import TIE, Strategy, rank, solved_strategies
from ocp.studies.trade_offs import minimising

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

CURVE = np.arange(61) / 20  # the multiples of one willingness to pay at which acceptability is given
INTERVAL = (0.025, 0.975)
MOST_DRAWN = 300  # samples of each strategy, in the plane


class CostEffectiveness(Tabular):
    """The result of `cost_effectiveness`; it prints as a table.

    Attributes
    ----------
    acceptability : pandas.DataFrame
        By willingness to pay, the probability that each strategy has the largest net benefit. For one willingness to
        pay, it runs from 0 to 3 times that.
    evpi : float or pandas.Series
        The expected value of perfect information, in the cost's unit; a Series for a list of willingnesses to pay.
    """

    def __init__(
        self,
        solved: dict[tuple[str, ...], Strategy],
        judged: Array,
        weights: Array,
        willingness: Array,
        labels: list[str],
    ) -> None:
        self._solved, self._weights, self._willingness, self._labels = solved, weights, willingness, labels
        self._costs, self._harms, self._breaches = judged.transpose(1, 0, 2)  # each (strategies, samples)
        self._extra, self._averted = self._costs - self._costs[0], self._harms[0] - self._harms
        self._names = [" + ".join(subset) or "baseline" for subset in solved]
        self._titles = [" + ".join(map(solved[()].problem.model.spec.label, subset)) or "baseline" for subset in solved]
        prices = willingness if willingness.ndim else np.unique(willingness * CURVE)
        index = pd.Index(prices, name="willingness_to_pay")
        self.acceptability = pd.DataFrame([self._chances(price) for price in prices], index, self._names)
        values = [self._value_of_information(price) for price in willingness.ravel()]
        self.evpi = pd.Series(values, index, name="evpi") if willingness.ndim else values[0]

    def _benefits(self, price: float) -> Array:
        return np.asarray(price * self._averted - self._extra)

    def _chances(self, price: float) -> Array:
        return np.bincount(self._best(self._benefits(price), price), self._weights, len(self._names))

    def _best(self, benefits: Array, price: float) -> Array:
        """Return the row with the largest benefit. Of those that tie, it is that with fewest measures."""
        tie = TIE * np.nanmax(price * np.abs(self._averted) + np.abs(self._extra))
        return np.asarray((benefits >= np.nanmax(benefits, axis=0) - tie).argmax(axis=0))

    def _value_of_information(self, price: float) -> float:
        benefits = self._benefits(price)
        return float(np.nanmin((np.nanmax(benefits, axis=0) - benefits) @ self._weights))

    def to_dataframe(self) -> pd.DataFrame:
        """Return a row for each strategy, in order of cost.

        The columns are ``controls``; the means of ``cost``, of the harm, ``effect``, and of that ``averted``; and
        ``net_benefit``, with each of a list of willingnesses to pay after that name. Then ``icer``, ``dominated``,
        ``dominance`` and ``status`` are as in `compare_strategies`. Over samples, each number has the ends of its 95%
        interval, as in ``cost_low`` and ``cost_high``, and ``breached`` is the share that break a constraint. An ICER
        has an interval only if the dearer strategy averts more in every sample.
        """
        numbers = {"cost": self._costs, "effect": self._harms, "averted": self._averted}
        for price in self._willingness.ravel():
            numbers[f"net_benefit_{price:.12g}" if self._willingness.ndim else "net_benefit"] = self._benefits(price)
        table = pd.DataFrame(
            {"controls": list(self._solved)} | {key: own @ self._weights for key, own in numbers.items()}
        )
        table["icer"], dominance = rank(table["cost"].to_numpy(), table["averted"].to_numpy())
        table["dominated"], table["dominance"] = [bool(kind) for kind in dominance], dominance
        table["status"] = [item.status for item in self._solved.values()]
        if len(self._weights) > 1:
            for key, own in (numbers | {"icer": self._ratios(table)}).items():
                ends = np.quantile(own, INTERVAL, axis=1, weights=self._weights, method="inverted_cdf")
                table[f"{key}_low"], table[f"{key}_high"] = ends
            table["breached"] = self._breaches @ self._weights
        return table.sort_values("cost", kind="stable", ignore_index=True)

    def _ratios(self, table: pd.DataFrame) -> Array:
        """Return each ICER in each sample."""
        ratios = np.full(self._costs.shape, np.nan)
        frontier = table[~table["dominated"]].dropna(subset="cost").sort_values("cost", kind="stable").index
        for cheaper, dearer in pairwise(frontier):
            if ((gain := self._averted[dearer] - self._averted[cheaper]) > 0).all():
                ratios[dearer] = (self._costs[dearer] - self._costs[cheaper]) / gain
        return ratios

    def table(self) -> Table:
        """Return the summary that is printed."""
        frame, notes = self.to_dataframe(), []
        shown = frame.loc[:, :"icer"].assign(dominated=frame["dominance"]).rename(columns={"icer": "ICER"})
        for price in self._willingness.ravel():
            best = int(self._best(self._benefits(price) @ self._weights, price))
            notes.append(f"At a willingness to pay of {price:,.12g}, {self._titles[best]} has the largest net benefit.")
            if len(self._weights) > 1:
                notes[-1] += f" It does so in {self._chances(price)[best]:.0%} of the samples."
                notes[-1] += f" Perfect information would be worth {self._value_of_information(price):,.6g}."
        for name, item, breaches in zip(self._titles, self._solved.values(), self._breaches, strict=True):
            if item.status != "ok":
                notes.append(f"{name}: {item.status}")
            elif breaches.any():
                notes.append(f"{name}: breaks a constraint in {breaches @ self._weights:.0%} of the samples")
        return Table.of_frame("Cost: {}. Effect: {}".format(*self._labels), shown, notes)

    def plot(self, *, axes: Sequence[Axes] | None = None) -> Figure:
        """Plot the cost-effectiveness plane with its frontier and, over samples, the acceptability curves."""
        from ocp.io import figures

        has_samples, entries = len(self._weights) > 1, {}
        figure, (plane, *others) = figures.panels(1 + has_samples, axes)
        stride, table = -(-len(self._weights) // MOST_DRAWN), self.to_dataframe().dropna(subset="cost")
        frontier, least = table[~table["dominated"]], self._costs[0] @ self._weights
        (entries["frontier"],) = plane.plot(
            frontier["averted"], frontier["cost"] - least, color=figures.GREY, linewidth=1
        )
        for number, name in enumerate(self._titles):
            colour, dashes = figures.LINES[number % len(figures.LINES)]
            marker, (x, y) = "osD^"[number // len(figures.LINES) % 4], (self._averted[number], self._extra[number])
            if has_samples:
                plane.plot(x[::stride], y[::stride], ".", color=colour, markersize=2, alpha=0.3)
                others[0].plot(self.acceptability.iloc[:, number].sort_index(), color=colour, linestyle=dashes)
            (entries[name],) = plane.plot(
                x @ self._weights, y @ self._weights, marker, color=colour, markeredgecolor="black"
            )
        figures.finish(plane, f"Averted: {self._labels[1]}", f"Extra: {self._labels[0]}")
        for panel in others:
            panel.set_ylim(-0.02, 1.02)
            figures.finish(panel, "Willingness to pay", "Probability of being best")
        figures.legend(figure, [plane], entries, axes is None)
        return figure


def _judged(strategy: Strategy, names: list[str], rows: list[dict[str, Any]] | None, count: int) -> Array:
    """Return the cost, the harm and whether a constraint is broken, in each sample. NaN if there is no policy."""
    if (solution := strategy.solution) is None:
        return np.full((3, count), np.nan)
    if rows is None and not solution.scenarios:
        return np.array([[*(solution.outcomes[name] for name in names), bool(solution.violations)]]).T
    table = ensemble(strategy.problem, solution, rows, times=solution.t[:1]).to_dataframe()
    for number, reason in table["reason"][table["status"] != "ok"].items():
        raise SolveError(f"Sample {number} cannot be simulated, and leaving it out would bias the result. {reason}")
    return np.array([*(table[name] for name in names), table["breached"] != ""], dtype=float)


def cost_effectiveness(
    problem: Problem,
    cost: str,
    effect: str,
    samples: Any = None,
    *,
    willingness_to_pay: ArrayLike,
    strategies: Iterable[Sequence[str] | str] | None = None,
    **options: Any,
) -> CostEffectiveness:
    """Rank strategies by a cost and a harm, and say how sure that ranking is.

    Parameters
    ----------
    problem : Problem
        Each strategy's policy is the optimum of its objective. If it has none, the policy has the largest net benefit.
    cost, effect : str
        Outcomes, both to be small: such as money and DALYs.
    samples : list of dict, DataFrame or path, optional
        As for `scan`; by default the problem's scenarios, if it has any. Each policy is held fixed over them.
    willingness_to_pay : float or list of float
        For each unit of the harm that is averted, in the unit of the cost.
    strategies : list of tuples of str, optional
        As for `compare_strategies`.
    **options
        For `solve`.

    Returns
    -------
    CostEffectiveness
    """
    problem = copy.copy(as_problem(problem))
    problem.spec.outcomes = outcomes = dict(outcomes_of(problem.model.spec, problem.spec))
    chosen = [chosen_outcome(outcomes, name) for name in (cost, effect)]
    if cost == effect:
        raise ModelError(f"The cost and the effect must be two outcomes, but both are {cost!r}.")
    what, given = "The willingness to pay", np.asarray(willingness_to_pay, dtype=object)
    prices = np.array([checks.within(checks.number(item, what), 0, np.inf, what) for item in given.ravel()])
    if not prices.size or not np.isfinite(prices).all():
        raise ModelError(f"{what} must be a finite number, or a list of those.")
    if not problem.spec.has_objective:
        if prices.size > 1 or all(item.kind == "peak" for item in chosen):
            raise ModelError("The problem has no objective to choose each policy by: call problem.minimize(...).")
        problem = minimising(problem, [(1.0, chosen[0]), (prices[0], chosen[1])])
    rows = None if samples is None else sample_rows(problem.model, samples)
    if rows == []:
        raise ModelError("There are no samples: give at least one set of values, or none for the problem's own.")
    own = problem.spec.scenarios
    weights = np.full(len(rows), 1 / len(rows)) if rows else np.array(own.weights if own else [1.0])
    solved = solved_strategies(problem, strategies, options)
    judged = np.array([_judged(item, [cost, effect], rows, len(weights)) for item in solved.values()])
    willingness = pd.unique(prices) if given.ndim else prices.reshape(())
    return CostEffectiveness(solved, judged, weights, willingness, [item.caption for item in chosen])
