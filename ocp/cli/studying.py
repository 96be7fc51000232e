"""The commands that study many solutions: reproduce, strategies, scan and report."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import ocp
from ocp.cli import options as o
from ocp.cli import targets
from ocp.cli.output import Output, command
from ocp.cli.sampling import ROWS_SHOWN, cluster, failure_notes, quantiles, samples_from
from ocp.errors import ModelError, unknown_name
from ocp.io.progress import live_progress
from ocp.io.tables import Table

if TYPE_CHECKING:
    import pandas as pd


def reproduce(
    paper: Annotated[str | None, Argument(help="A paper's name; all of them by default.")] = None,
    out: o.Out = None,
    json: o.Json = False,
) -> None:
    """Recompute a paper's numeric claims, and redraw its figures into --out."""
    with command(json, out) as output:
        from ocp.studies.claims import claims_table

        papers = targets.catalogue("ocp.papers")
        chosen = list(papers) if paper is None else [paper.replace("_", "-")]
        if paper is not None and chosen[0] not in papers:
            raise unknown_name(paper, papers, "paper")
        for name in chosen:
            module = papers[name].load()
            claims = module.claims()
            output.table(claims_table(name, claims))
            rows = output.data[name] = [
                {
                    "claim": item.what,
                    "printed": item.printed,
                    "computed": item.computed,
                    "agrees": item.agrees,
                    "cause": "" if item.agrees else item.cause,
                }
                for item in claims
            ]
            output.csv(f"{name}/claims.csv", lambda rows=rows: {key: [row[key] for row in rows] for key in rows[0]})  # type: ignore[misc]
            for stem, figure in module.figures().items() if out else ():
                output.figure(f"{name}/{stem}.png", lambda figure=figure: figure)  # type: ignore[misc]


def strategies(
    target: o.Target,
    strategy: Annotated[
        list[str] | None,
        Option(metavar="A+B", help="A set of measures to compare; every subset by default."),
    ] = None,
    averted: Annotated[
        list[str] | None, Option(metavar="FLOW", help="Count the fall in this named flow as the benefit.")
    ] = None,
    settings: o.Set = None,
    values: o.Values = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    horizon: o.Horizon = None,
    method: o.Method = "auto",
    tol: o.Tol = None,
    hold: o.Hold = None,
    time_limit: o.TimeLimit = 120,
    starts: o.Starts = None,
    verbose: o.Verbose = False,
    ipopt: o.Ipopt = None,
    out: o.Out = None,
    json: o.Json = False,
) -> None:
    """Rank subsets of the controls and campaigns by cost-effectiveness."""
    with command(json, out) as output:
        from ocp.studies.strategies import strategies_table

        problem = targets.load(target, settings, values, decimal, sheet, horizon).problem
        subsets = (
            [[name.strip() for name in item.replace(",", "+").split("+")] for item in strategy] if strategy else None
        )
        options = targets.solver_options(
            ipopt, method=method, tol=tol, hold=hold, time_limit=time_limit, starts=starts, verbose=verbose
        )
        with live_progress(not verbose):
            table = ocp.compare_strategies(problem, subsets, averted=averted, **options)
        output.table(strategies_table(table))
        output.data, output.failed = {"strategies": table.to_dict("records")}, bool(table["objective"].isna().any())
        output.csv("strategies.csv", lambda: table)
        output.figure("frontier.png", lambda: ocp.plot_frontier(table))


