"""The commands that work on one solution: list, solve, simulate, check and derive."""

from __future__ import annotations

import inspect
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import ocp
from ocp.cli import options as o
from ocp.cli import targets
from ocp.cli.output import Output, command
from ocp.io.progress import live_progress
from ocp.io.tables import Table

if TYPE_CHECKING:
    from ocp.results.solution import Solution


def list_problems(json: o.Json = False) -> None:
    """List the problems in the catalogue."""
    with command(json) as output:
        rows = [
            (name, (inspect.getdoc(entry.load()) or "").partition("\n")[0])
            for name, entry in targets.catalogue().items()
        ]
        output.table(Table("Problems", ("name", "description"), rows))
        output.data = [{"name": name, "description": text} for name, text in rows]


def show(output: Output, solution: Solution, stem: str, start_date: str | None = None) -> None:
    """Print a solution, with its schedule if it is made of steps, and write its files."""
    from ocp.results.schedule import is_stepped

    baseline = solution.baseline
    output.table(solution.table())
    switches = {name: solution.switching_times(name) for name in solution.control_names}
    stepped = solution.method != "simulation" and is_stepped(solution)
    if solution.method != "simulation" and switches and not stepped:
        rows = [
            (
                name,
                solution.descriptions.get(name, {}).get("label", ""),
                solution[name].min(),
                solution[name].max(),
                ", ".join(f"{time:.4g}" for time in times[:8]) + ", ..." * (len(times) > 8),
            )
            for name, times in switches.items()
        ]
        output.table(Table("Controls", ("name", "label", "least", "most", "switches at"), rows))
    output.data = {
        "name": solution.name,
        "method": solution.method,
        "optimiser": solution.optimiser,
        "objective": solution.objective,
        "baseline_objective": baseline and baseline.objective,
        "effort": solution.effort,
        "error_estimate": solution.error_estimate,
        "final_time": solution.t[-1],
        "final_state": {name: solution[name][-1] for name in solution.state_names},
        "switching_times": switches,
        "multipliers": solution.multipliers,
        "violations": solution.violations,
        "values": solution.values,
        "decided": {name: solution.values[name] for name in solution.decided},
        "peak": solution.peak,
        "relaxed_objective": solution.relaxed and solution.relaxed.objective,
        "outcomes": solution.outcomes,
        "baseline_outcomes": baseline and baseline.outcomes,
        "confidence": solution.confidence,
        "notes": solution.notes,
        "cautions": solution.extras.cautions(),
        "optima": solution.record.optima,
        "record": [vars(step) for step in solution.record.steps],
        **solution.stats,
    }
    if stepped or start_date or (solution.start_date and solution.method != "simulation"):
        schedule = solution.schedule(start_date)
        schedule = schedule.astype({"start": str, "end": str}) if start_date or solution.start_date else schedule
        output.table(Table.of_frame("Schedule", schedule))
        output.data["schedule"] = schedule.to_dict("records")
        output.csv("schedule.csv", lambda: schedule)
    output.csv(f"{stem}.csv", solution.columns)
    output.figure(f"{stem}.png", solution.plot)
    output.file(f"{stem}.json", solution.save)


def solve(
    target: o.Target,
    settings: o.Set = None,
    values: o.Values = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    horizon: o.Horizon = None,
    method: o.Method = "auto",
    tol: o.Tol = None,
    intervals: o.Intervals = None,
    hold: o.Hold = None,
    time_limit: o.TimeLimit = 120,
    starts: o.Starts = None,
    verbose: o.Verbose = False,
    ipopt: o.Ipopt = None,
    record: Annotated[bool, Option("--record", help="Print every start, attempt and mesh.")] = False,
    start_date: o.StartDate = None,
    out: o.Out = None,
    json: o.Json = False,
) -> None:
    """Find the optimal policy."""
    with command(json, out) as output:
        problem = targets.load(target, settings, values, decimal, sheet, horizon).problem
        options = targets.solver_options(
            ipopt, method=method, tol=tol, hold=hold, time_limit=time_limit, starts=starts, verbose=verbose
        )
        with live_progress(not verbose):
            solution = ocp.solve(problem, intervals=intervals, **options)
        show(output, solution, "solution", start_date)
        if record:
            output.table(solution.record.table())


