"""The report's colours. Every ramp darkens steadily, so it reads in grey and with any kind of colour blindness."""

from __future__ import annotations

import numpy as np

Ramp = tuple[str, ...]

SLOPE: Ramp = ("#fbfbe4", "#c9e6c0", "#72c0c0", "#3a88b8", "#27408b")
ERROR: Ramp = ("#fffbe6", "#fcd889", "#f29544", "#c9463d", "#6d1740")
BIOMASS: Ramp = ("#fbfbe4", "#cfe5a0", "#84bf72", "#3a8c55", "#12503a")
BIAS: Ramp = ("#fff8f2", "#f6c9cc", "#dc88b4", "#9f4aa0", "#4b2178")

# Blue is the true tree and vermilion the CHM's, in every figure (Okabe and Ito's palette).
TRUE, CHM, MODEL = "#0072b2", "#d55e00", "#009e73"
INK, GREY = "#1d2730", "#7b8791"


def rgb(colour: str) -> np.ndarray:
    return np.array(list(bytes.fromhex(colour[1:])), np.float32)


def palette(ramp: Ramp) -> np.ndarray:
    """256 rows of red, green and blue."""
    stops = np.array([rgb(colour) for colour in ramp])
    places = np.linspace(0, len(ramp) - 1, 256)
    return np.stack([np.interp(places, range(len(ramp)), channel) for channel in stops.T], 1, dtype="f4")


def paint(values: np.ndarray, ramp: Ramp, top: float) -> np.ndarray:
    """The ramp's colour for each value from 0 to `top`; pale grey where it is missing."""
    index = np.where(np.isnan(values), 256, np.clip(values * (255 / top), 0, 255) + 0.5).astype(np.intp)
    return np.vstack([palette(ramp), rgb("#e4e4e4")]).take(index, axis=0)


def hillshade(heights: np.ndarray, spacing: tuple[float, float]) -> np.ndarray:
    """The cosine of the light from the north-west, 45° up; missing where the height is."""
    padded = np.pad(heights, 1, mode="reflect", reflect_type="odd")
    south = (padded[2:, 1:-1] - padded[:-2, 1:-1]) / np.float32(2 * spacing[0])
    east = (padded[1:-1, 2:] - padded[1:-1, :-2]) / np.float32(2 * spacing[1])
    for rise in south, east:
        rise[np.isnan(rise)] = 0  # beside a gap
    light = (0.5**0.5 + (south + east) / 2) / np.sqrt(1 + south**2 + east**2)
    return np.where(np.isnan(heights), np.nan, np.maximum(light, 0))


def shade(colours: np.ndarray, light: np.ndarray, strength: float = 0.36) -> np.ndarray:
    """Bytes of colour in relief; white outside the survey. Level ground keeps the colour of the legend."""
    factor = np.where(np.isnan(light), 255, 1 + strength * (light / 0.5**0.5 - 1))
    return np.minimum(colours * factor[..., None], 255).astype(np.uint8)
