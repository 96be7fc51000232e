"""An SIR model with immigration, treatment and vaccination.

N. Anggriani, A. Supriatna, B. Subartini and R. Wulantini, "Kontrol Optimum pada Model Epidemik SIR dengan Pengaruh
Vaksinasi dan Faktor Imigrasi". Canonical (3), with the values of section 4.
"""

from types import SimpleNamespace

import casadi as ca

import ocp

HORIZON = 20  # ASSUMED: the paper gives none


def problem() -> ocp.Problem:
    """SIR with immigration, treatment and vaccination (Anggriani et al.)."""
    model = ocp.Model("sir-immigration", time_unit="years")

    s, i, r = model.compartments(s=0.8, i=0.2, r=0)
    mu_1, mu_2, beta, gamma = model.parameters(mu_1=0.4, mu_2=0.15, beta=0.8, gamma=0.03)
    # ASSUMED: the paper gives no coverages or weights. This pair gives its fixed point s = 0.427.
    sigma_1, sigma_2 = model.parameters(sigma_1=0.6, sigma_2=0.5)
    A, C1, C2, C3 = model.parameters(A=100, C1=0.25, C2=2, C3=1)
    u1, u2, u3 = model.control("u1", 1, 2), model.control("u2", 0, 1), model.control("u3", 0, 1)

    model.flow(None, s, (1 - (1 + u2) * sigma_1) * mu_1, name="unvaccinated_births")
    model.flow(None, r, (1 + u2) * sigma_1 * mu_1, name="vaccinated_births")
    model.flow(None, s, (1 - (1 + u3) * sigma_2) * mu_2, name="unvaccinated_immigrants")
    model.flow(None, r, (1 + u3) * sigma_2 * mu_2, name="vaccinated_immigrants")
    model.infection(s, i, beta * s * i, name="infection")
    model.flow(i, r, u1 * gamma * i, name="recovery")
    for share in (s, i, r):
        model.flow(share, None, (mu_1 + mu_2) * share)
    model.mark_infected(i)

    model.describe(s, "Susceptible", unit="fraction")
    model.describe(i, "Infected", unit="fraction")
    model.describe(r, "Recovered", unit="fraction")
    model.describe(u1, "Treatment")
    model.describe(u2, "Vaccination of newborns")
    model.describe(u3, "Vaccination of immigrants")
    for item in (s, i, r, mu_1, mu_2, beta, gamma):
        model.describe(item, source="Section 4")
    for item in (sigma_1, sigma_2, A, C1, C2, C3):
        model.describe(item, source="assumed")

    control = ocp.Problem(model, HORIZON)
    control.minimize(running=A * i)
    control.add_effort(C1 * u1**2 + C2 * u2**2 + C3 * u3**2)
    return control


def formulas(problem: ocp.Problem, corrected: bool = True) -> dict[str, dict[str, ca.SX]]:
    """Return the costate equations (5) and the laws, as arguments for `ocp.audit`. They need no correction."""
    model, conditions = problem.model, ocp.pontryagin(problem)
    m = SimpleNamespace(**{name: model[name] for name in (*model.values, *model.control_names)})
    p1, p2, p3 = (conditions.costate(name) for name in model.state_names)
    mu = m.mu_1 + m.mu_2
    adjoints = {
        "s": p1 * (m.beta * m.i + mu) - p2 * m.beta * m.i,
        "i": -m.A + p1 * m.beta * m.s + p2 * (-m.beta * m.s + m.u1 * m.gamma + mu) - p3 * m.u1 * m.gamma,
        "r": p3 * mu,
    }
    laws = {
        "u1": ca.fmin(2, ca.fmax(1, m.gamma * m.i * (p2 - p3) / (2 * m.C1))),
        "u2": ca.fmin(1, ca.fmax(0, m.sigma_1 * m.mu_1 * (p1 - p3) / (2 * m.C2))),
        "u3": ca.fmin(1, ca.fmax(0, m.sigma_2 * m.mu_2 * (p1 - p3) / (2 * m.C3))),
    }
    return {"adjoints": adjoints, "laws": laws}
