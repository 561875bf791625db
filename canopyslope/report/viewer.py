"""What the page's map is drawn from: its themes, the stands and the plots, as the data of map.js."""

from __future__ import annotations

import base64
import zlib
from typing import Any

import numpy as np

from canopyslope.report.maps import Maps
from canopyslope.report.wording import Basis, Summary
from canopyslope.results.folder import RunFolder

_LEVELS = 254  # of a byte, besides 0 for a missing cell


def map_data(
    maps: Maps, basis: Basis | None, metres_per_unit: float, stands: list[Summary], plots: list[Summary]
) -> dict[str, Any] | None:
    if not maps.pieces:
        return None
    themes = [
        {
            "title": theme.title,
            "caption": theme.caption,
            "label": theme.scale.label,
            "bottom": theme.scale.bottom,
            "top": theme.scale.top,
            "ticks": list(theme.scale.ticks.items()),
            "colours": theme.scale.colours.round().astype(int).tolist(),
            **_packed(theme.values, _LEVELS),
        }
        for theme in maps.themes(basis)
    ]
    pieces = [{"x": piece.x, "y": piece.y, "shape": piece.layers["dtm"].shape} for piece in maps.pieces]
    return {
        "themes": themes,
        "relief": _packed(maps.relief, 31),
        "pieces": pieces,
        "unit": metres_per_unit,
        "stands": stands,
        "plots": plots,
    }


def field_plots(run: RunFolder, calibration: Summary | None, measured: Summary | None) -> list[Summary]:
    """The name and centre of each plot of `calibrate` and of `plots`. One that both have comes once."""
    found = [(row["plot"], row["x"], row["y"]) for row in measured["table"]] if measured else []
    if calibration and calibration["plots"].get("in_survey") != 0:
        plots = calibration["plots"]
        # Format 2 keeps the places beside the model.
        places = (
            (plots["x"], plots["y"]) if "x" in plots else run.arrays(RunFolder.CALIBRATION_CELLS)["places"].T
        )
        found += zip(plots["plot"], *places, strict=True)
    names = {(round(x, 1), round(y, 1)): str(name) for name, x, y in found if x is not None}
    return [{"name": name, "at": at} for at, name in names.items()]


def _packed(arrays: list[np.ndarray], levels: int) -> dict[str, Any]:
    """The cells of all pieces as bytes: value = low + step × (byte − 1). Differences compress better."""
    cells = np.concatenate([array.ravel() for array in arrays])
    low, high = (float(np.nan_to_num(extreme.reduce(cells))) for extreme in (np.fmin, np.fmax))
    step = (high - low) / levels or 1.0
    scaled = np.nan_to_num((cells - low) / step + 1.5).astype(np.uint8)
    content = zlib.compress(np.diff(scaled, prepend=np.uint8(0)).tobytes(), 1)
    return {"low": low, "step": step, "cells": base64.b64encode(content).decode()}
