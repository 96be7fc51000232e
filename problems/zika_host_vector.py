"""A host-vector model of Zika with sexual transmission.

N. Wulandari and M. Subhan, "Model Host-Vector Penyebaran Virus Zika". Equations (1) to (8), with Tables III and IV.
The paper has no control problem: the controls, their costs and the horizon are our EXTENSION.
"""

from types import SimpleNamespace

import casadi as ca

import ocp

HORIZON = 120  # ASSUMED

TABLES = {"III": 0.05, "IV": 0.25}  # psi_S, the one value in which they differ
STARTS = {
    "outbreak": (5800, 150, 70, 80, 100, 5000, 200, 400),
    "small_outbreak": (6000, 40, 20, 50, 90, 5100, 250, 250),
    "humans_only": (5200, 200, 300, 250, 250, 5600, 0, 0),
    "disease_free": (6200, 0, 0, 0, 0, 5600, 0, 0),
}
LABELS = {
    "S_H": "Susceptible humans",
    "E_H": "Exposed humans",
    "I_HS": "Symptomatic humans",
    "I_HA": "Asymptomatic humans",
    "R_H": "Recovered humans",
    "S_V": "Susceptible mosquitoes",
    "E_V": "Exposed mosquitoes",
    "I_V": "Infectious mosquitoes",
}


def model(table: str = "IV", start: str = "outbreak") -> ocp.Model:
    """Return the paper's own model, without controls.

    Parameters
    ----------
    table : {"IV", "III"}
        The table of parameter values.
    start : {"outbreak", "small_outbreak", "humans_only", "disease_free"}
        One of the printed initial states; the names are ours.
    """
    if table not in TABLES or start not in STARTS:
        raise ocp.ModelError(f"Choose a table from {list(TABLES)} and a start from {list(STARTS)}.")
    model = ocp.Model("zika-host-vector", time_unit="days")

    a_H, a_V, b, psi_S, psi_A = model.parameters(a_H=0.42, a_V=0.48, b=0.5, psi_S=TABLES[table], psi_A=0.09)
    q, beta_H, beta_V, gamma, mu_V = model.parameters(q=0.18, beta_H=0.2, beta_V=0.1, gamma=0.22, mu_V=1 / 14)
    N_H, N_V = model.parameters(N_H=6200, N_V=5600)
    initial = dict(zip(LABELS, STARTS[start], strict=True))
    initial["S_H"] = N_H - sum(STARTS[start][1:5])  # the printed value, written so that the humans add up to N_H
    S_H, E_H, I_HS, I_HA, R_H, S_V, E_V, I_V = model.compartments(**initial)

    by_bite = model.infection(S_H, E_H, a_H * b * I_V * S_H / N_H, name="bite_infection")
    by_sex = model.infection(S_H, E_H, (psi_A * I_HA + psi_S * I_HS) * S_H / N_H, name="sexual_infection")
    model.define("human_infections", by_bite + by_sex)
    model.flow(E_H, I_HS, q * beta_H * E_H, name="symptomatic_onset")
    model.flow(E_H, I_HA, (1 - q) * beta_H * E_H, name="asymptomatic_onset")
    model.flow(I_HS, R_H, gamma * I_HS, name="symptomatic_recovery")
    model.flow(I_HA, R_H, gamma * I_HA, name="asymptomatic_recovery")

    model.flow(None, S_V, mu_V * N_V, name="mosquito_births")
    model.infection(S_V, E_V, a_V * b * (I_HS + I_HA) * S_V / N_V, name="mosquito_infection")
    model.flow(E_V, I_V, beta_V * E_V, name="mosquito_onset")
    for mosquitoes in (S_V, E_V, I_V):
        model.flow(mosquitoes, None, mu_V * mosquitoes)
    model.mark_infected(E_H, I_HS, I_HA, E_V, I_V)

    for name, label in LABELS.items():
        model.describe(name, label, unit="mosquitoes" if name.endswith("_V") else "people", source="Simulation section")
    for name in model.parameter_names:
        model.describe(name, source="Sum of the initial state" if name in ("N_H", "N_V") else f"Table {table}")
    return model


def problem(table: str = "IV", start: str = "outbreak") -> ocp.Problem:
    """Host-vector Zika (Wulandari and Subhan), extended with three controls.

    The arguments are those of `model`.
    """
    paper = model(table, start)
    control = ocp.Problem(paper, HORIZON)
    control.minimize(running=paper["I_HS"] + paper["I_HA"])
    # ASSUMED: all three interventions. Each adds the effort 50*u**2.
    control = control.with_interventions(
        ocp.Reduction("u1", of="b", efficacy=0.6, weight=100),
        ocp.Reduction("u2", of="sexual_infection", efficacy=0.8, weight=100),
        ocp.Removal("u3", sources=["S_V", "E_V", "I_V"], rate=0.1, weight=100),
    )
    for name, label in {"u1": "Bite prevention", "u2": "Condom use", "u3": "Insecticide spraying"}.items():
        control.model.describe(name, label)
    for name in control.model.parameter_names:
        if name not in paper:
            control.model.describe(name, source="assumed")
    return control


def formulas(problem: ocp.Problem, corrected: bool = True) -> dict[str, dict[str, ca.SX]]:
    """Return our costate equations and laws, as arguments for `ocp.audit`. The paper prints none."""
    if not corrected:
        return {"adjoints": {}, "laws": {}}
    model, conditions = problem.model, ocp.pontryagin(problem)
    m = SimpleNamespace(**{name: model[name] for name in (*model.values, *model.control_names)})
    l_S, l_E, l_IS, l_IA, l_R, l_SV, l_EV, l_IV = (conditions.costate(name) for name in model.state_names)
    bites, contact, death = m.b * (1 - m.u1_efficacy * m.u1), 1 - m.u2_efficacy * m.u2, m.mu_V + m.u3_rate * m.u3
    sexual, infectious = m.psi_A * m.I_HA + m.psi_S * m.I_HS, m.I_HS + m.I_HA
    human, mosquito = (l_E - l_S) * m.S_H / m.N_H, (l_EV - l_SV) * m.S_V / m.N_V

    adjoints = {
        "S_H": (l_S - l_E) * (m.a_H * bites * m.I_V + contact * sexual) / m.N_H,
        "E_H": m.beta_H * (l_E - m.q * l_IS - (1 - m.q) * l_IA),
        "I_HS": -1 - human * contact * m.psi_S - mosquito * m.a_V * bites + m.gamma * (l_IS - l_R),
        "I_HA": -1 - human * contact * m.psi_A - mosquito * m.a_V * bites + m.gamma * (l_IA - l_R),
        "R_H": 0,
        "S_V": (l_SV - l_EV) * m.a_V * bites * infectious / m.N_V + death * l_SV,
        "E_V": m.beta_V * (l_EV - l_IV) + death * l_EV,
        "I_V": -human * m.a_H * bites + death * l_IV,
    }
    laws = {
        "u1": m.u1_efficacy * m.b * (human * m.a_H * m.I_V + mosquito * m.a_V * infectious) / m.u1_weight,
        "u2": m.u2_efficacy * human * sexual / m.u2_weight,
        "u3": m.u3_rate * (l_SV * m.S_V + l_EV * m.E_V + l_IV * m.I_V) / m.u3_weight,
    }
    return {"adjoints": adjoints, "laws": {name: ca.fmin(1, ca.fmax(0, law)) for name, law in laws.items()}}
