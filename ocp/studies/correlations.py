"""Partial rank correlations between sampled values and what came of them (Marino, Hogue, Ray and Kirschner 2008)."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ocp.errors import ModelError
from ocp.modeling import slips
from ocp.numerics.arrays import Array
from ocp.studies.futures import RESULTS
from ocp.studies.uncertainty import scan_details

RANKED_DIGITS = 11  # an output that the values do not affect still differs in later ones, which must not be ranked
NOTHING_LEFT = 1e-9  # of a column of ranks, once the others have explained it
SPARE_ROWS = 3  # beyond one for each value


def partial_rank_correlations(inputs: Array, output: Array) -> Array:
    """Return the correlation of each column of `inputs` with the `output`, in ranks, less what the others explain.

    It is NaN where nothing is left to correlate.
    """
    found = np.full(inputs.shape[1], np.nan)
    rounded = [float(f"{value:.{RANKED_DIGITS}e}") for value in output.tolist()]
    ranks = pd.DataFrame(np.column_stack([inputs, rounded])).rank().to_numpy()
    ranks = ranks - ranks.mean(axis=0)
    for index in range(len(found)):
        others, pair = np.delete(ranks, [index, len(found)], axis=1), ranks[:, [index, -1]]
        left = pair - others @ np.linalg.lstsq(others, pair)[0]
        sizes = np.linalg.norm(left, axis=0)
        if (sizes > NOTHING_LEFT * np.linalg.norm(pair, axis=0)).all():
            found[index] = np.clip(left[:, 0] @ left[:, 1] / sizes.prod(), -1, 1)
    return found


def p_values(correlations: Array, rows: int) -> Array:
    """Test against no correlation, on both sides: ``r sqrt(d / (1 - r^2))`` has Student's distribution.

    Its degrees of freedom d are the `rows`, less 2, less the number of other values.
    """
    from scipy.special import stdtr

    freedom = rows - 1 - len(correlations)
    with np.errstate(divide="ignore"):
        return 2 * stdtr(freedom, -np.abs(correlations) * np.sqrt(freedom / (1 - correlations**2)))


def _columns(table: pd.DataFrame) -> tuple[list[str], list[str]]:
    """Return the headings of the sampled values and of the outputs."""
    if "ocp" in getattr(table, "attrs", {}):
        return scan_details(table)["sampled"], ["objective", "R0"]
    headings = list(getattr(table, "columns", ()))
    if not set(RESULTS) <= set(headings):
        raise ModelError("Expected the table that ocp.scan or ocp.evaluate returned, or a selection of its rows.")
    return headings[: headings.index("objective")], ["objective", "peak"]


def prcc(table: pd.DataFrame) -> pd.DataFrame:
    """Return the partial rank correlation of each sampled value with the results in a table.

    For the table of `scan`, those are ``objective`` and ``R0``. For that of `evaluate` or of an `Ensemble`, they are
    ``objective`` and ``peak``.

    Rows without a result are left out, with a warning. An entry is NaN where nothing is left to correlate: the output
    is constant, or the other values already fix it or this value.
    """
    sampled, outputs = _columns(table)
    table_ok = table[table["status"] == "ok"]
    names = [name for name in sampled if table_ok[name].nunique() > 1]
    if not names:
        raise ModelError("Partial rank correlations need a value that varies between the solved rows.")
    if len(table_ok) < (least := len(names) + SPARE_ROWS):
        raise ModelError(
            f"Partial rank correlations need at least {least} solved rows here; there are {len(table_ok)}."
        )
    if dropped := len(table) - len(table_ok):
        slips.warn(
            f"{dropped} of {len(table)} rows failed and are left out of the correlations. If they lie in one part of "
            "the ranges, the result is biased."
        )
    result = pd.DataFrame(np.nan, index=pd.Index(names, name="name"), columns=outputs)
    for output in outputs:
        if len(rows := table_ok.dropna(subset=[output])) >= least:
            result[output] = partial_rank_correlations(rows[names].to_numpy(float), rows[output].to_numpy(float))
    return result
