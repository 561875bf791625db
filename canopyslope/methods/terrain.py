"""Slope, aspect and mean slope of the ground, in degrees.

tan²θ = (∂z/∂x)² + (∂z/∂y)², with Horn's (1981) 3 × 3 differences, as in GDAL. xarray-spatial gives the same
slopes, but it compiles anew in every process and takes one cell at a time.
"""

import numpy as np
import xarray as xr

from canopyslope.methods.cells.disk import disk
from canopyslope.methods.cells.focal import focal_mean_angle
from canopyslope.methods.cells.neighbours import over_neighbours
from canopyslope.methods.kernel import Spacing, inner


def horn_slope(dtm: np.ndarray, spacing: Spacing) -> np.ndarray:
    """Degrees; missing where any of the nine cells is."""
    slope = np.full(dtm.shape, np.nan, np.float32)
    return over_neighbours(_slopes, dtm, slope, 1 / (8 * spacing[0]), 1 / (8 * spacing[1]))


@inner
def _slopes(
    north: np.ndarray,
    here: np.ndarray,
    south: np.ndarray,
    degrees: np.ndarray,
    per_row: float,
    per_col: float,
) -> None:
    for west in range(len(here) - 2):
        col, east = west + 1, west + 2
        # The factor 2.0 makes the sums float64.
        dx = (north[east] - north[west]) + 2.0 * (here[east] - here[west]) + (south[east] - south[west])
        dy = (south[west] - north[west]) + 2.0 * (south[col] - north[col]) + (south[east] - north[east])
        tan_squared = (dx * per_col) * (dx * per_col) + (dy * per_row) * (dy * per_row)
        # An arctangent, good to 10⁻⁶, that the compiler can take four cells at a time:
        # three times tan(θ/2) = tan θ / (1 + sec θ) brings θ under 12°, where Taylor's series is short.
        t = np.sqrt(tan_squared) / (1 + np.sqrt(1 + tan_squared))
        t /= 1 + np.sqrt(1 + t * t)
        t /= 1 + np.sqrt(1 + t * t)
        t2 = t * t
        angle = 8 * (180 / np.pi) * t * (1 - t2 * (1 / 3 - t2 * (1 / 5 - t2 * (1 / 7 - t2 * (1 / 9)))))
        degrees[col] = angle + 0 * here[col]  # the centre only hands on its NaN


def aspect(dtm: np.ndarray, spacing: Spacing, bearings: tuple[int, int]) -> np.ndarray:
    """The direction downhill, clockwise from north; missing on level ground. x and y point to `bearings`."""
    import xrspatial

    # Not every xarray-spatial heeds the cell size here, so it is given squares and the answer is stretched.
    # Without units it would guess them, and take the coordinates of a small chunk for degrees.
    coords = [(name, np.arange(size), {"units": "m"}) for name, size in zip("yx", dtm.shape, strict=True)]
    degrees = xrspatial.aspect(xr.DataArray(dtm, coords, attrs={"res": (1.0, 1.0), "units": "m"})).values
    degrees[np.isnan(dtm) | (degrees < 0)] = np.nan
    if spacing[0] != spacing[1]:
        radians = np.radians(degrees)
        degrees = np.degrees(np.arctan2(np.sin(radians) / spacing[1], np.cos(radians) / spacing[0]))
    x, y = bearings
    return (y + degrees if (x - y) % 360 == 90 else y - degrees) % 360


def mean_slope(slopes: np.ndarray, dtm: np.ndarray, radius: float, spacing: Spacing) -> np.ndarray:
    """The mean of the valid slopes in a disk; missing where the ground is."""
    half_widths = disk(radius, spacing).half_widths
    if half_widths.tolist() == [0]:
        return slopes
    mean = focal_mean_angle(slopes, half_widths)
    mean[np.isnan(dtm)] = np.nan
    return mean
