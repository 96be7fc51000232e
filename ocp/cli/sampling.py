"""Turn a command's options into samples, and into a place to work on them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import ocp
from ocp.cli import targets
from ocp.errors import ModelError
from ocp.io.numbers import looks_numeric, parse_number

if TYPE_CHECKING:
    import pandas as pd

    from ocp.modeling.model import Model
    from ocp.modeling.problem import Problem

ROWS_SHOWN = 20


def span(option: str, text: str, counted: bool) -> list[float]:
    """Read ``LOW:HIGH``; or, if `counted`, ``LOW:HIGH:COUNT`` as that many evenly spread values."""
    import numpy as np

    from ocp.modeling.checks import count
    from ocp.modeling.samples import limited

    parts = text.split(":")
    if len(parts) != 2 + counted:
        raise ModelError(f"{option} needs NAME=LOW:HIGH{':COUNT' * counted}, not {text!r}.")
    low, high, *size = map(parse_number, parts)
    return (
        np.linspace(low, high, limited(count(size[0], f"The count in {option}"))).tolist() if counted else [low, high]
    )


@contextmanager
def cluster(address: str | None) -> Iterator[Any]:
    """Connect to a Dask scheduler, if there is an address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client

        client = Client(address, timeout=10, set_as_default=False)
    except ImportError:
        raise ModelError("--scheduler needs Dask: install epi-ocp with its extra [dask].") from None
    except (OSError, ValueError) as error:
        raise ModelError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client


def _sampled(
    problem: Problem, grid: list[str] | None, ranges: list[str] | None, spread: str | None, count: int, seed: int
) -> list[dict[str, float]]:
    model = problem.model
    if grid:
        axes = targets.pairs(grid, targets.with_groups(model, model.values), "--grid")
        return ocp.grid(
            **{
                name: span("--grid", text, True) if ":" in text else list(map(parse_number, text.split(",")))
                for name, text in axes.items()
            }
        )
    return ocp.latin_hypercube(ranges_from(model, ranges, spread, model.values), count, seed=seed)


def ranges_from(
    model: Model, ranges: list[str] | None, spread: str | None, names: Iterable[str]
) -> dict[str, list[float]]:
    """Read ``--spread``, and each ``--range`` of one of the `names`."""
    spans, share = {}, parse_number(spread) if spread else None
    if share is not None:
        if not 0 < share <= 1:
            raise ModelError(f"--spread is a share of each value, such as 0.3 or 30%, not {spread}.")
        spans = {
            name: sorted((value * (1 - share), value * (1 + share)))
            for name, value in model.values.items()
            if name in model.parameter_names
        }
    spans |= {
        name: span("--range", text, False)
        for name, text in targets.pairs(ranges, targets.with_groups(model, names), "--range").items()
    }
    return spans


def samples_from(
    problem: Problem,
    grid: list[str] | None,
    ranges: list[str] | None,
    spread: str | None,
    count: int,
    seed: int,
    path: Path | None,
    **reading: Any,
) -> list[dict[str, float]]:
    """Return the samples of a grid, of a Latin hypercube or of a file, whichever was asked for."""
    if sum(map(bool, (grid, ranges or spread, path))) != 1:
        raise ModelError("Say what to scan, in one way: --grid; or --range and --spread; or --samples.")
    return ocp.read_samples(path, problem, **reading) if path else _sampled(problem, grid, ranges, spread, count, seed)


def failure_notes(failed: pd.DataFrame) -> list[str]:
    """Say why the first few `failed` rows failed."""
    return [f"Row {index + 1} failed: {reason}" for index, reason in failed["reason"].head(5).items()]


def quantiles(columns: pd.DataFrame) -> pd.DataFrame:
    """Summarise a table that has too many rows to show."""
    return columns.quantile([0, 0.05, 0.5, 0.95, 1]).rename_axis("quantile").reset_index()


def with_scenarios(
    problem: Problem, rows: Any, weights: str | None = None, risk: str = "mean", confidence: float | None = None
) -> Problem:
    """Return a problem for the scenarios in `rows`, if there are any."""
    if rows is None:
        if weights or risk != "mean" or confidence is not None:
            raise ModelError("--confidence, --risk and --weights need scenarios. Give those too.")
        return problem
    return problem.with_scenarios(
        rows,
        None if weights is None else [parse_number(item) for item in weights.split(",")],
        parse_number(risk) if looks_numeric(risk) else risk,
        confidence=confidence,
    )
