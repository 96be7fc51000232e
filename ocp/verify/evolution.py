"""Seek a few decided values or switch times anew, by SciPy's differential evolution on the ensemble integrator.

It is the method of Storn and Price (J. Global Optim. 11, 1997), from a Latin hypercube over the whole box. It uses no
derivative, no mesh, and none of the solver's starts.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ocp.numerics.arrays import Array
from ocp.numerics.deadline import OutOfTimeError, limited_to
from ocp.options import Options
from ocp.record import Recorder
from ocp.results.solution import Solution
from ocp.simulation.maxima import simulated_start
from ocp.simulation.trajectory import constant_policy
from ocp.solving.box import Box, Points
from ocp.solving.lifting import Lifting

NAME = "differential evolution"
MOST_VALUES = 6
TOL = 1e-4  # to which it is asked to reach the objective
SIMULATION_TOL = 1e-5
MEMBERS_A_VALUE = 80
# Nearly all values change together, since the optimum often lies along a ridge or a cap that is askew to the axes.
MUTATION, RECOMBINATION = (0.3, 0.8), 0.95
LEAST_GENERATIONS, MOST_GENERATIONS = 8, 300  # the first are run even if the objective has been reached
PATIENCE = 4  # generations without a gain of TOL, after which it counts as settled
PENALTY = 100  # on the relative breaches, beside the relative objective
MARGIN = 3e-6  # relative: is kept from the caps, so that the simulation's error cannot breach them


def evolve(lifting: Lifting, target: float, size: float, seconds: float) -> Solution | None:
    """Return the best feasible policy that is found in so many `seconds`, for a lifting with no control left to choose.

    The search ends early once it has settled within `TOL` of the objective `target`, relative to `size`, or below.
    """
    from scipy.optimize import differential_evolution

    form = lifting.unlifted
    box = Box(lifting, [constant_policy(form, form.baseline, form.horizon[1])])
    best: list[Points] = []
    history: list[float] = []  # by how much the best is worse than the target, after each generation

    def merits(shares: Array) -> Array:
        points = box.judge(shares, np.zeros(shares.shape[1], dtype=int), SIMULATION_TOL, margin=MARGIN)
        objectives = np.where(points.violation > 0, np.inf, points.objective)
        if objectives.min() < (best[-1].objective[0] if best else np.inf):
            best.append(points[np.array([objectives.argmin()])])
        return np.asarray(points.objective / size + PENALTY * points.violation)

    def has_settled(*_: object, **__: object) -> bool:
        history.append((best[-1].objective[0] - target) / size if best else np.inf)
        if len(history) < LEAST_GENERATIONS:
            return False
        return history[-1] < TOL and history[-1 - PATIENCE] - history[-1] < TOL

    with suppress(OutOfTimeError), limited_to(seconds):
        box.probe(np.random.default_rng(1).uniform(size=(box.dimensions, MEMBERS_A_VALUE)))
        differential_evolution(
            merits,
            [(0, 1)] * box.dimensions,
            maxiter=MOST_GENERATIONS,
            popsize=MEMBERS_A_VALUE,
            mutation=MUTATION,
            recombination=RECOMBINATION,
            tol=0,
            atol=TOL / 10,
            rng=1,
            callback=has_settled,
            polish=False,
            updating="deferred",
            vectorized=True,
        )
    if not best:
        return None
    options = Options()
    found = simulated_start(lifting.form, box.start(best[-1], 0, NAME), options.rtol)
    solution = lifting.inspectable(options, found, Recorder(form.sign))
    return replace(solution, method=NAME, optimiser="search", stats=dict(solution.stats) | {"tol": TOL})
