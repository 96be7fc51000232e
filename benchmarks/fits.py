"""Fitting: the time of one start against SciPy, and how often the intervals cover the truth."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import ocp
from benchmarks.studies import Plan, Row, median

# Boys in bed on days 1 to 14 of an outbreak of influenza in a boarding school (British Medical Journal, 4 March 1978).
IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4], dtype=float)
ACCURACY = 1e-3  # in the log-likelihood
OUTBREAKS = 500
FORECAST_OUTBREAKS = 60
FORECAST_FROM = {"daily deaths": 35, "reported cases": 45}  # the days that are known
_TOWN = 102225


@dataclass(frozen=True)
class Outbreak:
    """A model stated twice, for ocp and for SciPy, with the values and the noise that its data come from.

    The last of SciPy's states is what is observed: as it is, or its increase over each day if it is `counted`.
    """

    model: Callable[[], ocp.Model]
    rates: Callable[..., list[float]]
    initial: Callable[..., list[float]]
    truth: dict[str, float]
    bounds: dict[str, tuple[float, float]]
    days: int
    noise: str
    spread: float = 0  # the normal's deviation, or the negative binomial's k
    counted: bool = False

    @cached_property
    def start(self) -> list[float]:
        """The values that the model states."""
        return [self.model().values[name] for name in self.truth]

    def means(self, values: Any) -> Any:
        """Integrate with SciPy."""
        days = np.arange(self.days + 1)
        run = solve_ivp(
            self.rates, (0, self.days), self.initial(*values), "LSODA", days, args=tuple(values), rtol=1e-8, atol=1e-8
        )
        return np.diff(run.y[-1]) if self.counted else run.y[-1, 1:]

    def drawn(self, seed: int) -> Any:
        """Return noisy data."""
        random, means = np.random.default_rng(seed), self.means(list(self.truth.values()))
        if self.noise == "normal":
            return random.normal(means, self.spread)
        if self.noise == "poisson":
            return random.poisson(means)
        return random.negative_binomial(self.spread, self.spread / (self.spread + means))

    def fit(self, data: Any, starts: int | None = None) -> ocp.Fit:
        """State the model and fit it with ocp."""
        days, over = np.arange(1, self.days + 1), 1 if self.counted else None
        observed = ocp.Observed("observed", days, data, self.noise, over=over)
        return ocp.fit(self.model(), [observed], self.bounds, starts=starts)


def _school() -> ocp.Model:
    model = ocp.Model("school")
    S, I = model.compartments(S=762, I=1)
    model.infection(S, I, model.parameter("beta", 1) * S * I / 763)
    model.flow(I, None, model.parameter("gamma", 1) * I)
    model.define("observed", I)
    return model


def _school_rates(_: float, y: Any, beta: float, gamma: float) -> list[float]:
    infections = beta * y[0] * y[1] / 763
    return [-infections, infections - gamma * y[1]]


def _deaths() -> ocp.Model:
    model = ocp.Model("deaths")
    beta, gamma, size, seed = model.parameters(beta=1, gamma=1, S0=1e5, I0=1)
    S, I = model.compartments(S=size, I=seed)
    model.infection(S, I, beta * S * I / size)
    model.flow(I, None, gamma * I, name="observed")
    return model


def _deaths_rates(_: float, y: Any, beta: float, gamma: float, size: float, seed: float) -> list[float]:
    infections = beta * y[0] * y[1] / size
    return [-infections, infections - gamma * y[1], gamma * y[1]]


def _reports() -> ocp.Model:
    model = ocp.Model("reports")
    beta, rho, seed = model.parameters(beta=1, rho=0.5, I0=1)
    S, E, I = model.compartments(S=_TOWN - 2 * seed, E=seed, I=seed)
    model.infection(S, E, beta * S * I / _TOWN)
    model.define("observed", rho * model.flow(E, I, E / 10))
    model.flow(I, None, I / 6)
    return model


def _reports_rates(_: float, y: Any, beta: float, rho: float, seed: float) -> list[float]:
    infections = beta * y[0] * y[2] / _TOWN
    return [-infections, infections - y[1] / 10, y[1] / 10 - y[2] / 6, rho * y[1] / 10]


_in_school = partial(
    Outbreak,
    _school,
    _school_rates,
    lambda *_: [762, 1],
    {"beta": 1.67, "gamma": 0.44},
    {"beta": (0.05, 10), "gamma": (0.02, 5)},
    14,
)
# The last two take their values from fits to Philadelphia's deaths in 1918 and to Girardot's Zika cases in 2015.
CASES = {
    "school, normal": _in_school("normal", 17),
    "school, Poisson": _in_school("poisson"),
    "daily deaths": Outbreak(
        _deaths,
        _deaths_rates,
        lambda beta, gamma, size, seed: [size, seed, 0],
        {"beta": 0.518, "gamma": 0.235, "S0": 15305, "I0": 3.05},
        {"beta": (0.05, 5), "gamma": (0.02, 2), "S0": (5e3, 1e6), "I0": (0.01, 100)},
        60,
        "negative_binomial",
        157,
        counted=True,
    ),
    "reported cases": Outbreak(
        _reports,
        _reports_rates,
        lambda beta, rho, seed: [_TOWN - 2 * seed, seed, seed, 0],
        {"beta": 0.503, "rho": 0.0211, "I0": 1190},
        {"beta": (0.05, 5), "rho": (1e-3, 1), "I0": (0.1, 1e4)},
        96,
        "negative_binomial",
        5,
        counted=True,
    ),
}


def with_scipy(case: Outbreak, data: Any, method: str) -> float:
    """Return the log-likelihood that SciPy reaches on a log scale, from the values that the model states."""
    size = len(case.truth)
    start = np.log([*case.start, *[10] * (case.noise == "negative_binomial")])

    def loss(point: Any) -> float:
        means = np.maximum(case.means(np.exp(point[:size])), 1e-12)
        if case.noise == "normal":
            return float(len(data) / 2 * (np.log(2 * np.pi * np.mean((data - means) ** 2)) + 1))
        if case.noise == "poisson":
            return -float(stats.poisson.logpmf(data, means).sum())
        k = np.exp(point[size])
        return -float(stats.nbinom.logpmf(data, k, k / (k + means)).sum())

    if method == "least squares":
        return -loss(optimize.least_squares(lambda point: case.means(np.exp(point)) - data, start).x)
    bounds = np.log([*case.bounds.values(), (0.01, 1e6)][: len(start)])
    # Tolerances as loose as the accuracy allows, and differences wide enough for the integrator's noise.
    options = {"fatol": ACCURACY / 10, "xatol": 1.0} if method == "Nelder-Mead" else {"eps": 1e-6, "ftol": 1e-7}
    return -float(optimize.minimize(loss, start, method=method, bounds=bounds, options=options).fun)


def speed(plan: Plan) -> list[Row]:
    """Time one start of ocp and of each of SciPy's optimisers, and eight starts of ocp, in interleaved runs."""
    rows = []
    for name, case in CASES.items():
        plan.tell(f"fits: {name}")
        data = IN_BED if name.startswith("school") else case.drawn(0)
        methods = ["Nelder-Mead", "L-BFGS-B", *["least squares"] * (case.noise == "normal")]
        runs: dict[str, list[Row]] = {tool: [] for tool in ("ocp", "ocp, one start", *methods)}
        for _ in range(plan.repeats):
            for tool, done in runs.items():
                began = time.perf_counter()
                if tool in methods:
                    reached = with_scipy(case, data, tool)
                else:
                    reached = case.fit(data, 8 if tool == "ocp" else 1).log_likelihood
                done.append({"seconds": time.perf_counter() - began, "log_likelihood": reached})
        best = max(done[0]["log_likelihood"] for done in runs.values())
        for tool, done in runs.items():
            row = median(done) | {"problem": name, "tool": tool, "peer": tool in methods}
            if (short := best - row["log_likelihood"]) > ACCURACY:
                row["failure"] = f"its log-likelihood is {short:.2g} below the best"
            rows.append(row)
    return rows


