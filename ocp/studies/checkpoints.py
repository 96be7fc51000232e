"""The checkpoint of a scan: a JSON Lines file that gains a line as each row finishes."""

from __future__ import annotations

import copy
import hashlib
import json
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from ocp.errors import ModelError
from ocp.io.storage import write_atomically
from ocp.modeling.system import System, residuals
from ocp.numerics.batch import column
from ocp.studies.workers import Record

FORMAT = "epi-ocp scan checkpoint"
VERSION = 1
_PROBES = 24
# The options that decide an answer, with the defaults that version 1 implies.
_OPTIONS = {"method": "auto", "tol": 1e-6, "intervals": None, "hold": None}


def _fingerprint(system: System, options: Mapping[str, Any]) -> dict[str, Any]:
    """Describe a problem by its data and by what its equations give at fixed points, which no release changes."""
    model, nx, nu = system.problem.model, system.nx, system.nu
    series = b"".join(
        item.times.astype("<f8").tobytes() + item.values.astype("<f8").tobytes() for item in model.spec.inputs.values()
    )
    rows = [*system.path, *system.terminal, *system.integral]
    stated = {
        "states": system.state_names,
        "controls": {
            name: [item.lower, item.upper, item.baseline, item.window] for name, item in model.spec.controls.items()
        },
        "values": model.values,
        "horizon": system.horizon,
        "sign": system.sign,
        "constraints": [[row.name, row.lower, row.upper] for row in rows],
        "inputs": hashlib.sha256(series).hexdigest(),
        "options": {
            name: value if isinstance(value := options.get(name, default), str | None) else float(value)
            for name, default in _OPTIONS.items()
        },
    }
    shares = (np.outer(np.arange(1, _PROBES + 1), np.sqrt(np.arange(nx + nu + 1) + np.pi))) % 1
    states = (np.abs(system.initial).max() or 1.0) * 10 ** (-4 * shares[:, :nx] ** 2)
    points = system.points(shares[:, -1] * system.horizon[1], states, system.baseline + shares[:, nx:-1])
    initial = column([item.initial for item in model.spec.states.values()])
    outputs = ca.vertcat(
        system.rates, system.running_cost, system.effort, system.terminal_cost, residuals(rows), initial
    )
    probes = copy.copy(system)
    probes.values = system.values * 1.01 + 0.01 * (system.values == 0)  # so that a term that is switched off counts
    values = np.append(probes.evaluate("fingerprint", lambda: [outputs], points)[0], system.breaks.times)
    digest = hashlib.sha256(json.dumps(stated, sort_keys=True).encode()).hexdigest()
    return {"problem": digest, "probes": np.nan_to_num(values).tolist()}


def key(values: Mapping[str, Any]) -> str:
    """Identify a row by its values, so that a scan can be extended or reordered."""
    return json.dumps({name: repr(value) for name, value in values.items()}, sort_keys=True)


class Checkpoint:
    """An open checkpoint. `finished` has the records of earlier runs, by `key`."""

    def __init__(self, path: str | PathLike[str], system: System, options: Mapping[str, Any]) -> None:
        self._path, header = Path(path), {"format": FORMAT, "version": VERSION, **_fingerprint(system, options)}
        self.finished: dict[str, Record] = {}
        try:
            if not self._path.exists() or not self._path.stat().st_size:
                write_atomically(path, json.dumps(header).encode() + b"\n")
            self._read(header)
        except OSError as error:
            raise ModelError(f"Cannot use the checkpoint {path}: {error.strerror}.") from None

    def _read(self, expected: dict[str, Any]) -> None:
        with self._path.open("rb") as stream:
            header = _parsed(line := stream.readline())
            if header.get("format") != FORMAT or type(header.get("version")) is not int:
                raise ModelError(
                    f"{self._path} is not a scan checkpoint, so it was left as it is. Choose another path."
                )
            if header["version"] > VERSION:
                raise ModelError(f"{self._path} is from a newer release. Upgrade epi-ocp to resume it.")
            probes = header.get("probes", [])
            if (
                header.get("problem") != expected["problem"]
                or len(probes) != len(expected["probes"])
                or not np.allclose(probes, expected["probes"], rtol=1e-9, atol=0)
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

    def add(self, values: Mapping[str, Any], record: Record) -> None:
        """Record a finished row."""
        self._append(json.dumps({"key": key(values), **record}).encode() + b"\n")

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
