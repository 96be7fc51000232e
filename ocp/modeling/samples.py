"""Sets of values, in whichever form the user gives them."""

from __future__ import annotations

import itertools
import math
import numbers
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ocp.errors import ModelError, unknown_name
from ocp.io.calendar import has_dates
from ocp.modeling import groups
from ocp.modeling.model import Model
from ocp.numerics.arrays import Array

MOST_SAMPLES = 1_000_000

_NUMBERS = (float, numbers.Real)  # the first is many times quicker to tell


def limited(count: int) -> int:
    """Refuse more samples than a scan takes, before making them."""
    if count > MOST_SAMPLES:
        raise ModelError(f"{count:,} samples are too many: the limit is {MOST_SAMPLES:,}.")
    return count


def sample_rows(model: Model, samples: Any) -> list[dict[str, Any]]:
    """Return a dict of values by name for each sample in a list, a DataFrame or a file."""
    if isinstance(samples, str | os.PathLike):
        from ocp.readers.values import read_samples

        samples = read_samples(samples, model)
    elif hasattr(samples, "to_dict") and hasattr(samples, "columns"):
        if len(samples) and all(kind.kind in "fiu" for kind in samples.dtypes):
            return _numeric_rows(model, samples)
        samples = samples.to_dict("records")
    listed = list(itertools.islice(samples, MOST_SAMPLES + 1)) if isinstance(samples, Iterable) else [samples]
    limited(len(listed))
    if not all(isinstance(row, Mapping) and all(isinstance(name, str) for name in row) for row in listed):
        raise ModelError("samples must be a list of dicts of values by name. See ocp.grid and ocp.latin_hypercube.")
    known = {*model.values, *model.spec.groups}
    for name in listed[0] if listed else ():
        if name not in known and all(name in row for row in listed):
            raise unknown_name(name, [*model.spec.groups, *model.values], "parameter or state")
    rows: list[dict[str, Any]] = []
    for row in listed:  # an array gets a column for each element; one number for a whole group keeps its own
        single = {name: float(value) for name, value in row.items() if isinstance(value, _NUMBERS)}
        if len(single) == len(row):
            rows.append(single)
            continue
        spread = groups.by_element(model.spec, {name: value for name, value in row.items() if name not in single})
        for name in spread if model.start_date else ():
            if has_dates(spread[name]):
                spread[name] = model.time_of(spread[name])
        rows.append(dict.fromkeys(name for name in row if name in single or name in spread) | spread | single)
    return rows


def _numeric_rows(model: Model, frame: Any) -> list[dict[str, Any]]:
    """Return the rows of a DataFrame of numbers, of which only the first needs to be checked."""
    limited(len(frame))
    sample_rows(model, frame[:1].to_dict("records"))
    names, values = list(frame.columns), frame.to_numpy(dtype=float, na_value=math.nan)
    return [dict(zip(names, row, strict=True)) for row in values.tolist()]


def value_table(model: Model, rows: Sequence[Mapping[str, Any]]) -> tuple[dict[str, Array], dict[int, str]]:
    """Return each element's value in each of `sample_rows`, NaN where it is left out; and what is wrong with any row.

    A row that is wrong sets nothing.
    """
    spec, given = model.spec, dict.fromkeys(name for row in rows for name in row)
    settable = spec.parameters.keys() | spec.states.keys()
    known = [name for name in given if spec.elements(name)[0] in settable]
    reasons, valid = {}, frozenset(known)
    for number, row in enumerate(rows):
        if not (valid.issuperset(row) and all(isinstance(x, float) and math.isfinite(x) for x in row.values())):
            try:
                model.with_values(**row)
            except ModelError as error:
                reasons[number] = str(error)
    rows = [{} if number in reasons else row for number, row in enumerate(rows)]
    table: dict[str, Array] = {}
    for name in sorted(known, key=lambda name: name not in spec.groups):  # an element's own value overrules its group's
        values = np.array([row.get(name, math.nan) for row in rows], dtype=float)
        for element in spec.elements(name):
            table[element] = np.where(np.isnan(values), table.get(element, math.nan), values)
    return table, reasons
