"""Minimise within bounds by SciPy's L-BFGS-B (Byrd, Lu, Nocedal and Zhu 1995), under a stopping rule of the caller's.

Its own tests, of one step's gain and of the gradient, say little on the plateaus of an epidemic's cost.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ocp.direct.single.programme import Point
from ocp.numerics.arrays import Array
from ocp.numerics.threads import one_blas_thread


@dataclass(frozen=True, eq=False)
class Trial:
    """The function to minimise, and its gradient, at a `point`."""

    merit: float
    gradient: Array
    point: Point


def minimise(
    evaluate: Callable[[Array], Trial],
    start: Array,
    bounds: tuple[Array, Array],
    should_stop: Callable[[list[float], Trial], bool],
    *,
    iterations: int,
    memory: int,
    first_step: float | None = None,
) -> Trial:
    """Return the best trial of all.

    Parameters
    ----------
    should_stop : callable
        Asked after each iteration, with the least merit after each one so far and the best trial.
    iterations, memory : int
        The most iterations, and the pairs of vectors that stand for the Hessian.
    first_step : float, optional
        How far the first step may move a variable. By default that step is the gradient itself.
    """
    from scipy.optimize import Bounds, minimize

    best = evaluate(start)
    history = [best.merit]
    steepest = np.abs(best.gradient).max()
    factor = first_step / steepest if first_step and steepest > np.finfo(float).eps else 1.0

    def merit(variables: Array) -> tuple[float, Array]:
        nonlocal best
        trial = best if np.array_equal(variables, best.point.variables) else evaluate(variables)
        if not np.isfinite(trial.merit):
            return factor * (history[0] + 1), np.zeros(len(variables))  # which makes the line search step back
        if trial.merit < best.merit:
            best = trial
        return factor * trial.merit, factor * trial.gradient

    def watch(_: Array) -> None:
        history.append(best.merit)
        if should_stop(history, best):
            raise StopIteration

    options = {"maxiter": max(iterations, 1), "maxcor": memory, "ftol": 0, "gtol": 0}
    with one_blas_thread():
        minimize(merit, start, jac=True, method="L-BFGS-B", bounds=Bounds(*bounds), callback=watch, options=options)
    return best
