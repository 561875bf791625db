"""The options and signatures that programs rely on. As a script, it prints those of the installed package."""

import inspect
import json

import typer

import canopyslope as cs
from canopyslope.cli.app import app


def commands():
    """For each command, whether each of its options must be given."""
    return {
        name: {flag: option.required for option in command.params for flag in option.opts}
        for name, command in typer.main.get_command(app).commands.items()
    }


def signatures(owner=cs, prefix=""):
    """For each public name, the name, kind and default of each parameter; None if it is no function."""
    found = {}
    for name in getattr(owner, "__all__", [name for name in vars(owner) if not name.startswith("_")]):
        value, found[prefix + name] = getattr(owner, name), None
        if inspect.isfunction(value) or inspect.ismethod(value):
            parameters = inspect.signature(value).parameters.values()
            found[prefix + name] = [f"{p.name} {p.kind.name} {p.default!r}" for p in parameters]
        elif inspect.ismodule(value) or inspect.isclass(value):
            found |= signatures(value, f"{prefix}{name}.")
    return found


if __name__ == "__main__":
    print(json.dumps({"commands": commands(), "signatures": signatures()}, indent=1))