def _show_scan(output: Output, table: pd.DataFrame, has_controls: bool) -> None:
    failed = table[table["status"] != "ok"]
    output.data = {"rows": table.to_dict("records"), "failed": len(failed), "prcc": None}
    output.failed = bool(len(failed))
    output.csv("scan.csv", lambda: table)
    notes = failure_notes(failed)
    shown = table.drop(columns=["effort", "error_estimate", "reason"])
    if len(shown) > ROWS_SHOWN or len(shown.columns) > 8:
        shown = quantiles(table[["objective", "R0"]])
    output.table(Table.of_frame(f"Scan: {len(table) - len(failed)} of {len(table)} rows solved", shown, notes))
    try:
        correlations = ocp.prcc(table).sort_values("objective", key=abs, ascending=False)
    except ModelError as error:
        output.text(str(error))
    else:
        output.data["prcc"] = correlations.to_dict()
        output.table(Table.of_frame("Partial rank correlations", correlations.round(3).reset_index()))
        output.csv("prcc.csv", correlations.reset_index)
    if len(failed) < len(table) and has_controls:
        bands = ocp.control_bands(table)
        output.csv(
            "bands.csv",
            lambda: {"t": bands.index} | {f"{name} q{quantile:g}": bands[name, quantile] for name, quantile in bands},
        )
        output.figure("bands.png", lambda: ocp.plot_bands(table))


def scan(
    target: o.Target,
    grid: o.Grid = None,
    ranges: o.Ranges = None,
    spread: o.Spread = None,
    count: o.Count = 100,
    seed: o.Seed = 0,
    samples: o.Samples = None,
    ignore: o.Ignore = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    checkpoint: o.Checkpoint = None,
    settings: o.Set = None,
    values: o.Values = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    horizon: o.Horizon = None,
    method: o.Method = "auto",
    tol: o.Tol = None,
    hold: o.Hold = None,
    time_limit: o.TimeLimit = 120,
    starts: o.Starts = None,
    verbose: o.Verbose = False,
    ipopt: o.Ipopt = None,
    out: o.Out = None,
    json: o.Json = False,
) -> None:
    """Solve over a grid, a Latin hypercube or a file of values."""
    with command(json, out) as output:
        problem = targets.load(target, settings, values, decimal, sheet, horizon).problem
        reading = {"ignore": ignore or (), "decimal": decimal, "sheet": sheet}
        rows = samples_from(problem, grid, ranges, spread, count, seed, samples, **reading)
        options = targets.solver_options(
            ipopt, method=method, tol=tol, hold=hold, time_limit=time_limit, starts=starts, verbose=verbose
        )
        with cluster(scheduler) as client:
            table = ocp.scan(problem, rows, client, checkpoint, workers=workers, progress=True, **options)
        _show_scan(output, table, bool(problem.model.control_names))


def report(
    target: o.Target,
    out: Annotated[Path, Option(metavar="DIR", help="The folder to write into.")],
    fit: Annotated[
        Path | None, Option(metavar="FILE", help="A saved fit to include, whose estimates are used.")
    ] = None,
    solution: Annotated[Path | None, Option(metavar="FILE", help="A saved answer, instead of solving again.")] = None,
    strategies: Annotated[
        bool | None, Option(help="Compare strategies; by default unless there is a --solution.")
    ] = None,
    settings: o.Set = None,
    values: o.Values = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    horizon: o.Horizon = None,
    method: o.Method = "auto",
    tol: o.Tol = None,
    hold: o.Hold = None,
    time_limit: o.TimeLimit = 120,
    starts: o.Starts = None,
    verbose: o.Verbose = False,
    ipopt: o.Ipopt = None,
    json: o.Json = False,
    start_date: o.StartDate = None,
) -> None:
    """Write a self-contained HTML report, with its figures, LaTeX and CSV."""
    with command(json, out) as output:
        from ocp.report.page import Report

        problem = targets.load(target, settings, values, decimal, sheet, horizon).problem
        options = targets.solver_options(
            ipopt, method=method, tol=tol, hold=hold, time_limit=time_limit, starts=starts, verbose=verbose
        )
        if start_date:
            problem.model.start_date = start_date
        fitted, solved = (ocp.load(path) if path else None for path in (fit, solution))
        page = Report(problem, out, options, fitted, None, solved, strategies)
        with live_progress(not verbose):
            output.written.append(page.write())
        for failure in page.failures:
            output.text(failure)
        output.data = {
            "report": str(output.written[0]),
            "objective": page.solution and page.solution.objective,
            "failures": page.failures,
        }
        output.failed = bool(page.failures)
