"""Write one self-contained HTML page about a problem, with its figures, LaTeX and CSV beside it."""

from __future__ import annotations

import base64
import platform
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
from matplotlib.figure import Figure

from ocp.analysis.diagram import plot_flows
from ocp.analysis.plots import R0_INDEX, plot_effective_r, tornado
from ocp.analysis.summary import Summary
from ocp.analysis.typesetting import numeric_equations, threshold_equations
from ocp.derivation.conditions import pontryagin
from ocp.errors import AccuracyWarning, Error, ModelError, ModelWarning, SolveError
from ocp.io import figures
from ocp.io.equations import Equations
from ocp.io.storage import WriteError, write_atomically
from ocp.io.tables import Table, write_csv
from ocp.modeling import vector_equations
from ocp.modeling.problem import Problem
from ocp.report import thresholds
from ocp.report.actions import named
from ocp.report.brief import Brief
from ocp.report.mathematics import Symbols, mathml
from ocp.report.pdfs import PdfWriter
from ocp.report.sections import objective_in_words, prices, value_columns, value_tables
from ocp.report.subject import subject
from ocp.results.schedule import is_stepped
from ocp.results.simulation import simulate
from ocp.results.solution import Solution
from ocp.solving.solver import Solver
from ocp.studies.global_sensitivity import checked_ranges, plot_tornado, ranked_table, sensitivity_table
from ocp.studies.measures import measures
from ocp.studies.strategies import compare_strategies, plot_frontier, strategies_table
from ocp.verify.crosschecking import crosscheck
from ocp.verify.findings import BETTER

if TYPE_CHECKING:
    from ocp.fitting.result import Fit

_PACKAGES = ("epi-ocp", "casadi", "numpy", "scipy", "sympy", "pandas", "matplotlib")
_MOST_CONTROLS = 5
_BACKWARD = (
    "Once it has taken hold, the disease can persist even if a case would infect fewer than one other. (The "
    "bifurcation is backward, so bringing R0 below 1 is not enough.)"
)
_VERDICTS = {
    "passed": "A second calculation reached the same answer. That does not show that the model is right.",
    "partial": "The figures were checked, but a better policy could not be ruled out.",
    "failed": "A check failed. Do not rely on this policy.",
}


@dataclass
class Section:
    """A heading and its blocks, each a pair of a kind that the template knows and its content."""

    title: str
    blocks: list[tuple[str, Any]] = field(default_factory=list)


