"""Solve the rows of a scan, here or on an executor, with one solver built in each process."""

from __future__ import annotations

import base64
import copy
import itertools
import math
import pickle
import threading
import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from functools import lru_cache
from queue import SimpleQueue
from typing import Any

import numpy as np

from ocp import tuning
from ocp.analysis.reproduction import linearise
from ocp.canonical.lowering import lowered, to_canonical, with_values
from ocp.errors import Error, ModelError, ModelWarning
from ocp.modeling.problem import Problem
from ocp.numerics.batch import column
from ocp.results.simulation import policy_of, with_decisions_of
from ocp.simulation.feasibility import Feasibility
from ocp.simulation.trajectory import integrate, largest
from ocp.solving.solver import Solver

Record = dict[str, Any]
Task = tuple[int, Mapping[str, Any]]
Report = Callable[[int, Record], None]

CONTROL_POINTS = 101  # times at which a row's controls are kept
BREACH_ROOM = 2  # times a policy's tolerance: a smaller breach is the solver's own error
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
        with suppress(ModelError):
            record |= {"R0": self._r0.with_values(values).r0} if self._r0 else {}
        try:
            solution = copy.copy(self._solver).run(values)
        except Error as error:
            return record | {"status": "failed", "reason": str(error)}
        controls = solution.control_series.curve(np.linspace(solution.t[0], solution.t[-1], CONTROL_POINTS))
        record |= {name: getattr(solution, name) for name in ("objective", "effort", "error_estimate")}
        if solution.peak is not None:
            record["peak"] = solution.peak
        if solution.decided:
            record["decided"] = {name: solution.values[name] for name in solution.decided}
        return record | {
            "status": "ok",
            "reason": " ".join(solution.notes),
            "end": float(solution.t[-1]),
            "controls": base64.b64encode(controls.astype("<f4").tobytes()).decode(),
        }


class _Simulator:
    """Runs one policy under each row's values."""

    def __init__(self, problem: Problem, options: Mapping[str, Any]) -> None:
        self._policy = options["policy"]
        self._form = with_decisions_of(to_canonical(problem), self._policy)
        shown = problem.model.spec.by_group(problem.model.spec.quantities).get(options["peak"], [])
        self._peak = lowered(self._form, column([problem.model[name] for name in shown])) if shown else None

    def solve(self, values: Mapping[str, Any]) -> Record:
        try:
            form = with_values(self._form, values)
            run = integrate(form, policy_of(form, self._policy), tuning.CHECKING_RTOL)
        except Error as error:
            return {"status": "failed", "reason": str(error)}
        breaches = Feasibility(form, run).beyond(BREACH_ROOM * max(self._policy.stats["tol"], tuning.DEFAULT_TOL))
        return {
            "objective": float(form.sign * run.objective),
            "effort": float(run.effort),
            "peak": math.nan
            if self._peak is None
            else largest(form, "shown peak", self._peak, run.states, run.controls),
            "breached": ", ".join(dict.fromkeys(item.row.name for item in breaches)),
            "worst_breach": breaches[0].amount if breaches else 0.0,
            "status": "ok",
            "reason": "",
        }


@lru_cache(maxsize=2)
def _worker_for(job: bytes) -> _Worker | _Simulator:
    problem, options = pickle.loads(job)
    return (_Simulator if "policy" in options else _Worker)(problem, options)


def solve_row(job: bytes, values: Mapping[str, Any]) -> Record:
    """Solve one row. `job` is the pickled problem and options."""
    with _lock:
        return _worker_for(job).solve(values)


def run_on(
    executor: Any, job: bytes, tasks: Iterable[Task], report: Report, in_flight: int = _IN_FLIGHT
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
                    running[future := executor.submit(solve_row, job, task[1])] = task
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


def run_in_pool(workers: int, job: bytes, tasks: Iterable[Task], report: Report) -> list[tuple[Task, str]]:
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


def run(executor: Any, workers: int, job: bytes, tasks: list[Task], report: Report) -> list[tuple[Task, str]]:
    """Run all tasks, and retry here any that an executor loses. Return those that bring down a worker on their own."""
    if executor is None and workers == 1:
        for index, values in tasks:
            report(index, solve_row(job, values))
        return []
    lost = run_in_pool(workers, job, tasks, report) if executor is None else run_on(executor, job, tasks, report)
    hopeless = []
    while lost:
        suspects, rest = [task for task, _ in lost[:1]], [task for task, _ in lost[1:]]
        hopeless += run_in_pool(1, job, suspects, report)
        lost = run_in_pool(workers, job, rest, report) if rest else []
    return hopeless
