"""Zika with condoms, treatment and spraying.

S. Wahyudi, N. D. Pangestuti and Kamiran (2023), "Analisis dan Kontrol Optimal pada Model Dinamik Penyebaran Virus
Zika", doi:10.12962/limits.v20i1.14724. Equation (1), with Tables 1 and 2.
"""

from types import SimpleNamespace

import casadi as ca

import ocp

HORIZON = 100  # ASSUMED: read from the description of the figures


def problem(mosquito_births: str = "constant") -> ocp.Problem:
    """Zika with condoms, treatment and spraying (Wahyudi et al. 2023).

    Parameters
    ----------
    mosquito_births : {"constant", "per_capita"}
        As printed, `Lambda_V` mosquitoes are born a day and the population dies out. The paper's figures keep it,
        which suggests `Lambda_V` births per mosquito.
    """
    if mosquito_births not in ("constant", "per_capita"):
        raise ocp.ModelError(f"mosquito_births must be 'constant' or 'per_capita', not {mosquito_births!r}.")
    per_capita = mosquito_births == "per_capita"
    model = ocp.Model("zika-per-capita" if per_capita else "zika", time_unit="days")

    S_H, A_H, I_H, R_H, S_V, I_V = model.compartments(S_H=750, A_H=250, I_H=10, R_H=20, S_V=10000, I_V=500)
    Lambda_H, mu_H, delta_H, alpha_H = model.parameters(Lambda_H=0.000011, mu_H=0.000046, delta_H=0.0003, alpha_H=0.2)
    phi, tau, nu, varphi_H = model.parameters(phi=0.05, tau=0.15, nu=0.023, varphi_H=0.02)
    beta_1, beta_2, epsilon, rho = model.parameters(beta_1=0.4, beta_2=0.5, epsilon=0.5, rho=0.1)
    beta_a, beta_s, c, k = model.parameters(beta_a=0.6, beta_s=0.3, c=0.05, k=0.05)
    Lambda_V, mu_V, theta = model.parameters(Lambda_V=0.071, mu_V=0.071, theta=0.15)
    C1, C2, C3 = model.parameters(C1=1, C2=2, C3=1.5)
    u1, u2, u3 = (model.control(name, 0, 1) for name in ("u1", "u2", "u3"))
    N_H = model.define("N_H", S_H + A_H + I_H + R_H)

    model.flow(None, S_H, Lambda_H, name="human_births")
    by_bite = model.infection(S_H, A_H, beta_1 * epsilon * rho * I_V * S_H / N_H, name="bite_infection")
    by_sex = model.infection(
        S_H, A_H, (1 - u1) * (beta_a * c * A_H + beta_s * k * I_H) * S_H / N_H, name="sexual_infection"
    )
    model.define("human_infections", by_bite + by_sex)
    model.flow(A_H, I_H, alpha_H * A_H, name="onset")
    model.flow(I_H, R_H, (phi + tau * u2) * nu * I_H, name="recovery")
    model.flow(I_H, S_H, (phi + tau * u2) * (1 - nu) * I_H, name="recovery_without_immunity")
    model.flow(R_H, S_H, varphi_H * R_H, name="waning")
    model.flow(I_H, None, delta_H * I_H, name="disease_deaths")
    for humans in (S_H, A_H, I_H, R_H):
        model.flow(humans, None, mu_H * humans)

    model.flow(None, S_V, Lambda_V * (S_V + I_V) if per_capita else Lambda_V, name="mosquito_births")
    model.infection(S_V, I_V, beta_2 * epsilon * rho * I_H * S_V / N_H, name="mosquito_infection")
    for mosquitoes in (S_V, I_V):
        model.flow(mosquitoes, None, (mu_V + theta * u3) * mosquitoes)
    model.mark_infected(A_H, I_H, I_V)

    model.describe(S_H, "Susceptible humans", unit="people", source="Table 1")
    model.describe(A_H, "Asymptomatic humans", unit="people", source="Table 1")
    model.describe(I_H, "Symptomatic humans", unit="people", source="Table 1")
    model.describe(R_H, "Recovered humans", unit="people", source="Table 1")
    model.describe(S_V, "Susceptible mosquitoes", unit="mosquitoes", source="Table 1")
    model.describe(I_V, "Infected mosquitoes", unit="mosquitoes", source="Table 1")
    model.describe(u1, "Condom use")
    model.describe(u2, "Treatment")
    model.describe(u3, "Insecticide spraying")
    for name in model.parameter_names:
        model.describe(name, source="Table 2")
    if per_capita:
        model.describe(Lambda_V, source="Table 2; assumed to be per mosquito")

    control = ocp.Problem(model, HORIZON)
    control.minimize(running=I_H)
    control.add_effort((C1 * u1**2 + C2 * u2**2 + C3 * u3**2) / 2)
    return control


