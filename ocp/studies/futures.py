"""Rows of values as the members of an ensemble, and what became of them as rows of a table."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import cycle
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from ocp.canonical.form import Canonical, PointTerm
from ocp.canonical.lowering import lowered, to_canonical
from ocp.canonical.periodicity import TOTAL
from ocp.ensembles.equations import Members
from ocp.ensembles.simulator import Runs, Simulator
from ocp.errors import ModelError
from ocp.io.names import split_name
from ocp.modeling import checks
from ocp.modeling.outcomes import MEASURING, measuring_constraints
from ocp.modeling.problem import Problem
from ocp.modeling.rationing import rationed
from ocp.modeling.samples import value_table
from ocp.modeling.spec import Expression
from ocp.modeling.transmission import infected_names
from ocp.numerics.arrays import Array
from ocp.numerics.batch import column
from ocp.results.policies import BREACH_ROOM, Followed, side_by_side

Record = dict[str, Any]

RESULTS = ("objective", "effort", "peak", "breached", "worst_breach", "status", "reason")
UNSURE = 10  # times the tolerance: an error that the user is told of
_INACCURATE = "Errors grow along these runs: two integrators differ by {:.0e} on one of them."


def name_peak(problem: Problem, peak: Expression | str | None) -> str:
    """Add what `evaluate` reports the peak of to a problem's model, with which it then travels. Return its name."""
    model, name = problem.model, "peak"
    if peak is None and problem.spec.peak.numel():
        peak = problem.spec.peak
    elif peak is None and (infected := infected_names(model.spec)):
        peak = sum(model[state] for state in infected)
    while name in model:
        name += "_"
    if peak is not None:
        model.define(name, checks.expressions(model[peak] if isinstance(peak, str) else peak, model.spec, "The peak"))
    return name


