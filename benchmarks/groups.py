"""Models with age groups or regions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

import ocp
from ocp.numerics.arrays import Array

# Objectives from a separate single-shooting script.
REGIONS = {10: 238699.38, 100: 2383256.1, 200: 4765562.1}


def ring(count: int, reach: int | None = None) -> Array:
    """Return the mixing between regions on a ring: 1/(1 + distance)**2, up to `reach`, with rows that add up to 1."""
    apart = np.abs(np.arange(count)[:, None] - np.arange(count))
    apart = np.minimum(apart, count - apart)
    mixing = (apart <= (reach or count)) / (1.0 + apart) ** 2
    return mixing / mixing.sum(axis=1, keepdims=True)


def regions(count: int, reach: int | None = None) -> ocp.Problem:
    """Return distancing in each of `count` regions, against days in hospital."""
    k = np.arange(count)
    P, seeds = 1e5 * (1 + 7 * k % 10), 100.0 * (k % 5 == 0)
    model = ocp.Model("regions", time_unit="days")
    S, E, I, H, R = model.compartments(S=P - seeds, E=0, I=seeds, H=0, R=0)
    P, M = model.parameters(P=P, M=ring(count, reach))
    u = model.control("u", 0, np.full(count, 0.8))
    model.infection(S, E, 0.5 * (1 - u) * S * (M @ (I / P)))
    for source, target, rate in ((E, I, 0.25), (I, H, 0.01), (I, R, 0.19), (H, R, 0.1)):
        model.flow(source, target, rate * source)
    problem = ocp.Problem(model, 120)
    problem.minimize(ca.sum1(H + 0.002 * P * u**2))
    return problem


def capped_regions(count: int = 20) -> ocp.Problem:
    """Return `regions` with a hospital cap in each, and one budget of person-days of distancing for all."""
    problem = regions(count)
    H, P, u = (problem.model[name] for name in "HPu")
    problem.minimize(ca.sum1(0.1 * H + 0.002 * P * u**2))
    problem.path_constraint(H / P, upper=0.005, name="beds")
    problem.integral_constraint(ca.dot(P, u) / ca.sum1(P), upper=12, name="budget")
    return problem


def invented_contacts() -> tuple[Array, Array]:
    """Return a made-up contact matrix and population for 16 five-year groups: peers, parents, school and work."""
    age = 5.0 * np.arange(16) + 2
    gap, population = np.abs(age[:, None] - age), 2e7 * np.minimum(1, 1.9 - age / 60)
    school, work = np.exp(-(((age - 13) / 8) ** 2)), np.exp(-(((age - 40) / 20) ** 4))
    meetings = np.exp(-((gap / 5) ** 2)) * (2 + 6 * np.sqrt(np.outer(school, school))) + 0.15
    meetings += 0.7 * np.exp(-(((gap - 28) / 7) ** 2)) + 0.7 * np.outer(work, work)
    return meetings * population / population.max(), population


def allocation(contacts: Array, N: Array) -> ocp.Problem:
    """Return the sharing of vaccines among 16 age groups, against deaths, with rates after Bubar et al. (2021)."""
    susceptibility = np.repeat([0.4, 0.38, 0.79, 0.86, 0.8, 0.82, 0.88, 0.74], 2)
    fatality = 10 ** (-3.27 + 0.0524 * np.append(np.arange(2, 73, 5), 82)) / 100
    beta = 1.5 / np.abs(np.linalg.eigvals(5 * susceptibility[:, None] * contacts)).max()
    model = ocp.Model("allocation", time_unit="days")
    S, E, I, V = model.compartments(S=0.995 * N, E=0.0025 * N, I=0.0025 * N, V=0)
    s, f, C, size = model.parameters(s=susceptibility, f=fatality, C=contacts, N=N)
    v = model.control("v", np.zeros(len(N)))
    model.infection(S, E, beta * s * S * (C @ (I / size)))
    model.flow(E, I, E / 3)
    model.flow(I, None, I / 5)
    model.flow(None, V, v)
    model.flow(S, None, 0.9 * v * S / (size - 0.9 * V))
    problem = ocp.Problem(model, 365)
    problem.minimize(ca.sum1(f * I / 5))
    problem.path_constraint(ca.sum1(v), upper=0.002 * N.sum(), name="supply")
    problem.terminal_constraint(V, upper=0.7 * N, name="uptake")
    return problem


# What the suite solves: a problem, options, and the objective if it is known.
STUDIES: dict[str, tuple[Callable[[], ocp.Problem], dict[str, Any], float | None]] = {
    "200 regions": (lambda: regions(200), {}, REGIONS[200]),
    "100 regions, neighbours only": (lambda: regions(100, 1), {}, None),
    "1,000 regions, neighbours only": (lambda: regions(1000, 1), {}, None),
    "20 regions with caps and a budget": (capped_regions, {}, None),
    "vaccines for 16 ages, tol=1e-4": (lambda: allocation(*invented_contacts()), {"tol": 1e-4}, None),
    "vaccines for 16 ages": (lambda: allocation(*invented_contacts()), {}, None),
}