def simulate(
    target: o.Target,
    control: o.Control = None,
    infected: o.Infected = None,
    settings: o.Set = None,
    values: o.Values = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    horizon: o.Horizon = None,
    out: o.Out = None,
    json: o.Json = False,
) -> None:
    """Run the model at its baseline, or at constant controls."""
    with command(json, out) as output:
        problem = targets.load(
            target, settings, values, decimal, sheet, horizon, model_will_do=True, infected=infected
        ).problem
        names = targets.with_groups(problem.model, problem.model.control_names)
        solution = ocp.simulate(problem, targets.numbers(control, names, "--control", "control"))
        show(output, solution, "simulation")
        rows = [(name, solution[name][0], solution[name].max(), solution[name][-1]) for name in solution.state_names]
        output.table(Table("States", ("name", "initial", "largest", "final"), rows))


def check(
    target: o.Target,
    settings: o.Set = None,
    values: o.Values = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    horizon: o.Horizon = None,
    method: o.Method = "auto",
    tol: o.Tol = None,
    intervals: o.Intervals = None,
    hold: o.Hold = None,
    time_limit: o.TimeLimit = 120,
    starts: o.Starts = None,
    verbose: o.Verbose = False,
    ipopt: o.Ipopt = None,
    out: o.Out = None,
    json: o.Json = False,
) -> None:
    """Cross-check the optimum against Pontryagin's principle, and audit any hand-derived formulas."""
    with command(json, out) as output:
        loaded = targets.load(target, settings, values, decimal, sheet, horizon)
        problem = loaded.problem
        formulas: dict[str, dict[str, Any]] = {}
        if loaded.formulas:
            with targets.users_code(target):
                formulas["formulas"] = dict(loaded.formulas(problem))
                if "corrected" in inspect.signature(loaded.formulas).parameters:
                    formulas["printed formulas"] = dict(loaded.formulas(problem, corrected=False))
        audits = {
            name: ocp.audit(problem, given.get("adjoints"), given.get("laws")) for name, given in formulas.items()
        }
        options = targets.solver_options(
            ipopt, method=method, tol=tol, hold=hold, time_limit=time_limit, starts=starts, verbose=verbose
        )
        with live_progress(not verbose):
            solution = ocp.solve(problem, intervals=intervals, **options)
            result = ocp.crosscheck(problem, solution, laws=None if hold else formulas.get("formulas", {}).get("laws"))
        output.table(result.table())
        for name, audit in audits.items():
            table = audit.table()
            title = f"Audit of the {'corrected ' * (name == 'formulas' and len(audits) > 1)}{name}"
            if audit.wrong:
                output.table(Table(title, table.header, table.rows, table.notes))
            else:
                output.text(f"{title}: {f'all {len(table.rows)} are right' if table.rows else 'there are none'}.\n")
        output.failed = not result.ok or bool(audits and audits["formulas"].wrong)
        gaps = ("objective_gap", "control_gap", "state_gap", "costate_gap", "law_gap")
        output.data = {
            "ok": not output.failed,
            "objective": solution.objective,
            **{name: getattr(result, name) for name in ("verdict", "second_method", *gaps, "skipped", "notes")},
        }
        output.data["findings"] = {name: vars(item) | {"passed": item.passed} for name, item in result.findings.items()}
        output.data["audits"] = {
            name: {"wrong": audit.wrong, "verdicts": list(map(vars, audit.verdicts))} for name, audit in audits.items()
        }
        output.figure("crosscheck.png", result.plot)


def derive(
    target: o.Target,
    latex: Annotated[bool, Option("--latex", help="Print LaTeX instead of plain text.")] = False,
    settings: o.Set = None,
    values: o.Values = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    out: o.Out = None,
    json: o.Json = False,
) -> None:
    """Derive the Hamiltonian, the costate equations and the control laws."""
    with command(json, out) as output:
        conditions = ocp.pontryagin(targets.load(target, settings, values, decimal, sheet, None).problem)
        output.data = {"text": str(conditions), "latex": conditions.latex()}
        output.text(output.data["latex" if latex else "text"])
        output.latex("conditions.tex", lambda: output.data["latex"])
