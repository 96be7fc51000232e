"""Simulate the made-up file of the study, by SciPy alone: ``python -m docs.made_up_counts``."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

POPULATION, DAYS = 60e6, 130
CHANGES, TRANSMISSION = [7, 14, 21, 28, 42, 70, 98], [0.9, 0.6, 0.4, 0.28, 0.19, 0.16, 0.16, 0.15]
DISPERSION = 200  # of the negative binomial noise


def rates(t: float, y: np.ndarray) -> list[float]:
    """Return the derivatives of the study's model, and of the deaths so far."""
    S, E, I, H, U, _ = y
    infections = TRANSMISSION[np.searchsorted(CHANGES, t, "right")] * S * I / POPULATION
    worsening = 0.12 * np.exp(-0.012 * t) * H
    return [
        -infections,
        infections - E / 4,
        E / 4 - I / 5,
        0.008 * I - worsening - 0.12 * H,
        worsening - 0.45 * U,
        0.15 * U,
    ]


def main() -> None:
    """Write the counts in the layout of Italy's national file."""
    first, times = [POPULATION - 20_000, 10_000, 10_000, 100, 25, 0], np.arange(DAYS) + 0.75
    _, E, _, H, U, dead = solve_ivp(rates, (0, DAYS), first, t_eval=times, rtol=1e-9, max_step=0.25).y
    means = np.array([H, U, np.where(times < 21, 0.02, 0.03) * E / 4, np.diff(dead, prepend=0)])
    wards, intensive, cases, deaths = np.random.default_rng(0).negative_binomial(
        DISPERSION, DISPERSION / (DISPERSION + means)
    )
    columns = {
        "data": pd.date_range("2020-02-24 18:00", periods=DAYS).strftime("%Y-%m-%dT%H:%M:%S"),
        "stato": "MADE-UP",
        "ricoverati_con_sintomi": wards,
        "terapia_intensiva": intensive,
        "nuovi_positivi": cases,
        "deceduti": deaths.cumsum(),
    }
    pd.DataFrame(columns).to_csv(Path(__file__).parent / "files/made-up-national.csv", index=False)


if __name__ == "__main__":
    main()
