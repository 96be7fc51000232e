"""The arguments that several commands share."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Target = Annotated[
    str,
    Argument(help="A name from 'ocp list', a Python file that defines 'problem', or an SBML file.", show_default=False),
]
Set = Annotated[list[str] | None, Option("--set", metavar="NAME=VALUE", help="Change a parameter or an initial value.")]
Values = Annotated[Path | None, Option(metavar="FILE", help="Read values from a CSV, TSV or xlsx file; --set wins.")]
Decimal = Annotated[str | None, Option(metavar="MARK", help="The decimal mark, '.' or ',', for numbers such as 1,000.")]
Sheet = Annotated[str | None, Option(metavar="NAME", help="The sheet to read, if a workbook has several.")]
Horizon = Annotated[str | None, Option(metavar="TIME", help="Replace the final time, by a number or a date.")]
Control = Annotated[list[str] | None, Option("--control", metavar="NAME=VALUE", help="Hold a control at a value.")]
Method = Annotated[str, Option(help="auto, shooting, collocation or sweep.")]
Tol = Annotated[float | None, Option(help="The objective's relative error.", show_default="1e-6")]
Starts = Annotated[int | None, Option(help="How many starts to search from.")]
Verbose = Annotated[bool, Option("--verbose", help="Print each step of the solve as it ends.")]
Ipopt = Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="Pass an option to IPOPT.")]
Intervals = Annotated[int | None, Option(help="Fix a uniform mesh.")]
Hold = Annotated[float | None, Option(help="Let controls change only at multiples of this time.")]
TimeLimit = Annotated[float, Option(help="Seconds after which a solve gives up.")]
Out = Annotated[Path | None, Option(metavar="DIR", help="Write files into this folder.")]
Json = Annotated[bool, Option("--json", help="Print only JSON.")]
StartDate = Annotated[str | None, Option(metavar="DATE", help="The date of time 0, if the model has none.")]
Grid = Annotated[list[str] | None, Option(metavar="NAME=A,B,C", help="An axis of a grid: a list, or LOW:HIGH:COUNT.")]
Ranges = Annotated[list[str] | None, Option("--range", metavar="NAME=LOW:HIGH", help="A range of a Latin hypercube.")]
Spread = Annotated[
    str | None, Option(metavar="SHARE", help="Give every parameter a range of plus or minus this share.")
]
Weights = Annotated[str | None, Option(metavar="A,B,C", help="Each scenario's probability.")]
Risk = Annotated[str, Option(help="mean, worst, or a level such as 0.9 for CVaR.")]
Confidence = Annotated[float | None, Option(help="The share of the scenarios in which the constraints must hold.")]
Runs = Annotated[int | None, Option(help="Simulate the flows as random events, so many times for each sample.")]
Count = Annotated[int, Option("--count", "-n", help="The size of the Latin hypercube.")]
Seed = Annotated[int, Option(help="The seed of the random numbers.")]
Samples = Annotated[Path | None, Option(metavar="FILE", help="Read the samples from a CSV, TSV or xlsx file.")]
Ignore = Annotated[list[str] | None, Option(metavar="HEADING", help="A column of that file to pass over.")]
Workers = Annotated[int | None, Option(help="Local processes; one for each core by default.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Work on this Dask cluster.")]
Checkpoint = Annotated[Path | None, Option(metavar="FILE", help="Record finished rows here, and resume from it.")]
Infected = Annotated[list[str] | None, Option(metavar="A,B", help="The infected states, if they cannot be inferred.")]
