"""The problems behind the files that earlier releases wrote. Neither these nor the files may change."""

import casadi as ca

import ocp


def everything():
    """A problem with one of each thing that can be stated."""
    model = ocp.Model("everything", time_unit="days")
    seed = model.parameter("seed", 10)
    S, I, R = model.compartments(S=1000 - seed, I=seed, R=0)
    beta, gamma, beds = model.parameters(beta=0.5, gamma=0.25, beds=90)
    season = model.input("season", [0, 30, 60], [1, 1.1, 0.9])
    model.infection(S, I, beta * season * S * I / model.define("N", S + I + R), name="infection")
    model.flow(I, R, gamma * I)
    model.mark_infected(I)
    model.describe(I, "Infectious", unit="people", source="assumed")
    problem = ocp.Problem(model, 60)
    problem.minimize(running=I, terminal=I)
    problem.path_constraint(I, upper=beds, name="cap")
    problem.terminal_constraint(R, upper=900, name="attack")
    return problem.with_interventions(
        ocp.Transfer("v", S, R, 0.02, 500, window=(5, 50), budget=100), ocp.Reduction("u", "infection", 0.6, 2000)
    )


def with_pulse(width=0.05):
    """A narrow pulse of imported infections, and a switch in time."""
    model = ocp.Model("pulse")
    S, I = model.compartments(S=990, I=10)
    u = model.control("u", 0, 1)
    model.infection(S, I, model.parameter("beta", 0.4) * (1 - u) * S * I / 1000)
    model.flow(S, I, 0.2 * S * ca.exp(-(((model.t - 17.3) / width) ** 2)))
    model.flow(I, None, ca.if_else(model.t > 40, 0.3, 0.25) * I)
    problem = ocp.Problem(model, 60)
    problem.minimize(I + 200 * u**2)
    return problem


def planned():
    """A problem with groups, restrictions and a campaign."""
    model = ocp.Model("planned", time_unit="days")
    S, I, R = model.compartments(S=[5_950, 3_980], I=[50, 20], R=0)
    model.infection(S, I, model.parameter("beta", 0.45) * S * ca.sum1(I) / 10_000, name="infection")
    model.flow(I, R, 0.25 * I)
    problem = ocp.Problem(model, 56)
    problem.minimize(running=ca.sum1(I) ** 2 / 1e6)
    problem = problem.with_interventions(
        ocp.Reduction("distancing", of="infection", efficacy=0.5, weight=1),
        ocp.Campaign("round", "S", "R", days=[7], coverage=(0, 0.2), stock=1_000),
    )
    problem.restrict("distancing", max_rate=0.02, initial=0, hold=14)
    return problem


def town():
    """A small problem, for a fit and for plans."""
    model = ocp.Model("town", time_unit="days")
    S, I = model.compartments(S=990, I=10)
    beta, gamma = model.parameters(beta=0.5, gamma=0.25)
    model.infection(S, I, beta * (1 - model.control("u", 0, 0.6)) * S * I / 1000, name="infection")
    model.flow(I, None, gamma * I)
    problem = ocp.Problem(model, 12)
    problem.minimize(running=I + 100 * model["u"] ** 2)
    return problem


def town_fit():
    counts = ocp.Observed("infection", [7, 14, 21, 28, 35, 42], [85, 252, 270, 122, 44, 15], "poisson", over=7)
    return ocp.fit(town().model, [counts], {"beta": (0.1, 2), "gamma": (0.05, 1)})


def town_scenarios():
    return town().with_scenarios([{"beta": 0.4}, {"beta": 0.6}], weights=[0.75, 0.25])
