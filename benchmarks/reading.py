"""Read one place's counts from made-up files of growing size."""

from __future__ import annotations

import tempfile
import time
from datetime import date, timedelta
from pathlib import Path

import numpy as np

import ocp
from benchmarks.studies import Plan, Row, median

PLACES = (240, 2_400, 7_200)
WEEKS = 280
HEADING = "Date_reported,Country_code,Country,WHO_region,New_cases,Cumulative_cases,New_deaths,Cumulative_deaths"


def _write(path: Path, counts: np.ndarray) -> None:
    days = [date(2020, 1, 5) + timedelta(weeks=week) for week in range(WEEKS)]
    with path.open("w") as stream:
        print(HEADING, file=stream)
        for place, own in enumerate(counts):
            for day, new, total in zip(days, own.tolist(), own.cumsum().tolist(), strict=True):
                print(f"{day},{place},Place {place},EURO,{new},{total},{new // 50},{total // 50}", file=stream)


def study(plan: Plan) -> list[Row]:
    """Time `ocp.read_series`, and compare what it returns with what was written."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for places in PLACES:
            plan.tell(f"reading: {places:,} places")
            _write(
                path := Path(folder) / "cases.csv",
                counts := np.random.default_rng(0).integers(5000, size=(places, WEEKS)),
            )
            runs: list[Row] = []
            for _ in range(min(plan.repeats, 3)):
                started = time.perf_counter()
                values = ocp.read_series(path, "New_cases", where={"Country": f"Place {places - 1}"})[1]
                runs.append({"seconds": time.perf_counter() - started})
            row: Row = {**median(runs), "rows": places * WEEKS, "megabytes": path.stat().st_size / 1e6}
            rows.append(row if np.array_equal(values, counts[-1]) else row | {"failure": "the values differ"})
    return rows
