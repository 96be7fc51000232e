"""Ten problems from the optimal control literature, each credited to its source."""

from __future__ import annotations

import casadi as ca

import ocp


def tuberculosis() -> ocp.Problem:
    """Two-strain tuberculosis (Jung, Lenhart and Feng)."""
    model = ocp.Model("tuberculosis", time_unit="years")
    S, L1, I1, L2, I2, Tr = model.compartments(S=19000, L1=9000, I1=1000, L2=500, I2=250, Tr=250)
    N, mu, beta_1, beta_2 = model.parameters(N=30000, mu=0.0143, beta_1=13, beta_2=0.029)
    finding, holding = model.control("u1", 0.05, 0.95), model.control("u2", 0.05, 0.95)
    model.flow(None, S, mu * N)
    for exposed in (S, Tr):
        model.infection(exposed, L1, beta_1 * exposed * I1 / N)
    for exposed in (S, L1, Tr):
        model.infection(exposed, L2, beta_2 * exposed * I2 / N)
    model.flow(L1, I1, 0.5 * L1)
    model.flow(L2, I2, L2)
    model.flow(L1, Tr, 2 * finding * L1)
    model.flow(I1, L1, 0.4 * (1 - holding) * I1)
    model.flow(I1, L2, 0.1 * (1 - holding) * I1)
    model.flow(I1, Tr, (1 - 0.5 * (1 - holding)) * I1)
    for people in (S, L1, I1, L2, I2, Tr):
        model.flow(people, None, mu * people)
    problem = ocp.Problem(model, 5)
    problem.minimize(running=L2 + I2)
    problem.add_effort(25 * finding**2 + 250 * holding**2)
    return problem


def lockdown(population: float = 1.0) -> ocp.Problem:
    """Time a limited lockdown to minimise the final size (EpiPolicies)."""
    model = ocp.Model("lockdown", time_unit="days")
    S, I, C = model.compartments(S=0.99 * population, I=0.01 * population, C=0)
    u = model.control("u", 0, 0.5)
    model.ode(C, model.infection(S, I, 0.5 * (1 - u) * S * I / population))
    model.flow(I, None, 0.25 * I)
    problem = ocp.Problem(model, 100)
    problem.minimize(terminal=C)
    problem.integral_constraint(u, upper=10, name="days")
    return problem


def tumour() -> ocp.Problem:
    """Anti-angiogenic therapy with a limited dose and a free horizon (Ledzewicz and Schaettler)."""
    model = ocp.Model("tumour", time_unit="days")
    largest = (5.83 / 0.00873) ** 1.5
    p, q = model.state("p", largest / 2, 0.1, largest), model.state("q", largest / 4, 0.1, largest)
    u = model.control("u", 0, 75)
    model.ode(p, -0.084 * p * ca.log(p / q))
    model.ode(q, q * (5.83 - 0.00873 * p ** (2 / 3) - 0.15 * u))
    problem = ocp.Problem(model, ocp.Free(0.1, 5))
    problem.minimize(terminal=p)
    problem.integral_constraint(u, upper=15, name="dose")
    return problem


def fishing() -> ocp.Problem:
    """Relaxed Lotka-Volterra fishing, with a singular arc (mintOC)."""
    model = ocp.Model("fishing")
    x, y, u = model.state("x", 0.5), model.state("y", 0.7), model.control("u", 0, 1)
    model.ode(x, x * (1 - y - 0.4 * u))
    model.ode(y, y * (x - 1 - 0.2 * u))
    problem = ocp.Problem(model, 12)
    problem.minimize(running=(x - 1) ** 2 + (y - 1) ** 2)
    return problem


def algae() -> ocp.Problem:
    """Harvest a mildly stiff algal-bacterial consortium (CTDirect.jl tests)."""
    model = ocp.Model("algae", time_unit="days")
    least_quota = 0.0027628
    s, e, v, c = model.compartments(s=0.1629, e=0.0487, v=0.0003, c=0.035)
    q = model.state("q", 0.0177, lower=least_quota)
    a, d = model.control("a", 0, 1), model.control("d", 0, 1.5)
    growth, uptake = 6.48 * s / (0.09 + s), 0.0273 * v / (0.00057 + v)
    model.ode(s, d * (0.5 - s) - growth * e / 0.44)
    model.ode(e, ((1 - a) * growth - d) * e)
    model.ode(v, 0.023 * a * growth * e - uptake * c - d * v)
    model.ode(q, uptake - 1.0211 * (q - least_quota))
    model.ode(c, (1.0211 * (1 - least_quota / q) - d) * c)
    problem = ocp.Problem(model, 20)
    problem.maximize(running=d * c)
    return problem


def stock() -> ocp.Problem:
    """Mine extraction, which has a closed form (DTQP examples)."""
    model = ocp.Model("stock")
    x, u = model.state("x", 10, 0, 10), model.control("u")
    model.ode(x, -u)
    problem = ocp.Problem(model, 2)
    problem.maximize(running=u - u**2 / x)
    return problem


def goddard() -> ocp.Problem:
    """Goddard's rocket with a speed cap: singular and constrained arcs (CTDirect.jl tests)."""
    model = ocp.Model("goddard")
    r, v, m = model.state("r", 1, 1, 1.1), model.state("v", 0, 0, 0.1), model.state("m", 1, 0.6, 1)
    u = model.control("u", 0, 1)
    model.ode(r, v)
    model.ode(v, (3.5 * u - 310 * v**2 * ca.exp(-500 * (r - 1))) / m - 1 / r**2)
    model.ode(m, -7 * u)
    problem = ocp.Problem(model, ocp.Free(0.01, 1))
    problem.maximize(terminal=r)
    problem.terminal_constraint(m, 0.6, 0.6, name="fuel")
    return problem


def bryson_denham(limit: float = 1 / 9) -> ocp.Problem:
    """Bryson and Denham's double integrator; the optimum is 4/(9*limit) for a limit up to 1/6."""
    model = ocp.Model("bryson_denham")
    x, v, u = model.state("x", 0, upper=limit), model.state("v", 1), model.control("u")
    model.ode(x, v)
    model.ode(v, u)
    problem = ocp.Problem(model, 1)
    problem.minimize(running=u**2 / 2)
    problem.terminal_constraint(x, 0, 0, name="position")
    problem.terminal_constraint(v, -1, -1, name="speed")
    return problem


def rayleigh() -> ocp.Problem:
    """Rayleigh's oscillator with a mixed constraint (Betts)."""
    model = ocp.Model("rayleigh")
    x, v, u = model.state("x", -5), model.state("v", -5), model.control("u")
    model.ode(x, v)
    model.ode(v, -x + v * (1.4 - 0.14 * v**2) + 4 * u)
    problem = ocp.Problem(model, 4.5)
    problem.minimize(running=u**2 + x**2)
    problem.path_constraint(u + x / 6, upper=0, name="mixed")
    return problem


def hypersensitive() -> ocp.Problem:
    """Rao and Mease's problem: two thin boundary layers in a very long horizon."""
    model = ocp.Model("hypersensitive")
    x, u = model.state("x", 1, 0, 2), model.control("u", -1, 8)
    model.ode(x, -(x**3) + u)
    problem = ocp.Problem(model, 10000)
    problem.minimize(running=(x**2 + u**2) / 2)
    problem.terminal_constraint(x, 1.5, 1.5, name="target")
    return problem