def coverage(plan: Plan) -> list[Row]:
    """Count the seeded outbreaks whose 95% intervals hold the values that they were drawn from."""
    rows = []
    for name, case in CASES.items():
        plan.tell(f"coverage: {name}")
        covered = dict.fromkeys(case.truth, 0)
        for seed in range(OUTBREAKS):
            fit = case.fit(case.drawn(seed), 2)
            for parameter, value in case.truth.items():
                lower, upper = fit.interval(parameter)
                covered[parameter] += bool(lower <= value <= upper)
        rows += [{"problem": name, "parameter": key, "covered": count / OUTBREAKS} for key, count in covered.items()]
    return rows


def forecasts(plan: Plan) -> list[Row]:
    """Count the values of the two weeks after a fit that lie in its 95% forecast band, over seeded outbreaks."""
    rows = []
    for name, known in FORECAST_FROM.items():
        plan.tell(f"forecasts: {name}")
        case, inside = CASES[name], []
        for seed in range(FORECAST_OUTBREAKS):
            data = case.drawn(seed)
            band, later = replace(case, days=known).fit(data[:known], 2).forecast(known + 14), data[known : known + 14]
            inside.append((band[0.025].to_numpy() <= later) & (later <= band[0.975].to_numpy()))
        error = np.std(np.mean(inside, axis=1), ddof=1) / np.sqrt(len(inside))  # an outbreak's values go together
        rows.append({"problem": name, "covered": float(np.mean(inside)), "error": float(error)})
    return rows
