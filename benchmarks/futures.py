"""Many runs of one SEIHR model over a year, beside libroadrunner."""

from __future__ import annotations

import tempfile
from contextlib import closing
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import ocp
from benchmarks.processes import Worker
from benchmarks.studies import ACCURACY, Plan, Row, median

MEMBERS = (1_000, 10_000, 100_000)
RACED = 10_000
JUDGED = 50  # the first members, whose J is compared with SciPy's


def seihr() -> ocp.Problem:
    """Return a year of an epidemic in a million people; J is the days spent in hospital."""
    model = ocp.Model("seihr")
    S, E, I, H, R, days = model.compartments(S=1e6 - 200, E=100, I=100, H=0, R=0, bed_days=0)
    beta, gamma = model.parameters(beta=0.4, gamma=0.2)
    model.infection(S, E, beta * S * I / 1e6)
    model.flow(E, I, E / 4)
    model.flow(I, H, 0.03 * gamma * I)
    model.flow(I, R, 0.97 * gamma * I)
    model.flow(H, R, H / 10)
    model.flow(None, days, H)
    problem = ocp.Problem(model, 365)
    problem.minimize(terminal=days)
    return problem


def seihr_samples(count: int) -> pd.DataFrame:
    """Return lognormal values for `seihr`. The first rows are the same whatever their `count`."""
    normal = np.random.default_rng(0).normal(size=(count, 2))
    return pd.DataFrame([0.4, 0.2] * np.exp(normal * [0.12, 0.1]), columns=["beta", "gamma"])


def _by_scipy(beta: float, gamma: float) -> float:
    def rates(_: float, y: np.ndarray) -> list[float]:
        S, E, I, H, _ = y
        new = beta * S * I / 1e6
        return [-new, new - E / 4, E / 4 - gamma * I, 0.03 * gamma * I - H / 10, H]

    return float(solve_ivp(rates, (0, 365), [1e6 - 200, 100, 100, 0, 0], "DOP853", rtol=1e-12, atol=1e-12).y[-1, -1])


def study(plan: Plan) -> list[Row]:
    """Time `ocp.ensemble`, and libroadrunner at the loosest tolerance that is as accurate. Both keep the same times."""
    samples = seihr_samples(RACED)
    reference = np.array([_by_scipy(*row) for row in samples[:JUDGED].to_numpy()])

    def judged(row: Row) -> Row:
        if "objectives" in row:
            row["error"] = float(np.abs(row.pop("objectives")[:JUDGED] / reference - 1).max())
            if not row["error"] <= ACCURACY:
                row["failure"] = f"the error {row['error']:.1e} is above {ACCURACY:g}"
        return row

    runs: dict[tuple[str, int], list[Row]] = {}
    with (
        closing(Worker("ensemble")) as ours,
        closing(Worker("roadrunner")) as peer,
        tempfile.TemporaryDirectory() as folder,
    ):
        about: Row = peer.ask(package="libroadrunner") if "roadrunner" in plan.peers else {"failure": "left out"}
        about = about if find_spec("libsbml") else {"failure": "python-libsbml is needed"}
        request: Row = {}
        if "failure" not in about:
            ocp.write_sbml(seihr(), path := Path(folder) / "seihr.xml")
            names, times = ["S", "E", "I", "H", "R", "bed_days"], ocp.ensemble(seihr()).t.tolist()
            request = {"path": str(path), "names": names, "times": times}
            for tolerance in (1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10):
                request |= {"tolerance": tolerance, "samples": samples[:JUDGED].to_dict("list")}
                if "failure" not in judged(peer.ask(arguments=request)):
                    break
            request["samples"] = samples.to_dict("list")
        for repeat in range(min(plan.repeats, 3)):
            for count in MEMBERS[: 2 if repeat else None]:
                plan.tell(f"ensembles: {count:,} members")
                runs.setdefault(("ocp", count), []).append(judged(ours.ask(members=count)))
            if request:
                row = judged(peer.ask(arguments=request)) | {"setup": {"rtol": request["tolerance"]}}
                runs.setdefault(("roadrunner", RACED), []).append(row | {"peer": True, "version": about["version"]})
    rows = [median(done) | {"tool": tool, "members": count} for (tool, count), done in runs.items()]
    return rows if request else [*rows, {"tool": "roadrunner", "members": RACED, "absent": about["failure"]}]