class Report:
    """Builds the page. `failures` lists the solves and checks that failed."""

    def __init__(
        self,
        problem: Problem,
        folder: str | PathLike[str],
        options: dict[str, Any],
        fit: Fit | None = None,
        ranges: Mapping[str, Any] | None = None,
        solution: Solution | None = None,
        strategies: bool | Iterable[Sequence[str] | str] | None = None,
    ) -> None:
        problem = subject(problem, fit, solution)
        if solution is not None and solution.hold:
            options = {"hold": solution.hold} | options
        self._problem, self._folder, self._options, self._fit = problem, Path(folder), options, fit
        self._model, self._ranges = problem.model.spec, ranges
        if ranges is not None:
            checked_ranges(self._model, ranges)
        solvable = (problem.model.control_names or problem.spec.decided) and (
            problem.spec.has_objective or problem.spec.constraints
        )
        with warnings.catch_warnings(record=True) as self._caught:
            warnings.simplefilter("always")
            self._solver = Solver(problem, **options) if solvable and solution is None else None
        self._cautions = [str(item.message) for item in self._caught]
        self._symbols = Symbols(self._model.by_group(self._model.symbols))
        self._verdict = "failed", "It could not be made, so nothing confirms this policy."
        self._sections: list[Section] = []
        self._latex: list[str] = []
        self._strategies_asked = solution is None if strategies is None else strategies
        self._brief: Brief | None = None
        self._lead, self.solution = "", solution
        self.failures: list[str] = []

    def write(self) -> Path:
        """Write all files, and return the page's path."""
        parts: dict[str, Callable[[], None]] = {
            "Policy in detail": self._policy,
            "Cross-check": self._check,
            **({"Strategies": self._strategies} if self._strategies_asked is not False else {}),
            **({"Fit to the data": self._fitted} if self._fit else {}),
            "Model": self._statement,
            "Values and sources": self._values,
            "R0 and equilibria": self._analysis,
            "Optimality system": lambda: self._equations(pontryagin(self._problem).equations),
            "Versions": self._versions,
        }
        with PdfWriter() as self._pdfs, warnings.catch_warnings(record=True) as self._caught:
            warnings.simplefilter("always")
            for title, build in parts.items():
                self._section(title, build)
            self._section("Advice", self._advice)
            self._section("Risks", self._risks)
        for message in {str(item.message): item.message for item in self._caught}.values():
            warnings.warn(message, stacklevel=3)
        write_atomically(self._folder / "equations.tex", "".join(self._latex).encode())
        environment = jinja2.Environment(
            loader=jinja2.PackageLoader("ocp.report", "."), autoescape=True, undefined=jinja2.StrictUndefined
        )
        environment.filters |= {"symbols": self._symbols.html, "mathml": mathml}
        *details, advice, risks = self._sections
        page = environment.get_template("page.html").render(
            name=self._model.name, lead=self._lead, columns=[advice, risks], sections=details, failures=self.failures
        )
        write_atomically(path := self._folder / "report.html", page.encode())
        return path

    def _section(self, title: str, build: Callable[[], None]) -> None:
        self._sections.append(Section(title))
        try:
            build()
        except WriteError:
            raise
        except Error as error:
            failed = isinstance(error, SolveError)
            self._add("warning" if failed else "note", f"{'Failed' if failed else 'Does not apply'}. {error}")
            self.failures += [str(error)] * failed

    def _add(self, kind: str, content: Any) -> None:
        self._sections[-1].blocks.append((kind, content))

    def _equations(self, equations: Equations) -> None:
        self._latex.append(equations.latex())
        for title, group in equations.groups.items():
            if group:
                self._add("equations", (title, [[f"{item.left} {item.relation}", *item.pieces] for item in group]))

    def _figure(self, name: str, caption: str, figure: Figure) -> None:
        self._symbols.relabel(figure)
        if engine := figure.get_layout_engine():  # lay it out once, not again for each format
            engine.execute(figure)
            figure.set_layout_engine(None)
        image = figures.rendered(figure, "svg")
        data, width = base64.b64encode(image).decode(), round(figure.get_figwidth() * 120)
        self._add("figure", {"caption": caption, "data": data, "width": width})
        write_atomically(self._folder / f"{name}.svg", image)
        self._pdfs.add(figure, self._folder / f"{name}.pdf")

    def _advice(self) -> None:
        if self.solution is None:
            if not self.failures:
                self._add("note", "There is no policy to recommend: the problem has no control or no objective.")
            return
        self._brief = brief = Brief(self._problem, self.solution)
        self._lead = brief.lead(is_best=self._verdict[0] != "failed")
        self._add("heading", "What to do")
        self._add("list", brief.actions())
        for table in filter(None, (*brief.allocations(), brief.outcomes())):
            self._add("table", table)
        if limits := brief.limits():
            self._add("heading", "Limits")
            self._add("list", limits)

    def _risks(self) -> None:
        ours = (AccuracyWarning, ModelWarning)
        cautions = [*self._cautions, *(str(item.message) for item in self._caught if issubclass(item.category, ours))]
        if self._brief:
            self._figure("policy", "", self._brief.figure())
            self._add("heading", "What could go wrong")
            cautions = [*self._brief.risks(), *_fit_in_words(self._fit), *cautions]
        blocks: list[tuple[str, Any]] = [("warning", caution) for caution in dict.fromkeys(cautions)]
        if self._brief:
            blocks.append(("warning", self._brief.assumption))
            blocks.insert(0 if self._verdict[0] == "failed" else len(blocks), ("verdict", self._verdict))
        self._sections[-1].blocks += blocks

    def _statement(self) -> None:
        try:
            diagram = plot_flows(self._problem)
        except ModelError as error:
            self._add("note", str(error))
        else:
            self._figure("flows", "The compartments. Controls act on the red arrows.", diagram)
        self._equations(vector_equations.typeset(self._model, self._problem.spec))

    def _values(self) -> None:
        write_csv(self._folder / "values.csv", value_columns(self._problem.model))
        for table in value_tables(self._problem.model):
            self._add("table", table)

    def _fitted(self) -> None:
        assert self._fit is not None
        self._add("table", self._fit.table())
        self._figure("fit", "The data, the fitted model and its residuals.", self._fit.plot())

    def _analysis(self) -> None:
        model = self._problem.model
        summary = Summary.of(model)
        self._equations(threshold_equations(self._model, summary))
        if summary.backward:
            self._add("warning", summary.backward)
            self._cautions.append(_BACKWARD)
        for table in summary.tables(with_formula=False):
            self._add("table", replace(table, notes=[note for note in table.notes if note != summary.backward]))
        if curve := thresholds.r0_curve(model, summary):
            self._figure("r0", "R0 on either side of its threshold.", curve)
        if summary.indices and any(summary.indices.values()):
            bars = tornado(summary.indices, R0_INDEX, None, labels=self._model.labels(summary.indices))
            self._figure("r0-sensitivity", "Sensitivity of R0 to each parameter.", bars)
        self._latex.append(numeric_equations(self._model, summary, self._global_sensitivity(summary)).latex())

    def _global_sensitivity(self, summary: Summary) -> dict[str, dict[str, float]]:
        """Add the partial rank correlations of R0 where they apply, and return their columns."""
        model = self._problem.model
        if not (summary.generation and (ranges := self._ranges or thresholds.usual_ranges(model, summary))):
            return {}
        try:
            table, notes = sensitivity_table(model, ranges, count=thresholds.SAMPLES)
        except ModelError as error:
            self._add("warning" if self._ranges else "note", f"No global sensitivity of R0. {error}")
            return {}
        within = "the given ranges" if self._ranges else f"{thresholds.SPREAD:.0%} of each value"
        notes = [f"From a Latin hypercube of {thresholds.SAMPLES} samples, within {within}.", *notes]
        self._add("table", ranked_table(table, notes))
        write_csv(self._folder / "r0-prcc.csv", table.reset_index())
        self._figure("r0-prcc", "Partial rank correlations of R0.", plot_tornado(table))
        return {str(key): table[key].to_dict() for key in table}

    def _policy(self) -> None:
        if self._solver is not None:
            self.solution = self._solver.solve()
        if (shown := self.solution) is None:
            self._add("note", "Does not apply: the problem has no control or no objective. The baseline is shown.")
            shown = simulate(self._problem)
        else:
            self._add("lead", objective_in_words(shown))
        for table in filter(None, (shown.table(), prices(self._problem, shown))):
            self._add("table", table)
        if self.solution and is_stepped(shown):
            schedule = shown.schedule()
            write_csv(self._folder / "schedule.csv", schedule)
            schedule["measure"] = [named(shown, name) for name in schedule["measure"]]
            self._add("table", Table.of_frame("Schedule", schedule))
        write_csv(self._folder / "solution.csv", shown.columns())
        if shown.baseline:
            write_csv(self._folder / "baseline.csv", shown.baseline.columns())
        shown.save(self._folder / "solution.json")
        self._figure("solution", "States and controls.", shown.plot())
        try:
            figure = plot_effective_r(shown, model=None if shown.extras.form else self._problem)
            self._figure("effective-r", "The effective reproduction number.", figure)
        except WriteError:
            raise
        except ModelError as error:
            self._add("note", f"No effective reproduction number. {error}")

    def _solved(self) -> Solution:
        if self.solution is None:
            raise ModelError("There is no optimal policy.")
        return self.solution

    def _check(self) -> None:
        if self._solved().plans:
            self._verdict = "partial", "It does not apply to a closed loop, which is no optimum of one problem."
        check = crosscheck(self._problem, self._solved())
        self.failures += ["The cross-check failed."] * (not check.ok)
        self._verdict = check.verdict, _VERDICTS[check.verdict]
        if not check.ok and check.other and check.notes[0].startswith(BETTER):
            better = f"Another policy is better, by {100 * (check.objective_gap or 0):.2g}% of the objective."
            self._verdict = "failed", f"Do not rely on this one as the best. {better}"
        elif not check.ok:
            self._cautions += check.notes[:1]
        self._add("table", check.table())
        if self._solved().control_names:
            self._figure("crosscheck", "The controls by each method, and by their laws.", check.plot())

    def _strategies(self) -> None:
        self._solved()
        names = tuple(measures(self._problem))
        few = [*names, names] if len(names) > _MOST_CONTROLS and self._strategies_asked is True else None
        asked = self._strategies_asked
        table = compare_strategies(self._problem, few if isinstance(asked, bool) else asked, **self._options)
        notes = ["Averted is the fall in the objective's non-effort part."]
        notes += [f"{name} is {self._model.label(name)}." for name in names if self._model.label(name) != name]
        if few:
            notes.append("With this many measures, each is shown alone, and all together.")
        self._add("table", strategies_table(table, notes))
        write_csv(self._folder / "strategies.csv", table)
        self._figure("frontier", "The cost-effectiveness frontier.", plot_frontier(table))

    def _versions(self) -> None:
        rows = [("Python", platform.python_version()), *((name, version(name)) for name in _PACKAGES)]
        self._add("table", Table("Software", ("package", "version"), rows))


