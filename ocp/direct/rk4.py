"""The classical Runge-Kutta step (Kutta 1901), which every direct method integrates with.

For ``x' = f(t, x)`` and a step h::

    k1 = h f(t, x)                  k3 = h f(t + h/2, x + k2/2)
    k2 = h f(t + h/2, x + k1/2)     k4 = h f(t + h, x + k3)

    x(t + h)   = x + (k1 + 2 k2 + 2 k3 + k4) / 6
    x(t + h/2) = x + (5 k1 + 4 k2 + 4 k3 - k4) / 24

The last line is its continuous extension, of third order (Hairer, Nørsett and Wanner 1993, section II.6).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

PLACES = (0.0, 0.5, 0.5, 1.0)
WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


def stages(increment: Callable[[int, Any], Any], state: Any) -> tuple[list[Any], list[Any]]:
    """Return the state at each stage, and ``k = increment(stage, that state)``.

    These may be symbols, numbers, or derivatives of the state, whose steps have the same form.
    """
    states, increments = [state], [increment(0, state)]
    for stage in (1, 2, 3):
        states.append(state + PLACES[stage] * increments[-1])
        increments.append(increment(stage, states[-1]))
    return states, increments


def whole_step(k: Sequence[Any]) -> Any:
    """Return the change across the step."""
    return (k[0] + 2 * (k[1] + k[2]) + k[3]) / 6


def half_step(k: Sequence[Any]) -> Any:
    """Return the change up to its middle."""
    return (5 * k[0] + 4 * (k[1] + k[2]) - k[3]) / 24