class Futures:
    """Simulates a problem to `tol` under some `policies`, for rows that set `names`. `peak` is from `name_peak`.

    Each record has the problem's named outcomes, after the `RESULTS`.
    """

    def __init__(
        self, problem: Problem, policies: Sequence[Followed], names: Sequence[str], peak: str, tol: float
    ) -> None:
        problem = copy.copy(rationed(problem))
        problem.spec.constraints |= measuring_constraints(problem.spec.outcomes)
        self.policies, self._tol, model = policies, tol, problem.model
        given = [*names, *(name for item in policies for name in item.decided)]
        own = model.values
        self._names = list(dict.fromkeys(item for name in given for item in model.spec.elements(name) if item in own))
        form = to_canonical(problem)
        if any(split_name(name)[0] in form.fixed_matrices for name in self._names):
            form = to_canonical(problem, all_parameters=True)
        # A total that the equations conserve is each member's own affair.
        rows = [row for row in form.terminal.rows if not row.name.startswith(TOTAL)]
        self.form = form = replace(form, terminal=PointTerm(form.terminal.cost, rows))
        shown = lowered(form, model[peak]) if peak in model else ca.SX(0, 1)
        self.simulator = Simulator(form, self._names, side_by_side(policies), shown)

    def members(self, rows: Sequence[Mapping[str, Any]], policy: Array) -> tuple[Members, dict[int, str]]:
        """Return the rows as members that follow the numbers in `policy`, and what is wrong with any row."""
        given, reasons = value_table(self.form.problem.model, rows)
        table = np.empty((len(self._names), len(rows)))
        for values, name in zip(table, self._names, strict=True):
            values[:] = np.array([item.decided.get(name, np.nan) for item in self.policies])[policy]
            if name in given:
                np.copyto(values, given[name], where=~np.isnan(given[name]))
        members = self.simulator.members(table, policy)
        self.simulator.timing.probe(members)
        return members, self._impossible_pulses(members) | reasons

    def _impossible_pulses(self, members: Members) -> dict[int, str]:
        """Return what `simulate` would refuse of each member's pulses."""
        form, reasons = self.form, {}
        model, spec = form.problem.model.spec, form.problem.spec
        stated = [
            (jump, pulse.label) for jump, pulse in zip(form.jumps, model.pulses, strict=True) if jump.share is not None
        ]
        parts = column([part for jump, _ in stated for part in (jump.time + form.start, jump.share)])
        values = self.simulator.equations.of_parameters(parts)(members.values).reshape(-1, 2, len(members))
        for (_, label), (times, shares) in zip(stated, values, strict=True):
            possible = (min(spec.start, 0) <= times) & (times <= spec.horizon[1]) & (shares >= 0) & (shares <= 1)
            for number in np.flatnonzero(~possible).tolist():
                reasons[number] = (
                    f"The pulse {label!r} moves a share of {shares[number]:g} at t = {times[number]:g}. It needs a "
                    "share from 0 to 1, and a time within the horizon."
                )
        return reasons

    def run(self, members: Members, reasons: Mapping[int, str], times: Array, out: Array) -> tuple[list[Record], float]:
        """Return each member's record, and the largest error that was measured. See `Simulator.run` for `out`."""
        records, worst = [], 0.0
        for chunk in self.simulator.chunks(len(members)):
            runs, error = self.simulator.checked_run(members[chunk], self._tol, times, out[chunk])
            members.levels[:, chunk] = runs.levels
            records += self.records_of(runs, members.policy[chunk], self.note(error))
            worst = max(worst, error)
        for number, reason in reasons.items():
            records[number], out[number] = {"status": "failed", "reason": reason}, np.nan
        return records, worst

    def note(self, error: float) -> str:
        """Return what the user must be told of a measured error, if anything."""
        return _INACCURATE.format(error) if error > UNSURE * self._tol else ""

    def records(self, rows: Sequence[Mapping[str, Any]]) -> list[Record]:
        """Return the record of each row under the first policy."""
        members, reasons = self.members(rows, np.zeros(len(rows), dtype=int))
        return self.run(members, reasons, np.empty(0), np.empty((len(rows), 0, self.form.nx)))[0]

    def records_of(self, runs: Runs, policy: Array, note: str = "") -> list[Record]:
        """Return the record of each of some runs, which followed the numbers in `policy`."""
        places = {row.name: place for place, row in enumerate(self.simulator.rows)}
        named = self.form.problem.spec.outcomes
        measuring = [places[MEASURING + name] for name in named]
        relative, outcomes = runs.excess / runs.sizes, runs.excess[measuring].T.tolist()
        relative[measuring] = -np.inf
        breached = relative > BREACH_ROOM * np.array([item.tol for item in self.policies])[policy]
        numbers = np.array([self.form.sign * runs.objective + 0.0, runs.effort, runs.shown]).T.tolist()
        records: list[Record] = []
        for number, count in enumerate(breached.sum(axis=0).tolist()):
            if reason := runs.reasons[number]:
                records.append({"status": "failed", "reason": reason})
                continue
            names, worst = "", 0.0
            if count:
                rows = np.argsort(-relative[:, number], kind="stable")[:count]
                names = ", ".join(dict.fromkeys(self.simulator.rows[row].name for row in rows))
                worst = float(runs.excess[rows[0], number])
            values = [*numbers[number], names, worst, "ok", note, *outcomes[number]]
            records.append(dict(zip((*RESULTS, *named), values, strict=True)))
        return records


def refuse_clashes(problem: Problem, columns: Iterable[str]) -> None:
    """Refuse to give a table two columns of one name."""
    for name in problem.spec.outcomes.keys() & set(columns):
        raise ModelError(f"The outcome {name!r} clashes with the column of that value. Give the outcome another name.")


def results_table(
    form: Canonical,
    rows: list[dict[str, Any]],
    records: list[Record],
    results: Sequence[str],
    policies: Sequence[Followed] = (),
) -> tuple[pd.DataFrame, list[str]]:
    """Return the rows' values beside their `results`, and the headings of those values.

    A value that a row leaves out is as its policy decided it, or else as stated. The rows take the `policies` in turn.
    """
    own, names = form.problem.model.values, dict.fromkeys(name for row in rows for name in row)
    defaults = [own | dict(item.decided) for item in policies] or [own]
    columns = {
        f"{name}_value" if name in results else name: [
            row.get(name, default.get(name, np.nan)) for row, default in zip(rows, cycle(defaults), strict=False)
        ]
        for name in names
    }
    found = {name: [record.get(name, np.nan) for record in records] for name in results}
    return pd.DataFrame(columns | found), list(columns)
