"""Compare subsets of the measures by cost-effectiveness."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from itertools import combinations, pairwise
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np
import pandas as pd

from ocp.canonical.lowering import require_objective, to_canonical
from ocp.canonical.scenarios import scenario_forms
from ocp.errors import ModelError, SolveError, unknown_name
from ocp.io.names import split_name
from ocp.io.tables import Table, cell_text
from ocp.modeling import checks
from ocp.modeling.flows import flows
from ocp.modeling.problem import Problem
from ocp.modeling.spec import ModelSpec
from ocp.numerics.arrays import Array
from ocp.numerics.curves import quadrature
from ocp.results.assembly import baseline_of, combined
from ocp.results.simulation import simulate
from ocp.results.solution import Solution
from ocp.solving.solver import optimum
from ocp.studies.measures import Measure, measures, using

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_CONTROLS = 8
_MOST_NAMED = 16
TIE = 2e-5  # of the largest effort or benefit: about how well a solve splits its objective into those two


@dataclass(frozen=True, eq=False)
class Strategy:
    """The `problem` with only some of the measures, and its `solution`; the `status` says why if there is none."""

    problem: Problem
    solution: Solution | None
    status: str


def compare_strategies(
    problem: Problem,
    strategies: Iterable[Sequence[str] | str] | None = None,
    *,
    averted: str | Sequence[str] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Optimise subsets of the controls, campaigns and other decided interventions, with the rest off, and rank them.

    Parameters
    ----------
    problem : Problem
        With a fixed horizon, and its costs stated by `Problem.add_effort` or by interventions.
    strategies : list of tuples of str, optional
        Every subset by default. The baseline, ``()``, is always included. A decided intervention goes by the name of
        any of its values. Off, a control is at its baseline, a pulse does not happen, and any other value is as stated.
    averted : str or list of str, optional
        Outcomes; or named flows, quantities or states whose integral is the burden. A state that only accumulates, such
        as deaths, counts by its final value. By default the burden is the objective less the effort.
    **options
        For `solve`.

    Returns
    -------
    pandas.DataFrame
        In order of effort. ``controls``, ``objective``, ``effort``; ``averted``, against the baseline; ``acer``, extra
        effort over averted; ``icer``, the same against the previous undominated strategy; ``dominated``, with
        ``dominance`` "strong" or "extended"; and ``status``, which is "ok" or says why a row has no optimum.
        Then each named outcome.
    """
    form = to_canonical(problem)
    require_objective(form)
    if not form.is_free and (form.effort + form.final_effort).is_zero():
        raise ModelError(
            "The problem has no effort to weigh the benefits against: state costs with problem.add_effort."
        )
    model = form.problem.model.spec
    asked = [averted] if isinstance(averted, str) else list(averted or ())
    outcomes = [name for name in asked if isinstance(name, str) and name in form.problem.spec.outcomes]
    burdens = [
        element
        for name in asked
        if not (isinstance(name, str) and name in outcomes)
        for element in checks.names_of(name, model, [*model.quantities, *model.states], "flow")
    ]

    def burden(solution: Solution) -> float:
        times, weights = quadrature(solution.state_series.curve.nodes)
        totals = [
            float(solution[name][-1] if name in cumulative else (solution.sample(name, times) * weights).sum())
            for name in burdens
        ]
        totals += [solution.outcomes[name] for name in outcomes]
        return sum(totals) if totals else form.sign * solution.objective - solution.effort

    solved = solved_strategies(form.problem, strategies, options)
    solutions = {subset: item.solution for subset, item in solved.items() if item.solution}
    baseline, status = solutions[()], {subset: item.status for subset, item in solved.items()}
    cumulative = _cumulative(model, baseline, burdens)
    rows = [
        (subset, found.objective, found.effort, burden(baseline) - burden(found))
        if (found := solutions.get(subset))
        else (subset, np.nan, np.nan, np.nan)
        for subset in status
    ]
    table = pd.DataFrame(rows, columns=["controls", "objective", "effort", "averted"])
    table["acer"] = (table["effort"] - baseline.effort) / table["averted"].where(table["averted"] > 0)
    table["icer"], dominance = rank(table["effort"].to_numpy(), table["averted"].to_numpy())
    table["dominated"] = [bool(kind) for kind in dominance]
    table["dominance"] = dominance
    table["status"] = list(status.values())
    for name in form.problem.spec.outcomes:
        table[name] = [solutions[subset].outcomes[name] if subset in solutions else np.nan for subset in status]
    table.attrs["labels"] = model.labels({name for subset in status for name in subset})
    return table.sort_values("effort", kind="stable", ignore_index=True)


