"""The command that fits a model to a file of data."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Annotated

from typer import Option

import ocp
from ocp.cli import options as o
from ocp.cli import targets
from ocp.cli.output import command
from ocp.cli.priors import bounds_or_prior
from ocp.errors import ModelError, warn
from ocp.io.names import Matcher
from ocp.io.numbers import looks_numeric, parse_number
from ocp.io.progress import live_progress


def fit(
    target: o.Target,
    data: Annotated[Path, Option(metavar="FILE", help="A CSV, TSV or xlsx file of data.")],
    observe: Annotated[
        list[str], Option(metavar="NAME[=COLUMN]", help="The state, flow or quantity that a column measures.")
    ],
    estimate: Annotated[
        list[str],
        Option(
            metavar="NAME=LOW:HIGH",
            help="A value to estimate, with its bounds; or with a prior, such as 'lognorm(0.3, scale=0.2)' from SciPy "
            "or 'RandomWalk(0.02, 3, step=0.2)'.",
        ),
    ],
    noise: Annotated[
        list[str] | None,
        Option(help="normal (the default), lognormal, poisson or negative_binomial. Once, or for each --observe."),
    ] = None,
    over: Annotated[
        list[float] | None,
        Option(
            help="Each value is a count over so long before its time; one for each --observe, 0 for a level. By "
            "default, a flow is counted over the periods that the file gives."
        ),
    ] = None,
    column: Annotated[str | None, Option(metavar="HEADING", help="The column, if --observe names none.")] = None,
    time: Annotated[
        list[str] | None, Option(metavar="HEADING", help="The column of times; twice for a year and a week.")
    ] = None,
    where: Annotated[list[str] | None, Option(metavar="HEADING=VALUE", help="Read only such rows.")] = None,
    dayfirst: Annotated[bool | None, Option("--dayfirst/--monthfirst", help="How to read 03/04/2024.")] = None,
    cumulative: Annotated[bool, Option("--cumulative", help="The file has running totals.")] = False,
    start_date: o.StartDate = None,
    starts: o.Starts = None,
    seed: o.Seed = 0,
    samples: Annotated[int, Option(help="Also write so many plausible sets of values into --out.")] = 0,
    infected: o.Infected = None,
    settings: o.Set = None,
    values: o.Values = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    out: o.Out = None,
    json: o.Json = False,
    counts: Annotated[
        list[str] | None, Option(metavar="NAME", help="An observed rate that is not made from a flow.")
    ] = None,
    dated: Annotated[str | None, Option(metavar="start|end", help="The day of its period that a date names.")] = None,
    weeks: Annotated[str | None, Option(metavar="iso|cdc", help="Weeks from Monday, or from Sunday.")] = None,
    end: Annotated[str | None, Option(metavar="DATE", help="The last date to read.")] = None,
    line_list: Annotated[bool, Option("--line-list", help="The file has a row for each case.")] = False,
    forecast: Annotated[
        str | None, Option(metavar="TIME", help="Also forecast the data up to this time or date.")
    ] = None,
    time_limit: Annotated[float | None, Option(help="Seconds for the search, and as many for the samples.")] = None,
) -> None:
    """Estimate values from data. 'ocp solve --values' reads the values.csv that this writes."""
    with command(json, out) as output:
        from ocp.cli.observations import Request, as_options, observations
        from ocp.io.calendar import iso
        from ocp.io.tables import Table
        from ocp.readers.recorded import Reading
        from ocp.readers.shapes import is_date

        def time_or_date(text: str | None) -> float | str | None:
            return parse_number(text) if text and looks_numeric(text) and not is_date(text) else text

        loaded = targets.load(target, settings, values, decimal, None, None, model_will_do=True, infected=infected)
        problem = loaded.problem
        model = problem.model
        if any("=" not in item for item in where or ()):
            raise ModelError("--where needs HEADING=VALUE.")
        rows = {heading.strip(): value for heading, _, value in (item.partition("=") for item in where or ())}
        noises = [kind.replace("-", "_") for kind in noise or ["normal"]]
        noises = noises * len(observe) if len(noises) == 1 else noises
        periods: list[float | None] = [*over] if over else [None] * len(observe)
        for flag, given in (("--noise", noises), ("--over", periods)):
            if len(given) != len(observe):
                hint = ", with 0 for a series that is no count over a period" if flag == "--over" else ""
                raise ModelError(f"Give {flag} for each of the {len(observe)} --observe, in their order{hint}.")
        match, kind = Matcher(model.spec.names), "state, flow or quantity"
        counted, requests = [match(name, kind) for name in counts or ()], []
        for item, own_noise, period in zip(observe, noises, periods, strict=True):
            name, _, heading = item.partition("=")
            name = match(name, kind)
            requests.append(Request(name, heading or column, own_noise, period, name in counted))
        reading = Reading(
            time=time[0] if time and len(time) == 1 else time or None,
            start=start_date,
            end=time_or_date(end),
            decimal=decimal,
            sheet=sheet,
            where=rows,
            dayfirst=dayfirst,
            cumulative=cumulative,
            weeks=weeks,
            line_list=line_list,
            progress=True,
        )
        try:
            with warnings.catch_warnings(record=True) as caught:
                observed, sentences = observations(problem, data, requests, reading, dated)
        except ModelError as error:
            raise ModelError(as_options(str(error))) from None
        for warning in caught:
            warn(as_options(str(warning.message)))
        for sentence in sentences:
            output.text(f"{sentence}\n")
        bounds = targets.pairs(
            estimate, [*targets.with_groups(model, model.values), *model.spec.quantities], "--estimate"
        )
        with live_progress():
            ranges = {name: bounds_or_prior(text) for name, text in bounds.items()}
            result = ocp.fit(problem, observed, ranges, starts=starts, seed=seed, time_limit=time_limit)
            drawn = result.samples(samples, seed) if samples and out else []
            until = time_or_date(forecast)
            future = None if until is None else result.forecast(until)
            table = result.table()
        output.table(table)
        output.data = {
            "values": result.values,
            "intervals": {row[0]: row[2:4] for row in table.rows if row[2] != ""},
            **{key: getattr(result, key) for key in ("noise", "log_likelihood", "aic", "notes")},
        }
        # What --set and --values changed belongs with the estimates, which assume it.
        follows = {name for name, item in model.spec.states.items() if not isinstance(item.initial, float)}
        chosen = {name: x for name, x in model.values.items() if x != loaded.stated[name] and name not in follows}
        chosen |= result.values
        output.csv("values.csv", lambda: {"name": chosen.keys(), "value": chosen.values()})
        output.file("fit.json", result.save)
        output.figure("fit.png", lambda: result.plot(until=until))
        if future is not None:
            if "date" in future:
                future["date"] = future["date"].map(iso)
            columns = {str(heading): future[heading].tolist() for heading in future}
            output.table(Table("Forecast", tuple(columns), list(zip(*columns.values(), strict=True))))
            output.data["forecast"] = columns
            output.csv("forecast.csv", lambda: columns)
        if drawn:
            output.csv("samples.csv", lambda: {name: [row[name] for row in drawn] for name in result.values})
