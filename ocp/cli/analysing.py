"""The command that analyses a model: R0, its thresholds and sensitivity, and the equilibria."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import ocp
from ocp.cli import options as o
from ocp.cli import targets
from ocp.cli.output import Output, command
from ocp.cli.sampling import ranges_from, span
from ocp.errors import ModelError
from ocp.io.names import Matcher

if TYPE_CHECKING:
    from ocp.modeling.model import Model
    from ocp.modeling.problem import Problem


def _global_sensitivity(output: Output, problem: Problem | Model, **options: Any) -> dict[str, dict[str, float]]:
    from ocp.studies.global_sensitivity import ranked_table, sensitivity_table

    table, notes = sensitivity_table(problem, **options)
    output.table(ranked_table(table, notes))
    output.data["warnings"] += [note for note in notes if note not in output.data["warnings"]]
    output.csv("global-sensitivity.csv", table.reset_index)
    output.figure("global-sensitivity.png", lambda: ocp.plot_tornado(table))
    return {str(key): table[key].to_dict() for key in table}


def analyze(
    target: o.Target,
    control: o.Control = None,
    infected: o.Infected = None,
    at: Annotated[
        float | None, Option(metavar="TIME", help="Hold equations that vary in time as they are then.")
    ] = None,
    phase: Annotated[
        tuple[str, str] | None, Option(metavar="X Y", help="Draw a phase portrait of two states into --out.")
    ] = None,
    bifurcation: Annotated[
        str | None, Option(metavar="NAME=LOW:HIGH:COUNT", help="Draw the equilibria over a parameter into --out.")
    ] = None,
    settings: o.Set = None,
    values: o.Values = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    horizon: o.Horizon = None,
    out: o.Out = None,
    json: o.Json = False,
    threshold: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Find where R0 is 1; by default in a rate of transmission and in each control."),
    ] = None,
    plot_r0: Annotated[
        list[str] | None, Option("--plot-r0", metavar="NAME=LOW:HIGH", help="Draw R0 over one or two into --out.")
    ] = None,
    ranges: o.Ranges = None,
    spread: o.Spread = None,
    of: Annotated[str, Option(help="What the ranges are ranked for: R0, objective, or a name for its peak.")] = "R0",
    sobol: Annotated[bool, Option("--sobol", help="Rank by Sobol indices, not by partial rank correlations.")] = False,
    count: o.Count = 1000,
    seed: o.Seed = 0,
) -> None:
    """Compute R0 with its formula, thresholds and sensitivity, and the equilibria with their stability."""
    with command(json, out) as output:
        from ocp.analysis.summary import Summary
        from ocp.analysis.typesetting import numeric_equations, threshold_equations

        if (phase or bifurcation or plot_r0) and out is None:
            raise ModelError("--phase, --bifurcation and --plot-r0 draw figures, so they need --out DIR.")
        if (sobol or of != "R0") and not (ranges or spread):
            raise ModelError("--of and --sobol are for a global sensitivity, which needs --range or --spread.")
        problem = targets.load(
            target, settings, values, decimal, sheet, horizon, model_will_do=True, infected=infected
        ).problem
        model = problem.model if at is None else problem.model.frozen(at)
        controls = targets.numbers(control, targets.with_groups(model, model.control_names), "--control", "control")
        variable = targets.with_groups(model, [*model.parameter_names, *model.control_names])
        varied = threshold and [Matcher(variable)(name, "parameter or control") for name in threshold]
        drawn = targets.pairs(plot_r0, variable, "--plot-r0", "parameter or control")
        spans = ranges_from(model, ranges, spread, [*model.values, *model.control_names])
        summary = Summary.of(model, controls, varied)
        if (
            summary.generation is None
            and at is None
            and targets.is_sbml(target)
            and "time-varying" in summary.refused["R0"]
        ):
            output.text(
                "The equations vary in time, so they are held as they are at t = 0. --at chooses another time.\n"
            )
            summary = Summary.of(model := model.frozen(), controls, varied)
        if summary.generation is None and summary.equilibria is None:
            raise ModelError(summary.refused["R0"])
        for table in summary.tables():
            output.table(table)
        output.data = summary.as_data()
        ranked = {}
        if spans := {name: ends for name, ends in spans.items() if ends[0] != ends[1]}:  # a spread leaves 0 as it is
            options = {"of": of, "method": "sobol" if sobol else "prcc", "count": count, "seed": seed}
            ranked = _global_sensitivity(
                output, model if of == "R0" else problem, ranges=spans, policy=controls, **options
            )
        output.data["global_sensitivity"] = ranked or None
        typeset = threshold_equations(model.spec, summary), numeric_equations(model.spec, summary, ranked)
        output.latex("analysis.tex", lambda: "".join(part.latex() for part in typeset))
        if drawn:
            ends: dict[str, Any] = {name: span("--plot-r0", text, False) for name, text in drawn.items()}
            output.figure("r0.png", lambda: ocp.plot_r0(model, controls=controls, **ends))
        if indices := summary.indices:
            output.csv("r0-sensitivity.csv", lambda: {"parameter": indices.keys(), "index": indices.values()})
            output.figure("r0-sensitivity.png", lambda: ocp.plot_r0_sensitivity(indices))
        if summary.generation:
            output.figure("effective-r.png", lambda: ocp.plot_effective_r(ocp.simulate(problem, controls)))
        if phase:
            output.figure("phase.png", lambda: ocp.plot_phase(problem, *phase, controls=controls))
        if bifurcation:
            ((name, text),) = targets.pairs([bifurcation], model.parameter_names, "--bifurcation", "parameter").items()
            output.figure(
                "bifurcation.png",
                lambda: ocp.plot_bifurcation(model, name, span("--bifurcation", text, True), controls=controls),
            )
