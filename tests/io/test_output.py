import csv
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest

import ocp
from ocp.io import figures
from ocp.io.names import latex_name
from ocp.io.tables import write_csv
from tests.examples import solved, vaccination


def test_csv_cells_never_become_formulas_and_numbers_stay_numbers(tmp_path):
    texts = ["=1+1", "+a", "-a", "@a", " =a", "\tx"]
    write_csv(tmp_path / "t.csv", {"=name": texts, "n": [-0.1, 1 / 3, 2, np.nan, np.float64(1e-300), -np.inf]})
    header, *rows = csv.reader((tmp_path / "t.csv").read_text().splitlines())
    assert [header[0], *(row[0] for row in rows)] == ["'" + text for text in ["=name", *texts]]
    assert [row[1] for row in rows] == ["-0.1", repr(1 / 3), "2", "", "1e-300", "'-inf"]


@pytest.mark.parametrize(
    ("name", "latex"),
    [
        ("beta_1", r"\beta_{1}"),
        ("β₁", r"\beta_{1}"),
        ("Lambda_H", r"\Lambda_{H}"),
        ("I_HS", "I_{HS}"),
        ("u1_weight", r"u_{1,\mathrm{weight}}"),
        ("bed_nets", r"\mathrm{bed\_nets}"),
        (r"\input{x}$%", r"\mathrm{\backslash{}input\{x\}\$\%}"),
    ],
)
def test_names_in_latex(name, latex):
    assert latex_name(name) == latex


def test_the_plot_shows_both_runs_the_bounds_and_the_units():
    solution = solved("zika")
    panels = solution.plot().axes
    assert (panels[2].get_title(), panels[2].get_ylabel(), panels[2].get_xlabel()) == (
        "Symptomatic humans",
        "I_H (people)",
        "Time (days)",
    )
    np.testing.assert_array_equal(panels[2].lines[0].get_ydata(), solution["I_H"])
    np.testing.assert_array_equal(panels[2].lines[1].get_ydata(), solution.baseline["I_H"])
    assert [line.get_ydata()[0] for line in panels[6].lines[2:]] == [0, 1]


def test_plots_accept_axes_and_return_the_figure():
    figure, axes = plt.subplots(2, 2)
    assert solved("zika").plot(["I_H", "u1"], axes=axes[0]) is figure
    assert ocp.plot_effective_r(solved("zika"), axes=axes[1, 0]) is figure
    with pytest.raises(ocp.ModelError, match="9 panels, but 4 axes"):
        solved("zika").plot(axes=axes)


def test_thirty_states_fit_a_page():
    model = ocp.Model()
    for number in range(30):
        model.ode(model.state(f"x{number}", 1), model.control(f"u{number}", 0, 1) if number < 6 else -1)
    figure = ocp.simulate(ocp.Problem(model, 1)).plot()
    assert (len(figure.axes), figure.get_figwidth()) == (36, figures.PAGE)


def test_labels_are_not_read_as_mathematics():
    problem = vaccination()
    problem.model.describe("I", r"$5 or $\broken{", unit="$")
    assert figures.rendered(ocp.simulate(problem).plot(["I"]), "png").startswith(b"\x89PNG")


def test_notebook_displays():
    problem = vaccination()
    assert r"\dot{I}" in problem.model._repr_latex_()
    assert r"\min" in problem._repr_latex_()
    assert r"\dot{\lambda}" in ocp.pontryagin(problem)._repr_latex_()
    assert "<td" in ocp.crosscheck(problem)._repr_html_()
    assert "&lt;b&gt;" in ocp.simulate(ocp.Problem(named("<b>"), 1))._repr_html_()


def named(name):
    model = ocp.Model(name)
    model.state("x", 1)
    return model


def test_a_control_character_in_a_label_leaves_the_svg_well_formed(tmp_path):
    problem = vaccination()
    problem.model.describe("I", "sick\x07people")
    ocp.simulate(problem).plot().savefig(tmp_path / "plot.svg")
    assert ElementTree.parse(tmp_path / "plot.svg").getroot().tag.endswith("svg")
