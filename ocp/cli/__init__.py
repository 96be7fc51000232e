"""The ``ocp`` command. Each command imports what it needs when it runs, which keeps start-up quick."""

from __future__ import annotations

import os
from typing import Annotated

import typer

from ocp import __version__
from ocp.cli import analysing, fitting, planning, rules, solving, studying

app = typer.Typer(
    help="Optimal control of epidemic models.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command("list")(solving.list_problems)
for _command in (
    solving.solve,
    solving.simulate,
    solving.check,
    solving.derive,
    analysing.analyze,
    studying.reproduce,
    studying.strategies,
    studying.scan,
    studying.report,
    fitting.fit,
    planning.robust,
    rules.rule,
    planning.evaluate,
    planning.mpc,
    planning.replan,
):
    app.command()(_command)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"epi-ocp {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    pass


def main() -> None:
    """Run the command line."""
    os.environ["MPLBACKEND"] = "Agg"  # figures only go to files
    app()
