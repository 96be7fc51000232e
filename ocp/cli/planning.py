"""The commands that plan under uncertainty: robust, evaluate, mpc and replan."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import ocp
from ocp.cli import options as o
from ocp.cli import targets
from ocp.cli.output import command
from ocp.cli.rules import show_futures
from ocp.cli.sampling import ROWS_SHOWN, cluster, failure_notes, quantiles, samples_from, with_scenarios
from ocp.cli.solving import show
from ocp.errors import ModelError
from ocp.io.numbers import looks_numeric, parse_number
from ocp.io.progress import live_progress
from ocp.io.tables import Table

if TYPE_CHECKING:
    from ocp.results.solution import Solution

Lookahead = Annotated[float | None, Option(help="How far ahead to plan; to the end by default.")]
Scenarios = Annotated[Path | None, Option(metavar="FILE", help="Plan for the mean over these samples.")]


def robust(
    target: o.Target,
    grid: o.Grid = None,
    ranges: o.Ranges = None,
    spread: o.Spread = None,
    count: o.Count = 20,
    seed: o.Seed = 0,
    samples: o.Samples = None,
    ignore: o.Ignore = None,
    weights: o.Weights = None,
    risk: o.Risk = "mean",
    confidence: o.Confidence = None,
    compare: Annotated[bool, Option("--compare", help="Also report what the uncertainty costs.")] = False,
    unseen: Annotated[Path | None, Option(metavar="FILE", help="Compare on these other samples.")] = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    checkpoint: o.Checkpoint = None,
    settings: o.Set = None,
    values: o.Values = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    horizon: o.Horizon = None,
    tol: o.Tol = None,
    hold: o.Hold = None,
    time_limit: o.TimeLimit = 120,
    verbose: o.Verbose = False,
    start_date: o.StartDate = None,
    out: o.Out = None,
    json: o.Json = False,
) -> None:
    """Find one policy for many scenarios."""
    with command(json, out) as output:
        problem = targets.load(target, settings, values, decimal, sheet, horizon).problem
        reading = {"ignore": ignore or (), "decimal": decimal, "sheet": sheet}
        rows = samples_from(problem, grid, ranges, spread, count, seed, samples, **reading)
        problem = with_scenarios(problem, rows, weights, risk, confidence)
        options = targets.solver_options(None, tol=tol, hold=hold, time_limit=time_limit)
        with live_progress(not verbose):
            solution = ocp.solve(problem, verbose=verbose, **options)
        show(output, solution, "solution", start_date)
        output.data["scenario_objectives"] = _objectives(solution)
        if compare or unseen:
            with cluster(scheduler) as client:
                cost = ocp.cost_of_uncertainty(
                    problem, solution, unseen, client, checkpoint, workers=workers, progress=True, **options
                )
            output.table(cost.table())
            output.data["uncertainty"] = {key: value for key, value in vars(cost).items() if key != "outcomes"}
            for key, table in cost.outcomes.items():
                output.csv(f"{key.replace('_', '-')}.csv", table.copy)


def _objectives(solution: Solution) -> list[float]:
    from ocp.results.many import ManyScenarios

    if isinstance(many := solution.scenarios, ManyScenarios):
        return list(many.form.sign * many.judgement.runs.objective)
    return [item.objective for item in many]


def evaluate(
    target: o.Target,
    policy: Annotated[Path | None, Option(metavar="FILE", help="A saved solution.")] = None,
    control: o.Control = None,
    peak: Annotated[str | None, Option(metavar="NAME", help="Whose peak to report.")] = None,
    runs: o.Runs = None,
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
    out: o.Out = None,
    json: o.Json = False,
) -> None:
    """Judge one policy on many scenarios: J, the peak and the breached constraints."""
    with command(json, out) as output:
        if policy and control:
            raise ModelError("Give the policy in one way: --policy, or --control.")
        problem = targets.load(target, settings, values, decimal, sheet, horizon).problem
        reading = {"ignore": ignore or (), "decimal": decimal, "sheet": sheet}
        names = targets.with_groups(problem.model, problem.model.control_names)
        given = ocp.load(policy) if policy else targets.numbers(control, names, "--control", "control")
        rows = None
        if runs is None or grid or ranges or spread or samples:
            rows = samples_from(problem, grid, ranges, spread, count, seed, samples, **reading)
        if runs is not None:
            if peak or workers or scheduler or checkpoint:
                raise ModelError("--runs takes none of --peak, --workers, --scheduler and --checkpoint.")
            show_futures(output, ocp.ensemble(problem, given, rows, runs=runs, seed=seed))
            return
        with cluster(scheduler) as client:
            table = ocp.evaluate(problem, given, rows, client, checkpoint, peak=peak, workers=workers, progress=True)
        failed, breached = table[table["status"] != "ok"], int((table["worst_breach"] > 0).sum())
        shown = table.drop(columns=["status", "reason"])
        if len(shown) > ROWS_SHOWN:
            shown = quantiles(table[["objective", "peak"]])
        notes = failure_notes(failed)
        output.table(Table.of_frame(f"The policy breaches a constraint in {breached} of {len(table)}", shown, notes))
        output.data, output.failed = {"rows": table.to_dict("records"), "breached": breached}, bool(len(failed))
        output.csv("evaluation.csv", lambda: table)


def mpc(
    target: o.Target,
    every: Annotated[float, Option(help="The time between plans.")],
    lookahead: Lookahead = None,
    true: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="A true value that the planner has wrong.")
    ] = None,
    plant: Annotated[str | None, Option(metavar="TARGET", help="The true problem, if its equations differ.")] = None,
    scenarios: Scenarios = None,
    confidence: o.Confidence = None,
    settings: o.Set = None,
    values: o.Values = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    horizon: o.Horizon = None,
    tol: o.Tol = None,
    hold: o.Hold = None,
    time_limit: o.TimeLimit = 120,
    verbose: o.Verbose = False,
    start_date: o.StartDate = None,
    out: o.Out = None,
    json: o.Json = False,
) -> None:
    """Simulate planning again and again as the true state is observed."""
    with command(json, out) as output:
        problem = targets.load(target, settings, values, decimal, sheet, horizon).problem
        truth = targets.load(plant, None, None, None, None, None).problem if plant else problem
        names = targets.with_groups(truth.model, truth.model.values)
        truth = truth.with_values(**targets.numbers(true, names, "--true", "parameter or state", decimal))
        problem = with_scenarios(problem, scenarios, confidence=confidence)
        options = targets.solver_options(None, tol=tol, hold=hold, time_limit=time_limit, verbose=verbose)
        with live_progress(not verbose):
            solution = ocp.mpc(problem, every, lookahead, plant=truth, **options)
        show(output, solution, "closed-loop", start_date)


def replan(
    target: o.Target,
    today: Annotated[str, Option(metavar="TIME", help="The model's time; or a date, if time 0 has one.")],
    state: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="A state's value today.")] = None,
    states: Annotated[Path | None, Option(metavar="FILE", help="Read those from a file; --state wins.")] = None,
    spent: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="What is spent of a budget.")] = None,
    current: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="A control's value in force.")] = None,
    previous: Annotated[Path | None, Option(metavar="FILE", help="The saved plan so far.")] = None,
    lookahead: Lookahead = None,
    scenarios: Scenarios = None,
    confidence: o.Confidence = None,
    settings: o.Set = None,
    values: o.Values = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    horizon: o.Horizon = None,
    tol: o.Tol = None,
    hold: o.Hold = None,
    time_limit: o.TimeLimit = 120,
    verbose: o.Verbose = False,
    start_date: o.StartDate = None,
    out: o.Out = None,
    json: o.Json = False,
) -> None:
    """Plan from today's state, as estimated or else as the model gives it, given what has been spent."""
    with command(json, out) as output:
        problem = targets.load(target, settings, values, decimal, sheet, horizon).problem
        model = problem.model
        estimate = ocp.read_values(states, problem, decimal=decimal) if states else {}
        estimate |= targets.numbers(state, targets.with_groups(model, model.state_names), "--state", "state", decimal)
        with live_progress(not verbose):
            plan = ocp.replan(
                with_scenarios(problem, scenarios, confidence=confidence),
                parse_number(today) if looks_numeric(today) else today,
                estimate if state or states else None,
                start=start_date,
                spent=targets.numbers(spent, problem.spec.constraints, "--spent", "budget", decimal),
                current=targets.numbers(
                    current, targets.with_groups(model, model.control_names), "--current", "control"
                ),
                previous=ocp.load(previous) if previous else None,
                lookahead=lookahead,
                tol=tol,
                hold=hold,
                time_limit=time_limit,
                verbose=verbose,
            )
        show(output, plan, "plan", start_date)
