"""What an orthophoto says of each cell: how much it looks like the sunlit top of a crown.

No colour is assumed. The survey's own heights show where the tops are, and the colour of those is learnt, so
true and false colour, any order of bands and any brightness serve alike.
"""

from __future__ import annotations

import numpy as np
from scipy.ndimage import maximum_filter

from canopyslope.canopy.surface import GAP_HEIGHT, gaussian
from canopyslope.kernels import Spacing
from canopyslope.kernels.disk import cells_within
from canopyslope.kernels.pits import blur
from canopyslope.rasters.colours import unpack

EXPOSED_RADIUS = 1.5  # m; a cell is exposed if nothing this near stands much higher
EXPOSED_DEPTH = (1.8, 0.15)  # metres, and metres more for each metre of height
SHOOT = 0.3  # m; the σ of the blur that hides single shoots
LIGHT_REACH = 10.0  # m; colours are compared this far only, since light changes with the slope and the flight
REACH = EXPOSED_RADIUS + LIGHT_REACH + 2.5 * SHOOT
_DARK = 2.0  # of 255; what is darker is noise


def colour_terms(photo: np.ndarray) -> np.ndarray:
    """Brightness and two hues, as logarithms, so that a change of light only adds a constant."""
    first, second, third = np.log(np.maximum(unpack(photo), np.float32(_DARK)))
    return np.array([(first + second + third) / 3, second - first, second - third])


def exposure(surface: np.ndarray, heights: np.ndarray, spacing: Spacing) -> np.ndarray:
    """1 on top of the canopy, down to 0 between crowns and on the ground."""
    box = [2 * max(n, 1) + 1 for n in cells_within(EXPOSED_RADIUS, spacing)]
    top, tallest = (maximum_filter(np.fmax(cells, -np.inf), box) for cells in (surface, heights))
    depth = (top - surface) / (EXPOSED_DEPTH[0] + EXPOSED_DEPTH[1] * np.maximum(tallest, 0))
    return np.clip(1 - depth, 0, 1) * (heights >= GAP_HEIGHT)


def local_mean(cells: np.ndarray, reach: float, spacing: Spacing) -> np.ndarray:
    return blur(cells, *(np.ones(2 * n + 1, np.float32) for n in cells_within(reach, spacing)))


def foliage_index(
    photo: np.ndarray, heights: np.ndarray, weights: tuple[float, ...], spacing: Spacing
) -> np.ndarray:
    """0 for the colour of the crowns' tops nearby, and less for shadow and ground; missing without an image."""
    terms = colour_terms(photo)
    look = weights[0] * terms[0] + weights[1] * terms[1] + weights[2] * terms[2]
    look = blur(look, *gaussian(SHOOT, spacing))
    exposed = np.where(
        np.isnan(look), np.float32(np.nan), np.nan_to_num(exposure(heights, heights, spacing)) ** 2
    )
    total, weight = (local_mean(cells, LIGHT_REACH, spacing) for cells in (look * exposed, exposed))
    return look - total / np.where(weight > 1e-4, weight, np.float32(np.nan))
