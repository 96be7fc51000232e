"""First guesses: simulated constant policies, and curves that need no simulation."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ocp.direct.transcription import Start
from ocp.modeling.system import System
from ocp.numerics.arrays import Array
from ocp.numerics.curves import Curve
from ocp.results.feasibility import Feasibility, Scales
from ocp.results.guess import UserGuess
from ocp.results.terrain import control_sizes
from ocp.results.trajectory import BreakdownError, constant_policy, integrate

_ROUGH_RTOL = 1e-4
_INTERIOR = 0.45  # not a half: the middle of symmetric bounds is often a saddle point


@dataclass(frozen=True, eq=False)
class Guess:
    """A start, with the magnitudes that it suggests. A lower `merit` is more promising."""

    start: Start
    scales: Scales
    cost: float
    merit: tuple[float, float]

    @property
    def end(self) -> float:
        """The final time."""
        return float(self.start.controls.nodes[-1])


class Guesser:
    """Makes guesses for one system.

    Attributes
    ----------
    breakdowns : list of str
        Why the simulations that failed did so.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self.breakdowns: list[str] = []
        shortest, longest = system.horizon
        self._end = float(np.sqrt(max(shortest, longest / 16) * longest)) if system.is_free else longest
        self._unit = control_sizes(system, self._end)

    def level(self, share: float) -> Array:
        """Return controls at a share of the way through their bounds, or a little off their baseline."""
        system = self._system
        lower, upper = np.isfinite(system.u_lower), np.isfinite(system.u_upper)
        origin = np.where(lower & upper, system.u_lower, system.baseline)
        step = np.where(lower & upper, 1, np.where(upper, -0.1, 0.1)) * share * self._unit
        return np.clip(origin + step, system.u_lower, system.u_upper)

    def simulated(self, controls: Array | Curve, end: float | None = None) -> Guess | None:
        """Simulate a policy, or constant controls; ``None`` if the equations break down."""
        system = self._system
        if not isinstance(controls, Curve):
            controls = constant_policy(system, controls, end or self._end)
        try:
            trajectory = integrate(system, controls, _ROUGH_RTOL, dense=False)
        except BreakdownError as error:
            self.breakdowns.append(str(error))
            return None
        scales = self._scales(trajectory.points(system, trajectory.states.nodes))
        breach = 0.0  # budgets and targets are easily mended, but a start far past a cap is not
        if any(row.state is None for row in system.path):
            breach = float((Feasibility(system, trajectory, scales).path / scales.path).max())
        merit = (breach if breach > 1e-2 else 0.0, trajectory.objective)
        return Guess(Start(trajectory.states, trajectory.controls), scales, abs(trajectory.objective), merit)

    def imposed(self, states: Curve, controls: Curve) -> Guess:
        """Take curves as they are, whether or not they obey the equations."""
        system, times = self._system, np.union1d(states.nodes, np.linspace(0, states.nodes[-1], 33))
        points = system.points(times, states(times), controls(times))
        running, terminal = system.evaluate("costs", lambda: [system.running_cost, system.terminal_cost], points)
        cost = np.nan_to_num(np.trapezoid(np.abs(running[:, 0]), times) + abs(terminal[-1, 0]), posinf=0)
        return Guess(Start(states, controls), self._scales(points), float(cost), (np.inf, 0.0))

    def still(self, share: float = _INTERIOR) -> Guess:
        """Keep the states at their initial values: a guess that cannot blow up."""
        states = Curve.steps(np.array([0, self._end]), self._system.initial[None])
        return self.imposed(states, constant_policy(self._system, self.level(share), self._end))

    def from_user(self, given: UserGuess) -> Guess:
        """Simulate the user's controls, then put in any states that they gave."""
        system = self._system
        end = float(np.clip(given.end or self._end, *system.horizon))
        controls = given.policy(system, constant_policy(system, self.level(_INTERIOR), end))
        guess = self.simulated(controls)
        if guess is not None and not given.covers(system.state_names):
            return guess
        states = (guess or self.still()).start.states.stretched(end)
        return self.imposed(given.overlay(system.state_names, states), controls)

    def first(self) -> list[Guess]:
        """Return the baseline and a policy inside the bounds, the better first, with scales that suit both."""
        baseline = self._system.baseline
        candidates = (
            self.simulated(values)
            for values in (baseline + 0.002 * (self.level(_INTERIOR) - baseline), self.level(_INTERIOR))
        )
        guesses = sorted((guess for guess in candidates if guess is not None), key=lambda guess: guess.merit)
        if len(guesses) < 2:
            return guesses
        largest = np.maximum(guesses[0].scales.states, guesses[1].scales.states)
        cost = max(guesses[0].cost, 1e-3 * min(guesses[1].cost, 1e6 * guesses[0].cost or np.inf))
        return [
            replace(
                guess,
                cost=cost,
                scales=replace(
                    guess.scales, states=np.sqrt(guess.scales.states * np.minimum(largest, 1e6 * guess.scales.states))
                ),
            )
            for guess in guesses
        ]

    def others(self) -> Iterator[Guess]:
        """Yield guesses near the bounds and, for a free horizon, near its ends."""
        system = self._system
        ends = [self._end, *(system.horizon[1], max(system.horizon[0], self._end / 8)) * system.is_free]
        for end in ends:
            for share in (0.95, 0.1):
                if (guess := self.simulated(self.level(share), end)) is not None:
                    yield guess

    def _scales(self, points: Array) -> Scales:
        scales = Scales.along(self._system, points)
        unbounded = ~np.isfinite(self._system.u_upper - self._system.u_lower)
        return replace(scales, controls=np.where(unbounded, np.maximum(scales.controls, self._unit), scales.controls))
