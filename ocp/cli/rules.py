"""The command that finds or judges a trigger rule."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

from typer import Option

import ocp
from ocp.cli import options as o
from ocp.cli import targets
from ocp.cli.output import Output, command
from ocp.cli.sampling import samples_from, with_scenarios
from ocp.io.numbers import parse_number

if TYPE_CHECKING:
    from ocp.studies.ensembles import Ensemble


def show_futures(output: Output, futures: Ensemble, names: list[str] | None = None) -> None:
    """Print an ensemble's summary, and write its rows and its plot."""
    table = futures.to_dataframe()
    output.table(futures.table())
    output.data |= {"share_without_breach": futures.confidence, "extinction": futures.extinction}
    output.data["rows"], output.failed = table.to_dict("records"), bool((table["status"] != "ok").any())
    output.csv("futures.csv", lambda: table)
    output.figure("futures.png", lambda: futures.plot(names, objective=True))


def rule(
    target: o.Target,
    control: Annotated[str, Option(metavar="NAME", help="The control that the rule sets.")],
    watch: Annotated[str, Option(metavar="NAME", help="The state, flow or quantity that it looks at.")],
    levels: Annotated[str, Option(metavar="A,B,C", help="The control's levels, from the lowest alert up.")],
    every: Annotated[float, Option(help="The time between reviews.")],
    thresholds: Annotated[str | None, Option(metavar="A,B", help="Judge these, instead of finding the best.")] = None,
    runs: o.Runs = None,
    grid: o.Grid = None,
    ranges: o.Ranges = None,
    spread: o.Spread = None,
    count: o.Count = 100,
    seed: o.Seed = 0,
    samples: o.Samples = None,
    ignore: o.Ignore = None,
    weights: o.Weights = None,
    risk: o.Risk = "mean",
    confidence: o.Confidence = None,
    settings: o.Set = None,
    values: o.Values = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    horizon: o.Horizon = None,
    time_limit: o.TimeLimit = 120,
    out: o.Out = None,
    json: o.Json = False,
) -> None:
    """Find the best thresholds of a trigger rule, and show its outcomes across the futures."""
    with command(json, out) as output:
        problem, rows = targets.load(target, settings, values, decimal, sheet, horizon).problem, None
        if grid or ranges or spread or samples:
            reading = {"ignore": ignore or (), "decimal": decimal, "sheet": sheet}
            rows = samples_from(problem, grid, ranges, spread, count, seed, samples, **reading)
        problem = with_scenarios(problem, rows, weights, risk, confidence)
        steps = [parse_number(item) for item in levels.split(",")]
        if thresholds is None:
            found = ocp.best_rule(problem, control, watch, steps, every, time_limit=time_limit)
        else:
            found = ocp.Rule(control, watch, [parse_number(item) for item in thresholds.split(",")], steps, every)
        futures = ocp.ensemble(problem, found, runs=runs, seed=seed)
        output.text(f"{found}\n")
        stated = ("control", "watch", "thresholds", "levels", "every", "objective", "confidence")
        output.data = {name: getattr(found, name) for name in stated}
        show_futures(output, futures, [found.watch, found.control])
