"""Avian influenza in birds and humans, with culling and treatment.

W. Ningsih, "Pengendalian Optimal Model Epidemi Flu Burung pada Unggas-Manusia dengan Pengobatan pada Manusia dan
Depopulasi pada Unggas". Model (2) and objective (3), with Table 1.
"""

from types import SimpleNamespace

import casadi as ca

import ocp

HORIZON = 50  # ASSUMED: the last time in Tables 2 and 3
GAMMA = 0.09  # the recovery rate of Model (1), which u2 replaces


def problem() -> ocp.Problem:
    """Avian influenza with culling and treatment (Ningsih)."""
    model = ocp.Model("avian-influenza")

    S_h, V_h, I_h, R_h, S_b, I_b = model.compartments(S_h=1, V_h=1, I_h=1, R_h=1, S_b=1, I_b=1)
    mu, mu_b, epsilon, theta, sigma = model.parameters(mu=0.2, mu_b=0.02, epsilon=0.2, theta=0.06, sigma=0.04)
    beta_1, beta_2, beta_3 = model.parameters(beta_1=0.026, beta_2=0.035, beta_3=0.045)
    A1, A2 = model.parameters(A1=0.01, A2=0.01)
    u1, u2 = model.control("u1", 0, 1), model.control("u2", 0, 1, baseline=GAMMA)
    N_h = model.define("N_h", S_h + V_h + I_h + R_h)
    N_b = model.define("N_b", S_b + I_b)

    model.flow(None, S_h, mu * (1 - epsilon) * N_h, name="unvaccinated_births")
    model.flow(None, V_h, mu * epsilon * N_h, name="vaccinated_births")
    unvaccinated = model.infection(S_h, I_h, beta_1 * S_h * I_b / N_b, name="unvaccinated_infection")
    vaccinated = model.infection(V_h, I_h, beta_2 * V_h * I_b / N_b, name="vaccinated_infection")
    model.define("human_infections", unvaccinated + vaccinated)
    model.flow(I_h, R_h, u2 * I_h, name="recovery")
    model.flow(V_h, S_h, theta * V_h, name="vaccine_waning")
    model.flow(R_h, S_h, sigma * R_h, name="waning")
    for humans in (S_h, V_h, I_h, R_h):
        model.flow(humans, None, mu * humans)

    model.flow(None, S_b, mu_b * N_b, name="bird_births")
    model.infection(S_b, I_b, beta_3 * S_b * I_b / N_b, name="bird_infection")
    model.flow(I_b, None, u1 * I_b, name="culling")
    for birds in (S_b, I_b):
        model.flow(birds, None, mu_b * birds)
    model.mark_infected(I_h, I_b)

    model.describe(S_h, "Susceptible humans", source="Section 3.4")
    model.describe(V_h, "Vaccinated humans", source="Section 3.4")
    model.describe(I_h, "Infected humans", source="Section 3.4")
    model.describe(R_h, "Recovered humans", source="Section 3.4")
    model.describe(S_b, "Susceptible birds", source="Section 3.4")
    model.describe(I_b, "Infected birds", source="Section 3.4")
    model.describe(u1, "Culling")
    model.describe(u2, "Treatment")
    for name in model.parameter_names:
        model.describe(name, source="Table 1")

    control = ocp.Problem(model, HORIZON)
    control.minimize(running=I_b + I_h)
    control.add_effort(A1 / 2 * u1**2 + A2 / 2 * u2**2)
    return control


def formulas(problem: ocp.Problem, corrected: bool = True) -> dict[str, dict[str, ca.SX]]:
    """Return the costate equations and laws, corrected or as printed, as arguments for `ocp.audit`."""
    model, conditions = problem.model, ocp.pontryagin(problem)
    m = SimpleNamespace(**{name: model[name] for name in (*model.values, *model.control_names, "N_h", "N_b")})
    l_S, l_V, l_I, l_R, l_Sb, l_Ib = (conditions.costate(name) for name in model.state_names)
    prevalence = m.I_b / m.N_b
    # The paper writes twice the unbounded laws where these two equations should have the controls.
    culling = m.u1 if corrected else 2 * l_Ib * m.I_b / m.A1
    treatment = m.u2 if corrected else 2 * (l_I - l_R) * m.I_h / m.A2

    adjoints = {
        "S_h": l_S * (m.mu + m.beta_1 * prevalence) - l_I * m.beta_1 * prevalence,
        "V_h": -l_S * m.theta + l_V * (m.beta_2 * prevalence + m.mu + m.theta) - l_I * m.beta_2 * prevalence,
        "I_h": l_I * (treatment + m.mu) - l_R * treatment,
        "R_h": -l_S * m.sigma + l_R * (m.mu + m.sigma),
        "S_b": l_Sb * (m.mu_b + m.beta_3 * prevalence) - l_Ib * m.beta_3 * prevalence,
        "I_b": (l_Sb - l_Ib) * m.beta_3 * m.S_b / m.N_b + l_Ib * (m.mu_b + culling),
    }
    if corrected:
        human_infection = (l_I - l_S) * m.beta_1 * m.S_h + (l_I - l_V) * m.beta_2 * m.V_h
        through_N_h = -m.mu * ((1 - m.epsilon) * l_S + m.epsilon * l_V)
        through_N_b = (human_infection + (l_Ib - l_Sb) * m.beta_3 * m.S_b) * prevalence / m.N_b - m.mu_b * l_Sb
        for name in adjoints:
            adjoints[name] += through_N_b if name in ("S_b", "I_b") else through_N_h
        adjoints["I_h"] -= 1
        adjoints["I_b"] -= 1 + human_infection / m.N_b
    laws = {"u1": l_Ib * m.I_b / m.A1, "u2": (l_I - l_R) * m.I_h / m.A2}
    return {"adjoints": adjoints, "laws": {name: ca.fmin(1, ca.fmax(0, law)) for name, law in laws.items()}}