def solved_strategies(
    problem: Problem, strategies: Iterable[Sequence[str] | str] | None, options: dict[str, Any]
) -> dict[tuple[str, ...], Strategy]:
    """Solve for each subset of the measures, the baseline first."""
    if problem.spec.horizon[0] < problem.spec.horizon[1]:
        raise ModelError("Strategies can only be compared over the same time. Fix it with problem.with_horizon(...).")
    offered, solved = measures(problem), dict[tuple[str, ...], Strategy]()
    for subset in [(), *_subsets(problem.model.spec, offered, strategies)]:
        own = _with_only(problem, offered, subset)
        smaller = {names: item.solution for names, item in solved.items() if item.solution}
        try:
            solution = _optimise(own, subset, smaller, options) if subset else _as_stated(own)
            solved[subset] = Strategy(own, solution, _status(solution))
        except SolveError as error:
            if not subset:
                raise
            solved[subset] = Strategy(own, None, str(error))
    return solved


def _cumulative(model: ModelSpec, baseline: Solution, names: list[str]) -> set[str]:
    """Return those of `names` that already add up over time: states that nobody leaves, and sums of such states."""
    if not names:
        return set()
    left = {flow.source for flow in flows(model)}
    counters = {
        name
        for name in model.states
        if name not in left and (np.diff(baseline[name]) >= -TIE * baseline[name].max()).all()
    }
    needs = {name: {symbol.name() for symbol in ca.symvar(model.expand(model.symbols[name]))} for name in names}
    return {name for name, used in needs.items() if used & counters and used <= {*counters, *model.parameters}}


def _subsets(
    model: ModelSpec, offered: Mapping[str, Measure], strategies: Iterable[Sequence[str] | str] | None
) -> list[tuple[str, ...]]:
    if strategies is None:
        return _all_subsets(offered)
    if isinstance(strategies, str):
        raise ModelError(f"strategies must be a list, such as [({strategies!r},)].")
    owners = {value: name for name, item in offered.items() if not item.controls for value in (name, *item.decided)}
    subsets = []
    for item in strategies:
        chosen: set[str] = set()
        for name in [item] if isinstance(item, str) else item:
            if str(name) in owners:
                chosen.add(owners[str(name)])
            elif isinstance(name, str) and name not in offered and name not in model.controls:
                raise unknown_name(name, [*offered, *model.controls], "measure" if owners else "control")
            else:
                chosen.update(checks.names_of(name, model, model.controls, "control"))
        whole = [name for name, own in offered.items() if chosen.issuperset(own.controls or [name])]
        parts = [
            name for name in model.controls if name in chosen and name not in whole and split_name(name)[0] not in whole
        ]
        subsets.append((*whole, *parts))
    return sorted(dict.fromkeys(subset for subset in subsets if subset), key=len)


def _all_subsets(offered: Mapping[str, Measure]) -> list[tuple[str, ...]]:
    """Return every subset. If the measures are too many for that, those that are not controls go together."""
    units: list[tuple[str, ...]] = [(name,) for name, item in offered.items() if item.controls]
    if len(units) > MOST_CONTROLS:
        raise ModelError(
            f"{len(units)} controls have {2 ** len(units) - 1:,} subsets. Give the list of strategies to compare."
        )
    others = tuple(name for name, item in offered.items() if not item.controls)
    units += [others] if len(offered) > MOST_CONTROLS else [(name,) for name in others]
    subsets = [sum(chosen, ()) for size in range(1, len(units) + 1) for chosen in combinations(units, size)]
    return sorted(subsets, key=len)


def _with_only(problem: Problem, offered: Mapping[str, Measure], subset: tuple[str, ...]) -> Problem:
    chosen = [offered.get(name) or replace(offered[split_name(name)[0]], controls=(name,)) for name in subset]
    used = Measure(*(sum(parts, ()) for parts in zip(*map(astuple, chosen), strict=True)))
    return using(problem, offered.values(), used)


def _as_stated(problem: Problem) -> Solution:
    """Simulate a problem in which nothing is left to choose: on its orbit, if states are periodic."""
    if not problem.spec.periodic:
        return simulate(problem)
    form = to_canonical(problem)
    return combined(form, [baseline_of(item, form.horizon[1]) for item in scenario_forms(form)])


def _status(solution: Solution) -> str:
    if solution.violations:
        return f"breaks {', '.join(map(repr, solution.violations))}"
    return str(solution.notes[0]) if solution.optimiser == "search" else "ok"


