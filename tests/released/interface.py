"""Describe the public interface as plain data. Run as a script at a release, it prints that release's fixture."""

import inspect
import json

import typer

import ocp
from ocp.cli import app

# Users get these from functions and never construct them.
RESULTS = ("Audit", "Conditions", "CrossCheck", "Equilibrium", "Fit", "NextGeneration", "Solution", "UncertaintyCost")


def arguments(function):
    return [
        [item.name, item.kind.name, None if item.default is item.empty else repr(item.default)]
        for item in inspect.signature(function).parameters.values()
    ]


def describe():
    calls, attributes = {}, {}
    for name in ocp.__all__:
        value = getattr(ocp, name)
        if not inspect.isclass(value):
            calls[name] = arguments(value)
            continue
        members = {*dir(value), *getattr(value, "__dataclass_fields__", ())} - set(dir(Exception))
        attributes[name] = sorted(member for member in members if not member.startswith("_"))
        for member in attributes[name] + ["__init__"] * (name not in RESULTS):
            if inspect.isfunction(method := getattr(value, member, None)):
                calls[f"{name}.{member}"] = arguments(method)
    flags = {
        name: sorted(flag for option in command.params for flag in option.opts)
        for name, command in typer.main.get_command(app).commands.items()
    }
    return {"calls": calls, "attributes": attributes, "flags": flags}


if __name__ == "__main__":
    print(json.dumps(describe()))
