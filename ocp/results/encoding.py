"""Turn a solution into the JSON document of docs/file-formats.md, and back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ocp.modeling.history import History
from ocp.numerics.arrays import Array
from ocp.numerics.curves import Curve
from ocp.record import Record, Step
from ocp.results.data import Extras, LazyScenarios, Series, SolutionData

_Solution = TypeVar("_Solution", bound=SolutionData)

_NUMBERS = ("objective", "effort", "error_estimate")
_TABLES = ("values", "violations", "stats")
_ADDED_SINCE_VERSION_1: dict[str, Any] = {
    "notes": [],
    "record": {"optima": [], "steps": []},
    "decided": [],
    "peak": None,
    "totals": {},
    "pulses": [],
    "events": [],
    "relaxed": None,
    "scenarios": [],
    "weights": [],
    "risk": "",
    "plans": [],
    "optimiser": None,
    "history": None,
    "many": None,
    "cautions": [],
    "outcomes": {},
    "outcome_labels": {},
}
_HISTORY_TABLES = ("state", "spent", "controls", "since", "switches")
_NOT_FINITE = ("nan", "inf", "-inf")


def _plain(values: Any) -> Any:
    """Return numbers as JSON can hold them: those that are not finite become strings."""
    if isinstance(values, Mapping):
        return {name: _plain(value) for name, value in values.items()}
    array = np.asarray(values, dtype=float)
    return (
        array.tolist()
        if np.isfinite(array).all()
        else np.where(np.isfinite(array), array.astype(object), array.astype(str)).tolist()
    )


def _encode_series(series: Series) -> dict[str, Any]:
    arrays = {"nodes": series.curve.nodes, "coefficients": series.curve.coefficients}
    return {"names": list(series.names), **_plain(arrays | {"lower": series.lower, "upper": series.upper})}


def encode(solution: SolutionData, with_baseline: bool = True, with_statement: bool = True) -> dict[str, Any]:
    """Return all that a solution can tell, as plain data. The scenarios' baselines are those of its own baseline.

    Many scenarios are kept as their problem's statement, which the baseline and the relaxed optimum share.
    """
    many = solution.scenarios.document(with_statement) if isinstance(solution.scenarios, LazyScenarios) else None
    baseline, sensitivity = solution.baseline if with_baseline else None, solution.extras.sensitivity()
    return {
        "name": solution.name,
        "method": solution.method,
        **{key: _plain(getattr(solution, key)) for key in (*_NUMBERS, *_TABLES, "t")},
        "hold": solution.hold,
        "notes": [str(note) for note in solution.notes],
        "record": {
            "optima": _plain(solution.record.optima),
            "steps": [
                {key: _plain(value) if isinstance(value, float) else value for key, value in vars(step).items()}
                for step in solution.record.steps
            ],
        },
        "descriptions": {name: dict(entry) for name, entry in solution.descriptions.items()},
        "multipliers": _plain(solution.multipliers),
        "sensitivity": None if sensitivity is None else _plain(sensitivity),
        "states": _encode_series(solution.state_series),
        "controls": _encode_series(solution.control_series),
        "costates": solution.costate_series and _encode_series(solution.costate_series),
        "quantities": _encode_series(solution.extras.quantities()),
        "baseline": baseline and encode(baseline, with_statement=False),
        "decided": list(solution.decided),
        "peak": None if solution.peak is None else _plain(solution.peak),
        "totals": _plain(solution.totals),
        "pulses": [list(pulse) for pulse in solution.pulses],
        "events": [list(event) for event in solution.events],
        "relaxed": solution.relaxed and encode(solution.relaxed, with_statement=False),
        "scenarios": [] if many else [encode(item, with_baseline=False) for item in solution.scenarios],
        "many": many,
        "cautions": list(solution.extras.cautions()),
        "outcomes": _plain(solution.outcomes),
        "outcome_labels": dict(solution.outcome_labels),
        "weights": list(solution.weights),
        "risk": solution.risk,
        "plans": [encode(item) for item in solution.plans],
        "optimiser": solution.optimiser,
        "history": solution.history and _encode_history(solution.history),
    }


def _encode_history(history: History) -> dict[str, Any]:
    tables = {key: _plain(getattr(history, key)) for key in _HISTORY_TABLES}
    enacted = history.enacted and _plain(vars(history.enacted))
    return {
        "start": history.start,
        "time": history.time,
        "peak": history.peak,
        "cost": history.cost,
        "enacted": enacted,
        **tables,
    }


def _decode_history(entry: Mapping[str, Any]) -> History:
    state, spent, controls, since, switches = (_table(entry[key]) for key in _HISTORY_TABLES)
    enacted = None
    if entry["enacted"] is not None:
        enacted = Curve(_times(entry["enacted"]["nodes"], "enacted"), np.array(entry["enacted"]["coefficients"], float))
        if enacted.coefficients.ndim != 3 or len(enacted.coefficients) != len(enacted.nodes) - 1:
            raise ValueError("the coefficients of 'enacted' do not fit its nodes")
    counts = {name: int(count) for name, count in switches.items()}
    peak = None if entry["peak"] is None else _number(entry["peak"], "peak")
    start, time = (_number(entry[key], key) for key in ("start", "time"))
    return History(
        time, state, spent, controls, since, counts, peak, _number(entry.get("cost", 0.0), "cost"), enacted, start
    )


def _number(value: Any, key: str) -> float:
    if isinstance(value, bool) or not (isinstance(value, int | float) or value in _NOT_FINITE):
        raise ValueError(f"{key!r} is not a number")
    return float(value)


def _table(entries: Mapping[str, Any]) -> dict[str, float]:
    return {name: _number(value, name) for name, value in entries.items()}


def _times(values: Any, key: str, span: Array | None = None) -> Array:
    times = np.array(values, dtype=float)
    if times.ndim != 1 or len(times) < 2 or not (np.diff(times) > 0).all() or not np.isfinite(times).all():
        raise ValueError(f"the times of {key!r} do not increase")
    if span is not None and np.abs(times[[0, -1]] - span).max() > 1e-9 * np.abs(span).max():
        raise ValueError(f"the times of {key!r} do not run from the start to the final time")
    return times


def _decode_series(document: Mapping[str, Any], key: str, span: Array) -> Series:
    entry = document[key]
    names, nodes = tuple(map(str, entry["names"])), _times(entry["nodes"], key, span)
    try:
        coefficients, lower, upper = (np.array(entry[part], dtype=float) for part in ("coefficients", "lower", "upper"))
        fits = coefficients.ndim == 3 and coefficients.shape[::2] == (len(nodes) - 1, len(names))
    except ValueError:
        fits = False
    if not fits or not lower.shape == upper.shape == (len(names),):
        raise ValueError(f"the arrays of {key!r} do not fit its names and nodes")
    if key in ("states", "controls") and document["error_estimate"] != "inf" and not np.isfinite(coefficients).all():
        raise ValueError(f"{key!r} has missing numbers")
    return Series(names, Curve(nodes, coefficients), lower, upper)


def _decode_record(entry: Mapping[str, Any]) -> Record:
    kinds = {"str": str, "int": int, "float": float}
    steps = (
        Step(**{key: kinds[kind](step[key]) for key, kind in Step.__annotations__.items()}) for step in entry["steps"]
    )
    return Record(tuple(steps), [_number(value, "optima") for value in entry["optima"]])


def decode_as(
    kind: type[_Solution],
    document: Mapping[str, Any],
    baseline: _Solution | None = None,
    lazy: type[LazyScenarios] | None = None,
) -> _Solution:
    """Reverse `encode`, checking every entry now rather than on first use. Pickles name this function."""
    document = _ADDED_SINCE_VERSION_1 | dict(document)
    t = _times(document["t"], "t")
    quantities = _decode_series(document, "quantities", t[[0, -1]])
    many, cautions = document["many"], tuple(map(str, document["cautions"]))

    def part(entry: Mapping[str, Any]) -> _Solution:
        if many and entry.get("many") and not entry["many"]["statement"]:
            entry = {**entry, "many": {**entry["many"], "statement": many["statement"]}}
        return decode_as(kind, entry, None, lazy)

    baseline = baseline if document["baseline"] is None else part(document["baseline"])
    scenarios, weights = document["scenarios"], tuple(_number(item, "weights") for item in document["weights"])
    if len(scenarios) != len(weights) and not many:
        raise ValueError("the weights do not match the scenarios")
    baselines = baseline.scenarios if baseline and baseline.scenarios and scenarios else [None] * len(scenarios)
    if not set(document["decided"]) <= set(document["values"]):
        raise ValueError("a decided name has no value")
    sensitivity = None if document["sensitivity"] is None else _table(document["sensitivity"])
    outcomes = _table(document["outcomes"])
    labels = {name: str(label) for name, label in document["outcome_labels"].items()}
    if not labels.keys() <= outcomes.keys():
        raise ValueError("a named outcome has no value")
    solution = kind(
        objective=_number(document["objective"], "objective"),
        effort=_number(document["effort"], "effort"),
        error_estimate=_number(document["error_estimate"], "error_estimate"),
        method=str(document["method"]),
        t=t,
        name=str(document["name"]),
        values=_table(document["values"]),
        violations=_table(document["violations"]),
        stats=_table(document["stats"]) | {"seconds": _number(document["stats"]["seconds"], "seconds")},
        state_series=_decode_series(document, "states", t[[0, -1]]),
        control_series=_decode_series(document, "controls", t[[0, -1]]),
        costate_series=None if document["costates"] is None else _decode_series(document, "costates", t[[0, -1]]),
        multipliers=_table(document["multipliers"]),
        descriptions={
            name: {key: str(text) for key, text in entry.items()} for name, entry in document["descriptions"].items()
        },
        hold=None if document["hold"] is None else _number(document["hold"], "hold"),
        record=_decode_record(document["record"]),
        notes=tuple(map(str, document["notes"])),
        extras=Extras(
            lambda: quantities,
            lambda: baseline,
            lambda: sensitivity,
            cautions=lambda: cautions,
            outcomes=lambda: outcomes,
        ),
        outcome_labels=labels,
        decided=tuple(map(str, document["decided"])),
        peak=None if document["peak"] is None else _number(document["peak"], "peak"),
        totals=_table(document["totals"]),
        pulses=tuple(
            (_number(time, "pulses"), str(name), _number(share, "pulses")) for time, name, share in document["pulses"]
        ),
        events=tuple((_number(time, "events"), str(name)) for time, name in document["events"]),
        relaxed=None if document["relaxed"] is None else part(document["relaxed"]),
        scenarios=tuple(decode_as(kind, *pair) for pair in zip(scenarios, baselines, strict=True)),
        weights=weights,
        risk=str(document["risk"]),
        plans=tuple(map(part, document["plans"])),
        optimiser=None if document["optimiser"] is None else str(document["optimiser"]),
        history=None if document["history"] is None else _decode_history(document["history"]),
    )
    return replace(solution, scenarios=lazy.restored(many, solution)) if many and lazy else solution