def _optimise(
    problem: Problem, subset: tuple[str, ...], smaller: dict[tuple[str, ...], Solution], options: dict[str, Any]
) -> Solution:
    """Solve for a subset. It cannot be worse than one of its own subsets, so start again from any that beats it."""
    if not problem.spec.decided and all(item.lower == item.upper for item in problem.model.spec.controls.values()):
        return _as_stated(problem)

    def cost(solution: Solution) -> float:
        return problem.spec.sign * solution.objective

    found = optimum(problem, **options)
    rival = min(
        (item for names, item in smaller.items() if set(names) < set(subset) and not item.violations),
        key=cost,
        default=found,
    )
    if cost(rival) < cost(found) - 3 * found.stats["tol"] * abs(found.objective):
        options = options | {"guess": rival}
        return min(found, optimum(problem, **options), key=cost)
    return found


def rank(effort: Array, averted: Array) -> tuple[Array, list[str]]:
    """Return each strategy's ICER and kind of dominance. Of two that tie, the earlier one stands."""
    dominance, icer = [""] * len(effort), np.full(len(effort), np.nan)
    solved = np.flatnonzero(np.isfinite(effort)).tolist()
    cost_tie, benefit_tie = (TIE * np.abs(values[solved]).max() for values in (effort, averted))
    for index in solved:
        saving, gain = effort[index] - effort[solved], averted[solved] - averted[index]
        at_least_as_good = (saving >= -cost_tie) & (gain >= -benefit_tie)
        if (at_least_as_good & ((saving > cost_tie) | (gain > benefit_tie) | np.less(solved, index))).any():
            dominance[index] = "strong"

    def ratio(cheaper: int, dearer: int) -> float:
        return float((effort[dearer] - effort[cheaper]) / (averted[dearer] - averted[cheaper]))

    frontier: list[int] = []
    for index in sorted((index for index in solved if not dominance[index]), key=lambda index: effort[index]):
        while len(frontier) > 1 and ratio(*frontier[-2:]) > ratio(frontier[-1], index):
            dominance[frontier.pop()] = "extended"
        frontier.append(index)
    for cheaper, dearer in pairwise(frontier):
        icer[dearer] = ratio(cheaper, dearer)
    return icer, dominance


def strategies_table(table: pd.DataFrame, notes: Sequence[str] = ()) -> Table:
    """Show the result of `compare_strategies`, with any failures as notes."""
    shown = table.drop(columns=["dominated", "status"]).rename(
        columns={"acer": "ACER", "icer": "ICER", "dominance": "dominated"}
    )
    failures = [f"{cell_text(row.controls)}: {row.status}" for row in table.itertuples() if row.status != "ok"]
    return Table.of_frame("Strategies, in order of effort", shown, [*notes, *failures])


def plot_frontier(table: pd.DataFrame, *, axes: Axes | None = None) -> Figure:
    """Plot the result of `compare_strategies`: effort against burden averted, with the frontier as a line."""
    from ocp.io import figures

    table = table.dropna(subset=["effort"]).sort_values("effort", kind="stable")
    frontier, dominated = table[~table["dominated"]], table[table["dominated"]]
    # Points carry numbers and the legend has their names, which are too long to place without overlap.
    named = table if len(table) <= _MOST_NAMED else frontier
    described = table.attrs.get("labels", {})
    titles = ("+".join(described.get(name, name) for name in subset) or "baseline" for subset in named["controls"])
    labels = [f"{number}  {title}" for number, title in enumerate(titles, 1)]
    rows = len(labels) / (2 if max(map(len, labels)) < 19 else 1)
    figure, (panel,) = figures.panels(1, axes, height=2.9 + 0.17 * rows)
    entries: dict[str, Any] = {
        "frontier": panel.plot(frontier["averted"], frontier["effort"], "o-", color=figures.BLUE, markersize=4)[0]
    }
    if len(dominated):
        (entries["dominated"],) = panel.plot(
            dominated["averted"], dominated["effort"], "s", color=figures.VERMILION, fillstyle="none", markersize=4
        )
    for number, (label, row) in enumerate(zip(labels, named.itertuples(), strict=True), 1):
        offset = (-5, 4) if row.dominated else (6, -7)
        panel.annotate(
            str(number),
            (row.averted, row.effort),
            offset,
            textcoords="offset points",
            ha="center",
            fontsize=figures.FONT - 1,
        )
        (entries[label],) = panel.plot([], [], linestyle="none")
    panel.margins(0.08)
    figures.finish(panel, "Burden averted", "Effort")
    figures.legend(figure, [panel], entries, axes is None)
    return figure
