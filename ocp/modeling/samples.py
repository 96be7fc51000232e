"""Sets of values, in whichever form the user gives them."""

from __future__ import annotations

import itertools
import numbers
import os
from collections.abc import Iterable, Mapping
from typing import Any

from ocp.errors import ModelError, unknown_name
from ocp.modeling import groups
from ocp.modeling.model import Model

MOST_SAMPLES = 1_000_000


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
        samples = samples.to_dict("records")
    listed = list(itertools.islice(samples, MOST_SAMPLES + 1)) if isinstance(samples, Iterable) else [samples]
    limited(len(listed))
    if not all(isinstance(row, Mapping) and all(isinstance(name, str) for name in row) for row in listed):
        raise ModelError("samples must be a list of dicts of values by name. See ocp.grid and ocp.latin_hypercube.")
    known = {*model.values, *model.spec.groups}
    for name in listed[0] if listed else ():
        if name not in known and all(name in row for row in listed):
            raise unknown_name(name, [*model.spec.groups, *model.values], "parameter or state")
    rows = []
    for row in listed:  # an array gets a column for each element; one number for a whole group keeps its own
        single = {name: float(value) for name, value in row.items() if isinstance(value, numbers.Real)}
        spread = groups.by_element(model.spec, {name: value for name, value in row.items() if name not in single})
        rows.append(dict.fromkeys(name for name in row if name in single or name in spread) | spread | single)
    return rows
