"""The policies that a search starts from."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import count, cycle, islice

import numpy as np
from numpy.typing import ArrayLike

from ocp.canonical.form import Canonical
from ocp.canonical.sizes import control_sizes
from ocp.numerics.arrays import finite
from ocp.numerics.curves import Curve
from ocp.simulation.candidate import Candidate, Start
from ocp.simulation.trajectory import constant_policy, split_at_breakpoints, unverified
from ocp.solving.lifting import Lifting

# Each start's shares of the controls' range, and the shares of the horizon at which it goes on to the next.
STARTS: dict[str, tuple[list[float], list[float]]] = {
    "strong": ([0.95], []),  # not on the bounds, nor in the middle: those are often stationary points
    "weak": ([0.05], []),
    "late": ([0.02, 0.9], [0.3]),
    "middle": ([0.45], []),
    "early": ([0.9, 0.02], [0.3]),
    "firm": ([0.7], []),
    "soon": ([0.02, 0.9], [0.1]),
    "long": ([0.9, 0.02], [0.6]),
    "mild": ([0.25], []),
    "last": ([0.02, 0.9], [0.6]),
    "full": ([1.0], []),  # where only the strongest measure holds an outbreak off, its basin is narrow
}
START_ENDS, SHORTEST_START = (1.0, 0.5, 0.0), 1 / 16  # free final times, on a log scale down to this share
RANDOM_START_CHANGES = 3


def starts(lifting: Lifting, number: int, seed: int = 0) -> list[Start]:
    """Return the first `number` starts: strong and weak ones, those that wait or let go, then seeded random ones."""
    return [lifting.start(start) for start in islice(_all_starts(lifting.relaxed, seed), number)]


def policies(lifting: Lifting, number: int, seed: int) -> list[Curve]:
    """Return the stated controls of the first `number` starts, over the longest horizon."""
    form = lifting.relaxed
    return [start.controls.stretched(form.horizon[1]) for start in islice(_all_starts(form, seed), number)]


def doing_nothing(lifting: Lifting) -> Start:
    """Return the start that leaves every control at its baseline."""
    form = lifting.relaxed
    return lifting.start(Start("no intervention", constant_policy(form, form.baseline, form.horizon[1])))


def policy_at(form: Canonical, shares: ArrayLike, changes: Sequence[float], end: float) -> Curve:
    """Return controls at `shares` of their range, which move on to the next at each of `changes` of the horizon.

    The range is that within its bounds and within its size of the baseline.
    """
    size = control_sizes(form)
    lower = np.maximum(form.controls.lower, form.baseline - size)
    upper = np.minimum(form.controls.upper, form.baseline + size)
    # Controls are strong far from their baseline, at whichever end of their range that lies.
    falling = form.baseline == form.controls.upper
    near, far = np.where(falling, upper, lower), np.where(falling, lower, upper)
    levels = near + np.reshape(shares, (len(changes) + 1, -1)) * (far - near)
    steps = Curve.steps(end * np.array([0, *changes, 1]), levels)
    nodes = split_at_breakpoints(form, steps.nodes)
    middles = (nodes[1:] + nodes[:-1]) / 2
    if form.decided and form.windows_from:  # the windows may yet move
        return Curve.steps(nodes, steps(middles))
    return Curve.steps(nodes, np.clip(steps(middles), *form.control_bounds(middles)))


def middle_policy(form: Canonical, end: float | None = None) -> Curve:
    """Return the policy for controls that nothing is known of."""
    return policy_at(form, *STARTS["middle"], _end(form, 0.5) if end is None else end)


def standing_still(form: Canonical) -> Candidate:
    """Return a guess that cannot blow up: the states stay at their initial values."""
    controls = middle_policy(form)
    states = Curve.steps(controls.nodes[[0, -1]], form.initial[None])
    return imposed(form, "states that stand still", states, controls)


def imposed(form: Canonical, name: str, states: Curve, controls: Curve) -> Candidate:
    """Return curves that need not obey the equations as a candidate."""
    size = float(finite(np.abs(unverified(form, states, controls).objective))) or 1.0
    return Candidate(name, states, controls, -np.inf, 0.0, size, consistent=False)


def _end(form: Canonical, share: float) -> float:
    """Return a final time at `share` of the way, on a logarithmic scale, from a short horizon to the longest."""
    earliest, latest = form.horizon
    return float(latest * max(earliest / latest, SHORTEST_START) ** (1 - share))


def _moved(shares: list[float], random: np.random.Generator) -> list[float]:
    """Move shares at random, and the less the nearer they are to 0 or 1."""
    return [share + random.uniform(-1, 1) * share * (1 - share) for share in shares]


def _all_starts(form: Canonical, seed: int) -> Iterator[Start]:
    """Yield the named starts and then random ones. Any `seed` but 0 moves the named ones at random too."""
    random, moves = np.random.default_rng(seed), np.random.default_rng(seed)
    for (name, (shares, changes)), share in zip(STARTS.items(), cycle(START_ENDS), strict=False):
        if seed:
            shares, changes = _moved(shares, moves), _moved(changes, moves)
        yield Start(name, policy_at(form, shares, changes, _end(form, share)))
    for number in count(1):
        changes = np.sort(random.uniform(size=RANDOM_START_CHANGES)).tolist()
        drawn = random.uniform(size=(len(changes) + 1, form.nu))
        yield Start(f"random {number}", policy_at(form, drawn, changes, _end(form, random.uniform())))
