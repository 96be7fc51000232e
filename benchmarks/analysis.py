"""R0 of a large model, and its global sensitivity, against values that do not come from ocp."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.stats import spearmanr

import ocp
from benchmarks.groups import regions
from benchmarks.studies import ACCURACY, Plan, Row, median
from problems import zika_host_vector

REGIONS, SAMPLES = 200, 1000
RANKED = ("a_H", "a_V", "b", "psi_S", "psi_A", "q", "beta_V", "gamma", "mu_V")


def _regions() -> tuple[float, float]:
    """Return the seconds and the error. The rows of the mixing add up to 1, so R0 is that of one region."""
    problem, started = regions(REGIONS), time.perf_counter()
    r0 = ocp.r0(problem)
    return time.perf_counter() - started, abs(r0 / 2.5 - 1)


def _correlations() -> tuple[float, float]:
    """Return the seconds, and the error against the paper's equation 21 and the inverse of the rank correlations."""
    model = zika_host_vector.model()
    ranges = {name: (0.5 * model.values[name], 1.5 * model.values[name]) for name in RANKED}
    started = time.perf_counter()
    found = ocp.global_sensitivity(model, ranges, count=SAMPLES)["prcc"].to_numpy()
    seconds, p = time.perf_counter() - started, pd.DataFrame(ocp.latin_hypercube(ranges, SAMPLES))
    sexual = (p.psi_S * p.q + p.psi_A * (1 - p.q)) / p.gamma
    bites = p.a_V * p.b**2 * p.a_H * p.beta_V / (p.gamma * p.mu_V * (p.beta_V + p.mu_V))
    inverse = np.linalg.inv(spearmanr(np.column_stack([p, sexual + np.sqrt(sexual**2 + 4 * bites)])).statistic)
    return seconds, float(np.abs(found + inverse[-1, :-1] / np.sqrt(inverse[-1, -1] * np.diag(inverse)[:-1])).max())


TASKS: dict[str, Callable[[], tuple[float, float]]] = {
    f"R0 of {REGIONS} regions": _regions,
    f"PRCC of the host-vector R0, {SAMPLES:,} samples": _correlations,
}


def study(plan: Plan) -> list[Row]:
    """Time each task."""
    rows = []
    for name, task in TASKS.items():
        plan.tell(f"analysis: {name}")
        runs = [dict(zip(("seconds", "error"), task(), strict=True)) for _ in range(min(plan.repeats, 5))]
        row: Row = {**median(runs), "problem": name}
        rows.append(row if row["error"] <= ACCURACY else row | {"failure": f"the error is {row['error']:.1e}"})
    return rows
