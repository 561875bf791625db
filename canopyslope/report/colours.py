"""The report's colours, and rasters painted with them."""

from __future__ import annotations

import numpy as np
from PIL import Image

from canopyslope.results.styles import Ramp

# Blue is the true tree and vermilion the CHM's, in every figure (Okabe and Ito's palette).
TRUE, CHM, MODEL = "#0072b2", "#d55e00", "#009e73"
INK, GREY = "#1d2730", "#7b8791"

_LEAST_PIXELS = 1000  # along a picture's longer side, as nearly as whole multiples allow


def rgb(colour: str) -> np.ndarray:
    return np.array(list(bytes.fromhex(colour[1:])), np.float32)


def palette(ramp: Ramp, count: int) -> np.ndarray:
    """Rows of red, green and blue at even steps along the ramp."""
    stops = np.array([rgb(colour) for colour in ramp])
    places = np.linspace(0, len(ramp) - 1, count)
    return np.stack([np.interp(places, range(len(ramp)), channel) for channel in stops.T], 1, dtype="f4")


def paint(values: np.ndarray, classes: np.ndarray, bottom: float, top: float) -> np.ndarray:
    """The colour of each value's class, of equal ones from `bottom` to `top`; pale grey where it is missing."""
    count = len(classes)
    places = np.clip((values - bottom) * (count / (top - bottom)), 0, count - 1)
    index = np.where(np.isnan(values), count, places).astype(np.intp)
    return np.vstack([classes, rgb("#e4e4e4")]).take(index, axis=0)


def enlarged(cells: np.ndarray) -> np.ndarray:
    """A small raster, interpolated so that it stays sharp when it is coloured in classes. Gaps keep their size."""
    times = _LEAST_PIXELS // max(cells.shape)
    if times < 2:
        return cells
    known, size = ~np.isnan(cells), (times * cells.shape[1], times * cells.shape[0])
    total, weight = (
        np.asarray(Image.fromarray(layer.astype("f4")).resize(size, Image.Resampling.BILINEAR))
        for layer in (np.where(known, cells, 0), known)
    )
    return total / np.where(known.repeat(times, 0).repeat(times, 1), weight, np.nan)


def hillshade(heights: np.ndarray, spacing: tuple[float, float]) -> np.ndarray:
    """The cosine of the light from the north-west, 45° up; missing where the height is."""
    padded = np.pad(heights, 1, mode="reflect", reflect_type="odd")
    south = (padded[2:, 1:-1] - padded[:-2, 1:-1]) / np.float32(2 * spacing[0])
    east = (padded[1:-1, 2:] - padded[1:-1, :-2]) / np.float32(2 * spacing[1])
    for rise in south, east:
        rise[np.isnan(rise)] = 0  # beside a gap
    light = (0.5**0.5 + (south + east) / 2) / np.sqrt(1 + south**2 + east**2)
    return np.where(np.isnan(heights), np.nan, np.maximum(light, 0))


def relief(light: np.ndarray, strength: float) -> np.ndarray:
    """A factor for each cell's colour; missing where the light is.

    The usual cell keeps the colour of the legend, even if the whole survey lies on the shady side of a hill.
    """
    known = light[~np.isnan(light)]
    return 1 + strength * (light - np.median(known[:: len(known) // 10_000 + 1]))


def shade(colours: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Bytes of colour in relief; white outside the survey."""
    return np.fmin(colours * factor[..., None], 255).astype(np.uint8)
