"""The results of Ningsih."""

from matplotlib.figure import Figure

import ocp
from problems import avian_influenza

TABLE_2 = {
    "I_h": {10: "0.2097", 20: "0.1834", 30: "0.1857", 40: "0.1879", 50: "0.1896"},
    "I_b": {10: "1.0226", 20: "1.0410", 30: "1.0557", 40: "1.0675", 50: "1.0768"},
}
TABLE_3 = {
    "I_h": {10: "0.00084", 30: "0.00004", 50: "0.00001"},
    "I_b": {10: "0.0011", 30: "0.00007", 50: "0.00002"},
}
HOLD = 5  # ASSUMED: the paper's controls are at their maximum on [0, 5) and then fall in steps

_DISCRETISATION = "The paper does not give its toolbox's settings, and J barely depends on the controls by then."


def claims() -> list[ocp.Claim]:
    """Return the paper's numeric claims. The uncontrolled row of Table 3 repeats Table 2."""
    problem = avian_influenza.problem()
    free, best, held = ocp.simulate(problem), ocp.solve(problem, tol=1e-8), ocp.solve(problem, hold=HOLD)
    found = [
        ocp.Claim(f"{table}: {name} at t = {time}", printed, run.sample(name, time), cause)
        for table, entries, run, cause in (
            ("Table 2", TABLE_2, free, ""),
            ("Table 3, controlled", TABLE_3, best, _DISCRETISATION),
        )
        for name, row in entries.items()
        for time, printed in row.items()
    ]
    for name in TABLE_3:
        fall = 100 * (1 - best[name][-1] / free[name][-1])
        found.append(ocp.Claim(f"Fall in {name} by t = 50, in % (about)", "99.9", fall, within=0.1))
    for name in held.control_names:
        found.append(ocp.Claim(f"Figure 6: {name} on [0, 5), held for 5", "1", held.sample(name, 0), within=1e-3))
        found.append(ocp.Claim(f"Figure 6: when {name} leaves 1, held for 5", "5", held.switching_times(name)[0]))
    return found


def figures() -> dict[str, Figure]:
    """Redraw Figures 3 to 6."""
    problem = avian_influenza.problem()
    best, states = ocp.solve(problem), problem.model.state_names
    policies = {"continuous": best, f"held for {HOLD}": ocp.solve(problem, hold=HOLD)}
    return {
        "figure-3": ocp.simulate(problem).plot(states),
        "figure-4": ocp.plot_comparison({"with control": best}, states),
        "figure-5": best.plot(["I_h", "I_b"]),
        "figure-6": ocp.plot_comparison(policies, best.control_names),
    }
