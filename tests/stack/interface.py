"""Describes the public interface as plain data, so that it can be compared with a release's."""

import dataclasses
import enum
import importlib
import inspect

import typer

from stack.cli.app import app

MODULES = ("filter", "logs", "stack.client", "sim")
SHOWN_IN_DOCS = (
    "estimation.client:NatNetClient",
    "radio.link:Links",
    "radio.link:reboot",
    "sim.faults:MocapFaults",
)


def parameters(function):
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:  # a built-in's
        return []
    return [
        f"{p.name} {p.kind.name.lower()} {'required' if p.default is p.empty else 'optional'}" for p in found
    ]


def python_names():
    """Each public name, method and field, with its parameters."""
    names = [f"{module}:{name}" for module in MODULES for name in importlib.import_module(module).__all__]
    found = {}
    for full in [*names, *SHOWN_IN_DOCS]:
        module, name = full.split(":")
        thing = getattr(importlib.import_module(module), name)
        if inspect.isclass(thing) and issubclass(thing, enum.Enum):
            found |= {f"{full}.{member.name}={member.value}": [] for member in thing}
            continue
        found[full] = parameters(thing) if callable(thing) else []
        if dataclasses.is_dataclass(thing):
            found |= {f"{full}.{field.name}": [] for field in dataclasses.fields(thing)}
        if inspect.isclass(thing) and not issubclass(thing, BaseException | tuple):
            for member, value in inspect.getmembers(thing):
                if not member.startswith("_"):
                    found[f"{full}.{member}"] = parameters(value) if inspect.isroutine(value) else []
    return found


def commands(group=None, prefix="mcbf"):
    """Each command's flags, and its arguments by position."""
    found = {}
    for name, command in (group or typer.main.get_command(app)).commands.items():
        if hasattr(command, "commands"):
            found |= commands(command, f"{prefix} {name}")
            continue
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        found[f"{prefix} {name}"] = [f"argument {number}" for number, _ in enumerate(arguments, 1)] + [
            flag for p in command.params if p not in arguments for flag in p.opts
        ]
    return found


def keys(document, prefix=""):
    """The paths in a JSON document."""
    if isinstance(document, list):
        return {path for item in document for path in keys(item, prefix)}
    if not isinstance(document, dict):
        return set()
    return {
        path for key, value in document.items() for path in (prefix + key, *keys(value, f"{prefix}{key}."))
    }
