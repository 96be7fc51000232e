"""Run the benchmarks: ``python -m benchmarks --help``."""

from __future__ import annotations

import argparse
import json
import os
import sys
from pathlib import Path

from benchmarks import analysis, checks, fits, futures, ordinary, planning, plots, reading, reporting, studies
from benchmarks.cases import CASES
from benchmarks.processes import PEERS
from benchmarks.studies import METHODS, Plan
from ocp.io.storage import write_atomically

STUDIES = {
    "methods": studies.methods,
    "precision": studies.precision,
    "peers": studies.peers,
    "scaling": studies.scaling,
    "scan": studies.scans,
    "epidemics": ordinary.study,
    "checks": checks.study,
    "groups": studies.grouped,
    "analysis": analysis.study,
    "reading": reading.study,
    "fits": fits.speed,
    "coverage": fits.coverage,
    "forecasts": fits.forecasts,
    "ensembles": futures.study,
    "scenarios": planning.scenarios,
    "replanning": planning.replanning,
    "replay": planning.replay,
}


def main(arguments: list[str] | None = None) -> int:
    """Run the chosen studies; return 1 if ocp failed anywhere. A peer's failure is shown but is not ours."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Compare ocp's methods and its peers.")
    for name, choices in (("studies", STUDIES), ("problems", CASES), ("methods", METHODS), ("peers", PEERS)):
        parser.add_argument(
            f"--{name}",
            nargs="*" if name == "peers" else "+",
            choices=list(choices),
            metavar="NAME",
            help=f"any of: {', '.join(choices)}",
        )
    parser.add_argument("--quick", action="store_true", help="one run of each method, for correctness only")
    parser.add_argument("--repeats", type=int, default=9, help="interleaved runs behind each median")
    parser.add_argument(
        "--out", type=Path, default=Path("out/benchmarks"), help="the folder for the JSON and the plots"
    )
    options = parser.parse_args(arguments)
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    os.environ["MPLBACKEND"] = "Agg"
    plan = Plan(
        options.problems or list(CASES),
        options.methods or METHODS,
        list(PEERS) if options.peers is None else options.peers,
        1 if options.quick else options.repeats,
        options.quick,
        lambda text: print(f"... {text}", file=sys.stderr, flush=True),
    )
    selective = options.problems or options.methods
    chosen = options.studies or (["methods"] if options.quick else list(STUDIES)[: 3 if selective else None])
    results = {}
    for study in chosen:
        results[study] = STUDIES[study](plan)
        write_atomically(
            options.out / "results.json", json.dumps({"machine": reporting.machine(), **results}, indent=1).encode()
        )
    print(
        *reporting.tables(results),
        ", ".join(f"{key}: {value}" for key, value in reporting.machine().items()),
        sep="\n\n",
    )
    plots.precision(results, options.out / "work-precision.png")
    plots.profile(results.get("epidemics", []), options.out / "performance-profile.png")
    return int(any("failure" in row and not row.get("peer") for rows in results.values() for row in rows))


if __name__ == "__main__":
    sys.exit(main())
