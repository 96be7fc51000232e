"""The parts of a report that describe the model."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ocp.io.tables import Table
from ocp.modeling.model import Model
from ocp.modeling.text import expression_text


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