def _fit_in_words(fit: Fit | None) -> list[str]:
    """Sum up a fit's notes, which its own section has in full."""
    if not (notes := fit.notes if fit else ()):
        return []
    if any("too narrow" in note for note in notes):
        return ["The model does not follow the past data closely, so the truth may lie either side of these ranges."]
    return [f"The fit to the data has {len(notes)} warning{'s' * (len(notes) > 1)}. {notes[0]}"]


def write_report(
    problem: Problem,
    folder: str | PathLike[str],
    *,
    fit: Fit | None = None,
    ranges: Mapping[str, Any] | None = None,
    solution: Solution | None = None,
    strategies: bool | Iterable[Sequence[str] | str] | None = None,
    **options: Any,
) -> Path:
    """Write ``report.html`` into `folder`, with the figures as SVG and PDF, the LaTeX and the CSV beside it.

    It opens with a brief for a decision maker. A section that does not apply, or whose solve fails, says why.

    Parameters
    ----------
    problem : Problem
    folder : path
    fit : Fit, optional
        To show. The problem takes its estimates, though not those of initial values if it starts at another time, and
        not if the `solution` is for it as it is.
    ranges : dict, optional
        For the `global_sensitivity` of R0; by default each parameter is within 10% of its value.
    solution : Solution, optional
        An answer that you already have. It is cross-checked, but not solved for again.
    strategies : bool or list of tuples of str, optional
        Whether to compare strategies, or which. By default they are compared unless there is a `solution`.
    **options
        For `solve`.

    Returns
    -------
    pathlib.Path
        The page.
    """
    return Report(problem, folder, options, fit, ranges, solution, strategies).write()
