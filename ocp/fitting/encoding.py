"""The part of a fit's JSON document (docs/file-formats.md) from which its likelihood is built again."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ocp import tuning
from ocp.fitting.likelihood import Evaluation, Likelihood
from ocp.fitting.observed import Measurements
from ocp.fitting.priors import Priors
from ocp.fitting.search import Searched
from ocp.modeling.documents import from_document, to_document
from ocp.modeling.model import Model
from ocp.modeling.problem import Problem

MEANS_TOLERANCE = 1e-3  # of the largest mean: how far the fixed steps may be from the saved, accurate means


def encode(likelihood: Likelihood, best: Evaluation, search: Searched) -> dict[str, Any]:
    """Return all that is needed to go on from a fit's results."""
    problem = likelihood.problem
    stated = {
        "model": problem.model.spec,
        "problem": problem.spec,
        "series": [vars(item) for item in likelihood.series],
    }
    return {
        "means": best.means.tolist(),
        "steps": likelihood.steps,
        "implicit": likelihood.implicit,
        "priors": likelihood.priors.tables,
        "walks": likelihood.priors.walks,
        "search": vars(search),
        "statement": to_document(stated),
    }


def fit_arguments(
    document: Mapping[str, Any],
) -> tuple[Likelihood, Evaluation, list[float], dict[str, float], Searched]:
    """Return the arguments of the `Fit` that a whole document holds."""
    stated, problem = from_document(document["statement"]), Problem(Model(), 1.0)
    problem.model.spec, problem.spec = stated["model"], stated["problem"]
    priors = Priors(problem, document.get("priors", {}), document.get("walks", {}))  # version 1 has neither
    likelihood = Likelihood(problem, [Measurements(**item) for item in stated["series"]], priors)
    if not 0 < document["steps"] <= tuning.MOST_CELLS:
        raise ValueError("its number of steps is impossible")
    likelihood.use_steps(document["steps"], bool(document["implicit"]))
    values = {name: float(document["values"][name]) for name in likelihood.names}
    means = np.array(document["means"], dtype=float)
    with np.errstate(all="ignore"):
        best = likelihood(likelihood.coordinates.of(np.array(list(values.values()))))
    if best is None or not np.allclose(best.means, means, rtol=0, atol=MEANS_TOLERANCE * np.abs(means).max()):
        raise ValueError("its values do not give its means")
    value = float(document["log_likelihood"]) + float(priors.density(best.point)[0])
    best = replace(best, value=value, means=means, scored=likelihood.score(means))
    return (
        likelihood,
        best,
        [float(value) for value in document["reached"]],
        values,
        Searched(**document.get("search", {})),
    )
