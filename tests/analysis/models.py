import ocp

MALARIA = {  # Chitnis, Hyman and Cushing (2008), doi:10.1007/s11538-008-9299-0: value and published index
    "Lam": (0.033, "-0.10"),
    "ph": (1.1e-4, "-0.18"),
    "pv": (0.13, "-0.39"),
    "sv": (0.5, "0.80"),
    "sh": (19, "0.20"),
    "bhv": (0.022, "0.50"),
    "bvh": (0.48, "0.34"),
    "bvr": (0.048, "0.16"),
    "nh": (0.1, "0.00086"),
    "nv": (0.091, "0.29"),
    "gam": (0.0035, "-0.30"),
    "dl": (9e-5, "-0.012"),
    "rho": (5.5e-4, "-0.12"),
    "m1h": (1.6e-5, "0.020"),
    "m2h": (3e-7, "0.20"),
    "m1v": (0.033, "-0.10"),
    "m2v": (2e-5, "-0.30"),
}


def malaria(mosquitoes=4000):
    model = ocp.Model("malaria")
    Sh, Eh, Ih, Rh, Sv, Ev, Iv = model.compartments(Sh=500, Eh=10, Ih=30, Rh=0, Sv=mosquitoes, Ev=0, Iv=0)
    Lam, ph, pv, sv, sh, bhv, bvh, bvr, nh, nv, gam, dl, rho, m1h, m2h, m1v, m2v = model.parameters(
        **{name: value for name, (value, _) in MALARIA.items()}
    )
    Nh, Nv = Sh + Eh + Ih + Rh, Sv + Ev + Iv
    bites = sv * sh / (sv * Nv + sh * Nh)
    model.flow(None, Sh, Lam + ph * Nh)
    model.flow(None, Sv, pv * Nv)
    model.infection(Sh, Eh, bites * bhv * Iv * Sh)
    model.infection(Sv, Ev, bites * (bvh * Ih + bvr * Rh) * Sv)
    for source, target, rate in [(Eh, Ih, nh), (Ih, Rh, gam), (Rh, Sh, rho), (Ih, None, dl), (Ev, Iv, nv)]:
        model.flow(source, target, rate * source)
    for group, rate in [((Sh, Eh, Ih, Rh), m1h + m2h * Nh), ((Sv, Ev, Iv), m1v + m2v * Nv)]:
        for state in group:
            model.flow(state, None, rate * state)
    model.mark_infected(Eh, Ih, Rh, Ev, Iv)
    return model


def leaky_vaccine():
    """SIS with an imperfect vaccine, which has a backward bifurcation."""
    model = ocp.Model("leaky")
    S, V, I = model.compartments(S=0.9, V=0, I=0.1)
    beta, gamma, phi, theta, sigma = model.parameters(beta=1.2, gamma=0.3, phi=0.3, theta=0.005, sigma=0.2)
    model.infection(S, I, beta * S * I)
    model.infection(V, I, sigma * beta * V * I)
    model.flow(I, S, gamma * I)
    model.flow(S, V, phi * S)
    model.flow(V, S, theta * V)
    model.mark_infected(I)
    return model


def groups(count, mixing):
    model = ocp.Model("groups")
    S, I = (
        model.compartments(**{f"{kind}{i}": start for i in range(count)}) for kind, start in (("S", 0.9), ("I", 0.1))
    )
    beta = model.parameter("beta", 0.3)
    for i in range(count):
        model.infection(S[i], I[i], beta * S[i] * sum(mixing(i, j) * I[j] for j in range(count)))
        model.flow(I[i], S[i], model.parameter(f"gamma{i}", 0.2 + 0.1 * i) * I[i])
    model.mark_infected(*I)
    return model


def as_equations(model, marked=True):
    """Return the model as a paper would print it: one equation for each state, and no flows."""
    twin = model.with_values()
    rates = twin.spec.rates()
    twin.spec.terms.clear()
    twin.spec.stated.clear()
    for name, rate in rates.items():
        twin.ode(name, rate)
    if not marked:
        twin.spec.infected = []
    return twin


def typed(initial, equations, marked="", **values):
    """Return a model from a function of the states and then the parameters."""
    model = ocp.Model()
    states = model.compartments(**initial)
    parameters = [model.parameter(name, value) for name, value in values.items()]
    for state, rate in zip(states, equations(*states, *parameters), strict=True):
        model.ode(state, rate)
    if marked:
        model.mark_infected(*marked)
    return model


def saturated_treatment(k, size=1.0, beta=0.01):
    """SIS with births, in which treatment slows as more are ill. It is backward from k = 0.098."""

    def equations(S, I, beta, k):
        new = beta * S * I / size
        return 10 * size - new - 0.1 * S, new - 0.2 * I - 0.5 * I / (1 + k * I / size)

    return typed({"S": 90 * size, "I": 10 * size}, equations, beta=beta, k=k)


def two_diseases(first=0.3, second=0.36):
    """Two diseases in raw counts, with slow births and a class for those who have both."""

    def equations(S, E, I, J, B, R, first, second, sigma, gamma, delta, mu):
        N = S + E + I + J + B + R
        a, b = first * (I + B) / N, second * (J + B) / N
        return (
            8e5 * 4e-5 - (a + b + mu) * S,
            a * S - (sigma + mu) * E,
            sigma * E - (gamma + delta + mu) * I - b * I,
            b * S - (gamma + mu) * J - a * J,
            b * I + a * J - (2 * gamma + mu) * B,
            gamma * (I + J + 2 * B) - mu * R,
        )

    initial = {"S": 7e5, "E": 300, "I": 200, "J": 400, "B": 10, "R": 50}
    return typed(initial, equations, "EIJB", first=first, second=second, sigma=0.2, gamma=0.2, delta=0.03, mu=4e-5)


def river(first=2e-6, second=2e-6, marked=("I1", "I2", "W1", "W2")):
    """Two closed towns, of which the first pollutes the water of the second."""

    def equations(S1, S2, I1, I2, W1, W2, b1, b2, w, g, xi, nu, m):
        new1, new2 = (b1 * I1 + w * W1) * S1, (b2 * I2 + w * W2) * S2
        moving = m * (S1 - S2)
        water = xi * I1 - nu * W1, xi * I2 - nu * W2 + nu * W1 / 2
        return -new1 - moving, moving - new2, new1 - g * I1, new2 - g * I2, *water

    initial = {"S1": 9e4, "S2": 1.08e5, "I1": 1500, "I2": 500, "W1": 400, "W2": 100}
    return typed(initial, equations, marked, b1=first, b2=second, w=1e-5, g=0.25, xi=0.01, nu=0.02, m=1e-3)
