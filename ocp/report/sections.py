"""The parts of a report that describe the model and the objective."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ocp.io.names import grouped
from ocp.io.tables import Table
from ocp.modeling.model import Model
from ocp.modeling.problem import Problem
from ocp.modeling.text import expression_text
from ocp.results.solution import Solution

MOST_PRICES = 8


def _summary(values: list[float]) -> float | str:
    """Return a value, or the range of a vector's."""
    return values[0] if min(values) == max(values) else f"{min(values):.6g} to {max(values):.6g}"


def value_columns(stated: Model) -> dict[str, list[Any]]:
    """Return every value with its label, unit and source."""
    values, described = stated.values, stated.spec.described()
    about = {key: [described.get(name, {}).get(key, "") for name in values] for key in ("label", "unit", "source")}
    return {"name": list(values), "value": list(values.values()), **about}


def value_tables(stated: Model) -> Iterator[Table]:
    """Yield tables of the initial values, the parameters, the controls and the inputs."""
    model, values, described = stated.spec, stated.values, stated.spec.described()

    def about(name: str, *keys: str) -> list[str]:
        return [described.get(name, {}).get(key, "") for key in keys]

    for title, names in (("Initial values", model.states), ("Parameters", model.parameters)):
        keys = [
            key for key in ("label", "unit", "source") if key == "source" or any(about(name, key)[0] for name in names)
        ]
        rows = [
            (
                name,
                _summary([values[item] for item in items]),
                *about(name, *keys)[:-1],
                about(name, "source")[0] or "not given",
            )
            for name, items in model.by_group(names).items()
        ]
        yield Table(title, ("name", "value", *keys), rows, ["There are none."] * (not rows))
    if model.controls:
        rows = [
            (
                name,
                *about(name, "label"),
                *(
                    _summary([getattr(model.controls[item], key) for item in items])
                    for key in ("lower", "upper", "baseline")
                ),
                "{} to {}".format(*map(expression_text, window))
                if (window := model.controls[items[0]].window)
                else "always",
            )
            for name, items in model.by_group(model.controls).items()
        ]
        yield Table("Controls", ("name", "label", "lower", "upper", "baseline", "available"), rows)
    if model.inputs:
        rows = [(name, len(item.times), *about(name, "label", "unit", "source")) for name, item in model.inputs.items()]
        yield Table("Inputs", ("name", "points", "label", "unit", "source"), rows)


def objective_in_words(solution: Solution) -> str:
    """Say what a policy does to J."""
    over = f", as the {solution.risk} of {len(solution.scenarios)} scenarios" * bool(solution.scenarios)
    form, baseline = solution.extras.form, solution.baseline
    # Under a free horizon the baseline stops at the policy's final time, so its J is not that of doing nothing.
    if baseline is None or (form is not None and form.is_free):
        return f"The policy has the objective J = {solution.objective:.6g}{over}."
    text = f"The policy takes the objective J from {baseline.objective:.6g} to {solution.objective:.6g}{over}."
    if baseline.violations:
        text += f" Doing nothing breaches {', '.join(grouped(baseline.violations))}, which its J does not count."
    return text


def prices(problem: Problem, solution: Solution) -> Table | None:
    """List the constraints that bind, with their prices; ``None`` if the problem has no constraint."""
    priced = {name: price for name, price in solution.multipliers.items() if price}
    if not priced and not (problem.spec.constraints and solution.multipliers):
        return None
    rows = sorted(priced.items(), key=lambda row: -abs(row[1]))[:MOST_PRICES]
    note = "A price is the change in J for one more unit of the bound." if rows else "None binds."
    if not rows and solution.baseline and solution.baseline.violations:
        note = (
            "None has a price for a small change in its bound. They matter all the same: doing nothing breaches them."
        )
    return Table("Constraints that bind", ("constraint", "price"), rows, [note])
