"""Drawn models against closed forms: strains, patches linked one way, vaccination, a total as a state."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ocp


@dataclass
class Family:
    """Each strain spreads in each patch, directly and through water. A patch is also infected from the one before."""

    seed: int

    def __post_init__(self):
        random = np.random.default_rng(self.seed)
        self.strains, self.patches = (range(random.integers(1, 3)) for _ in range(2))
        self.born, vaccinated, self.has_total, self.has_water, self.marked, equal = random.uniform(size=6) < 0.55
        self.size = random.choice([1, 1e3, 6e7])
        self.shares = np.ones(2) if equal else random.uniform(0.6, 1.4, 2)
        self.reservoir = random.uniform(0, 5) * self.size
        self.values = {f"b{k}": random.uniform(0.1, 0.9) for k in self.strains}
        self.values |= {"g": random.uniform(0.08, 0.3), "d": random.uniform(1e-4, 0.02), "link": 0.05}
        self.values |= {"mu": 4e-5 * self.born, "v": random.uniform(1e-5, 1e-2) * vaccinated, "w": 3e-3, "leak": 0.3}
        self.values |= {"xi": random.uniform(0.01, 0.3), "bw": 0.05 * self.has_water, "nu": 0.2}

    def number(self, strain, patch, **changes):
        p = self.values | changes
        unvaccinated = (p["w"] + p["mu"]) / (p["w"] + p["mu"] + p["v"])
        susceptible = unvaccinated + p["leak"] * (1 - unvaccinated)
        contacts = p[f"b{strain}"] * self.shares[patch] + p["bw"] * p["xi"] / p["nu"]
        return susceptible * contacts / (p["g"] + p["d"] + p["mu"])

    def r0(self, **changes):
        return max(self.number(*key, **changes) for key in product(self.strains, self.patches))

    def rates(self, x, p):
        found, n = {}, self.size
        for j in self.patches:
            S, V, R, ill = x[f"S{j}"], x[f"V{j}"], x[f"R{j}"], [x[f"I{k}{j}"] for k in self.strains]
            N = x[f"N{j}"] if self.has_total else S + V + R + sum(ill)
            forces = []
            for k, I in zip(self.strains, ill, strict=True):
                force = p[f"b{k}"] * self.shares[j] * I / N + (p["link"] * x[f"I{k}0"] / N if j else 0)
                if self.has_water:
                    force += p["bw"] * x[f"W{k}{j}"] / n
                    found[f"W{k}{j}"] = p["xi"] * I - p["nu"] * x[f"W{k}{j}"]
                found[f"I{k}{j}"] = force * (S + p["leak"] * V) - (p["g"] + p["d"] + p["mu"]) * I
                forces.append(force)
            found[f"S{j}"] = p["mu"] * (n - S) - sum(forces) * S - p["v"] * S + p["w"] * V
            found[f"V{j}"] = p["v"] * S - (p["w"] + p["mu"]) * V - p["leak"] * sum(forces) * V
            found[f"R{j}"] = p["g"] * sum(ill) - p["mu"] * R
            if self.has_total:
                found[f"N{j}"] = p["mu"] * (n - N) - p["d"] * sum(ill)
        return found

    def model(self):
        n, initial = self.size, {}
        for j in self.patches:
            initial |= {f"S{j}": 0.8 * n, f"V{j}": 0.1 * n, f"R{j}": 0.09 * n} | (
                {f"N{j}": n} if self.has_total else {}
            )
            initial |= {f"I{k}{j}": 0.01 * n / len(self.strains) for k in self.strains}
            initial |= {f"W{k}{j}": self.reservoir for k in self.strains if self.has_water}
        model = ocp.Model()
        states = dict(zip(initial, model.compartments(**initial), strict=True))
        parameters = {name: model.parameter(name, value) for name, value in self.values.items()}
        for name, rate in self.rates(states, parameters).items():
            model.ode(name, rate)
        if self.marked:
            model.mark_infected(*(name for name in initial if name[0] in "IW"))
        return model


@pytest.mark.filterwarnings("error::ocp.ModelWarning")
@settings(max_examples=15)
@given(st.integers(0, 10**6).map(Family))
@pytest.mark.slow
def test_numbers_indices_and_equilibria(family):
    model, r0 = family.model(), family.r0()
    numbers = {classes[0]: number for classes, number in ocp.r0_components(model).items()}
    keys = product(family.strains, family.patches)
    assert numbers == pytest.approx({f"I{k}{j}": family.number(k, j) for k, j in keys}, rel=1e-9)

    for name, index in ocp.r0_sensitivity(model).items():
        above, below = (family.r0(**{name: family.values[name] * factor}) for factor in (1 + 1e-6, 1 - 1e-6))
        assert index == pytest.approx((above - below) / (2e-6 * r0), abs=1e-7)

    free, *others = ocp.equilibria(model)
    assert (free.kind, free.stable) == ("disease-free", r0 < 1)
    assert all(point.kind == "endemic" for point in others)
    assert bool(others) == (family.born and r0 > 1)
    for point in (free, *others):
        assert min(point.state.values()) >= 0
        for name, rate in family.rates(point.state, family.values).items():
            assert abs(rate) <= 1e-11 * point.state[name]

    found = ocp.threshold(model, "g") if family.r0(g=0) > 1 else None
    assert found is None or family.r0(g=found.value) == pytest.approx(1, rel=1e-9)
