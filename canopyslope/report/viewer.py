"""What the page's map is drawn from: its themes and the stands, as the data of map.js."""

from __future__ import annotations

import base64
import zlib
from typing import Any

import numpy as np

from canopyslope.report.maps import Maps

_LEVELS = 254  # of a byte, besides 0 for a missing cell


def map_data(maps: Maps, metres_per_unit: float, stands: list[dict[str, Any]]) -> dict[str, Any] | None:
    if not maps.pieces:
        return None
    themes = [
        {
            "title": theme.title,
            "caption": theme.caption,
            "label": theme.scale.label,
            "top": theme.scale.top,
            "ticks": list(theme.scale.ticks.items()),
            "colours": theme.scale.colours.round().astype(int).tolist(),
            **_packed(theme.values, _LEVELS),
        }
        for theme in maps.themes()
    ]
    pieces = [{"x": piece.x, "y": piece.y, "shape": piece.layers["dtm"].shape} for piece in maps.pieces]
    return {
        "themes": themes,
        "relief": _packed(maps.relief, 31),
        "pieces": pieces,
        "unit": metres_per_unit,
        "stands": stands,
    }


def _packed(arrays: list[np.ndarray], levels: int) -> dict[str, Any]:
    """The cells of all pieces as bytes: value = low + step × (byte − 1). Differences compress better."""
    cells = np.concatenate([array.ravel() for array in arrays])
    low, high = (float(np.nan_to_num(extreme.reduce(cells))) for extreme in (np.fmin, np.fmax))
    step = (high - low) / levels or 1.0
    scaled = np.nan_to_num((cells - low) / step + 1.5).astype(np.uint8)
    content = zlib.compress(np.diff(scaled, prepend=np.uint8(0)).tobytes(), 1)
    return {"low": low, "step": step, "cells": base64.b64encode(content).decode()}
