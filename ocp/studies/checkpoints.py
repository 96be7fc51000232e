"""The checkpoint of a scan: a JSON Lines file that gains a line as each row finishes."""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from ocp.canonical.form import Canonical, residuals
from ocp.errors import ModelError
from ocp.io.storage import write_atomically
from ocp.modeling.model import Model
from ocp.numerics.batch import column
from ocp.numerics.curves import quadrature
from ocp.results.solution import Solution
from ocp.simulation.trajectory import BreakdownError, constant_policy, integrate
from ocp.studies.workers import Record, Rows

FORMAT = "epi-ocp scan checkpoint"
VERSION = 2
_PROBES = 24
_OUTCOME_RTOL = 1e-11
# The options that decide an answer, with the defaults that version 1 implies.
_OPTIONS: dict[str, Any] = {"method": "auto", "tol": 1e-6, "intervals": None, "hold": None}


def _fingerprint(form: Canonical, options: Mapping[str, Any], version: int) -> dict[str, Any]:
    """Describe a problem by its data and by what its equations give at fixed points, which no release changes."""
    model, nx, nu = form.problem.model, form.nx, form.nu
    series = b"".join(
        item.times.astype("<f8").tobytes() + item.values.astype("<f8").tobytes() for item in model.spec.inputs.values()
    )
    options = _OPTIONS | {name: value for name, value in options.items() if value is not None}
    rows = [*form.path, *form.terminal.rows, *form.integral]
    stated = {
        "states": form.states.names,
        "controls": {
            name: [item.lower, item.upper, item.baseline, item.window] for name, item in model.spec.controls.items()
        },
        "values": model.values,
        "horizon": form.horizon,
        "sign": form.sign,
        "constraints": [[row.name, row.lower, row.upper] for row in rows],
        "inputs": hashlib.sha256(series).hexdigest(),
        "options": {
            name: options[name] if isinstance(options[name], str | None) else float(options[name]) for name in _OPTIONS
        }
        | {name: options[name] for name in ("starts", "ipopt") if name in options},
    }
    spec = form.problem.spec
    added = {
        "start": spec.start,
        "past": spec.past and [spec.origin, *(f"{x:.6g}" for x in form.initial)],
        "decided": spec.decided,
        "restrictions": {name: vars(item) for name, item in spec.restrictions.items()},
        "scenarios": spec.scenarios and {key: item for key, item in vars(spec.scenarios).items() if item is not None},
        "outcomes": {
            name: [item.kind, str(model.spec.expand(item.expression))] for name, item in spec.outcomes.items()
        },
        "rule": options.get("rule"),
        "policy": "policy" in options and _policy_digest(model, options["policy"], options["peak"]),
    }
    stated |= {name: value for name, value in added.items() if value}  # so that a problem without them keeps its digest
    shares = (np.outer(np.arange(1, _PROBES + 1), np.sqrt(np.arange(nx + nu + 1) + np.pi))) % 1
    states = (np.abs(form.initial).max() or 1.0) * 10 ** (-4 * shares[:, :nx] ** 2)
    points = form.points(shares[:, -1] * form.horizon[1], states, form.baseline + shares[:, nx:-1])
    initial = column([item.initial for item in model.spec.states.values()])
    outputs = ca.vertcat(
        form.rates,
        form.running_cost,
        form.effort,
        form.terminal.cost,
        residuals(rows),
        initial,
        form.peak,
        *(ca.vertcat(item.time, item.changes) for item in form.jumps),
    )
    shifted = form.with_numbers(values=form.values * 1.01 + 0.01 * (form.values == 0))  # so that a zero term counts
    probes = shifted.evaluate("fingerprint", lambda: [outputs], points)[0]
    digest = hashlib.sha256(json.dumps(stated, sort_keys=True, default=str).encode()).hexdigest()
    if version == 1:
        return {"problem": digest, "probes": np.nan_to_num(np.append(probes, form.phases.breakpoints)).tolist()}
    return {"problem": digest, "probes": np.nan_to_num(probes).ravel().tolist(), "outcome": _outcome(form)}


def _policy_digest(model: Model, policy: Solution, peak: str) -> str:
    curve, quantities = policy.control_series.curve, model.spec.quantities
    peaks = [str(quantities[name].expression) for name in model.spec.elements(peak) if name in quantities]
    named = json.dumps([policy.control_names, {name: policy.values[name] for name in policy.decided}, peaks])
    # Single precision, so that the same solve on another machine gives the same digest, as a rule.
    numbers = np.append(curve.nodes, curve.means()).astype("<f4")
    return hashlib.sha256(named.encode() + numbers.tobytes()).hexdigest()


