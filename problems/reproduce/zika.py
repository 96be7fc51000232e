"""The results of Wahyudi, Pangestuti and Kamiran (2023), under both readings of the mosquito births."""

from math import sqrt
from types import SimpleNamespace

from matplotlib.figure import Figure

import ocp
from problems import zika

READINGS = {"as printed": "constant", "per capita": "per_capita"}
FIGURES = {2: "A_H", 3: "I_H", 4: "S_V", 5: "I_V"}

_DIE_OUT = "With 0.071 mosquitoes born a day, as printed, the mosquitoes die out; the figures keep them."
_R0 = "No reading that we tried gives the printed value. As printed, L4 lacks its divisor Lambda_H*K3."
_COSTATES = "The printed costate equations and law for u3 have errors (see the audit), which may explain it."


def _printed_r0() -> float:
    """Evaluate the paper's formula as it stands, reading its second K1 as K2."""
    p = SimpleNamespace(**zika.problem().model.values)
    K1, K2, K3 = p.alpha_H + p.mu_H, p.phi + p.delta_H + p.mu_H, p.mu_V
    L3, L4 = p.beta_1 * p.epsilon * p.rho, p.beta_2 * p.epsilon * p.rho * p.Lambda_V * p.mu_H
    sexual = p.beta_a * p.c / K1 + p.alpha_H * p.beta_s * p.k / (K1 * K2)
    return (sexual + sqrt(sexual**2 + 4 * p.alpha_H * L3 * L4 / (K1 * K2 * K3))) / 2


def _described(reading: str) -> list[ocp.Claim]:
    """Check the numbers in the descriptions of Figures 2 to 5. They were read off plots, so 5% counts as agreeing."""
    best = ocp.solve(zika.problem(READINGS[reading]))
    free = best.baseline
    assert free is not None
    cause = _DIE_OUT if reading == "as printed" else ""
    rows = [
        ("peak of A_H", "330", free["A_H"].max(), ""),
        ("day of that peak", "5", free.t[free["A_H"].argmax()], ""),
        ("A_H on day 45", "80", free.sample("A_H", 45), cause),
        ("A_H on day 100", "80", free["A_H"][-1], cause),
        ("peak of I_H", "505", free["I_H"].max(), ""),
        ("day of that peak", "15", free.t[free["I_H"].argmax()], ""),
        ("I_H on day 100", "305", free["I_H"][-1], cause),
        ("lowest S_V", "9200", free["S_V"].min(), cause),
        ("day of that low", "25", free.t[free["S_V"].argmin()], cause),
        ("S_V on day 100", "9500", free["S_V"][-1], cause),
        ("peak of I_V", "1275", free["I_V"].max(), cause),
        ("day of that peak", "29", free.t[free["I_V"].argmax()], cause),
        ("I_V on day 100", "1020", free["I_V"][-1], cause),
        ("I_H on day 100, controlled", "12", best["I_H"][-1], _COSTATES),
    ]
    claims = [
        ocp.Claim(f"{reading}: {what}", printed, value, why, 0.05 * float(printed))
        for what, printed, value, why in rows
    ]
    for name, day in (("A_H", 70), ("S_V", 50), ("I_V", 40)):
        near_zero = 0.02 * free[name].max()  # about a line's width on the plot
        claims.append(
            ocp.Claim(f"{reading}: {name} near 0 on day {day}, controlled", "0", best.sample(name, day), "", near_zero)
        )
    return [
        *claims,
        ocp.Claim(f"{reading}: J without control", "344.4906", free.objective),
        ocp.Claim(f"{reading}: J with control", "1.0586", best.objective),
    ]


def claims() -> list[ocp.Claim]:
    """Return the paper's numeric claims."""
    return [
        ocp.Claim("R0, by the next-generation matrix", "1.061", ocp.r0(zika.problem()), _R0),
        ocp.Claim("R0, by the printed formula", "1.061", _printed_r0(), _R0),
        *(claim for reading in READINGS for claim in _described(reading)),
    ]


def figures() -> dict[str, Figure]:
    """Redraw Figures 2 to 5."""
    solutions = {births: ocp.solve(zika.problem(births)) for births in READINGS.values()}
    return {
        f"figure-{number}-{births.replace('_', '-')}-births": solution.plot([name])
        for number, name in FIGURES.items()
        for births, solution in solutions.items()
    }
