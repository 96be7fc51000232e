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
