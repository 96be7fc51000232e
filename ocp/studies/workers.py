"""Solve or simulate rows of values, here or on an executor, with one solver or simulator built in each process."""

from __future__ import annotations

import base64
import copy
import itertools
import pickle
import threading
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import lru_cache
from queue import SimpleQueue
from typing import Any

import numpy as np

from ocp.analysis.reproduction import linearise
from ocp.errors import Error, ModelError, ModelWarning
from ocp.modeling.problem import Problem
from ocp.solving.solver import Solver
from ocp.studies.futures import Futures, Record

Rows = Sequence[Mapping[str, Any]]
Job = Callable[[Rows], list[Record]]  # it can be pickled
Task = tuple[Sequence[int], Rows]  # some rows, after their numbers
Report = Callable[[Sequence[int], list[Record]], None]

CONTROL_POINTS = 101  # times at which a row's controls are kept
_IN_FLIGHT = 512  # the most tasks handed to an executor at once
_FEEDER_PATIENCE = 2.0  # seconds; after an interrupt, it can be stuck on a pipe that nobody reads
_SINGLE_THREADED = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_lock = threading.Lock()  # a solver's buffers serve one solve at a time


class _Worker:
    """Starts every row from the answer for the problem's own values, so that the order of rows cannot matter."""

    def __init__(self, problem: Problem, options: Mapping[str, Any]) -> None:
        with warnings.catch_warnings(action="ignore", category=ModelWarning):  # the scan itself has issued them
            self._solver, self._r0 = Solver(problem, **options), None
        with suppress(Error):
            self._solver.run({})
        with suppress(ModelError):
            self._r0 = linearise(problem)

    def solve(self, values: Mapping[str, Any]) -> Record:
        record: Record = {}
        caveats: list[str] = []
        with suppress(ModelError):
            if self._r0:
                found = self._r0.with_values(values)
                record["R0"], caveats = found.r0, found.warnings
        try:
            solution = copy.copy(self._solver).run(values)
        except Error as error:
            return record | {"status": "failed", "reason": str(error)}
        controls = solution.control_series.curve(np.linspace(solution.t[0], solution.t[-1], CONTROL_POINTS))
        record |= {name: getattr(solution, name) for name in ("objective", "effort", "error_estimate")}
        if solution.peak is not None:
            record["peak"] = solution.peak
        if solution.outcome_labels:
            record["outcomes"] = dict(solution.outcomes)
        if solution.decided:
            record["decided"] = {name: solution.values[name] for name in solution.decided}
        return record | {
            "status": "ok",
            "reason": " ".join([*solution.notes, *caveats]),
            "end": float(solution.t[-1]),
            "controls": base64.b64encode(controls.astype("<f4").tobytes()).decode(),
        }


@lru_cache(maxsize=2)
def _worker_for(job: bytes) -> _Worker:
    return _Worker(*pickle.loads(job))


def solve_row(job: bytes, values: Mapping[str, Any]) -> Record:
    """Solve one row. `job` is the pickled problem and options."""
    with _lock:
        return _worker_for(job).solve(values)


def solve_rows(job: bytes, rows: Rows) -> list[Record]:
    """Solve some rows, one after another."""
    return [solve_row(job, values) for values in rows]


@lru_cache(maxsize=2)
def _futures_for(job: bytes) -> Futures:
    return Futures(*pickle.loads(job))


def simulate_rows(job: bytes, rows: Rows) -> list[Record]:
    """Simulate some rows side by side. `job` is the pickled arguments of `Futures`."""
    with _lock:
        return _futures_for(job).records(rows)


def run_on(
    executor: Any, job: Job, tasks: Iterable[Task], report: Report, in_flight: int = _IN_FLIGHT
) -> list[tuple[Task, str]]:
    """Run tasks on a `concurrent.futures` executor; return those that it lost, each with the reason."""
    waiting, lost = iter(tasks), []
    running: dict[Future, Task] = {}
    # `concurrent.futures.wait` is not woken by a future that an executor cancels as it shuts down. A callback is.
    finished: SimpleQueue[Future] = SimpleQueue()
    try:
        while True:
            for task in itertools.islice(waiting, in_flight - len(running)):
                try:
                    running[future := executor.submit(job, task[1])] = task
                    future.add_done_callback(finished.put)
                except Exception as error:  # it is broken or closed, whichever library it comes from
                    lost += [(item, repr(error)) for item in (task, *waiting)]
                    break
            if not running:
                return lost
            task = running.pop(future := finished.get())
            if future.cancelled() or future.exception() is not None:
                lost.append((task, "cancelled" if future.cancelled() else repr(future.exception())))
            else:
                report(task[0], future.result())
    finally:
        for future in running:
            future.cancel()


def run_in_pool(workers: int, job: Job, tasks: Iterable[Task], report: Report) -> list[tuple[Task, str]]:
    """Run tasks on local processes. Loky's, since they need no ``if __name__ == "__main__"`` in the user's script."""
    from loky import ProcessPoolExecutor

    pool = ProcessPoolExecutor(workers, timeout=10, env=_SINGLE_THREADED)
    try:
        return run_on(pool, job, tasks, report, 3 * workers)
    finally:
        shut_down(pool)


def shut_down(pool: Any) -> None:
    """Stop a loky pool, and wait for the thread that feeds its queue.

    Loky leaves that daemon thread to free the queue's semaphores. If Python exits meanwhile, a leak is reported.
    """
    queue = getattr(pool, "_call_queue", None)
    pool.shutdown(kill_workers=True)
    if feeder := getattr(queue, "_thread", None):
        feeder.join(_FEEDER_PATIENCE)


def run(executor: Any, workers: int, job: Job, tasks: list[Task], report: Report) -> list[tuple[Task, str]]:
    """Run all tasks, and retry here any that an executor loses. Return those that bring down a worker on their own."""
    if executor is None and workers == 1:
        for numbers, rows in tasks:
            report(numbers, job(rows))
        return []
    lost = run_in_pool(workers, job, tasks, report) if executor is None else run_on(executor, job, tasks, report)
    hopeless = []
    while lost:
        suspects, rest = [task for task, _ in lost[:1]], [task for task, _ in lost[1:]]
        hopeless += run_in_pool(1, job, suspects, report)
        lost = run_in_pool(workers, job, rest, report) if rest else []
    return hopeless
