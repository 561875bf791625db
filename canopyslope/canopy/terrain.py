"""Aspect and mean slope of the ground, in degrees."""

import numpy as np
import xarray as xr

from canopyslope.kernels import Spacing
from canopyslope.kernels.disk import disk
from canopyslope.kernels.focal import focal_mean_angle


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