def _outcome(form: Canonical) -> list[float]:
    """Return what one fixed policy leads to. That shows a bump or a switch in time that falls between the probes."""
    level = np.clip(
        form.baseline + 0.25 * np.where(form.baseline < form.controls.upper, 1, -1),
        form.controls.lower,
        form.controls.upper,
    )
    try:
        run = integrate(form, constant_policy(form, level, form.horizon[1]), _OUTCOME_RTOL)
    except BreakdownError:
        return []
    times, weights = quadrature(run.states.nodes)
    return [
        float(run.objective),
        *run.integrals.tolist(),
        *np.tensordot(weights, np.abs(run.states(times)), 2).tolist(),
    ]


def _without_new_breakpoints(form: Canonical, expected: list[float], found: Any) -> list[float]:
    """Leave out the breakpoints that a version 1 file lacks because its release did not see the jump in `copysign`."""
    if not isinstance(found, list) or not re.search("copysign|remainder|atan2", str(form.timed)):
        return expected
    count = len(expected) - len(form.phases.breakpoints)
    return expected[:count] + [time for time in expected[count:] if np.isclose(found[count:], time, 1e-9, 0).any()]


def _agree(found: Any, expected: list[float], tolerance: float) -> bool:
    return isinstance(found, list) and len(found) == len(expected) and np.allclose(found, expected, tolerance, 0)


def key(values: Mapping[str, Any]) -> str:
    """Identify a row by its values, so that a scan can be extended or reordered."""
    return json.dumps({name: repr(value) for name, value in values.items()}, sort_keys=True)


class Checkpoint:
    """An open checkpoint. `finished` has the records of earlier runs, by `key`."""

    def __init__(self, path: str | PathLike[str], form: Canonical, options: Mapping[str, Any]) -> None:
        self._path = Path(path)
        self.finished: dict[str, Record] = {}
        try:
            if not self._path.exists() or not self._path.stat().st_size:
                header = {"format": FORMAT, "version": VERSION, **_fingerprint(form, options, VERSION)}
                write_atomically(path, json.dumps(header).encode() + b"\n")
            self._read(form, options)
        except OSError as error:
            raise ModelError(f"Cannot use the checkpoint {path}: {error.strerror}.") from None

    def _read(self, form: Canonical, options: Mapping[str, Any]) -> None:
        with self._path.open("rb") as stream:
            header = _parsed(line := stream.readline())
            if header.get("format") != FORMAT or type(header.get("version")) is not int:
                raise ModelError(
                    f"{self._path} is not a scan checkpoint, so it was left as it is. Choose another path."
                )
            if header["version"] > VERSION:
                raise ModelError(f"{self._path} is from a newer release. Upgrade epi-ocp to resume it.")
            expected = _fingerprint(form, options, header["version"])
            if header["version"] == 1:
                expected["probes"] = _without_new_breakpoints(form, expected["probes"], header.get("probes"))
            if not (
                header.get("problem") == expected["problem"]
                and _agree(header.get("probes"), expected["probes"], 1e-9)
                and _agree(header.get("outcome", []), expected.get("outcome", []), 1e-6)
            ):
                raise ModelError(
                    f"{self._path} is the checkpoint of another problem, or of other options. Choose another path."
                )
            for line in stream:
                entry = _parsed(line)  # a line that a kill cut short is passed over, and its row solved again
                if isinstance(entry.get("key"), str) and "status" in entry:
                    self.finished[entry.pop("key")] = entry
        if not line.endswith(b"\n"):
            self._append(b"\n")

    def add(self, rows: Rows, records: list[Record]) -> None:
        """Record some finished rows."""
        lines = [json.dumps({"key": key(row), **record}) + "\n" for row, record in zip(rows, records, strict=True)]
        self._append("".join(lines).encode())

    def _append(self, content: bytes) -> None:
        try:
            with self._path.open("ab") as stream:
                stream.write(content)
        except OSError as error:
            raise ModelError(f"Cannot write to the checkpoint {self._path}: {error.strerror}.") from None


def _parsed(line: bytes) -> dict[str, Any]:
    try:
        entry = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return entry if isinstance(entry, dict) else {}
