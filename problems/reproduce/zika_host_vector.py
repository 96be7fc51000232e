"""The results of Wulandari and Subhan."""

from matplotlib.figure import Figure

import ocp
from problems import zika_host_vector

R0 = {"III": "0.8042945298", "IV": "1.726767521"}
TABLE_II = {
    "b": "0.854",
    "a_H": "0.427",
    "a_V": "0.427",
    "psi_S": "0.014",
    "psi_A": "0.131",
    "q": "-0.014",
    "beta_V": "0.147",
    "mu_V": "0.605",
    "gamma": "0.572",
}
FIGURES = {
    2: ("III", ("disease_free", "outbreak", "small_outbreak")),
    3: ("IV", ("humans_only", "outbreak", "small_outbreak")),
}

_R0 = "Equation (21) is right, but the printed value does not follow from it with this table."
_INDEX = "Close to the index at Table III; the paper does not say which values it used."
_PERIOD = "The printed sign is that of the period, 1/mu_V or 1/gamma, rather than of the rate."
_VECTORS = "Equation (6) gives S_V = N_V; 1 is that state as a fraction."


def claims() -> list[ocp.Claim]:
    """Return the paper's numeric claims."""
    model = zika_host_vector.model("III")
    indices, resting = ocp.r0_sensitivity(model), ocp.next_generation(model).disease_free
    return [
        *(
            ocp.Claim(f"R0 at Table {table}", printed, ocp.r0(zika_host_vector.model(table)), _R0)
            for table, printed in R0.items()
        ),
        *(
            ocp.Claim(
                f"Table II: index of {name}", printed, indices[name], _PERIOD if name in ("mu_V", "gamma") else _INDEX
            )
            for name, printed in TABLE_II.items()
        ),
        ocp.Claim("Equation (9): disease-free S_H, which is N_H", "6200", resting["S_H"]),
        ocp.Claim("Equation (9): disease-free S_V", "1", resting["S_V"], _VECTORS),
    ]


def figures() -> dict[str, Figure]:
    """Redraw Figures 2 and 3, from each printed initial state."""

    def run(table: str, start: str) -> ocp.Solution:
        return ocp.simulate(ocp.Problem(zika_host_vector.model(table, start), zika_host_vector.HORIZON))

    return {
        f"figure-{number}": ocp.plot_comparison(
            {start.replace("_", " "): run(table, start) for start in starts}, ["S_H", "E_H", "S_V", "E_V"]
        )
        for number, (table, starts) in FIGURES.items()
    }
