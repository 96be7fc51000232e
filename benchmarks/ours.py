"""What is timed of ocp: from stating a problem to its verified answer."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

import ocp
from benchmarks import epidemics, futures, groups
from benchmarks.cases import CASES
from ocp.indirect.sweep import NotSweepableError


def _measured(solution: ocp.Solution) -> dict[str, Any]:
    return {
        "objective": solution.objective,
        "error_estimate": solution.error_estimate,
        "warned": solution.stats["tol"] > 1e-6,
        **{name: solution.stats[name] for name in ("iterations", "intervals", "build_seconds")},
    }


@cache
def _load_libraries() -> None:
    """Load IPOPT and the rest on a toy problem: imports are not timed, for ocp or for any peer."""
    warnings.simplefilter("ignore", ocp.AccuracyWarning)  # the rows record it
    for method in ("shooting", "sweep"):
        ocp.solve(CASES["stock"].build(), method, ipopt={"max_iter": 200} if method == "shooting" else None)


def _changed(problem: ocp.Problem, seed: int) -> dict[str, float]:
    """Move every parameter by 5%, up or down."""
    random, values = np.random.default_rng(seed), problem.model.values
    return {name: values[name] * (1 + 0.05 * random.choice([-1, 1])) for name in problem.model.parameter_names}


@cache
def _solver_in_use(name: str) -> ocp.Solver:
    problem = CASES[name].build()
    solver = ocp.Solver(problem, "shooting")
    for seed in range(1000, 1010):
        solver.solve(**_changed(problem, seed))
    return solver


def _zika_samples(count: int) -> tuple[ocp.Problem, Any]:
    problem = CASES["zika"].build()
    values = problem.model.values
    ranges = {name: (0.7 * values[name], 1.3 * values[name]) for name in problem.model.parameter_names}
    return problem, ocp.latin_hypercube(ranges, count)


def _scan(count: int, workers: int) -> Callable[[], dict[str, Any]]:
    problem, samples = _zika_samples(count)
    run = ocp.scan  # imported before the clock starts
    return lambda: {"failures": int((run(problem, samples, workers=workers)["status"] != "ok").sum())}


def _ensemble(count: int) -> Callable[[], dict[str, Any]]:
    samples = futures.seihr_samples(count)
    ocp.ensemble(futures.seihr())  # imports are not timed

    def run() -> dict[str, Any]:
        objectives = ocp.ensemble(futures.seihr(), None, samples).to_dataframe()["objective"]
        return {"objectives": objectives[: futures.JUDGED].tolist()}

    return run


def _grouped(name: str) -> dict[str, Any]:
    build, options, _ = groups.STUDIES[name]
    return _measured(ocp.solve(build(), **options))


def prepare(request: dict[str, Any]) -> Callable[[], dict[str, Any]]:
    """Return the function to time. Nothing built before the call helps it, except in a re-solve."""
    tool = request["tool"]
    if tool == "scan":
        return _scan(request["samples"], request["workers"])
    if tool == "ensemble":
        return _ensemble(request["members"])
    _load_libraries()
    if "epidemic" in request:
        return lambda: _measured(
            ocp.solve(epidemics.known()[request["epidemic"]].problem(), time_limit=request["limit"])
        )
    if "scenarios" in request:
        zika, samples = _zika_samples(request["scenarios"])
        return lambda: _measured(ocp.solve(zika.with_scenarios(samples)))
    if "checked" in request:
        stated = groups.STUDIES[request["checked"]][0]()
        solution = ocp.solve(stated)
        return lambda: {"verdict": ocp.crosscheck(stated, solution).verdict}
    if "groups" in request:
        return lambda: _grouped(request["groups"])
    build = (lambda: groups.regions(request["regions"])) if "regions" in request else CASES[request["problem"]].build
    if tool.endswith("re-solve"):
        problem = build()
        changed = _changed(problem, request["seed"])
        reference = ocp.solve(problem.with_values(**changed), "sweep", tol=1e-9).objective
        solver = ocp.Solver(problem, "shooting") if tool == "first re-solve" else _solver_in_use(request["problem"])
        solver.solve()
        return lambda: _measured(solver.solve(**changed)) | {"reference": reference}

    if tool == "IPOPT alone":  # any option of IPOPT's turns Newton steps off
        return lambda: _measured(ocp.solve(build(), "shooting", ipopt={"print_level": 0}))

    def run() -> dict[str, Any]:
        try:
            return _measured(ocp.solve(build(), tool, **request["setup"]))
        except NotSweepableError as error:
            return {"refusal": error.feature}

    return run
