"""The measurements. Each study returns rows of plain data; a row that went wrong has a ``failure``."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from typing import Any

from benchmarks import groups
from benchmarks.cases import CASES, PAPERS
from benchmarks.exporting import export
from benchmarks.processes import PEERS, SOLVERS, Worker, once

Row = dict[str, Any]

METHODS = ("shooting", "collocation", "sweep")
RACED = ("zika", "sir-immigration", "avian-influenza", "zika-host-vector")
ACCURACY = 1e-6
_PATIENCE_SECONDS = 20


@dataclass(frozen=True)
class Plan:
    """What to measure. `tell` shows progress."""

    problems: Sequence[str]
    methods: Sequence[str]
    peers: Sequence[str]
    repeats: int
    quick: bool
    tell: Callable[[str], None]


def _workers(stack: ExitStack, tools: Sequence[str]) -> dict[str, Worker]:
    workers = {tool: Worker(tool) for tool in tools}
    for worker in workers.values():
        stack.callback(worker.close)
    return workers


def _judged(problem: str, answer: Row, tolerance: float) -> Row:
    """Add the true error, and turn a wrong answer into a failure."""
    if "objective" not in answer:
        return answer
    error = abs(answer["objective"] / answer.get("reference", CASES[problem].best) - 1)
    tolerance = max(tolerance, answer.get("error_estimate", 0) * answer.get("warned", False) * 2)
    return (
        answer
        | {"error": error}
        | ({} if error <= tolerance else {"failure": f"the error {error:.1e} is above {tolerance:g}"})
    )


def median(runs: list[Row]) -> Row:
    """Return the run of median time, or else the first that failed."""
    timed = sorted((run for run in runs if "seconds" in run), key=lambda run: run["seconds"])
    return next((run for run in runs if "failure" in run), None) or timed[(len(timed) - 1) // 2]


def methods(plan: Plan) -> list[Row]:
    """Run each method on each problem with default options."""
    rows = []
    with ExitStack() as stack:
        workers = _workers(stack, plan.methods)
        for problem in plan.problems:
            plan.tell(f"methods: {problem}")
            runs: dict[str, list[Row]] = {method: [] for method in plan.methods}
            for _ in range(plan.repeats):
                for method, done in runs.items():
                    if not done or done[0].get("seconds", math.inf) < 1:  # a long run needs no median
                        done.append(
                            _judged(problem, workers[method].ask(problem=problem, setup={}), CASES[problem].tolerance)
                        )
            found = {method: median(done) for method, done in runs.items()}
            objectives = [row["objective"] for row in found.values() if "objective" in row]
            for method, row in found.items():
                gaps = [abs(row["objective"] / other - 1) for other in objectives] if "objective" in row else []
                fresh = {} if plan.quick or "objective" not in row else once(method, problem=problem, setup={})
                rows.append(
                    row
                    | {
                        "problem": problem,
                        "tool": method,
                        "gap": max(gaps) if len(gaps) > 1 else None,
                        "peak_mb": fresh.get("peak_mb"),
                    }
                )
    return rows


def precision(plan: Plan) -> list[Row]:
    """Trace error against time over the tolerance, on the papers."""
    rows = []
    with ExitStack() as stack:
        workers = _workers(stack, plan.methods)
        for problem in (name for name in plan.problems if name in RACED):
            plan.tell(f"work and precision: {problem}")
            for tol in (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8):
                for method, worker in workers.items():
                    runs = [_judged(problem, worker.ask(problem=problem, setup={"tol": tol}), tol) for _ in range(3)]
                    rows.append(median(runs) | {"problem": problem, "tool": method, "tol": tol})
    return rows


def _best_setup(
    worker: Worker, problem: str, statement: Row, families: list[list[Row]]
) -> tuple[Row | None, list[Row]]:
    """Take the smallest accurate mesh of each family, and of those the fastest. Also return that family's trials."""
    best: tuple[float, Row | None, list[Row]] = math.inf, None, []
    for family in families:
        trials = []
        for setup in family:
            trials.append(trial := _judged(problem, worker.ask(statement=statement, setup=setup), ACCURACY))
            if "failure" not in trial:
                again = [worker.ask(statement=statement, setup=setup) for _ in range(3 * (trial["seconds"] < 1))]
                seconds = min(run.get("seconds", math.inf) for run in (trial, *again))
                best = min(best, (seconds, setup, trials), key=lambda option: option[0])
                break
            if trial.get("seconds", 0) > _PATIENCE_SECONDS or (
                len(trials) > 8 and not any("error" in item for item in trials)
            ):
                break
        if best[1] is None:
            best = math.inf, None, best[2] + trials
    return best[1], best[2]


