"""Turn a command's target into a problem: from the catalogue of entry points, or from the user's file."""

from __future__ import annotations

import inspect
import runpy
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import TYPE_CHECKING, Any

import ocp
from ocp.errors import ModelError, SolveError, unknown_name
from ocp.io.names import Matcher
from ocp.io.numbers import looks_numeric, parse_number

if TYPE_CHECKING:
    from ocp.modeling.problem import Problem


DEFAULT_HORIZON = 100  # for a target that is only a model


def catalogue(group: str = "ocp.problems") -> dict[str, EntryPoint]:
    """Return the installed entries of a group, by name."""
    return {entry.name: entry for entry in sorted(entry_points(group=group), key=lambda entry: entry.name)}


@contextmanager
def users_code(path: str) -> Iterator[None]:
    """Report an error in the user's code by its line, without a traceback."""
    try:
        yield
    except SolveError:
        raise
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == path]
        line = error.lineno if isinstance(error, SyntaxError) else lines[-1] if lines else None
        cause = str(error) if isinstance(error, ocp.Error) else f"{type(error).__name__}: {error}"
        raise ModelError(f"{path}{f', line {line}' if line else ''}: {cause}") from None


@dataclass(frozen=True)
class Loaded:
    """A problem, and its module's function of hand-derived `formulas` if it has one.

    `stated` are its values before any option changed them.
    """

    problem: Problem
    formulas: Callable[..., dict[str, Any]] | None
    stated: dict[str, float] = field(default_factory=dict)


def is_sbml(target: str) -> bool:
    """Tell whether a target is an SBML file."""
    return Path(target).suffix.lower() in (".xml", ".sbml")


def _read(target: str, model_will_do: bool) -> Loaded:
    if is_sbml(target):
        if not model_will_do:
            raise ModelError(
                f"{target} is a model, with no control or objective. It can be simulated, analyzed and fitted. To "
                "solve it, read it with ocp.read_sbml in a Python file, and add an intervention."
            )
        return Loaded(ocp.Problem(ocp.read_sbml(target), DEFAULT_HORIZON), None)
    entries = catalogue()
    if entry := entries.get(target) or entries.get(target.replace("_", "-")):
        return Loaded(entry.load()(), getattr(sys.modules[entry.module], "formulas", None))
    path = Path(target)
    if path.suffix != ".py" and not path.is_file():
        if Path(f"{target}.py").is_file():
            raise ModelError(f"Unknown problem {target!r}. Did you mean the file {target}.py?")
        raise unknown_name(target, entries, "problem")
    if path.suffix != ".py" or not path.is_file():
        raise ModelError(f"{target} is not a Python file." if path.exists() else f"There is no file {target}.")
    sys.path.insert(0, str(path.resolve().parent))  # as for any script, its neighbours can be imported
    with users_code(target):
        names = runpy.run_path(target)
        problem = names.get("problem")
        problem = problem() if inspect.isroutine(problem) else problem
    if problem is None and model_will_do and isinstance(names.get("model"), ocp.Model):
        problem = ocp.Problem(names["model"], DEFAULT_HORIZON)
    if not isinstance(problem, ocp.Problem):
        raise ModelError(f"{target} must define 'problem': an ocp.Problem, or a function that returns one.")
    return Loaded(problem, names.get("formulas"))


def pairs(
    items: Iterable[str] | None, names: Iterable[str], option: str, kind: str = "parameter or state"
) -> dict[str, str]:
    """Split ``NAME=TEXT`` arguments."""
    match, found = Matcher(names), {}
    for item in items or ():
        name, equals, text = item.partition("=")
        if not equals:
            raise ModelError(f"{option} needs NAME=VALUE, not {item!r}.")
        if (name := match(name, kind)) in found:
            raise ModelError(f"{option} gives {name!r} twice.")
        found[name] = text
    return found


def numbers(
    items: Iterable[str] | None, names: Iterable[str], option: str, kind: str, decimal: str | None = None
) -> dict[str, float]:
    """Read ``NAME=VALUE`` arguments."""
    found = {}
    for name, text in pairs(items, names, option, kind).items():
        try:
            found[name] = parse_number(text, decimal if "," in text else None)
        except ModelError as error:
            raise ModelError(f"{option} {name}: {error}") from None
    return found


def load(
    target: str,
    settings: list[str] | None,
    values: Path | None,
    decimal: str | None,
    sheet: str | None,
    horizon: str | None,
    *,
    model_will_do: bool = False,
    infected: list[str] | None = None,
) -> Loaded:
    """Load a target and apply the options that change it."""
    from ocp.io.calendar import has_dates

    loaded = _read(target, model_will_do)
    if infected:
        model = loaded.problem.model
        match, model.spec.infected = Matcher(with_groups(model, model.state_names)), []
        model.mark_infected(*(match(name, "state") for item in infected for name in item.split(",")))
    problem = loaded.problem
    for name in (item.partition("=")[0].strip() for item in settings or ()):
        if name in problem.model.control_names:
            raise ModelError(f"--set changes parameters and initial values, but {name!r} is a control.")
    changes = ocp.read_values(values, problem, decimal=decimal, sheet=sheet) if values else {}
    problem = problem.with_values(
        **(
            changes
            | numbers(
                settings, with_groups(problem.model, problem.model.values), "--set", "parameter or state", decimal
            )
        )
    )
    if horizon is not None:
        problem = problem.with_horizon(
            horizon if has_dates(horizon) and not looks_numeric(horizon) else parse_number(horizon)
        )
    return Loaded(problem, loaded.formulas, loaded.problem.model.values)


def with_groups(model: ocp.Model, names: Iterable[str]) -> list[str]:
    """Return `names` and the vectors that they are elements of, since an option may name either."""
    return list(dict.fromkeys([*model.spec.by_group(names), *names]))


def solver_options(ipopt: list[str] | None, **options: Any) -> dict[str, Any]:
    """Return the keywords for `solve`, with each ``--ipopt`` value as the number or the word that it spells."""
    settings: dict[str, Any] = {}
    for item in ipopt or ():
        name, equals, text = (part.strip() for part in item.partition("="))
        if not equals:
            raise ModelError(f"--ipopt needs NAME=VALUE, not {item!r}.")
        settings[name] = text
        for kind in (float, int):
            with suppress(ValueError):
                settings[name] = kind(text)
    return options | {"ipopt": settings or None}
