"""Read the bounds or the prior of an estimate from the command line. No code is run."""

from __future__ import annotations

import ast
from typing import Any

import ocp
from ocp.cli.sampling import span
from ocp.errors import ModelError, unknown_name


def bounds_or_prior(text: str) -> Any:
    """Read ``LOW:HIGH``; or a call, with plain numbers, of `RandomWalk` or a continuous distribution of SciPy's."""
    if "(" not in text:
        return span("--estimate", text, False)
    from scipy import stats

    known = {name: item for name, item in vars(stats).items() if isinstance(item, stats.rv_continuous)}
    known["RandomWalk"] = ocp.RandomWalk
    refusal = ModelError(f"--estimate needs a prior such as 'gamma=lognorm(0.3, scale=0.2)', not {text!r}.")
    try:
        call = ast.parse(text.strip(), mode="eval").body
        if not isinstance(call, ast.Call):
            raise refusal
        numbers = [float(ast.literal_eval(item)) for item in call.args]
        keywords = {str(item.arg): float(ast.literal_eval(item.value)) for item in call.keywords}
    except (SyntaxError, ValueError, TypeError):
        raise refusal from None
    if (name := ast.unparse(call.func).rpartition(".")[2]) not in known:
        raise unknown_name(name, known, "distribution")
    shapes = getattr(known[name], "shapes", None)
    taken = "lower, upper, step" if name == "RandomWalk" else f"{shapes + ', ' if shapes else ''}loc=0, scale=1"
    misfit = ModelError(f"--estimate {text!r} does not fit {name}({taken}). Write loc= and scale= by name.")
    if shapes and len(numbers) > known[name].numargs:  # SciPy would take the next number for a shift, not a scale
        raise misfit
    try:
        return known[name](*numbers, **keywords)
    except TypeError:
        raise misfit from None
