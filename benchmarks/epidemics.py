"""Ordinary epidemic problems: forty with a best known objective, and a generator of more varied ones.

Each row of epidemics.csv was drawn at random. Its ``best`` is the re-simulated cost of the best policy that a separate
multi-start script found, on a coarse mesh; an answer may be lower, or up to `SLACK` higher.
"""

from __future__ import annotations

import csv
from dataclasses import dataclass, replace
from pathlib import Path

import casadi as ca
import numpy as np

import ocp

SLACK = 1e-3


@dataclass(frozen=True)
class Epidemic:
    """SIR or SEIR under distancing, and perhaps vaccination. A rate or a limit of 0 leaves its feature out.

    The cost is the prevalence plus ``weight * u**power``. `cap` and `doses` are shares of the population.
    """

    population: float
    seed: float
    beta: float
    onset: float
    recovery: float
    waning: float
    vaccination: float
    strongest: float
    weight: float
    power: float
    cap: float
    horizon: float
    best: float = np.nan
    seasonality: float = 0
    admission: float = 0
    treatment: float = 0
    turnover: float = 0
    discount: float = 0
    doses: float = 0
    lockdown_days: float = 0
    final_weight: float = 0

    def problem(self) -> ocp.Problem:
        """State the problem."""
        model, size = ocp.Model("epidemic", time_unit="days"), self.population
        S, I, R = model.compartments(S=size - self.seed, I=self.seed, R=0)
        beta, weight = model.parameters(beta=self.beta, weight=self.weight)
        u, exposed = model.control("u", 0, self.strongest), model.compartments(E=0)[0] if self.onset else I
        season = 1 + self.seasonality * ca.cos(2 * np.pi * model.t / 365)
        model.infection(S, exposed, (1 - u) * beta * season * S * I / size)
        if self.onset:
            model.flow(exposed, I, self.onset * exposed)
        model.flow(I, R, self.recovery * I)
        model.flow(R, S, (self.waning + self.turnover) * R)
        model.mark_infected(exposed, I)
        problem, discount = ocp.Problem(model, self.horizon), ca.exp(-self.discount * model.t)
        problem.minimize(discount * I / size, self.final_weight * I / size)
        problem.add_effort(discount * weight * u**self.power)
        if self.vaccination:
            given = model.flow(S, None, self.vaccination * model.control("v", 0, 1) * S)
            problem.add_effort(discount * weight / 10 * model["v"] ** 2)
            if self.doses:
                problem.integral_constraint(given, upper=self.doses * size, name="doses")
        if self.treatment:
            model.flow(I, R, self.treatment * model.control("w", 0, 1) * I)
            problem.add_effort(discount * weight / 4 * model["w"] ** 2)
        capped = model.compartments(H=0)[0] if self.admission else I
        if self.admission:
            model.ode(capped, self.admission * (I - capped))
        if self.cap:
            problem.path_constraint(capped, upper=self.cap * size, name="cap")
        if self.lockdown_days:
            problem.integral_constraint(u, upper=self.lockdown_days, name="lockdown")
        return problem


def known() -> list[Epidemic]:
    """Return the forty."""
    with Path(__file__).with_suffix(".csv").open(encoding="utf-8") as stream:
        return [Epidemic(**{key: float(text or 0) for key, text in row.items()}) for row in csv.DictReader(stream)]


def drawn(seed: int) -> Epidemic:
    """Draw a feasible problem from wider families: seasons, hospitals, treatment, budgets, discounting, final costs."""
    random = np.random.default_rng(seed)

    def between(low: float, high: float, chance: float = 1.0) -> float:
        value = float(f"{np.exp(random.uniform(np.log(low), np.log(high))):.3g}")
        return value if random.uniform() < chance else 0.0

    population, recovery = float(random.choice([1, 1e4, 1e6, 8e7])), between(0.07, 0.33)
    epidemic = Epidemic(
        population=population,
        seed=population * between(1e-7, 3e-3),
        beta=recovery * between(1.4, 6),
        onset=between(0.15, 0.6, 0.6),
        recovery=recovery,
        waning=between(1e-3, 1e-2, 0.3),
        vaccination=between(2e-3, 2e-2, 0.35),
        strongest=float(random.choice([0.5, 0.6, 0.7, 0.8, 0.9, 1.0])),
        weight=between(2e-3, 0.15),
        power=int(random.choice([1, 2, 2])),
        cap=between(0.008, 0.06, 0.45),
        horizon=float(random.choice([120, 180, 365, 365, 540, 730])),
        seasonality=between(0.1, 0.35, 0.2),
        admission=between(0.07, 0.2, 0.25),
        treatment=between(0.03, 0.2, 0.2),
        turnover=between(5e-5, 2e-4, 0.2),
        discount=between(2e-4, 3e-3, 0.15),
        doses=between(0.1, 0.5, 0.4),
        lockdown_days=between(15, 90, 0.2),
        final_weight=between(10, 100, 0.15),
    )
    full_effort = ocp.simulate(epidemic.problem(), {"u": epidemic.strongest})
    return replace(epidemic, cap=0) if full_effort.violations else epidemic
