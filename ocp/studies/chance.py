"""The members of an ensemble as stochastic runs."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from ocp.ensembles.equations import Members
from ocp.ensembles.events import WHOLE, Events, in_whole_individuals
from ocp.errors import ModelError
from ocp.modeling.estimated import initial_names
from ocp.modeling.transmission import infected_names
from ocp.numerics.arrays import Array
from ocp.simulation.caveats import LEAST_POPULATION
from ocp.studies.futures import Futures, Record

CHANCE_RESULTS = ("run", "extinct", "extinction_time")
AT_ONCE = 5000  # runs, which keeps their arrays in the cache
MOST_COUNT = 2.0**53  # beyond this, floats do not hold every whole number


def run_by_chance(
    futures: Futures, members: Members, reasons: Mapping[int, str], times: Array, out: Array, runs: int, seed: int
) -> list[Record]:
    """Return each member's record, and put its states at `times` into `out`. A sample has `runs` members in turn."""
    form, simulator, random = futures.form, futures.simulator, np.random.default_rng(seed)
    infected = [form.states.index[name] for name in infected_names(form.problem.model.spec)]
    events = Events(simulator, infected, random)
    possible = (np.isfinite(members.initial) & (form.states.lower <= members.initial.T).T).all(axis=0)
    failed = dict.fromkeys(np.flatnonzero(~possible).tolist(), "Its initial values are impossible.") | dict(reasons)
    records: list[Record] = [{"status": "failed", "reason": failed.get(number)} for number in range(len(members))]
    numbers = np.setdiff1d(np.arange(len(members)), list(failed))
    counts = np.where(events.counted[:, None], members.initial, 0)
    _require_individuals(futures, counts[:, numbers], simulator.equations.names)
    out[:] = np.nan
    for chunk in simulator.chunks(len(numbers), AT_ONCE):
        own, states = members[numbers[chunk]], out[numbers[chunk]]
        whole = in_whole_individuals(counts[:, numbers[chunk]], random)
        own = replace(own, initial=np.where(events.counted[:, None], whole, own.initial))
        with np.errstate(all="ignore"):
            found, ended = events.run(simulator.pieces(own), times, states)
        out[numbers[chunk]], members.levels[:, numbers[chunk]] = states, found.levels
        for number, record, time in zip(numbers[chunk], futures.records_of(found, own.policy), ended, strict=True):
            is_extinct = bool(np.isfinite(time)) if infected else np.nan
            records[number] = record | {"extinct": is_extinct, "extinction_time": form.start + time}
    return [record | {"run": number % runs} for number, record in enumerate(records)]


def _require_individuals(futures: Futures, initial: Array, sampled: Collection[str]) -> None:
    """Refuse stated values that are no counts. Those that a past or a sample gives are rounded instead."""
    problem, names = futures.form.problem, futures.form.states.names
    is_rounded = bool(problem.spec.past) or not initial_names(problem.model.spec).isdisjoint(sampled)
    is_wrong = (initial < 0) | (initial > MOST_COUNT)
    is_fraction = np.abs(initial - initial.round()) > WHOLE * np.abs(initial).clip(1)
    is_wrong |= is_fraction & ((initial.sum(axis=0) < LEAST_POPULATION) | (not is_rounded))
    for place, member in np.argwhere(is_wrong)[:1]:
        raise ModelError(
            f"Random events need states that count whole individuals, but {names[place]!r} starts at "
            f"{initial[place, member]:.10g}. State the model in people, not in shares, and round its initial values."
        )
