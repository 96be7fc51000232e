"""Show the measurements as tables."""

from __future__ import annotations

import math
import os
import platform
import statistics
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from benchmarks.studies import Row, geometric_mean, speed_against
from ocp.io.tables import Table


def machine() -> dict[str, Any]:
    """Describe the hardware and the versions."""
    info = Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    facts = {
        "processor": names[0] if names else platform.processor(),
        "cores": os.cpu_count(),
        "system": platform.system(),
        "python": platform.python_version(),
    }
    return facts | {name: version(name) for name in ("epi-ocp", "casadi", "numpy")}


def _cell(row: Row, key: str, form: str) -> str:
    return "" if row.get(key) is None else format(row[key], form)


def _outcome(row: Row) -> str:
    return (
        "FAIL" if "failure" in row else "refused" if "refusal" in row else "not installed" if "absent" in row else "ok"
    )


def _reasons(rows: list[Row]) -> list[str]:
    labels = [", ".join(str(row[key]) for key in ("problem", "tool", "size", "samples") if key in row) for row in rows]
    return [
        f"{label}: {row[key]}"
        for label, row in zip(labels, rows, strict=True)
        for key in ("failure", "refusal")
        if key in row
    ]


def _methods(rows: list[Row]) -> Table:
    columns = {
        "objective": ".10g",
        "error": ".0e",
        "gap": ".0e",
        "iterations": "d",
        "build_seconds": ".3f",
        "solve_seconds": ".3f",
        "peak_mb": ".0f",
    }
    timed = [
        row | {"solve_seconds": row["seconds"] - row["build_seconds"]} if "build_seconds" in row else row
        for row in rows
    ]
    cells = [
        (row["problem"], row["tool"], *(_cell(row, key, form) for key, form in columns.items()), _outcome(row))
        for row in timed
    ]
    return Table(
        "Methods",
        ("problem", "method", "J", "error", "gap", "iterations", "build s", "solve s", "peak MB", "result"),
        cells,
        _reasons(rows),
    )


def _peers(rows: list[Row]) -> Table:
    tools, problems = (list(dict.fromkeys(row[key] for row in rows)) for key in ("tool", "problem"))
    found = {(row["tool"], row["problem"]): row for row in rows}

    def milliseconds(row: Row) -> str:
        return f"{1e3 * row['seconds']:.0f}" if _outcome(row) == "ok" else _outcome(row)

    def speed(tool: str) -> tuple[str, str]:
        ratios = speed_against(rows, tool, "yapss")
        mean = geometric_mean(ratios)
        return f"{mean:.2f}" if mean else "", f"{min(ratios):.2f}" if mean else ""

    cells = [(tool, *(milliseconds(found[tool, problem]) for problem in problems), *speed(tool)) for tool in tools]
    setups = [f"{row['tool']} {row['version']} on {row['problem']}: {row['setup']}" for row in rows if row.get("setup")]
    return Table(
        "Milliseconds to a relative error of 1e-6",
        ("tool", *problems, "speed against YAPSS", "at least"),
        cells,
        [*_reasons(rows), *setups],
    )


def _sizes(title: str, rows: list[Row], keys: tuple[str, ...]) -> Table:
    grown = [row | {"grown": row["peak_mb"] - row["idle_mb"]} if row.get("peak_mb") else row for row in rows]
    cells = [
        (
            *(row.get(key) for key in keys),
            _cell(row, "seconds", ".2f"),
            _cell(row, "peak_mb", ".0f"),
            _cell(row, "grown", ".0f"),
            _outcome(row),
        )
        for row in grown
    ]
    return Table(title, (*keys, "seconds", "peak MB", "MB above idle", "result"), cells, _reasons(rows))


def _epidemics(rows: list[Row]) -> Table:
    cells = []
    for tool in dict.fromkeys(row["tool"] for row in rows):
        own = [row for row in rows if row["tool"] == tool]
        seconds = [row["seconds"] for row in own if "failure" not in row] or [math.nan]
        solved, warned = sum("failure" not in row for row in own), sum(row.get("warned", False) for row in own)
        cells.append(
            (tool, f"{solved} of {len(own)}", warned, f"{statistics.median(seconds):.2f}", f"{max(seconds):.2f}")
        )
    header = ("tool", "at the best known J", "warned", "median s", "most s")
    return Table("Ordinary epidemics", header, cells, _reasons([row for row in rows if not row.get("peer")]))


def _plain(title: str, columns: dict[str, str], rows: list[Row]) -> Table:
    cells = [(*(_cell(row, key, form) for key, form in columns.items()), _outcome(row)) for row in rows]
    return Table(title, (*columns, "result"), cells, _reasons(rows))


def tables(results: dict[str, list[Row]]) -> list[Table]:
    """Return a table for each study that was run."""
    makers: dict[str, Callable[[list[Row]], Table]] = {
        "methods": _methods,
        "precision": lambda rows: Table(f"Work and precision: {len(rows)} points", (), (), _reasons(rows)),
        "peers": _peers,
        "epidemics": _epidemics,
        "scaling": lambda rows: _sizes("Growth with size", rows, ("size", "intervals", "iterations")),
        "groups": lambda rows: _sizes("Age groups and regions", rows, ("size", "objective", "error_estimate")),
        "scan": lambda rows: _sizes("Scans of zika", rows, ("samples", "workers", "failures")),
        "analysis": partial(_plain, "R0 and its sensitivity", {"problem": "", "seconds": ".2f", "error": ".0e"}),
        "reading": partial(_plain, "Reading case files", {"rows": ",", "megabytes": ".0f", "seconds": ".2f"}),
        "fits": partial(_plain, "Fits", {"problem": "", "tool": "", "log_likelihood": ".4f", "seconds": ".3f"}),
        "coverage": partial(_plain, "Coverage of 95% intervals", {"problem": "", "parameter": "", "covered": ".1%"}),
        "forecasts": partial(
            _plain, "New data within a two-week 95% forecast", {"problem": "", "covered": ".1%", "error": ".1%"}
        ),
        "checks": partial(
            _plain,
            "Cross-checks of right answers, and of answers spoilt by 1%",
            dict.fromkeys(("problems", "passed", "partial", "failed", "late", "spoilt", "caught", "missed"), ""),
        ),
        "ensembles": partial(
            _plain,
            "Runs of SEIHR over a year",
            {"tool": "", "members": ",", "seconds": ".2f", "error": ".0e", "setup": ""},
        ),
        "scenarios": lambda rows: _sizes("One policy for scenarios of zika", rows, ("size", "error_estimate")),
        "replanning": partial(_plain, "A step of replanning", {"tool": "", "seconds": ".4f", "setup": ""}),
        "replay": partial(_plain, "Replay from SBML", {"problem": "", "tool": "", "error": ".0e"}),
    }
    return [makers[name](rows) for name, rows in results.items() if rows]
