"""Measure a problem's outcomes along the curves of one run."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import casadi as ca
import numpy as np

from ocp.canonical.form import Canonical
from ocp.canonical.lowering import lowered
from ocp.modeling.spec import Outcome
from ocp.numerics.arrays import Array, inside
from ocp.numerics.batch import column
from ocp.numerics.curves import Curve
from ocp.simulation.trajectory import largest

PIECE_ERROR = 1e-10  # of an integral's size: a piece whose two rules differ by more is halved
MOST_HALVINGS, MOST_PIECES = 30, 200_000

_FRACTIONS = np.linspace(0, 1, 5)
_SIMPSON, _BOOLE = np.array([1, 4, 2, 4, 1]) / 12, np.array([7, 32, 12, 32, 7]) / 90


def measured(form: Canonical, outcomes: Mapping[str, Outcome], states: Curve, controls: Curve) -> dict[str, float]:
    """Return the value of each outcome along curves in the form's time."""
    found = {}
    for name, item in outcomes.items():
        if item.kind == "peak":
            expressions = lowered(form, item.expression)
            found[name] = largest(form, ("outcome", item), expressions, states, controls)
    summed = {name: item for name, item in outcomes.items() if item.kind != "peak"}

    def values(times: Array) -> Array:
        def sums() -> list[ca.SX]:
            return [lowered(form, column([ca.sum1(item.expression) for item in summed.values()]))]

        return form.evaluate(("outcomes", *summed.values()), sums, form.points(times, states(times), controls(times)))[
            0
        ]

    if summed:
        with np.errstate(all="ignore"):
            by_kind = {"total": integrals(values, states.nodes), "final": values(states.nodes[-1:])[0]}
        found |= {name: float(by_kind[item.kind][place]) for place, (name, item) in enumerate(summed.items())}
    return {name: found[name] for name in outcomes}


def integrals(values: Callable[[Array], Array], nodes: Array) -> Array:
    """Integrate a vector function by Boole's rule, on pieces that are halved until Simpson's rule agrees with it.

    That also pins down a jump that the equations do not have, as in the count of days above a threshold.
    """
    total, size, widths, times = np.zeros(1), None, np.diff(nodes), inside(nodes, _FRACTIONS)
    for left in reversed(range(MOST_HALVINGS)):
        found = values(times) * widths[:, None, None]
        pieces, errors = _BOOLE @ found, np.abs((_BOOLE - _SIMPSON) @ found)
        size = np.abs(pieces).sum(axis=0) if size is None else size
        rough = (errors > PIECE_ERROR * size).any(axis=1) & (left > 0) & (len(widths) < MOST_PIECES)
        total = total + pieces[~rough].sum(axis=0)
        if not rough.any():
            break
        starts, middles, ends = times[rough, ::2].T
        times = np.linspace(np.append(starts, middles), np.append(middles, ends), len(_FRACTIONS), axis=1)
        widths = np.tile(widths[rough] / 2, 2)
    return total