def peers(plan: Plan) -> list[Row]:
    """Race ocp against each peer at equal accuracy, in interleaved runs."""
    ours = [method for method in plan.methods if method != "collocation"]
    ours += ["IPOPT alone", "re-solve", "first re-solve"]
    rows: list[Row] = []
    with ExitStack() as stack:
        solvers = [peer for peer in plan.peers if peer in SOLVERS]
        workers = _workers(stack, [*ours, *solvers])
        about = {peer: workers[peer].ask(package=PEERS[peer][0]) for peer in solvers}
        for problem in (name for name in plan.problems if name in RACED):
            statement = asdict(export(PAPERS[problem].build()))
            requests: dict[str, Row] = {tool: {"problem": problem, "setup": {}} for tool in ours}
            extras: dict[str, Row] = {}
            for peer, facts in about.items():
                if "failure" in facts:
                    rows.append({"problem": problem, "tool": peer, "absent": facts["failure"]})
                    continue
                plan.tell(f"peers: finding the best set-up of {peer} for {problem}")
                setup, trials = _best_setup(workers[peer], problem, statement, facts["setups"])
                points = [(trial["seconds"], trial["error"]) for trial in trials if "error" in trial]
                extras[peer] = {"peer": True, "version": facts["version"], "setup": setup, "trials": points}
                if setup is not None:
                    requests[peer] = {"statement": statement, "setup": setup}
                else:
                    reason = (
                        f"its least error was {min(error for _, error in points):.1e}"
                        if points
                        else trials[-1]["failure"]
                    )
                    rows.append({"problem": problem, "tool": peer, "failure": reason} | extras[peer])
            plan.tell(f"peers: timing {problem}")
            runs: dict[str, list[Row]] = {tool: [] for tool in requests}
            for seed in range(plan.repeats):
                for tool, request in requests.items():
                    if seed < 3 or runs[tool][0].get("seconds", math.inf) < 1:  # long runs vary less
                        runs[tool].append(_judged(problem, workers[tool].ask(**request, seed=seed), ACCURACY))
            rows += [
                median(done) | {"problem": problem, "tool": tool} | extras.get(tool, {}) for tool, done in runs.items()
            ]
    return rows


def speed_against(rows: list[Row], tool: str, reference: str) -> list[float]:
    """Return how many times as fast as `reference` a tool is, on each problem that both solved."""
    seconds = {
        (row["tool"], row["problem"]): row["seconds"] for row in rows if "seconds" in row and "failure" not in row
    }
    return [
        seconds[reference, name] / seconds[tool, name]
        for name in RACED
        if {(tool, name), (reference, name)} <= seconds.keys()
    ]


def scaling(plan: Plan) -> list[Row]:
    """Measure growth with the mesh and with the model, each size in a fresh process."""
    requests: list[Row] = [{"problem": "zika", "setup": {"intervals": count}} for count in (200, 2000)]
    requests += [{"regions": count, "setup": {}} for count in (2, 5, 10)]
    rows = []
    for request in requests:
        size = (
            f"{request['regions']} regions"
            if "regions" in request
            else f"zika, {request['setup']['intervals']} intervals"
        )
        plan.tell(f"scaling: {size}")
        rows.append(median([once("shooting", **request) for _ in range(min(plan.repeats, 3))]) | {"size": size})
    return rows


def scans(plan: Plan) -> list[Row]:
    """Scan zika at plus or minus 30% on all parameters, on one core and on two."""
    runs: dict[tuple[int, int], list[Row]] = {(100, 1): [], (1000, 1): [], (1000, 2): []}
    for _ in range(min(plan.repeats, 3)):
        for (samples, workers), done in runs.items():
            plan.tell(f"scan: {samples} samples on {workers} cores")
            row = once("scan", samples=samples, workers=workers) | {"samples": samples, "workers": workers}
            done.append(row | ({"failure": f"{row['failures']} rows failed"} if row.get("failures") else {}))
    return [median(done) for done in runs.values()]


def grouped(plan: Plan) -> list[Row]:
    """Solve the models with age groups or regions, each in a fresh process, and cross-check the first."""
    rows = []
    for name, (_, _, best) in groups.STUDIES.items():
        plan.tell(f"groups: {name}")
        row: Row = once("auto", groups=name) | {"size": name}
        if best and "objective" in row and (error := abs(row["objective"] / best - 1)) > 2 * ACCURACY:
            row["failure"] = f"the error {error:.1e} is above {2 * ACCURACY:g}"
        rows.append(row)
    check = once("auto", checked=(first := next(iter(groups.STUDIES)))) | {"size": f"cross-check of {first}"}
    return [*rows, check | ({} if check.get("verdict") == "passed" else {"failure": f"it is {check.get('verdict')}"})]


def geometric_mean(values: list[float]) -> float | None:
    """Return the geometric mean, if there is a value for each raced problem."""
    return statistics.geometric_mean(values) if len(values) == len(RACED) else None
