"""Judge a policy on scenarios, and say what not knowing the true one costs."""

from __future__ import annotations

import pickle
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ocp.canonical.lowering import to_canonical
from ocp.errors import ModelError
from ocp.io.tables import Table, Tabular
from ocp.modeling import policies, slips
from ocp.modeling.estimated import warn_of_misplaced_estimates
from ocp.modeling.problem import Problem, as_problem, as_solved, samples_as_solved, without_scenarios
from ocp.modeling.rules import Rule
from ocp.modeling.samples import sample_rows
from ocp.modeling.spec import Expression, Scenarios
from ocp.results.policies import AnyPolicy, Followed
from ocp.results.simulation import simulate
from ocp.results.solution import Solution
from ocp.solving.solver import optimum
from ocp.studies.futures import RESULTS, name_peak, refuse_clashes, results_table
from ocp.studies.scans import run_rows, scan
from ocp.studies.workers import simulate_rows

_TOL = 1e-7  # of the simulations: well within the breach that a policy is allowed


def evaluate(
    problem: Problem,
    policy: AnyPolicy,
    samples: Any,
    executor: Any = None,
    checkpoint: str | PathLike[str] | None = None,
    *,
    peak: Expression | str | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Simulate one policy under each set of values, such as scenarios that it was not made for.

    Parameters
    ----------
    problem : Problem
        Any scenarios of its own are set aside.
    policy : Solution, Rule, dict or None
        As the controls of `simulate`.
    samples, executor, checkpoint, workers, progress
        As for `scan`.
    peak : expression or str, optional
        Whose largest value to report. By default the objective's own `peak`, or else the sum of the infected states.

    Returns
    -------
    pandas.DataFrame
        A row for each sample: its values, ``objective``, ``effort``, ``peak``, the names of the ``breached``
        constraints, the amount of the ``worst_breach``, ``status`` and ``reason``.
    """
    rows = samples_as_solved(as_problem(problem), policy, samples)
    problem = without_scenarios(as_solved(problem, policy))
    slips.warn_of_states_without_equation(problem.model.spec)
    if not isinstance(policy, Solution):
        policies.require_possible_pulses(problem.model.spec, problem.spec)
    # A checkpoint knows a policy by its solution.
    solution = simulate(problem, policy) if checkpoint is not None and not isinstance(policy, Solution) else policy
    name = name_peak(problem, peak)
    form = to_canonical(problem)
    names = list(dict.fromkeys(key for row in rows for key in row))
    warn_of_misplaced_estimates(problem.model.spec, problem.spec, rows)
    refuse_clashes(problem, names)
    followed = [Followed.of(form, policy)]
    job = partial(simulate_rows, pickle.dumps((problem, followed, names, name, _TOL)))
    known = {"policy": solution, "peak": name} | ({"rule": repr(policy)} if isinstance(policy, Rule) else {})
    records = run_rows(form, known, job, rows, executor, checkpoint, workers, progress)
    return results_table(form, rows, records, (*RESULTS, *problem.spec.outcomes), followed)[0]


@dataclass(frozen=True, eq=False, repr=False)
class UncertaintyCost(Tabular):
    """The result of `cost_of_uncertainty`; it prints as a table.

    Attributes
    ----------
    robust, mean_plan, perfect_information : float
        The risk measure of J under the one policy for all scenarios, under the plan for the mean values, and with each
        scenario's own optimum. NaN if some row has no result.
    gain_over_mean_plan, value_of_information : float
        How much better the first is than the second, and the third than the first.
    outcomes : dict of pandas.DataFrame
        The rows behind each of the three, from `evaluate` and `scan`.
    """

    robust: float
    mean_plan: float
    perfect_information: float
    gain_over_mean_plan: float
    value_of_information: float
    outcomes: dict[str, pd.DataFrame]
    risk: str

    def table(self) -> Table:
        """Return the summary that is printed."""
        labels = {
            "robust": "one policy for all scenarios",
            "mean_plan": "the plan for the mean values",
            "perfect_information": "each scenario's own optimum",
        }
        rows = []
        for key, label in labels.items():
            table = self.outcomes[key]
            breaches = int((table["breached"].fillna("") != "").sum()) if "breached" in table else 0
            rows.append(
                (label, getattr(self, key), f"{breaches} of {len(table)}", int((table["status"] != "ok").sum()))
            )
        notes = [
            f"Planning for all scenarios gains {self.gain_over_mean_plan:.6g} in J over planning for the mean values.",
            f"Knowing the true scenario would gain {self.value_of_information:.6g} more.",
        ]
        if any(row[2][0] != "0" for row in rows):
            notes.append("A policy that breaches a constraint may look better than it is.")
        return Table("What uncertainty costs", ("policy", f"J, {self.risk}", "breaches in", "failed"), rows, notes)


def cost_of_uncertainty(
    problem: Problem,
    solution: Solution | None = None,
    samples: Any = None,
    executor: Any = None,
    checkpoint: str | PathLike[str] | None = None,
    *,
    workers: int | None = None,
    progress: bool = False,
    **options: Any,
) -> UncertaintyCost:
    """Compare the one policy for all scenarios with the plan for their mean values, and with perfect information.

    Parameters
    ----------
    problem : Problem
        From `Problem.with_scenarios`.
    solution : Solution, optional
        Its optimum, if that is at hand.
    samples : list of dict, DataFrame or path, optional
        Other scenarios to judge on, all equally likely. By default the problem's own.
    executor, workers, progress, **options
        As for `scan`.
    checkpoint : path, optional
        The stem of three files, one for each comparison.
    """
    if (own := as_problem(problem).spec.scenarios) is None:
        raise ModelError("The problem has no scenarios: make it with problem.with_scenarios(samples).")
    single, sign = without_scenarios(problem), problem.spec.sign
    judged: Scenarios = own
    if samples is not None:
        judged = policies.scenarios(single.model.spec, sample_rows(single.model, samples), None, own.level)
    values = single.model.values
    mean = {
        name: float(np.dot(own.weights, [row.get(name, values[name]) for row in own.samples])) for name in own.names
    }
    plans = {
        "robust": solution or optimum(problem, **options),
        "mean_plan": optimum(single.with_values(**mean), **options),
    }

    def place(key: str) -> dict[str, Any]:
        path = None if checkpoint is None else Path(f"{checkpoint}.{key}")
        return {"executor": executor, "checkpoint": path, "workers": workers, "progress": progress}

    outcomes = {key: evaluate(single, plan, judged.samples, **place(key)) for key, plan in plans.items()}
    outcomes["perfect_information"] = scan(single, judged.samples, **place("perfect_information"), **options)
    robust, planned, informed = (
        judged.measure(costs) if np.isfinite(costs := sign * table["objective"].to_numpy()).all() else np.nan
        for table in outcomes.values()
    )
    return UncertaintyCost(
        sign * robust, sign * planned, sign * informed, planned - robust, robust - informed, outcomes, judged.risk
    )
