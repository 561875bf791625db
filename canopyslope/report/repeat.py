"""The command lines that make a page's results again."""

from __future__ import annotations

import os
import re
import shlex
from itertools import starmap
from typing import Any

from canopyslope.engine.patches.layers import Needs, choose_layers
from canopyslope.report.wording import Summary, has_surface, setting
from canopyslope.settings import Settings

#: A flag's name, its value, and whether that is a file.
Option = tuple[str, Any, bool]
_NO_FILE = re.compile(r"\(array\)|the \w*(DataFrame|Series)|and \d+ more")


def commands(summary: Summary, later: dict[str, Summary | None]) -> tuple[str, list[str]]:
    """The commands that repeat the run and the `later` ones, and the names of those that cannot be given.

    Those had an input from Python and not from a file, or were of a release that kept no record.
    """
    known = {"run": _run_options(summary)}
    known |= {name: _recorded_options(record) for name, record in later.items() if record}
    given = {name: options for name, options in known.items() if options}
    files = {value for options in given.values() for _, value, is_file in options if is_file}
    home = _shared_folder([path for path in files if os.path.isabs(path)])

    def typed(name: str, value: Any, is_file: bool) -> str:
        flag = f"--{name.replace('_', '-')}"
        text = os.path.relpath(value, home) if home and is_file and os.path.isabs(value) else setting(value)
        return flag if value is True else f"{flag} {shlex.quote(text)}"

    lines = [
        " \\\n    ".join([f"canopyslope {name} {'-o ' * (name == 'run')}OUT", *starmap(typed, options)])
        for name, options in given.items()
    ]
    return "\n".join(lines), [name for name in known if name not in given]


def _shared_folder(paths: list[str]) -> str:
    """Empty if they share none but a root, or lie on different drives."""
    try:
        folder = os.path.commonpath([os.path.dirname(path.rstrip("/")) for path in paths])
    except ValueError:
        return ""
    return folder if os.path.basename(folder) else ""


def _recorded_options(record: Summary) -> list[Option]:
    inputs, options = record.get("inputs", {}), record.get("options", {})
    from_python = str(options.get("equation")).endswith("(function)")
    if from_python or not inputs or not all(one["is_file"] for one in inputs.values()):
        return []
    return [(name.split()[0], one["source"], True) for name, one in inputs.items()] + [
        (name, value, False) for name, value in options.items() if value is not None and value is not False
    ]


def _run_options(summary: Summary) -> list[Option]:
    inputs, settings, defaults = dict(summary["inputs"]), summary["settings"], Settings()
    options = inputs.pop("options", {})
    files = [(name, source, True) for name, described in inputs.items() for source in described["sources"]]
    if not files or any(_NO_FILE.fullmatch(source) for _, source, _ in files) or "(" in settings["allometry"]:
        return []
    given = [(name, value) for name, value in options.items() if value is not None]
    given += [
        (name, value)
        for name, value in settings.items()
        if name not in inputs and value != getattr(defaults, name, value)
    ]
    available = Needs.DTM if not has_surface(summary) else Needs.DSM if settings["no_trees"] else Needs.CROWNS
    if settings["layers"] != choose_layers("default", available):
        given += [("layers", settings["layers"])]
    given += [("format", name) for name in settings["format"] if settings["format"] != ["zarr"]]
    given += [("no_trees", True)] * (available == Needs.DSM)
    return files + [(name, value, False) for name, value in given]
