"""libroadrunner: the SBML simulator inside Tellurium."""

from __future__ import annotations

from typing import Any

import numpy as np
import roadrunner

SETUPS: list[dict[str, Any]] = [{}]


def run(
    path: str,
    names: list[str],
    times: list[float],
    tolerance: float = 1e-10,
    samples: dict[str, list[float]] | None = None,
) -> dict[str, Any]:
    """Simulate a file, and return the named values at each time. Under many `samples`, return the last of each."""
    simulator = roadrunner.RoadRunner(path)
    simulator.integrator.relative_tolerance, simulator.integrator.absolute_tolerance = tolerance, tolerance / 100
    if samples is None:
        return {"states": np.array(simulator.simulate(times=times, selections=names)).tolist()}
    simulator.timeCourseSelections, runs = names, []
    for values in zip(*samples.values(), strict=True):
        simulator.reset()
        for name, value in zip(samples, values, strict=True):
            simulator[name] = value
        runs.append(simulator.simulate(times=times))
    return {"objectives": [float(states[-1, -1]) for states in runs]}