def per_capita_problem() -> ocp.Problem:
    """Zika as above, with mosquito births per head, as its figures suggest."""
    return problem(mosquito_births="per_capita")


def formulas(problem: ocp.Problem, corrected: bool = True) -> dict[str, dict[str, ca.SX]]:
    """Return the costate equations and laws, corrected or as printed, as arguments for `ocp.audit`."""
    model, conditions = problem.model, ocp.pontryagin(problem)
    m = SimpleNamespace(**{name: model[name] for name in (*model.values, *model.control_names, "N_H")})
    l_S, l_A, l_I, l_R, l_SV, l_IV = (conditions.costate(name) for name in model.state_names)
    to_human, to_mosquito = m.beta_1 * m.epsilon * m.rho / m.N_H, m.beta_2 * m.epsilon * m.rho / m.N_H
    sexual = (m.beta_a * m.c * m.A_H + m.beta_s * m.k * m.I_H) / m.N_H
    force = to_human * m.I_V + (1 - m.u1) * sexual
    recovery, death = m.phi + m.tau * m.u2, m.mu_V + m.theta * m.u3

    adjoints = {
        "S_H": (l_S - l_A) * force + l_S * m.mu_H,
        "A_H": (l_S - l_A) * m.beta_a * m.c * (1 - m.u1) * m.S_H / m.N_H + m.alpha_H * (l_A - l_I) + l_A * m.mu_H,
        "I_H": (l_S - l_A) * m.beta_s * m.k * (1 - m.u1) * m.S_H / m.N_H
        + (l_SV - l_IV) * to_mosquito * m.S_V
        - l_S * recovery * (1 - m.nu)
        + l_I * (recovery + m.mu_H + m.delta_H)
        - l_R * recovery * m.nu,
        "R_H": (l_R - l_S) * m.varphi_H + l_R * m.mu_H,
        "S_V": (l_SV - l_IV) * to_mosquito * m.I_H + l_SV * death,
        "I_V": (l_S - l_A) * to_human * m.S_H + l_IV * death,
    }
    laws = {
        "u1": (l_A - l_S) * sexual * m.S_H / m.C1,
        "u2": m.I_H * m.tau * ((l_I - l_S) + (l_S - l_R) * m.nu) / m.C2,
        "u3": m.theta * (l_SV * m.S_V - l_IV * m.I_V) / m.C3,
    }
    if corrected:
        through_N_H = ((l_A - l_S) * force * m.S_H + (l_IV - l_SV) * to_mosquito * m.I_H * m.S_V) / m.N_H
        for name in ("S_H", "A_H", "I_H", "R_H"):
            adjoints[name] += through_N_H
        adjoints["I_H"] -= 1
        laws["u3"] = m.theta * (l_SV * m.S_V + l_IV * m.I_V) / m.C3
        if model.name == "zika-per-capita":
            for name in ("S_V", "I_V"):
                adjoints[name] -= m.Lambda_V * l_SV
    # The paper prints min(...) with one argument; its upper bound of 1 is taken as meant.
    return {"adjoints": adjoints, "laws": {name: ca.fmax(0, ca.fmin(1, law)) for name, law in laws.items()}}
