"""Solve one problem for many sets of values."""

from __future__ import annotations

import json
import pickle
import time
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from loky import cpu_count
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from ocp.canonical.form import Canonical
from ocp.canonical.lowering import to_canonical
from ocp.ensembles.simulator import MOST_MEMBERS
from ocp.errors import ModelError
from ocp.modeling import checks
from ocp.modeling.estimated import warn_of_misplaced_estimates
from ocp.modeling.problem import Problem
from ocp.modeling.samples import sample_rows
from ocp.solving.solver import Solver
from ocp.studies import workers as working
from ocp.studies.checkpoints import Checkpoint, key
from ocp.studies.futures import refuse_clashes, results_table

_RESULTS = ("objective", "effort", "error_estimate", "R0", "status", "reason")
_ROWS_WORTH_A_PROCESS, _SECONDS_WORTH_A_PROCESS = 8, 3
_FIRST_CHUNK, _CHUNK_GROWTH = 40, 8  # of rows that are simulated together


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
        ``peak``, each decided value and each named outcome, if the problem has those.
    """
    form = to_canonical(problem)
    Solver(problem, **options)  # bad options should stop the scan, not fail every row
    rows = sample_rows(problem.model, samples)
    warn_of_misplaced_estimates(problem.model.spec, problem.spec, rows)
    refuse_clashes(problem, [*problem.spec.decided, *(name for row in rows for name in row)])
    try:
        job = partial(working.solve_rows, pickle.dumps((form.problem, options)))
    except (pickle.PicklingError, AttributeError, TypeError):
        raise ModelError("A scan's guess cannot hold functions: give numbers, or an earlier solution.") from None
    return _table(form, rows, run_rows(form, options, job, rows, executor, checkpoint, workers, progress))


def run_rows(
    form: Canonical,
    options: Mapping[str, Any],
    job: working.Job,
    rows: list[dict[str, Any]],
    executor: Any,
    checkpoint: str | PathLike[str] | None,
    workers: int | None,
    progress: bool,
) -> list[working.Record]:
    """Return the `job`'s record of each row: of a solve or, if the `options` have a ``policy``, of a simulation."""
    executor = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
    if executor is not None and not hasattr(executor, "submit"):
        raise ModelError(f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}.")
    if workers is not None:
        workers = checks.count(workers, "workers")
    store = None if checkpoint is None else Checkpoint(checkpoint, form, options)
    records = [store.finished.get(key(row), {}) if store else {} for row in rows]
    waiting, simulates = [number for number, record in enumerate(records) if not record], "policy" in options
    chunks = _growing_chunks(waiting) if simulates else ([number] for number in waiting)
    tasks = deque[working.Task]((chunk, [rows[number] for number in chunk]) for chunk in chunks)
    console = Console(stderr=True)
    with Progress(
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        console=console,
        transient=True,
        disable=not (progress and console.is_terminal),
    ) as bar:
        verb = "Simulating" if simulates else "Solving"
        counter = bar.add_task(verb, total=len(rows), completed=len(rows) - len(waiting))

        def report(numbers: Sequence[int], found: list[working.Record]) -> None:
            for number, record in zip(numbers, found, strict=True):
                records[number] = record
            if store:
                store.add([rows[number] for number in numbers], found)
            bar.advance(counter, len(numbers))

        if simulates and executor is None and workers is None:
            _run_while_quick(job, tasks, report)
        worth = len(tasks) if simulates else len(tasks) // _ROWS_WORTH_A_PROCESS
        workers = max(min(workers or min(cpu_count(), worth), len(tasks)), 1)
        for (numbers, _), reason in working.run(executor, workers, job, list(tasks), report):
            for number in numbers:
                records[number] = {"status": "failed", "reason": f"The worker failed: {reason}"}
    return records


def _growing_chunks(numbers: list[int]) -> Iterator[list[int]]:
    """Begin with small chunks, so that rows which turn out to be slow still show progress and reach a checkpoint."""
    first, size = 0, _FIRST_CHUNK
    while first < len(numbers):
        yield numbers[first : first + size]
        first, size = first + size, min(_CHUNK_GROWTH * size, MOST_MEMBERS)


def _run_while_quick(job: working.Job, tasks: deque[working.Task], report: working.Report) -> None:
    """Run tasks here until they have taken as long as it takes to start other processes."""
    started = time.perf_counter()
    while tasks and time.perf_counter() - started < _SECONDS_WORTH_A_PROCESS:
        numbers, rows = tasks.popleft()
        report(numbers, job(rows))


def _table(form: Canonical, rows: list[dict[str, Any]], records: list[working.Record]) -> pd.DataFrame:
    model, spec = form.problem.model, form.problem.spec
    results = (*_RESULTS, "peak") if spec.peak.numel() else _RESULTS
    table, columns = results_table(form, rows, records, results)
    for name in spec.decided:
        heading = f"{name}_value" if name in table else name
        table[heading] = [record.get("decided", {}).get(name, np.nan) for record in records]
    for name in spec.outcomes:
        table[name] = [record.get("outcomes", {}).get(name, np.nan) for record in records]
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
