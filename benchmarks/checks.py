"""How often the cross-check confirms a right answer, and how often it fails one that has been spoilt by 1%."""

from __future__ import annotations

import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator

import casadi as ca
import numpy as np

import ocp
from benchmarks import epidemics
from benchmarks.studies import Plan, Row

SPOILT_BY = 0.01
LEAST_PASSED, LEAST_CAUGHT = 0.85, 0.95
KINDS = ("lockdown", "two lockdowns", "campaign", "levels", "switches", "hold", "ramp", "scenarios", "yearly round")
EACH = 3  # problems of each kind


def policy_problem(kind: str, seed: int) -> ocp.Problem:
    """Return an SEIR outbreak, drawn from a seed, with a policy of one of the `KINDS` to choose."""
    random, yearly = np.random.default_rng([KINDS.index(kind), seed]), kind == "yearly round"
    model = ocp.Model(kind)
    S, E, I, R = model.compartments(S=0.998, E=0.001, I=0.001, R=0)
    beta, t = model.parameter("beta", random.uniform(0.4, 0.55)), model.t
    season = 1 + 0.2 * yearly * ca.cos(2 * np.pi * t / 365)
    infection = model.infection(S, E, beta * season * S * (I + 1e-4 * yearly), name="infection")
    model.flow(E, I, E / random.uniform(2, 5))
    model.flow(I, R, 0.2 * I)
    model.flow(R, S, yearly * R / 250)
    problem = ocp.Problem(model, 365 if yearly else 168)
    problem.minimize(infection)
    if "lockdown" in kind:
        for name in ("first", "second")[: 1 + (kind != "lockdown")]:
            start = model.parameter(name, 168)
            problem.multiply("infection", 1 - 0.6 * (t >= start) * (t < start + 21))
            problem.decide(start, 0, 140)
        problem.minimize(peak=I)
        return problem
    if kind in ("campaign", "yearly round"):
        if yearly:
            problem.periodic()
        days = [(1.0, 364.0)] if yearly else [(10.0, 80.0), (40.0, 160.0)]
        return problem.with_interventions(ocp.Campaign("round", S, R, days, coverage=(0, 0.3), cost=0.2, stock=0.4))
    weight = random.uniform(0.004, 0.01)
    problem = problem.with_interventions(
        ocp.Reduction("u", "infection", 0.7, weight, cost="linear" if kind == "switches" else "quadratic")
    )
    if kind == "scenarios":
        return problem.with_scenarios(ocp.grid(beta=model.values["beta"] * np.array([0.8, 1, 1.2])), risk="worst")
    limits: dict[str, dict] = {
        "levels": {"levels": [0, 0.5, 1], "hold": 14 if seed % 3 else 7, "min_duration": 28 if seed % 3 else 7},
        "switches": {"levels": [0, 1], "max_switches": 2},
        "hold": {"hold": 14},
        "ramp": {"max_rate": 0.08, "initial": 0},
    }
    problem.restrict("u", **limits[kind])
    problem.path_constraint(I, upper=random.uniform(0.05, 0.07))
    return problem


def _changes(problem: ocp.Problem, solution: ocp.Solution) -> Iterator[Callable[[float], ocp.Solution]]:
    """Yield ways to spoil a solution by an amount from 0 to 1: shift a decided value, weaken a level, or scale."""
    values = {name: solution.values[name] for name in solution.decided}

    def controls(change: Callable[[str, float], float]) -> ocp.Solution:
        policy = {name: (lambda t, name=name: change(name, t)) for name in solution.control_names}
        return ocp.simulate(problem.with_values(**values), policy)

    for name, bounds in problem.spec.decided.items():
        for bound in bounds:
            yield lambda amount, name=name, bound=bound: ocp.simulate(  # type: ignore[misc]
                problem.with_values(**values | {name: values[name] + amount * (bound - values[name])})
            )
    if any(item.levels for item in problem.spec.restrictions.values()):
        end = solution.t[-1]
        yield lambda amount: controls(lambda name, t: solution.sample(name, t) * (t > 14 * np.ceil(amount * end / 14)))
    elif solution.control_names:
        yield lambda amount: controls(lambda name, t: (1 - amount) * solution.sample(name, t))


def spoilt(problem: ocp.Problem, solution: ocp.Solution) -> ocp.Solution | None:
    """Return the least change of a solution that alters J by about 1% or more; ``None`` if none does."""
    for change in _changes(problem, solution):
        for amount in 2.0 ** np.arange(-8, 1):
            if abs((found := change(amount)).objective / solution.objective - 1) > SPOILT_BY:
                return found
    return None


def study(plan: Plan) -> list[Row]:
    """Check the answers to the forty epidemics and to some policy problems, and then those answers spoilt."""
    groups = {
        "epidemics": [item.problem() for item in epidemics.known()],
        "policies": [policy_problem(kind, seed) for kind in KINDS for seed in range(EACH)],
    }
    counts: dict[str, Counter[str]] = {name: Counter() for name in groups}
    for name, problems in groups.items():
        for number, problem in enumerate(problems):
            plan.tell(f"checks: {name} {number}")
            with warnings.catch_warnings(action="ignore", category=ocp.AccuracyWarning):
                solution, started = ocp.solve(problem), time.perf_counter()
            counts[name][ocp.crosscheck(problem, solution).verdict] += 1
            counts[name]["late"] += time.perf_counter() - started > 3 + 3 * solution.stats["seconds"]
            if worse := spoilt(problem, solution):
                check = ocp.crosscheck(problem, worse)
                counts[name].update(spoilt=1, caught=int(not check.ok and check.other is not None))
                counts[name].update(missed=int(check.verdict == "passed"))
    total = counts["all"] = sum(counts.values(), Counter())
    keys = ("passed", "partial", "failed", "late", "spoilt", "caught", "missed")
    rows: list[Row] = [{"problems": name} | {key: own[key] for key in keys} for name, own in counts.items()]
    if total["failed"] or total["passed"] < LEAST_PASSED * (total["passed"] + total["partial"]):
        rows[-1]["failure"] = "a right answer failed, or too few passed"
    elif total["missed"] or total["caught"] < LEAST_CAUGHT * total["spoilt"]:
        rows[-1]["failure"] = "a spoilt answer passed, or too few failed"
    return rows
