"""The results of Anggriani, Supriatna, Subartini and Wulantini, at our assumed coverages and weights."""

from matplotlib.figure import Figure

import ocp
from problems import sir_immigration

FIGURES = {2: "s", 3: "i", 4: "r"}


def claims() -> list[ocp.Claim]:
    """Return the paper's numeric claims. Our coverages were chosen to give its s, so that one is no test."""
    (resting,) = ocp.equilibria(sir_immigration.problem())
    return [
        ocp.Claim("Figure 5: s at the fixed point (our coverages fit it)", "0.427", resting.state["s"]),
        ocp.Claim("Figure 5: i at the fixed point", "0", resting.state["i"], within=1e-9),
        ocp.Claim("Figure 5: unstable directions at the fixed point", "0", int((resting.eigenvalues.real >= 0).sum())),
    ]


def figures() -> dict[str, Figure]:
    """Redraw Figures 2 to 5."""
    problem = sir_immigration.problem()
    runs = {
        "optimal control": ocp.solve(problem),
        "vaccination": ocp.simulate(problem),
        "no vaccination": ocp.simulate(problem.with_values(sigma_1=0, sigma_2=0)),
    }
    drawn = {f"figure-{number}": ocp.plot_comparison(runs, [name]) for number, name in FIGURES.items()}
    edge = [(0.02, i) for i in (0.2, 0.5)] + [(1 - i, i) for i in (0.02, 0.2, 0.4, 0.6, 0.8, 0.98)]
    starts = [{"s": s, "i": i, "r": max(1 - s - i, 0)} for s, i in edge]
    return drawn | {"figure-5": ocp.plot_phase(problem, "s", "i", starts=starts)}
