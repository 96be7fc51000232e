"""Solve one problem for many sets of values."""

from __future__ import annotations

import json
import pickle
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from loky import cpu_count
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from ocp.canonical.form import Canonical
from ocp.canonical.lowering import to_canonical
from ocp.errors import ModelError
from ocp.modeling import checks
from ocp.modeling.problem import Problem
from ocp.modeling.samples import sample_rows
from ocp.solving.solver import Solver
from ocp.studies import workers as working
from ocp.studies.checkpoints import Checkpoint, key

_RESULTS = ("objective", "effort", "error_estimate", "R0", "status", "reason")
_ROWS_WORTH_A_PROCESS = 8


def scan(
    problem: Problem,
    samples: Iterable[Mapping[str, float]] | pd.DataFrame | str | PathLike[str],
    executor: Any = None,
    checkpoint: str | PathLike[str] | None = None,
    *,
    workers: int | None = None,
    progress: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Solve a problem for each set of parameter and initial values.

    Parameters
    ----------
    problem : Problem
        Its own values fill in whatever a sample leaves out.
    samples : list of dict, DataFrame or path
        See `grid`, `latin_hypercube` and `read_samples`.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to solve; by default on the local cores. Rows that it loses are solved locally.
    checkpoint : path, optional
        A file that records each row as it finishes. Rows found in it are not solved again.
    workers : int, optional
        The number of local processes; 1 solves in this one.
    progress : bool
        Show a progress bar if standard error is a terminal.
    **options
        For `solve`.

    Returns
    -------
    pandas.DataFrame
        A row for each sample, in order: its values, ``objective``, ``effort``, ``error_estimate``, the baseline's
        ``R0`` where defined, ``status`` ("ok" or "failed") and the ``reason`` for a failure. Then the
        ``peak`` and each decided value, if the problem has those.
    """
    form = to_canonical(problem)
    Solver(problem, **options)  # bad options should stop the scan, not fail every row
    rows = sample_rows(problem.model, samples)
    records = run_rows(form, options, rows, executor, checkpoint, workers, progress)
    return _table(form, rows, records)


def run_rows(
    form: Canonical,
    options: Mapping[str, Any],
    rows: list[dict[str, Any]],
    executor: Any,
    checkpoint: str | PathLike[str] | None,
    workers: int | None,
    progress: bool,
) -> list[working.Record]:
    """Return each row's record: that of its solve or, if the `options` have a ``policy``, of its simulation."""
    executor = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
    if executor is not None and not hasattr(executor, "submit"):
        raise ModelError(f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}.")
    if workers is not None:
        workers = checks.count(workers, "workers")
    try:
        job = pickle.dumps((form.problem, options))
    except (pickle.PicklingError, AttributeError, TypeError):
        raise ModelError("A scan's guess cannot hold functions: give numbers, or an earlier solution.") from None

    store = None if checkpoint is None else Checkpoint(checkpoint, form, options)
    records = [store.finished.get(key(row), {}) if store else {} for row in rows]
    tasks: list[working.Task] = [(index, row) for index, row in enumerate(rows) if not records[index]]
    workers = min(workers or max(min(cpu_count(), len(tasks) // _ROWS_WORTH_A_PROCESS), 1), max(len(tasks), 1))
    console = Console(stderr=True)
    with Progress(
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        console=console,
        transient=True,
        disable=not (progress and console.is_terminal),
    ) as bar:
        counter = bar.add_task("Solving", total=len(rows), completed=len(rows) - len(tasks))

        def report(index: int, record: working.Record) -> None:
            records[index] = record
            if store:
                store.add(rows[index], record)
            bar.advance(counter)

        for (index, _), reason in working.run(executor, workers, job, tasks, report):
            records[index] = {"status": "failed", "reason": f"The worker failed: {reason}"}
    return records


def results_table(
    form: Canonical, rows: list[dict[str, Any]], records: list[working.Record], results: Sequence[str]
) -> tuple[pd.DataFrame, list[str]]:
    """Return the rows' values beside their `results`, and the headings of those values."""
    own, names = form.problem.model.values, dict.fromkeys(name for row in rows for name in row)
    columns = {
        f"{name}_value" if name in results else name: [row.get(name, own.get(name, np.nan)) for row in rows]
        for name in names
    }
    found = {name: [record.get(name, np.nan) for record in records] for name in results}
    return pd.DataFrame(columns | found), list(columns)


def _table(form: Canonical, rows: list[dict[str, Any]], records: list[working.Record]) -> pd.DataFrame:
    model, spec = form.problem.model, form.problem.spec
    results = (*_RESULTS, "peak") if spec.peak.numel() else _RESULTS
    table, columns = results_table(form, rows, records, results)
    for name in spec.decided:
        heading = f"{name}_value" if name in table else name
        table[heading] = [record.get("decided", {}).get(name, np.nan) for record in records]
    # One string, since pandas copies attrs at every operation and writes them to Parquet as JSON.
    details: dict[str, Any] = {
        "sampled": list(columns),
        "controls": form.controls.names,
        "descriptions": model.spec.described(),
    }
    details["start"] = form.start
    curves = [
        [record.get("objective"), record.get("end"), record["controls"]] for record in records if "controls" in record
    ]
    table.attrs["ocp"] = json.dumps(details | {"curves": curves})
    return table
