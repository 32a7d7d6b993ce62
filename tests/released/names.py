"""Prints the public names of whichever RackSched it imports, with their parameters, as JSON."""

import dataclasses
import enum
import inspect
import json

import racksched
import racksched.layers


def parameters(function):
    """Each public parameter's name, its kind, and whether a caller must give it."""
    return [
        [each.name, each.kind.name, each.default is each.empty and "VAR" not in each.kind.name]
        for each in inspect.signature(function).parameters.values()
        if not each.name.startswith("_")
    ]


def members(kind):
    """A class's public members, with the parameters of those that are functions."""
    if issubclass(kind, enum.Enum):
        return {member.name: member.value for member in kind}
    if issubclass(kind, Exception):
        return {base.__name__: None for base in kind.__mro__}
    if hasattr(kind, "fields_desc"):
        return {field.name: None for field in kind.fields_desc}
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    found = {field.name: None for field in fields}
    for name, member in inspect.getmembers(kind):
        found[name] = parameters(member) if inspect.isfunction(member) else None
    return {name: each for name, each in found.items() if name == "__init__" or name[0] != "_"}


def public_names():
    found = {}
    for module in (racksched, racksched.layers):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(value):
                found |= {f"{path}.{member}": each for member, each in members(value).items()}
            elif callable(value):
                found[path] = parameters(value)
            else:
                found[path] = value
    return found


if __name__ == "__main__":
    print(json.dumps(public_names()))
