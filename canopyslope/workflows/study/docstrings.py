"""The settings as a section of a docstring, made from their one table."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

from canopyslope.settings import PRESETS, Settings

_Function = TypeVar("_Function", bound=Callable[..., Any])
#: What the command line's placeholders stand for in Python.
_FORMS = {
    "M": "metres",
    "DEG": "degrees",
    "RASTER": "raster file or DataArray",
    "SRC": "raster file or DataArray",
    "POLYGONS": "vector file or GeoDataFrame",
}


def lists_settings(*, but: tuple[str, ...] = ()) -> Callable[[_Function], _Function]:
    """Ends a function's docstring with each setting's unit, default and meaning."""
    entries = [_entry("preset", "|".join(PRESETS), None, "A paper's settings; other keywords win.")]
    entries += [
        _entry(setting.name, setting.metadata["metavar"], setting.default, setting.metadata["help"])
        for setting in fields(Settings)
        if setting.name not in but
    ]

    def extend(function: _Function) -> _Function:
        own = inspect.cleandoc(function.__doc__ or "")
        function.__doc__ = "\n".join([own, "", "Other Parameters", "----------------", *entries])
        return function

    return extend


def _entry(name: str, metavar: str, default: object, meaning: str) -> str:
    forms = (_FORMS.get(form, f"({form})" if "," in form else repr(form)) for form in metavar.split("|"))
    meaning = meaning.replace("May be repeated", "May be a list")
    return f"{name} : {' | '.join(forms)}, default {default!r}\n    {meaning}"
